"""A filter whose gains are known, as a linear system that whitens columns.

With M the state's mean for each column and H a row of the columns, the innovations are
V = H − aᵀ M, where a = Aᵀ h, and the next means are A M + K V. Row t has the weight w = 1 / S.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from pymc_gaussmarkov._kernels.entries import GAINS, LINE, OF_H, VARIANCE, J, locate, read_entry
from pymc_gaussmarkov._kernels.numba_internals import allocating, inlined, inner, with_shape
from pymc_gaussmarkov._kernels.regression.vectors import (
    LANES,
    assign,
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

_SMALL = 4  # states, up to which it is quicker to multiply by all of A than to follow its entries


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
    links: np.ndarray  # (rows, entries, 2): where A's entries are, beyond a small state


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
    rows, d, kind = longest(system)[0], system.size, system.table.dtype
    square, flat = np.zeros((2, rows, d, d), kind), np.zeros((5, rows, d), kind)
    links = np.zeros((rows, len(system.entries) * (d > _SMALL), 2), np.int64)
    return Steps(square[0], flat[0], flat[1], flat[2], square[1], flat[3], flat[4], links)


@allocating
def new_columns(system: System, width: int) -> Columns:
    rows, d, like = padded(longest(system)[0]), system.size, system.table_bar
    both, width = aligned_zeros((2, rows, padded(width)), like), padded(width)
    means = aligned_zeros((rows + 1, d, width), like)
    return Columns(both[0], both[1], means, aligned_zeros((2, d, width), like))


@inlined
def sized(system: System, sets: int) -> System:
    size, table, weights, values, reads, entries, places, segments, patterns = system[:9]
    values = with_shape(values, (sets, len(weights)))
    reads = with_shape(reads, (sets + 1, len(weights)))
    return System(
        size,
        table,
        weights,
        values,
        reads,
        entries,
        places,
        segments,
        patterns,
        system.table_bar,
        system.values_bar,
    )


@inlined
def sized_steps(steps: Steps, d: int) -> Steps:
    square, flat = (len(steps.A), d, d), (len(steps.A), d)
    return Steps(
        with_shape(steps.A, square),
        with_shape(steps.h, flat),
        with_shape(steps.a, flat),
        with_shape(steps.K, flat),
        with_shape(steps.A_bar, square),
        with_shape(steps.a_bar, flat),
        with_shape(steps.K_bar, flat),
        steps.links,
    )


@inlined
def sized_columns(columns: Columns, d: int, width: int) -> Columns:
    flat, M = (len(columns.V), width), with_shape(columns.M, (len(columns.M), d, width))
    V, bar = with_shape(columns.V, flat), with_shape(columns.bar, flat)
    return Columns(V, bar, M, with_shape(columns.B, (2, d, width)))


@inlined
def read_steps(system: System, steps: Steps, start: int, count: int, d: int) -> None:
    """Fill in a segment's A, h, a and K from the table, and clear their adjoints."""
    A, h, table = steps.A, steps.h, system.table
    for t in range(count):
        for i in range(d):
            for j in range(d):
                store(A, (t, i, j), 0.0)
            for j in range(d):
                store(steps.A_bar, (t, i, j), 0.0)
            A[t, i, i] = 1.0
            h[t, i] = steps.a[t, i] = steps.a_bar[t, i] = steps.K_bar[t, i] = 0.0
            steps.K[t, i] = item(table, (GAINS + i, start + t))
    for e in range(len(system.entries)):
        entry = read_entry(system.entries, e)
        for t in range(count):
            (i, j), value = (
                locate(entry, system.places, start + t),
                item(table, (entry[LINE], start + t)),
            )
            if entry[J] == OF_H:
                h[t, np.uint64(i)] = value
            else:
                A[t, np.uint64(i), np.uint64(j)] = value
                if d > _SMALL:
                    steps.links[t, e, 0], steps.links[t, e, 1] = i, j
    for t in range(count):
        for i in range(d):
            if d <= _SMALL or h[t, i] != 0:
                for j in range(d):
                    steps.a[t, j] += h[t, i] * A[t, i, j]


@inner
def near(i: int, d: int) -> range:
    """Return the entries of A's row or column i that :func:`add_links` leaves out."""
    return range(0 if d <= _SMALL else i, d if d <= _SMALL else i + 1)


