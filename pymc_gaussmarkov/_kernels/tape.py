"""Square matrices that remember how they were made, so that one loop gives every adjoint.

A matrix is known by its position on the tape. The numbers may be complex, for second derivatives.
Rows are padded with zeros to whole SIMD vectors.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from pymc_gaussmarkov._kernels import vectors
from pymc_gaussmarkov._kernels.numba_internals import allocating, inner
from pymc_gaussmarkov._kernels.vectors import aligned_empty, item, lanes, load, padded, store

ZERO, IDENTITY, _SPARE, _OTHER, _FLIPPED, FIRST_LEAF = np.arange(6)
PLAIN, LEFT, RIGHT, BOTH, NEGATIVE = np.arange(5)  # bits: which factors are transposed; the sign
_PRODUCT, _ROOT, _INVERSE = np.arange(3)


class Tape(NamedTuple):
    values: np.ndarray
    bars: np.ndarray
    steps: np.ndarray  # each matrix's operation, two arguments, bits, and what is added
    used: np.ndarray


@allocating
def new_tape(length: int, size: int, like: np.ndarray) -> Tape:
    values = aligned_empty((length, size, padded(size)), like)  # each is cleared as it is recorded
    bars = aligned_empty((length, size, padded(size)), like)
    for k in range(FIRST_LEAF):
        clear(values[k])
        clear(bars[k])
    for i in range(size):
        values[IDENTITY, i, i] = 1.0
    return Tape(values, bars, np.empty((length, 5), np.int64), np.zeros(1, np.int64))


@inner
def clear(matrix: np.ndarray) -> None:
    vectors.clear(matrix, matrix.size)


@inner
def _cleared(matrix: np.ndarray) -> np.ndarray:
    """Clear a matrix and return it. A caller that counts references would free it too soon."""
    clear(matrix)
    return matrix


@inner
def add_to(target: np.ndarray, matrix: np.ndarray) -> None:
    """Add a square matrix to another. Either may be padded."""
    for i in range(len(target)):
        for j in range(len(target)):
            target[i, j] += matrix[i, j]


@inner
def restart(tape: Tape, leaves: int) -> None:
    """Empty the tape, leaving its constants and some matrices of zeros for the caller to fill."""
    tape.used[0] = FIRST_LEAF + leaves
    for k in range(FIRST_LEAF, tape.used[0]):
        clear(tape.values[k])
        clear(tape.bars[k])


@inner
def _add_product(tape: Tape, target: np.ndarray, a: np.ndarray, b: np.ndarray, bits: int) -> None:
    d, sign = len(a), -1.0 if bits & NEGATIVE else 1.0
    if bits & RIGHT:
        flipped = tape.values[_FLIPPED]
        for i in range(d):
            for j in range(d):
                store(flipped, (j, i), item(b, (i, j)))
        b = flipped
    across, down = (1, a.shape[1]) if bits & LEFT else (a.shape[1], 1)
    for i in range(d):
        for j in range(0, target.shape[1], lanes(target)):
            sums = vectors.zeros_for(target)
            for k in range(d):
                sums = sums + item(a, (i * across + k * down,)) * load(b, (k, j))
            store(target, (i, j), load(target, (i, j)) + sign * sums)


@inner
def _add(target: np.ndarray, matrix: np.ndarray) -> None:
    vectors.add(target, 1.0, matrix, target.size)


@inner
def _record(tape: Tape, step: tuple[int, ...]) -> int:
    k = tape.used[0]
    tape.used[0] += 1
    for i in range(5):
        tape.steps[k, i] = step[i]
    clear(tape.values[k])
    clear(tape.bars[k])
    return k


@inner
def product(tape: Tape, a: int, b: int, bits: int, added: int) -> int:
    k, values = _record(tape, (_PRODUCT, a, b, bits, added)), tape.values
    _add(values[k], values[added])
    _add_product(tape, values[k], values[a], values[b], bits)
    return k


@inner
def root_of_sum(tape: Tape, a: int, b: int) -> int:
    """Record the upper triangular G with G Gᵀ = A Aᵀ + B Bᵀ, which must be positive definite.

    G is found by Givens rotations. The sum itself is recorded only for the adjoint.
    """
    total = product(tape, a, a, RIGHT, product(tape, b, b, RIGHT, ZERO))
    k, values = _record(tape, (_ROOT, total, ZERO, PLAIN, ZERO)), tape.values
    G, rest = values[k], _cleared(values[_SPARE])
    _add(G, values[a])
    _add(rest, values[b])
    for i in range(len(G) - 1, -1, -1):
        for j in range(len(G) + i):
            other, column = (rest, j) if j < len(G) else (G, j - len(G))
            size = np.sqrt(G[i, i] * G[i, i] + other[i, column] * other[i, column])
            cosine, sine = G[i, i] / size, other[i, column] / size
            if size.real > 0:
                for m in range(i + 1):
                    kept, dropped = G[m, i], other[m, column]
                    G[m, i] = cosine * kept + sine * dropped
                    other[m, column] = cosine * dropped - sine * kept
            other[i, column] = 0.0
    return k


@inner
def _invert(X: np.ndarray, R: np.ndarray) -> None:
    for i in range(len(R) - 1, -1, -1):
        for j in range(i, len(R)):
            rest = (i == j) + 0.0 * R[i, i]
            for m in range(i + 1, j + 1):
                rest -= R[i, m] * X[m, j]
            X[i, j] = rest / R[i, i]


@inner
def inverse(tape: Tape, a: int) -> int:
    """Record the inverse of an upper triangular matrix."""
    k = _record(tape, (_INVERSE, a, ZERO, PLAIN, ZERO))
    _invert(tape.values[k], tape.values[a])
    return k


@inner
def _pull_root(tape: Tape, k: int, a: int) -> None:
    """Add G⁻ᵀ S G⁻¹ to A's adjoint, where the symmetric S has half the upper triangle of Gᵀ Ḡ."""
    G, S, X = tape.values[k], _cleared(tape.values[_SPARE]), _cleared(tape.values[_OTHER])
    _add_product(tape, S, G, tape.bars[k], LEFT)
    for i in range(len(G)):
        for j in range(i, len(G)):
            S[i, j] = S[j, i] = 0.5 * S[i, j]
    _invert(X, G)
    _add_product(tape, _cleared(tape.bars[_SPARE]), S, X, PLAIN)
    _add_product(tape, tape.bars[a], X, tape.bars[_SPARE], LEFT)


