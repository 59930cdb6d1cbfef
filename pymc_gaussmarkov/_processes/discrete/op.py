"""``gaps.transitions`` as machine code, and as an Op in every back end."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import cache, partial
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.gradient import DisconnectedType
from pytensor.graph import Apply, Op

from pymc_gaussmarkov._processes.discrete.gaps import transitions
from pymc_gaussmarkov._support import compat
from pymc_gaussmarkov._support.jax_derivatives import like, linear
from pymc_gaussmarkov._support.native import (
    TINY_STEP,
    array_types,
    by_address,
    cache_key,
    compile_kernel,
    source_digest,
)
from pymc_gaussmarkov._support.pymc_internals import register_numba, run_in_python_under_numba
from pymc_gaussmarkov._support.xla import call_kernel, on_host

_SOURCES = source_digest(__name__)
NO_SEED = np.zeros((0, 0))


@cache
def _compiled(dtype: type = float) -> Any:
    signature = array_types(dtype, (3, 3, 2, 2, 1), (1, 1))
    return compile_kernel(transitions, signature, cache_key(_SOURCES, dtype))


def run(*arrays: Any, dtype: type = float) -> Any:
    kernel = _compiled() if dtype is float else _compiled(dtype)
    return kernel(*map(np.ascontiguousarray, arrays, [dtype] * 5 + [np.int64] * 2))


def _tangents(a_way: Any, b_way: Any, a: Any, b: Any, seed: Any, *rest: Any) -> list[np.ndarray]:
    """How the two adjoints and the table change along a direction, by a tiny imaginary step."""
    moved = a + 1j * TINY_STEP * a_way, b + 1j * TINY_STEP * b_way
    found = (
        *run(*moved, seed, *rest, dtype=complex)[1:],
        run(*moved, NO_SEED, *rest, dtype=complex)[0],
    )
    return [values.imag / TINY_STEP for values in found]


class Gaps(compat.DifferentiableOp):
    """It has the kernel's arguments and results. Either the table or the adjoints mean anything."""

    __props__ = ("entries", "pulls")

    def __init__(self, entries: int, pulls: bool = False) -> None:
        self.entries, self.pulls = entries, pulls

    def make_node(self, *inputs: Any) -> Apply:
        a, b, _, xs, *_ = tensors = [pt.as_tensor(value) for value in inputs]
        table = pt.tensor(shape=(0, 0) if self.pulls else (self.entries, xs.type.shape[1]))
        return Apply(self, tensors, [table, a.type(), b.type()])

    def infer_shape(self, *args: Any) -> list[Any]:
        a, b, _, xs, *_ = args[-1]
        return [(0, 0) if self.pulls else (self.entries, xs[1]), a, b]

    def perform(self, node: Apply, inputs: Sequence[Any], output_storage: Any) -> None:
        for cell, result in zip(output_storage, run(*inputs), strict=True):
            cell[0] = result

    def connection_pattern(self, node: Apply) -> list[list[bool]]:
        bars = [self.pulls] * 2
        return [*[[not self.pulls, *bars]] * 2, [False, *bars], *[[False] * 3] * 4]

    def pullback(self, inputs: Any, outputs: Any, cotangents: Any) -> list[Any]:
        """A Hessian is symmetric, so the adjoints' own pullback is a directional derivative."""
        if self.pulls:
            pairs = zip(cotangents[1:], inputs, strict=False)
            ways = (
                pt.zeros_like(v) if isinstance(c.type, DisconnectedType) else c for c, v in pairs
            )
            found = GapTangents()(*ways, *inputs)
        else:
            found = Gaps(self.entries, pulls=True)(*inputs[:2], cotangents[0], *inputs[3:])[1:]
        return [*found, *(DisconnectedType()() for _ in inputs[len(found) :])]


class GapTangents(Op):
    __props__ = ()

    def make_node(self, *inputs: Any) -> Apply:
        return Apply(self, list(inputs), [value.type() for value in inputs[2:5]])

    def perform(self, node: Apply, inputs: Sequence[Any], output_storage: Any) -> None:
        for cell, result in zip(output_storage, _tangents(*inputs), strict=True):
            cell[0] = result


@register_numba(Gaps)
def _gaps_in_numba(op: Gaps, **_: Any) -> tuple[Callable[..., Any], str]:
    return by_address(_compiled, key := cache_key(_SOURCES, float)), key


def _tangents_on_host(*arrays: Any) -> Any:
    return like(partial(on_host, _tangents, [a.shape for a in arrays[2:5]]), _refuse)(*arrays)


def _refuse(*_: Any) -> None:
    raise NotImplementedError(
        "a process in discrete time, such as ARMA, has only a gradient and that one's derivatives; "
        "for a Hessian use jax.hessian"
    )


def _gaps_in_jax(op: Gaps, **_: Any) -> Callable[..., Any]:
    import jax
    import jax.numpy as jnp

    def call(a: Any, b: Any, seed: Any, xs: Any, *rest: Any) -> Any:
        shapes = [(0, 0) if seed.size else (op.entries, xs.shape[1]), a.shape, b.shape]
        return call_kernel(_compiled, cache_key(_SOURCES, float), shapes, a, b, seed, xs, *rest)

    def hessian(arrays: Any, ways: Any) -> list[Any]:
        """Of seed · table, in the seed too."""
        a_change, b_change, change = _tangents_on_host(*ways[:2], *arrays)
        _, a_more, b_more = call(*arrays[:2], ways[2], *arrays[3:])
        return [a_change + a_more, b_change + b_more, change]

    def change(arrays: Any, ways: Any) -> list[Any]:
        seed = jnp.zeros((op.entries, arrays[3].shape[1]))
        return [_tangents_on_host(*ways, *arrays[:2], seed, *arrays[3:])[2]]

    def pull(arrays: Any, seeds: Any) -> list[Any]:
        return list(differentiable(*arrays[:2], seeds[0], *arrays[3:])[1:])

    differentiable = jax.custom_jvp(call)

    @differentiable.defjvp
    def along(arrays: Any, ways: Any) -> Any:
        table, *bars = results = differentiable(*arrays)
        if table.size:
            return results, (*linear(change, pull, arrays, ways[:2]), *map(jnp.zeros_like, bars))
        return results, (table, *linear(hessian, hessian, arrays, ways[:3])[:2])

    return lambda *arrays: differentiable(*map(jnp.asarray, arrays))


run_in_python_under_numba(GapTangents)
compat.register_jax(Gaps, _gaps_in_jax)
compat.register_jax(GapTangents, lambda op, **_: _tangents_on_host)
