"""The map from a user's x to the numbers that a process sees."""

from __future__ import annotations

import datetime as dt
from dataclasses import dataclass
from typing import Any

import numpy as np

from pymc_gaussmarkov._inputs.business_days import BusinessDays
from pymc_gaussmarkov._inputs.durations import DAY, NANOSECONDS_IN, find_duration, not_a_duration
from pymc_gaussmarkov._inputs.months import MEAN_MONTH, Months, Stamps
from pymc_gaussmarkov._inputs.points import AWARE, DURATIONS, MOST_TICKS, NAIVE, NUMBERS, Points

_NANOSECOND = np.timedelta64(1, "ns")


def _split_seconds(values: Any) -> tuple[np.ndarray, np.ndarray]:
    """Split times into whole seconds and nanoseconds.

    A plain difference can overflow when units differ.
    """
    whole = values.astype(f"{values.dtype.kind}8[s]")
    return whole.astype(np.int64), (values - whole) / _NANOSECOND


def _on_own_clocks(points: Points, zone: Any) -> Points:
    """Return the moments at which the zone's clock shows what the points' own clocks do."""
    return Points(points.values, zone).at_clock_times(points.on_the_clock())


@dataclass(frozen=True, eq=False)
class Axis:
    """The map from x to numbers.

    Numbers stay as they are, dates count from the first date fitted, and durations count from zero.
    """

    kind: str = NUMBERS
    origin: Any = None
    unit: float = 1.0  # in nanoseconds; on average, if it is of the calendar
    zone: dt.tzinfo | str | None = None
    months: Months | None = None  # for a unit of the calendar
    stamps: Stamps | None = None  # for a monthly, quarterly or yearly series
    by_own_clocks: bool = False  # the zone is unknown, so months are counted on each date's clock
    business: BusinessDays | None = None  # for a unit of business days
    is_fiscal: bool = False  # x was quarters or years that do not begin in January

    @classmethod
    def fit(cls, points: Points | None, time_unit: Any, argument: str = "time_unit") -> Axis:
        if business := BusinessDays.named_by(time_unit):
            unit, is_calendar = business.days * DAY * 7 / business.weekmask.sum(), True
        elif duration := find_duration(time_unit):
            unit, is_calendar = duration.nanoseconds, duration.months > 0
        else:
            raise not_a_duration(time_unit, argument)
        if points is None or points.kind == NUMBERS:
            return cls()
        if is_calendar and points.kind == DURATIONS:
            raise ValueError(
                f"{argument} is {time_unit!r}, a unit of the calendar, but x holds durations; pass "
                "dates, or a fixed length such as '30D'"
            )
        if points.kind == DURATIONS:
            return cls(DURATIONS, np.timedelta64(0, "s"), unit)
        is_fiscal = points.is_fiscal
        stamps, by_own_clocks = Stamps.find(points), is_calendar and points.offsets is not None
        points = _on_own_clocks(points, points.zone) if by_own_clocks else points
        months = Months.fit(points) if is_calendar and not business else None
        business = business and business._replace(origin=points.on_the_clock().values.min())
        origin = points.values.min()
        return cls(
            points.kind,
            origin,
            unit,
            points.zone,
            months,
            stamps,
            by_own_clocks,
            business,
            is_fiscal,
        )

    @property
    def _months_in_unit(self) -> int:
        return round(self.unit / MEAN_MONTH)

    def require(self, kind: str, argument: str) -> None:
        if kind == self.kind:
            return
        fix = f"pass {self.kind}"
        if {kind, self.kind} == {NAIVE, AWARE}:
            fix += ", for example with tz_localize"
        raise ValueError(f"{argument} holds {kind}, but the variable's x holds {self.kind}; {fix}")

    def own_dates(self, points: Points) -> Points:
        """Return the points with each named month, quarter or year as the series' date in it."""
        if (
            self.is_fiscal
            and not points.is_fiscal
            and points.months is not None
            and any(points.months > 1)
        ):
            raise ValueError(
                "a quarter or a year is named as on the calendar, but the variable's x holds "
                "fiscal ones; pass Periods with the freq that x has, or dates"
            )
        return points if self.stamps is None else self.stamps.own_dates(points)

    def to_numbers(self, points: Points, argument: str, *, any_day: bool = False) -> np.ndarray:
        """Return the points as numbers.

        On a scale of business days another date is refused, unless ``any_day`` will do.
        """
        if points.values.size == 0:
            return np.empty(0)
        self.require((points := self.own_dates(points)).kind, argument)
        if self.kind == NUMBERS:
            return points.values
        points = _on_own_clocks(points, self.zone) if self.by_own_clocks else points
        if self.business:
            points = Points(points.values, self.zone)
            if not any_day:
                self.business.require(points, argument)
            return self.business.numbers(points.on_the_clock().values)
        whole, fraction = _split_seconds(points.values)
        origin, origin_fraction = _split_seconds(self.origin)
        since = (whole - origin) * 1e9 + (fraction - origin_fraction)
        return (
            self.months.in_months(since) / self._months_in_unit
            if self.months
            else since / self.unit
        )

    def to_points(self, numbers: np.ndarray) -> Points:
        """Return the x that these numbers stand for.

        That is to the microsecond, or to the nanosecond if the origin has nanoseconds and they fit.
        """
        if self.kind == NUMBERS:
            return Points(numbers)
        if self.business:
            return Points(np.array([self.origin]), self.zone).at_clock_times(
                self.business.clock(numbers)
            )
        tick, unit = "us", self.unit
        if self.months is not None:
            numbers, unit = self.months.nanoseconds(numbers * self._months_in_unit), 1.0
        if np.datetime_data(self.origin.dtype)[0] == "ns":
            since = np.nan_to_num(numbers) * unit
            reach = np.abs([since, since + self.origin.astype(np.int64)])
            tick = "ns" if np.all(reach < MOST_TICKS) else tick
        ticks = np.round(numbers * (unit / NANOSECONDS_IN[tick])).astype(f"m8[{tick}]")
        return Points(self.origin.astype(f"{self.origin.dtype.kind}8[{tick}]") + ticks, self.zone)

    def show(self, number: float) -> str:
        return self.to_points(np.array([float(number)])).show(0)
