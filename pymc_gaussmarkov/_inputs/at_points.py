"""Values that a user gives for new points: an offset, a noise or a loading."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from pytensor.tensor import TensorVariable

from pymc_gaussmarkov._inputs.arrays import to_floats
from pymc_gaussmarkov._inputs.matrices import by_column_name, column_names, table_values
from pymc_gaussmarkov._support.graphs import current_shape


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
        "variables; 0 leaves it out)"
    )


def in_fitted_order(values: Any, fitted: Sequence[Any], argument: str) -> Any:
    """Return a Regression's loading at new points, with its columns in the fitted order.

    A table may have further columns, and a dict counts as a table.
    """
    if isinstance(values, dict):
        values = pd.DataFrame({key: np.atleast_1d(column) for key, column in values.items()})
    if isinstance(values, pd.Series) and set(fitted) <= set(values.index) and fitted[0] != 0:
        values = values.to_frame().T  # one row for all the points
    names = column_names(values)
    if names is None or (order := by_column_name(names, fitted, argument)) is None:
        return table_values(values, argument)
    if isinstance(values, xr.DataArray):
        return values[..., order]
    return np.column_stack([to_floats(values[k], f"{argument}, column {k!r},") for k in fitted])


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
