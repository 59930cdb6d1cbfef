"""LLVM code for each operation of a program, on one double or on a vector of them.

``exp``, ``expm1``, ``log``, ``sin`` and ``cos`` are polynomials here, good to a few units in the
last place, because a call to the C library would take a vector apart.
"""

from __future__ import annotations

import math
from collections.abc import Sequence

from llvmlite import ir

from pymc_gaussmarkov._kernels.numba_internals import cgutils
from pymc_gaussmarkov._kernels.vectors import DOUBLE, INTEGER, LANES

VECTOR = ir.VectorType(DOUBLE, LANES)

# Multiply-adds may fuse. Nothing may be reordered: the formulas are arranged against cancellation.
_FLAGS = ("contract",)
_LN2_HIGH = float.fromhex("0x1.62e42feep-1")  # short, so that its multiples are exact
_LN2_LOW = float.fromhex("0x1.a39ef35793c76p-33")
# π/2 in four parts, all but the last so short that their multiples are exact up to _FAR.
_QUARTER_TURN = [
    float.fromhex(part)
    for part in ("0x1.921fb544p0", "0x1.0b4611a6p-34", "0x1.3198a2ep-69", "0x1.b839a252049c1p-104")
]
_FAR = 1e6
_ROUNDER = 1.5 * 2.0**52  # adding it leaves the nearest integer in the low bits


