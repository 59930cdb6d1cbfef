"""Every difference between PyMC 5 and 6, and every use of their less public parts."""

from __future__ import annotations

import warnings
from collections.abc import Callable
from typing import Any

import pymc as pm
import pytensor
import pytensor.tensor as pt
import xarray as xr
from pymc.distributions.distribution import SymbolicRandomVariable, support_point
from pymc.distributions.distribution import _support_point as support_point_dispatch
from pymc.distributions.shape_utils import _change_dist_size as resize_dispatch
from pymc.logprob.abstract import _logprob as logp_dispatch
from pymc.logprob.transform_value import TransformedValue
from pymc.progress_bar import default_progress_theme as progress_theme
from pymc.pytensorf import normalize_rng_param
from pytensor.compile import optdb
from pytensor.graph import Op, Variable
from pytensor.graph.rewriting.basic import graph_rewriter
from pytensor.link.numba.cache import compile_numba_function_src
from pytensor.link.numba.dispatch.basic import generate_fallback_impl
from pytensor.link.numba.dispatch.basic import register_funcify_and_cache_key as register_numba
from pytensor.tensor.random.op import RandomVariable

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


def function_from_source(
    source: str, name: str, scope: dict[str, Any], cache_key: str | None
) -> Callable[..., Any]:
    """A function that Numba can cache in PyTensor's compile directory, under ``cache_key``."""
    return compile_numba_function_src(source, name, scope, cache_key=cache_key)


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


def is_random(variable: Variable) -> bool:
    return variable.owner is not None and isinstance(
        variable.owner.op, RandomVariable | SymbolicRandomVariable
    )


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
