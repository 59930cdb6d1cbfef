"""Calendar months, as a scale of time."""

from __future__ import annotations

import datetime as dt
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pymc_gaussmarkov._inputs.points import Points

MEAN_MONTH = 30.436875 * 86_400e9  # in nanoseconds
_LAST_DAY = 31


def _on_the_clock(values: np.ndarray, zone: Any) -> pd.DatetimeIndex:
    index = pd.DatetimeIndex(values)
    return index if zone is None else index.tz_localize("UTC").tz_convert(zone).tz_localize(None)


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
        dates = _on_the_clock(points.values, points.zone)
        first, day = dates[points.values.argmin()], int(dates.day.max())
        if dates.is_month_end.all() or np.any(dates.day != np.minimum(day, dates.days_in_month)):
            day = _LAST_DAY if first.is_month_end else first.day
        return cls(points.values.min().astype("M8[s]"), day, points.zone)

    def _knots(self, months: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the whole months around these, and the nanoseconds from the origin to each."""
        around = np.nan_to_num(months)
        counts = np.arange(int(around.min(initial=0)) - 2, int(around.max(initial=0)) + 3)
        (start,) = _on_the_clock(np.array([self.origin]), self.zone).to_numpy()
        first = start.astype("M8[M]")
        firsts, nexts = ((first + (counts + k).astype("m8[M]")).astype("M8[D]") for k in (0, 1))
        days = np.minimum(firsts + np.timedelta64(self.day, "D"), nexts) - np.timedelta64(1, "D")
        knots = days + (start - start.astype("M8[D]"))
        if self.zone is not None:
            rules = {"ambiguous": np.ones(len(knots), dtype=bool), "nonexistent": "shift_forward"}
            knots = pd.DatetimeIndex(knots).tz_localize(self.zone, **rules).tz_convert(None).values
        return counts, np.where(counts, (knots - self.origin) / np.timedelta64(1, "s") * 1e9, 0.0)

    def in_months(self, nanoseconds: np.ndarray) -> np.ndarray:
        counts, knots = self._knots(nanoseconds / MEAN_MONTH)
        return np.interp(nanoseconds, knots, counts)

    def nanoseconds(self, months: np.ndarray) -> np.ndarray:
        return np.interp(months, *self._knots(months))
