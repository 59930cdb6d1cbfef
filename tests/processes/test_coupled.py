"""VAR and LinearSDE, against statsmodels and against dense matrices made by SciPy."""

import warnings
from functools import cache, partial

import matplotlib.pyplot as plt
import mpmath
import numpy as np
import pandas as pd
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import expm, solve_continuous_lyapunov, solve_discrete_lyapunov
from statsmodels.tsa.statespace.varmax import VARMAX

import pymc_gaussmarkov as gm
from tests import oracle
from tests.helpers import (
    INTERPRETED,
    draws_of,
    fixed_model,
    logp_and_gradient,
    logp_of,
    model_logp,
    mostly_slow,
)
from tests.processes.test_arima import assert_gradient

AR = np.array([[[0.5, 0.2], [-0.3, 0.4]], [[0.1, 0.0], [0.2, -0.2]]])
CHOL, MU, NAMES = np.array([[0.8, 0.0], [0.3, 0.5]]), np.array([1.0, -2.0]), np.array(["a", "b"])
DRIFTS = {
    "complex": [[-0.2, 1.5], [-1.0, -0.3]],
    "repeated": [[-0.7, 1.0], [0.0, -0.7]],
    "stiff": [[-300.0, 2.0], [0.5, -0.05]],
    "zero": [[0.0, 0.0], [0.0, 0.0]],
    "integrated": [[0.0, 1.0], [0.0, 0.0]],
    "growing": [[0.1, 0.2], [0.0, -0.4]],
}
STARTED = ("zero", "integrated", "growing")
RNG = np.random.default_rng(0)
X = np.array([1, 1, 2, 3, 3, 4, 4, 4, 7, 8, 8, 13, 14, 14.0])
SERIES, Y = np.array([0, 1, 1, 1, 0, 0, 1, 0, 1, 0, 1, 0, 0, 1]), RNG.normal(size=len(X))
TIGHT = {"rtol": 1e-8, "atol": 1e-9}


def var_moments(low, high, *, ar, chol, sigma0=None, **_):
    """The covariance of the series at two steps."""
    k, d = len(chol), len(chol) * len(ar)
    F, Q = np.vstack([np.hstack(ar), np.eye(d - k, d)]), np.zeros((d, d))
    Q[:k, :k] = chol @ chol.T
    P = solve_discrete_lyapunov(F, Q) if sigma0 is None else np.diag(np.resize(sigma0, d) ** 2)
    for _ in range(0 if sigma0 is None else int(low)):
        P = F @ P @ F.T + Q
    return (np.linalg.matrix_power(F, int(high - low)) @ P)[:k, :k]


def sde_moments(low, high, *, drift, chol, sigma0=None, **_):
    drift, Q = np.array(drift), chol @ chol.T
    if sigma0 is None:
        P = solve_continuous_lyapunov(drift, -Q)
    else:  # by Van Loan's block matrix
        both = expm(low * np.block([[-drift, Q], [0 * Q, drift.T]]))
        P = both[2:, 2:].T @ (both[:2, 2:] + np.diag(np.resize(sigma0, 2) ** 2) @ both[2:, 2:])
    return expm((high - low) * drift) @ P


def law(p, x, loading):
    """The mean and the covariance of the rows."""
    moments = cache(partial(var_moments if "ar" in p else sde_moments, **p))
    since = x if "sigma0" in p else 0 * x  # a stationary law depends only on the gap
    cov = np.empty((len(x), len(x)))
    for i, j in zip(*np.nonzero(np.greater_equal.outer(x, x)), strict=True):
        between = moments(since[j], since[j] + (x[i] - x[j]))
        cov[i, j] = cov[j, i] = loading[i] @ between @ loading[j]
    return loading @ p["mu"], cov


def process_of(p, **more):
    return (gm.VAR if "ar" in p else gm.LinearSDE)(**p | more, name="v")


def parameters(kind):
    started = {"sigma0": np.array([1.5, 0.7])} if kind in (*STARTED, "started VAR") else {}
    motion = (
        {"drift": np.array(DRIFTS[kind])} if kind in DRIFTS else {"ar": AR * (1 + len(started))}
    )
    return motion | {"chol": CHOL, "mu": MU} | started


