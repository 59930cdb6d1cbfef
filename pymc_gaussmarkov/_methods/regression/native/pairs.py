"""Σ w Vᵀ V for sparse columns, without V: a row costs its series' unknowns, and not their square.

With F = A − K aᵀ, the means move as M ← F M + K H. Going backwards, de Jong's N ← Fᵀ N F + w a aᵀ
gathers the weight of the later rows. Row t then adds D Hᵀ H + Hᵀ cᵀ M and the transpose of the
last term, where D = w + Kᵀ N K, c = Fᵀ N K − w a, and M is from before the row.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from pymc_gaussmarkov._methods.looped.plan import padded
from pymc_gaussmarkov._methods.looped.segment import aligned_zeros
from pymc_gaussmarkov._methods.looped.vectors import (
    clear,
    item,
    lanes,
    load,
    store,
    total,
    zeros_for,
)
from pymc_gaussmarkov._methods.regression.native.dense import matrix
from pymc_gaussmarkov._methods.regression.native.system import (
    FROM,
    START,
    STOP,
    TO,
    WEIGHT,
    Steps,
    System,
    longest,
)
from pymc_gaussmarkov._support.numba_internals import allocating, inner
from pymc_gaussmarkov._sweeps.arithmetic import LANES

# Adding this and taking it away again rounds a mean to zero before it is subnormal, and so slow.
_FLUSH = 1e-134


class Pairs(NamedTuple):
    F: np.ndarray  # (rows, size, size), as is N, which is from after each row
    N: np.ndarray
    c: np.ndarray  # (rows, size + 1), and D last
    c_bar: np.ndarray
    spans: np.ndarray  # (rows, 2): where M, before each row, is not zero
    M: np.ndarray  # (rows + 1, size, width)
    B: np.ndarray  # (2, size, width): its adjoint
    local: np.ndarray  # the sum, or its adjoint, among the unknowns of a pattern
    small: np.ndarray  # (3, size + 2, size)


@allocating
def new_pairs(system: System) -> Pairs:
    (rows, width), d, like = longest(system), system.size, system.table_bar
    rows = rows if width else 0
    square, flat = np.zeros((2, rows, d, d), like.dtype), np.zeros((2, rows, d + 1), like.dtype)
    return Pairs(
        square[0],
        square[1],
        flat[0],
        flat[1],
        np.zeros((rows, 2), np.int64),
        aligned_zeros((rows + 1, d, padded(width)), like),
        aligned_zeros((2, d, padded(width)), like),
        matrix(width, width, like),
        np.zeros((3, d + 2, d), like.dtype),
    )


@inner
def _weigh(system: System, steps: Steps, pairs: Pairs, start: int, count: int, d: int) -> None:
    """F, N, c and D."""
    F, N, a, K = pairs.F, pairs.N, steps.a, steps.K
    later, moved = pairs.small[0], pairs.small[1]
    for i in range(d):
        for j in range(d):
            later[i, j] = 0.0
    for t in range(count - 1, -1, -1):
        D = w = item(system.table, (WEIGHT, start + t))
        for i in range(d):
            for j in range(d):
                F[t, i, j], N[t, i, j] = steps.A[t, i, j] - K[t, i] * a[t, j], later[i, j]
                D += K[t, i] * later[i, j] * K[t, j]
        for j in range(d):
            c = -w * a[t, j]
            for i in range(d):
                entry = 0.0 * w
                for k in range(d):
                    entry += later[i, k] * F[t, k, j]
                moved[i, j], c = entry, c + entry * K[t, i]
            pairs.c[t, j] = c
        for i in range(d):
            for j in range(i + 1):
                entry = w * a[t, i] * a[t, j]
                for k in range(d):
                    entry += F[t, k, i] * moved[k, j]
                later[i, j] = later[j, i] = entry
        pairs.c[t, d] = D


@inner
def _move(
    system: System, steps: Steps, pairs: Pairs, start: int, count: int, d: int, summing: bool
) -> None:
    """Runs M through the rows. It adds up half of the sum, or else keeps every M."""
    M, local, index, sets = pairs.M, pairs.local, system.reads, len(system.values)
    low = high = 0
    flush = _FLUSH + zeros_for(M)
    for t in range(count):
        row, here, there = start + t, t & 1 if summing else t, (t + 1) & 1 if summing else t + 1
        if item(index, (sets, row)):
            low = high = 0
        pairs.spans[t, 0], pairs.spans[t, 1] = low, high
        for q in range(sets * summing):
            at, z = item(index, (q, row)), item(system.values, (q, row))
            if at < 0:
                continue
            for j in range(low, high, lanes(M)):
                sums = load(local, (at, j))
                for i in range(d):
                    sums = sums + (z * pairs.c[t, i]) * load(M, (here, i, j))
                store(local, (at, j), sums)
            for other in range(sets):
                share = 0.5 * pairs.c[t, d] * z * item(system.values, (other, row))
                local[at, item(index, (other, row))] += share
        for j in range(low, high, lanes(M)):
            for i in range(d):
                sums = flush
                for k in range(d):
                    sums = sums + pairs.F[t, i, k] * load(M, (here, k, j))
                store(M, (there, i, j), sums - flush)
        for q in range(sets):
            at = item(index, (q, row))
            if at < 0:
                continue
            first = at // LANES * LANES
            if low == high:
                low = high = first
            for i in range(d):
                for j in range(first, low, lanes(M)):
                    store(M, (there, i, j), zeros_for(M))
                for j in range(high, first + LANES, lanes(M)):
                    store(M, (there, i, j), zeros_for(M))
                M[there, i, at] += steps.K[t, i] * item(system.values, (q, row))
            low, high = min(low, first), max(high, first + LANES)


@inner
def add_pairs(
    result: np.ndarray,
    gross: np.ndarray,
    system: System,
    steps: Steps,
    pairs: Pairs,
    which: int,
    d: int,
) -> None:
    """Of one segment, whose steps have been read. ``gross`` gets the diagonal's largest term."""
    segment, local = system.segments[which], pairs.local
    start, count = segment[START], segment[STOP] - segment[START]
    pattern = system.patterns[segment[FROM] : segment[TO]]
    _weigh(system, steps, pairs, start, count, d)
    _move(system, steps, pairs, start, count, d, np.True_)
    for q in range(len(system.values)):
        for t in range(count):
            at, z = item(system.reads, (q, start + t)), item(system.values, (q, start + t))
            if at >= 0:
                gross[pattern[at]] += pairs.c[t, d] * z * z
    if which + 1 < len(system.segments) and system.segments[which + 1, FROM] == segment[FROM]:
        return
    for i in range(len(pattern)):
        for j in range(len(pattern)):
            result[pattern[i], pattern[j]] += local[i, j] + local[j, i]
    for i in range(len(pattern)):
        clear(local[i], padded(len(pattern)))


