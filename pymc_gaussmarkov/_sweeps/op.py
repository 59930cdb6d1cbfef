"""A sweep as a PyTensor Op, whose gradient is another sweep."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.gradient import DisconnectedType
from pytensor.graph import Apply, FunctionGraph, node_rewriter
from pytensor.tensor import TensorVariable
from pytensor.tensor.rewriting.basic import register_specialize

from pymc_gaussmarkov._kernels.compiling import by_address, cache_key
from pymc_gaussmarkov._support.compat import DifferentiableOp, register_jax
from pymc_gaussmarkov._support.pymc_internals import register_numba
from pymc_gaussmarkov._sweeps import kernel
from pymc_gaussmarkov._sweeps.jax_backend import sweep_in_jax
from pymc_gaussmarkov._sweeps.sweep import ROW, TAPE, UNIFORM, Sweep, adjoint, select, with_tape


class SweepOp(DifferentiableOp):
    """The Op that runs a sweep.

    Its inputs are the sweep's input ports, and then its index arrays.
    """

    __props__ = ("sweep",)

    def __init__(self, sweep: Sweep) -> None:
        self.sweep = sweep

    def __str__(self) -> str:
        return f"Sweep{{{', '.join(port.name for port in self.sweep.outputs)}}}"

    def make_node(self, *inputs: TensorVariable) -> Apply:
        inputs = tuple(pt.as_tensor(value) for value in inputs)
        ports = len(self.sweep.inputs)
        expected = [("float64", 3)] * ports + [("int64", 1)] * len(self.sweep.indices)
        if [(value.dtype, value.ndim) for value in inputs] != expected:
            raise TypeError(f"{self} takes {expected}, not {[value.type for value in inputs]}")
        shapes = self._shapes(inputs, [value.type.shape for value in inputs])
        return Apply(self, inputs, [pt.tensor(dtype="float64", shape=shape) for shape in shapes])

    def _shapes(
        self, inputs: Sequence[TensorVariable], shapes: Sequence[Any]
    ) -> list[tuple[Any, ...]]:
        sweep = self.sweep
        named = dict(zip(kernel.argument_names(sweep), shapes, strict=True))
        batched = (
            named[port.name][0]
            for port, value in zip(sweep.inputs, inputs, strict=False)
            if value.type.shape[0] != 1
        )
        batch = next(batched, 1)
        n = next(named[port.name][2] for port in sweep.inputs if port.layout == ROW)
        lengths = {UNIFORM: 1, ROW: n}
        return [
            (
                batch,
                port.width,
                lengths[port.layout] if port.layout in lengths else named[port.like][2],
            )
            for port in sweep.outputs
        ]

    def infer_shape(self, *args: Any) -> list[tuple[Any, ...]]:
        node, shapes = args[-2:]
        return self._shapes(node.inputs, shapes)

    def perform(
        self, node: Apply, inputs: Sequence[np.ndarray], output_storage: list[list]
    ) -> None:
        arrays = dict(zip(kernel.argument_names(self.sweep), inputs, strict=True))
        for cell, result in zip(
            output_storage, kernel.run(self.sweep, arrays).values(), strict=True
        ):
            cell[0] = result

    def connection_pattern(self, node: Apply) -> list[list[bool]]:
        return [[value.dtype == "float64"] * len(node.outputs) for value in node.inputs]

    def pullback(
        self,
        inputs: Sequence[TensorVariable],
        outputs: Sequence[TensorVariable],
        cotangents: Sequence[TensorVariable],
    ) -> list[TensorVariable]:
        sweep = self.sweep
        names = [port.name for port in sweep.outputs]
        ports, indices = inputs[: len(sweep.inputs)], inputs[len(sweep.inputs) :]
        seeds = {
            name: pt.cast(seed, "float64")
            for name, seed in zip(names, cotangents, strict=True)
            if not isinstance(seed.type, DisconnectedType)
        }
        if names[-1] != TAPE:
            sweep = with_tape(sweep)
            outputs = SweepOp(sweep)(*inputs, return_list=True)
        backward = SweepOp(adjoint(sweep, tuple(seeds)))
        gradients = backward(*ports, outputs[-1], *seeds.values(), *indices, return_list=True)
        return [
            *(
                gradient.sum(axis=0, keepdims=True)
                if port.type.shape[0] == 1 and gradient.type.shape[0] != 1
                else gradient
                for port, gradient in zip(ports, gradients, strict=True)
            ),
            *(DisconnectedType()() for _ in indices),
        ]


def apply_sweep(sweep: Sweep, arrays: Mapping[str, Any], *names: str) -> list[TensorVariable]:
    """Return the outputs called ``names``, as tensors.

    Arrays that the sweep does not read are ignored.
    """
    taped = with_tape(select(sweep, names))
    return SweepOp(taped)(*(arrays[name] for name in kernel.argument_names(taped)))[:-1]


@register_specialize
@node_rewriter([SweepOp])
def drop_unused_sweep_outputs(fgraph: FunctionGraph, node: Apply) -> Any:
    """Skip the tape where no gradient is taken, and the gradient of the data where nothing reads
    it.
    """
    sweep = node.op.sweep
    used = {
        port.name: output
        for port, output in zip(sweep.outputs, node.outputs, strict=True)
        if fgraph.clients[output]
    }
    if len(used) in (0, len(node.outputs)):
        return None
    outputs = SweepOp(select(sweep, tuple(used)))(*node.inputs, return_list=True)
    return dict(zip(used.values(), outputs, strict=True))


@register_numba(SweepOp)
def _sweep_in_numba(op: SweepOp, **_: Any) -> tuple[Callable[..., Any], str]:
    key = cache_key(kernel.SWEEPS, op.sweep.digest)
    return by_address(partial(kernel.compiled, op.sweep), key), key


register_jax(SweepOp, lambda op, **_: sweep_in_jax(op.sweep))
