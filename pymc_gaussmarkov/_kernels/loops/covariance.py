"""The filter in covariance form: O(d²) a row, but it subtracts variances.

So it gives up on a segment where the variance of f's parts is too large beside the noise, as it is
after a wide start or without noise. The factored form then takes that segment. An ARIMA's new
innovation counts as noise here, because no earlier row can have explained any of it.

Most terms have one or two states, so A has three bands. Each product with it is then one pass,
which holds three rows in registers and does the neighbouring work too.
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from pymc_gaussmarkov._kernels.entries import I, J, state_of
from pymc_gaussmarkov._kernels.loops import plan as p
from pymc_gaussmarkov._kernels.loops import segment as s
from pymc_gaussmarkov._kernels.loops.banded import (
    FLIPPED,
    PLAIN,
    add_outer,
    add_to_column,
    band_products,
    column_products,
    from_left,
    from_right,
    position,
    scatter,
    symmetrise,
)
from pymc_gaussmarkov._kernels.loops.filling import OF_ROW, SPAN
from pymc_gaussmarkov._kernels.loops.plan import A, B, C, section
from pymc_gaussmarkov._kernels.loops.segment import ADJOINT, EMPTY, GAINED, SCRATCH, Work
from pymc_gaussmarkov._kernels.numba_internals import inlined, inner
from pymc_gaussmarkov._kernels.tolerances import FILTER_RATIO
from pymc_gaussmarkov._kernels.vectors import (
    Vector,
    add,
    clear,
    combine,
    dot,
    item,
    lanes,
    load,
    store,
    total,
    zeros_for,
)

# A smoother subtracts twice, so its ratios of variances must be smaller than the filter's.
SMOOTHER_RATIO, LARGEST_SHRINKAGE = 1e3, 1e4

# Below this share of an ARIMA's innovation variance, a variance need not keep its own digits.
_FIXED = 1e-10
# Rows between symmetrisations, where A expands. Three differences triple P's skew part at each row,
# and no observation damps it, so a whole segment would lose every digit.
_SKEW_ROWS = 4


@inner
def largest_ratio(plan: np.ndarray) -> float:
    return SMOOTHER_RATIO if plan[0, p.SMOOTHING] else FILTER_RATIO


@inner
def _read_q(work: Work, plan: np.ndarray) -> None:
    """Fill in each step's Q. Unless the places shift, this overwrites all that the last segment
    wrote.
    """
    slots, (table, _, places, _, steps, _) = work.slots, work.table
    count, offset = steps[SPAN, 0], steps[SPAN, 1]
    if plan[0, p.SHIFTING]:
        for j in range(0, count * slots.shape[1] * slots.shape[2], lanes(slots)):
            store(slots, (GAINED, 0, j), zeros_for(slots))
    first, (_, height, width) = plan[1, p.Q_ENTRIES], slots.shape
    for q in range(len(work.q_entries)):
        last, layer, at = work.q_entries[q, 0], work.q_entries[q, 1], work.q_entries[q, 2]
        for k in range(0, count, lanes(slots)):
            sums = zeros_for(slots)
            for e in range(first, last + 1):
                a, b = load(table, (item(plan, (e, A)), offset + k)), item(plan, (e, B))
                share = a * load(table, (b, offset + k))
                sums = sums + share * load(table, (item(plan, (e, C)), offset + k))
            store(work.table.bar, (p.ONE, offset + k), sums)  # a line whose adjoint nobody reads
        first, i, j = last + 1, plan[last, I], plan[last, J]
        for mirrored in range(1 + (i != j)):
            where = (
                GAINED * height * width + (j * width + i if mirrored else at),
                height * width,
                width + 1,
            )
            scatter(slots, where, work.table.bar, np.int64(p.ONE), places, (layer, offset, count))


@inlined
def _mixed(slots: np.ndarray, slot: int, i: int, j: int, bands: tuple[Any, ...]) -> Vector:
    """Return one SIMD vector of a slot's row i, times a matrix of three bands."""
    sums = bands[1] * load(slots, (slot, i, j)) + bands[0] * load(slots, (slot, i, j - 1))
    return sums + bands[2] * load(slots, (slot, i, j + 1))


