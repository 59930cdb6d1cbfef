"""Forecasts from a cutoff, where the regression too has seen only the rows up to it."""

from __future__ import annotations

import numpy as np
from scipy.linalg import solve_triangular

from pymc_gaussmarkov._kernels.regression.layout import Layout, Structure
from pymc_gaussmarkov._kernels.regression.responses import column_innovations
from pymc_gaussmarkov._methods.conditioner import Ahead, HeldOut, refuse_faults
from pymc_gaussmarkov._methods.gains import Windows
from pymc_gaussmarkov._methods.looped.conditioning import reciprocal
from pymc_gaussmarkov._methods.regression.fit import Fit, Fitter, with_more_rows, without_repeats

_ROWS = 4096  # rotated in at once


def given_earlier_rows(
    V: np.ndarray, S: np.ndarray, passed: np.ndarray, forecasts: np.ndarray, windows: Windows
) -> Ahead:
    """Forecast the windows for one draw.

    V has the filter's innovations of y, and of the standard normals' columns.

    ``forecasts`` has the filter's errors for those, and then y's variance given the normals.
    """
    k, scale, order = V.shape[1] - 1, np.sqrt(reciprocal(S)), np.argsort(passed, kind="stable")
    totals = np.bincount(
        passed, HeldOut(S, S, 0 * S, S).log_density(), windows.cutoffs + 1
    ).cumsum()
    error, variance = forecasts[:, 0].copy(), forecasts[:, -1].copy()
    ends = (
        np.searchsorted(v, np.arange(windows.cutoffs + 2)) for v in (passed[order], windows.cutoff)
    )
    (rows_end, window_end), R = ends, np.diag(np.r_[np.ones(k), 0.0])  # with y as its last column
    for c in range(windows.cutoffs + 1):
        for start in range(rows_end[c], rows_end[c + 1], _ROWS):
            rows = order[start : min(start + _ROWS, rows_end[c + 1])]
            white = np.roll(V[rows], -1, axis=1) * scale[rows, None]
            R = np.asarray(np.linalg.qr(np.vstack([R, white]), mode="r"))
        totals[c] -= np.log(abs(R.diagonal()[:k])).sum() + 0.5 * R[k, k] ** 2
        window = slice(window_end[c], window_end[c + 1])
        slopes = solve_triangular(
            R[:k, :k], forecasts[window, 1:-1].T, trans="T", check_finite=False
        )
        error[window] -= R[:k, k] @ slopes
        variance[window] += (slopes**2).sum(axis=0)
    return Ahead(error, variance, totals[-1] - totals[:-1])


def by_refitting(fitter: Fitter, fit: Fit, windows: Windows) -> Ahead:
    """Forecast the windows for one draw, by solving the regression again at each cutoff.

    With many sparse unknowns that is far quicker than taking each row in, if the cutoffs are few.
    """
    looped, n, draw = fitter.looped, fitter.rows.size, fit.shifted(0 * fit.z)
    system = looped.innovations(draw)
    system = system._replace(lines=without_repeats(system.lines)[0])
    wanted, of_row = np.unique(looped.order.rank[windows.rows], return_inverse=True)
    values, unknowns = fit.rows.placed(np.arange(n), looped.order.rank, n)
    layout = Layout(Structure(system.size, system.entries)).packed()
    V = column_innovations(
        system.lines, values, unknowns, system.places, layout, wanted, [len(fit.T)]
    )

    (error, variance), means, totals = np.empty((2, len(windows.rows))), [], []
    passed, earlier = looped.order.sort(windows.passed), fit
    for c in range(windows.cutoffs + 1):
        # Where the windows leave out no row between two cutoffs, the last fit takes those rows in.
        since, later = np.flatnonzero(passed[wanted] == c), fit if c == windows.cutoffs else None
        if c and later is None and len(since) == np.count_nonzero(passed == c):
            v, S = system.lines[:2, wanted[since]]
            later = with_more_rows(earlier, np.column_stack([v, V[since]]) / np.sqrt(S)[:, None])
        earlier = later or fitter.given_only(fit, windows.passed <= c)
        means.append(fit.T @ earlier.z)
        totals.append(-0.5 * earlier.z @ earlier.z - np.log(abs(earlier.C.diagonal())).sum())
        if len(members := np.flatnonzero(windows.cutoff == c)):
            members = members[np.argsort(of_row[members])]
            at = wanted[of_row[members]]
            both = np.column_stack([system.lines[0, at], V[of_row[members]]])
            found = looped.gains.one_window(system, both, at)
            slopes = found[:, 1:-1] @ earlier.slopes[0]
            error[members] = found[:, 0] - found[:, 1:-1] @ means[-1]
            variance[members] = found[:, -1] + np.einsum("ij,ij->i", slopes, slopes)

    (v,), (S,) = looped.filter(draw, fit.rows.times(np.transpose(means)).T[None])
    refuse_faults(draw, False, (S == 0) & (v[0] != 0))
    scales, weights = HeldOut(S, S, 0 * S, S).log_density(), reciprocal(S)
    for c, explained in enumerate(v[1:]):
        totals[c] += (scales - 0.5 * weights * (v[0] - explained) ** 2) @ (windows.passed <= c)
    return Ahead(error, variance, totals[-1] - np.array(totals[:-1]))
