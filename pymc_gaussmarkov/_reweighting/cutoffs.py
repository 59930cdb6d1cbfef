"""The cutoffs of a backtest, and the rows that are forecast from each."""

from __future__ import annotations

import contextlib
import datetime as dt
from itertools import count, takewhile
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pymc_gaussmarkov._inputs.axis import Axis
from pymc_gaussmarkov._inputs.business_days import SPELLING
from pymc_gaussmarkov._inputs.durations import DAY, Duration, find_duration, not_a_duration
from pymc_gaussmarkov._inputs.months import MEAN_MONTH
from pymc_gaussmarkov._inputs.points import AWARE, NAIVE, NUMBERS, Points, read_points
from pymc_gaussmarkov._methods import Windows
from pymc_gaussmarkov._posterior.read.fitted import Fitted

_TOUCHING = 1e-9  # as a share of the horizon; nearer than this, x is at a cutoff and not after it


def _rounding(x: np.ndarray) -> float:
    """Return how far rounding may have moved two x apart, if they were stored as float32.

    Whole numbers, halves and quarters fit that type too, and have not moved.
    """
    gaps, single = np.diff(np.unique(x)), x.astype(np.float32)
    if not len(gaps) or np.any(single != x) or not np.any(x % 0.25):
        return 0.0
    return min(float(np.spacing(abs(single).max())), 0.1 * gaps.min())


class _FixedLength(NamedTuple):
    """A horizon that has one length everywhere on some scale."""

    scale: Axis
    length: float

    def defaults(self, seen: np.ndarray) -> Points:
        """Return the cutoffs that have rows after them, given the sorted x of the observed rows."""
        most, slack = (seen[-1] - seen[0]) / self.length, _TOUCHING + _rounding(seen) / self.length
        counts = np.floor((seen[-1] - seen) / self.length + slack) + 1
        counts = np.unique(counts[counts <= max(most / 3 + slack, most + slack >= 1)])
        return self.scale.to_points(seen[-1] - self.length * counts)

    def ends(self, cutoffs: Points) -> np.ndarray:
        return self.scale.to_numbers(cutoffs, "cutoffs") + self.length


class _OnTheCalendar(NamedTuple):
    """A horizon that is a date offset, which pandas adds to what the local clock shows."""

    scale: Axis
    offset: pd.DateOffset
    dates: Points  # of the rows

    def _clock(self, points: Points) -> pd.DatetimeIndex:
        has_offsets = self.dates.offsets is not None
        return (points if has_offsets else Points(points.values, self.dates.zone)).on_the_clock()

    def defaults(self, seen: np.ndarray) -> Points:
        numbers = self.scale.to_numbers(self.dates, "x")
        first, last = self._clock(
            self.dates.take(abs(numbers - seen[[0, -1], None]).argmin(axis=1))
        )
        earliest = max(first, min(last - (last - first) / 3, last - self.offset))
        times = takewhile(earliest.__le__, (last - k * self.offset for k in count(1)))
        return self.dates.at_clock_times(list(times))

    def ends(self, cutoffs: Points) -> np.ndarray:
        times = [time + self.offset for time in self._clock(cutoffs)]
        return self.scale.to_numbers(self.dates.at_clock_times(times), "cutoffs", any_day=True)


def _as_duration(axis: Axis, horizon: Any) -> Duration | None:
    """Return the horizon's length of time, which a number has if it is whole days or months."""
    if isinstance(horizon, str | dt.timedelta | np.timedelta64 | pd.offsets.BaseOffset):
        if axis.kind == NUMBERS:
            raise ValueError(
                f"horizon is {horizon!r}, but x holds numbers; pass a number in its units"
            )
        return find_duration(horizon)
    if isinstance(horizon, bool) or not (isinstance(horizon, Real) and 0 < float(horizon) < np.inf):
        raise ValueError(
            f"horizon is {horizon!r}; pass a positive number in units of x, or for dates a "
            "duration such as '14D' or '3M'"
        )
    length = float(horizon) * axis.unit
    if axis.business:
        return Duration(length)
    if axis.months is not None:
        months = round(length / MEAN_MONTH, 9)
        return Duration(length, int(months) * months.is_integer())
    return Duration(length, in_days=axis.unit % DAY == length % DAY == 0)


def _read_horizon(fitted: Fitted, horizon: Any) -> _FixedLength | _OnTheCalendar:
    axis, dates = fitted.spec.axis, fitted.spec.points
    is_named = isinstance(horizon, str) and SPELLING.fullmatch(horizon)
    if axis.business and (is_named or type(horizon) is pd.offsets.BusinessDay):  # in its calendar
        days = int(is_named[1] or 1) if is_named else horizon.n
        horizon = days / axis.business.days
    duration, offset = _as_duration(axis, horizon), None
    if duration is None:
        with contextlib.suppress(ValueError):  # such as business days; pandas 2 would take "5m" too
            is_alias = not isinstance(horizon, str) or horizon.isupper()
            offset = pd.tseries.frequencies.to_offset(horizon) if is_alias else None
        some_day = pd.Timestamp("2000-01-03")
        if offset is None or isinstance(offset, pd.offsets.Tick) or some_day + offset <= some_day:
            raise not_a_duration(horizon, "horizon")
    elif duration.months and not (axis.stamps and axis.stamps.are_regular):
        # A regular monthly series keeps its own scale, on which month ends are a month apart.
        offset = pd.DateOffset(months=duration.months)
    elif duration.in_days and axis.kind == AWARE:
        offset = pd.DateOffset(days=round(duration.nanoseconds / DAY))
    if offset is not None and dates is not None and axis.kind in (NAIVE, AWARE):
        return _OnTheCalendar(axis, offset, dates)
    if isinstance(horizon, Real) and not isinstance(horizon, np.timedelta64):
        return _FixedLength(axis, float(horizon))
    return _FixedLength(Axis.fit(dates, horizon, "horizon"), 1.0)


