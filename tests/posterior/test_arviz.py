"""Extending a trace, storing it, and ArviZ's own functions on it."""

import datetime as dt

import arviz as az
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pymc as pm
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import pymc_gaussmarkov as gm
from pymc_gaussmarkov._support.compat import PYMC_6, new_trace, trace_groups
from tests import oracle
from tests.helpers import draws_of, fixed_model
from tests.posterior.fitted import CASE, NEW, X, Y, dataset, trace_of

pytestmark = pytest.mark.filterwarnings(
    "ignore:Consolidated metadata", "ignore:.*Zarr V3 specification"
)
SEEN = ~np.isnan(Y)


def test_draws_follow_the_seed(model, idata):
    def draw(seed):
        return gm.sample_conditional(idata, NEW, model=model, random_seed=seed).predictions.y.values

    assert_array_equal(draw(1), draw(1))
    assert_array_equal(draw(np.random.default_rng(1)), draw(np.random.default_rng(1)))
    assert not np.any(draw(1) == draw(2))


@pytest.mark.parametrize("given", ["others", "past"])
def test_held_out_replicates_have_each_rows_own_law(given):
    with fixed_model(CASE.process(), X, Y, noise_sigma=0.4, offset=1.0):
        draws = gm.sample_conditional(
            draws_of(draws=20_000), given=given, random_seed=1
        ).posterior_predictive
    m, C = CASE.m(X), CASE.C(X, X)
    mean, variance, _ = oracle.held_out(
        Y, m + 1, C + 0.16 * np.eye(len(X)), m, C, given, np.argsort(X, kind="stable")
    )
    oracle.assert_draws_match(draws.y_latent.values[0], mean, np.diag(variance))
    oracle.assert_draws_match(draws.y.values[0], mean + 1, np.diag(variance + 0.16))


def test_extending_keeps_what_is_there(model, idata):
    before = trace_groups(idata)
    with model:
        alone = gm.sample_conditional(idata, random_seed=1)
        assert list(trace_groups(idata)) == list(before)
        assert gm.sample_conditional(idata, extend_inferencedata=True, random_seed=1) is idata
        assert_array_equal(idata.posterior_predictive.y, alone.posterior_predictive.y)
        idata.posterior_predictive["mine"] = idata.posterior_predictive.y * 2
        with pytest.raises(ValueError, match="already has 'y_latent' and 'y'; pass overwrite=True"):
            gm.sample_conditional(idata, extend_inferencedata=True)
        gm.sample_conditional(idata, extend_inferencedata=True, overwrite=True, random_seed=2)
        assert_array_equal(idata.posterior_predictive.mine, 2 * alone.posterior_predictive.y)

        gm.sample_conditional(idata, [1, 2], extend_inferencedata=True, random_seed=3)
        gm.sample_conditional(
            idata, [1, 2, 3], extend_inferencedata=True, overwrite=True, random_seed=3
        )
        idata.predictions["mine"] = idata.predictions.y
        with pytest.raises(ValueError, match=r"\['mine'\] on other coordinates"):
            gm.sample_conditional(idata, [4, 5, 6], extend_inferencedata=True, overwrite=True)
        assert_array_equal(idata.predictions.x, [1, 2, 3])

        gm.compute_log_likelihood(idata)
        with pytest.raises(ValueError, match="already has 'y'"):
            gm.compute_log_likelihood(idata, given="past")
        with pytest.raises(TypeError, match="no groups to extend"):
            gm.sample_conditional(before["posterior"], extend_inferencedata=True)
    assert all(trace_groups(idata)[name].identical(group) for name, group in before.items())


def test_loo_counts_only_seen_rows_beside_another_variable_on_the_same_dim(model):
    idata = trace_of(model, draws=200)
    with model:
        pm.Normal("other", model["beta"][0], observed=np.zeros(len(X)), dims="row")
        idata.observed_data["other"] = xr.DataArray(np.zeros(len(X)), dims="row")
        pm.compute_log_likelihood(idata, var_names=["other"], progressbar=False)
        gm.compute_log_likelihood(idata)
        gm.sample_conditional(idata, given="others", extend_inferencedata=True, random_seed=1)
    assert az.loo(idata, var_name="y").n_data_points == SEEN.sum()
    assert az.loo(idata, var_name="other").n_data_points == len(X)
    complete = gm.drop_missing(idata)
    assert_array_equal(complete.observed_data.y, Y[SEEN])
    assert complete.observed_data.other.size == idata.observed_data.y.size == len(X)
    assert np.size(loo_pit(complete)) == SEEN.sum()


def loo_pit(idata):
    return (
        az.loo_pit(idata, var_names="y", random_state=1).y.values
        if PYMC_6
        else np.asarray(az.loo_pit(idata, y="y"))
    )


