"""The rows reduced by the normal equations, Λ = Σ w Vᵀ V. They are quick, but may lose digits.

The unknowns are those of the sparse columns, and then one for each dense column. Λ has a last row
and column for the response.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from pymc_gaussmarkov._kernels.entries import INNOVATION
from pymc_gaussmarkov._kernels.numba_internals import allocating, inlined, inner
from pymc_gaussmarkov._kernels.regression.blocks import Pairs, new_pairs
from pymc_gaussmarkov._kernels.regression.dense import SINGULAR, matrix, mirror, tiles
from pymc_gaussmarkov._kernels.regression.pairs import add_pairs, pull_pairs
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
    add,
    assign,
    combine,
    copy_rows,
    dot,
    lanes,
    load,
    padded,
    zeros_for,
)
from pymc_gaussmarkov._kernels.vectors import aligned_zeros, item, prefetch, store, total


class SumsWork(NamedTuple):
    steps: Steps
    pairs: Pairs
    columns: Columns  # the dense ones, and the response
    saved: np.ndarray  # (segments + 1, size, width): the means before each segment
    is_column: np.ndarray  # 1 for the dense ones


@allocating
def new_work(system: System, X: np.ndarray) -> SumsWork:
    columns, like = new_columns(system, X.shape[1] + 1), system.table_bar
    saved = aligned_zeros((len(system.segments) + 1, system.size, columns.V.shape[1]), like)
    is_column = np.zeros(columns.V.shape[1], like.dtype)
    for j in range(X.shape[1]):
        is_column[j] = 1.0
    return SumsWork(new_steps(system), new_pairs(system), columns, saved, is_column)


@inner
def _fetch(lines: np.ndarray, start: int, count: int) -> None:
    """Prefetch a segment's stretch of each line, which is too short for the processor to see
    coming.
    """
    for line in range(len(lines)):
        for t in range(0, count, LANES):
            prefetch(lines, line * lines.shape[1] + start + t)


@inlined
def _read_dense(V: np.ndarray, X: np.ndarray, work: SumsWork, start: int, count: int) -> None:
    """Copy rows of X to V in whole vectors, which run over into the next rows as far as there are
    any.
    """
    k, width = X.shape[1], V.shape[1]
    for t in range(count):
        if (start + t) * k + width <= X.size:
            for j in range(0, width, lanes(V)):
                store(V, (t, j), load(work.is_column, (j,)) * load(X, (start + t, j)))
            continue
        for j in range(width):
            V[t, j] = X[start + t, j] if j < k else 0.0


@inner
def _add_segment(
    result: np.ndarray,
    gross: np.ndarray,
    gram: np.ndarray,
    cross: np.ndarray,
    system: System,
    X: np.ndarray,
    work: SumsWork,
    which: int,
) -> None:
    d, sets, segment, k = system.size, len(system.values), system.segments[which], X.shape[1]
    steps, pairs, columns, width = work.steps, work.pairs, work.columns, len(gram)
    start, count = segment[START], segment[STOP] - segment[START]
    V, bar = columns.V, columns.bar
    read_steps(system, steps, start, count, d)
    _read_dense(V, X, work, start, count)
    M = columns.M if sets else columns.M[:2]  # only sparse columns need every row's means
    whiten(steps, Columns(V, bar, M, columns.B), work.saved[which], count, d)
    if not sets:
        copy_rows(work.saved[which + 1], M[count % 2], d)
    for t in range(count):
        V[t, k] = item(system.table, (INNOVATION, start + t))
    for t in range(count):
        for j in range(0, width, lanes(V)):
            store(bar, (t, j), item(system.weights, (start + t,)) * load(V, (t, j)))
            prefetch(X, (start + count + t) * k + j)
    _fetch(system.table, start + count, count)
    for i in range(0, width, LANES):
        rows = i, min(i + LANES, k + 1)
        tiles(gram, 1.0, bar, V, np.False_, (np.int64(0), count), rows, (i, width))
    if not sets:
        return
    pull_columns(system, steps, columns, start, count, np.False_, d)
    for q in range(sets):
        for t in range(count):
            value = item(system.values, (q, start + t))
            at = unknown(system, segment, q, start + t)
            for j in range(0, width, lanes(V)):
                store(cross, (at, j), load(cross, (at, j)) + value * load(bar, (t, j)))
    add_pairs(result, gross, system, steps, pairs, which, d)


@allocating
def add_up(
    system: System, X: np.ndarray, work: SumsWork, first: int, last: int, sparse: int
) -> tuple[np.ndarray, np.ndarray]:
    """Return Λ from these segments, and the size of what was added up for each entry of its
    diagonal.
    """
    k, like = X.shape[1], system.table_bar
    result, gross = matrix(sparse + k + 1, sparse + k + 1, like), np.zeros(sparse + k, like.dtype)
    gram, cross = matrix(k + 1, k + 1, like), matrix(sparse, k + 1, like)
    for which in range(first, last):
        _add_segment(result, gross, gram, cross, system, X, work, which)
    for j in range(k + 1):
        for i in range(sparse + j + 1):
            result[i, sparse + j] = cross[i, j] if i < sparse else gram[i - sparse, j]
    for j in range(k):
        gross[sparse + j] = gram[j, j]
    mirror(result)
    return result, gross


@inner
def _pull_segment(
    rest: np.ndarray,
    slopes: np.ndarray,
    dense: np.ndarray,
    system: System,
    X: np.ndarray,
    X_bar: np.ndarray,
    work: SumsWork,
    which: int,
) -> float:
    d, sets, segment, k = system.size, len(system.values), system.segments[which], X.shape[1]
    steps, pairs, columns, width = work.steps, work.pairs, work.columns, len(dense)
    start, zero = segment[START], np.int64(0)
    V, bar, count, before = columns.V, columns.bar, segment[STOP] - start, columns.B[1]
    read_steps(system, steps, start, count, d)
    if sets:
        pull_pairs(rest, -0.5, system, steps, pairs, which, d)

    _read_dense(bar, X, work, start, count)
    for j in range(0, padded(count) * width, lanes(V)):
        store(V, (zero, j), zeros_for(V))
    for j in range(0, width, 2 * LANES):  # the triangle ends in the column of the mean
        right = min(j + 2 * LANES, width)
        rows = zero if right > k else j
        tiles(V, 1.0, bar, dense, np.True_, (rows, k), (zero, padded(count)), (j, right))
    for q in range(sets):
        for t in range(count):
            value, at = item(system.values, (q, start + t)), unknown(system, segment, q, start + t)
            for j in range(0, width, lanes(V)):
                store(V, (t, j), load(V, (t, j)) + value * load(slopes, (at, j)))
    for i in range(d):
        combine(before[i], work.saved[which, i], dense, k)
    whiten(steps, columns, before, count, d)

    squares = 0.0 * V[0, 0]
    for t in range(count):
        row, w, spread = start + t, item(system.weights, (start + t,)), zeros_for(V)
        residual = item(system.table, (INNOVATION, row)) - item(V, (t, k))
        for j in range(0, width, lanes(V)):
            v = load(work.is_column, (j,)) * load(V, (t, j))
            spread = spread + v * v
            store(bar, (t, j), -w * v)
            prefetch(X, (row - count) * k + j)
        bar[t, np.uint64(k)] = w * residual
        squares += w * residual * residual
        system.table_bar[INNOVATION, np.uint64(row)] = -w * residual
        system.table_bar[WEIGHT, np.uint64(row)] -= 0.5 * (residual * residual + total(spread))
    pull_columns(system, steps, columns, start, count, np.True_, d)
    _fetch(system.table, start - count, count)
    write_steps(system, steps, start, count, d)
    _fetch(system.table_bar, start - count, count)
    for q in range(len(system.values_bar)):
        for t in range(count):
            of_unknown = slopes[unknown(system, segment, q, start + t)]
            system.values_bar[q, start + t] += dot(bar[t], of_unknown, width)
    if len(X_bar):
        for t in range(count):
            for j in range(k):
                X_bar[start + t, j] = dot(bar[t], dense[j], width)
    return squares


@allocating
def pull_sums(
    mean: np.ndarray,
    covariance: np.ndarray,
    system: System,
    X: np.ndarray,
    X_bar: np.ndarray,
    work: SumsWork,
    first: int,
    last: int,
    sparse: int,
) -> float:
    """Write the rows' adjoints given the unknowns' posterior, and return their weighted squared
    residuals.

    The gradient of the log density is the posterior mean of that of −½ Σ w (v − V u)². There u is
    its mean, plus slopes times one normal for each dense column, plus a rest in the sparse ones.
    The first two make k + 1 columns to whiten. The rest's covariance is left in ``covariance``.
    """
    k, like, size = X.shape[1], system.table_bar, len(covariance)
    slopes, dense, row = matrix(sparse, k + 1, like), matrix(k + 1, k + 1, like), mean.copy()
    for j in range(k):
        covariance[sparse + j, sparse + j] *= 1 + SINGULAR
    for j in range(k + 1):
        pivot = covariance[sparse + j, sparse + j]
        if j == k:
            assign(row, 1.0, mean, size)
        elif pivot.real > 0:
            assign(row, 1.0 / np.sqrt(pivot), covariance[sparse + j], size)
            for i in range(sparse + k):
                if i < sparse or i > sparse + j:
                    add(covariance[i], -row[i], row, size)
        else:
            continue
        for i in range(sparse):
            slopes[i, j] = row[i]
        for i in range(j if j < k else 0, k):
            dense[i, j] = row[sparse + i]
    squares = 0.0 * mean[0]
    for which in range(last - 1, first - 1, -1):
        squares += _pull_segment(covariance, slopes, dense, system, X, X_bar, work, which)
    return squares
