"""Random models of realistic shapes. ``SEEDS=first:last`` in the environment runs others."""

import os
from dataclasses import replace

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from numpy.testing import assert_allclose
from scipy import linalg

import pymc_gaussmarkov as gm
from pymc_gaussmarkov._distributions.random_variable import spec_and_inputs
from pymc_gaussmarkov._distributions.reparametrize.model import _split
from pymc_gaussmarkov._distributions.reparametrize.model_graph import with_transforms
from pymc_gaussmarkov._distributions.transforms import Steering
from pymc_gaussmarkov._methods import routes
from pymc_gaussmarkov._methods.floor import needs_floor
from pymc_gaussmarkov._methods.root import PseudoObservations, Summary
from pymc_gaussmarkov._support.compat import interpret
from tests import oracle, square_root
from tests.generator import distinct, informative, pick, random_hierarchy, scale_of, season
from tests.helpers import prefer
from tests.hierarchy import At, Hierarchy

SEEDS = range(*map(int, os.environ.get("SEEDS", "0:10").split(":")))
pytestmark = pytest.mark.filterwarnings(
    "ignore:this variable will be slow", "error:reparametrize leaves"
)
_SLOWEST_ROUTE = 1.0  # seconds


def scaled(h, s):
    """Each term's scale, times an entry of s."""
    names = {name: scale_of(case) for name, case in sorted(h.terms.items())}
    return {k: {v: s[i] * h.terms[k].parameters[v]} for i, (k, v) in enumerate(names.items())}


def dense_logp_and_gradient(h):
    ones = np.ones(len(h.terms))
    mean, cov = h.of_y()
    factor = linalg.cho_factor(cov)
    weights = linalg.cho_solve(factor, h.y - mean)
    logp = -0.5 * (weights @ (h.y - mean) + len(mean) * np.log(2 * np.pi))
    change, gradient = np.outer(weights, weights) - linalg.cho_solve(factor, np.eye(len(mean))), []
    for name in sorted(h.terms):  # the covariance is quadratic in each scale
        rows = h.rows._replace(names=(name,))
        up, down = (h.cov(rows, rows, **scaled(h, s * ones)) for s in (1.5, 0.5))
        gradient.append(0.5 * (change * (up - down)).sum())
    return logp - np.log(factor[0].diagonal()).sum(), np.array(gradient)


def our_logp(h, distribution, **arguments):
    """With its gradient, as a function of the scales. An argument may be one too."""
    s = pt.tensor(shape=(len(h.terms),))
    arguments = {name: given(s) if callable(given) else given for name, given in arguments.items()}
    with pm.Model(coords={"g": range(h.groups)}):
        rows = {"loadings": h.rows.loadings, **h.arguments(), **arguments}
        logp = pm.logp(distribution.dist(h.process(**scaled(h, s)), h.rows.x, **rows), h.y)
    return interpret([s], [logp, pt.grad(logp, s)])


def each_route(monkeypatch):
    """Takes them in turn, cheapest first, as many as the last choice had."""
    offered, turn = [None], 0

    def cheapest(costs):
        ranked = sorted(costs, key=costs.get)
        offered[:] = ranked[:1] + [route for route in ranked[1:] if route.seconds < _SLOWEST_ROUTE]
        return offered[turn % len(offered)]

    monkeypatch.setattr(routes, "_cheapest", cheapest)
    while turn < len(offered):
        yield turn
        turn += 1


def reordered(h, rng):
    terms = {name: h.terms[name] for name in rng.permutation(list(h.terms)).tolist()}
    return replace(h, terms=terms).shuffled(rng.permutation(len(h.y)))


def with_floor(h):
    """The distinct rows, with the noise that the manual says they get."""
    spec, inputs = spec_and_inputs(h.model()["y"])
    if h.noise.any() or not needs_floor(spec.process, inputs.parameters, *h.rows[:2]):
        return distinct(h)
    return replace(own := distinct(h), noise=own.noise + 1e-8 * np.nanstd(h.y))


def check_density(h, rng, monkeypatch):
    """Every route has its own order of the terms and of the rows."""
    dense, ones = informative(h), np.ones(len(h.terms))
    logp, gradient = (
        dense_logp_and_gradient(dense) if dense else square_root.logp_and_gradient(with_floor(h))
    )
    for turn in each_route(monkeypatch):
        h = reordered(h, rng)
        noise = {"noise_sigma": h.noise} if h.noise.any() or turn % 2 else {}
        function = our_logp(h, gm.NoisyGaussMarkov if noise else gm.GaussMarkov, **noise)
        found = function(ones)
        assert_allclose(found[0], logp, rtol=1e-7, atol=1e-6)
        assert_allclose(found[1], gradient, rtol=1e-5, atol=1e-5)
        way = 1e-4 * rng.normal(size=len(ones))
        change = (function(ones + way)[0] - function(ones - way)[0]) / 2
        assert_allclose(found[1] @ way, change, rtol=1e-4, atol=1e-7)
    if not h.noise.any():  # the same, with a zero that shows only when logp is evaluated
        found = our_logp(h, gm.NoisyGaussMarkov, noise_sigma=lambda s: abs(s[0] - 1))(ones)
        assert_allclose(found[0], logp, rtol=1e-7, atol=1e-6)
        assert_allclose(found[1], gradient, rtol=1e-5, atol=1e-5)


