"""Where the numbers are hard: against Lemma 1 in mpmath, to 1e-8."""

from types import SimpleNamespace

import mpmath as mp
import numpy as np
import pymc as pm
import pytest

import pymc_gaussmarkov as gm
from tests import oracle
from tests.helpers import fixed_model, logp_and_gradient

mp.mp.dps = 150
XP = SimpleNamespace(exp=mp.exp, sqrt=mp.sqrt, sin=mp.sin, cos=mp.cos, pi=mp.pi)
X = np.array([0.0, 0.7, 1.5, 1.5, 2.1, 4.0, 4.6])
Y = np.array([np.nan, 0.4, -0.3, 0.1, 0.9, 1.7, 1.2])
NEW = np.array([-0.5, 0.0, 0.3, 1.5, 3.0, 4.6, 6.0])
NAMED = [name for name in oracle.CASES if name not in ("custom", "subclass")]
STATIONARY = ["matern12", "matern32", "matern52", "underdamped", "overdamped"]
IN_UNITS_OF_Y = ("mu", "mu0", "mu1", "slope0", "eta", "sigma", "sigma0", "sigma1", "slope_sigma0")


class Exact:
    def __init__(self, case, p, x, y, noise):
        self.case, self.p = case, {name: mp.mpf(value) for name, value in p.items()}
        self.x = [mp.mpf(a) for a, b in zip(x, y, strict=True) if not np.isnan(b)]
        cov = mp.matrix([[self.C(a, b) for b in self.x] for a in self.x]) + mp.mpf(
            noise
        ) ** 2 * mp.eye(len(self.x))
        self.residual = mp.matrix(
            [mp.mpf(b) - self.m(a) for a, b in zip(self.x, y[~np.isnan(y)], strict=True)]
        )
        self.scale = cov[0, 0]
        self.inverse = (cov / self.scale) ** -1 / self.scale
        log_det = mp.log(mp.det(cov / self.scale)) + len(self.x) * mp.log(2 * mp.pi * self.scale)
        self.logp = -(log_det + (self.residual.T * self.inverse * self.residual)[0]) / 2

    def m(self, x):
        return self.case.mean(XP, x, **self.p)

    def C(self, a, b):
        return self.case.cov(XP, min(a, b), max(a, b), **self.p)

    def at(self, x):
        x = mp.mpf(x)
        cross = mp.matrix([self.C(x, a) for a in self.x])
        weights = cross.T * self.inverse
        return float(self.m(x) + (weights * self.residual)[0]), float(
            self.C(x, x) - (weights * cross)[0]
        )


pytestmark = [pytest.mark.usefixtures("way"), pytest.mark.slow]


def check(case, changes, x=X, y=Y, new=NEW, noise=0.3):
    p, distinct = case.parameters | changes, y
    if noise == 0:  # a repeat then agrees with its first row, and adds nothing
        repeats = np.diff(x, prepend=-np.inf) == 0
        y, distinct = np.where(repeats, np.roll(y, 1), y), np.where(repeats, np.nan, y)
    exact = Exact(case, p, x, distinct, noise)

    def logp_from(values):
        process = case.build(**{name: values[name] for name in p})
        return pm.logp(gm.NoisyGaussMarkov.dist(process, x, noise_sigma=values["noise"]), y)

    logp, gradient = logp_and_gradient(logp_from, p | {"noise": noise})
    assert logp == pytest.approx(float(exact.logp), rel=1e-8)
    assert np.isfinite(list(gradient.values())).all()
    for name in (
        name
        for name in p
        if name.split("__")[-1] in ("sigma", "eta", "theta", "ls", "quality") and p[name]
    ):
        nudged = mp.mpf(p[name]) * (1 + mp.mpf("1e-30"))
        slope = (Exact(case, p | {name: nudged}, x, distinct, noise).logp - exact.logp) * 1e30
        assert gradient[name] * p[name] == pytest.approx(
            float(slope), rel=1e-7, abs=1e-8 * abs(logp)
        ), name

    model = fixed_model(case.build(**p), x, y, noise_sigma=noise)
    result = gm.conditional_moments({}, new, model=model)
    mean, variance = np.transpose([exact.at(point) for point in new])
    size = np.nanmax(np.abs(y))
    assert (result.f_var >= 0).all()
    np.testing.assert_allclose(result.f_mean, mean, rtol=1e-8, atol=1e-8 * size)
    np.testing.assert_allclose(result.f_var, variance, rtol=1e-8, atol=(1e-14 * size) ** 2)

    others = gm.conditional_moments({}, model=model, given="others").isel(y_dim_0=4)
    left_out = Exact(case, p, x, np.where(np.arange(len(y)) == 4, np.nan, distinct), noise).at(x[4])
    assert others.f_mean == pytest.approx(left_out[0], rel=1e-8, abs=1e-8 * size)
    assert others.f_var == pytest.approx(left_out[1], rel=1e-8, abs=(1e-14 * size) ** 2)


def named(case, *suffixes):
    return {
        name: value for name, value in case.parameters.items() if name.split("__")[-1] in suffixes
    }


