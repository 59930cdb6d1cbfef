"""Shared terms and loadings, by both routes, against Lemma 1."""

from dataclasses import replace
from types import SimpleNamespace

import jax
import jax.numpy as jnp
import mpmath as mp
import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from numpy.testing import assert_allclose
from pymc.sampling.jax import get_jaxified_graph

import pymc_gaussmarkov as gm
from pymc_gaussmarkov._support.compat import interpret
from tests import oracle
from tests.helpers import (
    INTERPRETED,
    draws_of,
    evaluate,
    logp_and_gradient,
    model_logp,
    mostly_slow,
)
from tests.hierarchy import At, example

pytestmark = pytest.mark.usefixtures("route")
TIGHT = {"rtol": 1e-9, "atol": 1e-10}
NEW = np.array([11.0, -0.5, 4.5, 3.0])
PRICE = np.array([0.5, -1.0, 0.0, 2.0])
SLOPES = np.linspace(-1, 1, 5)
LOADINGS = {"effect": PRICE, "slope": SLOPES[:, None]}


def crossed(names=None):
    loadings = {"effect": np.tile(PRICE, 5), "slope": SLOPES.repeat(4)}
    return At(np.tile(NEW, 5), np.arange(5).repeat(4), {} if names else loadings, names)


@pytest.fixture(params=mostly_slow(["noisy", "exact rows"], "noisy"))
def h(request):
    return example(exact_rows=[0, 1, 7, 12] if request.param == "exact rows" else [])


def logp_from(h, p):
    changes = {"trend": {"sigma": p["bend"]}, "diet": {"ls": p["ls"]}, "own": {"sigma": p["own"]}}
    loadings = {"effect": p["effect"], "slope": p["slope"]}
    with pm.Model(coords={"g": range(5)}):
        dist = gm.NoisyGaussMarkov.dist(
            h.process(**changes),
            h.rows.x,
            noise_sigma=p["noise"],
            loadings=loadings,
            **h.arguments(),
        )
    return pm.logp(dist, h.y)


def dense_logp(h, p):
    changes = {"trend": {"sigma": p["bend"]}, "diet": {"ls": p["ls"]}, "own": {"sigma": p["own"]}}
    rows, seen = h.rows._replace(loadings={k: p[k] for k in ("effect", "slope")}), ~np.isnan(h.y)
    cov = (h.cov(rows, rows, jnp, **changes) + jnp.diag(p["noise"] ** 2))[np.ix_(seen, seen)]
    return jax.scipy.stats.multivariate_normal.logpdf(h.y[seen], h.mean(rows, jnp)[seen], cov)


def values_of(h):
    return {"bend": 0.4, "ls": 1.7, "own": 0.9, "noise": h.noise, **h.rows.loadings}


def test_logp_and_gradient(h):
    logp, gradient = logp_and_gradient(lambda p: logp_from(h, p), values_of(h))
    expected, slopes = jax.jit(jax.value_and_grad(lambda p: dense_logp(h, p)))(values_of(h))
    assert_allclose(logp, expected, **TIGHT)
    for name, slope in slopes.items():
        assert_allclose(gradient[name], slope, **TIGHT, err_msg=name)


@pytest.mark.slow
def test_jax_and_second_derivatives():
    h = example(exact_rows=[0, 7])
    values = values_of(h)
    inputs = {name: pt.tensor(name, shape=np.shape(value)) for name, value in values.items()}
    logp = logp_from(h, inputs)
    gradient = pt.grad(logp, list(inputs.values()))
    outputs = [logp, *gradient, *pt.grad(gradient[1], list(inputs.values()))]

    def exact(p):
        value, slopes = jax.value_and_grad(dense_logp, 1)(h, p)
        curves = jax.grad(lambda p: jax.grad(dense_logp, 1)(h, p)["ls"])(p)
        return jnp.hstack([value, *(slopes[k] for k in values), *(curves[k] for k in values)])

    expected, inputs, arguments = (
        jax.jit(exact)(values),
        list(inputs.values()),
        list(values.values()),
    )
    assert_allclose(
        np.hstack(interpret(inputs, outputs)(*arguments)), expected, rtol=1e-8, atol=1e-9
    )
    first = get_jaxified_graph(inputs, outputs[:7])
    found = np.hstack(jax.jit(first)(*arguments))
    assert_allclose(found, expected[: len(found)], rtol=1e-8, atol=1e-9)
    by_jax = jax.jit(jax.grad(lambda p: first(*p)[0]))(arguments)
    assert_allclose(np.hstack(by_jax), found[1:], rtol=1e-8, atol=1e-9)


