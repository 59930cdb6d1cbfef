"""Products with the transition matrix A, which is block diagonal and so is kept as bands.

``bands[reach + s, i]`` is A[i, i + s]. Each band ends in zeros, at least ``reach`` of them. An
ARIMA's dense columns follow the bands. Each has the entries that they lack, and then its position.

Matrices are slots of one array, whose first and last slots are spare: a shifted load may read
past the edge of a matrix, and what it finds there is multiplied by zero.
"""

from __future__ import annotations

import numpy as np

from pymc_gaussmarkov._kernels.entries import LAYER, J, read_entry
from pymc_gaussmarkov._kernels.loops.plan import A_ENTRIES, DENSE, REACH, SHIFTING, SIZE, section
from pymc_gaussmarkov._kernels.numba_internals import inlined, inner
from pymc_gaussmarkov._kernels.vectors import add, item, lanes, load, store, total, zeros_for

# Numba would translate a function again for each plain integer that it is given.
PLAIN, FLIPPED = np.arange(2)

Banded = tuple[np.ndarray, int]  # one row's bands, and their reach


@inlined
def scatter(
    target: np.ndarray,
    steps: tuple[int, int, int],
    source: np.ndarray,
    line: int,
    places: np.ndarray,
    span: tuple[int, int, int],
) -> None:
    """Copy some columns of a line of the table to one entry in each of a run of matrices.

    ``steps`` are the first one's flat position, and how far that moves with the matrix and with the
    place. ``span`` is the layer, or −1 if all places are 0; the first column; and their number.
    """
    (at, stride, shift), (layer, start, count) = steps, span
    whole = count // 4 * 4 * (layer < 0)
    for t in range(0, whole, 4):
        for k in range(4):
            store(target, (at + (t + k) * stride,), item(source, (line, start + t + k)))
    for t in range(whole, count):
        place = 0 if layer < 0 else item(places, (layer, start + t))
        store(target, (at + t * stride + place * shift,), item(source, (line, start + t)))


@inlined
def layer_of(plan: np.ndarray, e: int) -> int:
    return item(plan, (e, LAYER)) if item(plan, (0, SHIFTING)) else -1


@inner
def _band_of(plan: np.ndarray, e: int) -> int:
    """Return the band or the dense column that holds an entry of A."""
    (layer, i, j, _), reach = read_entry(plan, e), item(plan, (0, REACH))
    if abs(j - i) > reach:
        for column in section(plan, DENSE):
            if plan[column, LAYER] == layer and plan[column, J] == j:
                return 2 * reach + 1 + column - plan[1, DENSE]
    return reach + j - i


@inner
def read_bands(
    bands: np.ndarray,
    table: np.ndarray,
    plan: np.ndarray,
    places: np.ndarray,
    start: int,
    count: int,
) -> None:
    """Fill in A's bands for ``count`` columns of the table.

    ``bands`` has the shape ``(columns, 2 reach + 1 + dense, padded size + padded reach)``.

    It starts as zeros. Unless the places shift, each call overwrites all that the last one wrote.
    """
    reach, (_, height, width) = plan[0, REACH], bands.shape
    if plan[0, SHIFTING]:
        clear_bands(bands, count)
        for t in range(count):
            for i in range(plan[0, SIZE]):
                store(bands, (t, reach, i), 1.0)
    for e in section(plan, A_ENTRIES):
        (_, i, _, line), span = read_entry(plan, e), (layer_of(plan, e), start, count)
        steps = _band_of(plan, e) * width + i, height * width, np.int64(1)
        scatter(bands, steps, table, line, places, span)
    for e in section(plan, DENSE):
        band, layer = 2 * reach + 1 + e - plan[1, DENSE], layer_of(plan, e)
        for t in range(count):
            bands[t, band, -1] = plan[e, J] + (0 if layer < 0 else places[layer, start + t])


@inner
def write_bands(
    bands: np.ndarray,
    table: np.ndarray,
    plan: np.ndarray,
    places: np.ndarray,
    start: int,
    count: int,
) -> None:
    """Add the bands' adjoints to the table's, which is the adjoint of :func:`read_bands`."""
    for e in section(plan, A_ENTRIES):
        (_, i, _, line), layer, band = read_entry(plan, e), layer_of(plan, e), _band_of(plan, e)
        for t in range(start, start + count):
            place = 0 if layer < 0 else item(places, (layer, t))
            store(
                table, (line, t), item(table, (line, t)) + item(bands, (t - start, band, place + i))
            )


@inner
def from_left(
    slots: np.ndarray, target: int, source: int, A: Banded, size: int, rows: int, flip: int
) -> None:
    """Set target to A source, or to Aᵀ source if ``flip`` is 1.

    The rows below the matrix are copied.
    """
    bands, reach = A
    for j in range(0, slots.shape[2], lanes(slots)):
        for i in range(size):
            sums = bands[reach, i] * load(slots, (source, i, j))
            for s in range(1, reach + 1):
                below = bands[reach + s - 2 * s * flip, i + s * flip]
                above = bands[reach - s + 2 * s * flip, i - s * flip]  # a negative index finds 0
                sums = sums + below * load(slots, (source, i + s, j))
                sums = sums + above * load(slots, (source, i - s, j))
            store(slots, (target, i, j), sums)
        for i in range(size, rows):
            store(slots, (target, i, j), load(slots, (source, i, j)))
    for c in range(2 * reach + 1, len(bands)):
        column = position(bands, c)
        for i in range(size):
            factor, (to, of) = item(bands, (c, i)), (column, i) if flip else (i, column)
            if factor != 0:
                for j in range(0, slots.shape[2], lanes(slots)):
                    sums = load(slots, (target, to, j)) + factor * load(slots, (source, of, j))
                    store(slots, (target, to, j), sums)


