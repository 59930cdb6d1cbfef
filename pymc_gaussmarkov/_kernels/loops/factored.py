"""The filter in factored form: O(d³) a row, and every variance is a sum of squares.

The state is m + L u, where L is unit lower triangular and u has independent entries with variances
D. A slot holds Lᵀ, the means, and then D. A step is Gram–Schmidt on the rows of [A L, G], and an
observation is Bierman's update. The backward pass works in the coordinates u, where the adjoints
of a wide direction are small without being differences.
"""

from __future__ import annotations

import math

import numpy as np

from pymc_gaussmarkov._kernels.entries import J, state_of
from pymc_gaussmarkov._kernels.loops import plan as p
from pymc_gaussmarkov._kernels.loops import segment as s
from pymc_gaussmarkov._kernels.loops.banded import PLAIN, band_products, from_right
from pymc_gaussmarkov._kernels.loops.filling import OF_ROW, SPAN
from pymc_gaussmarkov._kernels.loops.plan import A, B, section
from pymc_gaussmarkov._kernels.loops.segment import ADJOINT, EMPTY, SCRATCH, SMOOTHED, Work
from pymc_gaussmarkov._kernels.numba_internals import inner
from pymc_gaussmarkov._kernels.tolerances import CANCELLED, FADED
from pymc_gaussmarkov._kernels.vectors import (
    LANES,
    add,
    assign,
    clear,
    combine,
    copy_rows,
    dot,
    padded,
)

# Matrices in ``Work.factors``: the transposes of the Gram–Schmidt residuals and of the predicted L.
RESIDUALS, PREDICTED, PRODUCT = range(3)

# An entry of the state that keeps less than this share of its variance, given the entries before
# it, is determined by them. Below it rounding would pass for information, and above it a close x
# would pass for a repeat.
DETERMINED = 1e-26

# A row with neither noise nor a shock is determined if its variance is under this share of its
# terms'. The bound is looser, because the rows before it have magnified the rounding.
_REPEATED = 1e-20

# An ARIMA's states come to be all but determined, and then L has huge entries. A regression's
# adjoint of the gains would lose its digits among those. So there a state is determined too if it
# keeps under this share of its variance and of an innovation's. At 1e-16 a gradient keeps only
# four digits, and far more would show in the log density.
_BESIDE_AN_INNOVATION = 1e-13


@inner
def _predict(work: Work, plan: np.ndarray, t: int, span: int) -> None:
    """Predict row t's L and D, and its means.

    If ``span`` is twice the width, the second halves of the rows say how the previous u depends on
    this one, and what is left of it.
    """
    size, width, slots = plan[0, p.SIZE], work.h.shape[1], work.slots
    x, weights, floors = work.factors[RESIDUALS], work.weights, work.vectors[s.PARTS]
    (table, _, places, _, steps, _), step = work.table, work.table.steps[OF_ROW, t]
    at = steps[SPAN, 1] + step
    bands = work.bands[step], work.reach
    from_right(slots, SCRATCH, work.first + t, EMPTY, bands, slots.shape[1] - 1, PLAIN)
    for k in range(len(weights)):
        clear(x[k], span)
        weights[k] = 0.0
    copy_rows(x, slots[SCRATCH], size)
    for k in range(size):
        weights[k] = slots[work.first + t, -1, k]
        x[k, width + k] = 1.0
    for e in section(plan, p.SHOCKS):
        k = size + plan[e, J]
        x[k, state_of(plan, e, places, t)] = table[plan[e, A], at]
        weights[k] = table[plan[e, B], at]
    clear(floors, width)
    for k in range(len(weights)):
        for i in range(size):
            floors[i] += weights[k] * x[k, i] * x[k, i]
    innovation = 0.0
    if plan[0, p.GAINS] and not plan[0, p.SMOOTHING]:
        for e in section(plan, p.RENEWALS):
            innovation += table[plan[e, B], t].real

    for j in range(size):
        # Entries before j are finished, so the work starts at the vector that holds j.
        first = j // LANES * LANES
        column = work.factors[PREDICTED, j]
        clear(column, span)
        for k in range(len(weights)):
            factor = weights[k] * x[k, j]
            if factor != 0:
                add(column[first:], factor, x[k, first:], span - first)
        least = DETERMINED * floors[j].real + FADED
        least += _BESIDE_AN_INNOVATION * min(floors[j].real, innovation)
        norm = column[j] * (not abs(column[j].real) <= least)
        assign(column, 1.0 / norm if norm != 0 else norm, column, span)
        for i in range(first, j + 1):
            column[i] = 0.0
        for k in range(len(weights)):
            if x[k, j] != 0:
                add(x[k, first:], -x[k, j], column[first:], span - first)
        column[j], work.vectors[s.VARIANCES, j] = 1.0, norm


