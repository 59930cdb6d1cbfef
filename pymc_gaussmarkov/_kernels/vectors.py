"""SIMD vectors for Numba, whose own vectoriser does poorly on loops as short as a state.

Rows of matrices are padded with zeros to a whole number of vectors. For a complex array, which
only second derivatives use, a vector is one number.
"""

from __future__ import annotations

import operator
from collections.abc import Callable, Sequence
from typing import Any, TypeAlias

import numba
import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic, models, overload, register_model

from pymc_gaussmarkov._kernels.compiling import has_wide_vectors
from pymc_gaussmarkov._kernels.numba_internals import (
    Context,
    Signature,
    allocating,
    array_fields,
    cgutils,
    check_bounds,
    inner,
)

LANES = 8 if has_wide_vectors() else 4  # numbers in one of the processor's registers
DOUBLE, INTEGER = ir.DoubleType(), ir.IntType(64)

Vector: TypeAlias = Any  # a SIMD vector, which exists only inside compiled code

_CACHE_LINE = 8  # numbers


def splat(builder: ir.IRBuilder, value: ir.Value, lanes: int = LANES) -> ir.Value:
    """Return a vector with ``value`` in every lane."""
    empty = ir.Constant(ir.VectorType(value.type, lanes), ir.Undefined)
    first = builder.insert_element(empty, value, ir.IntType(32)(0))
    return builder.shuffle_vector(first, empty, ir.VectorType(ir.IntType(32), lanes)(None))


def emit_prefetch(builder: ir.IRBuilder, pointer: ir.Value) -> None:
    int32 = ir.IntType(32)
    signature = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t, int32, int32, int32])
    function = cgutils.get_or_insert_function(builder.module, signature, "llvm.prefetch.p0")
    pointer = builder.bitcast(pointer, cgutils.voidptr_t)
    builder.call(function, [pointer, int32(0), int32(3), int32(1)])


class _Vector(types.Type):
    def __init__(self, lanes: int) -> None:
        self.lanes = lanes
        super().__init__(name=f"Vector{lanes}")


@register_model(_Vector)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: types.Type) -> None:
        super().__init__(manager, kind, ir.VectorType(DOUBLE, kind.lanes))


def _pointer(
    context: Context,
    builder: ir.IRBuilder,
    signature: Signature,
    args: Sequence[ir.Value],
    kind: types.Type,
) -> Any:
    """Emit a pointer to an array's entry.

    An index may run over into the neighbouring rows, but not out of the array.

    Leading ones that are left out are zero, so a single index counts through the whole array.
    """
    array = array_fields(context, builder, signature.args[0], args[0])
    sizes, place = cgutils.unpack_tuple(builder, array.shape), INTEGER(0)
    for size, index in zip(
        sizes[-len(signature.args[1]) :], cgutils.unpack_tuple(builder, args[1]), strict=True
    ):
        place = builder.add(builder.mul(place, size), index)
    for lane in {0, getattr(kind, "lanes", 1) - 1}:
        check_bounds(context, builder, builder.add(place, INTEGER(lane)), array.nitems)
    pointer = builder.gep(array.data, [place], inbounds=True)
    return builder.bitcast(pointer, context.get_value_type(kind).as_pointer())


def _loading(array: types.Type, index: types.Type, kind: types.Type) -> Any:
    def emit(
        context: Context, builder: ir.IRBuilder, signature: Signature, args: Sequence[ir.Value]
    ) -> ir.Value:
        return builder.load(_pointer(context, builder, signature, args, kind), align=8)

    return kind(array, types.UniTuple(types.int64, len(index))), emit


@intrinsic
def item(typing_context: Any, array: types.Type, index: types.Type) -> Any:
    """Load one number, without the cost of allowing for negative indices."""
    return _loading(array, index, array.dtype)


@intrinsic
def store(typing_context: Any, array: types.Type, index: types.Type, value: types.Type) -> Any:
    """Store a vector, or one number."""
    kind = value if isinstance(value, _Vector) else array.dtype

    def emit(
        context: Context, builder: ir.IRBuilder, signature: Signature, args: Sequence[ir.Value]
    ) -> ir.Value:
        builder.store(args[2], _pointer(context, builder, signature, args, kind), align=8)
        return context.get_dummy_value()

    return types.none(array, types.UniTuple(types.int64, len(index)), kind), emit


@intrinsic
def prefetch(typing_context: Any, array: types.Type, position: types.Type) -> Any:
    """Hint that this entry of the flattened array will be needed. It may lie outside the array."""

    def emit(
        context: Context, builder: ir.IRBuilder, signature: Signature, args: Sequence[ir.Value]
    ) -> ir.Value:
        data = array_fields(context, builder, array, args[0]).data
        emit_prefetch(builder, builder.gep(data, [args[1]]))
        return context.get_dummy_value()

    return types.none(array, types.int64), emit


