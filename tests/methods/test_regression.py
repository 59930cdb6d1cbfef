"""The regression, in each of its ways, against dense matrices and mpmath."""

from dataclasses import replace
from types import SimpleNamespace

import jax
import jax.numpy as jnp
import mpmath as mp
import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from numpy.testing import assert_allclose
from pymc.sampling.jax import get_jaxified_graph
from pytensor.graph import ancestors

import pymc_gaussmarkov as gm
from pymc_gaussmarkov._methods import routes
from pymc_gaussmarkov._methods.looped import conditioning as looped
from pymc_gaussmarkov._methods.regression import conditioning
from pymc_gaussmarkov._methods.regression.op import Regress
from tests import oracle
from tests.generator import scale_of, season
from tests.helpers import evaluate, logp_and_gradient, model_logp, mostly_slow
from tests.hierarchy import At, Hierarchy

CASES, TIGHT = oracle.CASES, {"rtol": 1e-9, "atol": 1e-9}
LEVELS = [0, 1, 2, 0, 1, 2, 0]
TERMS = {
    "trend": "integrated",
    "year": None,
    "effect": "constant",
    "site": "constant",
    "region": "matern32",
    "own": "started_ou",
    "slope": "constant",
}
SHARED = {"trend": None, "year": None, "effect": None, "site": LEVELS, "region": LEVELS}


FIXED_SEASON = season(5.5, 2)


def panel(*names, n=90, groups=7, seed=0, places=14):
    """The last group has no rows, and x ties within and across groups."""
    rng = np.random.default_rng(seed)
    group, x = rng.integers(max(groups - 1, 1), size=n), rng.choice(rng.uniform(0, 10, places), n)
    y = np.where(rng.random(n) < 0.1, np.nan, np.sin(x) + rng.normal(0, 0.6, n))
    terms = {k: FIXED_SEASON if k == "year" else CASES[TERMS[k]] for k in names}
    loadings = {k: rng.normal(size=n) for k in ("effect", "slope") if k in names}
    shared = {k: v for k, v in SHARED.items() if k in names}
    return Hierarchy(terms, shared, At(x, group, loadings), y, rng.uniform(0.2, 0.6, n), groups)


@pytest.fixture
def regress(monkeypatch):
    """Takes the route that regresses just these terms, and fails if there is none."""

    def choose(h, names, apart=False):
        wanted = tuple(i for i, name in enumerate(h.terms) if name in names)

        def cheapest(costs):
            found = [route for route in costs if route.split == (wanted, apart)]
            return found[0] if found or not apart else min(costs, key=costs.get)

        monkeypatch.setattr(routes, "_cheapest", cheapest)

    return choose


def logp_from(h, p):
    changes = {name: {scale_of(case): p[name]} for name, case in h.terms.items()}
    if "year" in h.terms:
        changes["year"]["period"] = p["period"]
    with pm.Model(coords={"g": range(h.groups)}):
        loadings = {name: p[f"of_{name}"] for name in h.rows.loadings}
        rows = {"noise_sigma": p["noise"] * h.noise, "loadings": loadings, **h.arguments()}
        logp = pm.logp(gm.NoisyGaussMarkov.dist(h.process(**changes), h.rows.x, **rows), h.y)
    assert any(v.owner and isinstance(v.owner.op, Regress) for v in ancestors([logp]))
    return logp


def dense_logp(h, p):
    changes = {name: {scale_of(case): p[name]} for name, case in h.terms.items()}
    if "year" in h.terms:
        changes["year"]["period"] = p["period"]
    rows = h.rows._replace(loadings={name: p[f"of_{name}"] for name in h.rows.loadings})
    seen = ~np.isnan(h.y)
    cov = h.cov(rows, rows, jnp, **changes) + jnp.diag((p["noise"] * h.noise) ** 2)
    mean = h.mean(rows, jnp, **changes)
    return jax.scipy.stats.multivariate_normal.logpdf(
        h.y[seen], mean[seen], cov[np.ix_(seen, seen)]
    )


def values_of(h, **changes):
    values = {name: case.parameters[scale_of(case)] for name, case in h.terms.items()}
    values |= {f"of_{name}": z for name, z in h.rows.loadings.items()}
    return values | {"noise": 1.0, "period": 5.5} | changes


