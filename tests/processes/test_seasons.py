"""Seasons, products and large states."""

import logging
import warnings

import mpmath as mp
import numpy as np
import pandas as pd
import pymc as pm
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from pymc.gp import cov
from scipy.special import ive

import pymc_gaussmarkov as gm
from pymc_gaussmarkov._kernels import compiling
from pymc_gaussmarkov._support import notices
from tests import oracle
from tests.helpers import evaluate, fixed_model, logp_and_gradient, model_logp

X, Y, NOISE = oracle.messy_data()
NEW = oracle.new_points(X)
ROUGH = gm.Matern12(eta=1, ls=1)


def test_a_level_and_a_season_are_statsmodels_unobserved_components():
    rng, x = np.random.default_rng(0), np.arange(150)
    y = np.cumsum(rng.normal(0, 0.2, 150)) + np.sin(2 * np.pi * x / 12) + rng.normal(0, 0.3, 150)
    y[[5, 70]] = np.nan
    peer = sm.tsa.UnobservedComponents(y, "llevel", freq_seasonal=[{"period": 12, "harmonics": 4}])
    peer.ssm.initialize_known(np.zeros(9), np.diag([25.0, *[1.0] * 8]))
    peer.loglikelihood_burn = 0
    fit = peer.smooth([0.09, 0.04, 0.0025])
    level = gm.BrownianMotion(sigma=0.2, mu0=0, sigma0=5, name="level")
    season = gm.Seasonal(period=12, harmonics=4, eta=1, sigma=0.05, name="season")
    model = fixed_model(level + season, x, y, noise_sigma=0.3)
    assert_allclose(model_logp(model), fit.llf_obs.sum(), rtol=1e-11)
    found = {k: gm.conditional_moments({}, model=model, component=k) for k in ("level", "season")}
    assert_allclose(
        found["level"].to_dataarray(), [fit.level.smoothed, fit.level.smoothed_cov], rtol=1e-8
    )
    assert_allclose(found["season"].f_mean, fit.freq_seasonal[0].smoothed, rtol=1e-8)


KERNELS = {
    "fading period": lambda: 1.3**2 * cov.Periodic(1, 3.0, 0.9) * cov.Matern52(1, 6.0),
    "cosines": lambda: (0.5 * cov.Cosine(1, 2.5) + cov.Constant(0.3)) * cov.Matern12(1, 4.0),
    "lines": lambda: 0.2 * cov.Linear(1, 3.0) + cov.Linear(1, -1.0) * cov.Matern32(1, 2.0),
}


@pytest.mark.slow
@pytest.mark.parametrize("kernel", KERNELS)
def test_from_gp_agrees_with_the_marginal_gp(kernel):
    x, y = X[~np.isnan(Y)] - 3, Y[~np.isnan(Y)]
    kernel, mean = KERNELS[kernel](), pm.gp.mean.Constant(0.4)
    with pm.Model() as theirs:
        gp = pm.gp.Marginal(mean_func=mean, cov_func=kernel)
        gp.marginal_likelihood("y", x[:, None], y, sigma=0.3, jitter=0)
        expected = evaluate(*gp._predict_at(NEW[:, None], diag=True, jitter=0))
    model = fixed_model(gm.from_gp(kernel, mean, harmonics=10), x, y, noise_sigma=0.3)
    # pm.gp keeps distances above 1e-6, which a Matern12 feels.
    assert_allclose(model_logp(model), model_logp(theirs), rtol=1e-5)
    result = gm.conditional_moments({}, NEW, model=model)
    assert_allclose(result.to_dataarray(), expected, rtol=1e-4, atol=1e-5)


@pytest.mark.filterwarnings("ignore:harmonics=")
@pytest.mark.parametrize("ls", [1e-3, 0.02, 0.11, 0.3, 1.0, 30.0])
def test_the_harmonics_of_periodic_have_bessel_variances(ls):
    gaps, orders = np.linspace(0, 2, 9), np.arange(41)
    shares = np.where(orders, 2, 1) * ive(orders, 1 / (4 * ls**2))
    found = evaluate(gm.Periodic(eta=2, period=3, ls=ls, harmonics=40).cov([0], gaps))[0]
    assert_allclose(found, 4 * np.cos(2 * np.pi * np.outer(gaps, orders) / 3) @ shares, atol=1e-13)


@pytest.mark.slow
def test_a_product_distributes_over_sums_and_takes_a_name():
    a, b, c = (oracle.centred(oracle.CASES[name]) for name in ("matern12", "seasonal", "matern32"))
    process = (a.process(name="a") + b.process()) * c.process(name="c")
    total = (a.C(X, X) + b.C(X, X)) * c.C(X, X) + np.diag(NOISE**2)
    model = fixed_model(process, X, Y, noise_sigma=NOISE)
    assert_allclose(model_logp(model), oracle.logp(Y, 0 * X, total))
    for name, term in (("a", a), ("c", b)):
        cross = term.C(NEW, X) * c.C(NEW, X)
        mean, _ = oracle.lemma1(Y, 0 * X, total, 0, np.zeros((11, 11)), cross)
        assert_allclose(gm.conditional_moments({}, NEW, model=model, component=name).f_mean, mean)