@inner
def _pull_moves(system: System, steps: Steps, pairs: Pairs, start: int, count: int, d: int) -> None:
    """The adjoints of c, D, K and the values. That of F goes where A's will be."""
    M, B, E, index, sets = pairs.M, pairs.B, pairs.local, system.reads, len(system.values)
    for t in range(count - 1, -1, -1):
        row, here, there = start + t, t & 1, (t + 1) & 1
        low, high = pairs.spans[t, 0], pairs.spans[t, 1]
        is_last = t == count - 1 or item(index, (sets, row + 1))
        for i in range(d * is_last):
            for j in range(low, high, lanes(M)):
                store(B, (there, i, j), zeros_for(M))
        for i in range(d):
            for k in range(d):
                sums = zeros_for(M)
                for j in range(low, high, lanes(M)):
                    sums = sums + load(B, (there, i, j)) * load(M, (t, k, j))
                steps.A_bar[t, i, k] = total(sums)
        for j in range(low, high, lanes(M)):
            for k in range(d):
                sums = zeros_for(M)
                for i in range(d):
                    sums = sums + item(pairs.F, (t, i, k)) * load(B, (there, i, j))
                store(B, (here, k, j), sums)
        for i in range(d + 1):
            pairs.c_bar[t, i] = 0.0
        for q in range(sets):
            at, z = item(index, (q, row)), item(system.values, (q, row))
            if at < 0:
                continue
            along = 0.0 * z
            for other in range(sets):
                along += item(system.values, (other, row)) * item(
                    E, (at, item(index, (other, row)))
                )
            pairs.c_bar[t, d] += z * along
            z_bar = 2.0 * pairs.c[t, d] * along
            for i in range(d):
                sums, share = zeros_for(M), 2.0 * z * pairs.c[t, i]
                for j in range(low, high, lanes(M)):
                    e = load(E, (at, j))
                    sums = sums + e * load(M, (t, i, j))
                    store(B, (here, i, j), load(B, (here, i, j)) + share * e)
                along = 2.0 * total(sums)
                pairs.c_bar[t, i] += z * along
                z_bar += pairs.c[t, i] * along
                if not is_last:
                    steps.K_bar[t, i] += z * item(B, (there, i, at))
                    z_bar += steps.K[t, i] * item(B, (there, i, at))
            system.values_bar[q, row] += z_bar


