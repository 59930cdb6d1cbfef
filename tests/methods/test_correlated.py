import jax
import jax.numpy as jnp
import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import pymc_gaussmarkov as gm
from tests import oracle
from tests.helpers import (
    INTERPRETED,
    draws_of,
    evaluate,
    fixed_model,
    logp_and_gradient,
    model_logp,
)

X, Y, NOISE = oracle.messy_data()
GROUP = np.arange(len(X)) % 2
NEW, NEW_GROUP = oracle.new_points(X), np.arange(11) % 2
FACTOR = np.random.default_rng(4).normal(0, 0.3, (len(X), 4))
COVARIANCES = {"full": FACTOR @ FACTOR.T + np.diag(NOISE**2), "singular": FACTOR @ FACTOR.T}
TIGHT = {"rtol": 1e-9, "atol": 1e-10}


class Panel:
    """Two groups whose errors are linked, with an offset."""

    def __init__(self, name, kind):
        self.case, self.R = oracle.CASES[name], COVARIANCES[kind]
        self.model = fixed_model(
            self.case.process(), X, Y, noise_cov=self.R, group=GROUP, offset=0.1 * X
        )
        self.mean_y, self.K = self.case.m(X) + 0.1 * X, self.C(X, GROUP, X, GROUP)

    def C(self, x, g, x2, g2):
        return self.case.C(x, x2) * np.equal.outer(g, g2)

    def posterior(self, x, g):
        return oracle.lemma1(
            Y,
            self.mean_y,
            self.K + self.R,
            self.case.m(x),
            self.C(x, g, x, g),
            self.C(x, g, X, GROUP),
        )


@pytest.fixture(
    params=[
        ("brownian", "full"),
        ("brownian", "singular"),
        pytest.param(("sum", "full"), marks=pytest.mark.slow),
    ],
    ids="-".join,
)
def panel(request):
    return Panel(*request.param)


def test_logp_and_moments(panel):
    assert_allclose(
        model_logp(panel.model), oracle.logp(Y, panel.mean_y, panel.K + panel.R), **TIGHT
    )
    result = gm.conditional_moments({}, NEW, group=NEW_GROUP, model=panel.model)
    mean, cov = panel.posterior(NEW, NEW_GROUP)
    assert_allclose(result.f_mean, mean, **TIGHT)
    assert_allclose(result.f_var, np.diag(cov), **TIGHT)


@pytest.mark.parametrize("given", ["others", "past"])
def test_held_out_rows(panel, given):
    order = np.argsort(X, kind="stable")
    mean, variance, density = oracle.held_out(
        Y, panel.mean_y, panel.K + panel.R, panel.case.m(X), panel.K, given, order
    )
    result = gm.conditional_moments({}, model=panel.model, given=given)
    assert_allclose(result.f_mean, mean, **TIGHT)
    assert_allclose(result.f_var, variance, **TIGHT)
    seen = ~np.isnan(Y)
    assert_allclose(
        gm.compute_log_likelihood({}, model=panel.model, given=given).y, density[seen], **TIGHT
    )
    band = gm.conditional_summary({}, model=panel.model, given=given, noisy=True)
    assert_allclose(stats.norm(band.y_mean, band.y_sd).logpdf(Y)[seen], density[seen], **TIGHT)


@pytest.mark.slow
def test_paths_and_replicates(panel):
    trace = draws_of(draws=3000)
    new = gm.sample_conditional(
        trace, NEW, group=NEW_GROUP, model=panel.model, offset=1, noise_sigma=0.5, random_seed=1
    )
    mean, cov = panel.posterior(NEW, NEW_GROUP)
    oracle.assert_draws_match(new.predictions.y_latent.values[0], mean, cov)
    oracle.assert_draws_match(new.predictions.y.values[0], mean + 1, cov + 0.25 * np.eye(len(NEW)))
    own = gm.sample_conditional(trace, model=panel.model, random_seed=2).posterior_predictive
    mean, cov = panel.posterior(X, GROUP)
    oracle.assert_draws_match(own.y.values[0], mean + 0.1 * X, cov + panel.R)
    with pytest.raises(ValueError, match=r"noise_cov.*pass noise_sigma="):
        gm.sample_conditional(trace, NEW, model=panel.model, offset=0)


