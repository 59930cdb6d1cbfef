"""Independent answers: covariances in closed form, and Lemma 1 on dense matrices.

The covariances are written for NumPy, JAX (for gradients) or mpmath, given as ``xp``.
Nothing here calls the package, except to build the process under test.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from math import factorial, prod

import numpy as np
import pytensor.tensor as pt
from scipy import stats

import pymc_gaussmarkov as gm


@dataclass(frozen=True)
class Case:
    build: Callable  # the process, from its parameters
    parameters: dict
    mean: Callable  # (xp, x, **parameters)
    cov: Callable  # (xp, low, high, **parameters), for low <= high

    def process(self, **changes):
        return self.build(**self.parameters | changes)

    def m(self, x, xp=np, **changes):
        return self.mean(xp, x, **self.parameters | changes) + 0 * x

    def C(self, x, x2, xp=np, **changes):
        low, high = np.minimum.outer(x, x2), np.maximum.outer(x, x2)
        return self.cov(xp, low, high, **self.parameters | changes) + 0 * low


def constant_mean(xp, x, mu=0.0, **_):
    return mu


def brownian_mean(xp, x, mu, mu0, x0, **_):
    return mu0 + mu * (x - x0)


def brownian_cov(xp, s, t, sigma, sigma0, x0, **_):
    return sigma0**2 + sigma**2 * (s - x0)


def ou_cov(xp, s, t, theta, sigma, **_):
    return sigma**2 / (2 * theta) * xp.exp(-theta * (t - s))


def started_ou_mean(xp, x, mu, theta, mu0, x0, **_):
    return mu + (mu0 - mu) * xp.exp(-theta * (x - x0))


def started_ou_cov(xp, s, t, theta, sigma, sigma0, x0, **_):
    memory = xp.exp(-2 * theta * (s - x0))
    return xp.exp(-theta * (t - s)) * (sigma0**2 * memory + sigma**2 / (2 * theta) * (1 - memory))


def matern_cov(order):
    def cov(xp, s, t, eta, ls, **_):
        z = xp.sqrt(2.0 * order + 1) * (t - s) / ls
        return eta**2 * [1, 1 + z, 1 + z + z**2 / 3][order] * xp.exp(-z)

    return cov


def oscillator_cov(regime):
    def cov(xp, s, t, eta, period, quality, **_):
        z, zeta = 2 * xp.pi * (t - s) / period, 1 / (2 * quality)
        if regime == "under":
            w = xp.sqrt(1 - zeta**2)
            return eta**2 * xp.exp(-zeta * z) * (xp.cos(w * z) + zeta / w * xp.sin(w * z))
        k = xp.sqrt(zeta**2 - 1)
        slow, fast = xp.exp((k - zeta) * z), xp.exp(-(k + zeta) * z)
        return eta**2 * ((slow + fast) + zeta / k * (slow - fast)) / 2

    return cov


def integrated_mean(xp, x, mu0, slope0, x0, **_):
    return mu0 + slope0 * (x - x0)


def integrated_cov(xp, s, t, sigma, sigma0, slope_sigma0, x0, **_):
    s, t = s - x0, t - x0
    return sigma0**2 + slope_sigma0**2 * s * t + sigma**2 * s**2 * (3 * t - s) / 6


def bridge_mean(xp, x, x0, x1, mu0, mu1, **_):
    return mu0 + (x - x0) / (x1 - x0) * (mu1 - mu0)


def bridge_cov(xp, s, t, sigma, x0, x1, sigma0=0, sigma1=0, rho=0, **_):
    u, v = (s - x0) / (x1 - x0), (t - x0) / (x1 - x0)
    ends = (1 - u) * (1 - v) * sigma0**2 + u * v * sigma1**2
    return ends + (u + v - 2 * u * v) * rho * sigma0 * sigma1 + sigma**2 * (x1 - x0) * u * (1 - v)


def iou_cov(xp, s, t, theta, sigma, sigma0, x0, **_):
    s, t = s - x0, t - x0
    decays = xp.exp(-theta * s) + xp.exp(-theta * t) - 1 - xp.exp(-theta * (t - s))
    return sigma0**2 + sigma**2 * (2 * theta * s + decays) / (2 * theta**3)


def seasonal_cov(orders):
    def cov(xp, s, t, period, eta, sigma=0, x0=0, **_):
        waves = sum(xp.cos(2 * xp.pi * j * (t - s) / period) for j in orders)
        return (eta**2 + sigma**2 * (s - x0)) * waves

    return cov


def periodic_cov(harmonics):
    """By the power series of the Bessel functions, which is exact to rounding for ls above 1/2."""

    def cov(xp, s, t, eta, period, ls, **_):
        half = 1 / (8 * ls**2)

        def ive(j):
            terms = (half ** (2 * m + j) / float(factorial(m) * factorial(m + j)) for m in range(9))
            return sum(terms) * xp.exp(-2 * half)

        waves = (
            2 * ive(j) * xp.cos(2 * xp.pi * j * (t - s) / period) for j in range(1, harmonics + 1)
        )
        return eta**2 * (ive(0) + sum(waves))

    return cov


def warped_mean(xp, x, level, **_):
    return level * xp.tanh(x)


def warped_cov(xp, s, t, scale, power, **_):
    """A scaled Brownian motion on a warped clock, with operations that the kernels lack."""
    return scale**2 * (s + 3) ** power * (2 + xp.tanh(s)) * (2 + xp.tanh(t))


def warped(name=None, **p):
    return gm.CustomProcess(
        lambda x: warped_mean(pt, x, **p),
        lambda x, x2: warped_cov(pt, pt.minimum(x, x2), pt.maximum(x, x2), **p),
        name=name,
    )


class Rotating(gm.Process):
    """A user's process, given by its transitions."""

    eta: float
    rate: float
    turn: float

    def transition(self, x, x_next):
        h = x_next - x
        decay = pt.exp(-self.rate * h)
        c, s = decay * pt.cos(self.turn * h), decay * pt.sin(self.turn * h)
        q = -(self.eta**2) * pt.expm1(-2 * self.rate * h)
        return [[c, s], [-s, c]], [[q, 0], [0, q]]

    def state_cov(self, x):
        return [[self.eta**2, 0], [0, self.eta**2]]


