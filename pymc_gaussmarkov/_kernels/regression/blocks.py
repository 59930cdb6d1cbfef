"""The sums of ``pairs.py``, a block of rows at a time.

The wide M moves only once for each block of eight rows. Within a block a narrow W takes its place.
That has a column for each of the block's rows, and then the product of their F, which stands for M.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from pymc_gaussmarkov._kernels.numba_internals import allocating, inlined
from pymc_gaussmarkov._kernels.regression.dense import matrix
from pymc_gaussmarkov._kernels.regression.system import (
    START,
    STOP,
    Steps,
    System,
    longest,
)
from pymc_gaussmarkov._kernels.regression.vectors import (
    LANES,
    lanes,
    load,
    padded,
    zeros_for,
)
from pymc_gaussmarkov._kernels.vectors import aligned_zeros, item, store, total

# Adding this and taking it away again rounds a mean to zero before it is subnormal, and so slow.
_FLUSH = 1e-134

# With one state, a column is dropped once its mean has halved this often. Its later entries would
# be below the rounding of the diagonal's. One block counts for at most half as many, since a factor
# of zero still has a gradient.
_HALVINGS = 56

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
def _walk(steps: Steps, pairs: Pairs, b: int, first: int, stop: int, d: int) -> None:
    """Run W through the rows of block b, and compute cᵀ W at each."""
    W, units = pairs.W, pairs.units
    if d == 1:  # the same, with W in registers
        for j in range(0, LANES, lanes(W)):
            near, far = zeros_for(W), item(units, (0, 0))
            for t in range(first, stop):
                unit = load(units, (t - first, j))
                c = item(pairs.c, (t, 0))
                F = item(pairs.F, (t, 0, 0))
                store(W, (t + b, 0, j), near)
                store(pairs.cW, (t, j), (0.5 * item(pairs.c, (t, 1))) * unit + c * near)
                W[np.uint64(t + b), 0, LANES], pairs.cW[np.uint64(t), LANES] = far, c * far
                near, far = item(steps.K, (t, 0)) * unit + F * near, F * far
            store(W, (stop + b, 0, j), near)
            W[np.uint64(stop + b), 0, LANES] = far
        return
    for j in range(0, len(units), lanes(W)):
        for i in range(d):
            store(W, (first + b, i, j), load(units, (LANES + i, j)))
    for t in range(first, stop):
        for j in range(0, len(units), lanes(W)):
            unit = load(units, (t - first, j))
            out = (0.5 * item(pairs.c, (t, d))) * unit
            for i in range(d):
                out = out + item(pairs.c, (t, i)) * load(W, (t + b, i, j))
                sums = item(steps.K, (t, i)) * unit
                for k in range(d):
                    sums = sums + item(pairs.F, (t, i, k)) * load(W, (t + b, k, j))
                store(W, (t + b + 1, i, j), sums)
            store(pairs.cW, (t, j), out)


@inlined
def move(system: System, steps: Steps, pairs: Pairs, start: int, count: int, d: int) -> int:
    """Cut the rows into blocks, run W and M through them, and return how many blocks there are."""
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
    """Widen the range of M's live columns to take in the vector from ``first``, and return the
    range.
    """
    if low == high:
        low = high = first
    for i in range(M.shape[1]):
        for j in range(first, low, lanes(M)):
            store(M, (b, i, j), zeros_for(M))
        for j in range(high, first + LANES, lanes(M)):
            store(M, (b, i, j), zeros_for(M))
    return min(low, first), max(high, first + LANES)


@inlined
def _in_a_row(system: System, pairs: Pairs, start: int, b: int) -> int:
    """Return the first unknown of a full block whose rows read consecutive ones, or else −1."""
    row = start + pairs.blocks[b, _FIRST]
    count = pairs.blocks[b + 1, _FIRST] - pairs.blocks[b, _FIRST]
    if len(system.values) > 1 or len(system.values_bar) or count < LANES:
        return -1
    first, misses = item(system.reads, (0, row)), 0
    for t in range(LANES):
        misses += item(system.reads, (0, row + t)) != first + t
    return -1 if misses else first


@inlined
def _shares(system: System, pairs: Pairs, row: int, t: int, i: int) -> tuple[Any, ...]:
    """Return the factors by which four rows multiply line i of M."""
    z, cW, far = system.values, pairs.cW, LANES + i
    return (
        item(z, (0, row)) * item(cW, (t, far)),
        item(z, (0, row + 1)) * item(cW, (t + 1, far)),
        item(z, (0, row + 2)) * item(cW, (t + 2, far)),
        item(z, (0, row + 3)) * item(cW, (t + 3, far)),
    )


@inlined
def _add_tile(system: System, pairs: Pairs, row: int, b: int, top: int, d: int) -> None:
    """Do :func:`add_block` for a block that reads consecutive unknowns, four rows at a time."""
    local, first = pairs.local, pairs.blocks[b, _FIRST]
    for r in range(0, LANES, 4):
        for i in range(d):
            shares = _shares(system, pairs, row + r, first + r, i)
            for j in range(pairs.blocks[b, _LOW], pairs.blocks[b, _HIGH], lanes(local)):
                mean = load(pairs.M, (b, i, j))
                for s in range(4):
                    store(local, (top + r + s, j), load(local, (top + r + s, j)) + shares[s] * mean)
    for r in range(LANES):
        for j in range(0, LANES, lanes(local)):
            near = load(pairs.cW, (first + r, j)) * load(system.values, (0, row + j))
            near = item(system.values, (0, row + r)) * near
            store(local, (top + r, top + j), load(local, (top + r, top + j)) + near)


@inlined
def _pull_tile(system: System, pairs: Pairs, row: int, b: int, top: int, d: int) -> None:
    """Run the adjoint of :func:`_add_tile`.

    In the adjoint of cW, the later rows' columns meet only zeros of W.
    """
    E, B, bar, z, first = pairs.local, pairs.B, pairs.cW_bar, system.values, pairs.blocks[b, _FIRST]
    for r in range(0, LANES, 4):
        for i in range(d):
            c0, c1, c2, c3 = _shares(system, pairs, row + r, first + r, i)
            s0 = s1 = s2 = s3 = zeros_for(E)
            for j in range(pairs.blocks[b, _LOW], pairs.blocks[b, _HIGH], lanes(E)):
                mean = load(pairs.M, (b, i, j))
                e0 = load(E, (top + r, j))
                e1 = load(E, (top + r + 1, j))
                e2, e3 = load(E, (top + r + 2, j)), load(E, (top + r + 3, j))
                s0, s1, s2, s3 = s0 + e0 * mean, s1 + e1 * mean, s2 + e2 * mean, s3 + e3 * mean
                store(
                    B, (b & 1, i, j), load(B, (b & 1, i, j)) + c0 * e0 + c1 * e1 + c2 * e2 + c3 * e3
                )
            sums = total(s0), total(s1), total(s2), total(s3)
            for s in range(4):
                bar[np.uint64(r + s), np.uint64(LANES + i)] = item(z, (0, row + r + s)) * sums[s]
    for r in range(LANES):
        for j in range(0, LANES, lanes(E)):
            near = load(E, (top + r, top + j)) * load(z, (0, row + j))
            store(bar, (r, j), item(z, (0, row + r)) * near)


@inlined
def add_block(system: System, pairs: Pairs, start: int, b: int, d: int) -> None:
    """Add a block's half of the sum: each row with those before it, and half of its own entry."""
    local, reads, values, blocks = pairs.local, system.reads, system.values, pairs.blocks
    first, low, high = blocks[b, _FIRST], blocks[b, _LOW], blocks[b, _HIGH]
    top = _in_a_row(system, pairs, start, b)
    if top >= 0:
        _add_tile(system, pairs, start + first, b, top, d)
        return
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
def pull_move(system: System, pairs: Pairs, start: int, count: int, b: int, d: int) -> None:
    """Take the adjoint of M from after a block to before it, and to the adjoint of the block's last
    W.
    """
    M = pairs.M
    B = pairs.B
    W = pairs.W
    W_bar = pairs.W_bar
    blocks = pairs.blocks
    sets = len(system.values)
    first = blocks[b, _FIRST]
    stop = blocks[b + 1, _FIRST]
    low = blocks[b, _LOW]
    high = blocks[b, _HIGH]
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
            if at >= 0:
                for i in range(d):
                    later, local = item(B, (there, i, at)), np.uint64(t - first)
                    W_bar[last, i, local] += z * later
                    if len(system.values_bar):
                        system.values_bar[q, start + t] += W[stop + b, i, local] * later


