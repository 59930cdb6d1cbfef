"""From a process and its rows to the table, the plan and the places that the loops read.

Each kind of term has one small sweep, which writes its transitions for all its copies at once.
Everything here takes tensors, or arrays with a leading axis of draws.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pytensor.tensor as pt
from pytensor.graph import Variable
from pytensor.raise_op import CheckAndRaise

from pymc_gaussmarkov._kernels.entries import GAINS, LAYER, OF_H, I, J
from pymc_gaussmarkov._kernels.loops import plan as p
from pymc_gaussmarkov._methods.looped.arrangement import Arrangement, look_up
from pymc_gaussmarkov._methods.looped.entry_points import LoopArguments
from pymc_gaussmarkov._methods.looped.writers import lines_of
from pymc_gaussmarkov._processes.tabled import ONE, Entries
from pymc_gaussmarkov._support.graphs import Values, unwrapped
from pymc_gaussmarkov._sweeps.kernel import run
from pymc_gaussmarkov._sweeps.op import apply_sweep
from pymc_gaussmarkov._terms.order import Order
from pymc_gaussmarkov._terms.ports import copy_ports, join
from pymc_gaussmarkov._terms.terms import Term, TermSum
from pymc_gaussmarkov._terms.values import Inputs
from pymc_gaussmarkov._terms.vectors import state_loadings, vector_mean

has_room = CheckAndRaise(
    ValueError,
    "group has a value that is none of the variable's groups, or that had no rows when this "
    "function was compiled; in that case compile it again, as pm.sample does by itself",
)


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

    @property
    def copies(self) -> int:
        return sum(term.copies for term in self.terms)


def kinds_of(process: TermSum) -> list[Kind]:
    """Return the kinds of term in the process, in the order of the plan."""
    return [
        Kind(layer, alike, [process.terms[i] for i in alike])
        for layer, members in enumerate(process.layers)
        for alike in process.kinds(members)
    ]


class Tables:
    """The layout of the loops' table and plan.

    The rows are in the loops' order: by family of groups, then by x, with ties as they were given.
    """

    def __init__(self, process: TermSum, x: Values, group: Values) -> None:
        self.process = process
        x, group = unwrapped(x, group)
        if process.is_shared:
            self._arrange(x, group)
        else:
            self.order, self.size = Order(x, group), process.size
            self.group, self.x_previous = self.order.series, [self.order.x_previous]
            self.places = (0 * self.group)[None]
        # Each loading's first line. A vector term has one for each column.
        widths = {term.name: term.width or 1 for term in process.terms}
        names = sorted(process.loaded)
        *firsts, lines = np.cumsum([p.OFFSET + 1, *(widths[name] for name in names)]).tolist()
        self.loaded: dict[Any, int] = dict(zip(names, firsts, strict=True))
        self.kinds = kinds_of(process)
        self.blocks: list[Block] = []
        self.entries: dict[int, list[tuple[Any, ...]]] = defaultdict(list)
        self.lines, self.shocks = lines, 0
        self._lay_out()

    def _arrange(self, x: Values, group: Values) -> None:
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

    def _lay_out(self) -> None:
        starts = [0] * len(self.process.layers)
        self.entries[p.MEANS].append((0, 0, 0, p.OFFSET, p.ONE))
        for layer, members, terms in self.kinds:
            lines, tabled = lines_of(terms[0].space), terms[0].tabled
            # The lines that a kernel writes follow those of the term's program.
            entries, skipped = (tabled.entries, lines.width) if tabled else (lines.entries, 0)
            for i, term in zip(members, terms, strict=True):
                for copy in range(term.copies):
                    block = Block(i, layer, starts[layer], self.lines + lines.mean)
                    self.blocks.append(block)
                    self._enter_loadings(block, term, copy)
                    self._enter_transitions(block, entries, self.lines + skipped)
                    starts[layer] += term.block_size
                    self.lines += lines.width + (tabled.lines if tabled else 0)
                    self.shocks += term.shocks

    def _enter_loadings(self, block: Block, term: Term, copy: int) -> None:
        _, layer, start, mean = block
        loadings = [p.ONE] * term.heads
        if term.name in self.loaded:
            loadings = [self.loaded[term.name] + column for column in term.columns_of(copy)]
        self.entries[p.H_ENTRIES] += [(layer, start + i, OF_H, h) for i, h in enumerate(loadings)]
        self.entries[p.MEANS].append((0, 0, 0, mean, loadings[0]))

    def _enter_transitions(self, block: Block, entries: Entries, first_line: int) -> None:
        def line(of_term: int) -> int:
            return p.ONE if of_term == ONE else first_line + of_term

        _, layer, start, _ = block
        for (i, j), a in entries.A.items():
            self.entries[p.A_ENTRIES].append((layer, start + i, start + j, line(a)))
        by_shock, of_Q = defaultdict(list), []
        for (i, k), g in entries.G.items():
            state, g, w = start + i, line(g), line(entries.w[k])
            self.entries[p.SHOCKS].append((layer, state, self.shocks + k, g, w))
            by_shock[k].append((state, g))
            of_Q += [(layer, state, j, g, other, w) for j, other in by_shock[k]]
        self.entries[p.Q_ENTRIES] += sorted(of_Q)
        self.entries[p.MEANS] += [(0, 0, 0, line(fault), p.ONE) for fault in entries.faults]
        self.entries[p.DENSE] += [(layer, 0, start + j) for j in entries.dense]
        for i, scale, variance in entries.renewals:
            self.entries[p.RENEWALS].append((layer, start + i, 0, line(scale), line(variance)))

    @cached_property
    def series(self) -> Values:
        """Return each layer's path at each row, and then the family.

        Without shared terms that is one line.
        """
        firsts = (self.process.terms[layer[0]] for layer in self.process.layers)
        lines = [term.series(self.group) for term in firsts] if self.process.is_shared else []
        return join([line[None] for line in (*lines, self.order.series)], -2)

    def plan(self, header: Mapping[int, int], more: Mapping[int, Sequence[Any]]) -> np.ndarray:
        """Return the plan, with these numbers in its header and ``more`` sections."""
        dense = {(layer, j) for layer, _, j in self.entries[p.DENSE]}
        banded = (e for e in self.entries[p.A_ENTRIES] if (e[LAYER], e[J]) not in dense)
        sizes = {
            p.SIZE: self.size,
            p.REACH: max(1, *(abs(entry[I] - entry[J]) for entry in banded)),
            p.SHOCK_COUNT: self.shocks,
            p.EXPANDS: any(term.clock or term.tabled for term in self.process.terms),
            p.SHIFTING: self.process.is_shared,
            p.BY_GROUP: self.process.is_shared or self.process.varies_by_group,
        }
        copies = {p.COPIES: self.motion[0]} if header.get(p.GAINS) else {}
        return p.make_plan({**self.entries, **copies, **more}, {**sizes, **header})

    def whole(
        self, table: Values, data: Values, header: Mapping[int, int], readouts: Sequence[Any] = ()
    ) -> LoopArguments:
        """Return the loops' arguments for a table that has been written beforehand."""
        lines = self.lines if isinstance(table, Variable) else table.shape[1]
        plan = p.for_whole_table(self.plan(header, {p.READOUTS: readouts}), lines)
        return LoopArguments(
            varying=table, data=data, plan=plan, places=self.places, series=self.series
        )

    @cached_property
    def motion(self) -> tuple[list[tuple[int, ...]], np.ndarray]:
        """Return the plan's entries that copy the lines of A and h to the result, and where they
        are then.
        """
        entries = np.array([*self.entries[p.A_ENTRIES], *self.entries[p.H_ENTRIES]])
        of_steps = {entry[p.A] for entry in self.entries[p.A_ENTRIES]}
        lines, entries[:, -1] = np.unique(entries[:, -1], return_inverse=True)
        entries[:, -1] += GAINS + self.size
        return [(0, line in of_steps, 0, line) for line in lines.tolist()], entries

    def _lines(self, values: Values) -> Values:
        """Return one of the values of :meth:`given` as ``(draws, lines, rows)``, in the loops'
        order.
        """
        if isinstance(values, Variable):
            full = (
                self.order.sort(values)
                if values.ndim
                else pt.full(tuple(self.order.x.shape), values)
            )
            return pt.atleast_Nd(full, n=3)
        full = self.order.sort(values) if values.ndim > 1 else values[:, None]
        full = full if full.ndim > 2 else full[:, None]
        return np.broadcast_to(full, (*full.shape[:2], len(self.group)))

    def ports(self, kind: Kind, inputs: Inputs) -> dict[str, Any]:
        series = kind.terms[0].series(self.group)
        return copy_ports(kind.terms, inputs, self.x_previous[kind.layer], self.order.x, series)

    def tabled_lines(self, kind: Kind, inputs: Inputs) -> Values:
        term = kind.terms[0]
        rows = self.x_previous[kind.layer], self.order.x, term.series(self.group)
        return term.table(inputs.parameters, *rows)

    def given(self, inputs: Inputs) -> list[Values]:
        """Return the table's first lines, in the user's order.

        Each is a scalar, a line, or several.
        """
        one = pt.constant(1.0, dtype="float64") if inputs.is_symbolic else np.ones(1)
        offset, loadings = inputs.offset, []
        for name in self.loaded:
            term, values = self.process.terms[self.process.names.index(name)], inputs.loadings[name]
            if term.width:
                mean = vector_mean(term, inputs, values, self.order.unsort(self.group))
                if not isinstance(mean, float):
                    offset = mean + (
                        offset if inputs.is_symbolic else offset.reshape(len(offset), -1)
                    )
                values = state_loadings(term, inputs, values)
                values = (
                    pt.specify_shape(values, (term.width, None)) if inputs.is_symbolic else values
                )
            loadings.append(values)
        return [one, inputs.noise, offset, *loadings]

    def table(self, inputs: Inputs) -> Values:
        """Return the whole table, ``(draws, lines, rows)``, given the noise as a variance."""
        return join(self.pieces(inputs), -2)

    def pieces(self, inputs: Inputs) -> list[Values]:
        """Return the table in pieces: those of :meth:`given`, and one for each kind of term."""
        pieces = [self._lines(values) for values in self.given(inputs)]
        for kind in self.kinds:
            lines, ports = lines_of(kind.terms[0].space), self.ports(kind, inputs)
            total = lines.width * kind.copies
            if inputs.is_symbolic:
                (piece,) = apply_sweep(lines.sweep, ports, "lines")
                pieces.append(piece.reshape((1, total, piece.shape[2])))
            else:
                pieces.append(run(lines.sweep, ports)["lines"].reshape(-1, total, len(self.group)))
            if kind.terms[0].tabled:
                pieces.append(self.tabled_lines(kind, inputs))
        return pieces
