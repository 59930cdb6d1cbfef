"""Warnings for a period that does not suit the steps of x."""

from __future__ import annotations

import numpy as np

from pymc_gaussmarkov._inputs.axis import Axis
from pymc_gaussmarkov._inputs.points import NUMBERS
from pymc_gaussmarkov._processes.base import Process
from pymc_gaussmarkov._processes.oscillator import DampedOscillator
from pymc_gaussmarkov._processes.seasonal import Repeating
from pymc_gaussmarkov._support.graphs import typical_values
from pymc_gaussmarkov._support.notices import warn

_DAY = 86_400e9  # in nanoseconds
_CYCLES = {"an hour": 1 / 24, "a day": 1.0, "a week": 7.0, "a year": 365.25}  # in days
_OTHER_CYCLES = (1 / 1440, 0.5, 14, 28, 30.44, 91.31, 182.6)  # which a period may also be meant as
_NEAR = 0.02  # 52 weeks, or 260 weekdays, are that near to a year


def _grid(steps: np.ndarray) -> tuple[float, float] | None:
    """The step of the grid that x lies on, and how far from it x strays."""
    # Months count as a grid, though their lengths differ by a tenth.
    counts = np.round(steps / np.median(steps[steps < 1.5 * steps.min()]))
    step = steps.sum() / counts.sum()
    unevenness = np.abs(steps / step - counts).max()
    return (step, unevenness) if unevenness <= 0.12 else None


def _counted_in_steps(period: float, step: float, usual: float, axis: Axis) -> str | None:
    """The evidence, as advice. ``usual`` is the mean step, which skips weekends if x does."""
    days = axis.unit / _DAY
    if any(
        abs(period * days / length - 1) < _NEAR for length in (*_CYCLES.values(), *_OTHER_CYCLES)
    ):
        return None
    for name, length in _CYCLES.items():
        if any(abs(period * own * days / length - 1) < _NEAR for own in (step, usual)):
            return f"{period:g} steps of x make {name}; for that, pass period={length / days:.6g}"
    if period < 2 * step:
        return (
            f"that is under two steps of x; for {period:g} steps, pass period={period * step:.6g}"
        )
    return None


def warn_of_periods(process: Process, axis: Axis, x: np.ndarray) -> None:
    """On a grid, a harmonic from half the sampling rate up has a part that no row shows."""
    leaves = [leaf for leaf in process._leaves if isinstance(leaf, Repeating | DampedOscillator)]
    steps = np.diff(np.unique(x))
    steps = steps[steps > 1e-9 * steps.sum() / max(len(steps), 1)]
    if not leaves or len(steps) < 2 or (grid := _grid(steps)) is None:
        return
    step, slack = grid[0], 1e-9 if grid[1] < 1e-6 else 0.005
    for leaf in leaves:
        if (periods := typical_values([leaf.period])) is None or not np.all(periods[0] > 0):
            continue
        period = float(periods[0].min())
        if axis.kind != NUMBERS and (advice := _counted_in_steps(period, step, steps.mean(), axis)):
            warn(
                f"period of {leaf._label} is {period:g}, which looks as if it were counted in "
                f"steps. It is in units of time_unit, and so means {period * axis.unit / _DAY:.4g} "
                f"days. But {advice}, or make time_unit one step"
            )
        elif isinstance(leaf, Repeating):
            _warn_of_aliasing(leaf, period / step, slack)


def _warn_of_aliasing(leaf: Repeating, steps: float, slack: float) -> None:
    orders, limit = leaf._notable_orders(), (1 - slack) * steps / 2
    found = f"x is regular, with {steps:.4g} steps to a period"
    if steps < 2 * (1 - slack):
        warn(
            f"period of {leaf._label} is too short to be seen, for {found}. It is in the units of "
            "x (for dates, those of time_unit), and is not a number of steps"
        )
    elif len(hidden := orders[orders >= limit]):
        warn(
            f"harmonics of {leaf._label} includes {hidden.min():.0f}, but {found}. The data cannot "
            "see all of a harmonic from half that number up, so bands between the rows will be "
            f"spiky. At the rows themselves the fit is sound; otherwise keep harmonics below "
            f"{limit:.3g}"
        )
