"""An ARIMA that takes one step a row, so that its A is a shift and two dense columns.

Let α be the coefficients of the AR and differencing polynomials' product, and θ those of the MA.
The state has m entries z, of which the first is f, and then the latest innovation e. A step draws a
new innovation e′, and sets z[i] to z[i + 1] + α[i] f + θ[i] e, plus e′ for the first.

No row skips a step, because :func:`fillers` gives every step that lacks one a row without y. The
stationary start is a sum of independent columns, and each of those takes a filler too: its row
draws an e, and the next one adds the column times e to z. Those rows are at negative times. The
values of f before time 0 are zero here, and a regression adds their effect.
"""

from __future__ import annotations

import numpy as np

from pymc_gaussmarkov._kernels.compiling import kernel
from pymc_gaussmarkov._kernels.levinson import pull_step_down, step_down
from pymc_gaussmarkov._kernels.numba_internals import allocating, inner
from pymc_gaussmarkov._kernels.steps import BETWEEN, MOST_STEPS, WRONG_ROWS, whole_steps

# The table's lines. The first three are entries of A: above the diagonal, on it, and e's own. The
# next two are the innovation's loadings on f and e. FAULT is 0, or NaN for an invalid row. From
# COLUMNS on come the m entries of A's column for f, and then those of its column for e.
SHIFTS, STAYS, E_STAYS, INTO_F, INTO_E, VARIANCE, FAULT, COLUMNS = range(8)

_TIED = -MOST_STEPS  # in place of a time, for a row that takes no step
TOO_MANY = "x spans too many steps of an ARIMA; check its x0 and step, or predict less far ahead"


@inner
def _count_paths(series: np.ndarray, rows: int) -> int:
    count, fits = 0, len(series) == rows
    for path in series:
        count, fits = max(count, path + 1), fits and path >= 0
    if not fits:
        raise ValueError(WRONG_ROWS)
    return count


