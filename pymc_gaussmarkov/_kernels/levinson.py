"""Levinson's recursion backwards, which whitens the stationary state of an autoregression u."""

from __future__ import annotations

import numpy as np

from pymc_gaussmarkov._kernels.numba_internals import inner


@inner
def step_down(errors: np.ndarray, ar: np.ndarray) -> None:
    """Write in row k the weights of u's standardised error given its last k values.

    They are NaN unless u is stationary. The symmetric and antisymmetric parts are taken separately,
    which keeps the digits near a unit root.
    """
    errors[len(ar), 0] = 1.0
    for lag in range(len(ar)):
        errors[len(ar), lag + 1] = -ar[lag]
    for k in range(len(ar), 0, -1):
        r = errors[k]
        is_stationary = abs(r[k].real) < r[0].real
        q = np.sqrt((r[0] - r[k]) / (r[0] + r[k])) if is_stationary else np.nan * r[0]
        for j in range(k):
            errors[k - 1, j] = 0.5 * ((r[j] + r[k - j]) * q + (r[j] - r[k - j]) / q)


@inner
def pull_step_down(errors: np.ndarray, bars: np.ndarray, ar_bar: np.ndarray) -> None:
    """Run the adjoint of :func:`step_down`. ``bars`` has that of the errors, and is overwritten."""
    for k in range(1, len(ar_bar) + 1):
        r = errors[k]
        q, log_bar = np.sqrt((r[0] - r[k]) / (r[0] + r[k])), 0.0 * r[0]  # the adjoint of 2 log q
        for j in range(k):
            bar = 0.5 * bars[k - 1, j]
            log_bar += 0.5 * bar * ((r[j] + r[k - j]) * q - (r[j] - r[k - j]) / q)
            bars[k, j] += bar * (q + 1 / q)
            bars[k, k - j] += bar * (q - 1 / q)
        bars[k, 0] += log_bar / (r[0] - r[k]) - log_bar / (r[0] + r[k])
        bars[k, k] -= log_bar / (r[0] - r[k]) + log_bar / (r[0] + r[k])
    for lag in range(len(ar_bar)):
        ar_bar[lag] -= bars[len(ar_bar), lag + 1]
