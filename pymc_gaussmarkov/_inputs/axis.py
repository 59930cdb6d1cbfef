"""The map from a user's x to the numbers that a process sees."""

from __future__ import annotations

import contextlib
import datetime as dt
import re
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from pymc_gaussmarkov._inputs.months import MEAN_MONTH, Months
from pymc_gaussmarkov._inputs.points import AWARE, DURATIONS, MOST_TICKS, NAIVE, NUMBERS, Points

_NANOSECOND = np.timedelta64(1, "ns")
_NANOSECONDS_IN = {
    "W": 604_800e9,
    "D": 86_400e9,
    "h": 3_600e9,
    "min": 60e9,
    "s": 1e9,
    "ms": 1e6,
    "us": 1e3,
    "ns": 1.0,
}
_MONTHS_IN = {"M": 1, "Q": 3, "Y": 12}


def _split_seconds(values: Any) -> tuple[np.ndarray, np.ndarray]:
    """Split times into whole seconds and nanoseconds.

    A plain difference can overflow when units differ.
    """
    whole = values.astype(f"{values.dtype.kind}8[s]")
    return whole.astype(np.int64), (values - whole) / _NANOSECOND


def _months_in(time_unit: Any) -> int:
    """Return the number of months in a unit of the calendar, and 0 for any other unit."""
    found = isinstance(time_unit, str) and re.fullmatch(r"(\d*)([MQY])", time_unit)
    return int(found[1] or 1) * _MONTHS_IN[found[2]] if found else 0


def _nanoseconds_in(time_unit: Any, argument: str) -> float:
    length = _months_in(time_unit) * MEAN_MONTH
    if isinstance(time_unit, str):
        unit = time_unit.lstrip("0123456789.")
        count = time_unit.removesuffix(unit) or "1"
        if unit in _NANOSECONDS_IN and count.replace(".", "", 1).isdigit():
            length = float(count) * _NANOSECONDS_IN[unit]
    elif isinstance(time_unit, dt.timedelta | np.timedelta64):
        with contextlib.suppress(ValueError):  # months and years
            seconds, rest = _split_seconds(pd.Timedelta(time_unit).asm8)
            length = float(seconds * 1e9 + rest)
    if not length > 0:
        raise ValueError(
            f"{argument} is {time_unit!r}, which is not a positive length of time; pass a "
            f"timedelta, a multiple of {', '.join(_NANOSECONDS_IN)}, such as '365.25D', or 'M', "
            "'Q' or 'Y' for calendar months, quarters or years"
        )
    return length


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

    @classmethod
    def fit(cls, points: Points | None, time_unit: Any, argument: str = "time_unit") -> Axis:
        unit, is_calendar = _nanoseconds_in(time_unit, argument), _months_in(time_unit) > 0
        if points is None or points.kind == NUMBERS:
            return cls()
        if is_calendar and points.kind == DURATIONS:
            raise ValueError(
                f"{argument} is {time_unit!r}, a unit of the calendar, but x holds durations; pass "
                "dates, or a fixed length such as '30D'"
            )
        origin = np.timedelta64(0, "s") if points.kind == DURATIONS else points.values.min()
        months = Months.fit(points) if is_calendar else None
        return cls(points.kind, origin, unit, points.zone, months)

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

    def to_numbers(self, points: Points, argument: str) -> np.ndarray:
        if points.values.size == 0:
            return np.empty(0)
        self.require(points.kind, argument)
        if self.kind == NUMBERS:
            return points.values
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
        tick, unit = "us", self.unit
        if self.months is not None:
            numbers, unit = self.months.nanoseconds(numbers * self._months_in_unit), 1.0
        if np.datetime_data(self.origin.dtype)[0] == "ns":
            since = np.nan_to_num(numbers) * unit
            reach = np.abs([since, since + self.origin.astype(np.int64)])
            tick = "ns" if np.all(reach < MOST_TICKS) else tick
        ticks = np.round(numbers * (unit / _NANOSECONDS_IN[tick])).astype(f"m8[{tick}]")
        return Points(self.origin.astype(f"{self.origin.dtype.kind}8[{tick}]") + ticks, self.zone)

    def show(self, number: float) -> str:
        return self.to_points(np.array([float(number)])).show(0)
