"""A kernel as a PyTensor Op, in every back end and with its derivatives."""

from __future__ import annotations

import copy
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any, ClassVar, Self

import numpy as np
import pytensor
import pytensor.tensor as pt
from pytensor.gradient import DisconnectedType
from pytensor.graph import (
    Apply,
    Constant,
    FunctionGraph,
    Op,
    ancestors,
    graph_replace,
    node_rewriter,
)
from pytensor.tensor import TensorVariable
from pytensor.tensor.rewriting.basic import register_specialize

from pymc_gaussmarkov._kernels.compiling import (
    ADJOINTS,
    ROWS,
    TOTAL,
    Callback,
    Kernel,
    by_address,
    cache_key,
)
from pymc_gaussmarkov._support.compat import DifferentiableOp, register_jax
from pymc_gaussmarkov._support.jax_derivatives import JaxForm
from pymc_gaussmarkov._support.pymc_internals import register_numba, run_in_python_under_numba

if TYPE_CHECKING:
    from jax import Array

Shape = tuple[Any, ...]  # of numbers, with None for a length that is not known yet


class KernelOp(DifferentiableOp):
    """An Op whose inputs and outputs are those of a kernel. Numba calls the kernel by address."""

    kernel: Kernel
    _last_arguments: list[np.ndarray] | None = None

    @property
    def control(self) -> tuple[int | Callback, ...]:
        """Return the kernel's last argument, if the Op supplies that itself."""
        return ()

    def last_arguments(self) -> list[np.ndarray]:
        """Return :attr:`control` as an array, with each callback's address in this process."""
        if self._last_arguments is None:
            numbers = [getattr(number, "address", number) for number in self.control]
            self._last_arguments = [np.array(numbers)] if numbers else []
        return self._last_arguments

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_last_arguments": None}

    def output_types(self, inputs: Sequence[TensorVariable]) -> list[TensorVariable]:
        """Return a new variable for each of the kernel's results."""
        raise NotImplementedError

    def in_jax(self, node: Apply) -> Callable[..., Any]:
        """Return the function that stands for this node in JAX."""
        raise NotImplementedError

    def make_node(self, *inputs: Any) -> Apply:
        self.kernel.prepare()
        pairs = zip(inputs, self.kernel.dtypes(), strict=False)
        tensors = [pt.cast(pt.as_tensor(value), np.dtype(kind).name) for value, kind in pairs]
        return Apply(self, tensors, self.output_types(tensors))

    def perform(self, node: Apply, inputs: Sequence[np.ndarray], output_storage: list) -> None:
        results = self.kernel(*inputs, *self.last_arguments())
        results = results if len(output_storage) > 1 else [results]
        for cell, result in zip(output_storage, results, strict=True):
            cell[0] = result


