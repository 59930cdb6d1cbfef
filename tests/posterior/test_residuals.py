"""``residuals``, ``given="so_far"``, and a backtest's forecasts for one draw, by dense matrices."""

from dataclasses import replace

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pymc as pm
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import signal, stats

import pymc_gaussmarkov as gm
from pymc_gaussmarkov._methods import DrawSystem
from pymc_gaussmarkov._posterior.choose.query import ask
from pymc_gaussmarkov._posterior.condition.draws import draw_reader
from pymc_gaussmarkov._posterior.read.fitted import read_fitted
from pymc_gaussmarkov._reweighting.cutoffs import choose_windows
from tests import oracle
from tests.generator import informative, random_hierarchy
from tests.helpers import draws_of, fixed_model, mostly_slow
from tests.hierarchy import example

NILE = sm.datasets.nile.load_pandas().data


def single(*names):
    """Independent groups, with these processes added up."""
    h = example()
    terms = {name: oracle.CASES[name] for name in names}
    return replace(h, terms=terms, shared={}, rows=h.rows._replace(loadings={}))


def check_against_dense(h, errors=None, tolerance=1e-8):
    model = h.model(**({} if errors is None else {"noise_cov": errors}))
    (mean, cov), (x, group, *_), seen = h.of_y(errors), h.rows, ~np.isnan(h.y)
    order, close = np.argsort(x, kind="stable"), {"rtol": tolerance, "atol": tolerance}
    kept, prior = order[seen[order]], h.cov(h.rows, h.rows)
    root = np.linalg.cholesky(cov[np.ix_(kept, kept)])
    white = np.linalg.solve(root, (h.y - mean)[kept])
    later = np.tril(np.equal.outer(group[kept], group[kept]))
    expected = np.full((3, len(x)), np.nan)
    expected[0, kept] = white
    for line, marks in ((1, np.eye(len(kept))), (2, later)):
        columns = np.linalg.solve(root, marks)
        expected[line, kept] = white @ columns / np.linalg.norm(columns, axis=0)
    assert_allclose(gm.residuals({}, model=model).to_dataarray(), expected, **close)

    rank = np.argsort(order)
    slopes = np.linalg.solve(root, prior[kept]) * np.less_equal.outer(rank[kept], rank)
    so_far = gm.conditional_moments({}, model=model, given="so_far")
    assert_allclose(so_far.f_mean, mean + white @ slopes, **close)
    assert_allclose(so_far.f_var, prior.diagonal() - (slopes**2).sum(axis=0), **close)

    cutoffs, horizon = np.unique(np.quantile(x, [0.2, 0.5, 0.7], method="lower")), np.ptp(x) / 2
    cutoffs = [c for c in (x.min() - 0.1, *cutoffs) if any(seen & (c < x) & (x <= c + horizon))]
    result, parts = gm.backtest({}, horizon, cutoffs, model=model), []
    for cutoff in cutoffs:
        rows = np.flatnonzero(seen & (cutoff < x) & (x <= cutoff + horizon))
        slopes = np.linalg.solve(root, cov[np.ix_(kept, rows)]) * (x[kept, None] <= cutoff)
        sd = np.sqrt(cov[rows, rows] - (slopes**2).sum(axis=0))
        parts.append([h.y[rows], mean[rows] + white @ slopes, sd, x[rows] - cutoff, group[rows]])
    y, centre, sd, *_ = parts = np.hstack(parts)
    assert_allclose(
        [result[k] for k in ("observed", "y_mean", "y_sd", "lead", "g")], parts, **close
    )
    assert_allclose(result.upper, stats.norm.ppf(0.95, centre, sd), **close)
    assert_allclose(result.log_density, stats.norm.logpdf(y, centre, sd), **close)

    # What weights a draw, which one draw alone cannot show.
    fitted = read_fitted({}, model, None)
    draws, (_, windows) = (
        draw_reader(ask(fitted))[0]([]).draws,
        choose_windows(fitted, horizon, cutoffs),
    )
    by_row = stats.norm.logpdf(white) - np.log(root.diagonal())
    found = (
        DrawSystem(fitted.spec, fitted.rows, None)
        .conditioner(plain=True)
        .ahead(draws, windows)
        .later
    )
    assert_allclose(found[0], [by_row[x[kept] > cutoff].sum() for cutoff in cutoffs], **close)


@pytest.mark.slow
def test_independent_groups(way):
    check_against_dense(single("matern32", "brownian"))


def test_shared_and_loaded_terms(route):
    check_against_dense(example())


def test_some_rows_without_noise(route):
    check_against_dense(example(exact_rows=[0, 3, 7]), tolerance=1e-7)


def test_correlated_errors():
    root = np.random.default_rng(1).normal(0, 0.1, (26, 26))
    check_against_dense(example(), root @ root.T + 0.05 * np.eye(26))


@pytest.mark.filterwarnings("ignore:this variable will be slow", "ignore:harmonics of")
@pytest.mark.parametrize("seed", mostly_slow(range(8)))
def test_realistic_shapes(seed):
    rng = np.random.default_rng(seed)
    while (h := informative(random_hierarchy(rng))) is None or not np.ptp(h.rows.x):
        pass
    check_against_dense(h, tolerance=1e-5)


def nile(sigma0):
    process = gm.BrownianMotion(sigma=1469.1**0.5, mu0=1100, sigma0=sigma0, x0=1871)
    return fixed_model(process, NILE.year, NILE.volume, noise_sigma=15099**0.5)


