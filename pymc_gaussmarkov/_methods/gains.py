"""What else a filter's gains tell, in one more pass: the evidence of jumps, and forecasts.

The innovation of any column s is v = s − h · A m, and then m ← A m + K v. With the variances S of
y's own innovations, sᵀ C⁻¹ s = Σ v² / S, where C is the covariance of y.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import cache
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pymc_gaussmarkov._methods.filter import SENSOR, Innovations
from pymc_gaussmarkov._support.native import array_types, cache_key, compile_kernel, source_digest
from pymc_gaussmarkov._support.numba_internals import inner
from pymc_gaussmarkov._terms.order import Order

_SOURCES = source_digest(__name__)
_S, _K = 1, 2  # lines of Innovations

# A step that a wide start explains has a variance that is a tiny difference. Below this share of
# its parts that is only rounding, and so is the evidence, which truly is next to none.
CONFOUNDED = 1e-12


class Windows(NamedTuple):
    """The rows to forecast, by cutoff. Each window has all the rows of a span of x after it."""

    passed: np.ndarray  # for each of the variable's rows, how many cutoffs lie before it
    rows: np.ndarray
    cutoff: np.ndarray  # of each of those
    cutoffs: int  # how many

    def later(self, by_row: np.ndarray) -> np.ndarray:
        """``(draws, cutoffs)``: the sum over the rows after each."""
        totals = [np.bincount(self.passed, own, self.cutoffs + 1) for own in by_row]
        return np.cumsum(np.array(totals)[:, :0:-1], axis=1)[:, ::-1]


@inner
def _move(X: Any, spare: Any, lines: Any, entries: Any, places: Any, t: int, back: bool) -> None:
    """X ← A X, or Aᵀ X going ``back``."""
    for turn in range(2):
        for e in range(len(entries)):
            place, i, j = places[entries[e, 0], t], entries[e, 1], entries[e, 2]
            target, source = (place + j, place + i) if back else (place + i, place + j)
            for c in range(X.shape[1] * (j != SENSOR)):
                if turn == 0 and i == j:
                    spare[target, c], X[target, c] = X[target, c], 0.0
                elif turn == 1:
                    X[target, c] += lines[entries[e, 3], t] * spare[source, c]


@inner
def _move_both(
    N: Any, spare: Any, lines: Any, entries: Any, places: Any, t: int, back: bool
) -> None:
    _move(N, spare, lines, entries, places, t, back)
    for i in range(len(N)):
        for j in range(i):
            N[i, j], N[j, i] = N[j, i], N[i, j]
    _move(N, spare, lines, entries, places, t, back)


@inner
def _read(h: Any, K: Any, lines: Any, entries: Any, places: Any, t: int) -> float:
    """Returns the weight 1 / S, which like K is 0 for a row that is missing or determined."""
    weight = 1.0 / lines[_S, t] if lines[_S, t] > 0 else 0.0
    for i in range(len(h)):
        h[i], K[i] = 0.0, lines[_K + i, t] if weight else 0.0
    for e in range(len(entries)):
        if entries[e, 2] == SENSOR:
            h[places[entries[e, 0], t] + entries[e, 1]] = lines[entries[e, 3], t]
    return weight


@inner
def _along(vector: Any, X: Any, c: int) -> float:
    total = 0.0
    for i in range(len(vector)):
        total += vector[i] * X[i, c]
    return total


@inner
def _clear(X: Any) -> None:
    for i in range(X.shape[0]):
        for c in range(X.shape[1]):
            X[i, c] = 0.0


def _jumps(lines: Any, V: Any, entries: Any, places: Any, rows: Any, sizes: Any) -> np.ndarray:
    """sᵀ C⁻¹ e and sᵀ C⁻¹ s, where s marks a row and the later ones of its group.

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
        own, weight = totals[rows[1, t]], _read(h, K, lines, entries, places, t)
        D, explained = weight, 0.0
        for i in range(d):
            u[i] = _along(K, N, i)
            D += K[i] * u[i]
        for g in range(groups):
            along, is_own = _along(K, b, g), g == rows[1, t]
            own[-1], own[-2] = own[-1] + is_own * (D + 2 * along), own[-2] + is_own * D
            for i in range(d):
                b[i, g] += is_own * (u[i] - D * h[i]) - along * h[i]
        for c in range(columns):
            score = weight * V[t, c] - _along(K, r, c)
            own[c] += score
            explained += own[c] * own[c] * (c > 0)
            for i in range(d):
                r[i, c] += score * h[i]
        for i in range(d):
            for j in range(d):
                N[i, j] += (D * h[i] - u[i]) * h[j] - h[i] * u[j]
        is_told = own[-1] - explained > CONFOUNDED * own[-2]
        result[0, t], result[1, t] = (own[0], own[-1] - explained) if is_told else (0.0, 1.0)
        _move_both(N, spare, lines, entries, places, t, np.True_)
        _move(b, spare, lines, entries, places, t, np.True_)
        _move(r, spare, lines, entries, places, t, np.True_)
    return result


def _ahead(lines: Any, V: Any, entries: Any, places: Any, rows: Any, sizes: Any) -> np.ndarray:
    """Each column's error in a forecast from before some run of rows, and last y's variance.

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
        S = lines[_S, t] if _read(h, K, lines, entries, places, t) else 0.0
        _move_both(P, spare, lines, entries, places, t, np.False_)
        _move(m, spare, lines, entries, places, t, np.False_)
        for c in range(columns):
            result[k, c] = V[t, c] + _along(h, m, c)
            for i in range(d):
                m[i, c] += K[i] * V[t, c]
        result[k, columns] = S
        for i in range(d):
            result[k, columns] += h[i] * _along(h, P, i)
        for i in range(d):
            for j in range(d):
                P[i, j] += K[i] * S * K[j]
    return result


@cache
def _compiled(function: Callable[..., Any]) -> Any:
    signature = array_types(float, (2, 2), (2, 2, 2, 1))
    return compile_kernel(function, signature, cache_key(_SOURCES, function.__name__))


def _run(function: Any, system: Innovations, V: np.ndarray, rows: np.ndarray, *more: int) -> Any:
    lines, entries, places, size = system
    arrays = lines, V, entries, places, rows, np.array([size, *more])
    return _compiled(function)(*map(np.ascontiguousarray, arrays))


class Gains:
    """For the rows of a filter, whose series are its families. Results are in the user's order.

    Each method takes one draw's system, and innovations ``(rows, columns)`` in the filter's order.
    """

    def __init__(self, order: Order, group: np.ndarray) -> None:
        n = len(group)
        self.rank, family = order.rank, order.series[:n]
        ranks = pd.Series(group[order.index[:n]]).groupby(family).rank(method="dense")
        self.rows = np.stack([family, ranks.to_numpy(np.int64) - 1])
        self.groups = int(ranks.max())

    def jumps(self, system: Innovations, V: np.ndarray) -> np.ndarray:
        return _run(_jumps, system, V, self.rows, self.groups)[:, self.rank]

    def ahead(self, windows: Windows) -> Callable[[Innovations, np.ndarray], np.ndarray]:
        positions = self.rank[windows.rows]
        order = np.lexsort((positions, windows.cutoff))
        runs = self.rows[0, positions] * windows.cutoffs + windows.cutoff
        rows, back = np.stack([positions, runs])[:, order], np.argsort(order)
        return lambda system, V: _run(_ahead, system, V, rows)[back]
