"""The loops as PyTensor Ops: a forward pass, its adjoint, and the adjoint's derivative."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.gradient import DisconnectedType
from pytensor.graph import Apply, Op
from pytensor.tensor import TensorVariable

from pymc_gaussmarkov._methods.looped import jax_backend, kernels
from pymc_gaussmarkov._methods.looped.kernels import BACKWARD, FORWARD, NOT_WARY
from pymc_gaussmarkov._support import compat
from pymc_gaussmarkov._support.native import by_address, cache_key
from pymc_gaussmarkov._support.pymc_internals import register_numba, run_in_python_under_numba


class _Loop(compat.DifferentiableOp):
    """Takes the arguments of the kernel."""

    __props__ = ("routine", "lines")
    direction: str

    def __init__(self, routine: str, lines: int | None) -> None:
        self.routine, self.lines = routine, lines

    def perform(self, node: Apply, inputs: Sequence[Any], output_storage: Any) -> None:
        results = kernels.kernel(self.routine, self.direction)(*inputs)
        for cell, result in zip(output_storage, results, strict=True):
            cell[0] = result


class ForwardLoop(_Loop):
    direction = FORWARD

    def make_node(self, *inputs: Any) -> Apply:
        table, data, *integers = map(pt.as_tensor, inputs)
        batch, _, rows = data.type.shape
        outputs = [pt.tensor(shape=(batch, self.lines, rows)), pt.tensor(shape=(None,) * 4)]
        return Apply(self, [table, data, *integers], outputs)

    def connection_pattern(self, node: Apply) -> list[list[bool]]:
        return [[value.dtype == "float64", False] for value in node.inputs]

    def pullback(self, inputs: Any, outputs: Any, cotangents: Any) -> list[Any]:
        table, data, plan, places, _ = inputs
        backward = BackwardLoop(self.routine, self.lines)
        adjoints = backward(table, data, outputs[1], cotangents[0], plan, places)
        return [*adjoints, *(DisconnectedType()() for _ in range(3))]


class BackwardLoop(_Loop):
    direction = BACKWARD

    def make_node(self, *inputs: Any) -> Apply:
        table, data, *rest = map(pt.as_tensor, inputs)
        return Apply(self, [table, data, *rest], [table.type(), data.type()])

    def infer_shape(self, *args: Any) -> list[Any]:
        return args[-1][:2]

    def connection_pattern(self, node: Apply) -> list[list[bool]]:
        """The tape is a function of the table and the data, whose derivatives include it."""
        return [[value.ndim == 3] * 2 for value in node.inputs]

    def pullback(self, inputs: Any, outputs: Any, cotangents: Any) -> list[Any]:
        """A Hessian is symmetric, so this is a directional derivative."""
        table, data, _, seed, plan, places = inputs
        ways = (
            pt.zeros_like(output) if isinstance(way.type, DisconnectedType) else way
            for output, way in zip(outputs, cotangents, strict=True)
        )
        of_table, of_data, of_seed = Tangents(self.routine)(table, data, seed, *ways, plan, places)
        nothing = [DisconnectedType()() for _ in range(3)]
        return [of_table, of_data, nothing[0], of_seed, *nothing[1:]]


class Tangents(Op):
    """:func:`kernels.tangents`."""

    __props__ = ("routine",)

    def __init__(self, routine: str) -> None:
        self.routine = routine

    def make_node(self, *inputs: Any) -> Apply:
        tensors = [pt.as_tensor(value) for value in inputs]
        return Apply(self, tensors, [value.type() for value in tensors[:3]])

    def perform(self, node: Apply, inputs: Sequence[Any], output_storage: Any) -> None:
        for cell, value in zip(
            output_storage, kernels.tangents(self.routine, *inputs), strict=True
        ):
            cell[0] = value


def apply_loop(
    routine: str, lines: int | None, table: Any, data: Any, plan: np.ndarray, places: Any
) -> TensorVariable:
    """The result of the forward pass, which has this many ``lines``, if that is known."""
    return ForwardLoop(routine, lines)(table, data, plan, places, NOT_WARY)[0]


@register_numba(_Loop)
def _loop_in_numba(op: _Loop, **_: Any) -> tuple[Callable[..., Any], str]:
    key = cache_key(kernels.LOOPS, op.routine, op.direction)
    return by_address(partial(kernels.compiled, op.routine, op.direction), key), key


def _in_jax(convert: Callable[..., Any], op: Any, node: Apply, **_: Any) -> Callable[..., Any]:
    plan = next(value.data for value in node.inputs if value.dtype == "int64")
    return convert(jax_backend.routine_in_jax(op.routine, plan))


run_in_python_under_numba(Tangents)
compat.register_jax(ForwardLoop, partial(_in_jax, jax_backend.as_forward))
compat.register_jax(BackwardLoop, partial(_in_jax, jax_backend.as_backward))
compat.register_jax(Tangents, partial(_in_jax, jax_backend.as_tangents))
