"""The rows reduced by QR: each is rotated into a triangular root of Λ.

No sum of squares is formed, so a wide prior or a very precise row costs no digits, and a row may be
exact: a constraint, with no variance at all. A row costs the square of all the unknowns.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from pymc_gaussmarkov._kernels.entries import INNOVATION
from pymc_gaussmarkov._kernels.numba_internals import allocating, inner
from pymc_gaussmarkov._kernels.regression.system import (
    START,
    STOP,
    WEIGHT,
    Columns,
    Steps,
    System,
    new_columns,
    new_steps,
    pull_columns,
    read_steps,
    unknown,
    whiten,
    write_steps,
)
from pymc_gaussmarkov._kernels.regression.vectors import (
    LANES,
    assign,
    clear,
    copy_rows,
    dot,
    lanes,
    load,
)
from pymc_gaussmarkov._kernels.tolerances import CANCELLED, CONSTRAINT_ROUNDING, FADED
from pymc_gaussmarkov._kernels.vectors import aligned_zeros, store


@inner
def _mix(p: np.ndarray, n: np.ndarray, a: float, b: float, c: float, d: float, first: int) -> None:
    """Replace the rows p and n by a p + b n and c p + d n, from the entry ``first`` on."""
    for j in range(first, len(p), lanes(p)):
        one, other = load(p, (j,)), load(n, (j,))
        store(p, (j,), a * one + b * other)
        store(n, (j,), c * one + d * other)


@inner
def fold(R: np.ndarray, row: np.ndarray, is_exact: bool, turns: np.ndarray) -> None:
    """Rotate a row into the triangular R, whose last row marks the exact ones.

    ``turns`` gets each 2 × 2 step.

    An exact row takes the place of one that is not, and is only ever subtracted from others. One
    that earlier exact rows determine vanishes, as it adds nothing to the log density.
    """
    for j in range(len(turns)):
        entry, pivot, turn = row[j], R[j, j], turns[j]
        turn[0], turn[1], turn[2], turn[3] = 1.0, 0.0, 0.0, 1.0
        if entry == 0 or (abs(entry.real) < FADED and (pivot.real == 0 or is_exact)):
            continue
        if R[-1, j] != 0:
            turn[2] = -entry / pivot
        elif is_exact:
            turn[0], turn[1], turn[2], turn[3] = 0.0, 1.0, 1.0, -pivot / entry
            R[-1, j], is_exact = 1.0, False
        else:
            scale = 1.0 / max(abs(entry.real), abs(pivot.real))
            entry, pivot = scale * entry, scale * pivot
            inverse = 1.0 / np.sqrt(entry * entry + pivot * pivot)
            turn[0], turn[1] = pivot * inverse, entry * inverse
            turn[2], turn[3] = -turn[1], turn[0]
        _mix(R[j], row, turn[0], turn[1], turn[2], turn[3], j // LANES * LANES)
        row[j] = 0.0
        if is_exact:
            for k in range(j + 1, len(turns)):
                if abs(row[k].real) <= CONSTRAINT_ROUNDING * abs((turn[2] * R[j, k]).real):
                    row[k] -= row[k].real


@inner
def unfold(R_bar: np.ndarray, row_bar: np.ndarray, turns: np.ndarray) -> None:
    """Run the adjoint of :func:`fold` with its steps held fixed.

    The log density is the same for any such steps.
    """
    clear(row_bar, len(row_bar))
    for j in range(len(turns) - 1, -1, -1):
        turn = turns[j]
        if turn[2] != 0:
            _mix(R_bar[j], row_bar, turn[0], turn[2], turn[1], turn[3], np.int64(0))


@inner
def read_sparse(system: System, V: np.ndarray, segment: np.ndarray) -> None:
    """Write a segment's sparse columns out in V."""
    for row in range(segment[START], segment[STOP]):
        whitened = V[row - segment[START]]
        clear(whitened, len(whitened))
        for q in range(len(system.values)):
            if system.reads[q, row] >= 0:
                whitened[unknown(system, segment, q, row)] += system.values[q, row]


class Rotations(NamedTuple):
    """The working arrays of the QR factorisation.

    The rotations of all the rows would be too many to keep, so they are made a stretch at a time.
    """

    steps: Steps
    columns: Columns
    saved: np.ndarray  # the means before each segment
    stretches: np.ndarray  # the first segment of each, and the end
    roots: np.ndarray  # R before each stretch, and after the last
    turns: np.ndarray  # (rows of a stretch, unknowns + 1, 4)
    first: int
    sparse: int


@allocating
def new_rotations(system: System, X: np.ndarray, first: int, last: int, sparse: int) -> Rotations:
    size, like, segments = sparse + X.shape[1] + 1, system.table_bar, system.segments
    wanted = np.sqrt((segments[last - 1, STOP] - segments[first, START]) * size / 4)
    stretches, count, most = np.full(last - first + 1, first), 0, 0
    for which in range(first, last):
        rows = segments[which, STOP] - segments[stretches[count], START]
        if rows >= wanted or which == last - 1:
            count, most = count + 1, max(most, rows)
            stretches[count] = which + 1
    columns = new_columns(system, size)
    width = columns.V.shape[1]
    return Rotations(
        new_steps(system),
        columns,
        aligned_zeros((last - first + 1, system.size, width), like),
        stretches[: count + 1],
        aligned_zeros((count + 1, width + 1, width), like),
        aligned_zeros((most, size, 4), like),
        first,
        sparse,
    )


