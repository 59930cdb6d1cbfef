"""``conditional_moments`` and ``conditional_summary``."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import pymc as pm
import xarray as xr

from pymc_gaussmarkov._posterior.choose.query import Observation, ask
from pymc_gaussmarkov._posterior.condition.blocks import over_all_draws
from pymc_gaussmarkov._posterior.condition.draws import draw_reader
from pymc_gaussmarkov._posterior.condition.predictors import PathMoments
from pymc_gaussmarkov._posterior.condition.summary import (
    check_most_draws,
    check_probability,
    summarise,
)
from pymc_gaussmarkov._posterior.labelling import as_dataset
from pymc_gaussmarkov._posterior.read.fitted import read_fitted


def conditional_moments(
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
) -> xr.Dataset:
    """The mean and variance of f(x) given the data, for every draw: Davies's Theorem 1.

    Parameters
    ----------
    idata : DataTree, InferenceData, Dataset or dict
        What ``pm.sample`` returned, a Dataset of draws, or one point such as ``pm.find_MAP()``
        (``{}`` if nothing is unknown), which gives no sample dims.
    x : array_like, optional
        New points, of the same kind as the variable's x. They get the dim ``x``, or a DataArray's
        own. By default, the variable's own rows and dim. A model from a formula takes a table too,
        whose rows get the dim ``row``.
    var_name : str, optional
        Which variable, if the model has several.
    model : Model, optional
        By default, that of the ``with`` block.
    progressbar : bool, default True
        Show a bar once the call has run for two seconds.
    group : array_like, optional
        In a panel, pairs a group with each point. By default x is crossed with every group.
    levels : list or "all", optional
        For a component that is shared by levels, such as the arms of a trial, the levels to give in
        place of the groups. They get the dim ``<term>_level``. Without ``x``, the points are the
        distinct x of the rows.
    component : str or list of str, optional
        The name of a term of a sum, for its own path without its loading. A list adds them, and
        so do terms that share a name; for several apart, make a call for each. Crossed with the
        groups, what all share has no group dim.
        A Regression gives its coefficients, along a dim of its name in place of x.
    loaded : bool, default False
        Give the components times their loadings: what they add to f.
    derivative : {0, 1}, default 0
        1 gives df/dx, per unit of x (``time_unit`` for dates), with the loadings held fixed.
    loadings : dict, optional
        Those at the points, by the term's name. New points need each one that is per row. Each
        is read as ``offset`` is in :func:`sample_conditional`. A Regression's is a matrix, or a
        table whose columns are matched by name.
    axes : dict, optional
        The terms' own axes at the points, by name. If ``component`` has one that is not given here,
        ``x`` means that axis.
    demean : bool, optional
        Subtract the component's mean over the rows that have a y. By default that is done for a
        formula's smooths, and its intercept gets those means.
    given : {"all", "others", "past", "so_far"}, default "all"
        Condition each row on all rows, on all but itself, on those before it, or on those and
        itself. New points, and the series of a vector term, take ``"past"`` for the rows before
        their x, and ``"so_far"`` for those at it too.
    chunks : int or "auto", optional
        Return lazy Dask arrays, with this many draws in a chunk.

    Returns
    -------
    Dataset
        ``f_mean`` and ``f_var`` over ``(chain, draw, [group_dim], x)``. f leaves out the offset.
    """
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
    )
    reader, arrays = draw_reader(query)
    mean, variance = over_all_draws(
        PathMoments(query, reader),
        fitted.trace,
        arrays,
        description="Conditioning ...",
        progressbar=progressbar,
        chunks=chunks,
    )
    return as_dataset(fitted, query.targets, {"f_mean": mean, "f_var": variance})


def conditional_summary(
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
    prob: float = 0.9,
    noisy: bool = False,
    offset: Any = None,
    noise_sigma: Any = None,
    max_draws: int | str | None = "auto",
) -> xr.Dataset:
    """The posterior of f(x) over the draws: its mean, spread and equal-tailed band.

    It holds the draws for only a stretch of the points at a time.

    Parameters
    ----------
    idata, x, var_name, model, progressbar, group, levels
        As for :func:`conditional_moments`.
    component, loaded, derivative, loadings, axes, demean, given
        Likewise.
    prob : float, default 0.9
        The band's probability.
    noisy : bool, default False
        Make ``lower`` and ``upper`` the band of a new observation, f + offset + noise. The other
        variables still describe f.
    offset, noise_sigma : tensor_like, optional
        With ``noisy``, as for :func:`sample_conditional`.
    max_draws : "auto", int or None, default "auto"
        By default a large job takes a few weighted draws, where a check shows that they give each
        result to within 0.05 standard deviations. None takes all the draws, and a number takes at
        most so many, evenly spaced.

    Returns
    -------
    Dataset
        ``f_mean``, ``f_sd``, ``lower`` and ``upper``, and ``f_sd**2`` in two parts: ``var_within``,
        the path's own, and ``var_between``, which the hyperparameters' uncertainty adds. With
        ``noisy``, also ``y_mean`` and ``y_sd``. The attribute ``draws`` says how many it took.
    """
    if not noisy and (offset is not None or noise_sigma is not None):
        raise ValueError("offset and noise_sigma describe a new observation; pass noisy=True too")
    if noisy and (component is not None or derivative):
        argument = "derivative" if component is None else "component"
        raise ValueError(
            "noisy=True needs the whole path, as no term or slope is observed alone; "
            f"leave out {argument}"
        )
    check_probability(prob)
    check_most_draws(max_draws, "auto")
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
    )
    if noisy:
        fitted.require_noise(noise_sigma)
    queries = [query, query.without_observation()] if noisy else [query]
    found = summarise(queries, [prob], progressbar, max_draws)
    banded, f = found[0], found[-1]
    variables = {
        "f_mean": f.mean,
        "f_sd": f.sd,
        "var_within": f.within,
        "var_between": f.between,
        "lower": banded.lower[0],
        "upper": banded.upper[0],
        **({"y_mean": banded.mean, "y_sd": banded.sd} if noisy else {}),
    }
    return as_dataset(fitted, query.targets, variables, per_draw=False).assign_attrs(
        prob=float(prob), draws=f.draws
    )
