import time

import arviz as az
import numpy as np
import pymc as pm
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal
from scipy import optimize, stats

import pymc_gaussmarkov as gm
from pymc_gaussmarkov._posterior.condition import blocks, progress, resources
from pymc_gaussmarkov._posterior.condition import summary as summarising
from pymc_gaussmarkov._support.compat import new_trace
from tests import oracle
from tests.helpers import draws_of, fixed_model
from tests.posterior.fitted import CASE, NEW, X, Y, dataset, exact


def test_every_draw_agrees_with_lemma_1_in_any_blocks(model, idata, monkeypatch):
    result = gm.conditional_moments(idata, NEW, model=model)
    assert result.f_mean.dims == ("chain", "draw", "x")
    assert_allclose(result.to_dataarray(), exact(idata.posterior), rtol=1e-9)
    monkeypatch.setattr(blocks, "_BLOCK_NUMBERS", 700)
    assert result.equals(gm.conditional_moments(idata, NEW, model=model))


def test_sample_coordinates_are_kept(model, idata):
    with model:
        whole, posterior = gm.conditional_moments(idata, NEW), dataset(idata.posterior)
        for choice in (
            {"draw": slice(3, None, 7), "chain": [1]},
            {"chain": 1},
            {"chain": 0, "draw": 4},
        ):
            assert gm.conditional_moments(posterior.isel(choice), NEW).equals(whole.isel(choice))
        assert gm.conditional_moments(idata.sel(draw=slice(None, None, 5)), NEW).equals(
            whole.thin(draw=5)
        )
        assert gm.conditional_moments(idata.posterior, NEW).equals(whole)
        assert gm.conditional_moments(posterior.transpose(), NEW).equals(whole)
        stacked = gm.conditional_moments(az.extract(idata), NEW)
        assert stacked.unstack("sample").transpose(*whole.f_mean.dims).equals(whole)


def test_results_take_the_variables_dim_or_the_points_own(model, idata):
    with model:
        own = gm.conditional_moments(idata)
        assert own.f_mean.dims == ("chain", "draw", "row")
        assert_array_equal(own.row, model.coords["row"])
        assert_allclose(own.to_dataarray(), exact(idata.posterior, X), rtol=1e-9)
        named = gm.conditional_moments(idata, xr.DataArray([2.0, 5.0], {"site": ["a", "b"]}))
        assert_array_equal(named.x.sel(site="b"), 5.0)
        assert gm.conditional_moments(idata, xr.DataArray([2.0], dims="t")).t == 2


def test_users_may_call_a_dim_sample_and_a_path_x():
    path = np.array([[[0.1, 0.5], [0.2, 0.9]]])
    trace = draws_of(x=(("chain", "draw", "sample"), path))
    with pm.Model(coords={"sample": ["a", "b"]}):
        gm.GaussMarkov("x", CASE.process(), [1, 2], dims="sample")
        assert_allclose(gm.conditional_moments(trace, [1.5]).f_mean, path.mean(-1, keepdims=True))
        assert_allclose(gm.sample_conditional(trace).posterior_predictive["x"], path)
        with pytest.raises(ValueError, match="both called 'x'"):
            gm.sample_conditional(trace, [1.5])


def test_two_variables_do_not_share_the_numbers_of_one_seed():
    with fixed_model(CASE.process(), X, Y, noise_sigma=1):
        gm.NoisyGaussMarkov("z", CASE.process(), X, noise_sigma=1, observed=Y)
        trace = draws_of(draws=2000)
        y, z = (
            gm.sample_conditional(trace, 5, var_name=k, random_seed=1).predictions[k] for k in "yz"
        )
    assert abs(xr.corr(y, z)) < 0.1


def test_a_stored_deterministic_stands_in_for_a_variable_that_was_not_kept(model, idata):
    posterior = dataset(idata.posterior)
    assert_allclose(
        gm.conditional_moments(posterior.drop_vars("log_sigma"), NEW, model=model).to_dataarray(),
        exact(posterior),
    )
    with pytest.raises(ValueError, match="lacks the variable 'log_sigma'"):
        gm.conditional_moments(posterior.drop_vars(["log_sigma", "sigma"]), model=model)


def test_components_add_up():
    case, x = oracle.CASES["sum"], NEW
    with fixed_model(case.process(), X, Y, noise_sigma=0.3):
        for name, term in (("short", "matern32"), ("trend", "brownian")):
            mean, cov = oracle.posterior(case, X, Y, 0.09 * np.eye(len(X)), x, oracle.CASES[term])
            assert_allclose(
                gm.conditional_moments({}, x, component=name).to_dataarray(),
                [mean, np.diag(cov)],
                rtol=1e-9,
            )
        whole, short, trend = (
            gm.sample_conditional({}, x, component=name, random_seed=1).predictions
            for name in (None, "short", "trend")
        )
        with pytest.raises(ValueError, match=r"component is 'cycle'.*\['short', 'trend'\]"):
            gm.conditional_moments({}, component="cycle")
    assert_allclose(short.y_latent + trend.y_latent, whole.y_latent)
    assert_array_equal(short.y, whole.y)