@inlined
def _predict(work: Work, t: int, size: int) -> None:
    """Predict row t's covariance A P Aᵀ + Q and its means, and leave P h in SPARE."""
    slots = work.slots
    bands = work.bands
    here = work.first + t + 1
    step = item(work.table.steps, (OF_ROW, t))
    if work.reach > 1:
        from_left(
            slots, SCRATCH, here - 1, (bands[step], work.reach), size, slots.shape[1] - 1, PLAIN
        )
        from_right(
            slots,
            here,
            SCRATCH,
            GAINED + step,
            (bands[step], work.reach),
            slots.shape[1] - 1,
            PLAIN,
        )
        combine(work.vectors[s.SPARE], work.h[t], slots[here], size)
        return
    for j in range(0, slots.shape[2], lanes(slots)):
        across = load(bands, (step, 0, j)), load(bands, (step, 1, j)), load(bands, (step, 2, j))
        k = above = zeros_for(slots)
        middle = _mixed(slots, here - 1, np.int64(0), j, across)
        for i in range(size):
            below = _mixed(slots, here - 1, i + 1, j, across)
            row = load(slots, (GAINED + step, i, j)) + item(bands, (step, 0, i)) * above
            row = row + item(bands, (step, 1, i)) * middle + item(bands, (step, 2, i)) * below
            store(slots, (here, i, j), row)
            k, above, middle = k + item(work.h, (t, i)) * row, middle, below
        store(work.vectors, (s.SPARE, j), k)
        store(slots, (here, size, j), middle)
        for i in range(size + 1, slots.shape[1] - 1):
            store(slots, (here, i, j), _mixed(slots, here - 1, i, j, across))
    if bands.shape[1] > 3:
        _predict_columns(slots, here, bands[step], work.vectors[s.SPARE], work.h[t], size)


@inner
def _predict_columns(
    slots: np.ndarray, here: int, bands: np.ndarray, w: np.ndarray, h: np.ndarray, size: int
) -> None:
    """Add what A's dense columns add to a prediction by its three bands, and leave P h in ``w``.

    A column u at position k adds u wᵀ + w uᵀ, where w is P[k] times the A so far, plus ½ P[k, k] u.
    """
    before, after, width = slots[here - 1], slots[here], slots.shape[2]
    for c in range(3, len(bands)):
        u, k = bands[c], position(bands, c)
        for j in range(0, width, lanes(slots)):
            across = load(bands, (0, j)), load(bands, (1, j)), load(bands, (2, j))
            store(w, (j,), _mixed(slots, here - 1, k, j, across))
        for other in range(3, c + 1):
            share = (0.5 if other == c else 1.0) * before[k, position(bands, other)]
            add(w, share, bands[other], width)
        add_outer(after, w[:size], u)
        for i in range(len(after) - 1):
            weight, vector = (u[i], w) if i < size else (before[i, k], u)
            if weight != 0:
                add(after[i], weight, vector, width)
    clear(w, width)
    for i in range(size):
        if h[i] != 0:
            add(w, h[i], after[i], width)


@inlined
def _renewal(work: Work, plan: np.ndarray, t: int, weights: np.ndarray) -> tuple[float, float]:
    """Return the variance that new innovations add to weights · state at row t, and at any step."""
    new = usual = 0.0
    for e in section(plan, p.RENEWALS):
        weight = item(weights, (state_of(plan, e, work.table.places, t),)).real
        new += (weight * item(work.table.lines, (plan[e, A], t)).real) ** 2
        usual += weight**2 * item(work.table.lines, (plan[e, B], t)).real
    return new, usual


