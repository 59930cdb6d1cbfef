"""The likelihoods of a formula, by Bambi's names."""

from __future__ import annotations

import logging
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
from pytensor.tensor import TensorVariable
from scipy import special, stats

from pymc_gaussmarkov._inputs.arrays import refuse_rows, to_floats
from pymc_gaussmarkov._inputs.groups import categories_of
from pymc_gaussmarkov._inputs.labels import distinct_labels, listed
from pymc_gaussmarkov._inputs.vectors import holds_labels
from pymc_gaussmarkov._priors.hyperpriors import Hyperpriors, nearest

FAMILIES = ("gaussian", "poisson", "negativebinomial", "bernoulli", "binomial")
ALPHA = "alpha"  # the negative binomial's shape
_log = logging.getLogger("pymc.gaussmarkov")


def check_family(family: Any, has_trials: bool) -> None:
    if not isinstance(family, str) or family not in FAMILIES:
        raise ValueError(
            f"family is {family!r}, and not one of {FAMILIES}; {nearest(family, FAMILIES)}"
        )
    if has_trials != (family == "binomial"):
        raise ValueError(
            f"family is {family!r}, but only the binomial has the response p(successes, trials), "
            "and it needs that; change one of them"
        )


def read_response(values: Any, success: Any, family: str, name: str) -> np.ndarray:
    """Return the response as numbers, with NaN where there is none."""
    if success is None and not (family == "bernoulli" and holds_labels(values)):
        numbers = to_floats(values, name)
        refuse_rows(np.isinf(numbers), numbers, name, "infinite", "mend it, or make it missing")
        return numbers
    column, is_missing = np.asarray(values, dtype=object), np.asarray(pd.isna(values))
    labels = [str(label) for label in distinct_labels(column, categories_of(values), name)]
    if success is None and len(labels) == 2:
        _log.info("The model is of the chance that %s is %r", name, success := labels[1])
    if str(success) not in labels:
        raise ValueError(
            f"{name} has the labels {listed(labels)}; say which is a success, as in "
            f"{name}[{labels[-1]!r}] ~ ..."
        )
    return np.where(is_missing, np.nan, column.astype(str) == str(success))


def check_counts(y: np.ndarray, trials: np.ndarray, family: str, name: str) -> None:
    most, kind = (np.inf, "count") if family in FAMILIES[1:3] else (trials, "number of successes")
    fix = (
        f"the family {family!r} takes whole numbers from 0"
        + " to the trials" * (family == "binomial")
        + " to 1" * (family == "bernoulli")
    )
    refuse_rows((y < 0) | (y > most) | (y % 1 > 0), y, name, f"no {kind}", fix)


def typical_predictor(family: str, y: np.ndarray, trials: np.ndarray, offset: np.ndarray) -> float:
    """Return the constant that would fit the data beside the offset."""
    if family in FAMILIES[1:3]:
        return float(np.log(y.sum() + 0.5) - special.logsumexp(offset))
    return float(special.logit((y.sum() + 0.5) / (trials.sum() + 1)) - offset.mean())


def shape_parameter(family: str, priors: Hyperpriors) -> TensorVariable | None:
    """Return the negative binomial's alpha, which is likely from 0.1 to 400, or else None."""
    return priors.choose(ALPHA, pm.LogNormal.dist(2, 2)) if family == "negativebinomial" else None


def observe(
    family: str, name: str, predictor: TensorVariable, trials: np.ndarray, alpha: Any, **kwargs: Any
) -> None:
    if family == "poisson":
        pm.Poisson(name, pm.math.exp(predictor), **kwargs)
    elif family == "negativebinomial":
        pm.NegativeBinomial(name, mu=pm.math.exp(predictor), alpha=alpha, **kwargs)
    elif family == "bernoulli":
        pm.Bernoulli(name, logit_p=predictor, **kwargs)
    else:
        pm.Binomial(name, trials.astype(np.int64), logit_p=predictor, **kwargs)


def law(family: str, predictor: np.ndarray, trials: np.ndarray, alpha: Any) -> Any:
    """Return the distribution of the response at values of the linear predictor, as SciPy's."""
    if family not in FAMILIES[1:3]:
        return stats.binom(trials.astype(np.int64), special.expit(predictor))
    mean = np.exp(np.minimum(predictor, 35))  # beyond which counts could not be drawn in 64 bits
    return stats.poisson(mean) if alpha is None else stats.nbinom(alpha, alpha / (alpha + mean))
