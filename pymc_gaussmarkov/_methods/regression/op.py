"""The regression's Ops: its log density, and dense linear algebra on one thread.

PyTensor's own products and solves would wake BLAS's threads, which compete with the chains.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pytensor.tensor as pt
from pytensor.gradient import DisconnectedType
from pytensor.graph import Apply
from pytensor.tensor import TensorVariable

from pymc_gaussmarkov._kernels.compiling import ADJOINTS, TOTAL
from pymc_gaussmarkov._kernels.regression.dense import CHOLESKY, PRODUCT, SOLVE, linear_algebra
from pymc_gaussmarkov._kernels.regression.passes import log_density
from pymc_gaussmarkov._support import compat
from pymc_gaussmarkov._support.kernel_op import AdjointOp, KernelOp, Shape

if TYPE_CHECKING:
    from jax import Array


class Regress(AdjointOp):
    """The Op that gives the regression's log density together with its gradient.

    The dense columns and the sparse ones get an adjoint only if they ``vary``.
    """

    __props__ = ("vary", "asked")
    kernel, differentiable, asked = log_density, 5, TOTAL | ADJOINTS

    def __init__(self, dense_vary: bool, sparse_vary: bool) -> None:
        self.vary = True, dense_vary, sparse_vary, True, True

    @property
    def control(self) -> tuple[int, ...]:
        return (self.asked,)

    def has_adjoint(self, position: int) -> bool:
        return self.vary[position] and super().has_adjoint(position)

    def result_shape(self, shapes: Sequence[Shape]) -> Shape:
        return (1,)

    def traced(self, *arrays: Array) -> Array:
        from pymc_gaussmarkov._methods.regression import traceable  # which imports JAX

        return traceable.log_density(arrays[-1], *arrays[:-1])[None]


def product(X: TensorVariable, Y: TensorVariable) -> TensorVariable:
    """Return Xᵀ Y."""
    return LinearAlgebra()(X, Y, np.array([PRODUCT]))


def cholesky(A: TensorVariable) -> TensorVariable:
    """Return the upper R with Rᵀ R = A."""
    return LinearAlgebra()(A, A, np.array([CHOLESKY]))


def solve_transposed(R: TensorVariable, Y: TensorVariable) -> TensorVariable:
    """Return R⁻ᵀ Y."""
    return LinearAlgebra()(R, Y, np.array([SOLVE]))


def solve(R: TensorVariable, Y: TensorVariable) -> TensorVariable:
    """Return R⁻¹ Y."""
    return solve_transposed(R.T[::-1, ::-1], Y[::-1])[::-1]


class LinearAlgebra(KernelOp):
    """The Op that runs one of the routines of ``linear_algebra``. JAX uses its own."""

    __props__ = ()
    kernel = linear_algebra

    def output_types(self, inputs: Sequence[TensorVariable]) -> list[TensorVariable]:
        return [pt.tensor(shape=(inputs[0].type.shape[1], inputs[1].type.shape[1]))]

    def in_jax(self, node: Apply) -> Callable[..., Any]:
        from jax.scipy import linalg

        routines = {
            PRODUCT: lambda X, Y, _: X.T @ Y,
            CHOLESKY: lambda X, Y, _: linalg.cholesky(X),
            SOLVE: lambda X, Y, _: linalg.solve_triangular(X, Y, trans="T"),
        }
        return routines[node.inputs[2].data[0]]

    def infer_shape(self, *args: Any) -> list[Any]:
        return [(args[-1][0][1], args[-1][1][1])]

    def connection_pattern(self, node: Apply) -> list[list[bool]]:
        return [[True], [node.inputs[2].data[0] != CHOLESKY], [False]]

    def pullback(
        self,
        inputs: Sequence[TensorVariable],
        outputs: Sequence[TensorVariable],
        cotangents: Sequence[TensorVariable],
    ) -> list[TensorVariable]:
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
