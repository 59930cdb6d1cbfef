"""The smoother's response to many columns, reduced to the sums that variances need."""

from __future__ import annotations

import numpy as np

from pymc_gaussmarkov._kernels.compiling import kernel
from pymc_gaussmarkov._kernels.numba_internals import inner
from pymc_gaussmarkov._kernels.regression.layout import row_system, unpack
from pymc_gaussmarkov._kernels.regression.system import (
    SMALL,
    START,
    STOP,
    Columns,
    Steps,
    move,
    new_columns,
    new_steps,
    read_steps,
    whiten,
)
from pymc_gaussmarkov._kernels.regression.vectors import (
    LANES,
    clear,
    copy_rows,
    lanes,
    load,
    zeros_for,
)
from pymc_gaussmarkov._kernels.vectors import aligned_zeros, item, store, total


@inner
def _combine(
    V: np.ndarray,
    values: np.ndarray,
    unknowns: np.ndarray,
    basis: np.ndarray,
    start: int,
    count: int,
) -> None:
    """Set each row of V to its values times the basis' rows: those that it names, and then the last
    ones.
    """
    sets, shift = unknowns.shape[1], len(basis) - values.shape[1]
    for t in range(count):
        for j in range(0, V.shape[1], lanes(V)):
            store(V, (t, j), zeros_for(V))
        for q in range(values.shape[1]):
            value = item(values, (start + t, q))
            at = item(unknowns, (start + t, q)) if q < sets else shift + q
            if value != 0:
                for j in range(0, V.shape[1], lanes(V)):
                    store(V, (t, j), load(V, (t, j)) + value * load(basis, (at, j)))


@inner
def _reduce(
    sums: np.ndarray,
    weights: np.ndarray,
    gains: np.ndarray,
    steps: Steps,
    columns: Columns,
    start: int,
    count: int,
) -> None:
    """Smooth a segment's columns, and write each row's three sums.

    ``columns.bar`` has the readout's own response, and B is de Jong's ρ, negated.
    """
    V, M, B, d = columns.V, columns.M, columns.B, steps.K.shape[1]
    for t in range(count - 1, -1, -1):
        row, here, there = start + t, (start + t) & 1, (start + t + 1) & 1
        misses = products = scores = zeros_for(V)
        for c in range(0, V.shape[1], LANES):
            miss, score = load(columns.bar, (t, c)), item(weights, (row,)) * load(V, (t, c))
            for i in range(d):
                miss = miss - item(gains, (i, row)) * load(M, (t + 1, i, c))
                miss = miss + item(gains, (d + i, row)) * load(B, (there, i, c))
                score = score + item(steps.K, (t, i)) * load(B, (there, i, c))
            store(columns.bar, (t, c), score)
            if d <= SMALL:
                for j in range(d):
                    earlier = zeros_for(V) - item(steps.a, (t, j)) * score
                    for i in range(d):
                        earlier = earlier + item(steps.A, (t, i, j)) * load(B, (there, i, c))
                    store(B, (here, j, c), earlier)
            misses, scores = misses + miss * miss, scores + score * score
            products = products + miss * score
        if d > SMALL:
            move(B[here], B[there], columns.bar[t], steps, t, np.True_)
        sums[0, row], sums[1, row], sums[2, row] = total(misses), total(products), total(scores)


@kernel(reals=(2, 2, 2, 2, 2, 2), integers=(2, 2, 2, 1))
def responses(
    table: np.ndarray,
    gains: np.ndarray,
    values: np.ndarray,
    basis: np.ndarray,
    asked_values: np.ndarray,
    asked_basis: np.ndarray,
    unknowns: np.ndarray,
    asked_unknowns: np.ndarray,
    places: np.ndarray,
    layout: np.ndarray,
) -> np.ndarray:
    """Return Σ D², Σ D U and Σ U² for each row, over the columns of the bases, which are whole
    vectors.

    D is the readout's regressed part less the smoothed readout of the rows' column, and U is that
    column's score. ``gains`` has the readout c, and then the filtered P c.
    """
    system = row_system(table, values, values[:0], places, unpack(layout))
    steps, columns, d = new_steps(system), new_columns(system, basis.shape[1]), system.size
    saved = aligned_zeros((len(system.segments) + 1, d, basis.shape[1]), system.table_bar)
    sums, count = np.empty((3, len(values))), len(system.segments)
    for turn in range(2 * count):
        which = turn if turn < count else 2 * count - 1 - turn
        start = system.segments[which, START]
        rows = system.segments[which, STOP] - start
        read_steps(system, steps, start, rows, d)
        _combine(columns.V, values, unknowns, basis, start, rows)
        whiten(steps, columns, saved[which], rows, d)
        if turn < count:
            copy_rows(saved[which + 1], columns.M[rows], d)
        else:
            _combine(columns.bar, asked_values, asked_unknowns, asked_basis, start, rows)
            _reduce(sums, system.weights, gains, steps, columns, start, rows)
    return sums


@kernel(reals=(2, 2), integers=(2, 2, 1, 1, 1))
def column_innovations(
    table: np.ndarray,
    values: np.ndarray,
    unknowns: np.ndarray,
    places: np.ndarray,
    layout: np.ndarray,
    wanted: np.ndarray,
    sizes: np.ndarray,
) -> np.ndarray:
    """Return the innovations of each unknown's column, at the ``wanted`` rows, which are sorted.

    ``values`` and ``unknowns`` are as for :func:`responses`, and there are ``sizes[0]`` unknowns.
    """
    system, size, sets = (
        row_system(table, values, values[:0], places, unpack(layout)),
        sizes[0],
        unknowns.shape[1],
    )
    steps, columns, d = new_steps(system), new_columns(system, size), system.size
    V, result, found = columns.V, np.empty((len(wanted), size)), 0
    before = aligned_zeros((np.int64(1), d, V.shape[1]), system.table_bar)[0]
    for segment in system.segments:
        start, rows = segment[START], segment[STOP] - segment[START]
        read_steps(system, steps, start, rows, d)
        for t in range(rows):
            clear(V[t], V.shape[1])
            for q in range(values.shape[1]):
                at = unknowns[start + t, q] if q < sets else size - values.shape[1] + q
                V[t, at] += values[start + t, q]
        whiten(steps, columns, before, rows, d)
        copy_rows(before, columns.M[rows], d)
        while found < len(wanted) and wanted[found] < start + rows:
            for j in range(size):
                store(result, (found, j), item(V, (wanted[found] - start, j)))
            found += 1
    return result
