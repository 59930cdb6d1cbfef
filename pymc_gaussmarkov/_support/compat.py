"""Every difference between PyMC 5 and 6, and every use of their less public parts."""

from __future__ import annotations

import copy
import gc
import warnings
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import pymc as pm
import pytensor
import pytensor.tensor as pt
import xarray as xr
from pymc.distributions.distribution import _support_point as support_point_dispatch
from pymc.distributions.distribution import support_point
from pymc.distributions.shape_utils import _change_dist_size as resize_dispatch
from pymc.logprob.abstract import _logprob as logp_dispatch
from pymc.logprob.transform_value import TransformedValue
from pymc.model.core import MODEL_MANAGER, BlockModelAccess
from pymc.progress_bar import default_progress_theme as progress_theme
from pymc.pytensorf import normalize_rng_param
from pytensor.compile import optdb
from pytensor.graph import Op, Variable, ancestors
from pytensor.graph.rewriting.basic import graph_rewriter, in2out
from pytensor.graph.rewriting.db import RewriteDatabaseQuery
from pytensor.link.numba.cache import CACHED_SRC_FUNCTIONS, compile_numba_function_src
from pytensor.link.numba.dispatch.basic import generate_fallback_impl
from pytensor.link.numba.dispatch.basic import register_funcify_and_cache_key as register_numba
from pytensor.scalar.loop import ScalarLoop
from pytensor.scan.op import Scan
from pytensor.tensor.random.op import RNGConsumerOp

__all__ = [
    "logp_dispatch",
    "progress_theme",
    "register_numba",
    "resize_dispatch",
    "support_point",
    "support_point_dispatch",
]

PYMC_6 = int(pm.__version__.split(".")[0]) >= 6


class DifferentiableOp(Op):
    """Subclasses define ``pullback``, which PyTensor 2 calls ``L_op``."""

    if not hasattr(Op, "pullback"):

        def L_op(self, inputs: Any, outputs: Any, cotangents: Any) -> Any:
            return self.pullback(inputs, outputs, cotangents)


def function_from_source(source: str, name: str, scope: dict[str, Any]) -> Callable[..., Any]:
    return compile_numba_function_src(source, name, scope)


def cache_under(function: Callable[..., Any], key: str) -> None:
    """Have Numba keep the function in PyTensor's compile directory, under ``key``."""
    CACHED_SRC_FUNCTIONS[function] = key


def run_in_python_under_numba(op_type: type[Op]) -> None:
    """Have Numba call the Op's ``perform``, without the warning meant for slow samplers."""

    @register_numba(op_type)
    def fallback(op: Op, node: Any, **_: Any) -> tuple[Callable[..., Any], None]:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Numba will use object mode")
            return generate_fallback_impl(op, node), None


def register_jax(op_type: type[Op], convert: Callable[..., Any]) -> None:
    """Register a JAX lowering as a graph is rewritten for JAX, so that we never import JAX."""

    @graph_rewriter
    def register(fgraph: Any) -> None:
        from pytensor.link.jax.dispatch import jax_funcify

        jax_funcify.register(op_type)(convert)

    optdb.register(f"register_jax_{op_type.__name__}", register, "jax", position=100)


def rewrite_first(rewriter: Any) -> None:
    """Before any other rewrite, in every mode that rewrites at all."""
    tags = ("fast_run", "fast_compile", "minimum_compile")
    optdb.register(f"gaussmarkov{rewriter.__name__}", in2out(rewriter), *tags, position=-100)


def is_random(variable: Variable) -> bool:
    """Whether it is a random variable, of ``pymc.dims`` too."""
    return variable.owner is not None and isinstance(variable.owner.op, RNGConsumerOp)


def current_model() -> Any:
    """That of the ``with`` block, or None. It looks past the barrier that ``CustomDist`` sets."""
    models = reversed(MODEL_MANAGER.active_contexts)
    return next((model for model in models if not isinstance(model, BlockModelAccess)), None)