def on_a_grid(process_from, x, y, grid, **arguments):
    """A model with one flat unknown, and exact draws from its posterior on a grid."""
    with pm.Model() as model:
        gm.NoisyGaussMarkov(
            "y", process_from(pm.Flat("p")), x, observed=y, noise_sigma=0.3, **arguments
        )
        logp = (
            gm.compute_log_likelihood(draws_of(p=[grid]), given="past").y.sum("y_dim_0").values[0]
        )
    weights = np.exp(logp - logp.max())
    posterior = draws_of(
        p=np.random.default_rng(0).choice(grid, (2, 400), p=weights / weights.sum())
    )
    observed = xr.Dataset({"y": ("y_dim_0", y)}, {"y_dim_0": np.arange(len(y))})
    return model, new_trace({"posterior": posterior, "observed_data": observed})


def simulate(name, n, seed):
    rng = np.random.default_rng(seed)
    x, case = rng.uniform(0, n / 4, n), oracle.CASES[name]
    f = rng.multivariate_normal(case.m(x), case.C(x, x), method="eigh")
    return x, f, f + rng.normal(0, 0.3, n)


def test_loo_pit_is_uniform_and_bands_cover():
    x, f, y = simulate("matern12", 1200, seed=7)
    model, idata = on_a_grid(
        lambda p: oracle.CASES["matern12"].process(eta=p), x, y, np.linspace(0.8, 1.8, 300)
    )
    with model:
        gm.compute_log_likelihood(idata)
        gm.sample_conditional(idata, given="others", extend_inferencedata=True, random_seed=1)
        band = gm.conditional_summary(idata)
    assert stats.kstest(loo_pit(idata), "uniform").pvalue > 0.05
    assert np.mean((band.lower < f) & (f < band.upper)) == pytest.approx(0.9, abs=0.03)


@pytest.mark.slow
@pytest.mark.parametrize("truth", ["matern12", "matern52"])
def test_compare_prefers_the_process_that_made_the_data(truth):
    x, _, y = simulate(truth, 400, seed=8)
    y[::20], traces = np.nan, {}
    for name in ("matern12", "matern52"):
        model, idata = on_a_grid(
            lambda p, name=name: oracle.CASES[name].process(ls=p), x, y, np.geomspace(0.2, 20, 300)
        )
        traces[name] = gm.compute_log_likelihood(idata, model=model)
    assert az.compare(traces).index[0] == truth


PLOTS = (
    ["plot_ppc_dist", "plot_ppc_interval", "plot_loo_pit", "plot_lm"]
    if PYMC_6
    else ["plot_ppc", "plot_loo_pit", "plot_hdi"]
)


@pytest.mark.parametrize("kind", ["plain", "missing rows", "panel"])
@pytest.mark.parametrize("plot", PLOTS)
def test_arviz_plots(plot, kind):
    x, _, y = simulate("matern12", 40, seed=9)
    y[[3, 20]] = y[[3, 20]] if kind == "plain" else np.nan
    arguments = {"group": np.arange(40) % 3} if kind == "panel" else {}
    model, idata = on_a_grid(
        lambda p: gm.Matern12(eta=p, ls=1.7), x, y, np.linspace(0.5, 3, 50), **arguments
    )
    with model:
        gm.compute_log_likelihood(idata)
        gm.sample_conditional(
            idata,
            given="others" if "loo" in plot else "all",
            extend_inferencedata=True,
            random_seed=1,
        )
    idata = gm.drop_missing(idata) if "loo" in plot and kind != "plain" else idata
    if PYMC_6:
        getattr(az, plot)(idata, backend="matplotlib")
    elif plot == "plot_hdi":
        az.plot_hdi(x, idata.posterior_predictive.y_latent, smooth=False)
    else:
        getattr(az, plot)(
            idata, **{"y": "y"} if "loo" in plot else {"num_pp_samples": 10, "random_seed": 1}
        )
    ax = plt.gcf().axes[0]
    assert len(ax.lines) + len(ax.collections) > 0
    assert np.isfinite(ax.dataLim.get_points()).all()
    plt.close("all")