@pytest.mark.parametrize("times", [0, 1e-9, 1e4, 1e9])
@pytest.mark.parametrize(
    "name",
    [
        "brownian",
        "started_ou",
        "integrated",
        "integrated_ou",
        "bridge",
        "loose_bridge",
        "sum",
        "large",
    ],
)
def test_a_start_from_known_to_very_wide(name, times):
    case = oracle.CASES[name]
    check(case, dict.fromkeys(named(case, "sigma0", "slope_sigma0"), 0.3 * times))


@pytest.mark.parametrize("name", NAMED)
def test_steps_of_a_microsecond_at_a_unix_time(name):
    case, start = oracle.CASES[name], 1.7e9
    bounds = {name: start + 1e-5 * value for name, value in named(case, "x0", "x1").items()}
    check(case, bounds, start + 2e-6 * X, Y, start + 2e-6 * NEW)


@pytest.mark.parametrize("scale", [1e-12, 1e12])
@pytest.mark.parametrize("name", NAMED)
def test_scaled_data(name, scale):
    """Of a product, one factor has the unit."""
    case = oracle.CASES[name]
    check(
        case,
        {k: v * scale for k, v in named(case, *IN_UNITS_OF_Y).items() if not k.startswith("b__")},
        y=Y * scale,
        noise=0.3 * scale,
    )


@pytest.mark.parametrize("noise", [0.0, 1e8])
@pytest.mark.parametrize("name", [name for name in NAMED if name != "constant"])
def test_no_noise_and_huge_noise(name, noise):
    check(oracle.CASES[name], {}, noise=noise)


@pytest.mark.parametrize(
    "name", ["brownian", "started_ou", "integrated", "bridge", "loose_bridge", "sum", "matern52"]
)
def test_a_scale_of_zero(name):
    case = oracle.CASES[name]
    check(case, dict.fromkeys(named(case, "sigma", "eta"), 0.0))


@pytest.mark.parametrize("theta", [1e-15, 1e-9, 9e-4, 2e-3, 30, 1e6])
@pytest.mark.parametrize("name", ["ou", "started_ou", "integrated_ou"])
def test_any_rate_of_return(name, theta):
    check(oracle.CASES[name], {"theta": theta})


@pytest.mark.parametrize("step", [1e-9, 1e-5, 1e-2, 0.3, 40, 1e6])
@pytest.mark.parametrize("name", STATIONARY)
def test_any_step_in_length_scales(name, step):
    check(oracle.CASES[name], {}, step * X, Y, step * NEW)


@pytest.mark.parametrize("name", STATIONARY)
def test_steps_of_all_sizes_in_one_series(name):
    x = np.cumsum([0, 1e-9, 0, 1e-4, 0.5, 1e3, 1e6])
    check(oracle.CASES[name], {}, x, Y, np.concatenate([x[:-1] + np.diff(x) / 3, [-1e-9, 1e7]]))


@pytest.mark.parametrize("step", [1e-9, 1e-4])
@pytest.mark.parametrize("name", STATIONARY)
def test_small_steps_without_noise_rest_on_q_alone(name, step):
    """Data of zeros, because any others would lose their differences to rounding."""
    case, x = oracle.CASES[name], step * np.array([0.0, 1.0, 2.5, 3.0, 5.0])
    exact = Exact(case, case.parameters | {"mu": 0.0}, x, np.zeros(5), 0)
    model = fixed_model(case.process(mu=0.0), x, np.zeros(5), noise_sigma=0)
    past = gm.compute_log_likelihood({}, model=model, given="past").y.sum()
    assert past == pytest.approx(float(exact.logp), rel=1e-8)
    new = step * np.array([0.5, 2.7, 6.0])
    variance = gm.conditional_moments({}, new, model=model).f_var
    # The documented floor: rounding error squared, of the change that a step makes a priori.
    floor = (1e-16 * step) ** 2
    np.testing.assert_allclose(
        variance, [exact.at(point)[1] for point in new], rtol=1e-8, atol=floor
    )


@pytest.mark.parametrize("quality", [1e-4, 0.249, 0.251, 0.5 - 1e-9, 0.5, 0.5 + 1e-9, 0.6, 1e6])
def test_the_oscillator_is_smooth_through_critical_damping(quality):
    def cov(xp, s, t, quality, **p):
        quality = quality + mp.mpf("1e-60")
        return oracle.oscillator_cov("under" if quality > 0.5 else "over")(
            xp, s, t, quality=quality, **p
        )

    under = oracle.CASES["underdamped"]
    check(oracle.Case(under.build, under.parameters, under.mean, cov), {"quality": quality})


def test_a_wide_start_with_correlated_errors():
    case, shared = oracle.CASES["brownian"], 0.2
    # An error that all rows share is one more part of the start, as far as y can tell.
    wider = mp.sqrt(mp.mpf(3e8) ** 2 + shared)
    exact = Exact(case, case.parameters | {"sigma0": wider}, X, Y, 0.3)
    model = fixed_model(case.process(sigma0=3e8), X, Y, noise_cov=0.09 * np.eye(7) + shared)
    result = gm.conditional_moments({}, NEW, model=model)
    mean, variance = np.transpose([exact.at(point) for point in NEW])
    np.testing.assert_allclose(result.f_mean, mean, rtol=1e-8)
    np.testing.assert_allclose(result.f_var, variance + shared, rtol=1e-8)
    past = gm.compute_log_likelihood({}, model=model, given="past").y.sum()
    assert past == pytest.approx(float(exact.logp), rel=1e-8)
