"""A latent path in two stages: the regressed terms, and then the groups' own given those.

The unknowns are u = m + Sᵀ z, with z standard normal. Once the own terms are integrated out, the
guide adds b · u − uᵀ Λ u / 2 to their log density. So z has the precision Rᵀ R = I + S Λ Sᵀ, and
the first normals map to it by R⁻¹. The own terms' root then steers by what is left of the guide.

Λ is kept as the pilot found it. It costs several times all the rest, and with many groups the own
terms' parameters are too well known to move it much. S and b follow the parameters.
"""

from __future__ import annotations

from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable

from pymc_gaussmarkov._kernels.regression.layout import pack_rows
from pymc_gaussmarkov._kernels.regression.passes import information_root
from pymc_gaussmarkov._methods.regression.design import Design, rows_of
from pymc_gaussmarkov._methods.regression.op import cholesky, product, solve, solve_transposed
from pymc_gaussmarkov._methods.regression.split import Split
from pymc_gaussmarkov._methods.root import Coloured, Guide, Root, standard_log_density
from pymc_gaussmarkov._methods.sequential import sequential_filter, sequential_root
from pymc_gaussmarkov._support.graphs import is_finite
from pymc_gaussmarkov._terms.terms import Traced
from pymc_gaussmarkov._terms.values import Inputs

_LEAST_STIFFNESS = 1e-100  # a row with less is missing


class Summary(NamedTuple):
    """What the guide says of the unknowns: Λ, and a u near their mean, at which b is found."""

    information: Any
    centre: Any


class _Nothing(Root):
    count = 0

    def colour(self, normals: TensorVariable) -> Coloured:
        return Coloured(*pt.zeros(3))

    def steer(self, normals: TensorVariable, guide: Guide) -> Coloured:
        return self.colour(normals)

    def unsteer(self, white: TensorVariable, guide: Guide) -> TensorVariable:
        return white


