"""The log density and the prior draws, as PyTensor graphs around the filter."""

from __future__ import annotations

from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.graph import Constant, vectorize_graph
from pytensor.raise_op import CheckAndRaise
from pytensor.tensor import TensorVariable

from pymc_gaussmarkov._inputs.noise import EIGENVALUE_SLACK, SMALLEST_PIVOT
from pymc_gaussmarkov._kalman.filter import Layout, colour_sweep, filter_sweep
from pymc_gaussmarkov._kalman.rows import SortOrder, previous_x, sort_order
from pymc_gaussmarkov._kalman.state_space import FEATURES, GROUP, GROUPED
from pymc_gaussmarkov._spec import Spec, Tensors
from pymc_gaussmarkov._sweeps.op import apply_sweep
from pymc_gaussmarkov._sweeps.sweep import SHARED

_same_length = CheckAndRaise(
    ValueError,
    "x, the observed values, group, noise and offset must all have one entry per row; "
    "give them all to pm.set_data together",
)


class Filter:
    """The variable's rows, sorted, as the ports of the filter."""

    def __init__(self, spec: Spec, tensors: Tensors) -> None:
        self.x, self.space = tensors.x, spec.process.space
        x, group = tensors.x, tensors.group
        self.order: Any
        if isinstance(x, Constant) and isinstance(group, Constant):
            groups = np.broadcast_to(group.data, x.data.shape)
            order = sort_order(x.data, groups)
            self.order = (
                None if np.array_equal(order, np.arange(len(order))) else pt.constant(order)
            )
            x_previous = pt.constant(previous_x(x.data[order], groups[order]))
            x, group = pt.constant(x.data[order]), pt.constant(groups[order])
        else:
            group = group if group.ndim else pt.zeros_like(x, dtype="int64")
            self.order = SortOrder()(x, group, spec.order)
            x, group = x[self.order], group[self.order]
            earlier = pt.switch(pt.eq(group[1:], group[:-1]), x[:-1], np.nan)
            x_previous = pt.concatenate([np.array([np.nan]), earlier])

        noise = pt.diagonal(tensors.noise) if spec.dense else spec.noise_variance(tensors.noise)
        self.layout = Layout.of(noise.ndim > 0, tensors.offset.ndim > 0)
        self.ports = {
            GROUP: group,
            "x": x[None, None],
            "x_previous": x_previous[None, None],
            "with_mean": np.ones((1, 1, 1)),
            "noise": self.port(noise),
            "offset": self.port(tensors.offset),
        }
        if shared := spec.process.of_kind(SHARED, tensors.parameters):
            self.ports[SHARED] = pt.stack(shared)[None, :, None]
        if grouped := spec.process.of_kind(GROUPED, tensors.parameters):
            self.ports[GROUPED] = pt.stack(grouped)[None]
        if self.space.features:
            self.ports[FEATURES] = spec.process.features(tensors.parameters, x_previous, x, group)[
                None
            ]

    def sort(self, values: Any) -> TensorVariable:
        """Along the last axis."""
        if self.order is None:
            return values
        if (
            None in (values.type.shape[-1], self.x.type.shape[0])
            or values.type.shape[-1:] != self.x.type.shape
        ):
            # Indexing alone would pass over the end of a longer array in silence.
            values = _same_length(values, pt.eq(values.shape[-1], self.x.shape[0]))
        return values[..., self.order]

    def unsort(self, values: Any) -> TensorVariable:
        if self.order is None:
            return values
        return pt.zeros_like(values)[..., self.order].set(values)

    def port(self, values: Any) -> TensorVariable:
        """A scalar, or rows with any batch dims in front."""
        if values.ndim == 0:
            return values[None, None, None]
        values = self.sort(values)
        if values.ndim > 2:
            values = values.reshape((pt.prod(values.shape[:-1]), values.shape[-1]))
        return values[None, None] if values.ndim == 1 else values[:, None]

    def run(self, y: TensorVariable, *names: str, **ports: Any) -> list[TensorVariable]:
        arrays = {**self.ports, "y": self.port(y), **ports}
        complete = isinstance(y, Constant) and not np.isnan(y.data).any()
        return apply_sweep(
            filter_sweep(self.space, self.layout._replace(complete=complete)), arrays, *names
        )

    def colour(self, white: TensorVariable, *names: str) -> list[TensorVariable]:
        arrays = {**self.ports, "white": self.port(white)}
        return apply_sweep(colour_sweep(self.space, self.layout), arrays, *names)

    def rows_like(self, port: TensorVariable, like: TensorVariable) -> TensorVariable:
        """The inverse of :meth:`port`."""
        rows = port[0, 0] if like.ndim == 1 else port[:, 0].reshape(tuple(like.shape))
        return pt.specify_shape(self.unsort(rows), like.type.shape)


