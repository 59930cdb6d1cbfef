"""``backtest``, which forecasts the data from cutoffs within them."""

from __future__ import annotations

from typing import Any

import numpy as np
import pymc as pm
import xarray as xr
from scipy.special import logsumexp, ndtri

from pymc_gaussmarkov._inputs.points import Points
from pymc_gaussmarkov._kernels.mixture import summarise_mixtures
from pymc_gaussmarkov._methods import HeldOut
from pymc_gaussmarkov._posterior.choose.query import Query, ask, seed_sequence
from pymc_gaussmarkov._posterior.condition.summary import check_probability
from pymc_gaussmarkov._posterior.coordinates import attributes, coordinate
from pymc_gaussmarkov._posterior.read.fitted import Fitted, read_fitted
from pymc_gaussmarkov._reweighting.cutoffs import choose_windows, leads
from pymc_gaussmarkov._reweighting.forecasts import Forecast, forecast_from_each

DIM = "forecast"
_MIXED = ("y_mean", "y_sd", "lower", "upper", "log_density")
_NAMES = (*_MIXED, "observed", "pareto_k", "cutoff", "x", "lead", DIM)


def backtest(
    idata: Any,
    horizon: Any,
    cutoffs: Any = None,
    prob: float = 0.9,
    *,
    var_name: str | None = None,
    model: pm.Model | None = None,
    progressbar: bool = True,
    random_seed: Any = 0,
) -> xr.Dataset:
    """Forecast the data from earlier cutoffs, as if the model had been fitted there.

    From each cutoff, it forecasts the observed rows with cutoff < x ≤ cutoff + horizon, given only
    the rows up to the cutoff. So that the hyperparameters do not see the future either, each draw
    is weighted by 1 / p(later rows | earlier rows, draw), smoothed by PSIS. Where Pareto's k is
    over ArviZ's limit, which is 0.7 for many draws, or under 30 distinct draws are effective, it
    refits by :func:`sample`, and reweights from that fit for as long as it can. The model's other
    observed paths on the same kind of x are cut there too. A single point is taken as given, and is
    never refitted.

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
    random_seed : int or Generator, default 0
        For any refits.

    Returns
    -------
    Dataset
        ``observed``, ``y_mean``, ``y_sd``, ``lower``, ``upper``, ``log_density`` and ``pareto_k``
        along ``forecast``, by cutoff and then by row. Its coordinates are ``cutoff``, ``x``,
        ``lead`` (in units of x), any group, and the row's label.
        k is 0 at a refit, and NaN for a single point. The attribute ``refits`` counts those.
    """
    check_probability(prob)
    fitted = read_fitted(idata, model, var_name)
    y, query = fitted.require_observed("backtest"), ask(fitted, given="past")
    starts, windows = choose_windows(fitted, horizon, cutoffs)
    rng = np.random.default_rng(seed_sequence(random_seed, "backtest"))
    found, refits = forecast_from_each(fitted, starts, windows, rng, progressbar)
    is_seen = ~np.isnan(y[windows.rows])
    rows, cutoff = windows.rows[is_seen], windows.cutoff[is_seen]
    parts = [_mix(y[rows[cutoff == i]], forecast, prob) for i, forecast in enumerate(found)]
    variables = {"observed": y[rows], **dict(zip(_MIXED, np.hstack(parts), strict=True))}
    variables["pareto_k"] = np.array([forecast.weights.pareto_k for forecast in found])[cutoff]
    coords = _coordinates(fitted, query, rows, starts.take(cutoff))
    attrs = attributes() | {"prob": float(prob), "var_name": fitted.name, "refits": refits}
    attrs |= {"group_dim": _group_name(fitted.panel.dim)} if fitted.panel else {}
    if fitted.spec.series and fitted.spec.series[0] in coords:
        attrs["series_dim"] = fitted.spec.series[0]
    return xr.Dataset({name: (DIM, values) for name, values in variables.items()}, coords, attrs)


def _mix(y: np.ndarray, forecast: Forecast, prob: float) -> np.ndarray:
    errors, variances, log_weights = forecast.errors, forecast.variances, forecast.weights.logs
    levels = np.array([(1 - prob) / 2])
    summary = summarise_mixtures(
        [y - errors, variances], np.exp(log_weights), levels, ndtri(levels)
    )
    densities = (
        HeldOut(y - errors, variances, errors, variances).log_density() + log_weights[:, None]
    )
    mean, within, between, lower, upper = summary
    return np.array([mean, np.sqrt(within + between), lower, upper, logsumexp(densities, axis=0)])


def _coordinates(fitted: Fitted, query: Query, rows: np.ndarray, starts: Points) -> dict[str, Any]:
    lead = leads(fitted, rows, starts)
    coords = {"cutoff": coordinate(DIM, starts), "lead": xr.Variable(DIM, lead)}
    for name, coord in query.targets.coords.items():
        name = _group_name(name) if fitted.panel and name == fitted.panel.dim else name
        if name == "x" or name not in _NAMES:
            coords[name] = xr.Variable(DIM, coord.values[rows], coord.attrs)
    return coords


def _group_name(dim: str) -> str:
    return f"{dim}_group" if dim in _NAMES else dim
