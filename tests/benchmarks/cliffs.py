"""Models and helpers that are apt to be far slower than their neighbours."""

from functools import partial
from unittest import mock

import numpy as np
import pymc as pm
import xarray as xr

import pymc_gaussmarkov as gm
from pymc_gaussmarkov._methods import routes as choosing
from tests.benchmarks import real
from tests.benchmarks.common import best_times, report, show
from tests.benchmarks.everyday import daily, gradient, model_of, observe, patients, shops


def ratio(work, ours, other, target, rounds=2):
    times = best_times({"ours": ours, "other": other}, rounds)
    figure = (
        f"{times['ours'] / times['other']:.2f} ({show(times['ours'])} over {show(times['other'])})"
    )
    report(work, figure, target)


def with_intercept(width, kind="Constant"):
    rng, x = np.random.default_rng(3), np.tile(np.arange(365.0), 500)
    y = np.where(rng.random(len(x)) < 0.05, np.nan, np.sin(x / 50) + rng.normal(size=len(x)))
    width, wander = width * np.nanstd(y), pm.HalfNormal("wander", 0.1)
    process = gm.Matern12(eta=pm.HalfNormal("eta", shape=500), ls=pm.LogNormal("ls", 2, 1))
    process += gm.BrownianMotion(sigma=wander, mu0=0, sigma0=width, name="all")
    process += gm.Seasonal(period=7, harmonics=3, eta=width, name="all")
    rows = {"group": np.arange(500).repeat(365), "shared": ["all", "intercept"]}
    if kind == "Regression":
        rows["loadings"] = {"intercept": np.column_stack([1 + 0 * x, rng.normal(size=len(x))])}
    observe(process + getattr(gm, kind)(sigma=width, name="intercept"), x, y, **rows)


def correlated(shared):
    rng, x, group = np.random.default_rng(0), np.tile(np.arange(20.0), 40), np.arange(40).repeat(20)
    process = gm.Matern32(eta=1, ls=5, name="curve") + gm.Matern12(eta=0.5, ls=2)
    errors = 0.05 * (np.eye(800) + np.equal.outer(x, x))
    y = rng.normal(size=800)
    gm.NoisyGaussMarkov("y", process, x, noise_cov=errors, group=group, shared=shared, observed=y)


def cliffs(options):
    """Wide priors, backtests and noise_cov with shared terms, each over its simpler neighbour"""
    draws = xr.Dataset(
        {"eta": (("draw", "shop"), np.full((2, 500), 0.5)), "ls": ("draw", [6.0, 7])}
        | {"wander": ("draw", [0.02, 0.03]), "noise": ("draw", [1.0, 1.01])}
    )

    def helper(function, model, *arguments, trace=draws):
        return partial(function, trace, *arguments, model=model, progressbar=False)

    for kind in ("Constant", "Regression"):
        wide, narrow = (model_of(with_intercept, width, kind) for width in (1000, 1))
        work = f"shops with a {kind} beside the level, priors of 1,000 over 1"
        ratio(work, gradient(wide), gradient(narrow), "≤ 3")
        moments = (helper(gm.conditional_moments, own) for own in (wide, narrow))
        ratio("  the same, for conditional_moments", *moments, "≤ 3", 1)
    model, point = model_of(shops, False), draws.isel(draw=[0])  # which is never refitted
    for label, cutoffs in {"3 cutoffs": [343, 350, 357], "its 17 default cutoffs": None}.items():
        ahead = helper(gm.backtest, model, 7, cutoffs, trace=point)
        moments = helper(gm.conditional_moments, model, trace=point)
        ratio(f"a week's backtest of the shops at {label}, over moments", ahead, moments, "≤ 3")
    models = (model_of(correlated, shared) for shared in ("curve", None))
    works = (helper(gm.conditional_moments, own, trace={}) for own in models)
    ratio("moments with noise_cov, 40 groups sharing over not", *works, "≤ 5")


def routes(options):
    """Each route's time for a gradient, beside the estimate that chooses among them"""
    models = {"daily": partial(daily, False), "patients": partial(patients, False)}
    for name, add in (models | {"liver": real.liver, "chicago": real.chicago}).items():
        with mock.patch.object(choosing, "_cheapest", wraps=choosing._cheapest) as cheapest:
            model_of(add)
        for route in sorted(cheapest.call_args.args[0], key=lambda route: route.seconds):
            if route.seconds > 1:
                continue
            with mock.patch.object(choosing, "_cheapest", return_value=route):
                (seconds,) = best_times({name: gradient(model_of(add))}, rounds=3).values()
            work = f"{name}, {route.states} states and {route.unknowns} unknowns"
            report(work, f"{show(seconds)}; estimated {show(route.seconds)}")
