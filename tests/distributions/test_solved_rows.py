"""Rows without noise that other rows fix, however a model comes by them."""

from dataclasses import replace

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from numpy.testing import assert_allclose
from pymc.model.transform.optimization import freeze_dims_and_data
from pytensor.graph import ancestors

import pymc_gaussmarkov as gm
from pymc_gaussmarkov._methods.exact_rows import _foreseen, _still_free
from tests import oracle
from tests.generator import season
from tests.helpers import INTERPRETED, fixed_model, logp_and_gradient, mostly_slow, prefer
from tests.hierarchy import At, Hierarchy

pytestmark = pytest.mark.filterwarnings(
    "ignore:this variable will be slow", "ignore:row .* has no noise", "ignore:Skipping"
)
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


@pytest.mark.parametrize("way", WAYS)
def test_a_small_model_is_right(way, monkeypatch):
    prefer(monkeypatch, max)
    function = compiled(WAYS[way](pairs(8)))
    (logp, slope), (further, _) = function(), function(eta_log__=np.log(2))
    assert_allclose(slope, slope_in_log_eta(), rtol=1e-6)
    assert_allclose(further - logp, 3 / 8 * (WEIGHTS[:4] ** 2).sum() - 4 * np.log(2), rtol=1e-5)


@pytest.mark.parametrize("way", WAYS)
def test_a_large_model_is_refused(way):
    with pytest.raises(ValueError, match=r"nor variance of their own\. Allow some noise"):
        compiled(WAYS[way](pairs(600)))


@pytest.mark.parametrize("mode", mostly_slow([INTERPRETED, "NUMBA"], INTERPRETED))
def test_so_is_the_gradient_of_a_large_latent_path(mode):
    h, eta, f = pairs(600), pt.dscalar(), pt.dvector()
    with pm.Model(coords={"g": range(600)}):
        rows = {"x": pm.Data("x", apart(h)), "loadings": h.rows.loadings, **h.arguments()}
        path = gm.GaussMarkov.dist(h.process(year={"eta": eta}), **rows)
        pm.set_data({"x": h.rows.x})
    for slope in pt.grad(pm.logp(path, f), [eta, f]):
        function = pytensor.function([eta, f], slope, mode=mode, on_unused_input="ignore")
        with pytest.raises(ValueError, match="nor variance of their own"):
            function(1.0, h.y)


@pytest.mark.parametrize("mode", mostly_slow([INTERPRETED, "NUMBA", "JAX"], INTERPRETED))
@pytest.mark.parametrize("way", BY_DATA)
def test_a_function_that_was_compiled_before_refuses(way, mode):
    model, data = way(pairs(8))
    function = compiled(model, mode)
    assert np.isfinite(function()[0])
    changed(model, **data)
    if mode == "JAX":
        assert not np.isfinite(function()[0])
    else:
        with pytest.raises(ValueError, match=r"rows without noise .* compile it again"):
            function()


def test_it_follows_data_that_leave_every_row_free(route):
    h = pairs(8)
    h = replace(h, rows=h.rows._replace(x=apart(h)), changes={"year": {"eta": 1.0}})
    z = h.rows.loadings["year"]
    model = model_of(h, lambda: pm.Data("s", 0.1), loading=lambda: pm.Data("z", 2 * z))
    function = compiled(model)
    changed(model, s=0.0, z=z)
    assert_allclose(function()[0], oracle.logp(h.y, *h.of_y()))


@pytest.mark.parametrize(
    ("noise", "checks"),
    [
        (lambda h: pm.HalfNormal("s", dims="g")[h.rows.group], set()),
        (lambda h: pm.HalfNormal("s", shape=2)[pm.Bernoulli("z", 0.5)], set()),
        (lambda h: pt.exp(pm.Normal("a") * pm.Data("w", h.y)), set()),
        (lambda h: pt.sqrt(pm.HalfNormal("s") ** 2 + h.y**2), set()),
        (lambda h: pm.HalfNormal("s") * pm.Data("w", 1 + h.y**2), {_still_free}),
        (lambda h: pm.HalfNormal("s") * pm.Bernoulli("z", 0.5), {_foreseen}),
        (lambda h: pm.Data("s", 0.1) * pm.Bernoulli("z", 0.5), {_still_free, _foreseen}),
    ],
)
def test_only_a_noise_that_can_become_zero_pays_for_a_check(noise, checks):
    h = pairs(8)
    logp = model_of(h, lambda: noise(h)).logp()
    assert {v.owner.op for v in ancestors([logp]) if v.owner} & {_still_free, _foreseen} == checks


