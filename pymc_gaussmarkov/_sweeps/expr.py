"""Symbolic scalars, the straight-line programs that they record, and their derivatives.

Plain floats stand for constants, and zeros and ones fold away as an expression is built. So a
matrix formula on NumPy object arrays records only the work that its sparsity leaves.
Comparisons give 0.0 or 1.0.
"""

from __future__ import annotations

import operator
from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

Scalar: TypeAlias = "Expr | float"


class Expr:
    """An operation on other scalars, or (``op == "input"``) a value looked up by ``key``."""

    __slots__ = ("args", "key", "op")

    def __init__(self, op: str, *args: Scalar, key: Hashable = None) -> None:
        self.op, self.args, self.key = op, args, key

    def __add__(self, other: Scalar) -> Scalar:
        return apply("add", self, other)

    def __radd__(self, other: Scalar) -> Scalar:
        return apply("add", other, self)

    def __sub__(self, other: Scalar) -> Scalar:
        return apply("sub", self, other)

    def __rsub__(self, other: Scalar) -> Scalar:
        return apply("sub", other, self)

    def __mul__(self, other: Scalar) -> Scalar:
        return apply("mul", self, other)

    def __rmul__(self, other: Scalar) -> Scalar:
        return apply("mul", other, self)

    def __neg__(self) -> Scalar:
        return apply("neg", self)

    def __bool__(self) -> bool:
        raise TypeError("a symbolic scalar has no truth value; use where()")


_ON_CONSTANTS: dict[str, Callable[..., float]] = {
    "add": operator.add,
    "sub": operator.sub,
    "mul": operator.mul,
    "neg": operator.neg,
    "lt": operator.lt,
    "le": operator.le,
    "eq": operator.eq,
    "ratio": lambda a, b: a / b if b else 0.0,
}


def is_constant(value: Scalar, constant: float) -> bool:
    """Return whether ``value`` is known, before any data is seen, to be ``constant``."""
    return not isinstance(value, Expr) and value == constant


def apply(op: str, *args: Scalar) -> Scalar:
    """Record one operation, unless its result is already known."""
    if op in _ON_CONSTANTS and not any(isinstance(arg, Expr) for arg in args):
        return float(_ON_CONSTANTS[op](*args))
    a, b = args[0], args[-1]
    if op in ("where", "switch"):
        if not isinstance(a, Expr):
            return args[1] if a else b
        if args[1] is b or (not isinstance(b, Expr) and is_constant(args[1], b)):
            return b
    elif op in ("add", "sub"):
        if is_constant(b, 0):
            return a
        if is_constant(a, 0):
            return b if op == "add" else -b
    elif op in ("mul", "div", "ratio"):
        if is_constant(a, 0) or (op != "div" and is_constant(b, 0)):
            return 0.0
        if is_constant(b, 1):
            return a
        if op == "mul" and is_constant(a, 1):
            return b
    return Expr(op, *args)


def symbol(key: Hashable) -> Expr:
    return Expr("input", key=key)


def where(condition: Scalar, yes: Scalar, no: Scalar) -> Scalar:
    return apply("where", condition, yes, no)


def switch(condition: Scalar, yes: Scalar, no: Scalar) -> Scalar:
    """Choose as ``where`` does, but let a branch be infinite or NaN when it is not taken, as in
    PyTensor.
    """
    return apply("switch", condition, yes, no)


def ratio(a: Scalar, b: Scalar) -> Scalar:
    """Return ``a / b``, and 0 where ``b`` is 0: the limit of every 0/0 in Gaussian conditioning."""
    return apply("ratio", a, b)


def log_density(possible: Scalar, value: Scalar) -> Scalar:
    """Return ``value``, but −inf if it is NaN or not ``possible``.

    Its derivative skips those checks.
    """
    return apply("veto", possible, value)


def less(a: Scalar, b: Scalar) -> Scalar:
    return apply("lt", a, b)


def at_most(a: Scalar, b: Scalar) -> Scalar:
    return apply("le", a, b)


def is_number(a: Scalar) -> Scalar:
    """Return true for anything but NaN."""
    return apply("eq", a, a)


def is_finite(a: Scalar) -> Scalar:
    return less(absolute(a), float("inf"))


def absolute(a: Scalar) -> Scalar:
    return apply("abs", a) if isinstance(a, Expr) else abs(a)


def positive_part(a: Scalar) -> Scalar:
    """Return ``max(a, 0)``, which keeps NaN."""
    return where(less(a, 0.0), 0.0, a)


def sqrt(a: Scalar) -> Scalar:
    return a if is_constant(a, 0) or is_constant(a, 1) else apply("sqrt", a)


def all_of(conditions: Iterable[Scalar]) -> Scalar:
    result: Scalar = 1.0
    for condition in conditions:
        result = condition if is_constant(result, 1) else where(result, condition, 0.0)
    return result


