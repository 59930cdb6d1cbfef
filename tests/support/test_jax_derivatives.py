"""JAX's own derivatives of the kernels, forwards and backwards, against differences."""

import jax
import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from numpy.testing import assert_allclose
from pymc.sampling.jax import get_jaxified_graph

import pymc_gaussmarkov as gm

X, AT = np.array([0.0, 1, 2, 4, 5, 6, 9, 10]), np.array([0.6, 0.3])
Y = np.random.default_rng(0).normal(size=(2, len(X)))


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

    def differences(function):
        return [(function(AT + h) - function(AT - h)) / 2e-6 for h in 1e-6 * np.eye(2)]

    slope = jax.jit(jax.grad(logp))
    for first in (slope, jax.jit(jax.jacfwd(logp))):
        assert_allclose(first(AT), differences(jax.jit(logp)), rtol=1e-6)
    for outer in (jax.jacfwd, jax.jacrev):
        assert_allclose(jax.jit(outer(slope))(AT), differences(slope), rtol=1e-6)
