"""Models of realistic shapes, put together at random, with their answers from dense matrices."""

from dataclasses import replace

import numpy as np
import pymc as pm

import pymc_gaussmarkov as gm
from tests import oracle
from tests.helpers import INTERPRETED
from tests.hierarchy import At, Hierarchy

MOVING = ("brownian", "matern12", "matern32", "integrated")
_WORST_CONDITION = 1e9


def season(period, harmonics):
    def cov(xp, a, b, eta, period, harmonics):
        turns = (a - b) / period
        return eta**2 * sum(xp.cos(2 * np.pi * j * turns) for j in range(1, int(harmonics) + 1))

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
    """Its y is drawn from it. Without noise, some term of a group's own moves."""
    (x, group, groups), noise = random_rows(rng), pick(rng, 0.4, 0.4, 0.05, 1e-3, 0.0)
    cases = [oracle.CASES[name] for name in (*MOVING, "constant", "constant", "seasonal")]
    cases += [season(365.25, 6), season(7.3, 2)]
    terms = {f"t{i}": pick(rng, *cases) for i in range(rng.integers(1, 4))}
    levels = np.arange(groups) % pick(rng, 2, 5)
    shared = {k: pick(rng, None, None, levels) for k in terms if groups > 1 and rng.random() < 0.6}
    # A loading belongs to the row or to its place, and may begin late.
    rows = np.arange(len(x)), np.unique(group + 1j * x, return_inverse=True)[1]
    loadings = {
        k: rng.normal(size=len(x))[pick(rng, *rows)] * (x >= pick(rng, 0, np.median(x)))
        for k in terms
        if rng.random() < 0.3
    }
    if noise == 0 or rng.random() < 0.5:
        terms["own"] = oracle.CASES[pick(rng, *MOVING)]
    h = Hierarchy(terms, shared, At(x, group, loadings), 0 * x, np.full(len(x), noise), groups)
    with pm.Model(coords={"g": range(groups)}):
        path = gm.GaussMarkov.dist(h.process(), x, loadings=loadings, **h.arguments())
    y = pm.draw(path, random_seed=rng, mode=INTERPRETED) + noise * rng.normal(size=len(x))
    return replace(h, y=np.where(rng.random(len(x)) < pick(rng, 0, 0.1), np.nan, y))


def distinct(h):
    """The rows with a y, less plain repeats if there is no noise."""
    seen = np.flatnonzero(~np.isnan(h.y))
    if not h.noise.any():
        places = np.column_stack([h.rows.x, h.rows.group, *h.rows.loadings.values()])[seen]
        seen = seen[np.unique(places, axis=0, return_index=True)[1]]
    return h.shuffled(seen)


def informative(h):
    """The distinct rows, or None if dense matrices would lose their own digits on them."""
    values = np.linalg.eigvalsh((h := distinct(h)).of_y()[1])
    return h if values[-1] < _WORST_CONDITION * values[0] else None
