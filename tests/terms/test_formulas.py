"""A formula means what it means in the rest of PyMC."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from numpy.testing import assert_allclose
from scipy.special import expit

import pymc_gaussmarkov as gm
from tests import oracle
from tests.helpers import draws_of, logp_and_gradient
from tests.small import X, Y, noisy, smoothed

FAR = np.array([-900.0, -2.0, 0.5, 900.0])
COV = np.exp(-abs(FAR[:, None] - FAR)) + 0.25 * np.eye(4)

# Each formula of z = x − c, with its value and its slope in z.
FORMULAS = {
    "logistic": (lambda z: 1 / (1 + pt.exp(-z)), expit, lambda z: expit(z) * expit(-z)),
    "odds": (lambda z: pt.exp(z) / (1 + pt.exp(z)), expit, lambda z: expit(z) * expit(-z)),
    "softplus": (lambda z: pt.log(1 + pt.exp(z)), lambda z: np.logaddexp(0, z), expit),
    "log of exp": (lambda z: pt.log(pt.exp(z)), lambda z: z, np.ones_like),
    "log of a sum": (
        lambda z: pt.log(pt.exp(z) + pt.exp(z / 2)),
        lambda z: np.logaddexp(z, z / 2),
        lambda z: 0.5 + 0.5 * expit(z / 2),
    ),
    "complement": (
        lambda z: pt.log(1 - pt.sigmoid(z)),
        lambda z: -np.logaddexp(0, z),
        lambda z: -expit(z),
    ),
    "branch": (
        lambda z: pt.switch(z > 0, pt.sqrt(z), 0.0),
        lambda z: np.sqrt(z.clip(0)),
        lambda z: (z > 0) / (2 * np.sqrt(abs(z))),
    ),
    "booleans": (lambda z: 1.0 * ((z > -5) + (z > 0)), lambda z: 1.0 * (z > -5), np.zeros_like),
}


def rough(a, b):
    return pt.exp(-abs(a - b))


def subclass(formula):
    class Shifted(gm.Process):
        c: float

        def mean(self, x):
            return formula(x - self.c)

        def transition(self, x, x_next):
            return rough(x, x_next), -pt.expm1(-2 * (x_next - x))

        def state_cov(self, x):
            return 1.0

    return Shifted


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["custom", pytest.param("subclass", marks=pytest.mark.slow)])
@pytest.mark.parametrize("name", FORMULAS)
def test_a_mean_and_its_gradient(name, kind):
    formula, value, slope = FORMULAS[name]

    def process(c):
        return (
            gm.CustomProcess(lambda x: formula(x - c), rough)
            if kind == "custom"
            else subclass(formula)(c=c)
        )

    def logp_from(p):
        return pm.logp(gm.NoisyGaussMarkov.dist(process(p["c"]), FAR, noise_sigma=0.5), Y)

    logp, gradient = logp_and_gradient(logp_from, {"c": 0.2})
    mean = value(FAR - 0.2)
    assert_allclose(logp, oracle.logp(Y, mean, COV))
    assert_allclose(gradient["c"], -slope(FAR - 0.2) @ np.linalg.solve(COV, Y - mean))


@pytest.mark.slow
def test_a_formula_of_a_subclass_parameter_for_each_group():
    process = subclass(FORMULAS["softplus"][0])(c=np.array([-1000.0, 1000.0]))
    with pm.Model():
        noisy(process, observed=np.full(4, np.nan), group=[0, 1, 0, 1])
        assert_allclose(gm.conditional_moments({}).f_mean, [1000, 0, 1002.5, 0])


def test_helpers_evaluate_parameters_and_offsets_as_pymc_does():
    with pm.Model():
        k = pm.Normal("k")
        process = gm.Matern12(
            eta=pt.exp(2 * k) / (1 + pt.exp(2 * k)), ls=pt.log(1 + pt.exp(2 * k)) / 400
        )
        noisy(process, offset=pt.log(1 + pt.exp(k * (X - 0.5))) / 400)
        assert_allclose(
            gm.conditional_moments({"k": 400.0}).f_mean, smoothed(Y - (X - 0.5).clip(0))
        )


def test_a_formula_of_data_is_not_refused_for_an_overflow():
    with pm.Model():
        noisy(offset=pt.log(1 + pt.exp(1000 * pm.Data("z", X - 0.5))) / 1000)
        assert_allclose(gm.conditional_moments({}).f_mean, smoothed(Y - (X - 0.5).clip(0)))


def test_a_stable_form_that_spans_a_part_without_x():
    def logp_from(p):
        process = gm.CustomProcess(
            lambda x: pt.log(pt.exp(p["c"] * x) + pt.exp(p["c"] * 0.1)), rough
        )
        return pm.logp(gm.NoisyGaussMarkov.dist(process, FAR, noise_sigma=0.5), Y)

    logp = logp_and_gradient(logp_from, {"c": 9000.0})[0]
    assert_allclose(logp, oracle.logp(Y, 9000 * FAR.clip(0.1), COV))


def test_an_offset_whose_shape_depends_on_the_draw():
    draws = draws_of(b=(("chain", "draw", "k"), np.array([[[1.0, -2, 0.5], [-1, -1, 3]]])))
    with pm.Model():
        b = pm.Normal("b", shape=3)
        noisy(offset=b[b > 0].sum() * X)
        assert_allclose(
            gm.conditional_moments(draws).f_mean[0], [smoothed(Y - k * X) for k in (1.5, 3)]
        )


def test_a_function_whose_shape_depends_on_x_is_refused():
    jumps = pt.constant([0.5, 2.0])
    with pytest.raises(ValueError, match=r"size depends on x.*pt\.switch"), pm.Model():
        noisy(gm.CustomProcess(lambda x: jumps[jumps < x].sum(), rough))
    with pm.Model():
        noisy(
            gm.CustomProcess(lambda x: pt.switch(jumps < x, jumps, 0).sum(), rough),
            observed=Y * np.nan,
        )
        assert_allclose(gm.conditional_moments({}).f_mean, [0, 0.5, 2.5, 2.5])
