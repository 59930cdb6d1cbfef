"""ARMA, WhiteNoise and subclasses in discrete time, against statsmodels and dense matrices."""

import warnings

import jax
import mpmath as mp
import numpy as np
import pandas as pd
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from numpy.testing import assert_allclose
from pymc.sampling.jax import get_jaxified_graph
from statsmodels.tsa.arima_process import arma_acovf
from statsmodels.tsa.statespace.sarimax import SARIMAX

import pymc_gaussmarkov as gm
from tests import oracle
from tests.helpers import (
    INTERPRETED,
    evaluate,
    fixed_model,
    logp_and_gradient,
    logp_of,
    model_logp,
    mostly_slow,
)
from tests.hierarchy import At, Hierarchy

ORDERS = {
    "ARMA(2, 1)": ([0.9, -0.4], [0.3]),
    "a negative AR(1)": ([-0.7], []),
    "MA(2)": ([], [0.4, -0.2]),
    "not invertible": ([0.5], [2.0]),
    "nothing": ([], []),
    "zeros": ([0.0, 0.0], [0.0, 0.0]),
    "seasonal": ([0.5, *[0.0] * 10, 0.6, -0.3], [0.2]),
}
X = np.array([0, 1, 2, 2, 3, 5, 6, 7, 10, 11, 12, 30, 31, 33, 34.0])
Y = np.random.default_rng(0).normal(size=len(X))


def arma_cov(xp, a, b, ar, ma, sigma):
    lags = np.rint(abs(a - b)).astype(int)
    polynomials = np.r_[1, -np.array(ar)], np.r_[1, ma]
    return sigma**2 * arma_acovf(*polynomials, lags.max() + 20)[lags]


def arma(ar, ma, sigma=0.8):
    parameters = {"ar": ar, "ma": ma, "sigma": sigma}
    return oracle.Case(gm.ARMA, parameters, lambda xp, x, **_: 0 * x, arma_cov)


def dense_logp(values):
    cov = arma_cov(np, X[:, None], X, values["ar"], values["ma"], values["sigma"])
    return oracle.logp(Y, 0 * X, cov + 0.09 * np.eye(len(X)))


@pytest.mark.parametrize("noise", [0.0, 0.5])
@pytest.mark.parametrize("order", mostly_slow(ORDERS, "ARMA(2, 1)"))
def test_against_sarimax(order, noise, way):
    """The series is long enough for a moving average's variances to underflow."""
    (ar, ma), y = ORDERS[order], np.random.default_rng(1).normal(size=600)
    y[[0, 5, 6, *range(20, 40)]] = np.nan
    model = SARIMAX(y, order=(len(ar), 0, len(ma)), measurement_error=bool(noise), tolerance=0)
    fit = model.smooth([*ar, *ma, *[noise**2] * bool(noise), 0.64])
    forecast, rows = fit.get_forecast(4), np.flatnonzero(~np.isin(range(600), [0, *range(21, 40)]))

    def logp_from(p):
        process = gm.ARMA(ar=ar, ma=ma, sigma=p["sigma"])
        return pm.logp(gm.NoisyGaussMarkov.dist(process, rows, noise_sigma=noise), y[rows])

    logp, gradient = logp_and_gradient(logp_from, {"sigma": 0.8})
    assert_allclose(logp, fit.llf, rtol=1e-9)
    moved = [model.loglike([*fit.params[:-1], (0.8 + step) ** 2]) for step in (1e-5, -1e-5)]
    assert_allclose(gradient["sigma"], (moved[0] - moved[1]) / 2e-5, rtol=1e-6)
    with fixed_model(gm.ARMA(ar=ar, ma=ma, sigma=0.8), rows, y[rows], noise_sigma=noise):
        found = gm.conditional_moments({}, range(604))
    assert_allclose(found.f_mean, [*fit.smoothed_state[0], *forecast.predicted_mean], atol=1e-8)
    variances = [*fit.smoothed_state_cov[0, 0], *forecast.var_pred_mean - noise**2]
    assert_allclose(found.f_var, variances, atol=1e-8)