@inner
def _is_rounding(columns: Columns, t: int, j: int, count: int, a: np.ndarray) -> bool:
    """Return whether row t's innovation in column j is only rounding, beside what the column has
    held.
    """
    largest = 0.0
    for i in range(len(a)):
        largest += abs((a[i] * columns.M[t, i, j]).real)
    if columns.V[t, j].real != 0:
        for row in range(count):
            largest = max(largest, abs(columns.bar[row, j].real), abs(columns.V[row, j].real))
    return abs(columns.V[t, j].real) <= CONSTRAINT_ROUNDING * largest


@inner
def _whiten_segment(system: System, X: np.ndarray, work: Rotations, which: int) -> None:
    """Compute a segment's whitened columns V, with zeros for what rounding leaves of a repeated
    row.
    """
    segment, V, H, d = system.segments[which], work.columns.V, work.columns.bar, system.size
    start, count, size = segment[START], segment[STOP] - segment[START], work.turns.shape[1]
    read_steps(system, work.steps, start, count, d)
    read_sparse(system, V, segment)
    for t in range(count):
        for j in range(X.shape[1]):
            V[t, work.sparse + j] = X[start + t, j]
    copy_rows(H, V, count)
    whiten(work.steps, work.columns, work.saved[which - work.first], count, d)
    copy_rows(work.saved[which - work.first + 1], work.columns.M[count], d)
    for t in range(count):
        is_exact = system.weights[start + t].real == np.inf
        for j in range(size):
            is_repeat = is_exact and _is_rounding(work.columns, t, j, count, work.steps.a[t])
            if is_repeat or abs(V[t, j].real) <= CANCELLED * abs(H[t, j].real):
                V[t, j] -= V[t, j].real
    for t in range(count):
        V[t, size - 1] = system.table[INNOVATION, start + t]


@inner
def _root_of(weight: float) -> float:
    return np.sqrt(weight) if weight.real < np.inf else 1.0


@inner
def _fold_stretch(system: System, X: np.ndarray, work: Rotations, stretch: int) -> None:
    R, V, spare = work.roots[stretch + 1], work.columns.V, work.columns.bar[0]
    copy_rows(R, work.roots[stretch], len(R))
    top = system.segments[work.stretches[stretch], START]
    for which in range(work.stretches[stretch], work.stretches[stretch + 1]):
        _whiten_segment(system, X, work, which)
        start = system.segments[which, START]
        for row in range(start, system.segments[which, STOP]):
            weight = system.weights[row]
            assign(spare, _root_of(weight), V[row - start], len(spare))
            fold(R, spare, weight.real == np.inf, work.turns[row - top])


@allocating
def rotate(system: System, X: np.ndarray, work: Rotations) -> np.ndarray:
    """Return the triangular root R of all the rows, as :func:`fold` keeps it."""
    for stretch in range(len(work.stretches) - 1):
        _fold_stretch(system, X, work, stretch)
    return work.roots[-1]


@inner
def pull_rotations(
    R_bar: np.ndarray, system: System, X: np.ndarray, X_bar: np.ndarray, work: Rotations
) -> None:
    """Run the adjoint of :func:`rotate`."""
    V, bar, d, last = work.columns.V, work.columns.bar, system.size, work.turns.shape[1] - 1
    for stretch in range(len(work.stretches) - 2, -1, -1):
        _fold_stretch(system, X, work, stretch)
        top = system.segments[work.stretches[stretch], START]
        for which in range(work.stretches[stretch + 1] - 1, work.stretches[stretch] - 1, -1):
            segment = system.segments[which]
            start, count = segment[START], segment[STOP] - segment[START]
            _whiten_segment(system, X, work, which)
            for t in range(count - 1, -1, -1):
                weight = system.weights[start + t]
                root = _root_of(weight)
                unfold(R_bar, bar[t], work.turns[start + t - top])
                if 0 < weight.real < np.inf:
                    system.table_bar[WEIGHT, start + t] = dot(bar[t], V[t], V.shape[1]) / (2 * root)
                assign(bar[t], root, bar[t], V.shape[1])
                system.table_bar[INNOVATION, start + t] = bar[t, last]
                bar[t, last] = V[t, last] = 0.0
            pull_columns(system, work.steps, work.columns, start, count, np.True_, d)
            write_steps(system, work.steps, start, count, d)
            for t in range(count):
                for q in range(len(system.values_bar)):
                    system.values_bar[q, start + t] = bar[t, unknown(system, segment, q, start + t)]
                if len(X_bar):
                    for j in range(X.shape[1]):
                        X_bar[start + t, j] = bar[t, work.sparse + j]
