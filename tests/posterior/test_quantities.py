"""Slopes, and values at new points that are themselves uncertain."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

import pymc_gaussmarkov as gm
from tests import oracle
from tests.helpers import INTERPRETED, draws_of, fixed_model, mostly_slow
from tests.hierarchy import At, example

X, Y, NOISE = oracle.messy_data()
NEW = np.array([11.5, -0.7, 4.4, 0.01])
CASES = oracle.CASES
SMOOTH = {
    **{k: CASES[k] for k in ("matern32", "matern52", "underdamped", "overdamped", "integrated")},
    **{k: CASES[k] for k in ("integrated_ou", "constant", "periodic", "fading")},
    "sum": oracle.summed(trend=CASES["integrated"], wiggle=CASES["matern32"]),
}


def slopes_of(case, x):
    """The mean of f′ at x, its variance, and its covariance with f(X), by differentiation."""

    def cov(low, high):
        return case.cov(jnp, low, high, **case.parameters) + 0.0 * (low + high)

    def cross(a, b):
        return jnp.where(a < b, jax.grad(cov, 0)(a, b), jax.grad(cov, 1)(b, a))

    def at(a):
        mean = jax.grad(lambda a: case.m(a, jnp))(a)
        return mean, jax.grad(jax.grad(cov, 0), 1)(a, a), jax.vmap(cross, (None, 0))(a, X)

    return map(np.asarray, jax.jit(jax.vmap(at))(x))


@pytest.mark.parametrize("name", mostly_slow(SMOOTH, "matern32", "integrated_ou"))
def test_slopes_agree_with_the_differentiated_covariance(name):
    case = SMOOTH[name]
    model = fixed_model(case.process(), X, Y, noise_sigma=NOISE)
    prior, variance, cross = slopes_of(case, NEW)
    total = case.C(X, X) + np.diag(NOISE**2)
    mean, cov = oracle.lemma1(Y, case.m(X), total, prior, np.diag(variance), cross)
    result = gm.conditional_moments({}, NEW, model=model, derivative=1)
    assert_allclose(result.to_dataarray(), [mean, np.diag(cov)], rtol=1e-9, atol=1e-11)
    drawn = gm.sample_conditional(
        draws_of(draws=4000), NEW, model=model, derivative=1, noisy=False, random_seed=1
    )
    for i, slopes in enumerate(drawn.predictions.y_latent.values[0].T):
        oracle.assert_draws_match(slopes[:, None], mean[[i]], cov[[i]][:, [i]])


def differences(function, x, step=1e-5):
    return (function(x + step) - function(x - step)) / (2 * step)


@pytest.mark.slow
@pytest.mark.usefixtures("route")
def test_slopes_in_a_hierarchy_hold_the_loadings_fixed():
    h = example()
    smooth = {"effect": CASES["matern52"], "own": CASES["integrated_ou"]}
    h = type(h)(h.terms | smooth, h.shared, h.rows, h.y, h.noise, h.groups)
    group, loadings = np.array([0, 4, 1, 3]), {"effect": NEW, "slope": 2.0}
    expected = differences(lambda x: h.posterior(At(x, group, loadings))[0], NEW)
    with h.model():
        found = gm.conditional_summary({}, NEW, group=group, loadings=loadings, derivative=1)
        f = gm.conditional("f", "y", NEW, group=group, loadings=loadings, derivative=1)
    assert_allclose(found.f_mean, expected, atol=1e-6)
    draws = pm.draw(
        pm.distributions.shape_utils.change_dist_size(f, 3000), random_seed=1, mode=INTERPRETED
    )
    assert_allclose(draws.std(axis=0), found.f_sd, rtol=0.07)


class Curved(gm.Process):
    """An integrated Brownian motion of a user's, around a mean that the kernels cannot compute."""

    height: float

    def mean(self, x):
        return self.height * pt.tanh(x / 4)

    def transition(self, x, x_next):
        h = x_next - x
        return [[1, h], [0, 1]], [[h**3 / 3, h**2 / 2], [h**2 / 2, h]]

    def state_cov(self, x):
        return self.transition(-2.0, x)[1]


@pytest.mark.slow
@pytest.mark.parametrize("noise", [{"noise_sigma": NOISE}, {"noise_cov": np.diag(NOISE**2) + 0.1}])
def test_the_slope_of_a_subclass_includes_that_of_its_mean(noise):
    with fixed_model(Curved(height=3.0), X, Y, **noise):
        expected = differences(lambda x: gm.conditional_moments({}, x).f_mean.values, NEW)
        assert_allclose(gm.conditional_moments({}, NEW, derivative=1).f_mean, expected, atol=1e-7)


def test_the_slope_on_dates_is_per_time_unit():
    dates = pd.Timestamp("2020-01-01") + pd.to_timedelta([0, 7, 14], unit="D")
    line = gm.IntegratedBrownianMotion(sigma=0, mu0=0, sigma0=10, slope_sigma0=10)
    with fixed_model(line, dates, [1, 4, 7], noise_sigma=1e-6, time_unit="W"):
        assert_allclose(gm.conditional_moments({}, "2020-06-01", derivative=1).f_mean, 3)
        assert_allclose(gm.conditional_moments({}, given="others", derivative=1).f_mean, 3)