@inner
def _project(target: np.ndarray, transposed: np.ndarray, vector: np.ndarray, size: int) -> None:
    """Set target to Lᵀ vector, with exact zeros where a value without noise has fixed it."""
    for j in range(size):
        result, parts = 0.0 * vector[j], 0.0
        for i in range(j, size):
            result += transposed[j, i] * vector[i]
            parts += abs((transposed[j, i] * vector[i]).real)
        target[j] = result - result.real * (abs(result.real) <= CANCELLED * parts)


@inner
def _has_shock(work: Work, plan: np.ndarray, t: int) -> bool:
    """Return whether f gains new variance at this row."""
    (table, _, places, _, steps, _), is_shocked = work.table, False
    for e in section(plan, p.SHOCKS):
        i, at = state_of(plan, e, places, t), steps[SPAN, 1] + steps[OF_ROW, t]
        is_shocked |= (work.h[t, i] * table[plan[e, A], at] * table[plan[e, B], at]).real != 0
    return is_shocked


@inner
def _drop_rounding(work: Work, size: int, t: int) -> None:
    """Zero the shares of S that are only rounding, in a row with neither noise nor a shock.

    An entry of L may itself be what is left of a cancellation, so its own column cannot tell.
    """
    g, variances, gross = work.vectors[s.G], work.vectors[s.VARIANCES], 0.0
    for i in range(size):
        if work.h[t, i] != 0:
            for j in range(i + 1):
                gross += (
                    variances[j].real * (work.factors[PREDICTED, j, i] * work.h[t, i]).real ** 2
                )
    for j in range(size):
        if variances[j].real * g[j].real ** 2 <= _REPEATED * gross:
            g[j] -= g[j].real * (variances[j].real != 0)


@inner
def _observe(work: Work, plan: np.ndarray, t: int) -> float:
    """Return S, the variance of row t's y given the past, and leave its parts in the vectors.

    Those are g = Lᵀ h, D g, the partial sums α of S from the last entry up, and κ = D g / α.
    """
    g = work.vectors[s.G]
    dg = work.vectors[s.DG]
    alpha = work.vectors[s.ALPHA]
    size = plan[0, p.SIZE]
    r, seen = work.table.lines[p.NOISE, t], not math.isnan(work.data[0, t].real)
    clear(g, work.h.shape[1])
    if seen:
        _project(g, work.factors[PREDICTED], work.h[t], size)
        if r.real == 0 and not _has_shock(work, plan, t):
            _drop_rounding(work, size, t)
    alpha[size] = r * seen
    for j in range(size - 1, -1, -1):
        dg[j] = work.vectors[s.VARIANCES, j] * g[j]
        alpha[j] = alpha[j + 1] + dg[j] * g[j]
        work.vectors[s.KAPPA, j] = dg[j] / alpha[j] if alpha[j] != 0 else 0.0
    return alpha[0]


@inner
def _update(work: Work, size: int, span: int) -> None:
    """Turn the predicted Lᵀ into the filtered one, and leave P h in SPARE."""
    sums, column, alpha = work.vectors[s.SPARE], work.vectors[s.RESIDUAL], work.vectors[s.ALPHA]
    clear(sums, span)
    for j in range(size - 1, -1, -1):
        assign(column, work.vectors[s.DG, j], work.factors[PREDICTED, j], span)
        if alpha[j + 1] != 0:
            add(work.factors[PREDICTED, j], -work.vectors[s.G, j] / alpha[j + 1], sums, span)
        add(sums, 1.0 + 0.0 * alpha[j], column, span)


@inner
def forward(work: Work, plan: np.ndarray, count: int) -> None:
    size, width, alpha = plan[0, p.SIZE], work.h.shape[1], work.vectors[s.ALPHA]
    for t in range(count):
        state = work.slots[work.first + t + 1]
        _predict(work, plan, t, width)
        variance = _observe(work, plan, t)
        _update(work, size, width)
        work.scalars[s.PRECISION, t] = precision = 1.0 / variance if variance != 0 else variance
        assign(work.K[t], precision, work.vectors[s.SPARE], width)
        copy_rows(state[size:], work.slots[SCRATCH, size:], len(work.data))
        for j in range(size):
            assign(state[j], 1.0 + 0.0 * variance, work.factors[PREDICTED, j], width)
            kept = alpha[j + 1] / alpha[j] if alpha[j] != 0 else 1.0
            state[-1, j] = work.vectors[s.VARIANCES, j] * kept
        s.innovate(work, plan, t, variance)


