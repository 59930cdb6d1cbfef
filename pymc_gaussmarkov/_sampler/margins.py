"""Coordinates in which a scale that may be zero has a margin that is near normal.

The logarithm of such a scale has a long tail on one side, and almost none on the other. Its
posterior is then much like a half-normal, so it is written as that quantile function of a normal's
CDF. A variable that may lie at another bound is the same, perhaps turned round.
"""

from __future__ import annotations

import numpy as np
from scipy.special import erf, erfinv, log_ndtr, ndtr, ndtri, ndtri_exp

from pymc_gaussmarkov._sampler.searches import LogDensity, run_together
from pymc_gaussmarkov._sampler.survey import Peak, climb
from pymc_gaussmarkov._sampler.target import UnsuitableError

# A margin is warped if 6 from its mode on one side the log density has fallen by under 11, of which
# 6 is the Jacobian's, and 3 from it on the other side by over 11. A half-normal's falls by 200.
_FAR, _NEAR, _FALL = 6.0, 3.0, 11.0
_ROOT_2, _LOG_2 = np.sqrt(2), np.log(2)


class Warped:
    """A target's log density in the new coordinates."""

    def __init__(self, target: LogDensity, mode: Peak) -> None:
        def are_long(ways: np.ndarray) -> np.ndarray:
            far, near = target(mode.centre + _FAR * ways), target(mode.centre - _NEAR * ways)
            return (far > mode.height - _FALL) & (mode.height - _FALL > near)

        axes = np.eye(len(mode.centre))
        signs = are_long(-axes).astype(int) - are_long(axes)
        self.target, self.axes = target, np.flatnonzero(signs)
        self.signs, self.centre = signs[self.axes], mode.centre[self.axes]

    def unwarped(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the model's own coordinates, and the log of each warped one's slope."""
        z, result = points[..., self.axes], points.copy()
        size = np.where(z < 0, _ROOT_2 * erfinv(ndtr(z)), -ndtri_exp(log_ndtr(-z) - _LOG_2))
        result[..., self.axes] = self.centre + self.signs * np.log(size)
        return result, 0.5 * (size - z) * (size + z) - np.log(2 * size)

    def __call__(self, points: np.ndarray) -> np.ndarray:
        natural, slopes = self.unwarped(points)
        values = self.target(natural) + slopes.sum(axis=-1)
        return np.where(np.isfinite(values), values, -np.inf)

    def modes(self, found: list[Peak]) -> list[Peak]:
        """Return the modes in these coordinates, by a climb from each of the model's own."""
        if not len(self.axes):
            return found
        modes: list[Peak] = []
        for mode in found:
            size, start = (
                np.exp(self.signs * (mode.centre[self.axes] - self.centre)),
                mode.centre.copy(),
            )
            start[self.axes] = np.where(
                size < 1, ndtri(erf(size / _ROOT_2)), -ndtri_exp(log_ndtr(-size) + _LOG_2)
            )
            root = mode.root.copy()
            root[self.axes] *= (self.signs * np.exp(-self.unwarped(start)[1]))[:, None]
            (peak,) = run_together(self, [climb(start, root, 0.01, modes)])
            if peak is not None and not any(other.is_same(peak) for other in modes):
                modes.append(peak)
        if not modes:
            raise UnsuitableError("the log density is not finite around its modes")
        return modes