@pytest.mark.parametrize(
    ("order", "mode"),
    [
        ("ARMA(2, 1)", INTERPRETED),
        *(pytest.param(k, INTERPRETED, marks=pytest.mark.slow) for k in ("zeros", "seasonal")),
        *(pytest.param("ARMA(2, 1)", mode, marks=pytest.mark.slow) for mode in ("NUMBA", "JAX")),
    ],
    ids=lambda value: value if isinstance(value, str) else "NumPy",
)
def test_the_gradient_across_gaps_when_x_can_change(order, mode):
    values = {"ar": np.array(ORDERS[order][0]), "ma": np.array(ORDERS[order][1]), "sigma": 0.8}
    inputs = {name: pt.tensor(name, shape=np.shape(value)) for name, value in values.items()}
    x = pytensor.shared(np.arange(15.0))
    logp = pm.logp(gm.NoisyGaussMarkov.dist(gm.ARMA(**inputs), x, noise_sigma=0.3), Y)
    outputs = [logp, *pt.grad(logp, [*inputs.values()])]
    function, rng = pytensor.function([*inputs.values()], outputs, mode), np.random.default_rng(2)
    x.set_value(X)
    found, *gradient = function(**values)
    assert_allclose(found, dense_logp(values), rtol=1e-10)
    for (name, value), slope in zip(values.items(), gradient, strict=True):
        way = 1e-6 * rng.normal(size=np.shape(value))
        up, down = (dense_logp(values | {name: value + k * way}) for k in (1, -1))
        assert_allclose(np.vdot(slope, way), (up - down) / 2, rtol=1e-5)
    assert function(**values | {"ar": np.full(len(values["ar"]), 0.6)})[0] == -np.inf
    x.set_value(X * 1.5)
    assert function(**values)[0] == -np.inf


@pytest.mark.slow
@pytest.mark.parametrize("by_jax", [False, True])
def test_second_derivatives(by_jax):
    ar, at = pt.tensor(shape=(2,)), np.array([0.9, -0.4])
    dist = gm.NoisyGaussMarkov.dist(gm.ARMA(ar=ar, ma=0.3, sigma=0.8), X, noise_sigma=0.3)
    slope = pytensor.function([ar], gradient := pt.grad(logp := pm.logp(dist, Y), ar), INTERPRETED)
    if by_jax:
        function = get_jaxified_graph([ar], [logp])
        found = jax.hessian(lambda values: function(values)[0])(at)
    else:
        rows = [pt.grad(gradient[i], ar) for i in range(2)]
        found = pytensor.function([ar], rows, INTERPRETED)(at)
    assert_allclose(found, [(slope(at + h) - slope(at - h)) / 2e-6 for h in 1e-6 * np.eye(2)], 1e-6)


@pytest.mark.parametrize("ar", [[1.0, 0], [-1.2, 0], [0.5, 0.6], [2.0, -1.0], [0.5, 0.5]])
def test_coefficients_that_are_not_stationary(ar):
    for fixed in (ar, [[0.1, 0.1], ar]):
        with pytest.raises(ValueError, match=r"ar of ARMA is .*not stationary"):
            gm.ARMA(ar=fixed, sigma=1)

    def logp_from(p):
        process = gm.ARMA(ar=p["ar"], ma=0.3, sigma=1)
        return pm.logp(gm.NoisyGaussMarkov.dist(process, X, noise_sigma=0.3), Y)

    assert logp_and_gradient(logp_from, {"ar": np.array(ar)})[0] == -np.inf


@pytest.mark.slow
@pytest.mark.parametrize("form", ["centred", "non-centred", "reparametrized"])
@pytest.mark.parametrize("lags", [1, 6], ids=["unrolled", "looped"])
def test_a_latent_draw_that_is_not_stationary(form, lags):
    with pm.Model() as model:
        process = gm.ARMA(ar=[pm.Normal("a", 0.3, 0.2), *[0.01] * (lags - 1)], sigma=1)
        f = gm.GaussMarkov("f", process, np.arange(20), centered=form != "non-centred")
        pm.Poisson("y", pt.exp(f), observed=np.arange(20) % 3)
    model = gm.reparametrize(model) if form == "reparametrized" else model
    logp, point = model.compile_logp(mode=INTERPRETED), model.initial_point()
    assert np.isfinite(logp(point))
    assert logp(point | {"a": np.array(1.5)}) == -np.inf


