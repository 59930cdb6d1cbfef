"""Every difference between PyMC 5 and 6, and the ways in which we run small graphs."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import reduce
from typing import Any

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import xarray as xr
from pytensor.compile import optdb
from pytensor.graph import Apply, FunctionGraph, Op, Variable, ancestors, node_rewriter
from pytensor.graph.rewriting.basic import graph_rewriter, in2out
from pytensor.graph.rewriting.db import RewriteDatabaseQuery
from pytensor.scalar.loop import ScalarLoop
from pytensor.scan.op import Scan
from pytensor.tensor import TensorVariable
from pytensor.tensor.elemwise import Elemwise

from pymc_gaussmarkov._support.pymc_internals import vectorize_dispatch

PYMC_6 = int(pm.__version__.split(".")[0]) >= 6
_SHORT = 64  # elements, which Python takes as quickly as NumPy starts


class DifferentiableOp(Op):
    """An Op whose subclasses define ``pullback``, which PyTensor 2 calls ``L_op``."""

    if not hasattr(Op, "pullback"):

        def L_op(
            self,
            inputs: Sequence[TensorVariable],
            outputs: Sequence[TensorVariable],
            cotangents: Sequence[TensorVariable],
        ) -> Any:
            return self.pullback(inputs, outputs, cotangents)


def arange(stop: TensorVariable | int) -> TensorVariable:
    """Count from 0 in int64.

    PyTensor 2 would start at an int8, which overflows in JAX beyond 127.
    """
    return pt.arange(np.int64(0), stop, np.int64(1), dtype="int64")


_JAX_FORMS: dict[type[Op], Callable[..., Any]] = {}


def register_jax(op_type: type[Op], convert: Callable[..., Any]) -> None:
    """Have JAX's linker convert an Op by this function. JAX is imported only once it is used."""
    _JAX_FORMS[op_type] = convert


class _JaxRegistration:
    """Making one registers our Ops with JAX's linker, and so does unpickling one."""

    def __init__(self) -> None:
        from pytensor.link.jax.dispatch import jax_funcify

        for op_type, convert in _JAX_FORMS.items():
            jax_funcify.register(op_type)(convert)

    def __reduce__(self) -> tuple[type, tuple[()]]:
        return type(self), ()


@graph_rewriter
def _register_with_jax(fgraph: FunctionGraph) -> None:
    # A function that is unpickled in a new process is linked again, but is not rewritten.
    fgraph.gaussmarkov_registration = _JaxRegistration()


optdb.register("gaussmarkov_register_with_jax", _register_with_jax, "jax", position=100)


def rewrite_first(rewriter: Any, position: int = -100) -> None:
    """Register a rewrite to run before any other, in every mode that rewrites at all."""
    tags = ("fast_run", "fast_compile", "minimum_compile")
    optdb.register(f"gaussmarkov{rewriter.__name__}", in2out(rewriter), *tags, position=position)


class _UnlessJax(Op):
    """The identity. It has no C code, or any program that opens the C cache would import it."""

    __props__ = ("instead",)

    def __init__(self, instead: bool) -> None:
        self.instead = instead

    def make_node(self, condition: Variable) -> Apply:
        return Apply(self, [condition], [condition.type()])

    def perform(self, node: Apply, inputs: Sequence[np.ndarray], output_storage: list) -> None:
        output_storage[0][0] = inputs[0].copy()

    def connection_pattern(self, node: Apply) -> list[list[bool]]:
        return [[False]]

    def do_constant_folding(self, fgraph: FunctionGraph, node: Apply) -> bool:
        """Refuse to fold, or a shape that depends on the condition would enter a type."""
        return False


@vectorize_dispatch.register(_UnlessJax)
def _fixed_for_a_batch(op: _UnlessJax, node: Apply, condition: Variable) -> Apply:
    """Give a batch the constant too, since its members must all have the same shapes."""
    is_batched = condition.ndim > node.inputs[0].ndim
    return op.make_node(pt.constant(op.instead) if is_batched else condition)


@node_rewriter([_UnlessJax])
def _fixed_for_jax(fgraph: FunctionGraph, node: Apply) -> list[TensorVariable]:
    return [pt.constant(node.op.instead, dtype=node.outputs[0].dtype)]


optdb.register("gaussmarkov_fixed_for_jax", in2out(_fixed_for_jax), "jax", position=-100)


@node_rewriter([_UnlessJax])
def _kept_elsewhere(fgraph: FunctionGraph, node: Apply) -> list[TensorVariable]:
    return node.inputs


rewrite_first(_kept_elsewhere, position=-99)


def unless_jax(condition: Variable, instead: bool) -> TensorVariable:
    """Return the condition, which becomes the constant ``instead`` for JAX or in a batch."""
    return _UnlessJax(instead)(condition)


def standard_normal(rng: Variable, shape: Any) -> tuple[TensorVariable, TensorVariable]:
    """Return the generator's next state, and standard normal draws of this shape."""
    next_rng, draws = pm.Normal.dist(size=shape, rng=rng).owner.outputs
    return next_rng, draws


