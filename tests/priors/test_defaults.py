"""What is left out gets a prior, and results then do not depend on any unit or origin."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import pymc_gaussmarkov as gm
from tests import oracle
from tests.helpers import evaluate, fixed_model, model_logp, mostly_slow

RNG = np.random.default_rng(0)
X, Z, GROUP = np.arange(24.0), RNG.normal(size=(24, 2)), np.array(["b", "a", "c"] * 8)
Y = np.sin(X / 2) + Z[:, 0] + RNG.normal(0, 0.3, 24)


def at_typical_values(model):
    """The model with each hyperparameter at the same quantile of its prior."""
    point = {rv.name: evaluate(pm.icdf(rv, np.full(rv.type.shape, 0.4))) for rv in model.free_RVs}
    return point, float(evaluate(pm.do(model, point).logp()))


def build(process, x=X, y=Y, **arguments):
    with pm.Model() as model:
        gm.NoisyGaussMarkov("y", process, x, observed=y, **arguments)
    return model


def test_the_shortest_model_is_a_wide_walk_from_the_first_x():
    model, change = build(gm.BrownianMotion(), X + 1871), np.sqrt(np.mean(np.diff(Y) ** 2))
    point, logp = at_typical_values(model)
    size = stats.halfnorm.ppf(0.4) * change
    assert point == pytest.approx({"brownian_motion_sigma": size, "noise_sigma": size})
    cov = (10 * Y.std()) ** 2 + size**2 * (np.minimum.outer(X, X) + np.eye(24))
    assert_allclose(logp, oracle.logp(Y, np.full(24, Y.mean()), cov))


PROCESSES = {
    "walk": lambda unit: gm.BrownianMotion(),
    "spline": lambda unit: gm.IntegratedBrownianMotion(),
    "track": lambda unit: gm.IntegratedOrnsteinUhlenbeck(),
    "bridge": lambda unit: gm.BrownianBridge(),
    "fading": lambda unit: gm.Matern12(),
    "sum": lambda unit: gm.Matern32() + gm.OrnsteinUhlenbeck() + gm.WhiteNoise(),
    "cycle": lambda unit: gm.DampedOscillator(period=5 * unit),
    "season": lambda unit: gm.Seasonal(period=6 * unit) + gm.Constant(),
    "product": lambda unit: gm.Periodic(period=12 * unit) * gm.Matern12(),
    "arma": lambda unit: gm.ARMA(order=(2, 1), step=unit),
    "arima": lambda unit: gm.ARIMA(order=(0, 1, 1), seasonal_order=(1, 0, 0, 4), step=unit),
}


@pytest.mark.parametrize("name", mostly_slow(PROCESSES, "walk", "fading"))
@pytest.mark.parametrize("group", mostly_slow([None, "panel"], None))
def test_results_do_not_depend_on_units_or_origins(name, group):
    found, rows = [], {"group": GROUP} if group else {}
    for unit, origin, size, level in [(1, 0, 1, 0), (30, 5000, 1e-3, 40)]:
        model = build(PROCESSES[name](unit), origin + unit * X, level + size * Y, **rows)
        point, logp = at_typical_values(model)
        f = gm.conditional_moments(point, origin + unit * X[[3, 23]], model=model)
        found.append([logp + 24 * np.log(size), *((f.f_mean - level) / size).values.flat])
        found[-1] += [*(f.f_var / size**2).values.flat]
    assert_allclose(*found, rtol=1e-6, atol=1e-7)


@pytest.mark.parametrize(
    "term",
    mostly_slow([gm.Regression, gm.Constant, gm.BrownianMotion], gm.Regression),
)
def test_results_do_not_depend_on_the_units_of_a_loading(term):
    found = []
    for sizes in ([1, 1], [1e4, 1e-3]):
        model = build(gm.Matern12() + term(name="b"), loadings={"b": Z * sizes})
        point, logp = at_typical_values(model)
        found.append([logp, *gm.conditional_moments(point, model=model).f_mean.values])
    assert_allclose(*found, rtol=1e-7)


def test_a_coefficient_hardly_depends_on_its_covariates_origin():
    found = []
    for origin in (0, 1e5):
        model = build(gm.Matern12() + gm.Constant(name="b"), loadings={"b": Z[:, 0] + origin})
        b = gm.conditional_moments(at_typical_values(model)[0], 0, model=model, component="b")
        found.append([b.f_mean.item(), b.f_var.item()])
    assert_allclose(*found, rtol=1e-3)


def test_what_is_stated_is_kept():
    process = gm.Matern12(eta=1, ls=2)
    model = build(process, y=Y + 50)
    point, logp = at_typical_values(model)
    assert_allclose(logp, model_logp(fixed_model(process, X, Y + 50, **point)))
    assert "level" not in build(gm.Matern12(mu=0)).str_repr()
    assert "level" in build(gm.Matern12()).str_repr()


def test_hyperpriors_are_named_after_their_terms_and_then_their_variables():
    with build(gm.Matern12(ls=1) + gm.Matern12(ls=5) + gm.WhiteNoise(name="day")) as model:
        gm.NoisyGaussMarkov(
            "other", gm.ARMA(order=(2, 0)) + gm.WhiteNoise(name="day"), X, observed=Y
        )
    assert [rv.name for rv in model.free_RVs] == [
        *("matern12_eta", "matern12_2_eta", "day_sigma", "noise_sigma"),
        *("arma_ar_partial", "arma_sigma", "other_day_sigma"),
    ]


def test_a_latent_path_is_scaled_for_a_log():
    with pm.Model() as model:
        gm.GaussMarkov("f", gm.Matern12(), 1000 * X)
    assert_allclose(evaluate(pm.icdf(model["matern12_eta"], 0.5)), stats.halfnorm.median())


@pytest.mark.parametrize(
    ("period", "freq", "unit", "number", "harmonics"),
    [
        ("7D", "D", None, 7, 3),
        (pd.Timedelta(days=1), "h", "h", 24, 10),
        ("1Y", "MS", None, 365.2425, 6),
        ("1Y", "QS", "Q", 4, 2),
        ("1W", "B", "B", 5, 2),
    ],
)
def test_a_period_may_be_a_duration(period, freq, unit, number, harmonics):
    dates = pd.date_range("2021-01-04", periods=24, freq=freq)
    found, expected = (
        fixed_model(gm.Seasonal(eta=1, **given), dates, Y, noise_sigma=1, time_unit=unit).str_repr()
        for given in ({"period": period}, {"period": number, "harmonics": harmonics})
    )
    assert found == expected


@pytest.mark.parametrize(
    ("process", "arguments", "message"),
    [
        (gm.BrownianMotion(), {"observed": None}, "not two that differ"),
        (gm.BrownianMotion(), {"observed": 0 * Y}, "not two that differ"),
        (gm.Seasonal(period="7D"), {}, "period is '7D', but x holds numbers"),
        (gm.BrownianMotion(x0=5), {}, "before x0"),
        (gm.BrownianMotion(), {"group": GROUP, "group_dim": "g", "shape": 3}, "shape ends in 3"),
    ],
)
def test_a_refusal_leaves_no_hyperprior_behind(process, arguments, message):
    with pm.Model() as model, pytest.raises(ValueError, match=message):
        gm.NoisyGaussMarkov("y", process, X, **{"observed": Y} | arguments)
    assert not model.named_vars
    assert not model.coords


def test_dist_has_no_model_for_a_hyperprior():
    with pytest.raises(ValueError, match="matern12_eta was left out"):
        gm.GaussMarkov.dist(gm.Matern12(), X)


def test_labels_need_no_coordinate_and_levels_may_be_a_column():
    process = gm.Matern12(eta={"a": 1, "b": 2, "c": 3}, ls=2) + gm.Constant(sigma=1, name="r")
    region = np.where(GROUP == "b", "north", "south")
    model = fixed_model(process, X, Y, noise_sigma=1, group=GROUP, shared={"r": region})
    eta = np.tile([2, 1, 3], 8)
    cov = np.equal.outer(eta, eta) * eta**2 * np.exp(-abs(X[:, None] - X) / 2)
    cov += np.equal.outer(region, region) + np.eye(24)
    assert_allclose(model_logp(model), oracle.logp(Y, 0 * Y, cov))
    assert list(gm.conditional_moments({}, 0, model=model).group) == ["a", "b", "c"]
    with pytest.raises(ValueError, match="has 2 levels in the rows of the group 'a'"):
        fixed_model(process, X, Y, noise_sigma=1, group=GROUP, shared={"r": X < 12})


@pytest.mark.slow
def test_harmonics_that_decay_and_their_gradient():
    with pm.Model() as model:
        season = gm.Seasonal(period=7, harmonics=3, eta=2, sigma=0.2, decay=pm.Flat("decay"))
        gm.NoisyGaussMarkov("y", season, X, noise_sigma=1, observed=Y)

    def dense(decay):
        waves = sum(np.cos(2 * np.pi * j * (X[:, None] - X) / 7) / j**decay for j in (1, 2, 3))
        return oracle.logp(Y, 0 * Y, waves * (4 + 0.04 * np.minimum.outer(X, X)) + np.eye(24))

    assert_allclose(model.compile_logp()({"decay": 1.5}), dense(1.5))
    slope = (dense(1.5001) - dense(1.4999)) / 2e-4
    assert_allclose(model.compile_dlogp()({"decay": 1.5}), slope, rtol=1e-6)