def check_moments(h, rng, monkeypatch):
    x = rng.uniform(0, 1.2 * h.rows.x.max() + 1, 5)
    at = At(x, rng.integers(h.groups, size=5), {k: rng.normal(size=5) for k in h.rows.loadings})
    if dense := informative(h):
        mean, cov = dense.posterior(at)
    mean, variance = (mean, cov.diagonal()) if dense else square_root.moments(with_floor(h), at)
    for _ in each_route(monkeypatch):
        with reordered(h, rng).model():
            found = gm.conditional_moments({}, x, group=at.group, loadings=at.loadings)
        assert_allclose(found.f_mean, mean, rtol=1e-6, atol=1e-6)
        assert_allclose(found.f_var, variance, rtol=1e-6, atol=1e-6)


def steered_at_random(model, rng):
    f, size = model["f"], model["f"].type.shape[0]
    split, curvature = _split(f), pick(rng, 0.1, 30) * rng.random(size)
    steering = Steering(
        f.owner.op.spec, PseudoObservations(curvature, rng.normal(size=size)), split
    )
    if split.regressed:
        size = steering._root(f, f.owner.inputs).summary_size
        steering.summary = Summary(np.diag(rng.random(size)) + 0.1, rng.normal(size=size) / 10)
    return with_transforms(model, {"f": steering})


def check_latent(h, rng, monkeypatch):
    """Non-centred, the path has the prior's law. Steered, it has the right gradients."""
    h = reordered(h, rng)
    with pm.Model(coords={"g": range(h.groups)}) as model:
        s = pm.LogNormal("s", shape=len(h.terms))
        rows = {"loadings": h.rows.loadings, **h.arguments(), "centered": False}
        f = gm.GaussMarkov("f", h.process(**scaled(h, s)), h.rows.x, **rows)
        pm.StudentT("y", 5, mu=f[~np.isnan(h.y)], sigma=0.5, observed=h.y[~np.isnan(h.y)])
    log_s, weights = np.zeros(len(h.terms)), rng.normal(size=len(h.y))

    def compiled(model):
        """The path, its logp, and the gradients of that and of ``weights · path``."""
        (path,), logp = model.replace_rvs_by_values([model["f"]]), model.logp(model["f"])
        inputs = model.value_vars
        outputs = [path, logp, *pt.grad(logp, inputs), *pt.grad(weights @ path, inputs)]
        return interpret(inputs, outputs), np.zeros(inputs[1].type.shape)

    if (form := pick(rng, *["non-centred", "at random"] * 3, "by the pilot")) == "non-centred":
        (mean, cov), (function, zeros) = h.of_y(0.0), compiled(model)
        path, *_, root_times_weights = function(log_s, zeros)
        assert_allclose(path, mean, rtol=1e-9, atol=1e-9)
        found = function(log_s, root_times_weights)[0] - mean
        assert_allclose(found, cov @ weights, rtol=1e-7, atol=1e-7 * abs(found).max())
    else:
        if h.groups < 50:  # otherwise only the cheapest is quick
            prefer(monkeypatch, pick(rng, min, max))
        fitted = steered_at_random(model, rng) if form == "at random" else gm.reparametrize(model)
        function, zeros = compiled(fitted)
    normals = rng.normal(size=zeros.shape)
    _, _, by_s, by_normals, path_by_s, path_by_normals = function(log_s, normals)
    for ways in (
        (1e-5 * rng.normal(size=log_s.shape), zeros),
        (0 * log_s, rng.normal(size=zeros.shape)),
    ):
        up, down = (function(log_s + k * ways[0], normals + k * ways[1]) for k in (1, -1))
        slopes = (
            by_s @ ways[0] + by_normals @ ways[1],
            path_by_s @ ways[0] + path_by_normals @ ways[1],
        )
        changes = (up[1] - down[1]) / 2, weights @ (up[0] - down[0]) / 2
        assert_allclose(slopes, changes, rtol=1e-4, atol=1e-8 + 1e-13 * abs(up[1]))


