"""The sweeps that write a kind of term's lines of the table, and their adjoints."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from pymc_gaussmarkov._kernels.compiling import ADJOINTS, Callback
from pymc_gaussmarkov._kernels.loops import plan as p
from pymc_gaussmarkov._kernels.loops.filling import ARRAYS
from pymc_gaussmarkov._processes.tabled import ONE, ZERO, Entries
from pymc_gaussmarkov._sweeps.expr import Program, Scalar, is_constant, symbol, where
from pymc_gaussmarkov._sweeps.kernel import callback
from pymc_gaussmarkov._sweeps.sweep import Port, Sweep
from pymc_gaussmarkov._terms.state_space import StateSpace

XS = frozenset({("x", 0), ("x_previous", 0)})
PortColumns = frozenset[tuple[str, int]]  # of ports, by their names


class Lines(NamedTuple):
    """A sweep for one kind of term, and which of its lines holds each number, if any does."""

    sweep: Sweep
    mean: int  # it is NaN where the parameters are invalid
    A: np.ndarray
    G: np.ndarray
    w: np.ndarray
    moved_by: PortColumns  # what A depends on
    by_step: tuple[bool, bool]  # whether the mean, and all the rest, depend on x only by the step

    @property
    def width(self) -> int:
        return self.sweep.outputs[0].width

    @property
    def entries(self) -> Entries:
        A = {(i, j): self.A[i, j] for i, j in np.argwhere(self.A != ZERO)}
        G = {(i, k): self.G[i, k] for i, k in np.argwhere((self.G != ZERO) & (self.w != ZERO))}
        return Entries(A, G, self.w.tolist())


def _read(values: Iterable[Scalar]) -> PortColumns:
    keys = (args[0] for op, *args in Program.record([*values]).instructions if op == "input")
    return frozenset((port.name, column) for port, column in keys)


def _is_by_step(values: Sequence[Scalar]) -> bool:
    program = Program.record(values)
    steps = {i: Port("step").read()[0] for i in steps_in(program)}
    traced = program.trace(symbol, steps)
    return XS.isdisjoint(_read(traced[i] for i in program.outputs))


def steps_in(program: Program) -> dict[int, float]:
    """Return where the program computes x − x_previous or its negative, with the sign of each."""
    ends, signs = [("input", (Port(name), 0)) for name in ("x", "x_previous")], {}
    for i, (op, *_) in enumerate(program.instructions):
        arguments = [program.instructions[j] for j in program.arguments(i)]
        if op == "sub" and arguments in (ends, ends[::-1]):
            signs[i] = 1.0 if arguments == ends else -1.0
    return signs


@lru_cache(maxsize=256)
def lines_of(space: StateSpace) -> Lines:
    (x_previous,), (x,) = Port("x_previous").read(), Port("x").read()
    (step,), valid = space.steps(x_previous, x)
    values = [where(valid, step.mean, np.nan), *step.A.flat, *step.G.flat, *step.w]
    # The loops set the diagonal of A to 1 wherever the plan has no entry.
    needed = {0, *range(1, 1 + step.A.size, len(step.A) + 1)}
    distinct: dict[int, Any] = {}
    lines = []
    for i, (value, position) in enumerate(zip(values, Program.record(values).outputs, strict=True)):
        if i not in needed and (is_constant(value, 0) or is_constant(value, 1)):
            lines.append(ONE if value else ZERO)
        else:
            distinct.setdefault(position, value)
            lines.append(list(distinct).index(position))
    # Reading x keeps it among the inputs, to say how many rows there are.
    sweep = Sweep.record({Port("lines", len(distinct)): [*distinct.values()]}, inputs=[Port("x")])
    a, g, w = np.split(np.array(lines[1:]), np.cumsum([step.A.size, step.G.size]))
    (later,), _ = space.steps(x_previous, x, continues=1.0)
    by_step = _is_by_step([later.mean]), _is_by_step([*later.A.flat, *later.G.flat, *later.w])
    shaped = a.reshape(step.A.shape), g.reshape(step.G.shape)
    return Lines(sweep, lines[0], *shaped, w, _read(step.A.flat), by_step)


class Writer(NamedTuple):
    sweep: Sweep
    wanted: PortColumns  # those that are not constants, and so need an adjoint

    def pulling(self, with_x: bool) -> Sweep | None:
        return _pulling(self.sweep, self.wanted | XS if with_x else self.wanted)


@lru_cache(maxsize=256)
def _pulling(sweep: Sweep, wanted: PortColumns) -> Sweep | None:
    seeds = Port("d_lines", sweep.outputs[0].width)
    gradient = sweep.program.pull_back(sweep.program.trace(symbol), seeds.read())
    outputs = {
        Port(f"d_{port.name}", port.width, port.layout, like=port.name): [
            gradient.get((port, k), 0.0) if (port.name, k) in wanted else 0.0
            for k in range(port.width)
        ]
        for port in sweep.inputs
        if port.name in {name for name, _ in wanted}
    }
    return Sweep.record(outputs, inputs=[*sweep.inputs, seeds]) if outputs else None


@lru_cache(maxsize=256)
def control(asked: int, writers: tuple[Writer, ...]) -> tuple[int | Callback, ...]:
    """Return the last argument of the loops, with callbacks for their addresses."""
    numbers: list[int | Callback] = [asked]
    for writer in writers:
        pulling = writer.pulling(bool(asked & p.X_ADJOINTS)) if asked & ADJOINTS else None
        numbers.append(callback(writer.sweep, ARRAYS, adds=False))
        numbers.append(0 if pulling is None else callback(pulling, ARRAYS, adds=True))
    return tuple(numbers)
