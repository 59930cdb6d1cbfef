"""A variable's log density and its prior draws, by whichever filter suits it."""

from __future__ import annotations

from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.raise_op import CheckAndRaise
from pytensor.tensor import TensorVariable

from pymc_gaussmarkov._methods.choice import filter_for
from pymc_gaussmarkov._methods.correlated.logp import correlated_errors, correlated_logp
from pymc_gaussmarkov._methods.sequential import sequential_filter
from pymc_gaussmarkov._support.graphs import is_finite
from pymc_gaussmarkov._terms.spec import Spec
from pymc_gaussmarkov._terms.values import Inputs

_cannot_draw = CheckAndRaise(
    ValueError,
    "cannot draw from a Gauss-Markov variable: a parameter or the noise is invalid (such as a "
    "negative scale), or x is outside the process's domain; check the priors and x0",
)


def batch_obstacle(values: TensorVariable) -> str | None:
    return "the variable has batch dims" if values.ndim > 1 else None


def log_density(spec: Spec, inputs: Inputs, y: TensorVariable) -> TensorVariable:
    """Of shape ``y.shape[:-1]``. Rows where y is NaN are integrated out."""
    y = pt.cast(y, "float64")
    if y.ndim == 0:
        raise ValueError("the value is a scalar; pass one value per row of x")
    if not spec.correlated:
        return filter_for(spec, inputs, batch_obstacle(y)).logp(y)
    return correlated_logp(filter_for(spec, inputs), inputs.noise, y)  # type: ignore[arg-type]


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
        errors, is_covariance = correlated_errors(inputs.noise, white[-1])
        y, valid = y + errors, valid & is_covariance
    elif spec.process.is_shared:
        y += pt.sqrt(spec.with_variance(inputs).noise) * white[-1]
    y = _cannot_draw(y, valid & pt.all(is_finite(y)))
    lacking = spec.rows_lacking()
    return y if lacking is None else pt.switch(lacking, np.nan, y)


def prior_mean(spec: Spec, inputs: Inputs) -> TensorVariable:
    return _parts(spec, inputs, [pt.zeros_like(inputs.x)] * normal_sets(spec))[0]
