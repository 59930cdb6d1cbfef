"""A new term whose entries a kernel writes, with no edit outside this file.

It is a harmonic that fades, whose covariance is eta² exp(−r / ls) cos(omega r).
"""

import numpy as np
import pymc as pm
from numpy.testing import assert_allclose

import pymc_gaussmarkov as gm
from pymc_gaussmarkov._kernels.compiling import kernel
from pymc_gaussmarkov._processes.tabled import ONE, Entries, Tabled, TableOp
from tests import oracle
from tests.helpers import fixed_model, logp_of

COSINE, SINE, MINUS_SINE, VARIANCE = range(4)


@kernel(reals=(1, 2, 2))
def wave_table(numbers, seed, xs):
    """The table from eta, ls and omega, or with a seed their adjoint."""
    eta, ls, omega = numbers
    table, bar = np.zeros((4, xs.shape[1]), numbers.dtype), np.zeros_like(numbers)
    for t in range(xs.shape[1]):
        starts = np.isnan(xs[0, t].real)
        r = 0.0 if starts else (xs[1, t] - xs[0, t]).real
        kept = 0.0 * ls if starts else np.exp(-r / ls)
        c, s = kept * np.cos(omega * r), kept * np.sin(omega * r)
        table[COSINE, t], table[SINE, t], table[MINUS_SINE, t] = c, s, -s
        table[VARIANCE, t] = eta**2 * (1 - kept**2)
        if len(seed):
            of_c, of_s = seed[COSINE, t], seed[SINE, t] - seed[MINUS_SINE, t]
            bar[0] += 2 * eta * (1 - kept**2) * seed[VARIANCE, t]
            bar[1] += r / ls**2 * (c * of_c + s * of_s - 2 * (eta * kept) ** 2 * seed[VARIANCE, t])
            bar[2] += r * (c * of_s - s * of_c)
    return table[:0, :0].copy() if len(seed) else table, bar


class WaveTable(TableOp):
    __props__ = TableOp.__props__
    kernel, differentiable = wave_table, 1


class Rotation(Tabled):
    lines = 4
    entries = Entries(
        A={(0, 0): COSINE, (0, 1): SINE, (1, 0): MINUS_SINE, (1, 1): COSINE},
        G={(0, 0): ONE, (1, 1): ONE},
        w=[VARIANCE, VARIANCE],
    )

    def table(self, values, x_previous, x, series):
        return WaveTable(self.lines).table(values, x_previous, x)


class Wave(gm.Process):
    eta: float
    ls: float
    omega: float

    def _tabled(self, labels):
        return Rotation(), [pm.math.stack([self.eta, self.ls, self.omega])]


RNG = np.random.default_rng(0)
X, Y, GROUP = RNG.uniform(0, 9, 12), RNG.normal(size=12), RNG.integers(3, size=12)
NUMBERS = {"eta": 1.3, "ls": 2.0, "omega": 0.8}


def covariance(a, b, eta=1.3, ls=2.0, omega=0.8):
    r = abs(np.subtract.outer(a, b))
    return eta**2 * np.exp(-r / ls) * np.cos(omega * r)


def test_its_logp_and_gradient():
    def dense(numbers):
        return oracle.logp(Y, 0 * X, covariance(X, X, *numbers) + 0.09 * np.eye(12))

    with pm.Model() as model:
        numbers = pm.Flat("numbers", shape=3)
        wave = Wave(eta=numbers[0], ls=numbers[1], omega=numbers[2])
        gm.NoisyGaussMarkov("y", wave, X, noise_sigma=0.3, observed=Y)
    at = np.array([*NUMBERS.values()])
    logp, gradient = model.compile_fn([model.logp(), model.dlogp()])({"numbers": at})
    assert_allclose(logp, dense(at))
    differences = [(dense(at + way) - dense(at - way)) / 2e-6 for way in 1e-6 * np.eye(3)]
    assert_allclose(gradient, differences, rtol=1e-6)


def test_it_is_shared_and_loaded_in_a_sum(route):
    process = Wave(**NUMBERS, name="wave") + gm.Constant(sigma=2)
    rows = {"group": GROUP, "shared": "wave", "loadings": {"wave": X}, "noise_sigma": 0.3}
    cov = np.outer(X, X) * covariance(X, X) + 4 * np.equal.outer(GROUP, GROUP) + 0.09 * np.eye(12)
    assert_allclose(logp_of(process, X, Y, **rows), oracle.logp(Y, 0 * X, cov))


def test_its_moments_and_prior_draws():
    model, new = fixed_model(Wave(**NUMBERS), X, Y, noise_sigma=0.3), np.array([1.0, 11.0])
    gain = np.linalg.solve(covariance(X, X) + 0.09 * np.eye(12), covariance(X, new)).T
    found = gm.conditional_moments({}, new, model=model)
    assert_allclose(found.f_mean, gain @ Y)
    assert_allclose(found.f_var, np.diag(covariance(new, new) - gain @ covariance(X, new)))
    draws = pm.draw(gm.GaussMarkov.dist(Wave(**NUMBERS), X, size=4000), random_seed=1)
    oracle.assert_draws_match(draws, 0 * X, covariance(X, X))
