"""ARIMA, against statsmodels and against dense matrices made by SciPy's linear filter."""

import pickle
from dataclasses import replace

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from numpy.polynomial import polynomial
from numpy.testing import assert_allclose
from scipy.linalg import block_diag, toeplitz
from scipy.signal import lfilter, lfiltic
from statsmodels.tsa.arima_process import arma_acovf, arma_pacf
from statsmodels.tsa.statespace.sarimax import SARIMAX

import pymc_gaussmarkov as gm
from tests import oracle
from tests.helpers import (
    INTERPRETED,
    draws_of,
    evaluate,
    fixed_model,
    logp_and_gradient,
    logp_of,
    model_logp,
    mostly_slow,
    prefer,
)
from tests.hierarchy import At, Hierarchy
from tests.posterior.test_residuals import check_against_dense

ORDERS = {
    "airline": {"d": 1, "ma": [-0.4], "seasonal_d": 1, "seasonal_ma": [-0.6], "period": 4},
    "random walk": {"d": 1},
    "(2, 2, 1)": {"ar": [0.5, -0.3], "d": 2, "ma": [0.4]},
    "not invertible": {"d": 1, "ma": [2.0]},
    "cancelling": {"d": 1, "ma": [-1.0]},
    "seasonal AR": {"ar": [0.5], "seasonal_ar": [0.6, -0.2], "ma": [0.3], "period": 5},
    "only seasonal": {"ar": [0.7], "seasonal_d": 1, "seasonal_ar": [0.3], "period": 7},
    "twice seasonal": {"d": 1, "seasonal_d": 2, "seasonal_ma": [0.3], "period": 2},
}
START = {"sigma": 0.8, "mu": 0.05, "mu0": 0.5, "sigma0": 1.5}
X = np.array([2, 3, 4, 4, 5, 7, 8, 9, 12, 13, 14, 30, 31, 33, 34.0])
Y = np.random.default_rng(0).normal(size=len(X))
TIGHT = {"rtol": 1e-8, "atol": 1e-8}


def multiplied(plain, seasonal, period):
    spread = np.kron([1, *seasonal], np.eye(1, period)[0])
    return polynomial.polymul([1, *plain], spread)


def dense(
    count, *, sigma, ar=(), ma=(), seasonal_ar=(), seasonal_ma=(), period=1, **rest
):  # fmt: skip
    """The mean and the covariance at the times 0, 1, 2, ..."""
    phi = multiplied(-np.array(ar), -np.array(seasonal_ar), period)
    theta, delta = multiplied(ma, seasonal_ma, period), np.ones(1)
    for lag in [1] * rest.get("d", 0) + [period] * rest.get("seasonal_d", 0):
        delta = np.convolve(delta, np.r_[1, np.zeros(lag - 1), -1])
    of_differences = sigma**2 * toeplitz(arma_acovf(phi, theta, count + 2 * len(phi))[:count])
    summing, before = lfilter([1], delta, np.eye(count), axis=0), np.zeros((count, len(delta) - 1))
    for j, unit in enumerate(np.eye(len(delta) - 1)):
        before[:, j] = lfilter([1], delta, np.zeros(count), zi=lfiltic([1], delta, unit))[0]
    mean = rest.get("mu", 0) * summing.sum(axis=1) + rest.get("mu0", 0) * before.sum(axis=1)
    cov = summing @ of_differences @ summing.T + rest.get("sigma0", 0) ** 2 * before @ before.T
    return mean, cov


def case(**parameters):
    def mean(xp, x, **own):
        return dense(int(x.max()) + 1, **own)[0][x.astype(int)]

    def cov(xp, low, high, **own):
        return dense(int(high.max()) + 1, **own)[1][low.astype(int), high.astype(int)]

    return oracle.Case(gm.ARIMA, START | parameters, mean, cov)


def dense_logp(order, values, x=X, y=Y, noise=0.3):
    own = case(**ORDERS[order] | values)
    return oracle.logp(y, own.m(x), own.C(x, x) + noise**2 * np.eye(len(x)))


