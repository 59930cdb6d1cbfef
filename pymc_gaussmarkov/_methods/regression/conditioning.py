"""Conditioning through the regression.

Given the regressed terms, the filter serves the rest, and all that it gives is linear in them. So
each result is the filter's own at their posterior mean, widened by their posterior covariance.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from functools import cached_property
from itertools import cycle
from typing import Any

import numpy as np
from scipy.linalg import solve_triangular

from pymc_gaussmarkov._kernels.regression.past import regress_on_the_past
from pymc_gaussmarkov._methods.conditioner import (
    Ahead,
    Draws,
    HeldOut,
    Moments,
    Readout,
    refuse_faults,
    turns,
)
from pymc_gaussmarkov._methods.filter import Innovations
from pymc_gaussmarkov._methods.gains import Windows
from pymc_gaussmarkov._methods.leaving_out import mend
from pymc_gaussmarkov._methods.looped.conditioning import Looped, Simulating, reciprocal
from pymc_gaussmarkov._methods.regression.ahead import by_refitting, given_earlier_rows
from pymc_gaussmarkov._methods.regression.fit import Fit, Fitter
from pymc_gaussmarkov._methods.regression.groups import SMALLEST_SHARE, left_out
from pymc_gaussmarkov._methods.regression.split import Split, find_knots
from pymc_gaussmarkov._methods.regression.variance import (
    AddedVariance,
    Chunk,
    added_by_smoothing,
    added_by_sums,
)
from pymc_gaussmarkov._methods.routes import TooLargeError
from pymc_gaussmarkov._processes.base import MOST_STATES
from pymc_gaussmarkov._terms.spec import WITHOUT_VARIANCE
from pymc_gaussmarkov._terms.terms import TermSum
from pymc_gaussmarkov._terms.values import Rows

_CHUNK_NUMBERS = 2**18  # in an array of unknowns × rows, unless one series is longer
_NEW_KNOTS = 256  # taken at once, or as many as there are knots


def _given_the_unknowns(fits: Sequence[Fit]) -> Moments:
    """Return the regressed terms' share of the readout, with the unknowns at their mean."""
    return Moments(
        np.array([fit.readout(fit.z) for fit in fits]), np.array([fit.rest for fit in fits])
    )


