"""LLVM code that reads and writes a sweep's arrays, with Numba's bounds check if that is on."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from llvmlite import ir

from pymc_gaussmarkov._kernels.numba_internals import Context, cgutils, check_bounds
from pymc_gaussmarkov._kernels.vectors import INTEGER, LANES, emit_prefetch, splat
from pymc_gaussmarkov._sweeps.arithmetic import VECTOR
from pymc_gaussmarkov._sweeps.sweep import ROW, Port

_INT32 = ir.IntType(32)


class Memory:
    """Emits reads and writes for one member of the batch, in C-contiguous arrays of n > 0 rows.

    Each array is given as a pointer and a shape.
    """

    def __init__(
        self,
        context: Context,
        builder: ir.IRBuilder,
        arrays: Mapping[str, Any],
        n: ir.Value,
        member: ir.Value,
    ) -> None:
        self.context, self.builder, self.n, self.member = context, builder, n, member
        self.data = {name: data for name, (data, _) in arrays.items()}
        self.shapes = {name: shape for name, (_, shape) in arrays.items()}

    def live(self, row: ir.Value) -> ir.Value:
        """Return which lanes of the vector that starts at ``row`` are rows.

        It may be wholly outside.
        """
        builder = self.builder
        lanes = ir.VectorType(INTEGER, LANES)([INTEGER(lane) for lane in range(LANES)])
        return builder.icmp_unsigned(
            "<", builder.add(splat(builder, row), lanes), splat(builder, self.n)
        )

    def prefetch(self, port: Port, column: int, row: ir.Value) -> None:
        """Hint that a row will be read. This cannot fault, wherever ``row`` is."""
        emit_prefetch(self.builder, self.builder.gep(self._line(port, column), [row]))

    def read(self, port: Port, column: int, row: ir.Value) -> ir.Value:
        builder = self.builder
        if port.layout == ROW:
            return self._load(self._vector_at(port, column, row), row)
        lanes = VECTOR(None)
        for lane in range(LANES):
            element = self.at(port, column, self.index(port, self._clamped(row, lane)))
            lanes = builder.insert_element(lanes, builder.load(element), _INT32(lane))
        return lanes

    def common_index(self, port: Port, row: ir.Value) -> tuple[ir.Value, ir.Value]:
        """Return the first lane's index, and whether every lane is a row with that index."""
        builder, kind = self.builder, ir.VectorType(INTEGER, LANES)
        index = self.index(port, self._clamped(row, 0))
        self._check(self._clamped(row, LANES - 1), self.shapes[port.layout][0])
        pointer = builder.bitcast(builder.gep(self.data[port.layout], [row]), kind.as_pointer())
        indices = self._masked("load", kind, pointer, _INT32(8), self.live(row), kind([-1] * LANES))
        same = builder.bitcast(
            builder.icmp_signed("==", indices, splat(builder, index)), ir.IntType(LANES)
        )
        return index, builder.icmp_signed("==", same, same.type(-1))

    def write(self, port: Port, column: int, row: ir.Value, value: ir.Value) -> None:
        pointer = self._vector_at(port, column, row)
        self._masked("store", ir.VoidType(), value, pointer, _INT32(8), self.live(row))

    def write_total(self, port: Port, column: int, value: ir.Value) -> None:
        self.builder.store(value, self.at(port, column))

    def _load(self, pointer: ir.Value, row: ir.Value) -> ir.Value:
        return self._masked("load", VECTOR, pointer, _INT32(8), self.live(row), VECTOR(None))

    def index(self, port: Port, row: ir.Value) -> ir.Value:
        self._check(row, self.shapes[port.layout][0])
        return self.builder.load(self.builder.gep(self.data[port.layout], [row]))

    def at(self, port: Port, column: int, element: ir.Value = None) -> ir.Value:
        element = INTEGER(0) if element is None else element
        self._check(element, self.shapes[port.name][2])
        return self.builder.gep(self._line(port, column), [element])

    def _line(self, port: Port, column: int) -> ir.Value:
        builder = self.builder
        batch, width, length = self.shapes[port.name]
        member = builder.select(
            builder.icmp_signed("==", batch, INTEGER(1)), INTEGER(0), self.member
        )
        self._check(member, batch)
        self._check(INTEGER(column), width)
        line = builder.mul(builder.add(builder.mul(member, width), INTEGER(column)), length)
        return builder.gep(self.data[port.name], [line])

    def _vector_at(self, port: Port, column: int, row: ir.Value) -> ir.Value:
        self._check(self._clamped(row, LANES - 1), self.shapes[port.name][2])  # the last live lane
        pointer = self.builder.gep(self._line(port, column), [row])
        return self.builder.bitcast(pointer, VECTOR.as_pointer())

    def _clamped(self, row: ir.Value, lane: int) -> ir.Value:
        """Return a lane's row.

        A lane that lies outside the rows, on either side, repeats the last row.
        """
        builder = self.builder
        row, last = builder.add(row, INTEGER(lane)), builder.sub(self.n, INTEGER(1))
        return builder.select(builder.icmp_unsigned("<", row, last), row, last)

    def _check(self, position: ir.Value, size: ir.Value) -> None:
        check_bounds(self.context, self.builder, position, size)

    def _masked(self, action: str, result: Any, *args: ir.Value) -> ir.Value:
        signature = ir.FunctionType(result, [arg.type for arg in args])
        element = "i64" if getattr(result, "element", None) == INTEGER else "f64"
        name = f"llvm.masked.{action}.v{LANES}{element}.p0"
        function = cgutils.get_or_insert_function(self.builder.module, signature, name)
        return self.builder.call(function, args)


class Scratch(Memory):
    """A caller's working arrays, which are in the cache and are padded to whole vectors.

    If it ``adds``, every write adds to what is there.
    """

    adds = False

    def prefetch(self, port: Port, column: int, row: ir.Value) -> None:
        pass

    def write(self, port: Port, column: int, row: ir.Value, value: ir.Value) -> None:
        self._store(self._vector_at(port, column, row), value)

    def write_total(self, port: Port, column: int, value: ir.Value) -> None:
        self._store(self.at(port, column), value)

    def _load(self, pointer: ir.Value, row: ir.Value) -> ir.Value:
        return self.builder.load(pointer, align=8)

    def _store(self, pointer: ir.Value, value: ir.Value) -> None:
        if self.adds:
            value = self.builder.fadd(self.builder.load(pointer, align=8), value)
        self.builder.store(value, pointer, align=8)
