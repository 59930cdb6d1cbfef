"""``update``, against posteriors that are known in closed form."""

import warnings

import numpy as np
import pymc as pm
import pytest
import xarray as xr
from scipy import stats

import pymc_gaussmarkov as gm
from pymc_gaussmarkov._support.compat import new_trace, trace_groups
from tests.helpers import draws_of, mostly_slow
from tests.small import PATH

X = np.arange(40.0)
COV = np.exp(-abs(X[:, None] - X) / 2) + 0.25 * np.eye(40)
Y = np.random.default_rng(0).multivariate_normal(np.full(40, 1.0), COV)


def build(n, y=Y, prior=2.0, data=lambda name, values: values):
    """log b has a normal prior, and is the mean, so its posterior is normal."""
    with pm.Model() as model:
        level = pm.Deterministic("level", pm.math.log(pm.LogNormal("b", 0, prior)))
        x, y = data("x", X[:n]), data("data", y[:n])
        pm.Deterministic("fit", level + 0 * x)
        gm.NoisyGaussMarkov("y", PATH, x, noise_sigma=0.5, offset=level, observed=y)
    return model


def exact(n, y=Y, prior=2.0):
    weights = np.linalg.solve(COV[:n, :n], np.ones(n))
    precision = weights.sum() + prior**-2
    return stats.norm(weights @ y[:n] / precision, precision**-0.5)


def fit(n, draws=200, lp=None):
    """The posterior's own quantiles, in place of a sampler's draws."""
    level = exact(n).ppf((np.random.default_rng(1).permutation(draws) + 0.5) / draws).reshape(2, -1)
    groups = {
        "posterior": draws_of(
            b=np.exp(level), level=level, fit=(("chain", "draw", "i"), level[..., None] + 0 * X[:n])
        ),
        "observed_data": xr.Dataset({"y": ("y_dim_0", Y[:n])}),
        "constant_data": xr.Dataset({"x": ("x_dim_0", X[:n])}),
        "log_likelihood": draws_of(y=0 * level),
    }
    if lp:
        groups["sample_stats"] = draws_of(lp=lp * exact(n).logpdf(level) + 7)
    return new_trace(groups)


def assert_posterior(idata, law, tolerance=0.08):
    level = np.log(idata.posterior.b.values)
    np.testing.assert_allclose(idata.posterior["level"], level, atol=1e-12)
    assert abs(level.mean() - law.mean()) < tolerance * law.std()
    assert abs(level.std() / law.std() - 1) < tolerance


@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.parametrize("lp", mostly_slow([None, 1, -1], 1))
def test_new_rows_in_pm_data(lp):
    model, idata = build(20, data=pm.Data), fit(20, lp=lp)
    assert abs(exact(30).mean() - exact(20).mean()) > 0.3 * exact(30).std()
    with model:
        pm.set_data({"x": X[:30], "data": Y[:30]})
        with pytest.raises(ValueError, match=r"use gm\.update"):
            gm.conditional_moments(idata)
        later = gm.update(idata, random_seed=1)
        assert gm.conditional_moments(later).f_mean.shape == (2, 100, 30)
    assert_posterior(later, exact(30))
    assert later.posterior.fit.shape == (2, 100, 30)
    assert set(trace_groups(later)) == {
        "posterior",
        "sample_stats",
        "observed_data",
        "constant_data",
    }
    assert later.posterior.attrs["pareto_k"] < 0.5
    assert 100 < later.posterior.attrs["effective_draws"] < 200
    assert (idata.posterior.fit.shape[-1], len(model["x"].get_value())) == (20, 30)


@pytest.mark.filterwarnings("error::UserWarning")
def test_another_prior_and_then_no_change(tmp_path):
    later = gm.update(fit(20), fitted=build(20), model=build(20, prior=0.8), random_seed=1)
    assert_posterior(later, exact(20, prior=0.8))
    again = gm.update(later, model=build(20, prior=0.8), random_seed=2)
    np.testing.assert_array_equal(again.posterior.b, later.posterior.b)
    assert again.posterior.attrs["effective_draws"] <= later.posterior.attrs["effective_draws"] + 10
    again.to_netcdf(tmp_path / "later.nc", engine="h5netcdf")
    assert xr.load_dataset(tmp_path / "later.nc", group="posterior").attrs["pareto_k"] < 0.5


def test_a_break_in_the_new_rows_is_refitted(caplog):
    broken = Y + 5 * (X >= 20)
    later = gm.update(fit(20, 2000), fitted=build(20), model=build(40, broken), random_seed=1)
    assert "Pareto k" in later.posterior.attrs["refitted"] in caplog.text
    assert_posterior(later, exact(40, broken))


