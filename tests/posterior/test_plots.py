import sys

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pymc as pm
import pytest
from cycler import cycler
from numpy.testing import assert_allclose, assert_array_equal

import pymc_gaussmarkov as gm
from tests import oracle
from tests.helpers import draws_of, fixed_model

X, Y, _ = oracle.messy_data()
CASE = oracle.CASES["brownian"]


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


def line(ax, label):
    return next(line for line in ax.lines if line.get_label() == label)


def test_what_is_drawn_is_the_posterior():
    grid, (_, given) = np.array([12.0, 0.0, 5.0]), plt.subplots()
    with fixed_model(CASE.process(), X, Y, noise_sigma=0.3, offset=0.1 * X):
        ax = gm.plot_path({}, grid, prob=[0.5, 0.95], num_samples=3, random_seed=1, ax=given)
    mean, cov = oracle.posterior(CASE, X, Y - 0.1 * X, 0.09 * np.eye(len(X)), np.sort(grid))
    assert ax is given
    assert len(ax.lines) == 5
    assert_allclose(line(ax, "mean").get_xydata().T, [np.sort(grid), mean])
    assert_allclose(line(ax, "data − offset").get_xydata().T, [X, Y - 0.1 * X])
    assert ax.get_ylabel() == "y − offset"
    for band, score in zip(ax.collections, (1.959963985, 0.674489750), strict=True):
        assert_allclose(
            band.get_paths()[0].vertices[:, 1].max(), np.max(mean + score * np.sqrt(np.diag(cov)))
        )


def test_panels_are_labelled_in_plain_text_and_can_be_chosen():
    labels = [f"${i} $\\oops" for i in range(15)]
    panel = {"group": np.arange(21) % 14, "group_dim": "$shop$", "coords": {"$shop$": labels}}
    with fixed_model(CASE.process(), X, Y, noise_sigma=0.3, **panel):
        with pytest.warns(UserWarning, match="first 12 of 15 groups; choose with groups="):
            assert len(gm.plot_path({})) == 12
        axes = gm.plot_path({}, groups=[labels[14], labels[2]])
        with pytest.raises(ValueError, match="ax has 1 axes, but there are 2 panels"):
            gm.plot_path({}, groups=[0, 1], ax=axes[0])
    axes[0].figure.canvas.draw()  # as mathematics, these labels would raise
    assert [ax.get_title() for ax in axes] == [f"$shop$ {labels[i]}" for i in (14, 2)]
    assert_array_equal(line(axes[1], "data").get_xdata(), X[[2, 16]])
    assert_allclose(line(axes[0], "mean").get_ydata(), CASE.m(line(axes[0], "mean").get_xdata()))


def test_components_get_a_panel_each():
    with fixed_model(oracle.CASES["sum"].process(), X, Y, noise_sigma=0.3):
        axes = gm.plot_path({}, component=[None, "trend", "short"])
    whole, trend, short = (line(ax, "mean").get_ydata() for ax in axes)
    assert_allclose(trend + short, whole, atol=1e-12)
    assert [(ax.get_ylabel(), len(ax.lines)) for ax in axes] == [
        ("y", 2),
        ("trend", 1),
        ("short", 1),
    ]


def test_dates_are_shown_in_their_zone_and_the_style_is_followed():
    dates = pd.date_range("2021-06-01 09:00", periods=4, freq="h", tz="Asia/Tokyo")
    style = plt.rc_context({"axes.prop_cycle": cycler(color=["#123456"])})
    with style, fixed_model(gm.Matern12(eta=1, ls=1), dates, [0, 1, 0, 1], noise_sigma=0.3):
        ax = gm.plot_path({})
    ax.figure.canvas.draw()
    assert "10:00" in [label.get_text() for label in ax.get_xticklabels()]
    assert line(ax, "mean").get_color() == "#123456"


