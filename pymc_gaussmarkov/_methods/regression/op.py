"""The regression as one PyTensor Op, which gives the log density and its gradient together."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import pytensor.tensor as pt
from pytensor.gradient import DisconnectedType
from pytensor.graph import Apply, Op

from pymc_gaussmarkov._methods.regression import jax_backend, kernels
from pymc_gaussmarkov._methods.regression.kernels import REALS
from pymc_gaussmarkov._support import compat
from pymc_gaussmarkov._support.native import by_address, cache_key
from pymc_gaussmarkov._support.pymc_internals import register_numba, run_in_python_under_numba


class Regress(compat.DifferentiableOp):
    """``passes.log_density``. Dense and sparse columns have a gradient only if they vary."""

    __props__ = ("dense_vary", "sparse_vary")

    def __init__(self, dense_vary: bool, sparse_vary: bool) -> None:
        self.dense_vary, self.sparse_vary = dense_vary, sparse_vary

    def make_node(self, *inputs: Any) -> Apply:
        bars = [pt.dmatrix() for _ in range(REALS)]
        return Apply(self, [pt.as_tensor(v) for v in inputs], [pt.tensor(shape=(1,)), *bars])

    def perform(self, node: Apply, inputs: Sequence[Any], output_storage: Any) -> None:
        for cell, result in zip(output_storage, kernels.run("log_density", *inputs), strict=True):
            cell[0] = result

    def varies(self, position: int) -> bool:
        return position < REALS and {1: self.dense_vary, 2: self.sparse_vary}.get(position, True)

    def connection_pattern(self, node: Apply) -> list[list[bool]]:
        return [[self.varies(i)] * len(node.outputs) for i in range(len(node.inputs))]

    def pullback(self, inputs: Any, outputs: Any, cotangents: Any) -> list[Any]:
        """A Hessian is symmetric, so the adjoints' own pullback is a directional derivative."""
        (seed, *ways), bars = [c if _is_used(c) else None for c in cotangents], outputs[1:]
        totals = [pt.zeros_like(bar) if seed is None else seed[0] * bar for bar in bars]
        if any(way is not None for way in ways):
            ways = [pt.zeros_like(b) if w is None else w for b, w in zip(bars, ways, strict=True)]
            totals = [a + b for a, b in zip(totals, Curvature()(*ways, *inputs), strict=True)]
        return [
            pt.specify_shape(totals[i], value.type.shape)
            if self.varies(i)
            else DisconnectedType()()
            for i, value in enumerate(inputs)
        ]


def _is_used(cotangent: Any) -> bool:
    return not isinstance(cotangent.type, DisconnectedType)


class Curvature(Op):
    """:func:`kernels.tangents`."""

    __props__ = ()

    def make_node(self, *inputs: Any) -> Apply:
        return Apply(self, [pt.as_tensor(v) for v in inputs], [pt.dmatrix() for _ in range(REALS)])

    def perform(self, node: Apply, inputs: Sequence[Any], output_storage: Any) -> None:
        for cell, value in zip(output_storage, kernels.tangents(*inputs), strict=True):
            cell[0] = value


@register_numba(Regress)
def _regress_in_numba(op: Regress, **_: Any) -> tuple[Callable[..., Any], str]:
    key = cache_key(kernels.SOURCES, "log_density")
    return by_address(partial(kernels.compiled, "log_density"), key), key


def _regress_in_jax(op: Regress, node: Any, **_: Any) -> Callable[..., Any]:
    return jax_backend.log_density(node.inputs[-1].data, op.varies)


def _curvature_in_jax(op: Curvature, node: Any, **_: Any) -> Callable[..., Any]:
    return partial(jax_backend.tangents, node.inputs[-1].data)


run_in_python_under_numba(Curvature)
compat.register_jax(Regress, _regress_in_jax)
compat.register_jax(Curvature, _curvature_in_jax)