@pytest.mark.parametrize("width", [1.0, 1e9])
@pytest.mark.parametrize("gap", [0, 70])
def test_a_long_series_changes_form_without_losing_digits(width, gap):
    """A wide start, rows without noise and a late loading each send a stretch to the other form."""
    rng, n = np.random.default_rng(1), 130
    x, y, noise = np.sort(rng.uniform(0, 12, n)), rng.normal(size=n), np.full(n, 0.5)
    y[:gap], noise[[90, 91]], law = np.nan, 0.0, 1.0 * (np.arange(n) > 108)
    trend, season = oracle.CASES["integrated"], oracle.CASES["seasonal"]
    rest = season.C(x, x) + trend.C(x, x, sigma0=0, slope_sigma0=0) + np.diag(noise**2)

    def build(p):
        process = trend.process(sigma0=width, slope_sigma0=width) + season.process(sigma=p["sigma"])
        process += gm.Constant(sigma=width, name="law")
        return process, {"noise_sigma": noise, "loadings": {"law": law}}

    def exact(rest):
        """The wide parts are three regressors, so only a 3 × 3 matrix sees their width."""
        design, residual = np.c_[np.ones(n), x + 1, law][gap:], (y - trend.m(x))[gap:]
        weighted = np.linalg.solve(rest[gap:, gap:], design)
        precision = design.T @ weighted + np.eye(3) / width**2
        beta = np.linalg.solve(precision, weighted.T @ residual)
        logp = oracle.logp(residual - design @ beta, np.zeros(n - gap), rest[gap:, gap:])
        logp -= (beta @ beta / width**2 + np.linalg.slogdet(precision * width**2)[1]) / 2
        return logp, beta[2], np.linalg.inv(precision)[2, 2]

    def logp_from(p):
        process, arguments = build(p)
        return pm.logp(gm.NoisyGaussMarkov.dist(process, x, **arguments), y)

    logp, gradient = logp_and_gradient(logp_from, {"sigma": 0.3})
    up, down = (
        exact(rest + season.C(x, x, sigma=0.3 + h) - season.C(x, x))[0] for h in (1e-5, -1e-5)
    )
    assert_allclose(logp, exact(rest)[0], rtol=1e-10)
    assert_allclose(gradient["sigma"], (up - down) / 2e-5, rtol=1e-6)
    process, arguments = build({"sigma": 0.3})
    effect = gm.conditional_moments(
        {}, model=fixed_model(process, x, y, **arguments), component="law"
    )
    assert_allclose(effect.to_dataarray().T, [exact(rest)[1:]] * n, rtol=1e-9)


@pytest.mark.parametrize("theta", [1e-12, 1e-6, 0.2, 0.99, 1.01, 50.0])
def test_the_integrated_ou_keeps_its_digits_as_theta_goes_to_zero(theta):
    case = oracle.CASES["integrated_ou"]
    with mp.workdps(80):
        p = {name: mp.mpf(value) for name, value in (case.parameters | {"theta": theta}).items()}
        exact = [float(case.cov(mp, mp.mpf(s), mp.mpf(2.5), **p)) for s in (-1, 0, 1.5, 2.5)]
    assert_allclose(
        evaluate(case.process(theta=theta).cov([-1, 0, 1.5, 2.5], [2.5]))[:, 0], exact, rtol=1e-13
    )


def test_the_largest_state():
    x, season = np.sort(X[:6]), gm.Seasonal(period=7, harmonics=256, eta=0.1)
    C = oracle.seasonal_cov(range(1, 257))(np, x[:, None], x, period=7, eta=0.1)
    expected = oracle.logp(x, 0 * x, C + np.eye(6))
    assert_allclose(model_logp(fixed_model(season, x, x, noise_sigma=1)), expected)
    with pytest.raises(ValueError, match="513 states or more, and the limit is 512"):
        fixed_model(season + ROUGH, x, x, noise_sigma=1)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["100 states", "nine oscillators"])
def test_nutpie_samples_a_large_state(kind):
    rng = np.random.default_rng(0)
    x, grid = np.sort(rng.uniform(0, 20, 48)), np.linspace(0.01, 4, 400)
    y = np.sin(x) + rng.normal(0, 0.3, 48)
    waves = gm.Seasonal(period=6.3, harmonics=49, eta=0.05, sigma=0.01)
    if kind != "100 states":
        waves = sum(gm.DampedOscillator(eta=0.1, period=6.3 / j, quality=20) for j in range(1, 10))
    with pm.Model():
        gm.NoisyGaussMarkov(
            "y", gm.Matern32(eta=pm.HalfNormal("eta"), ls=2) + waves, x, noise_sigma=0.3, observed=y
        )
        idata = pm.sample(
            150, tune=100, chains=2, nuts_sampler="nutpie", random_seed=1, progressbar=False
        )
    rest, unit = (
        evaluate(waves.cov(x)) + 0.09 * np.eye(48),
        oracle.CASES["matern32"].C(x, x, eta=1, ls=2),
    )
    weights = np.exp([oracle.logp(y, 0 * x, eta**2 * unit + rest) - eta**2 / 2 for eta in grid])
    assert idata.posterior.eta.mean() == pytest.approx(np.average(grid, weights=weights), abs=0.07)


