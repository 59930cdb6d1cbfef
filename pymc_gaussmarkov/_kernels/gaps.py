"""Each row's transition, worked out once for each distinct gap, by repeated squaring.

A subclass gives a single step's A and Q, and gets those of the gap.

An ARMA gives its coefficients, and gets A, an upper triangular G and weights w, where the gap adds
sigma² G diag(w) Gᵀ. Let u be the pure autoregression with unit innovations, so f = sigma θ(B) u.
Its last d values move by the companion matrix F. The state is M times them, which replaces the
newest by f. In u, n steps add a covariance whose rank is min(n, d) whatever the coefficients are.
So G is a smooth function of them, and takes no decision by rounding.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from pymc_gaussmarkov._kernels.compiling import kernel
from pymc_gaussmarkov._kernels.levinson import pull_step_down, step_down
from pymc_gaussmarkov._kernels.numba_internals import allocating, inner
from pymc_gaussmarkov._kernels.tape import (
    FIRST_LEAF,
    IDENTITY,
    PLAIN,
    RIGHT,
    ZERO,
    Tape,
    inverse,
    new_tape,
    product,
    pullback,
    restart,
    root_of_sum,
)

# As a share of a step, how far x may stray. Less would refuse x that were stored as float32.
SLACK, ROUNDING_OF_X = 1e-4, 1e-15
_START, _BETWEEN, _LONGEST = -1, -2, 2.0**50  # in place of a number of steps, and the most

# One step's A and Q. For an ARMA they are u's; H is the upper Toeplitz matrix whose first row is
# 1, −ar; R whitens u's stationary state; and K keeps the columns of the last few shocks.
_F, _Q, _H, _R, _M, _M_INVERSE, _K = FIRST_LEAF + np.arange(7)
_LEAVES = np.int64(7)


@inner
def _squaring(tape: Tape, count: int) -> tuple[Any, Any]:
    """Return Fⁿ and Σ Fᵏ Q Fᵏᵀ over k < n, where n is ``count``, by repeated squaring."""
    power, total, F, Q = IDENTITY, ZERO, _F, _Q
    while count > 0:
        if count % 2 and power == IDENTITY:
            power, total = F, Q
        elif count % 2:
            total = product(tape, product(tape, F, total, PLAIN, ZERO), F, RIGHT, Q)
            power = product(tape, F, power, PLAIN, ZERO)
        count //= 2
        if count:
            Q = product(tape, product(tape, F, Q, PLAIN, ZERO), F, RIGHT, Q)
            F = product(tape, F, F, PLAIN, ZERO)
    return power, total


@inner
def _root_over(tape: Tape, count: int) -> int:
    """Return a root of what u's state gains over more than d steps, by doubling the steps."""
    d, shift, last = tape.values.shape[1], 0, inverse(tape, _H)
    while count >> (shift + 1) >= d:
        shift += 1
    for i in range((count >> shift) - d):
        tape.values[_K, i, i] = 1.0
    earlier = product(tape, _squaring(tape, (count >> shift) - d)[0], last, PLAIN, ZERO)
    G = root_of_sum(tape, earlier, product(tape, last, _K, PLAIN, ZERO))
    power = _squaring(tape, count >> shift)[0]
    for bit in range(shift - 1, -1, -1):
        G = root_of_sum(tape, product(tape, power, G, PLAIN, ZERO), G)
        power = product(tape, power, power, PLAIN, ZERO)
        if (count >> bit) % 2:
            G = root_of_sum(tape, product(tape, _F, G, PLAIN, ZERO), _Q)
            power = product(tape, _F, power, PLAIN, ZERO)
    return G


@inner
def _arma(
    tape: Tape, ar: np.ndarray, ma: np.ndarray, count: int, errors: np.ndarray
) -> tuple[int, int]:
    values, d = tape.values, tape.values.shape[1]
    values[_Q, 0, 0] = 1.0
    for i in range(d):
        values[_H, i, i] = values[_M, i, i] = values[_M_INVERSE, i, i] = 1.0
        values[_F, i, i - 1] = i > 0
    for lag in range(1, len(ar) + 1):
        values[_F, 0, lag - 1] = ar[lag - 1]
        for i in range(d - lag):
            values[_H, i, i + lag] = -ar[lag - 1]
    for lag in range(1, len(ma) + 1):
        values[_M, 0, lag], values[_M_INVERSE, 0, lag] = ma[lag - 1], -ma[lag - 1]

    if count == _START:
        step_down(errors, ar)
        for i in range(d):
            for j in range(min(len(ar), d - 1 - i) + 1):
                values[_R, i, i + j] = errors[min(len(ar), d - 1 - i), j]
        G = inverse(tape, _R)
    else:  # the columns of H⁻¹ are what the last d shocks have added
        G = _root_over(tape, count) if count > d else inverse(tape, _H)
    power = product(tape, _squaring(tape, count)[0], _M_INVERSE, PLAIN, ZERO)
    return product(tape, _M, power, PLAIN, ZERO), product(tape, _M, G, PLAIN, ZERO)


