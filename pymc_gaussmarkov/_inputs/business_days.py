"""Business days as a scale of time, on which Monday follows Friday."""

from __future__ import annotations

import re
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pymc_gaussmarkov._inputs.points import Points

_DAY = np.timedelta64(1, "D")
SPELLING = re.compile(r"\s*(\d*)\s*(b|c|business[ _]?days?)\s*", re.IGNORECASE)


class BusinessDays(NamedTuple):
    """A scale that counts business days on the local clock. The time of day is a fraction."""

    days: int  # in a unit
    weekmask: np.ndarray
    holidays: np.ndarray
    origin: Any = None  # what the clock shows at 0

    @classmethod
    def named_by(cls, value: Any) -> BusinessDays | None:
        """Return the scale that ``"B"``, a business-day offset or a calendar names, or None."""
        if isinstance(value, str) and (match := SPELLING.fullmatch(value)):
            if match[2].upper() == "C":
                raise ValueError(
                    f"{value!r} names a custom calendar, but not its holidays or its week; pass "
                    "the calendar itself, such as dates.freq, or 'B' for all weekdays"
                )
            value = pd.offsets.BusinessDay(int(match[1] or 1))
        count = 1
        if isinstance(value, pd.offsets.BusinessDay) and value.n > 0 and not value.offset:
            count, value = value.n, value.calendar or np.busdaycalendar()
        is_named = isinstance(value, np.busdaycalendar)
        return cls(count, value.weekmask, value.holidays) if is_named else None

    @property
    def _calendar(self) -> dict[str, Any]:
        return {"weekmask": self.weekmask, "holidays": self.holidays}

    def includes(self, clock: np.ndarray) -> np.ndarray:
        return np.is_busday(clock.astype("M8[D]"), **self._calendar)

    def require(self, points: Points, argument: str) -> None:
        clock = points.on_the_clock()
        if len(others := np.flatnonzero(~self.includes(clock.values))):
            date, count = clock[others[0]], len(others)
            kind = "holiday" if self.weekmask[date.day_of_week] else date.day_name()
            raise ValueError(
                f"{argument} has {date:%Y-%m-%d}, a {kind}, which is not a business day of "
                f"time_unit{f' (nor are {count - 1} more of its dates)' * (count > 1)}; pass only "
                "business days, as pd.bdate_range does, or change time_unit's calendar"
            )

    def numbers(self, clock: np.ndarray) -> np.ndarray:
        """Return the units since the origin. Any other day counts as the business day before it."""
        days, first = clock.astype("M8[D]"), self.origin.astype("M8[D]")
        earlier = np.busday_offset(days, 0, "backward", **self._calendar)
        whole = np.busday_count(first, earlier, **self._calendar)
        return (whole + ((clock - days) - (self.origin - first)) / _DAY) / self.days

    def clock(self, numbers: np.ndarray) -> np.ndarray:
        """Return what the clock shows at these numbers, to the millisecond."""
        first = self.origin.astype("M8[D]")
        since = np.nan_to_num(numbers) * self.days + (self.origin - first) / _DAY
        whole, rest = np.divmod(np.round(since * 86_400e3).astype(np.int64), 86_400_000)
        times = np.busday_offset(first, whole, **self._calendar) + rest.astype("m8[ms]")
        return np.where(np.isnan(numbers), np.datetime64("NaT", "ms"), times)
