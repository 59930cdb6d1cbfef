"""The log density and the draws of rows whose errors have any covariance."""

from __future__ import annotations

from functools import partial

import numpy as np
import pytensor
import pytensor.tensor as pt
from pytensor.graph import Constant
from pytensor.tensor import TensorVariable

from pymc_gaussmarkov._inputs.noise import EIGENVALUE_SLACK, SMALLEST_PIVOT
from pymc_gaussmarkov._methods.filter import Sequential, as_batch, totals_like


def correlated_logp(rows: Sequential, noise: TensorVariable, y: TensorVariable) -> TensorVariable:
    """Return the log density of y under the noise covariance.

    ``rows`` is the filter for its diagonal.
    """
    if y.ndim == 1:
        return _of_one_vector(rows, noise, y)
    # Each has its own missing rows, and so its own factor.
    totals = pytensor.map(partial(_of_one_vector, rows, noise), [as_batch(y)], return_updates=False)
    return totals_like(totals, y)


def correlated_errors(
    noise: TensorVariable, white: TensorVariable
) -> tuple[TensorVariable, TensorVariable]:
    """Return correlated errors made from standard normals, and whether ``noise`` is valid."""
    scale, correlation = _correlation(noise)
    values, vectors = pt.linalg.eigh(correlation)
    errors = ((white * pt.sqrt(pt.maximum(values, 0))) @ vectors.T) * scale
    return errors, values.min() >= -EIGENVALUE_SLACK


def _of_one_vector(rows: Sequential, noise: TensorVariable, y: TensorVariable) -> TensorVariable:
    """Apply Lemma 1 to one y, after the filter has whitened the path and the diagonal of the noise.

    With T that whitening and E the rest of the noise covariance, T y has covariance I + T E Tᵀ.
    That matrix is well scaled however wide the prior is, whereas C + noise_cov is not.
    """
    identity = pt.eye(y.shape[0], dtype="float64")
    white, log_scale = rows.whiten(y)
    rest = 0.5 * (noise + noise.T) * (1 - identity)
    factor = pt.linalg.cholesky(identity + rows.whiten_columns(rows.whiten_columns(rest, y).T, y))
    pivots = pt.diagonal(factor)
    regular = pt.all(pivots**2 > SMALLEST_PIVOT)
    if not isinstance(noise, Constant):
        regular &= _is_covariance(noise, identity)
    safe = pt.switch(regular, factor, identity)
    standard = pt.linalg.solve_triangular(safe, white, lower=True, b_ndim=1, check_finite=False)
    logp = log_scale - pt.log(pt.diagonal(safe)).sum() - 0.5 * (standard**2).sum()
    return pt.switch(regular & ~pt.isnan(logp), logp, -np.inf)


def _correlation(noise: TensorVariable) -> tuple[TensorVariable, TensorVariable]:
    scale = pt.sqrt(abs(pt.diagonal(noise)))
    safe = pt.switch(scale > 0, scale, 1.0)
    return scale, noise / (safe[:, None] * safe)


def _is_covariance(noise: TensorVariable, identity: TensorVariable) -> TensorVariable:
    _, correlation = _correlation(noise)
    factor = pt.linalg.cholesky(correlation + EIGENVALUE_SLACK * identity)
    symmetric = pt.all(abs(correlation - correlation.T) <= EIGENVALUE_SLACK)
    return symmetric & pt.all(pt.diagonal(factor) > 0)
