"""``backtest``, which forecasts the data from cutoffs within them."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr
from scipy.special import logsumexp, ndtri

from pymc_gaussmarkov._inputs.points import Points
from pymc_gaussmarkov._kernels.mixture import summarise_mixtures
from pymc_gaussmarkov._methods.conditioner import HeldOut
from pymc_gaussmarkov._methods.gains import Windows
from pymc_gaussmarkov._posterior.choose.cutoffs import choose_windows, leads
from pymc_gaussmarkov._posterior.choose.query import Query, ask
from pymc_gaussmarkov._posterior.condition.blocks import over_all_draws
from pymc_gaussmarkov._posterior.condition.draws import DrawReader, draw_reader
from pymc_gaussmarkov._posterior.condition.predictors import Predictor
from pymc_gaussmarkov._posterior.condition.summary import check_probability
from pymc_gaussmarkov._posterior.coordinates import attributes, coordinate
from pymc_gaussmarkov._posterior.read.fitted import Fitted, read_fitted
from pymc_gaussmarkov._posterior.weights import FEWEST_DRAWS, LARGEST_K, Weights, limit_on_k, weigh
from pymc_gaussmarkov._support.notices import warn

DIM = "forecast"
_MIXED = ("y_mean", "y_sd", "lower", "upper", "log_density")
_NAMES = (*_MIXED, "observed", "pareto_k", "cutoff", "x", "lead", DIM)


class Forecasts(Predictor):
    """Computes each forecast's error, its variance, and each cutoff's later log density, side by
    side.
    """

    outputs = 1

    def __init__(self, query: Query, reader: DrawReader, windows: Windows) -> None:
        super().__init__(query, reader)
        self.windows, self.points = windows, 2 * len(windows.rows) + windows.cutoffs
        self.numbers_per_draw += self.points
        self.working = self.method.numbers_in_time_order(windows)

    def __call__(self, first: int, count: int, arrays: Sequence[np.ndarray]) -> list[np.ndarray]:
        return [np.hstack(self.method.ahead(self.reader(arrays).draws, self.windows))]


def backtest(
    idata: Any,
    horizon: Any,
    cutoffs: Any = None,
    prob: float = 0.9,
    *,
    var_name: str | None = None,
    model: pm.Model | None = None,
    progressbar: bool = True,
) -> xr.Dataset:
    """Forecast the data from earlier cutoffs, as if the model had been fitted there.

    From each cutoff, it forecasts the observed rows with cutoff < x ≤ cutoff + horizon, given only
    the rows up to the cutoff. So that the hyperparameters do not see the future either, each draw
    is weighted by 1 / p(later rows | earlier rows, draw), smoothed by PSIS. It warns where Pareto's
    k is over ArviZ's limit, which is 0.7 for many draws, or where under 30 distinct draws are
    effective. The model's other observed variables keep all their data.

    Parameters
    ----------
    idata, var_name, model, progressbar
        As for :func:`conditional_moments`. The variable must be observed, at an x that is fixed.
    horizon : float, timedelta, DateOffset or str
        In units of x, or a duration such as ``"14D"``, ``"365 days"``, ``"3M"`` or ``"5B"``. Days
        and months are added to the local date, as pandas adds a ``DateOffset``.
    cutoffs : array_like, optional
        Of the same kind as x. By default, they step by the horizon through the last third of the
        data, and the last forecast ends with the data.
    prob : float, default 0.9
        The probability of the equal-tailed band.

    Returns
    -------
    Dataset
        ``observed``, ``y_mean``, ``y_sd``, ``lower``, ``upper``, ``log_density`` and ``pareto_k``
        along ``forecast``, by cutoff and then by row. Its coordinates are ``cutoff``, ``x``,
        ``lead`` (in units of x), any group, and the row's label.
        k is NaN if nothing is unknown, and infinite if it cannot be estimated.
    """
    check_probability(prob)
    fitted = read_fitted(idata, model, var_name)
    y, query = fitted.require_observed("backtest"), ask(fitted, given="past")
    starts, windows = choose_windows(fitted, horizon, cutoffs)
    reader, arrays = draw_reader(query)
    found = over_all_draws(
        Forecasts(query, reader, windows),
        fitted.trace,
        arrays,
        description="Forecasting ...",
        progressbar=progressbar,
        way_out="pass fewer cutoffs, or thin the trace",
    ).reshape(fitted.trace.size, -1)
    errors, variances, later = np.hsplit(found, [len(windows.rows), 2 * len(windows.rows)])

    seen = np.flatnonzero(~np.isnan(y[windows.rows]))
    rows, cutoff, parts = windows.rows[seen], windows.cutoff[seen], []
    weights = [weigh(-own) for own in later.T]
    windowed = np.split(seen, np.flatnonzero(np.diff(cutoff)) + 1)
    for own, weight in zip(windowed, weights, strict=True):
        parts.append(
            _mix(y[windows.rows[own]], errors[:, own], variances[:, own], weight.logs, prob)
        )
    if arrays:  # otherwise nothing is unknown
        _warn_of_weights(starts, weights, fitted.trace.size)

    variables = {"observed": y[rows], **dict(zip(_MIXED, np.hstack(parts), strict=True))}
    variables["pareto_k"] = np.array([w.pareto_k if arrays else np.nan for w in weights])[cutoff]
    coords = _coordinates(fitted, query, rows, starts.take(cutoff))
    attrs = attributes() | {"prob": float(prob), "var_name": fitted.name}
    attrs["largest_k"] = float(_exceeded(weights))
    attrs |= {"group_dim": _group_name(fitted.panel.dim)} if fitted.panel else {}
    if fitted.spec.series and fitted.spec.series[0] in coords:
        attrs["series_dim"] = fitted.spec.series[0]
    return xr.Dataset({name: (DIM, values) for name, values in variables.items()}, coords, attrs)


def _mix(
    y: np.ndarray, errors: np.ndarray, variances: np.ndarray, log_weights: np.ndarray, prob: float
) -> np.ndarray:
    levels = np.array([(1 - prob) / 2])
    summary = summarise_mixtures(
        [y - errors, variances], np.exp(log_weights), levels, ndtri(levels)
    )
    densities = (
        HeldOut(y - errors, variances, errors, variances).log_density() + log_weights[:, None]
    )
    mean, within, between, lower, upper = summary
    return np.array([mean, np.sqrt(within + between), lower, upper, logsumexp(densities, axis=0)])


def _warn_of_weights(starts: Points, weights: Sequence[Weights], draws: int) -> None:
    if not (poor := {i: own for i, own in enumerate(weights) if own.are_poor}):
        return
    distinct = min(own.distinct for own in poor.values())
    effective = min(own.effective for own in poor.values())
    cause = "the later rows say too much"
    if distinct < max(FEWEST_DRAWS, 0.75 * draws):
        cause = "there are too few draws" + f" that differ ({distinct})" * (distinct < draws)
    listed = ", ".join(starts.show(i) for i in list(poor)[-3:])
    warn(
        f"Pareto k is over {_exceeded(weights):.2g} at {len(poor)} of {len(weights)} cutoffs (the "
        f"last: {listed}), or under {FEWEST_DRAWS} draws are effective there (at worst "
        f"{effective:.0f}): {cause} for weights to take the future out of those forecasts. To "
        "refit at one, set y to NaN after it, sample again, and call "
        "gm.conditional_summary(idata, noisy=True)"
    )


def _exceeded(weights: Sequence[Weights]) -> float:
    """Return the limit on k to quote: the usual 0.7, unless a k is over only its lower limit."""
    limits = ((limit_on_k(own.distinct), own.pareto_k) for own in weights)
    return min((limit for limit, k in limits if limit < k <= LARGEST_K), default=LARGEST_K)


def _coordinates(fitted: Fitted, query: Query, rows: np.ndarray, starts: Points) -> dict[str, Any]:
    lead = leads(fitted, rows, starts)
    coords = {"cutoff": coordinate(DIM, starts), "lead": xr.Variable(DIM, lead)}
    for name, own in query.targets.coords.items():
        name = _group_name(name) if fitted.panel and name == fitted.panel.dim else name
        if name == "x" or name not in _NAMES:
            coords[name] = xr.Variable(DIM, own.values[rows], own.attrs)
    return coords


def _group_name(dim: str) -> str:
    return f"{dim}_group" if dim in _NAMES else dim
