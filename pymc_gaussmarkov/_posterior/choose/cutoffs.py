"""The cutoffs of a backtest, and the rows that are forecast from each."""

from __future__ import annotations

import datetime as dt
from numbers import Real
from typing import Any

import numpy as np

from pymc_gaussmarkov._inputs.axis import Axis
from pymc_gaussmarkov._inputs.points import NUMBERS, Points, read_points
from pymc_gaussmarkov._methods.gains import Windows
from pymc_gaussmarkov._posterior.read.fitted import Fitted

_TOUCHING = 1e-9  # as a share of the horizon; nearer than this, x is at a cutoff and not after it


def _ruler(fitted: Fitted, horizon: Any) -> tuple[Axis, np.ndarray, float]:
    """Return a scale on which every horizon has one length, x on it, and that length."""
    axis, x = fitted.spec.axis, fitted.rows.x
    if not isinstance(horizon, str | dt.timedelta | np.timedelta64):
        if isinstance(horizon, bool) or not (
            isinstance(horizon, Real) and 0 < float(horizon) < np.inf
        ):
            raise ValueError(
                f"horizon is {horizon!r}; pass a positive number in units of x, or for dates a "
                "duration such as '14D' or '3M'"
            )
        return axis, x, float(horizon)
    if axis.kind == NUMBERS or fitted.spec.points is None:
        raise ValueError(f"horizon is {horizon!r}, but x holds numbers; pass a number in its units")
    ruler = Axis.fit(fitted.spec.points, horizon, "horizon")
    return ruler, ruler.to_numbers(axis.to_points(x), "x"), 1.0


def choose_windows(fitted: Fitted, horizon: Any, cutoffs: Any) -> tuple[Points, Windows]:
    """Return the cutoffs and their windows. Only cutoffs with some y to forecast are kept."""
    ruler, x, length = _ruler(fitted, horizon)
    seen = np.sort(x[~np.isnan(fitted.require_observed("backtest"))])
    if cutoffs is not None:
        starts = np.unique(ruler.to_numbers(read_points(cutoffs, "cutoffs"), "cutoffs"))
    elif not len(seen) or (span := seen[-1] - seen[0]) < length:
        raise ValueError(
            f"horizon is {horizon!r}, which is longer than the data; pass a shorter one, or cutoffs"
        )
    else:
        counts = np.floor((seen[-1] - seen) / length + _TOUCHING) + 1
        counts = np.unique(counts[counts <= max(span / 3 / length + _TOUCHING, 1)])
        starts = seen[-1] - length * counts[::-1]

    def after(ordered: np.ndarray, ends: np.ndarray) -> np.ndarray:
        return np.searchsorted(ordered, ends + _TOUCHING * length, side="right")

    starts = starts[after(seen, starts + length) > after(seen, starts)]
    if not len(starts):
        raise ValueError(
            f"no observed row lies within horizon={horizon!r} after any of the cutoffs; pass "
            "cutoffs inside the data, or a longer horizon"
        )
    order = np.argsort(x, kind="stable")
    spans = zip(after(x[order], starts), after(x[order], starts + length), strict=True)
    rows = [np.sort(order[first:last]) for first, last in spans]
    passed = np.searchsorted(starts + _TOUCHING * length, x, side="left")
    cutoff = np.arange(len(starts)).repeat([len(own) for own in rows])
    return ruler.to_points(starts), Windows(passed, np.concatenate(rows), cutoff, len(starts))
