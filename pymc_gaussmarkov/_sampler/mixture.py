"""Mixtures of multivariate Student t distributions, and their fit to weighted points."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cache
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import solve_triangular
from scipy.special import logsumexp
from scipy.stats import multivariate_t


@cache
def _standard(dims: int, freedom: float) -> Any:
    """Return the law of whitened points. SciPy would call a badly scaled matrix singular."""
    return multivariate_t(np.zeros(dims), df=freedom)


class StudentT(NamedTuple):
    centre: np.ndarray
    root: np.ndarray  # lower triangular
    freedom: float

    @classmethod
    def around(cls, centre: np.ndarray, root: np.ndarray, freedom: float) -> StudentT:
        """Return one whose scale matrix has this root, of any shape."""
        return cls(centre, np.asarray(np.linalg.qr(root.T, mode="r")).T, freedom)

    def whitened(self, points: np.ndarray) -> np.ndarray:
        return solve_triangular(
            self.root, (points - self.centre).T, lower=True, check_finite=False
        ).T

    def log_density(self, points: np.ndarray) -> np.ndarray:
        standard = _standard(len(self.centre), self.freedom)
        density = np.atleast_1d(standard.logpdf(self.whitened(points)))
        return density - np.log(abs(self.root.diagonal())).sum()

    def draw(self, count: int, rng: np.random.Generator) -> np.ndarray:
        white = _standard(len(self.centre), self.freedom).rvs(count, random_state=rng)
        return self.centre + white.reshape(count, len(self.centre)) @ self.root.T


class Mixture(NamedTuple):
    parts: Sequence[StudentT]
    shares: np.ndarray

    @classmethod
    def of(cls, *mixtures: tuple[float, Mixture]) -> Mixture:
        """Return the mixture of some mixtures, each with its share."""
        shares = np.concatenate([share * mixture.shares for share, mixture in mixtures])
        return cls(
            [part for _, mixture in mixtures for part in mixture.parts], shares / shares.sum()
        )

    def by_part(self, points: np.ndarray) -> np.ndarray:
        """Return the log of each part's share times its density, ``(parts, points)``."""
        return np.log(self.shares)[:, None] + [part.log_density(points) for part in self.parts]

    def log_density(self, points: np.ndarray) -> np.ndarray:
        return logsumexp(self.by_part(points), axis=0)

    def draw(self, count: int, rng: np.random.Generator) -> np.ndarray:
        counts = rng.multinomial(count, self.shares)
        return rng.permutation(
            np.vstack([*map(StudentT.draw, self.parts, counts, [rng] * len(counts))])
        )


def fit(parts: Sequence[StudentT], points: np.ndarray, weights: np.ndarray) -> Mixture:
    """Fit a mixture by EM from these first parts. The weights add up to their effective number.

    Each part's scale is shrunk towards its first, as if by a few points, so that none collapses.
    """
    mixture, firsts = Mixture(parts, np.full(len(parts), 1 / len(parts))), parts
    pseudo = points.shape[1] + 2.0
    for _ in range(25):
        logs, parts = mixture.by_part(points), []
        owned = weights * np.exp(logs - logsumexp(logs, axis=0))
        for part, first, responsibility in zip(mixture.parts, firsts, owned, strict=True):
            nu, squares = part.freedom, (part.whitened(points) ** 2).sum(axis=1)
            pulls = responsibility * (nu + len(part.centre)) / (nu + squares)
            centre = (pulls @ points + part.centre) / (pulls.sum() + 1)
            columns = [np.sqrt(pulls) * (points - centre).T, np.sqrt(pseudo) * first.root]
            parts.append(
                StudentT.around(
                    centre, np.hstack(columns) / np.sqrt(responsibility.sum() + pseudo), nu
                )
            )
        totals = owned.sum(axis=1) + 0.5
        mixture = Mixture(parts, totals / totals.sum())
    return mixture
