"""``sample_conditional``, which draws paths given the data."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

import pymc as pm
import xarray as xr

from pymc_gaussmarkov._posterior.choose.query import Observation, ask
from pymc_gaussmarkov._posterior.condition.blocks import over_all_draws
from pymc_gaussmarkov._posterior.condition.draws import draw_reader
from pymc_gaussmarkov._posterior.condition.predictors import PathDraws
from pymc_gaussmarkov._posterior.labelling import (
    as_dataset,
    as_in_trace,
    check_room,
    extended,
    x_for_arviz,
)
from pymc_gaussmarkov._posterior.read.fitted import read_fitted
from pymc_gaussmarkov._posterior.replicates import (
    draw_replicates,
    has_leave_one_out,
    held_out_replicates,
)
from pymc_gaussmarkov._support.compat import new_trace, set_groups


def sample_conditional(
    idata: Any,
    x: Any = None,
    *,
    var_name: str | None = None,
    model: pm.Model | None = None,
    progressbar: bool = True,
    group: Any = None,
    levels: Any = None,
    component: str | Sequence[str] | None = None,
    loaded: bool = False,
    derivative: int = 0,
    loadings: Mapping[str, Any] | None = None,
    axes: Mapping[str, Any] | None = None,
    demean: bool | None = None,
    given: str = "all",
    chunks: int | str | None = None,
    noisy: bool = True,
    offset: Any = None,
    noise_sigma: Any = None,
    random_seed: Any = None,
    extend_inferencedata: bool = False,
    overwrite: bool = False,
) -> Any:
    """One joint path through the data, and one noisy replicate of it, for every draw.

    ``pm.sample_posterior_predictive`` gives such replicates too: at the fitted rows in the model
    itself, and at new ones in a :func:`predictive_model`.

    Parameters
    ----------
    idata, x, var_name, model, progressbar, group, levels
        As for :func:`conditional_moments`.
    component, loaded, derivative, loadings, axes, demean, given
        Likewise. ``component`` and ``derivative`` apply to the path,
        and the replicate is always of the whole f. Unless ``given="all"``, each row is drawn on its
        own, so a sum over rows has too narrow a band; for such a sum, fit with y missing there.
        The coefficients of a Regression come without a replicate, and so do ``levels``.
    chunks : int or "auto", optional
        Return lazy Dask arrays, with this many draws in a chunk.
    noisy : bool, default True
        False gives the path alone, which needs no offset or noise at the points.
    offset, noise_sigma : tensor_like, optional
        Of the replicates: a scalar, values that broadcast to the points, a DataArray of draws, or
        an expression in the model's variables, those of :func:`conditional` included. New points
        need them if the variable's own are per row, or are a ``noise_cov``. Their noise is fresh,
        and independent of the data's.
    random_seed : int or Generator, optional
        The same seed gives the same draws, whatever the ``chunks``.
    extend_inferencedata : bool, default False
        Add the group to ``idata``, and return that. If it has leave-one-out densities, its
        ``posterior_predictive`` gets replicates given the other rows, and any others that were
        asked for go to ``predictions``.
    overwrite : bool, default False
        Let that replace variables of the same names.

    Returns
    -------
    DataTree or InferenceData
        With the group ``posterior_predictive`` if ``x`` is None, and ``predictions`` otherwise.
        It holds ``<name>_latent``, the path, and ``<name>``, which adds the offset and noise.
        Replicates of observed rows put x first in ``constant_data``, for ``az.plot_lm``.
    """
    if not noisy and (offset is not None or noise_sigma is not None):
        raise ValueError("offset and noise_sigma describe the replicates; leave out noisy=False")
    fitted = read_fitted(idata, model, var_name)
    query = ask(
        fitted,
        x,
        group=group,
        levels=levels,
        component=component,
        loaded=loaded,
        derivative=derivative,
        given=given,
        loadings=loadings,
        axes=axes,
        demean=demean,
        observation=Observation(offset, noise_sigma) if noisy else None,
        random_seed=random_seed,
        always_crossed=True,  # so that one seed gives components that add up
    )
    name, targets, latent = fitted.name, query.targets, f"{fitted.name}_latent"
    noisy = query.observation is not None
    names = (latent, name) if noisy else (latent,)
    destination = "posterior_predictive" if targets.are_rows else "predictions"
    if noisy and name in targets.sizes:
        raise ValueError(
            f"the variable and the points' dim are both called {name!r}; pass x as a DataArray "
            "with a dim of its own"
        )
    if extend_inferencedata:
        check_room(fitted, destination, names, overwrite)
    reader, arrays = draw_reader(query)
    draws = over_all_draws(
        PathDraws(query, reader),
        fitted.trace,
        arrays,
        description="Sampling ...",
        progressbar=progressbar,
        chunks=chunks,
    )
    dataset = as_dataset(fitted, targets, dict(zip(names, draws, strict=True)))
    if query.is_common and fitted.panel and (group_dim := fitted.panel.dim) in targets.sizes:
        dataset[latent] = dataset[latent].isel({group_dim: 0}, drop=True)
        dataset = dataset if noisy else dataset.drop_dims(group_dim)

    is_replicate = targets.are_rows and noisy and fitted.observed is not None
    if is_replicate:
        dataset[name].attrs["given"] = given
    if extend_inferencedata:
        dataset = as_in_trace(fitted, dataset) if targets.are_rows else dataset
        had = fitted.trace.groups
        changes = {destination: extended(had, destination, dataset)}
        if is_replicate:
            changes["constant_data"] = x_for_arviz(fitted, dataset, had.get("constant_data"))
            if has_leave_one_out(fitted.trace, name):
                seed = query.seed.generate_state(4)
                draw = partial(draw_replicates, fitted, "others", seed, progressbar)
                changes |= held_out_replicates(fitted.trace, name, had | changes, draw)
        set_groups(idata, changes)
        return idata
    groups: dict[str, xr.Dataset] = {destination: dataset}
    if targets.are_rows and fitted.observed is not None:
        observed = {name: fitted.observed.copy()}
        groups["observed_data"] = as_dataset(fitted, targets, observed, per_draw=False)
    if is_replicate:
        groups["constant_data"] = x_for_arviz(fitted, dataset, None)
    return new_trace(groups)
