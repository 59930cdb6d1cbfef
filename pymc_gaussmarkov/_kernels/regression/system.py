"""A filter whose gains are known, as a linear system that whitens columns.

With M the state's mean for each column and H a row of the columns, the innovations are
V = H − aᵀ M, where a = Aᵀ h, and the next means are A M + K V. Row t has the weight w = 1 / S.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from pymc_gaussmarkov._kernels.entries import GAINS, LINE, OF_H, VARIANCE, J, locate, read_entry
from pymc_gaussmarkov._kernels.numba_internals import allocating, inlined, inner
from pymc_gaussmarkov._kernels.regression.vectors import (
    LANES,
    assign,
    clear,
    copy_rows,
    lanes,
    load,
    padded,
    zeros_for,
)
from pymc_gaussmarkov._kernels.vectors import aligned_zeros, item, store, total

# A missing row has the weight 0, and one that the filter leaves no variance has an infinite weight.
# In the table's adjoint, the line of the variances has the adjoint of the weights.
WEIGHT = VARIANCE

# The columns of a segment: its rows, and the stretch of ``patterns`` that lists its sparse
# unknowns.
START, STOP, FROM, TO = range(4)

SMALL = 4  # states, up to which it is quicker to multiply by all of A than to follow its entries


class System(NamedTuple):
    size: int  # of the state
    table: np.ndarray  # (lines, rows)
    weights: np.ndarray
    values: np.ndarray  # (sets, rows): a row has one entry in each set of sparse columns
    reads: np.ndarray  # (sets + 1, rows): its place in the pattern, or −1; then 1 at a new series
    entries: np.ndarray
    places: np.ndarray  # (layers, rows): where each layer's block starts
    segments: np.ndarray  # with sparse columns, each is a number of whole series
    patterns: np.ndarray
    table_bar: np.ndarray
    values_bar: np.ndarray


class Steps(NamedTuple):
    """A segment's matrices and their adjoints. Each has the shape ``(rows, size, size or 1)``."""

    A: np.ndarray
    h: np.ndarray
    a: np.ndarray
    K: np.ndarray
    A_bar: np.ndarray
    a_bar: np.ndarray
    K_bar: np.ndarray
    links: np.ndarray  # (rows, entries, 2): where A's entries are, if the state is large


class Columns(NamedTuple):
    V: np.ndarray  # (rows, width): H, and then V
    bar: np.ndarray  # likewise, the adjoint of V and then that of H
    M: np.ndarray  # (rows + 1, size, width), before each row
    B: np.ndarray  # (2, size, width): the adjoint of M, and a spare one


@inner
def longest(system: System) -> tuple[int, int]:
    """Return the most rows, and the most sparse unknowns, of any segment."""
    rows = width = 0
    for segment in system.segments:
        rows = max(rows, segment[STOP] - segment[START])
        width = max(width, segment[TO] - segment[FROM])
    return rows, width


@allocating
def new_steps(system: System) -> Steps:
    rows, d, kind = padded(longest(system)[0]), system.size, system.table.dtype
    square, flat = np.zeros((2, rows, d, d), kind), np.zeros((5, rows, d), kind)
    links = np.zeros((rows, len(system.entries), 2), np.int64)
    return Steps(square[0], flat[0], flat[1], flat[2], square[1], flat[3], flat[4], links)


@allocating
def new_columns(system: System, width: int) -> Columns:
    rows, d, like = padded(longest(system)[0]), system.size, system.table_bar
    both, width = aligned_zeros((2, rows, padded(width)), like), padded(width)
    means = aligned_zeros((rows + 1, d, width), like)
    return Columns(both[0], both[1], means, aligned_zeros((2, d, width), like))


