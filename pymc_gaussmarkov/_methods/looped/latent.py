"""Any sum's root: its terms' starts and shocks. They may outnumber the rows."""

from __future__ import annotations

from collections.abc import Iterator
from functools import cached_property, lru_cache
from typing import Any, NamedTuple

import numpy as np
import pytensor.tensor as pt
from pytensor.graph import Constant, Variable
from pytensor.tensor import TensorVariable

from pymc_gaussmarkov._kernels.compiling import ROWS
from pymc_gaussmarkov._kernels.loops import plan as p
from pymc_gaussmarkov._kernels.loops import steering
from pymc_gaussmarkov._kernels.loops.steering import steer_rows
from pymc_gaussmarkov._methods.filter import as_batch, as_port, batch_like, rows_like, totals_like
from pymc_gaussmarkov._methods.looped.op import Loop
from pymc_gaussmarkov._methods.looped.tables import Kind, Tables, has_room, kinds_of
from pymc_gaussmarkov._methods.root import Coloured, PseudoObservations, Root, standard_log_density
from pymc_gaussmarkov._support.graphs import current_value, is_finite, unwrapped
from pymc_gaussmarkov._sweeps.expr import sqrt, where
from pymc_gaussmarkov._sweeps.op import apply_sweep
from pymc_gaussmarkov._sweeps.sweep import UNIFORM, Port, Sweep, carried
from pymc_gaussmarkov._terms import linalg
from pymc_gaussmarkov._terms.order import Order, Ties, find_ties, take
from pymc_gaussmarkov._terms.ports import copy_ports, join
from pymc_gaussmarkov._terms.state_space import GROUPED, StateSpace
from pymc_gaussmarkov._terms.terms import Term, TermSum
from pymc_gaussmarkov._terms.values import Inputs, rows_of
from pymc_gaussmarkov._terms.vectors import state_loadings, vector_mean


@lru_cache(maxsize=128)
def _walk_sweep(space: StateSpace) -> Sweep:
    (x_previous,), (x,) = Port("x_previous").read(), Port("x").read()
    (step,), valid = space.steps(x_previous, x)
    pairs = zip(step.w, Port("normals", len(step.w)).read(), strict=True)
    shocks = linalg.array([sqrt(variance) * normal for variance, normal in pairs])
    state = step.A @ linalg.array(carried(space.size)) + step.G @ shocks
    return Sweep.record({Port("path"): [where(valid, step.mean + state[0], np.nan)]}, list(state))


def shock_count(process: TermSum) -> int:
    """Return how many shocks the process has at one row."""
    return sum(term.copies * term.shocks for term in process.terms)


def walk(process: TermSum, inputs: Inputs, shocks: TensorVariable) -> TensorVariable:
    """Return the path, ``(batch, rows)``, from standard normals ``(batch, shocks, rows)``.

    It is NaN where the parameters are invalid. A shock without variance is ignored.
    """
    path, first = pt.constant(0.0, dtype="float64"), 0
    for kind in kinds_of(process):
        lines = kind.copies * kind.terms[0].shocks
        path += _walk_kind(process, kind, inputs, shocks[:, first : first + lines])
        first += lines
    return path


