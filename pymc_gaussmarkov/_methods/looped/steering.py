"""The map of ``unrolled/steering.py`` as loops, with its adjoint. That file gives the mathematics.

The data's lines are the normals w, the stiffness λ, the pull η and then k. The result's lines are
the path less its mean, the innovations e, and their precisions. Unless the plan is colouring, the
first line of the data is e and the second of the result is w.
"""

from __future__ import annotations

import numpy as np

from pymc_gaussmarkov._methods.looped import plan as p
from pymc_gaussmarkov._methods.looped.banded import (
    band_products,
    copy_rows,
    from_left,
    from_right,
    read_bands,
    symmetrise,
    write_bands,
)
from pymc_gaussmarkov._methods.looped.plan import LAYER, I, padded, section
from pymc_gaussmarkov._methods.looped.segment import aligned_zeros
from pymc_gaussmarkov._methods.looped.vectors import add, clear, dot
from pymc_gaussmarkov._support.numba_internals import inner

NORMALS, STIFFNESS, PULL, GAINS = range(4)
PATH, INNOVATIONS, PRECISIONS = range(3)

# Slots, and the rows of a slot below its matrix Ω. The tape has one slot for each row of the data.
_EMPTY, _SCRATCH, _CARRY, _SAVED, _SPARE = range(5)
_XI, _Q, _STATE, _SCALARS = range(4)


@inner
def _read_row(
    h: np.ndarray, k: np.ndarray, data: np.ndarray, plan: np.ndarray, places: np.ndarray, row: int
) -> None:
    clear(h, len(h))
    for e in section(plan, p.SENSORS):
        h[places[plan[e, LAYER], row] + plan[e, I]] = 1.0
    for i in range(plan[0, p.SIZE]):
        k[i] = data[GAINS + i, row]


