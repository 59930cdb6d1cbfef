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
from pymc_gaussmarkov._distributions.reparametrize.copies import with_transforms
from pymc_gaussmarkov._distributions.reparametrize.model import _split
from pymc_gaussmarkov._distributions.transforms import Steering
from pymc_gaussmarkov._methods import routes
from pymc_gaussmarkov._methods.regression.latent import Summary
from pymc_gaussmarkov._methods.root import Guide
from pymc_gaussmarkov._support.compat import interpret
from tests.generator import informative, pick, random_hierarchy, scale_of
from tests.helpers import mostly_slow, prefer
from tests.hierarchy import At

SEEDS = range(*map(int, os.environ.get("SEEDS", "0:10").split(":")))
pytestmark = pytest.mark.filterwarnings("ignore:this variable will be slow", "ignore:harmonics of")
_SLOWEST_ROUTE = 0.1  # seconds


def scaled(h, s):
    """Each term's scale, times an entry of s."""
    names = {name: scale_of(case) for name, case in sorted(h.terms.items())}
    return {k: {v: s[i] * h.terms[k].parameters[v]} for i, (k, v) in enumerate(names.items())}


def dense_logp_and_gradient(h):
    h, ones = informative(h), np.ones(len(h.terms))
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
    """With its gradient, as a function of the scales."""
    s = pt.tensor(shape=(len(h.terms),))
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


def check_density(h, rng, monkeypatch):
    """Every route has its own order of the terms and of the rows."""
    (logp, gradient), ones = dense_logp_and_gradient(h), np.ones(len(h.terms))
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


def check_moments(h, rng, monkeypatch):
    x = rng.uniform(0, 1.2 * h.rows.x.max() + 1, 5)
    at = At(x, rng.integers(h.groups, size=5), {k: rng.normal(size=5) for k in h.rows.loadings})
    mean, cov = informative(h).posterior(at)
    for _ in each_route(monkeypatch):
        asked = {"group": at.group, "loadings": at.loadings, "model": reordered(h, rng).model()}
        found = gm.conditional_moments({}, x, **asked)
        assert_allclose(found.f_mean, mean, rtol=1e-6, atol=1e-6)
        assert_allclose(found.f_var, cov.diagonal(), rtol=1e-6, atol=1e-6)


def check_latent(h, rng, monkeypatch):
    """Non-centred, the path has the prior's law. Steered at random, it has the right gradients."""
    h = reordered(h, rng)
    with pm.Model(coords={"g": range(h.groups)}) as model:
        s = pm.LogNormal("s", shape=len(h.terms), default_transform=None)
        rows = {"loadings": h.rows.loadings, **h.arguments(), "centered": False}
        f = gm.GaussMarkov("f", h.process(**scaled(h, s)), h.rows.x, **rows)
    mean, cov = h.of_y(0.0)
    ones, weights = np.ones(len(h.terms)), rng.normal(size=len(mean))

    def compiled(model):
        """The path, its logp, and the gradients of that and of ``weights · path``."""
        (path,), logp = model.replace_rvs_by_values([model["f"]]), model.logp(model["f"])
        inputs = model.value_vars
        outputs = [path, logp, *pt.grad(logp, inputs), *pt.grad(weights @ path, inputs)]
        return interpret(inputs, outputs), np.zeros(inputs[1].type.shape)

    function, zeros = compiled(model)
    path, *_, root_times_weights = function(ones, zeros)
    assert_allclose(path, mean, rtol=1e-9, atol=1e-9)
    found = function(ones, root_times_weights)[0] - mean
    assert_allclose(found, cov @ weights, rtol=1e-7, atol=1e-7 * abs(found).max())

    if h.groups < 50:  # otherwise only the cheapest is quick
        prefer(monkeypatch, pick(rng, min, max))
    split, stiffness = _split(f), pick(rng, 0.1, 30) * rng.random(len(mean))
    steering = Steering(f.owner.op.spec, Guide(stiffness, rng.normal(size=len(mean))), split)
    if split.regressed:
        size = steering._root(f, f.owner.inputs).design.size
        steering.summary = Summary(np.diag(rng.random(size)) + 0.1, rng.normal(size=size) / 10)
    function, zeros = compiled(with_transforms(model, {"f": steering}))
    normals = rng.normal(size=zeros.shape)
    _, _, by_s, by_normals, path_by_s, path_by_normals = function(ones, normals)
    for ways in (
        (1e-5 * rng.normal(size=ones.shape), zeros),
        (0 * ones, rng.normal(size=zeros.shape)),
    ):
        up, down = (function(ones + k * ways[0], normals + k * ways[1]) for k in (1, -1))
        slopes = (
            by_s @ ways[0] + by_normals @ ways[1],
            path_by_s @ ways[0] + path_by_normals @ ways[1],
        )
        changes = (up[1] - down[1]) / 2, weights @ (up[0] - down[0]) / 2
        assert_allclose(slopes, changes, rtol=1e-4, atol=1e-8 + 1e-13 * abs(up[1]))


@pytest.mark.parametrize("seed", mostly_slow(SEEDS, 0, 1))
@pytest.mark.parametrize("check", [check_density, check_moments, check_latent])
def test_against_dense_matrices(check, seed, monkeypatch):
    rng = np.random.default_rng(seed)
    check(random_hierarchy(rng), rng, monkeypatch)
