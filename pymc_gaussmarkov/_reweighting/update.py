"""``update``, which takes in new rows without a refit."""

from __future__ import annotations

import logging
from functools import partial
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr

from pymc_gaussmarkov._inputs.arrays import require_float64
from pymc_gaussmarkov._posterior.choose.query import seed_sequence
from pymc_gaussmarkov._posterior.coefficients import add_coefficients, find_coefficients
from pymc_gaussmarkov._posterior.coordinates import attributes
from pymc_gaussmarkov._posterior.read.density import (
    compare_with_record,
    evaluated,
    log_densities,
    log_jacobians,
)
from pymc_gaussmarkov._posterior.read.trace import Trace
from pymc_gaussmarkov._posterior.weights import Weights, weigh
from pymc_gaussmarkov._reweighting.earlier import (
    as_fitted,
    has_wider_support,
    other_observations,
    require_same_variables,
)
from pymc_gaussmarkov._sampler.sample import sample
from pymc_gaussmarkov._support.compat import new_trace, posterior_groups
from pymc_gaussmarkov._support.pymc_internals import require_model

_log = logging.getLogger("pymc.gaussmarkov")
_ENOUGH_DRAWS = 100  # effective ones, which give a mean to a tenth of its standard deviation


def update(
    idata: Any,
    *,
    fitted: pm.Model | None = None,
    model: pm.Model | None = None,
    random_seed: Any = None,
    progressbar: bool = True,
) -> Any:
    """Turn a posterior of the model ``fitted`` into one of ``model``, if it can without a refit.

    The two have the same free variables. ``model`` may have more rows, more groups, corrected
    values or another prior. Each draw is weighted by the ratio of the two densities, the weights
    are smoothed by PSIS, and the draws are resampled. That works while the posterior moves little.
    Where the weights are poor, also after a chain of updates, or a prior has come to allow more
    values, it says so in a line and calls :func:`sample`.

    Parameters
    ----------
    idata : DataTree or InferenceData
        What ``pm.sample`` or an earlier update returned. It stays as it is.
    fitted : Model, optional
        The model that ``idata`` is a posterior of. Leave it out when only ``pm.Data`` has changed,
        since the trace holds the old values.
    model : Model, optional
        The model as it is now. By default, that of the ``with`` block.
    random_seed : int or Generator, optional
        For the resampling, or the refit.
    progressbar : bool, default True
        Show a bar once the call has run for two seconds.

    Returns
    -------
    DataTree or InferenceData
        A new trace with the same chains and draws, recorded against the new data, so that every
        helper takes it. Deterministics and coefficients are computed again, and the groups that
        describe the old rows are dropped. ``posterior.attrs`` has ``pareto_k``, the largest since
        the last fit, and ``effective_draws``, in which the copies of a draw count as one. After a
        refit it has ``refitted``, which says why.
    """
    require_float64()
    model, trace = require_model(model).root, Trace(idata)
    rng = np.random.default_rng(seed_sequence(random_seed, "update"))
    if trace.dims != ("chain", "draw"):
        raise ValueError("idata has no chains of draws to resample; pass what pm.sample returned")
    if fitted is None and "observed_data" not in trace.groups:
        raise ValueError(
            "idata does not record the data that it was fitted to; pass the whole trace, or the "
            "model that it was fitted to as fitted="
        )
    fitted = model if fitted is None else require_model(fitted, "fitted").root
    require_same_variables(fitted, model, trace)
    fitted = as_fitted(fitted, trace) if fitted is model else fitted
    record = compare_with_record(fitted, trace)
    for name in [] if record.agrees else other_observations(fitted, trace):
        raise ValueError(
            f"idata was fitted to other observed values of {name!r}, and those are not in a "
            "pm.Data; pass the model that idata was fitted to as fitted="
        )
    arrays = trace.flatten([trace.variable(model, rv) for rv in model.free_RVs])
    draws = {rv.name: array for rv, array in zip(model.free_RVs, arrays, strict=True)}
    refit = partial(_refit, model, trace, rng, progressbar)
    if record.agrees is False:
        return refit("the log density that idata records is not that of the fitted model")
    if has_wider_support(model, fitted, {name: values[0] for name, values in draws.items()}):
        return refit("a prior allows values that the fitted one ruled out")

    every = np.column_stack([array.reshape(trace.size, -1) for array in arrays])
    _, firsts, of_draw = np.unique(every, axis=0, return_index=True, return_inverse=True)
    distinct = {name: values[firsts] for name, values in draws.items()}
    new, jacobians = (
        log_densities(model, distinct, progressbar)[of_draw],
        log_jacobians(model, trace),
    )
    if (old := record.densities) is None:
        old = log_densities(fitted, distinct, progressbar)[of_draw]
    with np.errstate(invalid="ignore"):
        ratios = new - old
    # A draw that a transform cannot reach is outside the model's support.
    is_possible = np.isfinite(ratios + (0 if jacobians is None else jacobians))
    if not is_possible.any():
        return refit("no draw is possible under the model")
    weights = weigh(np.where(is_possible, ratios, -np.inf), of_draw)
    earlier = float(trace.draws.attrs.get("pareto_k", -np.inf))
    weights = weights._replace(pareto_k=max(weights.pareto_k, earlier))
    if weights.are_poor or weights.effective < min(_ENOUGH_DRAWS, trace.size / 4):
        return refit(
            f"Pareto k is {weights.pareto_k:.2f}, and {weights.effective:.0f} of {trace.size} "
            "draws are effective"
        )

    chosen = _resampled(weights, rng)
    kept = {
        name: values[chosen].reshape(*trace.shape, *values.shape[1:])
        for name, values in draws.items()
    }
    groups = _recorded(model, fitted, trace, kept)
    groups["posterior"].attrs |= {
        "pareto_k": weights.pareto_k,
        "effective_draws": weights.effective,
    }
    if jacobians is not None:
        lp = (new + jacobians)[chosen].reshape(trace.shape)
        groups["sample_stats"] = xr.Dataset({"lp": (trace.dims, lp)}, trace.coords, attributes())
    result = new_trace(groups)
    if any(effect.key in trace.draws for effect in find_coefficients(model)):
        add_coefficients(result, model=model, random_seed=rng, progressbar=progressbar)
    return result


