"""The one integer encoding of a row's transition matrix A and observation vector h.

The numbers themselves are in a table, with a line for each and a column for each row of data. An
entry (layer, i, j, line) says that this line fills A[i, j] of the layer's block of the state, or
h[i] if j is ``OF_H``. At row t that block starts at ``places[layer, t]``. Where no entry fills the
diagonal of A, it is 1.
"""

from __future__ import annotations

import numpy as np

from pymc_gaussmarkov._kernels.numba_internals import inlined
from pymc_gaussmarkov._kernels.vectors import item

LAYER, I, J, LINE = range(4)  # noqa: E741
OF_H = -1

# A table of innovations starts with y's innovation, its variance, and then the Kalman gain.
INNOVATION, VARIANCE, GAINS = range(3)

Entry = tuple[int, int, int, int]


@inlined
def read_entry(entries: np.ndarray, e: int) -> Entry:
    """Return row e of a matrix of entries, which may have further columns."""
    return (
        item(entries, (e, LAYER)),
        item(entries, (e, I)),
        item(entries, (e, J)),
        item(entries, (e, LINE)),
    )


@inlined
def locate(entry: Entry, places: np.ndarray, t: int) -> tuple[int, int]:
    """Return the entry's row and column in the whole state at row t. h has no column."""
    start = item(places, (entry[LAYER], t))
    return start + entry[I], start + entry[J]


@inlined
def state_of(entries: np.ndarray, e: int, places: np.ndarray, t: int) -> int:
    """Return only the row that :func:`locate` gives for entry e."""
    return locate(read_entry(entries, e), places, t)[0]


def locate_all(entries: np.ndarray, places: np.ndarray, column: np.ndarray) -> tuple[tuple, tuple]:
    """Return the indices and the values of one row's A, and then those of its h.

    This is :func:`locate` for NumPy and JAX. ``places`` and ``column`` are that row's own.
    """
    of_A, of_h = (entries[(entries[:, J] == OF_H) == is_h].T for is_h in (False, True))
    start = places[of_A[LAYER]]
    A = (start + of_A[I], start + of_A[J]), column[of_A[LINE]]
    return A, (places[of_h[LAYER]] + of_h[I], column[of_h[LINE]])