@pytest.mark.slow
def test_a_prior_that_allows_more_values_is_refitted():
    def model(lower):
        with pm.Model() as model:
            level = pm.Uniform("level", lower, 5)
            gm.NoisyGaussMarkov("y", PATH, X, noise_sigma=0.5, offset=level, observed=Y)
        return model

    law = exact(40, prior=1e6)
    upper_half = law.ppf(0.5 + (np.arange(2000) + 0.5) / 4000).reshape(2, -1)
    idata = new_trace({"posterior": draws_of(level=upper_half)})
    later = gm.update(idata, fitted=model(law.mean()), model=model(-5), random_seed=1)
    assert "prior allows" in later.posterior.attrs["refitted"]
    assert abs(later.posterior["level"].mean() - law.mean()) < 0.1 * law.std()


def test_a_chain_of_small_updates_is_refitted_once_it_has_drifted():
    idata, model, refitted = fit(20, draws=2000), build(20, data=pm.Data), []
    for shift in np.arange(1, 9) * 0.4 * exact(20).std():
        model.set_data("data", Y[:20] + shift)
        idata = gm.update(idata, model=model, random_seed=1)
        refitted.append("refitted" in idata.posterior.attrs)
        assert_posterior(idata, exact(20, Y + shift), tolerance=0.25)
    assert not refitted[0]
    assert 0 < sum(refitted) < 4


def test_a_model_that_was_not_the_fitted_one_is_noticed():
    with pytest.raises(ValueError, match=r"not in a pm\.Data; pass the model .* as fitted="):
        gm.update(fit(20), model=build(30))
    later = gm.update(fit(20, 2000, lp=1), model=build(20, prior=0.8), random_seed=1)
    assert "log density that idata records is not" in later.posterior.attrs["refitted"]
    assert_posterior(later, exact(20, prior=0.8))


def test_other_free_variables_are_refused_by_name():
    def latent(n):
        with pm.Model() as model:
            pm.Poisson("y", pm.math.exp(gm.GaussMarkov("f", PATH, X[:n])), observed=np.ones(n))
        return model

    draws = draws_of(f=(("chain", "draw", "row"), np.zeros((1, 2, 3))))
    with pytest.raises(ValueError, match=r"'f' had the shape \(3,\), and now has \(4,\)"):
        gm.update(draws, fitted=latent(3), model=latent(4))
    with pytest.raises(ValueError, match="fitted has the free variable 'b', and model does not"):
        gm.update(fit(20), fitted=build(20), model=latent(4))


@pytest.mark.slow
def test_a_new_group_in_a_panel_agrees_with_a_refit():
    rng, who, x = np.random.default_rng(2), np.arange(12).repeat(8), np.tile(np.arange(8.0), 12)
    dose = rng.normal(size=96)
    y = np.sin(x / 2) + rng.normal(size=12)[who] + 0.5 * dose + rng.normal(0, 0.3, 96)
    y[[3, 90]] = np.nan

    def panel(count):
        rows = who < count
        with pm.Model(coords={"patient": [f"p{i}" for i in range(count)]}) as model:
            path = gm.Matern32(eta=pm.HalfNormal("eta"), ls=3, name="all")
            path += gm.Constant(sigma=pm.HalfNormal("spread")) + gm.Constant(sigma=1, name="dose")
            gm.NoisyGaussMarkov(
                "y",
                path,
                x[rows],
                noise_sigma=pm.HalfNormal("noise"),
                group=who[rows],
                group_dim="patient",
                shared=["all", "dose"],
                loadings={"dose": dose[rows]},
                observed=y[rows],
            )
        return model

    options = {"draws": 2000, "chains": 2, "cores": 1, "random_seed": 1, "progressbar": False}
    old, refit = (pm.sample(model=panel(count), **options) for count in (10, 12))
    with warnings.catch_warnings(action="error", category=UserWarning):
        later = gm.update(old, fitted=panel(10), model=panel(12), random_seed=1)
    for name in ("eta", "spread", "noise"):
        ours, theirs = (np.log(own.posterior[name].values) for own in (later, refit))
        assert abs(ours.mean() - theirs.mean()) < 0.15 * theirs.std()
        assert abs(ours.std() / theirs.std() - 1) < 0.15
    assert (
        gm.conditional_summary(later, [9], model=panel(12), loadings={"dose": 0}).patient[-1]
        == "p11"
    )
