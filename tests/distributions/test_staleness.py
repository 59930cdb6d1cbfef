"""What is decided as a variable is built is still right after its model changes, or is refused."""

import numpy as np
import pymc as pm
import pytest
from numpy.testing import assert_allclose
from pymc.model.transform.optimization import freeze_dims_and_data

import pymc_gaussmarkov as gm
from tests import oracle
from tests.helpers import INTERPRETED, evaluate, model_logp
from tests.latent import linearised, random_point
from tests.small import X, Y, noisy, smoothed

PLACES, GROUP = np.tile([0.0, 1, 2], 60), np.arange(60).repeat(3)
VALUES, SAME = np.random.default_rng(0).normal(size=180), np.equal.outer(GROUP, GROUP)


def rough(x):
    return np.exp(-abs(np.subtract.outer(x, x)) / 2)


def around_a_known_start():
    return gm.Matern12(eta=1, ls=2, name="all") + gm.BrownianMotion(sigma=1, mu0=0, sigma0=0)


@pytest.mark.slow
def test_a_latent_panel_that_is_moved_onto_its_start():
    with pm.Model() as model:
        rows = {"x": pm.Data("x", PLACES + 1), "group": GROUP, "shared": "all"}
        gm.GaussMarkov("f", around_a_known_start(), **rows, centered=False)
        pm.set_data({"x": PLACES})
    root = linearised(model, "f", random_point(model))[1]
    assert_allclose(
        root @ root.T, rough(PLACES) + SAME * np.minimum.outer(PLACES, PLACES), atol=1e-9
    )


def test_a_noise_that_is_set_to_zero():
    x = np.where((PLACES == 0) & (GROUP > 0), 3, PLACES)
    with pm.Model() as model:
        noisy(
            around_a_known_start(),
            x,
            VALUES,
            noise_sigma=pm.HalfNormal("s"),
            group=GROUP,
            shared="all",
        )
    expected = oracle.logp(VALUES, 0 * x, rough(x) + SAME * np.minimum.outer(x, x))
    assert_allclose(model_logp(pm.do(model, {"s": 0.0})), expected)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:Skipping")
def test_other_rows_under_a_jax_function_give_no_old_number():
    with pm.Model() as model:
        process = gm.Matern12(eta=pm.HalfNormal("eta"), ls=2, name="all") + gm.Matern12(eta=1, ls=2)
        noisy(process, pm.Data("x", PLACES), VALUES, noise_sigma=1, group=GROUP, shared="all")
        logp, point = model.compile_logp(model["y"], mode="JAX"), {"eta_log__": np.array(0.0)}
        cov = rough(PLACES) * (1 + SAME) + np.eye(180)
        assert_allclose(logp(point), oracle.logp(VALUES, 0 * PLACES, cov))
        pm.set_data({"x": 5 * PLACES})
    assert not np.isfinite(logp(point))


@pytest.mark.parametrize(
    "ask",
    [
        model_logp,
        lambda model: model_logp(freeze_dims_and_data(model)),
        lambda model: gm.conditional_moments({}, model=model),
        lambda model: pm.draw(model["y"], mode=INTERPRETED),
    ],
)
def test_levels_that_are_replaced_are_refused(ask):
    with pm.Model() as model:
        shared = {"r": pm.Data("levels", [0, 0, 1, 1])}
        noisy(gm.Matern12(eta=1, ls=2, name="r"), group=np.arange(4), shared=shared)
    cov = rough(X) * np.kron(np.eye(2), np.ones((2, 2))) + 0.05**2 * np.eye(4)
    assert_allclose(model_logp(model), oracle.logp(Y, 0 * X, cov))
    pm.set_data({"levels": [0, 1, 0, 1]}, model=model)
    with pytest.raises(ValueError, match=r"shared\['r'\] has changed"):
        ask(model)


@pytest.mark.parametrize(
    "ask",
    [
        lambda model: gm.conditional_moments({"b": 2.0}, [2.5], model=model),
        lambda model: gm.compute_log_likelihood({"b": 2.0}, model=model),
        lambda model: pm.draw(model["f"], mode=INTERPRETED),
    ],
)
def test_a_stand_in_is_never_conditioned_on(ask):
    gap = np.where(X == 2.5, np.nan, 0)
    with pm.Model() as model:
        noisy(offset=pm.Normal("b") * (X + gap), observed=Y + gap)
        gm.conditional("f", "y", X)
    with (
        pm.observe(model, {"y": Y}) as observed,
        pytest.raises(ValueError, match="a row that lacks its x, group, noise, offset"),
    ):
        ask(observed)


@pytest.mark.slow
@pytest.mark.parametrize(("x", "group"), [(2, None), (None, "c"), (None, None)])
def test_a_stand_in_is_never_outside_the_domain(x, group):
    path, y = gm.BrownianMotion(sigma=1, mu0=0, sigma0=1, x0=[5, 0, 9]), np.append(Y[:3], np.nan)
    with pm.Model(coords={"g": list("abc")}) as model:
        noisy(path, [5, 6, 0, x], y, noise_sigma=1, group=[*"aab", group], group_dim="g")
    cov = np.array([[2, 1, 0], [1, 3, 0], [0, 0, 2.0]])
    assert_allclose(model_logp(model), oracle.logp(Y[:3], np.zeros(3), cov))
    found = gm.conditional_moments({}, model=model)
    assert_allclose(found.x, [5, 6, 0, np.nan if x is None else x])
    assert np.isnan(found.f_mean[3])


def test_a_stand_in_is_not_counted_in_an_error():
    with pytest.raises(ValueError, match="x has 1 value before"), pm.Model():
        noisy(
            gm.BrownianMotion(sigma=1, mu0=0, sigma0=1),
            [-1, 2, 3, 4],
            [1, 2, 3, None],
            group=[0, 0, 0, None],
        )


@pytest.mark.parametrize("mode", [INTERPRETED, "FAST_COMPILE"])
def test_a_conditional_under_eval(mode):
    with pm.Model() as model:
        noisy(offset=pm.Normal("b"))
        gm.conditional("f", "y", X)
    assert_allclose(pm.do(model, {"b": 1.0})["f"].eval(mode=mode), smoothed(Y - 1), atol=0.3)
    assert_allclose(evaluate(pm.do(model, {"b": 0.0, "y": -Y})["f"]), smoothed(-Y), atol=0.3)
    with pytest.raises(ValueError, match=r"pm\.observe has since given other data"):
        pm.observe(model, {"y": -Y})["f"].eval(mode=mode)
