"""Every sampler and back end, and second derivatives."""

import arviz as az
import jax
import jax.numpy as jnp
import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from numpy.testing import assert_allclose
from pymc.sampling.jax import get_jaxified_graph

import pymc_gaussmarkov as gm
from pymc_gaussmarkov._support.compat import PYMC_6, interpret
from tests import oracle
from tests.helpers import mostly_slow

pytestmark = pytest.mark.filterwarnings("ignore:os.fork", "ignore:.*use of fork")
X, Y, NOISE = oracle.messy_data()
SAMPLERS = ["pymc-c", "pymc-numba", "nutpie-numba", "nutpie-jax", "numpyro", "blackjax"]
CASE = oracle.CASES["brownian"]


def small_model():
    with pm.Model() as model:
        process = CASE.process(mu=pm.Normal("mu"), sigma=pm.LogNormal("sigma", -0.5, 0.5))
        gm.NoisyGaussMarkov("y", process, X, noise_sigma=NOISE, observed=Y)
    return model


def dense_logp(p):
    """Of ``small_model``, in mu and log sigma, up to a constant."""
    seen = ~np.isnan(Y)
    x, prior = X[seen], -0.5 * p[0] ** 2 - 2 * (p[1] + 0.5) ** 2
    cov = CASE.C(x, x, jnp, sigma=jnp.exp(p[1])) + np.diag(NOISE[seen] ** 2)
    return prior + jax.scipy.stats.multivariate_normal.logpdf(Y[seen], CASE.m(x, mu=p[0]), cov)


def backend(name):
    """The arguments of ``pm.sample`` that choose a sampler and its back end."""
    sampler, _, mode = name.partition("-")
    if PYMC_6 and mode:
        return {"nuts_sampler": sampler, "backend": mode}
    if sampler == "pymc":
        return {"compile_kwargs": {"mode": "NUMBA"} if mode == "numba" else {}}
    return {"nuts_sampler": sampler} | ({"nuts_sampler_kwargs": {"backend": mode}} if mode else {})


@pytest.mark.slow
@pytest.mark.parametrize("name", SAMPLERS)
def test_every_sampler_samples_every_distribution(name):
    """Linear and Gaussian given the scales, so that the posterior means are known."""
    x, y, errors = np.array([4.0, 1.0, 8.0]), np.array([0.5, -1.0, 2.0]), 0.5 * np.eye(3) + 0.2
    smooth = oracle.CASES["matern32"]
    with pm.Model():
        mu = pm.Normal("mu", shape=2)
        gm.NoisyGaussMarkov(
            "a", CASE.process(mu=mu), X, noise_sigma=NOISE, group=np.arange(21) % 2, observed=Y
        )
        gm.NoisyGaussMarkov("b", CASE.process(mu=pm.Normal("nu")), x, noise_cov=errors, observed=y)
        pm.Normal("c", gm.GaussMarkov("f", CASE.process(), x), 1, observed=y)
        pm.Normal("d", gm.GaussMarkov("g", smooth.process(), x, centered=False), 1, observed=y)
        idata = pm.sample(
            500, tune=300, chains=2, cores=1, random_seed=1, progressbar=False, **backend(name)
        )

    def drift(x, y, errors):
        return oracle.lemma1(
            y, CASE.m(x, mu=0), CASE.C(x, x) + errors + np.outer(x + 1, x + 1), 0, 1, (x + 1)[None]
        )[0][0]

    expected = {
        "mu": [drift(X[g::2], Y[g::2], np.diag(NOISE[g::2] ** 2)) for g in (0, 1)],
        "nu": drift(x, y, errors),
        "f": oracle.posterior(CASE, x, y, np.eye(3), x)[0],
        "g": oracle.posterior(smooth, x, y, np.eye(3), x)[0],
    }
    error = az.mcse(idata, var_names=list(expected))
    for variable, mean in expected.items():
        assert np.all(
            abs(idata.posterior[variable].mean(("chain", "draw")).values - mean)
            < 5 * error[variable].values
        )
        assert error[variable].max() < 0.06


@pytest.mark.slow
def test_chains_in_spawned_processes():
    with small_model():
        arguments = {"draws": 50, "tune": 50, "chains": 2, "nuts_sampler": "pymc", "random_seed": 1}
        arguments |= {"progressbar": False, "compute_convergence_checks": False}
        spawned, here = (
            pm.sample(cores=2, mp_ctx="spawn", **arguments),
            pm.sample(cores=1, **arguments),
        )
    assert_allclose(spawned.posterior.sigma, here.posterior.sigma)


@pytest.mark.parametrize(
    "name",
    mostly_slow(
        ["started_ou", "matern52", "underdamped", "loose_bridge", "custom", "sum", "large"],
        "started_ou",
    ),
)
def test_jax_agrees_with_numba_and_never_calls_back(name):
    case = oracle.CASES[name]
    scale = next(key for key in case.parameters if key.endswith(("sigma", "eta", "scale")))
    values = case.parameters | {
        scale: case.parameters[scale] * np.array([1.0, 1.3]),
        "noise": NOISE,
        "x": X,
    }
    inputs = {key: pt.tensor(key, shape=np.shape(value)) for key, value in values.items()}
    process = case.build(**{key: inputs[key] for key in case.parameters})
    dist = gm.NoisyGaussMarkov.dist(
        process, inputs["x"], noise_sigma=inputs["noise"], group=np.arange(21) % 2
    )
    logp, inputs, values = pm.logp(dist, Y), list(inputs.values()), list(values.values())
    outputs = [logp, *pt.grad(logp, inputs[:-1], disconnected_inputs="ignore")]
    expected = np.hstack(interpret(inputs, outputs)(*values))

    function = get_jaxified_graph(inputs, outputs)
    assert_allclose(np.hstack(jax.jit(function)(*values)), expected, rtol=1e-10, atol=1e-12)
    assert "callback" not in str(jax.make_jaxpr(function)(*values))
    by_jax = jax.jit(jax.grad(lambda p: function(*p, jnp.asarray(X))[0]))(values[:-1])
    assert_allclose(np.hstack(by_jax), expected[1:], rtol=1e-9, atol=1e-11)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::FutureWarning")
def test_find_hessian():
    with small_model():
        hessian = pm.find_hessian({"mu": 0.1, "sigma_log__": -0.3}, negate_output=False)
    assert_allclose(hessian, jax.jit(jax.hessian(dense_logp))(np.array([0.1, -0.3])), rtol=1e-9)


@pytest.mark.slow
def test_the_laplace_fit_of_pymc_extras():
    import pymc_extras  # which does not import beside our lowest PyMC

    with small_model():
        idata = pymc_extras.fit_laplace(
            optimize_method="trust-exact", use_hess=True, progressbar=False, random_seed=1
        )
        assert gm.conditional_moments(idata, [5.0]).f_mean.notnull().all()
    fit = idata.fit.sel(rows=["mu", "sigma_log__"], columns=["mu", "sigma_log__"])
    hessian = jax.jit(jax.hessian(dense_logp))(fit.mean_vector.values)
    assert_allclose(fit.covariance_matrix, np.linalg.inv(-hessian), rtol=1e-6)
