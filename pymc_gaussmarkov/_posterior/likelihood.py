"""``compute_log_likelihood``, and ``drop_missing``, which lines the other groups up with it."""

from __future__ import annotations

from functools import partial
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr

from pymc_gaussmarkov._posterior.choose.points import Targets
from pymc_gaussmarkov._posterior.choose.query import ask
from pymc_gaussmarkov._posterior.condition.blocks import over_all_draws
from pymc_gaussmarkov._posterior.condition.draws import draw_reader
from pymc_gaussmarkov._posterior.condition.predictors import GroupDensities, Predictor, RowDensities
from pymc_gaussmarkov._posterior.coordinates import labelled
from pymc_gaussmarkov._posterior.held_out.likelihood import read_observed
from pymc_gaussmarkov._posterior.held_out.propagation import held_out_draws, leave_one_out
from pymc_gaussmarkov._posterior.labelling import (
    as_dataset,
    as_in_trace,
    check_room,
    extended,
)
from pymc_gaussmarkov._posterior.read.fitted import Fitted
from pymc_gaussmarkov._posterior.replicates import draw_replicates, held_out_replicates
from pymc_gaussmarkov._support.compat import new_trace, set_groups, trace_groups

_GROUP = "log_likelihood"


def log_likelihoods(
    fitted: Fitted, given: str, progressbar: bool
) -> tuple[Targets, np.ndarray, np.ndarray]:
    """Return the rows or the groups, which of them have a y, and those ones' log densities."""
    observed, panel, by_group = fitted.observed, fitted.panel, given == "other_groups"
    query = ask(fitted, given="past" if by_group else given)
    (reader, arrays), targets = draw_reader(query), query.targets
    seen = np.arange(fitted.rows.size) if observed is None else np.flatnonzero(~np.isnan(observed))
    predictor: Predictor
    if panel is not None and by_group:
        seen = np.unique(fitted.rows.group[seen])
        predictor = GroupDensities(query, reader, seen)
        coords = {panel.dim: labelled(panel.dim, panel.labels)}
        targets = Targets(fitted.rows, {panel.dim: len(panel.labels)}, coords, are_rows=False)
    else:
        predictor = RowDensities(query.only(seen), reader)
    (values,) = over_all_draws(
        predictor,
        fitted.trace,
        arrays,
        description="Computing ...",
        progressbar=progressbar,
        way_out="thin the trace, as in idata.sel(draw=slice(None, None, 10))",
    )
    return targets, seen, values


