"""The processes that a formula's functions stand for, with their priors.

Each starts at zero, since the fixed effects have the level. The constants of ``trend`` and
``season`` were chosen on the M3 series.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from pymc_gaussmarkov._inputs.grid import grid_of
from pymc_gaussmarkov._inputs.points import NUMBERS
from pymc_gaussmarkov._priors.parameters import Chooser, bounds_of
from pymc_gaussmarkov._processes.arima import ARIMA
from pymc_gaussmarkov._processes.base import Process
from pymc_gaussmarkov._processes.brownian import BrownianMotion, IntegratedBrownianMotion
from pymc_gaussmarkov._processes.matern import Matern12
from pymc_gaussmarkov._processes.ornstein_uhlenbeck import IntegratedOrnsteinUhlenbeck
from pymc_gaussmarkov._processes.seasonal import Seasonal
from pymc_gaussmarkov._processes.units import Harmonics


class Setting(NamedTuple):
    """Where a path stands in its formula."""

    name: str
    chooser: Chooser
    is_pooled: bool  # there is one for each of many groups, which tell how far apart they lie
    is_demeaned: bool

    @property
    def start(self) -> dict[str, Any]:
        return {"mu0": 0, "sigma0": 0, "x0": self.chooser.bounds[0], "name": self.name}

    def scale(self, parameter: str, size: float) -> Any:
        return self.chooser.scale(f"{self.name}_{parameter}", size)

    def drift_sigma(self, size: float) -> Any:
        """Return the standard deviation of a lasting slope, which only many groups can tell."""
        if self.is_pooled:
            return self.scale("drift", 3 * self.chooser.scales.spread / self.chooser.scales.span)
        return self.chooser.priors.choose(f"{self.name}_drift", size / self.chooser.per)


def _line(at: Setting) -> Process:
    scales = at.chooser.scales
    slope = at.drift_sigma(1.5 * scales.spread / scales.span)
    return IntegratedBrownianMotion(sigma=0, slope_sigma0=slope, **at.start)


def _walk(at: Setting) -> Process:
    scales = at.chooser.scales
    walk = BrownianMotion(sigma=at.scale("sigma", scales.change / np.sqrt(scales.gap)), **at.start)
    if at.is_pooled:
        return walk + _line(at)
    prior = pm.Normal.dist(0, np.float64(scales.change / scales.gap / at.chooser.per))
    return walk._with(mu=at.chooser.priors.choose(f"{at.name}_mu", prior))


def _trend(at: Setting) -> Process:
    scales = at.chooser.scales
    step = at.scale("sigma", 0.7 * scales.change / np.sqrt(scales.gap))
    slope = at.scale("slope", 1.5 * scales.spread / scales.span)
    memory = at.chooser.positive(f"{at.name}_memory", 0.15 * scales.span, 1.0)
    shocks = slope * pt.sqrt(2 / memory)
    fading = IntegratedOrnsteinUhlenbeck(theta=1 / memory, sigma=shocks, **at.start)
    return BrownianMotion(sigma=step, **at.start) + fading + _line(at)


def _season(at: Setting, period: Any = None, harmonics: Any = None) -> Process:
    if period is None:
        raise ValueError("season() needs its period, as in season(t, 12) or season(date, '1Y')")
    scales = at.chooser.scales
    season: Process = Seasonal(
        period=period,
        harmonics=Harmonics() if harmonics is None else harmonics,
        eta=at.scale("eta", 0.5 * scales.spread),
        sigma=at.scale("sigma", 0.2 * scales.spread / np.sqrt(scales.span)),
        decay=1,
        name=at.name,
    )
    season = season._with(x0=at.start["x0"]) if season._starts_at_origin else season
    return at.chooser.complete(season, at.name)


def _ar(at: Setting) -> Process:
    return at.chooser.complete(Matern12(name=at.name), at.name)


def _arima(
    at: Setting,
    p: int = 0,
    d: int = 0,
    q: int = 0,
    P: int = 0,
    D: int = 0,
    Q: int = 0,
    period: Any = None,
) -> Process:
    if (P or D or Q) and period is None:
        raise ValueError(
            "arima() has seasonal orders but no period; write it as in arima(t, 0, 1, 1, 0, 1, 1, "
            "12)"
        )
    grid = grid_of(at.chooser.scales.x) if at.chooser.axis.kind == NUMBERS else None
    step = grid.step if grid else 1.0
    season = P, D, Q, period / step if isinstance(period, int | float) else period
    process = ARIMA(order=(p, d, q), seasonal_order=season, step=step, name=at.name)
    return at.chooser.complete(process, at.name)


def smooth_start(x: np.ndarray) -> float:
    """Return where a smooth that is reported less its mean starts.

    That leaves room for new rows. With more, its level and the intercept would be too wide a pair
    for the normal equations.
    """
    return float(x.min() - 0.1 * (np.ptp(x) or 1.0))


def _spline(at: Setting) -> Process:
    scales = at.chooser.scales
    bend = at.scale("sigma", 3 * scales.spread / scales.length**1.5)
    slope = at.drift_sigma(scales.wide_start / scales.length)
    start = at.start
    if at.is_demeaned:  # then where it is zero matters to nothing, and new rows may lie lower
        ends = (
            end if isinstance(end, float) else at.chooser.axis.to_numbers(end.points, "x")[0]
            for end in at.chooser.bounds
        )
        earlier = np.array([smooth_start(np.array([*ends]))])
        start["x0"] = bounds_of(at.chooser.axis.to_points(earlier), earlier)[0]
    return IntegratedBrownianMotion(sigma=bend, slope_sigma0=slope, **start)


PATHS: dict[str, Callable[..., Process]] = {
    "walk": _walk,
    "trend": _trend,
    "season": _season,
    "ar": _ar,
    "arima": _arima,
    "s": _spline,
}
