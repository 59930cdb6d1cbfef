"""Adding results to a trace without losing what it holds."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

import xarray as xr

from pymc_gaussmarkov._posterior.choose.points import Places
from pymc_gaussmarkov._posterior.read.fitted import Fitted
from pymc_gaussmarkov._support.compat import set_group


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


def as_in_trace(fitted: Fitted, places: Places, dataset: xr.Dataset) -> xr.Dataset:
    """For the variable's own rows: label them as the trace does, so that ArviZ lines them up."""
    (dim,) = places.sizes
    dataset = dataset.drop_vars((set(places.coords) & set(dataset.coords)) - {dim})
    for group in ("observed_data", "posterior"):
        recorded = fitted.trace.recorded(group, fitted.name)
        if recorded is not None:
            theirs = next(d for d in recorded.dims if d not in fitted.trace.dims)
            dataset = dataset.drop_vars(dim).rename_dims({dim: theirs} if theirs != dim else {})
            return dataset.assign_coords(
                recorded.isel({d: 0 for d in recorded.dims if d != theirs}, drop=True).coords
            )
    return dataset


def extend(idata: Any, fitted: Fitted, group: str, dataset: xr.Dataset) -> None:
    """The group keeps its other variables, which must agree with the new ones on shared dims."""
    existing = fitted.trace.groups.get(group)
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
    set_group(idata, group, dataset)