def totals_like(port: TensorVariable, like: TensorVariable) -> TensorVariable:
    """One number for each member of ``like``'s batch."""
    if like.ndim == 1:
        return port.sum()
    return pt.specify_shape(port.reshape(tuple(like.shape)[:-1]), like.type.shape[:-1])


def log_density(spec: Spec, tensors: Tensors, y: TensorVariable) -> TensorVariable:
    """Of shape ``y.shape[:-1]``. Rows where y is NaN are integrated out."""
    y = pt.cast(y, "float64")
    if y.ndim == 0:
        raise ValueError("the value is a scalar; pass one value per row of x")
    if not spec.dense:
        return totals_like(Filter(spec, tensors).run(y, "logp")[0], y)
    if y.ndim == 1:
        return _dense_log_density(spec, tensors, y)
    one = pt.tensor(dtype="float64", shape=y.type.shape[-1:])
    return vectorize_graph(_dense_log_density(spec, tensors, one), {one: y})


def _dense_log_density(spec: Spec, tensors: Tensors, y: TensorVariable) -> TensorVariable:
    """Lemma 1, after the filter has whitened the path and the diagonal of the noise.

    With T that whitening and E the rest of the noise covariance, T y has covariance I + T E Tᵀ.
    That matrix is well scaled however wide the prior is, whereas C + noise_cov is not.
    """
    rows, noise = Filter(spec, tensors), tensors.noise
    identity = pt.eye(y.shape[0], dtype="float64")
    log_scale, white = rows.run(y, "log_scale", "white")

    def whiten(matrix: TensorVariable) -> TensorVariable:
        masked = pt.switch(pt.isnan(y), np.nan, matrix)
        return rows.run(masked, "white", with_mean=np.zeros((1, 1, 1)))[0][:, 0]

    symmetric = 0.5 * (noise + noise.T)
    factor = pt.linalg.cholesky(identity + whiten(whiten(symmetric * (1 - identity)).T))
    pivots = pt.diagonal(factor)
    regular = pt.all(pivots**2 > SMALLEST_PIVOT)
    if not isinstance(noise, Constant):
        regular &= _is_covariance(noise, identity)
    safe = pt.switch(regular, factor, identity)
    standard = pt.linalg.solve_triangular(
        safe, white[0, 0], lower=True, b_ndim=1, check_finite=False
    )
    logp = log_scale.sum() - pt.log(pt.diagonal(safe)).sum() - 0.5 * (standard**2).sum()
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


def prior_draw(spec: Spec, tensors: Tensors, white: TensorVariable) -> TensorVariable:
    """y from standard normals of its shape. For ``noise_cov``, two sets of them, stacked."""
    extra, valid = 0.0, pt.constant(True, dtype="bool")
    if spec.dense:
        scale, correlation = _correlation(tensors.noise)
        values, vectors = pt.linalg.eigh(correlation)
        extra = ((white[1] * pt.sqrt(pt.maximum(values, 0))) @ vectors.T) * scale
        valid = values.min() >= -EIGENVALUE_SLACK
        tensors, white = tensors._replace(noise=pt.zeros_like(tensors.noise)), white[0]
    rows = Filter(spec, tensors)
    y, check = rows.colour(white, "y", "check")
    refuse = CheckAndRaise(
        ValueError,
        "cannot draw from a Gauss-Markov variable: a parameter or the noise is invalid (such as a "
        "negative scale), or x is outside the process's domain; check the priors and x0",
    )
    return refuse(rows.rows_like(y, white) + extra, valid & pt.all(pt.eq(check, 0)))


def prior_mean(spec: Spec, tensors: Tensors) -> TensorVariable:
    rows, zeros = Filter(spec, tensors), pt.zeros_like(tensors.x)
    return rows.rows_like(rows.colour(zeros, "y")[0], zeros)
