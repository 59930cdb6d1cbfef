"""Forecasts of a variable that is observed through a latent path, each from a refit."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pymc as pm
from scipy.special import logsumexp

from pymc_gaussmarkov._distributions.reparametrize.model_graph import with_transforms
from pymc_gaussmarkov._distributions.transforms import Whitening
from pymc_gaussmarkov._methods import Windows
from pymc_gaussmarkov._posterior.held_out.likelihood import RowLikelihood
from pymc_gaussmarkov._posterior.read.fitted import Fitted
from pymc_gaussmarkov._reweighting.forecasts import hidden_after, refit
from pymc_gaussmarkov._support.graphs import substitute


def _fitted_only_to(likelihood: RowLikelihood, model: pm.Model, is_known: np.ndarray) -> pm.Model:
    """Return a copy of the model in which only these values of the variable count.

    Its path keeps every row, but loses any coordinates that were fitted to the later values.
    """
    path, name = likelihood.fitted, likelihood.name
    plain = with_transforms(model, {path.name: Whitening(path.spec)})
    earlier = pm.do(plain, {name: likelihood.y})
    twins = {old: earlier[key] for key, old in plain.named_vars.items() if key != name}
    (rv,) = substitute([plain[name]], twins, twins)
    density = pm.logp(rv, likelihood.y)[pm.math.constant(np.flatnonzero(is_known))].sum()
    pm.Potential(f"{name}_so_far", density, model=earlier)
    return earlier


def forecast_by_refitting(
    likelihood: RowLikelihood,
    others: Sequence[tuple[Fitted, Windows]],
    cutoff: int,
    is_known: np.ndarray,
    wanted: np.ndarray,
    prob: float,
    rng: np.random.Generator,
) -> np.ndarray:
    """Return the mean, the standard deviation, the band and the log density of each value."""
    fitted = likelihood.fitted
    earlier = _fitted_only_to(likelihood, hidden_after(fitted.model, others, cutoff), is_known)
    trace = refit(earlier, fitted.trace, rng)
    likelihood = RowLikelihood(replace(fitted, trace=trace), likelihood.rv)
    f = trace.flatten([trace.variable(fitted.model, fitted.rv)])[0][:, likelihood.rows]
    y = likelihood.draw(f, np.random.SeedSequence(rng.integers(2**63)))[:, wanted]
    logp, arrays = likelihood.bound()
    density = logsumexp(logp(f[:, None], trace.flatten(arrays))[:, 0, wanted], 0, 1 / trace.size)
    band = np.quantile(y, [(1 - prob) / 2, (1 + prob) / 2], axis=0, method="inverted_cdf")
    return np.array([y.mean(axis=0), y.std(axis=0), *band, density])
