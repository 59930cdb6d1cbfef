"""Products, factors and solves in PyTensor graphs, on one thread.

PyTensor's own would wake BLAS's threads, which compete with the chains.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.gradient import DisconnectedType
from pytensor.graph import Apply
from pytensor.tensor import TensorVariable

from pymc_gaussmarkov._methods.regression import kernels
from pymc_gaussmarkov._methods.regression.native.unpadded import CHOLESKY, PRODUCT, SOLVE
from pymc_gaussmarkov._support import compat
from pymc_gaussmarkov._support.native import by_address, cache_key
from pymc_gaussmarkov._support.pymc_internals import register_numba


def product(X: Any, Y: Any) -> TensorVariable:
    """Xᵀ Y."""
    return LinearAlgebra()(X, Y, np.array([PRODUCT]))


def cholesky(A: Any) -> TensorVariable:
    """The upper R with Rᵀ R = A."""
    return LinearAlgebra()(A, A, np.array([CHOLESKY]))


def solve_transposed(R: Any, Y: Any) -> TensorVariable:
    """R⁻ᵀ Y."""
    return LinearAlgebra()(R, Y, np.array([SOLVE]))


def solve(R: Any, Y: Any) -> TensorVariable:
    """R⁻¹ Y."""
    return solve_transposed(R.T[::-1, ::-1], Y[::-1])[::-1]


class LinearAlgebra(compat.DifferentiableOp):
    """``unpadded.linear_algebra``."""

    __props__ = ()

    def make_node(self, *inputs: Any) -> Apply:
        X, Y, routine = map(pt.as_tensor, inputs)
        return Apply(self, [X, Y, routine], [pt.tensor(shape=(X.type.shape[1], Y.type.shape[1]))])

    def infer_shape(self, *args: Any) -> list[Any]:
        return [(args[-1][0][1], args[-1][1][1])]

    def perform(self, node: Apply, inputs: Sequence[Any], output_storage: Any) -> None:
        output_storage[0][0] = kernels.run("linear_algebra", *inputs)

    def connection_pattern(self, node: Apply) -> list[list[bool]]:
        return [[True], [node.inputs[2].data[0] != CHOLESKY], [False]]

    def pullback(self, inputs: Any, outputs: Any, cotangents: Any) -> list[Any]:
        (X, Y, routine), (result,), (bar,) = inputs, outputs, cotangents
        if routine.data[0] == PRODUCT:
            return [product(Y.T, bar.T), product(X.T, bar), DisconnectedType()()]
        count = compat.arange(X.shape[0])
        upper = count[:, None] <= count
        if routine.data[0] == SOLVE:
            Y_bar = solve(X, bar)
            return [-product(result.T, Y_bar.T) * upper, Y_bar, DisconnectedType()()]
        half = product(bar.T, result.T) * upper * (1 - 0.5 * pt.eq(count[:, None], count))
        A_bar = solve(result, solve(result, half).T)
        return [0.5 * (A_bar + A_bar.T), DisconnectedType()(), DisconnectedType()()]


@register_numba(LinearAlgebra)
def _in_numba(op: LinearAlgebra, **_: Any) -> tuple[Callable[..., Any], str]:
    key = cache_key(kernels.SOURCES, "linear_algebra")
    return by_address(partial(kernels.compiled, "linear_algebra"), key), key


def _in_jax(op: LinearAlgebra, node: Apply, **_: Any) -> Callable[..., Any]:
    from jax.scipy import linalg

    routines = {
        PRODUCT: lambda X, Y, _: X.T @ Y,
        CHOLESKY: lambda X, Y, _: linalg.cholesky(X),
        SOLVE: lambda X, Y, _: linalg.solve_triangular(X, Y, trans="T"),
    }
    return routines[node.inputs[2].data[0]]


compat.register_jax(LinearAlgebra, _in_jax)