def model_of(variable: Variable) -> Any:
    """The model that has this free variable, or None. A variable keeps no link to its model."""

    def has_it(candidate: Any) -> bool:
        if not issubclass(type(candidate), getattr(pm.model.core, "BaseModel", pm.Model)):
            return False
        return any(rv is variable for rv in getattr(candidate, "free_RVs", ()))

    if has_it(model := current_model()):
        return model
    return next(filter(has_it, gc.get_objects()), None)


def read_observations_with(variable: Variable, read: Callable[[Any], Any]) -> None:
    """``pm.observe`` passes data straight to the variable's type, so that is where to read it."""
    variable.type = copy.copy(variable.type)
    variable.type.filter_variable = partial(_filter_variable, copy.copy(variable.type), read)


def _filter_variable(plain: Any, read: Callable[[Any], Any], value: Any, **kwargs: Any) -> Any:
    return plain.filter_variable(value if isinstance(value, Variable) else read(value), **kwargs)


def new_rng(rng: Variable | None) -> Any:
    if rng is None and hasattr(pt.random, "shared_rng"):
        return pt.random.shared_rng(seed=None)
    return normalize_rng_param(rng)


def standard_normal(rng: Variable, shape: Any) -> tuple[Any, Any]:
    """The generator's next state, and the draws."""
    next_rng, draws = pm.Normal.dist(size=shape, rng=rng).owner.outputs
    return next_rng, draws


def value_before_transform(value: Variable, transform_type: type) -> Any:
    """The sampler's own variable, if ``value`` comes from it through that transform alone."""
    if value.owner is not None and isinstance(value.owner.op, TransformedValue):
        raw = value.owner.inputs[1]
        if isinstance(getattr(raw.tag, "transform", None), transform_type):
            return raw
    return None


def interpret(inputs: list[Any], outputs: list[Any]) -> Callable[..., list[Any]]:
    """A function that runs on NumPy as it is: ready at once, where compiling takes seconds."""
    mode = pytensor.compile.Mode(linker="py", optimizer=None)
    return pytensor.function(
        inputs, outputs, mode=mode, on_unused_input="ignore", accept_inplace=True
    )


def function_for_few_calls(inputs: Sequence[Any], outputs: Sequence[Any]) -> Callable[..., Any]:
    """Rewritten as PyMC would, but run on NumPy, unless that would mean loops in Python."""
    ops = (node.owner.op for node in ancestors(outputs) if node.owner)
    loops = any(
        isinstance(op, Scan) or isinstance(getattr(op, "scalar_op", 0), ScalarLoop) for op in ops
    )
    stages = ["merge", "canonicalize", "stabilize", "specialize", "inline_ofg_expansion"]
    if "lower_xtensor" in pytensor.compile.optdb:  # asking first would break `import pymc.dims`
        stages.append("lower_xtensor")
    query = RewriteDatabaseQuery(include=["fast_compile", *stages], exclude=["cxx_only"])
    mode = None if loops else pytensor.compile.Mode(linker="py", optimizer=query)
    return pm.compile(list(inputs), list(outputs), mode=mode, on_unused_input="ignore")


def trace_groups(trace: Any) -> dict[str, xr.Dataset] | None:
    """The groups of a DataTree or an InferenceData, and None for anything else."""
    if isinstance(trace, xr.DataTree):
        return {name: child.to_dataset() for name, child in trace.children.items()}
    if type(trace).__name__ == "InferenceData":
        return {name: trace[name] for name in trace.groups()}
    return None


def new_trace(groups: dict[str, xr.Dataset]) -> Any:
    """The container that this PyMC's own sampling functions return."""
    if PYMC_6:
        return xr.DataTree.from_dict(groups)
    import arviz

    return arviz.InferenceData(**groups)


def set_group(trace: Any, name: str, dataset: xr.Dataset) -> None:
    if isinstance(trace, xr.DataTree):
        trace[name] = xr.DataTree(dataset)
    elif name in trace.groups():
        setattr(trace, name, dataset)
    else:
        trace.add_groups({name: dataset})
