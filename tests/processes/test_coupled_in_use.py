"""Coupled series in use: priors, matrices by group, responses, and the view at the time."""

import numpy as np
import pandas as pd
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from scipy.linalg import block_diag, expm
from statsmodels.tsa.statespace.tools import constrain_stationary_multivariate_python
from statsmodels.tsa.vector_ar.var_model import VARProcess

import pymc_gaussmarkov as gm
from tests import oracle
from tests.helpers import (
    INTERPRETED,
    draws_of,
    evaluate,
    fixed_model,
    logp_of,
    model_logp,
    mostly_slow,
)
from tests.processes.test_arima import assert_gradient
from tests.processes.test_coupled import (
    AR,
    CHOL,
    DRIFTS,
    MU,
    NAMES,
    SERIES,
    TIGHT,
    X,
    Y,
    law,
    parameters,
    process_of,
)

PERSONS = ["cy", "al", "bo"]
RANKS = {"ar": 3, "drift": 2, "chol": 2, "mu": 1, "sigma0": 1}
slow = pytest.mark.slow


def by_statsmodels(free, chol):
    ar, _ = constrain_stationary_multivariate_python(list(free), chol @ chol.T, False)
    return np.array(ar)


@pytest.mark.parametrize("lags", mostly_slow([1, 2, 4], 2))
def test_stationary_var_and_its_gradient(lags):
    rng = np.random.default_rng(lags)
    values = {
        "free": rng.normal(size=(2, lags, 3, 3)),
        "chol": np.tril(rng.uniform(0.5, 2, (3, 3))),
    }
    weights = rng.normal(size=values["free"].shape)

    def total(p):
        return (weights * gm.stationary_var(p["free"], pt.tril(p["chol"]))).sum()

    def reference(p):
        return (weights * [by_statsmodels(free, np.tril(p["chol"])) for free in p["free"]]).sum()

    assert_gradient(total, reference, values, step=1e-4)
    extreme = evaluate(gm.stationary_var(4 * values["free"][0], values["chol"]))
    assert VARProcess(extreme, None, np.eye(3)).is_stable()


def test_stationary_var_matches_labels():
    chol, free = pd.DataFrame(CHOL, NAMES, NAMES), pd.DataFrame(AR[0], NAMES, NAMES)
    rows = {"noise_sigma": 0.3, "loadings": {"v": pd.Categorical(NAMES[SERIES], ["b", "a"])}}
    process = gm.VAR(ar=gm.stationary_var(free.iloc[::-1, ::-1], chol), chol=chol, name="v")
    mean, cov = law({"ar": by_statsmodels(AR[:1], CHOL), "chol": CHOL, "mu": 0 * MU}, X, one_hot())
    assert_allclose(logp_of(process, X, Y, **rows), oracle.logp(Y, mean, cov + 0.09 * np.eye(14)))


def one_hot(series=SERIES):
    return np.eye(2)[series]


def by_group(kind, names, count=3):
    """Parameters, of which the named ones differ between the groups."""
    rng, p = np.random.default_rng(1), parameters(kind)
    varied = {"motion": "ar" if "ar" in p else "drift"}
    for name in {varied.get(name, name) for name in names} & set(p):
        p[name] = np.array([p[name] * rng.uniform(0.6, 1, np.shape(p[name])) for _ in range(count)])
    return p


def panel_law(p, x, series, path):
    mean, cov = np.zeros(len(x)), np.zeros((len(x), len(x)))
    for g in np.unique(path):
        rows = np.flatnonzero(path == g)
        of_group = {k: v[g] if np.ndim(v) > RANKS[k] else v for k, v in p.items()}
        of_group["chol"] = np.tril(of_group["chol"])
        mean[rows], cov[np.ix_(rows, rows)] = law(of_group, x[rows], one_hot(series[rows]))
    return mean, cov


def random_rows(rng):
    x, group, series = rng.permutation(np.indices((6, 3, 2)).reshape(3, -1), axis=1)[:, :30]
    return x + 2.0 * (x > 3), group, series, rng.normal(size=30)


