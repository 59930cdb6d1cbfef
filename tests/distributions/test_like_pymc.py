"""The distributions do what PyMC's own do."""

import pickle

import cloudpickle
import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from pymc.distributions.shape_utils import change_dist_size
from pymc.model.fgraph import clone_model
from pymc.model.transform.optimization import freeze_dims_and_data

import pymc_gaussmarkov as gm
from tests import oracle
from tests.helpers import INTERPRETED, evaluate, mostly_slow

CASE = oracle.CASES["brownian"]
X, Y, _ = oracle.messy_data()
FULL = np.nan_to_num(Y)
POINT = {"sigma_log__": np.log(0.5)}


def dense_logp(x=X, y=Y, sigma=0.5):
    return oracle.logp(y, CASE.m(x), CASE.C(x, x, sigma=sigma) + 0.09 * np.eye(len(x)))


def build(x=X, y=Y, data=False, **kwargs):
    with pm.Model() as model:
        if data:
            x, y = pm.Data("x", x), None if y is None else pm.Data("y_data", y)
        process = CASE.process(sigma=pm.HalfNormal("sigma"))
        gm.NoisyGaussMarkov("y", process, x, noise_sigma=0.3, observed=y, **kwargs)
    return model


def likelihood(model, point=POINT):
    logp = model.logp(model["y"])
    return model.compile_fn(
        logp, inputs=model.value_vars, on_unused_input="ignore", mode="FAST_COMPILE"
    )(point)


def test_missing_values_stay_in_one_observed_variable():
    model = build()
    assert [rv.name for rv in model.basic_RVs] == ["sigma", "y"]
    assert isinstance(model["y"].owner.op, gm.NoisyGaussMarkov)
    assert_allclose(likelihood(model), dense_logp())


@pytest.mark.slow
def test_draws_have_the_prior_law_and_follow_the_seed():
    dist = gm.NoisyGaussMarkov.dist(CASE.process(), X, noise_var=0.5, offset=X, size=(100, 200))
    draws = pm.draw(dist, random_seed=1)
    assert draws.shape == dist.type.shape == (100, 200, len(X))
    oracle.assert_draws_match(
        draws.reshape(-1, len(X)), CASE.m(X) + X, CASE.C(X, X) + 0.5 * np.eye(len(X))
    )
    again = pm.draw(dist, 2, random_seed=1)
    assert_array_equal(again[0], draws)
    assert not np.any(again[1] == draws)


def test_batches_resize_and_give_one_logp_each():
    dist = gm.NoisyGaussMarkov.dist(CASE.process(sigma=0.5), X, noise_sigma=0.3, shape=(3, len(X)))
    bigger = change_dist_size(dist, 2, expand=True)
    values = np.stack([[Y, FULL, 2 * Y], [-Y, Y + 1, FULL]])
    assert bigger.type.shape == values.shape
    assert_allclose(
        evaluate(pm.logp(bigger, values)), [[dense_logp(y=y) for y in row] for row in values]
    )
    assert_allclose(evaluate(pm.logp(dist, Y)), [dense_logp()] * 3, strict=True)
    assert_allclose(likelihood(build(y=values[0])), sum(dense_logp(y=y) for y in values[0]))
    with pytest.raises(ValueError, match="batch dims"):
        gm.conditional_moments({"sigma": 1}, model=build(y=values[0]))


def test_the_initial_point_is_the_prior_mean():
    assert_allclose(build(y=None, size=2).initial_point()["y"], [CASE.m(X)] * 2)


def test_the_prior_predictive_keeps_the_data_beside_its_draws():
    with build():
        prior = pm.sample_prior_predictive(50, random_seed=1)
    assert prior.prior_predictive.y.shape == (1, 50, len(X))
    assert_array_equal(prior.observed_data.y, Y)


@pytest.mark.slow
def test_set_data_reaches_a_compiled_function_at_any_length_and_order():
    model = build(y=FULL, data=True)
    logp = model.compile_logp(model["y"])
    assert_allclose(logp(POINT), dense_logp(y=FULL))
    for rows in (np.arange(21)[::-1], np.argsort(X)[:9], np.arange(30) % 21, [3]):
        pm.set_data({"x": X[rows], "y_data": FULL[rows]}, model=model)
        assert_allclose(logp(POINT), dense_logp(X[rows], FULL[rows]))
    assert pm.draw(model["y"], random_seed=1, mode="FAST_COMPILE").shape == (1,)
    assert_allclose(likelihood(freeze_dims_and_data(model)), dense_logp(X[[3]], FULL[[3]]))
    pm.set_data({"x": [-5.0]}, model=model)
    assert logp(POINT) == -np.inf
    with pytest.raises(ValueError, match="outside the process's domain"):
        pm.draw(model["y"], random_seed=1, mode="FAST_COMPILE")
    pm.set_data({"x": X[:5], "y_data": FULL}, model=model)
    with pytest.raises(ValueError, match="one entry per row"):
        logp(POINT)


@pytest.mark.parametrize("name", mostly_slow(["brownian", "custom"], "brownian"))
def test_do_observe_clone_and_pickle(name):
    case, scale = oracle.CASES[name], "scale" if name == "custom" else "sigma"
    with pm.Model() as model:
        gm.NoisyGaussMarkov(
            "y", case.process(**{scale: pm.HalfNormal("sigma")}), X, noise_sigma=0.3
        )
    observed = pm.observe(model, {"y": Y})
    noise = 0.09 * np.eye(len(X))
    expected = oracle.logp(Y, case.m(X), case.C(X, X, **{scale: 0.5}) + noise)
    mean, _ = oracle.posterior(case, X, Y, noise, np.array([4.0]), **{scale: 0.5})
    for copy in (observed, clone_model(observed), pickle.loads(cloudpickle.dumps(observed))):
        assert_allclose(likelihood(copy), expected)
        assert_allclose(gm.conditional_moments({"sigma": 0.5}, 4.0, model=copy).f_mean, mean)
    fixed = pm.do(observed, {"sigma": 0.5})
    assert_allclose(likelihood(fixed, {}), expected)
    assert_allclose(gm.conditional_moments({}, 4.0, model=fixed).f_mean, mean)