def test_a_latent_population_path_under_integrated_out_groups():
    times, row = np.unique(X, return_inverse=True)
    group, path = np.arange(len(X)) % 2, np.cos(times)
    with pm.Model():
        population = gm.GaussMarkov("population", gm.Matern32(eta=1, ls=2), times)
        gm.NoisyGaussMarkov(
            "y", CASE.process(), X, noise_sigma=0.3, group=group, offset=population[row], observed=Y
        )
        with pytest.raises(ValueError, match=r"var_name is None.*\['population', 'y'\]"):
            gm.conditional_moments({"population": path})
        result = gm.conditional_moments({"population": path}, NEW, var_name="y")
        with pytest.raises(ValueError, match=r"per-row offset.*pass offset="):
            gm.sample_conditional({"population": path}, NEW, var_name="y")
    rest = (Y - path[row])[1::2]
    assert_allclose(
        result.f_mean[1],
        oracle.posterior(CASE, X[1::2], rest, 0.09 * np.eye(10), NEW)[0],
        rtol=1e-9,
    )


def test_new_points_take_offset_and_noise_as_expressions():
    design, new_design = np.c_[np.ones(len(X)), X], np.c_[np.ones(len(NEW)), NEW]
    trace = draws_of(beta=(("chain", "draw", "k"), np.array([[[0.5, 0.1], [-1.0, 0.3]]])))
    with pm.Model():
        beta = pm.Normal("beta", shape=2)
        gm.NoisyGaussMarkov(
            "y", CASE.process(), X, noise_sigma=0.1 + X / 10, offset=design @ beta, observed=Y
        )
        with pytest.raises(ValueError, match=r"per-row noise.*pass noise_sigma="):
            gm.sample_conditional(trace, NEW, offset=0)
        with pytest.raises(
            ValueError, match=r"offset has shape \(21,\), but the points have shape \(11,\)"
        ):
            gm.sample_conditional(trace, NEW, offset=design @ beta, noise_sigma=1)
        with pytest.raises(ValueError, match="noise_sigma is negative"):
            gm.sample_conditional(trace, NEW, offset=0, noise_sigma=beta[0])
        with pytest.raises(ValueError, match="not a variable of this model"):
            gm.sample_conditional(trace, NEW, offset=pm.Normal.dist(), noise_sigma=0)
        draws = gm.sample_conditional(
            trace, NEW, offset=new_design @ beta, noise_sigma=0, random_seed=1
        ).predictions
        result = gm.conditional_moments(trace, NEW)
    assert_allclose((draws.y - draws.y_latent)[0], trace.beta.values[0] @ new_design.T, atol=1e-12)
    expected, _ = oracle.posterior(
        CASE, X, Y - design @ [-1.0, 0.3], np.diag((0.1 + X / 10) ** 2), NEW
    )
    assert_allclose(result.f_mean[0, 1], expected, rtol=1e-9)


@pytest.mark.parametrize("noisy", [False, True])
def test_the_summary_is_the_exact_mixture(model, idata, noisy, monkeypatch):
    monkeypatch.setattr(summarising, "_SUMMARY_NUMBERS", 240)  # four points at a time
    summary = gm.conditional_summary(idata, NEW, model=model, prob=0.8, noisy=noisy)
    mean, variance = exact(idata.posterior).reshape(2, -1, len(NEW))
    assert_allclose(summary.f_mean, mean.mean(axis=0), rtol=1e-9)
    assert_allclose(summary.var_within, variance.mean(axis=0), rtol=1e-9)
    assert_allclose(summary.var_between, mean.var(axis=0), rtol=1e-9)
    assert_allclose(summary.f_sd**2, variance.mean(axis=0) + mean.var(axis=0), rtol=1e-9)
    sd = np.sqrt(variance + noisy * idata.posterior.noise.values.reshape(-1, 1) ** 2)
    for name, level in (("lower", 0.1), ("upper", 0.9)):
        assert_allclose(
            stats.norm(mean, sd).cdf(summary[name].values).mean(axis=0), level, atol=1e-11
        )


