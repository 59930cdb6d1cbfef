"""Roughly what a route costs. The estimates only have to rank the routes, and to warn of hours.

Each constant is in nanoseconds. They were fitted by hand to timings of forced routes on one
machine. ``make bench ARGS=routes`` forces each route on several models, and prints the estimate
beside the time that it takes here.
"""

from __future__ import annotations

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from pymc_gaussmarkov._methods.looped.arrangement import Arrangement
from pymc_gaussmarkov._methods.regression.design import SEGMENT_ROWS
from pymc_gaussmarkov._methods.regression.split import (
    Split,
    find_knots,
    has_one_path,
    needs_fixed_rows,
)
from pymc_gaussmarkov._methods.sequential import has_innovations
from pymc_gaussmarkov._support.graphs import Values
from pymc_gaussmarkov._terms.terms import UNROLLED_STATES, TermSum
from pymc_gaussmarkov._terms.values import Rows

# A row of each filter, for d states.
_UNROLLED_ROW = (0, 15, 40, 90, 215)  # by d
_DIRECT_ROW, _DIRECT_SQUARE = 200, 2  # the second is times d², as are the others so named
_LOOPED_ROW, _COVARIANCE_SQUARE, _FACTORED_SQUARE = 300, 2.5, 15  # the factored form adds d³
_DENSE_SQUARE = 20  # for a product of two dense transitions, which adds d³ too
_STEERED_SHOCK, _STEERED_SQUARE, _STEERED_SQUARE_BY_SHOCK = 100, 2, 0.5

# The regression: a call, and a row for each of its k dense columns and s sets of sparse ones.
_CALL, _ROW, _ROW_SQUARE = 150_000, 60, 6
_COLUMN, _COLUMN_BY_STATES, _COLUMN_PAIR = 3, 0.15, 0.1
_WIDEST_BAND = 12  # a column's whitening is d² up to so many states, and then grows as d
_GROUP, _GROUP_COLUMN_PAIR = 8_000, 30  # if each group has a regression of its own
_SPARSE_CUBE, _SET_PAIR, _REACHED = 8, 15, 0.25  # the last for each unknown that a row may reach
_KNOT_PAIR_CUBE = 2  # for each pair of a path's knots, times the cube of its states
_SOLVE_CUBE = 0.15  # times the cube of the unknowns
_SMOOTHED = 0.2  # a helper's row, for each unknown, times s + k + d²

# The first stage of a steered path, for m normals.
_STAGE_CALL, _STAGE_COLUMN, _STAGE_SQUARE, _STAGE_CUBE = 100_000, 4, 80, 0.3

_MOST_HELD = 200_000_000  # numbers for one series, beyond which a route is ruled out


class DataFacts(NamedTuple):
    """The facts about a variable's data that the choice of route depends on."""

    rows: int
    x: np.ndarray | None  # None if it is random
    group: Values  # an array, or a tensor if it can change
    known_group: np.ndarray | None
    obstacle: str | None = None  # why no term can be regressed
    noisy: bool = True  # every row has noise
    changeable: bool = False  # x or group may be replaced under a compiled function
    apart: bool = True  # whether each group may have a regression of its own
    points: np.ndarray | None = None  # their groups, if it is for a helper
    by_group: bool = False  # the helper leaves out groups
    axes: Mapping[str, np.ndarray] = {}

    @property
    def known_rows(self) -> Rows | None:
        is_known = self.x is not None and self.known_group is not None
        return Rows(self.x, self.known_group, self.axes) if is_known else None  # type: ignore[arg-type]


class Route(NamedTuple):
    split: Split
    seconds: float  # for a gradient, or a helper's draw, roughly
    states: int  # of the filter
    knots: int
    unknowns: int
    is_direct: bool = False  # a term's own kernel gives the log density, and the split is unused


class _Columns(NamedTuple):
    """How many columns the regressed terms have, apart from their knots."""

    dense: int
    sparse: int
    sets: int  # of the sparse ones, of which a row reads one from each
    packed: int


def renews(process: TermSum) -> bool:
    """Return whether each row of each group has a new innovation, which serves as noise does."""
    return any(term.renews and term.levels is None for term in process.terms)


def direct_seconds(process: TermSum, facts: DataFacts) -> float:
    """Return the time of a term's own kernel. Several series without noise need no filter."""
    is_filtered = facts.noisy or not process.measures_series
    return 1e-9 * facts.rows * (_DIRECT_ROW + _DIRECT_SQUARE * process.size**2) * is_filtered


def _filter_row(filtered: TermSum, d: int, facts: DataFacts) -> float:
    if filtered.unrolls:
        time: float = _UNROLLED_ROW[d]
    elif (facts.noisy or renews(filtered)) and not any(t.is_wide_start for t in filtered.terms):
        time = _LOOPED_ROW + d**2 * _COVARIANCE_SQUARE
    else:
        time = _LOOPED_ROW + d**2 * (_FACTORED_SQUARE + d)
    dense = (t.dense_products * t.size**2 * (_DENSE_SQUARE + t.size) for t in filtered.terms)
    return time + sum(dense)


