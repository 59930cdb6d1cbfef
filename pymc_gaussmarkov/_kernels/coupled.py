"""The transitions of coupled series, a VAR or a linear SDE, worked out once for each distinct gap.

A short step's A and Q are doubled until they span the gap. A VAR's short step is one of its own. An
SDE's comes from Taylor series, whose matrices are the same for all gaps. The stationary covariance
is that of a gap so long that A has vanished. A Cholesky factor G of Q is what the table holds.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from pymc_gaussmarkov._kernels.compiling import kernel
from pymc_gaussmarkov._kernels.numba_internals import allocating, inner
from pymc_gaussmarkov._kernels.steps import (
    FULL,
    LOWER,
    STATIONARY_DOUBLINGS,
    VANISHED,
    WRONG_ROWS,
    distinct_pairs,
    exchange,
    norm,
    span,
    whole_steps,
)
from pymc_gaussmarkov._kernels.tape import (
    FIRST_LEAF,
    IDENTITY,
    PLAIN,
    RIGHT,
    ZERO,
    Tape,
    add_to,
    clear,
    new_tape,
    product,
    pullback,
    restart,
)
from pymc_gaussmarkov._kernels.vectors import aligned_zeros, padded

# The table's lines. MOVES is 1 where the state gains variance, and STARTS where a path starts.
# FAULT is 0, or NaN for an invalid row. From MATRICES on come A, the lower triangle of G, and for a
# start from sigma0 the A from x0, times sigma0.
MOVES, STARTS, FAULT, MATRICES = range(4)

_A, _Q = FIRST_LEAF + np.arange(2)  # of the short step
_LEAVES = np.int64(2)
_TERMS = 19  # of the series, for a step that is at most 1/2 in the drift's norm
_MOST_DOUBLINGS = 128
_STATIONARY, _INVALID = -1.0, -2.0  # in place of a gap
_SINGULAR, _NEGATIVE = 1e-14, 1e-9  # pivots, as shares of their diagonal entries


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
        if G[j, j] == 0:
            continue
        for i in range(len(G) - 1, j - 1, -1):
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
        for leaf, term, share in ((_A, terms[j, 0], weight), (_Q, terms[j, 1], later)):
            for m in range(d):
                for i in range(d):
                    if back:
                        series.bars[term, m, i] += share * tape.bars[leaf, m, i]
                    else:
                        tape.values[leaf, m, i] += share * series.values[term, m, i]
        weight = later


@allocating
def _gaps(xs: np.ndarray, origins: np.ndarray, step: float) -> tuple[np.ndarray, np.ndarray]:
    """Return each row's gap, which for a VAR is in steps, and 1 where it leads to a start."""
    gaps, starts = np.empty(xs.shape[1]), np.empty(xs.shape[1], np.int64)
    for t in range(len(gaps)):
        before, x = xs[0, t].real, xs[1, t].real
        starts[t] = math.isnan(before)
        if starts[t] and not len(origins):
            gaps[t] = _STATIONARY
            continue
        before = origins[0].real if starts[t] else before
        gap = float(whole_steps(x, before, step)) if step else x - before
        gaps[t] = gap if 0 <= gap < np.inf else _INVALID
    return gaps, starts


@inner
def _scale_start(start: np.ndarray, A: np.ndarray, sigma0: np.ndarray) -> None:
    for i in range(len(A)):
        for j in range(len(A)):
            start[i, j] = A[i, j] * sigma0[j % len(sigma0)]


@inner
def _pull_start(
    bar: np.ndarray, A: np.ndarray, sigma0: np.ndarray, A_bar: np.ndarray, sigma0_bar: np.ndarray
) -> None:
    for i in range(len(A)):
        for j in range(len(A)):
            A_bar[i, j] += bar[i, j] * sigma0[j % len(sigma0)]
            sigma0_bar[j % len(sigma0)] += bar[i, j] * A[i, j]


class _Cases(NamedTuple):
    """The distinct gaps of each group."""

    gaps: np.ndarray
    starts: np.ndarray  # whether each leads to a start
    following: np.ndarray  # the same group's next case, or −1
    lines: np.ndarray  # of the table or its adjoint, for each


class _Motion(NamedTuple):
    """One group's parameters, or their adjoints."""

    matrix: np.ndarray
    cov: np.ndarray
    sigma0: np.ndarray


