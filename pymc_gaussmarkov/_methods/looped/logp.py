"""The filter as loops over a table of transitions."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from functools import lru_cache
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.graph import Constant, Variable
from pytensor.tensor import TensorVariable

from pymc_gaussmarkov._kernels.compiling import ADJOINTS, ROWS, TOTAL
from pymc_gaussmarkov._kernels.loops import plan as p
from pymc_gaussmarkov._kernels.loops.passes import filter_rows
from pymc_gaussmarkov._methods.filter import (
    Innovations,
    Sequential,
    Whitened,
    as_port,
    rows_like,
    totals_like,
)
from pymc_gaussmarkov._methods.looped.entry_points import LoopArguments
from pymc_gaussmarkov._methods.looped.op import Loop
from pymc_gaussmarkov._methods.looped.tables import Kind, Tables
from pymc_gaussmarkov._methods.looped.writers import Writer, lines_of
from pymc_gaussmarkov._processes.base import END
from pymc_gaussmarkov._support.graphs import Values, current_value, is_known
from pymc_gaussmarkov._sweeps import expr
from pymc_gaussmarkov._sweeps.expr import all_of, less, ratio, where
from pymc_gaussmarkov._sweeps.op import apply_sweep
from pymc_gaussmarkov._sweeps.sweep import UNIFORM, Port, Sweep
from pymc_gaussmarkov._terms.ports import gathered, join, uniform_entries
from pymc_gaussmarkov._terms.state_space import FEATURES, GROUPED
from pymc_gaussmarkov._terms.terms import TermSum
from pymc_gaussmarkov._terms.values import Inputs


class LoopCall:
    """Builds the arguments of the loops' Op from a variable's tensors, with as few nodes as can be.

    The loops write the table themselves, a segment at a time. They are given the terms' parameters,
    and the lines that are no term's: the noise variance, the offset, the loadings, any features,
    and x.
    """

    def __init__(self, tables: Tables, inputs: Inputs) -> None:
        self.tables, self.lines = tables, tables.lines
        self.entries: dict[int, list[Sequence[int]]] = {p.GIVEN: [], p.WRITERS: []}
        self.sources: dict[int, list[Any]] = {p.VARYING: [], p.FIXED: []}
        self.counts = dict.fromkeys(self.sources, 0)
        self.header = {p.ALIKE: _has_equal_steps(inputs.x), p.A_VARIES: False}
        self.uniform: list[Any] = []
        self.grouped: list[Any] = []
        self.lengths: list[Any] = []
        self.writers = tuple(self._writer(kind, inputs) for kind in tables.kinds)

        # The given parameters come after the grouped ones, and so are counted from the end.
        line, given = 0, tables.given(inputs)
        numbers: list[Any] = []
        for values in given:
            count = 1 if values.ndim < 2 else pt.as_tensor(values).type.shape[0]
            if values.ndim:
                self._give(line, count, values)
            else:
                numbers.insert(0, values)
                self.entries[p.GIVEN].append(
                    (0, p.PARAMETER, -len(numbers), line, not isinstance(values, Constant))
                )
            line += count
        self.header[p.LOADINGS_VARY] = not all(
            isinstance(v, Constant) for v in given[p.OFFSET + 1 :]
        )
        xs = [tables.order.x, *tables.x_previous]
        self.entries[p.GIVEN] += [(0, p.XS, j, self.lines + j) for j in range(len(xs))]
        self.header[p.LINES] = self.lines + len(xs)
        self.with_x = p.X_ADJOINTS * (not is_known(inputs.x))
        if self.grouped:
            parameters = join([gathered(self.uniform), *self.grouped, gathered(numbers)], -1)
        else:
            parameters = gathered([*self.uniform, *numbers])
        self.arguments = LoopArguments(
            parameters=parameters,
            xs=_stacked(xs),
            places=tables.places,
            series=tables.series,
            lengths=pt.cast(_stacked(self.lengths), "int64"),
        )
        if varying := self.sources[p.VARYING]:
            self.arguments = self.arguments._replace(varying=self._sorted(varying)[None])
        if fixed := self.sources[p.FIXED]:
            self.arguments = self.arguments._replace(fixed=self._sorted(fixed))

    def _sorted(self, pieces: Sequence[TensorVariable]) -> TensorVariable:
        lines = [piece if piece.ndim > 1 else piece[None] for piece in pieces]
        return self.tables.order.sort(join(lines, -2))

    def _give(self, line: int, count: int, values: TensorVariable) -> None:
        """Give the loops ``count`` lines of the table, which are in the user's order."""
        is_fixed = isinstance(values, Constant) and not isinstance(
            self.tables.order.index, Variable
        )
        source = p.FIXED if is_fixed else p.VARYING
        self.entries[p.GIVEN] += [
            (0, source, self.counts[source] + j, line + j) for j in range(count)
        ]
        self.sources[source].append(values.data if is_fixed else values)
        self.counts[source] += count

    def _writer(self, kind: Kind, inputs: Inputs) -> Writer:
        space, copies = kind.terms[0].space, kind.copies
        lines, entries = lines_of(space), uniform_entries(kind.terms, inputs)
        self.uniform += entries
        wanted = {
            (UNIFORM, i % space.uniform) for i, v in enumerate(entries) if not isinstance(v, float)
        }
        ports = self.tables.ports(kind, inputs) if space.grouped or space.features else {}
        self.lengths.append(0)
        if space.grouped:
            self.grouped.append(ports[GROUPED].ravel())
            self.lengths[-1] = ports[GROUPED].type.shape[2] or ports[GROUPED].shape[2]
            wanted |= {(GROUPED, i) for i in range(space.grouped)}
        first_feature = self.lines
        if space.features:
            self._give(first_feature, space.features, self.tables.order.unsort(ports[FEATURES][0]))
            wanted |= {(FEATURES, i) for i in range(space.features)}
            self.lines += space.features
        # The first row of a path shows that it starts in its domain, but not that it stays there.
        by_step = lines.by_step[0] and all(slot.name != END for slot in kind.terms[0].slots)
        self.header[p.ALIKE] &= lines.by_step[1] and not kind.terms[0].features.outputs
        self.header[p.A_VARIES] |= not lines.moved_by.isdisjoint(wanted)
        first = next(b.mean for b in self.tables.blocks if b.term == kind.members[0]) - lines.mean
        if tabled := kind.terms[0].tabled:
            table = self.tables.order.unsort(self.tables.tabled_lines(kind, inputs)[0])
            self._give(first + lines.width, tabled.lines, table)
            self.header |= {p.ALIKE: False, p.A_VARIES: True}
        sizes = lines.width, copies, space.uniform, space.grouped, space.features
        self.entries[p.WRITERS].append(
            (kind.layer, first, *sizes, first_feature, lines.mean if by_step else -1)
        )
        return Writer(lines.sweep, frozenset(wanted))

    def filter(
        self, asked: int, lines: int | None, data: TensorVariable, header: Mapping[int, int]
    ) -> TensorVariable:
        """Return the filter's result for the data. It has this many ``lines``, if that is known."""
        plan = self.tables.plan({**self.header, **header}, self.entries)
        loop = Loop(filter_rows, asked | self.with_x, lines, self.writers)
        return loop(*self.arguments._replace(data=data, plan=plan))[0]


