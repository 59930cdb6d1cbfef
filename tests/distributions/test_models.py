"""A model that samples works in every helper."""

import cloudpickle
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pymc as pm
import pytensor.sparse
import pytensor.tensor as pt
import pytest
import scipy.sparse
import xarray as xr
from numpy.testing import assert_allclose

import pymc_gaussmarkov as gm
from pymc_gaussmarkov._support.compat import new_trace
from tests import oracle
from tests.helpers import draws_of, evaluate, model_logp
from tests.small import (
    COV,
    NOISE,
    TOTAL,
    X,
    Y,
    noisy,
    predictive_mean,
    repeated,
    smoothed,
)

pytestmark = pytest.mark.filterwarnings("ignore:.*(pymc.dims|xtensor).*experimental")


def assert_every_helper_works(model, y, **values):
    """``y`` is the data less their offset."""
    trace = repeated(3, **values)
    with model:
        assert_allclose(gm.conditional_moments(trace).f_mean[0], [smoothed(y)] * 3)
        assert_allclose(gm.conditional_summary(trace, X).f_mean, smoothed(y))
        (latent,) = gm.sample_conditional(
            trace, noisy=False, random_seed=1
        ).posterior_predictive.values()
        assert_allclose(latent[0], [smoothed(y)] * 3, atol=5 * NOISE)
        (past,) = gm.compute_log_likelihood(trace, given="past").values()
        assert_allclose(past[0, 0].sum(), oracle.logp(y, 0 * y, TOTAL))
        assert gm.plot_path(trace).lines
        f = gm.conditional("f", past.name, X)
    plt.close("all")
    assert_allclose(predictive_mean(model.root, f.name, **values), smoothed(y), atol=0.03)


def test_dims_without_coords():
    with pm.Model() as model:
        beta = pm.Normal("beta", shape=2, dims="k")
        noisy(offset=np.c_[X, X**2] @ beta + pm.Normal("e", shape=4, dims="row"), dims="row")
    assert_every_helper_works(model, Y - X - 1, beta=[1.0, 0.0], e=np.ones(4))


@pytest.mark.slow
def test_a_group_dim_without_coords():
    with pm.Model():
        process = gm.Matern12(eta=1, ls=2, mu=pm.Normal("mu", shape=2, dims="g"))
        noisy(process, group=[0, 0, 0, 0], group_dim="g")
        found = gm.conditional_moments({"mu": np.array([0.0, 7.0])}, X).f_mean
    assert_allclose(found, [smoothed(Y), [7] * 4])


def test_priors_and_data_from_pymc_dims():
    import pymc.dims as pmd

    with pm.Model(coords={"row": range(4)}) as model:
        x, z = pmd.Data("x", X, dims="row"), pmd.Data("z", X**2, dims="row")
        effect = pmd.Deterministic("effect", pmd.Normal("b") * z)
        noisy(gm.Matern12(eta=pmd.HalfNormal("eta"), ls=2), x.values, offset=effect.values)
    assert_every_helper_works(model, Y - 2 * X**2, eta=1.0, b=2.0)
    with model, pytest.raises(ValueError, match="lacks the variable 'eta'"):
        gm.conditional_moments({"b": 1.0})


def test_a_sparse_design_matrix():
    design = pytensor.sparse.as_sparse_variable(scipy.sparse.csr_matrix(np.eye(2)[[0, 1, 1, 0]]))
    with pm.Model() as model:
        noisy(offset=pytensor.sparse.dot(design, pm.Normal("b", shape=2)))
    assert_every_helper_works(model, Y - [1, 2, 2, 1], b=[1.0, 2.0])


def test_expressions_that_do_not_vectorise():
    with pm.Model() as model:
        k = pm.DiscreteUniform("k", 0, 4)
        noisy(offset=pt.concatenate([pt.zeros(k), pt.ones(4 - k)]) + pt.arange(k + 1).sum())
        found = gm.conditional_moments(draws_of(k=[[1, 3]])).f_mean[0]
    assert_allclose(found, [smoothed(Y - [1, 2, 2, 2]), smoothed(Y - [6, 6, 6, 7])])
    assert_every_helper_works(model, Y - 1, k=0)


@pytest.mark.slow
@pytest.mark.parametrize("asked", ["parent", "child", "sibling"])
def test_nested_models(asked):
    with pm.Model() as parent:
        eta = pm.HalfNormal("eta")
        with pm.Model("site") as child:
            noisy(gm.Matern12(eta=eta, ls=2), offset=pm.Normal("level"))
        sibling = pm.Model("other")
    model = {"parent": parent, "child": child, "sibling": sibling}[asked]
    values = {"eta": 1.0, "site::level": 1.0}
    for name in ("y", "site::y"):
        assert_allclose(
            gm.conditional_moments(values, model=model, var_name=name).f_mean, smoothed(Y - 1)
        )
    assert_every_helper_works(model, Y - 1, **values)