@pytest.mark.slow
def test_the_covariance_may_have_hyperparameters():
    case, seen = oracle.CASES["brownian"], ~np.isnan(Y)

    def errors(xp, p):
        return p["scale"] ** 2 * xp.exp(-(np.subtract.outer(X, X) ** 2) / p["ls"]) + np.diag(
            NOISE**2
        )

    def ours(p):
        return pm.logp(
            gm.NoisyGaussMarkov.dist(case.process(sigma=p["sigma"]), X, noise_cov=errors(pt, p)), Y
        )

    def dense(p):
        cov = (case.C(X, X, jnp, sigma=p["sigma"]) + errors(jnp, p))[seen][:, seen]
        return jax.scipy.stats.multivariate_normal.logpdf(Y[seen], case.m(X)[seen], cov)

    point = {"scale": 0.4, "ls": 2.0, "sigma": 0.8}
    (logp, gradient), (expected, slopes) = (
        logp_and_gradient(ours, point),
        jax.jit(jax.value_and_grad(dense))(point),
    )
    assert_allclose(
        [logp, *gradient.values()], [expected, *(slopes[name] for name in gradient)], **TIGHT
    )

    with pm.Model():
        cov = errors(pt, {"scale": pm.HalfNormal("scale"), "ls": 2.0})
        gm.NoisyGaussMarkov("y", case.process(), X, noise_cov=cov, observed=Y)
        result = gm.conditional_moments(draws_of(scale=[[0.4, 1.5]]), NEW)
    for draw, scale in enumerate([0.4, 1.5]):
        mean, _ = oracle.posterior(case, X, Y, errors(np, point | {"scale": scale}), NEW)
        assert_allclose(result.f_mean[0, draw], mean, **TIGHT)


def test_prior_draws_and_batched_values():
    case, R = oracle.CASES["brownian"], COVARIANCES["singular"]
    dist = gm.NoisyGaussMarkov.dist(case.process(), X, noise_cov=R, size=10_000)
    oracle.assert_draws_match(
        pm.draw(dist, random_seed=1, mode="FAST_COMPILE"), case.m(X), case.C(X, X) + R
    )
    values = np.stack([Y, np.nan_to_num(Y)])
    logp = pm.logp(gm.NoisyGaussMarkov.dist(case.process(), X, noise_cov=R), values)
    assert_allclose(
        evaluate(logp), [oracle.logp(y, case.m(X), case.C(X, X) + R) for y in values], **TIGHT
    )


@pytest.mark.parametrize(
    "matrix",
    [[[0.1, 0.2], [0.2, 0.1]], [[1, 0.5], [0, 1]], [[-0.1, 0], [0, 1]], [[1, np.nan], [np.nan, 1]]],
)
def test_what_is_no_covariance_raises_if_constant_and_is_impossible_otherwise(matrix):
    process, symbolic = oracle.CASES["brownian"].process(), pt.dmatrix()
    with pytest.raises(ValueError, match="noise_cov is not"):
        gm.NoisyGaussMarkov.dist(process, [1, 5], noise_cov=matrix)
    logp = pm.logp(gm.NoisyGaussMarkov.dist(process, [1, 5], noise_cov=symbolic), [0.1, 0.2])
    with np.errstate(all="ignore"):
        assert logp.eval({symbolic: matrix}, mode=INTERPRETED) == -np.inf


def test_rows_with_the_same_x_and_the_same_error_have_no_density():
    model = fixed_model(
        oracle.CASES["brownian"].process(), [1, 1], [0.5, 0.5], noise_cov=np.full((2, 2), 0.3)
    )
    assert model_logp(model) == -np.inf
    with pytest.raises(ValueError, match="not positive definite"):
        gm.conditional_moments({}, model=model)


def test_shape_and_size_are_checked_before_anything_is_allocated():
    process = oracle.CASES["brownian"].process()
    with pytest.raises(ValueError, match=r"noise_cov has shape \(3, 3\), but x has 21"):
        gm.NoisyGaussMarkov.dist(process, X, noise_cov=np.eye(3))
    with pytest.raises(ValueError, match="at most 5,000 rows"):
        gm.NoisyGaussMarkov.dist(process, np.arange(10**6), noise_cov=pt.eye(10**6))


@pytest.mark.slow
@pytest.mark.parametrize("mode", ["JAX", "NUMBA"])
def test_batch_dims_on_each_back_end(mode):
    x, eta, errors = np.arange(5.0), pt.dscalar(), 0.1 * np.eye(5) + 0.05
    y = np.array([np.sin(x), np.where(x == 2, np.nan, x)])
    logp = pm.logp(
        gm.NoisyGaussMarkov.dist(gm.Matern12(eta=eta, ls=2), x, noise_cov=errors, size=2), y
    )
    found, slope = pytensor.function([eta], [logp, pt.grad(logp.sum(), eta)], mode=mode)(0.8)

    def dense(eta):
        cov = eta**2 * np.exp(-abs(np.subtract.outer(x, x)) / 2) + errors
        return np.array([oracle.logp(own, 0 * x, cov) for own in y])

    assert_allclose(found, dense(0.8))
    assert_allclose(slope, (dense(0.80001) - dense(0.79999)).sum() / 2e-5, rtol=1e-6)
