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


@dataclass(frozen=True, eq=False)
class Points:
    """A vector of float64, datetime64 or timedelta64. Dates with a ``zone`` are held in UTC."""

    values: np.ndarray
    zone: dt.tzinfo | str | None = None

    @property
    def kind(self) -> str:
        if self.values.dtype.kind == "M":
            return NAIVE if self.zone is None else AWARE
        return DURATIONS if self.values.dtype.kind == "m" else NUMBERS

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
    dtype = getattr(values, "dtype", None)
    zone = getattr(dtype, "time_zone", None)  # polars, whose to_numpy() is in UTC
    if isinstance(dtype, pd.DatetimeTZDtype | pd.PeriodDtype):
        index = pd.Index(values.to_index() if isinstance(values, xr.DataArray) else values)
        zone = getattr(dtype, "tz", None)
        values = index.to_timestamp() if zone is None else index.tz_convert(None)
    elif hasattr(values, "to_series") and getattr(values, "width", None) == 1:
        return read_points(values.to_series(), argument)  # a polars frame would lose its zone
    array = as_column(to_numpy(values, argument), argument)
    if array.dtype.kind in "OUST":
        array, zone = _parse(array.tolist(), argument)
    if array.dtype.kind in "mM":
        refuse_rows(np.isnat(array), array, argument, "missing", "drop that row")
        return Points(_in_pandas_unit(array, argument), zone)
    floats = to_floats(array, argument)
    refuse_rows(np.isnan(floats), floats, argument, "missing", "drop that row")
    refuse_rows(np.isinf(floats), floats, argument, "infinite", "drop that row")
    if array.dtype.kind in "iu" and np.any(np.abs(floats) >= 2.0**53):
        rounded = np.array([int(a) != b for a, b in zip(floats, array.tolist(), strict=True)])
        fix = "subtract an origin from it, or pass dates"
        refuse_rows(rounded, array, argument, "an integer too large for float64", fix)
    return Points(floats)


def _in_pandas_unit(array: np.ndarray, argument: str) -> np.ndarray:
    """Return a copy in s, ms, us or ns, the units that xarray can store."""
    unit, _ = np.datetime_data(array.dtype)
    if array.dtype.kind == "m" and unit in ("Y", "M"):
        raise ValueError(f"{argument} is in years or months, which vary in length; pass dates")
    if unit not in ("s", "ms", "us", "ns"):
        unit = "ns" if unit in ("ps", "fs", "as") else "s"
    return array.astype(f"{array.dtype.kind}8[{unit}]")


def _parse(elements: list[Any], argument: str) -> tuple[np.ndarray, dt.tzinfo | None]:
    """Return Python objects as an array with its time zone. They must all be of one kind."""
    dates = parse_dates({i: v for i, v in enumerate(elements) if isinstance(v, str)}, argument)
    parsed = [_parse_one(dates.get(i, value), argument, i) for i, value in enumerate(elements)]
    first_rows: dict[str, int] = {}
    for row, (kind, _) in enumerate(parsed):
        first_rows.setdefault(kind, row)
    if len(first_rows) > 1:
        (a, row_a), (b, row_b), *_ = first_rows.items()
        fix = "give every date a zone, or none" if {a, b} == {NAIVE, AWARE} else "use one kind"
        raise ValueError(f"{argument} mixes {a} (row {row_a}) with {b} (row {row_b}); {fix}")
    values = [value for _, value in parsed]
    if not values or NUMBERS in first_rows:
        return np.array(values, dtype=object), None
    return _in_one_unit([value.asm8 for value in values]), getattr(values[0], "tzinfo", None)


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
        value = value.to_timestamp()
    if isinstance(value, dt.date | np.datetime64):
        stamp = pd.Timestamp(value)
        return NAIVE if stamp.tzinfo is None else AWARE, stamp
    if isinstance(value, dt.timedelta | np.timedelta64):
        return DURATIONS, pd.Timedelta(value)
    return NUMBERS, value