class StagedRoot(Root):
    """Of one vector. Its normals are the sites', the still terms', and then the own terms'."""

    def __init__(
        self, process: Traced, split: Split, inputs: Inputs, summary: Summary | None = None
    ) -> None:
        self.process, self.inputs = process.without(split.regressed), inputs
        self.design = design = Design(process, split, *rows_of(inputs), starts=False)
        self.columns = design.columns(inputs, inputs.loadings)
        self.reads = design.unknowns(design.group)
        self.index, self.entries = design.roots(inputs)
        self.walks = [
            sequential_root(
                process.part(sites.members, loaded=False),
                inputs.but(x=pt.constant(sites.x), group=pt.constant(sites.series)),
            )
            for sites in design.sites
        ]
        self.ends = np.cumsum([0, *(walk.count for walk in self.walks)]).tolist()
        self.first = self.ends[-1] + int(self.index[:, 1].max(initial=-1)) + 1
        has_own = len(split.regressed) < len(process.terms)
        self.own = sequential_root(self.process, inputs) if has_own else _Nothing()
        self.count = self.first + self.own.count
        # Once pm.set_data has changed the unknowns, they are left non-centred.
        is_apt = summary is not None and pt.as_tensor(summary.centre).type.shape == (design.size,)
        self.summary: Any = summary if is_apt else None

    def _unknowns(self, z: TensorVariable) -> tuple[TensorVariable, TensorVariable]:
        """u, along the last axis; and whether the parameters are valid."""
        spans = zip(self.walks, self.ends, self.ends[1:], strict=False)
        found = [walk.colour(z[..., start:end]) for walk, start, end in spans]
        still = pt.zeros((*z.type.shape[:-1], self.design.size - self.design.site_count))
        if len(self.index):
            values = self.entries[0] * z[..., self.ends[-1] + self.index[:, 1]]
            still = still[..., self.index[:, 0] - self.design.site_count].inc(values)
        unknowns = pt.concatenate([*(own.y for own in found), still], axis=-1)
        return unknowns, is_finite(sum(own.log_density.sum() for own in found) + unknowns.sum())

    def _at_rows(self, unknowns: Any) -> TensorVariable:
        dense, values, path = self.columns
        unknowns = pt.as_tensor(unknowns)
        for i, read in enumerate(self.reads):
            path += values[i] * unknowns[read]
        if self.design.dense:
            path += (dense * unknowns[self.design.sparse_count :]).sum(axis=1)
        return path

    def _gathered(self, rows: TensorVariable) -> TensorVariable:
        """The transpose of the linear part of :meth:`_at_rows`."""
        sparse = pt.zeros(self.design.sparse_count)
        for i, read in enumerate(self.reads):
            sparse = sparse[read].inc(self.columns.values[i] * rows)
        return pt.concatenate([sparse, (self.columns.dense * rows[:, None]).sum(axis=0)])

    def _joined(
        self, shared: Any, own: Coloured, z: Any, log_jacobian: Any, valid: Any
    ) -> Coloured:
        # The offset is zero, or NaN if the rows have changed.
        path = shared + own.y + self.inputs.offset
        density = own.log_density + standard_log_density(z) + log_jacobian
        valid &= is_finite(path.sum() + density)
        return Coloured(path, own.log_jacobian + log_jacobian, pt.switch(valid, density, -np.inf))

    def colour(self, normals: TensorVariable) -> Coloured:
        z = normals[: self.first]
        (unknowns, valid), own = self._from_z(z), self.own.colour(normals[self.first :])
        return self._joined(self._at_rows(unknowns), own, z, 0.0, valid)

    @cached_property
    def _prior(self) -> tuple[TensorVariable, ...]:
        """m, S, R, and whether they are valid."""
        found, valid = self._unknowns(pt.constant(np.eye(self.first + 1, self.first)))
        found = pt.specify_shape(found, (self.first + 1, self.design.size))
        mean, S = found[-1], found[:-1] - found[-1]
        precision = np.eye(self.first) + product(S.T, product(self.summary.information, S.T))
        return mean, S, cholesky(precision), valid

    def _pulled(self, guide: Guide) -> TensorVariable:
        """R times the mean of z, as a column."""
        (mean, S, R, _), (information, centre) = self._prior, self.summary
        left = _less(guide, self._at_rows(centre))
        own = self.own.steer(pt.zeros(self.own.count), left).y
        b = self._gathered(_less(left, own).pull) + (information * (centre - mean)).sum(axis=1)
        return solve_transposed(R, (S * b).sum(axis=1)[:, None])

    def _from_z(self, z: TensorVariable) -> tuple[TensorVariable, TensorVariable]:
        """As :meth:`_unknowns`, from S if that is needed anyway."""
        if self.summary is None:
            return self._unknowns(pt.specify_shape(z, self.first))
        mean, S, _, valid = self._prior
        return mean + (z[:, None] * S).sum(axis=0), valid

    def steer(self, normals: TensorVariable, guide: Guide) -> Coloured:
        z, log_jacobian = normals[: self.first], 0.0
        if self.summary is not None:
            R = self._prior[2]
            z = solve(R, self._pulled(guide) + z[:, None])[:, 0]
            log_jacobian = -pt.log(pt.diagonal(R)).sum()
        unknowns, valid = self._from_z(z)
        shared = self._at_rows(unknowns)
        own = self.own.steer(normals[self.first :], _less(guide, shared))
        return self._joined(shared, own, z, log_jacobian, valid)

    def unsteer(self, white: TensorVariable, guide: Guide) -> TensorVariable:
        first = z = white[: self.first]
        if self.summary is not None:
            first = (self._prior[2] * z).sum(axis=1) - self._pulled(guide)[:, 0]
        left = _less(guide, self._at_rows(self._from_z(z)[0]))
        return pt.concatenate([first, self.own.unsteer(white[self.first :], left)])

    def mean_of_unknowns(self, guide: Guide) -> TensorVariable:
        """The next centre."""
        return self._from_z(solve(self._prior[2], self._pulled(guide))[:, 0])[0]

    def system(self, stiffness: TensorVariable) -> list[TensorVariable]:
        """The arguments of :func:`information`, with the guide as noisy observations."""
        is_seen = stiffness > _LEAST_STIFFNESS
        noise = 1 / pt.switch(is_seen, stiffness, 1.0)
        own = sequential_filter(self.process, self.inputs.but(noise=noise))
        table, entries, places, size = own.innovations(pt.switch(is_seen, 0.0, np.nan))
        dense, values = own.order.sort(self.columns.dense.T).T, own.order.sort(self.columns.values)
        layout = pack_rows(size, entries, self.design.sparse_count, self.design.segments(own.order))
        return [pt.as_tensor(v) for v in (table, dense, values, places, layout)]


def information(*system: np.ndarray) -> np.ndarray:
    """Λ."""
    root, gross = information_root(*system, np.zeros(1, np.int64))
    root = root[: len(gross), : len(gross)]
    return root.T @ root


def _less(guide: Guide, known: TensorVariable) -> Guide:
    """For the rest of the path, once this part of it is known."""
    return Guide(guide.stiffness, guide.pull - guide.stiffness * known)
