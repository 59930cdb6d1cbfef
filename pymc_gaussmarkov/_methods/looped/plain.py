"""The filter and its adjoint as a textbook has them: dense, in NumPy, and in covariance form.

Read this before the kernels. They compute the same numbers, and are tested against these. Nothing
here guards against rounding, and no noise may be zero.

At each row the state, with mean m and covariance P, moves by A and gains the covariance Q. Then y
is ``level + h · state`` plus a noise of variance r. Its innovation is v, with the variance S, and
K is the gain. A name that ends in ``_bar`` is the derivative of the objective in that quantity.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from pymc_gaussmarkov._kernels.loops import plan as p


class Row(NamedTuple):
    A: np.ndarray
    Q: np.ndarray
    h: np.ndarray
    level: np.ndarray
    r: np.ndarray


def _entries(plan: np.ndarray, places: np.ndarray) -> Iterator[tuple[str, Any, list[int]]]:
    """Yield each of a row's numbers as its name, its index, and the table's lines that multiply to
    it.
    """

    def section(which: int) -> Iterator[tuple[int, ...]]:
        for layer, i, j, a, b, c in plan[plan[1, which] : plan[1, which + 1], : p.C + 1]:
            yield places[layer] + i, places[layer] + j, a, b, c

    yield from (("A", (i, j), [a]) for i, j, a, _, _ in section(p.A_ENTRIES))
    for i, j, a, b, c in section(p.Q_ENTRIES):
        yield from (("Q", index, [a, b, c]) for index in {(i, j), (j, i)})
    yield from (("h", i, [a]) for i, _, a, _, _ in section(p.H_ENTRIES))
    yield from (("level", (), [a, b]) for _, _, a, b, _ in section(p.MEANS))
    yield "r", (), [p.NOISE]


def read_row(column: np.ndarray, plan: np.ndarray, places: np.ndarray) -> Row:
    """Return a row's matrices, from one column of the table and one of the places."""
    d = plan[0, p.SIZE]
    row = Row(np.zeros((d, d)), np.zeros((d, d)), np.zeros(d), np.zeros(()), np.zeros(()))
    static = np.ones(d)  # the blocks that this row does not step
    for name, index, lines in _entries(plan, places):
        getattr(row, name)[index] += column[lines].prod()
        if name == "A":
            static[index[0]] = 0.0
    return row._replace(A=row.A + np.diag(static))


def row_pullback(bar: Row, column: np.ndarray, plan: np.ndarray, places: np.ndarray) -> np.ndarray:
    """Return the adjoint of a column of the table, given those of :func:`read_row`'s matrices."""
    column_bar = np.zeros_like(column)
    for name, index, lines in _entries(plan, places):
        for k, line in enumerate(lines):
            column_bar[line] += getattr(bar, name)[index] * np.delete(column[lines], k).prod()
    return column_bar


def forward(rows: list[Row], y: np.ndarray) -> tuple[np.ndarray, np.ndarray, list[Any]]:
    """Return v and S, which are 0 where y is missing, and m and P before each row."""
    d = len(rows[0].h)
    m, P = np.zeros(d), np.zeros((d, d))
    v, S, states = np.zeros(len(y)), np.zeros(len(y)), []
    for t, (A, Q, h, level, r) in enumerate(rows):
        states.append((m, P))
        m, P = A @ m, A @ P @ A.T + Q
        if not np.isnan(y[t]):
            v[t], S[t] = y[t] - level - h @ m, h @ P @ h + r
            K = P @ h / S[t]
            m, P = m + K * v[t], P - np.outer(K, K) * S[t]
    return v, S, states


def backward(
    rows: list[Row], y: np.ndarray, v_seed: np.ndarray, S_seed: np.ndarray
) -> tuple[list[Row], np.ndarray]:
    """Return the adjoints of the rows and of y, for the objective ``v_seed · v + S_seed · S``."""
    v, S, states = forward(rows, y)
    d = len(rows[0].h)
    m_bar, P_bar, bars, y_bar = np.zeros(d), np.zeros((d, d)), [], np.zeros(len(y))
    for t in reversed(range(len(y))):
        (A, Q, h, _, _), (m_before, P_before) = rows[t], states[t]
        h_bar, v_bar, S_bar = np.zeros(d), 0.0, 0.0
        if not np.isnan(y[t]):
            m, P = A @ m_before, A @ P_before @ A.T + Q
            K = P @ h / S[t]
            K_bar = m_bar * v[t] - 2 * S[t] * P_bar @ K
            v_bar = v_seed[t] + m_bar @ K
            S_bar = S_seed[t] - K @ P_bar @ K - K_bar @ K / S[t]
            Ph_bar = K_bar / S[t] + S_bar * h
            h_bar = P @ Ph_bar + S_bar * P @ h - v_bar * m
            m_bar = m_bar - v_bar * h
            P_bar = P_bar + (np.outer(Ph_bar, h) + np.outer(h, Ph_bar)) / 2
        A_bar = np.outer(m_bar, m_before) + 2 * P_bar @ A @ P_before
        bars.append(Row(A_bar, P_bar, h_bar, np.array(-v_bar), np.array(S_bar)))
        m_bar, P_bar, y_bar[t] = A.T @ m_bar, A.T @ P_bar @ A, v_bar
    return bars[::-1], y_bar
