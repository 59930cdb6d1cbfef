"""A value never reaches the wrong group or row."""

import warnings

import jax
import numpy as np
import pandas as pd
import polars as pl
import pymc as pm
import pytensor.tensor as pt
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from pymc.sampling.jax import get_jaxified_graph

import pymc_gaussmarkov as gm
from tests import oracle
from tests.helpers import evaluate, model_logp
from tests.small import NOISE, PATH, TOTAL, X, Y, noisy, predictive_mean

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def panel(labels, group, as_data=False, mu=0.0):
    """The rows' levels are 10, 20 and 30, and a group without rows has 0."""
    with pm.Model(coords={"id": labels}) as model:
        group = pm.Data("group", group) if as_data else group
        level = gm.Matern12(eta=1000, ls=1, mu=mu)
        noisy(
            level, [0, 0, 0], [10.0, 20, 30], group=group, group_dim="id", offset=0 * pm.Normal("b")
        )
    return model


def levels(model, **kwargs):
    result = gm.conditional_moments({"b": 0.0}, [0], model=model, **kwargs).f_mean
    return dict(zip(result.id.values.tolist(), result.values.ravel().round().tolist(), strict=True))


@pytest.mark.parametrize("as_data", [False, True])
def test_integers_that_are_valid_only_as_labels_are_labels(as_data):
    model = panel([310, 308, 309], [308, 309, 310], as_data)
    assert levels(model) == {310: 30, 308: 10, 309: 20}
    assert levels(model, group=[309, 310]) == levels(model, group=[2, 0]) == {309: 20, 310: 30}
    assert gm.plot_path({"b": 0.0}, model=model, groups=[309]).get_title() == "id 309"
    with model:
        gm.conditional("f", "y", [0.0], group=[309])
    assert_allclose(predictive_mean(model, b=0.0), 20, atol=0.1)


def test_later_data_keep_the_reading_as_labels():
    model = panel([310, 308, 309], [308, 309, 310], as_data=True, mu=np.array([30.0, 10, 20]))
    best = evaluate(pm.logp(pm.do(model, {"b": 0.0})["y"], [10.0, 20, 30]))
    pm.set_data({"group": [310, 309, 308]}, model=model)
    assert evaluate(pm.logp(pm.do(model, {"b": 0.0})["y"], [30.0, 20, 10])) == pytest.approx(best)
    pm.set_data({"group": [0, 1, 2]}, model=model)
    with pytest.raises(ValueError, match="none of the variable's groups"):
        model_logp(model)


def test_integers_with_two_readings_are_refused_at_the_fit_and_later_read_as_it_read_them():
    both = r"1 may mean the label 2 or the label 1.*pd\.Categorical\(.*from_codes"
    with pytest.raises(ValueError, match=both):
        panel([1, 2, 3, 4], [1, 2, 3])
    model = panel([1, 2, 3], pd.Categorical([1, 2, 3]))
    assert levels(model, group=[1]) == {1: 10}
    assert gm.plot_path({"b": 0.0}, model=model, groups=[1]).get_title() == "id 1"
    with model:
        gm.conditional("f", "y", [0.0], group=[1])
    assert_allclose(predictive_mean(model, b=0.0), 10, atol=0.1)
    assert levels(model, group=pd.Categorical.from_codes([1], [1, 2, 3])) == {2: 20}
    assert levels(panel([1, 2, 3], [0, 1, 2]), group=[1]) == {2: 20}


def test_ids_without_a_group_dim_get_a_warning():
    with pytest.warns(UserWarning, match="from 308 to 372.*370 of them empty.*group_dim="):
        gm.NoisyGaussMarkov.dist(PATH, X, noise_sigma=1, group=[308, 309, 372, 372])
    gm.NoisyGaussMarkov.dist(PATH, X, noise_sigma=1, group=[1, 2, 2, 4])


CODES = pd.Categorical([2, 0, 1])


