"""``conditional_moments`` and ``conditional_summary``."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from functools import partial
from numbers import Real
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr
from scipy.special import ndtri

from pymc_gaussmarkov._posterior import mixture
from pymc_gaussmarkov._posterior.jobs import Moments
from pymc_gaussmarkov._posterior.progress import Progress
from pymc_gaussmarkov._posterior.recipe import prepare
from pymc_gaussmarkov._posterior.request import Request
from pymc_gaussmarkov._posterior.running import fill, flatten, run_job, run_tasks

_SUMMARY_NUMBERS = 2**24  # draws × points held at once, for two moments: 268 MB


def conditional_moments(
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
) -> xr.Dataset:
    """The mean and variance of f(x) given the data, for every draw: Davies's Theorem 1.

    Parameters
    ----------
    idata : DataTree, InferenceData, Dataset or dict
        What ``pm.sample`` returned, a Dataset of draws, or one point such as ``pm.find_MAP()``
        (``{}`` if nothing is unknown), which gives no sample dims.
    x : array_like, optional
        New points, of the same kind as the variable's x. They get the dim ``x``, or a DataArray's
        own. By default, the variable's own rows and dim.
    var_name : str, optional
        Which variable, if the model has several.
    model : Model, optional
        By default, that of the ``with`` block.
    progressbar : bool, default True
        Show a bar once the call has run for two seconds.
    group : array_like, optional
        In a panel, pairs a group with each point. By default x is crossed with every group.
    component : str, optional
        The name of a term of a sum. Terms that share a name are added.
    given : {"all", "others", "past"}, default "all"
        For the variable's own rows: condition each on all rows, on all but itself, or on those
        before it.
    chunks : int or "auto", optional
        Return lazy Dask arrays, with this many draws in a chunk.

    Returns
    -------
    Dataset
        ``f_mean`` and ``f_var`` over ``(chain, draw, [group_dim], x)``. f leaves out the offset.
    """
    request = Request(
        idata, x, var_name=var_name, model=model, group=group, component=component, given=given
    )
    recipe, arrays = prepare(request)
    mean, variance = run_job(
        Moments(request, recipe),
        request.trace,
        arrays,
        description="Conditioning ...",
        progressbar=progressbar,
        chunks=chunks,
    )
    return request.dataset({"f_mean": mean, "f_var": variance})


def conditional_summary(
    idata: Any,
    x: Any = None,
    *,
    var_name: str | None = None,
    model: pm.Model | None = None,
    progressbar: bool = True,
    group: Any = None,
    component: str | None = None,
    given: str = "all",
    prob: float = 0.9,
    noisy: bool = False,
    offset: Any = None,
    noise_sigma: Any = None,
) -> xr.Dataset:
    """The posterior of f(x) over all draws: its mean, spread and exact equal-tailed band.

    It never holds draws × points at once.

    Parameters
    ----------
    idata, x, var_name, model, progressbar, group, component, given
        As for :func:`conditional_moments`.
    prob : float, default 0.9
        The band's probability.
    noisy : bool, default False
        Make ``lower`` and ``upper`` the band of a new observation, f + offset + noise. The other
        variables still describe f.
    offset, noise_sigma : tensor_like, optional
        With ``noisy``, as for :func:`sample_conditional`.

    Returns
    -------
    Dataset
        ``f_mean``, ``f_sd``, ``lower`` and ``upper``, and ``f_sd**2`` in two parts: ``var_within``,
        the path's own, and ``var_between``, which the hyperparameters' uncertainty adds. With
        ``noisy``, also ``y_mean`` and ``y_sd``.
    """
    if not noisy and (offset is not None or noise_sigma is not None):
        raise ValueError("offset and noise_sigma describe a new observation; pass noisy=True too")
    if noisy and component is not None:
        raise ValueError(
            "noisy=True needs the whole path, as no term is observed alone; leave out component"
        )
    check_probability(prob)
    request = Request(
        idata, x, var_name=var_name, model=model, group=group, component=component, given=given
    )
    extra = {}
    if noisy:
        new = {"offset": offset, "noise_sigma": noise_sigma}
        y_mean, within, between, *band = summarise(request, [prob], progressbar, new)
        extra = {"y_mean": y_mean, "y_sd": np.sqrt(within + between)}
        mean, within, between = summarise(request, [], progressbar)
    else:
        mean, within, between, *band = summarise(request, [prob], progressbar)
    variables = {
        "f_mean": mean,
        "f_sd": np.sqrt(within + between),
        "var_within": within,
        "var_between": between,
    }
    result = request.dataset(
        variables | dict(zip(("lower", "upper"), band, strict=True)) | extra, per_draw=False
    )
    return result.assign_attrs(prob=float(prob))


def check_probability(prob: Any) -> None:
    if not (isinstance(prob, Real) and 0 < float(prob) < 1):
        raise ValueError(f"prob is {prob!r}; pass a probability between 0 and 1, such as 0.9")


def summarise(
    request: Request,
    probs: Sequence[float],
    progressbar: bool,
    new: Mapping[str, Any] | None = None,
) -> np.ndarray:
    """The rows of :func:`mixture.summarise` at every target, a stretch of targets at a time."""
    recipe, arrays = prepare(request, new)
    draws, points = request.trace.size, len(request.targets.x)
    flat = flatten(request.trace, arrays)
    levels = (1 - np.array(probs, dtype=float)) / 2
    result = np.empty((3 + 2 * len(probs), points))
    stretch = max(1, min(points, _SUMMARY_NUMBERS // draws))
    storage = np.empty(2 * draws * stretch)

    def reduce(moments: np.ndarray, part: np.ndarray, start: int, stop: int) -> int:
        mixture.summarise(moments, levels, ndtri(levels), part, start, stop)
        return draws * (stop - start)

    with Progress("Summarising ...", 2 * draws * points, progressbar) as bar:
        for first in range(0, points, stretch):
            job = Moments(request, recipe, slice(first, first + stretch))
            moments = storage[: 2 * draws * job.points].reshape(2, draws, job.points)
            run_tasks(fill(job, moments, flat), bar, threaded=job.threaded)
            part, step = np.empty((len(result), job.points)), max(8, 2**18 // draws)
            starts = range(0, job.points, step)
            run_tasks(
                (partial(reduce, moments, part, i, min(i + step, job.points)) for i in starts), bar
            )
            result[:, first : first + stretch] = part
    return result
