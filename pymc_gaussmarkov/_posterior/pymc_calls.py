"""PyMC's own calls on a trace, which give what they would give had the path been sampled.

``pm.sample_posterior_predictive`` draws through the data: the helpers compute the replicates for
all draws at once, and an Op hands them out. ``pm.compute_log_likelihood`` gives a density for each
row.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NoReturn

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import xarray as xr
from pymc.distributions.distribution import SymbolicRandomVariable
from pytensor.graph import Apply, FunctionGraph, Op, ancestors, node_rewriter
from pytensor.tensor import TensorVariable
from pytensor.tensor.random.op import RandomVariable
from pytensor.tensor.random.type import RandomGeneratorType

from pymc_gaussmarkov._distributions.conditional_op import ConditionalRV
from pymc_gaussmarkov._distributions.random_variable import (
    MarkovRV,
    NoisyGaussMarkovRV,
    PathVariable,
    find_variable,
)
from pymc_gaussmarkov._posterior.coefficients import find_coefficients, log_priors
from pymc_gaussmarkov._posterior.held_out.likelihood import RowLikelihood, read_observed
from pymc_gaussmarkov._posterior.held_out.propagation import held_out_draws, leave_one_out
from pymc_gaussmarkov._posterior.labelling import extended
from pymc_gaussmarkov._posterior.likelihood import compute_log_likelihood
from pymc_gaussmarkov._posterior.predictive.model import PredictiveModel
from pymc_gaussmarkov._posterior.predictive.path import PredictiveRV
from pymc_gaussmarkov._posterior.read.belonging import (
    changed_data,
    require_fitted_data,
    require_fitted_model,
)
from pymc_gaussmarkov._posterior.read.density import compare_with_record
from pymc_gaussmarkov._posterior.read.fitted import Fitted, paired
from pymc_gaussmarkov._posterior.read.trace import Trace, is_of_prior, same_values
from pymc_gaussmarkov._posterior.replicates import (
    GROUP,
    draw_replicates,
    has_leave_one_out,
)
from pymc_gaussmarkov._support import compat
from pymc_gaussmarkov._support.compat import new_trace, trace_groups
from pymc_gaussmarkov._support.graphs import current_value
from pymc_gaussmarkov._support.pymc_internals import (
    CallOnTrace,
    RefusalInRewrite,
    is_random,
    predictive_call,
    run_in_python_under_numba,
    with_observed,
    wrap_log_densities,
)
from pymc_gaussmarkov._terms.spec import Spec


class _Supplied(Op):
    """Gives the vector that a function returns for a seed."""

    def __init__(self, supply: Callable[[np.ndarray], np.ndarray], like: TensorVariable) -> None:
        self.supply, self.dtype, self.shape = supply, like.dtype, like.type.shape

    def make_node(self, seed: Any) -> Apply:
        return Apply(self, [pt.as_tensor(seed)], [pt.tensor(dtype=self.dtype, shape=self.shape)])

    def do_constant_folding(self, fgraph: FunctionGraph, node: Apply) -> bool:
        return False

    def perform(self, node: Apply, inputs: Sequence[np.ndarray], output_storage: list) -> None:
        output_storage[0][0] = np.array(self.supply(np.array(inputs[0]).view(np.uint64)))


def _not_under_jax(op: _Supplied, **_: Any) -> NoReturn:
    raise NotImplementedError(
        "a path is drawn through the data in Python, so not under JAX; leave out that mode"
    )


run_in_python_under_numba(_Supplied)
compat.register_jax(_Supplied, _not_under_jax)


def _trace_of(call: CallOnTrace) -> Trace:
    """Return the call's trace, with its draws in the order in which PyMC takes them."""
    if isinstance(call.draws, list):
        stacks = {name: np.array([point[name] for point in call.draws]) for name in call.draws[0]}
        dims = {
            k: ["draw", *(f"{k}_dim_{i}" for i in range(v.ndim - 1))] for k, v in stacks.items()
        }
        draws = xr.Dataset({k: (dims[k], v) for k, v in stacks.items()})
        return Trace(draws.assign_coords(draw=range(len(call.draws))))
    trace = Trace(call.draws if call.idata is None else call.idata)
    if trace.dims == tuple(call.sample_dims):
        return trace
    stacked = trace.draws.stack(sample=call.sample_dims, create_index=False)
    return Trace(call.draws if call.idata is None else call.idata, draws=stacked)


def _variable_of(spec: Spec, variables: Sequence[TensorVariable]) -> TensorVariable | None:
    return next((rv for rv in variables if getattr(rv.owner.op, "spec", None) is spec), None)


