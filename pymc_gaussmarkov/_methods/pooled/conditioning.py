"""Conditioning many groups that share paths with few distinct x.

At those sites the shared paths are their mean plus a root times standard normals z. Given z, the
groups are independent, and all that their own filters give is linear in z. So one regression pools
what they say of z, and each result is the groups' own at z's mean, widened by z's covariance.
"""

from __future__ import annotations

from functools import cache, cached_property
from typing import Any, NamedTuple

import numpy as np

from pymc_gaussmarkov._methods.conditioner import (
    Draws,
    HeldOut,
    Moments,
    Readout,
    Rows,
    per_point,
    refuse_faults,
    sum_by_group,
)
from pymc_gaussmarkov._methods.looped.conditioning import Looped, Simulating, Smoothed, reciprocal
from pymc_gaussmarkov._methods.pooled.regression import regress_on_the_past
from pymc_gaussmarkov._methods.routes import Sites, distinct_places, find_sites, own_terms
from pymc_gaussmarkov._support.native import array_type, cache_key, compile_kernel, source_digest
from pymc_gaussmarkov._terms.ports import join
from pymc_gaussmarkov._terms.terms import Traced

_SOURCES = source_digest(regress_on_the_past.__module__)
_MOST_NUMBERS = 2**21  # in an array of sites × points


class _Shared:
    """One set of sites, and the distinct points at which its terms are asked for."""

    def __init__(self, process: Traced, sites: Sites, points: Rows) -> None:
        self.sites, rows = sites, Rows(sites.x, sites.series)
        series = process.terms[sites.members[0]].series(points.group)
        x, series, self.of_point = distinct_places(points.x, series)
        self.at_sites = Looped(sites.process, rows, None)
        self.at_points = Looped(sites.process, rows, Rows(x, series))

    def _prior(self, draws: Draws) -> tuple[Draws, np.ndarray]:
        """Innovations of zero give the mean, and unit ones give the root."""
        nothing, count = np.zeros(1), len(self.sites.x)
        bare = draws.but(noise=nothing, offset=nothing, loadings={})
        return bare._replace(y=np.zeros((1, count))), np.eye(count)[None]

    def at_rows(self, draws: Draws) -> np.ndarray:
        """``(draws, 1 + sites, rows)``: the terms' mean, and then their slopes in z."""
        values, S = self.at_sites.filter(*self._prior(draws), colouring=True)
        refuse_faults(draws, ~np.isfinite(S))
        loading = draws.inputs.loadings.get(self.sites.loading or "", np.ones(1))
        return values[..., self.sites.of_row] * per_point(loading)[:, None]

    def read(self, draws: Draws, readout: Readout) -> Moments:
        """Given z: the readout's mean, in the form of :meth:`at_rows`, and its variance."""
        terms, (prior, units) = readout.terms[self.sites.members], self._prior(draws)
        if not terms.any():
            return Moments(np.zeros((1, 1 + units.shape[1], len(self.of_point))), np.zeros((1, 1)))
        asked = Readout(terms, {}, readout.derivative)
        mean, variance = self.at_points.smooth(prior, asked, units, colouring=True)[0].given_all
        loading = per_point(readout.loadings.get(self.sites.loading or "", np.ones(1)))
        return Moments(
            mean[..., self.of_point] * loading[:, None], variance[:, self.of_point] * loading**2
        )


