"""``gm.conditional`` conditions on what the model holds when it is drawn."""

import numpy as np
import pymc as pm
import pytest
from numpy.testing import assert_allclose

import pymc_gaussmarkov as gm
from pymc_gaussmarkov._support.compat import PYMC_6
from tests.helpers import INTERPRETED
from tests.small import X, Y, noisy, predictive_mean, smoothed

Z = np.array([2.0, -3.0, 4.0, -1.0])
CLOSE = {"atol": 0.03}


def with_covariate(z=Z, y=Y + 2 * Z):
    with pm.Model() as model:
        effect = pm.Deterministic(
            "effect", pm.Normal("b") * pm.Normal("z", 0, 3, shape=4, observed=z)
        )
        noisy(offset=effect, observed=y)
        gm.conditional("f", "y", X)
    return model


@pytest.mark.slow
def test_an_observed_covariate_keeps_its_values():
    assert_allclose(predictive_mean(with_covariate(), b=2.0), smoothed(Y), **CLOSE)


@pytest.mark.filterwarnings("ignore:Data in z contains missing values")
def test_an_imputed_covariate_comes_from_the_data_and_the_trace():
    model = with_covariate(np.where(Z == 4, np.nan, Z))
    assert_allclose(predictive_mean(model, b=2.0, z_unobserved=[4.0]), smoothed(Y), **CLOSE)


@pytest.mark.slow
@pytest.mark.parametrize("first", [None, -Y])
def test_a_later_observe_is_followed_and_the_original_is_not_touched(first):
    model = with_covariate(None if first is None else -Z, first)
    observed = pm.observe(model, {"y": Y + 2 * Z, "z": Z})
    with model:  # the context must not matter
        assert_allclose(predictive_mean(observed, b=2.0), smoothed(Y), **CLOSE)
    if first is not None:
        assert_allclose(predictive_mean(model, b=2.0), smoothed(2 * Z - Y), **CLOSE)
    assert_allclose(observed.initial_point()["f"], smoothed(Y + 2 * Z))


def test_a_copy_that_is_not_at_hand_is_refused():
    copies = [pm.observe(with_covariate(y=-Y), {"y": Y + 2 * Z})]
    with pytest.raises(
        ValueError,
        match=r"draw it with pm\.draw or pm\.sample_posterior_predictive inside `with model:`",
    ):
        pm.draw(copies[0]["f"], mode=INTERPRETED)
    copies.append(pm.do(copies[0], {"b": 2.0}))
    with copies[1]:
        drawn = pm.draw(copies[1]["f"], 100, random_seed=1, mode=INTERPRETED)
    assert_allclose(drawn.mean(axis=0), smoothed(Y), **CLOSE)


def test_an_intervention_is_followed():
    model = pm.do(with_covariate(), {"z": Z / 2})
    assert_allclose(predictive_mean(model, b=4.0), smoothed(Y), **CLOSE)


def test_a_prior_that_reads_an_observed_variable_is_not_drawn_again():
    with pm.Model() as model:
        noisy(offset=pm.Normal("level", pm.Normal("z", observed=0.0), 10), observed=Y + 5)
        gm.conditional("f", "y", X)
    if PYMC_6:
        assert_allclose(predictive_mean(model, level=5.0), smoothed(Y), **CLOSE)
    else:
        with pytest.raises(
            ValueError, match="'level', whose prior reads the observed variable 'z'"
        ):
            predictive_mean(model, level=5.0)


def test_replaced_data_behind_an_observed_covariate_is_refused():
    with pm.Model() as model:
        noisy(offset=pm.Normal("b") * pm.Normal("z", observed=pm.Data("data", Z)))
        gm.conditional("f", "y", X)
        pm.set_data({"data": -Z})
    with pytest.raises(ValueError, match="'data' has changed since 'y' was built"):
        predictive_mean(model, b=1.0)
