"""Hierarchies and regressions at their real sizes, each beside a model that is simpler."""

import os
import time
from functools import partial

import numpy as np
import pymc as pm
import xarray as xr
from numpy.testing import assert_allclose

import pymc_gaussmarkov as gm
from tests.benchmarks.common import best_times, report, show
from tests.benchmarks.resources import elsewhere, peak_of


def observe(process, x, y, **rows):
    gm.NoisyGaussMarkov("y", process, x, noise_sigma=pm.HalfNormal("noise"), observed=y, **rows)


def daily(simpler, scale=1):
    """2,900 days: 13 harmonics and 15 holidays, over the same with them sampled"""
    rng, x = np.random.default_rng(1), np.arange(2900.0 * scale)
    y = np.sin(x / 58.13) + rng.normal(0, 0.02, len(x)).cumsum() + rng.normal(0, 0.3, len(x))
    holidays, size = 1.0 * np.equal.outer(x % 365, 20 * np.arange(15)), pm.HalfNormal("size")
    start = {"mu0": 0, "sigma0": 5, "slope_sigma0": 0.01}
    process = gm.IntegratedBrownianMotion(sigma=pm.HalfNormal("bend", 1e-3), **start, name="trend")
    process += gm.Matern12(eta=pm.HalfNormal("eta"), ls=pm.LogNormal("ls", 1, 1))
    seasons = {365.25: 10, 7: 3}
    if simpler:
        angles = [2 * np.pi * (j + 1) * x / p for p, count in seasons.items() for j in range(count)]
        columns = np.column_stack([*np.cos(angles), *np.sin(angles), holidays])
        return observe(process, x, y, offset=columns @ (size * pm.Normal("beta", shape=41)))
    process += sum(
        gm.Seasonal(period=p, harmonics=j, eta=size, name=f"season {p}") for p, j in seasons.items()
    )
    observe(process + gm.Regression(sigma=size, name="b"), x, y, loadings={"b": holidays})


def visits(count):
    rng, group = np.random.default_rng(2), np.arange(count).repeat(6)
    x = rng.uniform(0, 10, len(group))
    own = gm.Constant(sigma=pm.HalfNormal("level")) + gm.Matern12(eta=pm.HalfNormal("eta"), ls=2)
    return own, x, rng.normal(size=count)[group] + 0.1 * x + rng.normal(size=len(x)), group


def patients(simpler, scale=1):
    """2,000 patients × 6 visits around a line, over the same with it sampled"""
    process, x, y, group = visits(2000 * scale)
    process += gm.Constant(sigma=pm.HalfNormal("spread"), name="own")
    if simpler:
        line = pm.Normal("a", 0, 5) + pm.Normal("b", 0, 5) * x
        return observe(process, x, y, group=group, loadings={"own": x}, offset=line)
    process += gm.Constant(sigma=5, name="a") + gm.Constant(sigma=5, name="b")
    observe(process, x, y, group=group, loadings={"own": x, "b": x}, shared=["a", "b"])


def curve(simpler):
    """A shared curve on 900 distinct x, over a dense pm.MvNormal"""
    (own, x, y, group), size, model = visits(150), pm.HalfNormal("size"), pm.modelcontext(None)
    if not simpler:
        return observe(
            own + gm.Matern32(eta=size, ls=3, name="all"), x, y, group=group, shared="all"
        )
    r = abs(x[:, None] - x)
    within = model["level"] ** 2 + model["eta"] ** 2 * np.exp(-r / 2)
    cov = size**2 * ((1 + r / 3**0.5) * np.exp(-r / 3**0.5)) + np.equal.outer(group, group) * within
    pm.MvNormal("y", 0 * x, cov + pm.HalfNormal("noise") ** 2 * np.eye(len(x)), observed=y)