@pytest.mark.parametrize("names", [None, ("own",), ("diet", "trend"), ("effect",)])
def test_moments_of_the_whole_and_of_components(h, names):
    asked = {"component": list(names)} if names else {"loadings": LOADINGS}
    result = gm.conditional_moments({}, NEW, model=h.model(), **asked)
    mean, cov = h.posterior(crossed(names))
    count = 4 if names == ("effect",) else 20
    assert result.f_mean.dims == (("x",) if count == 4 else ("g", "x"))
    assert_allclose(result.f_mean.values.ravel(), mean[:count], **TIGHT)
    assert_allclose(result.f_var.values.ravel(), np.diag(cov)[:count], **TIGHT)


def test_many_points_are_taken_a_stretch_at_a_time(monkeypatch):
    monkeypatch.setattr("pymc_gaussmarkov._methods.regression.conditioning._NEW_KNOTS", 1)
    h, x = example(), np.linspace(0, 11, 13)
    result = gm.conditional_moments({}, x, model=h.model(), loadings={"effect": x, "slope": 1})
    mean, cov = h.posterior(At(np.tile(x, 5), np.arange(5).repeat(13), {"effect": np.tile(x, 5)}))
    assert_allclose(result.to_dataarray().values.reshape(2, -1), [mean, np.diag(cov)], **TIGHT)


@pytest.mark.parametrize("given", ["all", "others", "past"])
def test_own_rows(h, given):
    model, C = h.model(), h.cov(h.rows, h.rows)
    result = gm.conditional_moments({}, model=model, given=given)
    if given == "all":
        mean, cov = h.posterior(h.rows)
        assert_allclose(result.to_dataarray(), [mean, np.diag(cov)], **TIGHT)
        return
    order = np.argsort(h.rows.x, kind="stable")
    *moments, density = oracle.held_out(h.y, *h.of_y(), h.mean(h.rows), C, given, order)
    assert_allclose(result.to_dataarray(), moments, **TIGHT)
    pointwise = gm.compute_log_likelihood({}, model=model, given=given).y
    assert_allclose(pointwise, density[~np.isnan(h.y)], **TIGHT)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["shared", "independent", "noise_cov"])
def test_leaving_out_whole_groups(kind):
    h = example() if kind != "independent" else replace(example(), shared={})
    errors = np.diag(h.noise**2) + 0.1 * (kind == "noise_cov")
    model = h.model(noise_cov=errors) if kind == "noise_cov" else h.model()
    found = gm.compute_log_likelihood({}, model=model, given="other_groups").y
    whole = oracle.logp(h.y, *h.of_y(errors))
    rest = [
        oracle.logp(np.where(h.rows.group == g, np.nan, h.y), *h.of_y(errors)) for g in range(4)
    ]
    assert list(found.g) == [0, 1, 2, 3]
    assert_allclose(found, whole - np.array(rest), **TIGHT)
    assert_allclose(model_logp(model), whole, **TIGHT)


@pytest.mark.slow
def test_paths_are_joint_across_groups_and_components(h):
    asked = {"model": h.model(), "random_seed": 1, "noisy": False}
    trace = draws_of(draws=2000)
    whole = gm.sample_conditional(trace, NEW, loadings=LOADINGS, **asked).predictions.y_latent
    oracle.assert_draws_match(whole.values.reshape(2000, -1), *h.posterior(crossed()))
    parts = {
        name: gm.sample_conditional(trace, NEW, component=name, **asked).predictions.y_latent
        for name in (("trend", "diet", "own"), "effect", "slope")
    }
    plain, effect, slope = parts.values()
    assert effect.dims == ("chain", "draw", "x")
    total = plain.values + effect.values[:, :, None] * PRICE + slope.values * SLOPES[:, None]
    assert_allclose(total, whole, atol=1e-9)


@pytest.mark.slow
def test_conditional_has_the_posterior_law():
    h = example()
    with h.model():
        f = gm.conditional("f", "y", NEW, loadings=LOADINGS)
        trend = gm.conditional("trend", "y", NEW, component="trend")
        some = gm.conditional(
            "some", "y", NEW, group=[4, 0, 1, 1], loadings={"effect": PRICE, "slope": 1}
        )
    for rv, at in ((f, crossed()), (trend, At(NEW, np.zeros(4, int), {}, ("trend",)))):
        draws = pm.draw(
            pm.distributions.shape_utils.change_dist_size(rv, 4000), random_seed=1, mode=INTERPRETED
        )
        oracle.assert_draws_match(draws.reshape(4000, -1), *h.posterior(at))
    law = h.posterior(At(NEW, np.array([4, 0, 1, 1]), {"effect": PRICE}))
    assert_allclose(evaluate(pm.logp(some, PRICE)), oracle.logp(PRICE, *law), **TIGHT)


