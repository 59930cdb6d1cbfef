"""Large states: a trend plus oscillators, a trend plus a season, and an ARMA."""

import os
import subprocess
import sys
import tempfile
from functools import partial

import celerite2.pymc
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import tinygp
from celerite2.pymc import terms
from numpy.testing import assert_allclose
from pymc.sampling.jax import get_jaxified_logp
from pymc_extras.statespace import BayesianSARIMAX, structural
from tinygp.kernels import quasisep

import pymc_gaussmarkov as gm
from tests.benchmarks.common import (
    POINT,
    best_times,
    compare,
    data,
    logp_and_gradient,
    model_with,
    report,
    show,
)
from tests.benchmarks.resources import elsewhere, peak_of
from tests.benchmarks.speed import agree_and_time

QUALITY = 10.0


def cycles(states, a, b):
    """The size and the period of each oscillator. The trend takes two of the states."""
    return [(a / j, 3 * b / j) for j in range(1, states // 2)]


def ours(states, x, y):
    def likelihood(a, b, noise):
        waves = (
            gm.DampedOscillator(eta=e, period=p, quality=QUALITY) for e, p in cycles(states, a, b)
        )
        process = sum(waves, gm.Matern32(eta=a, ls=5 * b))
        gm.NoisyGaussMarkov("y", process, x, noise_sigma=noise, observed=y)

    return model_with(likelihood)


def celerite(states, x, y):
    """Each oscillator as the complex term that it is, which spares SHOTerm's test of damping."""

    def likelihood(a, b, noise):
        kernel, root = terms.Matern32Term(sigma=a, rho=5 * b, eps=1e-5), np.sqrt(4 * QUALITY**2 - 1)
        for eta, period in cycles(states, a, b):
            rate = np.pi / (period * QUALITY)
            kernel += terms.ComplexTerm(a=eta**2, b=eta**2 / root, c=rate, d=rate * root)
        noises = noise**2 * np.ones(len(x))
        gp = celerite2.pymc.GaussianProcess(
            kernel, t=x, diag=noises, quiet=True, check_sorted=False
        )
        gp.marginal("y", observed=y)

    return model_with(likelihood)


def tiny(states, x, y):
    @jax.jit
    @jax.value_and_grad
    def function(point, x, y):
        a, b, noise = values = jnp.exp(point)
        kernel = quasisep.Matern32(scale=5 * b, sigma=a)
        for eta, period in cycles(states, a, b):
            kernel += quasisep.SHO(omega=2 * np.pi / period, quality=QUALITY, sigma=eta)
        process = tinygp.GaussianProcess(kernel, x, diag=noise**2, assume_sorted=True)
        return jnp.sum(0.5 * np.log(2 / np.pi) - 0.5 * values**2 + point) + process.log_probability(
            y
        )

    arguments = [jnp.asarray(value) for value in (POINT, x, y)]
    return lambda: jax.block_until_ready(function(*arguments))


def seasonal(harmonics, x, y, period=12):
    def likelihood(a, b, noise):
        level = gm.BrownianMotion(sigma=a, mu0=0, sigma0=1)
        season = gm.Seasonal(period=period, harmonics=harmonics, eta=1, sigma=0.1 * b)
        gm.NoisyGaussMarkov("y", level + season, x, noise_sigma=noise, observed=y)

    return model_with(likelihood)


def state_space_seasonal(harmonics, y, **options):
    parts = structural.LevelTrend(order=1, innovations_order=1, name="f")
    parts += structural.FrequencySeasonality(season_length=12, n=harmonics, name="s")
    space = (parts + structural.MeasurementError(name="e")).build(**options)

    def likelihood(a, b, noise):
        pm.Deterministic("initial_f", pt.zeros(1))
        pm.Deterministic("params_s", pt.zeros(2 * harmonics))
        pm.Deterministic("sigma_f", a[None])
        pm.Deterministic("sigma_s", 0.1 * b)
        pm.Deterministic("sigma_e", noise)
        pm.Deterministic("P0", pt.eye(1 + 2 * harmonics))
        space.build_statespace_graph(pd.DataFrame({"y": y}))

    return model_with(likelihood)


def states(options):
    """logp and gradient of large states, 2,000 rows"""
    x, y = data(2000)
    for size in (4, 6, 8, 14, 24):
        functions = {"ours": logp_and_gradient(ours(size, x, y)), "tinygp": tiny(size, x, y)}
        expected = np.hstack(functions["ours"]())
        assert_allclose(np.hstack(functions["tinygp"]()), expected, rtol=1e-6)
        for mode in ("CVM", "NUMBA"):
            name, model, point = f"celerite2 ({mode})", celerite(size, x, y), POINT.copy()
            functions[name] = logp_and_gradient(model, point, mode)
            found = np.hstack(functions[name]())
            assert_allclose(found[0], expected[0], rtol=1e-6)
            assert_allclose(differences(functions[name], point), expected[1:], rtol=1e-3, atol=0.05)
            if not np.allclose(found, expected, rtol=1e-3):
                print(f"      (below, {name} has the gradient {found[1:]}, not {expected[1:]})")
        compare(f"{size} states", best_times(functions), "3×" if size > 4 else "2×")


def differences(function, point):
    """Of the logp of a function that reads ``point``, which is moved and put back."""
    values = np.empty((len(point), 2))
    for i, side in np.ndindex(values.shape):
        point[i] += 1e-3 * (2 * side - 1)
        values[i, side], point[i] = function()[0], POINT[i]
    return np.diff(values).ravel() / 2e-3


def arma_parameters(a, b):
    return pt.stack([1 / (1 + a), -0.3 / (1 + b)]), pt.stack([0.5 / (1 + b)])


def arma(y):
    def likelihood(a, b, noise):
        ar, ma = arma_parameters(a, b)
        process = gm.ARMA(ar=ar, ma=ma, sigma=noise)
        gm.NoisyGaussMarkov("y", process, np.arange(len(y)), noise_sigma=0, observed=y)

    return model_with(likelihood)


def state_space_arma(y, **options):
    space = BayesianSARIMAX(order=(2, 0, 1), stationary_initialization=True, **options)

    def likelihood(a, b, noise):
        values = *arma_parameters(a, b), noise
        for name, value in zip(("ar_params", "ma_params", "sigma_state"), values, strict=True):
            pm.Deterministic(name, value)
        space.build_statespace_graph(pd.DataFrame({"y": y}))

    return model_with(likelihood)


def calendar(options):
    """logp and gradient on regular x, 2,000 rows"""
    _, y = data(2000)
    season = seasonal(5, np.arange(2000), y)
    for work, model, peer in (
        ("a level and 5 drifting harmonics", season, partial(state_space_seasonal, 5, y)),
        ("ARMA(2, 1)", arma(y), partial(state_space_arma, y)),
    ):
        functions = {"ours": logp_and_gradient(model)}
        for kind in ("standard", "convergent"):  # the C back end is over 20 times slower
            own = peer(filter_type=kind, cov_jitter=0.0, verbose=False)
            functions[f"statespace ({kind})"] = logp_and_gradient(own, mode="NUMBA")
        # The convergent filter's gradient of the ARMA is off by 4e-4.
        tolerances = {"statespace (convergent)": 1e-3} if "ARMA" in work else {}
        compare(work, agree_and_time(functions, 1e-4, tolerances), "30×")
    jitted, point = jax.jit(jax.value_and_grad(get_jaxified_logp(season))), list(jnp.asarray(POINT))
    functions = {
        "ours": logp_and_gradient(season, mode="NUMBA"),
        "JAX": lambda: jax.block_until_ready(jax.tree.leaves(jitted(point))),
    }
    numba, under_jax = agree_and_time(functions, 1e-8).values()
    figure = f"{under_jax / numba:.2f} ({show(under_jax)} over {show(numba)})"
    report("the level and season under JAX, over Numba", figure, "≤ 10")


FIRST_USE = """
import sys, time
start = time.perf_counter()
import numpy as np, pymc as pm, pymc_gaussmarkov as gm
x = np.sort(np.random.default_rng(0).uniform(0, 200, 2000))
with pm.Model():
    a, b, noise = pm.HalfNormal("a"), pm.HalfNormal("b"), pm.HalfNormal("noise")
    process = gm.Matern32(eta=a, ls=5 * b)
    if sys.argv[1] == "24":
        process += gm.Seasonal(period=12, harmonics=11, eta=1, sigma=0.1 * b)
    gm.NoisyGaussMarkov("y", process, x, noise_sigma=noise, observed=np.sin(x))
    settings = {"nuts_sampler": "nutpie", "compute_convergence_checks": False, "progressbar": False}
    gm.conditional_moments(pm.sample(1, tune=1, chains=1, random_seed=1, **settings), x + 0.5)
print(time.perf_counter() - start)
"""


def gradient_peak(kind):
    x, y = data(100_000)
    function = logp_and_gradient(seasonal(25, x, y, 30) if kind == "season" else ours(50, x, y))
    function()
    return peak_of(function)


def state_costs(options):
    """The first use and the memory of large states"""
    seconds = {}
    for size in ("2", "24"):
        with tempfile.TemporaryDirectory() as cache:
            flags = {"PYTENSOR_FLAGS": f"base_compiledir={cache}", "NUMBA_CACHE_DIR": cache}
            command = [sys.executable, "-c", FIRST_USE, size]
            run = subprocess.run(command, env=os.environ | flags, capture_output=True, check=True)
        seconds[size] = float(run.stdout.split()[-1])
    figure = f"{seconds['24'] / seconds['2']:.2f} ({seconds['24']:.0f} s over {seconds['2']:.0f} s)"
    report("cold, to a first nutpie draw and moments: 24 states over 2", figure, "≤ 2")
    os.environ["MALLOC_MMAP_THRESHOLD_"] = "131072"  # or freed memory would hide a second call's
    for kind, size in (("season", 51), ("oscillators", 50)):
        peak, time = elsewhere(gradient_peak, kind)
        work = f"a gradient, 100,000 rows, {size} states ({kind})"
        report(work, f"{peak:.0f} MB in {time:.1f} s", "≤ 500 MB")
    del os.environ["MALLOC_MMAP_THRESHOLD_"]
