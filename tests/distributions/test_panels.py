import numpy as np
import pandas as pd
import polars as pl
import pymc as pm
import pytensor.tensor as pt
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from pytensor.graph import ancestors

import pymc_gaussmarkov as gm
from tests import oracle
from tests.helpers import evaluate, fixed_model, logp_and_gradient, model_logp

CASE = oracle.CASES["brownian"]
X, Y, NOISE = oracle.messy_data()
GROUP = np.random.default_rng(0).choice([0, 1, 3], len(X))
LABELS = np.array(["oak", "ash", "elm", "fir"])
MU, SIGMA = np.array([0.1, -0.2, 0.3, 0.0]), np.array([0.5, 0.9, 0.2, 1.1])


def dense(x=X, group=GROUP, mu=MU, sigma=SIGMA):
    return CASE.m(x, mu=mu[group]), CASE.C(x, x, sigma=sigma[group]) * np.equal.outer(group, group)


def panel(group=GROUP, rows=slice(None), labels=LABELS, **kwargs):
    arguments = {
        "noise_sigma": NOISE[rows],
        "group": group,
        "group_dim": "tree",
        "coords": {"tree": labels},
    }
    return fixed_model(
        CASE.process(**{"mu": MU, "sigma": SIGMA} | kwargs), X[rows], Y[rows], **arguments
    )


def test_logp_and_the_gradient_for_each_group():
    def expected(**p):
        mean, cov = dense(**p)
        return oracle.logp(Y, mean, cov + np.diag(NOISE**2))

    def ours(p):
        return pm.logp(
            gm.NoisyGaussMarkov.dist(CASE.process(**p), X, noise_sigma=NOISE, group=GROUP), Y
        )

    logp, gradient = logp_and_gradient(ours, {"mu": MU, "sigma": SIGMA})
    assert_allclose(logp, expected(), rtol=1e-11)
    for name, value in (("mu", MU), ("sigma", SIGMA)):
        slopes = [
            (expected(**{name: value + h}) - expected(**{name: value - h})) / 2e-6
            for h in 1e-6 * np.eye(4)
        ]
        assert_allclose(gradient[name], slopes, rtol=1e-6, atol=1e-8)


@pytest.mark.parametrize(
    "group",
    [
        GROUP.astype(np.uint8),
        GROUP.astype(float),
        list(LABELS[GROUP]),
        pd.Series(LABELS[GROUP], index=np.arange(21)[::-1]),
        pd.Categorical(LABELS[GROUP]),  # whose own codes are in another order
        pl.Series(LABELS[GROUP], dtype=pl.Categorical),
    ],
)
def test_labels_and_positions_mean_the_same(group):
    assert model_logp(panel(group)) == model_logp(panel())


def test_numbers_that_are_positions_too_are_labels_in_a_categorical():
    numbers = np.array([3, 2, 1, 0])
    assert model_logp(panel(pd.Categorical(numbers[GROUP]), labels=numbers)) == model_logp(panel())
    with pytest.raises(ValueError, match="valid both as positions and as labels"):
        panel(GROUP, labels=numbers)


@pytest.mark.slow
def test_shuffling_the_rows_changes_only_their_order():
    rows = np.random.default_rng(1).permutation(len(X))
    plain, shuffled = panel(), panel(GROUP[rows], rows)
    assert_allclose(model_logp(shuffled), model_logp(plain), rtol=1e-13)
    for given in ("all", "others"):
        first, second = (
            gm.conditional_moments({}, model=model, given=given) for model in (plain, shuffled)
        )
        assert_allclose(second.to_dataarray(), first.to_dataarray()[:, rows], rtol=1e-12)
    assert_array_equal(second.tree, LABELS[GROUP[rows]])
    assert_array_equal(second.x, X[rows])


def test_points_are_crossed_with_groups_or_paired():
    crossed = gm.conditional_moments({}, [3.0, 11.0], model=panel())
    assert crossed.f_mean.dims == ("tree", "x")
    assert_array_equal(crossed.tree, LABELS)
    assert_allclose(crossed.f_mean.sel(tree="elm"), CASE.m(crossed.x.values, mu=0.3))
    paired = gm.conditional_moments(
        {}, [11.0, 3.0, 3.0], group=["ash", "fir", "ash"], model=panel()
    )
    assert_array_equal(paired.tree, ["ash", "fir", "ash"])
    assert_array_equal(paired.f_var, crossed.f_var.values[[1, 3, 1], [1, 0, 0]])
    one = gm.conditional_moments({}, [3.0, 11.0], group="fir", model=panel())
    assert_array_equal(one.f_var, crossed.f_var.sel(tree="fir"))