def exact_ar_logp(ar, x, y, noise):
    """The autocovariances from the Yule–Walker equations, and a dense Cholesky factor."""
    p, equations = len(ar), mp.eye(len(ar) + 1)
    for k, i in np.ndindex(p + 1, p):
        equations[k, abs(k - 1 - i)] -= ar[i]
    gamma = list(mp.lu_solve(equations, mp.matrix([1] + [0] * p)))
    while len(gamma) <= x[-1] - x[0]:
        gamma.append(mp.fdot(ar, gamma[: -p - 1 : -1]))
    cov = mp.matrix([[gamma[abs(a - b)] for a in x] for b in x]) + noise**2 * mp.eye(len(x))
    root = mp.cholesky(cov)
    squares = mp.fdot(y, mp.cholesky_solve(cov, mp.matrix(y)))
    return (
        -sum(mp.log(root[i, i]) for i in range(len(x))) - (squares + len(x) * mp.log(2 * mp.pi)) / 2
    )


NEAR_UNIT = {
    "0.9999 twice": [0.9999] * 2,
    "0.999 three times": [0.999] * 3,
    "0.99 four times": [0.99] * 4,
    "-0.99 four times": [-0.99] * 4,
    "0.99 five times": [0.99] * 5,
    "a cycle three times": [0.99 * np.exp(0.3j), 0.99 * np.exp(-0.3j)] * 3,
}


@pytest.mark.parametrize(
    "gaps", [(1,), (1, 1, 1, 1, 1, 1, 9, 1, 2, 1, 1, 1, 1, 1, 50)], ids=["", "gaps"]
)
@pytest.mark.parametrize("name", mostly_slow(NEAR_UNIT, "0.9999 twice"))
def test_near_unit_roots(name, gaps):
    ar, x = -np.poly(NEAR_UNIT[name])[1:].real, np.resize(gaps, 24).cumsum()
    y = np.random.default_rng(0).normal(size=24).cumsum()

    def logp_from(p):
        process = gm.ARMA(ar=p["ar"], ma=0.0, sigma=1)
        return pm.logp(gm.NoisyGaussMarkov.dist(process, x, noise_sigma=0.3), y)

    logp, gradient = logp_and_gradient(logp_from, {"ar": ar})
    with mp.workdps(90):
        at, h = [mp.mpf(a) for a in ar], mp.mpf(10) ** -35
        here, moved = (
            exact_ar_logp([at[0] + d, *at[1:]], x.tolist(), y.tolist(), mp.mpf(0.3)) for d in (0, h)
        )
        expected, slope = float(here), float((moved - here) / h)
    assert_allclose(logp, expected, rtol=0, atol=1e-5)
    assert_allclose(gradient["ar"][0], slope, rtol=1e-5)


def test_a_gap_of_a_billion_steps():
    found = logp_of(gm.ARMA(ar=[0.5, 0], ma=0, sigma=1), [0, 1e9], [0.3, 1], noise_sigma=0.3)
    assert_allclose(found, oracle.logp(np.array([0.3, 1]), np.zeros(2), (4 / 3 + 0.09) * np.eye(2)))


def test_the_dense_covariance():
    found = evaluate(gm.ARMA(ar=[0.9, -0.4], ma=0.3, sigma=0.8, step=0.5).cov(X / 2))
    assert_allclose(found, arma_cov(np, X[:, None], X, [0.9, -0.4], [0.3], 0.8), atol=1e-12)


@pytest.mark.slow
@pytest.mark.parametrize("by_lag", [False, True])
def test_coefficients_for_each_group(by_lag):
    ar, group = np.array([[0.9, -0.4], [-0.2, 0.1]]), np.arange(len(X)) % 2
    given = [pt.as_tensor(lag) for lag in ar.T] if by_lag else ar
    cov = sum(
        np.outer(group == g, group == g) * arma_cov(np, X[:, None], X, ar[g], [0.3], 1 + g)
        for g in (0, 1)
    )
    process, noisy = gm.ARMA(ar=given, ma=[0.3], sigma=[1, 2]), cov + 0.09 * np.eye(len(X))
    model = fixed_model(process, X, Y, noise_sigma=0.3, group=group)
    assert_allclose(model_logp(model), oracle.logp(Y, 0 * X, noisy))
    assert_allclose(gm.conditional_moments({}, model=model).f_mean, cov @ np.linalg.solve(noisy, Y))


