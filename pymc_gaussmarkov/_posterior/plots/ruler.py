"""How x is shown: as numbers, or as dates."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import pandas as pd

from pymc_gaussmarkov._inputs.axis import Axis
from pymc_gaussmarkov._inputs.points import AWARE, DURATIONS, NAIVE, NUMBERS, Points, read_points
from pymc_gaussmarkov._posterior.choose.points import fitted_rows
from pymc_gaussmarkov._posterior.read.fitted import Fitted


def _carried(values: np.ndarray, source: np.ndarray, target: np.ndarray) -> np.ndarray:
    """Map values linearly from the source's knots to the target's, and at their mean rate beyond
    them.
    """
    beyond = values - np.clip(values, source[0], source[-1])
    return np.interp(values, source, target) + beyond * np.ptp(target) / np.ptp(source)


class Ruler(NamedTuple):
    axis: Axis
    name: str
    knots: tuple[np.ndarray, np.ndarray] | None = None  # if x counts dates: x, and those on axis

    @property
    def is_dated(self) -> bool:
        return self.axis.kind in (NAIVE, AWARE)

    def place(self, x: np.ndarray) -> np.ndarray:
        """Return x as Matplotlib is to place it. Dates with a zone are in UTC."""
        x = x if self.knots is None else _carried(x, *self.knots)
        return self.axis.to_points(x).values if self.is_dated else x

    def clock(self, x: float) -> pd.Timestamp:
        """Return the date at x as the clock of its own zone shows it, without that zone."""
        date, zone = pd.Timestamp(self.place(np.array([x], dtype=float))[0]), self.axis.zone
        return date if zone is None else date.tz_localize("UTC").tz_convert(zone).tz_localize(None)

    def from_clock(self, dates: pd.DatetimeIndex) -> np.ndarray:
        if (zone := self.axis.zone) is not None:
            summer = np.ones(len(dates), dtype=bool)
            dates = dates.tz_localize(zone, summer, "shift_forward").tz_convert(None)
        numbers = self.axis.to_numbers(Points(dates.values, zone), "x", any_day=True)
        return numbers if self.knots is None else _carried(numbers, self.knots[1], self.knots[0])

    def show(self, x: float) -> str:
        if not self.is_dated:
            return f"{x:.7g}"
        return f"{self.clock(x).round('s'):%Y-%m-%d %H:%M:%S}".removesuffix(":00").removesuffix(
            " 00:00"
        )


def counting(x: np.ndarray, dates: Points, name: str) -> Ruler | None:
    """Return a ruler of dates if x holds whole numbers that count these dates, or else None."""
    x, firsts, of_row = np.unique(x, return_index=True, return_inverse=True)
    distinct = dates.values[firsts]
    is_count = np.array_equal(distinct[of_row], dates.values) and np.all(
        distinct[1:] > distinct[:-1]
    )
    if len(x) < 2 or np.any(x % 1) or not is_count:
        return None
    for unit in ("M", "D"):
        numbers = (axis := Axis.fit(dates, unit)).to_numbers(Points(distinct, dates.zone), name)
        if not np.any(numbers % 1):
            break
    return Ruler(axis, name, (x, numbers))


def ruler_of(fitted: Fitted) -> Ruler:
    """Return the variable's ruler.

    It is named after the variable's dim if those labels are shown, and else after x.
    """
    targets, axis = fitted_rows(fitted), fitted.spec.axis
    (dim,), name = targets.sizes, fitted.spec.x_name
    labels, known = targets.coords[dim].values, fitted.known_rows
    dim = fitted.model.named_vars_to_dims.get(fitted.name, (dim,))[0] or dim  # as the model has it
    label = name if fitted.spec.design and name else dim  # a formula's dim is only "row"
    if axis.kind == NUMBERS and labels.dtype.kind == "M" and not np.isnat(labels).any():
        dates = read_points(pd.Index(fitted.model.coords[dim])[known], dim)
        if ruler := counting(fitted.rows.x[known], dates, label):
            return ruler
    if dim in fitted.model.coords and np.array_equal(labels, targets.coords["x"]):
        name = label
    name = name or ("date" if axis.kind in (NAIVE, AWARE) else "x")
    return Ruler(axis, name + f" (units of {axis.unit / 1e9:g} s)" * (axis.kind == DURATIONS))
