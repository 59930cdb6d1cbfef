"""A variable's log density and its prior draws, by whichever filter suits it."""

from __future__ import annotations

from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.graph import Constant, vectorize_graph
from pytensor.raise_op import CheckAndRaise
from pytensor.tensor import TensorVariable

from pymc_gaussmarkov._filters.interface import Filter
from pymc_gaussmarkov._filters.pooled import PooledFilter, sequential_filter
from pymc_gaussmarkov._inputs.noise import EIGENVALUE_SLACK, SMALLEST_PIVOT
from pymc_gaussmarkov._routes import Route, choose_route
from pymc_gaussmarkov._spec import Inputs, Spec
from pymc_gaussmarkov._support.graphs import current_value, is_finite, is_zero

_cannot_draw = CheckAndRaise(
    ValueError,
    "cannot draw from a Gauss-Markov variable: a parameter or the noise is invalid (such as a "
    "negative scale), or x is outside the process's domain; check the priors and x0",
)


def filter_for(spec: Spec, inputs: Inputs, obstacle: str | None = None) -> Filter:
    """Of a noise_cov, it takes the diagonal. An ``obstacle`` asks for a sequential filter."""
    process, inputs = spec.process, spec.with_own_variance(inputs)
    if process.is_shared:
        x, group = current_value(inputs.x), current_value(inputs.group)
        known = inputs.group if x is None or group is None else group
        noisy = spec.noise is not None and not is_zero(inputs.noise)
        if choose_route(process, x, known, obstacle or spec.obstacle, noisy=noisy) is Route.POOLED:
            return PooledFilter(process, inputs, x, group)  # type: ignore[arg-type]
    return sequential_filter(process, inputs)


def batch_obstacle(values: TensorVariable) -> str | None:
    return "the variable has batch dims" if values.ndim > 1 else None


def log_density(spec: Spec, inputs: Inputs, y: TensorVariable) -> TensorVariable:
    """Of shape ``y.shape[:-1]``. Rows where y is NaN are integrated out."""
    y = pt.cast(y, "float64")
    if y.ndim == 0:
        raise ValueError("the value is a scalar; pass one value per row of x")
    if not spec.correlated:
        return filter_for(spec, inputs, batch_obstacle(y)).logp(y)
    if y.ndim == 1:
        return _dense_log_density(spec, inputs, y)
    one = pt.tensor(dtype="float64", shape=y.type.shape[-1:])
    return vectorize_graph(_dense_log_density(spec, inputs, one), {one: y})


def _dense_log_density(spec: Spec, inputs: Inputs, y: TensorVariable) -> TensorVariable:
    """Lemma 1, after the filter has whitened the path and the diagonal of the noise.

    With T that whitening and E the rest of the noise covariance, T y has covariance I + T E Tᵀ.
    That matrix is well scaled however wide the prior is, whereas C + noise_cov is not.
    """
    rows: Any = filter_for(spec, inputs)
    noise, identity = inputs.noise, pt.eye(y.shape[0], dtype="float64")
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


def normal_sets(spec: Spec) -> int:
    """How many arrays of standard normals a draw takes: one for each independent part."""
    return len(spec.process.layers) + (spec.correlated or spec.process.is_shared)


def _parts(spec: Spec, inputs: Inputs, white: Any) -> tuple[Any, Any]:
    """The sum of the layers, each a panel of its own, and whether they are valid."""
    process, zero = spec.process, pt.constant(0.0, dtype="float64")
    if normal_sets(spec) == 1:
        y, _, density = sequential_filter(process, spec.with_variance(inputs)).colour(white[0])
        return y, pt.all(is_finite(density))
    y, valid = inputs.offset, pt.constant(True, dtype="bool")
    for i, members in enumerate(process.layers):
        series = process.terms[members[0]].series(inputs.group)
        bare = inputs.but(group=series, noise=zero, offset=zero)
        part, _, density = sequential_filter(process.part(members), bare).colour(white[i])
        y, valid = y + part, valid & pt.all(is_finite(density))
    return y, valid


def prior_draw(spec: Spec, inputs: Inputs, white: TensorVariable) -> TensorVariable:
    """y, from :func:`normal_sets` arrays of its shape, stacked."""
    y, valid = _parts(spec, inputs, white)
    if spec.correlated:
        scale, correlation = _correlation(inputs.noise)
        values, vectors = pt.linalg.eigh(correlation)
        y += ((white[-1] * pt.sqrt(pt.maximum(values, 0))) @ vectors.T) * scale
        valid &= values.min() >= -EIGENVALUE_SLACK
    elif spec.process.is_shared:
        y += pt.sqrt(spec.with_variance(inputs).noise) * white[-1]
    y = _cannot_draw(y, valid & pt.all(is_finite(y)))
    lacking = spec.rows_lacking()
    return y if lacking is None else pt.switch(lacking, np.nan, y)


def prior_mean(spec: Spec, inputs: Inputs) -> TensorVariable:
    return _parts(spec, inputs, [pt.zeros_like(inputs.x)] * normal_sets(spec))[0]