def sarimax(y, order, noise=0.0, **kwargs):
    """statsmodels' model with an exact diffuse start, and its parameters."""
    lags = [order.get(name, []) for name in ("ar", "ma", "seasonal_ar", "seasonal_ma")]
    p, q, P, Q = map(len, lags)
    model = SARIMAX(
        y,
        order=(p, order.get("d", 0), q),
        seasonal_order=(P, order.get("seasonal_d", 0), Q, order.get("period", 0)),
        measurement_error=bool(noise),
        use_exact_diffuse=True,
        tolerance=0,
        **kwargs,
    )
    return model, np.hstack([*lags, [noise**2] * bool(noise), 0.64])


def assert_gradient(logp_from, reference, values, rtol=1e-6, step=3e-3):
    logp, gradient = logp_and_gradient(logp_from, values)
    assert_allclose(logp, reference(values), rtol=1e-9)
    for name, value in values.items():
        way = step * np.random.default_rng(2).normal(size=np.shape(value))
        moved = [reference(values | {name: value + k * way}) for k in (-2, -1, 1, 2)]
        slope = np.dot([1, -8, 8, -1], moved) / 12
        assert_allclose(np.vdot(gradient[name], way), slope, rtol, 1e-8, err_msg=name)


def numbers_of(order):
    lags = {name: np.array(v) for name, v in ORDERS[order].items() if isinstance(v, list)}
    return START | lags


@pytest.fixture(params=["reflected", "joint", "regressed"])
def method(request, monkeypatch):
    """The ARIMA's own filter, and the padded rows by the routes that regress least and most."""
    if request.param != "reflected":
        monkeypatch.setattr("pymc_gaussmarkov._methods.system.has_direct_density", lambda *_: False)
        prefer(monkeypatch, min if request.param == "joint" else max)


@pytest.mark.parametrize("noise", [0.0, 0.3])
@pytest.mark.parametrize("order", mostly_slow(ORDERS, "airline"))
def test_logp_and_gradient_across_gaps(order, noise, method):
    x, y = (X, Y) if noise else (np.delete(X, 3), np.delete(Y, 3))

    def logp_from(p):
        process = gm.ARIMA(**ORDERS[order] | p)
        return pm.logp(gm.NoisyGaussMarkov.dist(process, x, noise_sigma=noise), y)

    assert_gradient(logp_from, lambda p: dense_logp(order, p, x, y, noise), numbers_of(order))


@pytest.mark.parametrize("noise", [0.0, 0.5])
@pytest.mark.parametrize("order", mostly_slow(ORDERS, "airline"))
def test_against_sarimax_with_an_exact_diffuse_start(order, noise, method):
    order, wide, y = ORDERS[order], 1e6, np.random.default_rng(1).normal(size=150).cumsum()
    y[[0, 5, 6, *range(40, 50)]] = np.nan
    model, parameters = sarimax(y, order, noise)
    fit, rows = model.smooth(parameters), np.flatnonzero(~np.isin(range(150), [0, 41, 42, 45]))
    process = gm.ARIMA(**order, sigma=0.8, sigma0=wide)
    with fixed_model(process, rows, y[rows], noise_sigma=noise) as ours:
        found = gm.conditional_moments({}, range(160))
    before = order.get("d", 0) + order.get("seasonal_d", 0) * order.get("period", 0)
    # statsmodels' diffuse states are another basis for the values before the start.
    constant = model_logp(ours) + before * np.log(wide) - fit.llf
    other = fixed_model(replace(process, sigma=0.5), rows, y[rows], noise_sigma=noise)
    expected = model.loglike([*parameters[:-1], 0.25]) + constant
    assert_allclose(model_logp(other) + before * np.log(wide), expected, rtol=1e-8)
    smoothed, ahead = fit.get_prediction(information_set="smoothed"), fit.get_forecast(10)
    means = [*smoothed.predicted_mean, *ahead.predicted_mean]
    variances = np.append(smoothed.var_pred_mean, ahead.var_pred_mean) - noise**2
    assert_allclose(found.f_mean, means, rtol=1e-7, atol=1e-7)
    assert_allclose(found.f_var[10:], variances[10:], rtol=1e-7, atol=1e-7)


