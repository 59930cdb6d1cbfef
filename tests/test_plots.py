import sys

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from cycler import cycler
from numpy.testing import assert_allclose, assert_array_equal

import pymc_gaussmarkov as gm
from tests import oracle
from tests.helpers import fixed_model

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
