"""JAX's own derivatives of the kernels, forwards and backwards, against differences."""

import jax
import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from numpy.testing import assert_allclose
from pymc.sampling.jax import get_jaxified_graph

import pymc_gaussmarkov as gm
from pymc_gaussmarkov._distributions.random_variable import spec_and_inputs
from pymc_gaussmarkov._methods import GraphSystem
from pymc_gaussmarkov._methods.regression.split import Split
from pymc_gaussmarkov._methods.root import PseudoObservations
from tests import oracle
from tests.helpers import prefer

X, AT = np.array([0.0, 1, 2, 4, 5, 6, 9, 10]), np.array([0.6, 0.3])
Y = np.random.default_rng(0).normal(size=(2, len(X)))
GAPPY = np.where(X == 5, np.nan, Y[0])


def differences(function):
    return [(function(AT + h) - function(AT - h)) / 2e-6 for h in 1e-6 * np.eye(2)]


def season(p):
    return gm.Matern32(eta=1, ls=3 * p[0]) + gm.Seasonal(period=5, harmonics=2, eta=1, sigma=p[1])


@pytest.mark.slow
@pytest.mark.parametrize(
    ("process", "y"),
    [(season, Y[0]), (season, Y), (lambda p: gm.ARMA(ar=p[:1], ma=p[1:], sigma=1), Y[0])],
    ids=["the loops' total", "the loops' rows", "discrete time"],
)
def test_every_order_of_forward_and_backward(process, y):
    p = pt.tensor(shape=(2,))
    dist = gm.NoisyGaussMarkov.dist(process(p), X, noise_sigma=p[1])
    graph = get_jaxified_graph([p], [pm.logp(dist, y).sum()])

    def logp(values):
        return graph(values)[0]

    slope = jax.jit(jax.grad(logp))
    for first in (slope, jax.jit(jax.jacfwd(logp))):
        assert_allclose(first(AT), differences(jax.jit(logp)), rtol=1e-6)
    for outer in (jax.jacfwd, jax.jacrev):
        assert_allclose(jax.jit(outer(slope))(AT), differences(slope), rtol=1e-6)


def own_scales(p):
    process = season(p) + gm.Matern12(eta=p * p[0], ls=2) + gm.Constant(sigma=p[1], name="slope")
    rows = {"group": np.arange(8) % 2, "loadings": {"slope": X * p[0]}}
    return pm.logp(gm.NoisyGaussMarkov.dist(process, X, noise_sigma=p[1], **rows), GAPPY)


def regressed(shared):
    def logp(p):
        process = gm.Matern32(eta=p[0], ls=3 * p[1], name="all") + gm.Constant(sigma=p[0], name="b")
        process += gm.Seasonal(period=5 * p[0], harmonics=2, eta=p[1], name="season")
        rows = {"group": np.arange(8) % 2, "shared": shared, "loadings": {"b": X * p[1]}}
        return pm.logp(gm.NoisyGaussMarkov.dist(process, X // 2, noise_sigma=p[1], **rows), GAPPY)

    return logp


def steered(p):
    spec, inputs = spec_and_inputs(gm.GaussMarkov.dist(season(p), X))
    root = GraphSystem(spec, inputs).root(Split())
    normals = np.random.default_rng(1).normal(size=root.count) * p[0]
    path, _, density = root.steer(normals, PseudoObservations(pt.constant(Y[0] ** 2), Y[1] * p[1]))
    return density + pt.sin(path).sum()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("build", "route"),
    [(own_scales, min), (regressed(["all"]), max), (regressed([]), max), (steered, min)],
    ids=["the loops", "shared terms", "a regression for each group", "steering"],
)
def test_derivatives_that_no_kernel_has(build, route, monkeypatch):
    prefer(monkeypatch, route)
    p = pt.tensor(shape=(2,))
    graph = get_jaxified_graph([p], [build(p)])

    def logp(values):
        return graph(values)[0]

    hessian = jax.jit(jax.hessian(logp))
    assert_allclose(jax.jit(jax.jacrev(jax.jacfwd(logp)))(AT), hessian(AT), rtol=1e-8)
    assert_allclose(jax.jit(jax.jacfwd(hessian))(AT), differences(hessian), rtol=1e-5, atol=1e-6)


@pytest.mark.slow
def test_discrete_time_refuses_them_by_name():
    p = pt.tensor(shape=(2,))
    dist = gm.NoisyGaussMarkov.dist(gm.ARMA(ar=p[:1], sigma=1), X, noise_sigma=p[1])
    graph = get_jaxified_graph([p], [pm.logp(dist, Y[0])])
    with pytest.raises(NotImplementedError, match=r"ARMA.*jax\.hessian"):
        jax.jacfwd(jax.jacfwd(lambda values: graph(values)[0]))(AT)


@pytest.mark.slow
def test_more_rows_of_data_than_an_int8_can_count():
    x, y = np.random.default_rng(0).normal(size=(2, 200))
    with pm.Model() as model:
        process = gm.Matern12(eta=1, ls=2)
        gm.NoisyGaussMarkov("y", process, pm.Data("x", x), noise_sigma=0.5, observed=y)
    expected = oracle.logp(y, 0 * y, np.exp(-abs(x[:, None] - x) / 2) + 0.25 * np.eye(200))
    assert_allclose(model.compile_logp(mode="JAX")({}), expected)
