"""The order in which the filter takes the rows: by group, then by x, ties as they were given."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pytensor.tensor as pt
from pytensor.gradient import DisconnectedType
from pytensor.graph import Apply, Variable
from pytensor.raise_op import CheckAndRaise
from pytensor.tensor import TensorVariable

from pymc_gaussmarkov._kernels.sorting import sort_rows
from pymc_gaussmarkov._support.compat import arange
from pymc_gaussmarkov._support.graphs import Values, current_value, unwrapped
from pymc_gaussmarkov._support.kernel_op import KernelOp

_same_length = CheckAndRaise(
    ValueError,
    "x, the observed values, group, noise, offset and loadings must all have one entry per row; "
    "give them all to pm.set_data together",
)


def sort_order(x: np.ndarray, group: np.ndarray) -> np.ndarray:
    return np.lexsort((x, group))


def previous_x(x: np.ndarray, group: np.ndarray) -> np.ndarray:
    """Return the x before each of the sorted rows, and NaN where a series starts."""
    result = np.full(len(x), np.nan)
    result[1:] = np.where(group[1:] == group[:-1], x[:-1], np.nan)
    return result


def repeats(x: np.ndarray, group: np.ndarray) -> np.ndarray:
    """Return whether each row has the x and the group of an earlier one."""
    return plain_repeats(x, group, {}, np.ones(len(x), dtype=bool))


def take(values: Values, index: Values) -> Any:
    """Index the last axis. Given an array as an index, PyTensor would go through it in Python."""
    if isinstance(values, Variable):
        return values[..., pt.as_tensor(index)]
    return values.take(index, axis=-1)


class Ties(NamedTuple):
    """The rows that are the first at their x in their series, and each row's place among those."""

    firsts: np.ndarray
    of_row: np.ndarray


def find_ties(x: Values, series: Values) -> Ties | None:
    """Return the rows' ties, or None if they have none or are not constants."""
    x, series = unwrapped(x, series)
    if isinstance(x, Variable) or isinstance(series, Variable):
        return None
    _, firsts, of_row = np.unique(series + 1j * x, return_index=True, return_inverse=True)
    return Ties(firsts, of_row) if len(firsts) < len(x) else None


def plain_repeats(
    x: np.ndarray, group: np.ndarray, loadings: Mapping[str, np.ndarray], among: np.ndarray
) -> np.ndarray:
    """Return whether each row ``among`` some has the x, the group and the columns of an earlier
    one.
    """
    result = np.zeros(len(x), dtype=bool)
    result[among] = pd.DataFrame(_keys(x, group, loadings)[among]).duplicated()
    return result


def row_classes(x: np.ndarray, group: np.ndarray, loadings: Mapping[str, np.ndarray]) -> np.ndarray:
    """Return a number for each row, which it has in common with its plain repeats."""
    table = pd.DataFrame(_keys(x, group, loadings))
    return table.groupby(list(table), sort=False, dropna=False).ngroup().to_numpy()


def _keys(x: np.ndarray, group: np.ndarray, loadings: Mapping[str, np.ndarray]) -> np.ndarray:
    columns = [np.moveaxis(z, 1, 0).reshape(len(x), -1) for z in loadings.values() if z.ndim > 1]
    return np.column_stack([x, group, *columns])


class Order:
    """Rows sorted by series and then by x, for arrays or tensors. Constants are sorted at once.

    ``x``, ``series`` and ``x_previous`` are in that order.
    """

    def __init__(self, x: Values, series: Values) -> None:
        x, series = unwrapped(x, series)
        self.index: Any
        self.rank: Any
        if isinstance(x, Variable) or isinstance(series, Variable):
            x, series = pt.as_tensor(x), pt.as_tensor(series)
            series = series if series.ndim else pt.zeros_like(x, dtype="int64")
            now: list[Any] = [current_value(x), current_value(series)]
            known = all(v is not None and v.shape == np.shape(now[0]) for v in now)
            hint = sort_order(*now) if known else np.empty(0, dtype=np.int64)
            self.index = SortOrder()(x, series, hint)
            self.rank = pt.zeros_like(self.index)[self.index].set(arange(x.shape[0]))
            self.x, self.series, self.is_sorted = x[self.index], series[self.index], False
            earlier = pt.switch(pt.eq(self.series[1:], self.series[:-1]), self.x[:-1], np.nan)
            self.x_previous = pt.concatenate([np.array([np.nan]), earlier])
        else:
            series = np.broadcast_to(series, x.shape)
            self.index, self.rank = sort_order(x, series), np.empty(len(x), dtype=np.int64)
            self.rank[self.index] = np.arange(len(x))
            self.x, self.series = x[self.index], series[self.index]
            self.is_sorted = np.array_equal(self.index, np.arange(len(x)))
            self.x_previous = previous_x(self.x, self.series)

    def sort(self, values: Values) -> Values:
        """Put values in this order, along their last axis."""
        if self.is_sorted:
            return values
        if isinstance(values, Variable) or isinstance(self.index, Variable):
            values, index = pt.as_tensor(values), pt.as_tensor(self.index)
            if values.type.shape[-1] is None or values.type.shape[-1:] != index.type.shape:
                # Indexing alone would pass over the end of a longer array in silence.
                values = _same_length(values, pt.eq(values.shape[-1], index.shape[0]))
            return values[..., index]
        return values.take(self.index, axis=-1)

    def unsort(self, values: Values) -> Values:
        if self.is_sorted:
            return values
        return take(values, self.rank)


class SortOrder(KernelOp):
    """The Op for :func:`sort_order`, where x can change, as ``pm.Data`` can.

    It takes linear time while ``hint``, the order when the graph was built, still holds, or if
    the rows are in order already.
    """

    __props__ = ()
    kernel = sort_rows

    def output_types(self, inputs: Sequence[TensorVariable]) -> list[TensorVariable]:
        return [pt.tensor(dtype="int64", shape=inputs[0].type.shape)]

    def in_jax(self, node: Apply) -> Callable[..., Any]:
        import jax.numpy as jnp

        return lambda x, group, hint: jnp.lexsort((x, group))

    def infer_shape(self, *args: Any) -> list[Any]:
        return [args[-1][0]]

    def perform(
        self, node: Apply, inputs: Sequence[np.ndarray], output_storage: list[list]
    ) -> None:
        """Sort with NumPy, which needs no compiling."""
        x, group, hint = inputs
        if len(hint) == len(x) == len(group):
            across, along = np.diff(group[hint]), np.diff(x[hint])
            within = (along > 0) | ((along == 0) & (np.diff(hint) > 0))
            if np.all((across > 0) | ((across == 0) & within)):
                output_storage[0][0] = hint.copy()
                return
        if len(group) != len(x):
            raise ValueError("group and x differ in length; pass one group per row")
        output_storage[0][0] = sort_order(x, group)

    def connection_pattern(self, node: Apply) -> list[list[bool]]:
        return [[False]] * 3

    def pullback(
        self,
        inputs: Sequence[TensorVariable],
        outputs: Sequence[TensorVariable],
        cotangents: Sequence[TensorVariable],
    ) -> list[TensorVariable]:
        return [DisconnectedType()() for _ in inputs]
