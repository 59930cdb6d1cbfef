"""The working arrays for a segment of rows, and the steps that both forms of the filter share.

Letters: P is the state's covariance and m its mean, h picks f out of the state, r is the noise
variance, S the variance of y given the past, v the innovation and K the gain. Going backwards,
B and a are the adjoints of P and m. In a smoother they are de Jong's N and ρ.

A slot holds P, then one row of m for each column of the data, then a row for the factored form.
"""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numba
import numpy as np

from pymc_gaussmarkov._methods.looped import plan as p
from pymc_gaussmarkov._methods.looped.banded import read_bands, write_bands
from pymc_gaussmarkov._methods.looped.plan import LAYER, A, B, I, padded, section, segment_length
from pymc_gaussmarkov._methods.looped.vectors import add, assign, clear, combine, dot
from pymc_gaussmarkov._support.numba_internals import inner
from pymc_gaussmarkov._sweeps.arithmetic import LANES

# Slots. The state before the segment's row t is in FIRST + t.
EMPTY, SCRATCH, ADJOINT, SMOOTHED, FIRST = range(5)

# Rows of ``Work.vectors``.
PULL, BK, Z, READOUT, P_READOUT, G, DG, ALPHA, KAPPA, VARIANCES, SPARE = range(11)

# Rows of ``Work.scalars``. The last three are adjoints.
LEVEL, S, PRECISION, LEVEL_BAR, NOISE_BAR, S_BAR = range(6)

# Rows of ``Work.columns``, each with a number for each row and column of the data.
# SEED is what is left of the adjoint of v without its part through the mean, a · K.
V, SEED, V_BAR = range(3)

# A smoother's lines. The last three are repeated for each column of the data.
VARIANCE, PAST_VARIANCE, HELD_PRECISION, WEIGHT, MEAN, PAST_MEAN, SCORE = range(7)

# A value that the model already determines may differ from its prediction by this much, relatively.
ROUNDING = 1e-12


class Work(NamedTuple):
    slots: np.ndarray  # (slots, size + columns + 1, padded size)
    bands: np.ndarray  # (rows, bands, padded size and reach)
    band_bars: np.ndarray
    h: np.ndarray  # (rows, padded size)
    K: np.ndarray
    scalars: np.ndarray  # (kinds, rows)
    columns: np.ndarray  # (kinds, rows, columns)
    spread_bars: np.ndarray  # (entries of the plan, rows)
    vectors: np.ndarray  # (kinds, twice the padded size)
    factors: np.ndarray  # (3, size + shocks, twice the padded size), for the factored form
    weights: np.ndarray  # (size + shocks)


