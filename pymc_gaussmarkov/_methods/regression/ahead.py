"""Forecasts from a cutoff, where the regression too has seen only the rows up to it."""

from __future__ import annotations

import numpy as np
from scipy.linalg import solve_triangular

from pymc_gaussmarkov._methods.conditioner import Ahead, HeldOut
from pymc_gaussmarkov._methods.gains import Windows
from pymc_gaussmarkov._methods.looped.conditioning import reciprocal

_ROWS = 4096  # rotated in at once


def given_earlier_rows(
    V: np.ndarray, S: np.ndarray, passed: np.ndarray, forecasts: np.ndarray, windows: Windows
) -> Ahead:
    """Forecast the windows for one draw.

    V has the filter's innovations of y, and of the standard normals' columns.

    ``forecasts`` has the filter's errors for those, and then y's variance given the normals.
    """
    k, scale, order = V.shape[1] - 1, np.sqrt(reciprocal(S)), np.argsort(passed, kind="stable")
    totals = np.bincount(
        passed, HeldOut(S, S, 0 * S, S).log_density(), windows.cutoffs + 1
    ).cumsum()
    error, variance = forecasts[:, 0].copy(), forecasts[:, -1].copy()
    ends = (
        np.searchsorted(v, np.arange(windows.cutoffs + 2)) for v in (passed[order], windows.cutoff)
    )
    (rows_end, window_end), R = ends, np.diag(np.r_[np.ones(k), 0.0])  # with y as its last column
    for c in range(windows.cutoffs + 1):
        for start in range(rows_end[c], rows_end[c + 1], _ROWS):
            rows = order[start : min(start + _ROWS, rows_end[c + 1])]
            white = np.roll(V[rows], -1, axis=1) * scale[rows, None]
            R = np.asarray(np.linalg.qr(np.vstack([R, white]), mode="r"))
        totals[c] -= np.log(abs(R.diagonal()[:k])).sum() + 0.5 * R[k, k] ** 2
        own = slice(window_end[c], window_end[c + 1])
        slopes = solve_triangular(R[:k, :k], forecasts[own, 1:-1].T, trans="T", check_finite=False)
        error[own] -= R[:k, k] @ slopes
        variance[own] += (slopes**2).sum(axis=0)
    return Ahead(error, variance, totals[-1] - totals[:-1])