@pytest.mark.parametrize("seed", mostly_slow(range(16), 0, 1))
def test_random_parameters_by_group(seed):
    rng = np.random.default_rng(seed)
    kind, noise = ["VAR", "zero", "started VAR", "complex"][seed % 4], rng.choice([0, 0.3])
    names = [name for name in ("motion", "chol", "mu", "sigma0") if rng.random() < 0.6 or seed < 2]
    levels = np.array([1, 0, 1] if seed % 3 == 2 else [0, 1, 2])
    p, (x, group, series, y) = by_group(kind, names, levels.max() + 1), random_rows(rng)
    y[rng.integers(30)], noise = np.nan, 0.3 if levels.max() < 2 else noise
    rows = {"loadings": {"v": series}, "noise_sigma": noise, "group": group}
    rows |= {"shared": {"v": list(levels)}} if levels.max() < 2 else {}

    def logp_from(p):
        process = process_of(p, chol=pt.tril(p["chol"]))
        return pm.logp(gm.NoisyGaussMarkov.dist(process, x, **rows), y)

    def reference(p):
        mean, cov = panel_law(p, x, series, levels[group])
        return oracle.logp(y, mean, cov + noise**2 * np.eye(30))

    assert_gradient(logp_from, reference, p, step=1e-4)
    more = np.indices((3, 2)).reshape(2, -1)
    every = np.r_[x, [9] * 6], np.r_[series, more[1]], levels[np.r_[group, more[0]]]
    mean, cov = panel_law(p, *every)
    of_y = mean[:30], cov[:30, :30] + noise**2 * np.eye(30)
    expected = oracle.lemma1(y, *of_y, mean[30:], cov[30:, 30:], cov[30:, :30])
    with fixed_model(process_of(p), x, y, **rows) as model:
        found = gm.conditional_moments({}, [9])
    assert_allclose(found.f_mean.values.ravel(), expected[0], 1e-7, 1e-8)
    assert_allclose(found.f_var.values.ravel(), np.diag(expected[1]), 1e-7, 1e-8)
    prior = pm.distributions.shape_utils.change_dist_size(model["y"], 2000)
    oracle.assert_draws_match(pm.draw(prior, random_seed=seed, mode=INTERPRETED), *of_y)


def test_the_first_dim_says_whether_matrices_are_lags_or_groups():
    (x, group, series, y), p = random_rows(np.random.default_rng(0)), by_group("VAR", ["motion"])
    p["ar"] = p["ar"][:, :1]
    mean, cov = panel_law(p, x, series, group)
    expected = oracle.logp(y, mean, cov + np.eye(30))
    rows = {"loadings": {"v": series}, "noise_sigma": 1, "group": np.array(PERSONS)[group]}
    rows |= {"group_dim": "person", "coords": {"person": PERSONS}}
    labelled = xr.DataArray(p["ar"][:, 0], {"person": PERSONS}, ("person", "to", "from"))
    for given in ({}, {"ar": labelled.sortby("person")}, {"ar": p["ar"][:, 0], "lags": 1}):
        assert_allclose(model_logp(fixed_model(process_of(p, **given), x, y, **rows)), expected)
    with pytest.raises(
        ValueError, match="has the groups where it or stationary_var takes the lags"
    ):
        fixed_model(process_of(p, ar=1.0 * gm.stationary_var(labelled, CHOL)), x, y, **rows)
    with pytest.raises(ValueError, match="ar of VAR has 2 values, but group_dim has 3 groups"):
        fixed_model(process_of(p, ar=p["ar"][:2]), x, y, **rows)
    rows = {"loadings": {"v": series}, "noise_sigma": 1, "group": np.arange(30) % 5}
    with pytest.raises(ValueError, match="could be its lags or the groups' own; pass lags=5, or"):
        fixed_model(process_of(p, ar=np.zeros((5, 2, 2))), x, y, **rows)


@slow
def test_a_new_person_draws_a_matrix_from_the_prior():
    x, group, series, y = random_rows(np.random.default_rng(0))
    with pm.Model(coords={"person": PERSONS, "v": NAMES}) as model:
        ar = pm.Normal("ar", AR[0], 1e-9, dims=("person", "v", "v"))
        mu = pm.Normal("mu", 10 * MU, 1e-9, dims=("person", "v"))
        rows = {"group": pm.Data("group", group), "loadings": {"v": pm.Data("series", series)}}
        rows |= {"group_dim": "person", "noise_sigma": 0, "observed": y}
        gm.NoisyGaussMarkov("y", gm.VAR(ar=ar, chol=CHOL, mu=mu, name="v"), pm.Data("x", x), **rows)
    zeros = np.zeros((1, 600, 3, 2, 2))
    trace = draws_of(
        ar=(("chain", "draw", "person", "i", "j"), zeros),
        mu=(("chain", "draw", "person", "i"), zeros[..., 0]),
    )
    with gm.predictive_model(model):
        new = {"x": [9.0, 9, 10], "series": [0, 0, 1], "group": [0, 3, 3]}
        pm.set_data(new, coords={"person": [*PERSONS, "di"]})
        found = pm.sample_posterior_predictive(trace, predictions=True, random_seed=1)
    mean, cov = law({"ar": AR[:1], "chol": CHOL, "mu": 10 * MU}, np.array([9, 10]), np.eye(2))
    oracle.assert_draws_match(found.predictions.y.values[0], np.r_[0, mean], block_diag(0.64, cov))


