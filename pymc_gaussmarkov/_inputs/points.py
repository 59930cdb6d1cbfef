"""Positions along x: numbers, dates or durations."""

from __future__ import annotations

import datetime as dt
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from pymc_gaussmarkov._inputs.arrays import (
    as_column,
    from_arrow,
    is_missing,
    refuse_rows,
    to_floats,
    to_numpy,
)
from pymc_gaussmarkov._inputs.dates import parse_dates

NUMBERS, NAIVE, AWARE, DURATIONS = "numbers", "naive dates", "dates with a time zone", "durations"
MOST_TICKS = 9.2e18  # in 64 bits
_CLOCK_CHANGE = np.timedelta64(1, "h")  # offsets that differ by more are of different places


@dataclass(frozen=True, eq=False)
class Points:
    """A vector of float64, datetime64 or timedelta64. Dates with a ``zone`` are held in UTC.

    Text keeps each date's offset from UTC, but not its zone. Where those offsets differ, ``zone``
    is the first of them, and ``offsets`` has them all.
    """

    values: np.ndarray
    zone: dt.tzinfo | str | None = None
    offsets: np.ndarray | None = None
    months: np.ndarray | None = None  # for a date that names a month, quarter or year: 1, 3 or 12
    is_fiscal: bool = False  # they were Periods of a year that does not end in December

    @property
    def kind(self) -> str:
        if self.values.dtype.kind == "M":
            return NAIVE if self.zone is None else AWARE
        return DURATIONS if self.values.dtype.kind == "m" else NUMBERS

    def take(self, index: np.ndarray) -> Points:
        offsets, months = (None if a is None else a[index] for a in (self.offsets, self.months))
        return Points(self.values[index], self.zone, offsets, months, self.is_fiscal)

    def on_the_clock(self) -> pd.DatetimeIndex:
        """Return the dates as a local clock shows them, without a zone."""
        if self.offsets is not None:
            return pd.DatetimeIndex(self.values + self.offsets)
        index = pd.DatetimeIndex(self.values)
        return (
            index.tz_localize("UTC").tz_convert(self.zone).tz_localize(None) if self.zone else index
        )

    def at_clock_times(self, times: Any) -> Points:
        """Return the moments at which these points' local clock shows the given times."""
        times = pd.DatetimeIndex(times)
        if self.offsets is not None:  # each time takes the offset of the nearest date
            known, firsts = np.unique(self.on_the_clock().values, return_index=True)
            offsets = self.offsets[firsts[pd.Index(known).get_indexer(times, method="nearest")]]
            return Points(times.values - offsets, self.zone, offsets)
        if self.zone is not None:
            rules = {"ambiguous": np.ones(len(times), dtype=bool), "nonexistent": "shift_forward"}
            times = times.tz_localize(self.zone, **rules).tz_convert(None)
        return Points(times.values, self.zone)

    def show(self, row: int) -> str:
        value = self.values[row]
        if self.kind in (NAIVE, AWARE):
            value = np.datetime_as_string(value, unit="auto")
        return f"{value} UTC" if self.kind == AWARE else str(value)


def read_points(values: Any, argument: str) -> Points:
    """Read numbers, dates or durations, raising unless each is present, finite and unambiguous."""
    values = from_arrow(values)
    if isinstance(values, pd.DataFrame) and values.shape[1] == 1:
        values = values.iloc[:, 0]
    if isinstance(values, xr.DataArray) and values.ndim == 1 and values.dtype == object:
        values = values.to_index()  # older xarray's .values gives zoned dates as integers
    dtype = getattr(values, "dtype", None)
    zone = getattr(dtype, "time_zone", None)  # polars, whose to_numpy() is in UTC
    offsets, months, is_fiscal = None, 0, _is_fiscal(dtype)
    if isinstance(dtype, pd.DatetimeTZDtype | pd.PeriodDtype):
        index = pd.Index(values.to_index() if isinstance(values, xr.DataArray) else values)
        zone, months = getattr(dtype, "tz", None), _months_named(index)
        values = _starts(index) if zone is None else index.tz_convert(None)
    elif hasattr(values, "to_series") and getattr(values, "width", None) == 1:
        return read_points(values.to_series(), argument)  # a polars frame would lose its zone
    array = as_column(to_numpy(values, argument), argument)
    if array.dtype.kind in "OUST":
        is_fiscal = any(map(_is_fiscal, array[:1]))
        array, zone, offsets, months = _parse(array.tolist(), argument)
    if array.dtype.kind in "mM":
        refuse_rows(np.isnat(array), array, argument, "missing", "drop that row")
        spans = np.broadcast_to(months + _months_named(array), array.shape)
        return Points(
            _in_pandas_unit(array, argument),
            zone,
            offsets,
            spans if spans.any() else None,
            is_fiscal,
        )
    floats = to_floats(array, argument)
    refuse_rows(np.isnan(floats), floats, argument, "missing", "drop that row")
    refuse_rows(np.isinf(floats), floats, argument, "infinite", "drop that row")
    if array.dtype.kind in "iu" and np.any(np.abs(floats) >= 2.0**53):
        rounded = np.array([int(a) != b for a, b in zip(floats, array.tolist(), strict=True)])
        fix = "subtract an origin from it, or pass dates"
        refuse_rows(rounded, array, argument, "an integer too large for float64", fix)
    return Points(floats)


