"""Σ w Vᵀ V for sparse columns, without V: a row costs its series' unknowns, and not their square.

With F = A − K aᵀ, the means move as M ← F M + K H. Going backwards, de Jong's N ← Fᵀ N F + w a aᵀ
gathers the weight of the later rows. Row t then adds D Hᵀ H + Hᵀ cᵀ M and the transpose of the
last term, where D = w + Kᵀ N K, c = Fᵀ N K − w a, and M is from before the row.
"""

from __future__ import annotations

import numpy as np

from pymc_gaussmarkov._kernels.numba_internals import inlined
from pymc_gaussmarkov._kernels.regression.blocks import (
    Pairs,
    add_block,
    move,
    pull_block,
    pull_move,
    pull_walk,
)
from pymc_gaussmarkov._kernels.regression.system import (
    FROM,
    START,
    STOP,
    TO,
    WEIGHT,
    Steps,
    System,
)
from pymc_gaussmarkov._kernels.regression.vectors import clear, padded
from pymc_gaussmarkov._kernels.vectors import item


@inlined
def _weigh(system: System, steps: Steps, pairs: Pairs, start: int, count: int, d: int) -> None:
    """Compute F, N, c and D, which this file's docstring defines, for each row of a segment."""
    F, N, a, K = pairs.F, pairs.N, steps.a, steps.K
    if d == 1:  # the same, with N in a register: through memory each row waits twice as long
        n = 0.0 * system.weights[0]
        for t in range(count - 1, -1, -1):
            w, gain, reach = item(system.weights, (start + t,)), item(K, (t, 0)), item(a, (t, 0))
            F[t, 0, 0] = f = item(steps.A, (t, 0, 0)) - gain * reach
            N[t, 0, 0], pairs.c[t, 0] = n, f * gain * n - w * reach
            pairs.c[t, 1], n = w + gain * gain * n, w * reach * reach + (f * f) * n
        return
    later, moved = pairs.small[0], pairs.small[1]
    for i in range(d):
        for j in range(d):
            later[i, j] = 0.0
    for t in range(count - 1, -1, -1):
        D = w = item(system.weights, (start + t,))
        for i in range(d):
            for j in range(d):
                F[t, i, j], N[t, i, j] = steps.A[t, i, j] - K[t, i] * a[t, j], later[i, j]
                D += K[t, i] * later[i, j] * K[t, j]
        for j in range(d):
            c = -w * a[t, j]
            for i in range(d):
                entry = 0.0 * w
                for k in range(d):
                    entry += later[i, k] * F[t, k, j]
                moved[i, j], c = entry, c + entry * K[t, i]
            pairs.c[t, j] = c
        for i in range(d):
            for j in range(i + 1):
                entry = w * a[t, i] * a[t, j]
                for k in range(d):
                    entry += F[t, k, i] * moved[k, j]
                later[i, j] = later[j, i] = entry
        pairs.c[t, d] = D


@inlined
def add_pairs(
    result: np.ndarray,
    gross: np.ndarray,
    system: System,
    steps: Steps,
    pairs: Pairs,
    which: int,
    d: int,
) -> None:
    """Add one segment's share of the sum, once its steps have been read.

    ``gross`` gets the largest term of each diagonal entry.
    """
    segment, local = system.segments[which], pairs.local
    start, count = segment[START], segment[STOP] - segment[START]
    pattern = system.patterns[segment[FROM] : segment[TO]]
    _weigh(system, steps, pairs, start, count, d)
    for b in range(move(system, steps, pairs, start, count, d)):
        add_block(system, pairs, start, b, d)
    for q in range(len(system.values)):
        for t in range(count):
            at, z = item(system.reads, (q, start + t)), item(system.values, (q, start + t))
            if at < 0:
                continue
            parts = 0.0  # of Kᵀ N K, which cancel where the rows can hardly tell the states apart
            if d > 1:
                for i in range(d):
                    parts += (steps.K[t, i] * steps.K[t, i] * pairs.N[t, i, i]).real
            gross[pattern[at]] += max(pairs.c[t, d].real, parts) * z * z
    if which + 1 < len(system.segments) and system.segments[which + 1, FROM] == segment[FROM]:
        return
    for i in range(len(pattern)):
        for j in range(len(pattern)):
            result[pattern[i], pattern[j]] += local[i, j] + local[j, i]
    for i in range(len(pattern)):
        clear(local[i], padded(len(pattern)))