def test_a_regression_with_a_random_scale_is_checked_by_its_data():
    """It marks a negative scale as invalid, which is no zero that might be missed."""
    x = np.arange(40.0)
    with pm.Model() as model:
        process = gm.Regression(sigma=pm.HalfNormal("eta"), name="r")
        rows = {"loadings": {"r": np.vander(1 + x / 10, 5)}, "observed": np.sin(x)}
        gm.NoisyGaussMarkov("y", process, x, noise_sigma=pm.Data("s", 0.1), **rows)
    assert not any(v.owner and v.owner.op == _foreseen for v in ancestors([model.logp()]))
    function = compiled(model)
    changed(model, s=0.0)
    with pytest.raises(ValueError, match="compile it again"):
        function()


def test_lost_digits_of_a_regression_are_refused(monkeypatch):
    """The first five rows are nearly alike, and would fix the coefficients to a few digits."""
    prefer(monkeypatch, min)
    rng, x, (eta, noise) = np.random.default_rng(1), np.arange(40.0), pt.dscalars(2)
    columns = np.vander(1 + x / 400, 5)
    process = gm.Regression(chol=eta * np.eye(5), name="r")
    dist = gm.NoisyGaussMarkov.dist(process, x, loadings={"r": columns}, noise_sigma=noise)
    logp = pm.logp(dist, columns @ rng.normal(size=5))
    with pytest.raises(ValueError, match="could not be told from the model"):
        logp.eval({eta: 1, noise: 0}, mode=INTERPRETED)


# Each has no noise at these values, which no search at arbitrary ones would find.
UNFORESEEN = {
    "discrete": (lambda: {"noise_sigma": 0.1 * pm.Bernoulli("z", 0.5)}, {"z": 0}),
    "clipped": (lambda: {"noise_var": pt.maximum(pm.Normal("z"), 0)}, {"z": -1.0}),
    "compared": (lambda: {"noise_sigma": 0.1 * (pm.Normal("z") > 0)}, {"z": -1.0}),
    "random group": (
        lambda: {"noise_sigma": 0, "group": pm.Bernoulli("z", 0.5) * np.ones(800, int)},
        {"z": 0},
    ),
}


def unforeseen(way, harmonics, y, mode=INTERPRETED):
    arguments, point = UNFORESEEN[way]
    with pm.Model() as model:
        process = gm.Seasonal(period=365.25, harmonics=harmonics, eta=pm.HalfNormal("eta"))
        gm.NoisyGaussMarkov("y", process, np.arange(800.0), observed=y, **arguments())
    return compiled(model, mode)(**point)


@pytest.mark.parametrize(
    "mode", mostly_slow([INTERPRETED, "FAST_RUN", "NUMBA", "JAX"], INTERPRETED)
)
@pytest.mark.parametrize("way", UNFORESEEN)
def test_a_zero_that_cannot_be_foreseen_is_refused_where_logp_would_be_wrong(way, mode):
    y = year(np.arange(800.0), 4)
    if mode == "JAX":
        assert np.isnan(unforeseen(way, 4, y, mode)).all()
    else:
        with pytest.raises(ValueError, match="could not be told from the model; allow some noise"):
            unforeseen(way, 4, y, mode)


@pytest.mark.parametrize("way", UNFORESEEN)
def test_elsewhere_it_is_served(way):
    x = np.arange(800.0)
    assert_allclose(unforeseen(way, 1, year(x, 1))[1], slope_in_log_eta(1))
    assert unforeseen(way, 4, year(x, 4) + 1e-4 * (x == 400))[0] == -np.inf