class AdjointOp(KernelOp):
    """An Op for a kernel that computes its own gradient.

    The first ``differentiable`` inputs have an adjoint each. The outputs are the result, those
    adjoints, and any tapes. ``asked`` says which of them mean anything. Unless the result is a
    total, the next input is the seed: the adjoint of the result.
    """

    differentiable: ClassVar[int]
    tapes: ClassVar[int] = 0  # arrays of three dims, which a forward pass leaves for the adjoints
    asked: int

    def asking(self, asked: int) -> Self:
        """Return the same Op with another request."""
        other = copy.copy(self)
        other.asked = asked
        return other

    def backwards(self) -> Self:
        """Return the Op that gives this one's adjoints."""
        return self.asking(self.asked & ~ROWS | ADJOINTS)

    def has_adjoint(self, position: int) -> bool:
        return bool(self.asked & ADJOINTS)

    def result_shape(self, shapes: Sequence[Shape]) -> Shape:
        """Return the shape that the result has when it is asked for, given those of the inputs."""
        raise NotImplementedError

    def tangents(
        self, ways: Sequence[np.ndarray], arrays: Sequence[np.ndarray]
    ) -> list[np.ndarray]:
        """Return how the result and the adjoints change along ``ways``, at a fixed seed."""
        return self.kernel.tangents(ways, [*arrays, *self.backwards().last_arguments()])

    def traced(self, *arrays: Array) -> Array:
        """Return the result in plain JAX, for the derivatives that the kernel does not have."""
        raise NotImplementedError

    def for_jax(self, inputs: Sequence[TensorVariable]) -> JaxForm:
        constants = {
            i: value.data
            for i, value in enumerate(inputs)
            if isinstance(value, Constant) and value.dtype == "int64"
        }
        return JaxForm(self, constants)

    def in_jax(self, node: Apply) -> Callable[..., Any]:
        return self.for_jax(node.inputs).function()

    def output_types(self, inputs: Sequence[TensorVariable]) -> list[TensorVariable]:
        given = [value.type.shape for value in inputs]
        shapes = [self.result_shape(given), *given[: self.differentiable], *[(0,) * 3] * self.tapes]
        pairs = zip(shapes, self._meaningful(), strict=True)
        return [pt.tensor(shape=shape if known else (None,) * len(shape)) for shape, known in pairs]

    def infer_shape(self, *args: Any) -> list[Shape]:
        """Return the outputs' shapes, which Numba needs if it is to vectorise the Op."""
        shapes = args[-1]
        pairs = enumerate(shapes[: self.differentiable])
        return [
            self.result_shape(shapes),
            *(s if self.has_adjoint(i) else (0, *s[1:]) for i, s in pairs),
        ]

    def _meaningful(self) -> list[bool]:
        """Return whether each output has been asked for. A tape does not count."""
        adjoints = map(self.has_adjoint, range(self.differentiable))
        return [bool(self.asked & (ROWS | TOTAL)), *adjoints, *[False] * self.tapes]

    def connection_pattern(self, node: Apply) -> list[list[bool]]:
        """Leave out the tapes, since the derivatives of the other inputs allow for them."""
        pattern = [self._meaningful()] * self.differentiable
        pattern += [] if self.asked & TOTAL else [[False, *pattern[0][1:]]]
        return pattern + [[False] * len(node.outputs)] * (len(node.inputs) - len(pattern))

    def adjoints(
        self,
        inputs: Sequence[TensorVariable],
        outputs: Sequence[TensorVariable],
        seed: TensorVariable,
    ) -> list[TensorVariable]:
        """Return the gradient of seed · result in each differentiable input."""
        count, backwards = self.differentiable, self.backwards()
        if self.asked & TOTAL:
            outputs = outputs if outputs[0].owner.op == backwards else backwards(*inputs)
            return [seed[(0,) * seed.ndim] * bar for bar in outputs[1 : 1 + count]]
        rest = inputs[count + 1 + self.tapes :]
        return backwards(*inputs[:count], seed, *outputs[1 + count :], *rest)[1 : 1 + count]

    def pullback(
        self,
        inputs: Sequence[TensorVariable],
        outputs: Sequence[TensorVariable],
        cotangents: Sequence[TensorVariable],
    ) -> list[TensorVariable]:
        """Use the Hessian's symmetry: the adjoints' own pullback is a directional derivative."""
        count, totals = self.differentiable, [DisconnectedType()() for _ in inputs]
        seed, *ways = (None if isinstance(c.type, DisconnectedType) else c for c in cotangents)
        if seed is not None:
            totals[:count] = self.adjoints(inputs, outputs, seed)
        if any(way is not None for way in ways):
            pairs = zip(ways, inputs[:count], strict=False)
            ways = [pt.zeros((0,) * like.ndim) if way is None else way for way, like in pairs]
            of_result, *changes = Tangents(self)(*ways, *inputs)
            for i, change in enumerate(
                map(pt.specify_shape, changes, (v.type.shape for v in inputs))
            ):
                totals[i] = change if seed is None else totals[i] + change
            if not self.asked & TOTAL:
                totals[count] = pt.specify_shape(of_result, inputs[count].type.shape)
        for i in (i for i in range(count) if isinstance(inputs[i], Constant)):
            totals[i] = pt.zeros_like(inputs[i])  # the kernel may have skipped its adjoint
        return totals


@register_specialize
@node_rewriter([AdjointOp])
def drop_unused_adjoints(fgraph: FunctionGraph, node: Apply) -> dict | None:
    """Skip the backward pass in a function that wants only the log density."""
    op, is_used = node.op, any(fgraph.clients[output] for output in node.outputs[1:])
    if op.asked & TOTAL and op.asked & ADJOINTS and not is_used:
        return {node.outputs[0]: op.asking(TOTAL)(*node.inputs)[0]}
    return None


def with_large_constants_shared(output: TensorVariable) -> TensorVariable:
    """Return the graph with the kernels' large constant inputs as shared variables.

    Numba does not cache a function that holds a constant of over a megabyte.
    """
    nodes = (v.owner for v in ancestors([output]) if v.owner and isinstance(v.owner.op, KernelOp))
    constants = {v for node in nodes for v in node.inputs if isinstance(v, Constant)}
    large = [constant for constant in constants if constant.data.nbytes > 10**6]
    swaps = {
        constant: pytensor.shared(constant.data, shape=constant.type.shape, borrow=True)
        for constant in large
    }
    return graph_replace(output, swaps) if swaps else output


class Tangents(Op):
    """The Op that calls an :class:`AdjointOp`'s ``tangents``.

    Its inputs are the ways, and then that Op's own.
    """

    __props__ = ("op",)

    def __init__(self, op: AdjointOp) -> None:
        self.op = op

    def make_node(self, *inputs: TensorVariable) -> Apply:
        count = self.op.differentiable
        likes = self.op.output_types(inputs[count:])[: 1 + count]
        return Apply(self, list(inputs), [pt.tensor(shape=(None,) * like.ndim) for like in likes])

    def perform(self, node: Apply, inputs: Sequence[np.ndarray], output_storage: list) -> None:
        count = self.op.differentiable
        found = self.op.tangents(inputs[:count], inputs[count:])
        for cell, value in zip(output_storage, found, strict=True):
            cell[0] = value


@register_numba(KernelOp)
def _in_numba(op: KernelOp, **_: Any) -> tuple[Callable[..., Any], str]:
    key = op.kernel.key()
    function = by_address(op.kernel, key, op.control)
    return function, cache_key(key, *(getattr(number, "key", number) for number in op.control))


def _tangents_in_jax(op: Tangents, node: Apply, **_: Any) -> Callable[..., Any]:
    return op.op.for_jax(node.inputs[op.op.differentiable :]).tangents


run_in_python_under_numba(Tangents)  # second derivatives are rare
register_jax(KernelOp, lambda op, node, **_: op.in_jax(node))
register_jax(Tangents, _tangents_in_jax)
