"""The points that a result is for, with its dims and coordinates."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from pytensor.graph import Variable

from pymc_gaussmarkov._conditioning.ports import Rows
from pymc_gaussmarkov._graphs import current_value
from pymc_gaussmarkov._inputs.axis import Axis
from pymc_gaussmarkov._inputs.groups import read_positions
from pymc_gaussmarkov._inputs.points import Points, read_points
from pymc_gaussmarkov._posterior.labels import coordinate, labelled


class Panel(NamedTuple):
    dim: str
    labels: tuple[Any, ...]


class Targets(NamedTuple):
    x: np.ndarray  # flattened, as is group
    group: np.ndarray
    sizes: dict[str, int]
    coords: dict[str, xr.Variable]
    own: bool  # whether they are the variable's rows


def own_rows(
    model: Any, name: str, rows: Rows, dates: Points | None, panel: Panel | None
) -> Targets:
    """On the variable's dim, with each row's x and group beside it."""
    dim = model.named_vars_to_dims.get(name, (None,))[0] or f"{name}_dim_0"
    labels = model.coords.get(dim)
    coords = {"x": coordinate(dim, dates or Points(rows.given_x.copy()))}
    if panel is not None:
        coords[panel.dim] = labelled(dim, panel.labels)[rows.given_group]
    if labels is not None or dim not in coords:
        coords[dim] = labelled(dim, np.arange(len(rows)) if labels is None else labels)
    return Targets(rows.given_x, rows.given_group, {dim: len(rows)}, coords, own=True)


def new_points(
    x: Any, group: Any, axis: Axis, panel: Panel | None, sample_dims: Sequence[str]
) -> Targets:
    """x crossed with every group of the panel, unless ``group`` pairs one with each point."""
    x, group = _known(x, "x"), _known(group, "group")
    points = read_points(x, "x")
    own_dim = isinstance(x, xr.DataArray) and x.ndim == 1
    dim = str(x.dims[0]) if own_dim else "x"
    if dim in sample_dims or (panel is not None and dim == panel.dim):
        raise ValueError(f"x has the dim {dim!r}, which the result already uses; rename it")

    positions = np.zeros(1, dtype=np.int64)
    if panel is not None and group is not None:
        positions = read_positions(group, panel.labels)
    if len(points.values) == 1 and not own_dim:
        points = Points(points.values.repeat(len(positions)), points.zone)
    numbers = axis.to_numbers(points, "x")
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
    elif panel is not None:
        count = len(panel.labels)
        coords[panel.dim], sizes = labelled(panel.dim, panel.labels), {panel.dim: count, **sizes}
        numbers, positions = np.tile(numbers, count), np.repeat(np.arange(count), len(numbers))
    return Targets(numbers, positions, sizes, coords, own=False)


def _known(value: Any, argument: str) -> Any:
    if not isinstance(value, Variable):
        return value
    if (known := current_value(value)) is None:
        raise ValueError(
            f"{argument} depends on random variables; pass numbers, or use gm.conditional"
        )
    return known