@pytest.mark.slow
@pytest.mark.parametrize("period", [52, 168, 365])
def test_long_seasons(period):
    """On complete rows, a wide start gives the likelihood of the differences."""
    order = ORDERS["airline"] | {"period": period, "ar": [0.3]}
    n, rng = 2 * period + 40, np.random.default_rng(3)
    y = rng.normal(size=n).cumsum() + 5 * np.sin(np.arange(n) * 2 * np.pi / period)
    changes, stationary = np.diff(y[period:] - y[:-period]), order | {"d": 0, "seasonal_d": 0}

    def logp_from(p):
        process = gm.ARIMA(**order | p, sigma0=1e7)
        logp = pm.logp(gm.NoisyGaussMarkov.dist(process, np.arange(n), noise_sigma=0), y)
        return logp + (period + 1) * np.log(1e7 * np.sqrt(2 * np.pi))

    def reference(p):
        return oracle.logp(changes, *dense(len(changes), **stationary | p))

    values = {"sigma": 0.8, **{name: np.array(order[name]) for name in ("ar", "ma", "seasonal_ma")}}
    assert_gradient(logp_from, reference, values)
    own, x = case(**order), np.delete(np.arange(n * 1.0), [3, 70, 71])
    new, y = np.array([3.0, 70, n + 5]), y[x.astype(int)]
    model = fixed_model(own.process(), x, y, noise_sigma=0)
    mean, cov = oracle.posterior(own, x, y, 0.0, new)
    assert_allclose(model_logp(model), oracle.logp(y, own.m(x), own.C(x, x)), rtol=1e-8)
    found = gm.conditional_moments({}, new, model=model).to_dataarray()
    assert_allclose(found, [mean, np.diag(cov)], rtol=1e-6)


@pytest.mark.parametrize("order", mostly_slow(ORDERS, "airline"))
def test_the_mean_and_covariance(order):
    own = case(**ORDERS[order])
    scaled = {"step": 0.5, "x0": -1, "period": 0.5 * own.parameters.get("period", 1)}
    process = own.process(**scaled)
    assert_allclose(evaluate(process.mean(X / 2 - 1)), own.m(X), **TIGHT)
    assert_allclose(evaluate(process.cov(X / 2 - 1)), own.C(X, X), **TIGHT)


@pytest.mark.parametrize("mode", [INTERPRETED, pytest.param("NUMBA", marks=pytest.mark.slow)])
def test_x_can_change_under_a_compiled_function(mode, method):
    x, y, ma = pytensor.shared(np.arange(9.0)), pt.dvector(), pt.dscalar()
    process = gm.ARIMA(**START | ORDERS["airline"] | {"ma": ma})
    logp = pm.logp(gm.NoisyGaussMarkov.dist(process, x, noise_sigma=0.3), y)
    function = pytensor.function([ma, y], [logp, pt.grad(logp, ma)], mode)
    x.set_value(X[::-1])
    up, here, down = (dense_logp("airline", {"ma": [value]}) for value in (0.20001, 0.2, 0.19999))
    assert_allclose(function(0.2, Y[::-1]), [here, (up - down) / 2e-5], rtol=1e-6)
    x.set_value(X + 0.5)
    assert function(0.2, Y)[0] == -np.inf


@pytest.mark.slow
def test_jax_and_second_derivatives(method):
    ma, at = pt.tensor(shape=(2,)), np.array([0.5, -0.4])
    process = gm.ARIMA(**START, ar=ma[0], d=1, seasonal_ma=ma[1], period=4)
    logp = pm.logp(gm.NoisyGaussMarkov.dist(process, X, noise_sigma=0.3), Y)
    slope = pytensor.function([ma], gradient := pt.grad(logp, ma), INTERPRETED)
    assert_allclose(pytensor.function([ma], gradient, "JAX")(at), slope(at))
    found = pytensor.function([ma], [pt.grad(gradient[i], ma) for i in range(2)], INTERPRETED)(at)
    assert_allclose(found, [(slope(at + h) - slope(at - h)) / 2e-6 for h in 1e-6 * np.eye(2)], 1e-6)


def panel(shared):
    """Three groups with rows and one without, whose x have gaps and ties."""
    rng, n = np.random.default_rng(4), 36
    terms = {
        "season": case(**ORDERS["airline"]),
        "own": case(**ORDERS["(2, 2, 1)"], sigma=0.1, sigma0=0.3),
        "smooth": oracle.CASES["matern32"],
    }
    rows = At(rng.integers(1, 20, n) * 1.0, np.arange(n) % 3, {"season": rng.normal(size=n)})
    y = np.where(np.arange(n) == 7, np.nan, rng.normal(size=n))
    return Hierarchy(terms, shared, rows, y, rng.uniform(0.3, 0.6, n), groups=4)


