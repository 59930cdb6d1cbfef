"""The compiler by itself, against NumPy loops, mpmath and finite differences."""

import mpmath as mp
import numpy as np
import pytensor.gradient
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from pymc_gaussmarkov._sweeps.expr import apply
from pymc_gaussmarkov._sweeps.kernel import run
from pymc_gaussmarkov._sweeps.op import apply_sweep
from pymc_gaussmarkov._sweeps.sweep import UNIFORM, Port, Sweep, carried
from tests.helpers import INTERPRETED


def elementwise(op, values):
    sweep = Sweep.record({Port("out"): [apply(op, *Port("a").read())]})
    return run(sweep, {"a": np.asarray(values, dtype=float)[None, None]})["out"][0, 0]


@pytest.mark.parametrize("op", ["exp", "expm1", "log"])
def test_polynomials_are_good_to_a_few_units_in_the_last_place(op):
    rng = np.random.default_rng(0)
    if op == "log":
        values = np.concatenate(
            [10 ** rng.uniform(-320, 308, 500), rng.uniform(0.5, 2, 500), [1 + 1e-15]]
        )
    else:
        values = np.concatenate([rng.uniform(-708, 709, 500), rng.uniform(-1, 1, 500) ** 9])
    with mp.workdps(40):
        exact = [float(getattr(mp, op)(value)) for value in values]
    assert_allclose(elementwise(op, values), exact, rtol=7e-16)


@pytest.mark.parametrize("op", ["exp", "expm1", "log"])
def test_special_values_are_numpys(op):
    values = [np.nan, np.inf, -np.inf, -1e300, -800.0, 0.0] + (
        [1.0] if op == "log" else [800.0, 1e300]
    )
    with np.errstate(all="ignore"):
        assert_array_equal(elementwise(op, values), getattr(np, op)(values))


def recurrence(reverse):
    (c,), (a,) = carried(1), Port("a").read()
    (k,), (w,) = Port("k", 1, UNIFORM).read(), Port("w", 1, "index").read()
    c = apply("sin", k * c + a) * w
    return Sweep.record(
        {Port("rows"): [c], Port("total", 1, UNIFORM): [c * c]}, [c], reverse=reverse
    )


@pytest.mark.parametrize("reverse", [False, True])
def test_every_length_and_a_batch_match_a_plain_loop(reverse):
    rng = np.random.default_rng(1)
    for n in [*range(1, 42), 1000]:
        a, k, w, index = (
            rng.normal(size=(3, 1, n)),
            0.5,
            rng.uniform(size=(3, 1, 4)),
            rng.integers(4, size=n),
        )
        result = run(
            recurrence(reverse), {"a": a, "k": np.full((1, 1, 1), k), "w": w, "index": index}
        )
        c, expected = 0, np.empty((3, n))
        for i in range(n)[:: -1 if reverse else 1]:
            expected[:, i] = c = np.sin(k * c + a[:, 0, i]) * w[:, 0, index[i]]
        assert_allclose(result["rows"][:, 0], expected, atol=1e-14)
        assert_allclose(result["total"].ravel(), (expected**2).sum(axis=1))


@pytest.mark.parametrize("order", [1, 2])
def test_adjoints_match_finite_differences(order):
    rng = np.random.default_rng(2)
    index = np.concatenate([np.zeros(17, dtype=int), rng.integers(3, size=10)])

    def function(a, k, w):
        rows, total = apply_sweep(
            recurrence(False), {"a": a, "k": k, "w": w, "index": index}, "rows", "total"
        )
        cost = (rows**3).sum() + total.sum()
        return cost if order == 1 else sum((g**2).sum() for g in pytensor.grad(cost, [a, k, w]))

    point = [rng.normal(size=(2, 1, 27)), np.full((1, 1, 1), 0.5), rng.uniform(size=(1, 1, 3))]
    pytensor.gradient.verify_grad(function, point, rng=rng, n_tests=1, mode=INTERPRETED)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"index": np.array([0, 2, 0])}, "out of range"),
        ({"index": np.array([0, -1, 0])}, "out of range"),
        ({"index": np.array([0, 1])}, "one entry per row"),
        ({"k": np.ones((1, 1, 2))}, "one entry per row"),
        ({"w": np.ones((3, 1, 2))}, "one entry per row"),
    ],
)
def test_shapes_and_indices_are_checked_before_the_loop(change, message):
    arrays = {
        "a": np.ones((2, 1, 3)),
        "k": np.ones((1, 1, 1)),
        "w": np.ones((1, 1, 2)),
        "index": np.zeros(3, int),
    }
    with pytest.raises(ValueError, match=message):
        run(recurrence(False), arrays | change)
