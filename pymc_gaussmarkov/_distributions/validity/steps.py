"""Whether rows and new points lie whole steps apart, as a process in discrete time needs."""

from __future__ import annotations

import numpy as np

from pymc_gaussmarkov._distributions.validity.calendar import REGULAR_MONTHS
from pymc_gaussmarkov._inputs.axis import Axis
from pymc_gaussmarkov._inputs.points import AWARE, NAIVE
from pymc_gaussmarkov._kernels.gaps import ROUNDING_OF_X, SLACK
from pymc_gaussmarkov._methods.conditioner import Rows
from pymc_gaussmarkov._support.notices import warn
from pymc_gaussmarkov._terms.terms import TermSum

_MONTHS = "for calendar months, quarters or years, pass time_unit='M', 'Q' or 'Y'"


def between_steps(x: np.ndarray, series: np.ndarray, step: float) -> tuple[np.ndarray, np.ndarray]:
    """Return the rows that lie between whole steps, and for each row the x at which its series
    began.
    """
    _, firsts, of_row = np.unique(series, return_index=True, return_inverse=True)
    counts = (x - (start := x[firsts[of_row]])) / step
    slack = SLACK + ROUNDING_OF_X * abs(x) / step
    return np.flatnonzero(abs(counts - np.round(counts)) > slack), start


def require_whole_steps(process: TermSum, axis: Axis, rows: Rows) -> None:
    for term in process.terms:
        if term.stepping is None:
            continue
        x, series, origins = (
            rows.x,
            term.series(rows.group),
            term.tabled.origins if term.tabled else (),
        )
        if origins:  # each path's steps go through its x0
            paths = np.unique(series)
            x, series = np.append(np.take(origins, paths, mode="clip"), x), np.append(paths, series)
        found, start = between_steps(x, series, step := term.stepping.step)
        if len(found):
            fix = "pass points that lie whole steps apart, or a step that divides their gaps"
            fix += ", and the first x as x0=" * bool(origins)
            fix += f"; {_MONTHS}" * (
                axis.kind in (NAIVE, AWARE) and not (axis.months or axis.business)
            )
            fix += "; to drop the times of day, pass dates.normalize()" * bool(axis.business)
            fix += f"; {REGULAR_MONTHS}" * bool(axis.stamps and not axis.stamps.are_regular)
            fix += "; if the clocks change, drop the zone" * (axis.kind == AWARE)
            raise ValueError(
                f"x has {axis.show(x[found[0]])}, which lies between the steps of "
                f"{term.label}: they are {step:g} long in units of x, and go through "
                f"{axis.show(start[found[0]])}; {fix}"
            )


def warn_of_short_steps(process: TermSum, axis: Axis, x: np.ndarray) -> None:
    """Warn where the rows are all further apart than a step, as monthly dates are with a step of a
    day.
    """
    gaps = np.diff(np.unique(x))
    for term in process.terms:
        if term.stepping and len(gaps) > 3 and (least := gaps.min()) > 1.5 * term.stepping.step:
            warn(
                f"step of {term.label} is {term.stepping.step:g}, but no two x are closer than "
                f"{least:g}, so its lags are not the rows'. It is in units of x; pass "
                f"step={least:g}" + f", or {_MONTHS}" * (axis.kind in (NAIVE, AWARE))
            )


def warn_of_early_start(process: TermSum, axis: Axis, rows: Rows) -> None:
    """Warn if an ARIMA starts at 0 and the rows far later, as they do if x is a year."""
    for term in (term for term in process.terms if term.lags and term.lags.origins == (0.0,)):
        if (steps := rows.x.min() / term.lags.step) > max(100, len(np.unique(rows.x))):  # type: ignore[union-attr]
            warn(
                f"{term.label} starts at x0=0, and wanders for {steps:,.0f} steps before the first "
                f"row, which is slow and outweighs sigma0; pass x0={axis.show(rows.x.min())}"
            )