def shops(simpler, scale=1):
    """500 shops × 365 days around a level and a week, over nothing shared"""
    rng, count = np.random.default_rng(3), int(500 * scale)
    x, group = np.tile(np.arange(365.0), count), np.arange(count).repeat(365)
    y = np.where(rng.random(len(x)) < 0.05, np.nan, np.sin(x / 50) + rng.normal(size=len(x)))
    process = gm.Matern12(eta=pm.HalfNormal("eta", shape=count), ls=pm.LogNormal("ls", 2, 1))
    if simpler:
        return observe(process, x, y, group=group)
    process += gm.BrownianMotion(sigma=pm.HalfNormal("wander", 0.1), mu0=0, sigma0=3, name="all")
    process += gm.Seasonal(period=7, harmonics=3, eta=1, name="all")
    observe(process, x, y, group=group, shared="all")


def model_of(build, *arguments):
    with pm.Model() as model:
        build(*arguments)
    return model


def gradient(model):
    """The function that PyMC's NUTS calls, once it has agreed with differences of its logp."""
    function, rng = model.logp_dlogp_function(ravel_inputs=True), np.random.default_rng(5)
    function.set_extra_values({})
    start = model.initial_point()
    start = np.hstack([start[v.name].ravel() for v in model.continuous_value_vars])
    point, way = start + rng.normal(0, 0.1, len(start)), rng.normal(0, 1e-5, len(start))
    change = (function(point + way)[0] - function(point - way)[0]) / 2
    assert_allclose(function(point)[1] @ way, change, rtol=1e-4)
    return partial(function, point)


def shops_peak():
    return peak_of(gradient(model_of(shops, False)))[0]


def everyday(options):
    """logp and gradient of everyday models"""
    for build, most in ((daily, 8), (patients, 3), (curve, 1.5), (shops, 20)):
        functions = {simpler: gradient(model_of(build, simpler)) for simpler in (False, True)}
        ours, theirs = best_times(functions).values()
        report(
            build.__doc__, f"{ours / theirs:.2f} ({show(ours)} over {show(theirs)})", f"≤ {most}"
        )
    os.environ["MALLOC_MMAP_THRESHOLD_"] = "131072"  # or freed memory would hide a second call's
    report("the shops' gradient", f"{elsewhere(shops_peak):.0f} MB", "≤ 300 MB")
    del os.environ["MALLOC_MMAP_THRESHOLD_"]


def helpers(model, draws):
    """Each on a trace that repeats typical values."""
    values = pm.draw(model.free_RVs, random_seed=1)
    shapes = {rv.name: np.shape(v) for rv, v in zip(model.free_RVs, values, strict=True)}
    typical = {"bend": 1e-3, "wander": 0.1, "ls": 7.0}
    trace = xr.Dataset(
        {
            name: (
                ["draw", "group"][: 1 + len(shape)],
                np.full((draws, *shape), typical.get(name, 1.0)),
            )
            for name, shape in shapes.items()
        }
    )
    asked = {"model": model, "progressbar": False}
    spec = model["y"].owner.op.spec
    ahead = {"x": 400 + np.arange(7), "loadings": dict.fromkeys(spec.process.loaded, 0)}
    densities = ("others", "past", "other_groups")[: 2 + spec.process.is_shared]
    return {
        "moments": partial(gm.conditional_moments, trace, **asked),
        "forecast": partial(gm.conditional_summary, trace, **ahead, **asked),
        "paths": partial(gm.sample_conditional, trace, random_seed=1, **asked),
        **{k: partial(gm.compute_log_likelihood, trace, given=k, **asked) for k in densities},
    }


def seconds_of(function):
    start = time.process_time()
    function()
    return time.process_time() - start


def tenfold(options):
    """Ten times the rows or the groups: the larger one's time over the smaller's"""
    for build, scales, draws in (
        (daily, (1, 10), 20),
        (patients, (1, 10), 10),
        (shops, (0.1, 1), 1),
    ):
        models = [model_of(build, False, scale) for scale in (1, 10)]
        small, large = best_times({model: gradient(model) for model in models}).values()
        report(f"{build.__name__}, gradient", f"{large / small:.1f}× ({show(large)})", "≤ 12×")
        both = [helpers(model_of(build, False, scale), draws) for scale in scales]
        for name in both[0]:
            small, large = (min(seconds_of(own[name]) for _ in range(2)) for own in both)
            work = f"{build.__name__} × {scales[0]} to × {scales[1]}, {name}"
            report(work, f"{large / small:.1f}× ({show(large / draws)} a draw)", "≤ 12×")