@allocating
def _pull_arma(
    bars: np.ndarray, ar_bar: np.ndarray, ma_bar: np.ndarray, count: int, errors: np.ndarray
) -> None:
    d, p = bars.shape[1], len(ar_bar)
    for lag in range(1, p + 1):
        ar_bar[lag - 1] += bars[_F, 0, lag - 1]
        for i in range(d - lag):
            ar_bar[lag - 1] -= bars[_H, i, i + lag]
    for lag in range(1, len(ma_bar) + 1):
        ma_bar[lag - 1] += bars[_M, 0, lag] - bars[_M_INVERSE, 0, lag]
    if count == _START:
        errors_bar = np.zeros(errors.shape, errors.dtype)
        for i in range(d):
            for j in range(min(p, d - 1 - i) + 1):
                errors_bar[min(p, d - 1 - i), j] += bars[_R, i, i + j]
        pull_step_down(errors, errors_bar, ar_bar)


@allocating
def _cases(xs: np.ndarray, step: float, series: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the distinct pairs of a number of steps and a series, and each row's position among
    them.
    """
    n, found = xs.shape[1], 0
    cases, of_row = np.empty((n, 2), np.int64), np.empty(n, np.int64)
    slots = np.zeros(2 * n + 1, np.int64)  # 0, or one more than a case
    for t in range(n):
        before, x, own = xs[0, t].real, xs[1, t].real, series[t] if len(series) else 0
        steps = (x - before) / step
        count = int(steps + 0.5) if -0.5 < steps < _LONGEST else _BETWEEN
        if not abs(steps - count) <= 2 * (SLACK + ROUNDING_OF_X * abs(x) / step):
            count = _START if before != before else _BETWEEN
        if t and cases[of_row[t - 1], 0] == count and cases[of_row[t - 1], 1] == own:
            of_row[t] = of_row[t - 1]
            continue
        for probe in range(len(slots)):
            slot = (count + 7919 * own + probe) % len(slots)
            if slots[slot] == 0:
                cases[found, 0], cases[found, 1] = count, own
                found += 1
                slots[slot] = found
            of_row[t] = slots[slot] - 1
            if cases[of_row[t], 0] == count and cases[of_row[t], 1] == own:
                break
    return cases[:found], of_row


@inner
def _exchange(own: np.ndarray, A: np.ndarray, G: np.ndarray, is_arma: int, back: bool) -> None:
    """Copy the entries of A and G into ``own``, or with ``back`` add ``own`` to the matrices."""
    e, d = 0, len(A)
    for second in range(2):
        matrix = G if second else A
        for i in range(d):
            for j in range(i * second * is_arma, d):
                if back:
                    matrix[i, j] += own[e]
                else:
                    own[e] = matrix[i, j]
                e += 1


@kernel(reals=(3, 3, 2, 2, 1), integers=(1, 1))
def transitions(
    a: np.ndarray,
    b: np.ndarray,
    seed: np.ndarray,
    xs: np.ndarray,
    step: np.ndarray,
    series: np.ndarray,
    sizes: np.ndarray,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the table of transitions, ``(entries, rows)``, and the adjoints of a and b.

    The adjoints are computed instead of the table if ``seed`` has the table's adjoint.

    Those are A and Q, or ar and ma as one row each, after an axis of groups or of length 1. ``xs``
    has each row's previous x, and its own. ``sizes`` has d, the entries, and 1 for an ARMA.
    """
    d, entries, is_arma, n, pulls = sizes[0], sizes[1], sizes[2], xs.shape[1], len(seed) > 0
    cases, of_row = _cases(xs, step[0].real, series)
    by_case, longest = np.zeros((len(cases), entries), a.dtype), 1
    table = np.empty((0, 0) if pulls else (entries, n), a.dtype)
    a_bar, b_bar = np.zeros(a.shape, a.dtype), np.zeros(b.shape, a.dtype)
    for e in range(len(seed)):
        for t in range(n):
            by_case[of_row[t], e] += seed[e, t]
    for k in range(len(cases)):
        longest = max(longest, cases[k, 0])
    for_each_bit = 6 + 24 * is_arma * (longest > d)
    tape = new_tape(30 + for_each_bit * int(np.log2(longest) + 1), d, a)
    errors = np.zeros((d + 1, d + 1), a.dtype)
    for k in range(len(cases)):
        count, i, j = cases[k, 0], cases[k, 1] * (len(a) > 1), cases[k, 1] * (len(b) > 1)
        if count == _BETWEEN or not (0 <= i < len(a) and 0 <= j < len(b)):
            for e in range(entries):
                by_case[k, e] = np.nan
            continue
        restart(tape, _LEAVES)
        for m in range(d * d * (1 - is_arma)):
            tape.values[_F, m // d, m % d] = a[i, m // d, m % d]
            tape.values[_Q, m // d, m % d] = b[j, m // d, m % d]
        A, G = _arma(tape, a[i, 0], b[j, 0], count, errors) if is_arma else _squaring(tape, count)
        matrices = tape.bars if pulls else tape.values
        _exchange(by_case[k], matrices[A], matrices[G], is_arma, pulls)
        for m in range(d * is_arma):
            by_case[k, entries - d + m] = count == _START or count > m
        if pulls:
            pullback(tape, _LEAVES)
            if is_arma:
                _pull_arma(tape.bars, a_bar[i, 0], b_bar[j, 0], count, errors)
            for m in range(d * d * (1 - is_arma)):
                a_bar[i, m // d, m % d] += tape.bars[_F, m // d, m % d]
                b_bar[j, m // d, m % d] += tape.bars[_Q, m // d, m % d]
    for e in range(len(table)):
        for t in range(n):
            table[e, t] = by_case[of_row[t], e]
    return table, a_bar, b_bar