def test_a_sampler_can_differentiate_through_that_check():
    """It rewrites the graph first."""
    x = np.arange(30.0)
    y, case = np.sin(x), season(7.3, 2)
    with pm.Model() as model:
        noise = pt.maximum(pm.Flat("s"), 0)
        gm.NoisyGaussMarkov("y", gm.Seasonal(**case.parameters), x, noise_sigma=noise, observed=y)
    function = model.logp_dlogp_function(ravel_inputs=True, mode=INTERPRETED)
    function.set_extra_values({})
    h = Hierarchy({"season": case}, {}, At(x, np.zeros(30, int), {}), y, 0 * y, 1)
    up, down = (oracle.logp(y, *replace(h, noise=h.noise + s).of_y()) for s in (0.50001, 0.49999))
    assert_allclose(function(np.array([0.5]))[1], (up - down) / 2e-5, rtol=1e-6)


def test_that_check_takes_entries_of_one_vector(route):
    """The filter reads the whole vector, and not the entries that it was given."""
    h, s = pairs(8), pt.dvector()
    h = replace(h, y=h.y + np.sin(np.arange(len(h.y))), noise=h.noise + 0.5)
    with pm.Model(coords={"g": range(8)}):
        rows = {"loadings": h.rows.loadings, "noise_sigma": s[1], **h.arguments()}
        dist = gm.NoisyGaussMarkov.dist(h.process(own={"ls": s[0]}), h.rows.x, **rows)
    found = pm.logp(dist, h.y).eval({s: [h.terms["own"].parameters["ls"], 0.5]}, mode=INTERPRETED)
    assert_allclose(found, oracle.logp(h.y, *h.of_y()))


@pytest.mark.parametrize("rows", [3, 10, 800])
def test_a_free_input_that_is_given_as_zero(rows):
    """The first two rows fix a single harmonic."""
    x, eta, noise = np.arange(float(rows)), pt.dscalar(), pt.dscalar()

    def function(harmonics, output):
        process = gm.Seasonal(period=365.25, harmonics=harmonics, eta=eta)
        logp = pm.logp(gm.NoisyGaussMarkov.dist(process, x, noise_sigma=noise), year(x, harmonics))
        return pytensor.function([eta, noise], output(logp), mode=INTERPRETED)

    expected = -0.5 * WEIGHTS[:2] @ WEIGHTS[:2] - np.log(2 * np.pi * np.sin(2 * np.pi / 365.25))
    assert_allclose(function(1, lambda logp: logp)(1, 0), expected)
    if rows == 800:
        with pytest.raises(ValueError, match="could not be told from the model"):
            function(4, lambda logp: pt.grad(logp, eta))(1, 0)


def test_a_noise_that_underflows_does_not_stop_a_sampler():
    h = pairs(8)
    model, _ = by_mask(replace(h, y=h.y + np.sin(np.arange(len(h.y)))))
    assert compiled(model)(s_log__=np.full(8, -800.0))[0] == -np.inf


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
    with pytest.warns(RuntimeWarning, match="has no noise, and follows from other rows"):
        model = fixed_model(process, x, y, noise_sigma=0)
    found = gm.conditional_moments({}, new, model=model)
    assert_allclose(found.f_mean.squeeze(), year(new, harmonics, period), atol=1e-10)
    y[400] += 1e-4
    assert logp_and_gradient(logp, {"eta": 1.0})[0] == -np.inf


def test_its_forecasts_are_exact_and_it_has_no_jumps():
    """The first eight days would fix the season too, but only to five digits."""
    x = np.arange(800.0)
    process = gm.Seasonal(period=365.25, harmonics=4, eta=1)
    model = fixed_model(process, x, year(x, 4), noise_sigma=0)
    found = gm.backtest({}, cutoffs=[300.0, 400.0], horizon=50, model=model)
    assert_allclose(found.y_mean, found.observed, rtol=0, atol=1e-10)
    assert not found.y_sd.fillna(0).any()
    assert abs(gm.residuals({}, model=model).step).max() < 0.01
