"""The forward and backward passes over all rows, a segment at a time, in whichever form is safe.

Families of series are independent, so the rows are cut where one ends, and each stretch goes
forward and back while its states are still in the cache. Of a stretch too long to keep them all,
only the state between segments is kept, and the backward pass runs each again from there.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from pymc_gaussmarkov._kernels.compiling import ADJOINTS, ROWS, TOTAL, kernel
from pymc_gaussmarkov._kernels.entries import LAYER, I
from pymc_gaussmarkov._kernels.loops import covariance, factored, filling
from pymc_gaussmarkov._kernels.loops import plan as p
from pymc_gaussmarkov._kernels.loops import segment as s
from pymc_gaussmarkov._kernels.loops.filling import OF_ROW, SPAN, Source, add_out, copy_in
from pymc_gaussmarkov._kernels.loops.plan import A, section
from pymc_gaussmarkov._kernels.loops.segment import ADJOINT, EMPTY, SCRATCH, SMOOTHED, Work
from pymc_gaussmarkov._kernels.numba_internals import inner
from pymc_gaussmarkov._kernels.vectors import (
    LANES,
    aligned_empty,
    aligned_zeros,
    clear,
    copy_rows,
    item,
    padded,
    store,
)

_WRONG_SHAPE = "x, the observed values, group, noise, offset and loadings need one entry per row"
_WRONG_INDEX = "group has an index out of range for a parameter that has one entry per group"

# Counts of numbers. A stretch of short series stays in the second cache. Beyond the most that are
# kept, the system would clear fresh pages at each call, which costs as much as running again.
_STRETCH, _MOST_KEPT = 2**15, 2**21

# Between segments, a last row follows the slot, with these.
_IS_FACTORED, _LOG_DENSITY = range(2)


class RowArrays(NamedTuple):
    """The arrays with a column for each row, for one member of the batch."""

    data: np.ndarray
    seed: np.ndarray
    result: np.ndarray
    out: np.ndarray


@kernel(reals=(1, 3, 2, 3, 3, 3, 2), integers=(2, 2, 2, 1, 1), returns=(3, 1, 3, 2, 3, 3))
def filter_rows(
    parameters: np.ndarray,
    varying: np.ndarray,
    xs: np.ndarray,
    data: np.ndarray,
    seed: np.ndarray,
    tape: np.ndarray,
    fixed: np.ndarray,
    plan: np.ndarray,
    places: np.ndarray,
    series: np.ndarray,
    lengths: np.ndarray,
    control: np.ndarray,
) -> tuple[np.ndarray, ...]:
    """Run the Kalman filter, and then its adjoint or the smoother if adjoints are asked for.

    ``_methods/looped/entry_points.py`` has a function for each, and names what goes in and out.
    """
    (batch, columns, n), size, smoothing = data.shape, plan[0, p.SIZE], plan[0, p.SMOOTHING]
    _check(varying, xs, fixed, plan, places, series, lengths, n)
    lines = columns + 1 + size * plan[0, p.GAINS] + len(section(plan, p.COPIES))
    outputs = s.MEAN + 3 * columns + 2 * size * (smoothing - 1) if smoothing else columns
    pulls = control[0] & ADJOINTS != 0
    has_bars, has_rows = pulls and not smoothing, control[0] & ROWS != 0
    one, with_x = np.int64(1), control[0] & p.X_ADJOINTS != 0
    result = aligned_empty((batch, lines, n) if has_rows else (batch, one, one), data)
    needed = aligned_zeros((batch, one, one), data)
    out = aligned_zeros((batch, outputs * pulls, n), data)
    parameters_bar = aligned_zeros((one, one, len(parameters)), data)[0, 0]
    varying_bar = aligned_zeros((len(varying), varying.shape[1] * has_bars, varying.shape[2]), data)
    xs_bar = aligned_zeros((one, len(xs) * with_x, xs.shape[1]), data)[0]

    slot = (size + columns + 2) * padded(size)
    length = _segment_length(n, slot)
    each = length * (slot + plan[0, p.LINES])
    least, longest, start = max(_STRETCH // each, 1) * length, 0, np.int64(0)
    while start < n:
        stop = _stretch_end(series, start, least)
        longest, start = max(longest, stop - start), stop
    segments = -(-longest // length)
    kept = min(max(_MOST_KEPT // each * pulls, 1), segments)
    saved = aligned_empty((segments, size + columns + 2, padded(size)), data)
    for b in range(batch):
        work = s.allocate(data, plan, len(places), length, kept, (columns, lines, outputs))
        member, start = b % len(varying), np.int64(0)
        bars = parameters_bar, varying_bar[member], xs_bar
        source = Source(
            parameters, varying[member], xs, fixed, places, series, lengths, control, *bars
        )
        rows = RowArrays(data[b], seed[b % len(seed)], result[b], out[b])
        factored_rows = int(tape[b % len(tape), 0, 0].real) if tape.size else 0
        result[b, 0, 0] = 0.0
        while start < n:
            stop = _stretch_end(series, start, least)
            states = saved[: -((start - stop) // length)]
            _forward(work, source, rows, plan, states, start, stop, factored_rows)
            if pulls and (has_rows or result[b, 0, 0].real > -np.inf):
                more = _backward(work, source, rows, plan, states, start, stop)
                needed[b, 0, 0] = max(needed[b, 0, 0].real, more)
            start = stop
    return result, parameters_bar, varying_bar, xs_bar, out, needed


@inner
def _check(
    varying: np.ndarray,
    xs: np.ndarray,
    fixed: np.ndarray,
    plan: np.ndarray,
    places: np.ndarray,
    series: np.ndarray,
    lengths: np.ndarray,
    n: int,
) -> None:
    fits = n > 0 and places.shape[1] == series.shape[1] == n
    fits &= varying.shape[2] == n or not varying.shape[1]
    if not (fits and (xs.shape[1] == n or not len(xs)) and (fixed.shape[1] == n or not len(fixed))):
        raise ValueError(_WRONG_SHAPE)
    for e in section(plan, p.WRITERS):
        if plan[e, p.GROUPED]:
            for t in range(n):
                if not 0 <= item(series, (plan[e, LAYER], t)) < lengths[e - plan[1, p.WRITERS]]:
                    raise ValueError(_WRONG_INDEX)


@inner
def _segment_length(rows: int, slot: int) -> int:
    """Return the rows in a segment.

    Each costs a few microseconds, but short ones stay in the cache, and suit a wide start.
    """
    length = max(16, min(rows // 12, 128 if slot < 100 else 32) // 16 * 16)
    if rows // length * slot > _MOST_KEPT:
        length = max(16, int(math.sqrt(rows) / 2) // LANES * LANES)
    return length


@inner
def _stretch_end(series: np.ndarray, start: int, least: int) -> int:
    family, stop = series[-1], min(start + least, series.shape[1])
    while stop < len(family) and item(family, (stop,)) == item(family, (stop - 1,)):
        stop += 1
    return stop


@inner
def _load(
    work: Work,
    source: Source,
    rows: RowArrays,
    plan: np.ndarray,
    start: int,
    count: int,
    is_kept: bool,
) -> None:
    filling.fill(work.table, source, plan, start, count, is_kept)
    s.read_segment(work, plan, count, is_kept)
    for c in range(len(rows.data)):
        copy_in(work.data, c, rows.data, c, start, count)


@inner
def _forward(
    pool: Work,
    source: Source,
    rows: RowArrays,
    plan: np.ndarray,
    states: np.ndarray,
    start: int,
    stop: int,
    factored_rows: int,
) -> None:
    """Filter a stretch of rows.

    ``states`` gets the state before each segment, in that segment's form.
    """
    size, ratio, (_, height, _) = plan[0, p.SIZE], covariance.largest_ratio(plan), pool.slots.shape
    length, unkept = len(pool.h), max(len(states) - len(pool.K) // len(pool.h), 0)
    index, is_factored = int(np.int64(0)), False
    copy_rows(states[0], pool.slots[EMPTY], height)
    while index < len(states):
        work = s.block(pool, max(index - unkept, 0))
        saved = states[index]
        first = start + index * length
        count, state = min(length, stop - first), work.slots[work.first]
        copy_rows(state, saved, height)
        _load(work, source, rows, plan, first, count, np.False_)
        plain = index * length >= factored_rows
        if plain and is_factored:
            plain = factored.to_covariance(state, work.slots[SCRATCH], size, ratio)
        if plain and covariance.forward(work, plan, count):
            is_factored = False
        else:
            copy_rows(state, saved, height)
            if not (is_factored or factored.from_covariance(state, size, ratio)):
                # The damage was done earlier: go back to the last state that was factored.
                factored_rows, index = (index + 1) * length, index - 1
                while index > 0 and states[index, -1, _IS_FACTORED] == 0:
                    index -= 1
                is_factored = states[index, -1, _IS_FACTORED] != 0
                continue
            factored.forward(work, plan, count)
            is_factored = True
        copy_rows(saved, state, height)
        saved[-1, _IS_FACTORED], index = is_factored, index + 1
        if index < len(states):
            copy_rows(states[index], work.slots[work.first + count], height)
        if source.control[0] & TOTAL:
            saved[-1, _LOG_DENSITY] = _log_density(work, count)
        elif source.control[0] & ROWS:
            _write_result(work, rows.result, plan, first, count)
    if source.control[0] & TOTAL:
        for index in range(len(states)):
            rows.result[0, 0] += states[index, -1, _LOG_DENSITY]


@inner
def _variance(scalars: np.ndarray, table: np.ndarray, t: int) -> float:
    r, S = item(table, (p.NOISE, t)).real, item(scalars, (s.S, t))
    is_valid = r >= 0 and math.isfinite(r + item(scalars, (s.LEVEL, t)).real + S.real)
    return S if is_valid else math.nan


@inner
def _log_density(work: Work, count: int) -> float:
    """Return a segment's log density.

    A row with S = 0 is missing or determined, and adds 0 if it agrees and −inf if not.
    """
    total, product = 0.0, 1.0
    for t in range(count):
        v, S = item(work.columns, (s.V, 0, t)), _variance(work.scalars, work.table.lines, t)
        if S.real > 0:
            if not (1e-100 < product.real < 1e100 and 1e-100 < S.real < 1e100):
                total, product = total + np.log(product), 1.0
            total += v * v * item(work.scalars, (s.PRECISION, t)) + math.log(2 * math.pi)
            product *= S
        elif not (S == 0 and v == 0):
            return -np.inf
    total += np.log(product)
    return -0.5 * total if total.real < np.inf else -np.inf


@inner
def _write_result(work: Work, result: np.ndarray, plan: np.ndarray, start: int, count: int) -> None:
    (table, _, _, _, steps, _), columns, gains = work.table, len(work.data), plan[0, p.GAINS]
    for t in range(count):
        S = _variance(work.scalars, table, t)
        is_missing = gains and S == 0 and math.isnan(item(work.data, (0, t)).real)
        store(result, (columns, start + t), np.inf if is_missing else S)
        for c in range(columns):
            store(result, (c, start + t), item(work.columns, (s.V, c, t)))
    if gains:
        for i in range(plan[0, p.SIZE]):
            for t in range(count):
                store(result, (columns + 1 + i, start + t), item(work.K, (t, i)))
    for e in section(plan, p.COPIES):
        result_line = len(result) + e - plan[1, p.COPIES + 1]
        line = plan[e, A]
        offset = steps[SPAN, 1] * plan[e, I]
        for t in range(count):
            column = offset + item(steps, (OF_ROW, t)) if offset else t
            store(result, (result_line, start + t), item(table, (line, column)))


@inner
def _read_seed(work: Work, seed: np.ndarray, plan: np.ndarray, start: int, count: int) -> None:
    """Run the adjoint of :func:`_write_result`, or of :func:`_log_density` if there is no seed."""
    _, bar, _, _, steps, _ = work.table
    if not len(seed):
        for t in range(count):
            precision = item(work.scalars, (s.PRECISION, t))
            score = item(work.columns, (s.V, 0, t)) * precision
            store(work.seed, (0, t), -score)
            store(work.seed, (1, t), 0.5 * (score * score - precision))
    for line in range(len(seed)):
        copy_in(work.seed, line, seed, line, start, count)
    for e in section(plan, p.COPIES):
        seed_line = len(seed) + e - plan[1, p.COPIES + 1]
        line = plan[e, A]
        offset = steps[SPAN, 1] * plan[e, I]
        for t in range(count):
            at = line, offset + item(steps, (OF_ROW, t)) if offset else t
            store(bar, at, item(bar, at) + item(work.seed, (seed_line, t)))


@inner
def _backward(
    pool: Work,
    source: Source,
    rows: RowArrays,
    plan: np.ndarray,
    states: np.ndarray,
    start: int,
    stop: int,
) -> int:
    """Go back over a stretch of rows.

    Return how many a smoother needs in the factored form, or 0.
    """
    size, smoothing, (_, height, _) = plan[0, p.SIZE], plan[0, p.SMOOTHING], pool.slots.shape
    length, unkept = len(pool.h), max(len(states) - len(pool.K) // len(pool.h), 0)
    adjoint, on_u = pool.slots[ADJOINT], False
    a_varies = plan[0, p.A_VARIES] + (source.control[0] & p.X_ADJOINTS) > 0 and not smoothing
    copy_rows(adjoint, pool.slots[EMPTY], height)
    for index in range(len(states) - 1, -1, -1):
        work, first = s.block(pool, max(index - unkept, 0)), start + index * length
        count, is_factored = min(length, stop - first), states[index, -1, _IS_FACTORED] != 0
        if on_u and not is_factored:
            _change_coordinates(adjoint, states[index + 1], size, height - 1, np.False_)
        _load(work, source, rows, plan, first, count, index >= unkept)
        if index < unkept:
            copy_rows(work.slots[work.first], states[index], height)
            if is_factored:
                factored.forward(work, plan, count)
            else:
                covariance.forward(work, plan, count)
        if not smoothing:
            _read_seed(work, rows.seed, plan, first, count)
        if is_factored:
            if not on_u:
                end = work.slots[work.first + count]
                _change_coordinates(adjoint, end, size, height - 1, np.True_)
                if smoothing and not _start_smoothing(work, end, size):
                    return (index + 2) * length
            factored.backward(work, plan, count)
        elif not covariance.backward(work, plan, count, a_varies):
            return (index + 1) * length
        on_u = is_factored
        for line in range(len(rows.out)):
            add_out(
                rows.out, line, first, work.out if smoothing else work.columns[s.V_BAR], line, count
            )
        if not smoothing:
            s.write_segment(work, plan, count, a_varies)
            filling.pullback(work.table, source, plan, first, count)
    return 0


@inner
def _change_coordinates(
    adjoint: np.ndarray, state: np.ndarray, size: int, rows: int, to_u: bool
) -> None:
    for count in (rows, size):
        for i in range(count):
            if to_u:
                factored.multiply(adjoint[i], state, size)
            else:
                factored.solve(adjoint[i], state, size)
        factored.transpose(adjoint, size)


@inner
def _start_smoothing(work: Work, state: np.ndarray, size: int) -> bool:
    """Set u's smoothed mean D ρ and covariance D − D N D. Return False if that loses digits."""
    smoothed, kept = work.slots[SMOOTHED], True
    for i in range(size):
        clear(smoothed[i], state.shape[1])
        for j in range(size):
            smoothed[i, j] = state[-1, i] * ((i == j) - work.slots[ADJOINT, i, j] * state[-1, j])
        for c in range(size, len(smoothed) - 1):
            smoothed[c, i] = state[-1, i] * work.slots[ADJOINT, c, i]
        kept &= state[-1, i].real <= covariance.LARGEST_SHRINKAGE * smoothed[i, i].real
    return kept
