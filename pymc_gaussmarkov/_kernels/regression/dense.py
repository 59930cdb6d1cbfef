"""Dense products, factors and solves, on one thread. BLAS's threads would compete with the chains.

Both sides of every matrix are padded with zeros to whole vectors. Blocks of zeros are skipped, so
triangular and sparse matrices need no routines of their own.
"""

from __future__ import annotations

import numpy as np

from pymc_gaussmarkov._kernels.compiling import kernel
from pymc_gaussmarkov._kernels.numba_internals import allocating, inner
from pymc_gaussmarkov._kernels.regression.vectors import (
    LANES,
    add,
    assign,
    copy_rows,
    dot,
    padded,
)
from pymc_gaussmarkov._kernels.vectors import (
    Vector,
    aligned_zeros,
    item,
    lanes,
    load,
    store,
    zeros_for,
)

PRODUCT, CHOLESKY, SOLVE = range(3)  # the routines of `linear_algebra`

PANEL = 32  # rows of both factors that a product keeps in the cache

# A covariance that is singular can be factored once its diagonal is rounded up by this share.
SINGULAR = 2e-14

# NumPy's booleans, because Numba compiles a function once for each of Python's.
SYMMETRIC, GENERAL = np.True_, np.False_


@allocating
def matrix(rows: int, columns: int, like: np.ndarray) -> np.ndarray:
    return aligned_zeros((1, padded(rows), padded(columns)), like)[0]


@inner
def _add_two(C: np.ndarray, i: int, j: int, far: int, a: Vector, b: Vector) -> None:
    a, b = a + load(C, (i, j)), b + load(C, (i, far))
    store(C, (i, j), a)
    store(C, (i, far), b)


@inner
def tiles(
    C: np.ndarray,
    factor: float,
    X: np.ndarray,
    Y: np.ndarray,
    flipped: bool,
    ks: tuple[int, int],
    rows: tuple[int, int],
    columns: tuple[int, int],
) -> None:
    """Add factor Σ X[k, i] Y[k, j] to C[i, j] over these ranges, with X[i, k] if ``flipped``.

    A tile is held in the processor's own vectors, since wider ones would not fit in its registers.
    """
    down, across = (1, X.shape[1]) if flipped else (X.shape[1], 1)
    zero, step = np.int64(0), lanes(C)
    for i in range(rows[0], rows[1], 4):
        for j in range(columns[0], columns[1], 2 * step):
            # Four rows by two vectors. Where only one is left, it is computed twice.
            far = min(j + step, columns[1] - step)
            a0 = a1 = a2 = a3 = b0 = b1 = b2 = b3 = zeros_for(C)
            for k in range(ks[0], ks[1]):
                a, b, at = load(Y, (k, j)), load(Y, (k, far)), k * down + i * across
                x0, x1 = item(X, (zero, at)), item(X, (zero, at + across))
                x2, x3 = item(X, (zero, at + 2 * across)), item(X, (zero, at + 3 * across))
                a0, a1, a2, a3 = a0 + x0 * a, a1 + x1 * a, a2 + x2 * a, a3 + x3 * a
                b0, b1, b2, b3 = b0 + x0 * b, b1 + x1 * b, b2 + x2 * b, b3 + x3 * b
            _add_two(C, i, j, far, factor * a0, factor * b0)
            _add_two(C, i + 1, j, far, factor * a1, factor * b1)
            _add_two(C, i + 2, j, far, factor * a2, factor * b2)
            _add_two(C, i + 3, j, far, factor * a3, factor * b3)


@inner
def _is_zero(X: np.ndarray, start: int, stop: int, first: int) -> bool:
    """Return whether X is zero in these rows, over one SIMD vector of columns from ``first``."""
    for k in range(start, stop):
        count = 0
        for j in range(first, first + LANES):
            count += item(X, (k, j)) != 0
        if count:
            return False
    return True


@inner
def _extent(X: np.ndarray, start: int, stop: int) -> tuple[int, int]:
    """Return the range of columns in which these rows are not zero."""
    low, high = 0, X.shape[1]
    while low < high and _is_zero(X, start, stop, low):
        low += LANES
    while low < high and _is_zero(X, start, stop, high - LANES):
        high -= LANES
    return low, high


@inner
def _add_panel(
    C: np.ndarray, factor: float, X: np.ndarray, Y: np.ndarray, start: int, first: int, upper: bool
) -> None:
    """Add factor Xᵀ Y over one panel to C's rows from ``first``, and if ``upper`` only to the upper
    half.
    """
    stop = min(start + PANEL, len(X))
    (top, bottom), (left, right), count = _extent(X, start, stop), _extent(Y, start, stop), 0
    for j in range(top, bottom):  # two rows stand for the panel
        count += (item(X, (start + 1, j)) != 0) + (item(X, (stop - 2, j)) != 0)
    is_sparse = 4 * count < bottom - top
    for i in range(max(top, first), bottom, LANES):
        j = max(left, i) if upper else left
        if _is_zero(X, start, stop, i):
            continue
        if not is_sparse:
            tiles(C, factor, X, Y, np.False_, (start, stop), (i, i + LANES), (j, right))
            continue
        for k in range(start, stop):
            for row in range(i, i + LANES):
                if X[k, row] != 0:
                    add(C[row, j:], factor * X[k, row], Y[k, j:], right - j)


