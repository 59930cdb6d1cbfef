"""What else a filter's gains tell, in one more pass: the evidence of jumps, and forecasts.

The innovation of any column s is v = s − h · A m, and then m ← A m + K v. With the variances S of
y's own innovations, sᵀ C⁻¹ s = Σ v² / S, where C is the covariance of y.
"""

from __future__ import annotations

import numpy as np

from pymc_gaussmarkov._kernels.compiling import kernel
from pymc_gaussmarkov._kernels.entries import (
    GAINS,
    LINE,
    OF_H,
    VARIANCE,
    J,
    locate,
    read_entry,
    state_of,
)
from pymc_gaussmarkov._kernels.numba_internals import inner

# A step that a wide start explains has a variance that is a tiny difference. Below this share of
# its parts that is only rounding, and so is the evidence, which truly is next to none.
CONFOUNDED = 1e-12


@inner
def _move(
    X: np.ndarray,
    spare: np.ndarray,
    lines: np.ndarray,
    entries: np.ndarray,
    places: np.ndarray,
    t: int,
    back: bool,
) -> None:
    """Multiply X in place by row t's A, or by Aᵀ if going ``back``."""
    for turn in range(2):
        for e in range(len(entries)):
            entry = read_entry(entries, e)
            i, j = locate(entry, places, t)
            target, source = (j, i) if back else (i, j)
            if entry[J] != OF_H:
                for c in range(X.shape[1]):
                    if turn == 0 and i == j:
                        spare[target, c], X[target, c] = X[target, c], 0.0
                    elif turn == 1:
                        X[target, c] += lines[entry[LINE], t] * spare[source, c]


@inner
def _move_both(
    N: np.ndarray,
    spare: np.ndarray,
    lines: np.ndarray,
    entries: np.ndarray,
    places: np.ndarray,
    t: int,
    back: bool,
) -> None:
    _move(N, spare, lines, entries, places, t, back)
    for i in range(len(N)):
        for j in range(i):
            N[i, j], N[j, i] = N[j, i], N[i, j]
    _move(N, spare, lines, entries, places, t, back)


@inner
def _read(
    h: np.ndarray, K: np.ndarray, lines: np.ndarray, entries: np.ndarray, places: np.ndarray, t: int
) -> float:
    """Fill in row t's h and K, and return its weight 1 / S. K and the weight are 0 for a row that
    is missing or determined.
    """
    weight = 1.0 / lines[VARIANCE, t] if lines[VARIANCE, t] > 0 else 0.0
    for i in range(len(h)):
        h[i], K[i] = 0.0, lines[GAINS + i, t] if weight else 0.0
    for e in range(len(entries)):
        if entries[e, J] == OF_H:
            h[state_of(entries, e, places, t)] = lines[entries[e, LINE], t]
    return weight


@inner
def _along(vector: np.ndarray, X: np.ndarray, c: int) -> float:
    total = 0.0
    for i in range(len(vector)):
        total += vector[i] * X[i, c]
    return total


@inner
def _clear(X: np.ndarray) -> None:
    for i in range(X.shape[0]):
        for c in range(X.shape[1]):
            X[i, c] = 0.0


@kernel(reals=(2, 2), integers=(2, 2, 2, 1))
def jump_scores(
    lines: np.ndarray,
    V: np.ndarray,
    entries: np.ndarray,
    places: np.ndarray,
    rows: np.ndarray,
    sizes: np.ndarray,
) -> np.ndarray:
    """Return sᵀ C⁻¹ e and sᵀ C⁻¹ s for each row, where s marks it and the later rows of its group.

    V has the innovations of e, and then those of columns H, which take (sᵀ C⁻¹ H)² from the second.
    ``rows`` has each one's family, and its group's rank there. Going back, the later rows' Σ v² / S
    is mᵀ N m + 2 b · m + c, with a b and a c for each group's s; and r is de Jong's.
    """
    (n, columns), (d, groups) = V.shape, (sizes[0], sizes[1])
    N, b, r = np.zeros((d, d)), np.zeros((d, groups)), np.zeros((d, columns))
    totals, spare = np.zeros((groups, columns + 2)), np.zeros((d, d + groups + columns))
    result, h, K, u = np.zeros((2, n)), np.zeros(d), np.zeros(d), np.zeros(d)
    for t in range(n - 1, -1, -1):
        if t + 1 < n and rows[0, t] != rows[0, t + 1]:
            for X in (N, b, r, totals):
                _clear(X)
        total, weight = totals[rows[1, t]], _read(h, K, lines, entries, places, t)
        D, explained = weight, 0.0
        for i in range(d):
            u[i] = _along(K, N, i)
            D += K[i] * u[i]
        for g in range(groups):
            along, is_own = _along(K, b, g), g == rows[1, t]
            total[-1], total[-2] = total[-1] + is_own * (D + 2 * along), total[-2] + is_own * D
            for i in range(d):
                b[i, g] += is_own * (u[i] - D * h[i]) - along * h[i]
        for c in range(columns):
            score = weight * V[t, c] - _along(K, r, c)
            total[c] += score
            explained += total[c] * total[c] * (c > 0)
            for i in range(d):
                r[i, c] += score * h[i]
        for i in range(d):
            for j in range(d):
                N[i, j] += (D * h[i] - u[i]) * h[j] - h[i] * u[j]
        is_told = total[-1] - explained > CONFOUNDED * total[-2]
        result[0, t], result[1, t] = (total[0], total[-1] - explained) if is_told else (0.0, 1.0)
        _move_both(N, spare, lines, entries, places, t, np.True_)
        _move(b, spare, lines, entries, places, t, np.True_)
        _move(r, spare, lines, entries, places, t, np.True_)
    return result


@kernel(reals=(2, 2), integers=(2, 2, 2, 1))
def forecast_errors(
    lines: np.ndarray,
    V: np.ndarray,
    entries: np.ndarray,
    places: np.ndarray,
    rows: np.ndarray,
    sizes: np.ndarray,
) -> np.ndarray:
    """Return each column's error in a forecast from before a run of rows, and then y's variance.

    ``rows`` has their positions, and a number that changes where a run starts. A forecast lacks
    just the innovations of its run, which have moved the state by m, with the covariance P.
    """
    columns, d = V.shape[1], sizes[0]
    P, m, spare = np.zeros((d, d)), np.zeros((d, columns)), np.zeros((d, d + columns))
    result, h, K = np.zeros((rows.shape[1], columns + 1)), np.zeros(d), np.zeros(d)
    for k in range(rows.shape[1]):
        if k and rows[1, k] != rows[1, k - 1]:
            _clear(P)
            _clear(m)
        t = rows[0, k]
        S = lines[VARIANCE, t] if _read(h, K, lines, entries, places, t) else 0.0
        _move_both(P, spare, lines, entries, places, t, np.False_)
        _move(m, spare, lines, entries, places, t, np.False_)
        for c in range(columns):
            result[k, c] = V[t, c]
        for i in range(d):
            row, errors, innovations, weight, gain = m[i], result[k], V[t], h[i], K[i]
            for c in range(columns):
                errors[c] += weight * row[c]
                row[c] += gain * innovations[c]
        result[k, columns] = S
        for i in range(d):
            result[k, columns] += h[i] * _along(h, P, i)
        for i in range(d):
            for j in range(d):
                P[i, j] += K[i] * S * K[j]
    return result
