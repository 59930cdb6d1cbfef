"""The log density of an ARIMA beside a regression, by a square-root filter that costs d² a step.

The state is ``mean + root @ sources``, where the sources are independent standard normals. It has
the z of ``lags.py``, as a ring whose first entry moves on at each step, and then the coefficients.
A step or a noise adds a source. For an observation, a Householder reflection of the sources leaves
y with only one of them, which y then fixes. So no variance is subtracted, and a wide start is safe.
The array ``root`` holds the mean as its first column, and has a last row for y.

The density does not change if the sources are reflected, so the adjoint may take each reflection as
a constant. Reflections undo themselves, so the backward pass recovers the root as it goes.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from pymc_gaussmarkov._kernels import lags
from pymc_gaussmarkov._kernels.compiling import ADJOINTS, ROWS, kernel
from pymc_gaussmarkov._kernels.lags import coefficient
from pymc_gaussmarkov._kernels.numba_internals import allocating, inner
from pymc_gaussmarkov._kernels.steps import WRONG_ROWS, whole_steps
from pymc_gaussmarkov._kernels.tolerances import ROUNDING
from pymc_gaussmarkov._kernels.vectors import add, aligned_zeros, assign, clear, dot, padded

_STEP, _SHOCK, _GATHER, _DROP, _PREDICT, _FIX = np.arange(6)  # what the tape records
_FADED = 1e-140  # an entry of the root that is smaller is zero, before its square can underflow


class _Model(NamedTuple):
    """One path's numbers, or their adjoints."""

    alpha: np.ndarray
    shock: np.ndarray  # what an innovation adds to z
    y: np.ndarray
    noise: np.ndarray
    X: np.ndarray  # the loadings of f, and then of the coefficients


class _Tape(NamedTuple):
    events: np.ndarray  # each one's kind, its row of the data, and two positions among the sources
    vectors: np.ndarray
    used: np.ndarray  # how many events, vectors and sources there are; then where the ring starts


_EVENTS, _VECTORS, _WIDTH, _HEAD = range(4)


@inner
def _record(tape: _Tape, kind: int, t: int, pivot: int, target: int) -> None:
    event = tape.events[tape.used[_EVENTS]]
    event[0], event[1], event[2], event[3] = kind, t, pivot, target
    tape.used[_EVENTS] += 1


@inner
def _take(tape: _Tape, back: bool) -> int:
    """Return the position of the tape's next vector, or if going ``back`` that of its last."""
    tape.used[_VECTORS] += 1 - 2 * back
    return tape.used[_VECTORS] - 1 + back


@inner
def _swap(root: np.ndarray, j: int, k: int) -> None:
    if j != k:
        for i in range(len(root)):
            root[i, j], root[i, k] = root[i, k], root[i, j]


@inner
def _reflect(root: np.ndarray, u: np.ndarray, width: int) -> None:
    for i in range(len(root)):
        add(root[i], -dot(root[i], u, width), u, width)


@inner
def _gather(root: np.ndarray, tape: _Tape, row: int, first: int, target: int) -> None:
    """Reflect the sources from ``first`` on, so that a row of the root has only the target."""
    u, width, pivot, entries = (
        tape.vectors[_take(tape, np.False_)],
        tape.used[_WIDTH],
        target,
        root[row],
    )
    for j in range(first, width):
        pivot = j if abs(entries[j]) > abs(entries[pivot]) else pivot
    _swap(root, pivot, target)
    for j in range(first, width):
        u[j] = entries[j] * (abs(entries[j]) > _FADED)
    if u[target] != 0:
        norm = u[target] * np.sqrt(dot(u, u, padded(width)) / (u[target] * u[target]))
        u[target] += norm
        assign(u, 1.0 / np.sqrt(norm * u[target]), u, padded(width))
        _reflect(root, u, padded(width))
    for j in range(first, width):
        entries[j] *= j == target
    _record(tape, _GATHER, np.int64(0), pivot, target)


@inner
def _make_room(root: np.ndarray, tape: _Tape) -> None:
    """Leave only as many sources as the state has entries, if there are far more."""
    size = len(root) - 1
    if tape.used[_WIDTH] > size + _spare(size):
        for i in range(size):
            _gather(root, tape, i, i + 1, i + 1)
        _record(tape, _DROP, np.int64(0), tape.used[_WIDTH], size + 1)
        tape.used[_WIDTH] = size + 1


