import datetime as dt
import warnings

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

import pymc_gaussmarkov as gm
from tests.helpers import fixed_model, model_logp

DATES = pd.to_datetime(["2021-03-05", "2021-03-01", "2021-04-02", "2021-03-29"])
DAYS, Y = np.array([4.0, 0, 32, 28]), np.array([0.5, 0.1, 2.0, 1.2])
NEW, NEW_DAYS = pd.to_datetime(["2021-03-10", "2021-05-01"]), np.array([9.0, 61])

FORMS = {
    **{
        unit: lambda d, unit=unit: d.values.astype(f"M8[{unit}]")
        for unit in ("D", "h", "s", "ms", "us", "ns")
    },
    "index": lambda d: d,
    "series": lambda d: pd.Series(d, index=d[::-1]),
    "dates": lambda d: list(d.date),
    "datetimes": lambda d: list(d.to_pydatetime()),
    "numpy scalars": lambda d: list(d.values),
    "periods": lambda d: d.to_period("D"),
    "period series": lambda d: pd.Series(d.to_period("D")),
    "period objects": lambda d: list(d.to_period("D")),
    "iso": lambda d: list(d.strftime("%Y-%m-%d")),
    "iso with a time": lambda d: pd.Series(d.strftime("%Y-%m-%dT%H:%M:%S")),
    "polars dates": lambda d: pl.Series(list(d.date)),
    "polars datetimes": lambda d: pl.Series(d.values),
    "data array": lambda d: xr.DataArray(d, dims="x"),
    "column": lambda d: d.values[:, None],
}


def model(x, time_unit="D", **changes):
    process = gm.BrownianMotion(**{"mu": 0.05, "sigma": 0.3, "mu0": 0, "sigma0": 1} | changes)
    return fixed_model(process, x, Y, noise_sigma=0.2, time_unit=time_unit)


def answers(model, new):
    return np.hstack([model_logp(model), *gm.conditional_moments({}, new, model=model).values()])


@pytest.mark.parametrize("form", FORMS.values(), ids=FORMS)
def test_dates_are_days_since_the_first(form):
    dated = model(form(DATES))
    assert_array_equal(answers(dated, form(NEW)), answers(model(DAYS), NEW_DAYS))
    assert_array_equal(gm.conditional_summary({}, form(NEW), model=dated).x, NEW)
    assert_array_equal(gm.conditional_moments({}, model=dated).x, DATES)


@pytest.mark.parametrize(
    "form",
    [
        pd.TimedeltaIndex,
        np.asarray,
        lambda d: list(d.to_pytimedelta()),
        lambda d: pl.Series(d.values),
    ],
)
def test_durations_count_from_zero(form):
    x, new = (form(pd.to_timedelta(days + 1, unit="D")) for days in (DAYS, NEW_DAYS))
    assert_array_equal(answers(model(x), new), answers(model(DAYS + 1), NEW_DAYS + 1))


@pytest.mark.parametrize(
    ("unit", "days"),
    [
        ("h", 1 / 24),
        ("W", 7),
        ("365.25D", 365.25),
        (dt.timedelta(hours=12), 0.5),
        (np.timedelta64(2, "D"), 2),
    ],
)
def test_time_unit_is_the_unit_of_the_parameters(unit, days):
    assert_allclose(
        answers(model(DATES, unit), NEW), answers(model(DAYS / days), NEW_DAYS / days), rtol=1e-13
    )


@pytest.mark.parametrize(
    "form",
    [
        lambda d: d,
        pd.Series,
        pd.DataFrame,
        list,
        lambda d: [stamp.isoformat() for stamp in d],
        lambda d: pl.Series(list(d.to_pydatetime())),
        lambda d: pl.DataFrame({"t": list(d.to_pydatetime())}),
        lambda d: xr.DataArray(d, dims="x"),
        lambda d: xr.Dataset(coords={"x": d}).x,
    ],
)
def test_time_zones_across_a_change_of_the_clocks(form):
    """Berlin lost an hour on 28 March 2021, and Tokyo is 8 hours ahead of its winter time."""
    zoned, new = (
        model(form(DATES.tz_localize("Europe/Berlin"))),
        form(NEW.tz_localize("Asia/Tokyo")),
    )
    assert_allclose(
        answers(zoned, new), answers(model(DAYS - (DAYS > 27) / 24), NEW_DAYS - 8 / 24), rtol=1e-13
    )
    labels = gm.conditional_moments({}, new, model=zoned).x
    assert_array_equal(labels, NEW - pd.Timedelta(hours=9))
    assert labels.attrs["time_zone"] == "UTC"


