"""The layout: all the integers of a regression that are fixed when a graph is built."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
from numba.extending import register_jitable

from pymc_gaussmarkov._kernels.numba_internals import allocating, inner
from pymc_gaussmarkov._kernels.regression.system import START, STOP, WEIGHT, System

_WRONG_SHAPE = "x, the observed values, group, noise, offset and loadings need one entry per row"


class Structure(NamedTuple):
    """The integers of one :class:`System`, whose fields they fill."""

    size: int = 0
    entries: Any = ()
    reads: Any = ()
    segments: Any = np.zeros((0, 4))  # without any, the rows are cut into equal ones
    patterns: Any = ()


class Layout(NamedTuple):
    rows: Structure
    prior: Structure = Structure()  # which gives the knots from their shocks
    families: Any = ()  # the first segment of each run that has a regression of its own
    root_index: Any = ()  # (2, entries): the unknown and the normal of each static entry of T
    sparse: int = 0  # of the unknowns, the knots among them
    knots: int = 0
    shocks: int = 0  # the normals of the moving terms
    starts: int = 0  # and those of the static ones
    columns_vary: bool = False  # the dense columns need an adjoint
    values_vary: bool = False  # the sparse ones do

    def packed(self) -> np.ndarray:
        """Return one vector for a kernel: each field's start and shape, and then their entries."""
        fields = *self.rows, *self.prior, *self[2:]
        arrays = [np.atleast_2d(np.asarray(field, dtype=np.int64)) for field in fields]
        starts = np.cumsum([3 * len(arrays), *(array.size for array in arrays)])
        header = [(start, *array.shape) for start, array in zip(starts, arrays, strict=False)]
        return np.concatenate([np.ravel(header), *(array.ravel() for array in arrays)])


@register_jitable
def _field(packed: np.ndarray, k: int) -> np.ndarray:
    start, rows, columns = packed[3 * k], packed[3 * k + 1], packed[3 * k + 2]
    return packed[start : start + rows * columns].reshape((rows, columns))


@register_jitable
def unpack(packed: np.ndarray) -> Layout:
    """Undo :meth:`Layout.packed`, in a kernel or in Python."""
    f = [_field(packed, k) for k in range(packed[0] // 3)]
    rows = Structure(f[0][0, 0], f[1], f[2], f[3], f[4][0])
    prior = Structure(f[5][0, 0], f[6], f[7], f[8], f[9][0])
    n = packed[packed[3 * 12] :]  # the fields from there on are single numbers
    return Layout(rows, prior, f[10][0], f[11], n[0], n[1], n[2], n[3], n[4] > 0, n[5] > 0)


@allocating
def make_system(
    structure: Structure, table: np.ndarray, values: np.ndarray, places: np.ndarray, vary: bool
) -> System:
    """Build a system, whose values get an adjoint if they ``vary``."""
    size, entries, reads, given_segments, patterns = structure
    segments = given_segments.copy()
    if not len(segments):
        n, length = table.shape[1], min(max(2**14 // max(size, 1) ** 2, 8), 64)
        segments = np.zeros((-(-n // length), 4), np.int64)
        for i in range(len(segments)):
            segments[i, START], segments[i, STOP] = i * length, min((i + 1) * length, n)
    varying = len(values) if vary else 0
    bars = np.zeros(table.shape, table.dtype), np.zeros((varying, values.shape[1]), table.dtype)
    weights = table[WEIGHT].copy()
    return System(size, table, weights, values, reads, entries, places, segments, patterns, *bars)


@allocating
def row_system(
    table: np.ndarray, X: np.ndarray, values: np.ndarray, places: np.ndarray, layout: Layout
) -> System:
    system, n = make_system(layout.rows, table, values, places, layout.values_vary), len(X)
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