class Regressed(Simulating):
    def __init__(self, process: TermSum, rows: Rows, new: Rows | None, split: Split) -> None:
        super().__init__(process, rows, new)
        self.split, self.filtered_process = split, process.without(split.regressed)
        self.knots = list(find_knots(process, split, rows))
        static = (t for t in (process.terms[i] for i in split.regressed) if t.space.is_static)
        unknowns = sum(len(knots.x) for knots in self.knots)
        unknowns += sum(term.size * len(np.unique(term.series(rows.group))) for term in static)
        length = rows.extended(new).size
        self.numbers_per_draw = length * (20 + 12 * process.kept_size) + unknowns**2

    @cached_property
    def fitter(self) -> Fitter:
        return Fitter(self.process, self.split, self.rows, self.points)

    @cached_property
    def _looped(self) -> Looped:
        return Looped(self.filtered_process, self.rows, self.new)

    @property
    def family(self) -> np.ndarray:
        return self._whole.family

    def _of_filtered(self, readout: Readout) -> Readout:
        terms = np.delete(readout.terms, self.split.regressed)
        return readout._replace(terms=terms if len(terms) else np.zeros(1, dtype=bool))

    def _cut(self, most_rows: int) -> list[Chunk]:
        """Cut the families that have points into chunks, each small enough to stay in the cache."""
        family, looped = self._looped.families, self._looped
        sizes = np.bincount(family) * np.isin(range(family.max() + 1), family[looped.at_points])
        chunk = np.where(sizes > 0, (np.cumsum(sizes) - sizes) // most_rows, -1)[family]
        order, chunks = np.argsort(chunk, kind="stable"), []
        for members in np.split(order, np.flatnonzero(np.diff(chunk[order])) + 1):
            if chunk[members[0]] >= 0:
                rows = members[members < self.rows.size]
                points = members[members >= looped.at_points.start] - looped.at_points.start
                new = self.new and self.new.pick(points)
                chunks.append(
                    Chunk(rows, points, Looped(looped.process, self.rows.pick(rows), new))
                )
        return chunks

    @cached_property
    def _chunks(self) -> list[Chunk]:
        """Return chunks that are short enough for an array of unknowns × rows."""
        return self._cut(max(1, _CHUNK_NUMBERS // self.fitter.design.size))

    @cached_property
    def _long_chunks(self) -> list[Chunk]:
        return self._cut(_CHUNK_NUMBERS // 16)

    def _added_variances(
        self, draws: Draws, fits: Sequence[Fit], readout: Readout
    ) -> list[tuple[slice, Chunk, AddedVariance]]:
        """Return what the regressed terms add, for some of the draws and a chunk at a time."""
        centred = draws._replace(y=np.vstack([fit.centred.y for fit in fits]))
        asked, every, found = self._of_filtered(readout), slice(None), []
        for chunk in self._long_chunks:
            if (added := added_by_sums(centred, fits, asked.pick(chunk.points), chunk)) is None:
                break
            found.append((every, chunk, added))
        else:
            return found
        if len(fits) == 1:
            return [
                (every, chunk, added_by_smoothing(fits[0], asked.pick(chunk.points), chunk))
                for chunk in self._chunks
            ]
        return [  # so that no draw's method depends on the others in its block
            (slice(i, i + 1), chunk, added)
            for i, fit in enumerate(fits)
            for _, chunk, added in self._added_variances(fit.draw, [fit], readout.one(i))
        ]

    @cached_property
    def stretches(self) -> list[tuple[np.ndarray, Regressed]]:
        """Return the points in stretches with a conditioner each, if they would add too many knots
        at once.
        """
        step, stretch = max([_NEW_KNOTS, *(len(knots.x) for knots in self.knots)]), None
        for knots in self.knots:
            along = self.points.along(knots.axis)
            if len(x := np.setdiff1d(along, knots.x)) > step:
                stretch = np.searchsorted(x[step::step], along, side="right")
        if stretch is None:
            return []
        parts = (np.flatnonzero(stretch == i) for i in range(stretch.max() + 1))
        return [
            (i, Regressed(self.process, self.rows, self.points.pick(i), self.split)) for i in parts
        ]

    def joint(self, draws: Draws) -> Looped | None:
        """Return one state for all the terms if a noise-free row fixes a regressed one, and
        otherwise None.
        """
        if not self.fitter.looped.solved_rows(draws).any():
            return None
        if self.process.on_other_axes:
            raise TooLargeError(
                f"{WITHOUT_VARIANCE} in one of the draws, which terms with axes of their own "
                "cannot have; allow some noise"
            )
        if (joint := self._whole).tables.size > MOST_STATES:
            raise TooLargeError(
                f"{WITHOUT_VARIANCE} in one of the draws, and there are too many groups for one "
                "state; allow some noise"
            )
        return joint

    @cached_property
    def _whole(self) -> Looped:
        return Looped(self.process, self.rows, self.new)

    def mean(self, draws: Draws, readout: Readout) -> np.ndarray:
        if joint := self.joint(draws):
            return joint.mean(draws, readout)
        if self.stretches:
            found = [stretch.mean(draws, readout.pick(part)) for part, stretch in self.stretches]
            return self._in_order(found)
        fits = self.fitter.fits(draws, readout)
        y, means = zip(*((fit.centred.y[0], fit.readout(fit.z)) for fit in fits), strict=True)
        return self._looped.mean(
            draws._replace(y=np.array(y)), self._of_filtered(readout)
        ) + np.array(means)

    def _in_order(self, found: Sequence[Any]) -> np.ndarray:
        order = np.concatenate([part for part, _ in self.stretches])
        return np.concatenate(found, axis=-1)[..., np.argsort(order)]

    def moments(self, draws: Draws, readout: Readout) -> Moments:
        return self.several(draws, [readout])[0]

    def several(self, draws: Draws, readouts: Sequence[Readout]) -> list[Moments]:
        if joint := self.joint(draws):
            return joint.several(draws, readouts)
        if self.stretches:
            stretches = self.stretches
            found = [
                stretch.several(draws, [r.pick(i) for r in readouts]) for i, stretch in stretches
            ]
            return [Moments(*moments) for moments in self._in_order(found)]
        by_readout = zip(*self.fitter.several(draws, readouts), strict=True)
        return [self.moments_of(draws, *pair) for pair in zip(by_readout, readouts, strict=True)]

    def moments_of(self, draws: Draws, fits: Sequence[Fit], readout: Readout) -> Moments:
        mean, variance = _given_the_unknowns(fits)
        if self._of_filtered(readout).terms.any():
            for some, (_, points, _), added in self._added_variances(draws, fits, readout):
                mean[some, points] += added.smoothed.given_all.mean[:, 0]
                variance[some, points] += added.smoothed.given_all.variance + added.DD
            return Moments(mean, variance)
        for fit, of_draw in zip(fits, variance, strict=True):
            step = max(1, _CHUNK_NUMBERS // len(fit.z))
            for part in (slice(j, j + step) for j in range(0, len(of_draw), step)):
                of_draw[part] += (fit.points.times(fit.slopes[1], part) ** 2).sum(axis=1)
        return Moments(mean, variance)

    def held_out(self, draws: Draws, readout: Readout, given: str) -> HeldOut:
        if joint := self.joint(draws):
            return joint.held_out(draws, readout, given, helper=self)
        fits = self.fitter.fits(draws, readout)
        if given == "others":
            return mend(self, draws, readout, *self._others(draws, list(fits), readout))
        so_far = given == "so_far"
        found = [self._past(fit, readout.one(i), so_far=so_far) for i, fit in enumerate(fits)]
        return HeldOut(*np.stack(found, axis=1))

    def _others(
        self, draws: Draws, fits: Sequence[Fit], readout: Readout
    ) -> tuple[HeldOut, np.ndarray]:
        """Condition each row on the others, and mark the rows for which that is lost to rounding.

        Given z, a row's error from the others is independent of them, so that error is taken out of
        z. That fails where a row says nearly all that is known of some direction of z.
        """
        result, is_lost = np.empty((4, len(fits), self.rows.size)), np.zeros(self.rows.size, bool)
        shared, rest = _given_the_unknowns(fits)
        for some, (rows, _, looped), added in self._added_variances(draws, fits, readout):
            smoothed, DD, DE, EE = added
            mean, variance, error, S = smoothed.others
            weight, error, room = smoothed.weight, error[:, 0], reciprocal(S - EE)
            both = DE + weight * EE  # given the others, the readout has the slopes D + weight E
            result[:, some, rows] = (
                shared[some, rows] + mean[:, 0] - both * error * room,
                rest[some, rows] + variance + DD + weight * (DE + both) + both**2 * room,
                error * S * room,
                S**2 * room,
            )
            is_alone = (S > 0) & ~((room > 0) & (S * room * SMALLEST_SHARE < 1))
            noise = draws.pick(rows).inputs.noise
            noise = noise[some] if len(noise) > 1 else noise
            is_lost[rows] |= is_alone.any(axis=0) | looped.lost_to_rounding(smoothed, noise)
        return HeldOut(*result), is_lost

    def _past(self, fit: Fit, readout: Readout, *, so_far: bool) -> np.ndarray:
        n, zeros = self.rows.size, 0 * fit.z
        design, slopes = np.empty((n, len(zeros))), fit.points.times(fit.asked)
        mean, variance, white, S = fit.readout(zeros), fit.rest, np.empty(n), np.empty(n)
        draw, asked = fit.shifted(zeros), self._of_filtered(readout)
        for rows, _, chunk in self._chunks:
            smoothed = chunk.smooth(
                draw.pick(rows),
                asked.pick(rows),
                fit.rows.times(fit.T, rows).T[None],
                so_far=so_far,
            )
            (means,), (filtered,), (v,), (S[rows],) = smoothed.past
            v = v * np.sqrt(reciprocal(S[rows]))
            mean[rows], variance[rows] = mean[rows] + means[0], variance[rows] + filtered
            white[rows], design[rows], slopes[rows] = v[0], v[1:].T, slopes[rows] - means[1:].T
        order = np.argsort(self.rows.x, kind="stable")
        arrays = design, white, slopes, order, np.array([int(so_far)])
        shift, added, error, growth = regress_on_the_past(*arrays)
        return np.array([mean + shift, variance + added, error * np.sqrt(S), growth * S])

    def _fits(self, draws: Draws) -> Iterator[Fit]:
        """Yield each draw's fit, with nothing to read out."""
        return self.fitter.fits(draws, Readout(np.zeros(len(self.process.terms), dtype=bool)))

    @staticmethod
    def _system(draw: Draws, fit: Fit, T: np.ndarray, chunk: Chunk) -> tuple[Innovations, Any]:
        """Return a chunk's gains, and the innovations of y and of T's columns, in its filter's
        order.
        """
        looped, draw = chunk.looped, draw.pick(chunk.rows)
        system = looped.innovations(draw)
        (v,), _ = looped.filter(draw, fit.rows.times(T, chunk.rows).T[None])
        return system._replace(lines=system.lines[0]), looped.order.sort(v).T

    def jumps(self, draws: Draws) -> np.ndarray:
        if joint := self.joint(draws):
            return joint.jumps(draws)
        result = np.empty((2, draws.size, self.rows.size))
        for i, fit in enumerate(self._fits(draws)):
            for chunk in self._chunks:
                system = self._system(fit.centred, fit, fit.slopes[0], chunk)
                result[:, i, chunk.rows] = chunk.looped.gains.jumps(*system)
        return result

    def _refits(self, windows: Windows) -> bool:
        """Return whether a regression for each cutoff is quicker than one pass in time order."""
        n, m = self.rows.size, self.fitter.design.size
        each = 2e6 + n * (150 + 0.1 * (m - self.fitter.design.sparse_count) ** 2) + m**3  # ns
        return windows.cutoffs * each < n * m * (40 + 0.2 * m)

    def numbers_in_time_order(self, windows: Windows | None) -> int:
        m = self.fitter.design.size
        if windows is not None and self._refits(windows):
            return (
                self.numbers_per_draw
                + 4 * m * len(windows.rows)
                + 4 * windows.cutoffs * self.rows.size
            )
        return self.numbers_per_draw + (3 if windows is None else 6) * m * self.rows.size

    def ahead(self, draws: Draws, windows: Windows) -> Ahead:
        if joint := self.joint(draws):
            return joint.ahead(draws, windows)
        if self._refits(windows):
            refits = (by_refitting(self.fitter, fit, windows) for fit in self._fits(draws))
            return Ahead(*map(np.array, zip(*refits, strict=True)))
        looped, every, found = self._looped, np.arange(self.rows.size), []
        forecast, passed = looped.gains.ahead(windows), looped.order.sort(windows.passed)
        for fit in self._fits(draws):
            system, V = self._system(
                fit.shifted(0 * fit.z), fit, fit.T, Chunk(every, every, looped)
            )
            S = system.lines[1]
            refuse_faults(draws, False, (S == 0) & (V[:, 0] != 0))
            rows = V, np.where(np.inf > S, S, 0.0), passed
            found.append(given_earlier_rows(*rows, forecast(system, V), windows))
        return Ahead(*map(np.array, zip(*found, strict=True)))

    def _whitened(
        self, draw: Draws, fit: Fit, T: np.ndarray, chunk: Chunk
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the whitened residuals and columns of T, ``(rows, 1 + normals)``, and each row's
        log scale.
        """
        (v,), (S,) = chunk.looped.filter(
            draw.pick(chunk.rows), fit.rows.times(T, chunk.rows).T[None]
        )
        return (v * np.sqrt(reciprocal(S))).T, HeldOut(S, S, 0 * S, S).log_density()

    def _total(self, draw: Draws) -> float:
        """Return the log density of all the rows."""
        (fit,) = self._fits(draw)
        rows = self.fitter.looped.log_density(fit.centred).sum()
        return rows - 0.5 * fit.z @ fit.z - np.log(np.abs(np.diagonal(fit.C))).sum()

    def by_group(self, draws: Draws, groups: np.ndarray) -> np.ndarray:
        if joint := self.joint(draws):
            return joint.by_group(draws, groups)
        family, group, results = self._looped.family, self.rows.group, []
        for fit in self._fits(draws):
            draw, T, result = fit.centred, fit.slopes[0], np.empty(len(groups))
            for turn, families, rest in turns(draw, group, family, groups):
                by_family = np.empty(family.max() + 1)
                for chunk in self._chunks:
                    others = rest and self._whitened(rest, fit, T, chunk)
                    of_chunk, found = left_out(
                        family[chunk.rows], self._whitened(draw, fit, T, chunk), others
                    )
                    by_family[of_chunk] = found
                result[turn] = by_family[families]
            lost = np.flatnonzero(np.isnan(result))
            whole = self._total(fit.draw) if len(lost) else 0.0
            for i in lost:
                y = np.where(group == groups[i], np.nan, fit.draw.y)
                result[i] = whole - self._total(fit.draw._replace(y=y))
            results.append(result)
        return np.array(results)


class RegressedAlone(Regressed):
    """Draws readouts that have only regressed terms that do not move, such as coefficients.

    That takes a normal for each unknown, where a whole path takes several for each row. Their
    number may differ between draws, so the ``normals`` that a draw is given only seed them.
    """

    normals = 2

    def __init__(self, process: TermSum, rows: Rows, new: Rows | None, split: Split) -> None:
        super().__init__(process, rows, new, split)
        self.numbers_per_draw = 4 * rows.size + sum(len(knots.x) for knots in self.knots) ** 2

    def paths(
        self, draws: Draws, readouts: Sequence[Readout], normals: np.ndarray
    ) -> list[np.ndarray]:
        rngs = [np.random.default_rng(seed) for seed in normals.view(np.uint64)]
        if joint := self.joint(draws):
            more = np.array([rng.standard_normal(joint.normals) for rng in rngs])
            return joint.paths(draws, readouts, more)
        found, each = [], self.fitter.several(draws, readouts)
        for fits, rng in zip(each if draws.size > 1 else cycle(each), rngs, strict=False):
            C, z = fits[0].C, fits[0].z
            z = z + solve_triangular(C, rng.standard_normal(len(z)), check_finite=False)
            found.append([fit.readout(z) for fit in fits])
        return list(np.stack(found, axis=1))