def forward(
    table: np.ndarray, data: np.ndarray, plan: np.ndarray, places: np.ndarray, wary: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Has the arguments of the filter's forward pass. ``wary`` has no effect."""
    (batch, _, n), size, reach = data.shape, plan[0, p.SIZE], plan[0, p.REACH]
    width, rows = padded(size), size + _SCALARS + 1
    result, tape = (
        np.empty((batch, 3, n), table.dtype),
        np.zeros((batch, n, rows, width), table.dtype),
    )
    bands = aligned_zeros((1, 2 * reach + 1, width + padded(reach)), table)
    h, k = np.zeros(width, table.dtype), np.zeros(width, table.dtype)
    for b in range(batch):
        slots = aligned_zeros((_SPARE + 1, rows, width), table)
        carry = slots[_CARRY]
        xi, q, scalars = carry[size + _XI], carry[size + _Q], carry[size + _SCALARS]
        for row in range(n - 1, -1, -1):
            _read_row(h, k, data[b], plan, places, row)
            add(xi, data[b, PULL, row], h, width)
            for i in range(size):
                add(carry[i], data[b, STIFFNESS, row] * h[i], h, width)
                q[i] = dot(carry[i], k, width)
            scalars[0], scalars[1] = 1.0 + dot(q, k, width), dot(xi, k, width)
            for i in range(size):
                add(carry[i], -q[i] / scalars[0], q, width)
            add(xi, -scalars[1] / scalars[0], q, width)
            symmetrise(carry, size)
            copy_rows(tape[b, row], carry, rows)
            read_bands(bands, table[0], plan, places, row, 1)
            from_left(slots, _SCRATCH, _CARRY, bands[0], size, size + 1, 1)
            from_right(slots, _CARRY, _SCRATCH, _EMPTY, bands[0], size + 1, 1)

        state = slots[_SAVED, 0]
        for row in range(n):
            saved = tape[b, row, size:]
            _read_row(h, k, data[b], plan, places, row)
            read_bands(bands, table[0], plan, places, row, 1)
            copy_rows(slots[_SCRATCH], slots[_SAVED], 1)
            from_right(slots, _SAVED, _SCRATCH, _EMPTY, bands[0], 1, 0)
            precision, given = saved[_SCALARS, 0], data[b, NORMALS, row]
            mean = (saved[_SCALARS, 1] - dot(saved[_Q], state, width)) / precision
            if plan[0, p.COLOURING]:
                result[b, INNOVATIONS, row] = e = mean + given / np.sqrt(precision)
            else:
                e, result[b, INNOVATIONS, row] = given, (given - mean) * np.sqrt(precision)
            add(state, e, k, width)
            copy_rows(saved[_STATE:], slots[_SAVED], 1)
            saved[_SCALARS, 2], saved[_SCALARS, 3] = e, mean
            result[b, PATH, row], result[b, PRECISIONS, row] = dot(h, state, width), precision
    return result, tape


def backward(
    table: np.ndarray,
    data: np.ndarray,
    tape: np.ndarray,
    seed: np.ndarray,
    plan: np.ndarray,
    places: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """The adjoints of the table and the data."""
    if not plan[0, p.COLOURING]:
        raise ValueError("the map from a path to its fitted coordinates has no gradient")
    (batch, _, n), size, reach = data.shape, plan[0, p.SIZE], plan[0, p.REACH]
    width, rows = padded(size), size + _SCALARS + 1
    table_bar, data_bar = np.zeros(table.shape, table.dtype), np.zeros(data.shape, table.dtype)
    bands = aligned_zeros((1, 2 * reach + 1, width + padded(reach)), table)
    band_bars = aligned_zeros(bands.shape, table)
    h, k = np.zeros(width, table.dtype), np.zeros(width, table.dtype)
    for b in range(batch):
        slots = aligned_zeros((_SPARE + 1, rows, width), table)
        q_bars, scalar_bars = np.zeros((n, width), table.dtype), np.zeros((n, 2), table.dtype)
        bar = slots[_CARRY, 0]  # of the state
        for row in range(n - 1, -1, -1):
            saved = tape[b, row, size:]
            precision, e, mean = saved[_SCALARS, 0], saved[_SCALARS, 2], saved[_SCALARS, 3]
            _read_row(h, k, data[b], plan, places, row)
            add(bar, seed[b, PATH, row], h, width)
            e_bar = seed[b, INNOVATIONS, row] + dot(bar, k, width)
            share = e_bar / precision
            data_bar[b, NORMALS, row] = e_bar / np.sqrt(precision)
            scalar_bars[row, 0] = seed[b, PRECISIONS, row] - 0.5 * share * (mean + e)
            scalar_bars[row, 1] = share
            for i in range(size):
                data_bar[b, GAINS + i, row] = bar[i] * e
                q_bars[row, i] = -share * (saved[_STATE, i] - k[i] * e)
                bar[i] -= share * saved[_Q, i]
                slots[_SAVED, 0, i] = tape[b, row - 1, size + _STATE, i] * (row > 0)
            band_products(band_bars[0], slots, _CARRY, _SAVED, 0, 1)
            write_bands(band_bars, table_bar[0], plan, places, row, 1)
            read_bands(bands, table[0], plan, places, row, 1)
            copy_rows(slots[_SCRATCH], slots[_CARRY], 1)
            from_right(slots, _CARRY, _SCRATCH, _EMPTY, bands[0], 1, 1)

        clear(bar, width)
        carry, own = slots[_CARRY], slots[_SAVED]  # the adjoints of Ω and ξ, and their values
        a, xi, q = carry[size + _XI], own[size + _XI], own[size + _Q]
        for row in range(n):
            copy_rows(own, tape[b, row], rows)
            precision, pulled, q_bar = own[-1, 0], own[-1, 1], q_bars[row]
            _read_row(h, k, data[b], plan, places, row)
            read_bands(bands, table[0], plan, places, row, 1)
            from_left(slots, _SCRATCH, _CARRY, bands[0], size, size + 1, 0)
            band_products(band_bars[0], slots, _SAVED, _SCRATCH, size, size + 1)
            write_bands(band_bars, table_bar[0], plan, places, row, 1)
            from_right(slots, _CARRY, _SCRATCH, _EMPTY, bands[0], size + 1, 0)
            symmetrise(carry, size)

            along = dot(a, q, width) / precision
            precision_bar = scalar_bars[row, 0] + along * pulled / precision
            pulled_bar = scalar_bars[row, 1] - along
            for i in range(size):
                moved = dot(carry[i], q, width) / precision
                precision_bar += q[i] * moved / precision
                q_bar[i] -= 2.0 * moved + a[i] * pulled / precision
            add(q_bar, precision_bar, k, width)
            on_q = precision_bar + (pulled_bar * pulled + dot(q, q_bar, width)) / precision
            add(a, pulled_bar, k, width)
            for i in range(size):
                through = dot(tape[b, row, i], q_bar, width)
                data_bar[b, GAINS + i, row] += pulled_bar * xi[i] + on_q * q[i] + through
                add(carry[i], 0.5 * q_bar[i], k, width)
                add(carry[i], 0.5 * k[i], q_bar, width)
                data_bar[b, STIFFNESS, row] += h[i] * dot(carry[i], h, width)
            data_bar[b, PULL, row] = dot(a, h, width)
    return table_bar, data_bar
