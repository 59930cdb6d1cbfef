"""From a process and its rows to the table, the plan and the places that the loops read.

Each kind of term has one small sweep, which writes its transitions for all its copies at once.
Everything here takes tensors, or arrays with a leading axis of draws.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
import pytensor.tensor as pt
from pytensor.graph import Constant, Variable
from pytensor.raise_op import CheckAndRaise

from pymc_gaussmarkov._methods.filter import SENSOR
from pymc_gaussmarkov._methods.looped import plan as p
from pymc_gaussmarkov._methods.looped.arrangement import Arrangement, look_up
from pymc_gaussmarkov._sweeps.expr import Program, is_constant, where
from pymc_gaussmarkov._sweeps.kernel import run
from pymc_gaussmarkov._sweeps.op import apply_sweep
from pymc_gaussmarkov._sweeps.sweep import Port, Sweep
from pymc_gaussmarkov._terms.coefficients import coefficient_mean, state_loadings
from pymc_gaussmarkov._terms.order import Order
from pymc_gaussmarkov._terms.ports import copy_ports, join
from pymc_gaussmarkov._terms.state_space import StateSpace
from pymc_gaussmarkov._terms.terms import Term, Traced
from pymc_gaussmarkov._terms.values import Inputs

_ZERO, _ONE = -2, -1
has_room = CheckAndRaise(
    ValueError,
    "group has a value that is none of the variable's groups, or that had no rows when this "
    "function was compiled; in that case compile it again, as pm.sample does by itself",
)


class _Lines(NamedTuple):
    """A sweep for one kind of term, and which of its lines holds each number, if any does."""

    sweep: Sweep
    mean: int  # it is NaN where the parameters are invalid
    A: np.ndarray
    G: np.ndarray
    w: np.ndarray

    @property
    def width(self) -> int:
        return self.sweep.outputs[0].width


@lru_cache(maxsize=256)
def _lines(space: StateSpace) -> _Lines:
    (x_previous,), (x,) = Port("x_previous").read(), Port("x").read()
    (step,), valid = space.steps(x_previous, x)
    values = [where(valid, step.mean, np.nan), *step.A.flat, *step.G.flat, *step.w]
    # The loops set the diagonal of A to 1 wherever the plan has no entry.
    needed = {0, *range(1, 1 + step.A.size, len(step.A) + 1)}
    distinct: dict[int, Any] = {}
    lines = []
    for i, (value, position) in enumerate(zip(values, Program.record(values).outputs, strict=True)):
        if i not in needed and (is_constant(value, 0) or is_constant(value, 1)):
            lines.append(_ONE if value else _ZERO)
        else:
            distinct.setdefault(position, value)
            lines.append(list(distinct).index(position))
    # Reading x keeps it among the inputs, to say how many rows there are.
    sweep = Sweep.record({Port("lines", len(distinct)): [*distinct.values()]}, inputs=[Port("x")])
    a, g, w = np.split(np.array(lines[1:]), np.cumsum([step.A.size, step.G.size]))
    return _Lines(sweep, lines[0], a.reshape(step.A.shape), g.reshape(step.G.shape), w)


class Block(NamedTuple):
    """One copy of a term."""

    term: int
    layer: int
    start: int  # within its layer
    mean: int  # the table's line


class Kind(NamedTuple):
    """Terms of one layer that have the same program."""

    layer: int
    members: list[int]  # their positions in the process
    terms: list[Term]


class Tables:
    """The rows in the loops' order: by family of groups, then by x, ties as they were given."""

    def __init__(self, process: Traced, x: Any, group: Any) -> None:
        self.process = process
        x, group = (v.data if isinstance(v, Constant) else v for v in (x, group))
        if process.is_shared:
            self._arrange(x, group)
        else:
            self.order, self.size = Order(x, group), process.size
            self.group, self.x_previous = self.order.series, [self.order.x_previous]
            self.places = (0 * self.group)[None]
        # Each loading's first line. A Regression has one for each state.
        widths = {t.name: t.copies if t.coefficients else 1 for t in process.terms}
        names = sorted(process.loaded)
        *firsts, lines = np.cumsum([p.OFFSET + 1, *(widths[name] for name in names)]).tolist()
        self.loaded: dict[Any, int] = dict(zip(names, firsts, strict=True))
        self.kinds = list(self._kinds())
        self.blocks: list[Block] = []
        self.entries: dict[int, list[tuple[Any, ...]]] = defaultdict(list)
        self.lines, self.shocks = lines, 0
        self._lay_out()

    def _arrange(self, x: Any, group: Any) -> None:
        arrangement = Arrangement(self.process, group)
        if isinstance(group, Variable):
            inside = pt.clip(group, 0, arrangement.count - 1)
            known = pt.eq(group, inside) & look_up(arrangement.has_room, inside)
            group = has_room(pt.switch(known, group, -1), pt.all(known))  # JAX drops the check
            x, group = pt.switch(group < 0, np.nan, x), pt.maximum(group, 0)
        self.order, self.size = Order(x, look_up(arrangement.family, group)), arrangement.size
        self.group = self.order.sort(group)
        self.places, self.x_previous = look_up(arrangement.places, self.group), []
        for layer in self.process.layers:
            paths = Order(self.order.x, self.process.terms[layer[0]].series(self.group))
            self.x_previous.append(paths.unsort(paths.x_previous))

    def _kinds(self) -> Iterator[Kind]:
        for layer, members in enumerate(self.process.layers):
            for own in self.process.kinds(members):
                yield Kind(layer, own, [self.process.terms[i] for i in own])

    def _lay_out(self) -> None:
        starts = [0] * len(self.process.layers)
        self.entries[p.MEANS].append((0, 0, 0, p.OFFSET, p.ONE))
        for layer, members, terms in self.kinds:
            lines = _lines(terms[0].space)
            for i, term in zip(members, terms, strict=True):
                for copy in range(term.copies):
                    self.blocks.append(Block(i, layer, starts[layer], self.lines + lines.mean))
                    self._enter(self.blocks[-1], lines, term, copy)
                    starts[layer] += term.space.size
                    self.lines += lines.width
                    self.shocks += len(lines.w)

    def _enter(self, block: Block, lines: _Lines, term: Term, copy: int) -> None:
        def line(own: int) -> int:
            return p.ONE if own == _ONE else self.lines + own

        _, layer, start, mean = block
        loading = self.loaded.get(term.name, p.ONE) + (copy if term.coefficients else 0)
        self.entries[p.SENSORS].append((layer, start, 0, loading))
        self.entries[p.MEANS].append((0, 0, 0, mean, loading))
        for i, j in np.argwhere(lines.A != _ZERO):
            self.entries[p.MOVES].append((layer, start + i, start + j, line(lines.A[i, j])))
        for i, k in np.argwhere((lines.G != _ZERO) & (lines.w != _ZERO)):
            g, w = line(lines.G[i, k]), line(lines.w[k])
            self.entries[p.SHOCKS].append((layer, start + i, self.shocks + k, g, w))
            for j in np.flatnonzero(lines.G[: i + 1, k] != _ZERO):
                entry = (layer, start + i, start + j, g, line(lines.G[j, k]), w)
                self.entries[p.SPREADS].append(entry)

    def plan(
        self, header: Mapping[int, int], readouts: Sequence[tuple[int, ...]] = ()
    ) -> np.ndarray:
        sizes = {
            p.SIZE: self.size,
            p.REACH: max(abs(entry[p.I] - entry[p.J]) for entry in self.entries[p.MOVES]),
            p.SHOCK_COUNT: self.shocks,
            p.LOADED: bool(self.loaded),
        }
        return p.make_plan({**self.entries, p.READOUTS: readouts}, {**sizes, **header})

    def motion(self, first: int) -> tuple[list[int], np.ndarray]:
        """The lines that A and h need; and their entries, with those lines from ``first`` on."""
        moves = [entry[:4] for entry in self.entries[p.MOVES]]
        sensors = [(layer, i, SENSOR, line) for layer, i, _, line in self.entries[p.SENSORS]]
        entries = np.array([*moves, *sensors])
        lines, entries[:, -1] = np.unique(entries[:, -1], return_inverse=True)
        return lines.tolist(), entries + np.array([0, 0, 0, first])

    def line(self, values: Any) -> Any:
        """A scalar or per-row value as one line of the table: ``(draws, 1, rows)``."""
        if isinstance(values, Variable):
            x = self.order.x
            full = self.order.sort(values) if values.ndim else pt.full(tuple(x.shape), values)
            return full[None, None]
        full = self.order.sort(values) if values.ndim > 1 else values[:, None]
        return np.broadcast_to(full, (len(values), len(self.group)))[:, None]

    def ports(self, kind: Kind, inputs: Inputs) -> dict[str, Any]:
        series = kind.terms[0].series(self.group)
        return copy_ports(kind.terms, inputs, self.x_previous[kind.layer], self.order.x, series)

    def table(self, inputs: Inputs) -> Any:
        """``(draws, lines, rows)``, from inputs whose noise is a variance."""
        one = pt.constant(1.0, dtype="float64") if inputs.is_symbolic else np.ones(1)
        offset, loadings = self.line(inputs.offset), []
        for name in self.loaded:
            term, values = self.process.terms[self.process.names.index(name)], inputs.loadings[name]
            if not term.coefficients:
                loadings.append(self.line(values))
                continue
            lines = self.order.sort(state_loadings(term, inputs, values))
            loadings.append(lines[None] if inputs.is_symbolic else lines)
            if not isinstance(mean := coefficient_mean(term, inputs, values), float):
                offset = offset + self.line(mean)
        pieces = [self.line(one), self.line(inputs.noise), offset, *loadings]
        for kind in self.kinds:
            lines, ports = _lines(kind.terms[0].space), self.ports(kind, inputs)
            count = lines.width * sum(term.copies for term in kind.terms)
            if inputs.is_symbolic:
                (piece,) = apply_sweep(lines.sweep, ports, "lines")
                pieces.append(piece.reshape((1, count, piece.shape[2])))
            else:
                pieces.append(run(lines.sweep, ports)["lines"].reshape(-1, count, len(self.group)))
        return join(pieces, -2)
