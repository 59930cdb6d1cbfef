"""Whether rows and new points lie whole steps apart, as a process in discrete time needs."""

from __future__ import annotations

import numpy as np

from pymc_gaussmarkov._inputs.axes import axis_name
from pymc_gaussmarkov._inputs.points import AWARE, NAIVE
from pymc_gaussmarkov._kernels.steps import lies_on_step
from pymc_gaussmarkov._terms.spec import Spec
from pymc_gaussmarkov._terms.values import Rows

_REGULAR_MONTHS = "to make months regular, pass dates.to_period('M') as x"
CALENDAR_UNITS = "for calendar months, quarters or years, pass time_unit='M', 'Q' or 'Y'"


def between_steps(x: np.ndarray, series: np.ndarray, step: float) -> tuple[np.ndarray, np.ndarray]:
    """Return the rows that lie between whole steps, and for each row the x at which its series
    began.
    """
    _, firsts, of_row = np.unique(series, return_index=True, return_inverse=True)
    counts = np.round((x - (start := x[firsts[of_row]])) / step)
    # One end may stray, so that the gap between any two rows is within what the kernels allow.
    return np.flatnonzero(~lies_on_step(x, start, step, counts, ends=1) & ~np.isnan(x)), start


def require_whole_steps(spec: Spec, rows: Rows) -> None:
    for term in spec.process.terms:
        if term.clock is None:
            continue
        axis = spec.axis_of(term)
        x, series, (step, origins, _) = rows.along(term.axis), term.series(rows.group), term.clock
        if origins:  # each path's steps go through its x0
            paths = np.unique(series)
            x, series = np.append(np.take(origins, paths, mode="clip"), x), np.append(paths, series)
        found, start = between_steps(x, series, step)
        if len(found):
            fix = "pass points that lie whole steps apart, or a step that divides their gaps"
            fix += ", and the first x as x0=" * bool(origins)
            fix += f"; {CALENDAR_UNITS}" * (
                axis.kind in (NAIVE, AWARE) and not (axis.months or axis.business)
            )
            fix += "; to drop the times of day, pass dates.normalize()" * bool(axis.business)
            fix += f"; {_REGULAR_MONTHS}" * bool(axis.stamps and not axis.stamps.are_regular)
            fix += "; if the clocks change, drop the zone" * (axis.kind == AWARE)
            raise ValueError(
                f"{axis_name(term.axis) if term.axis else 'x'} has {axis.show(x[found[0]])}, which "
                f"lies between the steps of {term.label}: they are {step:g} long in units of x, "
                f"and go through {axis.show(start[found[0]])}; {fix}"
            )