def _refuse_redrawn(name: str, inputs: Sequence[TensorVariable], names: Any = None) -> None:
    """Raise if the call draws anew a variable that the path is conditioned on."""
    for node in ancestors(inputs):
        if is_random(node) and node.name and (names is None or node.name in names):
            raise ValueError(
                f"the path of {name!r} is conditioned on {node.name!r}, which this call would draw "
                "anew. Pass a trace that has it, and leave it out of var_names and sample_vars; if "
                "it is observed, draw in gm.predictive_model(model)"
            )


def _as_fitted(call: CallOnTrace, trace: Trace, name: str) -> Fitted:
    """Return the variable with the trace. Rows that follow the fitted ones count as missing."""
    model = call.model.root
    rv = find_variable(model, model[name], "model")  # which refuses batch dims
    y = np.asarray(current_value(model.rvs_to_values[rv]), dtype=float)
    recorded = trace.recorded("observed_data", name)
    count = len(y) if recorded is None else recorded.size
    if recorded is not None and count < len(y) and same_values(recorded.values, y[:count]):
        shorter = with_observed(model, {name: np.where(np.arange(len(y)) < count, y, np.nan)})
        if compare_with_record(shorter, trace).agrees:
            return paired(trace, shorter, shorter[name])
    require_fitted_data(trace, model, rv)
    require_fitted_model(trace, model, rv)
    return paired(trace, model, rv)


class _Replicates:
    """Supplies a variable's replicates, for the draw that the call has reached.

    ``draw`` takes what ``read`` finds in a call, and a seed. A frozen model keeps its compiled
    function, so each later call is read anew.
    """

    def __init__(self, read: Callable[[CallOnTrace], Any], draw: Callable[..., np.ndarray]) -> None:
        self.read, self.draw, self.first_call = read, draw, [read(predictive_call())]  # type: ignore[arg-type]

    def __call__(self, seed: np.ndarray) -> np.ndarray:
        call = predictive_call()
        assert call is not None
        if call.position == 0:
            found = self.draw(
                self.first_call.pop() if self.first_call else self.read(call), call, seed
            )
            self.values = found.reshape(-1, found.shape[-1])
        return self.values[call.position]


def _less_the_offset(fitted: Fitted, call: CallOnTrace, seed: np.ndarray) -> np.ndarray:
    is_held_out = has_leave_one_out(fitted.trace, fitted.name) and not call.is_apart
    return draw_replicates(fitted, "others" if is_held_out else "all", seed, False, 0.0)


def _replicate(node: Apply, call: CallOnTrace, trace: Trace) -> list[TensorVariable] | None:
    if (rv := _variable_of(node.op.spec, call.model.root.observed_RVs)) is None:
        return None
    if not (node.op.spec.noise or has_leave_one_out(trace, rv.name)):
        return None  # nothing is integrated out, so it is a new series as for any time series
    inputs = node.op.spec.inputs(node.inputs[2:])
    # An observed variable in the offset is replicated too, and the replicates follow it.
    _refuse_redrawn(rv.name, inputs.but(offset=inputs.x).flat())
    _refuse_redrawn(
        rv.name, [inputs.offset], {variable.name for variable in call.model.root.free_RVs}
    )
    supply = _Replicates(lambda now: _as_fitted(now, _trace_of(now), rv.name), _less_the_offset)
    next_rng, seed = compat.standard_normal(node.inputs[0], (4,))
    value = _Supplied(supply, node.outputs[1])(seed) + inputs.offset
    return [next_rng, node.outputs[1].type.filter_variable(value)]


def _check_prediction(node: Apply, call: CallOnTrace, trace: Trace) -> None:
    spec = node.op.spec
    spec.coordinates.require_own(call.model)
    given = spec.inputs(node.inputs[2:])
    _refuse_redrawn(spec.name, [given.y, *given.fitted.flat()], trace.draws)
    require_fitted_data(trace, spec.model, spec.model[spec.name], is_vouched=True)
    require_fitted_model(trace, spec.model, spec.model[spec.name])


def _check_conditional(node: Apply, call: CallOnTrace, trace: Trace) -> None:
    model = call.model.root
    rv = _variable_of(node.op.spec.fitted, model.basic_RVs)
    if rv is not None and changed_data(model, rv):
        require_fitted_data(trace, model, rv)