def white_cov(xp, a, b, sigma):
    return sigma**2 * (a == b)


WHITE = oracle.Case(gm.WhiteNoise, {"sigma": 0.6}, lambda xp, x, **_: 0 * x, white_cov)


def panel():
    rng, n = np.random.default_rng(3), 40
    terms = {"all": arma([0.9, -0.4], [0.3]), "day": WHITE, "own": arma([-0.7], [])}
    rows = At(rng.choice(X, n), rng.integers(3, size=n), {"own": rng.normal(size=n)})
    y = np.r_[np.nan, rng.normal(size=n - 1)]
    return Hierarchy(terms, {"all": None, "day": None}, rows, y, np.full(n, 0.4), 3)


@pytest.mark.slow
@pytest.mark.usefixtures("route")
def test_they_add_share_and_take_loadings():
    h, at = panel(), At(np.array([-3, 2, 8, 40.0]), np.array([0, 1, 2, 0]), {"own": np.ones(4)})
    model, (mean, cov) = h.model(), h.posterior(at)
    assert_allclose(model_logp(model), oracle.logp(h.y, *h.of_y()))
    found = gm.conditional_moments({}, at.x, group=at.group, loadings=at.loadings, model=model)
    assert_allclose([found.f_mean, found.f_var], [mean, cov.diagonal()])


@pytest.mark.slow
@pytest.mark.parametrize("steered", [False, True])
def test_a_latent_sum_has_the_prior_and_the_right_gradient(steered):
    h = panel()
    with pm.Model(coords={"g": range(3)}) as model:
        process = h.process(all={"ar": [pm.Uniform("a", 0, 1), -0.4]})
        rows = {"loadings": h.rows.loadings, "centered": False, **h.arguments()}
        f = gm.GaussMarkov("f", process, h.rows.x, **rows)
        pm.StudentT("y", 5, mu=f[1:], sigma=1, observed=h.y[1:])
    many = gm.GaussMarkov.dist(h.terms["all"].process(), X, size=20_000)
    draws = pm.draw(many, random_seed=1, mode=INTERPRETED)
    assert_allclose(np.cov(draws.T), h.terms["all"].C(X, X), atol=0.1)
    model = gm.reparametrize(model) if steered else model
    outputs = [model.logp(), model.dlogp()]
    function = pytensor.function(model.value_vars, outputs, INTERPRETED)
    normals = np.random.default_rng(4).normal(size=model.value_vars[1].type.shape)
    change = (function(1e-5, normals)[0] - function(-1e-5, normals)[0]) / 2e-5
    assert_allclose(function(0.0, normals)[1][0], change, rtol=1e-6)


class Cycle(gm.Process):
    """An AR(2), by its companion matrix."""

    a: float
    b: float
    step: float = 1.0

    def transition(self, x, x_next):
        return [[self.a, self.b], [1, 0]], [[0.64, 0], [0, 0]]

    def state_cov(self, x):
        lagged = self.a / (1 - self.b)
        variance = 0.64 / (1 - self.a * lagged - self.b * (self.a * lagged + self.b))
        return [[variance, lagged * variance], [lagged * variance, variance]]


class RoundedCycle(Cycle):
    """Its Q is a difference, whose zeros are only rounding."""

    def transition(self, x, x_next):
        A, P = np.array(super().transition(x, x_next)[0]), np.array(self.state_cov(x))
        return A.tolist(), (P - A @ P @ A.T).tolist()


