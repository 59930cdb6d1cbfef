"""Values that carry labels, and their order among the groups or the columns that they are for."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import pytensor.tensor as pt
import xarray as xr
from pytensor.graph import Constant, Variable
from pytensor.tensor import TensorVariable
from pytensor.tensor.elemwise import Elemwise
from pytensor.tensor.shape import SpecifyShape

from pymc_gaussmarkov._inputs.arrays import to_tensor
from pymc_gaussmarkov._inputs.groups import as_index
from pymc_gaussmarkov._support.notices import warn
from pymc_gaussmarkov._support.pymc_internals import current_model

Labels = tuple[pd.Index | None, ...]  # of each axis


def labels_of(values: Any, model: Any = None) -> Labels:
    """Return the labels along each axis, or nothing for a container that has none.

    Tables, Series and DataArrays have them, and so do the model's variables with dims and
    elementwise expressions in those.
    """
    if isinstance(values, Variable):
        return _labels_of_variable(values, model or current_model())
    if isinstance(values, xr.DataArray):
        indexes = (values.indexes.get(dim) for dim in values.dims)
        return tuple(None if i is None else as_index(list(i)).rename(i.name) for i in indexes)
    if isinstance(values, pd.Series):
        return (values.index,)
    if (names := getattr(values, "column_names", getattr(values, "columns", None))) is None:
        return ()
    return values.index if isinstance(values, pd.DataFrame) else None, as_index(list(names))


def _labels_of_variable(variable: Variable, model: Any) -> Labels:
    waiting, seen = [variable], set()
    while waiting:
        if (node := waiting.pop()) in seen or getattr(node, "ndim", None) != variable.ndim:
            continue
        seen.add(node)
        if hasattr(node.tag, "labels"):
            return node.tag.labels
        dims = getattr(node.type, "dims", ())  # those of pymc.dims
        if model is not None and model.named_vars.get(node.name) is node:
            dims = dims or model.named_vars_to_dims.get(node.name, ())
        if model is not None and any(model.coords.get(dim) is not None for dim in dims):
            coords = ((dim, model.coords.get(dim)) for dim in dims)
            return tuple(None if c is None else as_index(c).rename(dim) for dim, c in coords)
        sources = node.owner.inputs if node.owner and not hasattr(node.type, "dims") else []
        has_lost_dims = any(hasattr(source.type, "dims") for source in sources)
        if has_lost_dims or (sources and isinstance(node.owner.op, Elemwise | SpecifyShape)):
            waiting += sources[::-1]
    return ()


def as_labelled(values: Any) -> Any:
    """Return a dict as a Series, and anything else as it is."""
    return pd.Series(values) if isinstance(values, Mapping) else values


def to_labelled_tensor(values: Any, argument: str) -> TensorVariable:
    """Return a float64 tensor in which :func:`labels_of` still finds the values' labels."""
    tensor = to_tensor(values := as_labelled(values), argument)
    if not isinstance(values, Variable) and (labels := labels_of(values)):
        tensor.tag.labels = labels
    return tensor


def _spelled_alike(labels: pd.Index) -> pd.Index:
    """Return labels without the differences of type and letter case that a file may bring."""
    return as_index([str(label).strip().casefold().removesuffix(" 00:00:00") for label in labels])


def find_labels(found: pd.Index, wanted: Sequence[Any]) -> np.ndarray:
    """Return where each wanted label is among those found, or −1 unless it is there once."""
    if not found.is_unique:
        return np.full(len(wanted), -1)
    order = found.get_indexer(as_index(wanted))
    if (order < 0).any() and (loose := _spelled_alike(found)).is_unique:
        others = loose.get_indexer(_spelled_alike(as_index(wanted)))
        is_one_to_one = len(set(others)) == len(set(wanted))
        return others if is_one_to_one and (others >= 0).all() else order
    return order


def may_be_row_numbers(found: pd.Index) -> bool:
    """Return whether an index may be only what a table left on a column."""
    return found.name is None and pd.api.types.is_integer_dtype(found)


def order_by_label(
    found: pd.Index | None, wanted: Sequence[Any], argument: str
) -> np.ndarray | None:
    """Return where each wanted label is among those found, or None to go by position.

    A ``range`` stands for groups that have only positions. It warns where the labels suggest
    another order, and do not settle it.
    """
    if found is None or not len(wanted):
        return None
    order = find_labels(found, wanted)
    is_count = may_be_row_numbers(found) and set(found) == set(range(len(found)))
    if (order >= 0).all() and not (is_count or isinstance(wanted, range)):
        return order
    moved = np.flatnonzero((order >= 0) & (order != np.arange(len(order))))
    if len(moved) and len(found) == len(wanted) and (is_count or not may_be_row_numbers(found)):
        cause = "its labels may be row numbers" if is_count else "there is no group_dim"
        cause = cause if order.min() >= 0 else "some labels are missing"
        warn(
            f"{argument} has the label {wanted[moved[0]]!r} in another place than expected, and is "
            f"read by position, since {cause}. To match by label, pass group_dim and every label, "
            "in an index with a name; to go by position without this warning, pass an array"
        )
    return None


def reordered(tensor: TensorVariable, order: np.ndarray | None, axis: int = 0) -> TensorVariable:
    """Return these entries of a tensor along one axis. A constant stays one."""
    if order is None:
        return tensor
    if isinstance(tensor, Constant):
        return pt.constant(np.take(tensor.data, order, axis))
    return pt.take(tensor, order, axis)


def in_label_order(tensor: TensorVariable, wanted: Sequence[Any], argument: str) -> TensorVariable:
    """Return a tensor with its first axis in the wanted order, if its labels say what that is."""
    found, *_ = labels_of(tensor) or (None,)
    order = order_by_label(found, wanted, argument)
    is_same = found is None or np.array_equal(order, np.arange(len(found)))  # type: ignore[arg-type]
    return tensor if is_same else reordered(tensor, order)