class _Pool(NamedTuple):
    """Slopes in z have the shape ``(draws, sites, rows or points)``."""

    own: Smoothed  # the groups' own terms, for y less the shared mean and for its slopes in z
    shared: Moments  # the readout's shared terms at z = 0
    slopes: np.ndarray  # of those
    white: np.ndarray  # the groups' standardised innovations at z = 0
    design: np.ndarray  # and their slopes, negated
    S: np.ndarray
    z: np.ndarray  # its mean, (draws, 1, sites)
    root: np.ndarray  # z's covariance is rootᵀ root

    def readout(self, own: Moments | HeldOut) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Its mean at z = 0, its variance given z, and its slopes."""
        mean, variance = own.mean[:, 0] + self.shared.mean, own.variance + self.shared.variance
        return mean, variance, self.slopes - own.mean[:, 1:]


class Pooled(Simulating):
    def __init__(self, process: Traced, rows: Rows, new: Rows | None) -> None:
        super().__init__(process, rows, new)
        self.members = own_terms(process)
        self.sites = list(find_sites(process, *rows))
        count, length = sum(len(sites.x) for sites in self.sites), rows.extended(new).size
        self.numbers_per_draw = length * (40 * process.size + 10 * count) + count**2
        self.stretch = max(rows.size, _MOST_NUMBERS // count)  # how many points to take at once

    @cached_property
    def own(self) -> Looped:
        return Looped(self.process.part(self.members), self.rows, self.new)

    @cached_property
    def shared(self) -> list[_Shared]:
        return [_Shared(self.process, sites, self.points) for sites in self.sites]

    @cached_property
    def _stretches(self) -> list[tuple[slice, Pooled]]:
        parts = (slice(i, i + self.stretch) for i in range(0, self.points.size, self.stretch))
        return [(part, Pooled(self.process, self.rows, self.points.pick(part))) for part in parts]

    def _pool(self, draws: Draws, readout: Readout) -> _Pool:
        at_rows = [part.at_rows(draws) for part in self.shared]
        columns = join([values[:, 1:] for values in at_rows], -2)
        offset = per_point(draws.inputs.offset) + sum(values[:, 0] for values in at_rows)
        asked = readout._replace(terms=readout.terms[self.members])
        own, v, S = self.own.smooth(draws.but(offset=offset), asked, columns)
        # What rounding leaves of a repeated value must not pass for information about z.
        v[:, 1:] *= np.abs(v[:, 1:]) > 1e-15 * np.abs(columns).max(axis=-1, keepdims=True)
        v *= np.sqrt(reciprocal(S))[:, None]

        # QR, because the normal equations would square a wide start.
        count = columns.shape[1]
        prior = np.broadcast_to(np.eye(count, count + 1), (len(v), count, count + 1))
        stacked = np.concatenate([np.roll(v, -1, axis=1).mT, prior], axis=1)
        R = np.asarray(np.linalg.qr(stacked, mode="r"))
        root = np.linalg.inv(R[:, :count, :count]).mT
        read = [part.read(draws, readout) for part in self.shared]
        shared = Moments(sum(m.mean[:, 0] for m in read), sum(m.variance for m in read))  # type: ignore[arg-type]
        slopes = join([m.mean[:, 1:] for m in read], -2)
        return _Pool(own, shared, slopes, v[:, 0], v[:, 1:], S, R[:, None, :count, -1] @ root, root)

    def moments(self, draws: Draws, readout: Readout) -> Moments:
        if self.points.size > self.stretch:
            found = [own.moments(draws, readout.pick(part)) for part, own in self._stretches]
            return Moments(*map(np.hstack, zip(*found, strict=True)))
        pool = self._pool(draws, readout)
        mean, variance, slopes = pool.readout(pool.own.given_all)
        return Moments(mean + (pool.z @ slopes)[:, 0], variance + _squares(pool.root @ slopes))

    def held_out(self, draws: Draws, readout: Readout, given: str) -> HeldOut:
        pool = self._pool(draws, readout)
        if given == "past":
            return self._past(pool)
        # Given z, a row's error from the others is independent of them: take that one out of z.
        own, (mean, variance, slopes) = pool.own.others, pool.readout(pool.own.others)
        of_error, of_readout = pool.root @ own.error[:, 1:], pool.root @ slopes
        room = reciprocal(own.error_variance - _squares(of_error))
        residual = own.error[:, 0] - (pool.z @ own.error[:, 1:])[:, 0]
        both = (of_error * of_readout).sum(axis=1)
        held = HeldOut(
            mean + (pool.z @ slopes)[:, 0] - both * residual * room,
            variance + _squares(of_readout) + both**2 * room,
            residual * own.error_variance * room,
            own.error_variance**2 * room,
        )
        # Where a row says nearly all that is known of some direction of z, that difference is lost.
        alone = ((own.error_variance > 0) & ~((room > 0) & (own.error_variance * room < 1e4))).any(
            0
        )
        if pool.own.determined.any():
            alone |= self._without_noise(draws)
        return self._one_at_a_time(draws, readout, held, alone) if alone.any() else held

    def _past(self, pool: _Pool) -> HeldOut:
        mean, variance, slopes = pool.readout(pool.own.past)
        order = np.argsort(self.rows.x, kind="stable")
        arrays = (pool.design, pool.white, np.broadcast_to(slopes, pool.design.shape), order)
        shift, spread, error, growth = _regression()(*map(np.ascontiguousarray, arrays))
        return HeldOut(mean + shift, variance + spread, error * np.sqrt(pool.S), growth * pool.S)

    def by_group(self, draws: Draws, groups: np.ndarray) -> np.ndarray:
        """Given the others, a group's residuals have the covariance (I − H)⁻¹, with H its block of
        the regression's hat matrix."""
        pool = self._pool(draws, Readout(np.zeros(len(self.process.terms), dtype=bool)))
        scales = HeldOut(pool.S, pool.S, 0 * pool.S, pool.S).log_density()
        result = sum_by_group(scales, self.rows.group, groups)
        residual, spread = pool.white - (pool.z @ pool.design)[:, 0], pool.root @ pool.design
        lost = np.zeros(len(groups), dtype=bool)
        for i, group in enumerate(groups):
            rows = self.rows.group == group
            _, singular, vectors = np.linalg.svd(spread[..., rows], full_matrices=False)
            along = (vectors @ residual[:, rows, None])[..., 0]
            left = np.maximum((1 - singular) * (1 + singular), 1e-300)
            extra = (along * singular) ** 2 / left - np.log(left)
            result[:, i] -= 0.5 * (_squares(residual[:, rows]) + extra.sum(axis=1))
            lost[i] = left.min() < 1e-4
        if lost.any():
            result[:, lost] = super().by_group(draws, groups[lost])
        return result


def _squares(values: np.ndarray) -> np.ndarray:
    return (values**2).sum(axis=1)


@cache
def _regression() -> Any:
    signature = [*(array_type(float, ndim) for ndim in (3, 2, 3)), array_type(np.int64, 1)]
    return compile_kernel(regress_on_the_past, signature, cache_key(_SOURCES))
