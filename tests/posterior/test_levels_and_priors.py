"""``levels=`` in the helpers, the prior's plot, and the lags of ``plot_residuals``."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pymc as pm
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from scipy import stats

import pymc_gaussmarkov as gm
from pymc_gaussmarkov._support.compat import new_trace
from tests.helpers import draws_of, fixed_model, mostly_slow
from tests.small import PATH, X, Y, noisy

COW, DIET = np.arange(4).repeat(2), ["oats", "hay", "oats", "corn"]
WEEK, MILK = np.tile([0.0, 2], 4), np.random.default_rng(0).normal(size=8)


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


def herd(x=WEEK, **more):
    process = gm.Matern12(eta=1, ls=2, name="diet") + gm.Constant(sigma=1, name="own")
    return fixed_model(process, x, MILK, noise_sigma=0.5, group=COW, shared={"diet": DIET}, **more)


def diet_path(level, x):
    """The mean and variance of one diet's path, by Lemma 1."""
    diet = np.array(DIET)[COW]
    total = np.exp(-abs(WEEK[:, None] - WEEK) / 2) * np.equal.outer(diet, diet)
    total += np.equal.outer(COW, COW) + 0.25 * np.eye(8)
    cross = np.exp(-abs(np.array(x)[:, None] - WEEK) / 2) * (diet == level)
    return cross @ np.linalg.solve(total, MILK), 1 - np.diag(
        cross @ np.linalg.solve(total, cross.T)
    )


def test_levels_take_the_place_of_groups():
    with herd():
        every = gm.conditional_moments({}, [1, 3], component="diet", levels="all")
        some = gm.conditional_summary({}, component="diet", levels=["oats", "corn"])
        drawn = gm.sample_conditional({}, [1, 3], component="diet", levels="all", random_seed=1)
        by_cow = gm.sample_conditional({}, [1, 3], component="diet", random_seed=1)
        assert len(gm.plot_path({}, component="diet", levels="all")) == 3
    assert every.f_mean.dims == ("diet_level", "x")
    assert list(every.diet_level) == ["corn", "hay", "oats"]
    for level in DIET:
        assert_allclose(every.sel(diet_level=level).to_array(), diet_path(level, [1, 3]))
    assert_allclose(some.f_mean, [diet_path(level, [0, 2])[0] for level in ("oats", "corn")])
    assert list(drawn.predictions.data_vars) == ["y_latent"]
    assert drawn.predictions.y_latent.shape == (3, 2)
    assert by_cow.predictions.y_latent.shape == (4, 2)


def test_levels_on_dates_with_a_loading_for_each_level():
    dates = pd.Timestamp("2024-01-01") + pd.to_timedelta(WEEK, "D")
    doses = xr.DataArray([2.0, 5, 3], {"diet_level": ["oats", "hay", "corn"]})
    with herd(dates, loadings={"diet": 1.0}):
        asked = {"component": "diet", "loaded": True, "loadings": {"diet": doses}}
        found = gm.conditional_moments({}, levels=["corn", "oats"], **asked)
    assert list(found.x.values) == list(dates[:2].values)
    assert_allclose(
        found.f_mean, [3 * diet_path("corn", [0, 2])[0], 2 * diet_path("oats", [0, 2])[0]]
    )


@pytest.mark.parametrize(
    ("asked", "message"),
    [
        ({"component": None}, "not shared by one set of levels; pass component= such as 'diet'"),
        ({"levels": ["rye"]}, "levels has 'rye', which is no level"),
        ({"x": [1], "group": [0]}, "so was group"),
        ({"given": "others"}, "is about the variable's own rows; leave out x and levels"),
        ({"noise_sigma": 1}, "noise_sigma is about rows or points, and levels"),
    ],
)
def test_what_levels_cannot_go_with(asked, message):
    with herd(), pytest.raises(ValueError, match=message):
        gm.sample_conditional({}, **{"component": "diet", "levels": "all"} | asked)


@pytest.mark.parametrize(
    "kind", mostly_slow(["noisy", "exact", "latent", "shared"], "noisy", "latent")
)
def test_the_priors_plot_ignores_the_data(kind):
    with pm.Model():
        path = gm.Matern12(eta=1, ls=2, mu=pm.Normal("mu", 100), name="all")
        if kind == "latent":
            pm.Poisson("y", gm.GaussMarkov("f", path, X), observed=[1, 2, 3, 4])
        elif kind == "shared":
            noisy(path + gm.Constant(sigma=1e-3), group=[0, 1, 0, 1], shared="all")
        else:
            noisy(path, noise_sigma=0.05 * (kind == "noisy"))
        prior = new_trace({"prior": draws_of(mu=np.full((1, 3), 100.0))})
        ax = np.ravel(gm.plot_path(prior, prob=0.9, num_samples=2, show_data=True, random_seed=1))[
            0
        ]
        with pytest.raises(ValueError, match=r"see the prior with gm\.plot_path"):
            gm.conditional_summary(prior)
    assert ax.lines[0].get_label() == "prior mean"
    assert_allclose(ax.lines[0].get_ydata(), 100)
    band = ax.collections[0].get_paths()[0].vertices[:, 1]
    assert_allclose(abs(band - 100), stats.norm.ppf(0.95), rtol=1e-5)
    assert sorted(round(line.get_ydata().mean(), -2) for line in ax.lines) == [0, 100, 100, 100]


def test_the_prior_is_drawn_only_when_asked_for_if_there_is_a_posterior():
    both = {"prior": draws_of(mu=np.full((1, 2), 9.0)), "posterior": draws_of(mu=np.zeros((1, 2)))}
    with pm.Model():
        noisy(offset=pm.Normal("mu"))
        assert_allclose(gm.plot_path(new_trace(both), X).lines[0].get_ydata(), Y, atol=0.02)
        assert_allclose(gm.plot_path(new_trace(both), X, prior=True).lines[0].get_ydata(), 9)
        with pytest.raises(ValueError, match="no prior group"):
            gm.plot_path(new_trace({"posterior": both["posterior"]}), prior=True)


def test_the_autocorrelation_reaches_the_longest_season():
    x, group = np.tile(np.arange(150) / 2, 2), np.arange(2).repeat(150)
    y = np.random.default_rng(1).normal(size=300)
    y[[4, 200]] = np.nan
    seasons = gm.Seasonal(period=30, harmonics=1, eta=1) + gm.Seasonal(period=4, harmonics=1, eta=1)
    with fixed_model(PATH + seasons, x, y, noise_sigma=1, group=group):
        z = gm.residuals({}).one_step.values.reshape(2, 150)
        lags, found = gm.plot_residuals({})[1].lines[0].get_xydata().T
        assert len(gm.plot_residuals({}, lags=5)[1].lines[0].get_xdata()) == 5
        with pytest.raises(ValueError, match="lags is 0"):
            gm.plot_residuals({}, lags=0)
    assert lags[-1] == 63
    expected = [np.nanmean(z[:, k:] * z[:, :-k]) / np.nanmean(z**2) for k in range(1, 64)]
    assert_allclose(found, expected, atol=1e-12)
