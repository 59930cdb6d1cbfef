"""The forward and backward passes over all rows, a segment at a time, in whichever form is safe.

``table`` is ``(batch or 1, lines, rows)``, and ``data`` is ``(batch, columns, rows)``. The columns
share one covariance, and a row is missing where the first is NaN.
"""

from __future__ import annotations

import math

import numpy as np

from pymc_gaussmarkov._methods.looped import covariance, factored
from pymc_gaussmarkov._methods.looped import plan as p
from pymc_gaussmarkov._methods.looped import segment as s
from pymc_gaussmarkov._methods.looped.banded import copy_rows
from pymc_gaussmarkov._methods.looped.plan import LAYER, A, B, I, J, section
from pymc_gaussmarkov._methods.looped.segment import ADJOINT, FIRST, SCRATCH, SMOOTHED, Work
from pymc_gaussmarkov._methods.looped.vectors import clear
from pymc_gaussmarkov._support.numba_internals import inner

_WRONG_SHAPE = "x, the observed values, group, noise, offset and loadings need one entry per row"


def forward(
    table: np.ndarray, data: np.ndarray, plan: np.ndarray, places: np.ndarray, wary: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The result, and a tape with the state before each segment and, below it, that one's form.

    The result has v for each column; then S, which is NaN for invalid input; then K, if the plan
    asks. A member's first ``wary`` segments take the factored form in any case.
    """
    batch, columns, n = data.shape
    if n == 0 or table.shape[2] != n or places.shape[1] != n:
        raise ValueError(_WRONG_SHAPE)
    size, length = plan[0, p.SIZE], p.segment_length(n)
    result = np.empty((batch, columns + 1 + size * plan[0, p.GAINS], n), table.dtype)
    tape = np.zeros((batch, -(-n // length), size + columns + 2, p.padded(size)), table.dtype)
    for b in range(batch):
        work, own = s.allocate(table, data, plan), table[b % len(table)]
        _forward(work, own, data[b], plan, places, wary[b % len(wary)], result[b], tape[b])
    return result, tape


@inner
def _forward(
    work: Work,
    table: np.ndarray,
    data: np.ndarray,
    plan: np.ndarray,
    places: np.ndarray,
    wary: int,
    result: np.ndarray,
    tape: np.ndarray,
) -> None:
    (columns, n), size, ratio = data.shape, plan[0, p.SIZE], covariance.largest_ratio(plan)
    length, state, rows = p.segment_length(n), work.slots[FIRST], work.slots.shape[1]
    index, is_factored = 0, False
    while index < len(tape):
        start, saved = index * length, tape[index]
        count = min(length, n - start)
        s.read_segment(work, table, plan, places, start, count)
        copy_rows(saved, state, rows)
        plain = index >= wary
        if plain and is_factored:
            plain = factored.to_covariance(state, work.slots[SCRATCH], size, ratio)
        if plain and covariance.forward(work, table, data, plan, places, start, count):
            is_factored = False
        else:
            copy_rows(state, saved, rows)
            if not (is_factored or factored.from_covariance(state, size, ratio)):
                # The damage was done earlier: go back to the last state that was factored.
                wary, index = index + 1, index - 1
                while index > 0 and tape[index, -1, 0] == 0:
                    index -= 1
                copy_rows(state, tape[index], rows)
                is_factored = tape[index, -1, 0] != 0
                continue
            factored.forward(work, table, data, plan, places, start, count)
            is_factored = True
        copy_rows(saved, state, rows)
        saved[-1, 0] = is_factored
        copy_rows(state, work.slots[FIRST + count], rows)
        index += 1

        for t in range(count):
            r, row = table[p.NOISE, start + t].real, start + t
            valid = r >= 0 and math.isfinite(r + work.scalars[s.LEVEL, t].real)
            result[columns, row] = work.scalars[s.S, t] if valid else math.nan
            for c in range(columns):
                result[c, row] = work.columns[s.V, t, c]
            for i in range(size * plan[0, p.GAINS]):
                result[columns + 1 + i, row] = work.K[t, i]


def backward(
    table: np.ndarray,
    data: np.ndarray,
    tape: np.ndarray,
    seed: np.ndarray,
    plan: np.ndarray,
    places: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """The adjoints of the table and the data, given that of the result as ``seed``.

    A smoother ignores the seed. It gives, for each member, how many segments must be ``wary`` for
    it to keep its digits (0 if it has kept them), and its lines.
    """
    (batch, columns, n), smoothing = data.shape, plan[0, p.SMOOTHING]
    table_bar = np.zeros((batch, 1, 1) if smoothing else table.shape, table.dtype)
    lines = s.MEAN + 3 * columns + 2 * plan[0, p.SIZE] * (smoothing - 1) if smoothing else columns
    out = np.empty((batch, lines, n), table.dtype)
    for b in range(batch):
        work, own = s.allocate(table, data, plan), table[b % len(table)]
        bar = table_bar[b % len(table_bar)]
        wary = _backward(work, own, data[b], tape[b], seed[b], plan, places, bar, out[b])
        if smoothing:
            bar[0, 0] = wary
    return table_bar, out


@inner
def _backward(
    work: Work,
    table: np.ndarray,
    data: np.ndarray,
    tape: np.ndarray,
    seed: np.ndarray,
    plan: np.ndarray,
    places: np.ndarray,
    table_bar: np.ndarray,
    out: np.ndarray,
) -> int:
    n, size, rows = data.shape[1], plan[0, p.SIZE], work.slots.shape[1]
    length, on_u, wary = p.segment_length(n), False, 0
    for index in range(len(tape) - 1, -1, -1):
        start = index * length
        count, is_factored = min(length, n - start), tape[index, -1, 0] != 0
        if on_u and not is_factored:
            _change_coordinates(work.slots[ADJOINT], tape[index + 1], size, rows - 1, False)
        s.read_segment(work, table, plan, places, start, count)
        copy_rows(work.slots[FIRST], tape[index], rows)
        if is_factored:
            factored.forward(work, table, data, plan, places, start, count)
            if not on_u:
                end = work.slots[FIRST + count]
                _change_coordinates(work.slots[ADJOINT], end, size, rows - 1, True)
                if plan[0, p.SMOOTHING] and not _start_smoothing(work, end, size):
                    wary = index + 2
                    break
            factored.backward(work, table, data, seed, table_bar, out, plan, places, start, count)
        else:
            covariance.forward(work, table, data, plan, places, start, count)
            if not covariance.backward(
                work, table, seed, table_bar, out, plan, places, start, count
            ):
                wary = index + 1
                break
        on_u = is_factored
        if not plan[0, p.SMOOTHING]:
            s.write_segment(work, table, table_bar, plan, places, start, count)
    return wary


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
    """u has the smoothed mean D ρ and covariance D − D N D. False if that loses digits."""
    smoothed, kept = work.slots[SMOOTHED], True
    for i in range(size):
        clear(smoothed[i], state.shape[1])
        for j in range(size):
            smoothed[i, j] = state[-1, i] * ((i == j) - work.slots[ADJOINT, i, j] * state[-1, j])
        for c in range(size, len(smoothed) - 1):
            smoothed[c, i] = state[-1, i] * work.slots[ADJOINT, c, i]
        kept &= state[-1, i].real <= covariance.LARGEST_SHRINKAGE * smoothed[i, i].real
    return kept


def simulate(
    table: np.ndarray, normals: np.ndarray, plan: np.ndarray, places: np.ndarray
) -> np.ndarray:
    """c · state along a draw from the prior. ``normals`` is ``(batch, shocks, rows)``."""
    result = np.zeros((len(normals), table.shape[2]))
    for b in range(len(normals)):
        own, state, moved = (
            table[b % len(table)],
            np.zeros(plan[0, p.SIZE]),
            np.zeros(plan[0, p.SIZE]),
        )
        for row in range(table.shape[2]):
            for e in section(plan, p.MOVES):
                place = places[plan[e, LAYER], row]
                moved[place + plan[e, I]] += own[plan[e, A], row] * state[place + plan[e, J]]
            for e in section(plan, p.MOVES):
                i = places[plan[e, LAYER], row] + plan[e, I]
                state[i] = moved[i]
            for e in section(plan, p.MOVES):
                moved[places[plan[e, LAYER], row] + plan[e, I]] = 0.0
            for e in section(plan, p.SHOCKS):
                shock = math.sqrt(own[plan[e, B], row]) * normals[b, plan[e, J], row]
                state[places[plan[e, LAYER], row] + plan[e, I]] += own[plan[e, A], row] * shock
            for e in section(plan, p.READOUTS):
                entry = state[places[plan[e, LAYER], row] + plan[e, I]]
                result[b, row] += own[plan[e, A], row] * own[plan[e, B], row] * entry
    return result
