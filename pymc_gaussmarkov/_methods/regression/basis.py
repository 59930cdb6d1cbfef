"""A term as its start carried along x: columns, times coefficients that do not move.

That is all of a static term. A moving one adds what it has gained since, at its knots. Everything
here takes tensors, or arrays with a leading axis of draws.
"""

from __future__ import annotations

from collections.abc import Callable, Collection, Mapping, Sequence
from functools import lru_cache
from itertools import product
from typing import Any

import numpy as np
import pytensor.tensor as pt

from pymc_gaussmarkov._inputs.vectors import unpack
from pymc_gaussmarkov._methods.looped.slopes import slopes
from pymc_gaussmarkov._methods.regression.split import has_one_path
from pymc_gaussmarkov._processes.base import END
from pymc_gaussmarkov._support.graphs import Values, current_shape, folded, is_zero
from pymc_gaussmarkov._sweeps.expr import Scalar, is_constant, sqrt, where
from pymc_gaussmarkov._sweeps.kernel import run
from pymc_gaussmarkov._sweeps.op import apply_sweep
from pymc_gaussmarkov._sweeps.sweep import UNIFORM, Port, Sweep
from pymc_gaussmarkov._terms.ports import copy_ports, join
from pymc_gaussmarkov._terms.state_space import GROUPED, StateSpace
from pymc_gaussmarkov._terms.terms import TermSum
from pymc_gaussmarkov._terms.values import Inputs, Rows
from pymc_gaussmarkov._terms.vectors import vector_mean


def _step(space: StateSpace, continues: float) -> tuple[Any, Scalar]:
    (x_previous,), (x,) = Port("x_previous").read(), Port("x").read()
    (step,), valid = space.steps(x_previous, x, continues=continues)
    return step, valid


def _means(space: StateSpace) -> list[Scalar]:
    return [_step(space, 1.0)[0].mean]


def _first_row(space: StateSpace) -> list[Scalar]:
    return list(_step(space, 1.0)[0].A[0])


def _whole_step(space: StateSpace) -> list[Scalar]:
    return list(_step(space, 1.0)[0].A.flat)


def _root_pattern(space: StateSpace) -> np.ndarray:
    """Return the (state, shock) of each entry of the start's root that may differ from zero."""
    step, _ = _step(space, 0.0)
    live = [[not is_constant(g * w, 0) for g, w in zip(row, step.w, strict=True)] for row in step.G]
    live[0][0] = True  # so that some entry can say that the parameters are invalid
    return np.argwhere(live)


def _root(space: StateSpace) -> list[Scalar]:
    step, valid = _step(space, 0.0)
    return [where(valid, step.G[i, k] * sqrt(step.w[k]), np.nan) for i, k in _root_pattern(space)]


@lru_cache(maxsize=256)
def _sweep(space: StateSpace, lines: Callable[[StateSpace], list[Scalar]]) -> Sweep:
    values = lines(space)
    return Sweep.record({Port("lines", len(values)): values}, inputs=space.sizing_ports)


