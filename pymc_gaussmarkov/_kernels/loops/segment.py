"""The working arrays for a segment of rows, and the steps that both forms of the filter share.

Letters: P is the state's covariance and m its mean, h picks f out of the state, r is the noise
variance, S the variance of y given the past, v the innovation and K the gain. Going backwards,
B and a are the adjoints of P and m. In a smoother they are de Jong's N and ρ.

A slot holds P, then one row of m for each column of the data, then a row for the factored form.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from pymc_gaussmarkov._kernels.entries import I, J, state_of
from pymc_gaussmarkov._kernels.loops import plan as p
from pymc_gaussmarkov._kernels.loops.banded import (
    clear_bands,
    layer_of,
    read_bands,
    scatter,
    write_bands,
)
from pymc_gaussmarkov._kernels.loops.filling import ARRAYS, SPAN, Table, columns_for
from pymc_gaussmarkov._kernels.loops.plan import A, B, count_of, section
from pymc_gaussmarkov._kernels.numba_internals import allocating, inlined, inner
from pymc_gaussmarkov._kernels.tolerances import ROUNDING
from pymc_gaussmarkov._kernels.vectors import (
    add,
    aligned_empty,
    aligned_zeros,
    clear,
    dot,
    item,
    lanes,
    load,
    padded,
    store,
    total,
    zeros_for,
)

# Slots. Step k's Q is in GAINED + k, and the state before a segment's row t in ``work.first + t``.
EMPTY, SCRATCH, ADJOINT, SMOOTHED, GAINED = np.arange(5)

# Rows of ``Work.vectors``.
RESIDUAL, BK, Z, READOUT, P_READOUT, G, DG, ALPHA, KAPPA, VARIANCES, PARTS, SPARE = range(12)

# Rows of ``Work.scalars``. The last three are adjoints.
LEVEL, S, PRECISION, LEVEL_BAR, NOISE_BAR, S_BAR = range(6)

# Rows of ``Work.columns``, each with a number for each row and column of the data.
# SEED is what is left of the adjoint of v without its part through the mean, a · K.
V, SEED, V_BAR = range(3)

# A smoother's lines. The last three are repeated for each column of the data.
VARIANCE, PAST_VARIANCE, HELD_PRECISION, WEIGHT, MEAN, PAST_MEAN, SCORE = range(7)

_ARRAYS = len(ARRAYS)


class Work(NamedTuple):
    """The working arrays.

    The table's lines, the slots and the next three have room for each segment that is kept.
    """

    first: int
    reach: int  # of the bands
    table: Table
    slots: np.ndarray  # (slots, size + columns + 1, padded size)
    K: np.ndarray  # (rows, padded size)
    scalars: np.ndarray  # (kinds, rows)
    columns: np.ndarray  # (kinds, columns, rows)
    data: np.ndarray  # (columns, rows)
    seed: np.ndarray  # (the result's lines, rows)
    out: np.ndarray  # (lines, rows): what a smoother says
    bands: np.ndarray  # (steps, bands, padded size and reach)
    band_bars: np.ndarray
    h: np.ndarray
    q_bars: np.ndarray  # (entries of Q, steps)
    q_entries: np.ndarray  # for each entry of Q: the last row of the plan, the layer, the position
    vectors: np.ndarray  # (kinds, twice the padded size)
    factors: np.ndarray  # (3, size + shocks, twice the padded size), for the factored form
    weights: np.ndarray  # (size + shocks)


@allocating
def matrix(rows: int, width: int, like: np.ndarray) -> np.ndarray:
    return aligned_zeros((1, rows, width), like)[0]


@inner
def adds_to_the_last(plan: np.ndarray, e: int) -> bool:
    """Return whether this row of the plan has the same entry of Q as the one before."""
    same = e < plan[1, p.Q_ENTRIES + 1]
    if same:
        for column in range(J + 1):
            same &= plan[e, column] == plan[e - 1, column]
    return same


@allocating
def allocate(
    like: np.ndarray, plan: np.ndarray, layers: int, rows: int, kept: int, lines: tuple[int, ...]
) -> Work:
    """Allocate for segments of so many rows.

    ``lines`` counts those of the data, the seed and the output.
    """
    size, reach, (columns, seeds, outputs) = plan[0, p.SIZE], plan[0, p.REACH], lines
    width, stride, sources = padded(size), columns_for(rows), size + plan[0, p.SHOCK_COUNT]
    first = int(GAINED) + rows + 1
    bands = rows, 2 * reach + 1 + count_of(plan, p.DENSE), width + padded(reach)
    # Kept states are many, so only what a shifted load may find before it is written is cleared.
    slots = aligned_empty((first + kept * (rows + 1) + 1, size + columns + 1, width), like)
    for i in range((len(slots) if reach > 1 else first) * slots.shape[1]):
        for j in range(0, width, lanes(slots)):
            store(slots, (0, i, j), zeros_for(slots))
    q_entries, found = np.zeros((plan[1, p.SHOCKS], 3), np.int64), 0
    for e in section(plan, p.Q_ENTRIES):
        q_entries[found, 0], q_entries[found, 1] = e, layer_of(plan, e)
        q_entries[found, 2] = plan[e, I] * width + plan[e, J]
        found += not adds_to_the_last(plan, e + 1)
    return Work(
        first,
        reach,
        Table(
            aligned_empty((1, kept * plan[0, p.LINES], stride), like)[0],
            matrix(plan[0, p.LINES], stride, like),
            np.zeros((layers, stride), np.int64),
            np.zeros((layers, stride), np.int64),
            np.zeros((SPAN + 1, rows), np.int64),
            np.zeros((_ARRAYS, 4), np.int64),
        ),
        slots,
        aligned_empty((1, kept * rows, width), like)[0],
        matrix(kept * (S_BAR + 1), rows, like),
        aligned_zeros((kept * (V_BAR + 1), columns, rows), like),
        matrix(columns, rows, like),
        matrix(seeds, rows, like),
        matrix(outputs, rows, like),
        aligned_zeros(bands, like),
        aligned_zeros(bands, like),
        matrix(rows, width, like),
        matrix(plan[1, p.SHOCKS], rows, like),
        q_entries[:found],
        matrix(np.int64(SPARE + 1), 2 * width, like),
        aligned_zeros((3, sources, 2 * width), like),
        matrix(np.int64(1), sources, like)[0],
    )


@inlined
def block(work: Work, k: int) -> Work:
    """Return the working arrays as views of the room for the kept segment k."""
    (lines, bar, places, series, steps, arrays), rows = work.table, len(work.h)
    table = Table(lines[k * len(bar) : (k + 1) * len(bar)], bar, places, series, steps, arrays)
    return Work(
        work.first + k * (rows + 1),
        work.reach,
        table,
        work.slots,
        work.K[k * rows :],
        work.scalars[k * (S_BAR + 1) :],
        work.columns[k * (V_BAR + 1) :],
        work.data,
        work.seed,
        work.out,
        work.bands,
        work.band_bars,
        work.h,
        work.q_bars,
        work.q_entries,
        work.vectors,
        work.factors,
        work.weights,
    )


@inlined
def size_of(work: Work) -> int:
    return work.slots.shape[1] - len(work.data) - 1


@inner
def read_segment(work: Work, plan: np.ndarray, count: int, is_kept: bool) -> None:
    """Fill in a segment's A, h and the mean of y from its table."""
    (table, _, places, _, steps, _), h, level = work.table, work.h, work.scalars[LEVEL]
    read_bands(work.bands, table, plan, places, steps[SPAN, 1], steps[SPAN, 0])
    if plan[0, p.SHIFTING]:
        for t in range(count):
            clear(h[t], h.shape[1])
    for e in section(plan, p.H_ENTRIES):
        i, line, layer = plan[e, I], plan[e, A], layer_of(plan, e)
        if not (line == p.ONE and layer < 0 and h[count - 1, i] == 1):  # it stays from before
            scatter(
                h, (i, h.shape[1], np.int64(1)), table, line, places, (layer, np.int64(0), count)
            )
    if is_kept:
        return
    for t in range(0, count, lanes(level)):
        sums = zeros_for(level)
        for e in section(plan, p.MEANS):
            sums = sums + load(table, (item(plan, (e, A)), t)) * load(
                table, (item(plan, (e, B)), t)
            )
        store(level, (t,), sums)
    for t in range(work.first + 1, work.first + count + 1):
        for j in range(0, h.shape[1], lanes(h)):
            store(work.slots, (t + 1, -1, j), zeros_for(h))