def test_names_in_the_repr_and_the_graph():
    model = build()
    terms = "BrownianMotion(mu=0.2, sigma=sigma, mu0=0.4, sigma0=1.3, x0=-1)"
    assert f"y ~ NoisyGaussMarkov({terms}, noise_sigma=0.3)" in model.str_repr()
    assert r"\operatorname{NoisyGaussMarkov}" in model.str_repr(formatting="latex")
    source = pm.model_to_graphviz(model).source
    assert "NoisyGaussMarkov" in source
    assert "sigma -> y" in source


@pytest.mark.slow
def test_advi_finds_the_posterior():
    grid = np.linspace(0.01, 3, 300)
    weights = np.exp([dense_logp(sigma=s) - s**2 / 2 for s in grid])
    with build():
        fit = pm.fit(
            3000, obj_optimizer=pm.adam(learning_rate=0.01), random_seed=1, progressbar=False
        )
    assert fit.mean.eval()[0] == pytest.approx(np.average(np.log(grid), weights=weights), abs=0.15)


@pytest.mark.slow
@pytest.mark.parametrize("bad", [-1.0, np.nan, np.inf, -np.inf, 1e200])
@pytest.mark.parametrize("name", ["brownian", "ou", "matern52", "underdamped", "loose_bridge"])
def test_an_invalid_value_gives_minus_infinity(name, bad):
    case = oracle.CASES[name]
    scales = [k for k in case.parameters if k in ("sigma", "sigma0", "sigma1", "eta")]
    positive = [k for k in case.parameters if k in ("theta", "ls", "period", "quality")]
    inputs = {key: pt.dscalar(key) for key in [*case.parameters, "noise"]}
    process = case.build(**{key: inputs[key] for key in case.parameters})
    logp = pm.logp(gm.NoisyGaussMarkov.dist(process, X, noise_sigma=inputs["noise"]), Y)
    function = pytensor.function(list(inputs.values()), logp, mode=INTERPRETED)
    for key in ["noise", *scales, *(positive if bad != 1e200 else [])]:
        with np.errstate(all="ignore"):
            assert function(**case.parameters | {"noise": 0.3, key: bad}) == -np.inf, key


def test_an_offset_that_is_not_a_number_is_not_taken_for_missing_data():
    offset = pt.dvector()
    logp = pm.logp(gm.NoisyGaussMarkov.dist(CASE.process(), X, noise_sigma=0.3, offset=offset), Y)
    assert (
        logp.eval({offset: np.where(np.arange(len(X)) == 0, np.nan, 0)}, mode=INTERPRETED)
        == -np.inf
    )


def test_x_may_depend_on_a_parameter():
    stretch = pt.dscalar()
    logp = pm.logp(
        gm.NoisyGaussMarkov.dist(CASE.process(sigma=0.5), stretch * X, noise_sigma=0.3), Y
    )
    slope = (dense_logp(1.100001 * X) - dense_logp(1.099999 * X)) / 2e-6
    assert_allclose(pt.grad(logp, stretch).eval({stretch: 1.1}, mode=INTERPRETED), slope, rtol=1e-6)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"noise_sigma": None, "dims": "short"}, "dims has 'short' of length 2"),
        ({"noise_var": 1}, "got noise_sigma and noise_var"),
        ({"noise_sigma": -1}, "noise_sigma is -1.0, which is negative"),
        ({"noise_sigma": [1, 2]}, "noise_sigma has 2 values, but x has 21"),
        ({"offset": np.ones(4)}, "offset has 4 values, but x has 21"),
        ({"offset": Y[::-1]}, "offset is not finite in row 13"),
        ({"observed": Y[1:]}, "observed has 20 values, but x has 21"),
        (
            {"x": X - 5},
            r"x has \d+ values before x0=-1.0 \(the smallest is -4.8.*to BrownianMotion",
        ),
        ({"x": []}, "x is empty"),
        ({"dims": "short"}, "dims has 'short' of length 2, but x has 21"),
        ({"shape": 5}, "shape ends in 5"),
        ({"total_size": 100}, "total_size"),
        ({"name": "sigma"}, "name 'sigma' is taken"),
        ({"noise_sigma": 0}, "two different noise-free values at x = "),
    ],
)
def test_an_invalid_constant_raises_and_leaves_the_model_alone(change, message):
    with pm.Model(coords={"short": [0, 1]}) as model:
        arguments = {"name": "y", "x": X, "noise_sigma": 0.3, "observed": Y}
        process = CASE.process(sigma=pm.HalfNormal("sigma"))
        with pytest.raises(ValueError, match=message):
            gm.NoisyGaussMarkov(process=process, **arguments | change)
    assert list(model.named_vars) == [rv.name for rv in model.basic_RVs] == ["sigma"]
    assert list(model.coords) == ["short"]


def test_float32_is_refused():
    process = CASE.process()
    with pytensor.config.change_flags(floatX="float32"), pytest.raises(ValueError, match="float64"):
        gm.NoisyGaussMarkov.dist(process, X, noise_sigma=1)
