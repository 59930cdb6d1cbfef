"""Every use of the parts of PyMC and PyTensor that their manuals do not promise."""

from __future__ import annotations

import inspect
import warnings
from collections.abc import Callable, Iterator
from typing import Any

import pymc as pm
import pytensor.tensor as pt
from pymc import Model
from pymc.distributions.distribution import _support_point as support_point_dispatch
from pymc.distributions.distribution import support_point
from pymc.distributions.moments.means import mean as expected_value
from pymc.distributions.shape_utils import _change_dist_size as resize_dispatch
from pymc.initial_point import InitialPoint
from pymc.logprob.abstract import _logprob as logp_dispatch
from pymc.logprob.transform_value import TransformedValue
from pymc.model.core import MODEL_MANAGER, BlockModelAccess
from pymc.model.fgraph import clone_model
from pymc.progress_bar import default_progress_theme as progress_theme
from pymc.pytensorf import normalize_rng_param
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


def run_in_python_under_numba(op_type: type[Op]) -> None:
    """Have Numba call the Op's ``perform``, without the warning meant for slow samplers."""

    @register_numba(op_type)
    def fallback(op: Op, node: Apply, **_: Any) -> tuple[Callable[..., Any], None]:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Numba will use object mode")
            return generate_fallback_impl(op, node), None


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


def being_observed() -> set[str]:
    """Return the names that a running ``pm.observe`` is giving data."""
    frame = inspect.currentframe()
    while frame is not None and frame.f_code is not pm.observe.__code__:
        frame = frame.f_back
    return set() if frame is None else {v.name for v in frame.f_locals["vars_to_observations"]}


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


def at_hand(kind: type) -> Iterator[Any]:
    """Yield the objects of this type that the running functions have names for, from the innermost
    out.

    A variable keeps no link to the model or the graph that it is part of, so they are found this
    way.
    """
    frame = inspect.currentframe()
    while frame is not None:
        yield from (v for v in list(frame.f_locals.values()) if issubclass(type(v), kind))
        frame = frame.f_back


def models_at_hand() -> Iterator[Any]:
    """Yield the models that are being worked on.

    That of the ``with`` block comes first, but ``model=`` does not always open one.
    """
    if (model := current_model()) is not None:
        yield model
    yield from at_hand(ANY_MODEL)
