import numpy as np
import pymc as pm
import pytest

import pymc_gaussmarkov as gm
from tests.posterior.fitted import CASE, X, Y, trace_of


@pytest.fixture
def model():
    with pm.Model(coords={"row": [f"r{i}" for i in range(len(X))]}) as model:
        log_sigma, beta = pm.Normal("log_sigma"), pm.Normal("beta", shape=2)
        process = CASE.process(sigma=pm.Deterministic("sigma", np.exp(log_sigma)), mu=beta.sum())
        gm.NoisyGaussMarkov(
            "y", process, X, noise_sigma=pm.HalfNormal("noise"), observed=Y, dims="row"
        )
    return model


@pytest.fixture
def idata(model):
    return trace_of(model)
