"""The filter in covariance form: O(d²) a row, but it subtracts variances.

So it gives up on a segment where the variance of f's parts is too large beside the noise, as it is
after a wide start or without noise. The factored form then takes that segment.
"""

from __future__ import annotations

import math

import numpy as np

from pymc_gaussmarkov._methods.looped import plan as p
from pymc_gaussmarkov._methods.looped import segment as s
from pymc_gaussmarkov._methods.looped.banded import band_products, from_left, from_right, symmetrise
from pymc_gaussmarkov._methods.looped.plan import LAYER, A, B, C, I, J, section
from pymc_gaussmarkov._methods.looped.segment import ADJOINT, EMPTY, FIRST, SCRATCH, Work
from pymc_gaussmarkov._methods.looped.vectors import (
    add,
    assign,
    clear,
    combine,
    dot,
    lanes,
    load,
    store,
    zeros_for,
)
from pymc_gaussmarkov._support.numba_internals import inner

# The largest ratios of variances that are subtracted. A smoother subtracts twice.
FILTER_RATIO, SMOOTHER_RATIO, LARGEST_SHRINKAGE = 1e5, 1e3, 1e4


@inner
def largest_ratio(plan: np.ndarray) -> float:
    return SMOOTHER_RATIO if plan[0, p.SMOOTHING] else FILTER_RATIO


@inner
def forward(
    work: Work,
    table: np.ndarray,
    data: np.ndarray,
    plan: np.ndarray,
    places: np.ndarray,
    start: int,
    count: int,
) -> bool:
    """From the slot FIRST. False if it would lose digits."""
    slots, size, width, ratio = work.slots, plan[0, p.SIZE], work.h.shape[1], largest_ratio(plan)
    rows, k = size + data.shape[0], work.vectors[s.SPARE]
    for j in range(0, count * slots.shape[1] * width, lanes(slots)):
        store(slots, (FIRST + 1, 0, j), zeros_for(slots))
    for e in section(plan, p.SPREADS):
        a, b, c = table[plan[e, A], start:], table[plan[e, B], start:], table[plan[e, C], start:]
        place, i, j = places[plan[e, LAYER], start:], plan[e, I], plan[e, J]
        for t in range(count):
            slot, one, other = FIRST + 1 + t, np.uint64(place[t] + i), np.uint64(place[t] + j)
            entry = slots[slot, one, other] + a[t] * b[t] * c[t]
            slots[slot, one, other] = slots[slot, other, one] = entry

    for t in range(count):
        here, row = FIRST + t + 1, start + t
        from_left(slots, SCRATCH, here - 1, work.bands[t], size, rows, 0)
        from_right(slots, here, SCRATCH, here, work.bands[t], rows, 0)
        covariance, h, gain, r = slots[here], work.h[t], work.K[t], table[p.NOISE, row]
        variance, parts = 0.0 * r, 0.0
        clear(k, width)
        if not math.isnan(data[0, row].real):
            for e in section(plan, p.SENSORS):
                i = places[plan[e, LAYER], row] + plan[e, I]
                add(k, h[i], covariance[i], width)
                parts += (h[i] * h[i] * covariance[i, i]).real
            if not parts <= ratio * r.real:
                return False
            variance = dot(h, k, width) + r
        work.scalars[s.PRECISION, t] = precision = 1.0 / variance if variance != 0 else variance
        assign(gain, precision, k, width)
        for j in range(0, width, lanes(slots)):
            scaled = load(gain, (j,))
            for i in range(size):
                store(covariance, (i, j), load(covariance, (i, j)) - k[i] * scaled)
        s.innovate(work, data, plan, t, row, variance)
    symmetrise(slots[FIRST + count], size)
    return True