@pytest.mark.parametrize(
    "name",
    mostly_slow(
        ["brownian", "matern12", "bridge", "seasonal", "product", "custom", "subclass"], "brownian"
    ),
)
def test_a_rough_term_has_no_slope_and_is_named(name):
    process = CASES[name].process(name="rough") + CASES["matern32"].process(name="smooth")
    with fixed_model(process, X, Y, noise_sigma=NOISE):
        with pytest.raises(ValueError, match=r"the term 'rough' \(.*\) is rough"):
            gm.conditional_moments({}, NEW, derivative=1)
        assert gm.conditional_moments({}, NEW, derivative=1, component="smooth").f_var.min() > 0
        with pytest.raises(ValueError, match="derivative is 2"):
            gm.conditional_moments({}, NEW, derivative=2)


@pytest.mark.slow
def test_noise_that_varies_is_forecast_through_a_conditional():
    x, level = np.arange(5.0), gm.Matern12(eta=0.5, ls=4, mu=-1)
    trace = draws_of(log_sd=(("chain", "draw", "row"), np.full((2, 1000, 5), 1.0)))
    with pm.Model():
        log_sd = gm.GaussMarkov("log_sd", level, x)
        gm.NoisyGaussMarkov("y", gm.Constant(sigma=0), x, noise_sigma=pt.exp(log_sd), observed=x)
        ahead = {"x": [5.0, 12.0], "var_name": "y"}
        noise = pt.exp(gm.conditional("ahead", log_sd, ahead["x"]))
        drawn = gm.sample_conditional(trace, **ahead, noise_sigma=noise, random_seed=1).predictions
        lazy = gm.sample_conditional(trace, **ahead, noise_sigma=noise, random_seed=1, chunks=300)
        band = gm.conditional_summary(trace, **ahead, noisy=True, noise_sigma=noise)
        with pytest.raises(ValueError, match="'own', a conditional of this same path"):
            gm.sample_conditional(
                trace, **ahead, noise_sigma=1, offset=gm.conditional("own", "y", ahead["x"])
            )
    kept = np.exp(-np.array([1, 8]) / 4)
    expected = np.exp(-1 + 2 * kept + 0.25 * (1 - kept**2))  # the root of E exp(2 log_sd)
    assert_allclose(band.y_sd, expected, rtol=0.05)
    assert_allclose(drawn.y.std(("chain", "draw")), expected, rtol=0.1)
    assert_array_equal(lazy.predictions.y, drawn.y)


def test_values_at_new_points_may_be_draws():
    trace, rng = draws_of(chains=2, draws=3), np.random.default_rng(0)
    values = xr.DataArray(rng.normal(size=(4, 3, 2, 2)), dims=("ahead", "draw", "chain", "g"))
    values = values.assign_coords(draw=range(3), g=["b", "a"])
    process, x = CASES["matern12"].process(name="f"), xr.DataArray(NEW, dims="ahead")
    panel = {"group": np.arange(21) % 2, "group_dim": "g", "coords": {"g": ["a", "b"]}}
    with fixed_model(process, X, Y, noise_sigma=NOISE, **panel):
        drawn = gm.sample_conditional(
            trace, x, offset=values, noise_sigma=0, random_seed=1
        ).predictions
        plain = gm.conditional_moments(trace, x)
        loaded = gm.conditional_moments(trace, x, loadings={"f": values.isel(g=0, drop=True)})
        for wrong in (values.isel(draw=[1, 0, 2]), values.isel(chain=[0]), values.isel(chain=0)):
            with pytest.raises(ValueError, match="offset has other draws than idata"):
                gm.sample_conditional(trace, x, offset=wrong, noise_sigma=0)
    assert_allclose(drawn.y - drawn.y_latent - values, 0, atol=1e-12)
    assert_allclose(loaded.f_mean - plain.f_mean * values.isel(g=0, drop=True), 0, atol=1e-12)


def test_the_path_alone_needs_no_noise_or_offset():
    with fixed_model(CASES["matern12"].process(), X, Y, noise_sigma=NOISE, offset=X):
        alone = gm.sample_conditional({}, NEW, noisy=False, random_seed=1).predictions
        both = gm.sample_conditional({}, NEW, offset=0, noise_sigma=1, random_seed=1).predictions
        with pytest.raises(ValueError, match="leave out noisy=False"):
            gm.sample_conditional({}, NEW, noisy=False, offset=0)
    assert list(alone.data_vars) == ["y_latent"]
    assert_array_equal(alone.y_latent, both.y_latent)


@pytest.mark.parametrize("ls", [0.05, 5e-5])
def test_a_slope_does_not_depend_on_where_the_zero_of_x_is(ls):
    x, rate = 1.7e9 + ls / 5 * np.arange(30), np.sqrt(3) / ls
    y, r = np.sin((x - x[0]) / ls), rate * np.subtract.outer(x, x)
    weights = np.linalg.solve((1 + abs(r)) * np.exp(-abs(r)) + 0.01 * np.eye(30), y)
    with pm.Model():
        gm.NoisyGaussMarkov("y", gm.Matern32(eta=1, ls=ls), x, noise_sigma=0.1, observed=y)
        found = gm.conditional_moments({}, derivative=1).f_mean
    assert_allclose(found, -rate * r * np.exp(-abs(r)) @ weights, rtol=1e-8)