@pytest.mark.parametrize(
    "group",
    [
        CODES,
        pd.Series(CODES),
        pd.CategoricalIndex(CODES),
        pd.DataFrame({"id": CODES}),
        xr.DataArray(pd.Series(CODES)),
    ],
)
def test_a_categorical_is_labels_in_any_container(group):
    assert levels(panel([2, 0, 1], group)) == {2: 10, 0: 20, 1: 30}


def test_a_polars_frame_of_categories():
    frame = pl.DataFrame({"id": pl.Series(list("cab"), dtype=pl.Categorical)})
    assert levels(panel(list("abc"), frame)) == {"a": 20, "b": 30, "c": 10}


@pytest.mark.parametrize("later", ["abcd", "dca", "acdb"])
def test_labels_are_those_that_were_fitted(later):
    model = panel(list("acd"), list("acd"))
    model.set_dim("id", len(later), coord_values=list(later))
    expected = {label: {"a": 10, "c": 20, "d": 30}.get(label, 0) for label in later}
    assert list(levels(model).items()) == list(expected.items())
    assert levels(model, group=["c"]) == {"c": 20}
    with model:
        gm.conditional("f", "y", [0.0], group=["c"])
    assert_allclose(predictive_mean(model, b=0.0), 20, atol=0.1)


def test_a_coordinate_that_has_lost_groups_or_parted_from_its_values():
    model = panel(list("acd"), list("acd"))
    model.set_dim("id", 3, coord_values=list("xyz"))
    assert levels(model) == {"a": 10, "c": 20, "d": 30}
    model = panel(list("acd"), list("acd"), mu=np.arange(3.0))
    model.set_dim("id", 3, coord_values=list("dca"))
    with pytest.raises(ValueError, match="no longer line up"):
        levels(model)


@pytest.mark.parametrize("argument", ["offset", "noise_sigma", "loadings"])
def test_a_column_in_a_square_batch_is_refused(argument):
    def arguments(values):
        given = {argument: {"p": values} if argument == "loadings" else values}
        return {"process": gm.Matern12(eta=1, ls=2, name="p"), "x": X, "noise_sigma": 1} | given

    column, square = 1 + X[:, None], np.zeros((4, 4))
    with pm.Model() as model:
        for call in (
            lambda: gm.NoisyGaussMarkov.dist(**arguments(column), size=4),
            lambda: gm.NoisyGaussMarkov("y", **arguments(column), observed=square),
            lambda: pm.logp(gm.NoisyGaussMarkov.dist(**arguments(pt.as_tensor(column))), square),
        ):
            with pytest.raises(ValueError, match=f"{argument}.* is a column"):
                call()
    assert not model.named_vars
    first, second = (gm.NoisyGaussMarkov.dist(**arguments(v), size=3) for v in (column, 1 + X))
    assert_allclose(*evaluate(pm.logp(first, Y), pm.logp(second, Y)))


@pytest.mark.parametrize("shape", [(4,), (1, 4), (3, 4), (2, 1, 4)])
def test_logp_has_the_shape_of_the_batch(shape):
    dist = gm.NoisyGaussMarkov.dist(PATH, X, noise_sigma=NOISE, size=(2, 3))
    expected = np.full((2, 3), oracle.logp(Y, 0 * Y, TOTAL))
    assert_allclose(evaluate(pm.logp(dist, np.broadcast_to(Y, shape))), expected, strict=True)


@pytest.mark.slow
@pytest.mark.parametrize("shared", [None, "all"])
def test_jax_gives_no_finite_logp_for_a_group_that_the_kernel_refuses(shared):
    group = pt.tensor(dtype="int64", shape=(4,))
    process = gm.Matern12(eta=np.ones(2), ls=2) + gm.Constant(sigma=1, name="all")
    with pm.Model(coords={"g": range(2)}):
        dist = gm.NoisyGaussMarkov.dist(
            process, X, noise_sigma=1, group=group, group_dim="g", shared=shared
        )
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # JAX drops assertions, and says so
        function = jax.jit(get_jaxified_graph([group], [pm.logp(dist, Y)]))
    found = [function(np.array([0, 1, 0, last]))[0] for last in (1, 2, -1, -3)]
    assert np.isfinite(found).tolist() == [True, False, False, False]