@inner
def add_links(target: np.ndarray, source: np.ndarray, steps: Steps, t: int, flip: int) -> None:
    """Add to target the rest of A times source, or of Aᵀ times it if ``flip`` is 1."""
    for e in range(steps.links.shape[1]):
        i, j = item(steps.links, (t, e, 0)), item(steps.links, (t, e, 1))
        value, (to, of) = item(steps.A, (t, i, j)), (j, i) if flip else (i, j)
        if i != j and value != 0:
            for c in range(0, target.shape[1], lanes(target)):
                store(target, (to, c), load(target, (to, c)) + value * load(source, (of, c)))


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
    """Replace a segment's columns H by their innovations V, starting from the means ``before``."""
    V, M = columns.V, columns.M
    if d == 1:  # the same, with the mean in a register: through memory each row waits twice as long
        for c in range(0, V.shape[1], lanes(V)):
            mean = load(before, (0, c))
            for t in range(count):
                store(M, (t, 0, c), mean)
                K, a, H = item(steps.K, (t, 0)), item(steps.a, (t, 0)), load(V, (t, c))
                store(V, (t, c), H - a * mean)
                mean = K * H + (item(steps.A, (t, 0, 0)) - K * a) * mean
            store(M, (count, 0, c), mean)
        return
    for i in range(d):
        assign(M[0, i], 1.0, before[i], V.shape[1])
    for t in range(count):
        for c in range(0, V.shape[1], lanes(V)):
            v = load(V, (t, c))
            for j in range(d):
                v = v - item(steps.a, (t, j)) * load(M, (t, j, c))
            store(V, (t, c), v)
            for i in range(d):
                mean = item(steps.K, (t, i)) * v
                for j in near(i, d):
                    mean = mean + item(steps.A, (t, i, j)) * load(M, (t, j, c))
                store(M, (t + 1, i, c), mean)
        if d > _SMALL:
            add_links(M[t + 1], M[t], steps, t, np.int64(0))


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
                K, a, own = item(steps.K, (t, 0)), item(steps.a, (t, 0)), load(bar, (t, c))
                sums = own + K * later
                store(bar, (t, c), sums)
                if fully:
                    steps.K_bar[t, 0] += total(later * load(columns.V, (t, c)))
                    steps.a_bar[t, 0] -= total(sums * load(M, (t, 0, c)))
                    steps.A_bar[t, 0, 0] += total(later * load(M, (t, 0, c)))
                later = (item(steps.A, (t, 0, 0)) - K * a) * later - a * own
            store(B, (0, 0, c), later)
        return
    for t in range(count - 1, -1, -1):
        for c in range(0, width, lanes(bar)):
            sums = load(bar, (t, c))
            for i in range(d):
                store(B, (1, i, c), load(B, (0, i, c)))
                sums = sums + item(steps.K, (t, i)) * load(B, (0, i, c))
            store(bar, (t, c), sums)
            for j in range(d):
                earlier = zeros_for(bar) - item(steps.a, (t, j)) * sums
                for i in near(j, d):
                    earlier = earlier + item(steps.A, (t, i, j)) * load(B, (1, i, c))
                store(B, (0, j, c), earlier)
        if d > _SMALL:
            add_links(B[0], B[1], steps, t, np.int64(1))
        if not fully:
            continue
        for i in range(d):
            on_K = on_a = zeros_for(bar)
            for c in range(0, width, lanes(bar)):
                on_K = on_K + load(B, (1, i, c)) * load(columns.V, (t, c))
                on_a = on_a + load(bar, (t, c)) * load(M, (t, i, c))
            steps.K_bar[t, i] += total(on_K)
            steps.a_bar[t, i] -= total(on_a)
            for j in range(d * (d <= _SMALL)):
                steps.A_bar[t, i, j] += _along(B, M, t, i, j)
        for e in range(len(system.entries) * (d > _SMALL)):
            if system.entries[e, J] != OF_H:
                i, j = locate(read_entry(system.entries, e), system.places, start + t)
                steps.A_bar[t, i, j] += _along(B, M, t, i, j)


@inlined
def unknown(system: System, segment: np.ndarray, which: int, row: int) -> int:
    """Return the unknown that a row's entry in a set of sparse columns belongs to."""
    return item(system.patterns, (segment[FROM] + item(system.reads, (which, row)),))
