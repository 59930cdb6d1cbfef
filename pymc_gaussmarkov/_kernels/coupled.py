"""The transitions of coupled series, a VAR or a linear SDE, worked out once for each distinct gap.

A short step's A and Q are doubled until they span the gap. A VAR's short step is one of its own. An
SDE's comes from Taylor series, whose matrices are the same for all gaps. The stationary covariance
is that of a gap so long that A has vanished. A Cholesky factor G of Q is what the table holds.
"""

from __future__ import annotations

import numpy as np

from pymc_gaussmarkov._kernels.compiling import kernel
from pymc_gaussmarkov._kernels.lags import whole_steps
from pymc_gaussmarkov._kernels.numba_internals import allocating, inner
from pymc_gaussmarkov._kernels.tape import (
    FIRST_LEAF,
    IDENTITY,
    PLAIN,
    RIGHT,
    ZERO,
    Tape,
    new_tape,
    product,
    pullback,
    restart,
)

# The table's lines. MOVES is 1 where the state gains variance, and STARTS where a path starts.
# FAULT is 0, or NaN for an invalid row. From MATRICES on come A, the lower triangle of G, and for a
# start from sigma0 the A from x0, times sigma0.
MOVES, STARTS, FAULT, MATRICES = range(4)

_A, _Q = FIRST_LEAF + np.arange(2)  # of the short step
_LEAVES = np.int64(2)
_TERMS = 19  # of the series, for a step that is at most 1/2 in the drift's norm
_MOST_DOUBLINGS = 128
STATIONARY_DOUBLINGS = 45  # a mode that outlasts so many counts as a unit root
VANISHED = 1e-17
_STATIONARY, _INVALID = -1.0, -2.0  # in place of a gap
_SINGULAR, _NEGATIVE = 1e-14, 1e-9  # pivots, as shares of their diagonal entries


@inner
def norm(A: np.ndarray) -> float:
    largest = 0.0
    for i in range(len(A)):
        total = 0.0
        for j in range(len(A)):
            total += abs(A[i, j].real)
        largest = total if not total <= largest else largest
    return largest


@inner
def _then(tape: Tape, first: tuple[int, int], second: tuple[int, int]) -> tuple[int, int]:
    """Return the A and Q of one step and then another."""
    moved = product(tape, second[0], first[1], PLAIN, ZERO)
    Q = product(tape, moved, second[0], RIGHT, second[1])
    return product(tape, second[0], first[0], PLAIN, ZERO), Q


@inner
def _span(tape: Tape, doublings: int, count: int) -> tuple[int, int]:
    """Return A and Q for ``count`` times the short step doubled so often."""
    step, total = (_A, _Q), (IDENTITY, ZERO)
    for _ in range(doublings):
        if norm(tape.values[step[0]]) < VANISHED**2:
            break
        step = _then(tape, step, step)
    while count:
        if count % 2:
            total = step if total[0] == IDENTITY else _then(tape, total, step)
        count //= 2
        step = _then(tape, step, step) if count else step
    return total  # type: ignore[return-value]


@inner
def factor(G: np.ndarray, Q: np.ndarray) -> bool:
    """Write the lower G with G Gᵀ = Q, which may be singular. Return whether there is one."""
    is_valid = True
    for j in range(len(Q)):
        for i in range(j, len(Q)):
            rest = 0.5 * (Q[i, j] + Q[j, i])
            for m in range(j):
                rest -= G[i, m] * G[j, m]
            if i == j:
                is_valid &= -_NEGATIVE * Q[j, j].real <= rest.real < np.inf
                G[j, j] = np.sqrt(rest) if rest.real > _SINGULAR * Q[j, j].real else 0.0
            else:
                G[i, j] = rest / G[j, j] if G[j, j] != 0 else 0.0
    return is_valid


@inner
def _pull_factor(G: np.ndarray, G_bar: np.ndarray, Q_bar: np.ndarray) -> None:
    for j in range(len(G) - 1, -1, -1):
        for i in range(len(G) - 1, j - 1 if G[j, j] != 0 else len(G), -1):
            bar = G_bar[i, j] / G[j, j] * (0.5 if i == j else 1.0)
            G_bar[j, j] -= bar * G[i, j] * (i > j)
            Q_bar[i, j] += 0.5 * bar
            Q_bar[j, i] += 0.5 * bar
            for m in range(j):
                G_bar[i, m] -= bar * G[j, m]
                G_bar[j, m] -= bar * G[i, m]


