"""Warnings for x that is likely to be misread as a scale of time."""

from __future__ import annotations

from typing import Any

import numpy as np

from pymc_gaussmarkov._inputs.axis import Axis
from pymc_gaussmarkov._inputs.durations import DAY
from pymc_gaussmarkov._inputs.points import AWARE, NAIVE, NUMBERS, Points
from pymc_gaussmarkov._support.notices import warn
from pymc_gaussmarkov._terms.terms import TermSum

REGULAR_MONTHS = "to make months regular, pass dates.to_period('M') as x"

# By the digits that follow the year, the most that they can be: quarters, months or weeks, days of
# the year, and months with days.
_LARGEST_CODES = {1: 4, 2: 53, 3: 366, 4: 1231}


def warn_of_date_codes(x: np.ndarray, axis: Axis, time_unit: Any) -> None:
    """Warn if numbers look like 202012 for December 2020, which is 89 before the next month."""
    if axis.kind != NUMBERS or not len(x) or not 18_000 < x[0] < 2.2e7 or np.any(x % 1):
        return
    digits = len(str(int(x[0]))) - 4
    years, rest = np.divmod(x, 10**digits)
    fits = (years >= 1800) & (years < 2200) & (rest >= 1) & (rest <= _LARGEST_CODES[digits])
    if digits == 4:
        fits &= (rest > 100) & (rest % 100 >= 1) & (rest % 100 <= 31)
    is_likely = time_unit != "D" or digits == 4 or (np.ptp(years) > 0 and len(set(rest)) > 3)
    if fits.all() and is_likely:
        warn(
            f"x holds numbers such as {int(x[0])}, which look like dates. As numbers they jump at "
            "the end of a month or year, and time_unit does not apply; convert them, as with "
            "pd.to_datetime(x.astype(str), format='%Y%m')"
        )


def warn_of_uneven_months(axis: Axis) -> None:
    """Warn if a monthly series has its dates on different days, as the last trading days are."""
    stamps = axis.stamps
    if axis.months and stamps and len(stamps.months) > 3 and not stamps.are_regular:
        warn(
            "x has one date a month, but not at the same point of each, so the rows are not whole "
            f"months apart; {REGULAR_MONTHS}"
        )


def warn_of_weekends(process: TermSum, axis: Axis, dates: Points | None) -> None:
    """Warn if a term in discrete time takes a step on days of the week that never have a row."""
    daily = [t for t in process.terms if t.stepping and t.stepping.step * axis.unit <= DAY]
    if not daily or dates is None or axis.kind not in (NAIVE, AWARE) or axis.business:
        return
    days = dates.on_the_clock().normalize().unique()
    weekdays = days.day_of_week.nunique()
    if weekdays in (5, 6) and len(days) >= 2 * weekdays + 6 * (weekdays - 5):
        warn(
            f"x has only {weekdays} days of the week, and {daily[0].label} takes steps on the rest "
            "too, as if their rows were missing. To skip weekends, pass time_unit='B', or a "
            "pd.offsets.CustomBusinessDay with the working days and the holidays"
        )