def _own(name, p):
    return {k.split("__", 1)[1]: v for k, v in p.items() if k.startswith(f"{name}__")}


def _parameters_of(terms):
    return {f"{name}__{k}": v for name, case in terms.items() for k, v in case.parameters.items()}


def summed(**terms):
    """The case of a sum, whose parameters are called ``term__parameter``."""
    return Case(
        lambda **p: sum(case.build(**_own(name, p), name=name) for name, case in terms.items()),
        _parameters_of(terms),
        lambda xp, x, **p: sum(c.mean(xp, x, **_own(name, p)) for name, c in terms.items()),
        lambda xp, s, t, **p: sum(c.cov(xp, s, t, **_own(name, p)) for name, c in terms.items()),
    )


def multiplied(**factors):
    """Likewise for a product of two, whose parameters must make no mean."""

    def build(name=None, **p):
        first, second = (case.build(**_own(key, p), name=name) for key, case in factors.items())
        return first * second

    return Case(
        build,
        _parameters_of(factors),
        lambda xp, x, **p: 0,
        lambda xp, s, t, **p: prod(c.cov(xp, s, t, **_own(name, p)) for name, c in factors.items()),
    )


def centred(case):
    """Without the parameters of its mean."""
    means = {name: 0.0 for name in case.parameters if name in ("mu", "mu0", "slope0")}
    rest = {name: value for name, value in case.parameters.items() if name not in means}
    return Case(partial(case.build, **means), rest, lambda xp, x, **p: 0, case.cov)


_START = {"mu0": 0.4, "sigma0": 1.3, "x0": -1.0}
_MATERN = {"eta": 1.2, "ls": 1.7, "mu": 0.3}
_BRIDGE = {"sigma": 0.8, "x0": -1.0, "x1": 12.0, "mu0": 0.5, "mu1": -1.0, "sigma0": 0.7}
_CYCLE = {"eta": 1.1, "period": 3.0, "mu": -0.2}