@pytest.mark.slow
def test_the_ends_of_the_domain_may_be_dates():
    assert_array_equal(
        answers(model(DATES, x0="2021-02-27"), NEW[0]), answers(model(DAYS, x0=-2), 9)
    )

    def bridge(x, x0, x1):
        return fixed_model(
            gm.BrownianBridge(sigma=1, x0=x0, x1=x1, mu0=0, mu1=1), x, Y, noise_sigma=0.2
        )

    dated = bridge(DATES, dt.date(2021, 2, 28), pd.Timestamp("2021-05-01"))
    assert_array_equal(answers(dated, NEW), answers(bridge(DAYS, -1, 61), NEW_DAYS))


def test_units_may_differ_over_centuries_and_nanoseconds_count():
    old = np.array(["1500-01-01", "1500-01-03", "1500-02-01", "1500-03-01"], dtype="M8[D]")
    days = (old - old[0]).astype(float)
    far = (np.datetime64("2021-01-01") - old[0]).astype(float)
    assert_array_equal(
        answers(model(old), np.datetime64("2021-01-01", "ns")), answers(model(days), far)
    )
    ticks = np.datetime64("2021-01-01T00:00:00.999999990") + DAYS.astype("m8[ns]")
    assert_allclose(answers(model(ticks, "ns"), ticks), answers(model(DAYS), DAYS), rtol=1e-12)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (
            lambda: model(["03/04/2021"] * 4),
            "x has '03/04/2021' in row 0, which is not an ISO date",
        ),
        (lambda: model(["2021-02-30"] * 4), "not a valid date"),
        (lambda: model([*DATES[:3], pd.NaT]), "x is missing in row 3"),
        (lambda: model(pd.Series([*DATES[:3], pd.NaT])), "x is missing in row 3"),
        (
            lambda: model([*DATES[:3], DATES[3].tz_localize("UTC")]),
            r"mixes naive dates \(row 0\) with dates with",
        ),
        (lambda: model([*DATES[:3], 5.0]), "mixes naive dates .* with numbers"),
        (lambda: model(np.arange(4).astype("m8[M]")), "vary in length"),
        (lambda: model(DATES, "1.5M"), "time_unit is '1.5M'"),
        (lambda: model(DATES - DATES[0], "M"), "time_unit is 'M'.* durations"),
        (lambda: model(DATES, np.timedelta64(1, "Y")), "time_unit is"),
        (
            lambda: model(DATES, x0=0),
            "x0 of BrownianMotion holds numbers, but the variable's x holds naive dates",
        ),
        (lambda: model(DAYS, x0="2021-01-01"), "x0 of BrownianMotion holds naive dates"),
        (
            lambda: answers(model(DATES), [9.0]),
            "x holds numbers, but the variable's x holds naive dates",
        ),
        (
            lambda: answers(model(DAYS), NEW),
            "x holds naive dates, but the variable's x holds numbers",
        ),
        (lambda: answers(model(DATES), NEW.tz_localize("UTC")), "tz_localize"),
        (
            lambda: answers(model(DATES), "2021-02-01"),
            "before x0=2021-03-01.*smallest is 2021-02-01",
        ),
    ],
)
def test_refusals_name_the_cause(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def read(x):
    fitted = fixed_model(gm.Matern12(eta=1, ls=2), x, np.zeros(len(x)), noise_sigma=1)
    return gm.conditional_moments({}, model=fitted).x


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("2021.03.27 12:00:00.000 GMT+0100", "2021-03-27T11"),
        ("Sat Mar 27 2021 12:00:00 GMT-0130 (Some Standard Time)", "2021-03-27T13:30"),
        ("Sat Mar 27 12:00:05 +0000 2021", "2021-03-27T12:00:05"),
        ("Sat, 27 Mar 2021 12:00:00 -0500", "2021-03-27T17"),
        ("2021-03-27 12:00:00.123456789-05", "2021-03-27T17:00:00.123456789"),
        ("2021-03-27T1230Z", "2021-03-27T12:30"),
        ("March 4th, 2021 at 12:15 a.m.", "2021-03-04T00:15"),
        ("04SEPT2021:13:00:00", "2021-09-04T13"),
        ("1 Jan 1500", "1500-01-01"),
        ("2020M02", "2020-02-01"),
        ("Q3 2020", "2020-07-01"),
    ],
)
def test_text_that_has_one_reading(text, expected):
    assert read([text]) == np.datetime64(expected)


def test_each_cell_of_a_column_may_have_its_own_form():
    found = read(["Jan 5, 2021", "2021-01-07", "9 Jan 2021 12:00", "2021-02", "2021Q2"])
    expected = ["2021-01-05", "2021-01-07", "2021-01-09T12", "2021-02-01", "2021-04-01"]
    np.testing.assert_array_equal(found, np.array(expected, "M8[s]"))


