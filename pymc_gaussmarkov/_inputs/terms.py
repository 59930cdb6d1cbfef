"""The arguments that name a process's terms: ``loadings``, ``shared`` and ``component``."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd
import pytensor.tensor as pt
from pytensor.graph import Constant, Variable
from pytensor.raise_op import CheckAndRaise
from pytensor.tensor import TensorVariable

from pymc_gaussmarkov._inputs.arrays import as_column, refuse_rows, to_numpy
from pymc_gaussmarkov._inputs.groups import categories_of, look_up
from pymc_gaussmarkov._inputs.labels import (
    KEYS,
    as_labelled,
    distinct_labels,
    find_labels,
    labels_of,
    match,
)
from pymc_gaussmarkov._support.graphs import as_plain_tensor, current_value, equals

ALL_GROUPS: tuple[int, ...] = ()  # the levels of a term that every group shares


def require_terms(wanted: Iterable[Any], names: Sequence[str | None], argument: str) -> None:
    known = [name for name in dict.fromkeys(names) if name is not None]
    for name in wanted:
        if not isinstance(name, str) or name not in known:
            fix = f"pass one of {known}" if known else "give the term a name=, when building it"
            raise ValueError(f"{argument} {name!r}, which names no term of the process; {fix}")


def read_loadings(
    loadings: Any, names: Sequence[str | None], component: Any = None
) -> dict[str, Any]:
    """Return the loadings by their terms' names, without reading their values yet."""
    if loadings is None:
        return {}
    if not isinstance(loadings, Mapping | pd.DataFrame):
        raise TypeError(
            f"loadings is a {type(loadings).__name__}; pass a dict from a term's name to its values"
        )
    if component is not None and len(loadings):
        raise ValueError(
            "loadings was given with component, which is a term's own path, without its loading; "
            "leave one out, or pass loaded=True for what the term adds to f"
        )
    by_name = dict(loadings.items())
    require_terms(by_name, names, "loadings has")
    return by_name


def read_shared(
    shared: Any, names: Sequence[str | None], labels: Sequence[Any], group: np.ndarray | None
) -> dict[str, tuple[int, ...]]:
    """Return each group's level for each shared term, numbered from 0, or else ``ALL_GROUPS``."""
    if isinstance(shared, str):
        shared = [shared]
    if not isinstance(shared, Iterable):
        raise TypeError(f"shared is {shared!r}; pass a term's name, a list of names, or a dict")
    by_name = shared if isinstance(shared, Mapping) else dict.fromkeys(shared)
    require_terms(by_name, names, "shared has")
    return {
        name: ALL_GROUPS
        if levels is None
        else _read_levels(levels, f"shared[{name!r}]", labels, group)
        for name, levels in by_name.items()
    }


class Levels(tuple[int, ...]):
    """The level of each group, numbered from 0.

    A categorical may declare more levels than it uses.
    """

    labels: Sequence[Any] = ()
    name: str | None = None  # of the column that they came in


def _by_group(column: np.ndarray, group: np.ndarray, labels: Sequence[Any], argument: str) -> Any:
    """Return each group's level, from a column that has each row's."""
    pairs = pd.DataFrame({"group": group, "level": column}).dropna().drop_duplicates()
    counts = np.bincount(pairs.group, minlength=len(labels))
    if counts[wrong := int(np.argmax(counts != 1))] != 1:
        raise ValueError(
            f"{argument} has {counts[wrong]} levels in the rows of the group {labels[wrong]!r}; "
            "give each group one, or pass a dict from each group to its level"
        )
    return pairs.sort_values("group").level.to_numpy()


def _has_two_readings(levels: np.ndarray, group: Any) -> bool:
    is_one_each = np.array_equal(np.sort(group), np.arange(len(levels)))
    return is_one_each and bool(np.any(levels != levels[group]))


def _read_levels(
    levels: Any, argument: str, labels: Sequence[Any], group: np.ndarray | None
) -> Levels:
    """Read a level for each group or row. They are numbered as sorted, or as a categorical's.

    A parameter with a value for each level has its entries in that order.
    """
    index, *_ = labels_of(levels := as_labelled(levels)) or (None,)
    if isinstance(levels, Variable) and (levels := current_value(as_plain_tensor(levels))) is None:
        raise ValueError(f"{argument} depends on random variables; pass one level per group")
    categories, name = categories_of(levels), getattr(levels, "name", None)
    array = as_column(to_numpy(levels, argument), argument)
    is_by_label = index is not None and (index.name == KEYS or index.inferred_type == "string")
    is_by_label = is_by_label and (find_labels(index, labels) >= 0).all()
    is_by_row = group is not None and group.shape == array.shape and not is_by_label
    if group is not None and is_by_row and len(array) != len(labels):
        array = _by_group(array, group, labels, argument)
    elif is_by_row and getattr(index, "name", None) is None and _has_two_readings(array, group):
        raise ValueError(
            f"{argument} could be a level for each row or for each group, which are as many and in "
            "different orders; pass a dict from each group to its level"
        )
    elif (order := match(index, labels, argument)) is not None:
        array = array[order]
    if len(array) != len(labels):
        raise ValueError(
            f"{argument} has {len(array)} levels, but there are {len(labels)} groups; pass one "
            "level for each group or for each row"
        )
    refuse_rows(pd.isna(array), array, argument, "missing", "give every group a level")
    distinct = distinct_labels(array, categories, argument)
    found = Levels(look_up(array, distinct).tolist())
    found.labels = distinct
    found.name = name if isinstance(name, str) else None
    return found


def while_levels_stand(group: TensorVariable, shared: Any) -> TensorVariable:
    """Return ``group`` with a check that raises if a ``pm.Data`` behind the levels changes."""
    for name, levels in shared.items() if isinstance(shared, Mapping) else ():
        if isinstance(levels, Variable) and not isinstance(levels, Constant):
            same = equals(levels, np.asarray(current_value(levels)))
            refuse = CheckAndRaise(
                ValueError,
                f"shared[{name!r}] has changed since the variable was built, and levels are read "
                "only then; restore them, or build the model again",
            )
            group = refuse(pt.switch(same, group, -1), same)  # JAX drops the check, and gets -1
    return group


def read_component(component: Any, names: Sequence[str | None]) -> np.ndarray:
    """Return whether each term belongs to the component. None means all of them."""
    if component is None:
        return np.ones(len(names), dtype=bool)
    is_list = isinstance(component, Iterable) and not isinstance(component, str)
    wanted = list(component) if is_list else [component]
    if not wanted:
        raise ValueError("component is empty; pass a name, a list of names, or None for all of f")
    require_terms(wanted, names, "component is")
    return np.array([name in wanted for name in names])


def read_derivative(derivative: Any) -> bool:
    if not isinstance(derivative, Integral) or derivative not in (0, 1):
        raise ValueError(f"derivative is {derivative!r}; pass 0 for the path, or 1 for its slope")
    return bool(derivative)
