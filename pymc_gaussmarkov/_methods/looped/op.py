"""The loops as one PyTensor Op, from the parameters to a result or its adjoints, or to both."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from pytensor.graph import Constant
from pytensor.tensor import TensorVariable
from pytensor.tensor.exceptions import ShapeError

from pymc_gaussmarkov._kernels.compiling import ADJOINTS, ROWS, TOTAL, Callback, Kernel
from pymc_gaussmarkov._kernels.loops.passes import filter_rows
from pymc_gaussmarkov._kernels.loops.plan import X_ADJOINTS
from pymc_gaussmarkov._methods.looped.entry_points import DIFFERENTIABLE, LoopArguments
from pymc_gaussmarkov._methods.looped.tangents import tangents
from pymc_gaussmarkov._methods.looped.writers import Writer, control
from pymc_gaussmarkov._support.jax_derivatives import JaxForm
from pymc_gaussmarkov._support.kernel_op import AdjointOp, Shape

if TYPE_CHECKING:
    from jax import Array

_XS = LoopArguments._fields.index("xs")


class Loop(AdjointOp):
    """The Op for ``filter_rows`` and ``steer_rows``. The result has so many ``lines``, if known."""

    __props__ = ("kernel", "asked", "lines", "writers")
    differentiable, tapes = DIFFERENTIABLE, 1

    def __init__(
        self, kernel: Kernel, asked: int, lines: int | None, writers: tuple[Writer, ...]
    ) -> None:
        self.kernel, self.asked, self.lines, self.writers = kernel, asked, lines, writers

    def __str__(self) -> str:
        return f"Loop{{{self.kernel.function.__name__}, {self.asked}}}"

    @property
    def control(self) -> tuple[int | Callback, ...]:
        return control(self.asked, self.writers)

    def has_adjoint(self, position: int) -> bool:
        wanted = ADJOINTS | (X_ADJOINTS if position == _XS else 0)
        return self.asked & wanted == wanted

    def result_shape(self, shapes: Sequence[Shape]) -> Shape:
        batch, columns, rows = LoopArguments(*shapes).data
        lines = self.lines or (None if columns is None else columns + 1)
        return (1, 1, 1) if self.asked & TOTAL else (batch, lines, rows)

    def infer_shape(self, *args: Any) -> list[Shape]:
        given = LoopArguments(*args[-1])
        if self.kernel is not filter_rows:  # steering's tape has a size that only the kernel knows
            raise ShapeError("the shapes of steering's outputs are not known")
        (batch, columns, rows), pulls = given.data, int(self.has_adjoint(0))
        lines = (self.lines or columns + 1, rows) if self.asked & ROWS else (1, 1)
        return [
            (batch, *lines),
            (given.parameters[0],),
            (given.varying[0], given.varying[1] * pulls, given.varying[2]),
            (given.xs[0] if self.asked & X_ADJOINTS else 0, given.xs[1]),
            (batch, columns * pulls, rows),
            (batch, 1, 1),
        ]

    def adjoints(
        self,
        inputs: Sequence[TensorVariable],
        outputs: Sequence[TensorVariable],
        seed: TensorVariable,
    ) -> list[TensorVariable]:
        found = super().adjoints(inputs, outputs, seed)
        if not self.asked & X_ADJOINTS:  # x is data, so this is all but never computed
            found[_XS] = self.asking(self.asked | X_ADJOINTS).adjoints(inputs, outputs, seed)[_XS]
        return found

    def tangents(
        self, ways: Sequence[np.ndarray], arrays: Sequence[np.ndarray]
    ) -> list[np.ndarray]:
        return tangents(
            self.kernel, self.asked, self.writers, LoopArguments(*ways), LoopArguments(*arrays)
        )

    def traced(self, *arrays: Array) -> Array:
        from pymc_gaussmarkov._methods.looped.traceable import result  # which imports JAX

        return result(self.kernel, self.asked, self.writers, LoopArguments(*arrays))

    def for_jax(self, inputs: Sequence[TensorVariable]) -> JaxForm:
        """Ask for the adjoint of x unless it is a constant, since JAX may differentiate it."""
        with_x = self.asking(self.asked | X_ADJOINTS * (not isinstance(inputs[_XS], Constant)))
        return super().for_jax(inputs)._replace(op=with_x)
