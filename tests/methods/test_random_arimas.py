"""Random ARIMAs beside labels and other terms, in mixed units, against dense algebra in 60 digits.

Three differences give covariances whose condition is beyond float64.
``SEEDS=first:last`` in the environment runs others.
"""

import os
from typing import NamedTuple

import mpmath
import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import pymc_gaussmarkov as gm
from pymc_gaussmarkov._support.compat import interpret
from tests.generator import pick
from tests.helpers import INTERPRETED, fixed_model, logp_of, mostly_slow, prefer

SEEDS = range(*map(int, os.environ.get("SEEDS", "0:12").split(":")))
MEMORY = 420  # steps, in which the slowest root here fades below 1e-18
precise = np.frompyfunc(mpmath.mpf, 1, 1)


@pytest.fixture(autouse=True)
def digits():
    with mpmath.workdps(60):
        yield


def product(*polynomials):
    result = precise(np.ones(1))
    for factor in polynomials:
        result = np.convolve(result, precise(np.array(factor, dtype=float)))
    return result


def divided(series, polynomial):
    series, lags = series.copy(), np.flatnonzero(polynomial)[1:]
    for t in range(len(series)):
        series[t] -= sum(polynomial[j] * series[t - j] for j in lags if j <= t)
    return series


def arima_cov(count, ar, ma, seasonal_ar, seasonal_ma, d, seasonal_d, period, sigma0):
    """At the times 0, 1, 2, ..., for a sigma of 1."""

    def at(lag, coefficients):
        return np.r_[1, np.kron(coefficients, np.eye(1, lag, lag - 1)[0])]

    phi = product(at(1, -np.array(ar)), at(period, -np.array(seasonal_ar)))
    theta = product(at(1, ma), at(period, seasonal_ma))
    psi = divided(np.r_[theta, np.zeros(MEMORY + count)], phi)
    lagged = np.array([psi[: len(psi) - h] @ psi[h:] for h in range(count)])
    cov = lagged[abs(np.subtract.outer(range(count), range(count)))]
    delta = product(*[at(1, [-1])] * d, *[at(period, [-1])] * seasonal_d)
    for j in range(1, len(delta)):  # the value j steps before the start
        pushes = np.r_[delta[j:], np.zeros(count)][:count]
        cov = cov + sigma0**2 * np.outer(pushes, pushes)
    return divided(divided(cov, delta).T, delta)


def cholesky(cov):
    lower = 0 * cov
    for j in range(len(cov)):
        column = cov[j:, j] - lower[j:, :j] @ lower[j, :j]
        lower[j:, j] = column / mpmath.sqrt(column[0])
    return lower


def inverse_root(cov):
    lower, result = cholesky(cov), 0 * cov + np.eye(len(cov))
    for i in range(len(cov)):
        result[i] = (result[i] - lower[i, :i] @ result[:i]) / lower[i, i]
    return result


class Example(NamedTuple):
    orders: dict
    x: np.ndarray
    group: np.ndarray
    labels: np.ndarray | None  # of a shared Constant
    walk: float | None  # the start's width, of a Brownian motion beside the ARIMA
    noise: float

    def process(self, orders):
        process = gm.ARIMA(**orders, sigma=1)
        if self.walk is not None:
            process += gm.BrownianMotion(sigma=0.5, mu0=0, sigma0=self.walk)
        return process if self.labels is None else process + gm.Constant(sigma=0.3, mu=2, name="c")

    def arguments(self):
        rows = {"noise_sigma": self.noise, "group": self.group}
        if self.labels is not None:
            labels = pd.Categorical(self.labels, categories=range(40))
            rows |= {"shared": "c", "loadings": {"c": labels}}
        return rows

    def moments(self, orders):
        cov = arima_cov(self.x.max() + 1, **orders)[np.ix_(self.x, self.x)]
        if self.walk is not None:
            cov = cov + self.walk**2 + 0.25 * np.minimum.outer(self.x, self.x)
        cov = cov * np.equal.outer(self.group, self.group) + self.noise**2 * np.eye(len(self.x))
        if self.labels is None:
            return 0.0, cov
        return 2.0, cov + 0.3**2 * np.equal.outer(self.labels, self.labels)

    def logp(self, orders, y):
        mean, cov = self.moments(orders)
        white = (root := inverse_root(cov)) @ precise(y - mean)
        return (
            sum(map(mpmath.log, root.diagonal()))
            - white @ white / 2
            - len(y) * np.log(2 * np.pi) / 2
        )


