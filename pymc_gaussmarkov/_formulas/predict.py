"""``predict``."""

from __future__ import annotations

from typing import Any

import numpy as np
import pymc as pm
import xarray as xr

from pymc_gaussmarkov._distributions.random_variable import MarkovRV
from pymc_gaussmarkov._formulas import families
from pymc_gaussmarkov._formulas.design import ROW, Formula
from pymc_gaussmarkov._formulas.tables import read_table
from pymc_gaussmarkov._posterior.choose.query import Observation, Query, ask
from pymc_gaussmarkov._posterior.condition.blocks import over_all_draws
from pymc_gaussmarkov._posterior.condition.draws import draw_reader
from pymc_gaussmarkov._posterior.condition.predictors import PathMoments
from pymc_gaussmarkov._posterior.condition.summary import check_probability, summarise
from pymc_gaussmarkov._posterior.coordinates import attributes, labelled
from pymc_gaussmarkov._posterior.read.belonging import require_fitted_model
from pymc_gaussmarkov._posterior.read.density import evaluated
from pymc_gaussmarkov._posterior.read.fitted import read_fitted
from pymc_gaussmarkov._priors.hyperpriors import storable, unused
from pymc_gaussmarkov._support.pymc_internals import require_model

_RESULTS = ("y_mean", "y_sd", "lower", "upper", "f_mean", "f_sd")
_FEWEST_COUNTS = 4000  # drawn for each row, so a short trace's draws serve several times
_NUMBERS_AT_ONCE = 2**23  # draws × rows of counts, of which SciPy holds a dozen copies


def predict(
    idata: Any,
    data: Any = None,
    *,
    model: pm.Model | None = None,
    prob: float = 0.9,
    random_seed: Any = None,
    progressbar: bool = True,
) -> xr.Dataset:
    """Predict a table's rows with a model from :func:`from_formula`.

    Centring and coding are the fit's. A group that is new gets its prior, and a level of a fixed
    effect that is new is refused.

    Parameters
    ----------
    idata, model, progressbar
        As for :func:`conditional_moments`.
    data : DataFrame, optional
        A table with the columns of the formula's right side. By default, the fitted one.
    prob : float, default 0.9
        The probability of the equal-tailed band.
    random_seed : int or Generator, optional
        For the band of counts, which comes from random draws.

    Returns
    -------
    Dataset
        ``y_mean``, ``y_sd``, ``lower`` and ``upper`` of a new observation, and ``f_mean`` and
        ``f_sd`` of the linear predictor with its offset, along ``row``. The table's columns are
        its coordinates, so ``.to_dataframe()`` gives it back with those six beside them. The
        attribute ``draws`` says how many it took, as for :func:`conditional_summary`.
    """
    check_probability(prob)
    model = require_model(model)
    paths = (rv for rv in model.root.basic_RVs if isinstance(rv.owner.op, MarkovRV))
    if (rv := next((rv for rv in paths if rv.owner.op.spec.design), None)) is None:
        raise ValueError(
            "model is not from gm.from_formula, so it cannot read a table; use "
            "gm.conditional_summary(noisy=True), or gm.predictive_model"
        )
    fitted, design = read_fitted(idata, model, rv), rv.owner.op.spec.design
    require_fitted_model(fitted.trace, fitted.model, rv)  # many formulas have the same variables
    table = design.table if data is None else read_table(data)
    columns = design.columns if data is None else design.read_columns(table)
    points, offset = None if data is None else table, design.offset(columns)
    if design.family == "gaussian":
        query = ask(fitted, points, observation=Observation())
        y, f = summarise([query, query.without_observation()], [prob], progressbar)
        draws = y.draws
        found = np.array([y.mean, y.sd, y.lower[0], y.upper[0], f.mean + offset, f.sd])
    else:
        query, draws = ask(fitted, points, random_seed=random_seed), fitted.trace.size
        found = _counts(query, design, offset, design.trials(columns), prob, progressbar)
    results = np.full((len(_RESULTS), len(table)), np.nan)
    results[:, design.is_kept if data is None else slice(None)] = found
    coords = {ROW: labelled(ROW, table.index)}
    for name in table.columns:
        coords[unused(storable(str(name)), {*_RESULTS, *coords})] = labelled(ROW, table[name])
    variables = {name: (ROW, values) for name, values in zip(_RESULTS, results, strict=True)}
    return xr.Dataset(variables, coords, attributes() | {"prob": float(prob), "draws": draws})


def _counts(
    query: Query,
    design: Formula,
    offset: np.ndarray,
    trials: np.ndarray,
    prob: float,
    progressbar: bool,
) -> np.ndarray:
    """Return the results for a family of counts, from one predictor and one count for each draw."""
    model, trace, rng = query.fitted.model, query.fitted.trace, np.random.default_rng(query.seed)
    alpha = None
    if design.family == "negativebinomial":
        likelihood = model[design.name]
        alpha = evaluated(model, trace, [likelihood.owner.op.dist_params(likelihood.owner)[0]])[0]
        alpha = alpha.reshape(trace.size, 1)
    (reader, arrays), parts = draw_reader(query), []
    repeats = -(-_FEWEST_COUNTS // trace.size)
    stretches = -(-query.size * trace.size * repeats // _NUMBERS_AT_ONCE)
    for rows in np.array_split(np.arange(query.size), min(stretches, query.size)):
        options: dict[str, Any] = {"description": "Predicting ...", "progressbar": progressbar}
        moments = over_all_draws(PathMoments(query.only(rows), reader), trace, arrays, **options)
        mean, variance = (moment.reshape(trace.size, -1) for moment in moments)
        normals = rng.standard_normal((repeats, *mean.shape))
        law = families.law(
            design.family, mean + offset[rows] + np.sqrt(variance) * normals, trials[rows], alpha
        )
        means, variances = law.stats()
        levels = [(1 - prob) / 2, (1 + prob) / 2]
        band = np.quantile(law.rvs(normals.shape, rng), levels, axis=(0, 1), method="inverted_cdf")
        y = means.mean(axis=(0, 1)), np.sqrt(variances.mean(axis=(0, 1)) + means.var(axis=(0, 1)))
        f = mean.mean(axis=0) + offset[rows], np.sqrt(variance.mean(axis=0) + mean.var(axis=0))
        parts.append([*y, *band, *f])
    return np.concatenate(parts, axis=1)