@inner
def _shrink(vector: np.ndarray, work: Work, size: int) -> None:
    """Turn an adjoint of the filtered u into one of the predicted u, with y held fixed."""
    alpha, so_far = work.vectors[s.ALPHA], 0.0 * vector[0]
    for i in range(size):
        entry, kept = vector[i], alpha[i + 1] / alpha[i] if alpha[i] != 0 else 1.0
        vector[i] = kept * entry - work.vectors[s.G, i] * so_far
        so_far += work.vectors[s.KAPPA, i] * entry


@inner
def transpose(matrix: np.ndarray, size: int) -> None:
    for i in range(size):
        for j in range(i):
            matrix[i, j], matrix[j, i] = matrix[j, i], matrix[i, j]


@inner
def solve(vector: np.ndarray, transposed: np.ndarray, size: int) -> None:
    """Multiply the vector by L⁻ᵀ in place, which turns an adjoint of u into one of the state."""
    for j in range(size - 2, -1, -1):
        entry, vector[j] = vector[j], 0.0
        vector[j] = entry - dot(transposed[j], vector, padded(size))


@inner
def multiply(vector: np.ndarray, transposed: np.ndarray, size: int) -> None:
    """Multiply the vector by Lᵀ in place, which undoes :func:`solve`."""
    for j in range(size):
        vector[j] = dot(transposed[j], vector, padded(size))


@inner
def backward(work: Work, plan: np.ndarray, count: int) -> None:
    size, width, smoothing = plan[0, p.SIZE], work.h.shape[1], plan[0, p.SMOOTHING]
    adjoint, g, z = work.slots[ADJOINT], work.vectors[s.G], work.vectors[s.Z]
    x, product, columns = work.factors[RESIDUALS], work.factors[PRODUCT], len(work.data)
    for t in range(count - 1, -1, -1):
        state = work.slots[work.first + t + 1]
        _predict(work, plan, t, width * (2 if smoothing else 1))
        _observe(work, plan, t)
        s.read_gain_seed(work, plan, t)
        multiply(z, state, size)
        combine(work.vectors[s.BK], work.vectors[s.KAPPA], adjoint, size)
        zk = s.pull_innovation(work, plan, t, work.vectors[s.KAPPA], smoothing)
        if smoothing:
            _smooth(work, plan, t)
        elif plan[0, p.LOADINGS_VARY]:
            for e in section(plan, p.H_ENTRIES):
                i = state_of(plan, e, work.table.places, t)
                bar = s.loading_bar(work, plan, t, i, zk)
                for j in range(i + 1):
                    bar += state[j, i] * state[-1, j] * work.vectors[s.RESIDUAL, j]
                work.table.bar[plan[e, A], t] += bar

        # Back through the observation. Then B += g zᵀ + z gᵀ, with z = (E z / S + S̄ g) / 2.
        for i in range(size + columns):
            _shrink(adjoint[i], work, size)
        transpose(adjoint, size)
        _shrink(z, work, size)
        assign(z, 0.5 * work.scalars[s.PRECISION, t], z, width)
        add(z, 0.5 * work.scalars[s.S_BAR, t], g, width)
        for i in range(size):
            _shrink(adjoint[i], work, size)
            add(adjoint[i], g[i], z, width)
            add(adjoint[i], z[i], g, width)
        for c in range(columns):
            add(adjoint[size + c], -work.columns[s.SEED, c, t], g, width)

        # Back through the step, in which u is the residuals times the previous u and the shocks.
        for k in range(size if smoothing else len(work.weights)):
            combine(product[k], x[k], adjoint, size)
        for k in range(size):
            for j in range(k + 1):
                adjoint[k, j] = adjoint[j, k] = dot(product[k], x[j], width)
        copy_rows(work.slots[SCRATCH, size:], adjoint[size:], columns)
        for c in range(size, size + columns):
            for k in range(size):
                adjoint[c, k] = dot(work.slots[SCRATCH, c], x[k], width)
        if not smoothing:
            _pull_step(work, plan, t)