@inner
def backward(
    work: Work,
    table: np.ndarray,
    seed: np.ndarray,
    table_bar: np.ndarray,
    out: np.ndarray,
    plan: np.ndarray,
    places: np.ndarray,
    start: int,
    count: int,
) -> bool:
    """``out`` gets the data's adjoint, or a smoother's lines. False if those have lost digits."""
    slots, size, width = work.slots, plan[0, p.SIZE], work.h.shape[1]
    adjoint, pull, columns = slots[ADJOINT], work.vectors[s.PULL], work.columns.shape[2]
    rows, smoothing = size + columns, plan[0, p.SMOOTHING]
    for t in range(count - 1, -1, -1):
        here, row, h = FIRST + t + 1, start + t, work.h[t]
        s.read_gain_seed(work, seed, plan, row)
        zk = s.pull_innovation(work, seed, out, plan, t, row, work.K[t])
        if smoothing:
            if not _smooth(work, table, out, plan, places, t, row):
                return False
        elif plan[0, p.LOADED]:
            for e in section(plan, p.SENSORS):
                i = places[plan[e, LAYER], row] + plan[e, I]
                bar = dot(slots[here, i], pull, width) + s.loading_bar(work, plan, t, i, zk)
                table_bar[plan[e, A], row] += bar

        # B += g hᵀ + h gᵀ, with g = (PULL + r̄ h) / 2.
        add(pull, work.scalars[s.NOISE_BAR, t], h, width)
        for j in range(0, width, lanes(slots)):
            half_h, g = 0.5 * load(h, (j,)), 0.5 * load(pull, (j,))
            for i in range(size):
                store(adjoint, (i, j), load(adjoint, (i, j)) + pull[i] * half_h + h[i] * g)
        for c in range(columns):
            add(adjoint[size + c], -work.columns[s.V_BAR, t, c], h, width)

        from_left(slots, SCRATCH, ADJOINT, work.bands[t], size, rows, 1)
        if not smoothing:
            for e in section(plan, p.SPREADS):
                place = places[np.uint64(plan[e, LAYER]), row]
                down, across = np.uint64(place + plan[e, I]), np.uint64(place + plan[e, J])
                work.spread_bars[e, t] = adjoint[down, across]
            band_products(work.band_bars[t], slots, SCRATCH, here - 1, size, rows)
        from_right(slots, ADJOINT, SCRATCH, EMPTY, work.bands[t], rows, 1)
    symmetrise(adjoint, size)

    for e in section(plan, p.SPREADS) if not smoothing else range(0):
        bars, twice = work.spread_bars[e], 1.0 + (plan[e, I] != plan[e, J])
        for one, other, third in ((A, B, C), (B, C, A), (C, A, B)):
            if plan[e, one] != p.ONE:
                target = table_bar[plan[e, one], start:]
                left, right = table[plan[e, other], start:], table[plan[e, third], start:]
                for t in range(count):
                    target[t] += twice * bars[t] * left[t] * right[t]
    return True


@inner
def _smooth(
    work: Work,
    table: np.ndarray,
    out: np.ndarray,
    plan: np.ndarray,
    places: np.ndarray,
    t: int,
    row: int,
) -> bool:
    """The smoothed covariance is P − P N P."""
    size, width = plan[0, p.SIZE], work.h.shape[1]
    readout, moved, pulled = work.vectors[s.READOUT], work.vectors[s.P_READOUT], work.vectors[s.G]
    s.read_readout(readout, table, plan, places, row)
    clear(moved, width)
    parts = 0.0
    for i in range(size):
        if readout[i] != 0:
            add(moved, readout[i], work.slots[FIRST + t + 1, i], width)
            parts += (readout[i] * readout[i] * work.slots[FIRST + t + 1, i, i]).real
    combine(pulled, moved, work.slots[ADJOINT], size)
    filtered = dot(readout, moved, width)
    variance = filtered - dot(moved, pulled, width)
    s.report(work, out, plan, t, row, filtered, variance, moved, work.slots[ADJOINT])
    return parts <= LARGEST_SHRINKAGE * variance.real
