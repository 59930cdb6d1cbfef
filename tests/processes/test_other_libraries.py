import celerite2
import numpy as np
import pymc as pm
import pytest
from numpy.testing import assert_allclose
from pymc.gp import cov, mean
from scipy.interpolate import make_smoothing_spline

import pymc_gaussmarkov as gm
from tests import oracle
from tests.helpers import INTERPRETED, evaluate, fixed_model, model_logp

RNG = np.random.default_rng(3)
X = np.sort(RNG.uniform(0, 10, 30))
Y = np.sin(X) + RNG.normal(0, 0.3, 30)
NEW = np.linspace(-1, 12, 14)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("kernel", "level"),
    [
        (lambda s: s**2 * cov.Matern12(1, 2 * s), lambda s: mean.Zero()),
        (lambda s: cov.Matern32(1, ls_inv=s) * 2.0, lambda s: mean.Constant(s)),
        (lambda s: s * cov.Matern52(1, ls=[2.0]), lambda s: mean.Zero()),
        (
            lambda s: s * (cov.Exponential(1, 3.0) + cov.Constant(s)) + 0.5,
            lambda s: mean.Linear(np.array([0.1]), s) + mean.Constant(0.2),
        ),
    ],
)
def test_from_gp_agrees_with_pm_gp_marginal_hyperpriors_included(kernel, level):
    with pm.Model() as theirs:
        s = pm.HalfNormal("s")
        gp = pm.gp.Marginal(cov_func=kernel(s), mean_func=level(s))
        gp.marginal_likelihood("y", X[:, None], Y, sigma=0.3, jitter=0)
        moments = gp._predict_at(NEW[:, None], diag=True, jitter=0)
    with pm.Model() as ours:
        t = pm.HalfNormal("s")
        gm.NoisyGaussMarkov(
            "y", gm.from_gp(kernel(t), level(t)), X[:, None], noise_sigma=0.3, observed=Y
        )
    found, expected = (
        m.compile_fn([m.logp(), m.dlogp()], mode="FAST_COMPILE")({"s_log__": 0.2})
        for m in (ours, theirs)
    )
    # pm.gp puts every distance at 1e-6 or more. A rough kernel feels that on each of the 30 rows.
    assert_allclose(np.hstack(found), np.hstack(expected), atol=30 * 1e-6 / 0.3**2)
    result = gm.conditional_moments({"s": 1.3}, NEW, model=ours)
    for name, tensor in zip(("f_mean", "f_var"), moments, strict=True):
        assert_allclose(result[name], tensor.eval({s: 1.3}, mode=INTERPRETED), atol=1e-5)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((cov.ExpQuad(1, 1.0),), "ExpQuad"),
        ((cov.Matern12(1, 1.0) + cov.WhiteNoise(1.0),), "WhiteNoise"),
        ((cov.Matern12(1, 1.0) * cov.RatQuad(1, 1.0, 1.0),), "RatQuad"),
        ((cov.Matern12(2, 1.0),), "input_dim=1"),
        ((cov.Matern12(1, 1.0) * np.eye(3),), "only scalars"),
        ((cov.Matern12(1, 1.0) * -1.0,), "negative"),
        ((cov.Matern12(1, 1.0), mean.Constant(1) * mean.Constant(2)), "Prod"),
    ],
)
def test_from_gp_refuses_the_rest_by_name(arguments, message):
    with pytest.raises(ValueError, match=message):
        gm.from_gp(*arguments)


@pytest.mark.slow
@pytest.mark.parametrize("quality", [0.1, 0.45, 0.7, 25.0])
def test_the_oscillator_is_celerite2s_sho_term(quality):
    gp = celerite2.GaussianProcess(
        celerite2.terms.SHOTerm(sigma=1.2, rho=5.0, Q=quality), t=X, yerr=0.3
    )
    model = fixed_model(
        gm.DampedOscillator(eta=1.2, period=5.0, quality=quality), X, Y, noise_sigma=0.3
    )
    result = gm.conditional_moments({}, NEW, model=model)
    assert_allclose(model_logp(model), gp.log_likelihood(Y), rtol=1e-10)
    assert_allclose(
        [result.f_mean, result.f_var], gp.predict(Y, NEW, return_var=True), rtol=1e-8, atol=1e-11
    )


def test_integrated_brownian_motion_is_the_smoothing_spline():
    process = gm.IntegratedBrownianMotion(sigma=0.5, mu0=0, sigma0=1e8, slope_sigma0=1e8)
    inside = np.linspace(X[0], X[-1], 50)
    result = gm.conditional_moments({}, inside, model=fixed_model(process, X, Y, noise_sigma=0.3))
    assert_allclose(
        result.f_mean, make_smoothing_spline(X, Y, lam=(0.3 / 0.5) ** 2)(inside), atol=1e-8
    )


@pytest.mark.slow
def test_a_sum_with_a_component_is_the_papers_correlated_errors():
    x, y, noise = oracle.messy_data()
    trend, errors = (
        oracle.CASES["brownian"].process(name="trend"),
        gm.Matern12(eta=0.6, ls=0.8, name="errors"),
    )
    linear = fixed_model(trend + errors, x, y, noise_sigma=noise)
    dense = fixed_model(trend, x, y, noise_cov=evaluate(errors.cov(x)) + np.diag(noise**2))
    assert_allclose(model_logp(linear), model_logp(dense), rtol=1e-10)
    for arguments in ({"x": NEW}, {"given": "others"}, {"given": "past"}):
        found = gm.conditional_moments({}, model=linear, component="trend", **arguments)
        assert_allclose(
            found.to_dataarray(),
            gm.conditional_moments({}, model=dense, **arguments).to_dataarray(),
            rtol=1e-9,
        )
