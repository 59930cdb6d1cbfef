"""A sweep: one program run on every row in turn, handing a few numbers to the next row."""

from __future__ import annotations

import hashlib
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import Any, NamedTuple

from pymc_gaussmarkov._sweeps.expr import Program, Scalar, symbol

UNIFORM, ROW = "uniform", "row"
CARRY, TAPE = "carry", "tape"

# Up to this many carried numbers, an adjoint forms the step's Jacobian with SIMD, ahead of the
# recurrence, which is then one multiply-add deep. The Jacobian's size is the square of this.
_JACOBIAN_LIMIT = 5
_COSTLY = ("exp", "expm1", "sin", "cos")


class Port(NamedTuple):
    """An array of shape ``(batch or 1, width, length)`` that a sweep reads or writes.

    ``layout`` says which element belongs to row ``i``. ``UNIFORM``: the only one, and writes add
    up. ``ROW``: element ``i``. Anything else names an array of indices: element ``index[i]``, and
    writes add up in an array as long as the input called ``like``.
    """

    name: str
    width: int = 1
    layout: str = ROW
    like: str = ""

    def read(self) -> list[Scalar]:
        return [symbol((self, column)) for column in range(self.width)]


def carried(count: int) -> list[Scalar]:
    """Return what the previous row handed on, which is zeros at the first row."""
    return [symbol((CARRY, i)) for i in range(count)]


class Stages(NamedTuple):
    """A program's instructions, split so that only ``chain`` has to go row by row."""

    once: list[int]  # the same for all rows
    before: list[int]  # what the chain needs of the inputs
    chain: list[int]  # from one carry to the next
    after: list[int]  # the rest of the way to the outputs
    chain_needs: frozenset[int]
    after_needs: frozenset[int]


@dataclass(frozen=True)
class Sweep:
    """A recurrence over rows.

    The program's outputs are the next carry, and then the columns of each output port.
    """

    program: Program
    inputs: tuple[Port, ...]
    outputs: tuple[Port, ...]
    carry: int
    reverse: bool

    @classmethod
    def record(
        cls,
        outputs: Mapping[Port, Sequence[Scalar]],
        carry: Sequence[Scalar] = (),
        *,
        reverse: bool = False,
        inputs: Iterable[Port] = (),
    ) -> Sweep:
        """Record a sweep with these outputs.

        Its inputs are ``inputs``, and then every other port that is read.
        """
        columns = [column for values in outputs.values() for column in values]
        program = Program.record([*carry, *columns])
        read = {args[0][0] for op, *args in program.instructions if op == "input"} - {CARRY}
        ports = tuple(dict.fromkeys([*inputs, *sorted(read)]))
        return cls(program, ports, tuple(outputs), len(carry), reverse)

    @cached_property
    def digest(self) -> str:
        return hashlib.sha256(repr(self).encode()).hexdigest()

    def __hash__(self) -> int:
        return int(self.digest[:15], 16)

    @cached_property
    def indices(self) -> tuple[str, ...]:
        """Return the names of the index arrays."""
        return tuple(sorted({port.layout for port in self.inputs + self.outputs} - {UNIFORM, ROW}))

    def split(self, results: Sequence[Any]) -> tuple[list[Any], dict[Port, list[Any]]]:
        """Sort one value per program output into the carry and the ports."""
        rest = iter(results[self.carry :])
        ports = {port: [next(rest) for _ in range(port.width)] for port in self.outputs}
        return list(results[: self.carry]), ports

    @cached_property
    def stages(self) -> Stages:
        program = self.program
        varies, waits = set(), set()
        for i, (op, *args) in enumerate(program.instructions):
            if op == "input":
                source = args[0][0]
                if source == CARRY:
                    waits.add(i)
                if source == CARRY or source.layout != UNIFORM:
                    varies.add(i)
            for dependents in (varies, waits):
                if dependents.intersection(program.arguments(i)):
                    dependents.add(i)
        feeds = set(program.outputs[: self.carry])
        feeds.update(i for i in waits if not program.arguments(i))
        for i in reversed(range(len(program.instructions))):
            if i in feeds:
                feeds.update(program.arguments(i))
        chain, after = sorted(feeds & waits), sorted(varies - feeds)
        return Stages(
            once=sorted(set(range(len(program.instructions))) - varies),
            before=sorted((varies & feeds) - waits),
            chain=chain,
            after=after,
            chain_needs=frozenset(program.outputs[: self.carry]).union(
                *map(program.arguments, chain)
            ),
            after_needs=frozenset(program.outputs[self.carry :]).union(
                *map(program.arguments, after)
            ),
        )


