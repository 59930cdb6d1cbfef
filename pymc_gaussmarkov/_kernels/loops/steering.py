"""The map of ``unrolled/steering.py`` as loops, with its adjoint. That file gives the mathematics.

Here each k is a column of the row's own G, times its shock's standard deviation, and a row has an e
for each. So no filter without noise is needed. A shock without variance is skipped.

The data's lines are the curvature λ, the weighted mean η, and a normal w for each shock. The
result's lines are the path less its mean, and each row's Σ (w² − e²) / 2 and Σ log de/dw. If the
plan is unsteering, the data have e, and the result has w.
"""

from __future__ import annotations

import numpy as np

from pymc_gaussmarkov._kernels.compiling import ADJOINTS, ROWS, kernel
from pymc_gaussmarkov._kernels.entries import J, state_of
from pymc_gaussmarkov._kernels.loops import plan as p
from pymc_gaussmarkov._kernels.loops.banded import (
    FLIPPED,
    PLAIN,
    band_products,
    clear_bands,
    from_left,
    from_right,
    read_bands,
    symmetrise,
    write_bands,
)
from pymc_gaussmarkov._kernels.loops.plan import A, B, count_of, section
from pymc_gaussmarkov._kernels.numba_internals import allocating, inner
from pymc_gaussmarkov._kernels.vectors import (
    add,
    aligned_zeros,
    assign,
    clear,
    copy_rows,
    dot,
    padded,
)

CURVATURE, WEIGHTED_MEAN, GIVEN = range(3)
PATH, GAINED, LOG_JACOBIAN = range(3)

_EMPTY, _SCRATCH, _CARRY, _SAVED, _SPARE = np.arange(5)  # slots

# The tape has Ω, ξ and the state for each row. Then it has q and these for each shock that is live.
_XI, _STATE = range(2)
_PRECISION, _PULLED, _MEAN, _E = range(4)


@inner
def _read_row(
    h: np.ndarray,
    K: np.ndarray,
    scales: np.ndarray,
    table: np.ndarray,
    plan: np.ndarray,
    places: np.ndarray,
    row: int,
) -> None:
    """Fill in a row's h and its shocks' scales, and in K a column k for each scale that is not
    zero.
    """
    clear(h, len(h))
    for e in section(plan, p.H_ENTRIES):
        h[state_of(plan, e, places, row)] = table[plan[e, A], row]
    for e in section(plan, p.SHOCKS):
        variance, j = table[plan[e, B], row], plan[e, J]
        scales[j] = np.sqrt(variance) if variance.real > 0 else 0.0
        if scales[j] != 0:
            clear(K[j], len(h))
    for e in section(plan, p.SHOCKS):
        i, j = state_of(plan, e, places, row), plan[e, J]
        K[j, i] = table[plan[e, A], row] * scales[j]


@inner
def _write_shocks(
    K_bar: np.ndarray,
    scales: np.ndarray,
    table: np.ndarray,
    table_bar: np.ndarray,
    plan: np.ndarray,
    places: np.ndarray,
    row: int,
) -> None:
    for e in section(plan, p.SHOCKS):
        i, j = state_of(plan, e, places, row), plan[e, J]
        if scales[j] != 0:
            a, b, bar = plan[e, A], plan[e, B], K_bar[j, i]
            table_bar[a, row] += bar * scales[j]
            table_bar[b, row] += bar * table[a, row] / (2 * scales[j])


@inner
def _count_live(table: np.ndarray, plan: np.ndarray, seen: np.ndarray) -> int:
    count = 0
    for e in section(plan, p.SHOCKS):
        if not seen[plan[e, J]]:
            seen[plan[e, J]] = True
            for variance in table[plan[e, B]]:
                count += variance.real > 0
    return count


@kernel(reals=(1, 3, 2, 3, 3, 3, 2), integers=(2, 2, 2, 1, 1))
def steer_rows(
    parameters: np.ndarray,
    table: np.ndarray,
    xs: np.ndarray,
    data: np.ndarray,
    seed: np.ndarray,
    tapes: np.ndarray,
    fixed: np.ndarray,
    plan: np.ndarray,
    places: np.ndarray,
    series: np.ndarray,
    lengths: np.ndarray,
    control: np.ndarray,
) -> tuple[np.ndarray, ...]:
    """Map normals to a path, with the arguments and results of ``filter_rows``, for a whole table.

    The adjoints take the tapes of the forward pass, or make them again.
    """
    result = new_tapes = table_bar = data_bar = np.zeros((0, 0, 0), data.dtype)
    if control[0] & ROWS or not tapes.size:
        result, new_tapes = _forward(table, data, plan, places)
    if control[0] & ADJOINTS:
        table_bar, data_bar = _backward(
            table, data, tapes if tapes.size else new_tapes, seed, plan, places
        )
    return (
        result,
        np.zeros(0, data.dtype),
        table_bar,
        np.zeros((0, 0), data.dtype),
        data_bar,
        new_tapes,
    )


