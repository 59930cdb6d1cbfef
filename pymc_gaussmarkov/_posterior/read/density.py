"""A model's log density at the draws of a trace."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pytensor.tensor as pt
from pymc import Model
from pymc.logprob import conditional_logp
from pytensor.graph import ancestors
from pytensor.tensor import TensorVariable

from pymc_gaussmarkov._distributions.conditional_op import ConditionalRV
from pymc_gaussmarkov._distributions.random_variable import MarkovRV
from pymc_gaussmarkov._posterior.condition.many_points import ManyPoints
from pymc_gaussmarkov._posterior.condition.progress import Progress
from pymc_gaussmarkov._posterior.read.expressions import bind
from pymc_gaussmarkov._posterior.read.trace import Trace
from pymc_gaussmarkov._support.graphs import as_plain_tensor, substitute

_CHECKED_DRAWS = 8  # at which the sampler's record of the log density is compared with the model's


def fitted_variables(model: Model) -> list[TensorVariable]:
    """Return the free variables, without the conditionals that may have been added after a fit."""
    read = set(ancestors([*model.observed_RVs, *model.potentials]))
    return [rv for rv in model.free_RVs if rv in read or not isinstance(rv.owner.op, ConditionalRV)]


def log_densities(
    model: Model, draws: dict[str, np.ndarray], progressbar: bool, *, of_prior: bool = False
) -> np.ndarray:
    """Return the model's log density at each draw, in the variables' own units.

    That ``of_prior`` leaves out the observed variables and the latent paths.
    """
    free = {rv: rv.type(name=rv.name) for rv in fitted_variables(model)}
    values = free | {rv: model.rvs_to_values[rv] for rv in model.observed_RVs}
    # In the model's order, so that the same model finds its compiled code in the cache.
    counted = [rv for rv in free if not isinstance(rv.owner.op, MarkovRV)] if of_prior else values
    terms = [*map(conditional_logp(values).get, map(values.get, counted))]
    terms += substitute(model.potentials, values, ())
    total = pt.sum([as_plain_tensor(term).sum() for term in terms])
    inputs, arrays = list(free.values()), [draws[rv.name].astype(rv.dtype) for rv in free]
    function = ManyPoints(inputs, total)
    function.check(arrays)
    with Progress("Weighing ...", len(arrays[0]), progressbar) as bar, np.errstate(all="ignore"):
        return function(arrays, bar.advance)


def evaluated(model: Model, trace: Trace, values: Sequence[TensorVariable]) -> list[np.ndarray]:
    """Return expressions in the model's variables, each with a leading axis of all the draws."""
    function, arrays = bind(model, trace, values)
    blocks = [
        [np.broadcast_to(values, (count, *values.shape[1:])) for values in function(block)]
        for count, block in trace.blocks(arrays)
    ]
    return [np.concatenate(of_blocks) for of_blocks in zip(*blocks, strict=True)]


def log_jacobians(model: Model, trace: Trace) -> np.ndarray | None:
    """Return what the model's transforms add to the log density that a sampler records.

    It is None if the model has a latent path, whose transforms are too dear to invert.
    """
    total = pt.constant(0.0, dtype="float64")
    for rv in fitted_variables(model):
        if isinstance(rv.owner.op, MarkovRV):
            return None
        if (transform := model.rvs_to_transforms[rv]) is not None:
            value = transform.forward(rv, *rv.owner.inputs)
            total += as_plain_tensor(transform.log_jac_det(value, *rv.owner.inputs)).sum()
    return evaluated(model, trace, [total])[0]


class Record(NamedTuple):
    """What the log density that a sampler recorded says of a model."""

    agrees: bool | None  # None if it cannot be told
    densities: np.ndarray | None = None  # the model's own at each draw, up to a constant


def compare_with_record(model: Model, trace: Trace) -> Record:
    """Return whether the trace was sampled from this model, going by a few draws' ``lp``."""
    found = (trace.recorded("sample_stats", name) for name in ("lp", "logp"))
    lp = next(
        (values for values in found if values is not None and values.shape == trace.shape), None
    )
    free, observed = fitted_variables(model), {rv.name for rv in model.observed_RVs}
    # Where several step methods take turns, each records the density part of the way through.
    if (
        lp is None
        or model.discrete_value_vars
        or {"accept", "nstep_out"} & set(trace.groups["sample_stats"])
    ):
        return Record(None)
    is_whole = all(rv.name in trace.draws for rv in free)
    is_whole &= observed == set(trace.groups.get("observed_data", observed))
    if not (free and is_whole) or (jacobians := log_jacobians(model, trace)) is None:
        return Record(None)
    arrays = trace.thinned([trace.variable(model, rv) for rv in free], _CHECKED_DRAWS)
    some = np.linspace(0, trace.size - 1, _CHECKED_DRAWS).astype(int)
    exact = log_densities(
        model, {rv.name: array for rv, array in zip(free, arrays, strict=True)}, False
    )
    for sign in (1, -1):  # some samplers record the potential energy
        densities = sign * lp.values.ravel() - jacobians
        if (
            np.isfinite(exact).all()
            and np.ptp(densities[some] - exact) <= 1e-3 + 1e-8 * abs(exact).max()
        ):
            return Record(True, densities)
    return Record(False)