@pytest.mark.parametrize("sigma0", [1e5, 1e9])
def test_the_niles_drop_is_statsmodels_auxiliary_residual(sigma0):
    reference = sm.tsa.UnobservedComponents(NILE.volume, "llevel", use_exact_diffuse=True)
    fit = reference.smooth([15099, 1469.1]).smoother_results
    spread = 1469.1 - fit.smoothed_state_disturbance_cov[0, 0, :-1]
    found = gm.residuals({}, model=nile(sigma0))
    assert_allclose(found.step[1:], fit.smoothed_state_disturbance[0, :-1] / spread**0.5, atol=1e-4)
    assert_allclose(found.one_step[1:], fit.standardized_forecasts_error[0, 1:], atol=1e-4)
    assert abs(found.step[0]) < 1e-2
    assert (round(found.step.min().item(), 2), found.x[found.step.values.argmin()]) == (-3.23, 1899)


def test_the_picture_names_the_extremes():
    errors, correlations, quantiles, outliers, jumps = gm.plot_residuals({}, model=nile(1e5))
    z = gm.residuals({}, model=nile(1e5)).one_step.values[1:]  # the first absorbs the start
    assert_allclose(errors.lines[0].get_xydata().T, [NILE.year[1:], z])
    assert_allclose(quantiles.lines[0].get_ydata(), np.sort(z))
    expected = sm.tsa.acovf(z, adjusted=True, demean=False, nlag=33)
    assert_allclose(correlations.lines[0].get_ydata(), expected[1:] / expected[0])
    assert (outliers.texts[0].get_text(), jumps.texts[0].get_text()) == ("1913", "1899")
    plt.close("all")


def test_a_panel_on_dates_over_many_draws():
    rng, days = np.random.default_rng(0), np.tile(pd.date_range("2024-01-01", periods=30), 2)
    y, sigma = rng.normal(0, 0.3, 60) + 3 * (np.arange(60) >= 44), rng.uniform(0.1, 0.3, (2, 5))
    with pm.Model(coords={"shop": ["a", "b"]}):
        process = gm.BrownianMotion(sigma=pm.HalfNormal("sigma"), mu0=0, sigma0=1)
        rows = {"group": np.repeat(["a", "b"], 30), "group_dim": "shop", "noise_sigma": 0.3}
        gm.NoisyGaussMarkov("y", process, days, observed=y, **rows)
        found = gm.residuals(draws_of(sigma=sigma), chunks=3).compute()
        assert_allclose(found.step[1, 2], gm.residuals({"sigma": sigma[1, 2]}).step)
        *_, jumps = gm.plot_residuals(draws_of(sigma=sigma), groups=["b"])
    assert_allclose(jumps.lines[0].get_ydata(), found.step.mean(["chain", "draw"])[30:])
    assert jumps.texts[0].get_text() == "b, 2024-01-15"
    plt.close("all")


def test_rows_that_others_fix_have_no_residual():
    with fixed_model(gm.Matern12(eta=1, ls=1), [0, 1, 1, 2], [0.3, 1, 1, 2], noise_sigma=0):
        found = gm.residuals({})
    assert np.isnan(found.one_step).values.tolist() == [False, False, True, False]
    assert np.isnan(found.outlier).values.tolist() == [False, True, True, False]


@pytest.mark.parametrize(
    "helper",
    [
        gm.residuals,
        gm.plot_residuals,
        lambda point: gm.backtest(point, 1),
        lambda point: gm.conditional_moments(point, given="so_far"),
    ],
)
def test_a_latent_path_is_refused(helper):
    with pm.Model():
        gm.GaussMarkov("f", gm.Matern12(eta=1, ls=1), [0.0, 1.0, 2.0])
        with pytest.raises(ValueError, match=r"'f' is a latent path: each .* seen all the data"):
            helper({"f": np.zeros(3)})


def two_series():
    """The first is a sluggish AR(1), which the model takes for noise, and the second is noise."""
    rng = np.random.default_rng(0)
    y = np.c_[signal.lfilter([0.7], [1, -0.7], rng.normal(size=200)), rng.normal(size=200)]
    process = gm.VAR(ar=np.zeros((1, 2, 2)), cov=np.eye(2), name="v")
    rows = {"loadings": {"v": ["a", "b"] * 200}, "coords": {"v": ["a", "b"]}}
    return fixed_model(process, np.arange(200).repeat(2), y.ravel(), noise_sigma=0, **rows), y


def test_each_series_has_its_own_autocorrelation():
    model, y = two_series()
    expected = [sm.tsa.acovf(own, adjusted=True, demean=False, nlag=5) for own in y.T]
    both = gm.plot_residuals({}, model=model, lags=5)[1].lines
    (second,) = gm.plot_residuals({}, model=model, lags=5, series=["b"])[1].lines
    for line, own in zip([*both, second], [*expected, expected[1]], strict=True):
        assert_allclose(line.get_ydata(), own[1:] / own[0], atol=1e-6)
    plt.close("all")


def test_the_largest_residuals_are_labelled_though_they_are_neighbours():
    y = np.zeros(50)
    y[[10, 11, 30, 40]] = 3.5, -3.2, -2.7, 2.2
    model = fixed_model(gm.WhiteNoise(sigma=0.6), np.arange(50), y, noise_sigma=0.8)
    labels = gm.plot_residuals({}, model=model)[0].texts
    assert [label.get_text() for label in labels] == ["10", "11", "30"]
    plt.close("all")


def test_series_are_overlaid_when_asked():
    ax = gm.plot_path({}, model=two_series()[0], overlay=True)
    assert {"a", "b"} <= {text.get_text() for text in ax.get_legend().get_texts()}
    plt.close("all")