@pytest.mark.parametrize("orthogonal", [True, False])
def test_responses_of_a_var(orthogonal):
    with pm.Model():
        process = gm.VAR(ar=pm.Flat("size") * AR, chol=CHOL, step=0.5, name="v")
        gm.NoisyGaussMarkov("y", process, X / 2, loadings={"v": NAMES[SERIES]}, observed=Y)
        trace = draws_of(size=[[1.0, 0.5]])
        found = gm.impulse_response(trace, np.arange(7) / 2, orthogonal=orthogonal).response
    assert found.dims == ("chain", "draw", "x", "v", "impulse")
    assert list(found.impulse) == list(NAMES)
    for size, of_draw in zip((1, 0.5), found[0], strict=True):
        theirs = VARProcess(size * AR, None, CHOL @ CHOL.T)
        assert_allclose(of_draw, (theirs.orth_ma_rep if orthogonal else theirs.ma_rep)(6), **TIGHT)


@pytest.mark.parametrize("kind", DRIFTS)
def test_responses_of_an_sde_by_group(kind):
    p, (x, group, series, y) = (
        by_group(kind, ["motion", "chol"]),
        random_rows(np.random.default_rng(0)),
    )
    p["chol"][1, 1, 1] = 0  # a singular covariance
    rows = {"loadings": {"v": series}, "noise_sigma": 1, "group": group}
    delays = np.array([0, 0.01, 7.3])
    found = gm.impulse_response({}, delays, model=fixed_model(process_of(p), x, y, **rows)).response
    assert found.dims == ("group", "x", "v", "impulse")
    expected = expm(p["drift"][:, None] * delays[:, None, None]) @ p["chol"][:, None]
    assert_allclose(found, expected, 1e-8, 1e-10)


def test_the_orthogonal_form_follows_the_order_of_the_series():
    cov, ar = (pd.DataFrame(matrix, NAMES, NAMES) for matrix in (CHOL @ CHOL.T, AR[0]))
    rows = {"loadings": {"v": NAMES[SERIES]}, "noise_sigma": 1, "coords": {"v": ["b", "a"]}}
    with fixed_model(gm.VAR(ar=ar, cov=cov, name="v"), X, Y, **rows):
        impact = gm.impulse_response({}, 0).response[0]
        for x, message in ((1.5, "between the steps"), (-1, "negative"), ("7D", "as numbers")):
            with pytest.raises(ValueError, match=message):
                gm.impulse_response({}, [x])
    assert_allclose(impact, np.linalg.cholesky(cov.iloc[::-1, ::-1]))
    with pytest.raises(ValueError, match="'y' has no VAR or LinearSDE"):
        gm.impulse_response({}, 0, model=fixed_model(gm.WhiteNoise(sigma=1), X, Y, noise_sigma=1))


def default_model(process, y=Y, x=X, **rows):
    with pm.Model() as model:
        rows = {"loadings": {"v": NAMES[SERIES]}} | rows
        gm.NoisyGaussMarkov("y", process, x, observed=y, **rows)
    return model


def at_quantiles(model):
    """The likelihood where each unknown is at a fixed quantile of its prior."""
    rng, values = np.random.default_rng(0), {}
    for rv in model.free_RVs:
        values[rv.name] = evaluate(pm.icdf(rv, rng.uniform(0.2, 0.8, rv.type.shape)))
    return float(gm.compute_log_likelihood(values, model=model, given="past").y.sum()), values


