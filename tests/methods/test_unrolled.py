"""The unrolled filter's choice between its two forms."""

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from numpy.testing import assert_allclose

import pymc_gaussmarkov as gm
from tests.helpers import INTERPRETED


@pytest.mark.slow
@pytest.mark.parametrize("mode", [INTERPRETED, None, "JAX"], ids=["NumPy", "default", "JAX"])
def test_one_function_changes_form_as_the_noise_shrinks(mode):
    """Close x and a tiny noise would cost the covariance form all its digits."""
    x, y = np.array([0, 1e-7, 1, 2, 2.5]), np.array([0.3, 0.3, np.nan, -1, 0.5])
    eta, noise = pt.dscalars("eta", "noise")
    process = gm.Matern32(eta=eta, ls=2) + gm.Matern32(eta=1, ls=1)
    dist = gm.NoisyGaussMarkov.dist(process, x, noise_sigma=noise)
    # A batch takes the factored form in any case.
    both = pm.logp(dist, y), pm.logp(dist, y[None]).sum()
    assert any("unsafe" in str(node) for node in pytensor.graph.ancestors(both[:1]))
    outputs = [pt.stack([logp, *pt.grad(logp, [eta, noise])]) for logp in both]
    function = pytensor.function([eta, noise], outputs, mode=mode)
    for value in (0.3, 0.01, 1e-9, 0.0):
        assert_allclose(*function(0.8, value), rtol=1e-9)


@pytest.mark.slow
def test_on_a_gpu_jax_sends_a_small_state_to_the_host(monkeypatch):
    import jax
    from pymc.sampling.jax import get_jaxified_graph

    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    x, y, ls = np.array([0.0, 0.4, 1.5, 2.0]), np.array([0.3, -0.2, 0.9, 1.1]), pt.dscalar()
    dist = gm.NoisyGaussMarkov.dist(gm.Matern32(eta=1, ls=ls), x, noise_sigma=0.5)
    function = get_jaxified_graph([ls], [pm.logp(dist, y)])

    def ours(ls):
        return function(ls)[0]

    def exact(ls):
        r = 3**0.5 * abs(x[:, None] - x) / ls
        cov = (1 + r) * jax.numpy.exp(-r) + 0.25 * np.eye(4)
        return jax.scipy.stats.multivariate_normal.logpdf(y, 0 * y, cov)

    lengths = jax.numpy.array([0.7, 2.0])
    for way in (jax.value_and_grad, jax.jacfwd, jax.hessian, lambda f: jax.grad(jax.grad(f))):
        assert_allclose(jax.jit(jax.vmap(way(ours)))(lengths), jax.vmap(way(exact))(lengths), 1e-9)
    code = jax.jit(jax.value_and_grad(ours)).lower(0.7).as_text()
    assert ("callback" in code, "while" in code) == (True, False)
