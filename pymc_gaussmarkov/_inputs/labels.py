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
from pymc_gaussmarkov._inputs.groups import as_index, refuse_near_repeats
from pymc_gaussmarkov._support.graphs import current_value
from pymc_gaussmarkov._support.pymc_internals import current_model

Labels = tuple[pd.Index | None, ...]  # of each axis
KEYS = "the keys of a dict"  # the name of an index that can be nothing but labels


class _Dim(str):
    """The name of a dim of the model. As in the rest of PyMC, positions count along its labels."""


class Ordered(tuple[Any, ...]):
    """The labels of some groups, levels, series or columns."""

    # We sorted them, and the rows bring them in another order, which the user may have in mind.
    is_in_doubt = False


def distinct_labels(values: np.ndarray, categories: Sequence[Any] | None, argument: str) -> Ordered:
    """Return a column's labels, in the order of its categories or else sorted."""
    found = Ordered(
        pd.factorize(values, sort=True)[1].tolist() if categories is None else categories
    )
    refuse_near_repeats(found, argument, by_case=True)
    if categories is None and any(isinstance(label, str) for label in found):
        found.is_in_doubt = list(found) != pd.factorize(values)[1].tolist()
    return found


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
    columns = as_index(list(names))
    columns = columns if is_count(columns) else columns.rename("columns")  # they number no rows
    return values.index if isinstance(values, pd.DataFrame) else None, columns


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
            return tuple(None if c is None else as_index(c).rename(_Dim(dim)) for dim, c in coords)
        sources = node.owner.inputs if node.owner and not hasattr(node.type, "dims") else []
        has_lost_dims = any(hasattr(source.type, "dims") for source in sources)
        if has_lost_dims or (sources and isinstance(node.owner.op, Elemwise | SpecifyShape)):
            waiting += sources[::-1]
    return ()


def as_labelled(values: Any) -> Any:
    """Return a dict as a Series, and anything else as it is."""
    return (
        pd.Series(values).set_axis(as_index(list(values)).rename(KEYS))
        if isinstance(values, Mapping)
        else values
    )


def to_labelled_tensor(values: Any, argument: str) -> TensorVariable:
    """Return a float64 tensor in which :func:`labels_of` still finds the values' labels."""
    tensor = to_tensor(values := as_labelled(values), argument)
    if not isinstance(values, Variable) and (labels := labels_of(values)):
        tensor.tag.labels = labels
    return tensor


def spelled_alike(labels: pd.Index) -> pd.Index:
    """Return labels without the differences of type and letter case that a file may bring."""
    return as_index([str(label).strip().casefold().removesuffix(" 00:00:00") for label in labels])


def find_labels(found: pd.Index, wanted: Sequence[Any]) -> np.ndarray:
    """Return where each wanted label is among those found, or −1 unless it is there once."""
    if not found.is_unique:
        return np.full(len(wanted), -1)
    order = found.get_indexer(as_index(wanted))
    if (order < 0).any() and (loose := spelled_alike(found)).is_unique:
        others = loose.get_indexer(spelled_alike(as_index(wanted)))
        is_one_to_one = len(set(others)) == len(set(wanted))
        return others if is_one_to_one and (others >= 0).all() else order
    return order


def listed(labels: Sequence[Any]) -> str:
    return ", ".join(map(repr, as_index(labels[:5]).tolist())) + ", ..." * (len(labels) > 5)


def is_count(labels: Sequence[Any]) -> bool:
    index = as_index(labels)
    return pd.api.types.is_integer_dtype(index) and index.equals(pd.RangeIndex(len(index)))


def are_groups(found: pd.Index | None, dim: str | None, groups: Sequence[Any]) -> bool:
    """Return whether an axis has the groups' labels, and not the numbers of some lags."""
    if found is None:
        return False
    is_numbered = is_count(found) or list(found) == [*range(1, len(found) + 1)]
    return (dim is not None and found.name == dim) or (
        set(found) == set(groups) and not is_numbered
    )


