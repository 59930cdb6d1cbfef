"""``time_unit="B"``, against the rows' positions in pandas' own ranges of business days."""

import pickle

import matplotlib.dates as mdates
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pymc as pm
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import pymc_gaussmarkov as gm
from pymc_gaussmarkov._distributions.random_variable import spec_and_inputs
from tests.helpers import fixed_model, model_logp

TRADING = pd.offsets.CustomBusinessDay(holidays=["2021-02-15", "2021-04-02", "2021-05-31"])
DAYS = pd.date_range("2021-01-06", periods=110, freq=TRADING)
Y = np.random.default_rng(0).normal(size=100)
AR = gm.ARMA(ar=[0.9, -0.4], ma=0.3, sigma=0.8)


def model_on(x, process=AR, **arguments):
    return fixed_model(process, x[:100], Y, noise_sigma=0.3, **arguments)


@pytest.mark.parametrize("zone", [None, "America/New_York", "Asia/Tokyo"])
@pytest.mark.parametrize(
    ("unit", "offset"),
    [
        *((unit, "B") for unit in ("B", "b", "business days", pd.offsets.BDay())),
        ("2B", "2B"),
        (TRADING, TRADING),
        (TRADING.calendar, TRADING),
        (pd.offsets.CDay(weekmask="Sun Mon Tue Wed Thu"),) * 2,
    ],
    ids=lambda value: type(value).__name__ if not isinstance(value, str) else value,
)
def test_business_days_are_whole_steps(unit, offset, zone):
    dates = pd.date_range("2021-01-06 16:00", periods=90, freq=offset, tz=zone)
    rows = np.delete(np.arange(90), [3, 4])[::-1]
    for x in (dates[rows], [str(date) for date in dates[rows]]):
        dist = gm.NoisyGaussMarkov.dist(AR, x, noise_sigma=1, time_unit=unit)
        assert_array_equal(spec_and_inputs(dist)[1].x.data, rows)
    axis = spec_and_inputs(gm.GaussMarkov.dist(AR, dates, time_unit=unit))[0].axis
    assert_array_equal(
        pickle.loads(pickle.dumps(axis)).to_points(rows).values, dates[rows].to_numpy("M8[ns]")
    )


def test_the_fit_and_new_points_are_those_of_the_positions():
    dated, counted = model_on(DAYS, time_unit=TRADING), model_on(np.arange(100))
    assert_allclose(model_logp(dated), model_logp(counted))
    found = gm.conditional_moments({}, DAYS[98:], model=dated)
    expected = gm.conditional_moments({}, range(98, 110), model=counted)
    assert_allclose(found.to_dataarray(), expected.to_dataarray())
    assert_array_equal(found.x, DAYS[98:])


@pytest.mark.parametrize("zone", [None, "Europe/London"])
@pytest.mark.parametrize("horizon", [5, "5B", 5 * TRADING, "10D", "1M"])
def test_a_backtest_counts_business_days(horizon, zone):
    found = gm.backtest({}, horizon, model=model_on(DAYS.tz_localize(zone), time_unit=TRADING))
    stamps, counted = DAYS.tz_localize(zone).to_numpy("M8[ns]"), model_on(np.arange(100))
    rows, before = (np.searchsorted(stamps, found[k].values, "right") - 1 for k in ("x", "cutoff"))
    assert_array_equal(found.lead, rows - before)
    expected = gm.backtest({}, 30, np.unique(before), model=counted).set_index(
        forecast=["cutoff", "x"]
    )
    assert_allclose(found.y_mean, expected.y_mean.sel(forecast=[*zip(before, rows, strict=True)]))
    assert rows.max() == 99


@pytest.mark.parametrize(("date", "kind"), [("2021-02-13", "Saturday"), ("2021-02-15", "holiday")])
def test_another_day_is_refused_by_name(date, kind):
    model, cause = (
        model_on(DAYS, time_unit=TRADING),
        f"has {date}, a {kind}, which is not a business",
    )
    with pytest.raises(ValueError, match=f"x {cause}"):
        model_on(DAYS.insert(3, pd.Timestamp(date)), time_unit=TRADING)
    with pytest.raises(ValueError, match=f"x {cause}"):
        gm.conditional_moments({}, [date], model=model)
    with pytest.raises(ValueError, match=f"cutoffs {cause}"):
        gm.backtest({}, 5, [date], model=model)
    with pytest.raises(ValueError, match=f"x0 of ARIMA {cause}"), pm.Model():
        model_on(DAYS, gm.ARIMA(d=1, sigma=1, sigma0=1, x0=date), time_unit=TRADING)


def test_a_path_is_drawn_at_the_business_days():
    ax = gm.plot_path({}, model=model_on(DAYS, time_unit=TRADING))
    line = next(line for line in np.ravel(ax)[0].lines if line.get_linestyle() == "-")
    assert_array_equal(line.get_xdata(orig=False), mdates.date2num(DAYS[:100]))
    plt.close("all")


@pytest.mark.slow
def test_a_week_of_business_days_has_five_names():
    dates, process = (
        pd.bdate_range("2021-01-06", periods=200),
        gm.Seasonal(period=5, harmonics=2, eta=1, name="week"),
    )
    model = fixed_model(process + AR, dates, np.tile(Y, 2), noise_sigma=0.3, time_unit="B")
    ax = np.ravel(gm.plot_path({}, model=model, component="week"))[0]
    assert [label.get_text() for label in ax.get_xticklabels()] == [
        "Mon",
        "Tue",
        "Wed",
        "Thu",
        "Fri",
    ]
    plt.close("all")
