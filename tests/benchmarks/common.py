"""Data, models and a timer that the benchmarks share."""

import os
import subprocess
import sys
import tempfile
import time

import numpy as np
import pymc as pm

import pymc_gaussmarkov as gm

POINT = np.array([0.1, 0.5, -1.0])  # the logarithms of a, b and the noise

PROCESSES = {
    "Brownian": lambda a, b: gm.BrownianMotion(sigma=a, mu=b, mu0=0, sigma0=1),
    "OU": lambda a, b: gm.OrnsteinUhlenbeck(sigma=a, theta=b),
    "Matern12": lambda a, b: gm.Matern12(eta=a, ls=b),
    "Matern32": lambda a, b: gm.Matern32(eta=a, ls=b),
}


def data(n):
    """Irregular, sorted x, ten to a unit."""
    rng = np.random.default_rng(n)
    x = np.sort(rng.uniform(0, n / 10, n))
    return x, np.sin(x) + rng.normal(0, 0.4, n)


def model_with(likelihood, shape=()):
    """``likelihood(a, b, noise)`` under half-normal priors."""
    with pm.Model() as model:
        likelihood(
            pm.HalfNormal("a", shape=shape), pm.HalfNormal("b", shape=shape), pm.HalfNormal("noise")
        )
    return model


def ours(kind, x, y, shape=(), **arguments):
    def likelihood(a, b, noise):
        gm.NoisyGaussMarkov(
            "y", PROCESSES[kind](a, b), x, noise_sigma=noise, observed=y, **arguments
        )

    return model_with(likelihood, shape)


def logp_and_gradient(model, point=POINT, mode=None):
    """The function that PyMC's NUTS calls, at ``point``."""
    variables = [model[name] for name in ("a", "b", "noise")]
    function = model.logp_dlogp_function(variables, ravel_inputs=True, mode=mode)._pytensor_function
    function.trust_input = True
    return lambda: function(point)


def best_times(functions, rounds=12, seconds=0.05):
    """The fastest call of each. They take turns, so that a busy spell hits them all alike."""
    best = dict.fromkeys(functions, np.inf)
    for function in functions.values():
        function()
    for _ in range(rounds):
        for name, function in functions.items():
            end = time.perf_counter() + seconds
            while (start := time.perf_counter()) < end:
                function()
                best[name] = min(best[name], time.perf_counter() - start)
    return best


def cpu_timed(function, *arguments, **keywords):
    """Its CPU seconds, in all threads and child processes, and its result."""
    start = sum(os.times()[:4])
    result = function(*arguments, **keywords)
    return sum(os.times()[:4]) - start, result


def cold_seconds(module, *arguments):
    """The time that a new process with empty caches takes to run a module."""
    with tempfile.TemporaryDirectory() as cache:
        caches = {"PYTENSOR_FLAGS": f"base_compiledir={cache}", "NUMBA_CACHE_DIR": cache}
        start, command = time.perf_counter(), [sys.executable, "-m", module, *arguments]
        subprocess.run(command, env=os.environ | caches, check=True, capture_output=True)
        return time.perf_counter() - start


def show(seconds):
    scale, unit = next(
        (s, u) for s, u in ((1, "s"), (1e-3, "ms"), (1e-6, "µs"), (0, "ns")) if seconds >= s
    )
    return f"{seconds / (scale or 1e-9):.3g} {unit}"


def report(work, figure, target=None):
    print(f"  {work:<66} {figure}" + (f"   [target: {target}]" if target else ""), flush=True)


def compare(work, times, target=None):
    """Print every contender, and our lead over the fastest of the others."""
    peers = {name: seconds for name, seconds in times.items() if name != "ours"}
    fastest = min(peers, key=peers.get)
    report(work, f"{peers[fastest] / times['ours']:,.1f}× {fastest}", target)
    print(
        "      " + "; ".join(f"{name} {show(seconds)}" for name, seconds in times.items()),
        flush=True,
    )