@allocating
def _fill_cases(
    cases: _Cases,
    first: int,
    given: _Motion,
    bars: _Motion,
    tapes: tuple[Tape, Tape],
    is_var: bool,
    pulls: bool,
) -> None:
    """Write the lines of one group's cases, or if it ``pulls`` add their adjoints to ``bars``."""
    (motion, cov, sigma0), (k, d), (series, tape) = given, given.matrix.shape, tapes
    # The series are those of a drift whose norm is 1, with time in the unit that makes it so.
    rate = 1.0 if is_var or norm(motion) < 1e-100 else norm(motion)
    terms = np.zeros((_TERMS, 2), np.int64)
    restart(series, _LEAVES)
    for i in range(d):
        for j in range(d):
            series.values[_A, i, j] = motion[i, j] / rate if i < k else i - k == j
            series.values[_Q, i, j] = cov[i, j] / rate if max(i, j) < k else 0.0
    if not is_var:
        _series(series, terms)
    work = aligned_zeros((np.int64(3), d, padded(d)), motion)
    G, G_bar, start = work[0], work[1], work[2]
    is_covariance = factor(G, series.values[_Q])

    c = first
    while c >= 0:
        gap, starts, case, c = cases.gaps[c], cases.starts[c], cases.lines[c], cases.following[c]
        count, doublings, h = int(gap) if is_var else int(gap != 0), 0, gap * rate
        while not is_var and h > 0.5 and doublings < _MOST_DOUBLINGS:
            doublings, h = doublings + 1, h / 2
        if gap < 0:
            count, doublings, h = 1, STATIONARY_DOUBLINGS, 0.5
        restart(tape, _LEAVES)
        if is_var:
            for leaf in (_A, _Q):
                add_to(tape.values[leaf], series.values[leaf])
        else:
            _sum_series(tape, series, terms, min(h, 0.5), np.False_)
        A, Q = span(tape, (_A, _Q), doublings, count, VANISHED**2)
        left = norm(tape.values[A])
        is_valid = factor(G, tape.values[Q]) and is_covariance and gap != _INVALID
        if not (is_valid and left < (VANISHED if gap == _STATIONARY else np.inf)):
            case[FAULT] = np.nan  # and the rest stays zero, since the filter is slow on NaN
            continue
        from_origin = starts and len(sigma0) > 0
        clear(G_bar)
        clear(start)
        if not pulls:
            case[MOVES], case[STARTS] = gap != 0, starts
            if from_origin:
                _scale_start(start, tape.values[A], sigma0)
        if not starts:
            exchange(
                case, np.int64(MATRICES), (tape.bars if pulls else tape.values)[A], FULL, pulls
            )
        last = exchange(case, MATRICES + d * d, G_bar if pulls else G, LOWER, pulls)
        if from_origin:
            exchange(case, last, start, FULL, pulls)
        if not pulls:
            continue
        if from_origin:
            _pull_start(start, tape.values[A], sigma0, tape.bars[A], bars.sigma0)
        _pull_factor(G, G_bar, tape.bars[Q])
        pullback(tape, _LEAVES)
        if is_var:
            for leaf in (_A, _Q):
                add_to(series.bars[leaf], tape.bars[leaf])
        else:
            _sum_series(tape, series, terms, min(h, 0.5), np.True_)

    if pulls:
        pullback(series, _LEAVES)
        for i in range(k):
            for j in range(d):
                bars.matrix[i, j] += series.bars[_A, i, j] / rate
            for j in range(k):
                bars.cov[i, j] += series.bars[_Q, i, j] / rate


@kernel(reals=(3, 3, 2, 2, 2, 1, 1), integers=(1,))
def coupled_table(
    motion: np.ndarray,
    cov: np.ndarray,
    sigma0: np.ndarray,
    seed: np.ndarray,
    xs: np.ndarray,
    origins: np.ndarray,
    step: np.ndarray,
    group: np.ndarray,
) -> tuple[np.ndarray, ...]:
    """Return the table, ``(lines, rows)``, and the adjoints of the first three arguments.

    The adjoints are computed instead of the table if ``seed`` has the table's adjoint. ``motion``
    is an SDE's drift if the step is 0, and otherwise a VAR's coefficients, with the lags side by
    side. ``sigma0`` has an entry for each series. A stationary start has neither it nor an origin.
    Those three have a first axis of groups or of one. If all are of one, ``group`` may be empty.
    """
    d, n, kind, pulls = motion.shape[2], xs.shape[1], motion.dtype, len(seed) > 0
    lines = MATRICES + d * d * (1 + len(origins)) + d * (d + 1) // 2
    gaps, kinds = _gaps(xs, origins, step[0].real)
    groups = max(len(motion), len(cov), len(sigma0))
    for t in range(len(group)):
        if len(group) != n or not 0 <= group[t] < groups:
            raise ValueError(WRONG_ROWS)
        kinds[t] += 2 * group[t]
    rows, of_row = distinct_pairs(gaps, kinds)
    count, firsts = len(rows), np.full(groups, -1)
    cases = _Cases(
        np.empty(count),
        np.empty(count, np.bool_),
        np.empty(count, np.int64),
        np.zeros((count, lines), kind),
    )
    for c, t in enumerate(rows):
        g, cases.starts[c] = divmod(kinds[t], 2)
        cases.gaps[c], cases.following[c], firsts[g] = gaps[t], firsts[g], c
    for line in range(len(seed)):
        for t in range(n):
            cases.lines[of_row[t], line] += seed[line, t]

    bars = np.zeros(motion.shape, kind), np.zeros(cov.shape, kind), np.zeros(sigma0.shape, kind)
    tapes = new_tape(3 * _TERMS + 8, d, motion), new_tape(6 * _MOST_DOUBLINGS + 8, d, motion)
    for g in range(groups):
        given = _Motion(motion[g % len(motion)], cov[g % len(cov)], sigma0[g % len(sigma0)])
        to = _Motion(bars[0][g % len(motion)], bars[1][g % len(cov)], bars[2][g % len(sigma0)])
        _fill_cases(cases, firsts[g], given, to, tapes, step[0] != 0, pulls)
    table = np.empty((0, 0) if pulls else (lines, n), kind)
    for line in range(len(table)):
        for t in range(n):
            table[line, t] = cases.lines[of_row[t], line]
    return (table, *bars)
