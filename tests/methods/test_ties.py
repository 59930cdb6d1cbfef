"""Data without noise at tied x, in random sums and panels, against dense matrices."""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from numpy.testing import assert_allclose

import pymc_gaussmarkov as gm
from tests import oracle
from tests.helpers import INTERPRETED, model_logp, mostly_slow
from tests.hierarchy import At, Hierarchy
from tests.methods.test_regression import FIXED_SEASON, scale_of

MOVING = [oracle.CASES[name] for name in ("matern12", "matern32", "matern52")]
ANY = [*MOVING, oracle.CASES["constant"], oracle.CASES["seasonal"], FIXED_SEASON]


def check(seed, mode):
    rng = np.random.default_rng(seed)
    cases = [rng.choice(MOVING), *rng.choice(ANY, rng.integers(1, 4))]
    terms = {f"t{i}": cases[i] for i in rng.permutation(len(cases))}
    groups, u = rng.choice([1, 2, 4]), np.arange(rng.integers(5, 40)) * rng.choice([0.5, 1.0])
    shared = {name: None for name in terms if name != "t0" and rng.random() < 0.5}
    rows = At(np.tile(u, groups), np.arange(groups).repeat(len(u)), {})
    h, scales = Hierarchy(terms, shared, rows, None, None, groups), rng.lognormal(size=len(terms))

    def changes(scales):
        return {name: {scale_of(c): scales[i]} for i, (name, c) in enumerate(terms.items())}

    def dense(scales):
        cov = h.cov(rows, rows, jnp, **changes(scales))
        return jax.scipy.stats.multivariate_normal.logpdf(y, h.mean(rows), cov)

    y = rng.multivariate_normal(h.mean(rows), h.cov(rows, rows, **changes(scales)))
    taken = rng.permutation(np.r_[: len(y), rng.integers(len(y), size=len(y) // 2)])
    s, given = pt.dvector(), {"group": rows.group[taken], "shared": shared, "noise_sigma": 0}
    dist = gm.NoisyGaussMarkov.dist(h.process(**changes(s)), rows.x[taken], **given)
    logp = pm.logp(dist, y[taken])
    found = pytensor.function([s], [logp, pt.grad(logp, s)], mode=mode)(scales)
    expected = jax.jit(jax.value_and_grad(dense))(scales)
    assert_allclose(found[0], expected[0], rtol=1e-7)
    assert_allclose(found[1], expected[1], rtol=1e-5, atol=1e-5)


@pytest.mark.usefixtures("route")
@pytest.mark.parametrize("seed", mostly_slow(range(8), 0))
def test_a_repeat_adds_nothing(seed):
    check(seed, INTERPRETED)


@pytest.mark.slow
@pytest.mark.parametrize("route", ["joint"], indirect=True)
@pytest.mark.parametrize("seed", range(3))
def test_nor_under_jax(seed, route):
    check(seed, "JAX")


@pytest.mark.parametrize("seed", mostly_slow(range(6), 0))
def test_rows_that_follow_from_others_by_their_loadings(seed):
    """Two rows at an x give both paths there, so a third and a fourth add only a constant."""
    rng, x = np.random.default_rng(seed), np.tile(np.arange(40.0), 4)
    loading, paths = rng.normal(size=160), rng.normal(size=(2, 40))
    terms = {"a": oracle.CASES["matern12"], "b": oracle.CASES["matern32"]}
    y = np.tile(paths[0], 4) + loading * np.tile(paths[1], 4)
    h = Hierarchy(terms, {}, At(x, np.zeros(160, int), {"b": loading}), y, 0 * y, 1)
    enough, at = h.shuffled(np.arange(80)), At(x[:40] + 0.5, np.zeros(40, int), {"b": 1.0})
    other = {"a": {"eta": 2.0}, "b": {"ls": 0.5}}
    model, (ours, dense) = (
        h.model(),
        np.transpose(
            [
                (
                    model_logp(replace(h, changes=c).model()),
                    oracle.logp(enough.y, *replace(enough, changes=c).of_y()),
                )
                for c in ({}, other)
            ]
        ),
    )
    assert_allclose(np.diff(ours), np.diff(dense), rtol=1e-7)  # logp's constant is a convention
    found = gm.conditional_moments({}, at.x, loadings=at.loadings, model=model)
    assert_allclose(found.f_mean[0], enough.posterior(at)[0], rtol=1e-6, atol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("mode", [INTERPRETED, "NUMBA", "JAX"])
def test_their_gradient_is_that_of_the_free_rows(mode):
    """Here the rows and the loading can change, and y is a batch."""
    rng, x = np.random.default_rng(0), np.tile(np.arange(6.0), 3)
    loading, paths, s = rng.normal(size=18), rng.normal(size=(2, 2, 6)), pt.dscalar()
    y = np.tile(paths[0], 3) + loading * np.tile(paths[1], 3)
    process = gm.Matern12(eta=s, ls=2) + gm.Matern12(eta=1, ls=s, name="b")
    rows = {"noise_sigma": 0, "loadings": {"b": pytensor.shared(loading)}, "size": 2}
    logp = pm.logp(gm.NoisyGaussMarkov.dist(process, pytensor.shared(x), **rows), y).sum()
    function = pytensor.function([s], [logp, pt.grad(logp, s)], mode=mode)

    def dense(s):
        apart, z = abs(x[:12, None] - x[:12]), loading[:12]
        cov = s**2 * jnp.exp(-apart / 2) + np.outer(z, z) * jnp.exp(-apart / s)
        return jax.scipy.stats.multivariate_normal.logpdf(y[:, :12], np.zeros(12), cov).sum()

    assert_allclose(function(0.7)[1], jax.grad(dense)(0.7), rtol=1e-7)
    assert_allclose(function(0.7)[0] - function(1.3)[0], dense(0.7) - dense(1.3), rtol=1e-7)