@dataclass(frozen=True)
class Program:
    """Instructions in the order of evaluation, none of them twice. A plain, comparable value.

    An instruction is ``("input", key)``, ``("constant", float.hex())`` or
    ``(op, *positions of its arguments)``.
    """

    instructions: tuple[tuple[Any, ...], ...]
    outputs: tuple[int, ...]

    @classmethod
    def record(cls, outputs: Sequence[Scalar]) -> Program:
        positions: dict[tuple[Any, ...], int] = {}
        seen: dict[Expr, int] = {}

        def position(value: Scalar) -> int:
            if isinstance(value, Expr):
                return seen[value]
            return positions.setdefault(("constant", float(value).hex()), len(positions))

        # A stack, because a long series is deeper than Python's recursion limit.
        stack = [output for output in reversed(outputs) if isinstance(output, Expr)]
        while stack:
            node = stack[-1]
            waiting = [arg for arg in node.args if isinstance(arg, Expr) and arg not in seen]
            if waiting:
                stack.extend(reversed(waiting))
                continue
            stack.pop()
            args = [node.key] if node.op == "input" else [position(arg) for arg in node.args]
            seen[node] = positions.setdefault((node.op, *args), len(positions))
        located = tuple(position(output) for output in outputs)
        return cls(tuple(positions), located)

    def arguments(self, position: int) -> tuple[int, ...]:
        op, *args = self.instructions[position]
        return () if op in ("input", "constant") else tuple(args)

    def trace(
        self, lookup: Callable[[Any], Scalar], known: Mapping[int, Scalar] | None = None
    ) -> list[Scalar]:
        """Return the value of every instruction, with ``lookup`` giving the inputs.

        For a derivative, ``known`` has the values that were kept, by position. Quotients then
        share the reciprocals that their derivatives need anyway.
        """
        values: list[Scalar] = []
        for i, (op, *args) in enumerate(self.instructions):
            if known and i in known:
                values.append(known[i])
            elif op == "input":
                values.append(lookup(args[0]))
            elif op == "constant":
                values.append(float.fromhex(args[0]))
            elif known and op in ("div", "ratio"):
                values.append(values[args[0]] * apply(op, 1.0, values[args[1]]))
            else:
                values.append(apply(op, *(values[arg] for arg in args)))
        return values

    def __call__(self, lookup: Callable[[Any], Scalar]) -> list[Scalar]:
        values = self.trace(lookup)
        return [values[output] for output in self.outputs]

    def pull_back(self, values: Sequence[Scalar], seeds: Sequence[Scalar]) -> dict[Any, Scalar]:
        """Return the gradient of ``seeds · outputs`` by input key, at the traced ``values``."""
        bars: list[Scalar] = [0.0] * len(values)
        for output, seed in zip(self.outputs, seeds, strict=True):
            bars[output] += seed
        gradient = {}
        in_branch: set[int] = set()
        exps = {
            args[0]: values[i] for i, (op, *args) in enumerate(self.instructions) if op == "exp"
        }
        for i in reversed(range(len(values))):
            op, *args = self.instructions[i]
            if op == "constant" or is_constant(bars[i], 0):
                continue
            if op == "input":
                gradient[args[0]] = bars[i]
                continue
            if op == "expm1" and args[0] in exps:  # which may be on the tape
                shares: Sequence[Scalar] = [bars[i] * exps[args[0]]]
            else:
                shares = _ADJOINTS[op](bars[i], values[i], *(values[arg] for arg in args))
            if i in in_branch and op not in ("add", "sub", "neg", "where", "switch"):
                # A branch that is not taken has an adjoint of 0, and 0 × inf must stay 0.
                shares = [where(is_number(s), s, where(bars[i], s, 0.0)) for s in shares]
            if op == "switch" or i in in_branch:
                in_branch.update(args)
            for arg, share in zip(args, shares, strict=True):
                bars[arg] += share
        return gradient


def _quotient_adjoint(op: str) -> Callable[..., tuple[Scalar, Scalar]]:
    def adjoint(bar: Scalar, out: Scalar, a: Scalar, b: Scalar) -> tuple[Scalar, Scalar]:
        share = bar * apply(op, 1.0, b)
        return share, -(share * out)

    return adjoint


# Each rule takes the result's adjoint, the result and the arguments.
_ADJOINTS: Mapping[str, Callable[..., tuple[Scalar, ...]]] = {
    "add": lambda bar, out, a, b: (bar, bar),
    "sub": lambda bar, out, a, b: (bar, -bar),
    "mul": lambda bar, out, a, b: (bar * b, bar * a),
    "div": _quotient_adjoint("div"),
    "ratio": _quotient_adjoint("ratio"),
    "neg": lambda bar, out, a: (-bar,),
    "abs": lambda bar, out, a: (where(less(a, 0.0), -bar, bar),),
    "sqrt": lambda bar, out, a: (bar * ratio(0.5, out),),
    "exp": lambda bar, out, a: (bar * out,),
    "expm1": lambda bar, out, a: (bar * apply("exp", a),),
    "log": lambda bar, out, a: (bar * ratio(1.0, a),),
    "sin": lambda bar, out, a: (bar * apply("cos", a),),
    "cos": lambda bar, out, a: (-(bar * apply("sin", a)),),
    "veto": lambda bar, out, c, a: (0.0, bar),
    **dict.fromkeys(
        ("where", "switch"), lambda bar, out, c, a, b: (0.0, where(c, bar, 0.0), where(c, 0.0, bar))
    ),
    **dict.fromkeys(("lt", "le", "eq"), lambda bar, out, a, b: (0.0, 0.0)),
}
