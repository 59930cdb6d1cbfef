"""Lengths of time, as ``time_unit`` and a backtest's ``horizon`` are written."""

from __future__ import annotations

import contextlib
import datetime as dt
import re
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pymc_gaussmarkov._inputs.months import MEAN_MONTH

DAY = 86_400e9  # in nanoseconds, as are the rest
NANOSECONDS_IN = {
    "W": 7 * DAY,
    "D": DAY,
    "h": 3_600e9,
    "min": 60e9,
    "s": 1e9,
    "ms": 1e6,
    "us": 1e3,
    "ns": 1.0,
}
DURATION_TYPES = (str, dt.timedelta, np.timedelta64, pd.offsets.BaseOffset)
_MONTHS_IN = {"M": 1, "Q": 3, "Y": 12}

# pandas' aliases and the words, by the unit that they name. An "m" may be a month or a minute.
_SPELLINGS = {
    "M": r"MS|ME|(?i:mo|months?)",
    "Q": r"Q[SE]?(-[A-Z]{3})?|(?i:quarters?)",
    "Y": r"[YA][SE]?(-[A-Z]{3})?|(?i:y|yrs?|years?)",
    "W": r"W-[A-Z]{3}|(?i:w|weeks?)",
    "D": r"(?i:d|days?)",
    "h": r"(?i:h|hrs?|hours?)",
    "min": r"(?i:mins?|minutes?)",
    "s": r"(?i:s|secs?|seconds?)",
}


class Duration(NamedTuple):
    """A length of time. If it is a number of ``months``, its nanoseconds are an average."""

    nanoseconds: float
    months: int = 0
    in_days: bool = False  # it counts days, and not the hours that they usually have


def _from_text(text: str) -> Duration:
    match = re.fullmatch(r"\s*(\d+\.?\d*|\.\d+)?\s*([A-Za-z-]+)\s*", text)
    if match is None:  # such as "1 days 12:00:00"
        return _from_timedelta(text) if re.search(r"[:a-zA-Z]", text) else Duration(0)
    count = float(match[1] or 1)
    unit = next((k for k, names in _SPELLINGS.items() if re.fullmatch(names, match[2])), match[2])
    if unit in _MONTHS_IN:
        return _in_months(int(count) * _MONTHS_IN[unit] * count.is_integer())
    length = count * NANOSECONDS_IN.get(unit, 0)
    return Duration(length, in_days=unit in ("D", "W") and length % DAY == 0)


def _in_months(count: int) -> Duration:
    return Duration(count * MEAN_MONTH, count)


def _from_timedelta(value: Any) -> Duration:
    with contextlib.suppress(ValueError):  # months and years, and text that is no duration
        length = pd.Timedelta(value).asm8 / np.timedelta64(1, "s") * 1e9
        return Duration(float(np.round(length)), in_days=bool(length % DAY == 0))
    return Duration(0)


def _from_offset(offset: pd.DateOffset) -> Duration:
    if type(offset) is not pd.DateOffset:
        return _from_text(offset.freqstr)
    parts = offset.kwds or {"days": 1}
    if set(parts) <= {"years", "months"}:
        return _in_months(offset.n * (12 * parts.get("years", 0) + parts.get("months", 0)))
    if set(parts) <= {"weeks", "days", "hours", "minutes", "seconds"}:
        return _from_timedelta(offset.n * dt.timedelta(**parts))._replace(
            in_days=set(parts) <= {"weeks", "days"}
        )
    return Duration(0)


def find_duration(value: Any) -> Duration | None:
    """Return the positive length of time that a value names, or None if it names none."""
    found = Duration(0)
    if isinstance(value, str):
        found = _from_text(value)
    elif isinstance(value, dt.timedelta | np.timedelta64):
        found = _from_timedelta(value)
    elif isinstance(value, pd.offsets.BaseOffset):
        found = _from_offset(value)
    return found if found.nanoseconds > 0 else None


def not_a_duration(value: Any, argument: str) -> ValueError:
    return ValueError(
        f"{argument} is {value!r}, which is not a positive length of time; pass a timedelta, a "
        f"multiple of {', '.join(NANOSECONDS_IN)}, such as '365.25D', 'M', 'Q' or 'Y' for "
        "calendar months, quarters or years, or 'B' for business days"
    )