@inner
def _series(tape: Tape, terms: np.ndarray) -> None:
    """Record the series' matrices: the drift's powers, and those of X ↦ drift X + X driftᵀ."""
    terms[0, 0], terms[0, 1] = IDENTITY, _Q
    for j in range(1, _TERMS):
        terms[j, 0] = product(tape, _A, terms[j - 1, 0], PLAIN, ZERO)
        half = product(tape, _A, terms[j - 1, 1], PLAIN, ZERO)
        terms[j, 1] = product(tape, terms[j - 1, 1], _A, RIGHT, half)


@inner
def _sum_series(tape: Tape, series: Tape, terms: np.ndarray, h: float, back: bool) -> None:
    """Set the short step to that of length h, or going ``back`` add to the series' adjoints."""
    weight, d = 1.0, tape.values.shape[1]
    for j in range(_TERMS):
        later = weight * h / (j + 1)
        for leaf, own, share in ((_A, terms[j, 0], weight), (_Q, terms[j, 1], later)):
            for m in range(d):
                for i in range(d):
                    if back:
                        series.bars[own, m, i] += share * tape.bars[leaf, m, i]
                    else:
                        tape.values[leaf, m, i] += share * series.values[own, m, i]
        weight = later


@allocating
def _cases(xs: np.ndarray, origins: np.ndarray, step: float) -> tuple[np.ndarray, np.ndarray]:
    """Return the distinct pairs of a gap and whether it leads to a start, and each row's position
    among them. A VAR's gaps are in steps.
    """
    n, found = xs.shape[1], 0
    cases, of_row = np.empty((n, 2)), np.empty(n, np.int64)
    slots = np.zeros(2 * n + 1, np.int64)  # 0, or one more than a case
    for t in range(n):
        before, x, starts = xs[0, t].real, xs[1, t].real, xs[0, t] != xs[0, t]
        before = origins[0].real if starts and len(origins) else before
        gap = float(whole_steps(x, before, step)) if step else x - before
        gap = _STATIONARY if before != before else gap if 0 <= gap < np.inf else _INVALID
        slot = int(abs(gap) * 7919.123456789 % 1 * len(slots)) % len(slots)
        while slots[slot] and not (
            cases[slots[slot] - 1, 0] == gap and cases[slots[slot] - 1, 1] == starts
        ):
            slot = (slot + 1) % len(slots)
        if not slots[slot]:
            cases[found, 0], cases[found, 1] = gap, starts
            slots[slot] = found = found + 1
        of_row[t] = slots[slot] - 1
    return cases[:found], of_row


@inner
def _exchange(own: np.ndarray, first: int, matrix: np.ndarray, lower: bool, back: bool) -> int:
    """Copy a matrix to some of a case's entries, or going ``back`` add those to the matrix."""
    for i in range(len(matrix)):
        for j in range(i + 1 if lower else len(matrix)):
            if back:
                matrix[i, j] += own[first]
            else:
                own[first] = matrix[i, j]
            first += 1
    return first


