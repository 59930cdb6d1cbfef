"""Products with the transition matrix A, which is block diagonal and so is kept as bands.

``bands[reach + s, i]`` is A[i, i + s]. Each band ends in zeros, at least ``reach`` of them.
Matrices are slots of one array, whose first and last slots are spare: a shifted load may read
past the edge of a matrix, and what it finds there is multiplied by zero.
"""

from __future__ import annotations

import numpy as np

from pymc_gaussmarkov._methods.looped.plan import LAYER, MOVES, REACH, SIZE, A, I, J, section
from pymc_gaussmarkov._methods.looped.vectors import lanes, load, store, zeros_for
from pymc_gaussmarkov._support.numba_internals import inner


@inner
def read_bands(
    bands: np.ndarray,
    table: np.ndarray,
    plan: np.ndarray,
    places: np.ndarray,
    start: int,
    count: int,
) -> None:
    """For ``count`` rows. ``bands`` is ``(rows, 2 reach + 1, padded size + padded reach)``."""
    size, reach = plan[0, SIZE], np.uint64(plan[0, REACH])
    for t in range(count):
        for j in range(0, bands.shape[1] * bands.shape[2], lanes(bands)):
            store(bands, (t, 0, j), zeros_for(bands))
        for i in range(size):
            bands[t, reach, i] = 1.0
    for e in section(plan, MOVES):
        line, place = table[plan[e, A], start:], places[plan[e, LAYER], start:]
        i, band = plan[e, I], np.uint64(plan[0, REACH] + plan[e, J] - plan[e, I])
        for t in range(count):
            bands[t, band, np.uint64(place[t] + i)] = line[t]


@inner
def write_bands(
    bands: np.ndarray,
    table: np.ndarray,
    plan: np.ndarray,
    places: np.ndarray,
    start: int,
    count: int,
) -> None:
    """The adjoint of :func:`read_bands`."""
    for e in section(plan, MOVES):
        line, place = table[plan[e, A], start:], places[plan[e, LAYER], start:]
        i, band = plan[e, I], np.uint64(plan[0, REACH] + plan[e, J] - plan[e, I])
        for t in range(count):
            line[t] += bands[t, band, np.uint64(place[t] + i)]


@inner
def from_left(
    slots: np.ndarray, target: int, source: int, bands: np.ndarray, size: int, rows: int, flip: int
) -> None:
    """target = A source, or Aᵀ source if ``flip`` is 1. Rows below the matrix are copied."""
    reach = bands.shape[0] // 2
    for j in range(0, slots.shape[2], lanes(slots)):
        if reach == 1:  # the usual case, which loads each row once
            previous, present = zeros_for(slots), load(slots, (source, 0, j))
            ahead, behind = bands[2 - 2 * flip, flip:], bands[2 * flip]
            for i in range(size):
                following = load(slots, (source, i + 1, j))
                sums = bands[1, i] * present + ahead[i] * following + behind[i - flip] * previous
                store(slots, (target, i, j), sums)
                previous, present = present, following
        for i in range(size * (reach != 1)):
            sums = bands[reach, i] * load(slots, (source, i, j))
            for s in range(1, reach + 1):
                below = bands[reach + s - 2 * s * flip, i + s * flip]
                above = bands[reach - s + 2 * s * flip, i - s * flip]  # a negative index finds 0
                sums = sums + below * load(slots, (source, i + s, j))
                sums = sums + above * load(slots, (source, i - s, j))
            store(slots, (target, i, j), sums)
        for i in range(size, rows):
            store(slots, (target, i, j), load(slots, (source, i, j)))


@inner
def from_right(
    slots: np.ndarray, target: int, source: int, base: int, bands: np.ndarray, rows: int, flip: int
) -> None:
    """target = base + source Aᵀ, or base + source A if ``flip`` is 1."""
    reach = bands.shape[0] // 2
    for j in range(0, slots.shape[2], lanes(slots)):
        middle = load(bands, (reach, j))
        if reach == 1:  # the usual case, in one pass
            ahead, behind = load(bands, (2 - 2 * flip, j + flip)), load(bands, (2 * flip, j - flip))
            for i in range(rows):
                sums = load(slots, (base, i, j)) + middle * load(slots, (source, i, j))
                sums = sums + ahead * load(slots, (source, i, j + 1))
                store(slots, (target, i, j), sums + behind * load(slots, (source, i, j - 1)))
            continue
        for i in range(rows):
            sums = load(slots, (base, i, j)) + middle * load(slots, (source, i, j))
            for s in range(1, reach + 1):
                ahead = load(bands, (reach + s - 2 * s * flip, j + s * flip))
                behind = load(bands, (reach - s + 2 * s * flip, j - s * flip))
                sums = sums + ahead * load(slots, (source, i, j + s))
                sums = sums + behind * load(slots, (source, i, j - s))
            store(slots, (target, i, j), sums)


@inner
def band_products(
    bands: np.ndarray, slots: np.ndarray, left: int, right: int, size: int, rows: int
) -> None:
    """The bands of leftᵀ right, where the matrices count twice and the rows below them once."""
    reach = bands.shape[0] // 2
    for j in range(0, slots.shape[2], lanes(slots)):
        for s in range(min(reach, 1), reach + 1):  # three sums at once, since each waits for itself
            behind = middle = ahead = zeros_for(slots)
            for i in range(rows):
                own = (2.0 if i < size else 1.0) * load(slots, (left, i, j))
                behind = behind + own * load(slots, (right, i, j - s))
                middle = middle + own * load(slots, (right, i, j))
                ahead = ahead + own * load(slots, (right, i, j + s))
            store(bands, (reach - s, j), behind)
            store(bands, (reach, j), middle)
            store(bands, (reach + s, j), ahead)


@inner
def symmetrise(matrix: np.ndarray, size: int) -> None:
    """Rounding leaves a skew part, which the filter would never damp."""
    for i in range(size):
        for j in range(i):
            matrix[i, j] = matrix[j, i] = 0.5 * (matrix[i, j] + matrix[j, i])


@inner
def copy_rows(target: np.ndarray, source: np.ndarray, rows: int) -> None:
    for i in range(rows):
        for j in range(0, source.shape[1], lanes(source)):
            store(target, (i, j), load(source, (i, j)))