SPLITS = {
    "columns beside a joint state": (list(TERMS), ["year", "effect"]),
    "levels beside a joint state": (list(TERMS), ["year", "effect", "site"]),
    "knots beside levels in the filter": (list(TERMS), ["trend", "year", "effect"]),
    "all that is shared": (list(TERMS), list(SHARED)),
    "and the groups' own coefficients": (list(TERMS), [*SHARED, "slope"]),
    "an unrolled filter": (["trend", "year", "own"], ["trend", "year"]),
    "nothing left to filter": (["region", "effect"], ["region", "effect"]),
    "a regression for each group": (["own", "slope", "year"], ["slope", "year"]),
}


@pytest.fixture(params=mostly_slow(SPLITS, "an unrolled filter"))
def h(request, regress):
    names, regressed = SPLITS[request.param]
    is_apart = request.param == "a regression for each group"
    h = replace(panel(*names, n=400, groups=4), shared={}) if is_apart else panel(*names)
    regress(h, regressed, is_apart)
    return h


@pytest.mark.slow
def test_logp_and_gradient(h):
    logp, gradient = logp_and_gradient(lambda p: logp_from(h, p), values_of(h))
    expected, slopes = jax.jit(jax.value_and_grad(lambda p: dense_logp(h, p)))(values_of(h))
    assert_allclose(logp, expected, **TIGHT)
    for name, slope in slopes.items():
        assert_allclose(gradient[name], slope, **TIGHT, err_msg=name)


@pytest.mark.parametrize("way", ["sums", "smoothing"])
def test_moments_and_leaving_out(h, way, monkeypatch):
    if way == "smoothing":
        monkeypatch.setattr(conditioning, "added_by_sums", lambda *_: None)
    else:
        monkeypatch.delattr(conditioning, "added_by_smoothing")
    monkeypatch.setattr(conditioning, "_CHUNK_NUMBERS", 500)
    model, x = h.model(), np.array([0.0, h.rows.x[0], 4.0, 12.0])
    loadings = dict.fromkeys(h.rows.loadings, x[None] - 3)
    at = At(np.tile(x, h.groups), np.arange(h.groups).repeat(4), {})
    mean, cov = h.posterior(at._replace(loadings=dict.fromkeys(loadings, at.x - 3)))
    found = gm.conditional_moments({}, x, model=model, loadings=loadings)
    assert_allclose(found.to_dataarray().values.reshape(2, -1), [mean, np.diag(cov)], **TIGHT)

    prior, order = (h.mean(h.rows), h.cov(h.rows, h.rows)), np.argsort(h.rows.x, kind="stable")
    for given in ("others", "past"):
        *moments, density = oracle.held_out(h.y, *h.of_y(), *prior, given, order)
        found = gm.conditional_moments({}, model=model, given=given)
        assert_allclose(found.to_dataarray(), moments, **TIGHT)
        found = gm.compute_log_likelihood({}, model=model, given=given).y
        assert_allclose(found, density[~np.isnan(h.y)], **TIGHT)
    rest = (np.where(h.rows.group == g, np.nan, h.y) for g in range(h.groups - 1))
    expected = [oracle.logp(h.y, *h.of_y()) - oracle.logp(y, *h.of_y()) for y in rest]
    found = gm.compute_log_likelihood({}, model=model, given="other_groups").y
    assert_allclose(found, expected, **TIGHT)


def test_slopes_of_regressed_terms(regress):
    h = panel("trend", "year", "region", "effect", "own")
    regress(h, ["trend", "year", "region", "effect"])
    x, asked = np.array([0.5, 4.0, 11.0]), {"model": h.model(), "component": list(h.terms)[:3]}
    slope = gm.conditional_moments({}, x, derivative=1, **asked)
    at = At(np.r_[x - 1e-4, x + 1e-4], np.ones(6, int), {}, asked["component"])
    (mean, cov), difference = h.posterior(at), np.hstack([-np.eye(3), np.eye(3)]) / 2e-4
    assert_allclose(slope.f_mean[1], difference @ mean, rtol=1e-6)
    assert_allclose(slope.f_var[1], np.diag(difference @ cov @ difference.T), rtol=1e-3)


