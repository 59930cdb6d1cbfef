"""What the kernels for gaps have in common: whole steps, distinct gaps, and doubling a step."""

from __future__ import annotations

from typing import Any

import numpy as np

from pymc_gaussmarkov._kernels.numba_internals import allocating, inner
from pymc_gaussmarkov._kernels.tape import IDENTITY, PLAIN, RIGHT, ZERO, Tape, product
from pymc_gaussmarkov._kernels.vectors import item

# As a share of a step, how far x may stray. Less would refuse x that were stored as float32.
SLACK, _ROUNDING_OF_X = 1e-4, 1e-15
MOST_STEPS = 2**40
BETWEEN = -2 * MOST_STEPS  # in place of a number of steps

STATIONARY_DOUBLINGS = 45  # a mode that outlasts so many counts as a unit root
VANISHED = 1e-17  # the norm of an A that no longer shows in a sum

FULL, LOWER, UPPER = np.arange(3)  # the parts of a matrix
WRONG_ROWS = "x and group need one entry per row, and each group must be one of the variable's"

Step = tuple[Any, Any]  # the positions of an A and a Q on a tape


def lies_on_step(x: Any, origin: Any, step: float, count: Any, ends: int = 2) -> Any:
    """Return whether x is ``count`` steps from the origin, where so many of those two may stray.

    It takes numbers, arrays or tensors.
    """
    return abs(x - origin - count * step) <= ends * (SLACK * step + _ROUNDING_OF_X * abs(x))


_lies_on_step = inner(lies_on_step)


@inner
def whole_steps(x: float, origin: float, step: float) -> int:
    """Return how many steps x lies after the origin, or ``BETWEEN``."""
    steps = (x - origin) / step
    count = int(steps + 0.5) if -0.5 < steps < MOST_STEPS else BETWEEN
    return count if _lies_on_step(x, origin, step, count, np.int64(2)) else BETWEEN


@allocating
def distinct_pairs(gaps: np.ndarray, kinds: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the first row of each distinct pair of a gap and a kind, and each row's pair.

    The gaps must be finite. This is a hash table with linear probing.
    """
    n, found = len(gaps), 0
    firsts, of_row = np.empty(n, np.int64), np.empty(n, np.int64)
    slots = np.zeros(2 * n + 1, np.int64)  # 0, or one more than a pair's position
    for t in range(n):
        if t and gaps[t] == gaps[t - 1] and kinds[t] == kinds[t - 1]:
            of_row[t] = of_row[t - 1]
            continue
        share = abs(gaps[t] * 7919.123456789 + kinds[t] * 0.618033988749895) % 1
        slot = int(share * len(slots)) % len(slots)
        while slots[slot]:
            first = firsts[slots[slot] - 1]
            if gaps[first] == gaps[t] and kinds[first] == kinds[t]:
                break
            slot = (slot + 1) % len(slots)
        if not slots[slot]:
            firsts[found], found = t, found + 1
            slots[slot] = found
        of_row[t] = slots[slot] - 1
    return firsts[:found], of_row


@inner
def norm(A: np.ndarray) -> float:
    largest = 0.0
    for i in range(len(A)):
        total = 0.0
        for j in range(len(A)):
            total += abs(item(A, (i, j)).real)
        largest = total if not total <= largest else largest
    return largest


@inner
def _then(tape: Tape, first: Step, second: Step) -> Step:
    """Return the A and Q of one step and then another."""
    moved = product(tape, second[0], first[1], PLAIN, ZERO)
    Q = product(tape, moved, second[0], RIGHT, second[1])
    return product(tape, second[0], first[0], PLAIN, ZERO), Q


@inner
def span(tape: Tape, step: Step, doublings: int, count: int, small: float) -> Step:
    """Return A and Q for ``count`` times a step that is doubled so often, or until A is small."""
    total = IDENTITY, ZERO
    for _ in range(doublings):
        if norm(tape.values[step[0]]) < small:
            break
        step = _then(tape, step, step)
    while count > 0:
        if count % 2:
            total = step if total[0] == IDENTITY else _then(tape, total, step)
        count //= 2
        if count:
            step = _then(tape, step, step)
    return total


@inner
def exchange(case: np.ndarray, first: int, matrix: np.ndarray, part: int, back: bool) -> int:
    """Copy part of a matrix to a case's lines, or going ``back`` add those lines to the matrix.

    The lines start at ``first``, and the result is where they end.
    """
    for i in range(len(matrix)):
        for j in range(i if part == UPPER else 0, i + 1 if part == LOWER else len(matrix)):
            if back:
                matrix[i, j] += case[first]
            else:
                case[first] = matrix[i, j]
            first += 1
    return first
