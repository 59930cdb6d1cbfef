"""Arrays as labelled datasets."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from pymc_gaussmarkov._inputs.points import AWARE, NAIVE
from pymc_gaussmarkov._posterior.choose.points import Places
from pymc_gaussmarkov._posterior.coordinates import attributes
from pymc_gaussmarkov._posterior.read.fitted import Fitted


def as_dataset(
    fitted: Fitted, places: Places, variables: Mapping[str, Any], *, per_draw: bool = True
) -> xr.Dataset:
    """From arrays whose last axis is the flattened points."""
    trace = fitted.trace
    sizes = dict(zip(trace.dims, trace.shape, strict=True)) if per_draw else {}
    sizes |= places.sizes
    data = {name: (tuple(sizes), v.reshape(tuple(sizes.values()))) for name, v in variables.items()}
    coords = {name: c for name, c in places.coords.items() if name not in variables}
    result = xr.Dataset(data, coords, attributes())
    return result.assign_coords(trace.coords) if per_draw else result


def x_for_arviz(fitted: Fitted, replicates: xr.Dataset, existing: xr.Dataset | None) -> xr.Dataset:
    """A ``constant_data`` group that starts with x, which is where ``az.plot_lm`` looks for it.

    That function takes numbers only, so dates become years with a fraction.
    """
    axis, x, dim = fitted.spec.axis, fitted.rows.x.copy(), replicates[fitted.name].dims[-1]
    if fitted.spec.points is not None:  # a row without a group has a stand-in for its x too
        x = axis.to_numbers(fitted.spec.points, "x").copy()
    if is_dated := axis.kind in (NAIVE, AWARE):
        dates = pd.DatetimeIndex(axis.to_points(x).values)
        days = dates.day_of_year - 1 + (dates - dates.normalize()) / pd.Timedelta(days=1)
        x = np.asarray(dates.year + days / (365 + dates.is_leap_year))
    x[fitted.spec.lacking.get("x", [])] = np.nan
    existing = xr.Dataset(attrs=attributes()) if existing is None else existing
    same = (k for k, v in existing.items() if v.dims == (dim,) and np.array_equal(v, x, True))
    taken = {*existing.variables, *existing.dims, *replicates.variables, *replicates.dims}
    names = ("year" if is_dated else fitted.spec.x_name or "x", "x", f"{fitted.name}_x")
    free = (name for name in names if name not in taken and name not in fitted.model.named_vars)
    if (name := next(same, None) or next(free, None)) is None or existing.sizes.get(
        dim, len(x)
    ) != len(x):
        return existing
    if name not in existing:
        labels = {dim: replicates[dim].variable} if dim in replicates.coords else {}
        existing = existing.assign_coords({} if dim in existing.coords else labels)
        existing = existing.assign({name: (dim, x)})
    return existing[[name, *(k for k in existing.data_vars if k != name)]]
