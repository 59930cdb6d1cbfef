"""Readouts to which a multiple of some terms' mean over the fitted rows is added.

Each distinct x of such a term is a *cell*. It becomes one more point, whose loading is its share of
the rows, so the mean is a sum over those points.
"""

from __future__ import annotations

from collections.abc import Callable, Collection, Sequence
from dataclasses import replace
from functools import cached_property, reduce
from typing import Any, NoReturn

import numpy as np

from pymc_gaussmarkov._methods.conditioner import Conditioner, Draws, Moments, Readout, one
from pymc_gaussmarkov._methods.looped.conditioning import Looped
from pymc_gaussmarkov._methods.regression.conditioning import Regressed
from pymc_gaussmarkov._methods.regression.fit import Fit
from pymc_gaussmarkov._terms.ports import join
from pymc_gaussmarkov._terms.terms import TermSum
from pymc_gaussmarkov._terms.values import Rows, padded, per_point

_HUGE = 1e100  # a noise under which a posterior mean is the prior covariance times y, over it
# A filtered term's covariance with its mean is a difference. Where the prior variance of that mean
# is so many times the result's, the fourth digit goes.
_WIDEST = 1e10


class Demeaned(Conditioner):
    """A conditioner for readouts that may have the ``means`` of the terms with these names."""

    def __init__(
        self,
        process: TermSum,
        rows: Rows,
        new: Rows | None,
        names: Collection[str],
        method: Callable[[TermSum, Rows, Rows], Conditioner],
    ) -> None:
        super().__init__(process, rows, new)
        self.method, self.cell_of_row, parts, count = method, {}, [], 0
        for term in {term.name: term for term in process.terms if term.name in names}.values():
            cells = term.series(rows.group) + 1j * rows.along(term.axis)
            _, firsts, of_row = np.unique(cells, return_index=True, return_inverse=True)
            self.cell_of_row[str(term.name)], count = count + of_row, count + len(firsts)
            parts.append(rows.pick(firsts))
        self.cells = reduce(Rows.extended, parts)
        self.inner = method(process, rows, self.points.extended(self.cells))
        self.numbers_per_draw = self.inner.numbers_per_draw

    @property
    def normals(self) -> int:  # type: ignore[override]
        return self.inner.normals

    def _with_cells(self, draws: Draws, readout: Readout, points: int) -> Readout:
        """Return the readout at so many points, followed by the means' shares at the cells."""
        is_seen = ~np.isnan(draws.y[0]) | np.isnan(draws.y[0]).all()
        names, count = self.process.names, self.cells.size
        loadings = {name: padded(values, 0, count) for name, values in readout.loadings.items()}
        for name, multiple in readout.means.items():
            at_rows = draws.inputs.loadings.get(name) if name in readout.loadings else None
            weights = per_point(np.ones(1) if at_rows is None else at_rows) * is_seen
            shares = np.array([np.bincount(self.cell_of_row[name], row, count) for row in weights])
            at_points = per_point(readout.loadings.get(name, np.ones(1))) + np.zeros(points)
            is_asked = readout.terms[names.index(name)]
            loadings[name] = join([is_asked * at_points, multiple * shares / is_seen.sum()], -1)
        for name in {str(names[i]) for i in np.flatnonzero(readout.terms)} - {*readout.means}:
            if readout.means and (values := readout.loadings.get(name, np.ones(1))).ndim == 1:
                loadings[name] = padded(values[:, None] + np.zeros(points), 0, count)
        terms = readout.terms | [name in readout.means for name in names]
        return Readout(terms, loadings, readout.derivative)

    @staticmethod
    def _share(readout: Readout, points: int) -> np.ndarray:
        """Return how much of the means each point gets, ``(draws or 1, points)``."""
        if readout.level is None or readout.level.weights is None:
            return np.full((1, points), float(bool(readout.means)))
        return readout.loadings[readout.level.name] @ readout.level.weights

    def paths(
        self, draws: Draws, readouts: Sequence[Readout], normals: np.ndarray
    ) -> list[np.ndarray]:
        p = self.points.size
        found = self.inner.paths(draws, [self._with_cells(draws, r, p) for r in readouts], normals)
        return [
            path[:, :p] + self._share(readout, p) * path[:, p:].sum(axis=1, keepdims=True)
            for path, readout in zip(found, readouts, strict=True)
        ]

    def moments(self, draws: Draws, readout: Readout) -> Moments:
        inner, terms = self.inner, enumerate(self.process.terms)
        averaged = {i for i, term in terms if term.name in readout.means}
        is_regressed = isinstance(inner, Regressed) and averaged <= {*inner.split.regressed}
        if is_regressed and not inner.joint(draws):  # type: ignore[attr-defined]
            return self._by_regression(draws, readout)
        p = self.points.size
        asked, share = self._with_cells(draws, readout, p), self._share(readout, p)
        mean, variance = inner.moments(draws, asked)
        at_rows, prior = self._prior_covariances(draws, asked, readout.means)
        cov = prior - inner.mean(draws.linear(np.where(np.isnan(draws.y), np.nan, at_rows)), asked)
        of_mean = cov[:, p:].sum(axis=1, keepdims=True)
        variance = variance[:, :p] + 2 * share * cov[:, :p] + share**2 * of_mean
        noise = per_point(draws.inputs.noise).mean(axis=1) / self.rows.size
        of_y = np.ma.masked_invalid(draws.y).var(axis=1).filled(0.0)
        noise = np.where(noise < 1e-16 * of_y, 1e-2 * of_y, noise)  # exact rows leave no variance
        least = np.maximum(variance.max(axis=1), np.maximum(noise, 1e-6 * mean[:, :p].var(axis=1)))
        if np.any(prior[:, p:].sum(axis=1) > _WIDEST * least) and p > 1:
            raise ValueError(
                f"demean would lose its digits, because the prior of {[*readout.means]} is over "
                f"{_WIDEST**0.5:,.0f} times as wide as the result; give it a narrower start"
            )
        total = mean[:, p:].sum(axis=1, keepdims=True)
        return Moments(mean[:, :p] + share * total, np.maximum(variance, 0.0))

    def _prior_covariances(
        self, draws: Draws, asked: Readout, names: Collection[str]
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the sum's prior covariance with f at the rows, and with the readout."""
        at_rows = at_points = np.zeros((1, 1))
        bare = draws.but(noise=np.full(1, _HUGE), offset=np.zeros(1), loadings={})
        for name in names:
            prior, shares = self._priors[name], asked.loadings[name]
            whole = Readout(np.ones(len(prior.process.terms), dtype=bool))
            found = prior.mean(bare.linear(_HUGE * shares[:, self.points.size :]), whole)
            of_rows, of_points = np.hsplit(found, [self.rows.size])
            at_rows = at_rows + of_rows * per_point(draws.inputs.loadings.get(name, np.ones(1)))
            at_points = at_points + of_points * shares
        return at_rows, at_points

    @cached_property
    def _priors(self) -> dict[str, Looped]:
        """Return a conditioner for each term alone, whose rows are the cells."""
        found, everywhere = {}, self.rows.extended(self.inner.points)
        for name in self.cell_of_row:
            members = [i for i, other in enumerate(self.process.names) if other == name]
            term = self.process.terms[members[0]]
            both = (
                Rows(v.along(term.axis), term.series(v.group)) for v in (self.cells, everywhere)
            )
            found[name] = Looped(self.process.part(members, loaded=False), *both)
        return found

    @cached_property
    def _stretches(self) -> list[tuple[np.ndarray, Any]]:
        parts = [part[part < self.points.size] for part, _ in self.inner.stretches]  # type: ignore[attr-defined]
        return [
            (i, self.method(self.process, self.rows, self.points.pick(i).extended(self.cells)))
            for i in parts
            if len(i)
        ] or [(np.arange(self.points.size), self.inner)]

    def _by_regression(self, draws: Draws, readout: Readout) -> Moments:
        """Return the moments where the sum is linear in the regression's unknowns."""
        results = []
        for part, inner in self._stretches:
            asked = self._with_cells(draws, readout.pick(part), len(part))
            share = padded(self._share(readout.pick(part), len(part)), 0, self.cells.size)
            fits = [
                _with_sum(fit, len(part), one(share, i)[0])
                for i, fit in enumerate(inner.fitter.fits(draws, asked))
            ]
            results.append(np.array(inner.moments_of(draws, fits, asked))[..., : len(part)])
        order = np.argsort(np.concatenate([part for part, _ in self._stretches]))
        return Moments(*np.concatenate(results, axis=-1)[..., order])

    def _only_given_all(self, *_: object) -> NoReturn:
        raise NotImplementedError("a mean over the rows is given all of them")

    held_out = jumps = ahead = _only_given_all  # type: ignore[assignment]


def _with_sum(fit: Fit, first: int, share: np.ndarray) -> Fit:
    """Return the fit with a share of the sum over the points from ``first`` added to each point."""
    points, total = fit.points, fit.points.times(fit.asked, slice(first, None)).sum(axis=0)
    mean, dense = points.mean + share * points.mean[first:].sum(), np.c_[points.dense, share]
    return replace(
        fit, points=points._replace(mean=mean, dense=dense), asked=np.vstack([fit.asked, total])
    )
