"""The LLVM loop of a sweep.

Each turn works on three vectors of rows: the ``before`` stage on the next, the ``chain`` row by
row on the present one, and the ``after`` stage on the previous. The chain spends most of its time
waiting for its own results, so the SIMD stages are dealt out between its rows and cost little
extra. Stages talk through a ring on the stack, and intermediate values never become arrays.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import partial
from itertools import zip_longest
from typing import Any

from llvmlite import ir

from pymc_gaussmarkov._kernels.numba_internals import cgutils
from pymc_gaussmarkov._kernels.vectors import DOUBLE, INTEGER, LANES, splat
from pymc_gaussmarkov._sweeps.arithmetic import VECTOR, Arithmetic
from pymc_gaussmarkov._sweeps.memory import Memory
from pymc_gaussmarkov._sweeps.sweep import CARRY, ROW, UNIFORM, Port, Sweep

_RING = 4  # vectors; a power of two
_PREFETCH = 128  # rows
_UNROLL_LIMIT = 100  # a longer chain keeps the processor busy by itself, and is slow to compile


@dataclass
class _Frame:
    """A stage at work on the vector, or the single row, that starts at ``row``."""

    row: ir.Value
    vector: bool
    values: dict[int, Any] = field(default_factory=dict)


class LoopEmitter:
    """Emits one sweep for one member of the batch."""

    def __init__(self, builder: ir.IRBuilder, sweep: Sweep, memory: Memory) -> None:
        self.builder, self.sweep, self.memory = builder, sweep, memory
        self.program, self.stages = sweep.program, sweep.stages
        self.next_carry, self.results = sweep.split(sweep.program.outputs)
        self.scattered = [port for port in sweep.outputs if port.layout not in (UNIFORM, ROW)]

        self.slots = {key: slot for slot, key in enumerate(self._handed_on())}
        size = max(len(self.slots), 1) * _RING * LANES
        self.ring = cgutils.alloca_once(builder, DOUBLE, size=INTEGER(size))
        self.ring.align = 8 * LANES
        # Idle lanes compute on what they find, and subnormal leftovers would be slow.
        cgutils.memset(builder, self.ring, INTEGER(8 * size), 0)

        self.carry = [cgutils.alloca_once_value(builder, DOUBLE(0.0)) for _ in self.next_carry]
        self.totals = {
            (port, column): cgutils.alloca_once_value(builder, VECTOR(None))
            for port in self.results
            if port.layout == UNIFORM
            for column in range(port.width)
        }
        self.once = _Frame(None, vector=False)

    def _handed_on(self) -> list[Any]:
        """Return the values that one stage makes and a later one needs."""
        stages = self.stages
        return [
            *(i for i in stages.before if i in stages.chain_needs | stages.after_needs),
            *(i for i in stages.chain if i in stages.after_needs),
            *((port, column) for port in self.scattered for column in range(port.width)),
        ]

    def emit(self) -> None:
        builder, reverse = self.builder, self.sweep.reverse
        for i in self.stages.once:
            self._evaluate(self.once, i)
        vectors = builder.udiv(builder.add(self.memory.n, INTEGER(LANES - 1)), INTEGER(LANES))
        first = (
            builder.mul(builder.sub(vectors, INTEGER(1)), INTEGER(LANES)) if reverse else INTEGER(0)
        )
        stride, lag = INTEGER(-LANES if reverse else LANES), 2 if self.carry else 0
        with cgutils.for_range(builder, builder.add(vectors, INTEGER(lag))) as loop:
            ahead, present, behind = (
                builder.add(first, builder.mul(builder.sub(loop.index, INTEGER(turns)), stride))
                for turns in (0, 1, lag)
            )
            simd = _alternate(self._before(_Frame(ahead, True)), self._after(_Frame(behind, True)))
            pieces = LANES if 0 < len(self.stages.chain) <= _UNROLL_LIMIT else 1
            for piece in range(pieces):
                if self.carry:
                    self._chain(present, piece * LANES // pieces, LANES // pieces)
                for action in simd[len(simd) * piece // pieces : len(simd) * (piece + 1) // pieces]:
                    action()
        for key, total in self.totals.items():
            self.memory.write_total(*key, self._sum_of_lanes(builder.load(total)))

    def _before(self, frame: _Frame) -> Iterator[Callable[[], None]]:
        return (partial(self._evaluate, frame, i) for i in self.stages.before)

    def _chain(self, row: ir.Value, start: int, count: int) -> None:
        builder = self.builder
        with cgutils.for_range(builder, INTEGER(count)) as loop:
            lane = builder.add(loop.index, INTEGER(start))
            lane = builder.sub(INTEGER(LANES - 1), lane) if self.sweep.reverse else lane
            frame = _Frame(builder.add(row, lane), vector=False)
            with builder.if_then(builder.icmp_unsigned("<", frame.row, self.memory.n), likely=True):
                for i in self.stages.chain:
                    self._evaluate(frame, i)
                for cell, i in zip(self.carry, self.next_carry, strict=True):
                    builder.store(self._fetch(frame, i), cell)

    def _after(self, frame: _Frame) -> Iterator[Callable[[], None]]:
        yield from (partial(self._evaluate, frame, i) for i in self.stages.after)
        yield from (partial(self._write, frame, port) for port in self.results)

    def _write(self, frame: _Frame, port: Port) -> None:
        builder = self.builder
        values = [self._fetch(frame, i) for i in self.results[port]]
        if port.layout not in (UNIFORM, ROW):
            self._scatter(frame, port, values)
            return
        for column, value in enumerate(values):
            if port.layout == ROW:
                self.memory.write(port, column, frame.row, value)
                self._prefetch(frame, port, column)
            else:
                self._add(
                    self.totals[port, column],
                    builder.select(self.memory.live(frame.row), value, VECTOR(None)),
                )

    def _scatter(self, frame: _Frame, port: Port, values: Sequence[ir.Value]) -> None:
        """Add into an indexed output: in one go if all the lanes have the same index."""
        builder, memory = self.builder, self.memory
        index, alike = memory.common_index(port, frame.row)
        with builder.if_else(alike) as (together, apart):
            with together:
                for column, value in enumerate(values):
                    self._add(memory.at(port, column, index), self._sum_of_lanes(value))
            with apart:
                for column, value in enumerate(values):
                    builder.store(value, self._slot(frame, (port, column)))
                with cgutils.for_range(builder, INTEGER(LANES)) as loop:
                    one = _Frame(builder.add(frame.row, loop.index), vector=False)
                    with builder.if_then(
                        builder.icmp_unsigned("<", one.row, memory.n), likely=True
                    ):
                        for column in range(port.width):
                            target = memory.at(port, column, memory.index(port, one.row))
                            self._add(target, builder.load(self._slot(one, (port, column))))

    def _evaluate(self, frame: _Frame, i: int) -> None:
        builder, arithmetic = self.builder, Arithmetic(self.builder, vector=frame.vector)
        op, *args = self.program.instructions[i]
        if op == "constant":
            value = arithmetic.constant(float.fromhex(args[0]))
        elif op != "input":
            value = getattr(arithmetic, op)(*(self._fetch(frame, arg) for arg in args))
        elif frame.vector:
            port, column = args[0]
            value = self.memory.read(port, column, frame.row)
            self._prefetch(frame, port, column)
        else:
            source, column = args[0]
            value = builder.load(
                self.carry[column] if source == CARRY else self.memory.at(source, column)
            )
        frame.values[i] = value
        if i in self.slots:
            builder.store(value, self._slot(frame, i))

    def _prefetch(self, frame: _Frame, port: Port, column: int) -> None:
        if port.layout == ROW:
            ahead = INTEGER(-_PREFETCH if self.sweep.reverse else _PREFETCH)
            self.memory.prefetch(port, column, self.builder.add(frame.row, ahead))

    def _fetch(self, frame: _Frame, i: int) -> ir.Value:
        if i in frame.values:
            return frame.values[i]
        if i in self.once.values:
            return splat(self.builder, self.once.values[i]) if frame.vector else self.once.values[i]
        return self.builder.load(self._slot(frame, i))

    def _slot(self, frame: _Frame, key: Any) -> ir.Value:
        """Return a pointer into the ring, whose shape is (vectors, slots, lanes) so that a stage
        reads it in order.
        """
        builder = self.builder
        vector = builder.and_(frame.row, INTEGER((_RING - 1) * LANES))
        lane = builder.and_(frame.row, INTEGER(LANES - 1))
        start = builder.add(builder.mul(vector, INTEGER(len(self.slots))), lane)
        place = builder.gep(self.ring, [start], inbounds=True)
        pointer = builder.gep(place, [INTEGER(self.slots[key] * LANES)], inbounds=True)
        return builder.bitcast(pointer, VECTOR.as_pointer()) if frame.vector else pointer

    def _add(self, pointer: ir.Value, value: ir.Value) -> None:
        self.builder.store(self.builder.fadd(self.builder.load(pointer), value), pointer)

    def _sum_of_lanes(self, value: ir.Value) -> ir.Value:
        builder, width = self.builder, LANES
        while width := width // 2:
            rotated = ir.VectorType(ir.IntType(32), LANES)(
                [(lane + width) % LANES for lane in range(LANES)]
            )
            value = builder.fadd(value, builder.shuffle_vector(value, value, rotated))
        return builder.extract_element(value, ir.IntType(32)(0))


def _alternate(*sequences: Iterable[Any]) -> list[Any]:
    return [item for items in zip_longest(*sequences) for item in items if item is not None]
