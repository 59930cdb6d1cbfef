"""Noise-free rows that determine one another get a floor, however a model comes by them."""

from dataclasses import replace

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from numpy.testing import assert_allclose
from pymc.model.transform.optimization import freeze_dims_and_data

import pymc_gaussmarkov as gm
from tests import oracle
from tests.generator import season
from tests.helpers import (
    INTERPRETED,
    evaluate,
    fixed_model,
    logp_and_gradient,
    model_logp,
    mostly_slow,
)
from tests.hierarchy import At, Hierarchy

pytestmark = pytest.mark.filterwarnings("ignore:this variable will be slow", "ignore:Skipping")
WEIGHTS = np.array([0.3, -1.2, 0.8, 0.5, -0.4, 0.9, 0.2, -0.7])


def year(x, harmonics=2, period=365.25):
    angles = 2 * np.pi * np.outer(x, np.arange(1, harmonics + 1)) / period
    return np.hstack([np.cos(angles), np.sin(angles)]) @ WEIGHTS[: 2 * harmonics]


def slope_in_log_eta(harmonics=2):
    """At eta = 1, of data that give the season's weights exactly."""
    return (WEIGHTS[: 2 * harmonics] ** 2 - 1).sum()


def pairs(groups):
    """Two rows on each day. Their difference is all season, which a few days barely pin down."""
    rng, days = np.random.default_rng(0), 120 // groups + 2
    x = (np.arange(groups)[:, None] % 7 + np.arange(days).repeat(2)).ravel() * 1.0
    group, loading = np.arange(groups).repeat(2 * days), rng.normal(size=len(x))
    y = loading * year(x) + rng.normal(size=len(x) // 2).repeat(2)
    terms = {"year": season(365.25, 2), "own": oracle.CASES["matern12"]}
    return Hierarchy(terms, {"year": None}, At(x, group, {"year": loading}), y, 0 * y, groups)


def model_of(h, noise=lambda: 0, x=None, y=None, loading=None, own=dict):
    """Those make their arguments inside the model."""
    with pm.Model(coords={"g": range(h.groups)}) as model:
        process = h.process(year={"eta": pm.HalfNormal("eta")}, own=own())
        rows = {"x": x() if x else h.rows.x, "observed": y() if y else h.y, **h.arguments()}
        loadings = {"year": loading()} if loading else h.rows.loadings
        gm.NoisyGaussMarkov("y", process, noise_sigma=noise(), loadings=loadings, **rows)
    return model


def compiled(model, mode=INTERPRETED):
    """The logp of y, and its slope in the log of eta."""
    logp, point = model.logp(model["y"]), model.initial_point()
    outputs = [logp, pt.grad(logp, model.rvs_to_values[model["eta"]])]
    function = pytensor.function(model.value_vars, outputs, mode=mode, on_unused_input="ignore")
    return lambda **changes: function(**point | changes)


def changed(model, **data):
    with model:
        pm.set_data(data)
    return model


def apart(h):
    return h.rows.x + np.arange(len(h.y)) % 2 / 2


def half_seen(h):
    return np.where(np.arange(len(h.y)) % 2, np.nan, h.y)


def by_noise(h):
    return model_of(h, lambda: pm.Data("s", 0.1)), {"s": 0.0}


def by_noise_at_a_random_x(h):
    return model_of(h, lambda: pm.Data("s", 0.1), lambda: h.rows.x + pm.Normal("shift")), {"s": 0.0}


def by_a_product(h):
    """Only the product shows how long the variable is."""

    def noise():
        pm.modelcontext(None).add_coord("k", range(3))
        return pm.Data("w", np.ones((len(h.y), 3))) @ pm.HalfNormal("s", dims="k")

    return model_of(h, noise), {"w": np.zeros((len(h.y), 3))}


def by_x(h):
    return model_of(h, x=lambda: pm.Data("x", apart(h))), {"x": h.rows.x}


def by_y(h):
    """``pm.Data`` takes no NaN."""

    def y():
        return pt.switch(pm.Data("seen", ~np.isnan(half_seen(h))), h.y, np.nan)

    return model_of(h, y=y), {"seen": np.ones(len(h.y), bool)}


def by_loading(h):
    """At first each second row is a plain repeat."""
    z = h.rows.loadings["year"]
    rows = {"loading": lambda: pm.Data("z", z[::2].repeat(2)), "y": lambda: pm.Data("data", 0 * z)}
    return model_of(h, **rows), {"z": z, "data": h.y}


def by_mask(h):
    def noise():
        return pm.HalfNormal("s", dims="g")[h.rows.group] * pm.Data("mask", np.ones(len(h.y)))

    return model_of(h, noise), {"mask": np.zeros(len(h.y))}


def by_own_scale(h):
    h = replace(h, rows=h.rows._replace(x=apart(h)), y=h.rows.loadings["year"] * year(apart(h)))
    return model_of(h, own=lambda: {"eta": pm.Data("own", 1.0), "mu": 0}), {"own": 0.0}


def by_starts(h):
    """Each group's first row is all season."""
    first = np.unique(h.rows.group, return_index=True)[1]
    y = np.where(np.isin(np.arange(len(h.y)), first), h.rows.loadings["year"] * year(h.rows.x), h.y)
    h = replace(h, y=y).shuffled(np.arange(0, len(y), 2))
    start = {"x0": h.rows.x[first // 2], "mu": 0, "mu0": 0, "sigma0": 0}
    h = replace(h, terms=h.terms | {"own": oracle.CASES["brownian"]}, changes={"own": start})
    return model_of(h, x=lambda: pm.Data("x", h.rows.x + 1)), {"x": h.rows.x}


BY_DATA = [by_noise, by_x, by_y, by_loading, by_mask, by_own_scale, by_starts]
BY_DATA += [by_noise_at_a_random_x, by_a_product]


def after(way):
    def make(h):
        model, data = way(h)
        return changed(model, **data)

    return make


WAYS = {way.__name__: after(way) for way in BY_DATA} | {
    "frozen": lambda h: freeze_dims_and_data(after(by_mask)(h)),
    "do": lambda h: pm.do(model_of(h, lambda: pm.HalfNormal("s")), {"s": 0.0}),
    "observe": lambda h: pm.observe(model_of(replace(h, y=half_seen(h))), {"y": h.y}),
    "random x": lambda h: model_of(h, x=lambda: h.rows.x + pm.Normal("shift")),
    "random noise": lambda h: model_of(h, lambda: pm.HalfNormal("s") * (h.rows.x < 0)),
}


def assert_the_season_is_known(function):
    (logp, slope), (further, _) = function(), function(eta_log__=np.log(2))
    assert_allclose(slope, slope_in_log_eta(), rtol=1e-6)
    assert_allclose(further - logp, 3 / 8 * (WEIGHTS[:4] ** 2).sum() - 4 * np.log(2), rtol=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("way", WAYS)
@pytest.mark.usefixtures("route")
def test_a_small_model_is_right(way):
    assert_the_season_is_known(compiled(WAYS[way](pairs(8))))


@pytest.mark.parametrize("way", mostly_slow(WAYS, "do"))
def test_so_is_a_model_too_large_for_one_state(way):
    assert_the_season_is_known(compiled(WAYS[way](pairs(600))))


@pytest.mark.parametrize("mode", mostly_slow([INTERPRETED, "NUMBA", "JAX"], INTERPRETED))
@pytest.mark.parametrize("way", mostly_slow(BY_DATA, by_noise, by_loading))
def test_so_is_a_function_that_was_compiled_before_the_data_changed(way, mode):
    model, data = way(pairs(8))
    function = compiled(model, mode)
    changed(model, **data)
    assert_the_season_is_known(function)


def test_a_large_centred_path_without_a_density_is_refused():
    h = pairs(600)
    with pm.Model(coords={"g": range(600)}), pytest.raises(ValueError, match="centered=False"):
        gm.GaussMarkov("f", h.process(), h.rows.x, loadings=h.rows.loadings, **h.arguments())


def test_it_follows_data_that_leave_every_row_free(route):
    h = pairs(8)
    h = replace(h, rows=h.rows._replace(x=apart(h)), changes={"year": {"eta": 1.0}})
    z = h.rows.loadings["year"]
    model = model_of(h, lambda: pm.Data("s", 0.1), loading=lambda: pm.Data("z", 2 * z))
    function = compiled(model)
    changed(model, s=0.0, z=z)
    assert_allclose(function()[0], oracle.logp(h.y, *h.of_y()))


def test_a_regression_on_nearly_equal_rows(route):
    """The first five rows alone would give the coefficients to only a few digits."""
    rng, x = np.random.default_rng(1), np.arange(40.0)
    columns, weights = np.vander(1 + x / 40, 5), rng.normal(size=5)

    def logp(values):
        process = gm.Regression(chol=values["eta"] * np.eye(5), name="r")
        dist = gm.NoisyGaussMarkov.dist(process, x, loadings={"r": columns}, noise_var=values["r"])
        return pm.logp(dist, columns @ weights)

    slope = logp_and_gradient(logp, {"eta": 1.0, "r": 0.0})[1]["eta"]
    assert_allclose(slope, weights @ weights - 5, rtol=1e-6)


# Each has no noise at these values, and some at most others.
AT_SOME_VALUES = {
    "discrete": (lambda: {"noise_sigma": 0.1 * pm.Bernoulli("z", 0.5)}, {"z": 0}),
    "clipped": (lambda: {"noise_var": pt.maximum(pm.Normal("z"), 0)}, {"z": -1.0}),
    "compared": (lambda: {"noise_sigma": 0.1 * (pm.Normal("z") > 0)}, {"z": -1.0}),
    "random group": (
        lambda: {"noise_sigma": 0, "group": pm.Bernoulli("z", 0.5) * np.ones(800, int)},
        {"z": 0},
    ),
}


@pytest.mark.parametrize(
    "mode", mostly_slow([INTERPRETED, "FAST_RUN", "NUMBA", "JAX"], INTERPRETED)
)
@pytest.mark.parametrize("way", mostly_slow(AT_SOME_VALUES, "clipped"))
def test_a_noise_that_is_zero_only_at_some_values(way, mode):
    (arguments, point), x = AT_SOME_VALUES[way], np.arange(800.0)
    with pm.Model() as model:
        process = gm.Seasonal(period=365.25, harmonics=4, eta=pm.HalfNormal("eta"))
        gm.NoisyGaussMarkov("y", process, x, observed=year(x, 4), **arguments())
    assert_allclose(compiled(model, mode)(**point)[1], slope_in_log_eta(4), rtol=1e-7)


def test_a_sampler_can_differentiate_through_the_floor():
    """It rewrites the graph first."""
    x = np.arange(30.0) // 2
    y, case = np.sin(np.arange(30.0)), season(7.3, 2)
    with pm.Model() as model:
        noise = pt.maximum(pm.Normal("s", -1), 0)
        gm.NoisyGaussMarkov("y", gm.Seasonal(**case.parameters), x, noise_sigma=noise, observed=y)
    function = model.logp_dlogp_function(ravel_inputs=True, mode=INTERPRETED)
    function.set_extra_values({})
    h = Hierarchy({"season": case}, {}, At(x, np.zeros(30, int), {}), y, 0 * y, 1)
    up, down = (oracle.logp(y, *replace(h, noise=h.noise + s).of_y()) for s in (0.50001, 0.49999))
    assert_allclose(function(np.array([0.5]))[1], (up - down) / 2e-5 - 1.5, rtol=1e-6)


def test_a_noise_that_underflows_does_not_stop_a_sampler():
    h = pairs(8)
    model, _ = by_mask(replace(h, y=h.y + np.sin(np.arange(len(h.y)))))
    assert compiled(model)(s_log__=np.full(8, -800.0))[0] < -1e12


@pytest.mark.parametrize("level", [0.0, 0.1, 7e9])
def test_a_constant_y_has_a_floor_too(level):
    """The rows give the level exactly, and say that the season is zero."""
    x, unit = np.arange(800.0), level or 1.0

    def logp(values):
        process = gm.Seasonal(period=365.25, harmonics=4, eta=values["eta"] * unit)
        dist = gm.NoisyGaussMarkov.dist(process + gm.Constant(sigma=unit), x, noise_sigma=0)
        return pm.logp(dist, np.full(800, level))

    assert_allclose(logp_and_gradient(logp, {"eta": 1.0})[1]["eta"], -8, rtol=1e-7)


@pytest.mark.parametrize("wrap", [np.asarray, pytensor.shared], ids=["constant", "data"])
def test_plain_repeats_and_known_starts_add_nothing(wrap):
    """At x = 1 a row with another loading, and a missing one, lie between a row and its repeat."""
    x, z = np.array([0.0, 1, 1, 1, 1, 2.5, 2.5]), np.array([0.0, 2, -1, 2, 2, 3, 3])
    y, free = np.array([0.4, 1.2, 0.3, np.nan, 1.2, -0.6, -0.6]), [1, 2, 5]
    terms = {"own": oracle.CASES["brownian"], "b": oracle.CASES["matern12"]}
    h = Hierarchy(terms, {}, At(x, np.zeros(7, int), {"b": z}), y, 0 * x, 1)
    h = replace(h, changes={"own": {"x0": 0.0, "sigma0": 0.0}})

    def logp(y):
        rows = {"loadings": {"b": wrap(z)}, "noise_sigma": 0}
        return evaluate(pm.logp(gm.NoisyGaussMarkov.dist(h.process(), wrap(x), **rows), y))

    expected = oracle.logp(y[free], *h.shuffled(free).of_y())
    assert_allclose(logp(y), expected, rtol=1e-12)
    assert_allclose(logp(y + 1e-10 * np.eye(7)[[0, 4, 6]]), -np.inf)
    by_row = gm.compute_log_likelihood({}, model=h.model(), given="past").y.values
    assert_allclose(by_row.sum(), expected, rtol=1e-12)
    assert np.flatnonzero(by_row).tolist() == [1, 2, 4]  # the missing row is left out
    with pytest.raises(ValueError, match="impossible"):
        gm.conditional_moments({}, model=replace(h, y=y + 1e-10 * np.eye(7)[4]).model())


@pytest.mark.parametrize(("noise", "x"), [(0.3, np.arange(60) // 2), (0.0, np.arange(60))])
def test_rows_with_noise_or_with_variance_of_their_own_get_no_floor(noise, x):
    """A column in dollars puts the floor far above the noise. Least squares by QR is the oracle."""
    rng, x = np.random.default_rng(0), 1.0 * x
    Z = np.c_[np.ones(60), 2e13 * np.exp(rng.normal(0, 0.3, 60)), rng.normal(size=60)]
    L = np.linalg.cholesky(np.exp(-abs(x[:, None] - x) / 3) + noise**2 * np.eye(60))
    y, size = Z @ [3, 1e-5, 1] + L @ rng.normal(size=60), abs(Z).max(axis=0)
    A = np.r_[np.linalg.solve(L, Z / size), np.diag(0.1 / size)]
    b, (Q, R) = np.r_[np.linalg.solve(L, y), np.zeros(3)], np.linalg.qr(A)
    beta = np.linalg.solve(R, Q.T @ b)
    logs = np.log(L.diagonal()).sum() + np.log(abs(R.diagonal()) * 10 * size).sum()
    expected = -30 * np.log(2 * np.pi) - logs - ((b - A @ beta) ** 2).sum() / 2
    process = gm.Regression(sigma=10, name="r") + gm.Matern12(eta=1, ls=3)
    model = fixed_model(process, x, y, loadings={"r": Z}, noise_sigma=noise)
    assert_allclose(model_logp(model), expected, rtol=0, atol=1e-5)
    found = gm.conditional_moments({}, component="r", model=model)
    assert_allclose((found.f_mean - beta / size) / np.sqrt(found.f_var), 0, atol=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize(("period", "harmonics"), [(365.25, 1), (365.25, 2), (52.18, 4)])
def test_a_season_that_is_seen_without_noise(period, harmonics):
    x, new = np.arange(800.0), np.array([0.5, 900])
    y = year(x, harmonics, period)

    def logp(values):
        process = gm.Seasonal(period=period, harmonics=harmonics, eta=values["eta"])
        return pm.logp(gm.NoisyGaussMarkov.dist(process, x, noise_sigma=0), y)

    slope = logp_and_gradient(logp, {"eta": 1.0})[1]["eta"]
    assert_allclose(slope, slope_in_log_eta(harmonics), rtol=1e-7)
    process = gm.Seasonal(period=period, harmonics=harmonics, eta=1)
    found = gm.conditional_moments({}, new, model=fixed_model(process, x, y, noise_sigma=0))
    assert_allclose(found.f_mean.squeeze(), year(new, harmonics, period), atol=1e-10)
    y[400] += 1e-4
    assert logp_and_gradient(logp, {"eta": 1.0})[0] < -1e6


def test_its_forecasts_are_exact_and_it_has_no_jumps():
    """The first eight days would fix the season too, but only to five digits."""
    x = np.arange(800.0)
    process = gm.Seasonal(period=365.25, harmonics=4, eta=1)
    model = fixed_model(process, x, year(x, 4), noise_sigma=0)
    found = gm.backtest({}, cutoffs=[300.0, 400.0], horizon=50, model=model)
    assert_allclose(found.y_mean, found.observed, rtol=0, atol=1e-10)
    assert found.y_sd.max() < 1e-7
    assert abs(gm.residuals({}, model=model).step).max() < 0.01