def posterior(p, x, loading, y, noise, new, asked):
    mean, cov = law(p, np.append(x, new), np.vstack([loading, asked]))
    n = len(x)
    of_y = mean[:n], cov[:n, :n] + noise**2 * np.eye(n)
    return oracle.lemma1(y, *of_y, mean[n:], cov[n:, n:], cov[n:, :n])


@pytest.mark.parametrize("noise", [0.3, pytest.param(0.0, marks=pytest.mark.slow)])
@pytest.mark.parametrize("kind", mostly_slow(["VAR", "started VAR", *DRIFTS], "VAR", "zero"))
def test_logp_gradient_and_moments(kind, noise):
    kept = np.arange(len(X)) != (7 if noise == 0 else -1)
    x, series, y = X[kept] * (1 if "VAR" in kind else 0.37), SERIES[kept], Y[kept]
    rows, values = {"loadings": {"v": NAMES[series]}, "noise_sigma": noise}, parameters(kind)

    def logp_from(p):
        process = process_of(p, chol=pt.tril(p["chol"]))
        return pm.logp(gm.NoisyGaussMarkov.dist(process, x, **rows), y)

    def reference(p):
        mean, cov = law(p | {"chol": np.tril(p["chol"])}, x, np.eye(2)[series])
        return oracle.logp(y, mean, cov + noise**2 * np.eye(len(x)))

    assert_gradient(logp_from, reference, values, step=1e-4)
    new = np.array([0.0, 5.0, 16.0])
    found = gm.conditional_moments({}, new, model=fixed_model(process_of(values), x, y, **rows))
    asked = np.eye(2).repeat(3, axis=0)
    mean, cov = posterior(values, x, np.eye(2)[series], y, noise, np.tile(new, 2), asked)
    assert found.f_mean.dims == ("v", "x")
    assert list(found.v) == ["a", "b"]
    assert_allclose(found.to_dataarray().values.reshape(2, -1), [mean, np.diag(cov)], 1e-7, 1e-8)


@pytest.mark.parametrize("start", [None, [1.5, 0.7], [300, 20]])
@pytest.mark.parametrize("rows", ["complete", "ragged", "some noise", "noisy"])
def test_the_kernel_of_a_plain_var(rows, start):
    rng = np.random.default_rng(3)
    x, group, series = rng.permutation(np.indices((12, 2, 2)).reshape(3, -1), axis=1)
    y, loading = rng.normal(size=48), np.eye(2)[series]
    is_noisy = rng.uniform(size=48) < {"some noise": 0.1, "noisy": 1}.get(rows, 0)
    if rows != "complete":
        x, y = x + 3 * (x > 8) + 2 * group, np.where(rng.uniform(size=48) < 0.1, np.nan, y)

    def logp_from(p):
        process = gm.VAR(
            ar=p["ar"], chol=pt.tril(p["chol"]), mu=p["mu"], sigma0=p.get("sigma0"), name="v"
        )
        given = {"offset": p["offset"], "noise_sigma": p["noise"] * is_noisy, "group": group}
        logp = pm.logp(gm.NoisyGaussMarkov.dist(process, x, loadings={"v": series}, **given), y)
        assert "VarDensity" in pytensor.dprint(logp, file="str")
        return logp

    def reference(p):
        mean, cov = law(p | {"chol": np.tril(p["chol"])}, x, loading)
        cov = cov * np.equal.outer(group, group) + np.diag((p["noise"] * is_noisy) ** 2)
        return oracle.logp(y, mean + p["offset"], cov)

    given = {"offset": rng.normal(size=48), "noise": rng.uniform(0.3, 0.6, 48)}
    given |= {} if start is None else {"sigma0": np.array(start, float)}
    assert_gradient(logp_from, reference, parameters("VAR") | given, step=1e-4)


