"""The quick way through the rows: the normal equations, Λ = Σ w Vᵀ V.

The unknowns are those of the sparse columns, and then one for each dense column. Λ has a last row
and column for the response.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from pymc_gaussmarkov._methods.looped.banded import copy_rows
from pymc_gaussmarkov._methods.looped.plan import padded
from pymc_gaussmarkov._methods.looped.segment import aligned_zeros
from pymc_gaussmarkov._methods.looped.vectors import add, assign, clear, dot, item
from pymc_gaussmarkov._methods.regression.native.dense import matrix, mirror, tiles
from pymc_gaussmarkov._methods.regression.native.pairs import (
    Pairs,
    add_pairs,
    new_pairs,
    pull_pairs,
)
from pymc_gaussmarkov._methods.regression.native.system import (
    RESPONSE,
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
from pymc_gaussmarkov._support.numba_internals import allocating, inner
from pymc_gaussmarkov._sweeps.arithmetic import LANES


class Work(NamedTuple):
    steps: Steps
    pairs: Pairs
    narrow: Columns  # the dense columns and the response
    wide: Columns  # those, and with sparse columns as many again
    saved: np.ndarray  # (segments + 1, size, width): the means before each segment


@allocating
def new_work(system: System, X: np.ndarray) -> Work:
    width = padded(X.shape[1] + 1)
    narrow = new_columns(system, width)
    wide = new_columns(system, 2 * width) if len(system.values) else narrow
    shape = len(system.segments) + 1, system.size, wide.V.shape[1]
    saved = aligned_zeros(shape, system.table_bar)
    return Work(new_steps(system), new_pairs(system), narrow, wide, saved)


@inner
def _read_dense(V: np.ndarray, X: np.ndarray, start: int, count: int) -> None:
    k = X.shape[1]
    whole = k // LANES * LANES
    for t in range(count):
        assign(V[t], 1.0, X[start + t], whole)
        clear(V[t, whole:], V.shape[1] - whole)
        for j in range(whole, k):
            V[t, np.uint64(j)] = item(X, (start + t, j))


@inner
def _add_segment(
    result: np.ndarray,
    gross: np.ndarray,
    gram: np.ndarray,
    cross: np.ndarray,
    system: System,
    X: np.ndarray,
    work: Work,
    which: int,
    d: int,
) -> None:
    segment, columns, k = system.segments[which], work.narrow, X.shape[1]
    start, count, width = segment[START], segment[STOP] - segment[START], len(gram)
    V, bar, sets = columns.V, columns.bar, len(system.values)
    read_steps(system, work.steps, start, count, d)
    _read_dense(V, X, start, count)
    whiten(work.steps, columns, work.saved[which], count, d)
    if not sets:
        copy_rows(work.saved[which + 1], columns.M[count], d)
    for t in range(count):
        V[t, k] = item(system.table, (RESPONSE, start + t))
    for t in range(count):
        assign(bar[t], item(system.table, (WEIGHT, start + t)), V[t], width)
    for i in range(0, width, LANES):
        tiles(gram, 1.0, bar, V, np.False_, (np.int64(0), count), (i, i + LANES), (i, width))
    if not sets:
        return
    pull_columns(system, work.steps, columns, start, count, d, np.False_)
    for q in range(sets):
        for t in range(count):
            value = item(system.values, (q, start + t))
            add(cross[unknown(system, segment, q, start + t)], value, bar[t], width)
    add_pairs(result, gross, system, work.steps, work.pairs, which, d)


@allocating
def add_up(
    system: System, X: np.ndarray, work: Work, first: int, last: int, sparse: int
) -> tuple[np.ndarray, np.ndarray]:
    """Λ from these segments; and the size of what was added up for each entry of its diagonal."""
    k, like = X.shape[1], system.table_bar
    result, gross = matrix(sparse + k + 1, sparse + k + 1, like), np.zeros(sparse + k, like.dtype)
    gram, cross = matrix(k + 1, k + 1, like), matrix(sparse, k + 1, like)
    for which in range(first, last):
        if system.size == 1:  # a copy of the loops for the commonest size, without their overhead
            _add_segment(result, gross, gram, cross, system, X, work, which, 1)
        else:
            _add_segment(result, gross, gram, cross, system, X, work, which, system.size)
    for j in range(k + 1):
        for i in range(sparse + j + 1):
            result[i, sparse + j] = cross[i, j] if i < sparse else gram[i - sparse, j]
    for j in range(k):
        gross[sparse + j] = gram[j, j]
    mirror(result)
    return result, gross


@inner
def _pull_segment(
    covariance: np.ndarray,
    slopes: np.ndarray,
    dense: np.ndarray,
    system: System,
    X: np.ndarray,
    X_bar: np.ndarray,
    work: Work,
    which: int,
    d: int,
) -> float:
    segment, columns, k = system.segments[which], work.wide, X.shape[1]
    start, count, width = segment[START], segment[STOP] - segment[START], slopes.shape[1]
    V, bar, sets, zero = columns.V, columns.bar, len(system.values), np.int64(0)
    read_steps(system, work.steps, start, count, d)
    if sets:
        pull_pairs(covariance, -0.5, system, work.steps, work.pairs, which, d)
    _read_dense(V, X, start, count)
    for q in range(sets):
        for t in range(count):
            value = item(system.values, (q, start + t))
            add(V[t, width:], value, slopes[unknown(system, segment, q, start + t)], width)
    whiten(work.steps, columns, work.saved[which], count, d)

    # The residual is the response less the whitened columns times the unknowns' mean.
    mean, squares = dense[k], 0.0 * V[0, 0]
    for t in range(padded(count)):
        clear(bar[t], bar.shape[1])
    tiles(bar, 1.0, V, dense, np.True_, (zero, k), (zero, padded(count)), (zero, width))
    for t in range(count):
        row, w = start + t, item(system.table, (WEIGHT, start + t))
        residual = item(system.table, (RESPONSE, row)) - dot(V[t], mean, width)
        spread = dot(V[t], bar[t], width)
        if sets:
            residual -= V[t, width + k]
            spread += 2.0 * dot(V[t], V[t, width:], width)
            add(bar[t], 1.0, V[t, width:], width)
            assign(bar[t, width:], -w, V[t], width)
            bar[t, width + k] = w * residual
        add(bar[t], -residual, mean, width)
        assign(bar[t], -w, bar[t], width)
        squares += w * residual * residual
        system.table_bar[RESPONSE, row] = -w * residual
        system.table_bar[WEIGHT, row] -= 0.5 * (residual * residual + spread)
    pull_columns(system, work.steps, columns, start, count, d, np.True_)
    write_steps(system, work.steps, start, count, d)
    for q in range(sets):
        for t in range(count):
            own = slopes[unknown(system, segment, q, start + t)]
            system.values_bar[q, start + t] += dot(bar[t, width:], own, width)
    for t in range(count * (len(X_bar) > 0)):
        for j in range(k):
            X_bar[start + t, j] = bar[t, j]
    return squares


@allocating
def pull_sums(
    mean: np.ndarray,
    covariance: np.ndarray,
    system: System,
    X: np.ndarray,
    X_bar: np.ndarray,
    work: Work,
    first: int,
    last: int,
    sparse: int,
) -> float:
    """Given the unknowns' posterior: the rows' adjoints, and their weighted squared residuals.

    The gradient of the log density is the posterior mean of that of −½ Σ w (v − V u)².
    """
    k, like = X.shape[1], system.table_bar
    slopes, dense = matrix(sparse, k + 1, like), matrix(k + 1, k + 1, like)
    for j in range(k):
        dense[k, j] = mean[sparse + j]
        for i in range(k):
            dense[i, j] = covariance[sparse + i, sparse + j]
    for i in range(sparse):
        slopes[i, k] = mean[i]
        for j in range(k):
            slopes[i, j] = covariance[i, sparse + j]
    squares, d = 0.0 * mean[0], system.size
    for which in range(last - 1, first - 1, -1):
        if d == 1:
            squares += _pull_segment(covariance, slopes, dense, system, X, X_bar, work, which, 1)
        else:
            squares += _pull_segment(covariance, slopes, dense, system, X, X_bar, work, which, d)
    return squares