@lru_cache(maxsize=512)
def select(sweep: Sweep, names: tuple[str, ...]) -> Sweep:
    """Return the sweep with only the outputs that are named."""
    carry, ports = sweep.split(sweep.program(symbol))
    by_name = {port.name: port for port in ports}
    outputs = {by_name[name]: ports[by_name[name]] for name in names}
    return Sweep.record(outputs, carry, reverse=sweep.reverse, inputs=sweep.inputs)


@lru_cache(maxsize=512)
def with_tape(sweep: Sweep) -> Sweep:
    """Add a last output for the adjoint, with each row's carry and its costly results."""
    program = sweep.program
    values = program.trace(symbol)
    carry, ports = sweep.split([values[i] for i in program.outputs])
    costly = [values[i] for i in sweep.stages.before if program.instructions[i][0] in _COSTLY]
    tape = [*carried(sweep.carry), *costly]
    ports[Port(TAPE, len(tape))] = tape
    return Sweep.record(ports, carry, reverse=sweep.reverse, inputs=sweep.inputs)


@lru_cache(maxsize=512)
def adjoint(sweep: Sweep, seeded: Collection[str]) -> Sweep:
    """Return the sweep that runs the other way and gives the gradient for each of ``sweep.inputs``.

    ``sweep`` must have its tape. The adjoint reads those inputs, the tape, and the gradient of
    each output named in ``seeded``. Being a sweep, it has an adjoint too, for second derivatives.
    """
    level = len(sweep.inputs)  # keeps the names of repeated adjoints apart
    taped = sweep.split(sweep.program.outputs)[1][sweep.outputs[-1]]
    tape = Port(f"{TAPE}{level}", len(taped))
    seed_ports = {
        port: Port(f"seed{level}_{port.name}", port.width, port.layout)
        for port in sweep.outputs
        if port.name in seeded
    }
    seeds = [
        seed
        for port in sweep.outputs
        for seed in (seed_ports[port].read() if port in seed_ports else [0.0] * port.width)
    ]
    known = dict(zip(taped, tape.read(), strict=True))
    values = sweep.program.trace(symbol, known=known)

    def by_carry(gradient: Mapping[Any, Scalar]) -> list[Scalar]:
        return [gradient.get((CARRY, i), 0.0) for i in range(sweep.carry)]

    bars = carried(sweep.carry)
    gradient = sweep.program.pull_back(values, bars + seeds)
    carry = by_carry(gradient)
    if sweep.carry <= _JACOBIAN_LIMIT:
        carry = by_carry(sweep.program.pull_back(values, [0.0] * sweep.carry + seeds))
        for i, bar in enumerate(bars):
            unit = [float(i == j) for j in range(len(sweep.program.outputs))]
            slopes = by_carry(sweep.program.pull_back(values, unit))
            carry = [total + slope * bar for total, slope in zip(carry, slopes, strict=True)]
    outputs = {
        Port(f"d_{port.name}", port.width, port.layout, like=port.name): [
            gradient.get((port, column), 0.0) for column in range(port.width)
        ]
        for port in sweep.inputs
    }
    inputs = [*sweep.inputs, tape, *seed_ports.values()]
    return Sweep.record(outputs, carry, reverse=not sweep.reverse, inputs=inputs)