SHARING = {"nothing": {}, "by all": {"season": None}, "by levels": {"season": [0, 1, 0, 1]}}
SHARING["another term"] = {"smooth": None}


@pytest.mark.parametrize("shared", mostly_slow(SHARING, "by levels"))
def test_it_adds_shares_and_takes_loadings_in_every_helper(shared, route):
    h, new = panel(SHARING[shared]), np.array([0.0, 7.0, 25.0])
    assert_allclose(model_logp(model := h.model()), oracle.logp(h.y, *h.of_y()), rtol=1e-9)
    for names in (None, ("own",)):
        asked = {"component": "own"} if names else {"loadings": {"season": new}}
        loadings = {} if names else {"season": np.tile(new, 4)}
        mean, cov = h.posterior(At(np.tile(new, 4), np.arange(4).repeat(3), loadings, names))
        found = gm.conditional_moments({}, new, model=model, **asked).to_dataarray()
        assert_allclose(found.values.reshape(2, -1), [mean, np.diag(cov)], rtol=1e-7, atol=1e-7)
    order, prior = np.argsort(h.rows.x, kind="stable"), (h.mean(h.rows), h.cov(h.rows, h.rows))
    density = oracle.held_out(h.y, *h.of_y(), *prior, "others", order)[2]
    assert_allclose(gm.compute_log_likelihood({}, model=model).y, density[~np.isnan(h.y)], 1e-7)
    check_against_dense(h, tolerance=1e-7)


@pytest.mark.slow
def test_correlated_errors():
    h = panel({})
    errors = np.diag(h.noise**2) + 0.1
    assert_allclose(model_logp(h.model(noise_cov=errors)), oracle.logp(h.y, *h.of_y(errors)))
    check_against_dense(h, errors, tolerance=1e-7)


@pytest.mark.slow
def test_residuals_and_backtests_without_noise(route):
    x = np.unique(X)
    rows, terms = At(x, np.zeros(len(x), int), {}), {"f": case(**ORDERS["airline"])}
    check_against_dense(Hierarchy(terms, {}, rows, Y[: len(x)], 0 * x, groups=1), tolerance=1e-7)


@pytest.mark.slow
def test_a_repeat_without_noise_adds_nothing(method):
    process, y = case(**ORDERS["airline"]).process(), np.where(np.arange(len(X)) == 3, Y[2], Y)
    expected = dense_logp("airline", {}, np.delete(X, 3), np.delete(y, 3), 0.0)
    assert_allclose(logp_of(process, X, y, noise_sigma=0), expected, rtol=1e-9)


@pytest.mark.slow
def test_with_a_regression_it_is_a_model_with_arima_errors():
    rng, order = np.random.default_rng(5), ORDERS["airline"]
    columns, y = rng.normal(size=(80, 2)), rng.normal(size=80).cumsum()
    model, parameters = sarimax(y, order, exog=columns, mle_regression=False)
    process = gm.ARIMA(**order, sigma=0.8, sigma0=1e6) + gm.Regression(sigma=1e6, name="b")
    with fixed_model(process, range(80), y, noise_sigma=0, loadings={"b": columns}):
        found = gm.conditional_moments({}, component="b")
    fit = model.smooth(parameters)
    assert_allclose(found.f_mean, fit.smoothed_state[-2:, -1], rtol=1e-7)
    assert_allclose(found.f_var, fit.smoothed_state_cov[-2:, -2:, -1].diagonal(), rtol=1e-7)


