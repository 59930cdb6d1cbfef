"""``sample_conditional``."""

from __future__ import annotations

from typing import Any

import numpy as np
import pymc as pm
import xarray as xr

from pymc_gaussmarkov._compat import new_trace
from pymc_gaussmarkov._posterior.extending import as_in_trace, check_room, extend
from pymc_gaussmarkov._posterior.jobs import Paths
from pymc_gaussmarkov._posterior.recipe import prepare
from pymc_gaussmarkov._posterior.request import Request
from pymc_gaussmarkov._posterior.running import run_job


def seed_sequence(random_seed: Any, name: str) -> np.random.SeedSequence:
    if isinstance(random_seed, np.random.Generator | np.random.RandomState):
        random_seed = np.frombuffer(random_seed.bytes(16), dtype=np.uint32)
    try:
        # The key keeps a variable's numbers apart from all others drawn with the same seed.
        return np.random.SeedSequence(random_seed, spawn_key=tuple(f"{name}_latent".encode()))
    except (TypeError, ValueError) as error:
        raise ValueError(
            f"random_seed is {random_seed!r}; pass a non-negative integer or a NumPy Generator"
        ) from error


def sample_conditional(
    idata: Any,
    x: Any = None,
    *,
    var_name: str | None = None,
    model: pm.Model | None = None,
    progressbar: bool = True,
    group: Any = None,
    component: str | None = None,
    given: str = "all",
    chunks: int | str | None = None,
    offset: Any = None,
    noise_sigma: Any = None,
    random_seed: Any = None,
    extend_inferencedata: bool = False,
    overwrite: bool = False,
) -> Any:
    """One joint path through the data, and one noisy replicate of it, for every draw.

    ``pm.sample_posterior_predictive`` differs: it draws a fresh path that ignores the data.

    Parameters
    ----------
    idata, x, var_name, model, progressbar, group, component, given, chunks
        As for :func:`conditional_moments`. ``component`` applies to the path, and the replicate
        is always of the whole sum. Unless ``given="all"``, each row is drawn on its own.
    offset, noise_sigma : tensor_like, optional
        Of the replicates: a scalar, values that broadcast to the points, or an expression in the
        model's variables. New points need them if the variable's own are per row, or are a
        ``noise_cov``. Their noise is fresh, and independent of the data's.
    random_seed : int or Generator, optional
        The same seed gives the same draws, whatever the ``chunks``.
    extend_inferencedata : bool, default False
        Add the group to ``idata``, and return that.
    overwrite : bool, default False
        Let that replace variables of the same names.

    Returns
    -------
    DataTree or InferenceData
        With the group ``posterior_predictive`` if ``x`` is None, and ``predictions`` otherwise.
        It holds ``<name>_latent``, the path, and ``<name>``, which adds the offset and noise.
    """
    request = Request(
        idata, x, var_name=var_name, model=model, group=group, component=component, given=given
    )
    name, own = request.name, request.targets.own
    names, destination = (f"{name}_latent", name), "posterior_predictive" if own else "predictions"
    if name in request.targets.sizes:
        raise ValueError(
            f"the variable and the points' dim are both called {name!r}; pass x as a DataArray "
            "with a dim of its own"
        )
    if extend_inferencedata:
        check_room(request, destination, names, overwrite)
    recipe, arrays = prepare(request, {"offset": offset, "noise_sigma": noise_sigma})
    job = Paths(request, recipe, seed_sequence(random_seed, name))
    draws = run_job(
        job,
        request.trace,
        arrays,
        description="Sampling ...",
        progressbar=progressbar,
        chunks=chunks,
    )
    dataset = request.dataset(dict(zip(names, draws, strict=True)))
    if extend_inferencedata:
        extend(idata, request, destination, as_in_trace(request, dataset) if own else dataset)
        return idata
    groups: dict[str, xr.Dataset] = {destination: dataset}
    if own and (observed := request.observed) is not None:
        groups["observed_data"] = request.dataset({name: observed.copy()}, per_draw=False)
    return new_trace(groups)
