"""A loading that is a matrix, with a column for each entry of a vector term."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr
from pytensor.graph import Variable
from pytensor.tensor import TensorVariable

from pymc_gaussmarkov._inputs.arrays import to_floats, to_tensor
from pymc_gaussmarkov._inputs.groups import as_index
from pymc_gaussmarkov._inputs.labels import labels_of
from pymc_gaussmarkov._support.graphs import current_shape
from pymc_gaussmarkov._support.pymc_internals import current_model


def column_names(values: Any) -> list[Any] | None:
    """Return the column names of a table, or the labels of a DataArray's last dim, or None."""
    labels = () if isinstance(values, Variable) else labels_of(values)
    return list(labels[-1]) if len(labels) > 1 and labels[-1] is not None else None


def is_table(values: Any) -> bool:
    """Return whether the values are a pandas, polars or Arrow table, or a dict of columns."""
    return isinstance(values, Mapping) or hasattr(values, "columns")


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


def coefficient_labels(values: Any, name: str, count: int) -> tuple[Sequence[Any], str | None]:
    """Return the labels of a vector term's entries, and the dim of the model that has them, if any.

    They are those of the loading's last axis, or else the coordinate with the term's name, or else
    positions.
    """
    labels = labels_of(values)
    if len(labels) > 1 and (found := labels[-1]) is not None:
        return found.tolist(), str(found.name) if isinstance(values, Variable) else None
    coords = {} if (model := current_model()) is None else model.coords
    return (coords[name], name) if len(coords.get(name) or ()) == count else (range(count), None)


def with_columns_last(values: Any, name: str, fitted: Sequence[Any] = ()) -> Any:
    """Return a DataArray with the dim that has the term's name, or else its labels, as the last."""
    if not isinstance(values, xr.DataArray):
        return values
    dims: list[Any] = [name] if name in values.dims else []
    dims += [
        d
        for d in values.dims[::-1]
        if d in values.indexes and set(fitted) == set(values.indexes[d])
    ]
    return values.transpose(..., *dims[:1])
