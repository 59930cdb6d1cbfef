"""``GaussMarkov`` and ``conditional``."""

import numpy as np
import pymc as pm
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import pymc_gaussmarkov as gm
from tests import oracle
from tests.helpers import draws_of, evaluate, fixed_model

CASE = oracle.CASES["brownian"]
X, Y, NOISE = oracle.messy_data()
NEW = np.array([11.0, -0.5, 4.4])


def test_a_centred_path_refuses_what_no_sampler_could_move():
    with pm.Model() as model:
        with pytest.raises(ValueError, match=r"pass centered=False"):
            gm.GaussMarkov("f", CASE.process(), X)
        with pytest.raises(
            ValueError, match=r"fixes the path at x = -1\.0 \(row 1\).*centered=False"
        ):
            gm.GaussMarkov("f", CASE.process(sigma0=0, sigma=pm.HalfNormal("s")), [2.0, -1.0])
        gm.GaussMarkov("f", CASE.process(), [1.0, 1.0], group=[0, 1])
    assert list(model.named_vars) == ["s", "f"]


@pytest.mark.slow
@pytest.mark.parametrize("sigma", [0.7, 1e-30])
def test_a_whitened_path_is_standard_normal_even_with_ties_and_a_known_start(sigma):
    x, white = np.array([3.0, -1.0, 3.0, 1.0]), np.array([-1.2, 0.5, 0.3])  # by distinct x
    with pm.Model() as model:
        gm.GaussMarkov("f", CASE.process(sigma0=0, sigma=sigma), x, centered=False)
    outputs = [model.logp(), model.dlogp(), *model.replace_rvs_by_values([model["f"]])]
    logp, gradient, f = model.compile_fn(outputs, mode="FAST_COMPILE")({"f_whitened__": white})
    assert_allclose(logp, stats.norm.logpdf(white).sum())
    assert_allclose(gradient, -white)
    steps = sigma * np.sqrt(2) * np.cumsum([0.5, 0.3])
    assert_allclose(f, CASE.m(x) + np.array([steps[1], 0, steps[1], steps[0]]))
    assert f[0] == f[2]
    assert_allclose(gm.conditional_moments({"f": f}, model=model).f_mean, f)


@pytest.mark.slow
def test_the_gradient_through_a_whitened_path():
    x = np.array([3.0, 0.5, 7.0, 1.0])
    with pm.Model() as model:
        f = gm.GaussMarkov("f", gm.Matern32(eta=1.0, ls=pm.Flat("ls")), x, centered=False)
        pm.Poisson("k", np.exp(f), observed=[1, 0, 4, 2])

    def dense(p):
        order = np.argsort(x)
        f = (
            np.linalg.cholesky(oracle.CASES["matern32"].C(x[order], x[order], eta=1.0, ls=p[0]))
            @ p[1:][order]
        )
        return (
            stats.norm.logpdf(p[1:]).sum()
            + stats.poisson(np.exp(f)).logpmf(np.array([1, 0, 4, 2])[order]).sum()
        )

    p = np.array([2.0, 0.3, -1.2, 0.8, 0.5])
    logp, gradient = model.compile_fn([model.logp(), model.dlogp()], mode="FAST_COMPILE")(
        {"ls": p[0], "f_whitened__": p[1:]}
    )
    assert_allclose(logp, dense(p), rtol=1e-11)
    assert_allclose(
        gradient, [(dense(p + h) - dense(p - h)) / 2e-6 for h in 1e-6 * np.eye(5)], rtol=1e-6
    )


@pytest.mark.slow
@pytest.mark.parametrize("dense", [False, True])
def test_conditional_has_the_posterior_law(dense):
    errors = np.diag(NOISE**2) + 0.1 * dense
    noise = {"noise_cov": errors} if dense else {"noise_sigma": NOISE}
    with pm.Model(coords={"new": NEW}) as model:
        y = gm.NoisyGaussMarkov(
            "y", CASE.process(sigma=pm.HalfNormal("sigma")), X, observed=Y, offset=0.3, **noise
        )
        f = gm.conditional("f", y, NEW, dims="new")
        pm.Deterministic("rise", f[0] - f[1])
        trace = draws_of(sigma=np.full((1, 1500), 0.5))
        draws = pm.sample_posterior_predictive(
            trace, var_names=["f", "rise"], random_seed=1, progressbar=False
        )
    draws = draws.posterior_predictive
    mean, cov = oracle.posterior(CASE, X, Y - 0.3, errors, NEW, sigma=0.5)
    oracle.assert_draws_match(draws.f.values[0], mean, cov)
    assert_array_equal(draws.rise, draws.f[..., 0] - draws.f[..., 1])
    logp = model.compile_fn(model.logp(f), mode="FAST_COMPILE")(
        {"sigma_log__": np.log(0.5), "f": np.cos(NEW)}
    )
    assert_allclose(logp, oracle.logp(np.cos(NEW), mean, cov), rtol=1e-9)
    assert_allclose(
        model.initial_point()["f"], oracle.posterior(CASE, X, Y - 0.3, errors, NEW, sigma=1.0)[0]
    )


@pytest.mark.slow
def test_conditional_follows_a_latent_panel():
    x, group, path = np.array([1.0, 2.0, 3.0]), [0, 1, 0], np.array([5.0, -5.0, 6.0])
    with pm.Model(coords={"g": ["a", "b"]}):
        f = gm.GaussMarkov("f", CASE.process(), x, group=group, group_dim="g")
        crossed = gm.conditional("crossed", f, pm.Data("new", [3.0, 2.0, 9.0]), dims=("g", "point"))
        gm.conditional("paired", "f", [2.0, 1.0], group=["b", "a"])
        trace = draws_of(f=(("chain", "draw", "row"), path[None, None]))
        pm.set_data({"new": [3.0, 2.0, 7.0]})
        draws = pm.sample_posterior_predictive(
            trace, var_names=["crossed", "paired"], random_seed=1, progressbar=False
        )
    assert_allclose(draws.posterior_predictive.paired[0, 0], [-5, 5])
    assert_allclose(draws.posterior_predictive.crossed.values[0, 0].diagonal(), [6, -5])
    assert evaluate(crossed).shape == (2, 3)


def test_conditional_refuses_replaced_data_and_points_outside_the_domain():
    with pm.Model():
        y = gm.NoisyGaussMarkov("y", CASE.process(), pm.Data("x", X), noise_sigma=1, observed=Y)
        with pytest.raises(ValueError, match="before x0"):
            gm.conditional("f", y, [-3.0])
        f = gm.conditional("f", y, NEW)
        for other in (X + 1, X[:3]):
            pm.set_data({"x": other})
            with pytest.raises(ValueError, match="'x' was replaced"):
                evaluate(f)
    with (
        fixed_model(CASE.process(), X, Y, noise_sigma=1),
        pytest.raises(ValueError, match=r"variable is 'z'.*\['y'\]"),
    ):
        gm.conditional("f", "z", NEW)
