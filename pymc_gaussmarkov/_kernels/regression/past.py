"""A regression with a standard normal prior, taken one row at a time."""

from __future__ import annotations

import numpy as np

from pymc_gaussmarkov._kernels.compiling import kernel
from pymc_gaussmarkov._kernels.numba_internals import inner
from pymc_gaussmarkov._kernels.regression.dense import matrix
from pymc_gaussmarkov._kernels.regression.rotations import fold
from pymc_gaussmarkov._kernels.regression.vectors import LANES, add, clear


@inner
def _moments(R: np.ndarray, weights: np.ndarray, spare: np.ndarray) -> tuple[float, float]:
    """Return the posterior mean and variance of z · weights, given the rows that are in R."""
    size, mean, variance = len(weights), 0.0, 0.0
    clear(spare, len(spare))
    for j in range(size):
        entry = (weights[j] + spare[j]) / R[j, j]
        if entry != 0:
            first = j // LANES * LANES
            add(spare[first:], -entry, R[j, first:], len(spare) - first)
            mean, variance = mean + entry * R[j, size], variance + entry * entry
    return mean, variance


@kernel(reals=(2, 1, 2), integers=(1, 1))
def regress_on_the_past(
    design: np.ndarray,
    response: np.ndarray,
    slopes: np.ndarray,
    order: np.ndarray,
    so_far: np.ndarray,
) -> np.ndarray:
    """Take the rows of response = design z + N(0, 1) in turn, keeping z's precision as Rᵀ R.

    Given the rows before it in ``order``, each row gets the mean and variance of slopes · z, and
    its response's error and variance. With ``so_far[0]``, the first two know the row too.
    """
    n, size = design.shape
    result, turns = np.zeros((4, n)), np.zeros((size, 4))
    R, spare = matrix(size + 1 + LANES, size + 1, design), matrix(1, size + 1, design)[0]
    for j in range(size):
        R[j, j] = 1.0
    for row in order:
        if not so_far[0]:
            result[0, row], result[1, row] = _moments(R, slopes[row], spare)
        mean, variance = _moments(R, design[row], spare)
        result[2, row], result[3, row] = response[row] - mean, 1.0 + variance
        for j in range(size):
            spare[j] = design[row, j]
        spare[size] = response[row]
        fold(R, spare, np.False_, turns)
        if so_far[0]:
            result[0, row], result[1, row] = _moments(R, slopes[row], spare)
    return result


@kernel(reals=(2,))
def add_to_prior(rows: np.ndarray) -> np.ndarray:
    """Return the root R of z's precision given all these rows of the design, with the response
    last.
    """
    size = rows.shape[1] - 1
    R, spare = matrix(size + 1 + LANES, size + 1, rows), matrix(1, size + 1, rows)[0]
    turns = np.zeros((size, 4))
    for j in range(size):
        R[j, j] = 1.0
    for row in rows:
        for j in range(size + 1):
            spare[j] = row[j]
        fold(R, spare, np.False_, turns)
    return R[:size, : size + 1]