@inlined
def pull_block(system: System, pairs: Pairs, start: int, b: int, d: int) -> None:
    """Run the adjoint of :func:`add_block`."""
    E = pairs.local
    reads = system.reads
    values = system.values
    blocks = pairs.blocks
    bar = pairs.cW_bar
    first, low, high, here = blocks[b, _FIRST], blocks[b, _LOW], blocks[b, _HIGH], b & 1
    top = _in_a_row(system, pairs, start, b)
    for j in range(0, LANES * bar.shape[1], lanes(bar)):
        store(bar, (0, j), zeros_for(bar))
    if top >= 0:
        _pull_tile(system, pairs, start + first, b, top, d)
        return
    for q in range(len(values)):
        for t in range(first, blocks[b + 1, _FIRST]):
            at, z = item(reads, (q, start + t)), item(values, (q, start + t))
            if at < 0:
                continue
            local, z_bar = np.uint64(t - first), 0.0 * z
            for i in range(d):
                sums, share = zeros_for(E), item(pairs.cW, (t, LANES + i))
                for j in range(low, high, lanes(E)):
                    e = load(E, (at, j))
                    sums = sums + e * load(pairs.M, (b, i, j))
                    store(pairs.B, (here, i, j), load(pairs.B, (here, i, j)) + (z * share) * e)
                bar[local, LANES + i] += z * total(sums)
                z_bar += share * total(sums)
            for other in range(len(values)):
                for s in range(first, t + 1):
                    near, value = item(reads, (other, start + s)), item(values, (other, start + s))
                    if near < 0:
                        continue
                    bar[local, np.uint64(s - first)] += z * value * item(E, (at, near))
                    if len(system.values_bar):
                        share = item(pairs.cW, (t, s - first)) * item(E, (at, near))
                        z_bar += share * value
                        system.values_bar[other, start + s] += share * z
            if len(system.values_bar):
                system.values_bar[q, start + t] += z_bar