def _refit(
    model: pm.Model, trace: Trace, rng: np.random.Generator, progressbar: bool, reason: str
) -> Any:
    _log.warning("gm.update refits the model, because %s", reason)
    chains, draws = trace.shape
    result = sample(draws, chains=chains, model=model, random_seed=rng, progressbar=progressbar)
    values = result.posterior[model.free_RVs[0].name].values.reshape(trace.size, -1)
    diagnostics = {"pareto_k": 0.0, "effective_draws": float(len(np.unique(values, axis=0)))}
    result.posterior.attrs.update(diagnostics, refitted=reason)
    return result


def _resampled(weights: Weights, rng: np.random.Generator) -> np.ndarray:
    """Return the positions of a systematic resample.

    They stay in order, so that ArviZ sees the copies of a draw as autocorrelation.
    """
    count, totals = len(weights.logs), np.cumsum(np.exp(weights.logs))
    return np.searchsorted(totals / totals[-1], (np.arange(count) + 1 - rng.random()) / count)


def _recorded(
    model: pm.Model, fitted: pm.Model, trace: Trace, draws: dict[str, np.ndarray]
) -> dict[str, xr.Dataset]:
    """Return the groups of a trace that has these draws, with the model's data and labels."""
    # Those that the user left out of the old trace stay out.
    wanted = [d for d in model.deterministics if d.name in trace.draws or d.name not in fitted]
    if wanted:
        found = evaluated(model, Trace(posterior_groups(model, draws)["posterior"]), wanted)
        draws = draws | {
            d.name: values.reshape(*trace.shape, *values.shape[1:])
            for d, values in zip(wanted, found, strict=True)
        }
    groups = posterior_groups(model, draws)
    posterior = groups["posterior"].assign_coords(trace.coords).assign_attrs(attributes())
    return groups | {"posterior": posterior}
