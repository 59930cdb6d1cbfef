"""Mixtures of multivariate Student t distributions, and their fit to weighted points."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.linalg import solve_triangular
from scipy.special import gammaln, logsumexp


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
        d, nu = len(self.centre), self.freedom
        scale = gammaln((nu + d) / 2) - gammaln(nu / 2) - d / 2 * np.log(nu * np.pi)
        scale -= np.log(abs(self.root.diagonal())).sum()
        return scale - (nu + d) / 2 * np.log1p((self.whitened(points) ** 2).sum(axis=1) / nu)

    def draw(self, count: int, rng: np.random.Generator) -> np.ndarray:
        white = rng.standard_normal((count, len(self.centre)))
        white *= np.sqrt(self.freedom / rng.chisquare(self.freedom, (count, 1)))
        return self.centre + white @ self.root.T


class Mixture(NamedTuple):
    parts: Sequence[StudentT]
    shares: np.ndarray

    @classmethod
    def of(cls, *mixtures: tuple[float, Mixture]) -> Mixture:
        """Return the mixture of some mixtures, each with its share."""
        shares = np.concatenate([share * own.shares for share, own in mixtures])
        return cls([part for _, own in mixtures for part in own.parts], shares / shares.sum())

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
        for part, first, own in zip(mixture.parts, firsts, owned, strict=True):
            nu, squares = part.freedom, (part.whitened(points) ** 2).sum(axis=1)
            pulls = own * (nu + len(part.centre)) / (nu + squares)
            centre = (pulls @ points + part.centre) / (pulls.sum() + 1)
            columns = [np.sqrt(pulls) * (points - centre).T, np.sqrt(pseudo) * first.root]
            parts.append(
                StudentT.around(centre, np.hstack(columns) / np.sqrt(own.sum() + pseudo), nu)
            )
        totals = owned.sum(axis=1) + 0.5
        mixture = Mixture(parts, totals / totals.sum())
    return mixture
