"""The arguments that speak of a process's terms by name: ``loadings`` and ``shared``."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from pytensor.graph import Variable

from pymc_gaussmarkov._inputs.arrays import as_column, refuse_rows, to_numpy
from pymc_gaussmarkov._inputs.groups import as_index
from pymc_gaussmarkov._support.graphs import current_value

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
    """By the name of a term; the values are not read yet."""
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
    shared: Any, names: Sequence[str | None], labels: Sequence[Any], *, labelled: bool
) -> dict[str, tuple[int, ...]]:
    """For each shared name, the level of each group, numbered from 0; or ``ALL_GROUPS``."""
    if isinstance(shared, str):
        shared = [shared]
    if not isinstance(shared, Iterable):
        raise TypeError(f"shared is {shared!r}; pass a term's name, a list of names, or a dict")
    by_name = shared if isinstance(shared, Mapping) else dict.fromkeys(shared)
    require_terms(by_name, names, "shared has")
    return {
        name: ALL_GROUPS
        if levels is None
        else _read_levels(levels, f"shared[{name!r}]", labels, labelled)
        for name, levels in by_name.items()
    }


def _read_levels(levels: Any, argument: str, labels: Sequence[Any], labelled: bool) -> Any:
    """Levels are in sorted order, or a categorical's own: that of a parameter's entries."""
    if isinstance(levels, Variable) and (levels := current_value(levels)) is None:
        raise ValueError(f"{argument} depends on random variables; pass one level per group")
    if isinstance(levels, xr.DataArray) and levels.ndim == 1:
        levels = levels.to_series() if levels.indexes else levels.to_series().array
    if isinstance(levels, pd.DataFrame) and levels.shape[1] == 1:
        levels = levels.iloc[:, 0]
    if isinstance(levels, Mapping):
        levels = pd.Series(levels)
    elif isinstance(levels, pd.Series) and _has_no_labels(levels.index, labels, labelled):
        levels = levels.array
    if isinstance(levels, pd.Series):
        places = levels.index.get_indexer(as_index(labels)) if levels.index.is_unique else [-1]
        if min(places) < 0:
            absent = labels[int(np.argmin(places))]
            raise ValueError(
                f"{argument} does not list each group once (see {absent!r}); "
                "label it by group, or pass an array with one level per group, in their order"
            )
        levels = levels.array[places]
    array = as_column(to_numpy(levels, argument), argument)
    if len(array) != len(labels):
        raise ValueError(
            f"{argument} has {len(array)} levels, but there are {len(labels)} groups; pass one "
            "level per group, not per row"
        )
    refuse_rows(pd.isna(array), array, argument, "missing", "give every group a level")
    if isinstance(levels, pd.Categorical):
        return tuple(levels.codes.tolist())
    return tuple(pd.factorize(array, sort=True)[0].tolist())


def _has_no_labels(index: pd.Index, labels: Sequence[Any], labelled: bool) -> bool:
    """Whether a Series is to be read by position: its index is not made of the groups' labels."""
    if not labelled or (isinstance(index, pd.RangeIndex) and index.name is None):
        return True
    if index.name is None and pd.api.types.is_integer_dtype(index):  # perhaps row numbers
        return not as_index(labels).isin(index).all()
    return False