@inlined
def read_steps(system: System, steps: Steps, start: int, count: int, d: int) -> None:
    """Fill in a segment's A, h, a and K from the table, and clear their adjoints."""
    A, h, table = steps.A, steps.h, system.table
    is_dense = d <= SMALL or len(system.values) > 0  # sparse columns give all of A an adjoint
    # The rows are the inner loop throughout, since a loop over a few states costs more to start
    # than to run.
    if is_dense:
        clear(A, padded(count) * d * d)
        clear(steps.A_bar, padded(count) * d * d)
    else:
        for e in range(len(system.entries)):
            for t in range(count):
                at = t, item(steps.links, (t, e, 0)), item(steps.links, (t, e, 1))
                store(A, at, 0.0)
                store(steps.A_bar, at, 0.0)
    for vectors in (h, steps.a, steps.a_bar, steps.K_bar):
        clear(vectors, padded(count) * d)
    for i in range(d):
        for t in range(count):
            store(A, (t, i, i), 1.0)
            store(steps.K, (t, i), item(table, (GAINS + i, start + t)))
    for e in range(len(system.entries)):
        entry = read_entry(system.entries, e)
        for t in range(count):
            (i, j), value = (
                locate(entry, system.places, start + t),
                item(table, (entry[LINE], start + t)),
            )
            if entry[J] == OF_H:
                store(h, (t, i), value)
            else:
                store(A, (t, i, j), value)
                if d > SMALL:
                    store(steps.links, (t, e, 0), i)
                    store(steps.links, (t, e, 1), j)
    for e in range(len(system.entries)):
        entry = read_entry(system.entries, e)
        if entry[J] == OF_H:
            for j in range(d):
                for t in range(count):
                    i = locate(entry, system.places, start + t)[0]
                    share = item(h, (t, i)) * item(A, (t, i, j))
                    store(steps.a, (t, j), item(steps.a, (t, j)) + share)


@inner
def move(
    target: np.ndarray, source: np.ndarray, v: np.ndarray, steps: Steps, t: int, back: bool
) -> None:
    """Set target to A source + K vᵀ, or going ``back`` to Aᵀ source − a vᵀ, for a large state."""
    width = target.shape[1]
    for i in range(len(target)):
        stay = item(steps.A, (t, i, i))
        weight = -item(steps.a, (t, i)) if back else item(steps.K, (t, i))
        for c in range(0, width, lanes(v)):
            store(target, (i, c), weight * load(v, (c,)) + stay * load(source, (i, c)))
    for e in range(steps.links.shape[1]):
        i, j = item(steps.links, (t, e, 0)), item(steps.links, (t, e, 1))
        value, (to, of) = item(steps.A, (t, i, j)), (j, i) if back else (i, j)
        if i != j and value != 0:
            for c in range(0, width, lanes(v)):
                store(target, (to, c), load(target, (to, c)) + value * load(source, (of, c)))


@inner
def add_rows(target: np.ndarray, sign: float, weights: np.ndarray, rows: np.ndarray) -> None:
    """Add sign × weights @ rows to target."""
    for i in range(len(weights)):
        weight = sign * weights[i]
        if weight != 0:
            for c in range(0, len(target), lanes(target)):
                store(target, (c,), load(target, (c,)) + weight * load(rows, (i, c)))


@inlined
def write_steps(system: System, steps: Steps, start: int, count: int, d: int) -> None:
    """Run the adjoint of :func:`read_steps`."""
    for i in range(d):
        bar = system.table_bar[GAINS + i, start:]
        for t in range(count):
            bar[t] += steps.K_bar[t, i]
    for e in range(len(system.entries)):
        entry = read_entry(system.entries, e)
        bar = system.table_bar[entry[LINE], start:]
        for t in range(count):
            i, j = locate(entry, system.places, start + t)
            if entry[J] != OF_H:
                through_a = item(steps.h, (t, i)) * item(steps.a_bar, (t, j))
                bar[t] += item(steps.A_bar, (t, i, j)) + through_a
                continue
            for j in range(d):
                bar[t] += item(steps.A, (t, i, j)) * steps.a_bar[t, j]


