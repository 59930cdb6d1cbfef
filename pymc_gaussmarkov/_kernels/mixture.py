"""Moments and exact quantiles of a mixture of normals."""

from __future__ import annotations

import math

import numba
import numpy as np

from pymc_gaussmarkov._kernels.compiling import kernel


@kernel(reals=(3, 1, 1, 1))
def summarise_mixtures(
    moments: np.ndarray, weights: np.ndarray, levels: np.ndarray, scores: np.ndarray
) -> np.ndarray:
    """Summarise the mixture at each point. ``moments`` has the shape ``(2, draws, points)``.

    The result's lines are the mean, the variance within draws and that between them, and then the
    lower and upper quantile for each tail probability in ``levels``. ``scores`` are the normal
    quantiles of those. The draws' ``weights`` add up to 1.
    """
    result = np.empty((3 + 2 * len(levels), moments.shape[2]))
    for point in range(moments.shape[2]):
        mean, variance = moments[0, :, point].copy(), moments[1, :, point].copy()
        centre = mean[0] + (weights * (mean - mean[0])).sum()
        mean -= centre
        within, between = (weights * variance).sum(), (weights * mean * mean).sum()
        result[0, point], result[1, point], result[2, point] = centre, within, between
        sd, spread = np.sqrt(variance), math.sqrt(within + between)
        for i in range(len(levels)):
            result[3 + 2 * i, point] = centre + _lower_quantile(
                mean, sd, weights, spread, levels[i], scores[i]
            )
            result[4 + 2 * i, point] = centre - _lower_quantile(
                -mean, sd, weights, spread, levels[i], scores[i]
            )
    return result


@numba.njit(error_model="numpy", no_cpython_wrapper=True, no_cfunc_wrapper=True)
def _lower_quantile(
    mean: np.ndarray, sd: np.ndarray, weights: np.ndarray, spread: float, level: float, score: float
) -> float:
    """Return a mixture's quantile by Halley's method, halving a bracket wherever a step would leave
    it.
    """
    own = mean + sd * score
    low, high, narrowest = own.min(), own.max(), sd.min()
    guess = min(max(spread * score, low), high)
    for iteration in range(200):
        if high - low <= 4e-16 * max(abs(low), abs(high), 1e-3 * spread):
            break
        excess, density, slope = -level, 0.0, 0.0
        for k in range(len(mean)):
            if sd[k] > 0:
                inverse = 1 / sd[k]
                z = (guess - mean[k]) * inverse
                excess += weights[k] * 0.5 * math.erfc(-z * math.sqrt(0.5))
                height = math.exp(-0.5 * z * z) * inverse * (weights[k] / math.sqrt(2 * math.pi))
                density += height
                slope -= height * z * inverse
            else:
                excess += weights[k] * (guess >= mean[k])
        if excess >= 0:
            high = guess
        else:
            low = guess
        newton = excess / density
        step = newton / (1 - 0.5 * newton * slope / density)
        if abs(newton) < 1e-4 * narrowest:  # the error left is about the cube of this
            return guess - step
        guess -= step
        if not low < guess < high or (iteration > 5 and iteration % 2):
            guess = 0.5 * (low + high)
    return high
