"""From a process and its rows to the table, the plan and the places that the loops read.

Each kind of term has one small sweep, which writes its transitions for all its copies at once.
Everything here takes tensors, or arrays with a leading axis of draws.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Mapping, Sequence
from functools import cached_property
from itertools import count, product
from typing import Any, NamedTuple

import numpy as np
import pytensor.tensor as pt
from pytensor.graph import Variable
from pytensor.raise_op import CheckAndRaise

from pymc_gaussmarkov._kernels import coupled, lags
from pymc_gaussmarkov._kernels.entries import GAINS, LAYER, OF_H, I, J
from pymc_gaussmarkov._kernels.loops import plan as p
from pymc_gaussmarkov._methods.looped.arrangement import Arrangement, look_up
from pymc_gaussmarkov._methods.looped.writers import ONE, ZERO, Lines, LoopArguments, lines_of
from pymc_gaussmarkov._processes.coupled import Coupled
from pymc_gaussmarkov._support.graphs import Values, unwrapped
from pymc_gaussmarkov._sweeps.kernel import run
from pymc_gaussmarkov._sweeps.op import apply_sweep
from pymc_gaussmarkov._terms.order import Order
from pymc_gaussmarkov._terms.ports import copy_ports, join, tabled_lines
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
        Kind(layer, own, [process.terms[i] for i in own])
        for layer, members in enumerate(process.layers)
        for own in process.kinds(members)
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
            lines = lines_of(terms[0].space)
            for i, term in zip(members, terms, strict=True):
                for copy in range(term.copies):
                    self.blocks.append(Block(i, layer, starts[layer], self.lines + lines.mean))
                    self._enter(self.blocks[-1], lines, term, copy)
                    starts[layer] += term.block_size
                    self.lines += lines.width + (term.tabled.lines if term.tabled else 0)
                    self.shocks += term.shocks

    def _enter(self, block: Block, lines: Lines, term: Term, copy: int) -> None:
        def line(own: int) -> int:
            return p.ONE if own == ONE else self.lines + own

        _, layer, start, mean = block
        loadings = [self.loaded.get(term.name, p.ONE) + j for j in term.columns_of(copy)]
        loadings = loadings if term.name in self.loaded else [p.ONE] * term.heads
        self.entries[p.H_ENTRIES] += [(layer, start + i, OF_H, h) for i, h in enumerate(loadings)]
        self.entries[p.MEANS].append((0, 0, 0, mean, loadings[0]))
        if term.lags:
            return self._enter_lags(layer, start, term.lags.size - 1, self.lines + lines.width)
        if term.coupled:
            return self._enter_coupled(layer, start, term.coupled, self.lines + lines.width)
        for i, j in np.argwhere(lines.A != ZERO):
            self.entries[p.A_ENTRIES].append((layer, start + i, start + j, line(lines.A[i, j])))
        live = np.argwhere((lines.G != ZERO) & (lines.w != ZERO))
        G = {(start + i, k): line(lines.G[i, k]) for i, k in live}
        return self._enter_shocks(layer, G, [line(own) for own in lines.w])

    def _enter_shocks(self, layer: int, G: Mapping[tuple[int, int], int], w: Sequence[int]) -> None:
        """Enter Q = G diag(w) Gᵀ, given the lines of G's entries and of the weights."""
        by_shock, of_Q = defaultdict(list), []
        for (i, k), g in G.items():
            self.entries[p.SHOCKS].append((layer, i, self.shocks + k, g, w[k]))
            by_shock[k].append((i, g))
            of_Q += [(layer, i, j, g, other, w[k]) for j, other in by_shock[k]]
        self.entries[p.Q_ENTRIES] += sorted(of_Q)

    def _enter_coupled(self, layer: int, start: int, sizes: Coupled, first: int) -> None:
        """Enter coupled series whose state starts at ``start``, and lines at ``first``."""
        lines, d = count(first + coupled.MATRICES), sizes.size
        square = [(start + i, j) for i, j in np.ndindex(d, d)]
        self.entries[p.A_ENTRIES] += [(layer, i, start + j, next(lines)) for i, j in square]
        self.entries[p.MEANS].append((0, 0, 0, first + coupled.FAULT, p.ONE))
        G = {(i, k): next(lines) for i, k in square if start + k <= i}
        G |= {(i, d + k): next(lines) for i, k in square if sizes.origins}
        self._enter_shocks(
            layer, G, np.repeat([first + coupled.MOVES, first + coupled.STARTS], d).tolist()
        )

    def _enter_lags(self, layer: int, f: int, m: int, first: int) -> None:
        """Enter an ARIMA whose state starts at ``f``, and whose lines start at ``first``."""
        e, into_f, into_e = f + m, first + lags.INTO_F, first + lags.INTO_E
        A = {(i, i + 1): lags.SHIFTS for i in range(f, e - 1)}
        A |= {(i, i): lags.STAYS for i in range(f + 1, e)} | {(e, e): lags.E_STAYS}
        for line, (j, i) in enumerate(product((f, e), range(f, e)), start=lags.COLUMNS):
            A[i, j] = line
        self.entries[p.A_ENTRIES] += [(layer, *at, first + line) for at, line in A.items()]
        self.entries[p.DENSE] += [(layer, 0, j) for j in (f, e) if m > 1]
        self.entries[p.RENEWALS].append((layer, f, 0, into_f, first + lags.VARIANCE))
        self.entries[p.MEANS].append((0, 0, 0, first + lags.FAULT, p.ONE))
        self._enter_shocks(layer, {(f, 0): into_f, (e, 0): into_e}, [p.ONE])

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
            p.EXPANDS: any(term.stepping or term.tabled for term in self.process.terms),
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
        return tabled_lines(term, inputs, *rows)

    def given(self, inputs: Inputs) -> list[Values]:
        """Return the table's first lines, in the user's order.

        Each is a scalar, a line, or several.
        """
        one = pt.constant(1.0, dtype="float64") if inputs.is_symbolic else np.ones(1)
        offset, loadings = inputs.offset, []
        for name in self.loaded:
            term, values = self.process.terms[self.process.names.index(name)], inputs.loadings[name]
            if term.width:
                if not isinstance(mean := vector_mean(term, inputs, values), float):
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
