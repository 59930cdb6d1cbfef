import sys

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pymc as pm
import pytest
from cycler import cycler
from matplotlib.colors import to_hex
from numpy.testing import assert_allclose, assert_array_equal
from scipy.special import expit

import pymc_gaussmarkov as gm
from tests import oracle
from tests.helpers import draws_of, fixed_model
from tests.hierarchy import At, example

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
        bare = gm.plot_path(trace, [5.0, 11.0])
        with pytest.raises(ValueError, match=r"show_data is True, but .* offset="):
            gm.plot_path(trace, [5.0, 11.0], show_data=True)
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
        on_log_scale = gm.plot_path(point, show_data="count")
    rates = line(ax, "count / exposure").get_xydata().T
    assert_allclose(rates, [x[index or ...], np.divide(counts, 2)])
    assert_allclose(line(on_log_scale, "count").get_ydata(), counts)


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


def texts(labels):
    return [label.get_text() for label in labels]


def test_a_picture_takes_the_draws_that_are_asked_for():
    sigma = np.linspace(0.1, 3, 1000)
    with pm.Model():
        process = CASE.process(sigma=pm.HalfNormal("sigma"))
        gm.NoisyGaussMarkov("y", process, X, noise_sigma=0.3, observed=Y)
        for wish, count in [({}, 1000), ({"max_draws": 3}, 3), ({"max_draws": None}, 1000)]:
            ax = gm.plot_path(draws_of(sigma=sigma[None]), [12.0], prob=0.9, **wish)
            taken = draws_of(sigma=sigma[None, np.linspace(0, 999, count).astype(int)])
            summary = gm.conditional_summary(taken, [12.0])
            assert_allclose(band(ax), [summary.lower[0], summary.upper[0]], rtol=1e-9)
        with pytest.raises(ValueError, match="max_draws is 0"):
            gm.plot_path({}, max_draws=0)


def test_components_in_one_pass_are_those_asked_for_alone(route):
    h, names = example(), [None, "trend", "own", "slope", ["trend", "effect"]]
    asked = {"loaded": True, "loadings": {"effect": 2.0, "slope": -1.0}, "groups": [1]}
    axes = gm.plot_path({}, [0.7, 3.0], model=h.model(), component=names, prob=0.9, **asked)
    for ax, name in zip(axes, names, strict=True):
        terms = name and tuple(np.ravel(name))
        mean, cov = h.posterior(
            At(np.array([0.7, 3.0]), np.array([1, 1]), asked["loadings"], terms)
        )
        assert_allclose(line(ax, "mean").get_ydata(), mean, atol=1e-9)
        assert_allclose(np.ptp(band(ax)), 2 * 1.644853627 * np.sqrt(cov[0, 0]))


@pytest.mark.filterwarnings("error")
def test_regular_x_is_drawn_at_whole_steps():
    x, season = np.delete(np.arange(40.0), [5, 6, 20]), gm.Seasonal(period=4, harmonics=2, eta=2)
    with fixed_model(season, x, 0.7 * (-1) ** x, noise_sigma=0.1):
        ax = gm.plot_path({})
    assert_allclose(line(ax, "mean").get_xdata(), np.arange(40))
    assert ax.get_ylim()[1] < 0.9
    panel = {"group": np.repeat([0, 1], 5), "noise_sigma": 0.1}
    x = np.array([0, 1, 2, 3, 6, 0.3, 1.3, 3.3, 4.3, 5.3])
    with fixed_model(gm.ARMA(ar=[0.5], sigma=1), x, np.sin(x), **panel):
        _, ax = gm.plot_path({})
    assert_allclose(line(ax, "mean").get_xdata(), np.arange(6) + 0.3)
    with fixed_model(gm.WhiteNoise(sigma=1), X, Y, noise_sigma=0.1):
        assert_allclose(line(gm.plot_path({}), "mean").get_xdata(), np.unique(X))


@pytest.mark.parametrize("sigma", [0, 0.05])
def test_a_crowded_season_is_shown_by_one_period(sigma):
    days = pd.date_range("2021-01-06", periods=300)  # from a Wednesday to a Monday
    week = gm.Seasonal(period=7, harmonics=3, eta=1, sigma=sigma, name="week")
    y = (days.day_of_week == 5) * np.linspace(1, 3, 300)
    with fixed_model(week + gm.Constant(sigma=1), days, y, noise_sigma=0.1):
        whole, ax = gm.plot_path({}, component=[None, "week"])
        exact = gm.conditional_moments({}, days, component="week").f_mean
        unfolded = gm.plot_path({}, days, component="week")
    assert len(line(whole, "mean").get_xdata()) == len(line(unfolded, "mean").get_xdata()) == 300
    assert texts(ax.get_xticklabels()) == ["Mon", "Tue", "Wed", "Thu", "Fri", "Sat", "Sun"]
    last = line(ax, "last period" if sigma else "mean")
    assert_allclose(last.get_xydata().T, [np.arange(7), exact[-8:-1]], atol=1e-9)
    assert len(ax.lines) == (2 if sigma else 1)
    if sigma:
        assert_allclose(line(ax, "first period").get_ydata(), exact[5:12], atol=1e-9)