@inlined
def whiten(steps: Steps, columns: Columns, before: np.ndarray, count: int, d: int) -> None:
    """Replace a segment's columns H by their innovations V, starting from the means ``before``.

    If M has only two slots, the rows take turns in them, so that they stay in the nearest cache.
    """
    V, M, mask = columns.V, columns.M, 1 if len(columns.M) == 2 else -1
    if d == 1:  # the same, with the mean in a register: through memory each row waits twice as long
        for c in range(0, V.shape[1], lanes(V)):
            mean = load(before, (0, c))
            for t in range(count):
                store(M, (t & mask, 0, c), mean)
                K, a, H = item(steps.K, (t, 0)), item(steps.a, (t, 0)), load(V, (t, c))
                store(V, (t, c), H - a * mean)
                mean = K * H + (item(steps.A, (t, 0, 0)) - K * a) * mean
            store(M, (count & mask, 0, c), mean)
        return
    for i in range(d):
        assign(M[0, i], 1.0, before[i], V.shape[1])
    for t in range(count):
        now, later = t & mask, (t + 1) & mask
        if d > SMALL:
            add_rows(V[t], -1.0, steps.a[t], M[now])
            move(M[later], M[now], V[t], steps, t, np.False_)
            continue
        for c in range(0, V.shape[1], lanes(V)):
            v = load(V, (t, c))
            for j in range(d):
                v = v - item(steps.a, (t, j)) * load(M, (now, j, c))
            store(V, (t, c), v)
            for i in range(d):
                mean = item(steps.K, (t, i)) * v
                for j in range(d):
                    mean = mean + item(steps.A, (t, i, j)) * load(M, (now, j, c))
                store(M, (later, i, c), mean)


@inlined
def _along(B: np.ndarray, M: np.ndarray, t: int, i: int, j: int) -> float:
    sums = zeros_for(B)
    for c in range(0, B.shape[2], lanes(B)):
        sums = sums + load(B, (1, i, c)) * load(M, (t, j, c))
    return total(sums)


@inlined
def pull_columns(
    system: System, steps: Steps, columns: Columns, start: int, count: int, fully: bool, d: int
) -> None:
    """Turn the adjoint of V into that of H. If ``fully``, add to the adjoints of the steps too."""
    bar, M, B, width = columns.bar, columns.M, columns.B, columns.V.shape[1]
    if d == 1 and width == LANES:  # likewise
        for c in range(0, width, lanes(bar)):
            later = load(B, (0, 0, c))
            for t in range(count - 1, -1, -1):
                K, a, entry = item(steps.K, (t, 0)), item(steps.a, (t, 0)), load(bar, (t, c))
                sums = entry + K * later
                store(bar, (t, c), sums)
                if fully:
                    steps.K_bar[t, 0] += total(later * load(columns.V, (t, c)))
                    steps.a_bar[t, 0] -= total(sums * load(M, (t, 0, c)))
                    steps.A_bar[t, 0, 0] += total(later * load(M, (t, 0, c)))
                later = (item(steps.A, (t, 0, 0)) - K * a) * later - a * entry
            store(B, (0, 0, c), later)
        return
    for t in range(count - 1, -1, -1):
        if d > SMALL:
            copy_rows(B[1], B[0], d)
            add_rows(bar[t], 1.0, steps.K[t], B[1])
            move(B[0], B[1], bar[t], steps, t, np.True_)
        if d <= SMALL:
            for c in range(0, width, lanes(bar)):
                sums = load(bar, (t, c))
                for i in range(d):
                    store(B, (1, i, c), load(B, (0, i, c)))
                    sums = sums + item(steps.K, (t, i)) * load(B, (0, i, c))
                store(bar, (t, c), sums)
                for j in range(d):
                    earlier = zeros_for(bar) - item(steps.a, (t, j)) * sums
                    for i in range(d):
                        earlier = earlier + item(steps.A, (t, i, j)) * load(B, (1, i, c))
                    store(B, (0, j, c), earlier)
        if not fully:
            continue
        for i in range(d):
            on_K = on_a = zeros_for(bar)
            for c in range(0, width, lanes(bar)):
                on_K = on_K + load(B, (1, i, c)) * load(columns.V, (t, c))
                on_a = on_a + load(bar, (t, c)) * load(M, (t, i, c))
            steps.K_bar[t, i] += total(on_K)
            steps.a_bar[t, i] -= total(on_a)
            if d <= SMALL:
                for j in range(d):
                    steps.A_bar[t, i, j] += _along(B, M, t, i, j)
        if d > SMALL:
            for e in range(len(system.entries)):
                if system.entries[e, J] != OF_H:
                    i, j = item(steps.links, (t, e, 0)), item(steps.links, (t, e, 1))
                    store(
                        steps.A_bar, (t, i, j), item(steps.A_bar, (t, i, j)) + _along(B, M, t, i, j)
                    )


@inlined
def unknown(system: System, segment: np.ndarray, which: int, row: int) -> int:
    """Return the unknown that a row's entry in a set of sparse columns belongs to."""
    return item(system.patterns, (segment[FROM] + item(system.reads, (which, row)),))
