"""Conditioning on rows whose errors have any covariance: one Cholesky factor, then Theorem 1.

Split the noise covariance into its diagonal and the rest, E. The filter whitens the model with
the diagonal alone by a triangular matrix T, and Lemma 1 needs only the factor of I + T E Tᵀ.
With Σ the covariance of y and W the weights that Theorem 1 gives to y under independent errors,
the mean is Theorem 1's for y − E Σ⁻¹ (y − m), and the variance grows by Wᵀ (E − E Σ⁻¹ E) W.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from functools import cached_property, partial

import numpy as np
from scipy.linalg import LinAlgError, cholesky, solve_triangular

from pymc_gaussmarkov._inputs.noise import SMALLEST_PIVOT, covariance_root, require_dense_size
from pymc_gaussmarkov._kernels.gains import CONFOUNDED
from pymc_gaussmarkov._methods.conditioner import (
    VANISHING_NOISE,
    Ahead,
    Conditioner,
    Draws,
    HeldOut,
    Moments,
    Readout,
    Whitener,
    one,
)
from pymc_gaussmarkov._methods.gains import Windows
from pymc_gaussmarkov._terms.terms import TermSum
from pymc_gaussmarkov._terms.values import Rows, padded, per_point

_BLOCK = 2**21  # entries in a block of right-hand sides


class _OneDraw:
    """The dense matrices for one draw.

    They are in the order of x across all groups, which is what ``"past"`` refers to.
    """

    def __init__(self, base: Whitener, draws: Draws, floor: float = 0.0) -> None:
        self.base, covariance = base, draws.inputs.noise[0]
        diagonal = np.diagonal(covariance)
        self.draws = draws.but(noise=np.where(diagonal == 0, floor, diagonal)[None])
        self.missing = np.isnan(draws.y[0])
        self.order = order = np.argsort(base.rows.x, kind="stable")
        self.rank = np.argsort(order)
        seen = ~self.missing[order]
        self.E = covariance[np.ix_(order, order)] * np.outer(seen, seen)
        np.fill_diagonal(self.E, 0.0)

        white = base.white(self.draws)[0, order]
        T = self._response(base, partial(base.white_columns, self.draws))[:, order].T
        try:
            factor = cholesky(np.eye(len(order)) + T @ self.E @ T.T, lower=True)
            if np.diagonal(factor).min() ** 2 <= SMALLEST_PIVOT:
                raise LinAlgError
        except (LinAlgError, ValueError):
            raise ValueError(
                "with this noise_cov, the covariance of y is not positive definite for one of the "
                "draws; drop rows that repeat another's x and its error, or add to the diagonal"
            ) from None
        self.U = solve_triangular(factor, T, lower=True)  # Σ⁻¹ = Uᵀ U
        self.z = solve_triangular(factor, white, lower=True)

    def _linear(self, y: np.ndarray) -> Draws:
        return self.draws.linear(np.where(self.missing, np.nan, y))

    def _response(self, by: Whitener, function: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
        """Evaluate a linear function of y at each unit vector, and return the results as rows."""
        n, step = len(self.order), max(1, 4 * _BLOCK // by.numbers_per_column)
        blocks = (self.order[i : i + step, None] == np.arange(n) for i in range(0, n, step))
        return np.concatenate([function(np.where(self.missing, np.nan, block)) for block in blocks])

    def moments(self, at: Whitener, readout: Readout) -> tuple[Moments, np.ndarray]:
        """Return the readout's moments, and y's weights W under independent errors."""
        weights = self._response(at, partial(at.mean_of_columns, self.draws, readout))
        (mean,), (variance,) = at.moments(self.draws, readout)
        EW = self.E @ weights
        explained = self.U @ EW
        variance = variance + (weights * EW).sum(axis=0) - (explained**2).sum(axis=0)
        return Moments(mean - self.z @ explained, np.maximum(variance, 0.0)), weights

    def held_out(self, readout: Readout, given: str) -> np.ndarray:
        """Condition each row on fewer rows, by undoing its own weight or that of every later
        innovation.
        """
        U, ((mean, variance), weights) = self.U, self.moments(self.base, readout)
        mean, variance, weights = mean[self.order], variance[self.order], weights[:, self.order]
        weights -= U.T @ (U @ (self.E @ weights))
        precision = (U**2).sum(axis=0) if given == "others" else np.diagonal(U) ** 2
        S = np.divide(1.0, precision, out=np.zeros_like(precision), where=precision > 0)
        if given == "others":
            v, beta = (U.T @ self.z) * S, np.diagonal(weights)
            mean, variance = mean - beta * v, variance + beta**2 * S
        else:
            v = self.z * np.sqrt(S)
            later = solve_triangular(U + np.diag(precision == 0), weights, lower=True, trans="T")
            later = np.tril(later, -1 if given == "so_far" else 0)
            mean, variance = mean - self.z @ later, variance + (later**2).sum(axis=0)
        return np.stack([mean, variance, v, S])[:, self.rank]

    def jumps(self) -> np.ndarray:
        group, steps = self.base.rows.group[self.order], np.empty_like(self.U)
        for members in (np.flatnonzero(group == g)[::-1] for g in np.unique(group)):
            steps[:, members] = np.cumsum(self.U[:, members], axis=1)
        variance = (steps**2).sum(axis=0)
        is_told = variance > CONFOUNDED**2 * variance.max()
        return np.where(is_told, [self.z @ steps, variance], [[0.0], [1.0]])[:, self.rank]

    def ahead(self, windows: Windows) -> list[np.ndarray]:
        """Forecast the windows.

        A forecast lacks the innovations after its cutoff, which U⁻¹ spreads over the rows.
        """
        scale = np.diagonal(self.U)
        root = solve_triangular(
            self.U + np.diag(scale == 0), np.diag(1.0 * (scale != 0)), lower=True
        )
        lacking = root[self.rank[windows.rows]]
        lacking *= windows.passed[self.order] > windows.cutoff[:, None]
        S = np.diagonal(root) ** 2
        by_row = HeldOut(S, S, self.z * np.sqrt(S), S).log_density()[self.rank]
        return [lacking @ self.z, (lacking**2).sum(axis=1), windows.later(by_row[None])[0]]

    def equivalent(self, miss: np.ndarray) -> Draws:
        """Return the y that gives, under independent errors, the mean that ``miss`` gives under
        correlated ones.
        """
        alpha = self.U.T @ (self.U @ np.where(self.missing, 0.0, miss)[self.order])
        return self._linear((miss - (self.E @ alpha)[self.rank])[None])


class Correlated(Conditioner):
    """The conditioner for a ``noise_cov``.

    ``kind`` is the one that would serve under independent errors.
    """

    threaded = False  # BLAS has threads of its own

    def __init__(
        self, process: TermSum, rows: Rows, new: Rows | None, kind: type[Whitener]
    ) -> None:
        require_dense_size(rows.size)
        super().__init__(process, rows, new)
        self.kind, self.base = kind, kind(process, rows, None)
        self.takes_any_readout = kind.takes_any_readout
        self.numbers_per_draw = rows.size**2 + 2 * self.points.size

    @property
    def family(self) -> np.ndarray:
        return 0 * self.rows.group

    def _each(self, draws: Draws, count: int, floor: float = 0.0) -> Iterator[_OneDraw]:
        draw = None
        for i in range(max(count, draws.size)):
            if draw is None or draws.size > 1:
                draw = _OneDraw(self.base, draws.one(i), floor)
            yield draw

    @cached_property
    def _stretches(self) -> list[tuple[slice, Whitener]]:
        """Return the points in stretches, each with a conditioner, since W has a column for every
        point.
        """
        step = 8 * _BLOCK // self.rows.size
        parts = (slice(i, i + step) for i in range(0, self.points.size, step))
        return [(i, self.kind(self.process, self.rows, self.points.pick(i))) for i in parts]

    def moments(self, draws: Draws, readout: Readout) -> Moments:
        count = max(map(len, readout.loadings.values()), default=1)
        found = [
            np.hstack(
                [draw.moments(at, readout.one(i).pick(part))[0] for part, at in self._stretches]
            )
            for i, draw in enumerate(self._each(draws, count))
        ]
        return Moments(*np.stack(found, axis=1))

    def held_out(self, draws: Draws, readout: Readout, given: str) -> HeldOut:
        each = enumerate(self._each(draws, 1, VANISHING_NOISE if given == "others" else 0.0))
        return HeldOut(
            *np.stack([draw.held_out(readout.one(i), given) for i, draw in each], axis=1)
        )

    def jumps(self, draws: Draws) -> np.ndarray:
        return np.stack([draw.jumps() for draw in self._each(draws, 1)], axis=1)

    def ahead(self, draws: Draws, windows: Windows) -> Ahead:
        found = (draw.ahead(windows) for draw in self._each(draws, 1))
        return Ahead(*map(np.array, zip(*found, strict=True)))

    @cached_property
    def _everywhere(self) -> Conditioner:
        return self.kind(self.process, self.rows, self.rows.extended(self.points))

    @cached_property
    def normals(self) -> int:  # type: ignore[override]
        return self.rows.size + self._everywhere.normals

    def paths(
        self, draws: Draws, readouts: Sequence[Readout], normals: np.ndarray
    ) -> list[np.ndarray]:
        """Draw paths by Matheron's rule: one from the prior, moved by the mean given what it misses
        y by.
        """

        def everywhere(readout: Readout, before: int, after: int) -> Readout:
            loadings = {k: padded(v, before, after) for k, v in readout.loadings.items()}
            return readout._replace(loadings=loadings)

        n, fitted = self.rows.size, Readout.fitted(self.process, draws)
        asked = [everywhere(fitted, 0, self.points.size), *(everywhere(r, n, 0) for r in readouts)]
        unseen = draws.but(noise=np.ones(1))._replace(y=np.full((1, n), np.nan))
        at_rows, *priors = self._everywhere.paths(unseen, asked, normals[:, n:])
        roots = np.stack([covariance_root(matrix) for matrix in draws.inputs.noise])
        errors = (roots @ normals[:, :n, None])[..., 0]
        misses = draws.y - per_point(draws.inputs.offset) - at_rows[:, :n] - errors
        results = [prior[:, n:] for prior in priors]
        for i, draw in enumerate(self._each(draws, len(normals))):
            shifted = draw.equivalent(one(misses, i)[0])
            for result, readout in zip(results, readouts, strict=True):
                for part, at in self._stretches:
                    result[i, part] += at.moments(shifted, readout.one(i).pick(part)).mean[0]
        return results
