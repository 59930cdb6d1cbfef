"""LLVM code that checks a sweep's arguments and allocates its results, before the loop runs."""

from __future__ import annotations

import sys
from functools import reduce
from typing import Any

from llvmlite import ir
from numba import types

from pymc_gaussmarkov._kernels.numba_internals import Context, cgutils, new_array, raise_if
from pymc_gaussmarkov._kernels.vectors import INTEGER
from pymc_gaussmarkov._sweeps.sweep import ROW, UNIFORM, Port, Sweep

OUTPUT = types.Array(types.float64, 3, "C")

Arrays = dict[str, tuple[ir.Value, list[ir.Value]]]  # each one's pointer and shape, by name

_WRONG_SHAPE = "x must not be empty, and observed, group, noise and offset need one entry per row"
_WRONG_INDEX = "group has an index out of range for a parameter that has one entry per group"
_INT32, _ONE = ir.IntType(32), INTEGER(1)
_HUGE_PAGE, _MADV_HUGEPAGE = 2**21, 14


def check_shapes(
    context: Context, builder: ir.IRBuilder, sweep: Sweep, arrays: Arrays
) -> tuple[ir.Value, ir.Value]:
    """Return the number of rows and the size of the batch, and raise if an array does not fit."""

    def differs(a: ir.Value, b: ir.Value) -> ir.Value:
        return builder.icmp_signed("!=", a, b)

    shapes = {port: arrays[port.name][1] for port in sweep.inputs}
    n, *lengths = [
        *(shape[2] for port, shape in shapes.items() if port.layout == ROW),
        *(arrays[name][1][0] for name in sweep.indices),
    ]
    batch = _ONE
    for members, _, _ in shapes.values():
        batch = builder.select(differs(members, _ONE), members, batch)
    faults = [builder.not_(differs(n, INTEGER(0))), *(differs(length, n) for length in lengths)]
    for port, (members, width, length) in shapes.items():
        faults.append(differs(width, INTEGER(port.width)))
        faults.append(builder.and_(differs(members, _ONE), differs(members, batch)))
        if port.layout == UNIFORM:
            faults.append(differs(length, _ONE))
    raise_if(context, builder, reduce(builder.or_, faults), _WRONG_SHAPE)
    return n, batch


def check_indices(
    context: Context, builder: ir.IRBuilder, sweep: Sweep, arrays: Arrays, n: ir.Value
) -> None:
    """Raise if an index is outside a port that is read by it."""
    for name in sweep.indices:
        sizes = [arrays[port.name][1][2] for port in sweep.inputs if port.layout == name]
        size = reduce(lambda a, b: builder.select(builder.icmp_signed("<", a, b), a, b), sizes)
        outside = cgutils.alloca_once_value(builder, cgutils.false_bit)
        with cgutils.for_range(builder, n) as loop:
            index = builder.load(builder.gep(arrays[name][0], [loop.index]))
            is_outside = builder.icmp_unsigned(">=", index, size)  # as a negative one is
            builder.store(builder.or_(builder.load(outside), is_outside), outside)
        raise_if(context, builder, builder.load(outside), _WRONG_INDEX)


def allocate(
    context: Context,
    builder: ir.IRBuilder,
    port: Port,
    arrays: Arrays,
    n: ir.Value,
    batch: ir.Value,
) -> ir.Value:
    """Return a new array for an output, and enter it in ``arrays``."""
    is_indexed = port.layout not in (ROW, UNIFORM)
    length = arrays[port.like][1][2] if is_indexed else n if port.layout == ROW else _ONE
    shape = [batch, INTEGER(port.width), length]
    value, array = new_array(context, builder, OUTPUT, shape)
    if is_indexed:  # the rows add to it
        cgutils.memset(builder, array.data, builder.mul(array.nitems, INTEGER(8)), 0)
    if port.layout == ROW:
        _ask_for_huge_pages(builder, array)
    arrays[port.name] = array.data, shape
    return value


def _ask_for_huge_pages(builder: ir.IRBuilder, array: Any) -> None:
    """Ask Linux for huge pages, as NumPy does and Numba does not.

    Faulting in a long tape costs more than filling it.
    """
    if sys.platform != "linux":
        return
    start = builder.ptrtoint(array.data, INTEGER)
    end = builder.add(start, builder.mul(array.nitems, INTEGER(8)))
    start = builder.and_(builder.add(start, INTEGER(_HUGE_PAGE - 1)), INTEGER(-_HUGE_PAGE))
    length = builder.sub(end, start)
    with builder.if_then(builder.icmp_signed(">=", length, INTEGER(2 * _HUGE_PAGE)), likely=False):
        signature = ir.FunctionType(_INT32, [cgutils.voidptr_t, INTEGER, _INT32])
        madvise = cgutils.get_or_insert_function(builder.module, signature, "madvise")
        builder.call(
            madvise, [builder.inttoptr(start, cgutils.voidptr_t), length, _INT32(_MADV_HUGEPAGE)]
        )