def _is_fiscal(value: Any) -> bool:
    """Return whether a Period, or the dtype of some, counts quarters or years of a fiscal year."""
    name = value.freq.rule_code if isinstance(value, pd.Period | pd.PeriodDtype) else "D"
    return name[0] in "QY" and not name.endswith("DEC")


def _months_named(value: Any) -> int:
    """Return the months in a Period or a datetime64 that is a whole month, quarter or year."""
    if isinstance(value, pd.Period | pd.PeriodIndex):
        return {"M": 1, "Q": 3, "Y": 12}.get(value.freqstr[0], 0)
    is_date = isinstance(value, np.datetime64 | np.ndarray) and value.dtype.kind == "M"
    return {"M": 1, "Y": 12}.get(np.datetime_data(value.dtype)[0], 0) if is_date else 0


def _starts(periods: Any) -> Any:
    """Return when Periods begin. pandas 2 would count in nanoseconds, which end at 1678."""
    if periods.freqstr[0] not in "DWMQY":
        return periods.to_timestamp()
    days = periods.asfreq("D", how="start")
    return np.array(days.asi8 if np.ndim(days) else days.ordinal).view("M8[D]")[()]


def _in_pandas_unit(array: np.ndarray, argument: str) -> np.ndarray:
    """Return a copy in s, ms, us or ns, the units that xarray can store."""
    unit, _ = np.datetime_data(array.dtype)
    if array.dtype.kind == "m" and unit in ("Y", "M"):
        raise ValueError(f"{argument} is in years or months, which vary in length; pass dates")
    if unit not in ("s", "ms", "us", "ns"):
        unit = "ns" if unit in ("ps", "fs", "as") else "s"
    return array.astype(f"{array.dtype.kind}8[{unit}]")


def _parse(elements: list[Any], argument: str) -> tuple[np.ndarray, Any, Any, Any]:
    """Return Python objects, which must all be of one kind, as the fields of :class:`Points`."""
    dates = parse_dates({i: v for i, v in enumerate(elements) if isinstance(v, str)}, argument)
    cells = [dates.get(i) or (value, _months_named(value)) for i, value in enumerate(elements)]
    parsed = [_parse_one(value, argument, i) for i, (value, _) in enumerate(cells)]
    first_rows: dict[str, int] = {}
    for row, (kind, _) in enumerate(parsed):
        first_rows.setdefault(kind, row)
    if len(first_rows) > 1:
        (a, row_a), (b, row_b), *_ = first_rows.items()
        fix = "give every date a zone, or none" if {a, b} == {NAIVE, AWARE} else "use one kind"
        raise ValueError(f"{argument} mixes {a} (row {row_a}) with {b} (row {row_b}); {fix}")
    values = [value for _, value in parsed]
    if not values or NUMBERS in first_rows:
        return np.array(values, dtype=object), None, None, 0
    zone, offsets = getattr(values[0], "tzinfo", None), None
    if (
        zone is not None
        and len({value.tzinfo for value in values}) > 1
        and zone.utcoffset(None) is not None
    ):
        offsets = np.array([value.utcoffset() for value in values], dtype="m8[s]")
        offsets = offsets if np.ptp(offsets) <= _CLOCK_CHANGE else None
    months = np.array([months for _, months in cells])
    return _in_one_unit([value.asm8 for value in values]), zone, offsets, months


def _in_one_unit(values: list[Any]) -> np.ndarray:
    """Return the times in the finest unit that holds them all.

    NumPy's own choice can wrap round in silence.
    """
    if all(np.datetime_data(value.dtype)[0] != "ns" for value in values):
        return np.array(values)
    coarse = np.array([value.astype(f"{value.dtype.kind}8[us]") for value in values])
    return np.array(values) if np.abs(coarse.astype(np.int64)).max() < MOST_TICKS / 1000 else coarse


def _parse_one(value: Any, argument: str, row: int) -> tuple[str, Any]:
    if is_missing(value):
        raise ValueError(f"{argument} is missing in row {row} ({value}); drop that row")
    if isinstance(value, pd.Period):
        value = _starts(value)
    if isinstance(value, dt.date | np.datetime64):
        stamp = pd.Timestamp(value)
        return NAIVE if stamp.tzinfo is None else AWARE, stamp
    if isinstance(value, dt.timedelta | np.timedelta64):
        return DURATIONS, pd.Timedelta(value)
    return NUMBERS, value
