"""The points that a result is for, with its dims and coordinates."""

from __future__ import annotations

from collections.abc import Collection, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr
from pytensor.graph import Variable

from pymc_gaussmarkov._inputs.arrays import refuse_beyond_32_bits
from pymc_gaussmarkov._inputs.at_points import missing_at_points
from pymc_gaussmarkov._inputs.axes import axis_name
from pymc_gaussmarkov._inputs.groups import as_index
from pymc_gaussmarkov._inputs.points import Points, read_points
from pymc_gaussmarkov._posterior.coordinates import coordinate, labelled
from pymc_gaussmarkov._posterior.read.fitted import Fitted
from pymc_gaussmarkov._support.graphs import current_value
from pymc_gaussmarkov._terms.values import Rows


class Targets(NamedTuple):
    rows: Rows  # flattened
    sizes: dict[str, int]
    coords: dict[str, xr.Variable]
    are_rows: bool  # they are the variable's own rows


def fitted_rows(fitted: Fitted) -> Targets:
    """Return the variable's own rows as targets, on its dim and with each row's x and group beside
    it.
    """
    model, rows, panel, lacking = fitted.model, fitted.rows, fitted.panel, fitted.spec.lacking
    dim = model.named_vars_to_dims.get(fitted.name, (None,))[0] or f"{fitted.name}_dim_0"
    labels, points = model.coords.get(dim), fitted.spec.points or Points(rows.x.copy())
    x = coordinate(dim, points, lacking.get("x"))
    if dim == "x" and labels is not None and not labelled(dim, labels).equals(x):
        dim = "x_dim"  # its labels are not the x
    coords = {"x": xr.Variable(dim, x.data, x.attrs)}
    if panel is not None:
        name = "x_group" if panel.dim == "x" else panel.dim
        coords[name] = labelled(dim, panel.labels)[rows.group]
        if "group" in lacking:
            groups = pd.Series(as_index(panel.labels)[rows.group]).mask(lacking["group"])
            coords[name] = labelled(dim, groups)
    if (measured := fitted.measured) is not None and (name := fitted.spec.series[0]) not in {
        *coords,
        dim,
    }:
        coords[name] = labelled(dim, fitted.spec.vectors[name])[measured]
    for name, (_, along, column, _) in fitted.spec.axes.items():
        if (key := column or name) not in {*coords, dim, fitted.name, *fitted.trace.dims}:
            gaps = lacking.get(axis_name(name))
            values = coordinate(dim, along or Points(rows.axes[name].copy()), gaps)
            coords[key] = xr.Variable(dim, values.data, values.attrs)
    if labels is not None or dim not in coords:
        coords[dim] = labelled(dim, np.arange(rows.size) if labels is None else labels)
    return Targets(rows, {dim: rows.size}, coords, are_rows=True)


def new_points(fitted: Fitted, x: Any, group: Any, *, crossed: bool) -> Targets:
    """Return new points as targets.

    If ``crossed``, x goes with every group of a panel, unless ``group`` pairs one with each.
    """
    x, group, panel = _known(x, "x"), _known(group, "group"), fitted.panel
    points = x if isinstance(x, Points) else fitted.spec.axis.own_dates(read_points(x, "x"))
    own_dim = isinstance(x, xr.DataArray) and x.ndim == 1
    dim = str(x.dims[0]) if own_dim else "x"
    if dim in fitted.trace.dims or (panel is not None and dim == panel.dim):
        raise ValueError(
            f"x has the dim {dim!r}, which the result already uses; pass it as "
            "xr.DataArray(x, dims='point')"
        )

    positions = fitted.rows.group[:1]
    if panel is not None and group is not None:
        positions = panel.positions(group)
    if len(points.values) == 1 and not own_dim:
        points = points.take(np.zeros(len(positions), dtype=int))
    numbers = fitted.spec.axis.to_numbers(points, "x")
    refuse_beyond_32_bits(numbers, fitted.inputs.x)
    if len(positions) not in (1, len(numbers)):
        raise ValueError(
            f"group has {len(positions)} values, but x has {len(numbers)}; pass one per point"
        )
    positions = np.broadcast_to(positions, numbers.shape).copy()

    kept = {str(k): v for k, v in x.coords.items() if v.dims == (dim,)} if own_dim else {}
    coords = {"x" if dim in kept else dim: coordinate(dim, points)}
    coords |= {name: labelled(dim, values.to_index()) for name, values in kept.items()}
    sizes = {dim: len(numbers)}
    if panel is not None and group is not None:
        coords[panel.dim] = labelled(dim, panel.labels)[positions]
    elif panel is not None and crossed:
        count = len(panel.labels)
        coords[panel.dim], sizes = labelled(panel.dim, panel.labels), {panel.dim: count, **sizes}
        numbers, positions = np.tile(numbers, count), np.repeat(np.arange(count), len(numbers))
    return Targets(Rows(numbers, positions), sizes, coords, are_rows=False)


