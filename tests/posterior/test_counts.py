"""Checks of variables that are observed through a latent path, against quadrature on each group."""

import arviz as az
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pymc as pm
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from scipy.special import expit, logsumexp

import pymc_gaussmarkov as gm
from pymc_gaussmarkov._support.compat import new_trace, posterior_groups
from tests.helpers import fixed_model, mostly_slow

GROUPS, EACH = 30, 3
GROUP, X = np.arange(GROUPS).repeat(EACH), np.tile(np.arange(EACH * 1.0), GROUPS)
OFFSET = np.random.default_rng(0).normal(0.5, 0.5, len(X))
GRID = np.linspace(-14, 14, 2801)[:, None]
FAMILIES = {
    "poisson": (
        lambda f, y: pm.Poisson("y", pm.math.exp(f), observed=y),
        lambda f: stats.poisson(np.exp(f)),
    ),
    "binary": (
        lambda f, y: pm.Bernoulli("y", logit_p=f, observed=y),
        lambda f: stats.bernoulli(expit(f)),
    ),
    "student": (
        lambda f, y: pm.StudentT("y", 4, mu=f, sigma=0.7, observed=y),
        lambda f: stats.t(4, f, 0.7),
    ),
}


def trace_of(model, **draws):
    return new_trace(posterior_groups(model, {k: np.array(v)[None] for k, v in draws.items()}))


def intercepts(family, scales=(0.7, 2.0), index=None):
    """A model with an intercept for each group, a trace, and its data."""
    rng, (observe, law) = np.random.default_rng(1), FAMILIES[family]
    f = rng.normal(0, 1.2, GROUPS)[GROUP]
    y = law(f + OFFSET).rvs(random_state=rng)
    with pm.Model() as model:
        rows = slice(None) if index is None else slice(None, None, EACH)
        process = gm.Constant(sigma=pm.HalfNormal("sd"))
        path = gm.GaussMarkov("f", process, X[rows], group=GROUP[rows], centered=False)
        observe((path if index is None else path[index]) + OFFSET, y)
    paths = (f + rng.normal(0, 0.3, (len(scales), 1)))[:, rows]
    return model, trace_of(model, sd=scales, f=paths), y


def given_the_others(family, y, scale):
    """Each row's weights on the grid of its group's intercept, and its law at each."""
    law = FAMILIES[family][1](GRID + OFFSET)
    own = law.logpdf(y) if family == "student" else law.logpmf(y)
    logs = (
        own.reshape(len(GRID), GROUPS, EACH).sum(axis=2)[:, GROUP] - own - (GRID / scale) ** 2 / 2
    )
    return np.exp(logs - logsumexp(logs, axis=0)), law, own


@pytest.mark.parametrize("index", mostly_slow([None, "indexed"], None))
@pytest.mark.parametrize("family", mostly_slow(FAMILIES, "poisson"))
def test_leave_one_out_agrees_with_quadrature(family, index):
    model, idata, y = intercepts(family, index=index and GROUP)
    found = gm.compute_log_likelihood(idata, model=model).log_likelihood.y
    assert found.dims == ("chain", "draw", *idata.observed_data.y.dims)
    for ours, scale in zip(found.values[0], (0.7, 2.0), strict=True):
        weights, _, own = given_the_others(family, y, scale)
        assert np.mean(abs(ours - logsumexp(own, axis=0, b=weights))) < 0.1