@inlined
def _pull_weights(
    system: System, steps: Steps, pairs: Pairs, start: int, count: int, d: int
) -> None:
    """Run the adjoint of :func:`_weigh`."""
    F, N, a, K, c_bar = pairs.F, pairs.N, steps.a, steps.K, pairs.c_bar
    if d == 1:  # likewise
        n_bar = 0.0 * system.weights[0]
        for t in range(count):
            w, gain, reach = item(system.weights, (start + t,)), item(K, (t, 0)), item(a, (t, 0))
            f, n, on_c, on_D = F[t, 0, 0], N[t, 0, 0], c_bar[t, 0], c_bar[t, 1]
            f_bar = steps.A_bar[t, 0, 0] + n * (gain * on_c + 2.0 * f * n_bar)
            steps.A_bar[t, 0, 0] = f_bar
            steps.a_bar[t, 0] += w * (2.0 * n_bar * reach - on_c) - f_bar * gain
            steps.K_bar[t, 0] += n * (2.0 * on_D * gain + f * on_c) - f_bar * reach
            system.table_bar[WEIGHT, np.uint64(start + t)] += on_D + reach * (n_bar * reach - on_c)
            n_bar = gain * (on_D * gain + f * on_c) + (f * f) * n_bar
        return
    N_bar, moved, vectors = pairs.small[0], pairs.small[1], pairs.small[2]
    for i in range(d):
        for j in range(d):
            N_bar[i, j] = 0.0
    for t in range(count):
        w, D_bar = item(system.weights, (start + t,)), c_bar[t, d]
        w_bar = D_bar
        for i in range(d):
            Fc = NK = Na = 0.0 * w
            for j in range(d):
                Fc += F[t, i, j] * c_bar[t, j]
                NK += N[t, i, j] * K[t, j]
                Na += N_bar[i, j] * a[t, j]
                entry = 0.0 * w
                for k in range(d):
                    entry += F[t, i, k] * N_bar[k, j]
                moved[i, j] = entry
            vectors[0, i], vectors[1, i] = Fc, NK
            w_bar += a[t, i] * (Na - c_bar[t, i])
            steps.a_bar[t, i] += w * (2.0 * Na - c_bar[t, i])
        for i in range(d):
            K_bar = 2.0 * D_bar * vectors[1, i]
            for j in range(d):
                F_bar = steps.A_bar[t, i, j] + vectors[1, i] * c_bar[t, j]
                entry = D_bar * K[t, i] * K[t, j]
                entry += 0.5 * (K[t, i] * vectors[0, j] + vectors[0, i] * K[t, j])
                for k in range(d):
                    F_bar += 2.0 * N[t, i, k] * moved[k, j]
                    entry += moved[i, k] * F[t, j, k]
                steps.A_bar[t, i, j], N_bar[i, j] = F_bar, entry
                steps.a_bar[t, j] -= F_bar * K[t, i]
                K_bar += N[t, i, j] * vectors[0, j] - F_bar * a[t, j]
            steps.K_bar[t, i] += K_bar
        system.table_bar[WEIGHT, start + t] += w_bar


@inlined
def pull_pairs(
    bar: np.ndarray,
    factor: float,
    system: System,
    steps: Steps,
    pairs: Pairs,
    which: int,
    d: int,
) -> None:
    """Run the adjoint of :func:`add_pairs`, with ``factor × bar`` as the seed.

    It takes the segments last first, and must be the first to add to the steps' adjoints.
    """
    segment = system.segments[which]
    start, count = segment[START], segment[STOP] - segment[START]
    if which + 1 == len(system.segments) or system.segments[which + 1, FROM] != segment[FROM]:
        pattern = system.patterns[segment[FROM] : segment[TO]]
        for i in range(len(pattern)):
            for j in range(len(pattern)):
                pairs.local[i, j] = 2.0 * factor * bar[pattern[i], pattern[j]]
    _weigh(system, steps, pairs, start, count, d)
    for b in range(move(system, steps, pairs, start, count, d) - 1, -1, -1):
        pull_move(system, pairs, start, count, b, d)
        pull_block(system, pairs, start, b, d)
        pull_walk(steps, pairs, b, d)
    _pull_weights(system, steps, pairs, start, count, d)