@pytest.mark.parametrize("process", [gm.VAR(lags=2, name="v"), gm.LinearSDE(name="v")], ids=repr)
def test_default_priors_follow_each_series_unit(process):
    kept = np.arange(14) != 7
    y, units = np.where(kept, Y, np.nan), np.array([1e6, 1e-3])[SERIES]
    (plain, _), (scaled, values) = (
        at_quantiles(model := default_model(process, data)) for data in (y, (y + 50) * units)
    )
    assert_allclose(scaled + np.log(units[kept]).sum(), plain, rtol=1e-8)
    names = {
        "v_sigma",
        "v_corr",
        "v_mu",
        "v_free",
        *["noise_sigma"] * (not process._has_innovations),
    }
    assert set(values) == names
    band = gm.conditional_summary(values, [20], noisy=True, model=model)
    noise = values.get("noise_sigma", np.zeros(2))[:, None]
    assert_allclose(band.y_sd**2, band.f_sd**2 + noise**2)


@slow
@pytest.mark.parametrize("process", [gm.VAR(lags=3, name="v"), gm.LinearSDE(name="v")], ids=repr)
def test_every_draw_of_a_default_prior_is_stationary(process):
    model = default_model(process, loadings={"v": np.arange(14) % 3}, x=np.arange(14) // 3)
    for matrix in pm.draw(model[f"v_{process._matrix}"], 200, 0, mode=INTERPRETED):
        if matrix.ndim == 3:
            assert VARProcess(matrix, None, np.eye(3)).is_stable()
        else:
            assert np.linalg.eigvals(matrix).real.max() < 0


@slow
@pytest.mark.parametrize("mode", ["NUMBA", "JAX"])
def test_matrices_by_group_on_other_back_ends(mode):
    (x, group, series, y), scale = random_rows(np.random.default_rng(0)), pt.dscalar()
    rows = {"loadings": {"v": series}, "noise_sigma": 0.3, "group": group}
    ar = gm.stationary_var(scale * by_group("VAR", ["motion"])["ar"], CHOL)
    drift = scale * by_group("complex", ["motion"])["drift"]
    processes = gm.VAR(ar=ar, chol=CHOL, name="v"), gm.LinearSDE(drift=drift, chol=CHOL, name="v")
    logp = sum(pm.logp(gm.NoisyGaussMarkov.dist(each, x, **rows), y) for each in processes)
    values = pytensor.function([scale], logp, INTERPRETED)
    slope = pytensor.function([scale], pt.grad(logp, scale), mode)(0.9)
    assert_allclose(slope, (values(0.900001) - values(0.899999)) / 2e-6, rtol=1e-6)


@pytest.mark.parametrize("given", ["so_far", "past"])
@pytest.mark.parametrize("kind", mostly_slow(["ratings", "VAR", "panel"], "ratings", "VAR"))
def test_series_at_the_time(kind, given):
    new, rows = np.unique(X), {"noise_sigma": 0.3}
    every_x, asked = np.r_[X, np.tile(new, 2)], np.eye(2).repeat(len(new), axis=0)
    if kind == "VAR":
        process, loading = process_of(parameters("VAR")), one_hot()
        mean, cov = law(parameters("VAR"), every_x, np.vstack([loading, asked]))
    else:
        process = gm.BrownianMotion(sigma=0.5, mu0=0, sigma0=2, name="v")
        loading = one_hot() - 0.9 * one_hot(1 - SERIES)
        both = np.vstack([loading, asked])
        mean, cov = 0 * every_x, both @ both.T * (4 + 0.25 * np.minimum.outer(every_x, every_x))
    of_y = cov[:14, :14] + 0.09 * np.eye(14)
    if kind == "panel":  # with an advantage for each group, which a regression takes
        process, group = process + gm.Constant(sigma=3), np.arange(14) % 3
        rows, of_y = rows | {"group": group, "shared": "v"}, of_y + 9 * np.equal.outer(group, group)
    with fixed_model(process, X, Y, loadings={"v": loading}, **rows):
        found = gm.conditional_summary({}, component="v", given=given)
        with pytest.raises(ValueError, match="given='others' is about the variable's own rows"):
            gm.conditional_moments({}, component="v", given="others")
    assert found.f_mean.dims == ("v", "x")
    for i, at in enumerate(every_x[14:], 14):
        seen = np.where(at >= X if given == "so_far" else at > X, Y, np.nan)
        expected = oracle.lemma1(seen, mean[:14], of_y, mean[[i]], cov[i, i], cov[[i], :14])
        assert_allclose(found.f_mean.values.flat[i - 14], expected[0].item(), **TIGHT)
        assert_allclose(found.f_sd.values.flat[i - 14] ** 2, expected[1].item(), **TIGHT)
