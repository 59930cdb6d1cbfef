"""Coordinates and attributes that netCDF and Zarr can both store."""

from __future__ import annotations

import datetime as dt
from importlib.metadata import version
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from pymc_gaussmarkov._inputs.points import Points, read_points
from pymc_gaussmarkov._support.version import __version__

LIBRARY = "pymc-gaussmarkov"
_TIMES = ("date", "datetime", "datetime64", "period", "timedelta", "timedelta64")
_VERSIONS = {name: version(name) for name in ("arviz", "pymc")}


def labelled(dim: str, labels: Any) -> xr.Variable:
    """Return labels as a coordinate of numbers, datetime64, timedelta64, or else strings.

    Dates with a zone are in UTC.
    """
    index = pd.Index(labels, tupleize_cols=False)
    gaps = np.asarray(index.isna())
    if not gaps.all() and index[~gaps].inferred_type in _TIMES:
        filled = index[np.where(gaps, np.argmin(gaps), np.arange(len(index)))]
        return coordinate(dim, read_points(filled, f"the coordinate {dim!r}"), gaps)
    values = np.asarray(index)
    if values.dtype.kind not in "biufmM":
        values = np.array([str(value) for value in index], dtype=object)
    return xr.Variable(dim, values)


def coordinate(dim: str, points: Points, gaps: np.ndarray | None = None) -> xr.Variable:
    values = points.values
    if gaps is not None:
        values = values.copy()
        values[gaps] = np.nan if values.dtype.kind == "f" else "NaT"
    return xr.Variable(dim, values, {} if points.zone is None else {"time_zone": "UTC"})


def attributes() -> dict[str, str]:
    """Return the attributes that ArviZ gives to every group."""
    return {
        "created_at": dt.datetime.now(dt.UTC).isoformat(),
        "arviz_version": _VERSIONS["arviz"],
        "creation_library": LIBRARY,
        "creation_library_version": __version__,
        "creation_library_language": "Python",
        "inference_library": "pymc",
        "inference_library_version": _VERSIONS["pymc"],
    }
