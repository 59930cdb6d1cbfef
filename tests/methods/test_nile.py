"""The Nile, against statsmodels' local level model."""

from pathlib import Path

import numpy as np
import pymc as pm
import pytest
from numpy.testing import assert_allclose
from statsmodels.tsa.statespace.structural import UnobservedComponents

import pymc_gaussmarkov as gm
from tests.helpers import fixed_model, model_logp

YEAR, FLOW = np.loadtxt(
    Path(__file__).parents[2] / "examples/data/nile.csv", delimiter=",", skiprows=1
).T


def test_likelihood_and_smoother_are_those_of_the_local_level_model():
    theirs = UnobservedComponents(FLOW, "local level", loglikelihood_burn=0)
    theirs.ssm.initialize_known(np.array([1000.0]), np.array([[300.0**2]]))
    theirs.ssm.tolerance = 0  # no shortcut to the steady state
    expected = theirs.smooth([15099.0, 1469.0])
    process = gm.BrownianMotion(sigma=1469**0.5, mu0=1000, sigma0=300, x0=1871)
    model = fixed_model(process, YEAR, FLOW, noise_var=15099)
    result = gm.conditional_moments({}, model=model)
    assert_allclose(model_logp(model), expected.llf_obs.sum(), rtol=1e-11)
    assert_allclose(result.f_mean, expected.smoothed_state[0], rtol=1e-11)
    assert_allclose(result.f_var, expected.smoothed_state_cov[0, 0], rtol=1e-11)


@pytest.mark.slow
def test_maximum_likelihood_finds_the_known_variances():
    with pm.Model():
        level, noise = pm.HalfFlat("level", initval=1000), pm.HalfFlat("noise", initval=10_000)
        process = gm.BrownianMotion(sigma=level**0.5, mu0=0, sigma0=1e7, x0=1871)
        gm.NoisyGaussMarkov("flow", process, YEAR, noise_var=noise, observed=FLOW)
        best = pm.find_MAP(progressbar=False, tol=1e-13)
        assert gm.conditional_moments(best, [1900]).f_mean.dims == ("x",)
    assert_allclose([best["noise"], best["level"]], [15099, 1469], rtol=1e-3)
