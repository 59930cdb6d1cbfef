"""``backtest``, which forecasts the data from cutoffs within them."""

from __future__ import annotations

import logging
from dataclasses import replace
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr
from scipy.special import logsumexp, ndtri

from pymc_gaussmarkov._kernels.mixture import summarise_mixtures
from pymc_gaussmarkov._methods import HeldOut
from pymc_gaussmarkov._posterior.choose.points import Targets, fitted_rows
from pymc_gaussmarkov._posterior.choose.query import seed_sequence
from pymc_gaussmarkov._posterior.condition.summary import check_probability
from pymc_gaussmarkov._posterior.coordinates import attributes, coordinate
from pymc_gaussmarkov._posterior.held_out.likelihood import read_observed
from pymc_gaussmarkov._posterior.read.fitted import Fitted
from pymc_gaussmarkov._reweighting.cutoffs import choose_windows, leads
from pymc_gaussmarkov._reweighting.forecasts import Forecast, forecast_from_each, other_paths
from pymc_gaussmarkov._reweighting.latent import forecast_by_refitting
from pymc_gaussmarkov._reweighting.naive import naive_forecasts, naive_period

_log = logging.getLogger("pymc.gaussmarkov")
DIM = "forecast"
_MIXED = ("y_mean", "y_sd", "lower", "upper", "log_density")
_REFITS = 3  # by default, for a latent path, whose every cutoff takes a fit by NUTS
_NAMES = (*_MIXED, "observed", "error", "naive_error", "pareto_k", "cutoff", "x", "lead", DIM)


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

    A variable that is observed through a latent path, such as counts, is refitted at every cutoff,
    and its results come from the draws of those fits.

    Parameters
    ----------
    idata, var_name, model, progressbar
        As for :func:`conditional_moments`. The variable must be observed, at an x that is fixed.
    horizon : float, timedelta, DateOffset or str
        In units of x, or a duration such as ``"14D"``, ``"365 days"``, ``"3M"`` or ``"5B"``. Days
        and months are added to the local date, as pandas adds a ``DateOffset``.
    cutoffs : array_like, optional
        Of the same kind as x. By default, they step by the horizon through the last third of the
        data, and the last forecast ends with the data. For a latent path they are the last three.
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
        ``error`` is observed less ``y_mean``, and ``naive_error`` is that of the last value, or of
        the one a whole ``naive_period`` before if the model has a season.
    """
    check_probability(prob)
    checked, rng = (
        read_observed(idata, model, var_name),
        np.random.default_rng(seed_sequence(random_seed, "backtest")),
    )
    if isinstance(checked, Fitted):
        fitted, y, targets = checked, checked.require_observed("backtest"), fitted_rows(checked)
        path_rows, (starts, windows) = np.arange(len(y)), choose_windows(fitted, horizon, cutoffs)
    else:
        fitted, y, targets, path_rows = checked.fitted, checked.y, checked.targets, checked.rows
        has_y = np.where(np.isin(range(fitted.rows.size), path_rows), 0.0, np.nan)
        starts, windows = choose_windows(replace(fitted, observed=has_y), horizon, cutoffs, _REFITS)
    each = range(windows.cutoffs)
    known = [windows.passed[path_rows] <= i for i in each]
    is_in = (np.isin(path_rows, windows.rows[windows.cutoff == i]) for i in each)
    wanted = [np.flatnonzero(is_in_window & ~np.isnan(y)) for is_in_window in is_in]
    if isinstance(checked, Fitted):
        found, refits = forecast_from_each(fitted, starts, windows, rng, progressbar)
        parts = [_mix(y[wanted[i]], found[i], prob) for i in each]
        pareto_k = np.array([forecast.weights.pareto_k for forecast in found])
    else:
        others, parts, refits, pareto_k = (
            other_paths(fitted, starts),
            [],
            len(each),
            np.zeros(len(each)),
        )
        for i in each:
            _log.warning("gm.backtest refits at %s, since the path is latent", starts.show(i))
            parts.append(forecast_by_refitting(checked, others, i, known[i], wanted[i], prob, rng))
    rows, cutoff = np.concatenate(wanted), np.repeat(each, [*map(len, wanted)])
    naive = np.concatenate(
        [naive_forecasts(fitted, path_rows, y, known[i], wanted[i]) for i in each]
    )
    variables = {"observed": y[rows], **dict(zip(_MIXED, np.hstack(parts), strict=True))}
    variables |= {"error": y[rows] - variables["y_mean"], "naive_error": y[rows] - naive}
    variables["pareto_k"] = pareto_k[cutoff]
    lead = leads(fitted, path_rows[rows], starts.take(cutoff))
    coords = {"cutoff": coordinate(DIM, starts.take(cutoff)), "lead": xr.Variable(DIM, lead)}
    coords |= _coordinates(fitted, targets, rows)
    attrs = attributes() | {"prob": float(prob), "var_name": checked.name, "refits": refits}
    attrs["naive_period"] = naive_period(fitted)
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


def _coordinates(fitted: Fitted, targets: Targets, rows: np.ndarray) -> dict[str, Any]:
    coords = {}
    for name, coord in targets.coords.items():
        name = _group_name(name) if fitted.panel and name == fitted.panel.dim else name
        if name == "x" or name not in _NAMES:
            coords[name] = xr.Variable(DIM, coord.values[rows], coord.attrs)
    return coords


def _group_name(dim: str) -> str:
    return f"{dim}_group" if dim in _NAMES else dim