def test_without_matplotlib_the_error_names_the_extra(monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib.pyplot", None)
    with pytest.raises(ImportError, match=r"pymc-gaussmarkov\[plot\]"):
        gm.plot_path({})


def band(ax):
    """The ends of the widest band, at its first x."""
    vertices = ax.collections[0].get_paths()[0].vertices
    return np.unique(vertices[vertices[:, 0] == vertices[:, 0].min(), 1])


def with_uncertain_offset():
    """The level makes up for any coefficient, so f is uncertain and f + offset is not."""
    z, trace = 50 + 0.01 * np.cos(X), draws_of(b=np.random.default_rng(0).normal(size=(1, 200)))
    with pm.Model() as model:
        process = CASE.process(sigma0=1e3)
        gm.NoisyGaussMarkov("y", process, X, noise_sigma=0.1, offset=pm.Normal("b") * z, observed=Y)
    return model, trace


def test_the_data_and_the_band_are_on_the_same_footing():
    model, trace = with_uncertain_offset()
    with model:
        ax = gm.plot_path(trace, prob=0.9)
        fit = gm.conditional_summary(trace, noisy=True, noise_sigma=0).isel(y_dim_0=np.argsort(X))
        ahead = gm.plot_path(trace, [5.0, 11.0], offset=50 * model["b"])
        with pytest.warns(UserWarning, match="show_data is ignored.*offset="):
            bare = gm.plot_path(trace, [5.0, 11.0], show_data=True)
    assert_allclose(line(ax, "data").get_xydata().T, [X, Y])
    assert_allclose(line(ax, "mean").get_ydata(), fit.y_mean)
    assert_allclose(band(ax), [fit.lower[0], fit.upper[0]])
    assert np.ptp(band(ax)) < 0.5 < 100 < np.ptp(band(bare))
    assert_allclose(line(ahead, "data").get_xydata().T, [X[X >= 5], Y[X >= 5]])
    assert [line.get_label() for line in bare.lines] == ["mean"]


def test_noisy_bands_loadings_and_a_transform():
    grid, process = np.array([10.5, 11.0]), CASE.process(name="f")
    asked = {
        "loadings": {"f": [0.5, 2]},
        "noisy": True,
        "noise_sigma": 0.7,
        "offset": 1,
        "prob": 0.8,
    }
    with fixed_model(process, X, Y, noise_sigma=0.3, loadings={"f": X}):
        summary = gm.conditional_summary({}, grid, **asked)
        ax = gm.plot_path({}, grid, transform=lambda y: np.exp(-y), **asked)
        whole, slope = gm.plot_path({}, transform=np.exp), gm.plot_path({}, component="f")
    assert_allclose(line(ax, "median").get_ydata(), np.exp(-summary.y_mean))
    assert_allclose(band(ax), np.exp([-summary.upper[0], -summary.lower[0]]))
    assert 10.4 < ax.get_xlim()[0] < ax.get_xlim()[1] < 11.1
    assert_allclose(line(whole, "data").get_ydata(), np.exp(Y))
    assert len(line(whole, "median").get_xdata()) == len(X) < len(line(slope, "mean").get_xdata())


@pytest.mark.parametrize("index", [None, [2, 2, 0, 1, 0]])
def test_a_latent_path_shows_what_is_observed_through_it(index):
    x, counts = np.array([4.0, 1.0, 2.0]), [3, 0, 7, 1, 1][: len(index or "abc")]
    with pm.Model():
        f = gm.GaussMarkov("f", CASE.process(), x)
        pm.Poisson("count", 2 * np.exp(f if index is None else f[index]), observed=counts)
        point = {"f": np.zeros(3)}
        ax = gm.plot_path(point, transform=np.exp, show_data=True)
        pm.Normal("total", f.sum(), observed=1.0)
        with pytest.raises(ValueError, match=r"pass one of \['count', 'total'\]"):
            gm.plot_path(point, show_data=True)
        with pytest.raises(ValueError, match="cannot tell which row"):
            gm.plot_path(point, show_data="total")
    assert_allclose(line(ax, "count").get_xydata().T, [x[index or ...], counts])


@pytest.mark.parametrize("own_axes", [False, True])
def test_groups_in_one_panel_have_colours_and_a_legend_that_covers_nothing(own_axes):
    panel = {"group": np.arange(21) % 3, "group_dim": "shop", "coords": {"shop": list("abc")}}
    process = CASE.process(name="all") + gm.Matern12(eta=1, ls=1)
    with fixed_model(process, X, Y, noise_sigma=0.3, shared="all", **panel):
        ax = gm.plot_path({}, overlay=True, ax=plt.subplots()[1] if own_axes else None)
        assert gm.plot_path({}, component="all").get_title() == ""
    ax.figure.canvas.draw()
    legend = ax.get_legend()
    assert [text.get_text() for text in legend.get_texts()] == ["shop a", "shop b", "shop c"]
    assert len({line(ax, f"shop {label}").get_color() for label in "abc"}) == 3
    assert not legend.get_window_extent().overlaps(ax.dataLim.transformed(ax.transData))


def test_a_shared_term_is_drawn_at_every_groups_paired_points():
    x, group = np.r_[0:5, 10:15] * 1.0, np.repeat([0, 1], 5)
    with pm.Model():
        process = gm.Matern12(eta=1, ls=3, name="all") + gm.Matern12(eta=0.5, ls=2)
        gm.NoisyGaussMarkov("y", process, x, group=group, shared="all", noise_sigma=1, observed=x)
        line = gm.plot_path({}, x, group=group, component="all").lines[0]
        expected = gm.conditional_moments({}, x, component="all").f_mean
    np.testing.assert_allclose(line.get_xydata(), np.column_stack([x, expected]))
