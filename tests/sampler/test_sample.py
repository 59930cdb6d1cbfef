"""``gm.sample``, against posteriors that can be drawn from exactly."""

import logging
from unittest import mock

import arviz as az
import numpy as np
import pandas as pd
import pymc as pm
import pytest
from numba.core import event
from scipy import stats

import pymc_gaussmarkov as gm
from pymc_gaussmarkov._sampler.chains import run_chains
from pymc_gaussmarkov._sampler.proposal import Proposal
from pymc_gaussmarkov._sampler.target import UnsuitableError
from pymc_gaussmarkov._support.compat import new_trace
from tests.helpers import draws_of, mostly_slow
from tests.small import COV, TOTAL, Y, noisy

COUNT = 100_000
INTERPRETED = {"compile_kwargs": {"mode": "FAST_COMPILE"}, "progressbar": False}


def mixture(rng, centres, scales, shares):
    centres, scales, shares = map(np.array, (centres, scales, shares))

    def density(x):
        parts = -0.5 * (((x - centres) / scales) ** 2).sum(axis=1) - np.log(scales).sum(axis=1)
        return np.logaddexp.reduce(parts + np.log(shares))

    part = rng.choice(len(shares), COUNT, p=shares)
    return density, rng.normal(centres[part], scales[part])


def arm(rng):
    return mixture(rng, [[0, 0, 0], [-4, 0.5, 0]], [[0.2, 1, 1], [2, 0.03, 1]], [0.9, 0.1])


def two_modes(rng):
    return mixture(rng, [[-2, 0], [2, 1]], [[0.3, 0.3], [0.1, 0.2]], [0.7, 0.3])


def spike(rng):
    return mixture(rng, [[0, 0], [0.5, 0.5]], [[1, 1], [0.03, 0.03]], [0.8, 0.2])


def scales(rng):
    return mixture(rng, [[1e5, 0, 1, 0]], [[1e4, 1e-5, 1, 30]], [1.0])


def funnel(rng):
    neck = rng.normal(0, 3, (COUNT, 1))
    exact = np.hstack([neck, rng.normal(0, np.exp(neck / 2), (COUNT, 2))])
    return lambda x: -(x[0] ** 2) / 18 - x[1:] @ x[1:] * np.exp(-x[0]) / 2 - x[0], exact


def wall(rng):
    """The highest point is on the wall."""
    exact = rng.normal(size=(4 * COUNT, 3))
    return lambda x: -x @ x / 2 if x[0] + x[1] > 1 else -np.inf, exact[exact[:, :2].sum(axis=1) > 1]


def chains_for(density, size, seed):
    rng = np.random.default_rng(seed)
    starts = (rng.uniform(-width, width, size) for _ in range(100) for width in (1, 3, 2))

    def f(points):
        values = np.array([*map(density, points)])
        return np.where(np.isfinite(values), values, -np.inf)

    with np.errstate(all="ignore"):
        return run_chains(Proposal(f, starts, 0.1 * np.eye(size), rng, 8), 4, 1000, lambda _: None)


@pytest.mark.parametrize("seed", mostly_slow(range(5), 0))
@pytest.mark.parametrize(
    "shape", mostly_slow([arm, two_modes, spike, scales, funnel, wall], two_modes, wall)
)
def test_hard_posteriors(shape, seed):
    density, exact = shape(np.random.default_rng(1))
    found = chains_for(density, exact.shape[1], seed).points.reshape(4000, -1)
    for ours, theirs in zip(found.T, exact.T, strict=True):
        assert stats.ks_2samp(ours, theirs).statistic < 0.055  # 1 in 700, at 1,200 effective draws


@pytest.mark.slow
@pytest.mark.parametrize(
    ("density", "reason"),
    [
        (lambda x: -(x[0] ** 2) - np.logaddexp(0, x[1]), "tail that is too long|poor"),
        (lambda x: 20 * np.cos(12 * x).sum() - x @ x / 50, "modes, and there may be more"),
        (lambda x: -np.inf, "not finite around most of the starts"),
    ],
)
def test_what_cannot_be_covered_is_given_up(density, reason):
    with pytest.raises(UnsuitableError, match=reason):
        chains_for(density, 2, 0)


def with_a_mean():
    with pm.Model(coords={"pair": ["a", "b"]}) as model:
        mean = pm.Deterministic("mean", pm.math.log(pm.LogNormal("b", 0, 2)))
        pm.Deterministic("both", mean * pm.Data("signs", [1.0, -1.0]), dims="pair")
        noisy(offset=mean)
    return model


