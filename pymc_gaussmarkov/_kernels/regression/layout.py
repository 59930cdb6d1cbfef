"""The layout: one vector that packs all the integers that are fixed when a graph is built."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from pymc_gaussmarkov._kernels.numba_internals import allocating, inner
from pymc_gaussmarkov._kernels.regression.system import START, STOP, WEIGHT, System

# The matrices of a layout. Each system has its entries, index, segments and patterns in turn.
SIZES, FAMILIES, ROOT_INDEX, ROWS, PRIOR = np.array([0, 1, 2, 3, 7])

# The columns of SIZES. A family is a run of segments with a regression of its own.
STATES, PRIOR_STATES, SPARSE, KNOTS, SHOCKS, STARTS, COLUMNS_VARY, VALUES_VARY = range(8)

_WRONG_SHAPE = "x, the observed values, group, noise, offset and loadings need one entry per row"


def pack(matrices: Sequence[Any]) -> np.ndarray:
    """Pack integer matrices into one vector: each one's start and shape, and then all their
    entries.
    """
    arrays = [np.atleast_2d(np.asarray(matrix, dtype=np.int64)) for matrix in matrices]
    starts = np.cumsum([3 * len(arrays), *(array.size for array in arrays)])
    header = [(start, *array.shape) for start, array in zip(starts, arrays, strict=False)]
    return np.concatenate([np.ravel(header), *(array.ravel() for array in arrays)])


def pack_rows(
    size: int, entries: np.ndarray, sparse: int = 0, segments: Sequence[Any] = ()
) -> np.ndarray:
    """Pack the layout for a kernel that reads no prior.

    The ``segments`` are as a design gives them.
    """
    families, *rows = segments or ([], [], np.zeros((0, 4)), [])
    return pack([[size, 0, sparse, 0, 0, 0, 0, 0], families, [], entries, *rows])


def matrices(layout: np.ndarray) -> list[np.ndarray]:
    """Return the matrices that :func:`pack` packed."""
    header = layout[: layout[0]].reshape(-1, 3)
    return [layout[start : start + a * b].reshape(a, b) for start, a, b in header]


@allocating
def unpack(layout: np.ndarray, which: int) -> np.ndarray:
    start, rows, columns = layout[3 * which], layout[3 * which + 1], layout[3 * which + 2]
    return layout[start : start + rows * columns].reshape((rows, columns))


@allocating
def make_system(
    size: int,
    table: np.ndarray,
    values: np.ndarray,
    places: np.ndarray,
    layout: np.ndarray,
    first: int,
) -> System:
    """Build a system from the layout's matrices, starting at ``first``.

    Without segments, the rows are cut into equal ones, however many there now are.
    """
    entries = unpack(layout, first)
    index = unpack(layout, first + 1)
    segments = unpack(layout, first + 2).copy()
    if not len(segments):
        n, length = table.shape[1], min(max(2**14 // max(size, 1) ** 2, 8), 64)
        segments = np.zeros((-(-n // length), 4), np.int64)
        for i in range(len(segments)):
            segments[i, START], segments[i, STOP] = i * length, min((i + 1) * length, n)
    patterns = unpack(layout, first + 3)[0]
    varying = len(values) * (first == ROWS and layout[layout[0] + VALUES_VARY])
    bars = np.zeros(table.shape, table.dtype), np.zeros((varying, values.shape[1]), table.dtype)
    return System(
        size, table, table[WEIGHT].copy(), values, index, entries, places, segments, patterns, *bars
    )


@allocating
def row_system(
    table: np.ndarray, X: np.ndarray, values: np.ndarray, places: np.ndarray, layout: np.ndarray
) -> System:
    system, n = make_system(layout[layout[0] + STATES], table, values, places, layout, ROWS), len(X)
    if n == 0 or table.shape[1] != n or places.shape[1] != n or system.segments[-1, STOP] != n:
        raise ValueError(_WRONG_SHAPE)
    if values.shape[1] != n and len(values):
        raise ValueError(_WRONG_SHAPE)
    _invert(system.weights)
    return system


@inner
def _invert(variances: np.ndarray) -> None:
    for t in range(len(variances)):
        S = variances[t]
        variances[t] = np.inf if S == 0 else 0.0 if S.real == np.inf else 1.0 / S