@inner
def write_segment(work: Work, plan: np.ndarray, count: int, a_varies: bool) -> None:
    """Add the adjoints of a segment's A, noise and mean of y to that of its table."""
    table, bar, places, _, steps, _ = work.table
    if a_varies:
        write_bands(work.band_bars, bar, plan, places, steps[SPAN, 1], steps[SPAN, 0])
        clear_bands(work.band_bars, steps[SPAN, 0])
    add(bar[p.NOISE], 1.0 + 0.0 * table[p.ONE, 0], work.scalars[NOISE_BAR], count)
    for e in section(plan, p.MEANS):
        for one, other in ((plan[e, A], plan[e, B]), (plan[e, B], plan[e, A])):
            if one != p.ONE:
                for t in range(0, count, lanes(bar)):
                    share = load(work.scalars, (LEVEL_BAR, t)) * load(table, (other, t))
                    store(bar, (one, t), load(bar, (one, t)) + share)


@inlined
def innovate(work: Work, plan: np.ndarray, t: int, variance: float) -> None:
    """Compute row t's innovations, and update each predicted mean by K. A missing row has K = 0 and
    S = 0.
    """
    slots = work.slots
    size = size_of(work)
    width = work.h.shape[1]
    here = work.first + t + 1
    seen = not math.isnan(item(work.data, (0, t)).real)
    store(work.scalars, (S, t), variance)
    for c in range(len(work.data)):
        level = item(work.scalars, (LEVEL, t)) * (c < item(plan, (0, p.CENTRED)))
        sums = zeros_for(slots)
        for j in range(0, width, lanes(slots)):
            sums = sums + load(work.h, (t, j)) * load(slots, (here, size + c, j))
        if not seen:
            v = 0.0 * level
        else:
            v = (item(work.data, (c, t)) - level) - total(sums)
            if variance == 0:
                magnitude = abs(level)
                for i in range(size):
                    magnitude += abs(item(work.h, (t, i)) * item(slots, (here, size + c, i)))
                v *= abs(v) > ROUNDING * magnitude
        store(work.columns, (V, c, t), v)
        for j in range(0, width, lanes(slots)):
            at = here, size + c, j
            store(slots, at, load(slots, at) + v * load(work.K, (t, j)))


