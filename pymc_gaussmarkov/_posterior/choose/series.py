"""Which groups have the same curve, and what each curve is called."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from pymc_gaussmarkov._distributions.component import Component, is_common
from pymc_gaussmarkov._inputs.arrays import as_column, to_numpy
from pymc_gaussmarkov._inputs.groups import look_up
from pymc_gaussmarkov._inputs.terms import Levels
from pymc_gaussmarkov._posterior.choose.points import Targets
from pymc_gaussmarkov._posterior.coordinates import labelled
from pymc_gaussmarkov._posterior.read.fitted import Fitted
from pymc_gaussmarkov._support.notices import warn

MOST_GROUPS = 12


class Series(NamedTuple):
    """The distinct curves of one component. Groups with the same number have the same curve."""

    of_group: np.ndarray
    names: Sequence[str | None]  # by that number; None if all the groups share the curve
    levels: Levels | None = None  # if the numbers are these
    term: str | None = None  # the first that is shared by those levels

    def firsts(self, groups: Any) -> np.ndarray:
        """Return the first of ``groups`` to have each curve."""
        groups = np.asarray(groups)
        return groups[np.sort(np.unique(self.of_group[groups], return_index=True)[1])]

    def labels(self, groups: np.ndarray) -> list[Any]:
        """Return the label of each group's level."""
        return [self.levels.labels[i] for i in self.of_group[groups]]  # type: ignore[union-attr]


def series_of(fitted: Fitted, asked: Component, loadings: Mapping[str, Any], points: int) -> Series:
    panel, fitted_loadings = fitted.panel, fitted.inputs.loadings
    count = len(panel.labels) if panel else 1
    # A loading that is known only at the rows may differ between the groups.
    by_row = asked.loaded and any(
        fitted_loadings[k].ndim for k in asked.names & (set(fitted_loadings) - set(loadings))
    )
    terms = [fitted.spec.process.terms[i] for i in np.flatnonzero(asked.terms)]
    is_shared = not (by_row or asked.is_whole) and all(t.levels is not None for t in terms)
    is_shared &= is_common(asked._replace(is_shared=True), fitted.spec, panel, loadings, points)
    kinds = {t.levels: t for t in reversed(terms) if t.levels}
    if panel is None or (is_shared and not kinds):
        return Series(np.zeros(count, dtype=np.int64), [None])
    if not is_shared or len(kinds) > 1:
        return Series(np.arange(count), [f"{panel.dim} {label}" for label in panel.labels])
    (term,) = kinds.values()
    levels: Any = term.levels
    names = [f"{levels.name or term.name} {label}" for label in levels.labels]
    return Series(np.array(levels), names, levels, term.name)


def choose_groups(
    fitted: Fitted, series: Sequence[Series], offered: np.ndarray, groups: Any, levels: Any
) -> np.ndarray:
    """Return the groups to show. Where several have the same curve, one of them stands for it."""
    if fitted.panel is None:
        for argument in (k for k, v in (("groups", groups), ("levels", levels)) if v is not None):
            raise ValueError(
                f"{argument} was given, but {fitted.name!r} is a single series; leave it out"
            )
        return np.zeros(1, dtype=np.int64)
    distinct = [part for part in series if part.names[0] is not None]
    by_level = {part.levels: part for part in distinct}
    finest = distinct[0] if len(by_level) == 1 and None not in by_level else None
    if levels is not None and (finest is None or groups is not None):
        cause = "so was groups" if finest else "component is not shared by one set of levels"
        raise ValueError(f"levels was given, but {cause}; leave it out, and choose with groups=")
    if groups is not None:
        try:
            shown = fitted.panel.positions(groups, "groups")
        except ValueError:
            if finest is None:
                raise
            shown = _of_levels(finest, offered, groups, "groups")
    elif finest and levels is not None:
        shown = _of_levels(finest, offered, levels, "levels")
    else:
        shown = offered if finest is None else finest.firsts(offered)
        shown = shown if finest is None else shown[np.argsort(finest.of_group[shown])]
        if len(shown) > MOST_GROUPS and distinct:
            kind = "levels" if finest else "groups"
            warn(f"showing the first {MOST_GROUPS} of {len(shown)} {kind}; choose with {kind}=")
            shown = shown[:MOST_GROUPS]
    if not len(shown):
        raise ValueError("there are no groups to show; pass at least one in groups")
    return shown if distinct else shown[:1]


def _of_levels(series: Series, offered: np.ndarray, wanted: Any, argument: str) -> np.ndarray:
    firsts = series.firsts(offered)
    firsts = firsts[np.argsort(series.of_group[firsts])]
    known = series.labels(firsts)
    if isinstance(wanted, str) and wanted == "all" and argument == "levels":
        return firsts
    wanted = as_column(to_numpy(wanted, argument), argument)
    if np.any((found := look_up(wanted, known)) < 0):
        raise ValueError(
            f"{argument} has {wanted.tolist()[found.argmin()]!r}, which is no level of the "
            f"component; pass some of {known[:MOST_GROUPS]}"
        )
    return firsts[found]


def by_level(fitted: Fitted, crossed: Targets, series: Series, levels: Any) -> Targets:
    """Return targets that have a dim of levels, from those that are crossed with all the groups.

    One group stands for each level.
    """
    if fitted.panel is None or series.levels is None:
        shared = [term.name for term in fitted.spec.process.terms if term.levels]
        fix = f"pass component= such as {shared[0]!r}" if shared else "leave it out"
        raise ValueError(
            f"levels was given, but component is not shared by one set of levels; {fix}"
        )
    groups = _of_levels(series, np.arange(len(series.of_group)), levels, "levels")
    (_, count), (along, length) = crossed.sizes.items()
    if (dim := f"{series.term}_level") == along:
        raise ValueError(f"x has the dim {dim!r}, which the levels take; give it another")
    rows = crossed.rows.pick(np.arange(count * length).reshape(count, length)[groups].ravel())
    coords = {name: coord for name, coord in crossed.coords.items() if name != fitted.panel.dim}
    coords[dim] = labelled(dim, series.labels(groups))
    return Targets(rows, {dim: len(groups), along: length}, coords, are_rows=False)
