"""The log density of a VAR whose rows each read one series, a step at a time.

A step is *closed* if it and its lags have every series without noise. Its density is then that of
a regression on known values, which is worked out for all such steps at once. The other steps go
through a Kalman filter, whose adjoint is de Jong's recursion for r and N. While the state is
wide, as it may be at a start, the filter keeps a root of its covariance, and subtracts nothing.

Matrices are padded with zeros to whole SIMD vectors.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from pymc_gaussmarkov._kernels.compiling import ADJOINTS, kernel
from pymc_gaussmarkov._kernels.coupled import factor
from pymc_gaussmarkov._kernels.numba_internals import inner
from pymc_gaussmarkov._kernels.steps import STATIONARY_DOUBLINGS, VANISHED, WRONG_ROWS, norm, span
from pymc_gaussmarkov._kernels.tape import FIRST_LEAF, Tape, new_tape, restart
from pymc_gaussmarkov._kernels.tolerances import ROUNDING
from pymc_gaussmarkov._kernels.vectors import (
    add,
    aligned_empty,
    aligned_zeros,
    assign,
    clear,
    dot,
    item,
    lanes,
    load,
    padded,
    store,
    zeros_for,
)

CHANGED = (
    "x or the loading of a VAR has changed too much since this function was compiled; compile it "
    "again, as pm.sample does by itself"
)

# The square matrices. F is the companion matrix, and Q the covariance that a step adds.
_F, _FT, _Q, _START, _P, _N, _F_BAR, _Q_BAR, _START_BAR, _WORK = range(10)
# The lines of ``steps``. From _ROWS on, each series has one more than the row of its exact value.
_FIRST_ROW, _KIND, _ROWS = range(3)
_STARTS, _FILTERED, _CLOSED = range(3)  # the kinds of step

_WIDE = 1e4  # times an innovation's variance. Subtracting from a larger one would lose 1e-12.
_KNOWN = 1e300  # stands for the variance of a row that a known start fixes, so it has no weight


class _Data(NamedTuple):
    mu: np.ndarray
    y: np.ndarray
    noise: np.ndarray
    series: np.ndarray
    steps: np.ndarray
    grid: np.ndarray  # the exact values less their means, as series × steps


class _Work(NamedTuple):
    """One group's working arrays. All but the last two start as zeros."""

    steps: np.ndarray
    grids: np.ndarray  # the exact values and their adjoint, and then the innovations and theirs
    square: np.ndarray
    small: np.ndarray  # k × k matrices, of which the first is a factor of Q
    vectors: np.ndarray
    by_step: np.ndarray
    by_row: np.ndarray


@inner
def _multiply(result: np.ndarray, a: np.ndarray, b: np.ndarray) -> None:
    for i in range(len(result)):
        for j in range(0, b.shape[1], lanes(b)):
            sums = zeros_for(b)
            for m in range(len(b)):
                sums = sums + item(a, (i, m)) * load(b, (m, j))
            store(result, (i, j), sums)


@inner
def _accumulate(total: np.ndarray, F: np.ndarray, tape: Tape) -> bool:
    """Turn X into the sum of Fʲ X Fʲᵀ over all j. Return whether that converges."""
    restart(tape, np.int64(2))
    step, small = (FIRST_LEAF, FIRST_LEAF + 1), np.sqrt(VANISHED)  # what is left has A twice
    assign(tape.values[step[0]], 1.0, F, F.size)
    assign(tape.values[step[1]], 1.0, total, F.size)
    A, Q = span(tape, step, np.int64(STATIONARY_DOUBLINGS), np.int64(1), small)
    assign(total, 1.0, tape.values[Q], F.size)
    return norm(tape.values[A]) < small


@inner
def _noise(data: _Data, t: int) -> float:
    return item(data.noise, (t if len(data.noise) > 1 else 0,))


@inner
def _counts(data: _Data, t: int, time: int) -> bool:
    """Return whether a row has a y, and is not a plain repeat."""
    is_first = item(data.steps, (_ROWS + data.series[t], time)) == t + 1
    return is_first or (_noise(data, t).real > 0 and not math.isnan(data.y[t].real))


