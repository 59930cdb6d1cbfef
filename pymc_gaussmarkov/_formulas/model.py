"""``from_formula``."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pymc as pm

from pymc_gaussmarkov._distributions.distributions import add_variable
from pymc_gaussmarkov._formulas import families
from pymc_gaussmarkov._formulas.design import ROW, Formula
from pymc_gaussmarkov._priors.hyperpriors import Hyperpriors, unused


def from_formula(
    formula: str, data: Any, *, family: str = "gaussian", priors: Mapping[str, Any] | None = None
) -> pm.Model:
    """A model from a formula and a table, with priors that are scaled to the data.

    ================================= ==========================================================
    Written                           Means
    ================================= ==========================================================
    ``a + a:b + C(k) + offset(e)``    As in Bambi. They are one ``Regression``, named ``fixed``.
    ``(1 + a | id)``                  Correlated effects for each group
    ``walk(t)``                       A Brownian motion with an unknown drift
    ``trend(t)``                      A walk, a drift, and a slope that wanders and fades
    ``season(t, period, harmonics)``  A season that may drift
    ``ar(t)``                         Departures that fade: a ``Matern12``
    ``arima(t, p, d, q, P, D, Q, m)`` An ``ARIMA``, whose season has the period m
    ``s(z)``                          A cubic smoothing spline, reported less its mean
    ``walk(t, by=z)``                 A changing coefficient of z, or a path for each label
    ``(walk(t) | id)``                A path for each group
    ================================= ==========================================================

    A path's name, for ``component=`` and its hyperpriors, is its function's, or its ``name=``.
    Where a function is used on several columns, the name has the column too, as ``s_age`` does.
    Paths may lie along different columns, of which one is the variable's x. A smooth of another
    that has over 200 values rounds it to 100.
    Dates count in the unit of their own spacing, and a period may be a duration such as
    ``'1Y'``.

    Parameters
    ----------
    formula : str
        Such as ``"sales ~ trend(week) + season(week, '1Y') + price + (1 | store)"``.
    data : DataFrame
        A pandas or polars table. Rows without a response are kept, and predicted.
    family : {"gaussian", "poisson", "negativebinomial", "bernoulli", "binomial"}
        The likelihood, with a log or a logit link. The binomial's response is
        ``p(successes, trials)``.
    priors : dict, optional
        From the name of a variable or a fixed effect to a number or a ``.dist()``. Print the model
        to see the names and the defaults.

    Returns
    -------
    Model
        An ordinary one. Fit it with :func:`sample`, and then call :func:`predict`. Unless it is
        Gaussian, its linear predictor is the latent path ``f``, which leaves out the offset.
    """
    if not isinstance(priors, Mapping | None):
        raise TypeError(f"priors is a {type(priors).__name__}; pass a dict from names to priors")
    design = Formula(formula, data, family, priors or {})
    with pm.Model(coords={ROW: design.rows.index}, model=None) as model:
        hyperpriors = Hyperpriors(model, design.name, design.stated)
        arguments = design.arguments(hyperpriors, design.factors)
        alpha = families.shape_parameter(family, hyperpriors)
        hyperpriors.refuse_unknown()
        hyperpriors.add_to(model)
        if family == "gaussian":
            add_variable(design.name, arguments, design.y, dims=ROW)
            return model
        name = unused("f", {design.name, arguments.group_dim, *model.coords})
        predictor = add_variable(name, arguments, None, centered=False, dims=ROW)
        if design.parsed.offsets:
            predictor += design.rows.offset
        seen, dim = np.flatnonzero(~np.isnan(design.y)), ROW
        if len(seen) < len(design.y):
            model.add_coord(dim := f"{design.name}_observed", design.rows.index[seen])
            predictor = predictor[seen]
        trials, y = design.trials(design.columns)[seen], design.y[seen].astype(np.int64)
        families.observe(family, design.name, predictor, trials, alpha, observed=y, dims=dim)
    return model