def random_example(rng):
    def coefficients(most):
        return list(rng.uniform(-0.45, 0.45, rng.integers(most + 1)))

    (d, seasonal_d), period = (
        pick(rng, (0, 0), (1, 0), (1, 1), (3, 0), (2, 1), (1, 2)),
        pick(rng, 4, 7),
    )
    orders = {"ar": [rng.uniform(-0.45, 0.45), *coefficients(1)], "ma": coefficients(2)}
    orders |= {"seasonal_ar": coefficients(1), "seasonal_ma": coefficients(1), "period": period}
    orders |= {"d": d, "seasonal_d": seasonal_d, "sigma0": pick(rng, 3.0, 100.0, 1e4)}
    groups = pick(rng, 1, 1, 2)
    each = [np.flatnonzero(rng.random(44 // groups) > pick(rng, 0, 0.15)) for _ in range(groups)]
    x, group = np.concatenate(each), np.arange(groups).repeat([*map(len, each)])
    labels = pick(rng, None, None, rng.integers(40, size=len(x)))
    walk = pick(rng, None, None, 1e3)
    return Example(orders, x, group, labels, walk, pick(rng, 0.0, 0.0, 0.3))


@pytest.mark.parametrize("seed", mostly_slow(sorted({*SEEDS, 13, 15, 93, 134, 258}), 0))
@pytest.mark.parametrize("route", [min, max])
def test_against_precise_dense_matrices(seed, route, monkeypatch):
    prefer(monkeypatch, route)
    rng = np.random.default_rng(seed)
    example = random_example(rng)
    orders, x = example.orders, example.x
    mean, cov = example.moments(orders)
    y = mean + (cholesky(cov) @ rng.normal(size=len(x))).astype(float)

    first = pt.dscalar()
    process = example.process(orders | {"ar": [first, *orders["ar"][1:]]})
    logp = pm.logp(gm.NoisyGaussMarkov.dist(process, x, **example.arguments()), y)
    found = interpret([first], [logp, pt.grad(logp, first)])(orders["ar"][0])
    up, down = (
        example.logp(orders | {"ar": [orders["ar"][0] + step, *orders["ar"][1:]]}, y)
        for step in (2.0**-20, -(2.0**-20))
    )
    assert_allclose(found[0], float(up + down) / 2, rtol=1e-7)
    assert_allclose(found[1], float(up - down) * 2**19, rtol=1e-5, atol=1e-5)

    root = inverse_root(cov)
    score, precision = root.T @ (root @ precise(y - mean)), (root**2).sum(axis=0)
    errors, variances = (score / precision).astype(float), (1 / precision).astype(float)
    with fixed_model(example.process(orders), x, y, **example.arguments()):
        held_out = gm.compute_log_likelihood({}).y
        one_step = gm.residuals({}).one_step
    assert_allclose(held_out, stats.norm(0, variances**0.5).logpdf(errors), atol=1e-5)
    if example.labels is None or not example.group.any():  # otherwise the groups' rows take turns
        assert_allclose(one_step, (root @ precise(y - mean)).astype(float), atol=1e-6)

    prior = gm.NoisyGaussMarkov.dist(example.process(orders), x, size=200, **example.arguments())
    white = (pm.draw(prior, random_seed=seed, mode=INTERPRETED) - mean) @ root.astype(float).T
    assert stats.kstest(white.ravel(), "norm").pvalue > 1e-4


@pytest.mark.parametrize("noise", [1e-9, 1e-14, 1e-50])
def test_leave_one_out_under_a_vanishing_noise(noise):
    rng = np.random.default_rng(5)
    example = random_example(rng)._replace(noise=noise)
    mean, cov = example.moments(example.orders)
    y, root = mean + (cholesky(cov) @ rng.normal(size=len(cov))).astype(float), inverse_root(cov)
    score, precision = root.T @ (root @ precise(y - mean)), (root**2).sum(axis=0)
    errors, variances = (score / precision).astype(float), (1 / precision).astype(float)
    with fixed_model(example.process(example.orders), example.x, y, **example.arguments()):
        found = gm.compute_log_likelihood({}).y
    assert_allclose(found, stats.norm(0, variances**0.5).logpdf(errors), atol=1e-5)


@pytest.mark.parametrize("form", mostly_slow(["labels", "groups", "groups in pm.Data"], "labels"))
def test_the_floor_does_not_drown_a_series_in_smaller_units(form):
    rng, t = np.random.default_rng(0), np.arange(30.0)
    sales, rate = 2e9 + 2e7 * rng.normal(size=30).cumsum(), 3 + 0.2 * rng.normal(size=30).cumsum()
    with pm.Model(coords={"v": ["sales", "rate"]}) as model:
        x, which = np.r_[t, t], np.repeat(["sales", "rate"], 30)
        sigma, size = pt.stack([2e7, pm.Flat("s")]), [2e9, 3]
        process = gm.BrownianMotion(sigma=sigma, mu0=size, sigma0=size, name="v")
        rows = {"loadings": {"v": which}}
        if form != "labels":  # the floor is for rows that tie, or that may come to
            process += gm.Constant(sigma=1, name="z")
            rows = {"group": which, "group_dim": "v", "loadings": {"z": np.r_[t, 0 * t]}}
            x = pm.Data("x", x) if "Data" in form else np.r_[0, 0, x[2:]]
        gm.NoisyGaussMarkov("y", process, x, noise_sigma=0, observed=np.r_[sales, rate], **rows)
        errors = gm.residuals({"s": 0.2}).one_step[31:]
    logp, steps = model.compile_logp(mode="FAST_COMPILE"), np.diff(rate)
    gain = stats.norm(0, 0.2).logpdf(steps) - stats.norm(0, 0.05).logpdf(steps)
    assert_allclose(logp({"s": 0.2}) - logp({"s": 0.05}), gain.sum(), rtol=1e-6)
    assert_allclose(errors, steps / 0.2, atol=1e-6)


@pytest.mark.slow
def test_an_explosive_var_keeps_its_digits():
    ar, y = np.array([[1.3, 0.2], [-0.3, 1.2]]), np.random.default_rng(0).normal(size=(900, 2))
    logp, mean, cov = 0.0, np.zeros(2), np.eye(2)
    for row in y:
        logp += stats.multivariate_normal(mean, cov + np.eye(2)).logpdf(row)
        cov = np.linalg.inv(np.linalg.inv(prior := cov) + np.eye(2))
        mean, cov = ar @ cov @ (np.linalg.solve(prior, mean) + row), ar @ cov @ ar.T + np.eye(2)
        cov = (cov + cov.T) / 2
    process = gm.VAR(ar=ar, cov=np.eye(2), sigma0=1, name="v")
    rows = {"loadings": {"v": np.tile(["a", "b"], 900)}, "noise_sigma": 1}
    assert_allclose(logp_of(process, np.arange(900).repeat(2), y.ravel(), **rows), logp, rtol=1e-9)