def interpret(
    inputs: list[TensorVariable], outputs: list[TensorVariable]
) -> Callable[..., list[Any]]:
    """Return a function that runs the graph on NumPy as it is.

    It is ready at once, where compiling takes seconds.
    """
    mode = pytensor.compile.Mode(linker="py", optimizer=None)
    return pytensor.function(
        inputs, outputs, mode=mode, on_unused_input="ignore", accept_inplace=True
    )


@node_rewriter([pt.add, pt.mul])
def _in_pairs(fgraph: FunctionGraph, node: Apply) -> list[TensorVariable] | None:
    """Add or multiply arrays two at a time.

    With three or more, PyTensor 2 takes each element in Python.
    """
    if len(node.inputs) < 3:
        return None
    first, *rest = node.inputs
    return [reduce(node.op, rest, pt.cast(first, node.outputs[0].dtype))]


def _on_numpy() -> Any:
    """Return the mode that rewrites a graph as PyMC would, without fusing it, and runs it so."""
    stages = ["merge", "canonicalize", "stabilize", "specialize", "inline_ofg_expansion"]
    if "lower_xtensor" in pytensor.compile.optdb:  # asking first would break `import pymc.dims`
        stages.append("lower_xtensor")
    query = RewriteDatabaseQuery(include=["fast_compile", *stages], exclude=["cxx_only"])
    return pytensor.compile.Mode(linker="py", optimizer=query.register((in2out(_in_pairs), 100)))


def _is_loop(op: Op) -> bool:
    return isinstance(op, Scan) or isinstance(getattr(op, "scalar_op", 0), ScalarLoop)


def has_python_loops(outputs: Sequence[TensorVariable]) -> bool:
    """Return whether NumPy would take some long array an element at a time."""
    for value in (value for value in ancestors(outputs) if value.owner):
        scalar_op = getattr(value.owner.op, "scalar_op", None)
        is_slow = isinstance(value.owner.op, Elemwise) and not getattr(scalar_op, "nfunc_spec", 0)
        shape = getattr(value.type, "shape", ())
        if _is_loop(value.owner.op) or (is_slow and (None in shape or np.prod(shape) > _SHORT)):
            return True
    return False


def rewritten_as_by_pymc(
    inputs: Sequence[TensorVariable], outputs: Sequence[TensorVariable]
) -> tuple[list[TensorVariable], list[TensorVariable]]:
    """Return a copy of a graph without random variables, ready to run on NumPy."""
    graph = pm.compile(
        [*inputs], [*outputs], mode=_on_numpy(), on_unused_input="ignore"
    ).maker.fgraph
    return graph.inputs[: len(inputs)], list(graph.outputs)


def function_for_few_calls(
    inputs: Sequence[TensorVariable], outputs: Sequence[TensorVariable], **options: Any
) -> Callable[..., Any]:
    """Return a function that is rewritten as PyMC would, but runs on NumPy, unless it has loops."""
    loops = any(_is_loop(node.owner.op) for node in ancestors(outputs) if node.owner)
    mode = None if loops else _on_numpy()
    return pm.compile(list(inputs), list(outputs), mode=mode, on_unused_input="ignore", **options)


def smoothed_weights(log_weights: np.ndarray) -> tuple[np.ndarray, float]:
    """Smooth log weights by PSIS, which takes over 25 draws.

    Return them normalised, with Pareto's k.
    """
    import arviz

    if hasattr(arviz, "psislw"):
        smoothed, k = arviz.psislw(log_weights.copy())
    else:
        from arviz_stats.base import array_stats  # a part of ArviZ 1, which takes log likelihoods

        smoothed, k = array_stats.psislw(-log_weights)
    return np.asarray(smoothed), float(k)


def trace_groups(trace: Any) -> dict[str, xr.Dataset] | None:
    """Return the groups of a DataTree or an InferenceData, and None for anything else."""
    if isinstance(trace, xr.DataTree):
        return {name: child.to_dataset() for name, child in trace.children.items()}
    if type(trace).__name__ == "InferenceData":
        return {name: trace[name] for name in trace.groups()}
    return None


def new_trace(groups: dict[str, xr.Dataset]) -> Any:
    """Return the container that this PyMC's own sampling functions return."""
    if PYMC_6:
        return xr.DataTree.from_dict(groups)
    import arviz

    return arviz.InferenceData(**groups)


def posterior_groups(model: pm.Model, draws: dict[str, np.ndarray]) -> dict[str, xr.Dataset]:
    """Return the groups of a trace with these draws: the posterior, and the model's data."""
    groups = trace_groups(pm.to_inference_data(posterior_predictive=draws, model=model)) or {}
    return {"posterior": groups.pop("posterior_predictive"), **groups}


def set_groups(trace: Any, groups: dict[str, xr.Dataset]) -> None:
    for name, dataset in groups.items():
        if isinstance(trace, xr.DataTree):
            trace[name] = xr.DataTree(dataset)
        elif name in trace.groups():
            setattr(trace, name, dataset)
        else:
            trace.add_groups({name: dataset})