def test_an_offset_for_crossed_points_is_per_group_or_per_point_and_never_a_guess():
    def added(x, offset):
        draws = gm.sample_conditional(
            {}, x, model=panel(), offset=offset, noise_sigma=0, random_seed=1
        )
        return draws.predictions.y - draws.predictions.y_latent

    assert_allclose(added([1, 2], MU), np.c_[MU, MU], atol=1e-14)
    assert_allclose(added([1, 2], [5, 6]), [[5, 6]] * 4)
    assert_allclose(added(range(4), MU[None]), [MU] * 4, atol=1e-14)
    with pytest.raises(ValueError, match="as many as both the groups and the points"):
        added(range(4), MU)


def test_the_graph_does_not_grow_with_the_groups():
    def size(groups):
        process = CASE.process(mu=pt.dvector(), sigma=pt.dvector())
        rows = np.arange(1000)
        dist = gm.NoisyGaussMarkov.dist(process, rows, noise_sigma=1, group=rows % groups)
        return len(list(ancestors([pm.logp(dist, np.zeros(1000))])))

    assert size(2) == size(500)


def test_group_may_be_data():
    with pm.Model() as model:
        group = pm.Data("group", np.arange(21) % 4)
        y = gm.NoisyGaussMarkov(
            "y", CASE.process(mu=MU, sigma=SIGMA), X, noise_sigma=NOISE, group=group
        )
        pm.set_data({"group": GROUP})
        assert_allclose(evaluate(pm.logp(y, Y)), model_logp(panel()))
        pm.set_data({"group": GROUP + 1}, model=model)
        with pytest.raises(ValueError, match="group has an index out of range"):
            evaluate(pm.logp(y, Y))


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: panel(["yew"] * 21), r"group is an unknown label in row 0 \(yew\)"),
        (lambda: panel(GROUP + 1), r"group is out of range for 4 groups in row \d+ \(4\)"),
        (lambda: panel(GROUP - 1), "group is out of range"),
        (lambda: panel(GROUP + 0.5), "group is not a whole number"),
        (lambda: panel([None, *LABELS[GROUP[1:]]]), "group is missing in row 0"),
        (lambda: panel(GROUP[1:]), "group has 20 values, but x has 21"),
        (
            lambda: panel(sigma=SIGMA[:3]),
            "sigma of BrownianMotion has 3 values, but group_dim has 4 groups",
        ),
        (lambda: panel(labels=["a", "b", "c", "a"]), "repeated labels"),
        (lambda: panel(x0=[0, 0, 0, 9.99]), "before x0=9.99"),
        (
            lambda: fixed_model(CASE.process(mu=MU[GROUP]), X, Y, noise_var=1, group=GROUP),
            "mu of .* 21 values",
        ),
        (
            lambda: fixed_model(CASE.process(mu=MU), X, Y, noise_var=1),
            "mu of .* 4 values, but there is one series",
        ),
        (
            lambda: fixed_model(CASE.process(), X, Y, noise_var=1, group=GROUP, group_dim="g"),
            "not a coordinate",
        ),
        (lambda: fixed_model(CASE.process(), X, Y, noise_var=1, group_dim="g"), "without group"),
        (lambda: gm.conditional_moments({}, [1], group=["yew"], model=panel()), "unknown label"),
        (
            lambda: gm.conditional_moments({}, [1, 2, 3], group=[0, 1], model=panel()),
            "group has 2 values",
        ),
        (lambda: gm.conditional_moments({}, group=[0], model=panel()), "no x to pair"),
    ],
)
def test_errors_name_the_fault(build, message):
    with pytest.raises(ValueError, match=message):
        build()


def test_a_hyperprior_of_the_wrong_length_is_caught_when_the_model_is_built():
    with pm.Model(coords={"tree": LABELS, "other": [0, 1]}):
        process = CASE.process(mu=2 * pm.Normal("mu", dims="other"))
        with pytest.raises(ValueError, match="mu of BrownianMotion has 2 values"):
            gm.NoisyGaussMarkov("y", process, X, noise_var=1, group=GROUP, group_dim="tree")
