"""Conditioning on rows whose errors have any covariance: one Cholesky factor, then Theorem 1.

Split the noise covariance into its diagonal and the rest, E. The filter whitens the model with
the diagonal alone by a triangular matrix T, and Lemma 1 needs only the factor of I + T E Tᵀ.
With Σ the covariance of y and W the weights that Theorem 1 gives to y under independent errors,
the mean is Theorem 1's for y − E Σ⁻¹ (y − m), and the variance grows by Wᵀ (E − E Σ⁻¹ E) W.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator

import numpy as np
from scipy.linalg import LinAlgError, cholesky, solve_triangular

from pymc_gaussmarkov._conditioning.independent import VANISHING_NOISE, Independent
from pymc_gaussmarkov._conditioning.ports import Draws, Neighbours, Rows
from pymc_gaussmarkov._inputs.noise import SMALLEST_PIVOT, covariance_root, require_dense_size
from pymc_gaussmarkov._kalman.tracing import Traced

_BLOCK = 2**21  # entries in a block of right-hand sides


class _OneDraw:
    """Matrices are in the order of x across all groups, which is what ``"past"`` refers to."""

    def __init__(self, process: Traced, rows: Rows, draws: Draws, floor: float = 0.0) -> None:
        self.process, self.rows, self.covariance = process, rows, draws.noise[0]
        diagonal = np.diagonal(self.covariance)
        self.draws = draws._replace(noise=np.where(diagonal == 0, floor, diagonal)[None])
        self.missing = np.isnan(draws.y[0])
        self.order = order = np.argsort(rows.given_x, kind="stable")
        self.rank = np.argsort(order)
        seen = ~self.missing[order]
        self.E = self.covariance[np.ix_(order, order)] * np.outer(seen, seen)
        np.fill_diagonal(self.E, 0.0)

        self.base = Independent(process, rows, self.draws)
        white = self.base.white()[0, order]
        T = self._response(lambda unit: unit.white()[:, order]).T
        try:
            factor = cholesky(np.eye(len(rows)) + T @ self.E @ T.T, lower=True)
            if np.diagonal(factor).min() ** 2 <= SMALLEST_PIVOT:
                raise LinAlgError
        except (LinAlgError, ValueError):
            raise ValueError(
                "with this noise_cov, the covariance of y is not positive definite for one of the "
                "draws; drop rows that repeat another's x and its error, or add to the diagonal"
            ) from None
        self.U = solve_triangular(factor, T, lower=True)  # Σ⁻¹ = Uᵀ U
        self.z = solve_triangular(factor, white, lower=True)

    def _linear(self, y: np.ndarray) -> Independent:
        draws = self.draws._replace(y=np.where(self.missing, np.nan, y))
        return Independent(self.process, self.rows, draws, with_mean=False)

    def _response(self, function: Callable[[Independent], np.ndarray]) -> np.ndarray:
        """A linear function of y at each unit vector, one to a row."""
        n = len(self.rows)
        step = max(1, _BLOCK // (n * self.process.space.size**2))
        blocks = (
            self.order[start : start + step, None] == np.arange(n) for start in range(0, n, step)
        )
        return np.concatenate([function(self._linear(block.astype(float))) for block in blocks])

    def _weights(self, points: Neighbours, terms: np.ndarray) -> np.ndarray:
        return self._response(lambda unit: unit.moments(points, terms)[:, 0])

    def _moments(self, points: Neighbours, terms: np.ndarray, weights: np.ndarray) -> np.ndarray:
        mean, variance = self.base.moments(points, terms)[0]
        spread = self.E @ weights
        explained = self.U @ spread
        variance = variance + (weights * spread).sum(axis=0) - (explained**2).sum(axis=0)
        return np.stack([mean - self.z @ explained, np.maximum(variance, 0.0)])

    def moments(self, points: Neighbours, terms: np.ndarray) -> np.ndarray:
        step = 8 * _BLOCK // len(self.rows)
        parts = (
            Neighbours(self.rows, points.x[i : i + step], points.group[i : i + step])
            for i in range(0, len(points), step)
        )
        return np.hstack([self._moments(part, terms, self._weights(part, terms)) for part in parts])

    def held_out(self, given: str, terms: np.ndarray) -> np.ndarray:
        """Undo the weight of the row itself, or of every innovation from it on."""
        order, U = self.order, self.U
        points = Neighbours(self.rows, self.rows.given_x[order], self.rows.given_group[order])
        weights = self._weights(points, terms)
        mean, variance = self._moments(points, terms, weights)
        weights -= U.T @ (U @ (self.E @ weights))
        precision = (U**2).sum(axis=0) if given == "others" else np.diagonal(U) ** 2
        S = np.divide(1.0, precision, out=np.zeros_like(precision), where=precision > 0)
        if given == "others":
            v, beta = (U.T @ self.z) * S, np.diagonal(weights)
            mean, variance = mean - beta * v, variance + beta**2 * S
        else:
            v = self.z * np.sqrt(S)
            later = np.tril(
                solve_triangular(U + np.diag(precision == 0), weights, lower=True, trans="T")
            )
            mean, variance = mean - self.z @ later, variance + (later**2).sum(axis=0)
        return np.stack([mean, variance, v, S])[:, self.rank]

    def paths(
        self, extended: Rows, terms: np.ndarray, normals: np.ndarray, root: np.ndarray
    ) -> np.ndarray:
        """Matheron's rule: a draw from the prior, moved by the mean given what it misses y by."""
        n = len(self.rows)
        unseen = Independent(
            self.process, self.rows, self.draws._replace(y=np.full((1, n), np.nan))
        )
        prior = unseen.paths(extended, terms, normals[None, n:])[0]
        miss = self.draws.y[0] - self.draws.offset[0] - prior[0, :n] - root @ normals[:n]
        alpha = self.U.T @ (self.U @ np.where(self.missing, 0.0, miss)[self.order])
        shifted = self._linear((miss - (self.E @ alpha)[self.rank])[None])
        points = Neighbours(self.rows, extended.given_x, extended.given_group)
        return prior + np.stack(
            [shifted.moments(points, t)[0, 0] for t in (np.ones_like(terms), terms)]
        )