@inner
def from_right(
    slots: np.ndarray, target: int, source: int, base: int, A: Banded, rows: int, flip: int
) -> None:
    """Set target to base + source Aᵀ, or to base + source A if ``flip`` is 1."""
    bands, reach = A
    for j in range(0, slots.shape[2], lanes(slots)):
        middle = load(bands, (reach, j))
        for i in range(rows):
            sums = load(slots, (base, i, j)) + middle * load(slots, (source, i, j))
            for s in range(1, reach + 1):
                ahead = load(bands, (reach + s - 2 * s * flip, j + s * flip))
                behind = load(bands, (reach - s + 2 * s * flip, j - s * flip))
                sums = sums + ahead * load(slots, (source, i, j + s))
                sums = sums + behind * load(slots, (source, i, j - s))
            store(slots, (target, i, j), sums)
    for c in range(2 * reach + 1, len(bands)):
        column = position(bands, c)
        if flip:
            add_to_column(slots[target], column, slots[source], bands[c], rows)
        else:
            add_outer(slots[target], slots[source, :rows, column], bands[c])


@inner
def position(bands: np.ndarray, c: int) -> int:
    """Return which column of A the dense column ``bands[c]`` is."""
    return int(bands[c, -1].real)


@inner
def _is_zero(vector: np.ndarray, j: int) -> bool:
    found = True
    for k in range(lanes(vector)):
        found &= item(vector, (j + k,)) == 0
    return found


@inner
def add_outer(matrix: np.ndarray, weights: np.ndarray, vector: np.ndarray) -> None:
    """Add weights vectorᵀ to a matrix. It is quick if the vector is mostly zeros."""
    for j in range(0, matrix.shape[1], lanes(matrix)):
        entries = load(vector, (j,))
        if not _is_zero(vector, j):
            for i in range(len(weights)):
                store(matrix, (i, j), load(matrix, (i, j)) + weights[i] * entries)


@inner
def add_to_column(
    target: np.ndarray, column: int, source: np.ndarray, vector: np.ndarray, rows: int
) -> None:
    """Add source @ vector to a column of the target. It is quick if the vector is mostly zeros."""
    for j in range(0, target.shape[1], lanes(target)):
        entries = load(vector, (j,))
        if not _is_zero(vector, j):
            for i in range(rows):
                store(
                    target,
                    (i, column),
                    item(target, (i, column)) + total(entries * load(source, (i, j))),
                )


@inner
def band_products(
    bands: np.ndarray, A: Banded, slots: np.ndarray, left: int, right: int, size: int, rows: int
) -> None:
    """Add to ``bands`` the entries of leftᵀ right that are in A's bands and dense columns.

    The matrices count twice, and the rows below them once.
    """
    reach = A[1]
    column_products(bands, A, slots, left, right, size, rows)
    for j in range(0, slots.shape[2], lanes(slots)):
        for s in range(1, reach + 1):  # three sums at once, since each waits for itself
            behind = middle = ahead = zeros_for(slots)
            for i in range(rows):
                entry = (2.0 if i < size else 1.0) * load(slots, (left, i, j))
                behind = behind + entry * load(slots, (right, i, j - s))
                middle = middle + entry * load(slots, (right, i, j))
                ahead = ahead + entry * load(slots, (right, i, j + s))
            store(bands, (reach - s, j), load(bands, (reach - s, j)) + behind)
            store(bands, (reach + s, j), load(bands, (reach + s, j)) + ahead)
            if s == 1:
                store(bands, (reach, j), load(bands, (reach, j)) + middle)


@inner
def column_products(
    bands: np.ndarray, A: Banded, slots: np.ndarray, left: int, right: int, size: int, rows: int
) -> None:
    """Do the part of :func:`band_products` that is in the dense columns."""
    for c in range(2 * A[1] + 1, len(bands)):
        column = position(A[0], c)
        for i in range(rows):
            factor = (2.0 if i < size else 1.0) * item(slots, (right, i, column))
            if factor != 0:
                add(bands[c], factor, slots[left, i], slots.shape[2])


@inner
def symmetrise(matrix: np.ndarray, size: int) -> None:
    """Average a matrix with its transpose.

    Rounding leaves a skew part, which the filter would never damp.
    """
    for i in range(size):
        for j in range(i):
            entry = 0.5 * (item(matrix, (i, j)) + item(matrix, (j, i)))
            store(matrix, (i, j), entry)
            store(matrix, (j, i), entry)


@inner
def clear_bands(bands: np.ndarray, count: int) -> None:
    for j in range(0, count * bands.shape[1] * bands.shape[2], lanes(bands)):
        store(bands, (0, 0, j), zeros_for(bands))
