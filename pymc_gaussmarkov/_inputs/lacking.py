"""A row whose y is missing may lack its other values too.

Such a row adds nothing to the log density, so any valid value can stand in. The gaps are recorded,
and results that would need the real value are NaN there.
"""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
import pytensor.tensor as pt
from pytensor.graph import Constant, Variable, ancestors, graph_replace
from pytensor.tensor import TensorVariable

from pymc_gaussmarkov._inputs.arrays import from_arrow, refuse_rows, to_numpy
from pymc_gaussmarkov._support.graphs import (
    SHIFT,
    as_plain_tensor,
    current_value,
    is_data,
    typical_values,
)
from pymc_gaussmarkov._support.pymc_internals import is_random


class MissingValues:
    """Fills in the values that rows without y lack, and records those rows in ``found``, by
    argument.
    """

    def __init__(self, y: np.ndarray | None) -> None:
        self.excused = None if y is None else np.isnan(y).all(axis=tuple(range(y.ndim - 1)))
        self.found: dict[str, np.ndarray] = {}
        self.donor_of_group = 0  # the row whose group stands in

    def fill(self, values: Any, argument: str, series: np.ndarray | None = None) -> Any:
        """Return the values with each gap filled from another row, of the same series if possible.

        Gaps in rows that have a y are left for the argument's reader to refuse.
        """
        if self.excused is None or not self.excused.any() or values is None:
            return values
        if isinstance(values, Variable):
            return self._fill_expression(as_plain_tensor(values), argument, self.excused)
        values = from_arrow(values)
        array = to_numpy(values, argument)
        if argument == "noise_cov" and array.shape == self.excused.shape * 2:
            return self._fill_matrix(array, self.excused)
        if array.shape[:1] != self.excused.shape or array.ndim > 2:
            return values
        absent = pd.isna(array).reshape(len(array), -1).any(axis=1)
        gaps, donors = absent & self.excused, np.flatnonzero(~absent)
        if not gaps.any() or not len(donors):
            return values
        source = np.where(gaps, donors[0], np.arange(len(gaps)))
        if series is not None and len(series) == len(gaps):
            of_series = pd.Series(donors).groupby(series[donors]).first().reindex(series[gaps])
            source[gaps] = of_series.fillna(donors[0])
        self.found[argument] = gaps
        if argument == "group":
            self.donor_of_group = int(donors[0])
        if isinstance(values, pd.Series | pd.DataFrame):
            return values.iloc[source]
        return (array if isinstance(values, list | tuple) else values)[source]

    def _fill_matrix(self, array: np.ndarray, excused: np.ndarray) -> np.ndarray:
        gaps = excused & pd.isna(array).any(axis=0)
        if gaps.any():
            self.found["noise_cov"] = gaps
        return np.where(gaps | gaps[:, None], 0.0, array)

    def _fill_expression(
        self, tensor: TensorVariable, argument: str, excused: np.ndarray
    ) -> TensorVariable:
        """Fill the gaps in the data behind an expression, where a NaN would spoil the gradient."""
        random = [node for node in ancestors([tensor]) if is_random(node)]
        spoilt = [node for node in ancestors([tensor], random) if _has_nan(node)]
        if not spoilt or (before := typical_values([tensor], SHIFT)) is None:
            return tensor
        if before[0].shape[:1] != excused.shape or not np.isnan(before[0]).any():
            return tensor
        total = before[0].reshape(len(excused), -1).sum(axis=1)
        gaps = np.isnan(total)
        fix = "give it a value, or mark the row's y as missing"
        refuse_rows(gaps & ~excused, total, argument, "missing", fix)
        mended = {node: _without_nan(node) for node in spoilt}
        filled = mended[tensor] if tensor in mended else graph_replace(tensor, mended)
        (after,) = typical_values([filled], SHIFT) or before
        if not np.allclose(after[~gaps], before[0][~gaps], rtol=1e-12, atol=0):
            raise ValueError(
                f"{argument} is missing in some rows, and its other rows depend on those gaps; "
                "fill the gaps in the data that it is made from"
            )
        self.found[argument] = gaps
        return filled


def _has_nan(node: Variable) -> bool:
    data = node.get_value(borrow=True) if is_data(node) else None
    data = node.data if isinstance(node, Constant) else data
    return isinstance(data, np.ndarray) and data.size > 1 and bool(pd.isna(data).any())


def _without_nan(node: TensorVariable) -> TensorVariable:
    data = np.asarray(current_value(node))
    present = data[~np.isnan(data)]
    filler = np.median(present) if present.size else 1.0
    if not isinstance(node, Constant):  # a shared variable, whose later values count too
        return pt.switch(pt.isnan(node), np.array(filler, data.dtype), node)
    return node.type.filter_variable(np.where(np.isnan(data), filler, data).astype(data.dtype))


LACKING = (
    "a row that lacks its x, group, noise, offset or loading has a value; keep it missing (NaN), "
    "or build the variable again with that row complete"
)


def require_missing(lacking: np.ndarray | None, y: np.ndarray) -> None:
    """Raise if a row with filled-in values has since been given a y, as by ``pm.observe``."""
    if lacking is not None and not np.isnan(y[..., lacking]).all():
        raise ValueError(LACKING)
