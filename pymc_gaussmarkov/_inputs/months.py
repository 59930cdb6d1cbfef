"""Calendar months, as a scale of time and as the stamps of a monthly series."""

from __future__ import annotations

import datetime as dt
from typing import NamedTuple

import numpy as np

from pymc_gaussmarkov._inputs.points import Points

MEAN_MONTH = 30.436875 * 86_400e9  # in nanoseconds
_LAST_DAY = 31
_STRAY = 0.25  # months; a trading day is within four days of the first or last of its month
_MOST_STAMPS = 1000  # that are looked at first


class Months(NamedTuple):
    """A scale of calendar months.

    Whole months from the origin fall on one day of the month, or on a shorter month's last day.
    """

    origin: np.datetime64  # to the second
    day: int
    zone: dt.tzinfo | str | None

    @classmethod
    def fit(cls, points: Points) -> Months:
        """Choose the day of the month.

        From the 30th of April, the other dates say whether it is the 30th or the last.
        """
        dates = points.on_the_clock()
        first, day = dates[points.values.argmin()], int(dates.day.max())
        if dates.is_month_end.all() or np.any(dates.day != np.minimum(day, dates.days_in_month)):
            day = _LAST_DAY if first.is_month_end else first.day
        return cls(points.values.min().astype("M8[s]"), day, points.zone)

    def _knots(self, months: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the whole months around these, and the nanoseconds from the origin to each."""
        around = np.nan_to_num(months)
        counts = np.arange(int(around.min(initial=0)) - 2, int(around.max(initial=0)) + 3)
        origin = Points(np.array([self.origin]), self.zone)
        (start,) = origin.on_the_clock().to_numpy()
        days = _on_day(start.astype("M8[M]") + counts.astype("m8[M]"), self.day)
        knots = origin.at_clock_times(days + (start - start.astype("M8[D]"))).values
        return counts, np.where(counts, (knots - self.origin) / np.timedelta64(1, "s") * 1e9, 0.0)

    def in_months(self, nanoseconds: np.ndarray) -> np.ndarray:
        counts, knots = self._knots(nanoseconds / MEAN_MONTH)
        return np.interp(nanoseconds, knots, counts)

    def nanoseconds(self, months: np.ndarray) -> np.ndarray:
        return np.interp(months, *self._knots(months))


class Stamps(NamedTuple):
    """The dates of a series that has one in each month, quarter or year, on about the same day."""

    dates: Points  # the distinct ones, in order
    months: np.ndarray  # of each, as datetime64
    day: int

    @classmethod
    def find(cls, points: Points) -> Stamps | None:
        """Return the points' stamps, or None if they are not those of such a series."""
        firsts = np.unique(points.values[:_MOST_STAMPS], return_index=True)[1]
        if not _are_months_apart(points.values[firsts]):  # which spares sorting long data
            return None
        dates = points.take(np.unique(points.values, return_index=True)[1])
        months = dates.on_the_clock().values.astype("M8[M]")
        if len(months) < 2 or not _are_months_apart(dates.values) or not np.diff(months).all():
            return None
        return cls(dates, months, Months.fit(dates).day)

    @property
    def are_regular(self) -> bool:
        """Return whether all are on one day of the month, or on a shorter month's last."""
        clock = self.dates.on_the_clock()
        is_on_day = clock.day == np.minimum(self.day, clock.days_in_month)
        return bool(is_on_day.all()) and (clock - clock.normalize()).nunique() == 1

    def own_dates(self, named: Points) -> Points:
        """Return the points with each named month, quarter or year as the series' date in it."""
        spans, clock = named.months, self.dates.on_the_clock().values
        if spans is None or (named.zone != self.dates.zone and not spans.all()):
            return named
        months = named.values.astype("M8[M]")
        every = np.gcd.reduce(np.diff(self.months).astype(int))
        ahead = (self.months[0] - months).astype(int) % every
        months = months + np.where(ahead < spans, ahead, 0).astype("m8[M]")
        times = _on_day(months, self.day) + (clock[0] - clock[0].astype("M8[D]")).astype("m8[s]")
        row = np.minimum(np.searchsorted(self.months, months), len(clock) - 1)
        times = np.where(self.months[row] == months, clock[row], times)
        return self.dates.at_clock_times(np.where(spans > 0, times, named.values))


def _on_day(months: np.ndarray, day: int) -> np.ndarray:
    """Return this day of each month, or the last day of a shorter one."""
    firsts, nexts = months.astype("M8[D]"), (months + np.timedelta64(1, "M")).astype("M8[D]")
    return np.minimum(firsts + np.timedelta64(day, "D"), nexts) - np.timedelta64(1, "D")


def _are_months_apart(dates: np.ndarray) -> bool:
    seconds = dates.astype("M8[s]").astype(np.int64)
    counts = (seconds - seconds[0]) * 1e9 / MEAN_MONTH
    return bool(np.all(abs(counts - counts.round()) < _STRAY) and np.diff(counts.round()).all())