@inner
def _spare(size: int) -> int:
    return max(size // 2, 4)


@inner
def _ring(tape: _Tape, i: int, length: int) -> int:
    return tape.used[_HEAD] + i - length * (tape.used[_HEAD] + i >= length)


@inner
def _advance(root: np.ndarray, tape: _Tape, model: _Model, is_start: bool) -> None:
    """Move the state by a step, unless it ``is_start``, and add an innovation."""
    m, width = len(model.alpha), padded(tape.used[_WIDTH])
    if not is_start:
        f = tape.vectors[_take(tape, np.False_)]
        add(f, 1.0 + 0.0 * f[0], root[tape.used[_HEAD]], width)
        clear(root[tape.used[_HEAD]], width)
        tape.used[_HEAD] = _ring(tape, np.int64(1), m)
        for i in range(m):
            if model.alpha[i] != 0:
                add(root[_ring(tape, i, m)], model.alpha[i], f, width)
    for i in range(m):
        root[_ring(tape, i, m), tape.used[_WIDTH]] = model.shock[i]
    tape.used[_WIDTH] += 1
    _record(tape, _SHOCK if is_start else _STEP, np.int64(0), width, width)


@inner
def _read(root: np.ndarray, tape: _Tape, model: _Model, t: int) -> None:
    """Write row t's f into the root's last row."""
    m, width = len(model.alpha), padded(tape.used[_WIDTH])
    for j in range(model.X.shape[1]):
        add(root[-1], model.X[t, j], root[m + j - 1 if j else tape.used[_HEAD]], width)


@inner
def _forecast(root: np.ndarray, tape: _Tape, model: _Model, t: int, moments: np.ndarray) -> None:
    """Write the mean and the variance of row t's f, given the rows so far."""
    _read(root, tape, model, t)
    moments[0], root[-1, 0] = root[-1, 0], 0.0
    for j in range(tape.used[_WIDTH]):
        moments[1] += root[-1, j] * root[-1, j]
    clear(root[-1], root.shape[1])


@inner
def _observe(root: np.ndarray, tape: _Tape, model: _Model, t: int) -> float:
    """Condition the state on row t, and return its log density."""
    size = len(root) - 1
    _read(root, tape, model, t)
    root[size, tape.used[_WIDTH]] = np.sqrt(model.noise[t])
    tape.used[_WIDTH] += model.noise[t] != 0
    last = tape.used[_WIDTH] - 1
    _record(tape, _PREDICT, t, last, last)
    _gather(root, tape, size, np.int64(1), last)
    gain, scale = tape.vectors[_take(tape, np.False_)], root[size, last]
    white = gain[size + 1] = (model.y[t] - root[size, 0]) / scale
    for i in range(size + 1):
        gain[i], root[i, last] = root[i, last], 0.0
        root[i, 0] += gain[i] * white
    root[size, 0], tape.used[_WIDTH] = 0.0, last
    _record(tape, _FIX, t, last, last)
    return -0.5 * (np.log(2 * math.pi * scale * scale) + white * white)


@inner
def _pull_observation(root: np.ndarray, bar: np.ndarray, tape: _Tape, y_bar: np.ndarray) -> None:
    """Give back the source that y has fixed."""
    size, last, gain = len(root) - 1, tape.used[_WIDTH], tape.vectors[_take(tape, np.True_)]
    scale, white, white_bar = gain[size], gain[size + 1], -gain[size + 1]
    for i in range(size):
        # Had y a little of another source, a rotation would trade that for the gain.
        add(bar[size], bar[i, 0] * white / scale, root[i], padded(last))
        add(bar[size], -gain[i] / scale, bar[i], padded(last))
    for i in range(size):
        white_bar += bar[i, 0] * gain[i]
        root[i, last], bar[i, last] = gain[i], bar[i, 0] * white
        root[i, 0] -= gain[i] * white
    root[size, last], bar[size, last] = scale, -(1.0 + white_bar * white) / scale
    y_bar[0], bar[size, 0] = white_bar / scale, -white_bar / scale
    tape.used[_WIDTH] += 1


@inner
def _backward(
    root: np.ndarray, bar: np.ndarray, tape: _Tape, model: _Model, bars: _Model, with_ar: bool
) -> None:
    """Undo the tape's events, which leaves the adjoint of the first root in ``bar``."""
    m, size = len(model.alpha), len(root) - 1
    for e in range(tape.used[_EVENTS] - 1, -1, -1):
        event = tape.events[e]
        kind, t, pivot, target = event[0], event[1], event[2], event[3]
        width, last = padded(tape.used[_WIDTH]), tape.used[_WIDTH] - 1
        if kind == _DROP:
            tape.used[_WIDTH] = pivot
        elif kind == _GATHER:
            u = tape.vectors[_take(tape, np.True_)]
            for matrix in (root, bar):
                _reflect(matrix, u, width)
                _swap(matrix, pivot, target)
        elif kind == _FIX:
            _pull_observation(root, bar, tape, bars.y[t:])
        elif kind == _PREDICT:
            if model.noise[t] != 0:
                bars.noise[t] = 0.5 * bar[size, last] / np.sqrt(model.noise[t])
                for i in range(size + 1):
                    root[i, last] = bar[i, last] = 0.0
                tape.used[_WIDTH] = last
            for j in range(model.X.shape[1]):
                row = m + j - 1 if j else tape.used[_HEAD]
                bars.X[t, j] = dot(bar[size], root[row], width)
                add(bar[row], model.X[t, j], bar[size], width)
            clear(root[size], width)
            clear(bar[size], width)
        else:
            for i in range(m):
                bars.shock[i] += bar[_ring(tape, i, m), last]
            for i in range(size):
                root[i, last] = bar[i, last] = 0.0
            tape.used[_WIDTH] = last
        if kind == _STEP:
            f = tape.vectors[_take(tape, np.True_)]
            for i in range(m):
                row = _ring(tape, i, m)
                if with_ar:
                    bars.alpha[i] += dot(bar[row], f, width)
                if model.alpha[i] != 0:
                    add(root[row], -model.alpha[i], f, width)
                    add(bar[size], model.alpha[i], bar[row], width)
            head = tape.used[_HEAD] = _ring(tape, m - 1, m)
            assign(root[head], 1.0 + 0.0 * f[0], f, width)
            assign(bar[head], 1.0 + 0.0 * f[0], bar[size], width)
            clear(bar[size], width)


@inner
def _forward(
    root: np.ndarray, tape: _Tape, model: _Model, times: np.ndarray, forecasts: np.ndarray
) -> float:
    """Return the log density of one path's rows. A plain repeat without noise adds nothing."""
    total, now, exact = 0.0 * root[0, 0], -1, -1
    for t in range(len(times)):
        y, noise = model.y[t].real, model.noise[t].real
        if times[t] < 0 or not 0 <= noise < np.inf:
            return -np.inf
        for time in range(now + 1, times[t] + 1):
            _make_room(root, tape)
            _advance(root, tape, model, time == 0)
            now, exact = time, -1
        if math.isnan(y):
            if len(forecasts):
                _forecast(root, tape, model, t, forecasts[t])
            continue
        if exact < 0 or noise > 0:
            _make_room(root, tape)
            total += _observe(root, tape, model, t)
            exact = exact if noise > 0 else t
        elif abs(y - model.y[exact].real) > ROUNDING * (abs(y) + abs(model.shock[0].real)):
            return -np.inf
    return total


@allocating
def _path(
    given: tuple[np.ndarray, ...],
    bars: tuple[np.ndarray, ...],
    differences: np.ndarray,
    times: np.ndarray,
    forecasts: np.ndarray,
    pulls: bool,
) -> float:
    """Return one path's log density, and add to the adjoints if it ``pulls``."""
    ar, ma, sigma, sigma0, y, noise, X = given
    p, q, before, kind, one = len(ar), len(ma), len(differences) - 1, y.dtype, np.int64(1)
    columns, m = max(p, q), max(p + before, q + 1)
    size, added = m + X.shape[1] - 1, times[-1] + 1 + len(times)
    width = 1 + columns + before + size - m
    room = padded(max(width, size + _spare(size)) + 2)
    gathers = size * (added // _spare(size) + 2)
    events = np.zeros((times[-1] + 1 + 3 * len(times) + 2 * gathers, 4), np.int64)
    vectors = aligned_zeros((one, times[-1] + 1 + 2 * len(times) + gathers, room), y)[0]
    tape, both = (
        _Tape(events, vectors, np.zeros(4, np.int64)),
        aligned_zeros((2, size + 1, room), y),
    )
    numbers, errors = np.zeros((4, m), kind), np.zeros((p + 1, p + 1), kind)
    (root, bar), starts = (both[0], both[1]), np.zeros((2, columns, columns), kind)
    model = _Model(numbers[0], numbers[1], y, noise, X)

    lags.multiply(model.alpha, ar, differences)
    lags.start(starts[0], errors, ar, ma)
    for i in range(m):
        model.shock[i] = sigma[0] * coefficient(ma, i, 1.0)
    for c in range(columns):
        for i in range(columns):
            root[i, 1 + c] = sigma[0] * starts[0, c, i]
    for j in range(before):  # the value j + 1 steps before the start
        for i in range(before - j):
            if differences[i + j + 1] != 0:
                for k in range(p + 1):
                    share = differences[i + j + 1] * coefficient(ar, k, -1.0)
                    root[i + k, 1 + columns + j] -= sigma0[0] * share
    for i in range(m, size):
        root[i, width - size + i] = 1.0
    tape.used[_WIDTH] = width
    total = _forward(root, tape, model, times, forecasts)
    if not (pulls and total.real > -np.inf):
        return total

    ar_bar, ma_bar, sigma_bar, sigma0_bar, y_bar, noise_bar, X_bar = bars
    _backward(
        root, bar, tape, model, _Model(numbers[2], numbers[3], y_bar, noise_bar, X_bar), p > 0
    )
    for j in range(before):
        for i in range(before - j):
            if differences[i + j + 1] != 0:
                for k in range(p + 1):
                    share = differences[i + j + 1] * bar[i + k, 1 + columns + j]
                    sigma0_bar[0] -= share * coefficient(ar, k, -1.0)
                    if k:
                        ar_bar[k - 1] += share * sigma0[0]
    for c in range(columns):
        for i in range(columns):
            sigma_bar[0] += bar[i, 1 + c] * starts[0, c, i]
            starts[1, c, i] = sigma[0] * bar[i, 1 + c]
    for i in range(q + 1):
        sigma_bar[0] += numbers[3, i] * coefficient(ma, i, 1.0)
        if i:
            ma_bar[i - 1] += sigma[0] * numbers[3, i]
    lags.pull_start(starts[1], starts[0], errors, (ar, ma), (ar_bar, ma_bar))
    lags.pull_multiply(numbers[2], ar_bar, differences)
    return total


@allocating
def _of_path(arrays: tuple[np.ndarray, ...], path: int, rows: slice) -> tuple[np.ndarray, ...]:
    ar, ma, sigma, sigma0, y, noise, X = arrays
    lengths = len(ar), len(ma), len(sigma), len(sigma0)
    for length in lengths:
        if length > 1 and not 0 <= path < length:
            raise ValueError(WRONG_ROWS)
    scales = sigma[path % len(sigma) :], sigma0[path % len(sigma0) :]
    return (ar[path % len(ar), 0], ma[path % len(ma), 0], *scales, y[rows], noise[rows], X[rows])


@kernel(reals=(3, 3, 1, 1, 1, 1, 2, 1, 1, 1, 1), integers=(1, 1, 1))
def arima_density(
    ar: np.ndarray,
    ma: np.ndarray,
    sigma: np.ndarray,
    sigma0: np.ndarray,
    y: np.ndarray,
    noise: np.ndarray,
    X: np.ndarray,
    x: np.ndarray,
    origins: np.ndarray,
    step: np.ndarray,
    differences: np.ndarray,
    series: np.ndarray,
    most_steps: np.ndarray,
    asked: np.ndarray,
) -> tuple[np.ndarray, ...]:
    """Return the log density of y, which has a mean of zero, and the first seven adjoints.

    The rows are sorted by path and then by x. X has the ARIMA's loading, and then the columns of
    coefficients that are standard normals. The other arguments are as for ``lag_table``.
    If the rows are asked for, f's mean and variance follow the log density for each. They are given
    the rows before it, and are zero for a row that has a y.
    """
    n, kind, pulls = len(x), y.dtype, asked[0] & ADJOINTS != 0
    if not len(y) == len(noise) == len(X) == len(series) == n:
        raise ValueError(WRONG_ROWS)
    given, total, times = (
        (ar, ma, sigma, sigma0, y, noise, X),
        np.zeros(1, kind),
        np.empty(n, np.int64),
    )
    of_lags = np.zeros(ar.shape, kind), np.zeros(ma.shape, kind)
    of_scales = np.zeros(len(sigma), kind), np.zeros(len(sigma0), kind)
    bars = (*of_lags, *of_scales, np.zeros(n, kind), np.zeros(n, kind), np.zeros(X.shape, kind))
    first, forecasts = 0, np.zeros((n * (asked[0] & ROWS), 2), kind)
    for t in range(n):
        origin = origins[series[t] % len(origins)] if len(origins) else x[first]
        times[t] = whole_steps(x[t].real, origin.real, step[0].real)
        if times[t] > most_steps[0] + n:
            raise ValueError(lags.TOO_MANY)
        if t + 1 == n or series[t + 1] != series[t]:
            rows, first = slice(first, t + 1), t + 1
            of_path = _of_path(given, series[t], rows), _of_path(bars, series[t], rows)
            total[0] += (
                _path(*of_path, differences, times[rows], forecasts[rows], pulls)
                if times[t] >= 0
                else -np.inf
            )
    total[0] = total[0] if abs(total[0].real) < np.inf else -np.inf
    if len(forecasts):
        total = np.append(total, forecasts)
    k = n * pulls
    lengths = len(ar) * pulls, len(ma) * pulls, len(sigma) * pulls, len(sigma0) * pulls
    of_lags, of_scales = (
        (bars[0][: lengths[0]], bars[1][: lengths[1]]),
        (bars[2][: lengths[2]], bars[3][: lengths[3]]),
    )
    return (total, *of_lags, *of_scales, bars[4][:k], bars[5][:k], bars[6][:k])