def _walk_kind(
    process: TermSum, kind: Kind, inputs: Inputs, normals: TensorVariable, ties: Ties | None = None
) -> TensorVariable:
    """Return one kind of term's share of the path. With ties, only their firsts have normals."""
    terms, copies, batch = kind.terms, kind.copies, normals.type.shape[0] or normals.shape[0]
    x, group = unwrapped(inputs.along(terms[0].axis), inputs.group)
    series = terms[0].series(group)
    if ties:
        x, series = x[ties.firsts], np.broadcast_to(series, x.shape)[ties.firsts]
    order = Order(x, series)
    ports = copy_ports(terms, inputs, order.x_previous, order.x, order.series)
    if normals.type.shape[0] != 1 and copies > 1:
        ports |= {k: pt.tile(ports[k], (batch, 1, 1)) for k in (UNIFORM, GROUPED) if k in ports}
    in_order, by_kernel = order.sort(normals), None
    ports["normals"] = in_order.reshape((batch * copies, terms[0].shocks, in_order.shape[2]))
    if tabled := terms[0].tabled:
        table = terms[0].table(inputs.parameters, order.x_previous, order.x, order.series)
        if (by_kernel := tabled.paths(table[0], in_order)) is None:
            by_path = inputs.but(group=terms[0].series(group))
            at_rows = take(normals, ties.of_row) if ties else normals
            return _walk_by_loops(process.part(kind.members), by_path, at_rows)
        ports["normals"] = pt.zeros((1, 1, in_order.shape[2]))  # its program gives the mean
    (values,) = apply_sweep(_walk_sweep(terms[0].space), ports, "path")
    if by_kernel is not None:
        values = values + by_kernel[:, None]
    if not terms[0].slots:  # it may have no variance, and then reads no normals
        values = values + pt.zeros_like(ports["normals"][:, :1])
    values = order.unsort(values.reshape((batch, copies, values.shape[2])))

    def at_each_row(values: TensorVariable) -> TensorVariable:
        return take(values, ties.of_row) if ties else values

    if not process.loaded & {term.name for term in terms}:
        return at_each_row(values.sum(axis=1))
    path, start = pt.constant(0.0, dtype="float64"), 0
    for term in terms:
        loading = inputs.loadings[term.name] if term.name in process.loaded else 1.0
        of_term, start = values[:, start : start + term.copies], start + term.copies
        if not term.width:
            path += at_each_row(of_term.sum(axis=1)) * loading
            continue
        weights = state_loadings(term, inputs, loading)
        weights = weights if term.root is not None else weights[np.array(term.columns)]
        path += vector_mean(term, inputs, loading, rows_of(inputs)[1])
        path += (at_each_row(of_term) * weights).sum(axis=1)
    return path


def _walk_by_loops(process: TermSum, inputs: Inputs, shocks: TensorVariable) -> TensorVariable:
    """Return a tabled term's path, which is its steering by no pseudo-observations."""
    zero, nothing = pt.constant(0.0, dtype="float64"), pt.zeros_like(shocks[:, 0])
    root = ShockRoot(process, inputs.but(noise=zero, offset=zero))
    tables, _, level = root.tables
    result = root.steered(shocks, PseudoObservations(nothing, nothing), inverse=False)
    return tables.order.unsort(level[:, 0] + result[:, steering.PATH])


class _Share(NamedTuple):
    """Where one kind of term has its normals."""

    kind: Kind
    first: Any
    lines: int
    length: Any  # of a line
    of_row: Any  # the place in a line that each row reads, or None if each has its own
    ties: Ties | None