@inner
def forward(work: Work, plan: np.ndarray, count: int) -> bool:
    """Filter a segment from its first slot. Return False if that would lose digits."""
    _read_q(work, plan)
    size, ratio = plan[0, p.SIZE], largest_ratio(plan)
    slots, h, vectors = work.slots, work.h, work.vectors
    for t in range(count):
        _predict(work, t, size)
        here, r = work.first + t + 1, item(work.table.lines, (p.NOISE, t))
        variance = precision = 0.0 * r
        if not math.isnan(item(work.data, (0, t)).real):
            sums, parts = zeros_for(slots), 0.0
            for j in range(0, h.shape[1], lanes(slots)):
                sums = sums + load(h, (t, j)) * load(vectors, (s.SPARE, j))
            variance = total(sums) + r
            precision = 1.0 / variance if variance != 0 else variance
            for i in range(size):
                parts += (item(h, (t, i)) * item(h, (t, i)) * item(slots, (here, i, i))).real
            new, usual = _renewal(work, plan, t, h[t])
            if not (parts <= ratio * (r.real + new) and usual <= ratio * (r.real + new)):
                return False
        store(work.scalars, (s.PRECISION, t), precision)
        for j in range(0, h.shape[1], lanes(slots)):
            gain = precision * load(vectors, (s.SPARE, j))
            store(work.K, (t, j), gain)
            for i in range(size):
                at = here, i, j
                store(slots, at, load(slots, at) - item(vectors, (s.SPARE, i)) * gain)
        s.innovate(work, plan, t, variance)
        if item(plan, (0, p.EXPANDS)) and t % _SKEW_ROWS == 0:
            symmetrise(slots[here], size)
    symmetrise(slots[work.first + count], size)
    return True


@inlined
def _observed(work: Work, t: int, i: int, j: int, h: Vector, g: Vector) -> Vector:
    """Add g hᵀ + h gᵀ to one SIMD vector of the adjoint B, and return it."""
    row = load(work.slots, (ADJOINT, i, j)) + item(work.vectors, (s.RESIDUAL, i)) * h
    row = row + item(work.h, (t, i)) * g
    store(work.slots, (ADJOINT, i, j), row)
    return row


@inlined
def _products(sums: Any, row: Vector, slots: np.ndarray, slot: int, i: int, j: int) -> Any:
    behind, ahead = load(slots, (slot, i, j - 1)), load(slots, (slot, i, j + 1))
    return sums[0] + row * behind, sums[1] + row * load(slots, (slot, i, j)), sums[2] + row * ahead


@inlined
def _pull_left(work: Work, t: int, size: int, a_varies: bool) -> None:
    """Go back through row t's observation, with g in RESIDUAL. SCRATCH gets Aᵀ B, and A gets its
    adjoint.
    """
    slots = work.slots
    bands = work.bands
    before = work.first + t
    step = item(work.table.steps, (OF_ROW, t))
    is_narrow, rows = work.reach == 1, slots.shape[1] - 1
    for j in range(0, slots.shape[2], lanes(slots)):
        h, g, above = load(work.h, (t, j)), load(work.vectors, (s.RESIDUAL, j)), zeros_for(slots)
        sums, middle = (above, above, above), _observed(work, t, np.int64(0), j, h, g)
        for i in range(size):
            below = _observed(work, t, i + 1, j, h, g) if i + 1 < size else zeros_for(slots)
            row = item(bands, (step, 1, i)) * middle + item(bands, (step, 2, i - 1)) * above
            row = row + item(bands, (step, 0, i + 1)) * below
            store(slots, (SCRATCH, i, j), row)
            if a_varies:
                sums = _products(sums, row, slots, before, i, j)
            above, middle = middle, below
        sums = 2.0 * sums[0], 2.0 * sums[1], 2.0 * sums[2]
        for i in range(size, rows):
            row = load(slots, (ADJOINT, i, j)) - item(work.columns, (s.V_BAR, i - size, t)) * h
            store(slots, (ADJOINT, i, j), row)
            store(slots, (SCRATCH, i, j), row)
            sums = _products(sums, row, slots, before, i, j)
        if is_narrow and a_varies:
            store(work.band_bars, (step, 0, j), load(work.band_bars, (step, 0, j)) + sums[0])
            store(work.band_bars, (step, 1, j), load(work.band_bars, (step, 1, j)) + sums[1])
            store(work.band_bars, (step, 2, j), load(work.band_bars, (step, 2, j)) + sums[2])
    if is_narrow and bands.shape[1] > 3:
        _pull_columns_left(work, t, step, size, a_varies)
    if not is_narrow:
        from_left(slots, SCRATCH, ADJOINT, (bands[step], work.reach), size, rows, FLIPPED)
        if a_varies:
            band_products(
                work.band_bars[step], (bands[step], work.reach), slots, SCRATCH, before, size, rows
            )