@pytest.mark.parametrize("exact", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_the_gradient_beside_static_terms(exact, method):
    rng, order, x = np.random.default_rng(6), "only seasonal", np.unique(X) if exact else X
    values = numbers_of(order) | {"columns": rng.normal(size=(len(x), 2)), "size": np.ones(2)}
    values |= {"y": Y[: len(x)], "loading": 1 + rng.random(len(x)), "noise": 0.2 + 0.01 * x}

    def own(p):
        return ORDERS[order] | {name: p[name] for name in numbers_of(order)}

    def logp_from(p):
        process = gm.ARIMA(**own(p), name="a") + gm.Regression(sigma=p["size"], mu=1, name="b")
        given = {"loadings": {"a": p["loading"], "b": p["columns"]}}
        given["noise_sigma"] = 0 if exact else p["noise"]
        process += gm.Constant(sigma=2, mu=3)
        return pm.logp(gm.NoisyGaussMarkov.dist(process, x, **given), p["y"])

    def reference(p):
        arima, z, scaled = case(**own(p)), p["loading"], p["columns"] * p["size"]
        cov = np.outer(z, z) * arima.C(x, x) + scaled @ scaled.T + 4
        mean = z * arima.m(x) + p["columns"].sum(axis=1) + 3
        return oracle.logp(p["y"], mean, cov + np.diag(p["noise"] ** 2) * (not exact))

    assert_gradient(logp_from, reference, values)


@pytest.mark.parametrize("fault", [{"ar": 1.2}, {"sigma": -1.0}, {"sigma0": -1.0}, {"mu": np.nan}])
def test_an_invalid_draw_has_no_density(fault, method):
    def logp_from(p):
        process = gm.ARIMA(**ORDERS["airline"] | p)
        return pm.logp(gm.NoisyGaussMarkov.dist(process, X, noise_sigma=0.3), Y)

    assert logp_and_gradient(logp_from, START | {"ar": 0.5} | fault)[0] == -np.inf


@pytest.mark.slow
def test_parameters_for_each_group(method):
    values = {"ma": [[0.3], [-0.5]], "sigma": [1, 2], "sigma0": [2, 3], "mu": [0, 0.1]}
    own = [case(**ORDERS["airline"] | {k: v[g] for k, v in values.items()}) for g in (0, 1)]
    x, y, group = np.r_[X, X + 5], np.r_[Y, -Y], np.arange(2).repeat(len(X))
    process = gm.ARIMA(**START | ORDERS["airline"] | values, x0=[0, 5])
    model = fixed_model(process, x, y, noise_sigma=0.3, group=group)
    mean, cov = np.hstack([c.m(X) for c in own]), block_diag(*(c.C(X, X) for c in own))
    assert_allclose(model_logp(model), oracle.logp(y, mean, cov + 0.09 * np.eye(len(y))))
    expected = oracle.lemma1(y, mean, cov + 0.09 * np.eye(len(y)), mean, cov, cov)[0]
    assert_allclose(gm.conditional_moments({}, model=model).f_mean, expected)


@pytest.mark.slow
@pytest.mark.parametrize("start", [{}, {"d": 1, "sigma0": 1}])
def test_a_new_group_draws_its_coefficients_from_the_prior(start):
    with pm.Model(coords={"g": ["a", "b"], "lag": [1]}) as model:
        process = gm.ARIMA(ar=pm.Normal("ar", 0.9, 1e-9, dims=("g", "lag")), sigma=1, **start)
        x, group = pm.Data("x", np.arange(10.0) % 5), pm.Data("group", np.arange(10) // 5)
        gm.NoisyGaussMarkov("y", process, x, group=group, group_dim="g", observed=np.zeros(10))
    trace = draws_of(ar=(("chain", "draw", "g", "lag"), np.zeros((1, 600, 2, 1))))
    with gm.predictive_model(model):
        pm.set_data({"x": [0.0], "group": [2]}, coords={"g": ["a", "b", "c"]})
        found = pm.sample_posterior_predictive(trace, predictions=True, random_seed=1)
    variance = np.full((1, 1), 1 / (1 - 0.9**2) + start.get("sigma0", 0) ** 2)
    oracle.assert_draws_match(found.predictions.y.values[0], np.zeros(1), variance)


@pytest.mark.slow
def test_draws_from_the_prior_and_the_posterior():
    h, new = panel(SHARING["by levels"]), np.array([0.0, 7.0, 25.0])
    with h.model() as model:
        prior = pm.distributions.shape_utils.change_dist_size(model["y"], 4000)
        paths = gm.sample_conditional(
            draws_of(draws=2000), new, loadings={"season": 1}, noisy=False, random_seed=1
        )
    oracle.assert_draws_match(pm.draw(prior, random_seed=1, mode=INTERPRETED), *h.of_y())
    law = h.posterior(At(np.tile(new, 4), np.arange(4).repeat(3), {}))
    oracle.assert_draws_match(paths.predictions.y_latent.values.reshape(2000, -1), *law)


@pytest.mark.slow
@pytest.mark.parametrize("form", ["centred", "non-centred", "reparametrized"])
def test_a_latent_path(form):
    x, own = np.unique(X), case(**ORDERS["airline"], ar=[0.3], sigma=0.1, sigma0=0.3)
    with pm.Model() as model:
        process = own.process(ar=pm.Normal("a", 0.3, 0.2), sigma=pm.HalfNormal("sigma", 0.1))
        f = gm.GaussMarkov("f", process, x, centered=form != "non-centred")
        pm.Poisson("y", pt.exp(f), observed=np.arange(len(x)) % 3)
    model = gm.reparametrize(model) if form == "reparametrized" else model
    point, rng = model.initial_point(), np.random.default_rng(0)
    point = {name: v + 0.05 * rng.normal(size=v.shape) for name, v in point.items()}
    logp, slope = model.compile_logp(mode=INTERPRETED), model.compile_dlogp(mode=INTERPRETED)
    ways = {v.name: 1e-6 * rng.normal(size=point[v.name].shape) for v in model.value_vars}
    up, down = (logp({k: v + sign * ways[k] for k, v in point.items()}) for sign in (1, -1))
    assert_allclose(slope(point) @ np.hstack([*ways.values()]), (up - down) / 2, rtol=1e-5)
    assert logp(point | {"a": np.array(1.2)}) == -np.inf
    if form == "non-centred":
        (path,), start = model.replace_rvs_by_values([f]), model.initial_point()
        function = model.compile_fn(path, inputs=model.value_vars, mode=INTERPRETED)
        units = np.eye(len(start["f_whitened__"]))
        root = np.array([function(start | {"f_whitened__": unit}) for unit in units]) - own.m(x)
        assert_allclose(root.T @ root, own.C(x, x), **TIGHT)


@pytest.mark.slow
def test_a_long_arma_still_crosses_huge_gaps():
    process, x = gm.ARMA(ar=[0.5, *[0] * 8], sigma=1), np.arange(3.0)
    model = fixed_model(process, x, Y[:3], noise_sigma=0)
    found = gm.conditional_moments({}, [3, 1e9], model=model).to_dataarray()
    assert_allclose(found, [[Y[2] / 2, 0], [1, 4 / 3]], atol=1e-12)
    expected = oracle.logp(Y[:2], np.zeros(2), 4 / 3 * np.eye(2))
    assert_allclose(logp_of(process, [0, 1e9], Y[:2], noise_sigma=0), expected)


@pytest.mark.parametrize("lags", [1, 3, pytest.param(12, marks=pytest.mark.slow)])
def test_stationary_ar_has_the_partial_autocorrelations(lags):
    partial = np.random.default_rng(lags).uniform(-0.7, 0.7, (2, lags))
    for ar, own in zip(evaluate(gm.stationary_ar(partial)), partial, strict=True):
        assert_allclose(arma_pacf(np.r_[1, -ar], [1], lags + 1)[1:], own, atol=1e-9)
    _, gradient = logp_and_gradient(lambda p: gm.stationary_ar(p["r"])[-1], {"r": partial[0]})
    assert_allclose(gradient["r"], np.eye(lags)[-1])


def test_arma_is_its_special_case():
    process = pickle.loads(pickle.dumps(gm.ARMA(ar=0.5, sigma=1, name="a")))
    assert isinstance(process, gm.ARIMA)
    assert repr(replace(process, mu=2)) == "ARMA(ar=[0.5], ma=[], sigma=1, step=1, mu=2, name='a')"
    with pytest.raises(TypeError, match="'d'"):
        gm.ARMA(d=1, sigma=1)


def built(x=X, other=(), arguments=(), **changes):
    process = sum(other, gm.ARIMA(**START | ORDERS["airline"] | changes))
    return gm.NoisyGaussMarkov.dist(process, x, noise_sigma=0.3, **dict(arguments))


MANY = {"group": range(600), "shared": "a"}


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: built(d=0.5), "d of ARIMA is 0.5; pass a whole number"),
        (lambda: built(d=4), "add up to 5, and the limit is 4"),
        (lambda: built(period=None), "seasonal orders but no period"),
        (lambda: built(period=52.18), "52.18 steps; pass a whole number of steps"),
        (lambda: built(period=600), "601 lags in all, and the limit is 511"),
        (lambda: gm.ARIMA(order=(1, 1)), r"order of ARIMA is \(1, 1\); pass whole numbers"),
        (lambda: gm.ARIMA(order=(1, 1, 0), d=2), "has both order and d"),
        (lambda: gm.ARIMA(order=(2, 0, 0), ar=[0.5]), "has 1 lags, but order says 2"),
        (lambda: built(seasonal_ar=1.0), "seasonal_ar of ARIMA is .*not stationary"),
        (lambda: built(x0=pt.dscalar()), "x0 of ARIMA is an expression"),
        (lambda: built(X + 0.5), "between the steps of ARIMA.*the first x as x0="),
        (lambda: built(X - 5), "before x0"),
        (lambda: built([0, 1e9]), "999,999,999 steps of ARIMA without a row"),
        (lambda: built(X + pm.Poisson.dist(1)), "x or group is random"),
        (lambda: built(2 * X, [gm.ARMA(sigma=1, step=2)], step=1), "the steps .1.0, 2.0."),
        (lambda: built(np.ones(600), [gm.Matern12(eta=1, ls=1)], MANY, name="a"), "fewer groups"),
        (lambda: gm.stationary_ar([0.5, 1]), "partial.*not between −1 and 1"),
    ],
)
def test_errors_name_the_fault(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def test_years_as_x_need_a_start():
    with pytest.raises(ValueError, match=r"would wander.*pass x0=1952"):
        built(X + 1950)


@pytest.mark.parametrize("noise", [0.0, 0.3])
@pytest.mark.parametrize("order", mostly_slow(ORDERS, "airline"))
def test_a_forecast_needs_no_smoother(order, noise, monkeypatch):
    monkeypatch.delattr("pymc_gaussmarkov._methods.looped.conditioning.Looped.smooth")
    x, y = np.unique(X), np.where(np.unique(X) == 34, np.nan, Y[1:])
    new, z = np.array([40.0, 33, 34, 36]), np.cos(np.arange(18.0))
    with pm.Model():
        process = case(**ORDERS[order]).process(sigma=pm.HalfNormal("sigma"))
        process += gm.Constant(sigma=2, mu=1, name="z")
        rows = {"noise_sigma": noise, "loadings": {"z": z[:14]}, "offset": z[4:]}
        gm.NoisyGaussMarkov("y", process, x, observed=y, **rows)
        new, z = (new, z) if noise else (new[[0, 3]], z[:16])  # a tie would need the floor
        found = gm.conditional_moments(draws_of(sigma=[[0.5, 2]]), new, loadings={"z": z[14:]})
    for draw, sigma in enumerate([0.5, 2]):
        arima, both = case(**ORDERS[order], sigma=sigma), np.append(x, new)
        mean, cov = arima.m(both) + z, arima.C(both, both) + 4 * np.outer(z, z)
        of_y = mean[:14] + rows["offset"], cov[:14, :14] + noise**2 * np.eye(14)
        mean, cov = oracle.lemma1(y, *of_y, mean[14:], cov[14:, 14:], cov[14:, :14])
        assert_allclose(found.to_dataarray()[:, 0, draw], [mean, np.diag(cov)], rtol=1e-7)


def test_a_panel_is_forecast_without_a_smoother(monkeypatch):
    monkeypatch.delattr("pymc_gaussmarkov._methods.looped.conditioning.Looped.smooth")
    arima, group, new = case(**ORDERS["airline"]), np.arange(len(X)) % 2, np.array([34.0, 39])
    with fixed_model(arima.process(), X, Y, noise_sigma=0.3, group=group):
        found = gm.conditional_moments({}, new)
    for i in range(2):
        x, y = X[group == i], Y[group == i]
        mean, cov = oracle.posterior(arima, x, y, 0.09 * np.eye(len(x)), new)
        assert_allclose(found.to_dataarray()[:, i], [mean, np.diag(cov)], rtol=1e-8)