def match(found: pd.Index | None, wanted: Sequence[Any], argument: str) -> np.ndarray | None:
    """Return where each wanted label is among those found, or None if those are no labels.

    Labels that cannot be matched are refused. A ``range`` stands for things that have only
    positions, and an index of 0, 1, 2, ... for values that have only positions.
    """
    if (
        found is None
        or not len(wanted)
        or (len(found) == 1 and is_count(wanted) and len(wanted) == 1)
    ):
        return None
    order, is_dim = find_labels(found, wanted), isinstance(found.name, _Dim)
    is_whole, is_same = order.min() >= 0, np.array_equal(order, np.arange(len(order)))
    may_be_rows = (
        found.name is None and len(found) == len(wanted) and set(found) == set(range(len(found)))
    )
    if is_whole and not is_same and (may_be_rows or (is_dim and isinstance(wanted, range))):
        raise ValueError(
            f"{argument} is labelled {listed(found)}, and could be meant by those labels or by "
            "position; pass a dict (and group_dim=, for groups) to match them, or an array"
        )
    if is_whole:
        return None if isinstance(wanted, range) and is_dim else order
    if (is_count(found) and (is_dim or found.name is None)) or (is_dim and is_count(wanted)):
        return None
    fix = f"label it with {listed(wanted)}, or pass an array in that order"
    if is_count(wanted):
        fix = "what it is for has only positions, so label that too, or pass an array"
    raise ValueError(
        f"{argument} is labelled {listed(found)}, which does not have "
        f"{wanted[int(order.argmin())]!r} once; {fix}"
    )


def reordered(tensor: TensorVariable, order: np.ndarray, axis: int) -> TensorVariable:
    """Return these entries of a tensor along one axis. A constant stays one."""
    if isinstance(tensor, Constant):
        return pt.constant(np.take(tensor.data, order, axis))
    return pt.take(tensor, order, axis)


def in_label_order(
    parameters: Mapping[str, tuple[TensorVariable, Sequence[int]]],
    wanted: Sequence[Any],
    owner: str,
) -> dict[str, TensorVariable]:
    """Return one process's parameters, each with the given axes in the wanted order.

    An axis without labels goes by position, unless something suggests another order: the rows, the
    parameter's other axis or, for numbers, a labelled parameter beside it.
    """
    result, moved, unlabelled = {}, [], {}
    for name, (tensor, axes) in parameters.items():
        labels = labels_of(tensor) or (None,) * tensor.ndim
        for axis in axes if tensor.ndim else ():
            if (order := match(labels[axis], wanted, f"{name} of {owner}")) is None:
                unlabelled[name] = axes
            elif not np.array_equal(order, np.arange(len(labels[axis]))):  # type: ignore[arg-type]
                tensor = reordered(tensor, order, axis)
                moved += [name] * bool(np.any(np.diff(order) < 0))
        result[name] = tensor
    for name, axes in unlabelled.items():
        known = current_value(parameters[name][0])
        if getattr(wanted, "is_in_doubt", False):
            rival = "the rows have"
            fix = "state the order, in a pd.Categorical or a coordinate with the term's name"
        elif name in moved or (moved and known is not None):
            rival = f"the labels of {name if name in moved else moved[0]} have"
            fix = "put those in that order"
        else:
            continue
        if known is None or not _is_same_in_any_order(known, axes):
            raise ValueError(
                f"{name} of {owner} has an axis without labels, which would be read in the order "
                f"{listed(wanted)}, though {rival} another; label it, or {fix}"
            )
    return result


def _is_same_in_any_order(values: np.ndarray, axes: Sequence[int]) -> bool:
    """Return whether a rotation and a swap, which make every order, leave the values alone."""
    for turn in (lambda i: np.roll(i, 1), lambda i: np.r_[i[1::-1], i[2:]]):
        turned = values
        for axis in axes:
            turned = turned.take(turn(np.arange(values.shape[axis])), axis)
        if not np.array_equal(turned, values):
            return False
    return True