@numba.njit(no_cpython_wrapper=True, no_cfunc_wrapper=True)
def aligned_zeros(shape: tuple[int, int, int], like: np.ndarray) -> np.ndarray:
    """A vector that straddles two cache lines takes twice as long to load."""
    count = shape[0] * shape[1] * shape[2]
    flat = np.zeros(count + LANES, like.dtype)
    skip = -(np.int64(flat.ctypes.data) // like.itemsize) % LANES
    return flat[skip : skip + count].reshape(shape)


@numba.njit(no_cpython_wrapper=True, no_cfunc_wrapper=True)
def allocate(table: np.ndarray, data: np.ndarray, plan: np.ndarray) -> Work:
    size, reach, columns = plan[0, p.SIZE], plan[0, p.REACH], data.shape[1]
    rows, width = min(segment_length(data.shape[2]), data.shape[2]), padded(size)
    bands, sources = (rows, 2 * reach + 1, width + padded(reach)), size + plan[0, p.SHOCK_COUNT]
    return Work(
        aligned_zeros((FIRST + rows + 2, size + columns + 1, width), table),
        aligned_zeros(bands, table),
        aligned_zeros(bands, table),
        aligned_zeros((1, rows, width), table)[0],
        aligned_zeros((1, rows, width), table)[0],
        aligned_zeros((1, S_BAR + 1, rows), table)[0],
        aligned_zeros((V_BAR + 1, rows, columns), table),
        aligned_zeros((1, plan[1, p.SHOCKS], rows), table)[0],
        aligned_zeros((1, SPARE + 1, 2 * width), table)[0],
        aligned_zeros((3, sources, 2 * width), table),
        aligned_zeros((1, 1, sources), table)[0, 0],
    )


@inner
def read_segment(
    work: Work, table: np.ndarray, plan: np.ndarray, places: np.ndarray, start: int, count: int
) -> None:
    """A, h and the mean of y."""
    read_bands(work.bands, table, plan, places, start, count)
    for t in range(count):
        clear(work.h[t], work.h.shape[1])
        work.scalars[LEVEL, t] = 0.0
    for e in section(plan, p.SENSORS):
        for t in range(count):
            work.h[t, places[plan[e, LAYER], start + t] + plan[e, I]] = table[plan[e, A], start + t]
    for e in section(plan, p.MEANS):
        a, b, level = table[plan[e, A], start:], table[plan[e, B], start:], work.scalars[LEVEL]
        for t in range(count):
            level[t] += a[t] * b[t]


@inner
def write_segment(
    work: Work,
    table: np.ndarray,
    table_bar: np.ndarray,
    plan: np.ndarray,
    places: np.ndarray,
    start: int,
    count: int,
) -> None:
    """The adjoints of A, the noise and the mean of y."""
    write_bands(work.band_bars, table_bar, plan, places, start, count)
    for t in range(count):
        table_bar[p.NOISE, start + t] += work.scalars[NOISE_BAR, t]
    for e in section(plan, p.MEANS):
        for one, other in ((plan[e, A], plan[e, B]), (plan[e, B], plan[e, A])):
            if one != p.ONE:
                target, factor = table_bar[one, start:], table[other, start:]
                for t in range(count):
                    target[t] += work.scalars[LEVEL_BAR, t] * factor[t]


@inner
def innovate(
    work: Work, data: np.ndarray, plan: np.ndarray, t: int, row: int, variance: Any
) -> None:
    """Given K and S, move each predicted mean. A missing row has K = 0 and S = 0."""
    size, width, h = plan[0, p.SIZE], work.h.shape[1], work.h[t]
    seen = not math.isnan(data[0, row].real)
    work.scalars[S, t] = variance
    for c in range(data.shape[0]):
        mean = work.slots[FIRST + t + 1, size + c]
        level = work.scalars[LEVEL, t] * (c < plan[0, p.CENTRED])
        prediction = dot(h, mean, width)
        if not seen:
            v = 0.0 * level
        else:
            v = (data[c, row] - level) - prediction
            if variance == 0:
                magnitude = abs(level)
                for i in range(size):
                    magnitude += abs(h[i] * mean[i])
                v *= abs(v) > ROUNDING * magnitude
        work.columns[V, t, c] = v
        add(mean, v, work.K[t], width)


@inner
def pull_innovation(
    work: Work,
    seed: np.ndarray,
    data_bar: np.ndarray,
    plan: np.ndarray,
    t: int,
    row: int,
    gain: np.ndarray,
) -> Any:
    """The adjoint of :func:`innovate`, in whichever coordinates ``gain`` and the adjoints are.

    It takes the adjoint of K in the vector Z. It adds Σ a v to that, and leaves B K in BK and
    z / S − 2 B K in PULL. It returns K · z.
    """
    size, width, columns = plan[0, p.SIZE], work.h.shape[1], work.columns.shape[2]
    adjoint, z, bk = work.slots[ADJOINT], work.vectors[Z], work.vectors[BK]
    precision = work.scalars[PRECISION, t]
    s_bar = precision if plan[0, p.SMOOTHING] else seed[columns, row] * (precision != 0)
    level_bar = 0.0 * precision
    combine(bk, gain, adjoint, size)
    for c in range(columns):
        v, along = work.columns[V, t, c], dot(adjoint[size + c], gain, width)
        if plan[0, p.SMOOTHING]:
            work.columns[SEED, t, c] = -v * precision
            work.columns[V_BAR, t, c] = along - v * precision
            continue
        add(z, v, adjoint[size + c], width)
        own = seed[c, row] if precision != 0 else precision
        data_bar[c, row] = v_bar = along + own
        work.columns[SEED, t, c], work.columns[V_BAR, t, c] = own, v_bar
        level_bar -= v_bar * (c < plan[0, p.CENTRED])
    zk = dot(z, gain, width)
    work.scalars[S_BAR, t], work.scalars[LEVEL_BAR, t] = s_bar, level_bar
    work.scalars[NOISE_BAR, t] = s_bar + dot(bk, gain, width) - zk * precision
    assign(work.vectors[PULL], precision, z, width)
    add(work.vectors[PULL], -2.0 + 0.0 * precision, bk, width)
    return zk


@inner
def read_gain_seed(work: Work, seed: np.ndarray, plan: np.ndarray, row: int) -> None:
    clear(work.vectors[Z], work.h.shape[1])
    for i in range(plan[0, p.SIZE] * plan[0, p.GAINS]):
        work.vectors[Z, i] = seed[work.columns.shape[2] + 1 + i, row]


@inner
def loading_bar(work: Work, plan: np.ndarray, t: int, i: int, zk: Any) -> Any:
    """The adjoint of h[i], less entry i of the filtered P times PULL."""
    gain = work.K[t, i]
    result = gain * (2.0 * work.scalars[S_BAR, t] * work.scalars[S, t] - zk)
    for c in range(work.columns.shape[2]):
        predicted = work.slots[FIRST + t + 1, plan[0, p.SIZE] + c, i] - gain * work.columns[V, t, c]
        result -= work.columns[V_BAR, t, c] * predicted
    return result


@inner
def read_readout(
    target: np.ndarray, table: np.ndarray, plan: np.ndarray, places: np.ndarray, row: int
) -> None:
    clear(target, padded(plan[0, p.SIZE]))
    for e in section(plan, p.READOUTS):
        i = places[plan[e, LAYER], row] + plan[e, I]
        target[i] += table[plan[e, A], row] * table[plan[e, B], row]


@inner
def report(
    work: Work,
    out: np.ndarray,
    plan: np.ndarray,
    t: int,
    row: int,
    filtered: Any,
    variance: Any,
    weights: np.ndarray,
    shifts: np.ndarray,
) -> None:
    """What a smoother says of c · state, given the filtered P c in P_READOUT.

    The later rows move its mean by ``weights`` times the rows below the matrix in ``shifts``.
    """
    size, width = plan[0, p.SIZE], work.h.shape[1]
    readout, moved = work.vectors[READOUT], work.vectors[P_READOUT]
    gain = dot(readout, work.K[t], width)
    for i in range(size * (plan[0, p.SMOOTHING] - 1)):
        out[i - 2 * size, row], out[i - size, row] = readout[i], moved[i]
    out[VARIANCE, row] = variance
    out[PAST_VARIANCE, row] = filtered + gain * gain * work.scalars[S, t]
    out[HELD_PRECISION, row] = work.scalars[NOISE_BAR, t]
    out[WEIGHT, row] = gain - dot(moved, work.vectors[BK], width)
    for c in range(work.columns.shape[2]):
        mean = dot(readout, work.slots[FIRST + t + 1, size + c], width)
        out[MEAN + 3 * c, row] = mean + dot(weights, shifts[size + c], width)
        out[PAST_MEAN + 3 * c, row] = mean - gain * work.columns[V, t, c]
        out[SCORE + 3 * c, row] = -work.columns[V_BAR, t, c]
