"""Σ w Vᵀ V for sparse columns, without V: a row costs its series' unknowns, and not their square.

With F = A − K aᵀ, the means move as M ← F M + K H. Going backwards, de Jong's N ← Fᵀ N F + w a aᵀ
gathers the weight of the later rows. Row t then adds D Hᵀ H + Hᵀ cᵀ M and the transpose of the
last term, where D = w + Kᵀ N K, c = Fᵀ N K − w a, and M is from before the row.

The wide M moves only once for each block of eight rows. Within a block a narrow W takes its place.
That has a column for each of the block's rows, and then the product of their F, which stands for M.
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
from pymc_gaussmarkov._support.numba_internals import allocating, inlined, with_shape
from pymc_gaussmarkov._sweeps.arithmetic import LANES

# Adding this and taking it away again rounds a mean to zero before it is subnormal, and so slow.
_FLUSH = 1e-134

# With one state, a column is dropped once its mean has halved this often. Its later entries would be
# far below the rounding of the diagonal's. One block counts for at most half as many, since a factor
# of zero still has a gradient.
_HALVINGS = 64

# The columns of a block: its first row, and where M is not zero before it.
_FIRST, _LOW, _HIGH = range(3)


class Pairs(NamedTuple):
    F: np.ndarray  # (rows, size, size), as is N, which is from after each row
    N: np.ndarray
    c: np.ndarray  # (rows, size + 1), and D last
    c_bar: np.ndarray
    blocks: np.ndarray
    stamps: np.ndarray  # for each vector of columns, the halvings before its last entry
    W: np.ndarray  # (rows + blocks, size, narrow): before each row, and after each block
    W_bar: np.ndarray  # (2, size, narrow)
    cW: np.ndarray  # (rows, narrow): cᵀ W, with D / 2 in the row's own column
    cW_bar: np.ndarray  # (8, narrow)
    units: np.ndarray  # the identity, (narrow, narrow)
    M: np.ndarray  # (blocks + 1, size, wide)
    B: np.ndarray  # (2, size, wide): its adjoint
    local: np.ndarray  # the sum, or its adjoint, among the unknowns of a pattern
    small: np.ndarray  # (3, size + 2, size)


@allocating
def new_pairs(system: System) -> Pairs:
    (rows, wide), d, like = longest(system), system.size, system.table_bar
    rows, narrow, blocks = rows if wide else 0, LANES + padded(d), 0
    for segment in system.segments if wide else system.segments[:0]:
        series = 0
        for row in range(segment[START], segment[STOP]):
            series += system.reads[-1, row]
        blocks = max(blocks, (segment[STOP] - segment[START]) // LANES + series)
    square, flat = np.zeros((2, rows, d, d), like.dtype), np.zeros((2, rows, d + 1), like.dtype)
    units = matrix(narrow, narrow, like)
    for i in range(narrow):
        units[i, i] = 1.0
    return Pairs(
        square[0],
        square[1],
        flat[0],
        flat[1],
        np.zeros((blocks + 1, 3), np.int64),
        np.zeros(padded(wide) // LANES),
        aligned_zeros((rows + blocks, d, narrow), like),
        aligned_zeros((2, d, narrow), like),
        matrix(rows, narrow, like),
        matrix(np.int64(LANES), narrow, like),
        units,
        aligned_zeros((blocks + 1, d, padded(wide)), like),
        aligned_zeros((2, d, padded(wide)), like),
        matrix(wide, wide, like),
        np.zeros((3, d + 2, d), like.dtype),
    )


@inlined
def sized_pairs(pairs: Pairs, d: int) -> Pairs:
    rows, wide, narrow = len(pairs.F), len(pairs.local), LANES + padded(d)
    return Pairs(
        with_shape(pairs.F, (rows, d, d)),
        with_shape(pairs.N, (rows, d, d)),
        with_shape(pairs.c, (rows, d + 1)),
        with_shape(pairs.c_bar, (rows, d + 1)),
        pairs.blocks,
        pairs.stamps,
        with_shape(pairs.W, (len(pairs.W), d, narrow)),
        with_shape(pairs.W_bar, (2, d, narrow)),
        with_shape(pairs.cW, (len(pairs.cW), narrow)),
        with_shape(pairs.cW_bar, (LANES, narrow)),
        with_shape(pairs.units, (narrow, narrow)),
        with_shape(pairs.M, (len(pairs.M), d, wide)),
        with_shape(pairs.B, (2, d, wide)),
        with_shape(pairs.local, (wide, wide)),
        with_shape(pairs.small, (3, d + 2, d)),
    )


@inlined
def _weigh(system: System, steps: Steps, pairs: Pairs, start: int, count: int, d: int) -> None:
    """F, N, c and D."""
    F, N, a, K = pairs.F, pairs.N, steps.a, steps.K
    later, moved = pairs.small[0], pairs.small[1]
    for i in range(d):
        for j in range(d):
            later[i, j] = 0.0
    for t in range(count - 1, -1, -1):
        D = w = item(system.weights, (start + t,))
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


@inlined
def _walk(steps: Steps, pairs: Pairs, b: int, first: int, stop: int, d: int) -> None:
    """W through one block, and cᵀ W."""
    W, units = pairs.W, pairs.units
    for j in range(0, len(units), lanes(W)):
        for i in range(d):
            store(W, (first + b, i, j), load(units, (LANES + i, j)))
        for t in range(first, stop):
            own = load(units, (t - first, j))
            out = (0.5 * item(pairs.c, (t, d))) * own
            for i in range(d):
                out = out + item(pairs.c, (t, i)) * load(W, (t + b, i, j))
                sums = item(steps.K, (t, i)) * own
                for k in range(d):
                    sums = sums + item(pairs.F, (t, i, k)) * load(W, (t + b, k, j))
                store(W, (t + b + 1, i, j), sums)
            store(pairs.cW, (t, j), out)


@inlined
def _move(system: System, steps: Steps, pairs: Pairs, start: int, count: int, d: int) -> int:
    """Cuts the rows into blocks, and runs W and M through them. It returns how many there are."""
    M, W, reads, sets = pairs.M, pairs.W, system.reads, len(system.values)
    low = high = b = first = 0
    flush, halvings = _FLUSH + zeros_for(M), 0.0
    while first < count:
        if item(reads, (sets, start + first)):
            low = high = 0
        stop = first + 1
        while stop < min(first + LANES, count) and not item(reads, (sets, start + stop)):
            stop += 1
        pairs.blocks[b, _FIRST], pairs.blocks[b, _LOW], pairs.blocks[b, _HIGH] = first, low, high
        _walk(steps, pairs, b, first, stop, d)
        for j in range(low, high, lanes(M)):
            for i in range(d):
                sums = flush
                for k in range(d):
                    sums = sums + item(W, (stop + b, i, LANES + k)) * load(M, (b, k, j))
                store(M, (b + 1, i, j), sums - flush)
        if d == 1:
            halvings -= np.log2(
                max(abs(item(W, (stop + b, 0, LANES)).real), 0.5 ** (_HALVINGS / 2))
            )
        goes_on = stop < count and not item(reads, (sets, start + stop))
        for q in range(sets * goes_on):
            for t in range(first, stop):
                at, z = item(reads, (q, start + t)), item(system.values, (q, start + t))
                if at < 0:
                    continue
                if not low <= at < high:
                    low, high = _widen(M, b + 1, low, high, at // LANES * LANES)
                for i in range(d):
                    M[b + 1, i, np.uint64(at)] += z * item(W, (stop + b, i, t - first))
                pairs.stamps[np.uint64(at) // np.uint64(LANES)] = halvings
        while low < high and halvings - pairs.stamps[low // LANES] > _HALVINGS:
            low += LANES
        b, first = b + 1, stop
    pairs.blocks[b, _FIRST] = count
    return b


@inlined
def _widen(M: np.ndarray, b: int, low: int, high: int, first: int) -> tuple[int, int]:
    """To take in the vector of columns from ``first``."""
    if low == high:
        low = high = first
    for i in range(M.shape[1]):
        for j in range(first, low, lanes(M)):
            store(M, (b, i, j), zeros_for(M))
        for j in range(high, first + LANES, lanes(M)):
            store(M, (b, i, j), zeros_for(M))
    return min(low, first), max(high, first + LANES)


@inlined
def _add_block(system: System, pairs: Pairs, start: int, b: int, d: int) -> None:
    """Half of the sum: each row with those before it, and half of its own entry."""
    local, reads, values, blocks = pairs.local, system.reads, system.values, pairs.blocks
    first, low, high = blocks[b, _FIRST], blocks[b, _LOW], blocks[b, _HIGH]
    for q in range(len(values)):
        for t in range(first, blocks[b + 1, _FIRST]):
            at, z = item(reads, (q, start + t)), item(values, (q, start + t))
            if at < 0:
                continue
            for i in range(d):
                share = z * item(pairs.cW, (t, LANES + i))
                for j in range(low, high, lanes(local)):
                    store(local, (at, j), load(local, (at, j)) + share * load(pairs.M, (b, i, j)))
            for other in range(len(values)):
                for s in range(first, t + 1):
                    near, share = item(reads, (other, start + s)), item(pairs.cW, (t, s - first))
                    if near >= 0:
                        share *= z * item(values, (other, start + s))
                        local[np.uint64(at), np.uint64(near)] += share


@inlined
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
    for b in range(_move(system, steps, pairs, start, count, d)):
        _add_block(system, pairs, start, b, d)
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


@inlined
def _pull_move(system: System, pairs: Pairs, start: int, count: int, b: int, d: int) -> None:
    """From the adjoint of M after a block to that before it, and to that of the block's last W."""
    M, B, W, W_bar, blocks, sets = (
        pairs.M,
        pairs.B,
        pairs.W,
        pairs.W_bar,
        pairs.blocks,
        len(system.values),
    )
    first, stop, low, high = (
        blocks[b, _FIRST],
        blocks[b + 1, _FIRST],
        blocks[b, _LOW],
        blocks[b, _HIGH],
    )
    here, there, last = b & 1, (b + 1) & 1, stop & 1
    goes_on = stop < count and not item(system.reads, (sets, start + stop))
    for i in range(d):
        for j in range(0, W.shape[2], lanes(W)):
            store(W_bar, (last, i, j), zeros_for(W))
        for j in range(low, min(blocks[b + 1, _LOW], high) if goes_on else high, lanes(M)):
            store(B, (there, i, j), zeros_for(M))  # these columns were dropped
        for k in range(d):
            sums = zeros_for(M)
            for j in range(low, high, lanes(M)):
                sums = sums + load(B, (there, i, j)) * load(M, (b, k, j))
            W_bar[last, i, LANES + k] = total(sums)
    for j in range(low, high, lanes(M)):
        for k in range(d):
            sums = zeros_for(M)
            for i in range(d):
                sums = sums + item(W, (stop + b, i, LANES + k)) * load(B, (there, i, j))
            store(B, (here, k, j), sums)
    for q in range(sets * goes_on):
        for t in range(first, stop):
            at, z = item(system.reads, (q, start + t)), item(system.values, (q, start + t))
            for i in range(d * (at >= 0)):
                later, own = item(B, (there, i, at)), np.uint64(t - first)
                W_bar[last, i, own] += z * later
                if len(system.values_bar):
                    system.values_bar[q, start + t] += W[stop + b, i, own] * later


