"""The regression for one draw, on NumPy arrays."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from itertools import chain
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag, solve_triangular
from scipy.linalg.lapack import dpotrf, dtrtri

from pymc_gaussmarkov._kernels.regression.passes import information_root
from pymc_gaussmarkov._kernels.regression.past import add_to_prior
from pymc_gaussmarkov._kernels.regression.posterior import MOST_INFLATION
from pymc_gaussmarkov._methods.conditioner import Draws, Readout, one, refuse_faults
from pymc_gaussmarkov._methods.looped.conditioning import Looped
from pymc_gaussmarkov._methods.regression.design import Design
from pymc_gaussmarkov._methods.regression.knots import KnotRoots
from pymc_gaussmarkov._methods.regression.split import Split
from pymc_gaussmarkov._methods.sequential import has_innovations
from pymc_gaussmarkov._methods.unrolled.conditioning import Unrolled
from pymc_gaussmarkov._terms.ports import join
from pymc_gaussmarkov._terms.terms import TermSum
from pymc_gaussmarkov._terms.values import Rows, per_point

_MOST_COLLINEAR = 16  # directions, beyond which checking each would take much memory


class Linear(NamedTuple):
    """A linear function at some rows: a mean, plus dense and sparse columns times the unknowns."""

    mean: np.ndarray
    dense: np.ndarray  # (rows, columns), for the matrix's last rows
    values: np.ndarray  # (sets, rows)
    unknowns: Sequence[np.ndarray]

    def times(self, matrix: np.ndarray, rows: np.ndarray | slice = slice(None)) -> np.ndarray:
        """Multiply the columns by a matrix with a row for each unknown. The mean is left out."""
        result = self.dense[rows] @ matrix[len(matrix) - self.dense.shape[1] :]
        for values, unknowns in zip(self.values, self.unknowns, strict=True):
            result += values[rows, None] * matrix[unknowns[rows]]
        return result

    def placed(self, index: np.ndarray, rank: np.ndarray, n: int) -> list[np.ndarray]:
        """Return the values and unknowns of some rows at these of n places, and zeros elsewhere."""
        sets = len(self.unknowns)
        values, unknowns = np.zeros((n, sets + self.dense.shape[1])), np.zeros((n, sets), np.int64)
        values[rank, sets:] = self.dense[index]
        for q in range(sets):
            values[rank, q], unknowns[rank, q] = self.values[q, index], self.unknowns[q][index]
        return [values, unknowns]


@dataclass(frozen=True, eq=False)
class Fit:
    """One draw's posterior of the regressed terms.

    They are linear in standard normals z, whose posterior precision is Cᵀ C.
    """

    draw: Draws
    system: Sequence[np.ndarray]  # the filter's lines, the dense and sparse columns, and the places
    rows: Linear  # their sum, on T z
    T: np.ndarray
    points: Linear  # their share of the readout, on ``asked`` z
    asked: np.ndarray
    rest: np.ndarray  # its variance given z
    C: np.ndarray
    z: np.ndarray  # the posterior mean

    def shifted(self, z: np.ndarray) -> Draws:
        """Return the draw that the filter's terms see once z has fixed the regressed ones."""
        fixed = self.rows.mean + self.rows.times(self.T @ z[:, None])[:, 0]
        return self.draw._replace(y=self.draw.y - fixed)

    def readout(self, z: np.ndarray) -> np.ndarray:
        return self.points.mean + self.points.times(self.asked @ z[:, None])[:, 0]

    @cached_property
    def centred(self) -> Draws:
        return self.shifted(self.z)

    @cached_property
    def slopes(self) -> list[np.ndarray]:
        """Return T and ``asked`` for normals that are standard given the data."""
        both = solve_triangular(
            self.C, np.vstack([self.T, self.asked]).T, trans="T", check_finite=False
        )
        return np.vsplit(np.ascontiguousarray(both.T), [len(self.T)])


def without_repeats(lines: np.ndarray) -> np.ndarray:
    """Give no weight, in place, to the rows whose S is 0: missing rows and plain repeats."""
    lines[:, 1] = np.where(lines[:, 1] > 0, lines[:, 1], np.inf)
    return lines


