"""The regular grid that x may lie on, and the unit that dates have by their spacing."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pymc_gaussmarkov._inputs.months import Stamps
from pymc_gaussmarkov._inputs.points import DURATIONS, NUMBERS, Points

UNEVEN = 0.12  # as a share of a step


class Grid(NamedTuple):
    step: float
    usual: float  # the mean gap, which skips weekends if x does
    slack: float  # as a share of a period, how well a number of steps can be told


def grid_of(x: np.ndarray) -> Grid | None:
    """Return the regular grid that x lies on, perhaps with gaps, or None if there is none."""
    steps = np.diff(np.unique(x))
    steps = steps[steps > 1e-9 * steps.sum() / max(len(steps), 1)]
    if len(steps) < 2:
        return None
    # Months count as a grid, though their lengths differ by a tenth.
    counts = np.round(steps / np.median(steps[steps < 1.5 * steps.min()]))
    step = steps.sum() / counts.sum()
    unevenness = np.abs(steps / step - counts).max()
    return (
        None
        if unevenness > UNEVEN
        else Grid(step, steps.mean(), 1e-9 if unevenness < 1e-6 else 0.005)
    )


_WEEKDAYS = 10  # without a weekend among so many days, they are business days


def unit_by_spacing(points: Points, *, in_steps: bool) -> Any:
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
