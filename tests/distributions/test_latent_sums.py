"""Latent sums and panels, non-centred and steered, against dense matrices."""

from dataclasses import replace

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from cloudpickle import dumps, loads
from numpy.testing import assert_allclose
from pymc.model.fgraph import clone_model
from pymc.model.transform.optimization import freeze_dims_and_data

import pymc_gaussmarkov as gm
from pymc_gaussmarkov._distributions.reparametrize import model as reparametrize
from pymc_gaussmarkov._methods import routes
from pymc_gaussmarkov._support import compat
from tests import oracle
from tests.distributions.test_reparametrize import assert_jax_and_second_derivatives
from tests.generator import scale_of
from tests.helpers import INTERPRETED, draws_of
from tests.hierarchy import At
from tests.latent import assert_gradient, functions, implied_prior, linearised, random_point
from tests.methods.test_regression import SPLITS, TERMS, panel

pytestmark = pytest.mark.filterwarnings("error:reparametrize leaves")

STAGES = {name: split for name, split in SPLITS.items() if name != "a regression for each group"}
STAGES |= {
    "one state": (["own", "slope", "trend", "year"], []),
    "only static terms": (["slope", "year", "effect"], ["year", "effect"]),
    "only static terms, in one state": (["slope", "year", "site"], []),
}
SOME = ["columns beside a joint state", "all that is shared", "only static terms", "one state"]
TIGHT = {"rtol": 1e-9, "atol": 1e-9}


@pytest.fixture(params=STAGES)
def h(request, monkeypatch):
    names, regressed = STAGES[request.param]
    h = panel(*names, n=24, groups=7, places=5)
    wanted = tuple(i for i, name in enumerate(names) if name in regressed)

    def cheapest(costs):
        return max(costs, key=lambda route: route.split.regressed == wanted)

    def split(rv, choose=reparametrize._split):
        assert choose(rv).regressed == wanted
        return choose(rv)

    monkeypatch.setattr(routes, "_cheapest", cheapest)
    monkeypatch.setattr(reparametrize, "_split", split)
    return h


def model_of(h, *, varying=True, gaussian=False, wrap=lambda name, values: values, **kwargs):
    """At zero, its unknowns give ``h``."""
    with pm.Model(coords={"g": range(h.groups)}) as model:

        def varied(name, value):
            return value * pm.LogNormal(name, 0, 0.3) if varying else value

        changes = {
            k: {scale_of(c): varied(k, c.parameters[scale_of(c)])} for k, c in h.terms.items()
        }
        loadings = {k: varied(f"of_{k}", wrap(f"z_{k}", z)) for k, z in h.rows.loadings.items()}
        rows = h.arguments() | {"group": wrap("group", h.rows.group), "loadings": loadings}
        f = gm.GaussMarkov(
            "f", h.process(**changes), wrap("x", h.rows.x), **rows, centered=False, **kwargs
        )
        y = wrap("data", np.nan_to_num(h.y))
        if gaussian:
            pm.Normal("y", f, h.noise, observed=y)
        else:
            pm.Bernoulli("y", logit_p=f, observed=wrap("signs", 1 * (h.y > 0)))
    return model


def assert_prior(h, model):
    point = random_point(model)
    assert_gradient(model, point)
    at_zero = {name: values * (name == "f") for name, values in point.items()}
    mean, cov = implied_prior(model, "f", at_zero)
    assert_allclose(mean, h.mean(h.rows), **TIGHT)
    assert_allclose(cov, h.cov(h.rows, h.rows), **TIGHT)


@pytest.mark.slow
def test_non_centred(h):
    assert_prior(h, model_of(h))


@pytest.mark.slow
def test_reparametrized(h):
    assert_prior(h, gm.reparametrize(model_of(h)))