@pytest.mark.parametrize("widest", [0.0, 1e-9, 1e3])
def test_quantiles_of_awkward_mixtures(widest):
    """Two far-apart clusters, whose members range from point masses to ``widest``."""
    rng = np.random.default_rng(6)
    centres = np.concatenate([rng.normal(0, 1, 13), rng.normal(500, 1e-3, 88)])
    widths = widest * rng.uniform(size=101) ** 8 * (np.arange(101) % 5 > 0)
    with pm.Model():
        process = gm.Matern12(eta=pm.HalfFlat("eta"), ls=1, mu=pm.Flat("mu"))
        gm.NoisyGaussMarkov("y", process, [0], noise_sigma=1, observed=[np.nan])
        summary = gm.conditional_summary(draws_of(mu=[centres], eta=[widths]), 0)
    for name, level in (("lower", 0.05), ("upper", 0.95)):

        def excess(q, level=level):
            return stats.norm(centres, np.maximum(widths, 1e-100)).cdf(q).mean() - level

        assert_allclose(summary[name], optimize.bisect(excess, -1e5, 1e5, xtol=1e-13), rtol=1e-10)


@pytest.mark.slow
def test_noise_free_twins_pin_each_other_down_when_one_is_left_out():
    x, y = np.array([1.0, 3.0, 3.0, 6.0]), np.array([0.2, 0.7, 0.7, -0.4])
    for case in (CASE, oracle.CASES["sum"]):
        with fixed_model(case.process(), x, y, noise_sigma=0):
            result, pointwise = (
                gm.conditional_moments({}, given="others"),
                gm.compute_log_likelihood({}).y,
            )
        mean, cov = oracle.posterior(case, x[[1, 3]], y[[1, 3]], 0, x[:1])
        assert_allclose(result.f_mean[:3], [mean[0], 0.7, 0.7], rtol=1e-10)
        assert_allclose(result.f_var[:3], [cov[0, 0], 0, 0], rtol=1e-10, atol=1e-25)
        assert_allclose(pointwise[:3], [stats.norm(mean[0], cov[0, 0] ** 0.5).logpdf(0.2), 0, 0])


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda i, m: gm.conditional_moments(i), TypeError, "pass model="),
        (
            lambda i, m: gm.conditional_moments(i, model=pm.Model()),
            ValueError,
            "no NoisyGaussMarkov",
        ),
        (lambda i, m: gm.conditional_moments(3, model=m), TypeError, "idata is a int"),
        (
            lambda i, m: gm.conditional_moments(i, NEW, model=m, given="others"),
            ValueError,
            "own rows",
        ),
        (
            lambda i, m: gm.conditional_moments(i, model=m, given="next"),
            ValueError,
            "given is 'next'",
        ),
        (
            lambda i, m: gm.conditional_moments(i, NEW, model=m, group=0),
            ValueError,
            "single series",
        ),
        (lambda i, m: gm.conditional_moments(i, model=m, chunks=0), ValueError, "chunks is 0"),
        (lambda i, m: gm.conditional_summary(i, model=m, prob=90), ValueError, "prob is 90"),
        (lambda i, m: gm.conditional_summary(i, model=m, offset=1), ValueError, "noisy=True"),
        (
            lambda i, m: gm.compute_log_likelihood(i, model=m, given="all"),
            ValueError,
            "given is 'all'",
        ),
        (
            lambda i, m: gm.sample_conditional(i, model=m, random_seed=0.5),
            ValueError,
            "random_seed is 0.5",
        ),
        (lambda i, m: gm.conditional_moments(i.isel(draw=[]), model=m), ValueError, "no draws"),
        (
            lambda i, m: gm.conditional_moments(i.isel(beta_dim_0=[0]), model=m),
            ValueError,
            r"'beta' with shape \(1,\)",
        ),
        (
            lambda i, m: gm.conditional_moments(i.isel(row=slice(3)), model=m),
            ValueError,
            "other observed values",
        ),
        (
            lambda i, m: gm.conditional_moments(-dataset(i.posterior), model=m),
            ValueError,
            "not valid for one of the draws",
        ),
        (
            lambda i, m: gm.conditional_moments(dataset(i.posterior) * np.nan, model=m),
            ValueError,
            "one of the draws",
        ),
    ],
)
def test_errors_name_the_fault(model, idata, call, error, message):
    with pytest.raises(error, match=message):
        call(idata, model)


def test_draws_for_groups_in_another_order_are_refused():
    with pm.Model(coords={"tree": ["oak", "ash"]}):
        process = CASE.process(mu=pm.Normal("mu", dims="tree"))
        gm.NoisyGaussMarkov(
            "y", process, [1, 2], noise_sigma=1, group=[0, 1], group_dim="tree", observed=[0, 1]
        )
        trace = draws_of(mu=(("chain", "draw", "tree"), [[[0.1, 0.2]]])).assign_coords(
            tree=["ash", "oak"]
        )
        with pytest.raises(ValueError, match="other 'tree' labels"):
            gm.conditional_moments(trace)