@allocating
def _forward(
    table: np.ndarray, data: np.ndarray, plan: np.ndarray, places: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    (batch, _, n), size, reach = data.shape, plan[0, p.SIZE], plan[0, p.REACH]
    if table.shape[2] != n or places.shape[1] != n:
        raise ValueError("x, group and loadings need one entry per row")
    width, rows, shocks, lines = padded(size), size + _STATE + 1, plan[0, p.SHOCK_COUNT], table[0]
    end = n * rows + 2 * _count_live(lines, plan, np.zeros(shocks, np.bool_))
    result = np.zeros((batch, shocks if plan[0, p.UNSTEERING] else 3, n), table.dtype)
    tapes = np.zeros((batch, end, width), table.dtype)
    bands = aligned_zeros(
        (1, 2 * reach + 1 + count_of(plan, p.DENSE), width + padded(reach)), table
    )
    banded = bands[0], reach
    h, scales = np.zeros(width, table.dtype), np.zeros(shocks, table.dtype)
    K = aligned_zeros((1, shocks, width), table)[0]
    for b in range(batch):
        slots, tape, at = aligned_zeros((_SPARE + 1, rows, width), table), tapes[b], end
        omega, xi = slots[_CARRY], slots[_CARRY, size + _XI]
        for row in range(n - 1, -1, -1):
            _read_row(h, K, scales, lines, plan, places, row)
            add(xi, data[b, WEIGHTED_MEAN, row], h, width)
            for i in range(size):
                if h[i] != 0:
                    add(omega[i], data[b, CURVATURE, row] * h[i], h, width)
            for j in range(shocks - 1, -1, -1):
                if scales[j] == 0:
                    continue
                at -= 2
                q, scalars = tape[at], tape[at + 1]
                for i in range(size):
                    if K[j, i] != 0:
                        add(q, K[j, i], omega[i], width)
                scalars[_PRECISION] = precision = 1.0 + dot(q, K[j], width)
                scalars[_PULLED], share = dot(xi, K[j], width), -1.0 / precision
                for i in range(size):
                    add(omega[i], share * q[i], q, width)
                add(xi, share * scalars[_PULLED], q, width)
            symmetrise(omega, size)
            copy_rows(tape[row * rows :], omega, size + 1)
            read_bands(bands, lines, plan, places, row, 1)
            from_left(slots, _SCRATCH, _CARRY, banded, size, size + 1, FLIPPED)
            from_right(slots, _CARRY, _SCRATCH, _EMPTY, banded, size + 1, FLIPPED)

        state = slots[_SAVED, 0]
        for row in range(n):
            _read_row(h, K, scales, lines, plan, places, row)
            read_bands(bands, lines, plan, places, row, 1)
            copy_rows(slots[_SCRATCH], slots[_SAVED], 1)
            from_right(slots, _SAVED, _SCRATCH, _EMPTY, banded, 1, PLAIN)
            for j in range(shocks):
                e = given = normal = data[b, GIVEN + j, row]
                if scales[j] != 0:
                    q, scalars, at = tape[at], tape[at + 1], at + 2
                    mean = (scalars[_PULLED] - dot(q, state, width)) / scalars[_PRECISION]
                    root = np.sqrt(scalars[_PRECISION])
                    if plan[0, p.UNSTEERING]:
                        normal = (given - mean) * root
                    else:
                        e = mean + given / root
                        result[b, GAINED, row] += 0.5 * (given - e) * (given + e)
                        result[b, LOG_JACOBIAN, row] -= np.log(root)
                    scalars[_MEAN], scalars[_E] = mean, e
                    add(state, e, K[j], width)
                if plan[0, p.UNSTEERING]:
                    result[b, j, row] = normal
            copy_rows(tape[row * rows + size + _STATE :], slots[_SAVED], 1)
            if not plan[0, p.UNSTEERING]:
                result[b, PATH, row] = dot(h, state, width)
    return result, tapes


@allocating
def _backward(
    table: np.ndarray,
    data: np.ndarray,
    tapes: np.ndarray,
    seed: np.ndarray,
    plan: np.ndarray,
    places: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """Return the adjoints of the table and the data."""
    if plan[0, p.UNSTEERING]:
        raise ValueError("the map from a path to its fitted coordinates has no gradient")
    (batch, _, n), size, reach = data.shape, plan[0, p.SIZE], plan[0, p.REACH]
    width, rows, shocks, lines = padded(size), size + _STATE + 1, plan[0, p.SHOCK_COUNT], table[0]
    table_bar, data_bar = np.zeros(table.shape, table.dtype), np.zeros(data.shape, table.dtype)
    bands = aligned_zeros(
        (1, 2 * reach + 1 + count_of(plan, p.DENSE), width + padded(reach)), table
    )
    banded = bands[0], reach
    band_bars, both = aligned_zeros(bands.shape, table), aligned_zeros((2, shocks, width), table)
    h, scales = np.zeros(width, table.dtype), np.zeros(shocks, table.dtype)
    K, K_bar, first, own_bar = both[0], both[1], n * rows, table_bar[0]
    for b in range(batch):
        slots, tape = aligned_zeros((_SPARE + 1, rows, width), table), tapes[b]
        bars, at = np.zeros((len(tape) - first, width), table.dtype), len(tape)
        bar, state = slots[_CARRY, 0], slots[_SAVED, 0]
        for row in range(n - 1, -1, -1):
            _read_row(h, K, scales, lines, plan, places, row)
            copy_rows(slots[_SAVED], tape[row * rows + size + _STATE :], 1)
            add(bar, seed[b, PATH, row], h, width)
            for entry in section(plan, p.H_ENTRIES):
                i = state_of(plan, entry, places, row)
                own_bar[plan[entry, A], row] += seed[b, PATH, row] * state[i]
            for j in range(shocks - 1, -1, -1):
                if scales[j] == 0:
                    continue
                at -= 2
                q, scalars, gained = tape[at], tape[at + 1], seed[b, GAINED, row]
                precision, e = scalars[_PRECISION], scalars[_E]
                e_bar = dot(bar, K[j], width) - gained * e
                share, given = e_bar / precision, data[b, GIVEN + j, row]
                data_bar[b, GIVEN + j, row] = e_bar / np.sqrt(precision) + gained * given
                bars[at + 1 - first, _PULLED] = share
                bars[at + 1 - first, _PRECISION] = -0.5 * (
                    seed[b, LOG_JACOBIAN, row] / precision + share * (scalars[_MEAN] + e)
                )
                add(state, -e, K[j], width)
                assign(K_bar[j], e, bar, width)
                assign(bars[at - first], -share, state, width)
                add(bar, -share, q, width)
            _write_shocks(K_bar, scales, lines, own_bar, plan, places, row)
            read_bands(bands, lines, plan, places, row, 1)
            if row:
                copy_rows(slots[_SAVED], tape[(row - 1) * rows + size + _STATE :], 1)
                clear_bands(band_bars, 1)
                band_products(band_bars[0], banded, slots, _CARRY, _SAVED, 0, 1)
                write_bands(band_bars, own_bar, plan, places, row, 1)
            copy_rows(slots[_SCRATCH], slots[_CARRY], 1)
            from_right(slots, _CARRY, _SCRATCH, _EMPTY, banded, 1, FLIPPED)

        clear(bar, width)
        omega_bar, omega = slots[_CARRY], slots[_SAVED]
        xi_bar, xi = omega_bar[size + _XI], omega[size + _XI]
        for row in range(n):
            _read_row(h, K, scales, lines, plan, places, row)
            copy_rows(omega, tape[row * rows :], size + 1)
            read_bands(bands, lines, plan, places, row, 1)
            from_left(slots, _SCRATCH, _CARRY, banded, size, size + 1, PLAIN)
            clear_bands(band_bars, 1)
            band_products(band_bars[0], banded, slots, _SAVED, _SCRATCH, size, size + 1)
            write_bands(band_bars, own_bar, plan, places, row, 1)
            from_right(slots, _CARRY, _SCRATCH, _EMPTY, banded, size + 1, PLAIN)
            symmetrise(omega_bar, size)
            for j in range(shocks):
                if scales[j] == 0:
                    continue
                k, q, q_bar, scalar_bars = K[j], tape[at], bars[at - first], bars[at + 1 - first]
                inverse, pulled = 1.0 / tape[at + 1, _PRECISION], tape[at + 1, _PULLED]
                along, at = dot(xi_bar, q, width) * inverse, at + 2
                precision_bar = scalar_bars[_PRECISION] + along * pulled * inverse
                pulled_bar = scalar_bars[_PULLED] - along
                add(xi, pulled * inverse, q, width)  # as Ω and ξ were before this shock
                for i in range(size):
                    add(omega[i], q[i] * inverse, q, width)
                    moved = dot(omega_bar[i], q, width) * inverse
                    precision_bar += q[i] * moved * inverse
                    q_bar[i] -= 2.0 * moved + xi_bar[i] * pulled * inverse
                add(q_bar, precision_bar, k, width)
                add(xi_bar, pulled_bar, k, width)
                for i in range(size):
                    K_bar[j, i] = pulled_bar * xi[i] + precision_bar * q[i]
                    K_bar[j, i] += dot(omega[i], q_bar, width)
                    add(omega_bar[i], 0.5 * q_bar[i], k, width)
                    if k[i] != 0:
                        add(omega_bar[i], 0.5 * k[i], q_bar, width)
            _write_shocks(K_bar, scales, lines, own_bar, plan, places, row)
            for entry in section(plan, p.H_ENTRIES):
                i = state_of(plan, entry, places, row)
                moved = dot(omega_bar[i], h, width)
                data_bar[b, CURVATURE, row] += h[i] * moved
                data_bar[b, WEIGHTED_MEAN, row] += h[i] * xi_bar[i]
                own_bar[plan[entry, A], row] += (
                    2.0 * data[b, CURVATURE, row] * moved + data[b, WEIGHTED_MEAN, row] * xi_bar[i]
                )
    return table_bar, data_bar