@pytest.mark.parametrize("noise", [0, 0.3])
@pytest.mark.parametrize(("sigma0", "growth", "late"), [(1e8, 1, 0), (1, 2.5, 60), (0, 1, 0)])
def test_the_kernel_of_a_plain_var_keeps_its_digits(sigma0, growth, late, noise):
    """A very wide start, explosive series long after x0, and a known start."""
    x, series = np.arange(6).repeat(2) + late, np.arange(12) % 2
    y = np.where(x == 0, MU[series], Y[:12]) if sigma0 == 0 else Y[:12]
    process = gm.VAR(ar=growth * AR, chol=CHOL, mu=MU, sigma0=sigma0, name="v")
    found = logp_of(process, x, y, loadings={"v": series}, noise_sigma=noise)
    with mpmath.workdps(80):
        F = mpmath.matrix(np.vstack([np.hstack(growth * AR), np.eye(2, 4)]))
        G, P = mpmath.matrix(np.vstack([CHOL, 0 * CHOL])), mpmath.eye(4) * sigma0**2
        mean, expected = mpmath.zeros(4, 1), 0
        for steps, s, error in zip(np.diff(x, prepend=0), series, y - MU[series], strict=True):
            for _ in range(steps):
                mean, P = F * mean, F * P * F.T + G * G.T
            if S := P[int(s), int(s)] + mpmath.mpf(noise) ** 2:
                gain, v = P[:, int(s)] / S, error - mean[int(s)]
                mean, P = mean + gain * v, P - gain * gain.T * S
                expected -= (mpmath.log(2 * mpmath.pi * S) + v**2 / S) / 2
    assert_allclose(found, float(expected), rtol=1e-8)


@pytest.mark.slow
def test_the_kernel_of_a_plain_var_follows_set_data():
    p, rows = parameters("VAR"), np.arange(len(X))[::-2]
    with pm.Model() as model:
        x, series, y = pm.Data("x", X), pm.Data("series", SERIES), pm.Data("values", Y)
        given = {"loadings": {"v": series}, "noise_sigma": 0.3, "observed": y}
        gm.NoisyGaussMarkov("y", process_of(p), x, **given)
        logp = model.compile_logp(mode=INTERPRETED)
        pm.set_data({"x": 2 * X[rows], "series": SERIES[rows], "values": Y[rows]})
        mean, cov = law(p, 2 * X[rows], np.eye(2)[SERIES[rows]])
        assert_allclose(logp({}), oracle.logp(Y[rows], mean, cov + 0.09 * np.eye(len(rows))))
        pm.set_data({"x": 1e9 * X[rows]})
        with pytest.raises(ValueError, match="compile it again"):
            logp({})


def test_an_exact_repeat_of_a_var_adds_nothing():
    def logp(rows, y):
        given = {"loadings": {"v": SERIES[rows]}, "noise_sigma": 0}
        return logp_of(process_of(parameters("VAR")), X[rows], y[rows], **given)

    once, repeated = np.delete(np.arange(len(X)), 7), np.where(np.arange(len(X)) == 7, Y[5], Y)
    assert_allclose(logp(slice(None), repeated), logp(once, Y))
    assert logp(slice(None), Y) == -np.inf


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["complex", "repeated", "stiff"])
@pytest.mark.parametrize("step", [1e-9, 1e9])
def test_tiny_and_huge_steps(kind, step):
    p, x, loading = parameters(kind), step * X, RNG.normal(size=(len(X), 2))
    mean, cov = law(p, x, loading)
    found = logp_of(process_of(p), x, Y, loadings={"v": loading}, noise_sigma=0.3)
    assert_allclose(found, oracle.logp(Y, mean, cov + 0.09 * np.eye(len(X))), rtol=1e-10)


@pytest.mark.slow
@pytest.mark.parametrize("step", [1e-9, 1e6])
def test_an_integrated_walk_keeps_its_digits_without_noise(step):
    x, y = step * np.arange(1, 7), step**1.5 * Y[:6]
    ours = process_of(parameters("integrated"), chol=np.diag([0.0, 1]), mu=0, sigma0=0)
    named = gm.IntegratedBrownianMotion(sigma=1, mu0=0, sigma0=0, slope_sigma0=0)
    found = logp_of(ours, x, y, loadings={"v": np.zeros(6, int)}, noise_sigma=0)
    assert_allclose(found, logp_of(named, x, y, noise_sigma=0), rtol=1e-10)


