"""Each ordinary form gives what a clean float array gives."""

from decimal import Decimal

import numpy as np
import pandas as pd
import polars as pl
import pymc as pm
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

import pymc_gaussmarkov as gm
from tests import oracle
from tests.helpers import fixed_model, model_logp

CASE = oracle.CASES["brownian"]
X, Y, NOISE, NEW = (
    np.arange(7.0, 0, -2),
    np.array([3.0, 1, 4, 2]),
    np.array([1.0, 2, 3, 4]),
    np.array([2.0, 9]),
)


def read_only(values):
    values = values.copy()
    values.flags.writeable = False
    return values


FORMS = {
    "list": list,
    "tuple": tuple,
    "int8": lambda v: v.astype(np.int8),
    "uint64": lambda v: v.astype(np.uint64),
    "float32": lambda v: v.astype(np.float32),
    "big-endian": lambda v: v.astype(">f8"),
    "objects": lambda v: np.array([Decimal(a) for a in v]),
    "read-only": read_only,
    "strided": lambda v: np.repeat(v, 2)[::2],
    "column": lambda v: v[:, None],
    "unmasked": np.ma.masked_invalid,
    "series": lambda v: pd.Series(v, index=-v),
    "nullable": lambda v: pd.Series(v, dtype="Int64"),
    "categorical": pd.Categorical,
    "index": pd.Index,
    "frame": pd.DataFrame,
    "polars": pl.Series,
    "polars frame": lambda v: pl.DataFrame({"a": v}),
    "data array": lambda v: xr.DataArray(v, dims="x"),
}


def everything(x=X, y=Y, new=NEW, noise=NOISE):
    model = fixed_model(CASE.process(), x, y, noise_sigma=noise, offset=noise)
    return np.hstack(
        [
            model_logp(model),
            *gm.conditional_moments({}, new, model=model).values(),
            *gm.conditional_summary({}, new, model=model).values(),
            gm.sample_conditional(
                {}, new, model=model, offset=new, noise_sigma=new, random_seed=1
            ).predictions.y,
            gm.compute_log_likelihood({}, model=model).y,
        ]
    )


@pytest.mark.parametrize("form", FORMS.values(), ids=FORMS)
def test_containers(form):
    assert_array_equal(everything(*map(form, (X, Y, NEW, NOISE))), everything())


def test_ranges_scalars_and_data():
    assert_array_equal(
        everything(range(7, 0, -2), new=range(2, 10, 7), noise=range(1, 5)), everything()
    )
    assert_array_equal(everything(new=2), everything(new=[2.0]))
    with pm.Model() as model:
        x, y = pm.Data("x", X.astype(int)[:, None]), pm.Data("y_data", Y[:, None])
        gm.NoisyGaussMarkov("y", CASE.process(), x, noise_sigma=NOISE, offset=NOISE, observed=y)
        assert_array_equal(
            gm.conditional_moments({}, pm.Data("new", NEW)).f_mean, everything()[1:3]
        )
    assert model_logp(model) == everything()[0]


@pytest.mark.parametrize(
    "y",
    [
        [3, None, 4, 2],
        [3, pd.NA, 4, 2],
        [3, np.ma.masked, 4, 2],
        pd.Series([3, None, 4, 2], dtype="Float64"),
        pd.Series([3, None, 4, 2], dtype="Int32"),
        pl.Series([3, None, 4, 2]),
        np.ma.array([3, 99, 4, 2], mask=[0, 1, 0, 0]),
        xr.DataArray([3, np.nan, 4, 2]),
    ],
)
def test_missing_values(y):
    assert_array_equal(everything(y=y), everything(y=np.array([3, np.nan, 4, 2])))


def test_all_of_y_missing_gives_the_prior():
    model = fixed_model(CASE.process(), X, [None] * 4, noise_sigma=1)
    result = gm.conditional_moments({}, NEW, model=model)
    assert model_logp(model) == 0
    assert_allclose([result.f_mean, result.f_var], [CASE.m(NEW), np.diag(CASE.C(NEW, NEW))])
    assert gm.compute_log_likelihood({}, model=model).y.shape == (0,)


@pytest.mark.parametrize("noise", [{"noise_var": 0.5}, {"noise_cov": [[0.5]]}])
def test_one_row_and_no_new_points(noise):
    model = fixed_model(CASE.process(), 2, 1.5, **noise)
    x = np.array([2.0])
    assert_allclose(model_logp(model), oracle.logp(np.array([1.5]), CASE.m(x), CASE.C(x, x) + 0.5))
    assert gm.conditional_moments({}, [], model=model).f_mean.shape == (0,)
    assert gm.conditional_summary({}, [], model=model).lower.shape == (0,)
    assert gm.sample_conditional({}, [], model=model, noise_sigma=1).predictions.y.shape == (0,)


def test_later_changes_to_the_users_arrays_do_not_reach_the_model_or_its_results():
    x, y, noise, new = X.copy(), Y.copy(), NOISE.copy(), NEW.copy()
    model = fixed_model(CASE.process(), x, y, noise_sigma=noise, offset=noise)
    result = gm.conditional_moments({}, new, model=model)
    x[:] = y[:] = noise[:] = new[:] = 0
    assert model_logp(model) == everything()[0]
    assert_array_equal(result.x, NEW)


@pytest.mark.parametrize(
    ("change", "error", "message"),
    [
        ({"x": [1, np.nan, 3, None]}, ValueError, "x is missing in row 1"),
        ({"x": np.ma.array(X, mask=[0, 0, 1, 0])}, ValueError, "x is missing in row 2"),
        ({"x": [1, 2, np.inf, 4]}, ValueError, "x is infinite in row 2"),
        ({"new": [1, np.nan]}, ValueError, "x is missing in row 1"),
        ({"new": [-2, 0]}, ValueError, "x has 1 value before x0=-1.0"),
        ({"y": [1, 2, 3, -np.inf]}, ValueError, "observed is infinite in row 3"),
        ({"x": ["1,5", "2,5", "3", "4"]}, ValueError, "x has '1,5' in row 0, whose comma"),
        ({"y": ["1", "2,5", "3", "4"]}, ValueError, "observed has '1' in row 0, which is text"),
        ({"y": [1, "2,5", 3, 4]}, ValueError, "observed has '2,5' in row 1, whose comma"),
        ({"x": np.ones((4, 2))}, ValueError, r"x has shape \(4, 2\)"),
        ({"x": [[1, 2], [3]]}, ValueError, "x is ragged"),
        ({"y": [[1, 2], [3]]}, ValueError, "observed is ragged"),
        ({"y": np.ones((4, 2))}, ValueError, "observed has shape"),
        ({"x": X * 1j}, TypeError, "not a real number"),
        ({"x": 2**60 + np.arange(4)}, ValueError, "too large for float64 in row 1"),
    ],
)
def test_refusals_name_the_cause(change, error, message):
    with pytest.raises(error, match=message):
        everything(**change)


def test_points_past_the_end_of_a_bridge_are_refused():
    model = fixed_model(oracle.CASES["bridge"].process(), X, Y, noise_sigma=1)
    with pytest.raises(ValueError, match=r"2 values after x1=12.0 \(the largest is 14.0\)"):
        gm.conditional_moments({}, [13, 14, 5], model=model)