@pytest.mark.slow
def test_replaced_data_is_never_conditioned_on_in_silence():
    with pm.Model():
        x = pm.Data("x", X)
        gm.NoisyGaussMarkov("y", CASE.process(mu=pm.Normal("mu")), x, noise_sigma=1, observed=Y)
        posterior = draws_of(mu=[[0.1, 0.2]])
        constants = xr.Dataset(
            {"x": ("x_dim_0", X)}, attrs={"created_at": "2020-01-01T00:00:00+00:00"}
        )
        idata = new_trace({"posterior": posterior, "constant_data": constants})
        before = gm.conditional_moments(idata, NEW)
        for replacement in (X + 1, NEW):
            pm.set_data({"x": replacement})
            with pytest.raises(ValueError, match=r"pm\.Data 'x' is not what idata was fitted to"):
                gm.conditional_moments(idata, NEW)
        with pytest.raises(ValueError, match="idata does not show what it was fitted to"):
            gm.conditional_moments(posterior, NEW)
        pm.set_data({"x": X})
        assert gm.conditional_moments(idata, NEW).equals(before)

        pm.set_data({"x": X + 1})
        with pytest.raises(ValueError, match=r"'x' is not what .* gm\.predictive_model"):
            pm.sample_posterior_predictive(idata, extend_inferencedata=True, progressbar=False)
        assert_array_equal(idata.constant_data["x"], X)


def test_a_result_too_large_for_memory_is_refused_before_it_is_allocated():
    trace, model = draws_of(chains=4, draws=10**6), fixed_model(CASE.process(), X, Y, noise_sigma=1)
    for helper in (gm.conditional_moments, gm.sample_conditional):
        with pytest.raises(MemoryError, match=r"conditional_summary.*chunks="):
            helper(trace, np.linspace(0, 1, 10**6), model=model)


def test_the_log_likelihood_recommends_only_what_it_has():
    x = np.linspace(0, 1, 10**5)
    with fixed_model(CASE.process(), x, x, noise_sigma=1), pytest.raises(MemoryError) as error:
        gm.compute_log_likelihood(draws_of(chains=4, draws=10**6))
    assert "thin the trace" in str(error.value)
    assert "chunks" not in str(error.value)


@pytest.mark.parametrize(
    ("membership", "folder", "names"),
    [
        ("0::/jobs/ours", "jobs", ("memory.max", "memory.current", "inactive_file")),
        (
            "4:memory:/elsewhere",
            "memory",
            ("memory.limit_in_bytes", "memory.usage_in_bytes", "total_inactive_file"),
        ),
    ],
)
def test_a_containers_limit_counts(membership, folder, names, tmp_path, monkeypatch):
    (tmp_path / folder / "ours").mkdir(parents=True)
    (tmp_path / "cgroup").write_text(f"1:cpu:/\n{membership}\n")
    files = {names[0]: "9000", names[1]: "5000", "memory.stat": f"anon 1\n{names[2]} 300\n"}
    for name, text in (files | {"ours/memory.max": "max"}).items():
        (tmp_path / folder / name).write_text(text)
    monkeypatch.setattr(resources, "_MEMBERSHIPS", tmp_path / "cgroup")
    monkeypatch.setattr(resources, "_CONTROL_GROUPS", tmp_path)
    assert resources.free_memory() == 4300
    with fixed_model(CASE.process(), X, Y, noise_sigma=1), pytest.raises(MemoryError):
        gm.conditional_moments(draws_of(draws=100))


def test_only_long_calls_show_progress(model, idata, capsys, monkeypatch):
    monkeypatch.setattr(blocks, "_BLOCK_NUMBERS", 700)
    monkeypatch.setattr(progress, "_QUIET_SECONDS", 1e6)
    gm.conditional_moments(idata, model=model)
    monkeypatch.setattr(progress, "_QUIET_SECONDS", 0)
    gm.conditional_moments(idata, model=model, progressbar=False)
    assert capsys.readouterr() == ("", "")
    gm.conditional_summary(idata, model=model)
    assert "100%" in capsys.readouterr().out


def test_an_interrupt_cancels_the_blocks_that_have_not_begun():
    started = []

    def task():
        started.append(time.sleep(0.001))
        return 1

    class Interrupted(progress.Progress):
        def advance(self, amount):
            if len(started) > 3:
                raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        blocks.run_tasks([task] * 10_000, Interrupted("", 0, enabled=False))
    assert len(started) < 100