@pytest.mark.parametrize(
    "labels",
    [
        [1.0, np.nan, 3.0, 4.0],
        pd.to_datetime(["2020-01-01", None, "2020-01-03", "2020-01-04"]),
        ["a", None, "c", "d"],
    ],
)
def test_missing_labels(labels):
    with pm.Model(coords={"row": labels}):
        noisy(offset=pm.Normal("e", dims="row"), dims="row")
        posterior = draws_of(e=(("chain", "draw", "row"), np.ones((1, 2, 4)))).assign_coords(
            row=labels
        )
        idata = new_trace(
            {
                "posterior": posterior,
                "observed_data": xr.Dataset({"y": ("row", Y)}, {"row": labels}),
            }
        )
        assert_allclose(gm.conditional_moments(idata).f_mean[0, 0], smoothed(Y - 1))
        gm.sample_conditional(idata, extend_inferencedata=True, random_seed=1)
        gm.compute_log_likelihood(idata)
    assert idata.log_likelihood.y.shape == idata.posterior_predictive.y.shape == (1, 2, 4)


@pytest.mark.slow
@pytest.mark.parametrize("grouped", [False, True])
def test_dist_inside_custom_dist(grouped):
    def positive(eta, size):
        panel = {"group": list("aaaa"), "group_dim": "g"} if grouped else {}
        return pt.exp(gm.GaussMarkov.dist(gm.Matern12(eta=eta, ls=2), X, **panel))

    with pm.Model(coords={"g": ["a"]}) as model:
        y = pm.CustomDist("y", 1.0, dist=positive, signature="()->(n)", observed=np.exp(Y))
    assert_allclose(evaluate(model.logp()), oracle.logp(Y, 0 * Y, COV) - Y.sum())
    assert pm.draw(y, random_seed=1, mode="FAST_COMPILE").shape == (4,)


@pytest.mark.parametrize(
    "data",
    [
        np.ma.array([0.7, 99, 1.2, 1.9], mask=[0, 1, 0, 0]),
        [0.7, None, 1.2, 1.9],
        np.array([[0.7], [np.nan], [1.2], [1.9]]),
        pd.DataFrame({"y": pd.array([0.7, None, 1.2, 1.9], dtype="Float64")}),
    ],
)
@pytest.mark.parametrize("pickled", [False, True])
def test_observe_reads_data_as_observed_does(data, pickled):
    y = np.array([0.7, np.nan, 1.2, 1.9])
    with pm.Model() as model:
        noisy(observed=None)
    model = cloudpickle.loads(cloudpickle.dumps(model)) if pickled else model
    observed = pm.observe(pm.model.fgraph.clone_model(model), {"y": data})
    assert_allclose(model_logp(observed), oracle.logp(y, 0 * X, TOTAL))
    mean, _ = oracle.lemma1(y, 0 * X, TOTAL, 0 * X, COV, COV)
    assert_allclose(gm.conditional_moments({}, model=observed).f_mean, mean)


def test_debug_prints_the_parameters(capsys):
    with pm.Model() as model:
        noisy(gm.Matern12(eta=pm.Normal("eta", -1.25), ls=2))
    with pytensor.config.change_flags(mode="FAST_COMPILE"):
        model.debug()
    evaluated = capsys.readouterr().out.split("The parameters evaluate to:")[1]
    assert "-1.25" in evaluated


@pytest.mark.slow
@pytest.mark.usefixtures("way")
@pytest.mark.parametrize("name", ["matern32", "matern52"])
def test_a_stored_path_on_x_that_differ_by_rounding(name):
    x, new = np.r_[np.arange(12) * 0.1, np.arange(12) / 10], [0.65, 1.3]
    process = oracle.CASES[name].process(mu=3.0)
    truth = pm.draw(
        gm.GaussMarkov.dist(process, np.r_[x, new], size=600), random_seed=2, mode="FAST_COMPILE"
    )
    with pm.Model():
        gm.GaussMarkov("f", process, x, centered=False)
        found = gm.conditional_moments(xr.Dataset({"f": (("draw", "row"), truth[:, :-2])}), new)
    assert_allclose(
        ((found.f_mean - truth[:, -2:]) / np.sqrt(found.f_var)).std("draw"), 1, atol=0.15
    )


def test_an_x_that_depends_on_random_variables():
    late, delays = np.array([0, 1, 0, 1]), np.array([-1.7, 0.4])
    with pm.Model():
        noisy(x=X + late * pm.Normal("delay"))
        trace = draws_of(delay=[delays])
        new, others = gm.conditional_moments(trace, [2.0]), gm.compute_log_likelihood(trace).y
        paths = gm.sample_conditional(trace, random_seed=1).posterior_predictive.y_latent
        assert gm.conditional_summary(trace, given="past", noisy=True).lower.notnull().all()
        assert_allclose(gm.plot_path(trace).lines[-1].get_xdata(), X + late * delays.mean())
    case = oracle.CASES["matern12"]
    for i, x in enumerate(X + late * delays[:, None]):
        C = case.C(x, x, eta=1, ls=2)
        mean, cov = oracle.posterior(
            case, x, Y, NOISE**2 * np.eye(4), np.array([2.0]), eta=1, ls=2, mu=0
        )
        assert_allclose(new.to_dataarray()[:, 0, i, 0], [mean[0], cov[0, 0]])
        held = oracle.held_out(Y, 0 * x, C + NOISE**2 * np.eye(4), 0 * x, C, "others", np.arange(4))
        assert_allclose(others[0, i], held[2])
        assert_allclose(paths[0, i], Y, atol=6 * NOISE)