@inner
def _pull_columns_left(work: Work, t: int, step: int, size: int, a_varies: bool) -> None:
    """Add what A's dense columns add to :func:`_pull_left`. Each changes one row of Aᵀ B."""
    slots, bands, bars, before = work.slots, work.bands[step], work.band_bars[step], work.first + t
    row, width = work.vectors[s.SPARE], slots.shape[2]
    for c in range(3, len(bands)):
        k = position(bands, c)
        clear(row, width)
        for i in range(size):
            if bands[c, i] != 0:
                add(row, bands[c, i], slots[ADJOINT, i], width)
        for j in range(0, width, lanes(slots)):
            entries, zero = load(row, (j,)), zeros_for(slots)
            store(slots, (SCRATCH, k, j), load(slots, (SCRATCH, k, j)) + entries)
            if a_varies:
                sums = _products((zero, zero, zero), 2.0 * entries, slots, before, k, j)
                for band in range(3):
                    store(bars, (band, j), load(bars, (band, j)) + sums[band])
    if a_varies:
        column_products(bars, (bands, work.reach), slots, SCRATCH, before, size, len(slots[0]) - 1)


@inlined
def _pull_right(work: Work, t: int, size: int) -> None:
    """Set B to SCRATCH times A, and BK to its product with the gain of the row before."""
    slots = work.slots
    bands = work.bands
    step = item(work.table.steps, (OF_ROW, t))
    before = max(t - 1, 0)
    if work.reach > 1:
        from_right(
            slots, ADJOINT, SCRATCH, EMPTY, (bands[step], work.reach), slots.shape[1] - 1, FLIPPED
        )
        combine(work.vectors[s.BK], work.K[before], slots[ADJOINT], size)
        return
    for j in range(0, slots.shape[2], lanes(slots)):
        across = (
            load(bands, (step, 2, j - 1)),
            load(bands, (step, 1, j)),
            load(bands, (step, 0, j + 1)),
        )
        bk = zeros_for(slots)
        for i in range(size):
            row = _mixed(slots, SCRATCH, i, j, across)
            store(slots, (ADJOINT, i, j), row)
            bk = bk + item(work.K, (before, i)) * row
        store(work.vectors, (s.BK, j), bk)
        for i in range(size, slots.shape[1] - 1):
            store(slots, (ADJOINT, i, j), _mixed(slots, SCRATCH, i, j, across))
    for c in range(3, bands.shape[1]):
        k, bk = position(bands[step], c), 0.0 * work.K[before, 0]
        add_to_column(slots[ADJOINT], k, slots[SCRATCH], bands[step, c], slots.shape[1] - 1)
        for i in range(size):
            bk += item(work.K, (before, i)) * item(slots, (ADJOINT, i, k))
        work.vectors[s.BK, k] = bk