def choose_windows(
    fitted: Fitted, horizon: Any, cutoffs: Any, most: int | None = None
) -> tuple[Points, Windows]:
    """Return the cutoffs and their windows.

    Only cutoffs with some y to forecast are kept, and of the default ones at ``most`` the last few.
    """
    ahead, axis, x = _read_horizon(fitted, horizon), fitted.spec.axis, fitted.rows.x
    if ahead.scale is not axis and fitted.spec.points is not None:
        is_filled = fitted.spec.rows_lacking("x", "group") is not None
        x = ahead.scale.to_numbers(axis.to_points(x) if is_filled else fitted.spec.points, "x")
    seen = np.sort(x[~np.isnan(fitted.require_observed("backtest"))])
    if not np.ptp(x):
        raise ValueError(
            f"all the rows of {fitted.name!r} are at one x, so there is nothing later to forecast. "
            "Give the model a column of times, or use gm.compute_log_likelihood"
        )
    if cutoffs is not None:
        points = axis.own_dates(read_points(cutoffs, "cutoffs"))
        axis.to_numbers(points, "cutoffs")  # which refuses what is not a business day
    elif not len(seen) or not len((points := ahead.defaults(seen)).values):
        raise ValueError(
            f"horizon is {horizon!r}, which is longer than the data; pass a shorter one, or cutoffs"
        )
    starts, firsts = np.unique(
        ahead.scale.to_numbers(points, "cutoffs", any_day=True), return_index=True
    )
    ends = ahead.ends(points := points.take(firsts)) if len(starts) else starts
    slack = _TOUCHING * (ends - starts) + _rounding(x)
    starts, ends = starts + slack, ends + slack
    kept = np.searchsorted(seen, ends, "right") > np.searchsorted(seen, starts, "right")
    if not kept.any():
        raise ValueError(
            f"no observed row lies within horizon={horizon!r} after any of the cutoffs; pass "
            "cutoffs inside the data, or a longer horizon"
        )
    if cutoffs is None and most is not None:
        kept[np.flatnonzero(kept)[:-most]] = False
    order, starts = np.argsort(x, kind="stable"), starts[kept]
    spans = np.searchsorted(x[order], [starts, ends[kept]], "right").T
    rows = [np.sort(order[first:last]) for first, last in spans]
    passed = np.searchsorted(starts, x, side="left")
    cutoff = np.arange(len(starts)).repeat([len(window) for window in rows])
    return points.take(kept), Windows(passed, np.concatenate(rows), cutoff, len(starts))


def leads(fitted: Fitted, rows: np.ndarray, cutoffs: Points) -> np.ndarray:
    """Return how far each row is after its cutoff, in units of x. Whole days go by the clock."""
    axis, dates = fitted.spec.axis, fitted.spec.points
    found = fitted.rows.x[rows] - axis.to_numbers(cutoffs, "cutoffs", any_day=True)
    if axis.kind == AWARE and axis.unit % DAY == 0 and not axis.business and dates is not None:
        in_zone = cutoffs if dates.offsets is not None else Points(cutoffs.values, dates.zone)
        since = dates.take(rows).on_the_clock() - in_zone.on_the_clock()
        nanoseconds = np.asarray(since.total_seconds()) * 1e9
        found = found if np.any(nanoseconds % DAY) else nanoseconds / axis.unit
    # Rounding would part leads that are the same.
    distinct, of_row = np.unique(found, return_inverse=True)
    same = np.cumsum(np.diff(distinct, prepend=distinct[0]) > _rounding(fitted.rows.x))[of_row]
    found = pd.Series(found).groupby(same).transform("mean").to_numpy()
    return np.round(found, 9 - int(np.log10(found.max())))


def cutoffs_passed(other: Fitted, cutoffs: Points) -> np.ndarray:
    """Return how many of the sorted cutoffs lie before each row of another of the model's paths."""
    if other.moving:
        raise ValueError(
            f"x of {other.name!r} depends on random variables, so which of its rows come after a "
            "cutoff differs between draws; fix those variables with pm.do"
        )
    starts, x = other.spec.axis.to_numbers(cutoffs, "cutoffs", any_day=True), other.rows.x
    return np.searchsorted(starts + _TOUCHING * np.ptp(x) / len(x) + _rounding(x), x, side="left")
