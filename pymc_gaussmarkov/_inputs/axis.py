"""The map from a user's x to the numbers that a process sees."""

from __future__ import annotations

import datetime as dt
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from pymc_gaussmarkov._inputs.points import AWARE, DURATIONS, NAIVE, NUMBERS, Points

_SECOND = np.timedelta64(1, "s")
_UNITS = {"W": 604_800, "D": 86_400, "h": 3_600, "min": 60, "s": 1, "ms": 1e-3, "us": 1e-6, "ns": 1e-9}


def _split_seconds(values: Any) -> tuple[np.ndarray, np.ndarray]:
    """Whole seconds and the fraction. A plain difference can overflow when units differ."""
    whole = values.astype(f"{values.dtype.kind}8[s]")
    return whole.astype(np.int64), (values - whole) / _SECOND


def _seconds_in(time_unit: Any) -> float:
    seconds = 0.0
    if isinstance(time_unit, str):
        unit = time_unit.lstrip("0123456789.")
        count = time_unit.removesuffix(unit) or "1"
        if unit in _UNITS and count.replace(".", "", 1).isdigit():
            seconds = float(count) * _UNITS[unit]
    elif isinstance(time_unit, dt.timedelta | np.timedelta64):
        seconds = pd.Timedelta(time_unit) / pd.Timedelta(seconds=1)
    if not seconds > 0:
        raise ValueError(
            f"time_unit is {time_unit!r}, which is not a fixed, positive length of time; pass a "
            f"timedelta or a multiple of one of {', '.join(_UNITS)}, such as '365.25D' for years"
        )
    return seconds


@dataclass(frozen=True, eq=False)
class Axis:
    """Numbers stay as they are. Dates count from the first date fitted, durations from zero."""

    kind: str = NUMBERS
    origin: Any = None
    seconds: float = 1.0
    zone: dt.tzinfo | str | None = None

    @classmethod
    def fit(cls, points: Points | None, time_unit: Any) -> Axis:
        seconds = _seconds_in(time_unit)
        if points is None or points.kind == NUMBERS:
            return cls()
        origin = np.timedelta64(0, "s") if points.kind == DURATIONS else points.values.min()
        return cls(points.kind, origin, seconds, points.zone)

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
        return ((whole - origin) + (fraction - origin_fraction)) / self.seconds

    def to_points(self, numbers: np.ndarray) -> Points:
        """The way back, to the nearest microsecond (nanosecond if the origin has them)."""
        if self.kind == NUMBERS:
            return Points(numbers)
        unit = "ns" if np.datetime_data(self.origin.dtype)[0] == "ns" else "us"
        ticks = np.round(numbers * self.seconds * (_SECOND / np.timedelta64(1, unit)))
        return Points(self.origin + ticks.astype(f"m8[{unit}]"), self.zone)

    def show(self, number: float) -> str:
        return self.to_points(np.array([float(number)])).show(0)