@inner
def backward(work: Work, plan: np.ndarray, count: int, a_varies: bool) -> bool:
    """Run the adjoint, or the smoother, back over a segment.

    Return False if the smoother has lost digits.
    """
    size, smoothing = plan[0, p.SIZE], plan[0, p.SMOOTHING]
    slots, width = work.slots, work.h.shape[1]
    (_, bar, places, _, steps, _), vectors = work.table, work.vectors
    combine(vectors[s.BK], work.K[count - 1], slots[ADJOINT], size)
    for t in range(count - 1, -1, -1):
        s.read_gain_seed(work, plan, t)
        zk = s.pull_innovation(work, plan, t, work.K[np.uint64(t)], smoothing)
        if smoothing:
            if not _smooth(work, plan, t):
                return False
        elif item(plan, (0, p.LOADINGS_VARY)):
            for e in section(plan, p.H_ENTRIES):
                if plan[e, A] != p.ONE:
                    i = state_of(plan, e, places, t)
                    moved = dot(slots[work.first + t + 1, i], vectors[s.RESIDUAL], width)
                    bar[plan[e, A], t] += moved + s.loading_bar(work, plan, t, i, zk)

        noise_bar = item(work.scalars, (s.NOISE_BAR, t))
        for j in range(0, width, lanes(slots)):
            g = load(vectors, (s.RESIDUAL, j)) + noise_bar * load(work.h, (t, j))
            store(vectors, (s.RESIDUAL, j), 0.5 * g)
        _pull_left(work, t, size, a_varies)
        step = item(steps, (OF_ROW, t))
        if not smoothing:
            for q in range(len(work.q_entries)):
                layer, at = item(work.q_entries, (3 * q + 1,)), item(work.q_entries, (3 * q + 2,))
                at += 0 if layer < 0 else item(places, (layer, t)) * (width + 1)
                entry = item(slots, (ADJOINT, 0, at))
                store(work.q_bars, (q, step), item(work.q_bars, (q, step)) + entry)
        _pull_right(work, t, size)
        if item(plan, (0, p.EXPANDS)) and t % _SKEW_ROWS == 0:
            symmetrise(slots[ADJOINT], size)
    symmetrise(slots[ADJOINT], size)
    if not smoothing:
        _write_q(work, plan)
    return True


@inner
def _write_q(work: Work, plan: np.ndarray) -> None:
    (table, bar, _, _, steps, _), q = work.table, 0
    for e in section(plan, p.Q_ENTRIES):
        twice, is_last = 1.0 + (plan[e, I] != plan[e, J]), e == work.q_entries[q, 0]
        a, b, c = plan[e, A], plan[e, B], plan[e, C]
        for k in range(0, steps[SPAN, 0], lanes(bar)):
            at, seed = steps[SPAN, 1] + k, twice * load(work.q_bars, (q, k))
            one, other, weight = load(table, (a, at)), load(table, (b, at)), load(table, (c, at))
            store(bar, (a, at), load(bar, (a, at)) + seed * other * weight)
            store(bar, (b, at), load(bar, (b, at)) + seed * one * weight)
            store(bar, (c, at), load(bar, (c, at)) + seed * one * other)
            if is_last:
                store(work.q_bars, (q, k), zeros_for(bar))
        q += is_last


@inner
def _smooth(work: Work, plan: np.ndarray, t: int) -> bool:
    """Report row t's smoothed moments, and return whether they keep their digits.

    Their covariance is P − P N P.
    """
    size, width, state = plan[0, p.SIZE], work.h.shape[1], work.slots[work.first + t + 1]
    readout = work.vectors[s.READOUT]
    moved = work.vectors[s.P_READOUT]
    pulled = work.vectors[s.G]
    s.read_readout(work, plan, t)
    clear(moved, width)
    parts = 0.0
    for i in range(size):
        if readout[i] != 0:
            add(moved, readout[i], state[i], width)
            parts += (readout[i] * readout[i] * state[i, i]).real
    combine(pulled, moved, work.slots[ADJOINT], size)
    filtered = dot(readout, moved, width)
    variance = filtered - dot(moved, pulled, width)
    s.report(work, plan, t, filtered, variance, moved, work.slots[ADJOINT])
    least = _FIXED * _renewal(work, plan, t, readout)[1]
    return parts <= LARGEST_SHRINKAGE * max(variance.real, least)
