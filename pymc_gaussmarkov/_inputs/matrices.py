"""A loading that is a matrix, with a column for each entry of a vector term."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from pytensor.graph import Variable
from pytensor.tensor import TensorVariable

from pymc_gaussmarkov._inputs.arrays import to_floats, to_tensor
from pymc_gaussmarkov._inputs.groups import as_index
from pymc_gaussmarkov._inputs.labels import find_labels, labels_of, order_by_label
from pymc_gaussmarkov._support.graphs import current_shape
from pymc_gaussmarkov._support.pymc_internals import current_model


def column_names(values: Any) -> list[Any] | None:
    """Return the column names of a table, or the labels of a DataArray's last dim, or None."""
    labels = () if isinstance(values, Variable) else labels_of(values)
    return list(labels[-1]) if len(labels) > 1 and labels[-1] is not None else None


def table_values(values: Any, argument: str) -> Any:
    """Return a table as floats, and anything else as it is.

    Columns are read singly, so that an error can name one.
    """
    if isinstance(values, xr.DataArray) or (names := column_names(values)) is None:
        return values
    if not names or not as_index(names).is_unique:
        raise ValueError(f"{argument} has the columns {names}; give each a name of its own")
    return np.column_stack([to_floats(values[k], f"{argument}, column {k!r},") for k in names])


def read_matrix(values: Any, argument: str, rows: int | None) -> TensorVariable:
    """Return a vector term's loading at the variable's rows. A vector counts as one column."""
    tensor = to_tensor(values, argument)
    tensor = tensor[:, None] if tensor.ndim == 1 else tensor
    shape = current_shape(tensor)
    if len(shape) != 2 or not shape[1] or len({rows, shape[0]} - {None}) > 1:
        raise ValueError(
            f"{argument} has shape {shape}, but x has {rows} rows; pass a matrix with a row for "
            "each and a column for each coefficient or series, or a label for each row"
        )
    return tensor


def coefficient_labels(values: Any, name: str, count: int) -> tuple[Any, ...]:
    """Return the labels of a vector term's entries.

    They are the table's columns, or the model's labels for a ``pm.Data``'s last dim or for the
    term's name, or else positions.
    """
    if (names := column_names(values)) is not None:
        return tuple(names)
    if (model := current_model()) is not None:
        dims = model.named_vars_to_dims.get(values.name, ()) if isinstance(values, Variable) else ()
        for dim in (*dims[1:], name):
            if (labels := model.coords.get(dim)) is not None and len(labels) == count:
                return tuple(labels)
    return tuple(range(count))


def by_column_name(
    names: pd.Index | None, fitted: Sequence[Any], argument: str, *, strict: bool
) -> np.ndarray | None:
    """Return where each fitted column is among ``names``, or None to go by position.

    If ``strict``, as for a table, it raises unless it finds every column that has a name.
    """
    if names is None:
        return None
    if (order := find_labels(names, fitted)).min() >= 0:
        return order
    if strict and list(fitted) != list(range(len(fitted))):
        raise ValueError(
            f"{argument} does not have {fitted[int(np.argmin(order))]!r} once; label it with the "
            f"fitted columns, {list(fitted)}, or pass an array in that order"
        )
    return order_by_label(names.rename("columns"), fitted, argument)
