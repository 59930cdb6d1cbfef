"""Defaults that the rows contradict: ``time_unit``, ``step`` and ``x0``.

What the user states is believed.
"""

from __future__ import annotations

import numpy as np

from pymc_gaussmarkov._distributions.validity.periods import periods_of
from pymc_gaussmarkov._distributions.validity.steps import CALENDAR_UNITS
from pymc_gaussmarkov._inputs.axes import FittedAxis
from pymc_gaussmarkov._inputs.axis import Axis
from pymc_gaussmarkov._inputs.grid import Grid, grid_of
from pymc_gaussmarkov._inputs.points import AWARE, NAIVE, NUMBERS, Points
from pymc_gaussmarkov._processes.base import START, Process, is_default
from pymc_gaussmarkov._terms.order import Order
from pymc_gaussmarkov._terms.values import Rows

# By the digits that follow the year, the most that they can be: quarters, months or weeks, days of
# the year, and months with days.
_LARGEST_CODES = {1: 4, 2: 53, 3: 366, 4: 1231}
_CYCLES = {"an hour": 1 / 24, "a day": 1.0, "a week": 7.0, "a year": 365.25}  # in days
_OTHER_CYCLES = (1 / 1440, 0.5, 14, 28, 30.44, 91.31, 182.6)  # which a period may also be meant as
_NEAR = 0.02  # 52 weeks, or 260 weekdays, are that near to a year
_FAR = 100  # gaps between 0 and the first row. Calendar years are further, and ages are nearer.


def refuse_contradicted_defaults(process: Process, along: FittedAxis, rows: Rows) -> None:
    axis, dates, _, time_unit = along
    gaps = (order := Order(*rows)).x - order.x_previous
    gaps = gaps[gaps > 0]
    if axis.kind == NUMBERS:
        _refuse_date_codes(rows.x)
    elif time_unit is None:
        _refuse_periods_in_rows(process, rows.x)
    for leaf in process._leaves:
        if is_default(getattr(leaf, START, None)):
            _refuse_distant_start(leaf, axis, rows.x, gaps)
        if is_default(getattr(leaf, "step", None)):
            _refuse_short_steps(leaf, axis, gaps)
            if time_unit is None and dates is not None and axis.kind in (NAIVE, AWARE):
                _refuse_weekends(leaf, dates)


def _refuse_date_codes(x: np.ndarray) -> None:
    """Raise if numbers look like 202012 for December 2020, which is 89 before the next month."""
    if not 18_000 < x[0] < 2.2e7 or np.any(x % 1):
        return
    digits = len(str(int(x[0]))) - 4
    years, rest = np.divmod(x, 10**digits)
    fits = (years >= 1800) & (years < 2200) & (rest >= 1) & (rest <= _LARGEST_CODES[digits])
    if digits == 4:
        fits &= (rest > 100) & (rest % 100 >= 1) & (rest % 100 <= 31)
    if fits.all() and (digits == 4 or (np.ptp(years) > 0 and len(set(rest)) > 3)):
        raise ValueError(
            f"x holds numbers such as {int(x[0])}, which look like dates, and as numbers jump at "
            "the end of a month or year. Convert them, as with pd.to_datetime(x.astype(str), "
            "format='%Y%m'); if they are plain numbers, subtract the smallest"
        )


def _counted_in_rows(period: float, grid: Grid) -> str | None:
    """Return advice if a period in days looks as if it were counted in rows, and otherwise None."""
    step, usual, _ = grid
    is_cycle = any(abs(period / days - 1) < _NEAR for days in (*_CYCLES.values(), *_OTHER_CYCLES))
    for name, days in () if is_cycle else _CYCLES.items():
        if any(abs(period * gap / days - 1) < _NEAR for gap in (step, usual)):
            return f"{period:g} steps of x make {name}; for that, pass period={days:.6g}"
    if period < 2 * step * (1 - grid.slack):
        return (
            f"that is under two steps of x; for {period:g} steps, pass period={period * step:.6g}"
        )
    return None


def _refuse_periods_in_rows(process: Process, x: np.ndarray) -> None:
    for leaf, period in periods_of(process):
        if getattr(leaf.period.tag, "is_duration", False):
            continue
        if (grid := grid_of(x)) and (advice := _counted_in_rows(period, grid)):
            raise ValueError(
                f"period of {leaf._label} is {period:g}, which without time_unit means days. But "
                f"{advice}. Or state time_unit, such as 'D', 'W', 'M' or 'Q'"
            )


def _refuse_distant_start(leaf: Process, axis: Axis, x: np.ndarray, gaps: np.ndarray) -> None:
    """Raise if a process starts at 0 and the rows far later, as they do if x is a year."""
    if x.min() > max(_FAR * (np.median(gaps) if len(gaps) else 1), np.ptp(x)):
        raise ValueError(
            f"x0 of {leaf._label} is 0 by default, but x begins at {axis.show(x.min())}, so the "
            f"process would wander long before the first row; pass x0={axis.show(x.min())} (or "
            "x0=0)"
        )


def _refuse_short_steps(leaf: Process, axis: Axis, gaps: np.ndarray) -> None:
    """Raise where no rows are a step apart, as weekly dates are not with a step of a day."""
    is_dated = axis.kind in (NAIVE, AWARE)
    if len(gaps) > (1 if is_dated else 3) and gaps.min() > 1.5:
        raise ValueError(
            f"step of {leaf._label} is 1 by default, but no two x are closer than {gaps.min():g}, "
            f"so its lags would not be the rows'. It is in units of x; pass step={gaps.min():g} "
            "(or step=1)" + f", or {CALENDAR_UNITS}" * is_dated
        )


def _refuse_weekends(leaf: Process, dates: Points) -> None:
    """Raise if a term in discrete time would step on days of the week that never have a row."""
    days = dates.on_the_clock().normalize().unique()
    weekdays = days.day_of_week.nunique()
    if weekdays in (5, 6) and len(days) >= 2 * weekdays + 6 * (weekdays - 5):
        raise ValueError(
            f"x has only {weekdays} days of the week, and without time_unit {leaf._label} would "
            "take steps on the rest too. To skip weekends, pass time_unit='B', or a "
            "pd.offsets.CustomBusinessDay with the working days and the holidays; to count them as "
            "missing rows, pass time_unit='D'"
        )
