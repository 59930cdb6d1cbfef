"""``compute_log_likelihood``, and ``drop_missing``, which lines the other groups up with it."""

from __future__ import annotations

from typing import Any

import numpy as np
import pymc as pm
import xarray as xr

from pymc_gaussmarkov._compat import new_trace, trace_groups
from pymc_gaussmarkov._posterior.extending import as_in_trace, check_room, extend
from pymc_gaussmarkov._posterior.jobs import LogLikelihood
from pymc_gaussmarkov._posterior.recipe import prepare
from pymc_gaussmarkov._posterior.request import Request
from pymc_gaussmarkov._posterior.running import run_job

_GROUP = "log_likelihood"


def compute_log_likelihood(
    idata: Any,
    *,
    var_name: str | None = None,
    model: pm.Model | None = None,
    progressbar: bool = True,
    given: str = "others",
    extend_inferencedata: bool | None = None,
    overwrite: bool = False,
) -> Any:
    """The log density of each row, for every draw: what ``az.loo`` and ``az.compare`` need.

    Rows whose y is missing are left out, so that they do not count as observations.

    Parameters
    ----------
    idata, var_name, model, progressbar
        As for :func:`conditional_moments`.
    given : {"others", "past"}, default "others"
        Condition each row on all the others, which is exact leave-one-out, or on those before it,
        in which case the densities add up to the variable's logp.
    extend_inferencedata : bool, optional
        Add the ``log_likelihood`` group to ``idata``. By default, whenever it has groups.
    overwrite : bool, default False
        Let that replace the variable's earlier log likelihood.

    Returns
    -------
    DataTree, InferenceData or Dataset
        ``idata`` if it was extended, and otherwise the group alone.
    """
    if given not in ("others", "past"):
        raise ValueError(
            f"given is {given!r}, but a row cannot be given itself; pass 'others' or 'past'"
        )
    request = Request(idata, None, var_name=var_name, model=model, given=given)
    name, observed = request.name, request.observed
    if extend_inferencedata is None:
        extend_inferencedata = bool(request.trace.groups)
    if extend_inferencedata:
        check_room(request, _GROUP, [name], overwrite)
    recipe, arrays = prepare(request)
    seen = np.arange(len(request.rows)) if observed is None else np.flatnonzero(~np.isnan(observed))
    if observed is None and extend_inferencedata:
        raise ValueError(
            f"{name!r} is not observed, so it is no likelihood; use pm.compute_log_likelihood for "
            "the model's observed variables, or extend_inferencedata=False for its own densities"
        )
    job = LogLikelihood(request, recipe, seen)
    (values,) = run_job(
        job, request.trace, arrays, description="Computing ...", progressbar=progressbar
    )

    # Label all the rows, and keep the labels of the seen ones.
    dataset = request.dataset(
        {name: np.broadcast_to(0.0, (*request.trace.shape, len(request.rows)))}
    )
    if extend_inferencedata:
        dataset = as_in_trace(request, dataset)
    dim = dataset[name].dims[-1]
    dataset = dataset.isel({dim: seen}).copy(data={name: values})
    if not extend_inferencedata:
        return dataset
    others = request.trace.groups.get(_GROUP, dataset).drop_vars(name, errors="ignore")
    if any(dim in v.dims for v in others.data_vars.values()) and len(seen) < len(request.rows):
        dataset = dataset.rename({dim: f"{name}_observed"})
    extend(idata, request, _GROUP, dataset)
    return idata


def drop_missing(idata: Any) -> Any:
    """A new trace without the rows whose observed value is missing. ``idata`` is not changed.

    ArviZ's LOO-PIT needs the observed data, the replicates and the log likelihood on the same rows,
    and the log likelihood has none that are missing. Keep ``idata`` itself for the other helpers.

    Parameters
    ----------
    idata : DataTree or InferenceData
        A trace with ``observed_data``.
    """
    groups = trace_groups(idata)
    if not groups or "observed_data" not in groups:
        raise ValueError("idata has no observed_data group; pass what pm.sample returned")
    per_row = [
        g
        for g in ("observed_data", "prior_predictive", "posterior_predictive", _GROUP)
        if g in groups
    ]
    for name, observed in groups["observed_data"].data_vars.items():
        if observed.ndim != 1 or not observed.isnull().any():
            continue
        (dim,), seen = observed.dims, observed.notnull().values
        own, own_dim = (name, f"{name}_latent"), f"{name}_observed"
        shared = any(
            dim in v.dims and k not in own for g in per_row for k, v in groups[g].data_vars.items()
        )
        for group in per_row:
            dataset = groups[group]
            part = dataset[[k for k in own if k in dataset]]
            if dim in part.dims:
                part = part.isel({dim: seen}) if part.sizes[dim] == len(seen) else part
                rest = dataset.drop_vars(part.data_vars) if shared else dataset.drop_dims([dim])
                part = part.reset_coords(drop=True).rename({dim: own_dim}) if shared else part
                groups[group] = xr.merge(
                    [rest, part], join="exact", compat="equals", combine_attrs="override"
                )
    return new_trace(groups)
