"""The offset, the noise and the loadings at the points, as tensors."""

from __future__ import annotations

from typing import Any

import numpy as np
import pytensor.tensor as pt
import xarray as xr
from pytensor.graph import ancestors
from pytensor.tensor import TensorVariable

from pymc_gaussmarkov._distributions.conditional_op import ConditionalRV
from pymc_gaussmarkov._inputs.arrays import to_tensor
from pymc_gaussmarkov._inputs.at_points import (
    find_group_axis,
    in_fitted_order,
    missing_at_points,
    read_at_points,
)
from pymc_gaussmarkov._inputs.labels import as_labelled, labels_of, order_by_label
from pymc_gaussmarkov._inputs.vectors import Columns, holds_labels
from pymc_gaussmarkov._posterior.choose.points import Targets
from pymc_gaussmarkov._posterior.coordinates import labelled
from pymc_gaussmarkov._posterior.read.fitted import Fitted


class ValueReader:
    """Reads values that a user gives at the targets.

    A DataArray of draws becomes a tensor without a value, whose draws are kept in ``drawn``.
    """

    def __init__(self, fitted: Fitted, targets: Targets) -> None:
        self.fitted, self.targets = fitted, targets
        self.series: str | None = None  # a dim that the result will have too, before the last
        self.drawn: dict[Any, xr.DataArray] = {}

    def read(self, value: Any, argument: str, columns: Columns | None = None) -> TensorVariable:
        """Return the value as a tensor.

        With ``columns``, it is a vector term's loading, and has a last axis of those.
        """
        fitted, shape = self.fitted, tuple(self.targets.sizes.values())
        if columns is None and (by_series := self._by_series(value, argument)) is not None:
            return by_series
        if isinstance(value, xr.DataArray) and not (columns is not None and holds_labels(value)):
            value = self._along_the_targets(value, argument, columns)
        panel = fitted.panel if fitted.panel and fitted.panel.dim in self.targets.coords else None
        group = self.targets.rows.group
        tensor = read_at_points(value, argument, shape, panel, group, columns, fitted.model)
        for node in ancestors([tensor]):
            op = node.owner.op if node.owner else None
            if isinstance(op, ConditionalRV) and op.spec.fitted is self.fitted.spec:
                raise ValueError(
                    f"{argument} depends on {node.name!r}, a conditional of this same path, which "
                    "would be drawn apart from it; compute it from the result's own draws"
                )
        has_groups = tensor.ndim - (columns is not None) == 2
        return pt.expand_dims(tensor, 1) if self.series and has_groups else tensor

    def _by_series(self, value: Any, argument: str) -> TensorVariable | None:
        """Return a value that is labelled by the series as a column, and otherwise None."""
        if self.series is None:
            return None
        axes = labels_of(value := as_labelled(value), self.fitted.model)
        for found in axes:
            if found is None or not (found.name == self.series or found.inferred_type == "string"):
                continue
            order = order_by_label(found, self.fitted.spec.vectors[self.series], argument)
            if order is not None and len(axes) > 1:
                raise ValueError(
                    f"{argument} varies over the series of {self.series!r} and over something "
                    "else; pass the model's variable, or give each point its series in loadings="
                )
            if order is not None:
                return to_tensor(value, argument)[order][:, None]
        return None

    def _along_the_targets(
        self, array: xr.DataArray, argument: str, columns: tuple[Any, ...] | None
    ) -> Any:
        """Return a DataArray's values along the targets' dims, if its own dims say how."""
        sizes, sample_dims = list(self.targets.sizes), self.fitted.trace.dims
        if columns is not None:
            array = in_fitted_order(array, columns, argument)
            if not isinstance(array, xr.DataArray):
                return array
            sizes += [str(dim) for dim in array.dims[-1:]]
        array = self._by_label(array, argument, has_columns=columns is not None)
        if {*sample_dims, "chain", "draw"} & set(array.dims):
            draws = self._as_draws(array, argument, sizes)
            tensor = pt.tensor(dtype="float64", shape=draws.shape[len(sample_dims) :])
            self.drawn[tensor] = draws
            return tensor
        return (array.variable.set_dims(sizes) if set(array.dims) <= set(sizes) else array).values

    def inherit(self, own: TensorVariable, what: str, argument: str) -> TensorVariable:
        """Return the variable's own value, which serves new points only if it is a scalar."""
        if own.ndim and not self.targets.own:
            also = f" with the labels of {self.series!r}, or as usual" if self.series else ""
            raise missing_at_points(self.fitted.name, what, argument + also)
        return own

    def _by_label(self, array: xr.DataArray, argument: str, *, has_columns: bool) -> xr.DataArray:
        """Put the array's groups in the panel's order, if it labels them."""
        panel, (first, *rest) = self.fitted.panel, self.targets.sizes
        if panel is None or panel.dim not in self.targets.coords:
            is_by_level = rest and first in array.indexes
            return (
                _selected(array, first, self.targets.coords[first], argument)
                if is_by_level
                else array
            )
        wanted, points = self.targets.coords[panel.dim], [*self.targets.sizes.values()][-1]
        if panel.dim not in array.indexes:
            found = find_group_axis(array, panel, points, argument, group=self.targets.rows.group)
            if found is None or panel.dim in array.dims or found.axis == array.ndim - has_columns:
                return array
            dim = array.dims[found.axis]
            array = array.isel({dim: found.order}).rename({dim: panel.dim})
            array = array.assign_coords({panel.dim: labelled(panel.dim, panel.labels)})
        return _selected(array, panel.dim, wanted, argument)

    def _as_draws(self, array: xr.DataArray, argument: str, sizes: list[str]) -> xr.DataArray:
        """Return an array of draws with the trace's sample dims first.

        Dims that the points lack go by their position.
        """
        trace = self.fitted.trace
        found = {
            d: array.sizes.get(d) for d in {*trace.dims, *({"chain", "draw"} & set(array.dims))}
        }
        fits = found == dict(zip(trace.dims, trace.shape, strict=True))
        labelled = (
            dim for dim in trace.dims if dim in array.indexes and dim in trace.draws.indexes
        )
        if not fits or not all(array.indexes[d].equals(trace.draws.indexes[d]) for d in labelled):
            raise ValueError(
                f"{argument} has other draws than idata, whose sample dims are "
                f"{dict(zip(trace.dims, trace.shape, strict=True))}; compute it from the same trace"
            )
        rest = [dim for dim in array.dims if dim not in trace.dims]
        if set(rest) <= set(sizes):
            array, rest = array.expand_dims([dim for dim in sizes if dim not in rest]), list(sizes)
        return array.transpose(*trace.dims, *rest).astype(np.float64)


def _selected(array: xr.DataArray, dim: str, wanted: xr.Variable, argument: str) -> xr.DataArray:
    try:
        return array.sel({dim: xr.DataArray(wanted.values, dims=wanted.dims)})
    except KeyError as error:
        raise ValueError(
            f"{argument} lacks some of the {dim!r} labels; give it a value for each one"
        ) from error
