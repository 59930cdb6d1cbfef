"""The offset, the noise and the loadings at the points, as tensors."""

from __future__ import annotations

from typing import Any

import numpy as np
import pytensor.tensor as pt
import xarray as xr
from pytensor.graph import ancestors
from pytensor.tensor import TensorVariable

from pymc_gaussmarkov._distributions.conditional_op import ConditionalRV
from pymc_gaussmarkov._inputs.at_points import (
    AtPoints,
    Crossing,
    axes_of_rows,
    find_axis,
    in_fitted_order,
    missing_at_points,
)
from pymc_gaussmarkov._inputs.groups import as_index
from pymc_gaussmarkov._inputs.labels import match
from pymc_gaussmarkov._inputs.matrices import with_columns_last
from pymc_gaussmarkov._inputs.vectors import Columns, holds_labels
from pymc_gaussmarkov._posterior.choose.points import Targets, formula_reads_more
from pymc_gaussmarkov._posterior.coordinates import labelled
from pymc_gaussmarkov._posterior.read.fitted import Fitted


class ValueReader:
    """Reads values that a user gives at the targets.

    A DataArray of draws becomes a tensor without a value, whose draws are kept in ``drawn``.
    """

    def __init__(self, fitted: Fitted, targets: Targets, series: Crossing | None) -> None:
        self.fitted, self.targets, panel = fitted, targets, fitted.panel
        group, shape = targets.rows.group, tuple(targets.sizes.values())
        groups = panel.crossing(group) if panel and panel.dim in targets.coords else None
        self.points = AtPoints(shape, groups, group, series, fitted.model)
        self.drawn: dict[Any, xr.DataArray] = {}

    def read(self, value: Any, argument: str, columns: Columns | None = None) -> TensorVariable:
        """Return the value as a tensor.

        With ``columns``, it is a vector term's loading, and has a last axis of those.
        """
        if isinstance(value, xr.DataArray) and not (columns is not None and holds_labels(value)):
            axes, series = axes_of_rows(value, columns is not None), self.points.series
            if not (
                series
                and any(
                    labelled_axis is not None and set(series.labels) <= set(labelled_axis)
                    for labelled_axis in axes
                )
            ):
                value = self._along_the_targets(value, argument, columns)
        tensor = self.points.read(value, argument, columns)
        for node in ancestors([tensor]):
            op = node.owner.op if node.owner else None
            if isinstance(op, ConditionalRV) and op.spec.fitted is self.fitted.spec:
                raise ValueError(
                    f"{argument} depends on {node.name!r}, a conditional of this same path, which "
                    "would be drawn apart from it; compute it from the result's own draws"
                )
        return tensor

    def _along_the_targets(
        self, array: xr.DataArray, argument: str, columns: Columns | None
    ) -> Any:
        """Return a DataArray's values along the targets' dims, if its own dims say how."""
        sizes, sample_dims = list(self.targets.sizes), self.fitted.trace.dims
        if columns is not None:
            if array.ndim < 2 and columns.are_labels:
                return array
            array = with_columns_last(array, columns.name, columns)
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

    def inherit(self, value: TensorVariable, what: str, argument: str) -> TensorVariable:
        """Return the variable's own value, which serves new points only if it is a scalar."""
        if value.ndim and not self.targets.are_rows:
            if self.fitted.spec.design is not None:
                raise formula_reads_more(self.fitted)
            series = self.points.series
            also = f" with the labels of {series.dim!r}, or as usual" if series else ""
            raise missing_at_points(self.fitted.name, what, argument + also)
        return value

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
            found = find_axis(
                axes_of_rows(array, has_columns), self.points.groups, points, argument
            )
            if found is None or panel.dim in array.dims:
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
    order = match(array.indexes[dim], as_index(wanted.values), argument)
    return array.isel({dim: xr.DataArray(order, dims=wanted.dims)}).drop_vars(dim)
