"""The routines of ``dense.py``, for matrices of any shape."""

from __future__ import annotations

import numpy as np

from pymc_gaussmarkov._methods.regression.native import dense
from pymc_gaussmarkov._support.numba_internals import allocating

PRODUCT, CHOLESKY, SOLVE = range(3)


@allocating
def _resized(source: np.ndarray, target: np.ndarray) -> np.ndarray:
    for i in range(min(len(source), len(target))):
        a, b = source[i], target[i]
        for j in range(min(len(a), len(b))):
            b[j] = a[j]
    return target


def linear_algebra(X: np.ndarray, Y: np.ndarray, routine: np.ndarray) -> np.ndarray:
    """Xᵀ Y; or an upper R with Rᵀ R = X, which is NaN if there is none; or X⁻ᵀ Y for an upper X."""
    if len(X) != len(Y):
        raise ValueError("x or group has changed since this function was compiled")
    result = np.empty((X.shape[1], Y.shape[1]))
    left = _resized(X, dense.matrix(len(X), X.shape[1], result))
    if routine[0] == CHOLESKY:
        if not dense.cholesky(left):
            left.fill(np.nan)
        return _resized(left, result)
    right = _resized(Y, dense.matrix(len(Y), Y.shape[1], result))
    if routine[0] == PRODUCT:
        return _resized(dense.product(left, right, dense.GENERAL), result)
    dense.solve_transposed(left, right)
    return _resized(right, result)
