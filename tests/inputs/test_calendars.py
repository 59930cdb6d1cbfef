"""Calendar arithmetic is pandas', and x that only looks like a calendar is refused."""

import datetime as dt

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import pymc_gaussmarkov as gm
from tests.helpers import fixed_model, model_logp

pytestmark = pytest.mark.filterwarnings("error::UserWarning:tests")
DAYS = pd.date_range("2019-01-01", "2021-06-30")
BERLIN = DAYS.tz_localize("Europe/Berlin")
PATH, STEPS = gm.Matern12(eta=1, ls=5), gm.ARMA(ar=[0.5, 0.0], ma=0.0, sigma=1)


def model(x, time_unit="D", process=PATH):
    y = np.random.default_rng(0).normal(size=len(x))
    return fixed_model(process, x, y, noise_sigma=0.3, time_unit=time_unit)


def forecasts(x, horizon, cutoffs=None, time_unit="D"):
    return gm.backtest({}, horizon, cutoffs, model=model(x, time_unit)).to_dataframe()


MONTH, YEAR = pd.DateOffset(months=1), pd.DateOffset(years=1)


@pytest.mark.parametrize(
    ("horizon", "offset"),
    [
        *((same, MONTH) for same in ("1M", "MS", "ME", "1 month", MONTH, pd.offsets.MonthBegin())),
        *((same, YEAR) for same in ("Y", "YS", "4Q", "12 Months", YEAR)),
        *(
            (same, pd.DateOffset(days=14))
            for same in ("14 days", "2 weeks", "2W", dt.timedelta(14))
        ),
        ("1 days 12:00:00", pd.DateOffset(days=1)),
        ("5B", pd.offsets.BDay(5)),
        (pd.DateOffset(months=1, days=2), pd.DateOffset(months=1, days=2)),
    ],
    ids=str,
)
def test_a_window_ends_where_pandas_says(horizon, offset):
    cutoffs = pd.to_datetime(["2020-01-15", "2020-01-31", "2020-02-29"])
    ends = forecasts(DAYS, horizon, cutoffs).groupby("cutoff").x.max()
    assert list(ends) == [cutoff + offset for cutoff in cutoffs]


@pytest.mark.parametrize(("horizon", "unit"), [("1M", "D"), (1, "M")])
def test_default_cutoffs_step_back_from_the_last_date(horizon, unit):
    cutoffs = forecasts(DAYS, horizon, time_unit=unit).cutoff.unique()
    assert list(cutoffs) == [DAYS[-1] - k * MONTH for k in range(9, 0, -1)]


def test_month_ends_are_a_month_apart():
    found = forecasts(pd.date_range("2015-01", periods=40, freq="ME"), "1M")
    assert_array_equal(found.x, found.cutoff + pd.offsets.MonthEnd())


@pytest.mark.parametrize("horizon", ["7D", 7, pd.Timedelta(weeks=1)], ids=str)
@pytest.mark.parametrize("x", [BERLIN, BERLIN.astype(str)], ids=["a zone", "text"])
def test_days_are_counted_on_the_clock(x, horizon):
    found = forecasts(x, horizon)
    assert_array_equal(found.lead, np.resize(np.arange(1, 8), len(found)))
    assert_array_equal(found.x, BERLIN[-len(found) :].tz_convert(None))


@pytest.mark.parametrize("horizon", ["5m", "5", "soon", "-3D", pd.DateOffset(months=-1)], ids=str)
def test_what_is_no_horizon(horizon):
    with pytest.raises(ValueError, match=r"horizon is .*not a positive length"):
        forecasts(DAYS, horizon)


MONTH_ENDS = pd.date_range("2015-01", periods=60, freq="ME")


@pytest.mark.parametrize(
    ("x", "named", "meant"),
    [
        (MONTH_ENDS, pd.Period("2020-03"), "2020-03-31"),
        (MONTH_ENDS, "Feb 2016", "2016-02-29"),
        (MONTH_ENDS, np.datetime64("2020-04"), "2020-04-30"),
        (MONTH_ENDS - pd.offsets.MonthBegin() + pd.Timedelta(days=14), "2020-03", "2020-03-15"),
        (MONTH_ENDS[2::3], "2020Q2", "2020-06-30"),
        (MONTH_ENDS[11::12], pd.PeriodIndex(["2021"], freq="Y"), "2021-12-31"),
        (MONTH_ENDS.tz_localize("Europe/Berlin"), "2020-06", "2020-06-30 00:00+02:00"),
        (pd.date_range("2015-01", periods=60, freq="BME"), "2019-03", "2019-03-29"),
        (DAYS, "2020-03", "2020-03-01"),
    ],
)
def test_a_named_month_is_the_series_own_date(x, named, meant):
    fitted = model(x, process=gm.Matern12(eta=1, ls=500))
    found, expected = (gm.conditional_moments({}, new, model=fitted) for new in (named, meant))
    assert_array_equal(found.x, expected.x)
    assert_array_equal(found.f_mean, expected.f_mean)


def test_months_in_a_zone_stay_whole_as_text():
    months = pd.date_range("2021-01", periods=18, freq="MS", tz="America/New_York")
    found, expected = (
        gm.conditional_moments({}, x[12:], model=model(x[:12], "M", STEPS)).f_mean
        for x in (months.astype(str), months)
    )
    assert_allclose(found, expected, rtol=1e-12)


@pytest.mark.parametrize(
    ("x", "unit", "process", "message"),
    [
        ([202010, 202011, 202012, 202101], None, PATH, "such as 202010, which look like dates"),
        ([20201231, 20210101], None, PATH, "look like dates"),
        ([20201, 20202, 20203, 20204, 20211], None, PATH, "look like dates"),
        ([1, 2, 3], "M", PATH, "x holds numbers, which have their own unit"),
        (pd.bdate_range("2021-01-04", periods=12), None, STEPS, "only 5 days of the week"),
        (["2003/04", "2004/05"], "D", PATH, "fiscal year"),
    ],
)
def test_what_only_looks_like_a_calendar_is_refused(x, unit, process, message):
    with pytest.raises(ValueError, match=message):
        model(x, unit, process)


@pytest.mark.parametrize(
    ("x", "message"),
    [
        (["2011/12", "2012/13"], "fiscal year"),
        (["2011-2012"], "fiscal year"),
        (["20210130"], "date without separators.*to_datetime"),
    ],
)
def test_refusals(x, message):
    with pytest.raises(ValueError, match=message):
        model(x)


def test_periods_before_the_reach_of_nanoseconds():
    found = gm.conditional_moments(
        {}, model=model(pd.period_range("1600", periods=3, freq="Y"), "Y")
    )
    assert_array_equal(found.x, np.arange("1600", "1603", dtype="M8[Y]"))


def test_hours_are_elapsed_time():
    hours = pd.date_range("2021-03-27", periods=48, freq="h", tz="Europe/Berlin")
    assert_allclose(forecasts(hours, "6h", hours[[23]]).lead, np.arange(1, 7) / 24)


def test_a_unit_that_is_stated_is_believed():
    weekdays = pd.bdate_range("2021-01-04", periods=12)
    found, expected = (model(x, "D", STEPS) for x in (weekdays, (weekdays - weekdays[0]).days))
    assert_allclose(model_logp(found), model_logp(expected))