@pytest.mark.slow
@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize("check", [check_density, check_moments, check_latent])
def test_against_dense_matrices(check, seed, monkeypatch):
    rng = np.random.default_rng(seed)
    check(random_hierarchy(rng), rng, monkeypatch)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3))
def test_the_two_oracles_agree_where_both_serve(seed):
    rng = np.random.default_rng(seed)
    while (h := informative(random_hierarchy(rng))) is None:
        pass
    assert_allclose(
        *(np.hstack(f(h)) for f in (square_root.logp_and_gradient, dense_logp_and_gradient)),
        rtol=1e-6,
    )
    mean, cov = h.posterior(at := h.shuffled([0, 1]).rows)
    assert_allclose(square_root.moments(h, at), [mean, cov.diagonal()], rtol=1e-6, atol=1e-8)


@pytest.mark.slow
@pytest.mark.parametrize("seed", [96, 138, 619])
def test_long_chains_of_rows_that_solve_for_loaded_terms(seed):
    """Without noise, the path is the limit of that with a little."""
    h = random_hierarchy(np.random.default_rng(seed))
    at = {"x": [0.1, 3.0], "group": [0, 0], "loadings": dict.fromkeys(h.rows.loadings, 1.0)}
    exact, near = (
        gm.conditional_moments({}, **at, model=replace(h, noise=h.noise + noise).model())
        for noise in (0, 1e-8)
    )
    assert_allclose(exact.f_mean, near.f_mean, rtol=1e-6)
    for given in ("past", "others"):
        exact, near = (
            gm.conditional_moments({}, given=given, model=replace(h, noise=h.noise + noise).model())
            for noise in (0, 1e-8 * np.nanstd(h.y))  # a forecast from few rows magnifies the floor
        )
        assert_allclose(exact.f_mean, near.f_mean, rtol=1e-6, atol=1e-6)
    ones = np.ones(len(h.terms))
    gradient = our_logp(h, gm.NoisyGaussMarkov, noise_sigma=0)(ones)[1]
    assert_allclose(gradient, square_root.logp_and_gradient(with_floor(h))[1], rtol=1e-6)

    wrong = replace(h, y=h.y + np.sin(np.arange(len(h.y))))
    assert our_logp(wrong, gm.NoisyGaussMarkov, noise_sigma=0)(ones)[0] < -1e12


def test_each_row_of_a_large_panel_given_the_others_at_a_tiny_noise():
    h = random_hierarchy(np.random.default_rng(96))
    tiny, small = (
        gm.conditional_moments({}, given="others", model=replace(h, noise=h.noise + noise).model())
        for noise in (1e-9, 1e-5)
    )
    assert_allclose(tiny.f_mean, small.f_mean, rtol=1e-6, atol=1e-6)


@pytest.mark.parametrize("noise", [0, 1e-8])
def test_a_row_given_the_others_where_ties_pin_down_a_season(noise):
    """The last four rows say more than is needed, so their precisions dwarf the others'."""
    x = np.array([17.0, 17, 19, 19, 21, 21, 21, 21])
    loading = np.array([-0.4, 0.1, -1.1, 0.1, -1.9, -1.8, -0.1, -0.2])
    terms = {"own": oracle.CASES["matern32"], "season": season(7.3, 2)}
    y, rows = np.sin(x) + loading * np.cos(x), At(x, np.zeros(8, int), {"season": loading})
    h = Hierarchy(terms, {}, rows, y, np.full(8, noise), 1)
    found = gm.conditional_moments({}, given="others", model=h.model())
    for row in range(4):
        enough = h.shuffled(np.delete(np.arange(6), row))
        mean, cov = enough.posterior(h.shuffled([row]).rows)
        assert_allclose(found.f_mean[..., row].item(), mean.item(), rtol=1e-7)
        assert_allclose(found.f_var[..., row].item(), cov.item(), rtol=1e-7)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("check", "seed"),
    [
        pytest.param(check_density, 138, id="a chain of rows without noise"),
        pytest.param(check_density, 619, id="rounding passes for a solution"),
        pytest.param(check_density, 350, id="whitened columns underflow", marks=pytest.mark.slow),
        pytest.param(check_density, 415, id="a repeat leaves rounding", marks=pytest.mark.slow),
        pytest.param(check_density, 445, id="the same in one series"),
        pytest.param(check_density, 549, id="a wide start cancels twice", marks=pytest.mark.slow),
        pytest.param(check_moments, 526, id="large gains cancel", marks=pytest.mark.slow),
        pytest.param(
            check_moments, 496, id="a smoother's pivot underflows", marks=pytest.mark.slow
        ),
    ],
)
def test_rare_models_that_are_hard(check, seed, monkeypatch):
    rng = np.random.default_rng(seed)
    check(random_hierarchy(rng), rng, monkeypatch)
