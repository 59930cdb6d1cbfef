"""``axes``, which gives terms an x of their own, and the ``time_unit`` of each."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from pytensor.graph import Variable
from pytensor.tensor import TensorVariable

from pymc_gaussmarkov._inputs.arrays import as_column, refuse_rows, to_tensor
from pymc_gaussmarkov._inputs.axis import Axis
from pymc_gaussmarkov._inputs.points import NUMBERS, Points, read_points
from pymc_gaussmarkov._inputs.terms import require_terms
from pymc_gaussmarkov._support.graphs import current_value


class FittedAxis(NamedTuple):
    """How x, or a term's own axis, was given."""

    axis: Axis
    points: Points | None  # unless it was a tensor
    column: str | None  # the name of the Series, DataArray or pm.Data that held it
    time_unit: Any  # as it was stated


def axis_name(name: str) -> str:
    return f"axes[{name!r}]"


def axes_by_name(axes: Any, names: Sequence[str | None]) -> dict[str, Any]:
    """Return the axes by their terms' names, without reading their values yet."""
    if not isinstance(axes, Mapping | pd.DataFrame | None):
        raise TypeError(
            f"axes is a {type(axes).__name__}; pass a dict from a term's name to its own x"
        )
    by_name = {} if axes is None else dict(axes.items())
    require_terms(by_name, names, "axes has")
    return by_name


def time_units(time_unit: Any, names: Sequence[str]) -> dict[str | None, Any]:
    """Return the unit that was stated for each axis. That of x is under None."""
    if not isinstance(time_unit, Mapping):
        return dict.fromkeys([None, *names], time_unit)
    for key in (key for key in time_unit if key not in ("x", *names)):
        raise ValueError(f"time_unit has {key!r}, which has no axis; pass any of {['x', *names]}")
    return {name: time_unit.get(name or "x") for name in (None, *names)}


def fit_axis(
    values: Any, given: Any, time_unit: Any, argument: str
) -> tuple[FittedAxis, TensorVariable]:
    """Return the axis and the numbers of ``values``, which are those ``given`` without gaps."""
    points = None if isinstance(values, Variable) else read_points(values, argument)
    if points is not None and len(points.values) == 0:
        raise ValueError(f"{argument} is empty; pass at least one row (its y may be missing)")
    axis, name = (
        Axis.fit(points, "D" if time_unit is None else time_unit),
        getattr(given, "name", 0),
    )
    numbers = to_tensor(values if points is None else axis.to_numbers(points, argument), argument)
    fitted = FittedAxis(axis, points, name if isinstance(name, str) else None, time_unit)
    return fitted, as_column(numbers, argument)


def refuse_unused_unit(time_unit: Any, axes: Mapping[str | None, FittedAxis]) -> None:
    """Raise if a unit of time was stated for numbers. One for all axes needs dates in only one."""
    unused = [
        k for k, v in axes.items() if v.axis.kind == NUMBERS and v.time_unit not in (None, "D")
    ]
    if unused and (isinstance(time_unit, Mapping) or len(unused) == len(axes)):
        raise ValueError(
            f"time_unit is {time_unit!r}, but {axis_name(unused[0]) if unused[0] else 'x'} holds "
            "numbers, which have their own unit; leave it out, or convert x to dates, as with "
            "pd.to_datetime(..., format=...)"
        )


def known_axis(values: TensorVariable, name: str) -> np.ndarray:
    """Return a term's axis as it now stands."""
    if (known := current_value(values)) is None:
        raise ValueError(
            f"{axis_name(name)} depends on random variables, and a term's own axis must be known; "
            "pass it as the variable's x, and the present x in axes"
        )
    refuse_rows(~np.isfinite(known), known, axis_name(name), "not finite", "drop that row")
    return known