def test_an_integer_x_shows_the_dates_of_its_dim():
    months, x = pd.period_range("1990-04", periods=360, freq="M"), np.arange(360)
    year = gm.Seasonal(period=12, harmonics=3, eta=1, name="year")
    rows = {"coords": {"month": months.to_timestamp()}, "dims": "month", "noise_sigma": 0.1}
    with fixed_model(year, x, 1.0 * (months.month == 7), **rows):
        ax, season = gm.plot_path({}, component=[None, "year"])
        ahead = gm.plot_path({}, [359, 361])
    assert_array_equal(line(ax, "data").get_xdata(), months.to_timestamp())
    assert line(ahead, "mean").get_xdata()[-1] == np.datetime64("2020-05-01")
    assert texts(season.get_xticklabels())[line(season, "mean").get_ydata().argmax()] == "Jul"


def test_where_x_is_random_the_band_is_the_rows_own():
    x, shifts = np.arange(8.0), np.random.default_rng(0).normal(0, 0.5, (1, 30))
    with pm.Model():
        gm.NoisyGaussMarkov(
            "y", gm.Matern32(eta=3, ls=2), x + pm.Normal("shift"), noise_sigma=0.1, observed=x
        )
        ax = gm.plot_path(draws_of(shift=shifts), prob=0.9)
    assert_allclose(line(ax, "mean").get_xdata(), x + shifts.mean())
    assert np.ptp(band(ax)) == pytest.approx(2 * 1.645 * 0.1, rel=0.01)


def test_shared_terms_are_drawn_once_and_named_by_their_levels():
    diets = pd.Series(list("cab") * 4, index=list("ABCDEFGHIJKL"), name="feed")
    process = sum(gm.Matern12(eta=1, ls=3, name=name) for name in ("all", "diet", "own"))
    panel = {"group": np.arange(21) % 12, "group_dim": "chick", "coords": {"chick": diets.index}}
    with fixed_model(process, X, Y, noise_sigma=0.3, shared={"all": None, "diet": diets}, **panel):
        shared, diet, own = gm.plot_path({}, component=["all", "diet", "own"], overlay=True)
        by_level = gm.plot_path({}, component="diet")
        chosen = gm.plot_path({}, [1.0, 2.0], component="diet", levels=["c"])
        exact = gm.conditional_moments({}, [1.0, 2.0], component="diet").f_mean.sel(chick="D")
        assert gm.plot_path({}, component="diet", groups=["b"]).get_title() == "feed b"
        assert gm.plot_path({}, component="diet", groups=["B"]).get_title() == "feed a"
        assert len(gm.plot_path({}, component="diet", ax=plt.subplots(12)[1])) == 12
        with pytest.raises(ValueError, match=r"levels has 'd'.*\['a', 'b', 'c'\]"):
            gm.plot_path({}, component="diet", levels=["d"])
        with pytest.raises(ValueError, match="not shared by one set of levels"):
            gm.plot_path({}, component="own", levels=["a"])
    assert [len(ax.lines) for ax in (shared, diet, own)] == [1, 3, 12]
    assert (
        len({to_hex(curve.get_color()) for curve in (*shared.lines, *diet.lines, *own.lines)}) == 16
    )
    assert [ax.get_title() for ax in by_level] == ["feed a", "feed b", "feed c"]
    assert_allclose(line(chosen, "mean").get_ydata(), exact)


@pytest.mark.parametrize(
    ("gap", "wish", "is_shared"),
    [(1, None, True), (99, None, False), (99, True, True), (1, False, False)],
)
def test_panels_of_very_different_size_get_their_own_y_axes(gap, wish, is_shared):
    group = np.arange(21) % 2
    with fixed_model(CASE.process(sigma0=99), X, Y + gap * group, noise_sigma=0.3, group=group):
        low, high = gm.plot_path({}, sharey=wish)
    assert (low.get_ylim() == high.get_ylim()) == is_shared
    assert low.get_ylim()[0] < np.nanmin(Y[::2]) < np.nanmax(Y[1::2] + gap) < high.get_ylim()[1]


@pytest.mark.parametrize("kind", ["poisson", "negative binomial", "binomial", "uncertain", "none"])
def test_counts_are_divided_by_their_exposure(kind):
    size, counts, link = np.array([1000, 0, 30]), np.array([20, 0, 3]), np.exp
    with pm.Model():
        f, b = gm.GaussMarkov("f", CASE.process(), [1.0, 2.0, 4.0]), pm.Normal("b")
        if kind == "binomial":
            pm.Binomial("n", size, logit_p=f, observed=counts)
            link = expit
        elif kind == "negative binomial":
            pm.NegativeBinomial("n", mu=size * np.exp(f), alpha=np.exp(b), observed=counts)
        else:
            mean = {"poisson": size, "uncertain": size * b / 2, "none": f}[kind] * np.exp(f)
            pm.Poisson("n", mean, observed=counts)
        ax = gm.plot_path({"f": np.zeros(3), "b": 2.0}, transform=link, show_data=True)
    label, values = ("n", counts) if kind == "none" else ("n / exposure", [0.02, np.nan, 0.1])
    assert_allclose(line(ax, label).get_ydata(), values)
