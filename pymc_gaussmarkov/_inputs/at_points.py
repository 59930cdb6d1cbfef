"""Values that a user gives for new points: an offset, a noise or a loading."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pytensor.tensor as pt
import xarray as xr
from pytensor.graph import Constant, Variable
from pytensor.tensor import TensorVariable

from pymc_gaussmarkov._inputs.arrays import to_floats, to_tensor
from pymc_gaussmarkov._inputs.labels import (
    as_labelled,
    find_labels,
    labels_of,
    may_be_row_numbers,
    order_by_label,
    reordered,
)
from pymc_gaussmarkov._inputs.matrices import by_column_name, table_values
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


class GroupAxis(NamedTuple):
    """The axis along which some values have the groups, and where each group is along it."""

    axis: int
    order: np.ndarray


def find_group_axis(
    values: Any, panel: Any, points: int | None, argument: str, model: Any = None, group: Any = None
) -> GroupAxis | None:
    """Return the axis that is labelled by the panel's groups, if there is one.

    If ``group`` has each point's group, only those labels are needed. Numbers or dates that are as
    many as the points may label the points, so they count only under the name of the groups' dim.
    """
    for axis, found in enumerate(labels_of(values, model) if panel is not None else ()):
        if found is None or found.name in ("chain", "draw"):
            continue
        is_text = any(isinstance(label, str) for label in found[:1])
        if not (is_text or found.name == panel.dim or len(found) != points):
            continue
        order = np.zeros(len(panel.labels), dtype=np.int64)
        used = np.unique(group) if isinstance(group, np.ndarray) else np.arange(len(order))
        wanted: Sequence[Any] = [panel.labels[i] for i in used]
        if not (panel.has_labels or found.name == panel.dim):
            wanted = range(len(order))
        if (own := order_by_label(found, wanted, argument)) is not None:
            order[used] = own
            return GroupAxis(axis, order)
    return None


def read_at_points(
    values: Any,
    argument: str,
    shape: tuple[Any, ...],
    panel: Any,
    group: Any,
    columns: Columns | None = None,
    model: Any = None,
) -> TensorVariable:
    """Return values in a shape that broadcasts to the points': (groups, points) if crossed.

    ``group`` has each point's group. With ``columns``, the values are a vector term's loading,
    which is packed if the fit's was.
    """
    values = as_labelled(values) if columns is None else _as_table(values)
    if columns is not None:
        values, is_stored = at_points(values, columns, argument)
        if is_stored:
            tensor = to_tensor(values, argument)
            return fit_matrix_to_points(tensor, argument, shape, current_shape(tensor)[-1] or 0)
    group = group.data if isinstance(group, Constant) else group
    by_group = find_group_axis(values, panel, shape[-1], argument, model, group)
    if columns is not None and by_group and by_group.axis == len(labels_of(values, model)) - 1:
        by_group = None  # the columns may be named after the groups, as their dummies are
    values = values if columns is None else in_fitted_order(values, columns, argument, model)
    tensor = to_tensor(values, argument)
    if by_group is not None:
        tensor = pt.moveaxis(tensor, by_group.axis, 0)
        tensor = tensor[by_group.order if len(shape) == 2 else pt.as_tensor(by_group.order)[group]]
        tensor = tensor[:, None] if len(shape) == 2 == tensor.ndim + (columns is None) else tensor
    if columns is None:
        return fit_to_points(tensor, argument, shape)
    tensor = fit_matrix_to_points(tensor, argument, shape, len(columns))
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
    if not rows:
        if may_be_row_numbers(names) and fitted[0] == 0:
            return values
        found = find_labels(names, fitted)
        return values if found.min() < 0 else to_tensor(values, argument)[found][None]
    order = by_column_name(names, fitted, argument, strict=not isinstance(values, Variable))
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