def compute_log_likelihood(
    idata: Any,
    *,
    var_name: str | None = None,
    model: pm.Model | None = None,
    progressbar: bool = True,
    given: str = "others",
    extend_inferencedata: bool | None = None,
    overwrite: bool = False,
    random_seed: Any = 0,
) -> Any:
    """The log density of each row, for every draw: what ``az.loo`` and ``az.compare`` need.

    Rows whose y is missing are left out, so that they do not count as observations.

    It also takes a variable of any likelihood, such as counts, whose values each read one row of a
    latent path. The path is then integrated out by expectation propagation, which is approximate.

    ArviZ reads leave-one-out densities together with the ``posterior_predictive``, which must then
    be held out too. So replicates that are there move to ``predictions``, and new ones are drawn.

    Parameters
    ----------
    idata, model, progressbar
        As for :func:`conditional_moments`.
    var_name : str, optional
        Which variable. By default the model's one path, or what is observed through it.
    given : {"others", "past", "other_groups"}, default "others"
        Condition each row on all the others, which is exact leave-one-out, or on those before it,
        in which case the densities add up to the variable's logp. ``"other_groups"`` leaves out a
        whole group of a panel: the result has one density for each group that has a y.
    extend_inferencedata : bool, optional
        Add the ``log_likelihood`` group to ``idata``. By default, whenever it has groups.
    overwrite : bool, default False
        Let that replace the variable's earlier log likelihood.
    random_seed : int or Generator, default 0
        For those replicates.

    Returns
    -------
    DataTree, InferenceData or Dataset
        ``idata`` if it was extended, and otherwise the group alone.
    """
    if given not in ("others", "past", "other_groups"):
        raise ValueError(
            f"given is {given!r}, but a row cannot be given itself; pass 'others', 'past' or "
            "'other_groups'"
        )
    checked = read_observed(idata, model, var_name)
    fitted = checked if isinstance(checked, Fitted) else checked.fitted
    name, panel, by_group = checked.name, fitted.panel, "groups" in given
    if checked is not fitted and given != "others":
        raise ValueError(
            f"given is {given!r}, but {name!r} is observed through a latent path, which is "
            "integrated out only row by row; pass 'others', or use gm.backtest"
        )
    if by_group and panel is None:
        raise ValueError(f"given is {given!r}, but {name!r} is a single series; pass 'others'")
    if extend_inferencedata is None:
        extend_inferencedata = bool(fitted.trace.groups)
    if extend_inferencedata:
        check_room(fitted, _GROUP, [name], overwrite)
    if checked is fitted and fitted.observed is None and extend_inferencedata:
        raise ValueError(
            f"{name!r} is not observed, so it is no likelihood; use pm.compute_log_likelihood for "
            "the model's observed variables, or extend_inferencedata=False for its own densities"
        )
    if isinstance(checked, Fitted):
        targets, seen, values = log_likelihoods(fitted, given, progressbar)
        draw = partial(draw_replicates, fitted, "others", random_seed, progressbar)
    else:
        found = leave_one_out(checked, progressbar)
        targets, seen, values = checked.targets, np.arange(len(checked.y)), found[0]
        draw = partial(held_out_draws, checked, found, random_seed)
    # Label all the rows or groups, and keep the labels of the seen ones.
    (length,) = targets.sizes.values()
    dataset = as_dataset(
        fitted, targets, {name: np.broadcast_to(0.0, (*fitted.trace.shape, length))}
    )
    if extend_inferencedata and targets.are_rows:
        dataset = as_in_trace(fitted, dataset, name)
    dim = dataset[name].dims[-1]
    dataset = dataset.isel({dim: seen}).copy(data={name: values})
    if not extend_inferencedata:
        return dataset
    others = fitted.trace.groups.get(_GROUP, dataset).drop_vars(name, errors="ignore")
    if any(dim in v.dims for v in others.data_vars.values()) and len(seen) < length:
        dataset = dataset.rename({dim: f"{name}_observed"})
    dataset[name].attrs["given"] = given
    changes = {_GROUP: extended(fitted.trace.groups, _GROUP, dataset)}
    if given == "others":
        changes |= held_out_replicates(fitted.trace, name, fitted.trace.groups, draw)
    set_groups(idata, changes)
    return idata


def drop_missing(idata: Any) -> Any:
    """A new trace without the rows whose observed value is missing. ``idata`` is not changed.

    ArviZ's LOO-PIT, ``az.loo_r2`` and ``az.loo_score`` need the observed data, the replicates and
    the log likelihood on the same rows, and the log likelihood has none that are missing.
    Keep ``idata`` itself for the other helpers.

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
        ours, own_dim = (name, f"{name}_latent"), f"{name}_observed"
        shared = any(
            dim in v.dims and k not in ours for g in per_row for k, v in groups[g].data_vars.items()
        )
        for group in per_row:
            dataset = groups[group]
            part = dataset[[k for k in ours if k in dataset]]
            if dim in part.dims:
                part = part.isel({dim: seen}) if part.sizes[dim] == len(seen) else part
                rest = dataset.drop_vars(part.data_vars) if shared else dataset.drop_dims([dim])
                part = part.reset_coords(drop=True).rename({dim: own_dim}) if shared else part
                groups[group] = xr.merge(
                    [rest, part], join="exact", compat="equals", combine_attrs="override"
                )
    return new_trace(groups)
