"""Which series each row of a panel belongs to."""

from __future__ import annotations

import unicodedata
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
import pytensor.tensor as pt
from pymc import Model
from pytensor.graph import Variable, ancestors
from pytensor.raise_op import CheckAndRaise
from pytensor.tensor import TensorVariable

from pymc_gaussmarkov._inputs.arrays import as_column, from_arrow, refuse_rows, to_floats, to_numpy
from pymc_gaussmarkov._support.graphs import as_plain_tensor, current_value, typical_values
from pymc_gaussmarkov._support.notices import warn

_AS_LABELS = "numbers are positions from 0; to use them as labels, pass a pd.Categorical"
_IDS = "the labels of the groups"  # a name, which survives when a graph is cloned


def group_labels(model: Model, group_dim: str | None) -> tuple[Any, ...] | None:
    """Return the model's labels for the groups, or their positions if the dim has only a length."""
    if group_dim is None:
        return None
    if model is None or group_dim not in model.coords:
        raise ValueError(
            f"group_dim is {group_dim!r}, which is not a coordinate of the model; "
            f"declare it with pm.Model(coords={{{group_dim!r}: labels}})"
        )
    labels = model.coords[group_dim]
    if labels is None:
        return tuple(range(dim_length(model, group_dim) or 0))
    if not as_index(labels).is_unique:
        raise ValueError(
            f"group_dim {group_dim!r} has repeated labels; its coordinate must list each group once"
        )
    refuse_near_repeats(labels, f"group_dim {group_dim!r}", by_case=False)
    return tuple(labels)


def refuse_near_repeats(labels: Sequence[Any], argument: str, *, by_case: bool) -> None:
    """Raise for labels that differ only in spaces, the encoding of accents, or perhaps case."""
    firsts: dict[str, str] = {}
    for label in (label for label in labels if isinstance(label, str)):
        key = unicodedata.normalize("NFC", " ".join(label.split()))
        if (first := firsts.setdefault(key.casefold() if by_case else key, label)) != label:
            raise ValueError(
                f"{argument} has the labels {str(first)!a} and {str(label)!a}, which look like "
                "one; spell them alike, as with .str.strip().str.normalize('NFC'), or less so"
            )


def dim_length(model: Model, dim: str) -> int | None:
    """Return a dim's length.

    Without coords, that comes from the first variable on it, which may be random.
    """
    values = typical_values([model.dim_lengths[dim]]) if dim in model.dim_lengths else None
    return None if values is None else int(values[0])


def as_index(labels: Any) -> pd.Index:
    """Return the labels as an Index, which takes NaN as equal to itself, as tuples and arrays do
    not.
    """
    return pd.Index(labels, tupleize_cols=False)


def is_categorical(values: Any) -> bool:
    kinds = list(values.dtypes) if isinstance(values, pd.DataFrame) else []
    kinds += [getattr(values, "dtype", None), getattr(values, "type", None)]
    return any(str(kind).lower().startswith(("categor", "dictionary", "enum")) for kind in kinds)


def categories_of(values: Any) -> Any:
    """Return a container's categories in their order, or None if it has no such order."""
    values = from_arrow(values)
    (kind, *_) = (
        list(values.dtypes) if hasattr(values, "columns") else [getattr(values, "dtype", None)]
    )
    is_ordered = isinstance(kind, pd.CategoricalDtype) or str(kind).startswith("Enum")
    return list(kind.categories) if kind is not None and is_ordered else None


def look_up(array: np.ndarray | Sequence[Any], labels: Sequence[Any]) -> np.ndarray:
    return as_index(labels).get_indexer(as_index(array)).astype(np.int64)


def reads_labels(
    group: Any, labels: Sequence[Any] | None, argument: str, at_fit: bool | None = None
) -> bool:
    """Return whether a column holds labels, and not positions.

    Integers that might be either are read as they were ``at_fit``. At the fit itself, they are
    labels if they cannot be positions, and are refused if the two readings differ.
    """
    values = current_value(as_plain_tensor(group)) if isinstance(group, Variable) else group
    array = np.zeros(0) if values is None else as_column(to_numpy(values, argument), argument)
    kind = pd.api.types.infer_dtype(array) if array.size else "integer"
    if is_categorical(group) or kind not in ("integer", "floating", "mixed-integer-float"):
        return True
    if labels is None or not pd.api.types.is_numeric_dtype(index := as_index(labels)):
        return False
    if at_fit is not None and (values is None or index.isin(range(len(labels))).any()):
        return at_fit
    numbers = to_floats(array, argument)
    if (as_labels := look_up(numbers, labels)).min(initial=0) < 0:
        return False
    if np.any((numbers < 0) | (numbers >= len(labels)) | (numbers != np.floor(numbers))):
        return True
    if len(differing := numbers[as_labels != numbers]):
        number = int(differing[0])
        raise ValueError(
            f"{argument} holds integers that are valid both as positions and as labels, so "
            f"{number} may mean the label {labels[number]} or the label {number}. Pass "
            "pd.Categorical(ids) for labels, or pd.Categorical.from_codes(positions, labels); for "
            "pm.Data, pass positions, and make the labels text"
        )
    return False


