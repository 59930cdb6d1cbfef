"""Formulas against dense matrices, at given values of their hyperparameters."""

import cloudpickle
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import polars as pl
import pymc as pm
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import pymc_gaussmarkov as gm
from tests import oracle
from tests.helpers import evaluate, mostly_slow
from tests.priors.test_defaults import at_typical_values

pytestmark = pytest.mark.filterwarnings("error::UserWarning:tests")


def table_of(rows, seed):
    rng = np.random.default_rng(seed)
    shop = rng.permutation(np.arange(rows) % 6)
    columns = {"t": rng.integers(0, 12, rows) * 1.0, "shop": 300 + shop, "town": shop // 3}
    columns |= {"clerk": rng.choice(list("xyz"), rows), "kind": rng.choice(["new", "old"], rows)}
    columns |= {name: rng.normal(2, 1, rows) for name in ("a", "e", "y")}
    return pd.DataFrame(columns)


TABLE = table_of(48, 0).assign(t=np.arange(48.0) // 4)
NEW = table_of(6, 1).assign(t=np.arange(10.0, 16), shop=[300, 305, 777, 777, 888, 301])
NEW = NEW.assign(town=[0, 1, 1, 1, 9, 0], clerk=list("xywwvx")).set_axis(list("abcdef"))
BOTH = pd.concat([TABLE, NEW])


def same(name):
    return np.equal.outer(*[BOTH[name].to_numpy()] * 2)


T, A, CENTRED = BOTH.t.to_numpy(), BOTH.a.to_numpy(), (BOTH.a - TABLE.a.mean()).to_numpy()
EARLIER, GAP, LINE = np.minimum.outer(T, T), abs(T[:, None] - T), np.c_[np.ones(54), A]
LEAD = 0.1 * np.ptp(TABLE.t)  # by which a smooth starts before the rows
SPLINE = (EARLIER + LEAD) ** 2 * (EARLIER + LEAD + 1.5 * GAP) / 3
WAVES = sum(np.cos(2 * np.pi * j * GAP / 5) / j for j in (1, 2))
FADING = (
    0.3**2 * 4**2 * (2 * EARLIER / 4 - 1 - np.exp(-GAP / 4) + np.add.outer(*[np.exp(-T / 4)] * 2))
)

# What is added to "y ~ a + kind + offset(e)", its parameters, and its covariance.
PARTS = {
    "(1 | shop)": ({"shop_sigma": 2}, 4 * same("shop")),
    "(a | shop)": (
        {"shop_sigma": [2, 1], "shop_corr": 0.5},
        same("shop") * (LINE @ [[4, 1], [1, 1]] @ LINE.T),
    ),
    "(1 | shop) + (0 + a | shop)": (
        {"shop_sigma": 2, "shop_a_sigma": 1},
        same("shop") * (4 + np.outer(A, A)),
    ),
    "(1 | town) + (1 | shop) + (1 | clerk)": (
        {"town_sigma": 1, "shop_sigma": 2, "clerk_sigma": 3},
        same("town") + 4 * same("shop") + 9 * same("clerk"),
    ),
    "(1 | town / clerk)": (
        {"town_sigma": 1, "town:clerk_sigma": 2},
        same("town") * (1 + 4 * same("clerk")),
    ),
    "walk(t)": ({"walk_sigma": 2, "walk_mu": 0}, 4 * EARLIER),
    "walk(t, by=a)": ({"walk_sigma": 2, "walk_mu": 0}, 4 * EARLIER * np.outer(CENTRED, CENTRED)),
    "ar(t, by=kind, name='own')": (
        {"own_eta": 2, "own_ls": 3},
        4 * np.exp(-GAP / 3) * same("kind"),
    ),
    "s(t)": ({"s_sigma": 0.1, "s_drift": 2}, 0.01 * SPLINE + 4 * np.outer(T + LEAD, T + LEAD)),
    "trend(t) + season(t, 5)": (
        {"trend_sigma": 1, "trend_slope": 0.3, "trend_memory": 4, "trend_drift": 0.2}
        | {"season_eta": 2, "season_sigma": 0.1},
        EARLIER + FADING + 0.04 * np.outer(T, T) + WAVES * (4 + 0.01 * EARLIER),
    ),
    "arima(t, 1)": ({"arima_ar": 0.6, "arima_sigma": 0.8}, 0.6**GAP),
    "(0 + walk(t) | clerk) + (ar(t) | shop)": (
        {"walk_sigma": 1, "walk_drift": 0.5, "ar_eta": 2, "ar_ls": 3, "shop_sigma": 1},
        same("clerk") * (EARLIER + np.outer(T, T) / 4) + same("shop") * (1 + 4 * np.exp(-GAP / 3)),
    ),
}
QUICK = "(a | shop)", "(1 | town) + (1 | shop) + (1 | clerk)", "walk(t, by=a)"


def dense(part):
    """The mean and the covariance of the linear predictor at both tables' rows."""
    columns, y = np.c_[LINE, BOTH.kind == "old"], TABLE.y - TABLE.e
    fixed = (10 * np.std(y)) ** 2 * np.linalg.inv(columns[:48].T @ columns[:48] / 48)
    return y.mean() + BOTH.e.to_numpy(), columns @ fixed @ columns.T + PARTS[part][1]


def model_of(part, table=TABLE, **priors):
    priors = PARTS[part][0] | {"noise_sigma": 0.5} | priors
    return gm.from_formula(f"y ~ a + kind + offset(e) + {part}", table, priors=priors)


@pytest.mark.parametrize("part", mostly_slow(PARTS, *QUICK))
def test_the_density_and_the_predictions_of_old_and_new_groups(part):
    (mean, cov), model = dense(part), model_of(part)
    total = cov[:48, :48] + 0.25 * np.eye(48)
    assert_allclose(evaluate(model.logp()), oracle.logp(TABLE.y.to_numpy(), mean[:48], total))
    gain = np.linalg.solve(total, cov[:48]).T
    mean, variance = mean + gain @ (TABLE.y - mean[:48]), np.diag(cov - gain @ cov[:48])
    old, new = (gm.predict({}, table, model=model).to_dataframe() for table in (None, NEW))
    found = pd.concat([old, new])
    assert_allclose(found[["y_mean", "f_mean"]].T, [mean, mean], rtol=1e-6)
    assert_allclose(found[["y_sd", "f_sd"]].T ** 2, [variance + 0.25, variance], rtol=1e-6)
    assert_allclose(found.upper - mean, 1.6448536 * found.y_sd, rtol=1e-5)
    pd.testing.assert_frame_equal(
        new[NEW.columns], NEW, check_names=False, check_dtype=False, check_index_type=False
    )
    moments = gm.conditional_moments({}, NEW, model=model)
    assert_allclose(moments.f_mean.sel(row="c"), mean[50] - NEW.e["c"], rtol=1e-6)


@pytest.mark.slow
def test_the_gradient_of_three_correlated_effects():
    model = gm.from_formula("y ~ a + ar(t) + (1 + a + e | shop)", TABLE)
    logp, point = model.compile_logp(), model.initial_point()
    rng = np.random.default_rng(0)
    point = {k: v + rng.normal(0, 0.3, v.shape) for k, v in point.items()}
    way = {k: rng.normal(0, 1e-6, v.shape) for k, v in point.items()}
    up, down = (logp({k: v + sign * way[k] for k, v in point.items()}) for sign in (1, -1))
    flat = np.concatenate([way[v.name].ravel() for v in model.value_vars])
    assert_allclose(model.compile_dlogp()(point) @ flat, (up - down) / 2, rtol=1e-5)


@pytest.mark.parametrize(
    "formula",
    mostly_slow(
        [
            "y ~ a * e + (a | shop)",
            "y ~ trend(t) + walk(t, by=a) + season(t, {period})",
            "y ~ 0 + s(t) + (walk(t) | town)",
            "y ~ a + arima(t, 1, 1, 0, 0, 0, 1, {period})",
        ],
        "y ~ a * e + (a | shop)",
    ),
)
def test_results_do_not_move_with_units_or_origins(formula):
    moved = BOTH.assign(t=1990 + BOTH.t / 4, y=BOTH.y * 1e3 - 7e4, a=BOTH.a / 50 + 1000)
    found = []
    for table, period in ((BOTH, 4), (moved, 1)):
        model = gm.from_formula(formula.format(period=period), table[:48])
        found.append(gm.predict(at_typical_values(model)[0], table[48:], model=model))
    assert_allclose(found[0].y_mean * 1e3 - 7e4, found[1].y_mean, rtol=1e-7)
    assert_allclose(found[0].y_sd * 1e3, found[1].y_sd, rtol=1e-6)


def test_rows_without_a_response_are_predicted_and_change_no_prior():
    table = BOTH.assign(y=np.r_[TABLE.y, [np.nan] * 6])
    table.loc["f", "a"] = np.nan
    found = gm.predict({}, model=model_of(QUICK[0], table))
    expected = gm.predict({}, NEW, model=model_of(QUICK[0]))
    assert_allclose(found.y_sd[48:], [*expected.y_sd[:5], np.nan])


@pytest.mark.parametrize(
    "change",
    [
        lambda table: pl.DataFrame(table.to_dict("list")),
        lambda table: table.convert_dtypes(),
        lambda table: table.astype({"kind": "category", "shop": str, "a": object}),
        lambda table: table.set_index("shop"),
    ],
    ids=["polars", "nullable", "other types", "an index"],
)
def test_tables_as_people_hold_them(change):
    expected = gm.predict({}, NEW, model=model_of(QUICK[0])).y_mean
    for fitted, new in ((change(TABLE), NEW), (TABLE, change(NEW))):
        assert_allclose(gm.predict({}, new, model=model_of(QUICK[0], fitted)).y_mean, expected)


@pytest.mark.parametrize("freq", ["MS", "QE", "W", "D", "h", "15min"])
def test_dates_count_in_their_own_spacing(freq):
    dates = pd.date_range("2021-01-01", periods=16, freq=freq)
    fitted, new = (own.assign(t=dates[own.t.astype(int)]) for own in (TABLE, NEW))
    found = gm.predict({}, new.astype({"t": str}), model=model_of(QUICK[2], fitted))
    assert_allclose(found.y_sd, gm.predict({}, NEW, model=model_of(QUICK[2])).y_sd)


def test_a_stated_effect_is_pinned_integrated_out_or_sampled():
    priors = {"a": 0.5, "kind": pm.Normal.dist(1, 1e-4), "e": pm.HalfNormal.dist()}
    model = gm.from_formula("y ~ a + kind + e", TABLE, priors=priors | {"noise_sigma": 1})
    assert [rv.name for rv in model.free_RVs] == ["e"]
    found = gm.conditional_moments({"e": 2.0}, model=model, component="fixed").f_mean
    rest = TABLE.y - 0.5 * TABLE.a - (TABLE.kind == "old") - 2 * TABLE.e
    assert list(found.fixed) == ["Intercept", "a", "kind[old]", "e"]
    assert_allclose(found, [rest.mean(), 0.5, 1, 2], atol=1e-3)


@pytest.mark.parametrize("level", mostly_slow(["kind", "0 + kind", "0 + walk(a)"], "0 + kind"))
def test_whatever_has_the_level_gets_a_smooths_mean(level):
    model = gm.from_formula(f"y ~ {level} + s(t)", TABLE)
    point, holder = at_typical_values(model)[0], "walk" if "walk" in level else "fixed"
    whole, smooth, rest = (
        gm.conditional_moments(point, model=model, component=name, loaded=True).f_mean
        for name in (None, "s", holder)
    )
    assert abs(smooth.mean()) < 1e-9
    assert_allclose(smooth + rest, whole)


@pytest.mark.parametrize(
    ("level", "name"), [("1", "Intercept"), ("0 + kind", "kind"), ("0 + kind", "kind[old]")]
)
def test_a_prior_on_the_level_is_refused_beside_a_smooth(level, name):
    with pytest.raises(ValueError, match="the smooth 's' hands its mean to that effect"):
        gm.from_formula(f"y ~ {level} + s(t)", TABLE, priors={name: pm.Normal.dist()})


@pytest.mark.parametrize("terms", ["t", "season(t, 12)", "walk(t, by=t)", None])
def test_the_noises_prior_is_wide_where_no_path_can_follow_a_slow_change(terms):
    table = pd.DataFrame({"t": np.arange(300.0), "y": np.sin(np.arange(300) / 15)})
    with gm.from_formula(f"y ~ {terms}", table) if terms else pm.Model() as model:
        if terms is None:
            gm.NoisyGaussMarkov("y", gm.Seasonal(period=12), table.t, observed=table.y)
    median = evaluate(pm.icdf(model["noise_sigma"], 0.5))
    assert_allclose(median, stats.halfnorm.median() * np.std(table.y))


def test_a_plot_of_future_rows_shows_their_history_without_a_sawtooth():
    model, future = model_of(QUICK[2]), NEW[NEW.t > 11]
    ax = gm.plot_path({}, future, model=model)
    lines = {line.get_label(): line.get_xydata() for line in ax.lines}
    both = pd.concat(gm.predict({}, own, model=model).to_dataframe() for own in (None, future))
    assert_allclose(lines["mean"], both.groupby("t").f_mean.mean().reset_index())
    assert len(lines["data"]) == 48
    plt.close("all")


def test_plain_points_serve_where_the_formula_reads_nothing_else():
    priors = {"walk_sigma": 1, "walk_mu": 0, "noise_sigma": 1}
    model = cloudpickle.loads(
        cloudpickle.dumps(gm.from_formula("y ~ walk(t)", TABLE, priors=priors))
    )
    found = gm.conditional_summary({}, NEW.t, model=model)
    assert_array_equal(found.f_sd, gm.predict({}, NEW, model=model).f_sd)
    with pytest.raises(ValueError, match="reads more than x; pass a table"):
        gm.conditional_summary({}, NEW.t, model=model_of(QUICK[2]))


def test_text_in_a_cell_is_only_a_label():
    table = TABLE.assign(kind=TABLE.kind.replace("old", "os.exit(1/0)"))
    found = gm.conditional_moments({}, model=model_of(QUICK[0], table), component="fixed")
    assert "kind[os.exit(1/0)]" in found.fixed


@pytest.mark.parametrize(
    ("formula", "arguments", "message"),
    [
        ("y ~ knid", {}, "'knid', which is no column of data; did you mean 'kind'"),
        ("y ~ trned(t)", {}, r"trned\(\), .* did you mean 'trend'"),
        ("y ~ open(kind)", {}, r"open\(\), which is no function"),
        ("y ~ walk(t)", {"priors": {"walk_sgima": 1}}, "did you mean 'walk_sigma'"),
        ("y ~ walk(t)", {"priors": {"walk_sigma": [1, 2]}}, r"has the shape \(2,\)"),
        ("y ~ walk(t)", {"priors": {"walk_sigma": -1}}, "negative"),
        ("y ~ a", {"family": "poison"}, "did you mean 'poisson'"),
        ("y ~ a", {"family": "poisson"}, "y is no count in row 0"),
        ("town ~ a", {"family": "binomial"}, r"p\(successes, trials\)"),
        ("p(shop, town) ~ a", {"family": "binomial"}, "no number of successes"),
        ("clerk ~ a", {"family": "bernoulli"}, "say which is a success"),
        ("y ~ walk(t):a", {}, "inside another term"),
        ("y ~ season(t)", {}, "needs its period"),
        ("y ~ season(t, a)", {}, "write a number there"),
        ("y ~ walk(t, size=2)", {}, "has size= in"),
        ("y ~ (a || shop)", {}, r"write \(1 \| id\) \+"),
        ("a + e", {}, "has no response"),
        ("y ~ log(t)", {}, r"log\(t\) is not finite in row 0"),
        ("y ~ gap", {}, "column 'gap' is missing in row 1"),
        ("y ~ comma", {}, "comma may mark decimals"),
        ("y ~ day", {}, r"write trend\(day\)"),
    ],
)
def test_errors_name_the_fault(formula, arguments, message):
    table = TABLE.assign(gap=TABLE.a.mask(TABLE.index == 1), day=pd.date_range("2020", periods=48))
    table["comma"] = table.a.abs().astype(str).str.replace(".", ",")
    with pytest.raises(ValueError, match=message):
        gm.from_formula(formula, table, **arguments)


def test_predict_refuses_what_the_fit_cannot_know():
    model = model_of(QUICK[0])
    with pytest.raises(ValueError, match=r"kind is a new level in row 0 \(used\)"):
        gm.predict({}, NEW.assign(kind="used"), model=model)
    with pytest.raises(ValueError, match="lacks the formula's column 'a'"):
        gm.predict({}, NEW.drop(columns="a"), model=model)
    with pytest.raises(ValueError, match=r"t is before the paths' start, 0\.0, in row 0"):
        gm.predict({}, NEW.assign(t=-1), model=model_of(QUICK[2]))
    with pytest.raises(ValueError, match=r"not from gm\.from_formula"):
        gm.predict({}, NEW, model=pm.Model())


def test_booleans_are_labels():
    found, expected = (
        gm.predict(
            {"ar_eta": 1.0, "ar_ls": 2.0, "noise_sigma": 1.0},
            model=gm.from_formula("y ~ ar(t, by=kind)", TABLE.assign(kind=kind)),
        ).y_mean
        for kind in (TABLE.kind == "old", TABLE.kind)
    )
    assert_allclose(found, expected)


@pytest.mark.parametrize("formula", ["y ~ a + (1 + t | shop)", "y ~ kind + t + (1 | shop)"])
def test_without_paths_the_curves_are_along_the_first_slope(formula):
    table = TABLE.drop_duplicates(["shop", "t"])
    model, rows = gm.from_formula(formula, table), table[table.shop == 301].sort_values("t")
    point, _ = at_typical_values(model)
    ax = gm.plot_path(point, model=model, groups=[301])
    expected = np.c_[rows.t, gm.predict(point, rows, model=model).f_mean]
    assert_allclose(ax.lines[0].get_xydata(), expected)
    assert ax.get_xlabel() == "t"
    plt.close("all")


def test_a_formula_without_paths_or_slopes_has_no_curve_and_no_future():
    model = gm.from_formula("y ~ kind + (1 | shop)", TABLE)
    with pytest.raises(ValueError, match=r"no curve to draw; use gm\.predict"):
        gm.plot_path(at_typical_values(model)[0], model=model)
    with pytest.raises(ValueError, match="are at one x, so there is nothing later to forecast"):
        gm.backtest(at_typical_values(model)[0], 1, model=model)
