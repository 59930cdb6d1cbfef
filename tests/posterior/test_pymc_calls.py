"""PyMC's and ArviZ's own calls give what they would give had the path been sampled."""

import numpy as np
import pymc as pm
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import pymc_gaussmarkov as gm
from pymc_gaussmarkov._support.compat import new_trace, trace_groups
from tests import oracle
from tests.helpers import draws_of
from tests.small import COV, PATH, X

Y, NOISE = np.array([5.7, 4.6, 6.2, 6.9]), 0.3 * np.eye(4)
QUICK = {"random_seed": 1, "progressbar": False, "compile_kwargs": {"mode": "FAST_COMPILE"}}


def build(y=Y, x=X, **noise):
    with pm.Model(model=None) as model:
        x, noise = pm.Data("x", x), noise or {"noise_sigma": 0.3}
        gm.NoisyGaussMarkov("y", PATH, x, offset=pm.Normal("b", 0, 10), observed=y, **noise)
    return model


def trace(levels=(4.0,), draws=2000, y=Y):
    """Each chain stays at one level."""
    return new_trace(
        {
            "posterior": draws_of(b=np.repeat(np.array(levels)[:, None], draws, axis=1)),
            "observed_data": xr.Dataset({"y": ("y_dim_0", y)}, {"y_dim_0": range(len(y))}),
            "constant_data": xr.Dataset({"x": ("x_dim_0", X)}),
        }
    )


def through_the_data(level, y=Y, noise=NOISE @ NOISE):
    seen = ~np.isnan(y)
    gain = np.linalg.solve((COV + noise)[seen][:, seen], COV[seen]).T
    return level + gain @ (y[seen] - level), COV - gain @ COV[seen] + noise


def given_the_others(level):
    precision = np.linalg.inv(COV + NOISE @ NOISE)
    return Y - precision @ (Y - level) / precision.diagonal(), 1 / precision.diagonal()


def replicates(idata, model, **options):
    found = pm.sample_posterior_predictive(idata, model=model, **QUICK | options)
    return found.posterior_predictive.y


@pytest.mark.parametrize("y", [Y, np.where(X == 1, np.nan, Y)], ids=["whole", "with a gap"])
def test_each_draws_replicate_goes_through_the_data(y):
    found = replicates(trace([0.0, 9.0], y=y), build(y))
    for chain, level in zip(found.values, [0, 9], strict=True):
        oracle.assert_draws_match(chain, *through_the_data(level, y))


@pytest.mark.slow
def test_replicates_keep_correlated_noise():
    noise = 0.05 + 0.1 * np.eye(4)
    found = replicates(trace(), build(noise_cov=noise), compile_kwargs=None)
    oracle.assert_draws_match(found.values[0], *through_the_data(4, noise=noise))


def test_replicates_follow_the_seed_and_the_order_of_the_draws():
    model, idata = build(noise_sigma=30.0), trace([-500.0, 500.0], draws=3)
    first = replicates(idata, model)
    assert_array_equal(first, replicates(idata, model))
    assert not np.any(first == replicates(idata, model, random_seed=2))
    turned = replicates(idata, model, sample_dims=["draw", "chain"])
    points = replicates([{"b": -500.0}, {"b": 500.0}], model)
    for found in first.mean("draw"), turned.mean("draw"), points[0]:
        assert_allclose(found, np.outer([-500, 500], np.ones(4)), atol=150)


def test_the_prior_and_a_variable_that_is_not_observed_draw_a_new_series():
    with build() as model:
        prior = pm.sample_prior_predictive(500, random_seed=1).prior_predictive.y
        gm.NoisyGaussMarkov("new", PATH, X, noise_sigma=0.3, offset=model["b"])
        found = pm.sample_posterior_predictive(trace(), var_names=["new"], **QUICK)
    assert prior.std() > 9
    new = found.posterior_predictive["new"].values[0]
    oracle.assert_draws_match(new, np.full(4, 4.0), COV + NOISE @ NOISE)


def changed():
    with build() as model:
        pm.set_data({"x": 2 * X})
    return model


@pytest.mark.parametrize(
    "other",
    [changed, lambda: build(Y + 1), lambda: pm.do(build(), {"b": 1.0})],
    ids=["set_data", "rebuilt", "do"],
)
def test_a_model_that_was_not_fitted_is_refused_and_the_trace_stays(other):
    idata = trace(draws=2)
    with pytest.raises(ValueError, match="predictive_model"):
        replicates(idata, other(), extend_inferencedata=True)
    assert set(trace_groups(idata)) == {"posterior", "observed_data", "constant_data"}


def test_pymcs_log_likelihood_is_of_each_row_given_the_others():
    idata = pm.compute_log_likelihood(trace([0.0, 9.0], 2), model=build(), progressbar=False)
    for chain, level in zip(idata.log_likelihood.y.values, [0, 9], strict=True):
        mean, variance = given_the_others(level)
        assert_allclose(chain[1], stats.norm.logpdf(Y, mean, np.sqrt(variance)))


def test_pymcs_log_likelihood_counts_no_missing_row_and_keeps_other_variables():
    y = np.where(X == 1, np.nan, Y)
    with build(y) as model:
        pm.Normal("other", model["b"], observed=[1.0, 2.0])
        found = pm.compute_log_likelihood(trace(draws=2, y=y), progressbar=False).log_likelihood
    assert found.y.shape == (1, 2, 3)
    assert_allclose(found.other[0, 0], stats.norm.logpdf([1, 2], 4))


@pytest.mark.parametrize("likelihood", [gm.compute_log_likelihood, pm.compute_log_likelihood])
@pytest.mark.parametrize("is_first", [True, False])
def test_beside_leave_one_out_the_replicates_are_held_out(likelihood, is_first):
    model, idata = build(), trace()
    if is_first:
        likelihood(idata, model=model, progressbar=False)
    replicates(idata, model, extend_inferencedata=True)
    if not is_first:
        likelihood(idata, model=model, progressbar=False)
        oracle.assert_draws_match(idata.predictions.y.values[0], *through_the_data(4))
    mean, variance = given_the_others(4)
    oracle.assert_draws_match(idata.posterior_predictive.y.values[0], mean, np.diag(variance))


@pytest.mark.slow
def test_a_fit_agrees_with_one_that_samples_the_path():
    with pm.Model() as sampled:
        b = pm.Normal("b", 0, 10)
        pm.Normal("y", pm.MvNormal("f", b * np.ones(4), COV), 0.3, observed=Y)
    found, expected = (
        pm.sample_posterior_predictive(
            pm.sample(2000, chains=2, cores=1, model=model, random_seed=1, progressbar=False),
            model=model,
            random_seed=1,
        ).posterior_predictive.y.stack(sample=["chain", "draw"])
        for model in (build(), sampled)
    )
    assert_allclose(found.mean("sample"), expected.mean("sample"), atol=0.04)
    assert_allclose(np.cov(found), np.cov(expected), atol=0.03)


def test_points_in_the_place_of_the_variable_are_refused():
    with build(), pytest.raises(TypeError, match=r"variable is a ndarray; pass one of .*\['y'\]"):
        gm.conditional("future", np.arange(3.0))
