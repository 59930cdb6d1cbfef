"""Every use of the parts of PyMC and PyTensor that their manuals do not promise."""

from __future__ import annotations

import inspect
import warnings
from collections.abc import Callable, Mapping, Sequence
from functools import partial, wraps
from pickle import PicklingError
from typing import Any, NamedTuple, NoReturn

import pymc as pm
import pytensor.tensor as pt
from pymc import Model
from pymc.distributions.distribution import _support_point as support_point_dispatch
from pymc.distributions.distribution import support_point
from pymc.distributions.moments.means import mean as expected_value
from pymc.distributions.shape_utils import _change_dist_size as resize_dispatch
from pymc.initial_point import InitialPoint, make_initial_point_expression, make_initial_point_fn
from pymc.logprob.abstract import _logprob as logp_dispatch
from pymc.logprob.transform_value import TransformedValue, transform_values
from pymc.model.core import MODEL_MANAGER, BlockModelAccess
from pymc.model.fgraph import clone_model
from pymc.progress_bar import default_progress_theme as progress_theme
from pymc.pytensorf import normalize_rng_param
from pymc.sampling.forward import sample_posterior_predictive, sample_prior_predictive
from pymc.stats import log_density
from pytensor.graph import Apply, FunctionGraph, Op, Variable
from pytensor.graph.replace import _vectorize_node as vectorize_dispatch
from pytensor.link.numba.dispatch.basic import generate_fallback_impl
from pytensor.link.numba.dispatch.basic import register_funcify_and_cache_key as register_numba
from pytensor.tensor.random.op import RNGConsumerOp

__all__ = [
    "expected_value",
    "logp_dispatch",
    "progress_theme",
    "register_numba",
    "resize_dispatch",
    "support_point",
    "support_point_dispatch",
    "vectorize_dispatch",
]

# PyMC 6 has frozen models too.
ANY_MODEL = getattr(pm.model.core, "BaseModel", pm.Model)


class _NeverPickled:
    """Stands for an Op and its node, so that Numba calls it by its address.

    If it can, Numba pickles whatever its code calls in Python, and copies those bytes at every
    call. An Op may hold a whole trace.
    """

    def __init__(self, node: Apply) -> None:
        self.node, self.outputs, self.dprint = node, node.outputs, node.dprint

    def perform(self, _: Any, inputs: Sequence[Any], output_storage: list[list]) -> None:
        self.node.op.perform(self.node, inputs, output_storage)

    def __reduce__(self) -> NoReturn:
        raise PicklingError("compiled code that calls an Op in Python belongs to its process")


def run_in_python_under_numba(op_type: type[Op]) -> None:
    """Have Numba call the Op's ``perform``, without the warning meant for slow samplers."""

    @register_numba(op_type)
    def fallback(op: Op, node: Apply, **_: Any) -> tuple[Callable[..., Any], None]:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Numba will use object mode")
            stand_in: Any = _NeverPickled(node)
            return generate_fallback_impl(stand_in, stand_in), None


def is_random(variable: Variable) -> bool:
    """Return whether the variable is a random one, also of ``pymc.dims``."""
    return variable.owner is not None and isinstance(variable.owner.op, RNGConsumerOp)


def current_model() -> Any:
    """Return the model of the ``with`` block, or None.

    This looks past the barrier that ``CustomDist`` sets.
    """
    models = reversed(MODEL_MANAGER.active_contexts)
    return next((model for model in models if not isinstance(model, BlockModelAccess)), None)


def require_model(model: Any, argument: str = "model") -> Model:
    """Return the model that was given, or else that of the ``with`` block."""
    if model is None and (model := current_model()) is None:
        raise TypeError("there is no model; pass model=, or call this inside `with model:`")
    if not isinstance(model, ANY_MODEL):
        raise TypeError(f"{argument} is a {type(model).__name__}; pass a pm.Model")
    return model


def new_rng(rng: Variable | None) -> Variable:
    if rng is None and hasattr(pt.random, "shared_rng"):
        return pt.random.shared_rng(seed=None)
    return normalize_rng_param(rng)


