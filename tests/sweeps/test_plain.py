"""The compiled kernels against the plain run, on seeded random programs."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from pymc_gaussmarkov._sweeps import expr
from pymc_gaussmarkov._sweeps.expr import apply
from pymc_gaussmarkov._sweeps.kernel import run
from pymc_gaussmarkov._sweeps.plain import run_plainly
from pymc_gaussmarkov._sweeps.sweep import UNIFORM, Port, Sweep, adjoint, carried, with_tape
from tests.helpers import mostly_slow

# Each keeps values of ordinary size within it.
STEPS = [
    lambda a, b, c: 0.5 * (a + b),
    lambda a, b, c: 0.5 * (a - b),
    lambda a, b, c: apply("sin", a * b - c),
    lambda a, b, c: apply("cos", 3 * a) * apply("exp", -expr.absolute(b)),
    lambda a, b, c: apply("div", a, 1 + b * b),
    lambda a, b, c: expr.ratio(a, expr.where(expr.less(b, c), 0.0, 1 + c * c)),
    lambda a, b, c: apply("log", 1 + expr.sqrt(0.1 + a * a)) + apply("expm1", -(b * b)),
    lambda a, b, c: expr.switch(expr.at_most(0.1, a), apply("log", a), -b),
    lambda a, b, c: expr.log_density(expr.is_number(a), b),
]


def random_sweep(rng):
    size = int(rng.choice([0, 1, 2, 4, 7]))
    inputs = [Port("a", 2), Port("k", 2, UNIFORM), Port("w", 2, "index")]
    values = [*(value for port in inputs for value in port.read()), *carried(size)]
    for _ in range(rng.integers(5, 60)):
        values.append(
            STEPS[rng.integers(len(STEPS))](*(values[i] for i in rng.integers(len(values), size=3)))
        )

    def some(count):
        return [values[i] for i in rng.integers(len(values) // 2, len(values), size=count)]

    outputs = {Port("rows", 2): some(2), Port("total", 1, UNIFORM): some(1)}
    return Sweep.record(outputs, some(size), reverse=bool(rng.integers(2)), inputs=inputs)


def assert_same(sweep, arrays):
    found, expected = run(sweep, arrays), run_plainly(sweep, arrays)
    for name, values in expected.items():
        assert_allclose(found[name], values, rtol=1e-9, atol=1e-11, err_msg=name)
    return found


@pytest.mark.parametrize("seed", mostly_slow(range(16), 0))
def test_a_random_program_and_its_adjoint(seed):
    rng = np.random.default_rng(seed)
    forward = with_tape(random_sweep(rng))
    backward = adjoint(forward, ("rows", "total"))
    for n in (1, 7, 8, 21):
        shapes = {"a": (2, 2, n), "k": (1, 2, 1), "w": (2, 2, 3)}
        arrays = {name: rng.normal(size=shape) for name, shape in shapes.items()}
        arrays["index"] = np.sort(rng.integers(3, size=n))
        results = assert_same(forward, arrays)
        tape, *seeds = (port.name for port in backward.inputs[3:])
        arrays |= {name: rng.normal(size=results[name.split("_")[1]].shape) for name in seeds}
        assert_same(backward, arrays | {tape: results["tape"]})


@pytest.mark.parametrize("op", ["sin", "cos"])
def test_waves_are_good_at_every_size(op):
    rng = np.random.default_rng(0)
    values = np.r_[
        rng.normal(size=400) * 10 ** rng.uniform(-9, 18, 400), np.pi * np.arange(300) / 2, np.nan
    ]
    sweep = Sweep.record({Port("out"): [apply(op, *Port("a").read())]})
    assert_allclose(
        run(sweep, {"a": values[None, None]})["out"][0, 0], getattr(np, op)(values), rtol=7e-16
    )