@inner
def _pull_weights(
    system: System, steps: Steps, pairs: Pairs, start: int, count: int, d: int
) -> None:
    """The adjoint of :func:`_weigh`."""
    F, N, a, K, c_bar = pairs.F, pairs.N, steps.a, steps.K, pairs.c_bar
    N_bar, moved, vectors = pairs.small[0], pairs.small[1], pairs.small[2]
    for i in range(d):
        for j in range(d):
            N_bar[i, j] = 0.0
    for t in range(count):
        w, D_bar = item(system.table, (WEIGHT, start + t)), c_bar[t, d]
        w_bar = D_bar
        for i in range(d):
            Fc = NK = Na = 0.0 * w
            for j in range(d):
                Fc += F[t, i, j] * c_bar[t, j]
                NK += N[t, i, j] * K[t, j]
                Na += N_bar[i, j] * a[t, j]
                entry = 0.0 * w
                for k in range(d):
                    entry += F[t, i, k] * N_bar[k, j]
                moved[i, j] = entry
            vectors[0, i], vectors[1, i] = Fc, NK
            w_bar += a[t, i] * (Na - c_bar[t, i])
            steps.a_bar[t, i] += w * (2.0 * Na - c_bar[t, i])
        for i in range(d):
            K_bar = 2.0 * D_bar * vectors[1, i]
            for j in range(d):
                F_bar = steps.A_bar[t, i, j] + vectors[1, i] * c_bar[t, j]
                entry = D_bar * K[t, i] * K[t, j]
                entry += 0.5 * (K[t, i] * vectors[0, j] + vectors[0, i] * K[t, j])
                for k in range(d):
                    F_bar += 2.0 * N[t, i, k] * moved[k, j]
                    entry += moved[i, k] * F[t, j, k]
                steps.A_bar[t, i, j], N_bar[i, j] = F_bar, entry
                steps.a_bar[t, j] -= F_bar * K[t, i]
                K_bar += N[t, i, j] * vectors[0, j] - F_bar * a[t, j]
            steps.K_bar[t, i] += K_bar
        system.table_bar[WEIGHT, start + t] += w_bar


@inner
def pull_pairs(
    bar: np.ndarray,
    factor: float,
    system: System,
    steps: Steps,
    pairs: Pairs,
    which: int,
    d: int,
) -> None:
    """The adjoint of :func:`add_pairs`, for ``factor × bar``. It takes the segments last first,
    and must be the first to add to the steps' adjoints."""
    segment = system.segments[which]
    start, count = segment[START], segment[STOP] - segment[START]
    if which + 1 == len(system.segments) or system.segments[which + 1, FROM] != segment[FROM]:
        pattern = system.patterns[segment[FROM] : segment[TO]]
        for i in range(len(pattern)):
            for j in range(len(pattern)):
                pairs.local[i, j] = factor * bar[pattern[i], pattern[j]]
    _weigh(system, steps, pairs, start, count, d)
    _move(system, steps, pairs, start, count, d, np.False_)
    _pull_moves(system, steps, pairs, start, count, d)
    _pull_weights(system, steps, pairs, start, count, d)
