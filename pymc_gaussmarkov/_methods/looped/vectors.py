"""SIMD vectors for Numba, whose own vectoriser does poorly on loops as short as a state.

Rows of matrices are padded with zeros to a whole number of vectors. For a complex array, which
only second derivatives use, a vector is one number.
"""

from __future__ import annotations

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic, models, overload, register_model

from pymc_gaussmarkov._support.numba_internals import array_fields, cgutils, check_bounds, inner
from pymc_gaussmarkov._sweeps.arithmetic import INTEGER, LANES, VECTOR, splat
from pymc_gaussmarkov._sweeps.memory import emit_prefetch


class _Vector(types.Type):
    def __init__(self) -> None:
        super().__init__(name="Vector")


@register_model(_Vector)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, VECTOR)


_VECTOR = _Vector()


def _kind(array: Any) -> Any:
    return _VECTOR if array.dtype == types.float64 else array.dtype


def _pointer(context: Any, builder: Any, signature: Any, args: Any, *, whole: bool = True) -> Any:
    """The last index may run over into the neighbouring rows, but not out of the array."""
    array = array_fields(context, builder, signature.args[0], args[0])
    sizes, place = cgutils.unpack_tuple(builder, array.shape), INTEGER(0)
    for size, index in zip(sizes, cgutils.unpack_tuple(builder, args[1]), strict=True):
        place = builder.add(builder.mul(place, size), index)
    is_vector = whole and _kind(signature.args[0]) == _VECTOR
    for lane in (0, (LANES - 1) * is_vector):
        check_bounds(context, builder, builder.add(place, INTEGER(lane)), array.nitems)
    pointer = builder.gep(array.data, [place], inbounds=True)
    return builder.bitcast(pointer, VECTOR.as_pointer()) if is_vector else pointer


@intrinsic
def load(typing_context: Any, array: Any, index: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.load(_pointer(context, builder, signature, args), align=8)

    return _kind(array)(array, types.UniTuple(types.int64, array.ndim)), emit


@intrinsic
def item(typing_context: Any, array: Any, index: Any) -> Any:
    """One number, without the cost of allowing for negative indices."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.load(_pointer(context, builder, signature, args, whole=False))

    return array.dtype(array, types.UniTuple(types.int64, array.ndim)), emit


@intrinsic
def prefetch(typing_context: Any, array: Any, position: Any) -> Any:
    """A hint that this entry of the flattened array will be needed. It may lie outside."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        data = array_fields(context, builder, array, args[0]).data
        emit_prefetch(builder, builder.gep(data, [args[1]]))
        return context.get_dummy_value()

    return types.none(array, types.int64), emit


@intrinsic
def store(typing_context: Any, array: Any, index: Any, value: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        builder.store(args[2], _pointer(context, builder, signature, args), align=8)
        return context.get_dummy_value()

    return types.none(array, types.UniTuple(types.int64, array.ndim), _kind(array)), emit


@intrinsic
def zeros_for(typing_context: Any, array: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return context.get_constant_null(signature.return_type)

    return _kind(array)(array), emit


@intrinsic
def lanes(typing_context: Any, array: Any) -> Any:
    count = LANES if _kind(array) == _VECTOR else 1
    return types.int64(array), lambda *_: INTEGER(count)


@intrinsic
def total(typing_context: Any, value: Any) -> Any:
    """The sum of the lanes."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        if value != _VECTOR:
            return args[0]
        kind = ir.FunctionType(VECTOR.element, [VECTOR.element, VECTOR])
        name = f"llvm.vector.reduce.fadd.v{LANES}f64"
        reduce = cgutils.get_or_insert_function(builder.module, kind, name)
        return builder.call(reduce, [VECTOR.element(-0.0), args[0]], fastmath=("reassoc",))

    return (types.float64 if value == _VECTOR else value)(value), emit


def _define(operation: Callable[..., Any], instruction: str) -> None:
    """For two vectors, or a number and a vector."""

    @intrinsic
    def on_vectors(typing_context: Any, a: Any, b: Any) -> Any:
        def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            left = args[0] if a == _VECTOR else splat(builder, args[0])
            return getattr(builder, instruction)(left, args[1], flags=("contract",))

        return _VECTOR(a if a == _VECTOR else types.float64, b), emit

    def implement(a, b):  # type: ignore[no-untyped-def]  # noqa: ANN001, ANN202
        return (lambda a, b: on_vectors(a, b)) if b == _VECTOR else None

    overload(operation)(implement)


_define(operator.add, "fadd")
_define(operator.sub, "fsub")
_define(operator.mul, "fmul")


@inner
def dot(a: Any, b: Any, length: int) -> Any:
    sums = zeros_for(a)
    for j in range(0, length, lanes(a)):
        sums = sums + load(a, (j,)) * load(b, (j,))
    return total(sums)


@inner
def add(target: Any, factor: Any, source: Any, length: int) -> None:
    """target += factor × source."""
    for j in range(0, length, lanes(target)):
        store(target, (j,), load(target, (j,)) + factor * load(source, (j,)))


@inner
def assign(target: Any, factor: Any, source: Any, length: int) -> None:
    """target = factor × source."""
    for j in range(0, length, lanes(target)):
        store(target, (j,), factor * load(source, (j,)))


@inner
def clear(target: Any, length: int) -> None:
    for j in range(0, length, lanes(target)):
        store(target, (j,), zeros_for(target))


@inner
def combine(target: Any, weights: Any, rows: Any, count: int) -> None:
    """target = weights @ rows[:count]."""
    for j in range(0, rows.shape[1], lanes(target)):
        sums = zeros_for(target)
        for i in range(count):
            sums = sums + weights[i] * load(rows, (i, j))
        store(target, (j,), sums)