def value_before_transform(value: Variable, transform_type: type) -> Variable | None:
    """Return the sampler's variable, if ``value`` comes from it through that transform alone."""
    if value.owner is not None and isinstance(value.owner.op, TransformedValue):
        raw = value.owner.inputs[1]
        if isinstance(getattr(raw.tag, "transform", None), transform_type):
            return raw
    return None


def running(*functions: Callable[..., Any]) -> Mapping[str, Any]:
    """Return the local variables of the innermost running call of these functions, if any.

    A variable keeps no link to its model or to a trace, and PyMC has no hook that gives them.
    """
    codes, frame = {inspect.unwrap(f).__code__ for f in functions}, inspect.currentframe()
    while frame is not None and frame.f_code not in codes:
        frame = frame.f_back
    return {} if frame is None else frame.f_locals


def being_observed() -> set[str]:
    """Return the names that a running ``pm.observe`` is giving data."""
    return {variable.name for variable in running(pm.observe).get("vars_to_observations", ())}


class CallOnTrace(NamedTuple):
    """The arguments of a call of PyMC's that goes through the draws of a trace."""

    model: Model
    idata: Any  # None if only the draws were given
    draws: Any  # a Dataset, or a list of points
    sample_dims: Sequence[str]
    is_apart: bool  # its result is not for the trace's own group
    position: int = 0  # of the draw that it has reached


def predictive_call() -> CallOnTrace | None:
    """Return the arguments of a running ``pm.sample_posterior_predictive``."""
    if not (call := running(sample_posterior_predictive)):
        return None
    _list_observed_once(call["model"])
    draws = list(call["trace"].points()) if hasattr(call["trace"], "points") else call["trace"]
    arguments = call["model"], call["idata"], draws, call["sample_dims"], call["predictions"]
    return CallOnTrace(*arguments, call.get("idx", 0))


def wrap_log_densities(wrapper: Callable[..., Any]) -> None:
    """Have ``pm.compute_log_likelihood`` and ``compute_log_prior`` go through a function.

    It gets the one that they both call, and then its keyword arguments. They offer no hook.
    """
    original = inspect.unwrap(log_density.compute_log_density)
    log_density.compute_log_density = wraps(original)(partial(wrapper, original))


class RefusalInRewrite(ValueError, AssertionError):
    """A ValueError that leaves a rewrite. PyTensor only logs any but an AssertionError."""


def models_in_use() -> list[Model]:
    """Return the model of the ``with`` block, and that of a call of PyMC's that opens none."""
    drawing = running(sample_posterior_predictive, sample_prior_predictive, make_initial_point_fn)
    building = running(ANY_MODEL.logp, ANY_MODEL.replace_rvs_by_values)
    found = current_model(), drawing.get("model"), building.get("self")
    return [model for model in found if model is not None]


def graph_in_rewrite() -> FunctionGraph | None:
    """Return the graph in which PyMC is applying the transforms, for a logp or an initial point."""
    call = running(transform_values.fn, make_initial_point_expression)
    return call.get("fgraph", call.get("initial_point_fgraph"))


def initial_values_in(graph: FunctionGraph) -> dict[str, Variable]:
    """Return, by name, what stands for each variable while PyMC builds the graph of an initial
    point.
    """
    marked = (v for v in graph.outputs if v.owner and isinstance(v.owner.op, InitialPoint))
    return {variable.owner.inputs[0].name: variable for variable in marked}


def operands(combination: Any) -> list[Any]:
    """Return what a sum or a product of ``pm.gp`` covariances is made of."""
    return combination._factor_list


def clone_without_initial_values(model: Model) -> Model:
    """Clone a model without its initial values, since ``clone_model`` refuses one that has any."""
    bare = object.__new__(type(model))
    vars(bare).update(vars(model))
    bare.rvs_to_initial_values = dict.fromkeys(model.rvs_to_initial_values)
    return clone_model(bare)


def with_observed(model: Model, values: Mapping[str, Any]) -> Model:
    """Return a copy of the model in which these variables have other observed values."""
    return pm.observe(clone_without_initial_values(model), dict(values))


def _list_observed_once(model: pm.Model) -> None:
    """Undo PyMC 5's ``sample_posterior_predictive``, which lists each observed variable again.

    The model would have no log density afterwards. Its own list refuses to lose an entry.
    """
    list.__init__(model.observed_RVs, list(dict.fromkeys(model.observed_RVs)))