@pytest.mark.slow
def test_the_trace_is_like_that_of_pm_sample_and_has_the_exact_posterior():
    weights = np.linalg.solve(TOTAL, np.ones(4))
    precision = weights.sum() + 0.25
    exact = stats.norm(weights @ Y / precision, precision**-0.5)
    with with_a_mean() as model:
        idata = gm.sample(random_seed=1, progressbar=False, tune=5, target_accept=0.9)
        again = gm.sample(500, chains=4, random_seed=1, progressbar=False, var_names=["b"])
        band = gm.conditional_summary(idata)
    posterior = idata.posterior
    assert posterior.attrs["sampler"] == "independence Metropolis"
    assert stats.kstest(posterior["mean"].values.ravel(), exact.cdf).statistic < 0.03
    np.testing.assert_allclose(posterior.both.sel(pair="b"), -np.log(posterior.b))
    np.testing.assert_array_equal(again.posterior.b, posterior.b[:, :500])
    assert list(again.posterior.data_vars) == ["b"]
    np.testing.assert_array_equal(idata.observed_data.y, Y)
    assert list(idata.constant_data.signs) == [1, -1]
    point = {"b_log__": posterior["mean"].values[0, 0]}
    np.testing.assert_allclose(idata.sample_stats.lp[0, 0], model.compile_logp()(point))
    np.testing.assert_allclose(
        band.f_mean, COV @ np.linalg.solve(TOTAL, Y - exact.mean()), atol=0.05
    )
    assert az.summary(idata).ess_bulk.min() > 1200


@pytest.mark.slow
def test_a_simplex():
    with pm.Model():
        shares = pm.Dirichlet("shares", np.ones(3))
        pm.Multinomial("counts", 12, shares, observed=[1, 3, 8])
        posterior = gm.sample(random_seed=1, **INTERPRETED).posterior
    for own, count in zip(posterior.shares.values.reshape(-1, 3).T, [1, 3, 8], strict=True):
        assert stats.kstest(own, stats.beta(1 + count, 14 - count).cdf).statistic < 0.04


@pytest.mark.parametrize(
    ("add", "options", "reason", "sampler"),
    [
        (lambda: pm.Normal("a", shape=13), {}, "between 1 and 12 unknowns", "NUTS"),
        (lambda: pm.Normal("a", shape=5000), {}, "between 1 and 12 unknowns", "NUTS"),
        (lambda: pm.Poisson("a", 1), {}, "'a' is discrete", "pm.sample"),
        (lambda: pm.Normal("a"), {"callback": print}, "only that takes callback=", "NUTS"),
    ],
)
def test_other_models_go_to_pm_sample(add, options, reason, sampler, monkeypatch, caplog):
    calls = []

    def nuts(*arguments, **keywords):
        calls.append((arguments, keywords))
        return new_trace({"posterior": draws_of(a=np.zeros((1, 2)))})

    monkeypatch.setattr(pm, "sample", nuts)
    with pm.Model() as model, caplog.at_level(logging.WARNING, "pymc.gaussmarkov"):
        add()
        idata = gm.sample(7, chains=2, random_seed=3, tune=9, **options)
    assert reason in caplog.text
    assert idata.posterior.attrs["sampler"] == sampler
    expected = {"model": model, "chains": 2, "random_seed": 3, "progressbar": True, "tune": 9}
    assert calls == [((), {"draws": 7} | expected | options)]


def test_bad_arguments():
    with pytest.raises(ValueError, match="draws is 0"):
        gm.sample(0, model=with_a_mean())
    with pytest.raises(ValueError, match="var_names has 'c'"):
        gm.sample(model=with_a_mean(), var_names=["c"])


def seasonal(months, seed):
    rng, t = np.random.default_rng(seed), np.arange(months)
    y = 10**seed * (np.sin(t * np.pi / 6) + rng.normal(0, 0.2, months).cumsum())
    return gm.from_formula("y ~ walk(t) + season(t, 12)", pd.DataFrame({"t": t, "y": y}))


@pytest.mark.slow
def test_the_draws_do_not_depend_on_the_cores(monkeypatch):
    found = []
    for threads in (1, 3):
        for module in ("many_points", "blocks"):
            name = f"pymc_gaussmarkov._posterior.condition.{module}.thread_count"
            monkeypatch.setattr(name, lambda threads=threads: threads)
        found.append(gm.sample(model=seasonal(60, 0), random_seed=1).posterior)
    assert found[0].attrs["sampler"] == "independence Metropolis"
    assert found[0].equals(found[1])


@pytest.mark.slow
def test_a_second_series_compiles_nothing():
    def fit_and_forecast(months, seed):
        with seasonal(months, seed):
            gm.predict(gm.sample(random_seed=1), pd.DataFrame({"t": months + np.arange(12)}))

    fit_and_forecast(60, 0)
    with (
        event.install_recorder("numba:compiler_lock") as by_numba,
        mock.patch("pytensor.link.c.basic.CLinker.cthunk_factory") as by_c,
    ):
        fit_and_forecast(85, 1)
    assert (by_numba.buffer, by_c.called) == ([], False)


def test_an_interrupt_among_the_coefficients_keeps_the_draws(caplog):
    with (
        pm.Model(),
        mock.patch("pymc_gaussmarkov._sampler.sample.add_coefficients") as add_coefficients,
    ):
        add_coefficients.side_effect = KeyboardInterrupt
        pm.Normal("a")
        idata = gm.sample(random_seed=1, **INTERPRETED)
    assert idata.posterior.a.shape == (4, 1000)
    assert "without coefficients" in caplog.text