@pytest.mark.parametrize(
    ("x", "period", "harmonics", "warns"),
    [
        (np.arange(40), 12, 6, False),
        (np.arange(40), 12, 7, True),
        (np.arange(40), 12, 5, False),
        (np.delete(np.arange(40), [3, 4, 20]) / 10, 1.2, [1, 7], True),
        (pd.date_range("2020", periods=40, freq="MS"), 365.25, 7, True),
        (pd.date_range("2020", periods=40, freq="MS"), 365.25, 6, False),
        (np.arange(200), 52.18, 26, False),
        (X, 1, 9, False),
    ],
)
def test_a_harmonic_that_regular_rows_alias_gets_a_warning(x, period, harmonics, warns):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        gm.NoisyGaussMarkov.dist(
            gm.Seasonal(period=period, harmonics=harmonics, eta=1), x, noise_sigma=1
        )
    assert any("x is regular" in str(warning.message) for warning in caught) == warns


def test_a_full_season_warns_only_between_the_steps():
    process = gm.Seasonal(period=4, harmonics=2, eta=1) + gm.Matern12(eta=1, ls=9, name="level")
    with warnings.catch_warnings():
        warnings.simplefilter("error", UserWarning)
        model = fixed_model(process, range(12), np.ones(12), noise_sigma=1)
        gm.conditional_moments({}, [-2, 5, 40], model=model)
        gm.conditional_moments({}, 2.5, component="level", model=model)
    with model:
        for ask in (gm.conditional_moments, lambda _, x: gm.conditional("f", "y", x)):
            with pytest.warns(UserWarning, match="x has 2.5, which lies between .* harmonic 2"):
                ask({}, [1, 2.5])


def test_periodic_warns_of_what_it_leaves_out():
    with pm.Model(), pytest.warns(UserWarning, match="harmonics=2 leaves out 31%"):
        gm.Periodic(eta=1, period=1, ls=pm.Gamma("ls", mu=0.2, sigma=0.01), harmonics=2)


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda: 2 * ROUGH, TypeError, "eta=.*loadings="),
        (lambda: ROUGH * np.ones(3), TypeError, "eta=.*loadings="),
        (lambda: np.ones(3) * ROUGH, TypeError, "eta=.*loadings="),
        (lambda: pm.Normal.dist() * ROUGH, TypeError, "eta=.*loadings="),
        (lambda: ROUGH * gm.Matern12(eta=1, ls=1, mu=2), ValueError, "mu=2.* has a mean"),
        (lambda: ROUGH * oracle.CASES["custom"].process(), ValueError, "has a mean"),
        (
            lambda: gm.Seasonal(period=1, eta=1, harmonics=0),
            ValueError,
            "harmonics of Seasonal is 0",
        ),
        (lambda: gm.Seasonal(period=1, eta=1, harmonics=2.5), ValueError, "harmonics of Seasonal"),
        (
            lambda: gm.Seasonal(period=1, eta=1, harmonics=[1, 1]),
            ValueError,
            "different whole numbers",
        ),
        (lambda: gm.Seasonal(period=1, eta=1, harmonics=10**9), ValueError, "the limit is 512"),
        (lambda: gm.Seasonal(period=0, eta=1, harmonics=1), ValueError, "period of Seasonal"),
        (lambda: gm.from_gp(cov.Periodic(1, 2.0, 1.0)), ValueError, "harmonics="),
        (lambda: gm.from_gp(cov.Matern12(1, 1.0) + cov.WhiteNoise(1)), ValueError, "noise_sigma="),
    ],
)
def test_errors_name_the_fault(call, error, message):
    with pytest.raises(error, match=message):
        call()


@pytest.mark.parametrize(("quiet", "said"), [(0.0, True), (600.0, False)])
def test_a_long_compilation_is_announced(quiet, said, monkeypatch, caplog):
    monkeypatch.setattr(notices, "_QUIET_SECONDS", quiet)
    monkeypatch.setattr(compiling.config, "numba__cache", False)
    monkeypatch.setattr(notices._log, "handlers", [caplog.handler])
    with caplog.at_level(logging.INFO, "pymc.gaussmarkov"):
        assert compiling.compile_kernel(lambda: 7, (), "seven")() == 7
    assert ("is compiling a kernel" in caplog.text) == said