@pytest.mark.slow
@pytest.mark.parametrize("zone", [None, "Europe/Berlin"])
@pytest.mark.parametrize("store", ["netcdf", "zarr"])
def test_every_result_round_trips(store, zone, tmp_path):
    dates = pd.Timestamp("2021-03-25", tz=zone) + pd.to_timedelta([0, 36, 90, 100], unit="h")
    labels = ["Zoë", "a $ b"] if zone else [dt.date(2020, 1, 1), dt.date(2021, 1, 1)]
    panel = {
        "group": [0, 1, 1, 0],
        "group_dim": "who",
        "dims": "when",
        "coords": {"who": labels, "when": dates},
    }
    trace = draws_of(chains=2, draws=3)
    with fixed_model(
        gm.Matern12(eta=1, ls=2), dates, [0.1, np.nan, 0.4, 1.0], noise_sigma=0.3, **panel
    ):
        results = [
            *(
                helper(trace, x)
                for helper in (gm.conditional_moments, gm.conditional_summary)
                for x in (None, dates)
            ),
            gm.conditional_moments(trace, dates, group=[0, 0, 1, 0]),
            gm.compute_log_likelihood(trace),
            *trace_groups(gm.sample_conditional(trace, random_seed=1)).values(),
            *trace_groups(gm.sample_conditional(trace, dates, random_seed=1)).values(),
        ]
    for i, result in enumerate(results):
        assert {"created_at", "arviz_version", "inference_library"} <= set(result.attrs)
        getattr(result, f"to_{store}")(tmp_path / str(i))
        with xr.open_dataset(tmp_path / str(i), engine="zarr" if store == "zarr" else None) as back:
            xr.testing.assert_identical(back.load(), result)


@pytest.mark.slow
def test_a_sampled_trace_works_after_netcdf_with_the_model_rebuilt(tmp_path):
    def build():
        days = pd.Timestamp("2021-01-01") + pd.to_timedelta(np.arange(21), unit="D")
        with pm.Model(coords={"day": days, "tree": ["oak", "ash"]}) as model:
            process = gm.Matern12(eta=1, ls=3, mu=pm.Normal("mu", dims="tree"))
            group = pm.Data("group", np.arange(21) % 2, dims="day")
            gm.NoisyGaussMarkov(
                "y",
                process,
                days,
                noise_sigma=0.4,
                group=group,
                group_dim="tree",
                observed=Y,
                dims="day",
            )
        return model

    with build():
        idata = pm.sample(
            40,
            tune=40,
            chains=2,
            cores=1,
            random_seed=1,
            progressbar=False,
            compute_convergence_checks=False,
        )
        gm.sample_conditional(idata, extend_inferencedata=True, random_seed=1)
        gm.sample_conditional(idata, ["2021-03-01"], extend_inferencedata=True, random_seed=1)
        gm.compute_log_likelihood(idata)
        expected = gm.conditional_moments(idata, "2021-02-01")
    idata.to_netcdf(tmp_path / "trace.nc")
    back = az.from_netcdf(tmp_path / "trace.nc")
    assert gm.conditional_moments(back, "2021-02-01", model=build()).equals(expected)
    for group in ("posterior_predictive", "predictions", "log_likelihood"):
        xr.testing.assert_identical(dataset(back[group]), dataset(idata[group]))


def test_leaving_out_a_whole_group_is_the_sum_of_its_one_step_densities():
    group = np.arange(len(X)) % 2
    with fixed_model(CASE.process(), X, Y, noise_sigma=0.4, group=group):
        by_group = gm.compute_log_likelihood({}, given="past").y.groupby("group").sum()
    expected = [
        oracle.logp(Y[g::2], CASE.m(X[g::2]), CASE.C(X[g::2], X[g::2]) + 0.16 * np.eye(11 - g))
        for g in (0, 1)
    ]
    assert_allclose(by_group, expected, rtol=1e-10)


@pytest.mark.skipif(not PYMC_6, reason="ArviZ 0 has another plot_lm")
@pytest.mark.parametrize("extend", [False, True])
def test_plot_lm_finds_dates_among_other_constant_data(extend):
    dates = pd.to_datetime(["2020-07-02", "2019-01-01", "2021-01-01"])
    with pm.Model():
        offset = pm.Data("price", [1.0, 2.0, 3.0])
        gm.NoisyGaussMarkov(
            "y", gm.Matern12(eta=1, ls=99), dates, noise_sigma=1, offset=offset, observed=[4, 5, 6]
        )
        idata = pm.sample_prior_predictive(
            2, random_seed=1, compile_kwargs={"mode": "FAST_COMPILE"}
        )
        groups = {name: dataset(idata[name]) for name in ("observed_data", "constant_data")}
        idata = new_trace(groups | {"posterior": draws_of(draws=50)})
        result = gm.sample_conditional(idata, extend_inferencedata=extend, random_seed=1)
    az.plot_lm(result, backend="matplotlib")
    assert_allclose(plt.gca().collections[-1].get_offsets(), [[2020.5, 4], [2019, 5], [2021, 6]])
    assert idata.constant_data.price.values.tolist() == [1, 2, 3]
    plt.close("all")
