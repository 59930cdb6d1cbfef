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
from pymc_gaussmarkov._methods.looped.vectors import (
    add,
    dot,
    item,
    lanes,
    load,
    prefetch,
    store,
    total,
    zeros_for,
)
from pymc_gaussmarkov._methods.regression.native.dense import matrix, mirror, tiles
from pymc_gaussmarkov._methods.regression.native.pairs import (
    Pairs,
    add_pairs,
    new_pairs,
    pull_pairs,
    sized_pairs,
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
    sized,
    sized_columns,
    sized_steps,
    unknown,
    whiten,
    write_steps,
)
from pymc_gaussmarkov._support.numba_internals import allocating, by_size, inlined, inner
from pymc_gaussmarkov._sweeps.arithmetic import LANES

# The states and the sets of sparse columns for which the loops are compiled apart.
_COMMON = ((1, 0), (2, 0), (3, 0), (1, 1), (2, 1))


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


@inlined
def _sizes(system: System) -> tuple[int, int]:
    return system.size, len(system.values)


@inner
def _fetch(lines: np.ndarray, start: int, count: int) -> None:
    """A segment's stretch of each line is too short for the processor to see it coming."""
    for line in range(len(lines)):
        for t in range(0, count, LANES):
            prefetch(lines, line * lines.shape[1] + start + t)


@inner
def _read_dense(V: np.ndarray, X: np.ndarray, start: int, count: int) -> None:
    k = X.shape[1]
    whole = k // LANES * LANES
    for t in range(count):
        for j in range(0, whole, lanes(V)):
            store(V, (t, j), load(X, (start + t, j)))
        for j in range(whole, V.shape[1], lanes(V)):
            store(V, (t, j), zeros_for(V))
    for j in range(whole, k):
        for t in range(count):
            V[t, np.uint64(j)] = item(X, (start + t, j))


@by_size(*_COMMON)
def _add_segment(
    result: np.ndarray,
    gross: np.ndarray,
    gram: np.ndarray,
    cross: np.ndarray,
    system: System,
    X: np.ndarray,
    work: Work,
    which: int,
    sizes: tuple[int, int],
) -> None:
    (d, sets), segment, k = sizes, system.segments[which], X.shape[1]
    system, steps, pairs = (
        sized(system, sets),
        sized_steps(work.steps, d),
        sized_pairs(work.pairs, d),
    )
    columns = sized_columns(work.narrow, d)
    start, count, width = segment[START], segment[STOP] - segment[START], len(gram)
    V, bar = columns.V, columns.bar
    read_steps(system, steps, start, count, d)
    _read_dense(V, X, start, count)
    whiten(steps, columns, work.saved[which], count, d)
    if not sets:
        copy_rows(work.saved[which + 1], columns.M[count], d)
    for t in range(count):
        V[t, k] = item(system.table, (RESPONSE, start + t))
    for t in range(count):
        for j in range(0, width, lanes(V)):
            store(bar, (t, j), item(system.weights, (start + t,)) * load(V, (t, j)))
            prefetch(X, (start + count + t) * k + j)
    _fetch(system.table, start + count, count)
    for i in range(0, width, LANES):
        tiles(gram, 1.0, bar, V, np.False_, (np.int64(0), count), (i, i + LANES), (i, width))
    if not sets:
        return
    pull_columns(system, steps, columns, start, count, np.False_, d)
    for q in range(sets):
        for t in range(count):
            value = item(system.values, (q, start + t))
            add(cross[unknown(system, segment, q, start + t)], value, bar[t], width)
    add_pairs(result, gross, system, steps, pairs, which, d)


@allocating
def add_up(
    system: System, X: np.ndarray, work: Work, first: int, last: int, sparse: int
) -> tuple[np.ndarray, np.ndarray]:
    """Λ from these segments; and the size of what was added up for each entry of its diagonal."""
    k, like = X.shape[1], system.table_bar
    result, gross = matrix(sparse + k + 1, sparse + k + 1, like), np.zeros(sparse + k, like.dtype)
    gram, cross = matrix(k + 1, k + 1, like), matrix(sparse, k + 1, like)
    for which in range(first, last):
        _add_segment(result, gross, gram, cross, system, X, work, which, _sizes(system))
    for j in range(k + 1):
        for i in range(sparse + j + 1):
            result[i, sparse + j] = cross[i, j] if i < sparse else gram[i - sparse, j]
    for j in range(k):
        gross[sparse + j] = gram[j, j]
    mirror(result)
    return result, gross


@by_size(*_COMMON)
def _pull_segment(
    covariance: np.ndarray,
    slopes: np.ndarray,
    dense: np.ndarray,
    system: System,
    X: np.ndarray,
    X_bar: np.ndarray,
    work: Work,
    which: int,
    sizes: tuple[int, int],
) -> float:
    (d, sets), segment, k = sizes, system.segments[which], X.shape[1]
    system, steps, pairs = (
        sized(system, sets),
        sized_steps(work.steps, d),
        sized_pairs(work.pairs, d),
    )
    columns = sized_columns(work.wide, d)
    start, count, width = segment[START], segment[STOP] - segment[START], slopes.shape[1]
    V, bar, zero = columns.V, columns.bar, np.int64(0)
    read_steps(system, steps, start, count, d)
    if sets:
        pull_pairs(covariance, -0.5, system, steps, pairs, which, d)
    _read_dense(V, X, start, count)
    for q in range(sets):
        for t in range(count):
            value = item(system.values, (q, start + t))
            add(V[t, width:], value, slopes[unknown(system, segment, q, start + t)], width)
    whiten(steps, columns, work.saved[which], count, d)

    # The residual is the response less the whitened columns times the unknowns' mean.
    squares = 0.0 * V[0, 0]
    for j in range(0, padded(count) * bar.shape[1], lanes(bar)):
        store(bar, (zero, j), zeros_for(bar))
    tiles(bar, 1.0, V, dense, np.True_, (zero, k), (zero, padded(count)), (zero, width))
    for t in range(count):
        row, w = start + t, item(system.weights, (start + t,))
        fitted = spreads = zeros_for(V)
        for j in range(0, width, lanes(V)):
            v, on_v = load(V, (t, j)), load(bar, (t, j))
            other = load(V, (t, width + j)) if sets else zeros_for(V)
            fitted, spreads = fitted + v * load(dense, (k, j)), spreads + v * (on_v + 2.0 * other)
        residual, spread = item(system.table, (RESPONSE, row)) - total(fitted), total(spreads)
        if sets:
            residual -= item(V, (t, width + k))
        for j in range(0, width, lanes(V)):
            on_v = residual * load(dense, (k, j)) - load(bar, (t, j))
            if sets:
                on_v = on_v - load(V, (t, width + j))
                store(bar, (t, width + j), -w * load(V, (t, j)))
            store(bar, (t, j), w * on_v)
            prefetch(X, (row - count) * k + j)
        if sets:
            bar[t, width + k] = w * residual
        squares += w * residual * residual
        system.table_bar[RESPONSE, row] = -w * residual
        system.table_bar[WEIGHT, row] -= 0.5 * (residual * residual + spread)
    pull_columns(system, steps, columns, start, count, np.True_, d)
    _fetch(system.table, start - count, count)
    write_steps(system, steps, start, count, d)
    _fetch(system.table_bar, start - count, count)
    for q in range(len(system.values_bar)):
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
    squares = 0.0 * mean[0]
    for which in range(last - 1, first - 1, -1):
        squares += _pull_segment(
            covariance, slopes, dense, system, X, X_bar, work, which, _sizes(system)
        )
    return squares
