"""Each row's predictor given the other rows, by expectation propagation.

Each row gets a Gaussian pseudo-observation, and the filter leaves that out exactly. The row's own
likelihood then joins by quadrature, which gives its density, and a better pseudo-observation.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pymc as pm
import xarray as xr
from numpy.polynomial.hermite_e import hermegauss
from scipy.special import ndtri, softmax

from pymc_gaussmarkov._methods import Draws, DrawSystem, Moments, Readout
from pymc_gaussmarkov._posterior.choose.query import ask, seed_sequence
from pymc_gaussmarkov._posterior.condition.blocks import over_all_draws
from pymc_gaussmarkov._posterior.condition.draws import draw_reader
from pymc_gaussmarkov._posterior.condition.predictors import Predictor
from pymc_gaussmarkov._posterior.held_out.likelihood import RowLikelihood

_NODES, _WEIGHTS = (values[:, None] for values in hermegauss(20))
_LOG_WEIGHTS = np.log(_WEIGHTS / _WEIGHTS.sum()) + _NODES**2 / 2
# A distribution function is a step in f where counts are high, which only an even grid resolves.
_GRID = np.linspace(-7, 7, 71)[:, None]
_SETTLED = (
    0.1  # the most that a pass moves a row's mean, in standard deviations, or its log variance
)
_EXACT = 1e-8
_UNDAMPED, _MOST_PASSES = 3, 60
_LEAST_SHARE = 1e-6  # of a row's precision that its own value has, even if its likelihood has none
_FURTHEST = 1e-15  # a tail probability that rounding hides


class _Sites(NamedTuple):
    """Pseudo-observations, ``(draws or 1, rows)``."""

    y: np.ndarray
    noise: np.ndarray

    def towards(self, other: _Sites) -> _Sites:
        """Return those that are halfway there, in their natural parameters."""
        precision = 1 / self.noise + 1 / other.noise
        return _Sites((self.y / self.noise + other.y / other.noise) / precision, 2 / precision)


class HeldOutRows(Predictor):
    """Computes each row's log density given the others, and its predictor's mean and variance."""

    outputs = 3

    def __init__(self, likelihood: RowLikelihood) -> None:
        fitted, self.rows, self.name = likelihood.fitted, likelihood.rows, likelihood.name
        (self.reader, of_path), (self.logp, of_rows) = draw_reader(ask(fitted)), likelihood.bound()
        self.arrays: list[xr.DataArray] = [*of_path, *of_rows]
        self.ends = len(of_path), len(self.arrays)
        spec = replace(fitted.spec, noise="noise_var")
        self.method = DrawSystem(spec, fitted.rows.pick(self.rows), None).conditioner(plain=True)
        self.points, self.threaded = len(self.rows), True
        self.numbers_per_draw = self.working = self.method.numbers_per_draw + 100 * self.points
        f = self.reader(fitted.trace.thinned(of_path, 32)).draws.y[:, self.rows]
        self.start = _Sites(f.mean(axis=0)[None], np.where(np.ptp(f, 0), 2 * f.var(0), 1.0)[None])
        self.start = self._settled(fitted.trace.thinned(self.arrays, 1))[0]

    def _predictors(self, draws: Draws, given: str) -> Moments:
        mean, variance, *_ = self.method.held_out(
            draws, Readout.fitted(self.method.process, draws), given
        )
        return Moments(mean, np.maximum(variance, 1e-30 * draws.inputs.noise))

    def _settled(self, arrays: Sequence[np.ndarray]) -> tuple[_Sites, Draws, Moments, np.ndarray]:
        """Return the pseudo-observations, as draws too, and the predictors and log densities."""
        path, sites = self.reader(arrays[: self.ends[0]]).draws.pick(self.rows), self.start
        before = 0.0
        for passes in range(1, _MOST_PASSES + 1):
            shape = path.size, self.points
            sites = _Sites(*(np.broadcast_to(values, shape) for values in sites))
            draws = path.but(noise=sites.noise)._replace(y=sites.y)
            others = self._predictors(draws, "others")
            density, better, change = self._tilted(others, sites, arrays[slice(*self.ends)])
            # Where a pass gains much, as with a Gaussian likelihood, one more is all but exact.
            is_gaining, before = _EXACT < change < before / 100, change
            if passes > 1 and change < _SETTLED and not is_gaining:
                return better, draws, others, density
            sites = better if passes < _UNDAMPED else sites.towards(better)
        raise ValueError(
            f"the path cannot be integrated out of {self.name!r}, because its likelihood is too "
            "far from a Gaussian one in it; use pm.compute_log_likelihood, or a backtest"
        )

    def _tilted(
        self, others: Moments, sites: _Sites, arrays: Sequence[np.ndarray]
    ) -> tuple[np.ndarray, _Sites, float]:
        """Return each row's log density, the pseudo-observations that give its posterior's moments,
        and how far those moved.
        """
        (mean, variance), gain = others, others.variance / (others.variance + sites.noise)
        shift, spread = gain * (sites.y - mean), np.sqrt(gain * sites.noise)
        misses = shift[:, None] + spread[:, None] * _NODES
        logs = np.nan_to_num(self.logp(mean[:, None] + misses, arrays), nan=-1e300, neginf=-1e300)
        logs += _LOG_WEIGHTS - misses**2 / (2 * variance[:, None])
        weights = np.exp(logs - (highest := logs.max(axis=1))[:, None])
        total = weights.sum(axis=1)
        move = _NODES[:, 0] @ weights / total
        growth = np.maximum(_NODES[:, 0] ** 2 @ weights / total - move**2, 0.05)
        share = np.maximum(1 - growth * (1 - gain), _LEAST_SHARE)
        left = np.minimum(growth * sites.noise / (variance + sites.noise), 1 - _LEAST_SHARE)
        better = _Sites(mean + (shift + spread * move) / share, variance * left / share)
        change = max(abs(move).max(), abs(np.log(left * variance / spread**2)).max())
        return highest + np.log(total * spread / np.sqrt(variance)), better, change

    def __call__(self, first: int, count: int, arrays: Sequence[np.ndarray]) -> list[np.ndarray]:
        _, _, others, density = self._settled(arrays)
        return [density, *others]


class QuantileResiduals(HeldOutRows):
    """Computes the residuals, as normal scores of the predictions' randomised quantiles."""

    def __init__(self, likelihood: RowLikelihood, random_seed: object) -> None:
        super().__init__(likelihood)
        self.logcdf, more = likelihood.bound(pm.logcdf)
        self.arrays += more
        # One number for each row, so that a mean over the draws is still a randomised quantile.
        uniform = np.random.default_rng(seed_sequence(random_seed, self.name)).random(self.points)
        self.jitter = uniform * (np.dtype(likelihood.rv.dtype).kind in "iub")

    def _score(self, f: Moments, arrays: Sequence[np.ndarray]) -> np.ndarray:
        nodes = f.mean[:, None] + np.sqrt(f.variance)[:, None] * _GRID
        at_most = np.exp(self.logcdf(nodes, arrays[self.ends[1] :]))
        if self.jitter.any():
            at_most -= self.jitter * np.exp(self.logp(nodes, arrays[slice(*self.ends)]))
        quantile = softmax(-(_GRID[:, 0] ** 2) / 2) @ np.nan_to_num(at_most)
        return ndtri(np.clip(quantile, _FURTHEST, 1 - _FURTHEST))

    def __call__(self, first: int, count: int, arrays: Sequence[np.ndarray]) -> list[np.ndarray]:
        _, draws, others, _ = self._settled(arrays)
        score, variance = self.method.jumps(draws)
        one_step = self._score(self._predictors(draws, "past"), arrays)
        return [one_step, self._score(others, arrays), score / np.sqrt(variance)]


def leave_one_out(likelihood: RowLikelihood, progressbar: bool) -> np.ndarray:
    """Return the outputs of :class:`HeldOutRows`, ``(3, *sample dims, rows)``."""
    predictor = HeldOutRows(likelihood)
    return over_all_draws(
        predictor,
        likelihood.fitted.trace,
        predictor.arrays,
        description="Computing ...",
        progressbar=progressbar,
        way_out="thin the trace, as in idata.sel(draw=slice(None, None, 10))",
    )


def held_out_draws(likelihood: RowLikelihood, found: np.ndarray, random_seed: object) -> np.ndarray:
    """Return a replicate of each row given the others, from what :func:`leave_one_out` found."""
    for_path, for_rows = seed_sequence(random_seed, likelihood.name).spawn(2)
    _, mean, variance = found
    f = mean + np.sqrt(variance) * np.random.default_rng(for_path).standard_normal(mean.shape)
    return likelihood.draw(f.reshape(-1, f.shape[-1]), for_rows).reshape(f.shape)