class Basis:
    """The regression's columns for terms of one kind.

    The unknowns are their states at each path's first row.

    The rows may hold tensors only if there is one path.
    """

    def __init__(self, process: TermSum, members: Sequence[int], rows: Rows) -> None:
        self.members, self.terms = list(members), [process.terms[i] for i in members]
        x, group = rows.along(self.terms[0].axis), rows.group
        term, self.loaded = self.terms[0], process.loaded
        self.space, self.copies = term.space, sum(term.copies for term in self.terms)
        self.width, self.is_dense = self.space.size * self.copies, has_one_path(process, term)
        self.has_one_path = self.is_dense
        self.is_dense &= not term.is_packed
        if self.has_one_path:
            self.paths, self.first, self.last = np.zeros(1, np.int64), x.min()[None], x.max()[None]
        else:
            self.paths, of_row = np.unique(term.series(group), return_inverse=True)
            self.first, self.last = np.full((2, len(self.paths)), [[np.inf], [-np.inf]])
            np.minimum.at(self.first, of_row, x)
            np.maximum.at(self.last, of_row, x)

    def path_of(self, group: Values) -> Values:
        """Return the position among ``paths`` of the path that each group follows."""
        if self.has_one_path:
            return 0 * group
        return np.searchsorted(self.paths, self.terms[0].series(group))

    def reads(self, group: np.ndarray, loadings: Mapping[str, np.ndarray]) -> list[np.ndarray]:
        """Return the unknown that each row reads, for each of this term's sets of sparse columns.

        A packed term has a set for each entry in a row of its loading, and none without a loading.
        """
        first, term = self.path_of(group) * self.width, self.terms[0]
        if not term.is_packed:
            return [first + j for j in range(self.width)]
        if term.name is None or term.name not in loadings:
            return []
        return list(first + unpack(loadings[term.name])[1].T)

    def _only_read(self, sweep: Sweep, inputs: Inputs) -> Inputs:
        """Fix the parameters that the sweep ignores, which may leave its result a constant."""
        read = {args[0] for op, *args in sweep.program.instructions if op == "input"}
        read, needed = {(port.name, column) for port, column in read}, set()
        for term, kind in product(self.terms, (UNIFORM, GROUPED)):
            slots = enumerate(slot for slot in term.slots if slot.kind == kind)
            needed |= {slot.position for column, slot in slots if (kind, column) in read}

        def fixed(value: Values) -> Values:
            if not inputs.is_symbolic:
                return value[:1]
            shape = current_shape(value)
            return value if None in shape else pt.constant(np.zeros(shape), dtype="float64")  # type: ignore[type-var]

        mine = {slot.position for term in self.terms for slot in term.slots}
        ignored = (mine if inputs.is_symbolic else set(range(len(inputs.parameters)))) - needed
        pairs = enumerate(inputs.parameters)
        return inputs.but(
            parameters=[fixed(value) if i in ignored else value for i, value in pairs]
        )

    def _lines(
        self,
        lines: Callable[[StateSpace], list[Scalar]],
        inputs: Inputs,
        x_from: Values,
        x: Values,
        path: Values,
    ) -> Values:
        """Evaluate some numbers of the step from ``x_from`` to x, as ``(copies, lines, rows)``."""
        sweep = _sweep(self.space, lines)
        series = path if self.is_dense else self.paths[path]
        if not (self.space.features or self.space.grouped):
            inputs = self._only_read(sweep, inputs)
        if not inputs.is_symbolic:
            found = run(sweep, copy_ports(self.terms, inputs, x_from, x, series))["lines"]
            return found.reshape(-1, self.copies, *found.shape[1:])
        ports = copy_ports(self.terms, inputs, x_from, x, series)
        return folded(apply_sweep(sweep, ports, "lines")[0])

    def _from_start(
        self, lines: Callable[[StateSpace], list[Scalar]], inputs: Inputs, x: Values, group: Values
    ) -> Values:
        path = self.path_of(group)
        first = self.first[0] + 0 * x if self.is_dense else self.first[path]
        return self._lines(lines, inputs, first, x, path)

    def _weights(
        self, inputs: Inputs, loadings: Mapping[str, Values], x: Values, counts: Sequence[bool]
    ) -> Values | None:
        """Return each copy's multiplier at each row, ``(copies, rows)``, or None if all are 1."""
        if all(counts) and not any(term.name in loadings for term in self.terms):
            return None
        zeros, lines = 0 * (pt.as_tensor(x) if inputs.is_symbolic else x[None]), []
        for term, is_counted in zip(self.terms, counts, strict=True):
            values = loadings.get(term.name or "", zeros + 1) if is_counted else zeros
            if term.width and is_counted:
                lines.append(values.swapaxes(-1, -2)[..., np.array(term.columns), :])
                continue
            values = values if inputs.is_symbolic else values.reshape(len(values), -1)
            lines += [(values + zeros)[..., None, :]] * term.copies
        return folded(join(lines, -2))

    def columns(
        self,
        inputs: Inputs,
        loadings: Mapping[str, Values],
        x: Values,
        group: Values,
        counted: Collection[int] | None = None,
        *,
        derivative: bool = False,
    ) -> tuple[Values, Values]:
        """Return the columns, ``(rows, width)``, and the terms' mean.

        Both are times the loadings.
        """
        counts, term = [counted is None or i in counted for i in self.members], self.terms[0]
        if term.is_packed and term.name not in loadings:
            return np.zeros((1, len(x), 0)), 0.0
        if term.is_packed:
            loading, counts_here = loadings[term.name or ""], any(counts) and not derivative
            values = unpack(loading)[0]
            return (
                (values, vector_mean(term, inputs, loading)) if counts_here else (0 * values, 0.0)
            )
        if not any(counts) or (derivative and term.root is not None):
            return np.zeros((1, len(x), self.width)), 0.0
        if term.root is not None:
            columns = loadings[term.name or ""]
            return columns, vector_mean(term, inputs, columns)
        if derivative:
            found = join([slopes(term, inputs, x, group) for term in self.terms], -3)
            steps = self._from_start(_whole_step, inputs, x, group)
            steps = steps.reshape(*steps.shape[:2], self.space.size, self.space.size, -1)
            basis, means = (found[:, :, 1:, None] * steps).sum(axis=2), found[:, :, 0]
        else:
            basis = self._from_start(_first_row, inputs, x, group)
            means = folded(self._from_start(_means, inputs, x, group)[..., 0, :])
        if (weights := self._weights(inputs, loadings, x, counts)) is not None:
            basis = basis * weights[..., None, :]
            means = means if is_zero(means) else means * weights
        lead = () if inputs.is_symbolic else (len(basis),)
        columns = basis.reshape((*lead, self.width, basis.shape[-1])).swapaxes(-1, -2)
        return folded(columns), 0.0 if is_zero(means) else folded(means.sum(axis=-2))

    def root(self, inputs: Inputs) -> tuple[np.ndarray, Any]:
        """Return a root of the covariance of each path's start.

        It is given as the (unknown, normal) of each entry, and their values, ``(paths, entries)``.
        """
        count, path = len(self.paths), np.arange(len(self.paths))
        if (position := self.terms[0].root) is not None:
            root = inputs.parameters[position]
            index = np.column_stack([np.arange(self.width)] * 2)
            if root.ndim == 2 + (not inputs.is_symbolic):
                index = np.argwhere(np.ones((self.width, self.width)))
                root = root[..., index[:, 0], index[:, 1]]
            return index, root[..., None, :] + np.zeros((count, 1))
        unread = np.full(count, np.nan)
        lines = self._lines(_root, inputs, unread, self.first, path)
        if any(slot.name == END for slot in self.terms[0].slots):
            lines = lines + 0 * self._lines(_root, inputs, unread, self.last, path)
        pattern = _root_pattern(self.space)
        shifts = np.outer(range(self.copies), pattern.max(axis=0) + 1)
        shifts[:, 0] = np.arange(self.copies) * self.space.size
        index = (shifts[:, None] + pattern).reshape(-1, 2)
        lead = () if inputs.is_symbolic else (len(lines),)
        return index, lines.reshape((*lead, len(index), count)).swapaxes(-1, -2)