@inlined
def pull_innovation(
    work: Work, plan: np.ndarray, t: int, gain: np.ndarray, smoothing: int
) -> float:
    """Run the adjoint of :func:`innovate`, in whichever coordinates ``gain`` and the adjoints are.

    It takes the adjoint of K in the vector Z, and B K in BK. It adds Σ a v to Z, and leaves
    z / S − 2 B K in RESIDUAL. It returns K · z.
    """
    slots, vectors, columns, size = work.slots, work.vectors, work.columns, size_of(work)
    width, precision = work.h.shape[1], item(work.scalars, (PRECISION, t))
    level_bar = 0.0 * precision
    s_bar = precision if smoothing else item(work.seed, (len(work.data), t)) * (precision != 0)
    for c in range(len(work.data)):
        v, along = item(columns, (V, c, t)), zeros_for(slots)
        for j in range(0, width, lanes(slots)):
            a = load(slots, (ADJOINT, size + c, j))
            along = along + a * load(gain, (j,))
            if not smoothing:
                store(vectors, (Z, j), load(vectors, (Z, j)) + v * a)
        direct = (
            -v * precision
            if smoothing
            else item(work.seed, (c, t))
            if precision != 0
            else precision
        )
        v_bar = total(along) + direct
        store(columns, (SEED, c, t), direct)
        store(columns, (V_BAR, c, t), v_bar)
        level_bar -= v_bar * (c < item(plan, (0, p.CENTRED)))
    zk = kbk = zeros_for(slots)
    for j in range(0, width, lanes(slots)):
        z, bk = load(vectors, (Z, j)), load(vectors, (BK, j))
        zk, kbk = zk + z * load(gain, (j,)), kbk + bk * load(gain, (j,))
        store(vectors, (RESIDUAL, j), precision * z - 2.0 * bk)
    store(work.scalars, (S_BAR, t), s_bar)
    store(work.scalars, (LEVEL_BAR, t), level_bar)
    store(work.scalars, (NOISE_BAR, t), s_bar + total(kbk - precision * zk))
    return total(zk)