@pytest.mark.parametrize("noise", [0.0, pytest.param(0.4, marks=pytest.mark.slow)])
@pytest.mark.parametrize("gaps", [True, False])
def test_against_varmax(noise, gaps):
    wide = np.random.default_rng(1).normal(size=(60, 2))
    if gaps:
        wide[[0, 5, 6, 59], 0] = wide[[6, 7, 30], 1] = wide[20:25] = np.nan
    model = VARMAX(wide, order=(2, 0), trend="n", measurement_error=bool(noise), tolerance=0)
    given = [*np.hstack(AR).ravel(), *CHOL[np.tril_indices(2)], *[noise**2] * 2 * bool(noise)]
    fit, (x, series) = model.smooth(given), np.nonzero(~np.isnan(wide))
    rows = {"loadings": {"v": series}, "noise_sigma": noise}
    with fixed_model(gm.VAR(ar=AR, chol=CHOL, name="v"), x, wide[x, series], **rows) as ours:
        found = gm.conditional_moments({}, range(65), component="v")
    assert_allclose(model_logp(ours), fit.llf, rtol=1e-10)
    ahead = fit.get_forecast(5)
    assert_allclose(found.f_mean.T, [*fit.smoothed_state[:2].T, *ahead.predicted_mean], atol=1e-8)
    variances = [fit.smoothed_state_cov[:2, :2].diagonal(), ahead.se_mean**2 - noise**2]
    assert_allclose(found.f_var.T, np.vstack(variances), atol=1e-8)


@pytest.mark.parametrize("p", [{"ar": 2 * AR}, {"ar": np.eye(2)}, {"drift": np.zeros((2, 2))}])
def test_without_a_stationary_law(p):
    with pytest.raises(ValueError, match=r"'v' is not stationary.*pass sigma0"):
        process_of(p, chol=CHOL)

    def logp_from(p):
        rows = {"loadings": {"v": SERIES}, "noise_sigma": 0.3}
        return pm.logp(gm.NoisyGaussMarkov.dist(process_of(p, chol=CHOL), X, **rows), Y)

    assert logp_and_gradient(logp_from, p)[0] == -np.inf


@pytest.mark.slow
@pytest.mark.parametrize("shared", [None, "v", {"v": [0, 1, 0]}])
def test_a_panel_with_other_terms_in_every_helper(shared):
    p, group, n = parameters("complex"), np.arange(len(X)) % 3, len(X)
    smooth = oracle.CASES["matern32"]
    process = process_of(p) + gm.Constant(sigma=[1, 2], name="level") + smooth.process()
    rows = {"loadings": dict.fromkeys(("v", "level"), NAMES[SERIES]), "noise_sigma": 0.3}
    model = fixed_model(process, X, Y, group=group, shared=shared, **rows)
    x, series = np.append(X, [15.0] * 6), np.append(SERIES, [0, 1] * 3)
    groups = np.append(group, np.arange(3).repeat(2))
    paths = np.array([0, 1, 2] if shared is None else [0, 0, 0] if shared == "v" else shared["v"])
    mean, cov = law(p, x, np.eye(2)[series])
    own = np.equal.outer(series, series) * (1 + series) ** 2 + smooth.C(x, x)
    cov = cov * np.equal.outer(paths[groups], paths[groups]) + own * np.equal.outer(groups, groups)
    mean, of_y = mean + smooth.m(x), cov[:n, :n] + 0.09 * np.eye(n)
    assert_allclose(model_logp(model), oracle.logp(Y, mean[:n], of_y))
    expected = oracle.lemma1(Y, mean[:n], of_y, mean[n:], cov[n:, n:], cov[n:, :n])
    with model:
        found = gm.conditional_summary({}, [15])
        draws = gm.sample_conditional(draws_of(draws=2000), [15], noisy=False, random_seed=1)
        others = gm.compute_log_likelihood({}).y
        errors, backtest = gm.residuals({}), gm.backtest({}, 6, [8])
        f = gm.conditional("f", "y", [15])
    assert found.f_mean.dims == ("group", "v", "x")
    assert_allclose(found.f_mean.values.ravel(), expected[0], **TIGHT)
    oracle.assert_draws_match(draws.predictions.y_latent.values.reshape(2000, -1), *expected)
    for rv, moments in ((f, expected), (model["y"], (mean[:n], of_y))):
        many = pm.distributions.shape_utils.change_dist_size(rv, 3000)
        oracle.assert_draws_match(
            pm.draw(many, random_seed=1, mode=INTERPRETED).reshape(3000, -1), *moments
        )
    assert_allclose(
        others, oracle.held_out(Y, mean[:n], of_y, mean[:n], cov[:n, :n], "others", np.arange(n))[2]
    )
    white = np.linalg.solve(np.linalg.cholesky(of_y), Y - mean[:n])
    assert_allclose(errors.to_dataarray()[0], white, **TIGHT)
    assert list(errors.v) == list(NAMES[SERIES])
    ahead = oracle.lemma1(np.where(X > 8, np.nan, Y), mean[:n], of_y, mean[:n], of_y, of_y)
    assert_allclose(backtest.y_mean, ahead[0][X > 8], **TIGHT)


