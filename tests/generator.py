"""Models of realistic shapes, put together at random, with their answers from dense matrices."""

from dataclasses import replace

import numpy as np

import pymc_gaussmarkov as gm
from tests import oracle
from tests.hierarchy import At, Hierarchy

MOVING = ("brownian", "matern12", "matern32", "integrated")


def season(period, harmonics):
    def cov(xp, a, b, eta, period, harmonics):
        turns = (a - b) / period
        return eta**2 * sum(xp.cos(2 * np.pi * j * turns) for j in range(1, harmonics + 1))

    parameters = {"eta": 0.7, "period": period, "harmonics": harmonics}
    return oracle.Case(gm.Seasonal, parameters, oracle.constant_mean, cov)


def scale_of(case):
    return next(key for key in case.parameters if key in ("sigma", "eta"))


def pick(rng, *options):
    return options[rng.integers(len(options))]


def random_rows(rng):
    """One long series, or a balanced or ragged panel of up to 300 groups; often with ties."""
    groups, step = pick(rng, 1, 1, 3, 12, 60, 300), pick(rng, 0.25, 1.0)
    each = int(rng.integers(2, max(4, 500 // groups)))
    places = step * np.arange(each * pick(rng, 1, 1, 4))
    places += pick(rng, 0, step / 2) * rng.random(len(places))
    group = np.arange(groups).repeat(each)
    if pick(rng, True, False):
        x = np.tile(places[:each], groups)
    else:
        x, group = rng.choice(places, len(group)), rng.integers(groups, size=len(group))
    repeated = rng.integers(len(x), size=pick(rng, 0, len(x) // 5))
    order = rng.permutation(np.r_[: len(x), repeated])
    return x[order], group[order], groups


def random_hierarchy(rng):
    """Its y is drawn from it. Without noise, each group has a rough term of its own."""
    (x, group, groups), noise = random_rows(rng), pick(rng, 0.4, 0.4, 0.05, 1e-3, 0.0)
    cases = [oracle.CASES[name] for name in (*MOVING, "constant", "constant", "seasonal")]
    cases += [season(365.25, 6), season(7.3, 2)]
    terms = {f"t{i}": pick(rng, *cases) for i in range(rng.integers(1, 4))}
    if x.max() > 50:  # dense matrices would lose their own digits
        terms = {k: c if c is not cases[3] else cases[2] for k, c in terms.items()}
    levels = np.arange(groups) % pick(rng, 2, 5)
    shared = {k: pick(rng, None, None, levels) for k in terms if groups > 1 and rng.random() < 0.6}
    # A loading is the same at a repeated place, and may begin late.
    _, place = np.unique(group + 1j * x, return_inverse=True)
    loadings = {
        k: rng.normal(size=len(x))[place] * (x >= pick(rng, 0, np.median(x)))
        for k in terms
        if rng.random() < 0.3
    }
    if noise < 0.01 or rng.random() < 0.5:
        terms["own"] = oracle.CASES["matern12"]
    h = Hierarchy(terms, shared, At(x, group, loadings), 0 * x, np.full(len(x), noise), groups)
    first = np.unique(place, return_index=True)[1]
    mean, cov = h.shuffled(first).of_y(0.0)
    y = rng.multivariate_normal(mean, cov, method="eigh")[place] + noise * rng.normal(size=len(x))
    return replace(h, y=np.where(rng.random(len(x)) < pick(rng, 0, 0.1), np.nan, y))


def informative(h):
    """The rows that dense matrices can take: those with a y, less any repeats without noise."""
    seen = np.flatnonzero(~np.isnan(h.y))
    if h.noise.any():
        return h.shuffled(seen)
    places = (h.rows.group + 1j * h.rows.x)[seen]
    return h.shuffled(seen[np.unique(places, return_index=True)[1]])
