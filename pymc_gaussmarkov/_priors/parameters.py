"""The value or the hyperprior that each unit of a parameter gets."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from pymc_gaussmarkov._inputs.axis import Axis
from pymc_gaussmarkov._inputs.durations import DAY
from pymc_gaussmarkov._inputs.grid import grid_of
from pymc_gaussmarkov._inputs.points import NUMBERS, Points
from pymc_gaussmarkov._priors.hyperpriors import Coords, Hyperpriors, with_labels
from pymc_gaussmarkov._priors.scales import Scales
from pymc_gaussmarkov._processes import units
from pymc_gaussmarkov._processes.arima import stationary_ar
from pymc_gaussmarkov._processes.base import START, Dated, Process, is_default
from pymc_gaussmarkov._support.graphs import typical_values

_MOST_HARMONICS = 10


def bounds_of(points: Points, x: np.ndarray) -> tuple[Any, ...]:
    """Return the first and the last of some points, whose numbers are x, as ``x0`` takes them."""
    ends = x.argmin(), x.argmax()
    return tuple(
        x[i] if points.kind == NUMBERS else Dated(points.take(np.array([i])), True) for i in ends
    )


@dataclass(frozen=True)
class Chooser:
    """Chooses what a process leaves out, as one term of a variable sees the data."""

    priors: Hyperpriors
    scales: Scales
    axis: Axis
    bounds: tuple[Any, ...]
    per: Any = 1.0  # the spread of the term's loading, or of each of its columns
    copies: Coords | None = None  # the dim and the labels of those columns
    level: Any = 0.0  # of the term's start; None for that of the data
    reach: float = 1.0  # how many times the usual width that start needs

    def but(self, **changes: Any) -> Chooser:
        return replace(self, **changes)

    def complete(self, process: Process, stem: str) -> Process:
        """Return the process with a value for each parameter, whose names begin with ``stem``."""
        left_out = process._left_out
        for unit in list(left_out.values()):
            if isinstance(unit, units.Level) and is_default(getattr(process, unit.width)):
                left_out[unit.width] = units.Width()
        values: dict[str, Any] = {}
        for name, unit in left_out.items():  # a period comes before its harmonics
            period = values.get("period", getattr(process, "period", None))
            values[name] = self.value(f"{stem}_{name}", unit, period)
        is_start = (
            isinstance(unit, units.Level | units.Width) or getattr(unit, "at_start", False)
            for unit in left_out.values()
        )
        if any(is_start) and process._starts_at_origin and getattr(process, START) is None:
            values[START] = self.bounds[0]
        return process._with(**values) if values else process

    def value(self, name: str, unit: units.LeftOut, period: Any = None) -> Any:
        scales = self.scales
        match unit:
            case units.Scale(per_x=0):
                return self.scale(name, scales.spread)
            case units.Scale():  # at that size it would explain all the change between rows
                return self.scale(name, scales.change / scales.gap**unit.per_x)
            case units.Shock():
                return self.scale(name, scales.change)
            case units.Length():
                return self.positive(name, scales.length**unit.power, scales.log_length_spread)
            case units.Shape():
                return self.positive(name, unit.typical, unit.spread)
            case units.Level():
                return self._by_copy(scales.level if self.level is None else self.level)
            case units.Width():
                width = unit.times * self.reach * scales.wide_start / scales.length**unit.per_x
                return self._by_copy(width / self.per)
            case units.Bound():
                return self.bounds[unit.is_last]
            case units.Harmonics():
                return self._harmonics(period)
            case units.Coefficients():
                return self._coefficients(name, unit)
            case units.Lasting():
                return self._period(unit)
        raise NotImplementedError(type(unit).__name__)

    def scale(self, name: str, size: float | np.ndarray) -> Any:
        """Return a standard deviation that may be zero, and is seldom over twice ``size``."""
        prior = pm.HalfNormal.dist(pt.constant(size / self.per, dtype="float64"))
        return self.priors.choose(name, prior, self.copies)

    def noise(self, *, is_followed: bool) -> Any:
        """Return the noise's scale. Unless a path follows each series, slow changes are noise."""
        return self.scale("noise_sigma", self.scales.change if is_followed else self.scales.spread)

    def positive(self, name: str, typical: float, spread: float) -> Any:
        return self.priors.choose(name, pm.LogNormal.dist(np.log(typical), np.float64(spread)))

    def _by_copy(self, values: Any) -> Any:
        tensor = pt.constant(values, dtype="float64")
        return with_labels(tensor, *self.copies.values()) if self.copies and tensor.ndim else tensor

    def _harmonics(self, period: Any) -> int:
        x, periods = np.unique(self.scales.x), typical_values([period])
        if periods is None or len(x) < 2:
            return _MOST_HARMONICS
        step, _, slack = grid_of(x) or (np.median(np.diff(x)), 0, 1e-9)
        return int(np.clip((1 + slack) * periods[0].min() / step / 2, 1, _MOST_HARMONICS))

    def _coefficients(self, name: str, unit: units.Coefficients) -> Any:
        """Return coefficients whose partial autocorrelations are uniform. One alone is its own."""
        uniform = pm.Uniform.dist(-1, 1, shape=unit.count)
        if unit.count == 1 or name in self.priors.stated:
            return self.priors.choose(name, uniform)
        self.priors.offered.add(name)
        partial = self.priors.choose(f"{name}_partial", uniform)
        return self.priors.record(name, unit.sign * stationary_ar(partial))

    def _period(self, unit: units.Lasting) -> Any:
        axis, length = self.axis, unit.duration.nanoseconds
        if axis.kind == NUMBERS:
            raise ValueError(
                f"period is {unit.text}, but x holds numbers; pass the period in their unit, or "
                "convert x to dates"
            )
        if axis.business and length < 7 * DAY:
            length *= 7 / axis.business.weekmask.sum()  # it has no weekend in it
        elif axis.business and len(axis.business.holidays):
            raise ValueError(
                f"period is {unit.text}, but x skips holidays, so that has no one length in "
                "business days; pass a number of those, or time_unit='B'"
            )
        period = pt.constant(length / axis.unit, dtype="float64")
        period.tag.is_duration = True
        return period
