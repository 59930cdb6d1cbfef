"""Any sum's root: its terms' starts and shocks. They may outnumber the rows."""

from __future__ import annotations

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
from pymc_gaussmarkov._methods.looped.tables import Tables, has_room, kinds_of
from pymc_gaussmarkov._methods.root import Coloured, PseudoObservations, Root, standard_log_density
from pymc_gaussmarkov._support.graphs import current_value, is_finite, unwrapped
from pymc_gaussmarkov._sweeps.expr import sqrt, where
from pymc_gaussmarkov._sweeps.op import apply_sweep
from pymc_gaussmarkov._sweeps.sweep import UNIFORM, Port, Sweep, carried
from pymc_gaussmarkov._terms import linalg
from pymc_gaussmarkov._terms.order import Order
from pymc_gaussmarkov._terms.ports import copy_ports, join
from pymc_gaussmarkov._terms.state_space import GROUPED, StateSpace
from pymc_gaussmarkov._terms.terms import Term, TermSum
from pymc_gaussmarkov._terms.values import Inputs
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
    (x, group), batch = unwrapped(inputs.x, inputs.group), shocks.type.shape[0] or shocks.shape[0]
    path, first = pt.constant(0.0, dtype="float64"), 0
    for kind in kinds_of(process):
        terms, copies = kind.terms, kind.copies
        space, order = terms[0].space, Order(x, terms[0].series(group))
        ports = copy_ports(terms, inputs, order.x_previous, order.x, order.series)
        width = terms[0].shocks
        if shocks.type.shape[0] != 1 and copies > 1:
            ports |= {k: pt.tile(ports[k], (batch, 1, 1)) for k in (UNIFORM, GROUPED) if k in ports}
        normals, first = shocks[:, first : first + copies * width], first + copies * width
        in_order, by_kernel = order.sort(normals), None
        ports["normals"] = in_order.reshape((batch * copies, width, in_order.shape[2]))
        if tabled := terms[0].tabled:
            table = terms[0].table(inputs.parameters, order.x_previous, order.x, order.series)
            if (by_kernel := tabled.paths(table[0], in_order)) is None:
                by_path = inputs.but(group=terms[0].series(group))
                path += _walk_by_loops(process.part(kind.members), by_path, normals)
                continue
            ports["normals"] = pt.zeros((1, 1, in_order.shape[2]))  # its program gives the mean
        (values,) = apply_sweep(_walk_sweep(space), ports, "path")
        if by_kernel is not None:
            values = values + by_kernel[:, None]
        if not terms[0].slots:  # it may have no variance, and then reads no normals
            values = values + pt.zeros_like(ports["normals"][:, :1])
        values, start = order.unsort(values.reshape((batch, copies, values.shape[2]))), 0
        if not process.loaded & {term.name for term in terms}:
            path += values.sum(axis=1)
            continue
        for term in terms:
            loading = inputs.loadings[term.name] if term.name in process.loaded else 1.0
            if term.width:
                path += vector_mean(term, inputs, loading)
                loading = state_loadings(term, inputs, loading)
                loading = loading if term.root is not None else loading[np.array(term.columns)]
            path += (values[:, start : start + term.copies] * loading).sum(axis=1)
            start += term.copies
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

    lines: int
    first: int  # the first line of those that move, or the first normal of those that are static
    paths: int = 0  # if it is static, it has this many normals in each line
    of_row: TensorVariable = None  # and each row reads this one


class ShockRoot(Root):
    """A root whose normals are the static terms' starts, and then a line of rows for each other
    shock.
    """

    def __init__(self, process: TermSum, inputs: Inputs) -> None:
        self.process, self.inputs, self.shares = process, inputs, []
        self.starts = self.lines = 0
        for kind in kinds_of(process):
            term = kind.terms[0]
            lines = kind.copies * term.shocks
            if term.space.is_static:
                self.shares.append(_Share(lines, self.starts, *self._paths(term)))
                self.starts += lines * self.shares[-1].paths
            else:
                self.shares.append(_Share(lines, self.lines))
                self.lines += lines
        rows = inputs.rows
        self.count = self.starts + self.lines * rows if self.lines else self.starts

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

    def _shocks(self, normals: TensorVariable) -> TensorVariable:
        """Arrange the normals as ``(batch, shocks, rows)``.

        A start is at all its path's rows, and acts at the first.
        """
        flat, pieces = as_batch(normals), []
        batch = flat.type.shape[0] or flat.shape[0]
        moving = flat[:, self.starts :].reshape((batch, self.lines, self.inputs.x.shape[0]))
        for lines, first, paths, of_row in self.shares:
            if paths:
                starts = flat[:, first : first + lines * paths].reshape((batch, lines, paths))
                pieces.append(starts[..., of_row])
            else:
                pieces.append(moving[:, first : first + lines])
        return join(pieces, -2)

    def _normals(self, shocks: TensorVariable) -> TensorVariable:
        """Apply the transpose of :meth:`_shocks`."""
        batch, static, moving, start = shocks.shape[0], [], [], 0
        for lines, _, paths, of_row in self.shares:
            of_kind, start = shocks[:, start : start + lines], start + lines
            if paths:
                static.append(pt.zeros((batch, lines, paths))[..., of_row].inc(of_kind))
            else:
                moving.append(of_kind)
        return join([piece.reshape((batch, -1)) for piece in (*static, *moving)], -1)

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
            for share in (share for share in self.shares if share.paths):
                is_valid &= pt.all(share.of_row < share.paths)
        return Coloured(path, log_jacobian, pt.switch(is_valid, density, -np.inf))

    def colour(self, normals: TensorVariable) -> Coloured:
        path = batch_like(walk(self.process, self.inputs, self._shocks(normals)), normals)
        return self._checked(path, pt.zeros(tuple(normals.shape)[:-1]), 0.0, normals)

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