@pytest.mark.slow
@pytest.mark.parametrize("kind", [Cycle, pytest.param(RoundedCycle, marks=pytest.mark.slow)])
def test_a_subclass_with_a_singular_step(kind):
    a, b = pt.dscalars("a", "b")
    logp = pm.logp(gm.NoisyGaussMarkov.dist(kind(a=a, b=b, step=2), 2 * X, noise_sigma=0.3), Y)
    function = pytensor.function([a, b], [logp, pt.grad(logp, a)], INTERPRETED)
    for first, second in np.random.default_rng(5).uniform(-0.9, 0.9, (40, 2)):
        ar = np.array([first * (1 - second), second])
        moved = ([ar[0] + h, second] for h in (0, 1e-6, -1e-6))
        expected = [dense_logp({"ar": own, "ma": [], "sigma": 0.8}) for own in moved]
        found, slope = function(*ar)
        assert_allclose(found, expected[0], rtol=1e-9)
        assert_allclose(slope, (expected[1] - expected[2]) / 2e-6, rtol=1e-5)
    with fixed_model(kind(a=0.9, b=-0.4), X, Y, noise_sigma=0.3):
        found = gm.conditional_moments({}, new := np.array([-2, 4, 20, 36.0]))
    mean, cov = oracle.posterior(arma([0.9, -0.4], []), X, Y, 0.09 * np.eye(len(X)), new)
    assert_allclose([found.f_mean, found.f_var], [mean, cov.diagonal()])


class Wandering(gm.Process):
    """Its step is a size, and not a time."""

    step: float

    def transition(self, x, x_next):
        return 1, self.step**2 * (x_next - x)

    def state_cov(self, x):
        return 1 + self.step**2 * x


def test_a_parameter_called_step_always_means_discrete_time():
    class Quickening(Wandering):
        def transition(self, x, x_next):
            return 1, x_next**2 - x**2

    with pytest.raises(ValueError, match="lies between the steps of Wandering"):
        logp_of(Wandering(step=0.3), X, Y, noise_sigma=0.3)
    with pytest.raises(ValueError, match=r"in discrete time, but its transition changes with x"):
        logp_of(Quickening(step=0.5), X, Y, noise_sigma=0.3)


AR = gm.ARMA(ar=[0.9, -0.4], ma=0.3, sigma=1)
MONTHS = pd.date_range("2020", periods=6, freq="MS")


def built(process=AR, x=X, **arguments):
    return fixed_model(process, x, np.ones(len(x)), noise_sigma=0.3, **arguments)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: built(x=[0, 1, 2.5]), "x has 2.5, which lies between the steps of ARMA"),
        (lambda: built(Cycle(a=0.1, b=0.1), [0, 0.4]), "x has 0.4, .* steps of Cycle"),
        (lambda: gm.conditional_moments({}, [3, 3.25], model=built()), "x has 3.25"),
        (
            lambda: gm.sample_conditional({}, "2020-09-15", model=built(x=MONTHS, time_unit="M")),
            "x has 2020-09-15",
        ),
        (lambda: gm.conditional_moments({}, derivative=1, model=built()), "ARMA is rough"),
        (
            lambda: gm.conditional_moments({}, derivative=1, model=built(WHITE.process())),
            "WhiteNoise is rough",
        ),
        (lambda: built(AR * gm.Matern12(eta=1, ls=1)), "ARMA is in discrete time.*product"),
        (lambda: built(gm.ARMA(ar=np.zeros((3, 1)), sigma=1)), "ar of ARMA has 3 values"),
        (lambda: gm.ARMA(sigma=1, step=0), "step of ARMA is 0"),
        (lambda: gm.ARMA(sigma=1, step=pm.HalfNormal.dist()), "step of ARMA .* fixed number"),
        (lambda: gm.ARMA(ma=np.zeros(999), sigma=1), "ARMA has 999 lags"),
        (lambda: gm.ARMA(ar=[np.nan], sigma=1), "ar of ARMA is not finite"),
    ],
)
def test_errors_name_the_fault(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def test_a_step_that_is_counted_in_rows():
    with pytest.raises(ValueError, match=r"no two x are closer than 29.*time_unit='M'"):
        built(x=MONTHS)
    with warnings.catch_warnings():
        warnings.simplefilter("error", UserWarning)
        built(x=MONTHS, time_unit="M")
