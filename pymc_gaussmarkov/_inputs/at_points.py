"""Values that a user gives for new points: an offset, a noise or a loading."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pytensor.tensor as pt
import xarray as xr
from pytensor.graph import Variable
from pytensor.tensor import TensorVariable

from pymc_gaussmarkov._inputs.arrays import to_floats, to_tensor
from pymc_gaussmarkov._inputs.labels import (
    KEYS,
    Labels,
    as_labelled,
    find_labels,
    labels_of,
    match,
    reordered,
)
from pymc_gaussmarkov._inputs.matrices import table_values, with_columns_last
from pymc_gaussmarkov._inputs.vectors import Columns, at_points, packed_whole
from pymc_gaussmarkov._support.graphs import current_shape, is_zero


def fit_to_points(tensor: TensorVariable, argument: str, wanted: tuple[Any, ...]) -> TensorVariable:
    """Return the tensor in a shape that broadcasts to ``wanted``: ``(points,)`` or ``(groups,
    points)``.
    """
    shape = current_shape(tensor)
    if len(wanted) == 1 and shape[1:] == (1,):
        tensor, shape = tensor[:, 0], shape[:1]
    elif len(wanted) == 2 and shape == wanted[:1] != (1,):
        if wanted[0] == wanted[1]:
            raise ValueError(
                f"{argument} has {wanted[0]} values, as many as both the groups and the points; "
                f"pass {argument}[:, None] for one per group, or {argument}[None] for one per point"
            )
        tensor, shape = tensor[:, None], (*shape, 1)
    pairs = zip(reversed(shape), reversed(wanted), strict=False)
    if len(shape) > len(wanted) or any(
        want and size not in (None, 1, want) for size, want in pairs
    ):
        raise ValueError(
            f"{argument} has shape {shape}, but the points have shape {wanted}; pass a scalar, "
            "or an array that broadcasts to that shape"
        )
    return tensor


def missing_at_points(name: str, what: str, argument: str) -> ValueError:
    return ValueError(
        f"{name!r} has a {what}, which says nothing about new points, and this result needs one; "
        f"pass {argument} (a number, one value per point, or an expression in the model's "
        "variables; 0 leaves it out), or have gm.predictive_model compute it from new pm.Data"
    )


class Crossing(NamedTuple):
    """What new points are crossed or paired with: the groups, or the series of a vector term."""

    dim: str
    labels: Sequence[Any]  # a range if there are only positions
    used: np.ndarray | None = None  # the positions that occur, if not all do


class LabelledAxis(NamedTuple):
    """The axis along which some values have the groups or series, and where each is along it."""

    axis: int
    order: np.ndarray


def find_axis(
    axes: Labels, crossing: Crossing | None, points: int | None, argument: str
) -> LabelledAxis | None:
    """Return the axis that is labelled by the groups or the series, if there is one.

    It is named after them, is a dict's keys, has some of their labels as text, or has their number
    and not the points'. Any other axis is taken for the points', which go by position.
    """
    for axis, found in enumerate(axes):
        if crossing is None or found is None or found.name in ("chain", "draw"):
            continue
        count = len(crossing.labels)
        used = np.arange(count) if crossing.used is None else crossing.used
        wanted = crossing.labels
        wanted = wanted if isinstance(wanted, range) else [wanted[i] for i in used.tolist()]
        known = find_labels(found.unique(), wanted) >= 0
        is_theirs = known.any() and (found.inferred_type == "string" or len(found) != points)
        if not (is_theirs or found.name in (crossing.dim, KEYS) or count == len(found) != points):
            continue
        if found.has_duplicates and len(found) == points:  # each point has its group's label
            continue
        if (positions := match(found, wanted, argument)) is not None:
            order = np.zeros(count, dtype=np.int64)
            order[used if len(positions) == len(used) else slice(None)] = positions
            return LabelledAxis(axis, order)
    return None


def axes_of_rows(values: Any, is_matrix: bool, model: Any = None) -> Labels:
    """Return the values' labels along each axis, but for the columns of a vector term's loading."""
    return labels_of(values, model)[:-1] if is_matrix else labels_of(as_labelled(values), model)


class AtPoints(NamedTuple):
    """The shape of some new points, and what they are crossed or paired with."""

    shape: tuple[Any, ...]  # (points,), or (groups, points) if they are crossed
    groups: Crossing | None
    group: Any  # of each point
    series: Crossing | None = None  # which get an axis before the points'
    model: Any = None

    def read(self, values: Any, argument: str, columns: Columns | None = None) -> TensorVariable:
        """Return values in a shape that broadcasts to ([groups], [series], points).

        With ``columns`` they are a vector term's loading, which is packed if the fit's was.
        """
        values = as_labelled(values) if columns is None else _as_table(values)
        if (by_series := self._by_series(values, argument, columns)) is not None:
            return by_series
        tensor = (
            self._numbers(values, argument)
            if columns is None
            else self._matrix(with_columns_last(values, columns.name, columns), argument, columns)
        )
        rows = current_shape(tensor)[: tensor.ndim - (columns is not None)]
        if self.series and rows == (len(self.series.labels),) != (1,):
            raise ValueError(
                f"{argument} has {rows[0]} entries, as many as both the series of "
                f"{self.series.dim!r} and the points; give each point its series in "
                f"loadings={{{self.series.dim!r}: ...}}, or label numbers by the series"
            )
        return pt.expand_dims(tensor, 1) if self.series and len(rows) == 2 else tensor

    def _by_series(self, values: Any, argument: str, columns: Columns | None) -> Any:
        """Return numbers that are labelled by the series as a column, and otherwise None."""
        axes = axes_of_rows(values, columns is not None, self.model)
        if self.series is None:
            return None
        has_all = any(
            labelled_axis is not None and set(self.series.labels) <= set(labelled_axis)
            for labelled_axis in axes
        )
        if not has_all and self._group_axis(axes, argument):
            return None
        if (found := find_axis(axes, self.series, self.shape[-1], argument)) is None:
            return None
        if len(axes) > 1 or columns is not None:
            raise ValueError(
                f"{argument} varies over the series of {self.series.dim!r} and over something "
                "else; pass the model's variable, or give each point its series in loadings="
            )
        return to_tensor(values, argument)[found.order][:, None]

    def _group_axis(self, axes: Labels, argument: str) -> LabelledAxis | None:
        return find_axis(axes, self.groups, self.shape[-1], argument)

    def _by_group(self, tensor: TensorVariable, found: LabelledAxis, rows: int) -> TensorVariable:
        """Return a tensor, of which ``rows`` axes are not columns, in the order of the groups."""
        tensor = pt.moveaxis(tensor, found.axis, 0)
        if len(self.shape) == 1:
            return tensor[pt.as_tensor(found.order)[self.group]]
        return tensor[found.order][:, None] if rows == 1 else tensor[found.order]

    def _numbers(self, values: Any, argument: str) -> TensorVariable:
        axes, tensor = labels_of(values, self.model), to_tensor(values, argument)
        if found := self._group_axis(axes, argument):
            tensor = self._by_group(tensor, found, tensor.ndim)
        elif axes and axes[0] is not None and axes[0].name == KEYS:
            raise ValueError(
                f"{argument} is a dict, but there are no groups or series for its keys to name; "
                "pass a number, or an array with a value for each point"
            )
        return fit_to_points(tensor, argument, self.shape)

    def _matrix(self, values: Any, argument: str, columns: Columns) -> TensorVariable:
        values, is_stored = at_points(values, columns, argument)
        if is_stored:
            tensor = to_tensor(values, argument)
            return fit_matrix_to_points(
                tensor, argument, self.shape, current_shape(tensor)[-1] or 0
            )
        found = self._group_axis(axes_of_rows(values, True, self.model), argument)
        tensor = to_tensor(in_fitted_order(values, columns, argument, self.model), argument)
        tensor = self._by_group(tensor, found, tensor.ndim - 1) if found else tensor
        tensor = fit_matrix_to_points(tensor, argument, self.shape, len(columns))
        if not columns.is_packed:
            return tensor
        return pt.constant(np.zeros(2)) if is_zero(tensor) else packed_whole(tensor, len(columns))


def _as_table(values: Any) -> Any:
    """Return a dict of columns, among which may be scalars, as a table."""
    if not isinstance(values, Mapping):
        return values
    columns = {key: np.atleast_1d(column) for key, column in values.items()}
    rows = max(map(len, columns.values()), default=0)
    return pd.DataFrame({k: v.repeat(rows) if len(v) == 1 else v for k, v in columns.items()})


def in_fitted_order(values: Any, fitted: Sequence[Any], argument: str, model: Any = None) -> Any:
    """Return a vector term's loading at new points, with its columns in the fitted order.

    A table may have further columns. A vector that is labelled by the columns is one row.
    """
    *rows, names = labels_of(values, model) or (None,)
    if names is None:
        return values
    if not rows and len(fitted) == 1 and find_labels(names, fitted)[0] < 0:
        return values  # it is the one column
    order = match(names, fitted, argument)
    if not rows:
        return values if order is None else to_tensor(values, argument)[order][None]
    if order is None:
        return table_values(values, argument)
    if isinstance(values, Variable):
        return reordered(to_tensor(values, argument), order, -1)
    if isinstance(values, xr.DataArray):
        return values[..., order]
    chosen = (names[i] for i in order)
    return np.column_stack([to_floats(values[k], f"{argument}, column {k!r},") for k in chosen])


def fit_matrix_to_points(
    tensor: TensorVariable, argument: str, wanted: tuple[Any, ...], count: int
) -> TensorVariable:
    """Return the matrix in a shape that broadcasts to ``(*wanted, count)``."""
    tensor = tensor[:, None] if tensor.ndim == count == 1 else tensor
    shape, full = current_shape(tensor), (*wanted, count)
    pairs = zip(reversed(shape), reversed(full), strict=False)
    is_wrong = any(want and size not in (None, 1, want) for size, want in pairs)
    if is_wrong or len(shape) > len(full) or shape[-1:] not in ((), (None,), (count,)):
        raise ValueError(
            f"{argument} has shape {shape}, but the points and coefficients have shape {full}; "
            "pass a matrix with a row for each point, or 0 to leave the term out"
        )
    if len(shape) == 1 and count in wanted[-1:]:
        raise ValueError(
            f"{argument} has {count} values, as many as both the points and the coefficients; "
            f"pass a matrix, such as {argument}[None] for the same row at every point"
        )
    return tensor