@kernel(reals=(1, 1, 1), integers=(1, 1, 1))
def fillers(
    x: np.ndarray,
    origins: np.ndarray,
    step: np.ndarray,
    group: np.ndarray,
    series: np.ndarray,
    sizes: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """Return the x and the group of the rows that have to be put before these.

    Without ``origins``, each path's time 0 is at its first row. Fillers for earlier times have the
    x of that row, so that they are in every term's domain. ``sizes`` has the start's columns; how
    many of the rows are fillers already; how many at the end are new points, which take no step;
    and the most fillers allowed.
    """
    columns, earlier, rows, most = sizes[0], sizes[1], len(x) - sizes[2], sizes[3]
    paths = _count_paths(series, len(x))
    first, last = np.zeros(paths, np.int64) - 1, np.zeros(paths, np.int64)
    for t in range(len(x)):
        if first[series[t]] < 0 or x[t] < x[first[series[t]]]:
            first[series[t]] = t
    times, anchors = np.empty(len(x), np.int64), np.empty(paths)
    for t in range(len(x)):
        path = series[t]
        anchors[path] = origins[path % len(origins)] if len(origins) else x[first[path]]
        times[t] = max(whole_steps(x[t], anchors[path], step[0]), 0)
        last[path] = max(last[path], times[t])
    starts = np.zeros(paths + 1, np.int64)  # where each path's times are among them all
    for path in range(paths):
        starts[path + 1] = starts[path] + (first[path] >= 0) * (columns + last[path] + 1)
    if starts[-1] > most + len(x):
        raise ValueError(TOO_MANY)

    is_taken, used = np.zeros(starts[-1], np.bool_), np.zeros(paths, np.int64)
    for t in range(rows):
        path = series[t]
        if t < earlier and times[t] == times[first[path]]:
            is_taken[starts[path] + min(used[path], columns + times[t])] = True
            used[path] += 1
        else:
            is_taken[starts[path] + columns + times[t]] = True
    new_x, new_group, found = np.empty(starts[-1]), np.empty(starts[-1], np.int64), 0
    for path in range(paths):
        for k in range(starts[path + 1] - starts[path]):
            is_later = k - columns > times[first[path]]
            new_x[found] = anchors[path] + (k - columns) * step[0] if is_later else x[first[path]]
            new_group[found] = group[first[path]]
            found += not is_taken[starts[path] + k]
    return new_x[:found], new_group[:found]


@allocating
def _clock(
    xs: np.ndarray, origins: np.ndarray, step: float, series: np.ndarray, columns: int
) -> np.ndarray:
    """Return the time that each row moves its path to."""
    paths, times = _count_paths(series, xs.shape[1]), np.empty(xs.shape[1], np.int64)
    now, anchors = np.zeros(paths, np.int64), np.zeros(paths)
    for t in range(len(times)):
        path, x = series[t], xs[1, t].real
        if xs[0, t] != xs[0, t]:
            anchors[path] = origins[path % len(origins)].real if len(origins) else x
            now[path] = -columns - 1
        wanted = whole_steps(x, anchors[path], step)
        times[t] = BETWEEN if wanted == BETWEEN else now[path] + 1 if now[path] < wanted else _TIED
        now[path] = max(now[path], times[t])
    return times


@inner
def coefficient(lags: np.ndarray, power: int, sign: float) -> float:
    """Return a coefficient of the polynomial 1 + sign Σ lags[j] Bʲ⁺¹."""
    return 1.0 if power == 0 else sign * lags[power - 1] if power <= len(lags) else 0.0


@inner
def multiply(alpha: np.ndarray, ar: np.ndarray, differences: np.ndarray) -> None:
    """Add to ``alpha`` the AR coefficients of the AR and differencing polynomials' product."""
    for i in range(len(ar) + 1):
        for j in range(i == 0, len(differences)):
            alpha[i + j - 1] -= coefficient(ar, i, -1.0) * differences[j]


@inner
def pull_multiply(alpha_bar: np.ndarray, ar_bar: np.ndarray, differences: np.ndarray) -> None:
    for i in range(len(ar_bar)):
        for j in range(len(differences)):
            ar_bar[i] += alpha_bar[i + j] * differences[j]


@inner
def start(root: np.ndarray, errors: np.ndarray, ar: np.ndarray, ma: np.ndarray) -> None:
    """Write in each row of ``root`` a column of the start, for innovations of unit size.

    With u the pure autoregression, z is T times u's last values, where T is the Bézout matrix of
    the two polynomials. The triangular R from Levinson's recursion whitens those, so this is T R⁻¹.
    """
    size, p = len(root), len(ar)
    step_down(errors, ar)
    for c in range(size):
        of_ar, of_ma = coefficient(ar, c, -1.0), coefficient(ma, c, 1.0)
        for i in range(size):
            root[c, i] = coefficient(ma, i + 1, 1.0) * of_ar - coefficient(ar, i + 1, -1.0) * of_ma
            if c and i + 1 < size:
                root[c, i] += root[c - 1, i + 1]
    for c in range(size):
        for k in range(max(c - p, 0), c + 1):
            weight = errors[min(p, size - 1 - k), c - k]
            for i in range(size):
                root[c, i] = root[c, i] / weight if k == c else root[c, i] - weight * root[k, i]


@allocating
def pull_start(
    bar: np.ndarray,
    root: np.ndarray,
    errors: np.ndarray,
    given: tuple[np.ndarray, np.ndarray],
    bars: tuple[np.ndarray, np.ndarray],
) -> None:
    """Run the adjoint of :func:`start`, whose coefficients are ``given``."""
    (ar, ma), (ar_bar, ma_bar) = given, bars
    size, p, errors_bar = len(root), len(ar), np.zeros(errors.shape, errors.dtype)
    for c in range(size - 1, -1, -1):
        for k in range(c, max(c - p, 0) - 1, -1):
            order, along = min(p, size - 1 - k), 0.0 * root[0, 0]
            weight = errors[order, c - k]
            for i in range(size):
                bar[k, i] = bar[c, i] / weight if k == c else bar[k, i] - weight * bar[c, i]
                along += bar[c, i] * root[k, i]
            errors_bar[order, c - k] -= along
    pull_step_down(errors, errors_bar, ar_bar)
    for c in range(size - 1, -1, -1):
        for i in range(size):
            if c and i + 1 < size:
                bar[c - 1, i + 1] += bar[c, i]
            if i < len(ma):
                ma_bar[i] += bar[c, i] * coefficient(ar, c, -1.0)
            if i < p:
                ar_bar[i] += bar[c, i] * coefficient(ma, c, 1.0)
            if 0 < c <= len(ma):
                ma_bar[c - 1] -= bar[c, i] * coefficient(ar, i + 1, -1.0)
            if 0 < c <= p:
                ar_bar[c - 1] -= bar[c, i] * coefficient(ma, i + 1, 1.0)


@kernel(reals=(3, 3, 1, 2, 2, 1, 1, 1), integers=(1,))
def lag_table(
    ar: np.ndarray,
    ma: np.ndarray,
    sigma: np.ndarray,
    seed: np.ndarray,
    xs: np.ndarray,
    origins: np.ndarray,
    step: np.ndarray,
    differences: np.ndarray,
    series: np.ndarray,
) -> tuple[np.ndarray, ...]:
    """Return the table, ``(lines, rows)``, and the adjoints of the first three arguments.

    The adjoints are computed instead of the table if ``seed`` has the table's adjoint. The first
    axis of those arguments has the paths, or has length 1. ``xs`` has each row's previous x and its
    own, and ``differences`` has the coefficients of the differencing polynomial, from the 1 on.
    """
    p, q, n, kind, pulls = ar.shape[2], ma.shape[2], xs.shape[1], ar.dtype, len(seed) > 0
    columns, m, sets = max(p, q), max(p + len(differences) - 1, q, 1), max(len(ar), len(ma))
    times = _clock(xs, origins, step[0].real, series, columns)
    table = np.zeros((0, 0) if pulls else (COLUMNS + 2 * m, n), kind)
    ar_bar, ma_bar = np.zeros(ar.shape, kind), np.zeros(ma.shape, kind)
    sigma_bar, errors = np.zeros(len(sigma), kind), np.zeros((sets, p + 1, p + 1), kind)
    # Each set of coefficients has the start's columns, and then α and θ.
    values = np.zeros((sets, columns + 2, m), kind)
    bars, is_valid = np.zeros((sets * pulls, columns + 2, m), kind), np.zeros(sets, np.bool_)
    for g in range(sets):
        polynomials, total = (ar[g % len(ar), 0], ma[g % len(ma), 0]), 0.0
        start(values[g, :columns], errors[g], *polynomials)
        for i in range(q):
            values[g, -1, i] = polynomials[1][i]
        multiply(values[g, -2], polynomials[0], differences)
        for value in values[g].flat:
            total += 0.0 * value.real
        is_valid[g] = total == 0

    for t in range(n):
        time, g, k = times[t], series[t] * (sets > 1), series[t] * (len(sigma) > 1)
        if time == BETWEEN or g >= sets or k >= len(sigma) or not is_valid[g]:
            if not pulls:  # a harmless step, since the filter is slow on NaN
                table[FAULT, t], table[INTO_F, t], table[VARIANCE, t] = np.nan, 1.0, 1.0
            continue
        moves, steps, continues = time != _TIED, time > 0, time != -columns
        for_e = -1 if steps else time + columns - 1
        if pulls:
            sigma_bar[k] += (time >= 0) * seed[INTO_F, t] + moves * seed[INTO_E, t]
            if moves and continues:
                for i in range(m):
                    bars[g, -2, i] += steps * seed[COLUMNS + i, t]
                    bars[g, for_e, i] += seed[COLUMNS + m + i, t]
            continue
        table[SHIFTS, t], table[E_STAYS, t] = steps, not moves
        table[STAYS, t] = table[COLUMNS, t] = continues and not steps
        table[INTO_F, t], table[INTO_E, t] = (time >= 0) * sigma[k], moves * sigma[k]
        table[VARIANCE, t] = sigma[k].real ** 2
        if moves and continues:
            for i in range(m):
                if steps and values[g, -2, i] != 0:
                    table[COLUMNS + i, t] = values[g, -2, i]
                if values[g, for_e, i] != 0:
                    table[COLUMNS + m + i, t] = values[g, for_e, i]

    if pulls:
        for g in range(sets):
            lags = ar[g % len(ar), 0], ma[g % len(ma), 0]
            lags_bar = ar_bar[g % len(ar), 0], ma_bar[g % len(ma), 0]
            if is_valid[g]:
                pull_start(bars[g, :columns], values[g, :columns], errors[g], lags, lags_bar)
            for i in range(q):
                lags_bar[1][i] += bars[g, -1, i]
            pull_multiply(bars[g, -2], lags_bar[0], differences)
    return table, ar_bar, ma_bar, sigma_bar


@kernel(reals=(2, 2, 2))
def lag_paths(table: np.ndarray, normals: np.ndarray, seed: np.ndarray) -> tuple[np.ndarray, ...]:
    """Return f from a standard normal for each row, ``(batch, rows)``, and both their adjoints.

    The adjoints are empty unless ``seed`` has that of f. The rows are sorted by path.
    """
    (batch, n), m, kind = normals.shape, (len(table) - COLUMNS) // 2, table.dtype
    if table.shape[1] != n:
        raise ValueError(WRONG_ROWS)
    pulls, f = len(seed) > 0, np.empty((batch, n), kind)
    table_bar, normals_bar = (
        np.zeros((len(table) * pulls, n), kind),
        np.zeros((batch * pulls, n), kind),
    )
    z, bar = np.zeros(m + 1, kind), np.zeros(m + 1, kind)  # with a zero at the end
    e = np.zeros(n + 1, kind)  # before each row
    for b in range(batch):
        for t in range(n):
            before = z[0]
            for i in range(m):
                z[i] = (i > 0) * table[STAYS, t] * z[i] + table[SHIFTS, t] * z[i + 1]
                z[i] += table[COLUMNS + i, t] * before + table[COLUMNS + m + i, t] * e[t]
            z[0] += table[INTO_F, t] * normals[b, t]
            e[t + 1] = table[E_STAYS, t] * e[t] + table[INTO_E, t] * normals[b, t]
            f[b, t] = z[0]
        if not pulls:
            continue
        e_bar = 0.0 * e[0]
        for t in range(n - 1, -1, -1):
            bar[0] += seed[b, t]
            normals_bar[b, t] = table[INTO_F, t] * bar[0] + table[INTO_E, t] * e_bar
            table_bar[INTO_F, t] += bar[0] * normals[b, t]
            table_bar[INTO_E, t] += e_bar * normals[b, t]
            e_bar, f_bar = table[E_STAYS, t] * e_bar, 0.0 * e_bar
            for i in range(m - 1, -1, -1):
                table_bar[COLUMNS + i, t] += bar[i] * f[b, max(t - 1, 0)]
                table_bar[COLUMNS + m + i, t] += bar[i] * e[t]
                f_bar += table[COLUMNS + i, t] * bar[i]
                e_bar += table[COLUMNS + m + i, t] * bar[i]
                bar[i] = table[STAYS, t] * bar[i] + table[SHIFTS, t] * bar[i - 1] if i else f_bar
    return f, table_bar, normals_bar
