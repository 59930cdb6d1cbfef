"""Matrix algebra on object arrays of symbolic scalars.

A Gaussian vector is held as rows of coefficients on independent variables, whose variances are
the ``weights``. Conditioning is then Gram–Schmidt on the rows. Every variance comes out as a sum
of squares, so none is negative, and a wide prior costs no digits.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import numpy as np

from pymc_gaussmarkov._sweeps.expr import Scalar, all_of, at_most, is_constant, less, ratio, where


def array(values: Any) -> np.ndarray:
    return np.array(values, dtype=object)


def zeros(*shape: int) -> np.ndarray:
    return np.full(shape, 0.0, dtype=object)


def identity(size: int) -> np.ndarray:
    return np.eye(size).astype(object)


def block_diagonal(blocks: Sequence[np.ndarray]) -> np.ndarray:
    result = zeros(sum(b.shape[0] for b in blocks), sum(b.shape[1] for b in blocks))
    row = column = 0
    for block in blocks:
        result[row : row + block.shape[0], column : column + block.shape[1]] = block
        row, column = row + block.shape[0], column + block.shape[1]
    return result


def kronecker(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    product = a[:, None, :, None] * b[None, :, None, :]
    return product.reshape(a.shape[0] * b.shape[0], a.shape[1] * b.shape[1])


def choose(condition: Scalar, yes: Any, no: Any) -> np.ndarray:
    """Apply ``where`` to each entry."""
    return np.frompyfunc(lambda a, b: where(condition, a, b), 2, 1)(yes, no)


def scale(values: np.ndarray, factor: Scalar) -> np.ndarray:
    return values * array(factor)


def variance(row: np.ndarray, weights: np.ndarray) -> Scalar:
    return (row * row) @ weights


def orthogonalise(
    rows: np.ndarray, weights: np.ndarray, *, tolerance: float = 0.0, floors: Sequence[float] = ()
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return L, D and V with rows = L V, where L is unit lower triangular and V's rows are
    independent with variances D.

    A row that keeps less than ``tolerance`` of its variance counts as known from those above it.
    The first rows have no variance below their ``floors``.
    """
    live = [k for k, weight in enumerate(weights) if not is_constant(weight, 0)]
    residuals, lower, variances = rows.copy(), identity(len(rows)), zeros(len(rows))
    for j, pivot in enumerate(residuals):
        variances[j] = norm = variance(pivot, weights)
        if j < len(floors) and floors[j]:
            variances[j] = norm = where(less(norm, floors[j]), 0.0, norm)
        if tolerance and j:
            norm = where(less(norm, tolerance * variance(rows[j], weights)), 0.0, norm)
        for i in range(j + 1, len(rows)):
            row = residuals[i].copy()
            lower[i, j] = ratio(row @ (pivot * weights), norm)
            residuals[i] = row - scale(pivot, lower[i, j])
            if len(live) == 2 and len(rows) == 2:
                # A scalar state: the residual has a closed form, with no difference of equals.
                a, b = live
                size = ratio(row[a] * pivot[b] - row[b] * pivot[a], norm)
                exact = array([size * weights[b] * pivot[b], -(size * weights[a] * pivot[a])])
                residuals[i, live] = choose(less(0.0, norm), exact, row[live])
    return lower, variances, residuals


def factorise(
    matrix: np.ndarray, slack: float = 0.0, floor: float = 0.0
) -> tuple[np.ndarray, np.ndarray, Scalar]:
    """Return L and D with L diag(D) Lᵀ = ``matrix``, and whether it is a covariance.

    As shares of its trace, a pivot may be ``slack`` below zero, and is zero below ``floor``.
    """
    size, trace = len(matrix), matrix.trace()
    lower, pivots, checks = identity(size), zeros(size), []
    for j in range(size):
        pivot = matrix[j, j] - variance(lower[j, :j], pivots[:j]) if j else matrix[j, j]
        checks.append(at_most((-1e-9 * matrix[j, j] if j else 0.0) - slack * trace, pivot))
        keep = (j == 0 and (size == 1 or not slack)) or is_constant(pivot, 0)
        least = 1e-14 * matrix[j, j] + floor * trace
        pivots[j] = pivot if keep else where(less(pivot, least), 0.0, pivot)
        for i in range(j + 1, size):
            explained = (lower[i, :j] * lower[j, :j]) @ pivots[:j] if j else 0.0
            lower[i, j] = ratio(matrix[i, j] - explained, pivots[j])
    return lower, pivots, all_of(checks)


def take(values: Iterator[Scalar], *shape: int) -> np.ndarray:
    """Return the next entries, as an array of this shape."""
    return array([next(values) for _ in range(int(np.prod(shape)))]).reshape(shape)


def pack_unit_lower(matrix: np.ndarray) -> Iterable[Scalar]:
    return matrix[np.tril_indices(len(matrix), -1)]


def take_unit_lower(values: Iterator[Scalar], size: int) -> np.ndarray:
    matrix = identity(size)
    matrix[np.tril_indices(size, -1)] = take(values, size * (size - 1) // 2)
    return matrix


def pack_symmetric(matrix: np.ndarray) -> Iterable[Scalar]:
    return matrix[np.tril_indices(len(matrix))]


def take_symmetric(values: Iterator[Scalar], size: int) -> np.ndarray:
    matrix, (i, j) = zeros(size, size), np.tril_indices(size)
    matrix[i, j] = matrix[j, i] = take(values, len(i))
    return matrix
