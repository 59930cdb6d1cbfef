"""What a user waits for besides sampling: compiling, pictures, backtests and updates."""

import time
import warnings
from functools import partial

import matplotlib.pyplot as plt
import numpy as np
import nutpie
import pymc as pm

import pymc_gaussmarkov as gm
from tests.benchmarks import real
from tests.benchmarks.common import cpu_timed, model_with, report, show
from tests.benchmarks.everyday import daily, model_of

_QUIET = {"random_seed": 1, "progressbar": False, "compute_convergence_checks": False}


def timed(function, *arguments, **keywords):
    start = time.perf_counter()
    result = function(*arguments, **keywords)
    return time.perf_counter() - start, result


def monthly(kind):
    rng, x = np.random.default_rng(0), np.arange(240.0)
    loadings = {f"term {i}": rng.normal(size=240) for i in range(30 * (kind == "30 named terms"))}

    def likelihood(a, b, noise):
        process = gm.Matern32(eta=a, ls=b)
        if kind == "30 copies":
            process = gm.Matern32(eta=a, ls=b, name="copies")
            loadings["copies"] = rng.normal(size=(240, 30))
        elif kind != "Matern32":
            process = gm.BrownianMotion(sigma=a, mu0=0, sigma0=5) + gm.Matern12(eta=b, ls=3)
            process += gm.Seasonal(period=12, harmonics=6, eta=1, sigma=0.1 * a)
            process = sum((gm.Constant(sigma=b, name=name) for name in loadings), process)
        rows = {"noise_sigma": noise, "loadings": loadings}
        gm.NoisyGaussMarkov("y", process, x, observed=np.sin(x), **rows)

    return model_with(likelihood)


def compiling(options):
    """Compiling for nutpie with the kernels warm, over a Matern32"""
    targets = {"Matern32": None, "level + season + Matern12": "≤ 1.5", "30 named terms": "≤ 2"}
    targets["30 copies"] = "≤ 1.5"
    rounds = [[timed(nutpie.compile_pymc_model, monthly(k))[0] for k in targets] for _ in range(4)]
    first, *rest = np.min(rounds[1:], axis=0)
    for (kind, target), seconds in zip(list(targets.items())[1:], rest, strict=True):
        report(kind, f"{seconds / first:.2f} ({show(seconds)} over {show(first)})", target)


def pictures(options):
    """plot_path of four components of the 2,900 days, over sampling their 4,000 draws"""
    with model_of(daily, False):
        pm.sample(1, tune=1, chains=1, **_QUIET)
        sampling, trace = timed(pm.sample, chains=4, cores=2, **_QUIET)
        asked = {"component": [None, "trend", "season 365.25", "season 7"], "progressbar": False}
        gm.plot_path(trace, max_draws=1, **asked)
        seconds, _ = timed(lambda: gm.plot_path(trace, **asked)[0].figure.canvas.draw())
    plt.close("all")
    figure = f"{seconds / sampling:.3f} ({show(seconds)} over {show(sampling)})"
    report("the whole, the trend and two seasons", figure, "≤ 0.1")


def sales(y):
    def likelihood(a, b, noise):
        process = gm.BrownianMotion(sigma=a, mu0=0, sigma0=5)
        process += gm.Seasonal(period=12, harmonics=6, eta=1, sigma=0.1 * b)
        gm.NoisyGaussMarkov("y", process, np.arange(len(y)), noise_sigma=noise, observed=y)

    return model_with(likelihood)


def backtests(options):
    """backtest at 12 cutoffs, against refits: 240 months, a level and a drifting season"""
    x, cutoffs = np.arange(240), 239 - 3 * np.arange(12, 0, -1)
    y = pm.draw(pm.do(sales(0.0 * x), {"a": 0.3, "b": 0.5, "noise": 0.5})["y"], random_seed=1)
    with sales(y):
        trace = pm.sample(chains=4, cores=2, **_QUIET)
        with warnings.catch_warnings(action="ignore"):
            gm.backtest(trace.posterior.to_dataset().isel(draw=[0]), 3, cutoffs)
        seconds, result = timed(gm.backtest, trace, 3, cutoffs, progressbar=False)

    def refit(cutoff):
        with sales(y[: cutoff + 1]):
            trace = pm.sample(chains=4, cores=2, **_QUIET)
            found = gm.conditional_summary(trace, cutoff + x[1:4], noisy=True, progressbar=False)
        return found.y_mean, found.y_sd

    refitting, (mean, sd) = timed(lambda: np.hstack([refit(cutoff) for cutoff in cutoffs]))
    figure = f"{refitting / seconds:.0f}× ({show(seconds)} against {show(refitting)})"
    report("faster than the refits", figure, "20×")
    misses = [abs(own / sd).max().item() for own in (result.y_mean - mean, result.y_sd - sd)]
    figure = f"{misses[0]:.1%} and {misses[1]:.1%}, with k up to {result.pareto_k.max():.2f}"
    report("the worst mean and sd, as a share of the refit's sd", figure)


def updates(options):
    """update of Chicago's rides with four more weeks, against a refit, in CPU seconds"""
    before, now = real.built(real.chicago, -28), real.built(real.chicago)
    trace = pm.sample(model=before, chains=4, cores=1, **_QUIET)
    update = partial(gm.update, trace, fitted=before, model=now, random_seed=1, progressbar=False)
    later = update()
    pm.sample(1, tune=1, chains=1, model=now, **_QUIET)
    # One call is too short to average over the machine's load, as the refit does.
    times = [cpu_timed(update)[0] for _ in range(5)]
    refitting, refit = cpu_timed(pm.sample, model=now, chains=4, cores=1, **_QUIET)
    seconds = np.mean(times + [cpu_timed(update)[0] for _ in range(5)])
    figure = f"{refitting / seconds:.1f}× ({show(seconds)} against {show(refitting)})"
    report("faster than the refit", figure, "20×")
    pairs = [(later.posterior[rv.name], refit.posterior[rv.name]) for rv in now.free_RVs]
    worst = max(abs(ours.mean() - theirs.mean()) / theirs.std() for ours, theirs in pairs).item()
    figure = f"{worst:.1%}, with k = {later.posterior.attrs['pareto_k']:.2f}"
    report("the worst mean, as a share of the refit's sd", figure)
