"""A wide prior on coefficients, which is the same for any units, origins or coding of the columns.

It is Zellner's: Σ is proportional to the inverse of the columns' mean cross product.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy.linalg import solve_triangular

from pymc_gaussmarkov._priors.scales import column_spreads

# A column is made of the earlier ones if less than this share of it is left beside them. Rounding
# leaves 1e-15, and a timestamp in seconds that varies by a minute leaves 1e-8.
_DEPENDENT = 1e-11


class WidePrior(NamedTuple):
    root: np.ndarray  # of Σ, for a width of 1
    redundant: np.ndarray  # whether each column is made of the earlier ones


def _triangle(rows: np.ndarray) -> np.ndarray:
    padded = np.vstack([rows, np.zeros((rows.shape[1],) * 2)])
    return np.asarray(np.linalg.qr(padded, mode="r"))


def wide_prior(columns: np.ndarray, *, centred: bool = False) -> WidePrior:
    """Return the prior of these columns' coefficients.

    They are ``centred`` if another term has the level. The rows say nothing of a redundant column's
    coefficient, which is as wide as it would be alone.
    """
    sizes, spreads = np.sqrt(np.mean(columns**2, axis=0)), column_spreads(columns)
    triangle = _triangle((columns - centred * columns.mean(axis=0)) / np.sqrt(len(columns)))
    redundant = abs(triangle.diagonal()) <= _DEPENDENT * sizes
    triangle = _triangle(np.vstack([triangle, np.diag(spreads)[redundant]]))
    return WidePrior(solve_triangular(triangle, np.eye(len(triangle))), redundant)


def fit_of(values: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """Return the coefficients with which the columns come nearest to some values."""
    root = wide_prior(columns).root
    return root @ ((columns @ root).T @ values) / len(columns)


def spans_a_level(columns: np.ndarray) -> bool:
    """Return whether some sum of the columns is constant, as an intercept or all dummies are."""
    return bool(wide_prior(np.column_stack([columns, np.ones(len(columns))])).redundant[-1])


def lower_factor(root: np.ndarray) -> np.ndarray:
    """Return the Cholesky factor of root rootᵀ, without the loss of digits in that product."""
    return _triangle(root.T).T


def at_level(level: float, columns: np.ndarray) -> np.ndarray:
    """Return the coefficients that give every row this level, with zeros where rounding is all."""
    found = fit_of(np.ones(len(columns)), columns)
    return level * np.where(abs(found) * column_spreads(columns) > _DEPENDENT, found, 0.0)
