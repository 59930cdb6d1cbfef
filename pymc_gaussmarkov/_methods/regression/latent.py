"""A latent path in two stages: the regressed terms, and then the filtered terms given those.

The unknowns are u = m + Sᵀ z, with z standard normal. Once the filtered terms are integrated out,
the pseudo-observations add b · u − uᵀ Λ u / 2 to the log density of u. So z has the precision
Rᵀ R = I + S Λ Sᵀ, and the first normals map to it by R⁻¹. The filtered terms' root then steers by
the pseudo-observations less the regressed terms.

Λ is kept as the pilot found it. It costs several times all the rest, and with many groups the
filtered terms' parameters are too well known to move it much. S and b follow the parameters.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable

from pymc_gaussmarkov._kernels.regression.passes import information_root
from pymc_gaussmarkov._methods.regression.design import Design
from pymc_gaussmarkov._methods.regression.op import cholesky, product, solve, solve_transposed
from pymc_gaussmarkov._methods.regression.split import Split
from pymc_gaussmarkov._methods.root import (
    Coloured,
    Compiler,
    PseudoObservations,
    Root,
    Summary,
    standard_log_density,
)
from pymc_gaussmarkov._methods.sequential import sequential_filter, sequential_root
from pymc_gaussmarkov._support.graphs import Values, is_finite
from pymc_gaussmarkov._terms.terms import TermSum
from pymc_gaussmarkov._terms.values import Inputs, Rows, axes_of, rows_of

_LEAST_CURVATURE = 1e-100  # a row with less is missing


class _Nothing(Root):
    count = 0

    def colour(self, normals: TensorVariable) -> Coloured:
        return Coloured(*pt.zeros(3))

    def steer(self, normals: TensorVariable, pseudo: PseudoObservations) -> Coloured:
        return self.colour(normals)

    def unsteer(self, white: TensorVariable, pseudo: PseudoObservations) -> TensorVariable:
        return white


class StagedRoot(Root):
    """A root of one path in two stages.

    Its normals are the knots', the static terms', and then the group-specific terms'.
    """

    def __init__(
        self, process: TermSum, split: Split, inputs: Inputs, summary: Summary | None = None
    ) -> None:
        self.process, self.inputs = process.without(split.regressed), inputs
        self.design = design = Design(
            process, split, Rows(*rows_of(inputs), axes_of(inputs)), starts=False
        )
        self.columns = design.columns(inputs, inputs.loadings)
        self.reads = design.unknowns(design.group, inputs.loadings)
        self.index, self.entries = design.roots(inputs)
        self.walks = [
            sequential_root(
                process.part(knots.members, loaded=False),
                inputs.but(x=pt.constant(knots.x), group=pt.constant(knots.series), axes={}),
            )
            for knots in design.knots
        ]
        self.ends = np.cumsum([0, *(walk.count for walk in self.walks)]).tolist()
        self.first = self.ends[-1] + int(self.index[:, 1].max(initial=-1)) + 1
        has_filtered = len(split.regressed) < len(process.terms)
        self.filtered = sequential_root(self.process, inputs) if has_filtered else _Nothing()
        self.count, self.summary_size = self.first + self.filtered.count, design.size
        # Once pm.set_data has changed the unknowns, they are left non-centred.
        is_apt = summary is not None and pt.as_tensor(summary.centre).type.shape == (design.size,)
        self.summary: Any = summary if is_apt else None

    def _unknowns(self, z: TensorVariable) -> tuple[TensorVariable, TensorVariable]:
        """Return the unknowns u for these normals, along the last axis, and whether the parameters
        are valid.
        """
        spans = zip(self.walks, self.ends, self.ends[1:], strict=False)
        found = [walk.colour(z[..., start:end]) for walk, start, end in spans]
        static = pt.zeros((*z.type.shape[:-1], self.design.size - self.design.knot_count))
        if len(self.index):
            values = self.entries[0] * z[..., self.ends[-1] + self.index[:, 1]]
            static = static[..., self.index[:, 0] - self.design.knot_count].inc(values)
        unknowns = pt.concatenate([*(walked.y for walked in found), static], axis=-1)
        return unknowns, is_finite(
            sum(walked.log_density.sum() for walked in found) + unknowns.sum()
        )

    def _at_rows(self, unknowns: Values) -> TensorVariable:
        dense, values, path = self.columns
        unknowns = pt.as_tensor(unknowns)
        for i, read in enumerate(self.reads):
            path += values[i] * unknowns[read]
        if self.design.dense:
            path += (dense * unknowns[self.design.sparse_count :]).sum(axis=1)
        return path

    def _gathered(self, rows: TensorVariable) -> TensorVariable:
        """Apply the transpose of the linear part of :meth:`_at_rows`."""
        sparse = pt.zeros(self.design.sparse_count)
        for i, read in enumerate(self.reads):
            sparse = sparse[read].inc(self.columns.values[i] * rows)
        return pt.concatenate([sparse, (self.columns.dense * rows[:, None]).sum(axis=0)])

    def _joined(
        self,
        shared: TensorVariable,
        filtered: Coloured,
        z: TensorVariable,
        log_jacobian: TensorVariable,
        valid: TensorVariable,
    ) -> Coloured:
        # The offset is zero, or NaN if the rows have changed.
        path = shared + filtered.y + self.inputs.offset
        density = filtered.log_density + standard_log_density(z) + log_jacobian
        valid &= is_finite(path.sum() + density)
        return Coloured(
            path, filtered.log_jacobian + log_jacobian, pt.switch(valid, density, -np.inf)
        )

    def colour(self, normals: TensorVariable) -> Coloured:
        z = normals[: self.first]
        (unknowns, valid), filtered = self._from_z(z), self.filtered.colour(normals[self.first :])
        return self._joined(self._at_rows(unknowns), filtered, z, 0.0, valid)

    @cached_property
    def _prior(self) -> tuple[TensorVariable, ...]:
        """Return m, S and R, which this file's docstring defines, and whether they are valid."""
        found, valid = self._unknowns(pt.constant(np.eye(self.first + 1, self.first)))
        found = pt.specify_shape(found, (self.first + 1, self.design.size))
        mean, S = found[-1], found[:-1] - found[-1]
        precision = np.eye(self.first) + product(S.T, product(self.summary.information, S.T))
        return mean, S, cholesky(precision), valid

    def _pulled(self, pseudo: PseudoObservations) -> TensorVariable:
        """Return R times the mean of z, as a column."""
        (mean, S, R, _), (information, centre) = self._prior, self.summary
        left = _less(pseudo, self._at_rows(centre))
        filtered = self.filtered.steer(pt.zeros(self.filtered.count), left).y
        b = self._gathered(_less(left, filtered).weighted_mean) + (
            information * (centre - mean)
        ).sum(axis=1)
        return solve_transposed(R, (S * b).sum(axis=1)[:, None])

    def _from_z(self, z: TensorVariable) -> tuple[TensorVariable, TensorVariable]:
        """Return what :meth:`_unknowns` does, but through S where that is needed anyway."""
        if self.summary is None:
            return self._unknowns(pt.specify_shape(z, self.first))
        mean, S, _, valid = self._prior
        return mean + (z[:, None] * S).sum(axis=0), valid

    def steer(self, normals: TensorVariable, pseudo: PseudoObservations) -> Coloured:
        z, log_jacobian = normals[: self.first], 0.0
        if self.summary is not None:
            R = self._prior[2]
            z = solve(R, self._pulled(pseudo) + z[:, None])[:, 0]
            log_jacobian = -pt.log(pt.diagonal(R)).sum()
        unknowns, valid = self._from_z(z)
        shared = self._at_rows(unknowns)
        filtered = self.filtered.steer(normals[self.first :], _less(pseudo, shared))
        return self._joined(shared, filtered, z, log_jacobian, valid)

    def unsteer(self, white: TensorVariable, pseudo: PseudoObservations) -> TensorVariable:
        first = z = white[: self.first]
        if self.summary is not None:
            first = (self._prior[2] * z).sum(axis=1) - self._pulled(pseudo)[:, 0]
        left = _less(pseudo, self._at_rows(self._from_z(z)[0]))
        return pt.concatenate([first, self.filtered.unsteer(white[self.first :], left)])

    def summariser(self, pseudo: PseudoObservations, compiled: Compiler) -> Callable[[], None]:
        mean = self._from_z(solve(self._prior[2], self._pulled(pseudo))[:, 0])[0]
        system, centre = compiled(self._system(pseudo.curvature)), compiled([mean])

        def update() -> None:
            self.summary.information.set_value(_information(*system()))
            self.summary.centre.set_value(np.nan_to_num(centre()[0]))

        return update

    def _system(self, curvature: TensorVariable) -> list[TensorVariable]:
        """Return the arguments of :func:`_information`, with pseudo-observations as rows."""
        is_seen = curvature > _LEAST_CURVATURE
        noise = 1 / pt.switch(is_seen, curvature, 1.0)
        sequential = sequential_filter(self.process, self.inputs.but(noise=noise))
        table, entries, places, size = sequential.innovations(pt.switch(is_seen, 0.0, np.nan))
        dense, values = (
            sequential.order.sort(self.columns.dense.T).T,
            sequential.order.sort(self.columns.values),
        )
        layout = self.design.layout(size, entries, sequential.order, self.reads).packed()
        return [pt.as_tensor(v) for v in (table, dense, values, places, layout)]


def _information(*system: np.ndarray) -> np.ndarray:
    """Return Λ, the information that the rows of a system have on the unknowns."""
    root, gross = information_root(*system, np.zeros(1, np.int64))
    root = root[: len(gross), : len(gross)]
    return root.T @ root


def _less(pseudo: PseudoObservations, known: TensorVariable) -> PseudoObservations:
    """Return the pseudo-observations of the rest of the path, once this part of it is ``known``."""
    return PseudoObservations(pseudo.curvature, pseudo.weighted_mean - pseudo.curvature * known)
