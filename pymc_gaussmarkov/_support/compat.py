"""Every difference between PyMC 5 and 6, and the ways in which we run small graphs."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import pymc as pm
import pytensor
import xarray as xr
from pytensor.compile import optdb
from pytensor.graph import Op, Variable, ancestors
from pytensor.graph.rewriting.basic import graph_rewriter, in2out
from pytensor.graph.rewriting.db import RewriteDatabaseQuery
from pytensor.scalar.loop import ScalarLoop
from pytensor.scan.op import Scan

PYMC_6 = int(pm.__version__.split(".")[0]) >= 6


class DifferentiableOp(Op):
    """Subclasses define ``pullback``, which PyTensor 2 calls ``L_op``."""

    if not hasattr(Op, "pullback"):

        def L_op(self, inputs: Any, outputs: Any, cotangents: Any) -> Any:
            return self.pullback(inputs, outputs, cotangents)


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


def standard_normal(rng: Variable, shape: Any) -> tuple[Any, Any]:
    """The generator's next state, and the draws."""
    next_rng, draws = pm.Normal.dist(size=shape, rng=rng).owner.outputs
    return next_rng, draws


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