def test_labels_follow_the_coordinate_and_so_do_parameters():
    p, rows = parameters("VAR"), {"noise_sigma": 0.3, "loadings": {"v": NAMES[SERIES]}}
    expected = logp_of(process_of(p), X, Y, **rows)
    cov = pd.DataFrame(CHOL @ CHOL.T, NAMES, NAMES)
    tables, entries = [pd.DataFrame(lag, NAMES, NAMES) for lag in AR], AR[:, ::-1, ::-1].tolist()
    process = gm.VAR(ar=tables, cov=cov, mu={"a": 1, "b": -2}, name="v")
    assert_allclose(
        model_logp(fixed_model(process, X, Y, coords={"v": ["b", "a"]}, **rows)), expected
    )
    rows["loadings"]["v"] = pd.Categorical(NAMES[SERIES], ["b", "a"])
    assert_allclose(logp_of(process, X, Y, **rows), expected)
    entries[0][0][0] = pt.constant(entries[0][0][0], dtype="float64")
    process = gm.VAR(ar=entries, cov=cov.iloc[::-1, ::-1], mu={"b": -2, "a": 1}, name="v")
    assert_allclose(logp_of(process, X, Y, **rows), expected)
    with pytest.raises(ValueError, match=r"ar of VAR 'v' .* the labels of cov have another"):
        logp_of(gm.VAR(ar=AR, cov=cov, name="v"), X, Y, **rows)


def test_the_noise_at_new_points_may_be_labelled_by_series():
    rows = {"noise_sigma": 0.3 + SERIES, "loadings": {"v": NAMES[SERIES]}, "group": 1 * (X > 4)}
    with fixed_model(process_of(parameters("VAR")), X, Y, **rows):
        given = {"noise_sigma": {"b": 2, "a": 1}, "offset": pd.Series({"b": 20, "a": 10})}
        found = gm.conditional_summary({}, [15, 16], noisy=True, **given)
        with pytest.raises(ValueError, match="varies over the series of 'v' and over"):
            gm.conditional_summary({}, [15, 16], noisy=True, noise_sigma=pd.DataFrame(CHOL, NAMES))
    assert_allclose(found.y_sd**2 - found.f_sd**2, np.broadcast_to([[1], [4]], (2, 2, 2)))
    assert_allclose(found.y_mean - found.f_mean, np.broadcast_to([[10], [20]], (2, 2, 2)))


def test_the_plots_have_a_panel_for_each_series():
    rows = {"noise_sigma": 0.3, "loadings": {"v": NAMES[SERIES]}}
    with fixed_model(process_of(parameters("VAR")), X, Y, **rows):
        expected = gm.conditional_moments({}, range(1, 15))
        for asked in ({}, {"component": "v"}):
            for ax, name in zip(gm.plot_path({}, **asked), NAMES, strict=True):
                lines = {line.get_linestyle(): line.get_ydata() for line in ax.lines}
                assert ax.get_ylabel() == name
                assert_allclose(lines["-"], expected.f_mean.sel(v=name))
                assert_allclose(lines.get("None", []), Y[(NAMES[SERIES] == name) & (not asked)])
        assert gm.plot_path({}, series=["b"]).get_ylabel() == "b"
        assert [ax.get_title() for ax in gm.plot_backtest(gm.backtest({}, 6, [8]))[:2]] == [
            "v a",
            "v b",
        ]
    plt.close("all")