class Fitter:
    def __init__(self, process: TermSum, split: Split, rows: Rows, points: Rows) -> None:
        information_root.prepare()
        self.process, self.rows, self.points = process, rows, points
        self.design = design = Design(process, split, rows, starts=False, points=points)
        self.looped = Looped(process.without(split.regressed), rows, None)
        rest = self.looped.process
        self.filter = Unrolled(rest, rows, None) if has_innovations(rest) else self.looped
        self.roots = [KnotRoots(process, knots, points) for knots in design.knots]
        self.at_rows: list[np.ndarray] = []

    def _lay_out(self, draws: Draws, size: int, entries: np.ndarray) -> None:
        """Find the unknowns that the rows read, which takes the labels of any packed loading."""
        reads = self.design.unknowns(self.rows.group, draws.inputs.loadings)
        is_same = len(reads) == len(self.at_rows) and all(map(np.array_equal, reads, self.at_rows))
        if not (is_same and hasattr(self, "layout")):
            self.layout = self.design.layout(size, entries, self.looped.order, reads).packed()
            self.at_rows = reads

    def _read_by_points(self, readout: Readout) -> list[np.ndarray]:
        """Return the points' unknowns. They have their own where the rows have knots."""
        design, firsts = self.design, np.cumsum([0, *(roots.prior.length for roots in self.roots)])
        knots = [
            first + knot_roots.of_point
            for first, knot_roots in zip(firsts, self.roots, strict=False)
        ]
        later = design.unknowns(self.points.group, readout.loadings, knots=False)
        return knots + [read + firsts[-1] - design.knot_count for read in later]

    def _at_rows(self, draws: Draws) -> tuple[np.ndarray, ...]:
        dense, values, mean = self.design.columns(draws.inputs, draws.inputs.loadings)
        for knot_roots in self.roots:
            loading = draws.inputs.loadings.get(knot_roots.knots.loading or "", np.ones(1))
            mean = mean + per_point(loading) * knot_roots.mean_at_rows(draws)
        return (mean + np.zeros((1, self.rows.size))) * draws.with_mean, dense, values

    def _at_points(self, draws: Draws, readout: Readout) -> tuple[np.ndarray, ...]:
        terms, zeros = self.process.terms, np.zeros((1, self.points.size))
        counted = [i for i, counts in enumerate(readout.terms) if counts]
        dense, values, mean = self.design.columns(
            draws.inputs, readout.loadings, self.points, counted, derivative=readout.derivative
        )
        loadings = []
        for knot_roots in self.roots:
            loading = readout.loadings.get(
                terms[knot_roots.knots.members[0]].name or "", np.ones(1)
            )
            loadings.append((zeros + per_point(loading))[:, None])
            mean = mean + loadings[-1][:, 0] * knot_roots.mean_at_points(draws, readout)
        return (mean + zeros) * draws.with_mean, dense, join([*loadings, values], -2)

    def fits(self, draws: Draws, readout: Readout) -> Iterator[Fit]:
        """Yield the fit of each draw."""
        return (fit for (fit,) in self.several(draws, [readout]))

    def several(self, draws: Draws, readouts: Sequence[Readout]) -> Iterator[list[Fit]]:
        """Yield, for each draw, a fit for each readout.

        The regression is solved once for them all.
        """
        design, order, reads = (
            self.design,
            self.looped.tables.order,
            [*map(self._read_by_points, readouts)],
        )
        at_rows, at_points = self._at_rows(draws), [self._at_points(draws, r) for r in readouts]
        index, entries = design.roots(draws.inputs)
        numbers = [*at_rows, *chain(*at_points), entries]
        refuse_faults(draws, not all(np.isfinite(v).all() for v in numbers))
        centred = draws._replace(y=draws.y - at_rows[0], is_data=False)
        lines, motion, places, size = self.filter.innovations(centred)
        self._lay_out(draws, size, motion)
        lines, places = without_repeats(lines[..., : self.rows.size]), places[:, : self.rows.size]
        columns = np.ascontiguousarray(order.sort(at_rows[1].mT).mT)
        static = np.zeros((design.size - design.knot_count, index[:, 1].max(initial=-1) + 1))
        for i in range(max(draws.size, *map(len, numbers))):
            draw, (mean, dense, values) = draws.one(i), (one(v, i)[0] for v in at_rows)
            static[index[:, 0] - design.knot_count, index[:, 1]] = one(entries, i)[0, 0]
            system = one(lines, i)[0], one(columns, i)[0], order.sort(values), places
            fits: list[Fit] = []
            for readout, read, (level, weights, loadings) in zip(
                readouts, reads, at_points, strict=True
            ):
                parts = one(level, i)[0], one(weights, i)[0], one(loadings, i)[0]
                points = Linear(*parts, read)
                T, asked, rest = self._roots(draw, readout, points, static)
                if fits and np.array_equal(T, fits[0].T):
                    fits.append(replace(fits[0], points=points, asked=asked, rest=rest))
                else:
                    rows = Linear(mean, dense, values, self.at_rows)
                    fits.append(
                        self._solve(
                            system, T, partial(Fit, draw, system, rows, T, points, asked, rest)
                        )
                    )
            yield fits

    def _roots(
        self, draw: Draws, readout: Readout, points: Linear, static: np.ndarray
    ) -> tuple[np.ndarray, ...]:
        """Return the T, ``asked`` and ``rest`` of a :class:`Fit`.

        T seldom depends on the readout.
        """
        roots, rest = (
            [knot_roots.root(draw, readout) for knot_roots in self.roots],
            np.zeros(self.points.size),
        )
        for root, knot_roots, loading in zip(roots, self.roots, points.values, strict=False):
            rest += root.rest[knot_roots.of_point] * loading**2
        if not roots:
            return static.copy(), static.copy(), rest
        T = block_diag(*(root.knots for root in roots), static)
        return T, block_diag(*(root.readout for root in roots), static), rest

    def _solve(
        self, system: Sequence[np.ndarray], T: np.ndarray, fit_of: Callable[..., Fit]
    ) -> Fit:
        def solved(R: np.ndarray) -> Fit:
            C = add_to_prior(np.column_stack([R[:, :-1] @ T, R[:, -1]]))
            return fit_of(C[:, :-1], solve_triangular(C[:, :-1], C[:, -1], check_finite=False))

        for use_qr in (0, 1):
            R, gross = information_root(*system, self.layout, np.array([use_qr]))
            fit = solved(R := R[: self.design.size + 1, : self.design.size + 1])
            inflation = np.max(gross * (fit.slopes[0] ** 2).sum(axis=1), initial=0)
            if use_qr or inflation <= MOST_INFLATION:
                break
            if (R := self._without_null_rows(R, gross, fit, system[0][1], inflation)) is not None:
                return solved(R)
        return fit

    def _without_null_rows(
        self, R: np.ndarray, gross: np.ndarray, fit: Fit, S: np.ndarray, inflation: float
    ) -> np.ndarray | None:
        """Return the rows of R that have kept their digits, if the data say nothing in any other.

        That is so where columns are exactly collinear, as an intercept is with a level's knots.
        """
        scale = np.sqrt(np.where(gross > 0, gross, 1.0))
        is_kept = np.max((R[:, :-1] / scale) ** 2, axis=1) * MOST_INFLATION > 1
        is_seen, read = self.looped.order.unsort(S) < np.inf, gross > 0
        unseen = np.zeros((len(gross), max(read.sum() - is_kept.sum(), 0)))
        if not (is_kept.any() and 0 < unseen.shape[1] <= _MOST_COLLINEAR):
            return None
        unseen[read] = np.linalg.qr((R[is_kept, :-1] / scale)[:, read].T, "complete").Q[
            :, is_kept.sum() :
        ]
        left = fit.rows.times(unseen / scale[:, None], np.flatnonzero(is_seen))
        return R[is_kept] if np.sum(left**2) / S.min() * inflation < 1e-10 else None

    def given_only(self, fit: Fit, is_seen: np.ndarray) -> Fit:
        """Return the fit to only some rows, which must be the first of each family."""
        lines, *rest = fit.system
        lines = lines.copy()
        lines[1, ~self.looped.order.sort(is_seen)] = np.inf
        return self._solve((lines, *rest), fit.T, lambda C, z: replace(fit, C=C, z=z))


def with_more_rows(fit: Fit, white: np.ndarray) -> Fit | None:
    """Return the fit given some more rows, or None if the normal equations would lose digits.

    ``white`` has those rows' standardised innovations: of y, and then of each unknown's column.
    """
    sums, T, before = white.T @ white, fit.T, fit.C.T @ fit.C
    precision = before + T.T @ sums[1:, 1:] @ T
    C, failed = dpotrf(precision)
    if failed:
        return None
    inverse = dtrtri(C)[0]
    later = replace(fit, C=C, z=inverse @ (inverse.T @ (before @ fit.z + T.T @ sums[1:, 0])))
    of_normals = precision.diagonal() * (inverse**2).sum(axis=1)
    of_unknowns = sums.diagonal()[1:] * (later.slopes[0] ** 2).sum(axis=1)
    return later if max(of_normals.max(), of_unknowns.max()) <= MOST_INFLATION else None