@pytest.mark.slow
def test_under_a_gaussian_likelihood_standard_normals_map_to_the_posterior(h):
    fitted = gm.reparametrize(model_of(h, varying=False, gaussian=True))
    mean, root, _, _ = linearised(fitted, "f", random_point(fitted))
    expected = h.posterior(h.rows, y=np.nan_to_num(h.y))
    assert_allclose(mean, expected[0], atol=1e-6)
    assert_allclose(root @ root.T, expected[1], atol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("form", [lambda model: model, gm.reparametrize])
@pytest.mark.parametrize("h", SOME, indirect=True)
def test_an_initial_value_is_met(h, form):
    values, vectors = np.linalg.eigh(h.cov(h.rows, h.rows))
    scales = np.sqrt(values * (values > 1e-12 * values[-1]))  # so that the process can take it
    path = h.mean(h.rows) + vectors @ (scales * np.random.default_rng(0).normal(size=len(values)))
    model = form(model_of(h, varying=False, initval=path))
    (start,) = model.initial_point().values()
    found = functions(model, *model.replace_rvs_by_values([model["f"]]))({"f": start})[0]
    assert_allclose(found, path, **TIGHT)


@pytest.mark.slow
@pytest.mark.parametrize("form", [lambda model: model, gm.reparametrize])
@pytest.mark.parametrize("h", SOME, indirect=True)
def test_after_set_data_with_other_rows(h, form):
    model = form(model_of(h, wrap=pm.Data))
    other = panel(*h.terms, n=17, seed=1, places=4)
    (x, group, loadings, _), signs = other.rows, 1 * (other.y > 0)
    data = {"x": x, "group": group, "signs": signs} | {f"z_{k}": z for k, z in loadings.items()}
    pm.set_data(data, model=model)
    assert_prior(other, model)


@pytest.mark.slow
@pytest.mark.parametrize("form", [lambda model: model, gm.reparametrize])
@pytest.mark.parametrize("h", ["all that is shared", "one state"], indirect=True)
def test_jax_and_second_derivatives(h, form):
    assert_jax_and_second_derivatives(form(model_of(h)))


@pytest.mark.slow
@pytest.mark.parametrize("copy", [freeze_dims_and_data, clone_model, lambda m: loads(dumps(m))])
@pytest.mark.parametrize("wrap", [pm.Data, lambda name, values: values])
def test_a_copy_keeps_the_density_of_its_normals(copy, wrap):
    h = panel("region", "own", "slope", n=12, places=5)
    assert_prior(h, copy(model_of(h, wrap=wrap)))


@pytest.mark.slow
def test_the_order_of_the_terms_does_not_matter():
    h = panel(*reversed(TERMS), n=24, places=5)
    assert_prior(h, model_of(h))


@pytest.mark.slow
def test_prior_draws_with_batch_dims():
    h = panel(*TERMS, n=12)
    rows = {"group": h.rows.group, "shared": h.shared, "loadings": h.rows.loadings}
    with pm.Model(coords={"g": range(h.groups)}):
        dist = gm.GaussMarkov.dist(h.process(), h.rows.x, **rows, group_dim="g", size=(200, 3))
    draws = pm.draw(dist, random_seed=1, mode=INTERPRETED)
    oracle.assert_draws_match(draws.reshape(600, 12), h.mean(h.rows), h.cov(h.rows, h.rows))


def test_a_yearly_season_on_days_is_its_coefficients():
    x = np.arange(365.0)
    with pm.Model() as model:
        process = gm.Seasonal(period=365.25, harmonics=6, eta=pm.HalfNormal("eta"))
        gm.GaussMarkov("f", process, x, centered=False)
    root = linearised(model, "f", random_point(model) | {"eta": np.log(0.5)})[1]
    angles = 2 * np.pi * np.subtract.outer(x, x) / 365.25
    assert root.shape == (365, 12)
    assert_allclose(root @ root.T, sum(np.cos(j * angles) for j in range(1, 7)) / 4, atol=1e-12)


@pytest.mark.slow
def test_a_centred_panel_whose_own_term_comes_first(route):
    h = replace(panel("region", "own"), shared={"own": None}, groups=3)
    h = replace(h, rows=At(np.tile(np.arange(30.0), 3), np.arange(3).repeat(30), {}))
    with pm.Model(coords={"g": range(3)}) as model:
        process = h.process(region={"eta": pm.LogNormal("eta")})
        gm.GaussMarkov("f", process, h.rows.x, **h.arguments())
    assert_gradient(model, random_point(model))


@pytest.mark.slow
@pytest.mark.parametrize("own", [True, False])
def test_a_linear_predictor_gives_back_its_coefficients(own):
    """Without a moving term of their own, 600 groups determine the coefficients exactly."""
    rng, group = np.random.default_rng(0), np.arange(600).repeat(3)
    x, z = np.tile([0.0, 1, 2], 600), rng.normal(size=(1800, 2))
    with pm.Model() as model:
        process = gm.Regression(sigma=1, name="b") + gm.Matern12(eta=1, ls=2, name="all")
        process += gm.Matern12(eta=1e-3, ls=1) if own else gm.Constant(sigma=1)
        rows = {"group": group, "shared": ["b", "all"], "loadings": {"b": z}}
        f = gm.GaussMarkov("f", process, x, **rows, centered=False)
        pm.Poisson("y", pt.exp(f), observed=np.ones(1800))
    path = z @ [0.5, -2] + np.sin(x) + (0 if own else rng.normal(size=600)[group])
    trace = draws_of(f=(("chain", "draw", "row"), path[None, None]))
    pointwise = pm.compute_log_likelihood(
        compat.new_trace({"posterior": trace}), model=model, progressbar=False
    )
    assert_allclose(pointwise.log_likelihood.y[0, 0], path - np.exp(path))
    if not own:  # only the mean of the constants says anything of the shared path's level
        level, u = (path - z @ [0.5, -2])[::3].mean(), np.arange(3.0)
        cov = np.exp(-abs(np.subtract.outer(u, u)) / 2)
        expected = oracle.lemma1(level + np.sin(u), 0 * u, cov + 1 / 600, 0 * u, cov, cov)
        found = gm.conditional_moments(trace, u, component="all", model=model)
        assert_allclose(found.f_mean.values.ravel(), expected[0], rtol=1e-6)
        assert_allclose(found.f_var.values.ravel(), np.diag(expected[1]), rtol=1e-6)
    found = gm.conditional_moments(trace, component="b", model=model)
    assert_allclose(found.f_mean.values.ravel(), [0.5, -2], atol=1e-6)
    ahead = gm.conditional_moments(trace, [1.0], group=[7], loadings={"b": z[22]}, model=model)
    assert_allclose(ahead.f_mean.values.ravel(), path[22], atol=1e-6)


@pytest.mark.parametrize("wrap", [lambda name, values: values, pm.Data], ids=["plain", "data"])
@pytest.mark.parametrize("is_loaded", [False, True])
@pytest.mark.parametrize(
    "form", [lambda model: model, pytest.param(gm.reparametrize, marks=pytest.mark.slow)]
)
def test_a_path_has_normals_only_at_its_distinct_x(form, is_loaded, wrap):
    rng = np.random.default_rng(0)
    x, z = rng.permutation(np.arange(20.0) % 4), rng.normal(size=20)
    near = np.exp(-abs(x[:, None] - x) / 2)
    with pm.Model() as model:
        process, rows = gm.Matern12(eta=1, ls=2), {}
        if is_loaded:
            process, rows = process + gm.Matern12(eta=1, ls=2, name="z"), {"loadings": {"z": z}}
        f = gm.GaussMarkov("f", process, wrap("x", x), centered=False, **rows)
        pm.Poisson("y", pm.math.exp(f), observed=rng.poisson(2, 20))
    point = random_point(model := form(model))
    assert point["f"].size == 4 * (1 + is_loaded)
    assert_gradient(model, point)
    expected = near * (1 + is_loaded * np.outer(z, z))
    assert_allclose(implied_prior(model, "f", point)[1], expected, **TIGHT)