def read_positions(
    group: Any, labels: Sequence[Any] | None, argument: str = "group", at_fit: bool | None = None
) -> np.ndarray:
    """Return each row's group as a position among the labels. See :func:`reads_labels`."""
    array = as_column(to_numpy(group, argument), argument)
    refuse_rows(pd.isna(array), array, argument, "missing", "give every row a group")
    if not (array.size and reads_labels(group, labels, argument, at_fit)):
        count = None if labels is None else len(labels)
        return check_positions(to_floats(array, argument), count, argument)
    if labels is None:
        raise ValueError(
            f"{argument} holds labels such as {array[:1].tolist()}, but the variable's groups "
            "are positions; pass integers"
        )
    positions = look_up(array, labels)
    known = ", ".join(map(str, labels[:5])) + (", ..." if len(labels) > 5 else "")
    fix = f"use one of the groups ({known}), or list it in the coordinate or the categories"
    fix += "; gm.predictive_model and gm.update take groups that were not fitted"
    refuse_rows(positions < 0, array, argument, "an unknown label", fix)
    return positions


def check_positions(numbers: np.ndarray, count: int | None, argument: str = "group") -> np.ndarray:
    refuse_rows(numbers != np.floor(numbers), numbers, argument, "not a whole number", _AS_LABELS)
    outside = (numbers < 0) | (numbers >= (2**31 if count is None else count))
    fault = "out of range" + ("" if count is None else f" for {count} groups")
    if outside.any():
        refuse_rows(outside, np.array([f"{n:.0f}" for n in numbers]), argument, fault, _AS_LABELS)
    return numbers.astype(np.int64)


def read_group(
    group: Any, labels: Sequence[Any] | None, argument: str = "group", at_fit: bool | None = None
) -> TensorVariable:
    """Return each row's group as an int64 tensor of positions.

    A ``pm.Data`` keeps the reading that its present values get.
    """
    if not isinstance(group, Variable):
        return pt.constant(read_positions(group, labels, argument, at_fit), dtype="int64")
    tensor = as_column(pt.as_tensor(as_plain_tensor(group)), argument)
    if not np.issubdtype(tensor.dtype, np.integer):
        raise TypeError(
            f"{argument} is a tensor of {tensor.dtype}; pass an array of integers to pm.Data"
        )
    tensor = pt.cast(tensor, "int64")
    if (known := current_value(tensor)) is not None:
        read_positions(known, labels, argument, at_fit)  # which refuses what is no group
    if not reads_labels(tensor, labels, argument, at_fit):
        return tensor
    ids, tensor = np.array(labels, dtype=float), tensor.copy(name=_IDS)
    order = np.argsort(ids)
    place = pt.minimum(pt.searchsorted(ids[order], pt.cast(tensor, "float64")), len(ids) - 1)
    found = pt.as_tensor(order)[place]
    is_known = pt.eq(pt.as_tensor(ids)[found], tensor)
    refuse = CheckAndRaise(
        ValueError,
        "group has a value that is none of the variable's groups; to predict a new group, set the "
        "data in gm.predictive_model(model)",
    )
    return refuse(pt.switch(is_known, found, -1), pt.all(is_known))  # JAX drops the check


def ids_behind(group: TensorVariable) -> TensorVariable | None:
    """Return the tensor that :func:`read_group` took for labels, or None if it held positions."""
    return next((node for node in ancestors([group]) if node.name == _IDS), None)


def warn_of_ids(group: np.ndarray) -> None:
    """Warn if positions look like ids.

    Without ``group_dim``, the groups are 0 to the largest position.
    """
    used = np.unique(group)
    empty = int(used[-1]) + 1 - len(used)
    if used[0] > 1 or empty > max(len(used), 8):
        warn(
            f"group runs from {used[0]} to {used[-1]} and is read as positions from 0, which makes "
            f"{used[-1] + 1} groups, {empty} of them empty. If these are ids, pass "
            "pd.Categorical(ids), or list them in a coordinate and pass its name as group_dim="
        )
