"""A variable's log density and its prior draws, by whichever filter suits it."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import pytensor.tensor as pt
from pytensor.graph import Variable
from pytensor.raise_op import CheckAndRaise
from pytensor.tensor import TensorVariable

from pymc_gaussmarkov._methods.correlated.logp import correlated_errors
from pymc_gaussmarkov._methods.filter import batch_like
from pymc_gaussmarkov._methods.looped.latent import shock_count, walk
from pymc_gaussmarkov._methods.root import Root
from pymc_gaussmarkov._methods.sequential import has_innovations
from pymc_gaussmarkov._methods.system import GraphSystem
from pymc_gaussmarkov._methods.unrolled.latent import InnovationRoot
from pymc_gaussmarkov._support.compat import standard_normal
from pymc_gaussmarkov._support.graphs import Values, is_finite
from pymc_gaussmarkov._support.kernel_op import Shape
from pymc_gaussmarkov._terms.padding import Padding
from pymc_gaussmarkov._terms.spec import Spec
from pymc_gaussmarkov._terms.terms import Term
from pymc_gaussmarkov._terms.values import Inputs
from pymc_gaussmarkov._terms.vectors import packed_draw, vector_mean

_cannot_draw = CheckAndRaise(
    ValueError,
    "cannot draw from a Gauss-Markov variable: a parameter or the noise is invalid (such as a "
    "negative scale), or x is outside the process's domain; check the priors and x0",
)


def log_density(spec: Spec, inputs: Inputs, y: TensorVariable) -> TensorVariable:
    """Return the log density of y, of shape ``y.shape[:-1]``.

    Rows where y is NaN are integrated out.
    """
    y = pt.cast(y, "float64")
    if y.ndim == 0:
        raise ValueError("the value is a scalar; pass one value per row of x")
    # Under a noise_cov, each member of a batch is filtered by itself.
    return GraphSystem(spec, inputs, has_batch=y.ndim > 1 and not spec.correlated).logp(y)


def whitened(
    spec: Spec, inputs: Inputs, root: Root, path: TensorVariable, shape: Shape
) -> TensorVariable:
    """Return the smallest normals that a root maps to this path, or as near to it as it can."""

    def noisy_logp(y: TensorVariable, variance: TensorVariable) -> TensorVariable:
        noisy = inputs.but(noise=variance)
        system = GraphSystem(replace(spec, separable=True), noisy, has_batch=y.ndim > 1)
        return system.filter(noisy).logp(y)

    return root.invert(path, shape, prior_mean(spec, inputs), noisy_logp)


def _normal_sets(spec: Spec) -> int:
    """Return how many arrays of standard normals a draw takes."""
    return 1 + spec.correlated if has_innovations(spec.process) else shock_count(spec.process) + 1


def _signal(
    spec: Spec, inputs: Inputs, white: TensorVariable
) -> tuple[TensorVariable, TensorVariable]:
    """Return a draw of y without any correlated errors, and whether its parameters are valid."""
    zero = pt.constant(0.0, dtype="float64")
    inputs = inputs.but(noise=zero) if spec.correlated else spec.with_variance(inputs)
    if has_innovations(spec.process):
        y, _, density = InnovationRoot(spec.process, inputs).colour(white[0])
        return y, pt.all(is_finite(density))
    lines = pt.moveaxis(white[:-1], 0, -2)
    if lines.ndim != 3:
        batch = pt.prod(lines.shape[:-2]) if lines.ndim > 3 else 1
        lines = lines.reshape((batch, shock_count(spec.process), lines.shape[-1]))
    path = batch_like(walk(spec.process, inputs, lines), white[0])
    return path + inputs.offset + pt.sqrt(inputs.noise) * white[-1], pt.constant(True, dtype="bool")


def _without_packed(spec: Spec, inputs: Inputs) -> tuple[Spec, Inputs, list[Term]]:
    """Take out the packed terms, and add their means to the offset."""
    process = spec.process
    chosen = [i for i, term in enumerate(process.terms) if term.is_packed]
    if not (terms := [process.terms[i] for i in chosen]):
        return spec, inputs, terms
    means = (vector_mean(term, inputs, inputs.loadings[term.name or ""]) for term in terms)
    return (
        replace(spec, process=process.without(chosen)),
        inputs.but(offset=sum(means, inputs.offset)),
        terms,
    )


def prior_draw(
    spec: Spec, inputs: Inputs, rng: Variable, batch: Shape
) -> tuple[Variable, TensorVariable]:
    """Return the generator's next state, and a draw of y with these batch dims."""
    spec, inputs, packed = _without_packed(spec, inputs)
    added: Values | float = 0.0
    for term in packed:
        series = term.series(inputs.group) + pt.zeros(inputs.rows, "int64")
        rng, normals = standard_normal(rng, (pt.prod([1, *batch]), series.max() + 1, term.width))
        contribution = packed_draw(term, inputs, inputs.loadings[term.name or ""], series, normals)
        added = added + contribution.reshape((*batch, contribution.shape[-1]))
    longer, given = spec, inputs
    if spec.process.needs_fillers:
        padding = Padding.of(spec.process, inputs)
        longer, given = replace(spec, process=padding.process), padding.inputs(inputs)
    next_rng, white = standard_normal(rng, (_normal_sets(longer), *batch, given.rows))
    y, valid = _signal(longer, given, white)
    if spec.process.needs_fillers:
        white = white[..., padding.count :]
        shape = (*y.type.shape[:-1], *pt.as_tensor(inputs.x).type.shape)
        y = pt.specify_shape(y[..., padding.count :], shape)
    if spec.correlated:
        errors, is_covariance = correlated_errors(inputs.noise, white[-1])
        y, valid = y + errors, valid & is_covariance
    y = y + added if packed else y
    y = _cannot_draw(y, valid & pt.all(is_finite(y)))
    lacking = spec.rows_lacking()
    return next_rng, y if lacking is None else pt.switch(lacking, np.nan, y)


def prior_mean(spec: Spec, inputs: Inputs) -> TensorVariable:
    spec, inputs, _ = _without_packed(replace(spec, process=spec.process.without_tables()), inputs)
    return _signal(spec, inputs, pt.zeros((_normal_sets(spec), inputs.rows)))[0]
