"""Where a curve is drawn when no x is given: on a grid, at whole steps, or over one period."""

from __future__ import annotations

import calendar
from collections.abc import Sequence
from functools import reduce
from typing import NamedTuple

import numpy as np
import pandas as pd

from pymc_gaussmarkov._distributions.validity.steps import between_steps
from pymc_gaussmarkov._inputs.grid import grid_of
from pymc_gaussmarkov._posterior.plots.ruler import Ruler
from pymc_gaussmarkov._posterior.read.expressions import posterior_mean
from pymc_gaussmarkov._posterior.read.fitted import Fitted
from pymc_gaussmarkov._terms.terms import Term
from pymc_gaussmarkov._terms.values import Rows

_GRID_POINTS = 300
_MOST_PERIODS = 24  # in a panel, before they run together
_FEW_ROWS = 10  # which may look regular by chance
# By the length of a period in days: where it starts, where its ticks are, and the axis's name.
_CYCLES = {
    1.0: ("D", "3h", "time of day"),
    7.0: ("W-MON", "D", "day of the week"),
    365.25: ("YS", "MS", "month"),
}


class Fold(NamedTuple):
    """One period of a season, or its first and last if it drifts."""

    starts: np.ndarray
    period: float
    name: str
    ticks: dict[float, str]  # from a start

    def points(self, steps: np.ndarray | None) -> np.ndarray:
        """Return the points within the fold: those among ``steps``, or an even grid."""
        if steps is None:
            return np.add.outer(
                self.starts, np.linspace(0, self.period, _GRID_POINTS, False)
            ).ravel()
        return steps[self.place(steps)[1] < self.period * (1 - 1e-3)]

    def place(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return which start each x follows, and how far past it that x lies."""
        turn = np.searchsorted(self.starts, x + 1e-9 * self.period, side="right") - 1
        return turn, np.where(turn < 0, np.inf, x - self.starts[turn])


def periods_of(fitted: Fitted, terms: Sequence[Term]) -> np.ndarray:
    """Return the posterior mean of each period of the seasons among these terms."""
    values = (fitted.inputs.parameters[position] for term in terms for position in term.periods)
    means = (posterior_mean(fitted.model, fitted.trace, period).ravel() for period in values)
    return np.concatenate([np.empty(0), *means])


def choose_fold(fitted: Fitted, ruler: Ruler, terms: Sequence[Term]) -> Fold | None:
    """Return the period to show if the terms are seasons with too many periods to see, and
    otherwise None.
    """
    if not all(term.is_season for term in terms):
        return None
    x, every = fitted.rows.x[fitted.known_rows], periods_of(fitted, terms)
    if not len(every) or np.ptp(x) <= _MOST_PERIODS * every.max():
        return None
    period, first, last = every.max(), x.min(), x.max()
    if not np.allclose(period / every, np.round(period / every), rtol=1e-9):
        return None
    starts = period * np.arange(np.ceil(first / period), last / period - 1 + 1e-9)
    name, ticks = f"{ruler.name}, within a period", dict[float, str]()
    if ruler.is_dated:
        begin, end = ruler.clock(first), ruler.clock(last)
        days = (end - begin) / pd.Timedelta(days=1) * period / (last - first)
        name = f"time into a period of {days:.4g} days, in units of x"
        business = ruler.axis.business
        for length, (cycle, tick, label) in _CYCLES.items():
            slips = length == 7 and business and len(business.holidays)  # against the week
            if abs(days / length - 1) < 0.02 and not slips:
                dates = pd.date_range(begin.ceil("D"), end, freq=cycle)
                starts, name = ruler.from_clock(dates)[:-1], label
                marks = pd.date_range(dates[0], dates[1], freq=tick, inclusive="left")
                places = ruler.from_clock(marks) - starts[0]
                # The first name stands, where a weekend has the place of its Friday.
                ticks = dict(
                    sorted(dict(zip(places[::-1], _names(marks)[::-1], strict=True)).items())
                )
    drifts = not all(term.space.is_static for term in terms)
    return Fold(starts[[0, -1] if drifts else [-1]], period, name, ticks)


def _names(marks: pd.DatetimeIndex) -> list[str]:
    by_count = {7: list(calendar.day_abbr), 12: list(calendar.month_abbr)[1:]}
    return by_count.get(len(marks)) or list(marks.strftime("%H:%M"))


def _whole_steps(x: np.ndarray, step: float) -> np.ndarray:
    """Return x with its gaps filled by every step, or by every few if there are too many."""
    x = np.unique(x)
    counts = np.cumsum(np.r_[0, np.round(np.diff(x) / step)])
    stride = max(1, counts[-1] // max(4 * len(x), _GRID_POINTS))
    wanted = np.setdiff1d(np.arange(0, counts[-1], stride), counts)
    return np.union1d(x, np.interp(wanted, counts, x))


def _regular_step(x: np.ndarray, *, may_be_uneven: bool) -> float | None:
    grid = grid_of(x)
    return grid.step if grid and (may_be_uneven or grid.slack < 1e-6) else None


def choose_grid(
    fitted: Fitted, ruler: Ruler, terms: Sequence[Term], groups: np.ndarray, fold: Fold | None
) -> Rows:
    """Return the points to draw for each of these groups, over the rows that bear directly on the
    terms.
    """
    rows, parts = fitted.rows.pick(fitted.known_rows), []
    stepped = [(t, t.clock.step) for t in fitted.spec.process.terms if t.clock and not t.axis]
    is_many = len(np.unique(rows.x)) > _FEW_ROWS
    common = _regular_step(rows.x, may_be_uneven=is_many or ruler.is_dated)
    is_shared = all(term.levels is not None for term in terms)
    for group in np.unique(groups):
        of_group = rows.x[rows.group == group]
        span = of_group if len(of_group) and not (is_shared or fold) else rows.x
        step = common or _regular_step(span, may_be_uneven=False)
        step = step or next((step for _, step in stepped), None)
        steps = None if step is None else _whole_steps(span, step)
        if fold is not None:
            x = fold.points(steps)
        elif steps is not None or any(term.jumps for term in terms):
            x = np.unique(span) if steps is None else steps
        else:
            x = np.union1d(span, np.linspace(span.min(), span.max(), _GRID_POINTS))
        for term, length in stepped:  # each of its series has steps of its own
            anchor = rows.x[term.series(rows.group) == term.series(np.array([group]))][:1]
            both = np.append(anchor, x)
            x = np.delete(both, between_steps(both, 0 * both, length)[0])[len(anchor) :]
        parts.append(Rows(x, np.full(len(x), group)))
    return reduce(Rows.extended, parts)