@inlined
def pull_walk(steps: Steps, pairs: Pairs, b: int, d: int) -> None:
    """Compute a block's adjoints of c, D and K. The adjoint of F goes where that of A will be."""
    W, W_bar, bar, first = pairs.W, pairs.W_bar, pairs.cW_bar, pairs.blocks[b, _FIRST]
    if d == 1 and lanes(W) == LANES:  # likewise
        stop = pairs.blocks[b + 1, _FIRST]
        near, far = load(W_bar, (stop & 1, 0, 0)), item(W_bar, (stop & 1, 0, LANES))
        for t in range(stop - 1, first - 1, -1):
            local = t - first
            c = item(pairs.c, (t, 0))
            F = item(pairs.F, (t, 0, 0))
            row = np.uint64(t)
            on_near, on_far = load(bar, (local, 0)), item(bar, (local, LANES))
            before, product = load(W, (t + b, 0, 0)), item(W, (t + b, 0, LANES))
            pairs.c_bar[row, 0] = total(on_near * before) + on_far * product
            pairs.c_bar[row, 1] = 0.5 * item(bar, (local, local))
            steps.K_bar[row, 0] += total(near * load(pairs.units, (local, 0)))
            steps.A_bar[row, 0, 0] = total(near * before) + far * product
            near, far = c * on_near + F * near, c * on_far + F * far
        return
    for t in range(pairs.blocks[b + 1, _FIRST] - 1, first - 1, -1):
        here, there, local = t & 1, (t + 1) & 1, t - first
        pairs.c_bar[t, d] = 0.5 * item(bar, (local, local))
        for i in range(d):
            steps.K_bar[t, i] += item(W_bar, (there, i, local))
            on_c = zeros_for(W)
            for j in range(0, W.shape[2], lanes(W)):
                sums = item(pairs.c, (t, i)) * load(bar, (local, j))
                for k in range(d):
                    sums = sums + item(pairs.F, (t, k, i)) * load(W_bar, (there, k, j))
                store(W_bar, (here, i, j), sums)
                on_c = on_c + load(bar, (local, j)) * load(W, (t + b, i, j))
            pairs.c_bar[t, i] = total(on_c)
            for k in range(d):
                sums = zeros_for(W)
                for j in range(0, W.shape[2], lanes(W)):
                    sums = sums + load(W_bar, (there, i, j)) * load(W, (t + b, k, j))
                steps.A_bar[t, i, k] = total(sums)