def _count_columns(process: TermSum, split: Split, group: np.ndarray | None) -> _Columns:
    dense = sparse = sets = packed = 0
    for term in (process.terms[i] for i in split.regressed):
        if split.apart or (has_one_path(process, term) and not term.is_packed):
            dense += term.size
        else:
            sparse += term.size * len(np.unique(term.series(group)))
            sets += 1 if term.is_packed else term.size
            packed += term.size if term.is_packed else 0
    return _Columns(dense, sparse, sets, packed)


def _sparse_time(
    process: TermSum, split: Split, facts: DataFacts, columns: _Columns, d: int, family: np.ndarray
) -> tuple[float, int, int]:
    """Return the time of the sparse columns and the knots, the number of knots, and of all sets."""
    is_joint, n = process.without(split.regressed).is_shared, facts.rows
    lengths, time, knots, sets = np.bincount(family[:n]), 0.0, 0, columns.sets
    if len(split.regressed) == len(process.terms) and columns.packed:  # the rows are cut anywhere
        lengths = np.full(-(-n // SEGMENT_ROWS), SEGMENT_ROWS)
    reach = np.full(len(lengths), float(columns.sparse if is_joint else sets))
    if not is_joint:
        reach += np.minimum(lengths * sets, columns.packed)
    for part in find_knots(process, split, facts.known_rows):  # type: ignore[arg-type]
        each = len(part.x) / len(np.unique(part.series))
        reach += np.minimum(lengths, len(part.x) if is_joint else each)
        knots, sets = knots + len(part.x), sets + 1
        for term in (process.terms[i] for i in part.members):
            time += len(part.x) * each * term.copies * _KNOT_PAIR_CUBE * term.space.size**3
    time += lengths @ reach * _REACHED * d * (d + sets)
    time += n * (_SPARSE_CUBE * d**3 + _SET_PAIR * sets**2)
    held = lengths.max() * d * (reach.max() / 8 + 5 * d + columns.dense + 32)
    return time if held <= _MOST_HELD else np.inf, knots, sets


def priced(process: TermSum, split: Split, facts: DataFacts) -> Route:
    """Return a split's route, with the time of a gradient or of a helper's draw."""
    filtered, n, group = process.without(split.regressed), facts.rows, facts.known_group
    if group is not None and facts.points is not None:
        group = np.append(group, facts.points)
    d, family = filtered.size, group
    if filtered.is_shared:
        is_fixed = facts.points is not None or needs_fixed_rows(process, split)
        arrangement = Arrangement(filtered, group if is_fixed else facts.group)
        d, family = arrangement.size, None if group is None else arrangement.family[group]
    columns = _count_columns(process, split, group)
    time, k, knots, sets = n * _filter_row(filtered, d, facts), columns.dense, 0, columns.sets
    if split.regressed:
        column = _COLUMN + _COLUMN_BY_STATES * d * min(d, _WIDEST_BAND) + _COLUMN_PAIR * k
        time += _CALL + n * (_ROW + _ROW_SQUARE * d**2 + k * column)
    if split.apart:
        time += len(np.unique(np.asarray(group))) * (_GROUP + _GROUP_COLUMN_PAIR * k**2)
    elif needs_fixed_rows(process, split):
        more, knots, sets = _sparse_time(process, split, facts, columns, d, np.asarray(family))
        time += more
    unknowns = k + columns.sparse + knots
    if facts.points is not None:  # a variance smooths every column
        time += n * unknowns * (1 + _SMOOTHED * (sets + k + d**2))
    if facts.by_group and filtered.is_shared:  # a pass for each group of the largest family
        time *= int(np.bincount(arrangement.family[np.unique(np.asarray(group))]).max())
    return Route(split, 1e-9 * (time + _SOLVE_CUBE * unknowns**3), d, knots, unknowns)


def priced_for_steering(process: TermSum, split: Split, facts: DataFacts) -> Route:
    """Return a split's route, with the time of a reparametrized path's gradient."""
    route, filtered, n = priced(process, split, facts), process.without(split.regressed), facts.rows
    d, time = route.states, 0.0
    if has_innovations(filtered):
        time = 2 * n * _UNROLLED_ROW[d]
    elif filtered.is_shared and n * d**2 > _MOST_HELD:
        time = np.inf
    elif len(split.regressed) < len(process.terms):
        moving = (term for term in filtered.terms if not term.space.is_static)
        shocks = sum(min(term.size, term.copies * term.shocks) for term in moving)
        square = _STEERED_SQUARE + _STEERED_SQUARE_BY_SHOCK * shocks
        time = n * (_LOOPED_ROW + _STEERED_SHOCK * shocks + d**2 * square)
    if terms := [process.terms[i] for i in split.regressed]:
        moving_terms = [t for t in terms if not t.space.is_static]
        sizes = (sum(t.size for t in moving_terms if t.axis == on.axis) for on in moving_terms)
        size = max(sizes, default=0)  # a small state has one normal for each knot
        m = route.unknowns + route.knots * (size / 2 if size > UNROLLED_STATES else 0)
        columns = sum(t.size if t.space.is_static and not t.is_packed else 1 for t in terms)
        time = _STAGE_CALL + 2 * time + _STAGE_COLUMN * n * columns
        time += m**2 * (_STAGE_SQUARE + _STAGE_CUBE * m)
    return route._replace(seconds=1e-9 * time if route.seconds < np.inf else np.inf)
