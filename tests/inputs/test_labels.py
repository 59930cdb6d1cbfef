"""What carries labels is matched by label, and gives what the array in the right order gives."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pymc as pm
import pytensor
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import pymc_gaussmarkov as gm
from pymc_gaussmarkov._support.compat import new_trace
from tests.helpers import INTERPRETED, draws_of, fixed_model

pytestmark = pytest.mark.filterwarnings("error::UserWarning:tests")
SHOPS, VALUES = ["west", "east", "north"], np.array([100.0, 10.0, 50.0])
SORTED = pd.Series(VALUES, pd.Index(SHOPS, name="store")).sort_index()
ROWS = {"x": np.tile([0.0, 1.0], 3), "group": np.repeat(SHOPS, 2), "observed": np.zeros(6)}
COLUMNS = ["temp", "price", "rain"]
TABLE = pd.DataFrame(np.random.default_rng(0).normal(size=(6, 3)), columns=COLUMNS)


def in_model(values):
    pm.modelcontext(None).add_coord("other", values.index)
    return pm.Data("values", values.to_numpy(), dims="other")


CONTAINERS = {
    "Series": lambda values: values,
    "dict": lambda values: values.to_dict(),
    "DataArray": lambda values: values.to_xarray(),
    "variable": in_model,
    "expression": lambda values: 2 * in_model(values / 2),
    "a label too many": lambda values: pd.concat([pd.Series({"spare": 1.0}), values]),
    "capitals": lambda values: values.rename(str.upper),
}


@pytest.fixture(params=CONTAINERS)
def container(request):
    with pm.Model(coords={"shop": SHOPS}):
        yield CONTAINERS[request.param]


def panel(process, **options):
    return gm.NoisyGaussMarkov("y", process, noise_sigma=1, group_dim="shop", **ROWS | options)


def test_a_parameter_by_group(container):
    panel(gm.Matern12(eta=1, ls=1, mu=container(SORTED)))
    assert_allclose(gm.conditional_moments({}, [900.0]).f_mean.sel(shop=SHOPS)[:, 0], VALUES)


def test_a_parameter_by_level():
    with pm.Model(coords={"shop": SHOPS}):
        term = gm.Matern12(eta=1, ls=1, mu=pd.Series({"large": 7.0, "big": 3.0}), name="size")
        panel(term, shared={"size": ["large", "big", "large"]})
        assert_allclose(gm.conditional_moments({}, [900.0]).f_mean[:, 0], [7, 3, 7])


def test_starts_that_are_dates():
    days = pd.to_datetime(["2021-01-01", "2021-01-11", "2021-01-21"])
    with pm.Model(coords={"shop": SHOPS}):
        walk = gm.BrownianMotion(sigma=1, mu0=0, sigma0=0, x0=pd.Series(days, SHOPS).sort_index())
        panel(walk, x=days.repeat(2), observed=np.full(6, np.nan))
        assert_allclose(gm.conditional_moments({}, "2021-01-31").f_var[:, 0], [30, 20, 10])


@pytest.mark.parametrize(
    "lags",
    [
        lambda a: pd.DataFrame({"one": a, "two": -a}),
        lambda a: [a.sort_values(), -in_model(a)],
    ],
    ids=["a table", "a list"],
)
def test_lags_by_group(lags):
    with pm.Model(coords={"shop": SHOPS}):
        y = panel(gm.ARMA(ar=lags(SORTED / 200), sigma=1))
    (ar,) = (v for v in y.owner.inputs[2:] if v.ndim == 3 and v.type.shape[-1] == 2)
    assert_allclose(ar.eval(mode=INTERPRETED)[:, 0], np.c_[VALUES, -VALUES] / 200)


@pytest.mark.parametrize(
    "mu", [SORTED.rename({"west": "w"}), pd.Series(VALUES, [40, 0, 20])], ids=["a slip", "others"]
)
def test_labels_that_do_not_match_are_refused(mu):
    with pm.Model(coords={"shop": SHOPS}), pytest.raises(ValueError, match="not have 'west' once"):
        panel(gm.Matern12(eta=1, ls=1, mu=mu))


def test_an_index_that_could_be_row_numbers_is_refused():
    process = gm.Matern12(eta=1, ls=1, mu=pd.Series(VALUES, [2, 0, 1]))
    with pytest.raises(ValueError, match="by those labels or by position"):
        gm.NoisyGaussMarkov.dist(process, [0, 0, 0], noise_sigma=1, group=[0, 1, 2])


def test_without_group_dim_labels_that_could_be_positions_are_refused():
    codes, ids = pd.factorize(np.array([2, 0, 1]))
    with pm.Model(coords={"id": ids}):
        process = gm.Matern12(eta=1, ls=1, mu=pm.Data("mu", VALUES, dims="id"))
        with pytest.raises(ValueError, match="group_dim="):
            gm.NoisyGaussMarkov(
                "y", process, [0, 0, 0], noise_sigma=1, group=codes, observed=VALUES
            )


def test_an_offset_at_new_points(container):
    panel(gm.Matern12(eta=1, ls=1))
    asked = {"noisy": True, "offset": container(SORTED)}
    crossed = gm.conditional_summary({}, [900.0, 901.0, 902.0], **asked)
    assert_allclose(crossed.y_mean, VALUES[:, None] + np.zeros(3))
    paired = gm.conditional_summary({}, [900.0] * 3, group=["north", "north", "west"], **asked)
    assert_allclose(paired.y_mean, [50, 50, 100])


def test_a_table_of_offsets_either_way_round_and_draws_on_another_dim():
    table = pd.DataFrame({900.0: SORTED, 901.0: SORTED + 1, 902.0: SORTED + 2})
    trace = draws_of(draws=2)
    drawn = table.rename_axis(columns="day").stack().to_xarray() + 0 * trace.chain + 0 * trace.draw
    with pm.Model(coords={"shop": SHOPS}):
        panel(gm.Matern12(eta=1, ls=1))
        for offset in (table, table.T, drawn):
            found = gm.conditional_summary(trace, table.columns, noisy=True, offset=offset)
            assert_allclose(found.y_mean, VALUES[:, None] + np.arange(3))


def test_a_loading_of_a_shared_term_at_new_points(container):
    panel(gm.Constant(sigma=0, mu=2, name="c"), shared="c", loadings={"c": 1.0})
    asked = {"component": "c", "loaded": True, "loadings": {"c": container(SORTED)}}
    expected = 2 * VALUES[:, None] + np.zeros(3)
    assert_allclose(gm.conditional_moments({}, [1, 2, 3], **asked).f_mean, expected)
    assert_allclose(
        pm.draw(gm.conditional("f", "y", [1, 2, 3], **asked), mode=INTERPRETED), expected
    )


def test_one_point_whose_values_have_labels():
    with pm.Model(coords={"shop": SHOPS}):
        panel(gm.Matern12(eta=1, ls=1, mu=pm.Normal("mu", dims="shop")))
        assert_allclose(gm.conditional_moments({"mu": SORTED}, [900.0]).f_mean[:, 0], VALUES)


def regression(term, table=TABLE, y=np.nan):
    rows = {"noise_sigma": 1, "loadings": {"b": table}, "observed": np.full(len(table), y)}
    gm.NoisyGaussMarkov("y", term, np.arange(len(table)), **rows)


def test_a_prior_by_coefficient(container):
    regression(
        gm.Regression(mu=container(pd.Series(VALUES, COLUMNS).sort_index()), sigma=1, name="b")
    )
    assert_allclose(gm.conditional_moments({}, component="b").f_mean.sel(b=COLUMNS), VALUES)


@pytest.mark.parametrize("kind", ["cov", "chol"])
def test_a_covariance_by_coefficient(kind):
    names = sorted(COLUMNS)
    cov = pd.DataFrame([[4, 1, 0.5], [1, 2, -0.3], [0.5, -0.3, 1]], names, names)
    given = cov if kind == "cov" else np.linalg.cholesky(cov)
    with pm.Model():
        matrix = xr.DataArray(np.array(given), {"row": names, "column": names})
        regression(gm.Regression(**{kind: matrix}, name="b"))
        found = gm.conditional_moments({}).f_var
    assert_allclose(found, np.diag(TABLE @ cov @ TABLE.T))


@pytest.mark.parametrize("form", ["table", "dict", "DataArray", "variable"])
def test_columns_at_new_points_that_are_named_by_a_dozen_numbers(form):
    future = pd.DataFrame(np.eye(12)[[3, 10]]).iloc[:, ::-1]
    with pm.Model(coords={"column": future.columns, "point": [0, 1]}):
        regression(gm.Regression(mu=np.arange(12), sigma=1, name="b"), pd.DataFrame(np.eye(12)))
        given = {
            "table": future,
            "dict": {k: v if v.any() else 0 for k, v in future.items()},
            "DataArray": xr.DataArray(future, dims=["x", "column"]),
            "variable": pm.Data("future", future.to_numpy(), dims=("point", "column")),
        }[form]
        assert_allclose(gm.conditional_moments({}, [20, 21], loadings={"b": given}).f_mean, [3, 10])


def test_categories_are_not_one_slope():
    kinds = pd.Categorical([1, 2, 3, 1, 2, 3])
    with pm.Model():
        regression(gm.Regression(sigma=1, name="b"), TABLE.assign(kind=kinds))
        found = gm.conditional_moments({}, component="b")
        assert list(found.b) == [*TABLE, "kind_1", "kind_2", "kind_3"]
    with pm.Model():
        regression(gm.Constant(sigma=1, name="b"), pd.Series(kinds))
        assert list(gm.conditional_moments({}, component="b").b) == [1, 2, 3]
    with pm.Model():  # zeros and ones are a dummy
        regression(gm.Regression(sigma=1, name="b"), pd.DataFrame({"on": pd.Categorical([0, 1])}))
        assert_allclose(gm.conditional_moments({}).f_var, [0, 1])


@pytest.mark.parametrize("dim", ["step", "x"])
def test_a_dim_with_the_name_of_a_variable(dim):
    x, options = np.arange(4.0), {"noise_sigma": 1, "dims": dim, "coords": {dim: list("abcd")}}
    found = gm.residuals({}, model=fixed_model(gm.Matern12(eta=1, ls=1), x, x, **options))
    assert set(found.data_vars) == {"one_step", "outlier", "step"}
    assert list(found[f"{dim}_dim"].values) == list("abcd")
    assert_allclose(found.x, x)


def test_too_many_coefficients_get_advice_of_their_own():
    with pm.Model(), pytest.raises(ValueError, match="'b' has 600 coefficients, so give it fewer"):
        regression(gm.Regression(sigma=1, name="b"), np.ones((2, 600)))


def test_no_rows_and_a_gap_in_a_shared_variable():
    with pytest.raises(ValueError, match="x is empty"):
        fixed_model(gm.Matern12(eta=1, ls=1), [], [], noise_sigma=1)
    with pm.Model():
        offset = pm.Normal("b") * pytensor.shared(np.array([2.0, np.nan]))
        rows = {"noise_sigma": 1, "offset": offset, "observed": [5, np.nan]}
        gm.NoisyGaussMarkov("y", gm.Matern12(eta=1, ls=1), [0, 1], **rows)
        assert_allclose(gm.conditional_moments({"b": 0.5}, [0.0]).f_mean, [2])


def test_a_noisy_band_of_a_latent_path_is_refused():
    with pm.Model() as model:
        gm.GaussMarkov("f", gm.Matern12(eta=1, ls=1), [0, 1])
    with pytest.raises(ValueError, match="adds nothing to 'f', a latent path"):
        gm.conditional_summary({"f": np.zeros(2)}, [3], noisy=True, model=model)


def test_dates_on_a_dim_called_x_serve_the_plot_the_backtest_and_the_trace():
    x, dates = np.arange(9.0), pd.date_range("2021-03-01", periods=9)
    idata = new_trace({"posterior": draws_of(unused=np.ones((1, 2)))})
    with fixed_model(gm.Matern12(eta=1, ls=1), x, x, noise_sigma=1, dims="x", coords={"x": dates}):
        assert gm.plot_path({}).lines[0].get_xdata()[0] == dates[0]
        assert_allclose(gm.backtest({}, 1).x, [7, 8])
        assert gm.compute_log_likelihood(idata).log_likelihood.y.shape == (1, 2, 9)
    plt.close("all")
