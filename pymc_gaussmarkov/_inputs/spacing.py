"""The unit that dates have by their own spacing."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from pymc_gaussmarkov._inputs.grid import grid_of
from pymc_gaussmarkov._inputs.months import Stamps
from pymc_gaussmarkov._inputs.points import DURATIONS, NUMBERS, Points

_WEEKDAYS = 10  # without a weekend among so many days, they are business days


def own_unit(points: Points, *, in_steps: bool) -> Any:
    """Return the ``time_unit`` of regular dates, or None for numbers, days and irregular dates.

    Only a term that moves ``in_steps`` needs weekdays to be counted as business days.
    """
    if points.kind == NUMBERS:
        return None
    if points.kind != DURATIONS and (stamps := Stamps.find(points)):
        return f"{np.gcd.reduce(np.diff(stamps.months).astype(int))}M"
    times = np.unique(points.values)
    if grid_of((times - times[0]) / np.timedelta64(1, "s")) is None:
        return None
    gaps = pd.Series(np.diff(times))
    step = gaps[gaps < 1.5 * gaps.min()].mode()[0]
    if step != pd.Timedelta(days=1):
        return step
    if not in_steps or points.kind == DURATIONS:
        return None
    return "B" if len(times) >= _WEEKDAYS and points.on_the_clock().day_of_week.max() < 5 else "D"
