"""Moments and exact quantiles of a mixture of normals."""

from __future__ import annotations

import math

import numpy as np

from pymc_gaussmarkov._kernels.compiling import kernel
from pymc_gaussmarkov._kernels.numba_internals import inner


@kernel(reals=(3, 1, 1, 1))
def summarise_mixtures(
    moments: np.ndarray, weights: np.ndarray, levels: np.ndarray, scores: np.ndarray
) -> np.ndarray:
    """Summarise the mixture at each point. ``moments`` has the shape ``(2, draws, points)``.

    The result's lines are the mean, the variance within draws and that between them, and then the
    lower and upper quantile for each tail probability in ``levels``. ``scores`` are the normal
    quantiles of those. The draws' ``weights`` add up to 1.
    """
    draws, points = moments.shape[1:]
    result, mean, sd = (
        np.empty((3 + 2 * len(levels), points)),
        np.empty((2, draws)),
        np.empty((1, draws)),
    )
    for point in range(points):
        shift = within = between = 0.0
        for k in range(draws):
            shift += weights[k] * (moments[0, k, point] - moments[0, 0, point])
        centre = moments[0, 0, point] + shift
        for k in range(draws):
            miss, variance = moments[0, k, point] - centre, moments[1, k, point]
            mean[0, k], mean[1, k], sd[0, k] = miss, -miss, math.sqrt(variance)
            within, between = within + weights[k] * variance, between + weights[k] * miss * miss
        result[0, point], result[1, point], result[2, point] = centre, within, between
        for i in range(2 * len(levels)):  # an upper quantile is a lower one of the mirror image
            spread, side = math.sqrt(within + between), i % 2
            found = _lower_quantile(
                mean[side], sd[0], weights, spread, levels[i // 2], scores[i // 2]
            )
            result[3 + i, point] = centre - found if side else centre + found
    return result


@inner
def _lower_quantile(
    mean: np.ndarray, sd: np.ndarray, weights: np.ndarray, spread: float, level: float, score: float
) -> float:
    """Return a mixture's quantile by Halley's method, halving a bracket wherever a step would leave
    it.
    """
    if math.isnan(spread):
        return spread
    low, high, narrowest = math.inf, -math.inf, math.inf
    for k in range(len(mean)):
        quantile = mean[k] + sd[k] * score
        low, high, narrowest = min(low, quantile), max(high, quantile), min(narrowest, sd[k])
    guess = min(max(spread * score, low), high)
    for iteration in range(200):
        if high - low <= 4e-16 * max(max(-low, high), 1e-3 * spread):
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
