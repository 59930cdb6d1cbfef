"""Davies's paper, result by result, with its formulas typed as printed."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import pymc_gaussmarkov as gm
from tests import oracle
from tests.helpers import fixed_model, logp_of, mostly_slow

X = np.array([1.0, 2.0, 4.0, 8.0])
Y = np.array([0.3, -0.8, 1.1, 2.0])
ERRORS = 0.4 * np.eye(4) + 0.1  # the paper allows any covariance
SCALAR = ["brownian", "ou", "started_ou", "bridge", "custom"]
BROWNIAN = {"mu": 0.3, "sigma": 0.8, "mu0": -0.2, "sigma0": 0.6}


def moments(process, x, y, new, **noise):
    result = gm.conditional_moments({}, new, model=fixed_model(process, x, y, **noise))
    return result.f_mean.values, result.f_var.values


def notation(case):
    def C(a, b):
        return case.C(np.array([a]), np.array([b]))[0, 0]

    def V(a):
        return C(a, a)

    def w(x, a, b):
        return np.array(
            [C(x, a) * V(b) - C(x, b) * C(a, b), C(x, b) * V(a) - C(x, a) * C(a, b)]
        ) / (V(a) * V(b) - C(a, b) ** 2)

    return case.m, C, V, w


@pytest.mark.parametrize("name", mostly_slow(SCALAR, "brownian"))
@pytest.mark.parametrize("x", [0.5, 3.0, 7.0])
def test_lemma_2(name, x):
    case = oracle.CASES[name]
    (m, C, V, w), a, b, fa, fb = notation(case), 2.0, 5.0, 0.7, -0.4
    one = m(x) + C(x, a) / V(a) * (fa - m(a)), V(x) - C(x, a) ** 2 / V(a)
    two = m(x) + w(x, a, b) @ [fa - m(a), fb - m(b)], V(x) - w(x, a, b) @ [C(x, a), C(x, b)]
    assert_allclose(np.ravel(moments(case.process(), [a], [fa], x, noise_var=0)), one, rtol=1e-10)
    assert_allclose(
        np.ravel(moments(case.process(), [a, b], [fa, fb], x, noise_var=0)), two, rtol=1e-10
    )


@pytest.mark.parametrize("name", mostly_slow(SCALAR, "brownian"))
@pytest.mark.parametrize(
    "errors", [np.diag(np.diag(ERRORS)), ERRORS], ids=["independent", "correlated"]
)
def test_theorem_1(name, errors):
    case = oracle.CASES[name]
    m, C, V, w = notation(case)
    E, Var = oracle.posterior(case, X, Y, errors, X)

    def outside(x, k):
        ratio = C(X[k], x) / V(X[k])
        return m(x) + ratio * (E[k] - m(X[k])), ratio**2 * Var[k, k] + V(x) - C(x, X[k]) ** 2 / V(
            X[k]
        )

    def between(x, k):
        pair, weights = slice(k, k + 2), w(x, X[k], X[k + 1])
        given_both = V(x) - weights @ [C(x, X[k]), C(x, X[k + 1])]
        return m(x) + weights @ (E[pair] - m(X[pair])), weights @ Var[
            pair, pair
        ] @ weights + given_both

    noise = {"noise_cov": errors} if errors[0, 1] else {"noise_var": np.diag(errors)}
    found = moments(case.process(), X, Y, [0.25, 1.5, 7.0, 11.0], **noise)
    expected = [outside(0.25, 0), between(1.5, 0), between(7.0, 2), outside(11.0, 3)]
    assert_allclose(np.transpose(found), expected, rtol=1e-10)


@pytest.mark.parametrize("name", mostly_slow(SCALAR, "brownian"))
def test_the_example_with_one_observation(name):
    case = oracle.CASES[name]
    (m, C, V, _), x1, y1, noise = notation(case), 3.0, 1.4, 0.3
    mean, variance = moments(case.process(), [x1], [y1], [x1, 1.0, 6.0], noise_var=noise)
    assert_allclose(variance[0], 1 / (1 / V(x1) + 1 / noise), rtol=1e-12)
    # The prose after the formula has V(x) in this denominator, where V(x1) is right.
    assert_allclose(
        mean, [m(x) + C(x1, x) / (V(x1) + noise) * (y1 - m(x1)) for x in (x1, 1.0, 6.0)], rtol=1e-12
    )


def test_corollary_1():
    mu, sigma, mu0, sigma0 = BROWNIAN.values()
    E, Var = oracle.posterior(oracle.CASES["brownian"], X, Y, ERRORS, X, **BROWNIAN, x0=0.0)
    share = (sigma0**2 + sigma**2 * 0.4) / (sigma0**2 + sigma**2 * X[0])
    before = (
        mu0 + mu * 0.4 + share * (E[0] - mu0 - mu * X[0]),
        share**2 * Var[0, 0] + share * sigma**2 * (X[0] - 0.4),
    )
    gaps, length = np.array([X[3] - 5, 5 - X[2]]), X[3] - X[2]
    between = (
        gaps @ E[2:] / length,
        gaps @ Var[2:, 2:] @ gaps / length**2 + sigma**2 * gaps.prod() / length,
    )
    after = E[3] + mu * (10 - X[3]), Var[3, 3] + sigma**2 * (10 - X[3])
    found = moments(gm.BrownianMotion(**BROWNIAN), X, Y, [0.4, 5, 10], noise_cov=ERRORS)
    assert_allclose(np.transpose(found), [before, between, after], rtol=1e-11)


def test_the_noise_free_mse_of_the_footnote():
    x = np.linspace(0, 10, 81)
    _, mse = moments(gm.BrownianMotion(sigma=0.8, mu0=0, sigma0=0), X, Y, x, noise_var=0)
    knots = np.concatenate([[0], X])
    k = np.minimum(np.searchsorted(knots, x, side="right") - 1, 3)
    inside = (knots[k + 1] - x) * (x - knots[k]) / (knots[k + 1] - knots[k])
    assert_allclose(mse, 0.8**2 * np.where(x < X[-1], inside, x - X[-1]), atol=1e-14)
    assert x[np.argmax(np.where((x > 4) & (x < 8), mse, 0))] == 6


@pytest.mark.parametrize("rho", [-1.0, -0.4, 0.0, 0.7, 1.0])
@pytest.mark.parametrize(("x1", "x2"), [(0.0, 1.0), (2.0, 6.5)])
def test_the_bridge_between_two_uncertain_points(x1, x2, rho):
    sigma, mu1, mu2, s1, s2 = 0.8, 1.0, -2.0, 0.5, 1.5
    bridge = gm.BrownianBridge(
        sigma=sigma, x0=x1, x1=x2, mu0=mu1, mu1=mu2, sigma0=s1, sigma1=s2, rho=rho
    )
    x = np.linspace(x1, x2, 9)
    mean, variance = moments(bridge, [x1, x2], [np.nan, np.nan], x, noise_var=1)

    def formula(a, b):
        ends = a**2 * s1**2 + 2 * a * b * rho * s1 * s2 + b**2 * s2**2
        return ends / (x2 - x1) ** 2 + sigma**2 * (x2 - x) * (x - x1) / (x2 - x1)

    assert_allclose(mean, mu1 + (x - x1) / (x2 - x1) * (mu2 - mu1), atol=1e-14)
    assert_allclose(variance, formula(x2 - x, x - x1), atol=1e-13)
    assert np.allclose(variance, formula(1 - x, x)) == ((x1, x2) == (0, 1))  # as printed


class TestWhereTheWeightsAreZeroOverZero:
    @pytest.mark.parametrize(("y0", "noise"), [(0.9, 0.5), (-0.2, 0.0)])
    def test_a_known_start_that_is_observed(self, y0, noise):
        process = gm.BrownianMotion(**BROWNIAN | {"sigma0": 0})
        new, case, p = (
            np.array([0.0, 0.5, 3.0]),
            oracle.CASES["brownian"],
            BROWNIAN | {"sigma0": 0, "x0": 0},
        )
        mean, variance = moments(process, [0, *X], [y0, *Y], new, noise_var=noise)
        expected, cov = oracle.posterior(case, X, Y, noise * np.eye(4), new, **p)
        assert_allclose(mean, expected, atol=1e-13)
        assert_allclose(variance, np.diag(cov), atol=1e-13)

    def test_equal_neighbours(self):
        process, new = gm.BrownianMotion(**BROWNIAN), [1.0, 2.0, 3.0]
        twice = moments(process, [2, 2], [0.2, 1.0], new, noise_var=0.5)
        assert_allclose(twice, moments(process, [2], [0.6], new, noise_var=0.25), rtol=1e-13)
        exact = moments(process, [2, 2], [0.6, 0.6], new, noise_var=0)
        assert_allclose(exact, moments(process, [2], [0.6], new, noise_var=0), rtol=1e-13)
        assert logp_of(process, [2, 2], [0.6, 0.6], noise_var=0) == logp_of(
            process, [2], [0.6], noise_var=0
        )

    @pytest.mark.parametrize("sigma0", [0.6, 0.0])
    def test_a_scale_of_zero(self, sigma0):
        new = np.array([0.0, 3.0, 4.0, 9.0])
        mean, variance = moments(
            gm.BrownianMotion(**BROWNIAN | {"sigma": 0, "sigma0": sigma0}), X, Y, new, noise_var=0.5
        )
        level_variance = sigma0**2 * 0.5 / (0.5 + 4 * sigma0**2)
        level = -0.2 + level_variance / 0.5 * np.sum(Y + 0.2 - 0.3 * X)
        assert_allclose(mean, level + 0.3 * new, rtol=1e-13)
        assert_allclose(variance, level_variance, rtol=1e-13)
