"""``update``, which takes in new rows without a refit."""

from __future__ import annotations

from typing import Any

import numpy as np
import pymc as pm
import xarray as xr

from pymc_gaussmarkov._inputs.arrays import require_float64
from pymc_gaussmarkov._posterior.choose.query import seed_sequence
from pymc_gaussmarkov._posterior.coordinates import attributes
from pymc_gaussmarkov._posterior.read.trace import Trace
from pymc_gaussmarkov._posterior.update.density import evaluated, log_densities, log_jacobians
from pymc_gaussmarkov._posterior.update.earlier import as_fitted, require_same_variables
from pymc_gaussmarkov._posterior.weights import Weights, limit_on_k, weigh
from pymc_gaussmarkov._support.compat import new_trace, posterior_groups
from pymc_gaussmarkov._support.notices import warn
from pymc_gaussmarkov._support.pymc_internals import require_model

_CHECKED_DRAWS = 12  # at which the sampler's record of the log density is compared with the model's
_ENOUGH_DRAWS = 100  # effective ones, which give a mean to a tenth of its standard deviation


def update(
    idata: Any,
    *,
    fitted: pm.Model | None = None,
    model: pm.Model | None = None,
    random_seed: Any = None,
    progressbar: bool = True,
) -> Any:
    """Turn a posterior of the model ``fitted`` into one of ``model``, without a refit.

    The two have the same free variables. ``model`` may have more rows, more groups, corrected
    values or another prior. Each draw is weighted by the ratio of the two densities, the weights
    are smoothed by PSIS, and the draws are resampled. That works while the posterior moves little,
    and it warns when the weights say to refit, also after a chain of updates.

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
        For the resampling.
    progressbar : bool, default True
        Show a bar once the call has run for two seconds.

    Returns
    -------
    DataTree or InferenceData
        A new trace with the same chains and draws, recorded against the new data, so that every
        helper takes it. Deterministics are computed again, and the groups that describe the old
        rows are dropped. ``posterior.attrs`` has ``pareto_k``, the largest of any update so far,
        and ``effective_draws``, in which the copies of a draw count as one.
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
    fitted = as_fitted(fitted, trace)

    arrays = trace.flatten([trace.variable(model, rv) for rv in model.free_RVs])
    every = np.column_stack([array.reshape(trace.size, -1) for array in arrays])
    _, firsts, of_draw = np.unique(every, axis=0, return_index=True, return_inverse=True)
    draws = {rv.name: array for rv, array in zip(model.free_RVs, arrays, strict=True)}
    distinct = {name: own[firsts] for name, own in draws.items()}
    new = log_densities(model, distinct, progressbar)[of_draw]
    jacobians = log_jacobians(model, trace)
    if (old := _as_recorded(fitted, trace, draws)) is None:
        old = log_densities(fitted, distinct, progressbar)[of_draw]
    with np.errstate(invalid="ignore"):
        ratios = new - old
    # A draw that a transform cannot reach is outside the model's support.
    is_possible = np.isfinite(ratios + (0 if jacobians is None else jacobians))
    if not is_possible.any():
        raise ValueError("no draw of idata is possible under model; fit that model afresh")

    weights = weigh(np.where(is_possible, ratios, -np.inf), of_draw)
    earlier = float(trace.draws.attrs.get("pareto_k", -np.inf))
    weights = weights._replace(pareto_k=max(weights.pareto_k, earlier))
    _warn_if_poor(weights, trace.size)
    chosen = _resampled(weights, rng)
    kept = {name: own[chosen].reshape(*trace.shape, *own.shape[1:]) for name, own in draws.items()}
    groups = _recorded(model, fitted, trace, kept)
    groups["posterior"].attrs |= {
        "pareto_k": weights.pareto_k,
        "effective_draws": weights.effective,
    }
    if jacobians is not None:
        lp = (new + jacobians)[chosen].reshape(trace.shape)
        groups["sample_stats"] = xr.Dataset({"lp": (trace.dims, lp)}, trace.coords, attributes())
    return new_trace(groups)


def _as_recorded(fitted: pm.Model, trace: Trace, draws: dict[str, np.ndarray]) -> np.ndarray | None:
    """Return the fitted model's log density at each draw up to a constant, if the trace records it.

    That saves half the work, and shows whether ``fitted`` is the model that was sampled.
    """
    found = (trace.recorded("sample_stats", name) for name in ("lp", "logp"))
    lp = next((own for own in found if own is not None and own.shape == trace.shape), None)
    if lp is None or (jacobians := log_jacobians(fitted, trace)) is None:
        return None
    some = np.linspace(0, trace.size - 1, _CHECKED_DRAWS).astype(int)
    exact = log_densities(fitted, {name: own[some] for name, own in draws.items()}, False)
    for sign in (1, -1):  # some samplers record the potential energy
        record = sign * lp.values.ravel() - jacobians
        if np.ptp(record[some] - exact) <= 1e-4 + 1e-9 * abs(exact).max():
            return record
    warn(
        "the log density that idata records is not that of the model that it is taken to be fitted "
        "to, so the update may be wrong. If more than pm.Data has changed, or the trace's record "
        "of it has, pass the model that idata was fitted to as fitted="
    )
    return None


def _warn_if_poor(weights: Weights, count: int) -> None:
    if weights.are_poor or weights.effective < min(_ENOUGH_DRAWS, count / 4):
        warn(
            f"the update cannot be trusted: Pareto k is {weights.pareto_k:.2f} (the limit is "
            f"{limit_on_k(weights.distinct):.2f}), and {weights.effective:.0f} of {count} draws "
            "are effective. The posterior has moved too far since it was sampled, or had too few "
            "draws; refit the model"
        )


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
            d.name: own.reshape(*trace.shape, *own.shape[1:])
            for d, own in zip(wanted, found, strict=True)
        }
    groups = posterior_groups(model, draws)
    posterior = groups["posterior"].assign_coords(trace.coords).assign_attrs(attributes())
    return groups | {"posterior": posterior}