def test_a_gaussian_likelihood_gives_the_exact_densities():
    rng = np.random.default_rng(2)
    y, z = rng.normal(size=len(X)), rng.integers(5, size=len(X))
    process = gm.Matern12(eta=1, ls=2) + gm.Matern12(eta=0.5, ls=3, name="z")
    rows = {"group": GROUP, "shared": "z", "axes": {"z": z}}
    with pm.Model() as model:
        f = gm.GaussMarkov("f", process, X, **rows, centered=False)
        pm.Normal("y", f[2:] + OFFSET[2:], pm.HalfNormal("noise"), observed=y[2:])
    idata = trace_of(model, noise=[0.3, 0.5], f=rng.normal(y, 0.3, (2, len(X))))
    found = gm.compute_log_likelihood(idata, var_name="y", model=model, extend_inferencedata=False)
    residuals = gm.residuals(idata, model=model)
    y[:2] = np.nan
    for draw, noise in enumerate([0.3, 0.5]):
        with fixed_model(process, X, y, **rows, noise_sigma=noise, offset=OFFSET):
            assert_allclose(found.y[0, draw], gm.compute_log_likelihood({}).y, atol=1e-6)
            expected = gm.residuals({}).to_dataarray()[:, 2:]
        assert_allclose(residuals.to_dataarray()[:, 0, draw], expected, atol=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("family", ["poisson", "binary"])
def test_residuals_are_randomised_quantiles(family):
    model, idata, y = intercepts(family, scales=[1.2])
    found = stats.norm.cdf(gm.residuals(idata, model=model).outlier.values[0, 0])
    weights, law, _ = given_the_others(family, y, 1.2)
    below, above = ((weights * law.cdf(end)).sum(axis=0) for end in (y - 1, y))
    assert np.all((below - 0.03 < found) & (found < above + 0.03))
    assert (
        stats.kstest(((found - below) / (above - below))[above - below > 0.15], "uniform").pvalue
        > 0.01
    )
    assert len(gm.plot_residuals(idata, model=model)) == 5
    plt.close("all")


@pytest.mark.slow
@pytest.mark.parametrize("replicates_first", [True, False])
def test_replicates_are_held_out_whichever_came_first(replicates_first):
    model, idata, y = intercepts("binary", scales=[2.0] * 600)
    with model:
        steps = [
            lambda: gm.compute_log_likelihood(idata),
            lambda: pm.sample_posterior_predictive(idata, extend_inferencedata=True, random_seed=1),
        ]
        for step in steps[:: -1 if replicates_first else 1]:
            step()
    weights, law, _ = given_the_others("binary", y, 2.0)
    found = idata.posterior_predictive.y
    assert found.dtype.kind == "i"
    assert np.max(abs(found.mean(("chain", "draw")) - (weights * law.mean()).sum(axis=0))) < 0.09
    assert ("predictions" in idata) == replicates_first


def test_other_likelihoods_are_refused_by_name():
    def refused(observe, fault, **asked):
        with pm.Model() as model:
            observe(gm.GaussMarkov("f", gm.Matern12(eta=1, ls=2), np.arange(3.0)))
        with pytest.raises(ValueError, match=fault):
            gm.compute_log_likelihood(
                trace_of(model, f=np.zeros((1, 3))), model=model, var_name="y", **asked
            )

    y = [1, 0, 2]
    refused(lambda f: pm.Normal("y", f.cumsum(), observed=y), "'y'.*do not each read one")
    refused(lambda f: pm.Normal("y", f - f[::-1], observed=y), "'y'.*do not each read one")
    refused(lambda f: pm.MvNormal("y", f, np.eye(3), observed=y), "'y'.*do not each read one")
    refused(lambda f: [pm.Normal(name, f, observed=y) for name in "yz"], "'z' reads 'f' too")
    refused(lambda f: pm.Normal("y", pm.Normal("u", f), observed=y), "'y'.*reads 0 latent paths")
    refused(lambda f: pm.Normal("y", f, observed=y), "pass 'others'", given="past")


@pytest.mark.slow
def test_from_a_formula_to_loo_and_a_backtest():
    rng, t = np.random.default_rng(3), np.arange(48)
    z = rng.uniform(-2, 2, 48).round(1)
    table = pd.DataFrame(
        {"t": t, "z": z, "y": rng.poisson(np.exp(3 + np.sin(z) + 0.3 * np.cos(t * np.pi / 2)))}
    )
    with gm.from_formula("y ~ ar(t) + season(t, 4) + s(z)", table, family="poisson"):
        idata = gm.sample(300, tune=300, chains=2, random_seed=1, progressbar=False)
        loo = az.loo(gm.compute_log_likelihood(idata), pointwise=True)
        found = gm.backtest(idata, 6, [41])
        smooth = gm.conditional_summary(idata, [-1.5, 0, 1.5], component="s")
        assert len(gm.plot_path(idata, show_data=True, max_draws=20)) == 3
    plt.close("all")
    assert float(loo.pareto_k.max()) < 0.7
    assert np.all(
        abs(smooth.f_mean - (np.sin([-1.5, 0, 1.5]) - np.sin(z).mean())) < 4 * smooth.f_sd
    )
    assert (list(found.x), found.attrs["refits"], found.attrs["naive_period"]) == (
        [*range(42, 48)],
        1,
        4,
    )
    assert_allclose(found.naive_error, table.y[42:] - table.y[[38, 39, 40, 41, 38, 39]].to_numpy())
    assert np.all(abs(found.error) < 4 * found.y_sd)
    assert np.all(found.y_sd**2 > 0.9 * found.y_mean)


@pytest.mark.slow
def test_a_backtest_does_not_see_what_it_forecasts():
    y = np.r_[np.full(20, 5), 500, 500]
    with pm.Model() as model:
        process = gm.BrownianMotion(sigma=pm.HalfNormal("sigma", 0.3), mu0=0, sigma0=3)
        pm.Poisson("y", pm.math.exp(gm.GaussMarkov("f", process, np.arange(22.0))), observed=y)
    found = gm.backtest(trace_of(model, sigma=[0.3], f=[np.log(y)]), 2, [19], model=model)
    assert np.all((abs(found.y_mean - 5) < 1) & (found.upper < 15) & (found.log_density < -20))
