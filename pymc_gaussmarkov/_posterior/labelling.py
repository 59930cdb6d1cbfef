"""Step 4: arrays as labelled datasets, which are added to a trace without losing what it holds."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from pymc_gaussmarkov._inputs.points import AWARE, NAIVE
from pymc_gaussmarkov._posterior.choose.points import Targets
from pymc_gaussmarkov._posterior.coordinates import attributes
from pymc_gaussmarkov._posterior.read.fitted import Fitted


def as_dataset(
    fitted: Fitted, targets: Targets, variables: Mapping[str, Any], *, per_draw: bool = True
) -> xr.Dataset:
    """Return a labelled dataset, from arrays whose last axis is the flattened points."""
    trace = fitted.trace
    sizes = dict(zip(trace.dims, trace.shape, strict=True)) if per_draw else {}
    sizes |= targets.sizes
    # A user's dim or coordinate gives way to a variable of the same name.
    names = {k: f"{k}_dim" if k in variables else k for k in {**sizes, **targets.coords}}
    dims, shape = tuple(names[dim] for dim in sizes), tuple(sizes.values())
    data = {name: (dims, values.reshape(shape)) for name, values in variables.items()}
    coords = {
        names[name]: xr.Variable([names[str(dim)] for dim in coord.dims], coord.data, coord.attrs)
        for name, coord in targets.coords.items()
        if name in sizes or name not in variables or name != fitted.name
    }
    result = xr.Dataset(data, coords, attributes())
    return result.assign_coords(trace.coords) if per_draw else result


def x_for_arviz(fitted: Fitted, replicates: xr.Dataset, existing: xr.Dataset | None) -> xr.Dataset:
    """Return a ``constant_data`` group that starts with x, which is where ``az.plot_lm`` looks for
    it.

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


def check_room(fitted: Fitted, group: str, names: Iterable[str], overwrite: bool) -> None:
    """Raise before any work is done if the result could not be added."""
    groups = fitted.trace.groups
    if not groups:
        raise TypeError(
            "idata is only a set of draws, with no groups to extend; pass what pm.sample returned, "
            "or extend_inferencedata=False"
        )
    taken = [name for name in names if fitted.trace.recorded(group, name) is not None]
    if taken and not overwrite:
        raise ValueError(
            f"idata's {group} group already has {' and '.join(map(repr, taken))}; pass "
            "overwrite=True to replace that, or extend_inferencedata=False"
        )


def as_in_trace(fitted: Fitted, dataset: xr.Dataset, name: str | None = None) -> xr.Dataset:
    """Label a result for the variable's own rows as the trace does, so that ArviZ lines them up."""
    (dim,) = set(map(str, dataset.dims)) - set(fitted.trace.dims)
    dataset = dataset.drop_vars(
        [k for k, v in dataset.coords.items() if dim in v.dims and k != dim]
    )
    for group in ("observed_data", "posterior"):
        recorded = fitted.trace.recorded(group, name or fitted.name)
        if recorded is not None:
            theirs = next(d for d in recorded.dims if d not in fitted.trace.dims)
            dataset = dataset.drop_vars(dim).rename_dims({dim: theirs} if theirs != dim else {})
            return dataset.assign_coords(
                recorded.isel({d: 0 for d in recorded.dims if d != theirs}, drop=True).coords
            )
    return dataset


def extended(groups: Mapping[str, xr.Dataset], group: str, dataset: xr.Dataset) -> xr.Dataset:
    """Return a group of a trace with a dataset added.

    The group keeps its other variables, which must agree with the new ones on shared dims.
    """
    existing = groups.get(group)
    if existing is not None:
        kept = existing.drop_vars(dataset.data_vars, errors="ignore")
        used = {dim for variable in kept.data_vars.values() for dim in variable.dims}
        kept = kept.drop_dims(set(kept.dims) - used)
        try:
            dataset = xr.merge(
                [kept, dataset], join="exact", compat="equals", combine_attrs="override"
            )
        except ValueError as error:
            raise ValueError(
                f"idata's {group} group has {list(kept.data_vars)} on other coordinates than this "
                "result; pass x as a DataArray with a dim of its own, or extend_inferencedata=False"
            ) from error
    return dataset
