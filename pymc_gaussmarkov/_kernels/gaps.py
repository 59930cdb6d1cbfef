"""Each row's transition, worked out once for each distinct gap, by repeated squaring.

A subclass gives a single step's A and Q, and gets those of the gap.

An ARMA gives its coefficients, and gets A, an upper triangular G and weights w, where the gap adds
sigma² G diag(w) Gᵀ. Let u be the pure autoregression with unit innovations, so f = sigma θ(B) u.
Its last d values move by the companion matrix F. The state is M times them, which replaces the
newest by f. In u, n steps add a covariance whose rank is min(n, d) whatever the coefficients are.
So G is a smooth function of them, and takes no decision by rounding.
"""

from __future__ import annotations

import math

import numpy as np

from pymc_gaussmarkov._kernels.compiling import kernel
from pymc_gaussmarkov._kernels.levinson import pull_step_down, step_down
from pymc_gaussmarkov._kernels.numba_internals import allocating, inner
from pymc_gaussmarkov._kernels.steps import (
    FULL,
    UPPER,
    WRONG_ROWS,
    Step,
    distinct_pairs,
    exchange,
    span,
    whole_steps,
)
from pymc_gaussmarkov._kernels.tape import (
    FIRST_LEAF,
    PLAIN,
    ZERO,
    Tape,
    add_to,
    inverse,
    new_tape,
    product,
    pullback,
    restart,
    root_of_sum,
)

_START, _INVALID = -1, -2  # in place of a number of steps

# One step's A and Q. For an ARMA they are u's; H is the upper Toeplitz matrix whose first row is
# 1, −ar; R whitens u's stationary state; and K keeps the columns of the last few shocks.
_F, _Q, _H, _R, _M, _M_INVERSE, _K = FIRST_LEAF + np.arange(7)
_LEAVES = np.int64(7)


@inner
def _over(tape: Tape, count: int) -> Step:
    """Return Fⁿ and Σ Fᵏ Q Fᵏᵀ over k < n, where n is ``count``."""
    return span(tape, (_F, _Q), np.int64(0), count, 0.0)


@inner
def _root_over(tape: Tape, count: int) -> int:
    """Return a root of what u's state gains over more than d steps, by doubling the steps."""
    d, shift, last = tape.values.shape[1], 0, inverse(tape, _H)
    while count >> (shift + 1) >= d:
        shift += 1
    for i in range((count >> shift) - d):
        tape.values[_K, i, i] = 1.0
    earlier = product(tape, _over(tape, (count >> shift) - d)[0], last, PLAIN, ZERO)
    G = root_of_sum(tape, earlier, product(tape, last, _K, PLAIN, ZERO))
    power = _over(tape, count >> shift)[0]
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
    power = product(tape, _over(tape, count)[0], _M_INVERSE, PLAIN, ZERO)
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
def _count_steps(xs: np.ndarray, step: float) -> np.ndarray:
    counts = np.empty(xs.shape[1])
    for t in range(len(counts)):
        before, x = xs[0, t].real, xs[1, t].real
        counts[t] = _START if math.isnan(before) else max(whole_steps(x, before, step), _INVALID)
    return counts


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
    if 0 < len(series) != n:
        raise ValueError(WRONG_ROWS)
    counts, paths = _count_steps(xs, step[0].real), np.zeros(n, np.int64)
    for t in range(len(series)):
        paths[t] = series[t]
    cases, of_row = distinct_pairs(counts, paths)
    by_case, longest = np.zeros((len(cases), entries), a.dtype), 1
    table = np.empty((0, 0) if pulls else (entries, n), a.dtype)
    a_bar, b_bar = np.zeros(a.shape, a.dtype), np.zeros(b.shape, a.dtype)
    for e in range(len(seed)):
        for t in range(n):
            by_case[of_row[t], e] += seed[e, t]
    for first in cases:
        longest = max(longest, int(counts[first]))
    for_each_bit = 6 + 24 * is_arma * (longest > d)
    tape = new_tape(30 + for_each_bit * int(np.log2(longest) + 1), d, a)
    errors = np.zeros((d + 1, d + 1), a.dtype)
    for k in range(len(cases)):
        count, path = int(counts[cases[k]]), paths[cases[k]]
        i, j = path if len(a) > 1 else 0, path if len(b) > 1 else 0
        if count == _INVALID or not (0 <= i < len(a) and 0 <= j < len(b)):
            for e in range(entries):
                by_case[k, e] = np.nan
            continue
        restart(tape, _LEAVES)
        if is_arma:
            A, G = _arma(tape, a[i, 0], b[j, 0], count, errors)
        else:
            add_to(tape.values[_F], a[i])
            add_to(tape.values[_Q], b[j])
            A, G = _over(tape, count)
        matrices = tape.bars if pulls else tape.values
        last = exchange(by_case[k], np.int64(0), matrices[A], FULL, pulls)
        exchange(by_case[k], last, matrices[G], UPPER if is_arma else FULL, pulls)
        if is_arma:
            for m in range(d):
                by_case[k, entries - d + m] = count == _START or count > m
        if not pulls:
            continue
        pullback(tape, _LEAVES)
        if is_arma:
            _pull_arma(tape.bars, a_bar[i, 0], b_bar[j, 0], count, errors)
        else:
            add_to(a_bar[i], tape.bars[_F])
            add_to(b_bar[j], tape.bars[_Q])
    for e in range(len(table)):
        for t in range(n):
            table[e, t] = by_case[of_row[t], e]
    return table, a_bar, b_bar