@pytest.mark.slow
def test_prior_draws():
    h = example()
    with pm.Model(coords={"g": range(5)}):
        arguments = {"noise_sigma": h.noise, "loadings": h.rows.loadings, **h.arguments()}
        dist = gm.NoisyGaussMarkov.dist(h.process(), h.rows.x, size=20_000, **arguments)
    oracle.assert_draws_match(pm.draw(dist, random_seed=1, mode=INTERPRETED), *h.of_y())


def test_shuffling_rows_changes_only_their_order(h):
    order = np.random.default_rng(1).permutation(len(h.y))
    plain, shuffled = h.model(), h.shuffled(order).model()
    assert_allclose(model_logp(shuffled), model_logp(plain), rtol=1e-11)
    for given in ("all", "others"):
        first, second = (
            gm.conditional_moments({}, model=m, given=given) for m in (plain, shuffled)
        )
        assert_allclose(second.to_dataarray(), first.to_dataarray()[:, order], **TIGHT)


@pytest.mark.slow
def test_correlated_errors_beside_shared_terms():
    h = example()
    errors = np.diag(h.noise**2) + 0.1 * np.exp(-abs(np.subtract.outer(h.rows.x, h.rows.x)))
    model, law = h.model(noise_cov=errors), h.posterior(crossed(), errors)
    result = gm.conditional_moments({}, NEW, model=model, loadings=LOADINGS)
    assert_allclose(result.to_dataarray().values.reshape(2, -1), [law[0], np.diag(law[1])], **TIGHT)
    paths = gm.sample_conditional(
        draws_of(draws=400), NEW, model=model, loadings=LOADINGS, noisy=False, random_seed=1
    )
    oracle.assert_draws_match(paths.predictions.y_latent.values.reshape(400, -1), *law)


@pytest.mark.slow
@pytest.mark.usefixtures("route")
def test_a_centred_path_with_shared_terms():
    """It takes no repeated x."""
    h = example()
    h = h.shuffled(np.unique(h.rows.group + 1j * h.rows.x, return_index=True)[1])
    h = replace(h, rows=h.rows._replace(loadings={}), y=np.cos(np.arange(len(h.y))))
    with pm.Model(coords={"g": range(5)}) as model:
        path = gm.GaussMarkov("f", h.process(), h.rows.x, **h.arguments())
    assert_allclose(evaluate(pm.logp(path, h.y)), oracle.logp(h.y, *h.of_y(0)), **TIGHT)
    result = gm.conditional_moments({"f": h.y}, NEW, model=model)
    mean, cov = h.posterior(crossed(tuple(h.terms)), 0)
    assert_allclose(result.to_dataarray().values.reshape(2, -1), [mean, np.diag(cov)], **TIGHT)


@pytest.mark.slow
@pytest.mark.parametrize(
    "wide", [["trend"], ["own"], ["trend", "own", "effect"], ["trend", "diet"]], ids="+".join
)
@pytest.mark.parametrize("width", [1e3, 1e8])
def test_wide_starts_against_mpmath(wide, width):
    h = example(exact_rows=[1])
    terms = h.terms | {"diet": oracle.CASES["brownian"]} if "diet" in wide else h.terms
    h = replace(h, terms=terms, changes={name: {"sigma0": width} for name in wide})
    with mp.workdps(60):
        number = np.vectorize(mp.mpf, otypes=[object])
        xp = SimpleNamespace(exp=np.vectorize(mp.exp, otypes=[object]), sqrt=mp.sqrt)
        seen = h.shuffled(np.flatnonzero(~np.isnan(h.y)))
        points = At(np.array([3.0, 11.0]), np.array([0, 2]), {})
        rows, at = (
            At(number(a.x), a.group, {k: number(z) for k, z in a.loadings.items()})
            for a in (seen.rows, points)
        )
        exact = {
            name: {k: mp.mpf(v) for k, v in (case.parameters | h.changes.get(name, {})).items()}
            for name, case in terms.items()
        }
        cov = mp.matrix(h.cov(rows, rows, xp, **exact) + np.diag(number(seen.noise) ** 2))
        inverse, residual = np.array((cov**-1).tolist()), seen.y - h.mean(rows, xp, **exact)
        logp = -(mp.log(mp.det(2 * mp.pi * cov)) + residual @ inverse @ residual) / 2
        cross = h.cov(at, rows, xp, **exact)
        mean = h.mean(at, xp, **exact) + cross @ inverse @ residual
        variance = np.diag(h.cov(at, at, xp, **exact) - cross @ inverse @ cross.T)
        left_out = [np.diag(inverse)[i] for i in range(len(seen.y))], inverse @ residual
        density = [(mp.log(p / (2 * mp.pi)) - s**2 / p) / 2 for p, s in zip(*left_out, strict=True)]
    model = h.model()
    assert_allclose(model_logp(model), float(logp), rtol=1e-9)
    result = gm.conditional_moments(
        {}, points.x, group=points.group, model=model, loadings={"effect": 1, "slope": 1}
    )
    assert_allclose(result.to_dataarray(), np.array([mean, variance], dtype=float), rtol=1e-9)
    assert_allclose(
        gm.compute_log_likelihood({}, model=model).y, np.array(density, dtype=float), **TIGHT
    )