@inner
def pullback(tape: Tape, leaves: int) -> None:
    """Go back along the tape, from the adjoints of the results to those of the leaves."""
    values, bars = tape.values, tape.bars
    for k in range(tape.used[0] - 1, FIRST_LEAF + leaves - 1, -1):
        a, b, bits = tape.steps[k, 1], tape.steps[k, 2], tape.steps[k, 3]
        if tape.steps[k, 0] == _ROOT:
            _pull_root(tape, k, a)
        elif tape.steps[k, 0] == _INVERSE:
            _add_product(tape, _cleared(values[_SPARE]), values[k], bars[k], LEFT)
            _add_product(tape, bars[a], values[_SPARE], values[k], RIGHT | NEGATIVE)
        else:
            _add(bars[tape.steps[k, 4]], bars[k])
            sign = bits & NEGATIVE
            if bits & LEFT:
                _add_product(
                    tape, bars[a], values[b], bars[k], sign | (BOTH if bits & RIGHT else RIGHT)
                )
            else:
                _add_product(
                    tape, bars[a], bars[k], values[b], sign | (PLAIN if bits & RIGHT else RIGHT)
                )
            if bits & RIGHT:
                _add_product(
                    tape, bars[b], bars[k], values[a], sign | (BOTH if bits & LEFT else LEFT)
                )
            else:
                _add_product(
                    tape, bars[b], values[a], bars[k], sign | (PLAIN if bits & LEFT else LEFT)
                )