# Every domain contains [-1, 12].
CASES = {
    "brownian": Case(
        gm.BrownianMotion, {"mu": 0.2, "sigma": 0.7, **_START}, brownian_mean, brownian_cov
    ),
    "ou": Case(
        gm.OrnsteinUhlenbeck, {"mu": 0.5, "theta": 0.6, "sigma": 0.9}, constant_mean, ou_cov
    ),
    "started_ou": Case(
        gm.OrnsteinUhlenbeck,
        {"mu": 1.5, "theta": 0.6, "sigma": 0.9, **_START},
        started_ou_mean,
        started_ou_cov,
    ),
    "matern12": Case(gm.Matern12, _MATERN, constant_mean, matern_cov(0)),
    "matern32": Case(gm.Matern32, _MATERN, constant_mean, matern_cov(1)),
    "matern52": Case(gm.Matern52, _MATERN, constant_mean, matern_cov(2)),
    "underdamped": Case(
        gm.DampedOscillator, _CYCLE | {"quality": 4.0}, constant_mean, oscillator_cov("under")
    ),
    "overdamped": Case(
        gm.DampedOscillator, _CYCLE | {"quality": 0.2}, constant_mean, oscillator_cov("over")
    ),
    "integrated": Case(
        gm.IntegratedBrownianMotion,
        {"sigma": 0.4, "slope0": 0.1, "slope_sigma0": 0.5, **_START},
        integrated_mean,
        integrated_cov,
    ),
    "bridge": Case(gm.BrownianBridge, _BRIDGE, bridge_mean, bridge_cov),
    "loose_bridge": Case(
        gm.BrownianBridge, _BRIDGE | {"sigma1": 1.4, "rho": -0.6}, bridge_mean, bridge_cov
    ),
    "constant": Case(
        gm.Constant, {"sigma": 0.9, "mu": 0.4}, constant_mean, lambda xp, s, t, sigma, **_: sigma**2
    ),
    "integrated_ou": Case(
        gm.IntegratedOrnsteinUhlenbeck,
        {"mu": 0.2, "theta": 0.8, "sigma": 0.6, **_START},
        brownian_mean,
        iou_cov,
    ),
    "seasonal": Case(
        partial(gm.Seasonal, harmonics=[1, 3]),
        {"period": 4.3, "eta": 0.8, "sigma": 0.3, "x0": -1.0},
        constant_mean,
        seasonal_cov([1, 3]),
    ),
    "periodic": Case(
        partial(gm.Periodic, harmonics=3),
        {"eta": 1.1, "period": 5.2, "ls": 0.7},
        constant_mean,
        periodic_cov(3),
    ),
    "custom": Case(warped, {"level": 0.7, "scale": 0.3, "power": 0.8}, warped_mean, warped_cov),
    "subclass": Case(
        Rotating,
        {"eta": 1.2, "rate": 0.3, "turn": 2.0},
        constant_mean,
        lambda xp, s, t, eta, rate, turn: eta**2 * xp.exp(-rate * (t - s)) * xp.cos(turn * (t - s)),
    ),
}
CASES["sum"] = summed(short=CASES["matern32"], trend=CASES["brownian"])
CASES["product"] = multiplied(a=centred(CASES["matern32"]), b=centred(CASES["brownian"]))
CASES["fading"] = multiplied(a=CASES["periodic"], b=centred(CASES["matern32"]))
CASES["large"] = summed(trend=CASES["integrated"], season=CASES["seasonal"], rest=CASES["matern52"])


def messy_data(seed=0, n=21):
    """Unsorted x in (0, 10) with a double and a triple, two missing y, and per-row noise."""
    rng = np.random.default_rng(seed)
    x = rng.uniform(0, 10, n)
    x[5], x[[7, 11]] = x[2], x[3]
    y = np.sin(x) + rng.normal(0, 0.4, n)
    y[[4, 7]] = np.nan
    return x, y, rng.uniform(0.2, 0.6, n)


def new_points(x):
    """Before, between, at and after the data, out of order and with a repeat."""
    return np.array([11.5, -1.0, x[3], 4.4, -0.3, x.max(), 12.0, 4.4, x.min(), x[4], 7.7])


def logp(y, mean, cov):
    seen = ~np.isnan(y)
    return stats.multivariate_normal(mean[seen], cov[np.ix_(seen, seen)]).logpdf(y[seen])


def lemma1(y, mean_y, cov_y, mean_f, cov_f, cross):
    """The mean and covariance of f given the y that are there. ``cross`` is Cov(f, y)."""
    seen = ~np.isnan(y)
    weights = np.linalg.solve(cov_y[np.ix_(seen, seen)], cross[:, seen].T).T
    return mean_f + weights @ (y - mean_y)[seen], cov_f - weights @ cross[:, seen].T


def posterior(case, x, y, noise_cov, new, term=None, **changes):
    """Of f, or of the case ``term`` within it, at ``new``."""
    term = term or case
    own = changes if term is case else {}
    cov_y = case.C(x, x, **changes) + noise_cov
    moments_f = term.m(new, **own), term.C(new, new, **own), term.C(new, x, **own)
    return lemma1(y, case.m(x, **changes), cov_y, *moments_f)


def held_out(y, mean_y, cov_y, mean_f, cov_f, given, order):
    """By brute force: each row's f mean, f variance and log density. Cov(f, y) is ``cov_f``."""
    rank = np.argsort(order)
    result = np.empty((3, len(y)))
    for i in range(len(y)):
        hidden = np.where(rank >= rank[i] if given == "past" else rank == rank[i], np.nan, y)
        cross = np.array([cov_f[i], cov_y[i]])  # of this row's f and its y
        both = np.array([mean_f[i], mean_y[i]]), np.diag(cross[:, i])
        (f_mean, y_mean), cov = lemma1(hidden, mean_y, cov_y, *both, cross)
        result[:, i] = f_mean, cov[0, 0], stats.norm.logpdf(y[i], y_mean, np.sqrt(cov[1, 1]))
    return result


def assert_draws_match(draws, mean, cov):
    """Every sample mean and covariance is within five standard errors."""
    count, variance = len(draws), np.maximum(np.diag(cov), 0)
    assert np.all(np.abs(draws.mean(axis=0) - mean) <= 5 * np.sqrt(variance / count) + 1e-7)
    error = np.sqrt((np.outer(variance, variance) + cov**2) / count)
    assert np.all(np.abs(np.cov(draws.T) - cov) <= 5 * error + 1e-7)
