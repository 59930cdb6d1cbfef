"""What the loops are told about a model: a table of numbers, and a plan that says where they go.

The table has a line for each number that may differ between rows. The plan is an integer matrix.
Its first two rows are a header, and each later one is an entry (layer, i, j, a, b, c), which puts
the product of the table's lines a, b and c at (i, j) of some matrix. A layer is the terms that the
same groups share. At each row its block of the state starts at ``places[layer, row]``, and all
other blocks do not move.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import numpy as np

from pymc_gaussmarkov._kernels.entries import LINE, I, J
from pymc_gaussmarkov._kernels.numba_internals import inner

# The first lines of every table.
ONE, NOISE, OFFSET = range(3)

# The columns of an entry, which has two more lines than those of `entries.py`.
A, B, C = range(LINE, LINE + 3)

# The sections of entries, in order. Row 1 of the plan has the first row of each.
A_ENTRIES = 0  # A[i, j] = a
H_ENTRIES = 1  # h[i] = a, where f is its mean plus h · state; j is OF_H
Q_ENTRIES = 2  # Q[i, j] += a b c, for j ≤ i; those of one (i, j) follow each other
SHOCKS = 3  # G[i, j] = a, and w[j] = b, with Q = G diag(w) Gᵀ; j counts through all layers
MEANS = 4  # the mean of y += a b
DENSE = 5  # column j of A has entries beyond the bands
RENEWALS = 6  # at a step, state i gains the standard deviation a; that has the variance b
READOUTS = 7  # c[i] += a b, where c · state is what a smoother is asked for
COPIES = 8  # the result gets line a too; i is 1 for a line of A
GIVEN = 9  # line a is number j of source i; b is 1 for a parameter that is no constant
WRITERS = 10  # a sweep writes some lines; these entries have columns of their own
_WIDTH = 15

# The sources of given lines. A parameter is one number for all rows.
PARAMETER, VARYING, XS, FIXED = range(4)

# The columns of a writer: a kind of term, with all its copies. Its features start at FEATURE_LINE.
# MEAN_LINE is among a copy's lines, and is −1 unless all of them depend on the step alone.
FIRST_LINE, WIDTH, COUNT, UNIFORM, GROUPED, FEATURES, FEATURE_LINE, MEAN_LINE = range(1, 9)

# Row 0 of the plan.
SIZE = 0  # of the state
REACH = 1  # outside its dense columns, A[i, j] is zero where i and j differ by more; at least 1
SHOCK_COUNT = 2
CENTRED = 3  # how many columns of the data have the mean; results are linear in the rest
UNSTEERING = 4  # steering runs the other way, from shocks to normals
GAINS = 5  # the result has the gains too, and S is infinite where y is missing
SMOOTHING = 6  # the backward pass is the smoother; at 2 it gives c and P c too
LINES = 7  # of the table; if it has writers, the last are x and each layer's previous x
ALIKE = 8  # equal steps have equal A and Q
SHIFTING = 9  # the places differ between rows
LOADINGS_VARY, A_VARIES = 10, 11  # h, and A, need an adjoint
BY_GROUP = 12  # the places or some parameters differ between groups
SO_FAR = 13  # a smoother's lines for the past know the row itself too
EXPANDS = 14  # A may magnify a state from step to step, as differencing or an explosive VAR does

# The loops take the requests of `compiling.py`, and this one for the adjoint of x too.
X_ADJOINTS = 8


def make_plan(
    entries: Mapping[int, Sequence[Sequence[int]]], header: Mapping[int, int]
) -> np.ndarray:
    sections = [entries.get(section, ()) for section in range(WRITERS + 1)]
    plan = np.zeros((2 + sum(map(len, sections)), _WIDTH), dtype=np.int64)
    plan[0, list(header)] = list(header.values())
    plan[1, : len(sections) + 1] = np.cumsum([2, *map(len, sections)])
    for row, entry in enumerate((entry for section in sections for entry in section), start=2):
        plan[row, : len(entry)] = entry
    return plan


def entries_of(plan: np.ndarray, which: int) -> np.ndarray:
    return plan[plan[1, which] : plan[1, which + 1]]


def for_whole_table(plan: np.ndarray, lines: int) -> np.ndarray:
    """Return the plan adapted to a table that is given whole, as the varying lines."""
    given = np.zeros((lines, _WIDTH), dtype=np.int64)
    given[:, I], given[:, J], given[:, A] = VARYING, range(lines), range(lines)
    plan = np.vstack([plan[: plan[1, GIVEN]], given])
    plan[1, [WRITERS, WRITERS + 1]] = len(plan)
    plan[0, [LINES, ALIKE, LOADINGS_VARY, A_VARIES]] = lines, 0, 1, 1
    return plan


@inner
def section(plan: np.ndarray, which: int) -> range:
    return range(plan[1, which], plan[1, which + 1])


@inner
def count_of(plan: np.ndarray, which: int) -> int:
    return plan[1, which + 1] - plan[1, which]
