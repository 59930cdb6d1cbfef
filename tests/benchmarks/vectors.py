"""Vector terms: a VAR beside pymc-extras' state-space module, and many copies of a term."""

from functools import partial

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
from pymc_extras.statespace import BayesianVARMAX

import pymc_gaussmarkov as gm
from tests.benchmarks.common import compare
from tests.benchmarks.speed import agree_and_time

SERIES, STEPS, LAGS = list("abcd"), 500, 2
Y = np.random.default_rng(0).normal(size=(STEPS, len(SERIES)))


def gradient_of(likelihood, noisy):
    """``likelihood(ar, chol, noise)``, with each entry of ar and of the factor unknown."""
    with pm.Model() as model:
        ar, lower = pm.Normal("ar", shape=(LAGS, 4, 4)), pm.Normal("lower", shape=10)
        chol = pt.eye(4) + pm.math.expand_packed_triangular(4, lower)
        likelihood(ar, chol, 0.3 + pm.Normal("noise", shape=4) ** 2 if noisy else None)
    function = model.logp_dlogp_function(ravel_inputs=True, mode="NUMBA")._pytensor_function
    function.trust_input = True
    return partial(function, np.random.default_rng(1).normal(0, 0.1, 42 + 4 * noisy))


def ours(ar, chol, noise):
    x, series = np.arange(STEPS).repeat(4), np.tile(np.arange(4), STEPS)
    rows = {"loadings": {"var": series}, "noise_sigma": 0 if noise is None else noise[series]}
    gm.NoisyGaussMarkov("y", gm.VAR(ar=ar, chol=chol, name="var"), x, observed=Y.ravel(), **rows)


def state_space(kind, ar, chol, noise):
    options = {"stationary_initialization": True, "measurement_error": noise is not None}
    options |= {"filter_type": kind, "cov_jitter": 0.0, "verbose": False}
    space = BayesianVARMAX(order=(LAGS, 0), endog_names=SERIES, **options)
    values = {"x0": pt.zeros(4 * LAGS), "ar_params": ar.transpose(1, 0, 2)}
    values |= {"state_cov": chol @ chol.T, "sigma_obs": noise}
    for name in space.param_names:
        pm.Deterministic(name, values[name])
    space.build_statespace_graph(pd.DataFrame(Y, columns=SERIES))


def var(options):
    """logp and gradient of a VAR(2) of four series, 500 steps"""
    for noisy in (False, True):
        functions = {"ours": gradient_of(ours, noisy)}
        for kind in ("standard", "convergent"):
            functions[f"statespace ({kind})"] = gradient_of(partial(state_space, kind), noisy)
        # The convergent filter only approximates the gradient.
        times = agree_and_time(functions, 1e-5, {"statespace (convergent)": 0.05})
        compare("with measurement error" if noisy else "without", times, "5×; aim 20×")
