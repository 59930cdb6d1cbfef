"""The weights, the cutoffs and the picture. ``test_residuals.py`` has one draw's forecasts."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pymc as pm
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal
from scipy import special, stats

import pymc_gaussmarkov as gm
from pymc_gaussmarkov._posterior.weights import Weights
from tests.helpers import draws_of, fixed_model

X, NOISE = np.arange(1.0, 61), 0.5
SIGMAS = np.exp(np.linspace(-3, 2, 400))  # a grid for the prior, which is LogNormal(-0.5, 0.7)
PRIOR = stats.norm.logpdf(np.log(SIGMAS), -0.5, 0.7)
ROOTS = np.linalg.cholesky(
    SIGMAS[:, None, None] ** 2 * np.minimum.outer(X, X) + NOISE**2 * np.eye(60)
)
INVERSES = np.linalg.inv(ROOTS)


def simulate(rng):
    return ROOTS[rng.choice(400, p=special.softmax(PRIOR))] @ rng.normal(size=60)


def posterior(y, rows):
    """On the grid, given that many rows: an exact refit."""
    by_row = stats.norm.logpdf(INVERSES @ y) + np.log(INVERSES.diagonal(axis1=1, axis2=2))
    return special.softmax(PRIOR + by_row[:, :rows].sum(axis=1))


def exact_trace(y, draws):
    levels = (np.arange(draws) + 0.5) / draws
    cumulative = posterior(y, 60).cumsum() - posterior(y, 60) / 2
    return draws_of(sigma=np.interp(levels, cumulative, SIGMAS)[None])


def model_of(y):
    with pm.Model() as model:
        process = gm.BrownianMotion(sigma=pm.LogNormal("sigma", -0.5, 0.7), mu0=0, sigma0=0)
        gm.NoisyGaussMarkov("y", process, X, noise_sigma=NOISE, observed=y)
    return model


def test_it_agrees_with_exact_refits_where_unweighted_draws_do_not():
    y = simulate(np.random.default_rng(3))
    result = gm.backtest(exact_trace(y, 4000), 5, model=model_of(y))
    assert_array_equal(np.unique(result.cutoff), [45, 50, 55])
    assert result.pareto_k.max() < 0.7
    misses = []
    for cutoff, own in result.groupby("cutoff"):
        rows = slice(n := int(cutoff), n + 5)
        means = np.einsum("sij,sj->si", ROOTS[:, rows, :n], (INVERSES @ y)[:, :n])
        variances, found = (ROOTS[:, rows, n:] ** 2).sum(axis=2), []
        for weights in posterior(y, 60), posterior(y, n):
            found.append(np.sqrt(weights @ (variances + (means - weights @ means) ** 2)))
        assert_allclose(own.y_sd, found[1], rtol=0.003)
        assert_allclose(own.y_mean, weights @ means, atol=0.003)
        each = stats.norm(means, np.sqrt(variances))
        assert_allclose(weights @ each.cdf(own.upper.values), 0.95, atol=0.001)
        assert_allclose(own.log_density, np.log(weights @ each.pdf(y[rows])), atol=0.01)
        misses.append(abs(found[0] / found[1] - 1).max())
    assert max(misses) > 0.03


@pytest.mark.slow
def test_the_bands_cover_as_they_claim():
    rng, inside = np.random.default_rng(0), []
    for y in (simulate(rng) for _ in range(150)):
        result = gm.backtest(exact_trace(y, 200), 2, prob=0.8, model=model_of(y))
        inside.append(((result.lower < result.observed) & (result.observed < result.upper)).mean())
    assert abs(np.mean(inside) - 0.8) < 3 * stats.sem(inside) < 0.03


def exact_sd(y, cutoff):
    """That of the forecast one step on, from a refit on the grid."""
    weights, means = (
        posterior(y, cutoff),
        np.einsum("sj,sj->s", ROOTS[:, cutoff, :cutoff], (INVERSES @ y)[:, :cutoff]),
    )
    return np.sqrt(weights @ (ROOTS[:, cutoff, cutoff] ** 2 + (means - weights @ means) ** 2))


BROKEN = np.r_[np.zeros(40), 4 * np.random.default_rng(0).normal(size=20).cumsum()]


def test_it_refits_where_the_weights_are_poor_and_reweights_from_there(caplog):
    cutoffs = [36, 38, 40, 59]
    result = gm.backtest(exact_trace(BROKEN, 1000), 1, cutoffs, model=model_of(BROKEN))
    assert result.refits == 1 == caplog.text.count("refit")
    assert_allclose(result.y_sd, [exact_sd(BROKEN, cutoff) for cutoff in cutoffs], rtol=0.02)
    assert result.pareto_k.max() < 0.7


@pytest.mark.slow
def test_a_refit_does_not_see_the_future_of_another_path():
    with model_of(np.zeros(60)) as both:
        process = gm.BrownianMotion(sigma=both["sigma"], mu0=0, sigma0=0)
        gm.NoisyGaussMarkov("other", process, X, noise_sigma=NOISE, observed=BROKEN)
    result = gm.backtest(exact_trace(BROKEN, 1000), 1, [40], model=both, var_name="y")
    weights = special.softmax(2 * np.log(posterior(0 * X, 40) + 1e-300) - PRIOR)
    assert result.refits == 1
    assert_allclose(result.y_sd, np.sqrt(weights @ ROOTS[:, 40, 40] ** 2), rtol=0.02)


def test_calendar_horizons_in_a_panel_are_stored_and_drawn(tmp_path):
    months = pd.date_range("2020-01-01", periods=36, freq="MS").repeat(2)
    y = np.where(np.arange(72) == 70, np.nan, np.random.default_rng(0).normal(size=72))
    rows = {"group": ["a", "b"] * 36, "group_dim": "shop", "coords": {"shop": ["a", "b"]}}
    with fixed_model(gm.Matern12(eta=1, ls=60), months, y, noise_sigma=0.3, **rows):
        result = gm.backtest({}, "3M")
        chosen = gm.backtest({}, pd.Timedelta(days=31), ["2021-02-01"])
    assert_array_equal(np.unique(result.cutoff), pd.to_datetime(["2022-03", "2022-06", "2022-09"]))
    assert_array_equal(result.observed, np.delete(y[54:], 16))
    assert_allclose(chosen.lead, [28, 28])
    result.to_netcdf(tmp_path / "result.nc")
    ax, error, coverage = gm.plot_backtest(xr.load_dataset(tmp_path / "result.nc"), groups=["b"])
    table, forecast = result.to_dataframe(), ax.lines[0].get_ydata()
    assert ax.get_title() == "shop b"
    assert_allclose(forecast[~np.isnan(forecast)], table.y_mean[table.shop == "b"])
    squares = ((table.observed - table.y_mean) ** 2).groupby(table.lead).mean()
    inside = table.observed.between(table.lower, table.upper).groupby(table.lead).mean()
    assert_allclose(error.lines[0].get_xydata().T, [squares.index, squares**0.5])
    assert_allclose(coverage.lines[0].get_ydata(), inside)
    plt.close("all")


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((0,), "horizon is 0; pass a positive"),
        (("7D",), "x holds numbers"),
        ((99,), "longer than the data"),
        ((1, [60]), "no observed row lies within"),
        ((1, ["2020-01-01"]), "cutoffs holds naive dates"),
        ((1, None, 90), "prob is 90"),
    ],
)
def test_bad_arguments(arguments, message):
    with pytest.raises(ValueError, match=message):
        gm.backtest({"sigma": 1.0}, *arguments, model=model_of(X))


def test_a_random_x_is_refused():
    with pm.Model():
        process = gm.Matern12(eta=1, ls=1)
        gm.NoisyGaussMarkov("y", process, X + pm.Normal("shift"), noise_sigma=1, observed=X)
        with pytest.raises(ValueError, match="x depends on random variables"):
            gm.backtest({"shift": 0.0}, 5)


@pytest.mark.slow
@pytest.mark.parametrize(
    "sigmas",
    [
        np.r_[np.full(500, 0.6), np.linspace(0.55, 0.65, 500)],
        np.linspace(0.5, 0.7, 20).repeat(50),
        np.full(100, 0.6),
        np.r_[50.0, np.linspace(0.55, 0.65, 999)],
    ],
    ids=["a stuck chain", "resampled", "all stuck", "one heavy draw"],
)
def test_tied_and_heavy_draws_are_not_trusted(sigmas):
    y = simulate(np.random.default_rng(3))
    result = gm.backtest(draws_of(sigma=sigmas[None]), 1, [40], model=model_of(y))
    assert result.refits == 1
    assert_allclose(result.y_sd, exact_sd(y, 40), rtol=0.03)


def test_repeating_every_draw_changes_nothing():
    y = simulate(np.random.default_rng(3))
    sigmas = np.linspace(0.5, 0.7, 200)[None]
    once, thrice = (
        gm.backtest(draws_of(sigma=sigmas.repeat(k, 0)), 5, [55], model=model_of(y)) for k in (1, 3)
    )
    xr.testing.assert_allclose(once, thrice)


def test_the_limit_on_k_is_lower_for_few_draws():
    assert Weights(np.zeros(100), 0.55, 100, 60.0).are_poor  # ArviZ's limit is 0.5 there
    assert not Weights(np.zeros(4000), 0.55, 4000, 60.0).are_poor