@pytest.mark.parametrize(
    ("texts", "advice"),
    [
        (["12-14 Jan 2021"], "a range of days"),
        (["Jan 12-14 2021"], "only one reading"),
        (["2021-03-04 10-12"], "only one reading"),
        (["2021-W05"], "%G-W%V-%u"),
        (["2021H1"], "pd.to_datetime"),
        (["1Q21"], "pd.to_datetime"),
        (["2021-03-04 10:00 GMT+1"], "time zone has several meanings"),
        (["10:30"], "pd.to_timedelta"),
        (["Mon 4 Mar 2021"], "not a valid date"),
        (["4 Mar 2021 13:00 PM"], "not a valid date"),
        (["2021-03-04", "05/03/2021"], "row 1.*only one reading"),
        (["3.5"], "pd.to_numeric"),
    ],
)
def test_other_text_is_refused_with_advice_that_fits(texts, advice):
    with pytest.raises(ValueError, match=advice):
        read(texts)


@pytest.mark.parametrize(
    "form",
    [
        pa.array,
        lambda d: pa.chunked_array([pa.array(d)]),
        lambda d: pa.table({"t": d}),
        lambda d: pd.Series(pa.array(d), dtype=pd.ArrowDtype(pa.array(d).type)),
        lambda d: pa.array(d).dictionary_encode(),
        pd.Categorical,
    ],
)
def test_a_zone_is_never_dropped(form):
    found = read(form(DATES.tz_localize("Asia/Tokyo")))
    assert_array_equal(found, DATES - pd.Timedelta(hours=9))
    assert found.attrs["time_zone"] == "UTC"


def test_centuries_beside_nanoseconds():
    both = [np.datetime64("1500-01-01"), np.datetime64("2021-01-01", "ns")]
    assert_array_equal(read(both), np.array(["1500-01-01", "2021-01-01"], dtype="M8[us]"))
    dates = pd.date_range("1700", "2008", freq="YS").as_unit("ns")
    fitted = fixed_model(gm.Matern12(eta=1, ls=999), dates, np.zeros(309), noise_sigma=1)
    drawn = gm.plot_path({}, model=fitted).lines[-1].get_xdata()
    assert (drawn.min(), drawn.max()) == (dates[0].asm8, dates[-1].asm8)


def seasonal(period, freq, **kwargs):
    process, x = (
        gm.Seasonal(period=period, harmonics=1, eta=1),
        pd.date_range("2020", periods=300, freq=freq),
    )
    gm.NoisyGaussMarkov.dist(process, x, noise_sigma=1, **kwargs)


@pytest.mark.parametrize(
    ("period", "freq", "meant"),
    [
        (12, "MS", 365.25),
        (4, "QS", 365.25),
        (52, "W", 365.25),
        (24, "h", 1),
        (168, "h", 7),
        (5, "B", 7),
    ],
)
def test_a_period_that_is_counted_in_steps(period, freq, meant):
    with pytest.raises(
        ValueError, match=f"is {period}, which without time_unit.*period={meant}\\."
    ):
        seasonal(period, freq)
    with warnings.catch_warnings():
        warnings.simplefilter("error", UserWarning)
        seasonal(meant, freq)
        seasonal(1, freq, time_unit=dt.timedelta(days=meant))


def counted(fitted, new, unit):
    """x, as the variance of a Brownian motion."""
    process, rows = gm.BrownianMotion(sigma=1, mu0=0, sigma0=0), {"time_unit": unit}
    with fixed_model(process, fitted, [None] * len(fitted), noise_sigma=1, **rows):
        return gm.conditional_moments({}, new).f_var


@pytest.mark.parametrize(
    ("dates", "unit"),
    [
        (pd.date_range("2019-01", periods=30, freq="MS"), "M"),
        (pd.date_range("2019-02", periods=30, freq="ME"), "M"),
        (pd.date_range("2019-06", periods=30, freq="QE"), "Q"),
        (pd.date_range("2019-01-01 02:30", periods=30, freq="MS", tz="Europe/Berlin"), "M"),
        (pd.period_range("1959Q1", periods=30, freq="Q"), "Q"),
        (pd.period_range("2019-01", periods=30, freq="M").to_timestamp(how="end"), "M"),
        (np.arange("1500", "1530", dtype="M8[Y]"), "Y"),
        (pd.date_range("2019-01", periods=30, freq="6MS"), "2Q"),
        *(
            ([pd.Timestamp(day) + pd.DateOffset(months=k) for k in range(1, 31)], "M")
            for day in ("2019-01-15", "2019-01-28", "2019-01-30", "2019-03-30")
        ),
    ],
)
def test_a_series_on_the_calendar_is_regular_however_it_is_stamped(dates, unit):
    assert np.array_equal(counted(dates[:5], dates, unit), np.arange(30))


def test_other_dates_lie_in_proportion_between_the_months():
    found = counted(["2020-01-10", "2020-01-11"], ["2020-02-20", "2020-03-20"], "M")
    assert np.allclose(found, [1 + 10 / 29, 2 + 10 / 31], rtol=1e-14)