def distinct_points(fitted: Fitted) -> Points:
    """Return each x of the variable's rows once, in order."""
    known = np.flatnonzero(fitted.known_rows)
    firsts = np.unique(fitted.rows.x[known], return_index=True)[1]
    return (fitted.spec.points or Points(fitted.rows.x)).take(known[firsts])


def choose_points(fitted: Fitted, x: Any, group: Any, *, crossed: bool = True) -> Targets:
    if group is not None and (x is None or fitted.panel is None):
        single = f"{fitted.name!r} is a single series"
        cause = "there is no x to pair it with" if fitted.panel else single
        raise ValueError(f"group was given, but {cause}; leave it out")
    return fitted_rows(fitted) if x is None else new_points(fitted, x, group, crossed=crossed)


def with_axes(
    fitted: Fitted, targets: Targets, axes: Mapping[str, Any], needed: Collection[Any], along: Any
) -> Targets:
    """Return new points with a value on every axis. Their x is ``along`` some terms' own, if any.

    Where no term that is ``needed`` reads an axis, the points stand at a fitted value of it.
    """
    (x, group), values, spec = targets.rows, dict(targets.rows.axes), fitted.spec
    length = [*targets.sizes.values()][-1]
    for name, given in axes.items():
        argument, axis = axis_name(name), spec.axes[name].axis
        numbers = axis.to_numbers(read_points(_known(given, argument), argument), argument)
        if len(numbers) not in (1, length):
            raise ValueError(
                f"{argument} has {len(numbers)} values, but x has {length}; pass one per point"
            )
        values[name] = np.resize(numbers, len(x))
    if along:
        values, x = values | dict.fromkeys(along, x), last_x(fitted.rows, group)
    for name in [name for name in spec.axes if name not in values]:
        if name in needed and spec.design is not None:
            raise formula_reads_more(fitted)
        if name in needed:
            raise missing_at_points(fitted.name, f"axis of {name!r}", f"axes={{{name!r}: ...}}")
        values[name] = last_x(Rows(fitted.rows.axes[name], fitted.rows.group), group)
    return targets._replace(rows=Rows(x, group, {name: values[name] for name in spec.axes}))


def formula_reads_more(fitted: Fitted) -> ValueError:
    return ValueError(
        f"the formula of {fitted.name!r} reads more than x; pass a table with all its columns, or "
        "ask for a component"
    )


def last_x(rows: Rows, group: np.ndarray) -> np.ndarray:
    """Return a fitted x for each of these groups, which is in every term's domain."""
    x = np.full(max(rows.group.max(), group.max(initial=0)) + 1, rows.x.max())
    x[rows.group] = rows.x
    return x[group]


def _known(value: Any, argument: str) -> Any:
    if not isinstance(value, Variable):
        return value
    if (known := current_value(value)) is None:
        raise ValueError(
            f"{argument} depends on random variables; pass numbers, or use gm.conditional"
        )
    return known


def coefficient_points(fitted: Fitted, name: str, group: Any, *, crossed: bool) -> Targets:
    """Return a target for each coefficient of a Regression, at any x in the process's domain."""
    labels, panel, rows = fitted.spec.vectors[name], fitted.panel, fitted.rows
    if group is not None:
        raise ValueError(
            f"group pairs groups with points, and the coefficients of {name!r} have none; leave it "
            "out, and select the groups from the result"
        )
    if name in fitted.trace.dims or (panel is not None and name == panel.dim):
        raise ValueError(f"the Regression {name!r} has the name of another dim; rename the term")
    sizes, coords, groups = {name: len(labels)}, {name: labelled(name, labels)}, rows.group[:1]
    if panel is not None and crossed:
        sizes, groups = {panel.dim: len(panel.labels), **sizes}, np.arange(len(panel.labels))
        coords[panel.dim] = labelled(panel.dim, panel.labels)
    groups = groups.repeat(len(labels))
    return Targets(Rows(last_x(rows, groups), groups), sizes, coords, are_rows=False)


def by_series(fitted: Fitted, targets: Targets, name: str) -> Targets:
    """Return the targets with a dim for a vector term's entries, before that of the points."""
    labels, (*outer, (along, length)) = fitted.spec.vectors[name], targets.sizes.items()
    if name in (*fitted.trace.dims, *targets.sizes, *targets.coords):
        raise ValueError(f"the term {name!r} has the name of another dim; rename the term")
    groups = np.arange(targets.rows.size).reshape(outer[0][1] if outer else 1, 1, length)
    rows = targets.rows.pick(groups.repeat(len(labels), axis=1).ravel())
    sizes = dict(outer) | {name: len(labels), along: length}
    return Targets(rows, sizes, targets.coords | {name: labelled(name, labels)}, are_rows=False)