class Fading(gm.Process):
    """It is static, has a mean, and needs an operation that the kernels lack."""

    size: float

    def mean(self, x):
        return pt.tanh(x)

    def transition(self, x, x_next):
        return pt.cosh(x / 4) / pt.cosh(x_next / 4), 0.0

    def state_cov(self, x):
        return (self.size / pt.cosh(x / 4)) ** 2


@pytest.mark.slow
@pytest.mark.parametrize("apart", [False, True])
def test_static_terms_of_every_kind_with_values_for_each_group(apart, regress):
    h, sizes = panel("own", n=60, groups=4), np.array([0.5, 1.0, 2.0, 3.0])
    (x, group, _, _), periodic = h.rows, gm.Periodic(eta=0.8, period=3, ls=2, harmonics=2)
    shape = sizes[group] / np.cosh(x / 4)
    static = np.outer(shape, shape) + evaluate(periodic.cov(x)) + 0.25 * sizes[group] ** 2
    mean, cov = h.of_y()
    mean, cov = mean + np.tanh(x) + sizes[group], cov + np.equal.outer(group, group) * static
    # The constant of Periodic is a term of its own.
    regress(SimpleNamespace(terms=range(5)), range(1, 5), apart)
    with pm.Model(coords={"g": range(4)}) as model:
        process = (
            h.process() + Fading(size=sizes) + gm.Constant(sigma=sizes / 2, mu=sizes) + periodic
        )
        gm.NoisyGaussMarkov("y", process, x, noise_sigma=h.noise, observed=h.y, **h.arguments())
    assert_allclose(model_logp(model), oracle.logp(h.y, mean, cov), **TIGHT)
    path = cov - np.diag(h.noise**2)
    mean, cov = oracle.lemma1(h.y, mean, cov, mean, path, path)
    assert_allclose(
        gm.conditional_moments({}, model=model).to_dataarray(), [mean, np.diag(cov)], **TIGHT
    )


@pytest.mark.slow
@pytest.mark.parametrize("own", ["matern12", "matern32"])
def test_long_series_with_a_short_memory(own, regress):
    """Whole blocks of neighbouring knots, and columns that fade until they are dropped."""
    rng, x, group = np.random.default_rng(0), np.tile(np.arange(75.0), 3), np.arange(3).repeat(75)
    y = np.where(rng.random(225) < 0.1, np.nan, rng.normal(size=225))
    terms = {"trend": CASES["brownian"], "year": FIXED_SEASON, "own": CASES[own]}
    h = Hierarchy(terms, {"trend": None, "year": None}, At(x, group, {}), y, np.full(225, 0.3), 3)
    regress(h, h.shared)
    logp, gradient = logp_and_gradient(lambda p: logp_from(h, p), values_of(h))
    expected, slopes = jax.value_and_grad(lambda p: dense_logp(h, p))(values_of(h))
    assert_allclose([logp, *map(gradient.get, slopes)], [expected, *slopes.values()], **TIGHT)


def exactly(h, p):
    """The log density, the mean and variance at two points, at 80 digits."""
    number = np.vectorize(mp.mpf, otypes=[object])
    xp = {name: np.vectorize(getattr(mp, name), otypes=[object]) for name in ("exp", "cos")}
    xp, h = SimpleNamespace(**xp, sqrt=mp.sqrt), h.shuffled(np.flatnonzero(~np.isnan(h.y)))
    rows = At(number(h.rows.x), h.rows.group, {k: number(z) for k, z in h.rows.loadings.items()})
    at, own = At(number([3.0, 11.0]), np.array([0, 2]), {}), {}
    for name, case in h.terms.items():
        values = case.parameters | h.changes.get(name, {}) | {scale_of(case): p[name]}
        own[name] = {key: mp.mpf(value) for key, value in values.items()}
    noise = number(h.noise) * p["noise"]
    cov = mp.matrix(h.cov(rows, rows, xp, **own) + np.diag(noise**2))
    inverse, residual = np.array((cov**-1).tolist()), h.y - h.mean(rows, xp, **own)
    cross = h.cov(at, rows, xp, **own)
    return (
        -(mp.log(mp.det(2 * mp.pi * cov)) + residual @ inverse @ residual) / 2,
        h.mean(at, xp, **own) + cross @ inverse @ residual,
        np.diag(h.cov(at, at, xp, **own) - cross @ inverse @ cross.T),
    )