@inner
def _pull_step(work: Work, plan: np.ndarray, t: int) -> None:
    """Add to the adjoints of A, G and w, from the residuals times B and the mean's adjoint in
    SCRATCH.
    """
    size, width, rows = plan[0, p.SIZE], work.h.shape[1], work.slots.shape[1] - 1
    product, scratch, weights = work.factors[PRODUCT], work.slots[SCRATCH], work.weights
    (_, table_bar, places, _, steps, _), step = work.table, work.table.steps[OF_ROW, t]
    at = steps[SPAN, 1] + step
    inverse = work.slots[SMOOTHED]  # L⁻¹, for many vectors: each step of a solve waits for the last
    for i in range(size):
        clear(inverse[i], width)
        inverse[i, i] = 1.0
    for j in range(size):
        for i in range(j + 1, size):
            add(inverse[i], -work.factors[PREDICTED, j, i], inverse[j], width)
    for k in range(len(weights)):
        weight_bar = dot(product[k], work.factors[RESIDUALS, k], width)
        combine(work.vectors[s.SPARE], product[k], inverse, size)
        assign(product[k], weights[k], work.vectors[s.SPARE], width)
        weights[k] = weight_bar
    for e in section(plan, p.SHOCKS):
        k = size + plan[e, J]
        table_bar[plan[e, A], at] += 2.0 * product[k, state_of(plan, e, places, t)]
        table_bar[plan[e, B], at] += weights[k]
        weights[k] = 0.0  # a shock has several entries, and one weight
    for k in range(size):
        assign(scratch[k], 1.0 + 0.0 * weights[k], product[k], width)
    for c in range(size, rows):
        solve(scratch[c], work.factors[PREDICTED], size)
    bands = work.bands[step], work.reach
    band_products(work.band_bars[step], bands, work.slots, SCRATCH, work.first + t, size, rows)


@inner
def _smooth(work: Work, plan: np.ndarray, t: int) -> None:
    """Report on row t from the smoothed moments of its u, and then move those one row back."""
    size, width, state = plan[0, p.SIZE], work.h.shape[1], work.slots[work.first + t + 1]
    smoothed, on_u, moved = work.slots[SMOOTHED], work.vectors[s.SPARE], work.vectors[s.P_READOUT]
    out, readout = work.out, work.vectors[s.READOUT]
    s.read_readout(work, plan, t)
    clear(on_u, width)
    _project(on_u, state, readout, size)
    variance = 0.0 * on_u[0]
    for j in range(size):
        moved[j] = state[-1, j] * on_u[j]
        variance += on_u[j] * dot(smoothed[j], on_u, width)
    s.report(work, plan, t, dot(moved, on_u, width), variance, on_u, smoothed)
    for i in range(size * (plan[0, p.SMOOTHING] - 1)):  # P c, from the coordinates u
        for j in range(i):
            out[i - size, t] += state[j, i] * moved[j]
    alpha = work.vectors[s.ALPHA]
    if alpha[size] != 0:  # the row's weight, as a covariance over its noise and not a difference
        out[s.WEIGHT, t] = 0.0
        for j in range(size):
            out[s.WEIGHT, t] += dot(smoothed[j], on_u, width) * work.vectors[s.G, j] / alpha[j + 1]

    _update(work, size, 2 * width)
    link, x, product = work.factors[PREDICTED], work.factors[RESIDUALS], work.factors[PRODUCT]
    for c in range(len(work.data)):
        shift = work.columns[s.V, c, t] * work.scalars[s.PRECISION, t]
        assign(moved, shift, work.vectors[s.SPARE, width:], width)
        for j in range(size):
            add(moved, smoothed[size + c, j], link[j, width:], width)
        assign(smoothed[size + c], 1.0 + 0.0 * shift, moved, width)
    for i in range(size):
        clear(product[i], width)
        for j in range(size):
            add(product[i], smoothed[i, j], link[j, width:], width)
    for i in range(size):
        clear(smoothed[i], width)
        for j in range(size):
            add(smoothed[i], link[j, width + i], product[j], width)
        for k in range(len(work.weights)):
            factor = work.weights[k] * x[k, width + i]
            if factor != 0:
                add(smoothed[i], factor, x[k, width:], width)


@inner
def to_covariance(state: np.ndarray, scratch: np.ndarray, size: int, ratio: float) -> bool:
    """Replace L and D by L D Lᵀ in place.

    Return False, and leave them, if that would lose one of its parts.
    """
    width = state.shape[1]
    for i in range(size):
        clear(scratch[i], width)
        for j in range(i + 1):
            add(scratch[i], state[j, i] * state[-1, j], state[j], width)
        if state[-1, i].real != 0 and not scratch[i, i].real <= ratio * state[-1, i].real:
            return False
    copy_rows(state, scratch, size)
    return True


@inner
def from_covariance(state: np.ndarray, size: int, ratio: float) -> bool:
    """Factor a covariance P as L D Lᵀ in place. Return False if P has lost the digits for that."""
    for j in range(size):
        state[-1, j] = state[j, j]
    for j in range(size):
        pivot = state[j, j]
        if not state[-1, j].real <= ratio * pivot.real:
            return False
        for i in range(j):
            state[j, i] = 0.0
        assign(state[j], 1.0 / pivot if pivot.real != 0 else 0.0 * pivot, state[j], state.shape[1])
        for i in range(j + 1, size):
            add(state[i], -pivot * state[j, i], state[j], state.shape[1])
        state[j, j], state[-1, j] = 1.0, pivot
    return True