@inner
def mirror(C: np.ndarray) -> None:
    """Copy the upper half of a matrix into its lower half."""
    for left in range(0, len(C), LANES):
        for i in range(left, len(C)):
            for j in range(left, min(left + LANES, i)):
                C[i, j] = C[j, i]


@allocating
def product(X: np.ndarray, Y: np.ndarray, symmetric: bool) -> np.ndarray:
    """Return Xᵀ Y. If that is known to be ``symmetric``, only half of it is computed."""
    C = matrix(X.shape[1], Y.shape[1], X)
    for start in range(0, len(X), PANEL):
        _add_panel(C, 1.0, X, Y, start, np.int64(0), symmetric)
    if symmetric:
        mirror(C)
    return C


@allocating
def transposed(X: np.ndarray) -> np.ndarray:
    result = matrix(X.shape[1], len(X), X)
    for top in range(0, len(X), LANES):
        for j in range(X.shape[1]):
            for i in range(top, top + LANES):
                result[j, i] = X[i, j]
    return result


@inner
def cholesky(A: np.ndarray) -> bool:
    """Replace A by the upper R with Rᵀ R = A, and return False at a negative pivot.

    A row of zeros stays zero.
    """
    size = len(A)
    for start in range(0, size, PANEL):
        stop = min(start + PANEL, size)
        for k in range(start, stop):
            pivot = A[k, k]
            if not pivot.real >= 0:
                return False
            for j in range(k):
                A[k, j] = 0.0
            row = A[k, start:]
            assign(row, 1.0 / np.sqrt(pivot) if pivot.real else 0.0 * pivot, row, size - start)
            for i in range(k + 1, stop):
                add(A[i, start:], -A[k, i], row, size - start)
        _add_panel(A, -1.0, A, A, start, stop, np.True_)
    return True


@inner
def solve_transposed(R: np.ndarray, Y: np.ndarray) -> None:
    """Replace Y by R⁻ᵀ Y, for an upper R. Where R's diagonal is zero, so is Y's row."""
    for start in range(0, len(R), PANEL):
        stop = min(start + PANEL, len(R))
        left, right = _extent(Y, start, stop)
        for k in range(start, stop):
            row, pivot = Y[k, left:], R[k, k]
            assign(row, 1.0 / pivot if pivot != 0 else pivot, row, right - left)
            for i in range(k + 1, stop):
                add(Y[i, left:], -R[k, i], row, right - left)
        _add_panel(Y, -1.0, R, Y, start, stop, np.False_)


@allocating
def times(X: np.ndarray, vector: np.ndarray) -> np.ndarray:
    """Return the product of X and a vector."""
    result = np.zeros(len(X), X.dtype)
    for i in range(len(X)):
        result[i] = dot(X[i], vector, X.shape[1])
    return result


@allocating
def times_transposed(X: np.ndarray, vector: np.ndarray) -> np.ndarray:
    """Return the product of Xᵀ and a vector."""
    result = np.zeros(X.shape[1], X.dtype)
    for i in range(len(X)):
        add(result, vector[i], X[i], X.shape[1])
    return result


@allocating
def pivoted_root(A: np.ndarray, size: int, gross: np.ndarray) -> np.ndarray:
    """Return a pivoted factor R with Rᵀ R = A, but for the block beyond ``size``.

    A may be singular.

    A pivot counts as zero once it is no more than the rounding of a sum of size ``gross``.
    """
    rest, R = matrix(len(A), len(A), A), matrix(len(A), len(A), A)
    copy_rows(rest, A, len(A))
    for k in range(size):
        best, largest = -1, 1e-15
        for i in range(size):
            if rest[i, i].real > largest * gross[i].real:
                best, largest = i, rest[i, i].real / gross[i].real
        if best < 0:
            break
        assign(R[k], 1.0 / np.sqrt(rest[best, best]), rest[best], len(A))
        for i in range(size):
            if R[k, i] != 0:
                add(rest[i], -R[k, i], R[k], len(A))
        for i in range(size):
            rest[i, best] = rest[best, i] = 0.0
    return R


@allocating
def _resized(source: np.ndarray, target: np.ndarray) -> np.ndarray:
    for i in range(min(len(source), len(target))):
        a, b = source[i], target[i]
        for j in range(min(len(a), len(b))):
            b[j] = a[j]
    return target


@kernel(reals=(2, 2), integers=(1,))
def linear_algebra(X: np.ndarray, Y: np.ndarray, routine: np.ndarray) -> np.ndarray:
    """Run one of the routines of this file on matrices that are not padded.

    PRODUCT gives Xᵀ Y. CHOLESKY gives an upper R with Rᵀ R = X, or NaN if there is none. SOLVE
    gives X⁻ᵀ Y for an upper X.
    """
    if len(X) != len(Y):
        raise ValueError("x or group has changed since this function was compiled")
    result = np.empty((X.shape[1], Y.shape[1]))
    left = _resized(X, matrix(len(X), X.shape[1], result))
    if routine[0] == CHOLESKY:
        if not cholesky(left):
            left.fill(np.nan)
        return _resized(left, result)
    right = _resized(Y, matrix(len(Y), Y.shape[1], result))
    if routine[0] == PRODUCT:
        return _resized(product(left, right, GENERAL), result)
    solve_transposed(left, right)
    return _resized(right, result)