@intrinsic
def total(typing_context: Any, value: types.Type) -> Any:
    """Return the sum of a vector's lanes."""
    if not isinstance(value, _Vector):
        return value(value), lambda context, builder, signature, args: args[0]

    def emit(
        context: Context, builder: ir.IRBuilder, signature: Signature, args: Sequence[ir.Value]
    ) -> ir.Value:
        kind = ir.FunctionType(DOUBLE, [DOUBLE, args[0].type])
        name = f"llvm.vector.reduce.fadd.v{value.lanes}f64"
        reduce = cgutils.get_or_insert_function(builder.module, kind, name)
        return builder.call(reduce, [DOUBLE(-0.0), args[0]], fastmath=("reassoc",))

    return types.float64(value), emit


def _define(operation: Callable[..., Any], instruction: str) -> None:
    """Define an operator for two vectors, and for a number and a vector."""

    @intrinsic
    def on_vectors(typing_context: Any, a: types.Type, b: types.Type) -> Any:
        def emit(
            context: Context, builder: ir.IRBuilder, signature: Signature, args: Sequence[ir.Value]
        ) -> ir.Value:
            left = args[0] if a == b else splat(builder, args[0], b.lanes)
            return getattr(builder, instruction)(left, args[1], flags=("contract",))

        return b(a if a == b else types.float64, b), emit

    def implement(a, b):  # type: ignore[no-untyped-def]  # noqa: ANN001, ANN202
        return (lambda a, b: on_vectors(a, b)) if isinstance(b, _Vector) else None

    overload(operation)(implement)


_define(operator.add, "fadd")
_define(operator.sub, "fsub")
_define(operator.mul, "fmul")


@allocating
def aligned_empty(shape: tuple[int, int, int], like: np.ndarray) -> np.ndarray:
    """Allocate an array at the start of a cache line.

    A vector that straddles two takes twice as long to load.
    """
    count = shape[0] * shape[1] * shape[2]
    flat = np.empty(count + _CACHE_LINE, like.dtype)
    skip = -(np.int64(flat.ctypes.data) // like.itemsize) % _CACHE_LINE
    return flat[skip : skip + count].reshape(shape)


@numba.njit(no_cpython_wrapper=True, no_cfunc_wrapper=True)  # so that its loop is vectorised
def aligned_zeros(shape: tuple[int, int, int], like: np.ndarray) -> np.ndarray:
    result = aligned_empty(shape, like)
    for i in range(result.size):
        store(result, (i,), 0.0)
    return result


def operations(count: int) -> tuple[Any, ...]:
    """Return the operations that depend on how many lanes a vector has, for this many."""

    def kind(array: types.Type) -> types.Type:
        return _Vector(count) if array.dtype == types.float64 else array.dtype

    def compiled(function: Any) -> Any:
        # Numba links cached functions by name, so different code must never share one.
        function.__qualname__ = f"{function.__name__}_in_{count}"
        return inner(function)

    @intrinsic
    def load(typing_context: Any, array: types.Type, index: types.Type) -> Any:
        return _loading(array, index, kind(array))

    @intrinsic
    def zeros_for(typing_context: Any, array: types.Type) -> Any:
        return kind(array)(array), lambda context, *_: context.get_constant_null(kind(array))

    @intrinsic
    def lanes(typing_context: Any, array: types.Type) -> Any:
        return types.int64(array), lambda *_: INTEGER(getattr(kind(array), "lanes", 1))

    @compiled
    def padded(size: int) -> int:
        return (size + count - 1) // count * count

    @compiled
    def dot(a: np.ndarray, b: np.ndarray, length: int) -> float:
        sums = zeros_for(a)
        for j in range(0, length, lanes(a)):
            sums = sums + load(a, (j,)) * load(b, (j,))
        return total(sums)

    @compiled
    def add(target: np.ndarray, factor: float, source: np.ndarray, length: int) -> None:
        """Add factor × source to target."""
        for j in range(0, length, lanes(target)):
            store(target, (j,), load(target, (j,)) + factor * load(source, (j,)))

    @compiled
    def assign(target: np.ndarray, factor: float, source: np.ndarray, length: int) -> None:
        """Set target to factor × source."""
        for j in range(0, length, lanes(target)):
            store(target, (j,), factor * load(source, (j,)))

    @compiled
    def clear(target: np.ndarray, length: int) -> None:
        for j in range(0, length, lanes(target)):
            store(target, (j,), zeros_for(target))

    @compiled
    def combine(target: np.ndarray, weights: np.ndarray, rows: np.ndarray, count: int) -> None:
        """Set target to weights @ rows[:count]."""
        for j in range(0, rows.shape[1], lanes(target)):
            sums = zeros_for(target)
            for i in range(count):
                sums = sums + item(weights, (i,)) * load(rows, (i, j))
            store(target, (j,), sums)

    @compiled
    def copy_rows(target: np.ndarray, source: np.ndarray, rows: int) -> None:
        for i in range(rows):
            for j in range(0, source.shape[1], lanes(source)):
                store(target, (i, j), load(source, (i, j)))

    return load, zeros_for, lanes, padded, dot, add, assign, clear, combine, copy_rows


# The loops use the processor's own width, so that a small state is padded little.
load, zeros_for, lanes, padded, dot, add, assign, clear, combine, copy_rows = operations(LANES)