class Correlated:
    """Has the methods of :class:`Independent`."""

    def __init__(self, process: Traced, rows: Rows, draws: Draws) -> None:
        require_dense_size(len(rows))
        self.process, self.rows, self.draws = process, rows, draws

    def _each(self, floor: float = 0.0) -> Iterator[_OneDraw]:
        for i in range(self.draws.size):
            yield _OneDraw(self.process, self.rows, self.draws.one(i), floor)

    def moments(self, points: Neighbours, terms: np.ndarray) -> np.ndarray:
        return np.stack([draw.moments(points, terms) for draw in self._each()])

    def held_out(self, given: str, terms: np.ndarray) -> np.ndarray:
        floor = VANISHING_NOISE if given == "others" else 0.0
        return np.stack([draw.held_out(given, terms) for draw in self._each(floor)])

    @staticmethod
    def normals_needed(process: Traced, rows: Rows, extended: Rows) -> int:
        return len(rows) + Independent.normals_needed(process, rows, extended)

    def paths(self, extended: Rows, terms: np.ndarray, normals: np.ndarray) -> np.ndarray:
        roots = [covariance_root(matrix) for matrix in self.draws.noise]
        roots *= len(normals) // len(roots)
        draws = self._each() if self.draws.size > 1 else list(self._each()) * len(normals)
        members = zip(draws, normals, roots, strict=True)
        return np.stack([draw.paths(extended, terms, z, root) for draw, z, root in members])


def conditioner(dense: bool) -> type[Correlated | Independent]:
    return Correlated if dense else Independent
