"""The loops as one PyTensor Op, from the parameters to a result or its adjoints, or to both."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import pytensor.tensor as pt
from pytensor.gradient import DisconnectedType
from pytensor.graph import Apply, Constant, Op, node_rewriter
from pytensor.tensor.rewriting.basic import register_specialize

from pymc_gaussmarkov._methods.looped import jax_backend, kernels
from pymc_gaussmarkov._methods.looped import plan as p
from pymc_gaussmarkov._methods.looped.jobs import Job, addresses, control
from pymc_gaussmarkov._methods.looped.kernels import DIFFERENTIABLE, Arguments
from pymc_gaussmarkov._methods.looped.tangents import tangents
from pymc_gaussmarkov._support import compat
from pymc_gaussmarkov._support.native import by_address, cache_key
from pymc_gaussmarkov._support.pymc_internals import register_numba, run_in_python_under_numba

_XS, _SEED, _PLAN = (Arguments._fields.index(name) for name in ("xs", "seed", "plan"))


class Loop(compat.DifferentiableOp):
    """``passes.run`` or ``steering.run``. The result has this many ``lines``, if that is known."""

    __props__ = ("routine", "asked", "lines", "jobs")

    def __init__(self, routine: str, asked: int, lines: int | None, jobs: tuple[Job, ...]) -> None:
        self.routine, self.asked, self.lines, self.jobs = routine, asked, lines, jobs

    def __str__(self) -> str:
        return f"Loop{{{self.routine}, {self.asked}}}"

    def asking(self, asked: int) -> Loop:
        return Loop(self.routine, asked, self.lines, self.jobs)

    def _has_adjoint(self, position: int) -> bool:
        wanted = p.ADJOINTS | (p.X_ADJOINTS if position == _XS else 0)
        return self.asked & wanted == wanted

    def make_node(self, *inputs: Any) -> Apply:
        given = Arguments(*map(pt.as_tensor, inputs))
        batch, _, rows = given.data.type.shape
        shape = (batch, self.lines, rows) if self.asked & p.ROWS else (None, None, None)
        result = pt.tensor(shape=(1, 1, 1) if self.asked & p.TOTAL else shape)
        bars = (
            pt.tensor(shape=value.type.shape if self._has_adjoint(i) else (None,) * value.ndim)
            for i, value in enumerate(given[:DIFFERENTIABLE])
        )
        return Apply(self, list(given), [result, pt.dtensor3(), *bars])

    def perform(self, node: Apply, inputs: Sequence[Any], output_storage: Any) -> None:
        results = kernels.run(self.routine, *inputs, addresses(self.asked, self.jobs))
        for cell, result in zip(output_storage, results, strict=True):
            cell[0] = result

    def connection_pattern(self, node: Apply) -> list[list[bool]]:
        """A tape is a function of the other inputs, whose derivatives include it."""
        bars = [self._has_adjoint(i) for i in range(DIFFERENTIABLE)]
        pattern = [[bool(self.asked & (p.ROWS | p.TOTAL)), False, *bars]] * DIFFERENTIABLE
        pattern += [[False, False, *bars]]
        return pattern + [[False] * len(node.outputs)] * (len(node.inputs) - len(pattern))

    def _pulled(self, inputs: Any, outputs: Any, seed: Any, extra: int) -> list[Any]:
        asked = self.asked & ~p.ROWS | p.ADJOINTS | extra
        if self.asked & p.TOTAL:
            outputs = outputs if asked == self.asked else self.asking(asked)(*inputs)
            return [seed[0, 0, 0] * bar for bar in outputs[2:]]
        return self.asking(asked)(*Arguments(*inputs)._replace(seed=seed, tape=outputs[1]))[2:]

    def pullback(self, inputs: Any, outputs: Any, cotangents: Any) -> list[Any]:
        """A Hessian is symmetric, so the adjoints' own pullback is a directional derivative."""
        seed, _, *ways = (None if isinstance(c.type, DisconnectedType) else c for c in cotangents)
        totals: list[Any] = [DisconnectedType()() for _ in inputs]
        if seed is not None:
            totals[:DIFFERENTIABLE] = self._pulled(inputs, outputs, seed, 0)
            if isinstance(inputs[_XS], Constant):
                totals[_XS] = pt.zeros_like(inputs[_XS])
            elif not self.asked & p.X_ADJOINTS:  # x is data, so this is all but never computed
                totals[_XS] = self._pulled(inputs, outputs, seed, p.X_ADJOINTS)[_XS]
        if any(way is not None for way in ways):
            pairs = zip(ways, inputs, strict=False)
            ways = [pt.zeros((0,) * like.ndim) if way is None else way for way, like in pairs]
            *changes, of_result = Tangents(self)(*ways, *inputs)
            for i, change in enumerate(changes):
                totals[i] = change if seed is None else totals[i] + change
            totals[_SEED] = pt.zeros_like(inputs[_SEED]) if self.asked & p.TOTAL else of_result
        return totals


class Tangents(Op):
    """:func:`tangents`."""

    __props__ = ("loop",)

    def __init__(self, loop: Loop) -> None:
        self.loop = loop

    def make_node(self, *inputs: Any) -> Apply:
        tensors = [pt.as_tensor(value) for value in inputs]
        likes = tensors[DIFFERENTIABLE : 2 * DIFFERENTIABLE]
        return Apply(
            self, tensors, [*(pt.tensor(shape=v.type.shape) for v in likes), pt.dtensor3()]
        )

    def perform(self, node: Apply, inputs: Sequence[Any], output_storage: Any) -> None:
        found = tangents(self.loop.routine, self.loop.asked, self.loop.jobs, *inputs)
        for cell, value in zip(output_storage, found, strict=True):
            cell[0] = value


@register_specialize
@node_rewriter([Loop])
def drop_unused_adjoints(fgraph: Any, node: Apply) -> Any:
    op, is_used = node.op, any(fgraph.clients[output] for output in node.outputs[1:])
    if op.asked & p.TOTAL and op.asked & p.ADJOINTS and not is_used:
        return {node.outputs[0]: op.asking(p.TOTAL)(*node.inputs)[0]}
    return None


@register_numba(Loop)
def _loop_in_numba(op: Loop, **_: Any) -> tuple[Callable[..., Any], str]:
    key, last = kernels.key(op.routine), control(op.asked, op.jobs)
    function = by_address(partial(kernels.compiled, op.routine), key, last)
    return function, cache_key(key, *(getattr(number, "key", number) for number in last))


def _calls(op: Loop, inputs: Sequence[Any]) -> jax_backend.Calls:
    """JAX may differentiate x itself, unless it is a constant."""
    with_x = p.X_ADJOINTS * (not isinstance(inputs[_XS], Constant))
    return jax_backend.Calls(op.routine, op.lines, op.jobs, inputs[_PLAN].data, with_x)


def _loop_in_jax(op: Loop, node: Apply, **_: Any) -> Callable[..., Any]:
    return _calls(op, node.inputs).function(op.asked)


def _tangents_in_jax(op: Tangents, node: Apply, **_: Any) -> Callable[..., Any]:
    return partial(_calls(op.loop, node.inputs[DIFFERENTIABLE:]).tangents, op.loop.asked)


run_in_python_under_numba(Tangents)
compat.register_jax(Loop, _loop_in_jax)
compat.register_jax(Tangents, _tangents_in_jax)
