"""Draws out of a trace, and the checks that it belongs to the model."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from pymc import Model
from pytensor.tensor import TensorVariable

from pymc_gaussmarkov._inputs.groups import as_index, dim_length
from pymc_gaussmarkov._inputs.labels import as_labelled, labels_of, match
from pymc_gaussmarkov._posterior.coordinates import LIBRARY, labelled
from pymc_gaussmarkov._support.compat import trace_groups
from pymc_gaussmarkov._support.graphs import current_shape


class Trace:
    """Whatever was passed as ``idata``: a whole trace, a Dataset of draws, or one point."""

    def __init__(self, idata: Any, *, prior: bool = False, draws: xr.Dataset | None = None) -> None:
        self.groups = trace_groups(idata) or {}
        if (wanted := "prior" if prior else "posterior") in self.groups:
            self.draws = self.groups[wanted]
        elif prior and "prior_predictive" in self.groups:  # nothing in the model is unknown
            self.draws = xr.Dataset()
        elif self.groups:
            fix = "pass what pm.sample returned"
            if prior:
                fix = "pass what pm.sample_prior_predictive returned"
            elif is_of_prior(idata):
                fix += ", or see the prior with gm.plot_path(idata, prior=True)"
            raise ValueError(
                f"idata has no {wanted} group (it has {', '.join(self.groups)}); {fix}"
            )
        elif isinstance(idata, xr.DataTree | xr.Dataset):
            self.draws = idata.to_dataset() if isinstance(idata, xr.DataTree) else idata
        elif isinstance(idata, Mapping):
            self.draws = xr.Dataset(
                {k: _one_draw(k, as_labelled(value)) for k, value in idata.items()}
            )
        else:
            raise TypeError(
                f"idata is a {type(idata).__name__}; pass what pm.sample returned, a Dataset of "
                "draws, or a dict with one value for each variable"
            )
        self.draws = self.draws if draws is None else draws
        self.dims = tuple(dim for dim in ("chain", "draw") if dim in self.draws.dims)
        if not self.dims and "sample" in self.draws.dims:  # from az.extract; otherwise the user's
            self.dims = ("sample",)
        self.shape = tuple(self.draws.sizes[dim] for dim in self.dims)
        self.size = int(np.prod(self.shape))
        if self.size == 0:
            raise ValueError("idata has no draws; pass a trace with at least one")

    @property
    def coords(self) -> xr.Coordinates:
        """Return the coordinates along the sample dims."""
        labels = self.draws.coords.to_dataset()
        return labels.drop_dims(set(labels.dims) - set(self.dims)).coords

    def flatten(self, arrays: Sequence[xr.DataArray]) -> list[np.ndarray]:
        """Return the arrays with one axis for all the draws."""
        return [np.asarray(a.values).reshape(self.size, *a.shape[len(self.dims) :]) for a in arrays]

    def blocks(self, arrays: Sequence[xr.DataArray]) -> Iterator[tuple[int, list[np.ndarray]]]:
        """Yield the arrays a few draws at a time, with the number of draws."""
        flat, step = self.flatten(arrays), 64
        for start in range(0, self.size, step):
            yield min(step, self.size - start), [values[start : start + step] for values in flat]

    def thinned(self, arrays: Sequence[xr.DataArray], count: int) -> list[np.ndarray]:
        """Return this many draws of the arrays, evenly spaced. A lazy trace loads no others."""
        positions = np.unravel_index(
            np.linspace(0, self.size - 1, count).astype(int), self.shape or 1
        )
        index = {dim: xr.Variable("pick", i) for dim, i in zip(self.dims, positions, strict=False)}
        if not index:
            return [a.values[None].repeat(count, axis=0) for a in arrays]
        return [a.variable.isel(index).transpose("pick", ...).values for a in arrays]

    def recorded(self, group: str, name: str) -> xr.DataArray | None:
        return self.groups[group].data_vars.get(name) if group in self.groups else None

    def is_as_fitted(self, group: str) -> bool:
        """Return whether a group of data is still as it was at the fit.

        PyMC 6 rewrites those groups when it adds predictive draws.
        """
        written = self.groups[group].attrs.get("created_at", "") if group in self.groups else ""
        return not any(
            later.attrs.get("creation_library") != LIBRARY
            and later.attrs.get("created_at", "") <= written
            for name, later in self.groups.items()
            if name in ("posterior_predictive", "prior", "prior_predictive")
        )

    def variable(self, model: Model, variable: TensorVariable) -> xr.DataArray:
        """Return a variable's draws, with the sample dims first and then the model's, which they
        must match.
        """
        name, draws = variable.name, self.draws[variable.name]
        draws = draws.expand_dims(
            {d: self.draws.sizes[d] for d in self.dims if d not in draws.dims}
        )
        core = [dim for dim in draws.dims if dim not in self.dims]
        named = list(model.named_vars_to_dims.get(name, ()))
        core = named if set(named) == set(core) else core
        draws = draws.transpose(*self.dims, *core)
        pairs = () if self.dims else zip(core, named, strict=False)  # one point may have labels
        for dim, in_model in pairs:
            if dim != in_model and dim in draws.indexes and model.coords.get(in_model):
                order = match(draws.indexes[dim], model.coords[in_model], f"idata[{name!r}]")
                draws = draws if order is None else draws.isel({dim: order})
        found = draws.shape[len(self.dims) :]
        expected = (
            tuple(dim_length(model, dim) for dim in named)
            if named and None not in named
            else current_shape(variable)
        )
        if len(found) != len(expected) or any(
            e not in (None, f) for e, f in zip(expected, found, strict=True)
        ):
            raise ValueError(
                f"idata has {name!r} with shape {found} in each draw, but the model's has shape "
                f"{expected}; pass this model's trace, and undo any later pm.set_data"
            )
        require_same_labels(model, draws)
        return draws


def is_of_prior(idata: Any) -> bool:
    """Return whether a trace has only draws from the prior, or is the group that holds those."""
    groups = trace_groups(idata) or {}
    if isinstance(idata, xr.DataTree) and not groups:
        return idata.name == "prior"
    return "posterior" not in groups and not groups.keys().isdisjoint(("prior", "prior_predictive"))


def _one_draw(name: str, value: Any) -> xr.DataArray:
    """Return a variable's value at one point, with any labels that are not just a count."""
    dims = [f"{name}_dim_{i}" for i in range(np.ndim(value))]
    labels = {
        dim: index for dim, index in zip(dims, labels_of(value), strict=False) if index is not None
    }
    kept = {
        dim: list(index) for dim, index in labels.items() if not isinstance(index, pd.RangeIndex)
    }
    return xr.DataArray(np.asarray(value), dims=dims, coords=kept)


def same_values(recorded: np.ndarray, value: Any) -> bool:
    # ArviZ may store a scalar as a vector of one.
    return np.array_equal(np.atleast_1d(recorded), np.atleast_1d(value), equal_nan=True)


def _same_labels(labels: Any, ours: xr.Variable, theirs: xr.Variable) -> bool:
    """Return whether two coordinates agree.

    Missing labels are skipped, since samplers spell them in several ways.
    """
    present = ~as_index(labels).isna()
    return ours.shape == theirs.shape and np.array_equal(ours[present], theirs[present])


def require_same_labels(model: Model, array: xr.DataArray) -> None:
    for dim, index in array.indexes.items():
        labels = model.coords.get(dim) if dim in array.dims else None
        if labels is None or isinstance(index, pd.MultiIndex):
            continue
        ours, theirs = labelled("label", labels), labelled("label", index)
        # A sampler may have turned the labels into text, or replaced them by positions.
        if ours.dtype.kind == theirs.dtype.kind and not _same_labels(labels, ours, theirs):
            raise ValueError(
                f"idata has {array.name!r} with other {dim!r} labels than the model, or another "
                "order of them; pass this model's trace"
            )
