"""A proposal that is sifted by a surrogate of the log density, before any point is evaluated."""

from __future__ import annotations

import numpy as np
from scipy.interpolate import RBFInterpolator

from pymc_gaussmarkov._sampler.mixture import Mixture

# The most that the log density may fall or rise. The first bounds the harm of a wrong surrogate,
# and the second the draws that are thrown away.
_DEEPEST_CUT, _HIGHEST_LIFT = 1.5, 2.0
_MOST_POINTS, _TRIAL_POINTS = 700, 1000  # that the surrogate goes through, and that set its level


class Sieve:
    """A fitted mixture whose draws are kept in proportion to a surrogate, beside a defence.

    It draws by rejection, so :meth:`log_density` is exact up to a constant, however poor the
    surrogate is.
    """

    def __init__(
        self,
        fitted: Mixture,
        defence: Mixture,
        share: float,
        points: np.ndarray,
        heights: np.ndarray,
        rng: np.random.Generator,
    ) -> None:
        self.fitted, self.defence, self.share = fitted, defence, share
        points, heights = points[-_MOST_POINTS:], heights[-_MOST_POINTS:]
        self.centre, self.height = points.mean(axis=0), heights.max()
        self.whitening = np.linalg.inv(np.linalg.qr(points - self.centre, mode="r"))
        self.whitening *= np.sqrt(len(points))
        white = (points - self.centre) @ self.whitening
        self.surrogate = RBFInterpolator(
            white, heights - self.height, kernel="quintic", smoothing=1e-6
        )
        excess = self._excess(fitted.draw(_TRIAL_POINTS, rng))
        middle = np.median(excess)
        self.limits = middle - _DEEPEST_CUT, min(np.quantile(excess, 0.995), middle + _HIGHEST_LIFT)
        self.kept = np.exp(np.clip(excess, *self.limits) - self.limits[1]).mean()

    def _excess(self, points: np.ndarray) -> np.ndarray:
        surrogate = self.surrogate((points - self.centre) @ self.whitening)
        return np.nan_to_num(surrogate - self.fitted.log_density(points), nan=-np.inf)

    def _log_chance(self, points: np.ndarray) -> np.ndarray:
        """Return the log of the chance that a draw of the fitted mixture is kept."""
        return np.clip(self._excess(points), *self.limits) - self.limits[1]

    def log_density(self, points: np.ndarray) -> np.ndarray:
        sifted = self.fitted.log_density(points) + self._log_chance(points)
        return np.logaddexp(
            np.log(self.share / self.kept) + sifted,
            np.log(1 - self.share) + self.defence.log_density(points),
        )

    def draw(self, count: int, rng: np.random.Generator) -> np.ndarray:
        found, rate = np.empty((0, len(self.centre))), self.share / self.kept + 1 - self.share
        while (wanted := count - len(found)) > 0:
            tries = int(wanted * rate) + 10
            tried = self.fitted.draw(rng.binomial(tries, self.share / self.kept / rate), rng)
            kept = tried[rng.random(len(tried)) < np.exp(self._log_chance(tried))]
            batch = np.vstack([kept, self.defence.draw(tries - len(tried), rng)])
            found = np.vstack([found, rng.permutation(batch)])
        return found[:count]
