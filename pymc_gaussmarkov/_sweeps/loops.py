"""The LLVM loops of a sweep.

Rows go in blocks. For each block: the ``before`` stage with SIMD, the ``chain`` row by row, then
the ``after`` stage with SIMD. Stages talk through a small buffer on the stack, so a sweep's
intermediate values never become arrays.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any

from llvmlite import ir
from numba.core import cgutils

from pymc_gaussmarkov._sweeps.arithmetic import DOUBLE, INTEGER, LANES, VECTOR, Arithmetic, splat
from pymc_gaussmarkov._sweeps.sweep import ROW, SHARED, Port, Sweep

_BUFFER_BYTES = 24_000  # stays in the first-level cache
_MOST_VECTORS = 8  # in a block
_INT32 = ir.IntType(32)


class Loops:
    """Emits one sweep over ``n`` rows. ``arrays`` holds Numba's C-contiguous arrays by name."""

    def __init__(
        self, context: Any, builder: Any, sweep: Sweep, arrays: Mapping[str, Any], n: Any
    ) -> None:
        self.context, self.builder, self.sweep, self.n = context, builder, sweep, n
        self.data = {name: array.data for name, array in arrays.items()}
        self.shapes = {name: cgutils.unpack_tuple(builder, a.shape) for name, a in arrays.items()}
        self.program, self.stages = sweep.program, sweep.stages
        self.next_carry, self.results = sweep.split(sweep.program.outputs)
        self.scattered = [port for port in sweep.outputs if port.layout not in (SHARED, ROW)]

        self.slots = {key: slot for slot, key in enumerate(self._buffered())}
        vectors = _BUFFER_BYTES // (8 * LANES * max(len(self.slots), 1))
        self.block = LANES * max(1, min(_MOST_VECTORS, vectors))
        size = INTEGER(max(len(self.slots), 1) * self.block)
        self.buffer = cgutils.alloca_once(builder, DOUBLE, size=size)
        self.buffer.align = 8 * LANES
        # Idle lanes compute on what they find, and subnormal leftovers would be slow.
        cgutils.memset(builder, self.buffer, builder.mul(size, INTEGER(8)), 0)

    def _buffered(self) -> list[Any]:
        """The values that one stage makes and a later one needs."""
        program, stages = self.program, self.stages
        for_chain = {arg for i in stages.chain for arg in program.arguments(i)}
        for_after = {arg for i in stages.after for arg in program.arguments(i)}
        for_after.update(program.outputs[self.sweep.carry :])
        needed = for_chain.union(self.next_carry, for_after)
        return [
            *(i for i in stages.before if i in needed),
            *(i for i in stages.chain if i in for_after),
            *((port, column) for port in self.scattered for column in range(port.width)),
        ]

    def emit(self, member: Any) -> None:
        """Run the sweep for one member of the batch."""
        builder = self.builder
        self.member = member
        self.once: dict[int, Any] = {}
        self._evaluate(self.stages.once, self.once, lambda key: builder.load(self._at(*key)), None)
        carry = [cgutils.alloca_once_value(builder, DOUBLE(0.0)) for _ in self.next_carry]
        totals = {
            (port, column): cgutils.alloca_once_value(builder, VECTOR(None))
            for port in self.results
            if port.layout == SHARED
            for column in range(port.width)
        }
        block = INTEGER(self.block)
        with self._in_order(self._ceiling(self.n, self.block)) as number:
            start = builder.mul(number, block)
            count = self._smaller(block, builder.sub(self.n, start))
            if carry:
                self._before(start, count)
                self._chain(count, carry)
            self._after(start, count, totals)
            for port in self.scattered:
                self._scatter(port, start, count)
        for key, total in totals.items():
            lanes, result = builder.load(total), DOUBLE(0.0)
            for lane in range(LANES):
                result = builder.fadd(result, builder.extract_element(lanes, _INT32(lane)))
            builder.store(result, self._at(*key))

    def _before(self, start: Any, count: Any) -> None:
        with self._vectors(start, count) as (offset, row, mask):
            values: dict[int, Any] = {}
            self._evaluate(
                self.stages.before, values, lambda key: self._read(*key, row, mask), offset, True
            )
            self._save(self.stages.before, values, offset)

    def _chain(self, count: Any, carry: list[Any]) -> None:
        builder = self.builder
        with self._in_order(count) as offset:
            values: dict[int, Any] = {}
            self._evaluate(
                self.stages.chain, values, lambda key: builder.load(carry[key[1]]), offset
            )
            self._save(self.stages.chain, values, offset)
            for cell, i in zip(carry, self.next_carry, strict=True):
                builder.store(self._fetch(i, values, offset, False), cell)

    def _after(self, start: Any, count: Any, totals: Mapping[Any, Any]) -> None:
        builder = self.builder
        with self._vectors(start, count) as (offset, row, mask):
            values: dict[int, Any] = {}
            self._evaluate(
                self.stages.after, values, lambda key: self._read(*key, row, mask), offset, True
            )
            for port, columns in self.results.items():
                for column, i in enumerate(columns):
                    value = self._fetch(i, values, offset, True)
                    if port.layout == SHARED:
                        total = totals[port, column]
                        value = builder.select(mask, value, VECTOR(None))
                        builder.store(builder.fadd(builder.load(total), value), total)
                    elif port.layout == ROW:
                        pointer = self._vector_at(port, column, row)
                        self._masked("store", ir.VoidType(), value, pointer, _INT32(8), mask)
                    else:
                        builder.store(value, self._slot((port, column), offset, True))

    def _scatter(self, port: Port, start: Any, count: Any) -> None:
        """Add a block into an indexed output. A run of one index adds up in registers."""
        builder = self.builder
        current = cgutils.alloca_once_value(builder, self._index(port, start))
        sums = [cgutils.alloca_once_value(builder, DOUBLE(0.0)) for _ in range(port.width)]

        def flush() -> None:
            for column, cell in enumerate(sums):
                target = self._at(port, column, builder.load(current))
                builder.store(builder.fadd(builder.load(target), builder.load(cell)), target)
                builder.store(DOUBLE(0.0), cell)

        with cgutils.for_range(builder, count) as loop:
            index = self._index(port, builder.add(start, loop.index))
            with builder.if_then(builder.icmp_signed("!=", index, builder.load(current)), False):
                flush()
                builder.store(index, current)
            for column, cell in enumerate(sums):
                value = builder.load(self._slot((port, column), loop.index, False))
                builder.store(builder.fadd(builder.load(cell), value), cell)
        flush()

    def _evaluate(
        self,
        stage: Iterable[int],
        values: dict[int, Any],
        read: Callable[[Any], Any],
        offset: Any,
        vector: bool = False,
    ) -> None:
        arithmetic = Arithmetic(self.builder, vector=vector)
        for i in stage:
            op, *args = self.program.instructions[i]
            if op == "input":
                values[i] = read(args[0])
            elif op == "constant":
                values[i] = arithmetic.constant(float.fromhex(args[0]))
            else:
                operands = [self._fetch(arg, values, offset, vector) for arg in args]
                values[i] = getattr(arithmetic, op)(*operands)

    def _fetch(self, i: int, values: dict[int, Any], offset: Any, vector: bool) -> Any:
        if i not in values:
            if i in self.once:
                values[i] = splat(self.builder, self.once[i]) if vector else self.once[i]
            else:
                values[i] = self.builder.load(self._slot(i, offset, vector))
        return values[i]

    def _save(self, stage: Iterable[int], values: Mapping[int, Any], offset: Any) -> None:
        for i in stage:
            if i in self.slots:
                self.builder.store(values[i], self._slot(i, offset, values[i].type == VECTOR))

    def _slot(self, key: Any, offset: Any, vector: bool) -> Any:
        position = self.builder.add(INTEGER(self.slots[key] * self.block), offset)
        pointer = self.builder.gep(self.buffer, [position], inbounds=True)
        return self.builder.bitcast(pointer, VECTOR.as_pointer()) if vector else pointer

    def _read(self, port: Port, column: int, row: Any, mask: Any) -> Any:
        builder = self.builder
        if port.layout == ROW:
            pointer = self._vector_at(port, column, row)
            return self._masked("load", VECTOR, pointer, _INT32(8), mask, VECTOR(None))
        lanes = VECTOR(None)
        for lane in range(LANES):
            element = self._at(port, column, self._index(port, self._lane_row(row, lane)))
            lanes = builder.insert_element(lanes, builder.load(element), _INT32(lane))
        return lanes

    def _lane_row(self, row: Any, lane: int) -> Any:
        """Lanes past the end repeat the last row."""
        last = self.builder.sub(self.n, INTEGER(1))
        return self._smaller(self.builder.add(row, INTEGER(lane)), last)

    def _index(self, port: Port, row: Any) -> Any:
        self._check(row, self.shapes[port.layout][0])
        return self.builder.load(self.builder.gep(self.data[port.layout], [row]))

    def _at(self, port: Port, column: int, element: Any = None) -> Any:
        builder = self.builder
        element = INTEGER(0) if element is None else element
        batch, width, length = self.shapes[port.name]
        member = builder.select(builder.icmp_signed("==", batch, INTEGER(1)), INTEGER(0), self.member)
        for position, size in ((member, batch), (INTEGER(column), width), (element, length)):
            self._check(position, size)
        line = builder.mul(builder.add(builder.mul(member, width), INTEGER(column)), length)
        return builder.gep(builder.gep(self.data[port.name], [line]), [element])

    def _vector_at(self, port: Port, column: int, row: Any) -> Any:
        self._check(self._lane_row(row, LANES - 1), self.shapes[port.name][2])
        return self.builder.bitcast(self._at(port, column, row), VECTOR.as_pointer())

    def _check(self, position: Any, size: Any) -> None:
        if self.context.enable_boundscheck:
            cgutils.do_boundscheck(self.context, self.builder, position, size)

    def _masked(self, action: str, result: Any, *args: Any) -> Any:
        signature = ir.FunctionType(result, [arg.type for arg in args])
        name = f"llvm.masked.{action}.v{LANES}f64.p0"
        function = cgutils.get_or_insert_function(self.builder.module, signature, name)
        return self.builder.call(function, args)

    @contextmanager
    def _in_order(self, count: Any) -> Iterator[Any]:
        builder = self.builder
        last = builder.sub(count, INTEGER(1))
        with cgutils.for_range(builder, count) as loop:
            yield builder.sub(last, loop.index) if self.sweep.reverse else loop.index

    @contextmanager
    def _vectors(self, start: Any, count: Any) -> Iterator[tuple[Any, Any, Any]]:
        """Each vector of a block: its offset in the block, its first row and its live lanes."""
        builder = self.builder
        numbers = ir.VectorType(INTEGER, LANES)([INTEGER(lane) for lane in range(LANES)])
        with cgutils.for_range(builder, self._ceiling(count, LANES)) as loop:
            offset = builder.mul(loop.index, INTEGER(LANES))
            mask = builder.icmp_signed("<", numbers, splat(builder, builder.sub(count, offset)))
            yield offset, builder.add(start, offset), mask

    def _ceiling(self, count: Any, size: int) -> Any:
        return self.builder.udiv(self.builder.add(count, INTEGER(size - 1)), INTEGER(size))

    def _smaller(self, a: Any, b: Any) -> Any:
        return self.builder.select(self.builder.icmp_signed("<", a, b), a, b)