def _has_equal_steps(x: TensorVariable) -> bool:
    """Return whether x, as it now stands, has so few distinct steps that finding them pays."""
    if (known := current_value(x)) is None:
        return False
    return 4 * len(np.unique(np.diff(np.sort(known)))) <= len(known)


def _stacked(lines: Sequence[Values]) -> TensorVariable:
    return (
        pt.stack(lines)
        if any(isinstance(v, Variable) for v in lines)
        else pt.constant(np.stack(lines))
    )


@lru_cache(maxsize=1)
def density_sweep() -> Sweep:
    """Return a sweep from the loops' ``v`` and ``S`` to the unrolled filter's outputs."""
    (v,), (S,) = Port("v").read(), Port("S").read()
    informs, precision = less(0.0, S), ratio(1.0, S)
    log_scale = where(informs, -0.5 * (expr.apply("log", S) + math.log(2 * math.pi)), 0.0)
    valid = all_of([expr.is_finite(S), expr.is_finite(v)])
    possible = all_of([valid, where(informs, 1.0, expr.apply("eq", v, 0.0))])
    outputs = {
        Port("logp", 1, UNIFORM): [expr.log_density(possible, log_scale - 0.5 * v * v * precision)],
        Port("log_scale", 1, UNIFORM): [expr.log_density(possible, log_scale)],
        Port("white"): [v * expr.sqrt(precision)],
    }
    return Sweep.record(outputs)


def _density(v: TensorVariable, S: TensorVariable, *names: str) -> list[TensorVariable]:
    return apply_sweep(density_sweep(), {"v": v, "S": S}, *names)


class LoopedFilter(Sequential):
    def __init__(self, process: TermSum, inputs: Inputs) -> None:
        self.tables = Tables(process, inputs.x, inputs.group)
        self.order, self.call = self.tables.order, LoopCall(self.tables, inputs)

    def _filter(self, y: TensorVariable) -> tuple[TensorVariable, TensorVariable]:
        result = self.call.filter(ROWS, 2, as_port(self.order, y), {p.CENTRED: 1})
        return result[:, :1], result[:, 1:]

    def logp(self, y: TensorVariable) -> TensorVariable:
        if y.ndim > 1:
            return totals_like(_density(*self._filter(y), "logp")[0], y)
        data = as_port(self.order, y)
        return self.call.filter(TOTAL | ADJOINTS, 1, data, {p.CENTRED: 1}).squeeze()

    def whiten(self, y: TensorVariable) -> Whitened:
        white, log_scale = _density(*self._filter(y), "white", "log_scale")
        return Whitened(rows_like(self.order, white, y), totals_like(log_scale, y))

    def whiten_columns(self, columns: TensorVariable, y: TensorVariable) -> TensorVariable:
        """Whiten the columns together, in one pass over the covariances."""
        count = columns.type.shape[0]
        data = self.order.sort(pt.switch(pt.isnan(y), np.nan, columns))
        result = self.call.filter(ROWS, count and count + 1, data[None], {})
        (white,) = _density(result[0, :-1, None], result[:, -1, None], "white")
        return rows_like(self.order, white, columns)

    def innovations(self, y: TensorVariable) -> Innovations:
        size, (copies, entries) = self.tables.size, self.tables.motion
        data, header = as_port(self.order, y), {p.CENTRED: 1, p.GAINS: True}
        result = self.call.filter(ROWS, 2 + size + len(copies), data, header)
        return Innovations(result.squeeze(0), entries, self.tables.places, size)
