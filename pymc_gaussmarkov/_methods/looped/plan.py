"""What the loops are told about a model: a table of numbers, and a plan that says where they go.

The table has a line for each number that may differ between rows. The plan is an integer matrix.
Its first two rows are a header, and each later one is an entry (layer, i, j, a, b, c), which puts
the product of the table's lines a, b and c at (i, j) of some matrix. A layer is the terms that the
same groups share. At each row its block of the state starts at ``places[layer, row]``, and all
other blocks stand still.
"""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence

import numpy as np

from pymc_gaussmarkov._support.numba_internals import inner
from pymc_gaussmarkov._sweeps.arithmetic import LANES

# The first lines of every table.
ONE, NOISE, OFFSET = range(3)

# The columns of an entry.
LAYER, I, J, A, B, C = range(6)  # noqa: E741

# The sections of entries, in order. Row 1 of the plan has the first row of each.
MOVES = 0  # A[i, j] = a
SPREADS = 1  # Q[i, j] += a b c, for j ≤ i
SHOCKS = 2  # G[i, j] = a, and w[j] = b, with Q = G diag(w) Gᵀ; j counts through all layers
SENSORS = 3  # h[i] = a, where f is its mean plus h · state
MEANS = 4  # the mean of y += a b
READOUTS = 5  # c[i] += a b, where c · state is what a smoother is asked for
_WIDTH = 8

# Row 0 of the plan.
SIZE = 0  # of the state
REACH = 1  # A[i, j] is zero where i and j differ by more
SHOCK_COUNT = 2
CENTRED = 3  # how many columns of the data have the mean; results are linear in the rest
UNSTEERING = 4  # steering runs the other way, from shocks to normals
GAINS = 5  # the result has the gains too
SMOOTHING = (
    6  # the backward pass is the smoother, and not the gradient; at 2 it gives c and P c too
)
LOADED = 7  # h is not constant


def make_plan(
    entries: Mapping[int, Sequence[Sequence[int]]], header: Mapping[int, int]
) -> np.ndarray:
    sections = [entries.get(section, ()) for section in range(READOUTS + 1)]
    plan = np.zeros((2 + sum(map(len, sections)), _WIDTH), dtype=np.int64)
    plan[0, list(header)] = list(header.values())
    plan[1, : len(sections) + 1] = np.cumsum([2, *map(len, sections)])
    for row, entry in enumerate((entry for section in sections for entry in section), start=2):
        plan[row, : len(entry)] = entry
    return plan


@inner
def section(plan: np.ndarray, which: int) -> range:
    return range(plan[1, which], plan[1, which + 1])


@inner
def padded(size: int) -> int:
    return (size + LANES - 1) // LANES * LANES


@inner
def segment_length(rows: int) -> int:
    """The state is saved between segments, and the backward pass runs each again from there."""
    return max(16, int(math.sqrt(rows) / 2))