@inlined
def read_gain_seed(work: Work, plan: np.ndarray, t: int) -> None:
    for j in range(0, work.h.shape[1], lanes(work.h)):
        store(work.vectors, (Z, j), zeros_for(work.h))
    if item(plan, (0, p.GAINS)):
        for i in range(size_of(work)):
            store(work.vectors, (Z, i), item(work.seed, (len(work.data) + 1 + i, t)))


@inlined
def loading_bar(work: Work, plan: np.ndarray, t: int, i: int, zk: float) -> float:
    """Return the adjoint of h[i], less entry i of the filtered P times RESIDUAL."""
    gain, columns = item(work.K, (t, i)), work.columns
    result = gain * (2.0 * item(work.scalars, (S_BAR, t)) * item(work.scalars, (S, t)) - zk)
    for c in range(len(work.data)):
        filtered = item(work.slots, (work.first + t + 1, plan[0, p.SIZE] + c, i))
        result -= item(columns, (V_BAR, c, t)) * (filtered - gain * item(columns, (V, c, t)))
    return result


@inner
def read_readout(work: Work, plan: np.ndarray, t: int) -> None:
    target, table = work.vectors[READOUT], work.table.lines
    clear(target, work.h.shape[1])
    for e in section(plan, p.READOUTS):
        i = state_of(plan, e, work.table.places, t)
        target[i] += table[plan[e, A], t] * table[plan[e, B], t]


@inner
def report(
    work: Work,
    plan: np.ndarray,
    t: int,
    filtered: float,
    variance: float,
    weights: np.ndarray,
    shifts: np.ndarray,
) -> None:
    """Write the smoother's lines for the readout c · state at row t, given the filtered P c in
    P_READOUT.

    The later rows move its mean by ``weights`` times the rows below the matrix in ``shifts``.
    """
    size, width, out = plan[0, p.SIZE], work.h.shape[1], work.out
    readout, moved = work.vectors[READOUT], work.vectors[P_READOUT]
    gain = dot(readout, work.K[t], width)
    if plan[0, p.SMOOTHING] > 1:
        for i in range(size):
            out[i - 2 * size, t], out[i - size, t] = readout[i], moved[i]
    out[VARIANCE, t] = variance
    undone = gain * (1 - plan[0, p.SO_FAR])
    out[PAST_VARIANCE, t] = filtered + undone * undone * work.scalars[S, t]
    out[HELD_PRECISION, t] = work.scalars[NOISE_BAR, t]
    out[WEIGHT, t] = gain - dot(moved, work.vectors[BK], width)
    for c in range(len(work.data)):
        mean = dot(readout, work.slots[work.first + t + 1, size + c], width)
        out[MEAN + 3 * c, t] = mean + dot(weights, shifts[size + c], width)
        out[PAST_MEAN + 3 * c, t] = mean - undone * work.columns[V, c, t]
        out[SCORE + 3 * c, t] = -work.columns[V_BAR, c, t]