@inlined
def _pull_block(system: System, pairs: Pairs, start: int, b: int, d: int) -> None:
    """The adjoint of :func:`_add_block`."""
    E, reads, values, blocks, bar = (
        pairs.local,
        system.reads,
        system.values,
        pairs.blocks,
        pairs.cW_bar,
    )
    first, low, high, here = blocks[b, _FIRST], blocks[b, _LOW], blocks[b, _HIGH], b & 1
    for j in range(0, LANES * bar.shape[1], lanes(bar)):
        store(bar, (0, j), zeros_for(bar))
    for q in range(len(values)):
        for t in range(first, blocks[b + 1, _FIRST]):
            at, z = item(reads, (q, start + t)), item(values, (q, start + t))
            if at < 0:
                continue
            own, z_bar = np.uint64(t - first), 0.0 * z
            for i in range(d):
                sums, share = zeros_for(E), item(pairs.cW, (t, LANES + i))
                for j in range(low, high, lanes(E)):
                    e = load(E, (at, j))
                    sums = sums + e * load(pairs.M, (b, i, j))
                    store(pairs.B, (here, i, j), load(pairs.B, (here, i, j)) + (z * share) * e)
                bar[own, LANES + i] += z * total(sums)
                z_bar += share * total(sums)
            for other in range(len(values)):
                for s in range(first, t + 1):
                    near, value = item(reads, (other, start + s)), item(values, (other, start + s))
                    if near < 0:
                        continue
                    bar[own, np.uint64(s - first)] += z * value * item(E, (at, near))
                    if len(system.values_bar):
                        share = item(pairs.cW, (t, s - first)) * item(E, (at, near))
                        z_bar += share * value
                        system.values_bar[other, start + s] += share * z
            if len(system.values_bar):
                system.values_bar[q, start + t] += z_bar