@pytest.mark.slow
def test_predictive_model_takes_the_series_from_data():
    p, new = parameters("VAR"), np.array([15.0, 15, 17])
    with pm.Model(coords={"v": NAMES}) as model:
        x, series = pm.Data("x", X), pm.Data("series", SERIES)
        noise = pm.Uniform("noise", shape=2)[series]
        gm.NoisyGaussMarkov(
            "y", process_of(p), x, loadings={"v": series}, noise_sigma=noise, observed=Y
        )
    with gm.predictive_model(model):
        pm.set_data({"x": new, "series": [1, 0, 1]})
        trace = draws_of(noise=(("chain", "draw", "noise_dim_0"), np.full((1, 600, 2), 0.3)))
        found = pm.sample_posterior_predictive(
            trace, predictions=True, random_seed=1, progressbar=False
        )
    mean, cov = posterior(p, X, np.eye(2)[SERIES], Y, 0.3, new, np.eye(2)[[1, 0, 1]])
    oracle.assert_draws_match(found.predictions.y.values[0], mean, cov + 0.09 * np.eye(3))


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["VAR", "started VAR", "complex"])
def test_other_back_ends_and_second_derivatives(kind):
    scale, p = pt.dscalar(), parameters(kind)
    name = "ar" if "ar" in p else "drift"
    process = process_of(p, **{name: scale * p[name], "chol": scale * CHOL})
    logp = pm.logp(gm.NoisyGaussMarkov.dist(process, X, loadings={"v": SERIES}, noise_sigma=0.3), Y)
    slope = pytensor.function([scale], gradient := pt.grad(logp, scale), INTERPRETED)
    for mode in ("NUMBA", "JAX"):
        assert_allclose(pytensor.function([scale], gradient, mode)(0.9), slope(0.9))
    found = pytensor.function([scale], pt.grad(gradient, scale), INTERPRETED)(0.9)
    assert_allclose(found, (slope(0.900001) - slope(0.899999)) / 2e-6, rtol=1e-6)


@pytest.mark.slow
def test_a_latent_var_under_counts_mixes_after_reparametrize():
    rng, ar = np.random.default_rng(2), 0.5 * np.eye(4) + 0.2 * np.eye(4, k=1)
    path = np.zeros((80, 4))
    for t in range(1, 80):
        path[t] = ar @ path[t - 1] + rng.normal(0, 0.4, 4)
    counts, (x, series) = rng.poisson(np.exp(2 + path[20:])), np.indices((60, 4)).reshape(2, -1)
    with pm.Model() as model:
        given = {"ar": pm.Normal("ar", 0, 0.25, shape=(4, 4)), "mu": pm.Normal("mu", 2, 1, shape=4)}
        chol = pt.diag(pm.HalfNormal("size", 0.5, shape=4))
        process = gm.VAR(**given, chol=chol, sigma0=0.5, name="v")
        f = gm.GaussMarkov("f", process, x, loadings={"v": series})
        pm.Poisson("y", pt.exp(f), observed=counts.ravel())
    with gm.reparametrize(model), warnings.catch_warnings(action="ignore"):
        trace = pm.sample(chains=4, cores=1, random_seed=1, progressbar=False)
    rhat = max(float(own.max()) for own in pm.stats.rhat(trace).data_vars.values())
    print(f"largest R-hat {rhat:.4f}")
    assert rhat <= 1.01
    assert not trace.sample_stats.diverging.any()


def built(loading=SERIES, x=X, **changes):
    loadings = {} if loading is None else {"v": loading}
    return fixed_model(
        process_of(parameters("VAR"), **changes), x, Y, loadings=loadings, noise_sigma=1
    )


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: built(ar=np.ones(2)), r"ar of VAR 'v' has shape \(2,\); for k series"),
        (lambda: built(ar=np.zeros((40, 2, 2))), "VAR 'v' has 80 states.*the limit is 64"),
        (lambda: built(cov=np.eye(2)), "only one of chol and cov to VAR 'v'"),
        (lambda: built(chol=np.eye(3)), "chol of VAR 'v' has shape .* there are 2 series"),
        (lambda: built(mu=[1, 2, 3]), "mu of VAR 'v' has shape .* there are 2 series"),
        (lambda: built(None), "the VAR 'v' has no loading"),
        (lambda: built(np.ones((len(X), 3))), "VAR 'v' has 2 series, but its loading has 3"),
        (lambda: built(np.resize(["a", "b", "c"], len(X))), "VAR 'v' has 2 series, but its"),
        (lambda: built(SERIES + 1), r"loadings\['v'\] is out of range"),
        (lambda: built(x=X * 1.5), "between the steps of VAR"),
        (
            lambda: gm.conditional_moments(
                {}, [3], model=built(NAMES[SERIES]), loadings={"v": "c"}
            ),
            r"loadings\['v'\] is an unknown label.*use one of 'a', 'b'",
        ),
        (
            lambda: gm.conditional_moments({}, [3], model=built(), derivative=1),
            "slopes are not given for 'v'",
        ),
    ],
)
def test_errors_name_the_term(call, message):
    with pytest.raises(ValueError, match=message):
        call()