HARD = {
    "tiny noise": (["region", "effect", "slope"], {}, {"noise": 1e-9}),
    "no noise": (["region", "effect", "slope"], {}, {"noise": 0.0}),
    "tiny noise beside a moving term": (["trend", "effect", "own"], {}, {"noise": 1e-10}),
    "two wide starts": (["trend", "site", "own"], {"trend": {"sigma0": 1e8}}, {"site": 1e8}),
    "a wide own start": (["trend", "own"], {k: {"sigma0": 1e8} for k in ("trend", "own")}, {}),
    "a huge shared path": (["region", "year", "own"], {}, {"region": 1e6}),
    "scales of zero": (["trend", "year", "own"], {}, {"trend": 0.0, "year": 0.0, "own": 0.0}),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", HARD)
def test_hard_numbers_against_mpmath(name, regress):
    names, changes, values = HARD[name]
    h = replace(panel(*names, n=24, places=24), changes=changes)
    regress(h, SHARED)
    tied = h
    if values.get("noise") == 0:  # repeats then agree, and add nothing
        h = h.shuffled(np.unique(h.rows.group + 1j * h.rows.x, return_index=True)[1])
        tied = h.shuffled(np.r_[: len(h.y), :8])
    logp, gradient = logp_and_gradient(lambda p: logp_from(tied, p), values_of(tied, **values))
    values = values_of(h, **values)
    with mp.workdps(80):
        expected, *moments = exactly(h, values)
        for key in (key for key in (*names, "noise") if values[key]):
            step = mp.mpf(values[key]) * mp.mpf("1e-20")
            moved = exactly(h, values | {key: values[key] + step})[0]
            slope = float((moved - expected) * 1e20)
            assert_allclose(gradient[key] * values[key], slope, rtol=1e-7, atol=1e-7, err_msg=key)
    assert_allclose(logp, float(expected), rtol=1e-9)
    assert all(np.isfinite(slope).all() for slope in gradient.values())

    changes = {k: changes.get(k, {}) | {scale_of(c): values[k]} for k, c in h.terms.items()}
    if values["noise"]:
        model = replace(h, changes=changes, noise=h.noise * values["noise"]).model()
        asked = {"group": [0, 2], "loadings": dict.fromkeys(h.rows.loadings, 1)}
        found = gm.conditional_moments({}, [3.0, 11.0], model=model, **asked)
        assert_allclose(found.to_dataarray(), np.array(moments, dtype=float), rtol=1e-8)


def test_noise_that_is_zero_only_in_a_draw():
    """Every group's own path starts at 0, so the rows there are repeats of the shared path."""
    x, group = np.tile([0.0, 1, 2], 60), np.arange(60).repeat(3)
    y = np.where(x == 0, 0.3, np.random.default_rng(0).normal(size=180))

    def model_of(y):
        with pm.Model() as model:
            own = gm.BrownianMotion(sigma=0.5, mu0=0, sigma0=0)
            rows = {"noise_sigma": pm.HalfNormal("noise"), "group": group, "observed": y}
            gm.NoisyGaussMarkov(
                "y", gm.Matern12(eta=1, ls=2, name="all") + own, x, shared="all", **rows
            )
        return model

    cov = np.exp(-abs(x[:, None] - x) / 2)
    cov += 0.25 * np.minimum.outer(x, x) * np.equal.outer(group, group)
    once = np.where((x == 0) & (group > 0), np.nan, y)

    def logp_from(p, y=y):
        process = gm.Matern12(eta=1, ls=2, name="all") + gm.BrownianMotion(
            sigma=0.5, mu0=0, sigma0=0
        )
        rows = {"noise_sigma": p["noise"], "group": group, "shared": "all"}
        logp = pm.logp(gm.NoisyGaussMarkov.dist(process, x, **rows), y)
        assert any(v.owner and isinstance(v.owner.op, Regress) for v in ancestors([logp]))
        return logp

    assert_allclose(logp_and_gradient(logp_from, {"noise": 0.0})[0], oracle.logp(once, 0 * x, cov))
    clashing = y + (group == 7) * 0.01
    assert logp_and_gradient(lambda p: logp_from(p, clashing), {"noise": 0.0})[0] == -np.inf
    assert_allclose(gm.conditional_moments({"noise": 0.0}, model=model_of(y)).f_mean, y, atol=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["trend", "year", "effect", "own", "noise"])
@pytest.mark.parametrize("value", [-1.0, np.nan])
def test_an_invalid_value_gives_minus_infinity(name, value, regress):
    h = panel("trend", "year", "effect", "own")
    regress(h, SHARED)
    values = values_of(h, **{name: value})
    assert logp_and_gradient(lambda p: logp_from(h, p), values)[0] == -np.inf


def test_a_yearly_season_that_many_groups_share():
    """Its first days determine it, and are nearly collinear."""
    u, groups, new = np.arange(120.0), 200, np.array([3.3, 50.5, 129, 219])
    x, group = np.tile(u, groups), np.arange(groups).repeat(120)
    y = np.sin(x / 9) + np.random.default_rng(0).normal(0, 0.5, len(x))
    # The mean over the groups holds all that the data say of the shared path.
    mean = y.reshape(groups, -1).mean(axis=0)
    errors = (0.09 * np.exp(-abs(u[:, None] - u) / 5) + 0.16 * np.eye(120)) / groups

    def waves(a, b):
        return sum(np.cos(2 * np.pi * j * (a[:, None] - b) / 365.25) for j in range(1, 7))

    def model_of(eta):
        with pm.Model() as model:
            year = gm.Seasonal(period=365.25, harmonics=6, eta=eta, name="year")
            rows = {"noise_sigma": 0.4, "group": group, "shared": "year", "observed": y}
            gm.NoisyGaussMarkov("y", year + gm.Matern12(eta=0.3, ls=5), x, **rows)
        return model

    inverse = np.linalg.inv(0.64 * waves(u, u) + errors)
    slope = 0.8 * ((np.outer(inverse @ mean, inverse @ mean) - inverse) * waves(u, u)).sum()
    _, gradient = logp_and_gradient(lambda p: pm.logp(model_of(p["eta"])["y"], y), {"eta": 0.8})
    assert_allclose(gradient["eta"], slope, rtol=1e-7)
    found, cross = (
        gm.conditional_moments({}, new, component="year", model=model_of(0.8)),
        waves(new, u),
    )
    assert_allclose(found.f_mean, 0.64 * cross @ inverse @ mean, rtol=1e-7)
    assert_allclose(found.f_var, 3.84 - 0.64**2 * np.diag(cross @ inverse @ cross.T), rtol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("device", ["cpu", "gpu"])
def test_jax_calls_the_kernel_itself_on_a_cpu_and_through_the_host_elsewhere(
    device, regress, monkeypatch
):
    monkeypatch.setattr(jax, "default_backend", lambda: device)
    h = panel("trend", "year", "own")
    regress(h, SHARED)
    size, values = pt.dscalar(), values_of(h)
    function = get_jaxified_graph([size], [logp_from(h, values | {"trend": size})])

    def ours(size):
        return function(size)[0]

    def exact(size):
        return dense_logp(h, values | {"trend": size})

    sizes = jnp.array([0.2, 0.5])
    for way in (jax.value_and_grad, jax.hessian, lambda f: jax.grad(jax.grad(f))):
        assert_allclose(jax.jit(jax.vmap(way(ours)))(sizes), jax.vmap(way(exact))(sizes), rtol=1e-8)
    code = jax.jit(jax.value_and_grad(ours)).lower(0.2).as_text()
    assert ("callback" in code) == (device != "cpu")


def test_one_series_follows_set_data_under_a_compiled_function(regress):
    first, second = (panel("year", "own", n=n, groups=1, seed=n, places=200) for n in (70, 150))
    regress(first, ["year"])
    with pm.Model() as model:
        x, y = pm.Data("x", first.rows.x), pm.Data("data", np.nan_to_num(first.y))
        gm.NoisyGaussMarkov("y", first.process(), x, noise_sigma=0.3, observed=y, shape=x.shape)
        logp = model.compile_logp(mode="FAST_COMPILE")
        pm.set_data({"x": second.rows.x, "data": np.nan_to_num(second.y)})
    expected = oracle.logp(np.nan_to_num(second.y), *second.of_y(0.09 * np.eye(150)))
    assert_allclose(logp({}), expected, **TIGHT)


def test_labels_without_rows_cost_nothing():
    x, group, y = np.arange(9.0), np.array([5, 500, 999] * 3), np.sin(np.arange(9))
    with pm.Model(coords={"g": range(1000)}) as model:
        process = gm.Matern12(eta=1, ls=2, name="all") + gm.Constant(sigma=1)
        rows = {"group": pm.Data("group", group), "group_dim": "g", "shared": "all", "observed": y}
        # A random x leaves only the joint state, which has room for 512 entries.
        gm.NoisyGaussMarkov("y", process, x + pm.Normal("shift"), noise_sigma=0.3, **rows)
    cov = np.exp(-abs(x[:, None] - x) / 2) + np.equal.outer(group, group) + 0.09 * np.eye(9)
    model = pm.do(model, {"shift": 0.0})
    assert_allclose(model_logp(model), oracle.logp(y, 0 * x, cov))
    earlier = model.compile_logp(mode="FAST_COMPILE")
    pm.set_data({"group": group - 1}, model)
    with pytest.raises(ValueError, match="compile it again"):
        earlier({})
    assert_allclose(model_logp(model), oracle.logp(y, 0 * x, cov))


def test_a_slow_model_says_so_and_what_would_help(recwarn):
    x, group = np.random.default_rng(0).uniform(0, 10, 2400), np.arange(400).repeat(6)
    process = gm.Matern32(eta=1, ls=3, name="all") + gm.Matern32(eta=1, ls=1)
    gm.NoisyGaussMarkov.dist(process, x.round(1), noise_sigma=1, group=group, shared="all")
    assert not recwarn
    with pytest.warns(UserWarning, match=r"about \d s for a gradient.*2,400 distinct.*round x"):
        gm.NoisyGaussMarkov.dist(process, x, noise_sigma=1, group=group, shared="all")


def count_passes(monkeypatch):
    calls = []
    for name in ("run_filter", "run_smoother"):
        real = getattr(looped, name)
        monkeypatch.setattr(looped, name, lambda *given, real=real: calls.append(1) or real(*given))
    return calls


def test_a_wide_term_whose_loading_begins_late_takes_few_passes(monkeypatch):
    x = np.arange(1500.0)
    y, late, calls = np.sin(x / 30), (x > 1300) * 1.0, count_passes(monkeypatch)
    with pm.Model():
        level = gm.BrownianMotion(sigma=0.01, mu0=0, sigma0=100)
        effect = gm.BrownianMotion(sigma=0.01, mu0=0, sigma0=1e3, name="law")
        rows = {"noise_sigma": 0.3, "loadings": {"law": late}, "observed": y}
        gm.NoisyGaussMarkov("y", gm.Matern12(eta=1, ls=9) + level + effect, x, **rows)
        found = gm.conditional_moments({}).f_mean
    assert 1 < len(calls) <= 5
    cov = np.exp(-abs(x[:, None] - x) / 9) + 1e4 + 1e-4 * np.minimum.outer(x, x)
    cov += np.outer(late, late) * (1e6 + 1e-4 * np.minimum.outer(x, x))
    assert_allclose(found, y - 0.09 * np.linalg.solve(cov + 0.09 * np.eye(1500), y), atol=1e-6)


def test_groups_are_left_out_of_all_their_families_at_once(regress, monkeypatch):
    h = panel("region", "own", n=120, groups=41)
    h = replace(h, shared={"region": np.arange(41) // 2})
    regress(h, [])
    model, calls = h.model(), count_passes(monkeypatch)
    found = gm.compute_log_likelihood({}, model=model, given="other_groups").y
    assert len(calls) == 3
    rest = (np.where(h.rows.group == g, np.nan, h.y) for g in found.g.values)
    expected = [oracle.logp(h.y, *h.of_y()) - oracle.logp(y, *h.of_y()) for y in rest]
    assert_allclose(found, expected, **TIGHT)