@kernel(reals=(2, 2, 1, 2, 2, 1, 1))
def coupled_table(
    motion: np.ndarray,
    cov: np.ndarray,
    sigma0: np.ndarray,
    seed: np.ndarray,
    xs: np.ndarray,
    origins: np.ndarray,
    step: np.ndarray,
) -> tuple[np.ndarray, ...]:
    """Return the table, ``(lines, rows)``, and the adjoints of the first three arguments.

    The adjoints are computed instead of the table if ``seed`` has the table's adjoint. ``motion``
    is an SDE's drift if the step is 0, and otherwise a VAR's coefficients, with the lags side by
    side. ``sigma0`` has an entry for each series. A stationary start has neither it nor an origin.
    """
    (k, d), n, kind, pulls = motion.shape, xs.shape[1], motion.dtype, len(seed) > 0
    is_var, lines = step[0] != 0, MATRICES + d * d * (1 + len(origins)) + d * (d + 1) // 2
    cases, of_row = _cases(xs, origins, step[0].real)
    by_case, table = (
        np.zeros((len(cases), lines), kind),
        np.empty((0, 0) if pulls else (lines, n), kind),
    )
    for line in range(len(seed)):
        for t in range(n):
            by_case[of_row[t], line] += seed[line, t]

    # The series are those of a drift whose norm is 1, with time in the unit that makes it so.
    rate = 1.0 if is_var or norm(motion) < 1e-100 else norm(motion)
    series, terms = new_tape(3 * _TERMS + 8, d, motion), np.zeros((_TERMS, 2), np.int64)
    restart(series, _LEAVES)
    for i in range(d):
        for j in range(d):
            series.values[_A, i, j] = motion[i, j] / rate if i < k else i - k == j
            series.values[_Q, i, j] = cov[i, j] / rate if max(i, j) < k else 0.0
    if not is_var:
        _series(series, terms)
    tape, work = new_tape(6 * _MOST_DOUBLINGS + 8, d, motion), np.zeros((3, d, d), kind)
    G, G_bar, start, sigma0_bar = work[0], work[1], work[2], np.zeros(len(sigma0), kind)
    is_covariance = factor(G, series.values[_Q])

    for c in range(len(cases)):
        gap, starts, own = cases[c, 0], cases[c, 1] != 0, by_case[c]
        count, doublings, h = int(gap) if is_var else int(gap != 0), 0, gap * rate
        while not is_var and h > 0.5 and doublings < _MOST_DOUBLINGS:
            doublings, h = doublings + 1, h / 2
        if gap < 0:
            count, doublings, h = 1, STATIONARY_DOUBLINGS, 0.5
        restart(tape, _LEAVES)
        for m in range(d * d * is_var):
            for leaf in (_A, _Q):
                tape.values[leaf, m // d, m % d] = series.values[leaf, m // d, m % d]
        if not is_var:
            _sum_series(tape, series, terms, min(h, 0.5), np.False_)
        A, Q = _span(tape, doublings, count)
        left = norm(tape.values[A])
        is_valid = factor(G, tape.values[Q]) and is_covariance and gap != _INVALID
        if not (is_valid and left < (VANISHED if gap == _STATIONARY else np.inf)):
            own[FAULT] = np.nan  # and the rest stays zero, since the filter is slow on NaN
            continue
        if not pulls:
            own[MOVES], own[STARTS] = gap != 0, starts
        matrices = tape.bars if pulls else tape.values
        for m in range(d * d):
            G_bar[m // d, m % d] = start[m // d, m % d] = 0.0
        for m in range(d * d * starts * len(origins) * (not pulls)):
            start[m // d, m % d] = tape.values[A, m // d, m % d] * sigma0[m % d % k]
        last = MATRICES + d * d
        if not starts:
            _exchange(own, np.int64(MATRICES), matrices[A], np.False_, pulls)
        last = _exchange(own, last, G_bar if pulls else G, np.True_, pulls)
        if len(origins):
            _exchange(own, last, start, np.False_, pulls)
        if not pulls:
            continue
        for m in range(d * d * starts * len(origins)):
            i, j = m // d, m % d
            tape.bars[A, i, j] += start[i, j] * sigma0[j % k]
            sigma0_bar[j % k] += start[i, j] * tape.values[A, i, j]
        _pull_factor(G, G_bar, tape.bars[Q])
        pullback(tape, _LEAVES)
        for m in range(d * d * is_var):
            for leaf in (_A, _Q):
                series.bars[leaf, m // d, m % d] += tape.bars[leaf, m // d, m % d]
        if not is_var:
            _sum_series(tape, series, terms, min(h, 0.5), np.True_)

    for line in range(len(table)):
        for t in range(n):
            table[line, t] = by_case[of_row[t], line]
    motion_bar, cov_bar = np.zeros(motion.shape, kind), np.zeros(cov.shape, kind)
    if pulls:
        pullback(series, _LEAVES)
    for i in range(k * pulls):
        for j in range(d):
            motion_bar[i, j] = series.bars[_A, i, j] / rate
        for j in range(k):
            cov_bar[i, j] = series.bars[_Q, i, j] / rate
    return table, motion_bar, cov_bar, sigma0_bar