@inner
def _lay_out(
    data: _Data, times: np.ndarray, start: int, path: np.ndarray, lags: int, scale: float
) -> tuple[int, int]:
    """Fill in the steps and the grid, and return how many steps are filtered and how many closed.

    Those are −1 if two exact values of a series at one step differ.
    """
    mu, y, _, series, steps, grid = data
    t, run, filtered, closed = 0, 0, 0, 0
    for time in range(steps.shape[1] - 1):
        starts, exact = t == 0 or item(path, (t,)) != item(path, (t - 1,)), 0
        starts &= time == 0 or steps[_FIRST_ROW, time - 1] < t  # x0 may lie before the first row
        while t < len(y) and item(times, (t,)) == start + time:
            s, t = item(series, (t,)), t + 1
            value = item(y, (t - 1,)) - item(mu, (s,))
            if _noise(data, t - 1).real > 0 or math.isnan(value.real):
                exact -= len(y) * (not math.isnan(value.real))  # noise keeps a step from closing
            elif not item(steps, (_ROWS + s, time)):
                store(steps, (_ROWS + s, time), t)
                store(grid, (s, time), value)
                exact += 1
            elif abs(value - grid[s, time]) > ROUNDING * (scale + abs(value)):
                return -1, -1
        run = (0 if starts else run) + 1 if exact == len(grid) else 0
        store(steps, (_KIND, time), _STARTS if starts else _CLOSED if run > lags else _FILTERED)
        store(steps, (_FIRST_ROW, time + 1), t)
        filtered, closed = filtered + (not starts and run <= lags), closed + (run > lags)
    return filtered, closed


@inner
def _less_lags(result: np.ndarray, lines: np.ndarray, ar: np.ndarray, way: int, count: int) -> None:
    """Write the lines less the sum of ``ar[l] @`` the lines l + 1 steps that way, +1 or −1."""
    lags, k, _ = ar.shape
    for i in range(k):
        for t in range(lags if way < 0 else 0, count, lanes(lines)):
            sums = load(lines, (i, t))
            for lag in range(lags):
                for j in range(k):
                    sums = sums - item(ar, (lag, i, j)) * load(lines, (j, t + way * (lag + 1)))
            store(result, (i, t), sums)


@inner
def _closed_steps(data: _Data, closed: int, work: _Work) -> float:
    """Return the log density of the closed steps, and start the adjoints."""
    grid_bar, errors, bar = work.grids[1], work.grids[2], work.grids[3]
    square, G, small = work.square, work.small[0], work.small[1:]
    k, grid, count, total = len(G), data.grid, data.steps.shape[1] - 1, 0.0 * G[0, 0]
    lags = square.shape[1] // k
    ar, transposed, inverse, slope = small[:lags], small[lags:-2], small[-2], small[-1]
    for i in range(k):
        for j in range(k):
            for lag in range(lags):
                ar[lag, i, j] = transposed[lag, j, i] = square[_F, i, lag * k + j]
        for j in range(i + 1):
            inverse[i, j] = (i == j) / G[i, i]
            for m in range(j, i):
                inverse[i, j] -= G[i, m] * inverse[m, j] / G[i, i]
        total -= closed * (np.log(G[i, i]) + 0.5 * math.log(2 * math.pi))
    for i in range(k):
        for j in range(k):
            for m in range(k):
                slope[i, j] -= inverse[m, i] * inverse[m, j]  # it is minus the precision

    _less_lags(errors, grid, ar, np.int64(-1), count)
    for t in range(grid.shape[1]):
        if t >= count or item(data.steps, (_KIND, t)) != _CLOSED:
            for i in range(k):
                errors[i, t] = 0.0
    _multiply(bar, slope, errors)
    _less_lags(grid_bar, bar, transposed, np.int64(1), count)
    length = padded(count)
    for i in range(k):
        for j in range(k):
            for lag in range(lags):
                square[_F_BAR, i, lag * k + j] = -dot(bar[i, lag + 1 :], grid[j], length)
        for j in range(i + 1):
            both = 0.5 * (dot(bar[i], bar[j], length) + closed * slope[i, j])
            square[_Q_BAR, i, j] = square[_Q_BAR, j, i] = both
    return total + 0.5 * dot(bar, errors, errors.size)


@inner
def _is_wide(P: np.ndarray, Q: np.ndarray, k: int) -> bool:
    found = False
    for j in range(len(P)):
        found |= P[j, j].real > _WIDE * Q[j % k, j % k].real
    return found


@inner
def _isolate(root: np.ndarray, j: int, first: int) -> None:
    """Rotate the root's rows from ``first`` on, so that only that one has an entry in column j."""
    for i in range(first + 1, len(root)):
        size = np.sqrt(root[first, j] * root[first, j] + root[i, j] * root[i, j])
        if root[i, j] != 0 and size.real > 0:
            cosine, sine = root[first, j] / size, root[i, j] / size
            for m in range(root.shape[1]):
                kept, dropped = root[first, m], root[i, m]
                root[first, m] = cosine * kept + sine * dropped
                root[i, m] = cosine * dropped - sine * kept
        root[i, j] = 0.0