@pytest.mark.parametrize(
    "odd", mostly_slow([None, "missing", "noise", "loading", "parameter"], "missing")
)
@pytest.mark.parametrize("route", ["regressed"], indirect=True)
def test_a_balanced_panel_whose_groups_are_alike_but_for_one(odd, route):
    order = np.random.default_rng(0).permutation(20)
    x, group, one = (order % 4) * 1.5, order // 4, order == 6
    y = np.where(one & (odd == "missing"), np.nan, np.sin(order))
    rows = At(x, group, {"effect": x - 2 + one * (odd == "loading"), "slope": x})
    h = replace(example(), rows=rows, y=y, noise=0.3 + one * (odd == "noise"))
    sigma = np.linspace(0.5, 1, 5) if odd == "parameter" else 0.9

    def logp_from(p):
        with pm.Model(coords={"g": range(5)}):
            process = h.process(own={"sigma": sigma}, diet={"ls": p["ls"]})
            arguments = {"noise_sigma": h.noise, "loadings": rows.loadings, **h.arguments()}
            return pm.logp(gm.NoisyGaussMarkov.dist(process, x, **arguments), y)

    def dense(ls):
        own = {"sigma": np.broadcast_to(sigma, 5)[group]}
        cov = h.cov(rows, rows, own=own, diet={"ls": ls}) + np.diag(h.noise**2)
        return oracle.logp(y, h.mean(rows), cov)

    logp, gradient = logp_and_gradient(logp_from, {"ls": 1.7})
    assert_allclose(logp, dense(1.7), **TIGHT)
    assert_allclose(gradient["ls"], (dense(1.70001) - dense(1.69999)) / 2e-5, rtol=1e-6)


def test_all_terms_shared_with_noise_free_ties():
    """The groups have no variance of their own, so a tie across them is a repeat."""
    x, group, y = np.array([1.0, 1, 3, 6]), [0, 1, 1, 0], np.array([0.2, 0.2, 0.7, -0.4])
    case = oracle.CASES["matern32"]
    with pm.Model() as model:
        process = case.process(name="all") + gm.Constant(sigma=0)
        gm.NoisyGaussMarkov("y", process, x, noise_sigma=0, group=group, shared="all", observed=y)
        others = gm.conditional_moments({}, given="others")
        pointwise = gm.compute_log_likelihood({}).y
    assert_allclose(model_logp(model), oracle.logp(y[1:], case.m(x[1:]), case.C(x[1:], x[1:])))
    assert_allclose(others.to_dataarray()[:, :2], [[0.2, 0.2], [0, 0]], atol=1e-12)
    assert_allclose(pointwise[:2], 0)


@pytest.mark.slow
def test_x_and_group_may_be_data():
    h = example()
    h = replace(h, y=np.nan_to_num(h.y), rows=h.rows._replace(loadings={}))
    with pm.Model(coords={"g": range(5)}) as model:
        x, group, y = pm.Data("x", h.rows.x), pm.Data("group", h.rows.group), pm.Data("data", h.y)
        arguments = h.arguments() | {"group": group}
        gm.NoisyGaussMarkov("y", h.process(), x, noise_sigma=0.3, observed=y, **arguments)
        assert_allclose(model_logp(model), oracle.logp(h.y, *h.of_y(0.09 * np.eye(26))), **TIGHT)
        earlier = interpret([], [model.logp()])
        h = replace(h.shuffled(np.arange(26)[::-1]), y=h.y)
        pm.set_data({"x": h.rows.x, "group": h.rows.group, "data": h.y})
    expected = oracle.logp(h.y, *h.of_y(0.09 * np.eye(26)))
    assert_allclose(model_logp(model), expected, **TIGHT)
    try:
        stale = earlier()
    except ValueError as error:
        stale = str(error)
    assert "compile it again" in stale if isinstance(stale, str) else np.isclose(stale, expected)