class ShockRoot(Root):
    """A root whose normals are a line for each shock of each kind of term.

    A static term's has an entry for each path, and a moving term's for each distinct x of each.
    """

    def __init__(self, process: TermSum, inputs: Inputs) -> None:
        self.process, self.inputs, self.shares, self.count = process, inputs, [], 0
        for kind in kinds_of(process):
            term = kind.terms[0]
            x, group = inputs.along(term.axis), rows_of(inputs)[1]
            ties = None if term.needs_fillers else find_ties(x, term.series(group))
            if term.space.is_static:
                length, of_row = self._paths(term)
            else:
                length, of_row = (len(ties.firsts), ties.of_row) if ties else (inputs.rows, None)
            lines = kind.copies * term.shocks
            self.shares.append(_Share(kind, self.count, lines, length, of_row, ties))
            self.count += lines * length

    def _paths(self, term: Term) -> tuple[int, Any]:
        zeros, (group,) = pt.zeros_like(self.inputs.x, "int64"), unwrapped(self.inputs.group)
        if not isinstance(group, Variable):
            paths, of_row = np.unique(term.series(group), return_inverse=True)
            return len(paths), zeros + of_row.reshape(group.shape)
        known = current_value(group)
        groups = max(
            len(term.levels or ()),
            self.process.groups,
            0 if known is None else int(known.max()) + 1,
        )
        count = int(term.series(np.arange(groups)).max()) + 1
        return count, zeros + term.series(has_room(group, pt.all(group < groups)))

    def _lines(self, normals: TensorVariable) -> Iterator[tuple[_Share, TensorVariable]]:
        flat = as_batch(normals)
        batch = flat.type.shape[0] or flat.shape[0]
        for share in self.shares:
            part = flat[:, share.first : share.first + share.lines * share.length]
            yield share, part.reshape((batch, share.lines, share.length))

    def _shocks(self, normals: TensorVariable) -> TensorVariable:
        """Arrange the normals as ``(batch, shocks, rows)``.

        One that several rows read is at all of them, and acts at the first.
        """
        pairs = self._lines(normals)
        return join(
            [v if share.of_row is None else take(v, share.of_row) for share, v in pairs], -2
        )

    def _normals(self, shocks: TensorVariable) -> TensorVariable:
        """Apply the transpose of :meth:`_shocks`."""
        batch, pieces, start = shocks.shape[0], [], 0
        for _, _, lines, length, of_row, _ in self.shares:
            of_kind, start = shocks[:, start : start + lines], start + lines
            if of_row is not None:
                of_kind = take(pt.zeros((batch, lines, length)), of_row).inc(of_kind)
            pieces.append(of_kind.reshape((batch, -1)))
        return join(pieces, -1)

    def _checked(
        self,
        path: TensorVariable,
        log_jacobian: TensorVariable,
        gained: TensorVariable | float,
        normals: TensorVariable,
    ) -> Coloured:
        density = standard_log_density(normals) + gained + log_jacobian
        is_valid = pt.all(is_finite(path), axis=-1) & is_finite(density)
        if not isinstance(self.inputs.group, Constant):  # JAX drops the check of the groups
            for share in (share for share in self.shares if share.of_row is not None):
                is_valid &= pt.all(share.of_row < share.length)
        return Coloured(path, log_jacobian, pt.switch(is_valid, density, -np.inf))

    def colour(self, normals: TensorVariable) -> Coloured:
        path = self.inputs.offset  # zero, or NaN if rows that were held have changed
        for share, lines in self._lines(normals):
            if share.kind.terms[0].space.is_static:
                lines = take(
                    lines, take(share.of_row, share.ties.firsts) if share.ties else share.of_row
                )
            path = path + _walk_kind(self.process, share.kind, self.inputs, lines, share.ties)
        return self._checked(
            batch_like(path, normals), pt.zeros(tuple(normals.shape)[:-1]), 0.0, normals
        )

    @cached_property
    def tables(self) -> tuple[Tables, TensorVariable, TensorVariable]:
        """Return the layout of the table, the table itself, and the path's mean."""
        tables = Tables(self.process, self.inputs.x, self.inputs.group)
        table, (a, b) = tables.table(self.inputs), np.transpose(tables.entries[p.MEANS])[p.A :]
        return tables, table, (table[:, a] * table[:, b]).sum(axis=1, keepdims=True)

    def steered(
        self, shocks: TensorVariable, pseudo: PseudoObservations, *, inverse: bool
    ) -> TensorVariable:
        tables, table, level = self.tables
        curvature, weighted_mean = (as_port(tables.order, values) for values in pseudo)
        data = pt.concatenate(
            [curvature, weighted_mean - curvature * level, tables.order.sort(shocks)], 1
        )
        data = pt.specify_shape(data, (shocks.type.shape[0], None, None))
        loop = Loop(steer_rows, ROWS, tables.shocks if inverse else 3, ())
        return loop(*tables.whole(table, data, {p.UNSTEERING: inverse}))[0]

    def steer(self, normals: TensorVariable, pseudo: PseudoObservations) -> Coloured:
        tables, _, level = self.tables
        result = self.steered(self._shocks(normals), pseudo, inverse=False)
        path = rows_like(tables.order, level + result[:, steering.PATH, None], normals)
        log_jacobian, gained = (
            totals_like(result[:, line].sum(axis=-1), normals)
            for line in (steering.LOG_JACOBIAN, steering.GAINED)
        )
        return self._checked(path, log_jacobian, gained, normals)

    def unsteer(self, white: TensorVariable, pseudo: PseudoObservations) -> TensorVariable:
        shocks = self._shocks(white)
        normals = self.tables[0].order.unsort(self.steered(shocks, pseudo, inverse=True))
        return white + batch_like(self._normals(normals - shocks), white)