@inlined
def _pull_walk(steps: Steps, pairs: Pairs, b: int, d: int) -> None:
    """The adjoints of c, D and K. That of F goes where A's will be."""
    W, W_bar, bar, first = pairs.W, pairs.W_bar, pairs.cW_bar, pairs.blocks[b, _FIRST]
    for t in range(pairs.blocks[b + 1, _FIRST] - 1, first - 1, -1):
        here, there, own = t & 1, (t + 1) & 1, t - first
        pairs.c_bar[t, d] = 0.5 * item(bar, (own, own))
        for i in range(d):
            steps.K_bar[t, i] += item(W_bar, (there, i, own))
            on_c = zeros_for(W)
            for j in range(0, W.shape[2], lanes(W)):
                sums = item(pairs.c, (t, i)) * load(bar, (own, j))
                for k in range(d):
                    sums = sums + item(pairs.F, (t, k, i)) * load(W_bar, (there, k, j))
                store(W_bar, (here, i, j), sums)
                on_c = on_c + load(bar, (own, j)) * load(W, (t + b, i, j))
            pairs.c_bar[t, i] = total(on_c)
            for k in range(d):
                sums = zeros_for(W)
                for j in range(0, W.shape[2], lanes(W)):
                    sums = sums + load(W_bar, (there, i, j)) * load(W, (t + b, k, j))
                steps.A_bar[t, i, k] = total(sums)


@inlined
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
        w, D_bar = item(system.weights, (start + t,)), c_bar[t, d]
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


@inlined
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
                pairs.local[i, j] = 2.0 * factor * bar[pattern[i], pattern[j]]
    _weigh(system, steps, pairs, start, count, d)
    for b in range(_move(system, steps, pairs, start, count, d) - 1, -1, -1):
        _pull_move(system, pairs, start, count, b, d)
        _pull_block(system, pairs, start, b, d)
        _pull_walk(steps, pairs, b, d)
    _pull_weights(system, steps, pairs, start, count, d)