@inner
def _advance_root(root: np.ndarray, square: np.ndarray, G: np.ndarray) -> None:
    """Move a root R of the covariance RᵀR by a step. Its last rows are room for the innovations."""
    d, moved = len(root) - len(G), square[_WORK]
    _multiply(moved, root, square[_FT])
    assign(root, 1.0, moved, moved.size)
    for i in range(len(G)):
        for j in range(len(G)):
            root[d + i, j] = G[j, i]
    for j in range(d):
        _isolate(root, j, j)


@inner
def _from_root(P: np.ndarray, root: np.ndarray) -> None:
    clear(P, P.size)
    for i in range(len(P)):
        for j in range(len(P)):
            add(P[j], root[i, j], root[i], P.shape[1])


@inner
def _to_root(root: np.ndarray, P: np.ndarray, lower: np.ndarray) -> None:
    factor(lower, P)
    for i in range(len(P)):
        for j in range(len(P)):
            root[i, j] = lower[j, i] if j >= i else 0.0


@inner
def _forward(
    data: _Data,
    square: np.ndarray,
    G: np.ndarray,
    vectors: np.ndarray,
    tapes: tuple[np.ndarray, ...],
) -> float:
    """Return the log density of the steps that are not closed.

    The tapes get each step's F P above its old mean, and each row's gain, innovation and variance.
    """
    (by_step, by_row), P, (d, width) = tapes, square[_P], square[_P].shape
    m, root, is_rooted = vectors[0], vectors[2:], False
    total, k, steps, used = 0.0 * m[0], len(data.grid), data.steps, 0
    for time in range(steps.shape[1] - 1):
        if steps[_KIND, time] == _CLOSED:
            continue
        if steps[_KIND, time] == _STARTS:
            assign(P, 1.0, square[_START], P.size)
            clear(m, width)
            is_rooted = False
        else:
            if steps[_KIND, time - 1] == _CLOSED:
                clear(P, P.size)
                for j in range(d):
                    m[j] = data.grid[j % k, time - 1 - j // k]
            if is_rooted and steps[_KIND, time - 1] != _CLOSED:
                _from_root(P, root)
            is_rooted = is_rooted and _is_wide(P, square[_Q], k)
            moved, used = by_step[used], used + 1
            _multiply(moved[:d], square[_F], P)
            if is_rooted:
                _advance_root(root, square, G)
            else:
                _multiply(P, moved, square[_FT])
                add(P, 1.0, square[_Q], P.size)
            assign(moved[d], 1.0, m, width)
            for j in range(d):
                m[j] = dot(square[_F, j], moved[d], width) if j < k else moved[d, j - k]
        if not is_rooted and _is_wide(P, square[_Q], k):
            _to_root(root, P, square[_WORK])
            is_rooted = True
        for t in range(steps[_FIRST_ROW, time], steps[_FIRST_ROW, time + 1]):
            if not _counts(data, t, time):
                continue
            s, noise, gain = data.series[t], _noise(data, t), by_row[t]
            if is_rooted:
                _isolate(root, s, np.int64(0))
                assign(P[s], root[0, s], root[0], width)
            v, S = data.y[t] - data.mu[s] - m[s], P[s, s] + noise
            if not S.real > 0:
                if not (S == 0 and abs(v) <= ROUNDING * abs(data.y[t])):
                    return -np.inf
                clear(gain, width)
                gain[width], gain[width + 1] = 0.0, _KNOWN
                continue
            assign(gain, 1.0 / S, P[s], width)
            gain[width], gain[width + 1] = v, S
            add(m, v, gain, width)
            if is_rooted:
                assign(root[0], np.sqrt(noise / S), root[0], width)
            else:
                for j in range(d):
                    add(P[j], -gain[j] * S, gain, width)
                for j in range(d):  # the same, without the subtraction
                    P[s, j] = P[j, s] = noise * gain[j]
            total -= 0.5 * (np.log(2 * math.pi * S) + v * v / S)
    return total


@inner
def _backward(
    data: _Data, square: np.ndarray, work: np.ndarray, tapes: tuple[np.ndarray, ...], bars: _Data
) -> None:
    """Add to the adjoints. That of the state's mean is r, and that of P is (r rᵀ − N) / 2."""
    (by_step, by_row), N, (d, width) = tapes, square[_N], square[_N].shape
    k, steps, used = len(data.grid), data.steps, len(by_step)
    r, spare, P_bar, product = work[0], work[1], square[_WORK], square[_WORK + 1]
    clear(r, width)
    for time in range(steps.shape[1] - 2, -1, -1):
        if steps[_KIND, time] == _CLOSED:
            continue
        for t in range(steps[_FIRST_ROW, time + 1] - 1, steps[_FIRST_ROW, time] - 1, -1):
            if not _counts(data, t, time):
                continue
            s, gain = data.series[t], by_row[t]
            _multiply(work[1:2], by_row[t : t + 1], N)
            u = gain[width] / gain[width + 1] - dot(gain, r, width)
            D = 1.0 / gain[width + 1] + dot(gain, spare, width)
            bars.y[t], bars.mu[s] = -u, bars.mu[s] + u
            bars.noise[t if len(bars.noise) > 1 else 0] += 0.5 * (u * u - D)
            r[s] += u
            for j in range(d):
                N[j, s] -= spare[j]
                N[s, j] -= spare[j]
            N[s, s] += D
        starts = steps[_KIND, time] == _STARTS
        for j in range(d if starts else k):
            assign(P_bar[j], r[j], r, width)
            add(P_bar[j], -1.0, N[j], width)
            add(square[_START_BAR if starts else _Q_BAR, j], 0.5, P_bar[j], width)
        if not starts:
            moved, used = by_step[used - 1], used - 1
            _multiply(product[:k], P_bar, moved[:d])
            for j in range(k):
                add(square[_F_BAR, j], 1.0, product[j], width)
                add(square[_F_BAR, j], r[j], moved[d], width)
            _multiply(work[1:2], work, square[_F])
            assign(r, 1.0, spare, width)
            _multiply(product, N, square[_F])
            _multiply(N, square[_FT], product)
        if starts or steps[_KIND, time - 1] == _CLOSED:
            if not starts:
                for j in range(d):
                    bars.grid[j % k, time - 1 - j // k] += r[j]
            clear(r, width)
            clear(N, N.size)


@inner
def _gather(bars: _Data) -> None:
    """Add the grid's adjoint to those of its rows and their means."""
    for s in range(len(bars.grid)):
        rows, line, total = bars.steps[_ROWS + s], bars.grid[s], bars.mu[s]
        for time in range(len(rows) - 1):
            if rows[time]:
                bars.y[rows[time] - 1] += line[time]
                total -= line[time]
        bars.mu[s] = total


class _Group(NamedTuple):
    """The parameters and the rows of paths that have the same parameters, or their adjoints."""

    ar: np.ndarray
    cov: np.ndarray
    sigma0: np.ndarray
    mu: np.ndarray
    y: np.ndarray
    noise: np.ndarray


@inner
def _of_group(whole: tuple[np.ndarray, ...], part: tuple[int, int, int]) -> _Group:
    (ar, cov, sigma0, mu, y, noise), (g, first, last) = whole, part
    return _Group(
        ar[g % len(ar)],
        cov[g % len(cov)],
        sigma0[g % len(sigma0)],
        mu[g % len(mu)],
        y[first:last],
        noise[first:last] if len(noise) > 1 else noise,
    )


@inner
def _density(
    arrays: tuple[tuple[np.ndarray, ...], ...],
    part: tuple[int, int, int],
    scratch: _Work,
    doubling: Tape,
    pulls: bool,
) -> float:
    """Return one group's log density, and if it ``pulls`` add to the adjoints.

    ``arrays`` has the kernel's real arguments, their adjoints and its integers. ``part`` has the
    group, and where its rows start and end.
    """
    (ar, cov, sigma0, mu, y, noise), adjoints = (
        _of_group(arrays[0], part),
        _of_group(arrays[1], part),
    )
    (times, series, path), rows = arrays[2], slice(part[1], part[2])
    start = times[part[1] - 1] + 1 if part[1] else 0
    (k, d), is_valid = ar.shape, True
    for value in noise:
        is_valid &= 0 <= value.real < np.inf
    for value in mu:
        is_valid &= abs(value.real) < np.inf
    for value in sigma0:
        is_valid &= 0 <= value.real < np.inf
    data = _Data(mu, y, noise, series[rows], scratch.steps, scratch.grids[0])
    bars = _Data(adjoints.mu, adjoints.y, adjoints.noise, data.series, data.steps, scratch.grids[1])
    square, G = scratch.square, scratch.small[0]
    F, Ft, P, work = square[_F], square[_FT], square[_START], square[_WORK:]
    for i in range(d):
        for j in range(d):
            F[i, j] = Ft[j, i] = ar[i, j] if i < k else i - k == j
            P[i, j] = square[_Q, i, j] = 0.5 * (cov[i, j] + cov[j, i]) if max(i, j) < k else 0.0

    is_valid = is_valid and factor(G, cov)
    filtered, closed = _lay_out(data, times[rows], start, path[rows], d // k, norm(G))
    if len(sigma0):
        clear(P, P.size)
        for j in range(d):
            P[j, j] = sigma0[j % k] * sigma0[j % k]
    if not (is_valid and closed >= 0 and (len(sigma0) > 0 or _accumulate(P, F, doubling))):
        return -np.inf
    tapes, vectors = (scratch.by_step[:filtered], scratch.by_row), scratch.vectors[0]
    total = _closed_steps(data, closed, scratch) if closed else 0.0
    total += _forward(data, square, G, vectors, tapes)
    if not abs(total.real) < np.inf:
        return -np.inf
    if not pulls:
        return total

    _backward(data, square, vectors, tapes, bars)
    if len(sigma0):
        for j in range(d):
            adjoints.sigma0[j % k] += 2 * sigma0[j % k] * square[_START_BAR, j, j]
        clear(square[_START_BAR], P.size)
    else:
        _accumulate(square[_START_BAR], Ft, doubling)
    _multiply(work[0], square[_START_BAR], F)
    _multiply(work[1], work[0], P)
    for i in range(k):
        for j in range(d):
            adjoints.ar[i, j] += square[_F_BAR, i, j] + 2 * work[1, i, j]
        for j in range(k):
            adjoints.cov[i, j] += square[_Q_BAR, i, j] + square[_START_BAR, i, j]
    _gather(bars)
    return total


@kernel(reals=(3, 3, 2, 2, 1, 1), integers=(1, 1, 1, 1))
def var_density(
    ar: np.ndarray,
    cov: np.ndarray,
    sigma0: np.ndarray,
    mu: np.ndarray,
    y: np.ndarray,
    noise: np.ndarray,
    times: np.ndarray,
    series: np.ndarray,
    path: np.ndarray,
    asked: np.ndarray,
) -> tuple[np.ndarray, ...]:
    """Return the log density of y, and the first six adjoints.

    The first four arguments have a first axis of paths or of one. ``ar`` has the lags side by side.
    Without ``sigma0`` the start is stationary. The rows are sorted by path and then by x. ``times``
    counts their steps with the paths end to end, and ``series`` says which one each reads. The
    noise is a variance for each row, or one for all.
    """
    (_, k, d), n, kind, pulls = ar.shape, len(y), y.dtype, asked[0] & ADJOINTS != 0
    groups = max(len(ar), len(cov), len(sigma0), len(mu))
    fits = len(times) == len(series) == len(path) == n > 0 and (len(noise) == 1 or len(noise) == n)
    if not fits or (groups > 1 and not 0 <= path[0] <= path[-1] < groups):
        raise ValueError(WRONG_ROWS)
    is_known = times[0] >= 0
    for t in range(n):
        is_known &= np.uint64(series[t]) < np.uint64(k)
    if not is_known:
        raise ValueError(CHANGED)
    of_matrices = np.zeros(ar.shape, kind), np.zeros(cov.shape, kind)
    of_vectors = np.zeros(sigma0.shape, kind), np.zeros(mu.shape, kind)
    bars = (*of_matrices, *of_vectors, np.zeros(n, kind), np.zeros(len(noise), kind))
    doubling = new_tape(3 * STATIONARY_DOUBLINGS + FIRST_LEAF + 2, d, y)
    arrays = (ar, cov, sigma0, mu, y, noise), bars, (times, series, path)
    total, first, width, one = np.zeros(1, kind), 0, padded(d), np.int64(1)
    while first < n:
        g, last = (path[first], first) if groups > 1 else (0, n)
        while last < n and path[last] == g:
            last += 1
        count = times[last - 1] - (times[first - 1] if first else -1)
        work = _Work(
            np.zeros((_ROWS + k, count + 1), np.int64),
            aligned_zeros((4 * one, k, padded(count) + width + padded(one)), y),
            aligned_zeros((_WORK + 2 * one, d, width), y),
            np.zeros((2 * (d // k) + 3, k, k), kind),
            aligned_zeros((one, 2 + d + k, width), y),
            aligned_empty((count, d + 1, width), y),
            np.empty((last - first, width + 2), kind),
        )
        total[0] += _density(arrays, (g, first, last), work, doubling, pulls)
        first = last
    most = max(groups, n) * pulls  # adjoints that were not asked for are empty
    of_rows = bars[4][:most], bars[5][:most]
    return (total, bars[0][:most], bars[1][:most], bars[2][:most], bars[3][:most], *of_rows)
