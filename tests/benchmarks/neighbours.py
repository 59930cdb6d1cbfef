"""Ordinary models, each beside a neighbour that differs a little and should cost the same."""

from functools import partial

import numpy as np
import pandas as pd
import pymc as pm
from scipy.interpolate import BSpline

import pymc_gaussmarkov as gm
from tests.benchmarks.cliffs import ratio
from tests.benchmarks.everyday import gradient


def changeable(is_neighbour):
    """counts of 48 states in 6 years with x in pm.Data, over plain arrays"""
    year, state = np.tile(np.arange(6.0), 48), np.arange(48).repeat(6)
    deaths = np.random.default_rng(5).poisson(20 + state)
    rows = (year, state) if is_neighbour else (pm.Data("year", year), pm.Data("state", state))
    process = gm.Matern32(eta=pm.HalfNormal("eta"), ls=3, mu=3, name="all")
    process += gm.Constant(sigma=pm.HalfNormal("spread"))
    f = gm.GaussMarkov("f", process, rows[0], group=rows[1], shared="all", centered=False)
    pm.Poisson("y", np.exp(f), observed=deaths)
    return gm.reparametrize()


def repeats(is_neighbour):
    """a hazard on 3,000 rows at 30 times, over two short paths indexed by hand"""
    rng, times = np.random.default_rng(6), np.arange(30.0)
    index, z = rng.integers(30, size=3000), rng.normal(size=3000)
    baseline = gm.Matern32(eta=pm.HalfNormal("eta"), ls=9, mu=-2)
    effect = gm.Matern32(eta=pm.HalfNormal("size"), ls=9, name="z")
    path = partial(gm.GaussMarkov, centered=False)
    if is_neighbour:
        f = path("baseline", baseline, times)[index] + z * path("effect", effect, times)[index]
    else:
        f = path("f", baseline + effect, times[index], loadings={"z": z})
    pm.Poisson("y", np.exp(f), observed=rng.poisson(0.1, 3000))


def exact(is_neighbour):
    """1,800 hours with two seasons and no noise, over a noise of 1e-6"""
    hour = np.arange(1800)
    y = np.sin(hour * np.pi / 12) / 4 + np.random.default_rng(7).normal(0, 0.02, len(hour))
    process = (
        gm.BrownianMotion(sigma=pm.HalfNormal("level", 0.003), mu0=0, sigma0=1)
        + gm.Seasonal(period=24, harmonics=11, eta=0.2, sigma=pm.HalfNormal("day", 0.001))
        + gm.Seasonal(period=168, harmonics=np.setdiff1d(range(36), range(0, 36, 7)), eta=0.1)
        + gm.ARMA(ar=[pm.Uniform("ar")], sigma=pm.HalfNormal("sigma", 0.02))
    )
    gm.NoisyGaussMarkov("y", process, hour, noise_sigma=1e-6 if is_neighbour else 0, observed=y)


def _three_series(process, steps, persons=1, noise=0):
    person, step, series = np.indices((persons, steps, 3)).reshape(3, -1)
    rows = {"loadings": {"v": series}, "group": person if persons > 1 else None}
    y = np.random.default_rng(8).normal(size=len(step))
    gm.NoisyGaussMarkov("y", process, step, noise_sigma=noise, observed=y, **rows)


def started(is_neighbour):
    """a VAR(2) of 3 series on 200 steps with sigma0, over a stationary one"""
    ar, chol = 0.1 * pm.Normal("ar", shape=(2, 3, 3)), pm.HalfNormal("size") * np.eye(3)
    _three_series(gm.VAR(ar=ar, chol=chol, sigma0=None if is_neighbour else 5, name="v"), 200)


def persons(is_neighbour, kind="VAR", noise=0):
    """a VAR of 3 series with a matrix for each of 100 persons × 70 steps, over one for all"""
    matrices = 0.3 * np.eye(3) + 0.1 * pm.Normal(
        "matrices", shape=(3, 3) if is_neighbour else (100, 3, 3)
    )
    chol = pm.HalfNormal("size") * np.eye(3)
    if kind == "VAR":
        process = gm.VAR(ar=matrices[..., None, :, :], chol=chol, name="v")
    else:
        process = gm.LinearSDE(drift=matrices - np.eye(3), chol=chol, name="v")
    _three_series(process, 70, 100, noise)


def smooths(is_neighbour):
    """three smooths on 10,000 rows, over 30 spline columns for each in a Regression"""
    rng = np.random.default_rng(9)
    table = pd.DataFrame(rng.uniform(size=(10_000, 3)), columns=list("abc"))
    table["y"] = (
        np.sin(6 * table.a) + table.b**2 + np.cos(9 * table.c) + rng.normal(0, 0.3, len(table))
    )
    if not is_neighbour:
        return gm.from_formula("y ~ s(a) + s(b) + s(c)", table)
    knots = np.arange(-3, 31) / 27
    columns = {k: BSpline.design_matrix(table[k], knots, 3).toarray() for k in "abc"}
    process = sum(gm.Regression(sigma=pm.HalfNormal(f"{k}_sigma"), name=k) for k in "abc")
    rows = {"loadings": columns, "noise_sigma": pm.HalfNormal("noise"), "observed": table.y}
    gm.NoisyGaussMarkov("y", process, table.a, **rows)
    return None


def compare(work, build, target):
    functions = []
    for is_neighbour in (False, True):
        with pm.Model() as model:
            other = build(is_neighbour)
        functions.append(gradient(other or model))
    ratio(work, *functions, f"≤ {target}", rounds=6)


def neighbours(options):
    """A gradient of ordinary models, each over that of a neighbour"""
    for build, target in {changeable: 1.5, repeats: 3, exact: 2, started: 3, smooths: 2}.items():
        compare(build.__doc__, build, target)
    compare(persons.__doc__, persons, 3)
    compare("  the same, with noise", partial(persons, noise=0.3), 3)
    compare("  the same, for a LinearSDE", partial(persons, kind="LinearSDE"), 3)