class Arithmetic:
    """Emits LLVM code, with one method for each ``op`` that a program can hold."""

    def __init__(self, builder: ir.IRBuilder, *, vector: bool) -> None:
        self.builder, self.vector = builder, vector
        self.type = VECTOR if vector else DOUBLE
        self.bits = ir.VectorType(INTEGER, LANES) if vector else INTEGER

    def constant(self, value: float) -> ir.Value:
        return self.type([DOUBLE(value)] * LANES if self.vector else value)

    def _integer(self, value: int) -> ir.Value:
        return self.bits([INTEGER(value)] * LANES if self.vector else value)

    def add(self, a: ir.Value, b: ir.Value) -> ir.Value:
        return self.builder.fadd(a, b, flags=_FLAGS)

    def sub(self, a: ir.Value, b: ir.Value) -> ir.Value:
        return self.builder.fsub(a, b, flags=_FLAGS)

    def mul(self, a: ir.Value, b: ir.Value) -> ir.Value:
        return self.builder.fmul(a, b, flags=_FLAGS)

    def div(self, a: ir.Value, b: ir.Value) -> ir.Value:
        return self.builder.fdiv(a, b)

    def neg(self, a: ir.Value) -> ir.Value:
        return self.builder.fneg(a)

    def ratio(self, a: ir.Value, b: ir.Value) -> ir.Value:
        if self.vector:
            return self._unless(self.div(a, b), b, "==", 0.0, 0.0)
        # In a recurrence, a branch that is never taken is free, and a select is not.
        builder, quotient = self.builder, self.div(a, b)
        usual, is_zero = builder.block, builder.fcmp_ordered("==", b, self.constant(0.0))
        with builder.if_then(is_zero, likely=False):
            builder.asm(ir.FunctionType(ir.VoidType(), []), "", "", [], side_effect=True)
            rare = builder.block
        result = builder.phi(self.type)
        result.add_incoming(quotient, usual)
        result.add_incoming(self.constant(0.0), rare)
        return result

    def veto(self, possible: ir.Value, a: ir.Value) -> ir.Value:
        floor = self.constant(-math.inf)
        number = self.builder.select(self.builder.fcmp_ordered(">", a, floor), a, floor)
        return self.where(possible, number, floor)

    def where(self, condition: ir.Value, yes: ir.Value, no: ir.Value) -> ir.Value:
        holds = self.builder.fcmp_unordered("!=", condition, self.constant(0.0))
        return self.builder.select(holds, yes, no)

    switch = where

    def lt(self, a: ir.Value, b: ir.Value) -> ir.Value:
        return self._compare("<", a, b)

    def le(self, a: ir.Value, b: ir.Value) -> ir.Value:
        return self._compare("<=", a, b)

    def eq(self, a: ir.Value, b: ir.Value) -> ir.Value:
        return self._compare("==", a, b)

    def abs(self, a: ir.Value) -> ir.Value:
        return self._intrinsic("fabs", a)

    def sqrt(self, a: ir.Value) -> ir.Value:
        return self._intrinsic("sqrt", a)

    def sin(self, a: ir.Value) -> ir.Value:
        return self._wave("sin", a, quarter_turns=0)

    def cos(self, a: ir.Value) -> ir.Value:
        return self._wave("cos", a, quarter_turns=1)

    def exp(self, a: ir.Value) -> ir.Value:
        scale, excess = self._exponential(a)
        return self._saturate(self.add(self.mul(scale, excess), scale), a, 0.0)

    def expm1(self, a: ir.Value) -> ir.Value:
        scale, excess = self._exponential(a)
        result = self.add(self.mul(scale, excess), self.sub(scale, self.constant(1.0)))
        return self._saturate(result, a, -1.0)

    def log(self, a: ir.Value) -> ir.Value:
        """Emit log a = k log 2 + 2 atanh s, where a = 2^k m and s = (m - 1)/(m + 1)."""
        builder, constant = self.builder, self.constant
        subnormal = builder.fcmp_ordered("<", a, constant(2.0**-1022))
        normal = builder.select(subnormal, self.mul(a, constant(2.0**54)), a)
        bits = builder.bitcast(normal, self.bits)
        root_half = builder.bitcast(constant(math.sqrt(0.5)), self.bits)
        power = builder.ashr(builder.sub(bits, root_half), self._integer(52))
        m = builder.bitcast(builder.sub(bits, builder.shl(power, self._integer(52))), self.type)
        k = builder.sitofp(power, self.type)
        k = builder.select(subnormal, self.sub(k, constant(54.0)), k)
        s = self.div(self.sub(m, constant(1.0)), self.add(m, constant(1.0)))
        series = self._polynomial(self.mul(s, s), [2 / (2 * j + 1) for j in range(10)])
        result = self.add(self.mul(k, constant(math.log(2))), self.mul(s, series))
        result = builder.select(builder.fcmp_ordered("<", a, constant(math.inf)), result, a)
        return self._unless(self._unless(result, a, "<", 0.0, math.nan), a, "==", 0.0, -math.inf)

    def _exponential(self, a: ir.Value) -> tuple[ir.Value, ir.Value]:
        """Emit 2^k and expm1(r), where a = k log 2 + r. LLVM shares this between exp and expm1."""
        builder, constant = self.builder, self.constant
        rounded = self.add(self.mul(a, constant(1 / math.log(2))), constant(_ROUNDER))
        k = self.sub(rounded, constant(_ROUNDER))
        r = self.sub(self.sub(a, self.mul(k, constant(_LN2_HIGH))), self.mul(k, constant(_LN2_LOW)))
        series = self._polynomial(r, [1 / math.factorial(j) for j in range(2, 14)])
        biased = builder.add(builder.bitcast(rounded, self.bits), self._integer(1023))
        scale = builder.bitcast(builder.shl(biased, self._integer(52)), self.type)
        return scale, self.add(self.mul(self.mul(r, r), series), r)

    def _wave(self, name: str, a: ir.Value, quarter_turns: int) -> ir.Value:
        """Emit a sine or a cosine as ± sin r or ± cos r, where a = k π/2 + r.

        LLVM shares those between the two.
        """
        if not self.vector:
            return self._intrinsic(name, a)
        builder, constant = self.builder, self.constant
        rounded = self.add(self.mul(a, constant(2 / math.pi)), constant(_ROUNDER))
        k, r = self.sub(rounded, constant(_ROUNDER)), a
        for part in _QUARTER_TURN:
            r = self.sub(r, self.mul(k, constant(part)))
        square = self.mul(r, r)
        odd, even = (
            self._polynomial(square, [(-1) ** j / math.factorial(2 * j + i) for j in range(1, 9)])
            for i in (1, 0)
        )
        sine = self.add(self.mul(self.mul(r, square), odd), r)
        cosine = self.add(self.mul(square, even), constant(1.0))
        turns = builder.add(builder.bitcast(rounded, self.bits), self._integer(quarter_turns))
        swap, flip = (
            builder.icmp_signed("!=", builder.and_(turns, self._integer(bit)), self._integer(0))
            for bit in (1, 2)
        )
        near = builder.select(swap, cosine, sine)
        near = builder.select(flip, self.neg(near), near)

        far = builder.fcmp_ordered(">", self.abs(a), constant(_FAR))
        lanes, usual = builder.bitcast(far, ir.IntType(LANES)), builder.block
        with builder.if_then(builder.icmp_unsigned("!=", lanes, lanes.type(0)), likely=False):
            builder.asm(ir.FunctionType(ir.VoidType(), []), "", "", [], side_effect=True)
            mended, rare = builder.select(far, self._intrinsic(name, a), near), builder.block
        result = builder.phi(self.type)
        result.add_incoming(near, usual)
        result.add_incoming(mended, rare)
        return result

    def _saturate(self, result: ir.Value, a: ir.Value, floor: float) -> ir.Value:
        """Emit an exponential's limits for arguments so large that 2^k is not a normal double."""
        return self._unless(self._unless(result, a, "<", -708.0, floor), a, ">", 709.4, math.inf)

    def _polynomial(self, a: ir.Value, coefficients: Sequence[float]) -> ir.Value:
        """Emit a polynomial by Estrin's scheme, whose chain of dependent steps is logarithmic in
        the degree.
        """
        terms = [self.constant(coefficient) for coefficient in coefficients]
        while len(terms) > 1:
            pairs = zip(terms[::2], terms[1::2], strict=False)
            odd = terms[-1:] if len(terms) % 2 else []
            terms = [self.add(self.mul(high, a), low) for low, high in pairs] + odd
            a = self.mul(a, a)
        return terms[0]

    def _unless(
        self, result: ir.Value, a: ir.Value, relation: str, bound: float, instead: float
    ) -> ir.Value:
        holds = self.builder.fcmp_ordered(relation, a, self.constant(bound))
        return self.builder.select(holds, self.constant(instead), result)

    def _compare(self, relation: str, a: ir.Value, b: ir.Value) -> ir.Value:
        holds = self.builder.fcmp_ordered(relation, a, b)
        return self.builder.select(holds, self.constant(1.0), self.constant(0.0))

    def _intrinsic(self, name: str, a: ir.Value) -> ir.Value:
        name = f"llvm.{name}.v{LANES}f64" if self.vector else f"llvm.{name}.f64"
        signature = ir.FunctionType(self.type, [self.type])
        function = cgutils.get_or_insert_function(self.builder.module, signature, name)
        return self.builder.call(function, [a])
