"""The looped kernels against the plain filter and adjoint, and those against dense matrices."""

import jax
import jax.numpy as jnp
import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from numpy.testing import assert_allclose

import pymc_gaussmarkov as gm
from pymc_gaussmarkov._distributions.random_variable import spec_and_inputs
from pymc_gaussmarkov._distributions.validity.rows import typical_draw
from pymc_gaussmarkov._kernels.loops import plan as p
from pymc_gaussmarkov._kernels.loops.plan import ALIKE
from pymc_gaussmarkov._methods.looped import plain
from pymc_gaussmarkov._methods.looped.entry_points import LoopArguments, run_filter, run_gradient
from pymc_gaussmarkov._methods.looped.op import Loop
from pymc_gaussmarkov._methods.looped.tables import Tables
from tests import oracle
from tests.helpers import logp_and_gradient, prefer
from tests.hierarchy import example

H = example()
SEEDS = np.random.default_rng(0).normal(size=(2, len(H.y)))


@pytest.fixture(scope="module")
def arrays():
    spec, inputs = spec_and_inputs(H.model()["y"])
    tables = Tables(spec.process, H.rows.x, H.rows.group)
    table = tables.table(typical_draw(spec, inputs))[0]
    y = tables.order.sort(H.y)
    return table, tables.whole(table[None], y, {p.CENTRED: 1}).plan, tables.places, y


def rows_of(table, plan, places):
    return [plain.read_row(c, plan, own) for c, own in zip(table.T, places.T, strict=True)]


def plain_adjoints(table, plan, places, y):
    bars, y_bar = plain.backward(rows_of(table, plan, places), y, *SEEDS)
    columns = zip(bars, table.T, places.T, strict=True)
    return np.array([plain.row_pullback(bar, c, plan, own) for bar, c, own in columns]).T, y_bar


def test_the_plain_filter_is_lemma_1(arrays):
    *model, y = arrays
    v, S = (values[~np.isnan(y)] for values in plain.forward(rows_of(*model), y)[:2])
    assert_allclose(-0.5 * (np.log(2 * np.pi * S) + v**2 / S).sum(), oracle.logp(H.y, *H.of_y()))


def test_the_plain_adjoint_is_the_difference_of_the_plain_filter(arrays):
    table, plan, places, y = arrays
    way = np.random.default_rng(1).normal(0, 1e-7, (len(table) + 1, len(y)))

    def objective(step):
        rows = rows_of(table + step[:-1], plan, places)
        return (SEEDS * plain.forward(rows, y + step[-1])[:2]).sum()

    expected = (objective(way) - objective(-way)) / 2
    assert_allclose((np.vstack(plain_adjoints(*arrays)) * way).sum(), expected, rtol=1e-6)


@pytest.mark.parametrize("factored", [0, 1, 99], ids=["covariance", "both", "factored"])
def test_the_kernels_are_the_plain_filter_and_adjoint(arrays, factored):
    table, plan, places, y = arrays
    given = LoopArguments(varying=table[None], data=y[None, None], seed=SEEDS[None], plan=plan)
    given = given._replace(places=places, series=0 * places)
    result, table_bar, y_bar = run_gradient(given._replace(tape=[[[factored]]]))
    # Another form rounds differently.
    assert np.array_equal(result, run_filter(given)) == (not factored)
    assert_allclose(result[0], plain.forward(rows_of(table, plan, places), y)[:2], rtol=1e-9)
    expected = plain_adjoints(*arrays)
    assert_allclose(table_bar[0, p.NOISE :], expected[0][p.NOISE :], rtol=1e-8, atol=1e-8)
    assert_allclose(y_bar[0, 0], expected[1], rtol=1e-8, atol=1e-10)


def level_and_season(p, harmonics=2):
    level = gm.BrownianMotion(sigma=p["wander"], mu=p["drift"], mu0=0, sigma0=2)
    return level + gm.Seasonal(period=p["period"], harmonics=harmonics, eta=1, sigma=0.1)


def loops_in(graph):
    nodes = {variable.owner for variable in pytensor.graph.ancestors([graph]) if variable.owner}
    return [node for node in nodes if isinstance(node.op, Loop)]


VALUES = {"wander": 0.3, "drift": 0.1, "period": 11.3}


@pytest.mark.slow
@pytest.mark.parametrize("steps", [[1.0], [1.0, 1.0, 1.0, 3.0, 0.0]], ids=["one", "three"])
def test_transitions_by_distinct_step(steps):
    rng = np.random.default_rng(0)
    x, y = rng.choice(steps, 150).cumsum(), rng.normal(size=150)

    def dense(p):
        first, gaps = np.minimum.outer(x, x), np.subtract.outer(x, x) * 2 * np.pi / p["period"]
        season = (1 + 0.01 * first) * (jnp.cos(gaps) + jnp.cos(2 * gaps))
        cov = 4 + p["wander"] ** 2 * first + season + 0.25 * np.eye(150)
        return jax.scipy.stats.multivariate_normal.logpdf(y, p["drift"] * x, cov)

    def ours(p):
        logp = pm.logp(gm.NoisyGaussMarkov.dist(level_and_season(p), x, noise_sigma=0.5), y)
        (loop,) = loops_in(logp)
        assert LoopArguments(*loop.inputs).plan.data[0, ALIKE]
        return logp

    logp, gradient = logp_and_gradient(ours, VALUES)
    expected, slopes = jax.value_and_grad(dense)(VALUES)
    assert_allclose([logp, *map(gradient.get, slopes)], [expected, *slopes.values()], rtol=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize("groups", [1, 500], ids=["too long to keep", "many stretches"])
def test_long_data_against_the_unrolled_filter(groups, monkeypatch):
    rng, n = np.random.default_rng(1), 100_000
    x, y, group = rng.uniform(0, n / groups, n), rng.normal(size=n), rng.integers(groups, size=n)

    def logp_from(p):
        process = gm.Matern32(eta=p["eta"], ls=p["ls"]) + gm.Matern12(eta=1, ls=3 * p["ls"])
        return pm.logp(gm.NoisyGaussMarkov.dist(process, x, noise_sigma=0.5, group=group), y)

    values = {"eta": 0.7, "ls": 2.0}
    assert not loops_in(logp_from(values))
    expected = logp_and_gradient(logp_from, values)
    monkeypatch.setattr("pymc_gaussmarkov._terms.terms.UNROLLED_STATES", 0)
    assert loops_in(logp_from(values))
    found = logp_and_gradient(logp_from, values)
    assert_allclose(*([logp, *slopes.values()] for logp, slopes in (found, expected)), rtol=1e-9)


def test_the_graph_does_not_grow_with_the_terms(monkeypatch):
    prefer(monkeypatch, min)

    def nodes(count):
        s, rng = pt.dvector(), np.random.default_rng(0)
        terms = (gm.Matern12(eta=s[i], ls=2, name=f"t{i}") for i in range(count))
        loadings = {f"t{i}": rng.normal(size=9) for i in range(count)}
        dist = gm.NoisyGaussMarkov.dist(sum(terms), range(9), noise_sigma=1, loadings=loadings)
        return len(list(pytensor.graph.ancestors([pt.grad(pm.logp(dist, np.ones(9)), s)])))

    assert nodes(100) == nodes(10)
