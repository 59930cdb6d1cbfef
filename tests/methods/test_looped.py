"""The looped kernels against the plain filter and adjoint, and those against dense matrices."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from pymc_gaussmarkov._distributions.random_variable import spec_and_inputs
from pymc_gaussmarkov._distributions.validity.rows import typical_draw
from pymc_gaussmarkov._methods.looped import plain
from pymc_gaussmarkov._methods.looped import plan as p
from pymc_gaussmarkov._methods.looped.kernels import BACKWARD, FILTER, FORWARD, kernel
from pymc_gaussmarkov._methods.looped.tables import Tables
from tests import oracle
from tests.hierarchy import example

H = example()
SEEDS = np.random.default_rng(0).normal(size=(2, len(H.y)))


@pytest.fixture(scope="module")
def arrays():
    spec, inputs = spec_and_inputs(H.model()["y"])
    tables = Tables(spec.process, H.rows.x, H.rows.group)
    table = tables.table(typical_draw(spec, inputs))[0]
    return table, tables.plan({p.CENTRED: 1}), tables.places, tables.order.sort(H.y)


def rows_of(table, plan, places):
    return [plain.read_row(c, plan, own) for c, own in zip(table.T, places.T, strict=True)]


def plain_adjoints(table, plan, places, y):
    bars, y_bar = plain.backward(rows_of(table, plan, places), y, *SEEDS)
    columns = zip(bars, table.T, places.T, strict=True)
    return np.array([plain.pull_row(bar, c, plan, own) for bar, c, own in columns]).T, y_bar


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


@pytest.mark.parametrize("factored", [0, 1, 2], ids=["covariance", "both", "factored"])
def test_the_kernels_are_the_plain_filter_and_adjoint(arrays, factored):
    table, plan, places, y = arrays
    given = table[None], y[None, None]
    result, tape = kernel(FILTER, FORWARD)(*given, plan, places, np.array([factored]))
    assert tape[0, :, -1, 0].tolist() == [factored > 0, factored > 1]
    assert_allclose(result[0], plain.forward(rows_of(table, plan, places), y)[:2], rtol=1e-9)

    table_bar, y_bar = kernel(FILTER, BACKWARD)(*given, tape, SEEDS[None], plan, places)
    expected = plain_adjoints(*arrays)
    assert_allclose(table_bar[0, p.NOISE :], expected[0][p.NOISE :], rtol=1e-8, atol=1e-8)
    assert_allclose(y_bar[0, 0], expected[1], rtol=1e-8, atol=1e-10)
