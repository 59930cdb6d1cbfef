"""Bands from a few weighted draws, against the mixture of all the draws on dense matrices."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy import stats

import pymc_gaussmarkov as gm
from tests.helpers import draws_of, mostly_slow

COUNT, X = 4000, np.arange(30.0)
Y = np.sin(X / 4) + np.random.default_rng(0).normal(0, 0.2, len(X))
NEW = np.r_[np.linspace(0, 29, 8), np.geomspace(30, 3000, 12)]


@pytest.fixture(autouse=True)
def no_job_is_small(monkeypatch):
    monkeypatch.setattr("pymc_gaussmarkov._posterior.condition.summary._SMALL_JOB", 0)


def smooth(rng):
    return np.exp(rng.normal([-1.5, -1.5, -3], 0.25, (COUNT, 3)))


def two_modes(rng):
    """One draw in twelve says that the path is all noise."""
    return smooth(rng) * np.where(rng.random((COUNT, 1)) < 1 / 12, [0.05, 4, 0.1], 1)


def heavy_tails(rng):
    return np.exp([-1.5, -1.5, -3] + 0.3 * rng.standard_t(3, (COUNT, 3)).clip(-12, 12))


def exact(draws):
    """The mean and the standard deviation of a new observation, for each draw."""
    sigma, noise, mu = draws.T[..., None, None]
    cov = 1 + sigma**2 * np.minimum.outer(X, X) + noise**2 * np.eye(len(X))
    cross = 1 + sigma**2 * np.minimum.outer(X, NEW)
    gain = np.linalg.solve(cov, cross)
    mean = mu[:, 0] * NEW + ((Y - mu * X) @ gain)[:, 0]
    variance = (1 + sigma**2 * NEW + noise**2)[:, 0] - (gain * cross).sum(axis=1)
    return mean, np.sqrt(variance)


def walk():
    with pm.Model() as model:
        sigma, noise, mu = (pm.HalfNormal(name) for name in ("sigma", "noise", "mu"))
        process = gm.BrownianMotion(sigma=sigma, mu=mu, mu0=0, sigma0=1)
        gm.NoisyGaussMarkov("y", process, X, noise_sigma=noise, observed=Y)
    return model


def trace_of(draws):
    return draws_of(**dict(zip(("sigma", "noise", "mu"), draws.T[:, None], strict=True)))


@pytest.mark.parametrize("seed", mostly_slow(range(10), 0))
@pytest.mark.parametrize("last", [60, 3000])
@pytest.mark.parametrize("shape", [smooth, two_modes, heavy_tails])
def test_few_draws_give_the_band_of_all(shape, last, seed):
    """Far ahead, the drift's uncertainty is most of the band, and that takes more draws."""
    draws, is_asked = shape(np.random.default_rng(seed)), last >= NEW
    found = gm.conditional_summary(trace_of(draws), NEW[is_asked], noisy=True, model=walk())
    means, sds = (values[:, is_asked] for values in exact(draws))
    sd = np.sqrt((sds**2).mean(axis=0) + means.var(axis=0))
    assert np.all(abs(found.y_mean - means.mean(axis=0)) < 0.05 * sd)
    assert np.all(abs(found.y_sd - sd) < 0.05 * sd)
    for end, level in ((found.lower.values, 0.05), (found.upper.values, 0.95)):
        below, above = (stats.norm.cdf(end + way * sd, means, sds) for way in (-0.05, 0.05))
        assert np.all((below.mean(axis=0) < level) & (level < above.mean(axis=0)))
    if last == 60 and shape is smooth:
        assert found.attrs["draws"] < COUNT / 8


def test_the_number_of_draws_may_be_stated():
    draws = smooth(np.random.default_rng(0))
    with walk():
        for most, taken in ((None, draws), (2, draws[[0, -1]]), (10**6, draws)):
            found = gm.conditional_summary(trace_of(draws), NEW, max_draws=most)
            np.testing.assert_allclose(found.f_mean, exact(taken)[0].mean(axis=0), rtol=1e-9)
            assert found.attrs["draws"] == len(taken)
        with pytest.raises(ValueError, match="max_draws is 'few'; pass 'auto', a number"):
            gm.conditional_summary(trace_of(draws), max_draws="few")


def test_hundreds_of_unknowns_take_every_draw():
    scales = np.random.default_rng(0).lognormal(0, 0.5, (1, COUNT, 200))
    with pm.Model():
        process = gm.Matern12(eta=pm.HalfNormal("eta", shape=200), ls=1)
        rows = {"group": np.arange(200), "noise_sigma": 1, "observed": np.ones(200)}
        gm.NoisyGaussMarkov("y", process, np.zeros(200), **rows)
        found = gm.conditional_summary(draws_of(eta=(("chain", "draw", "eta_dim_0"), scales)))
    assert found.attrs["draws"] == COUNT
    np.testing.assert_allclose(found.f_mean, (scales[0] ** 2 / (1 + scales[0] ** 2)).mean(axis=0))


def test_rounding_at_rows_without_noise_does_not_call_for_every_draw():
    rng = np.random.default_rng(0)
    draws = draws_of(sigma=rng.lognormal(-2, 0.1, (1, 1000)), ma=rng.uniform(-0.6, -0.2, (1, 1000)))
    with pm.Model():
        given = {"ma": [pm.Uniform("ma", -1, 0)], "sigma": pm.HalfNormal("sigma")}
        process = gm.ARIMA(d=1, seasonal_d=1, period=4, sigma0=100, **given) + gm.Constant(sigma=5)
        gm.NoisyGaussMarkov("y", process, X, noise_sigma=0, observed=Y)
        found = gm.conditional_summary(draws, np.arange(40.0))
    assert found.attrs["draws"] < 250
    np.testing.assert_allclose(found[["lower", "upper"]].to_array()[:, :30], [Y, Y], atol=1e-6)


def test_nor_does_the_rounding_under_a_formulas_wide_start():
    rng, t = np.random.default_rng(0), np.arange(108.0)
    y = 5 + 0.015 * t + 0.4 * np.sin(np.pi * t / 2) + rng.normal(0, 0.1, len(t))
    model = gm.from_formula("y ~ arima(t, 0, 1, 1, 0, 1, 1, 4)", pd.DataFrame({"t": t, "y": y}))
    draws = {rv.name: rng.uniform(0.1, 0.3, (1, 500, *rv.type.shape)) for rv in model.free_RVs}
    draws = {k: (("chain", "draw", f"{k}_dim_0")[: v.ndim], v) for k, v in draws.items()}
    found = gm.conditional_summary(draws_of(**draws), model=model)
    assert found.attrs["draws"] < 250
    np.testing.assert_allclose(found[["lower", "upper"]].to_array(), [y, y], atol=1e-6)