@node_rewriter([MarkovRV, PredictiveRV, ConditionalRV])
def _through_the_data(fgraph: FunctionGraph, node: Apply) -> list[TensorVariable] | None:
    """In ``pm.sample_posterior_predictive``, check the trace, and condition on the fitted rows."""
    call = predictive_call()
    if call is None or not fgraph.clients[node.outputs[1]] or is_of_prior(call.idata):
        return None
    try:
        if isinstance(node.op, MarkovRV):
            return _replicate(node, call, _trace_of(call))
        check = _check_prediction if isinstance(node.op, PredictiveRV) else _check_conditional
        return check(node, call, _trace_of(call))
    except (ValueError, TypeError) as error:
        raise RefusalInRewrite(str(error)) from None


compat.rewrite_first(_through_the_data, position=-98)  # once the conditionals read their data


def _wants_held_out(call: CallOnTrace, name: str) -> bool:
    is_marked = call.idata is not None and "log_likelihood" in (trace_groups(call.idata) or ())
    is_marked = is_marked and has_leave_one_out(Trace(call.idata), name, unmarked="the path")
    return is_marked and not call.is_apart


def _given_the_others(likelihood: RowLikelihood, call: CallOnTrace, seed: np.ndarray) -> np.ndarray:
    fitted = likelihood.fitted
    if _wants_held_out(call, likelihood.name):
        return held_out_draws(likelihood, leave_one_out(likelihood, False), seed)
    (f,) = fitted.trace.flatten([fitted.trace.variable(fitted.model, fitted.rv)])
    return likelihood.draw(f[:, likelihood.rows], np.random.SeedSequence(seed))


@node_rewriter([RandomVariable, SymbolicRandomVariable])
def _through_a_latent_path(fgraph: FunctionGraph, node: Apply) -> dict[Any, Any] | None:
    """In ``pm.sample_posterior_predictive``, hold out what a trace's log likelihood holds out."""
    value = node.default_output()
    if isinstance(node.op, PathVariable) or not (value.name and fgraph.clients[value]):
        return None
    if (call := predictive_call()) is None or not _wants_held_out(call, name := value.name):
        return None
    if isinstance(call.model, PredictiveModel):
        return None

    def read(now: CallOnTrace) -> RowLikelihood:
        found = read_observed(now.idata, now.model, name)
        assert isinstance(found, RowLikelihood)
        return RowLikelihood(replace(found.fitted, trace=_trace_of(now)), found.rv)

    try:
        supply = _Replicates(read, _given_the_others)
    except (ValueError, TypeError) as error:
        raise RefusalInRewrite(str(error)) from None
    rng = next(given for given in node.inputs if isinstance(given.type, RandomGeneratorType))
    return {value: _Supplied(supply, value)(compat.standard_normal(rng, (4,))[1])}


compat.rewrite_first(_through_a_latent_path, position=-97)


def _log_densities(
    original: Callable[..., Any],
    idata: Any,
    *,
    var_names: Sequence[str] | None = None,
    extend_inferencedata: bool = True,
    model: pm.Model | None = None,
    kind: str = "likelihood",
    **options: Any,
) -> Any:
    """Give PyMC's log likelihood ours for each row, and its log prior that of the coefficients."""
    model = pm.modelcontext(model)
    if kind == "prior":
        theirs = [rv.name for rv in model.free_RVs]
        ours = [
            effect.key
            for effect in find_coefficients(model.root)
            if effect.key in idata["posterior"]
        ]
    else:
        theirs = [rv.name for rv in model.observed_RVs]
        noisy = (rv for rv in model.observed_RVs if isinstance(rv.owner.op, NoisyGaussMarkovRV))
        ours = [rv.name for rv in noisy if rv.ndim == 1]
    ours = [name for name in ours if var_names is None or name in var_names]
    theirs = [name for name in (theirs if var_names is None else var_names) if name not in ours]
    call = partial(original, idata, model=model, kind=kind, **options)
    if not ours:
        return call(var_names=var_names, extend_inferencedata=extend_inferencedata)
    group, before = f"log_{kind}", trace_groups(idata) or {}
    groups = {name: dataset for name, dataset in before.items() if name != group}
    if theirs:
        groups[group] = call(var_names=theirs, extend_inferencedata=False)
    if kind == "prior":
        groups[group] = extended(groups, group, log_priors(model.root, Trace(idata))[ours])
    else:
        scratch = new_trace({k: v for k, v in groups.items() if extend_inferencedata or k != GROUP})
        for name in ours:
            compute_log_likelihood(
                scratch, var_name=name, model=model, progressbar=options.get("progressbar", True)
            )
        groups = trace_groups(scratch) or {}
    if not extend_inferencedata:
        return groups[group]
    compat.set_groups(
        idata, {k: v for k, v in groups.items() if k in (group, GROUP, "predictions")}
    )
    return idata


wrap_log_densities(_log_densities)
