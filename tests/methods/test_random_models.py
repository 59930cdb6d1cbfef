"""Small models put together at random from all the parts, against dense matrices."""

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import pytest
from numpy.testing import assert_allclose
from scipy.special import expit

import pymc_gaussmarkov as gm
from tests import oracle
from tests.helpers import INTERPRETED, evaluate, prefer
from tests.hierarchy import At, Hierarchy

TERMS = ["brownian", "started_ou", "matern32", "integrated", "constant", "seasonal"]
NEW = np.array([0.5, 11.0, 4.0])


def random_model(rng):
    """The model, its point, the same as a ``Hierarchy``, and its offset and errors there."""

    def pick(*options):
        return options[rng.integers(len(options))]

    n, groups = int(rng.integers(2, 12)), int(rng.integers(1, 4))
    x, group = rng.integers(0, 20, n) / 2, rng.integers(groups, size=n)
    y, z, noise = rng.normal(size=n), rng.normal(size=n), rng.uniform(0.2, 0.8, n)
    y[rng.random(n) < 0.2] = np.nan
    terms = {
        name: oracle.CASES[name]
        for name in rng.choice(TERMS, rng.integers(1, 4), replace=False).tolist()
    }
    shared = {k: pick(None, rng.integers(2, size=groups)) for k in terms if rng.random() < 0.3}
    loadings = {k: rng.normal(size=n) for k in terms if rng.random() < 0.3}
    first = next(iter(terms))
    scale = next(key for key in terms[first].parameters if key in ("sigma", "eta"))
    h = Hierarchy(terms, shared, At(x, group, loadings), y, noise, groups, {first: {scale: 0.6}})
    labels = pick(list("cab"), [310, 308, 309], pd.date_range("2020", periods=3))[:groups]
    errors = np.diag(noise**2) + pick(0.0, 0.0, 0.1)

    late = pick(True, False)
    gaps = np.where(np.isnan(y) & (not late), np.nan, 0) if not np.isnan(y).all() else np.zeros(n)
    with pm.Model(coords={"g": labels}) as model, pm.Model(pick("", "site")) as inner:
        size, b = pm.HalfNormal("size"), pm.Normal("b", shape=1, dims="k")[0]
        offset, expected = pick(
            lambda: (b, 1.5),
            lambda: (b * (z + gaps), 1.5 * z),
            lambda: (b * pm.Normal("z", observed=z), 1.5 * z),
            lambda: (1 / (1 + pt.exp(-900 * b * pm.Data("z", z))), expit(1350 * z)),
        )()
        variable = gm.NoisyGaussMarkov(
            "y",
            h.process(**{first: {scale: size}}),
            pick(lambda: x, lambda: pd.Series(x + gaps), lambda: pm.Data("x", x))(),
            **{"noise_cov": errors}
            if errors[0, 1]
            else pick({"noise_sigma": noise + gaps}, {"noise_var": noise**2}),
            offset=offset,
            loadings=loadings,
            group=pick(group, pd.Categorical.from_codes(group, labels), np.asarray(labels)[group]),
            group_dim="g",
            shared=shared,
            observed=None if late else y,
        )
        gm.conditional("f", variable, NEW, loadings=dict.fromkeys(loadings, NEW[None]))
    if late:
        model = pm.observe(model, {variable.name: np.ma.masked_invalid(y)})
    point = {inner.name_for("size"): 0.6, inner.name_for("b"): np.array([1.5])}
    return model, inner.name_for, point, h, y - expected, errors


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(30))
def test_logp_moments_and_conditional(seed, monkeypatch):
    if seed % 2:  # at these sizes no term would be regressed
        prefer(monkeypatch, max)
    model, name, point, h, y, errors = random_model(np.random.default_rng(seed))
    loadings = dict.fromkeys(h.rows.loadings, NEW[None])
    at = At(
        np.tile(NEW, h.groups),
        np.arange(h.groups).repeat(3),
        {k: np.tile(NEW, h.groups) for k in loadings},
    )
    mean, cov = h.posterior(at, errors, y)
    found = gm.conditional_moments(point, NEW, model=model, loadings=loadings)
    assert_allclose(
        found.to_dataarray().values.reshape(2, -1), [mean, np.diag(cov)], rtol=1e-8, atol=1e-10
    )

    fixed = pm.do(model, point)
    logp = 0.0 if np.isnan(y).all() else oracle.logp(y, *h.of_y(errors))
    assert_allclose(evaluate(fixed.logp(fixed[name("y")])), logp, rtol=1e-9)
    with fixed:
        paths = pm.draw(fixed[name("f")], 150, random_seed=1, mode=INTERPRETED)
    oracle.assert_draws_match(paths.reshape(150, -1), mean, cov)
