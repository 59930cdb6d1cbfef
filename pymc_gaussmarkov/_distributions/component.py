"""What ``component=`` and ``loaded=`` ask of a variable."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from pytensor.graph import Variable
from pytensor.graph.basic import equal_computations
from pytensor.tensor import TensorVariable

from pymc_gaussmarkov._distributions.panel import Panel
from pymc_gaussmarkov._inputs.at_points import find_group_axis
from pymc_gaussmarkov._inputs.labels import as_labelled
from pymc_gaussmarkov._inputs.matrices import column_names
from pymc_gaussmarkov._inputs.terms import read_component
from pymc_gaussmarkov._support.graphs import current_shape
from pymc_gaussmarkov._support.notices import warn
from pymc_gaussmarkov._terms.spec import Spec
from pymc_gaussmarkov._terms.values import Inputs, loading_name


class Component(NamedTuple):
    terms: np.ndarray  # whether each counts
    names: frozenset[Any]  # of those
    is_whole: bool
    loaded: bool  # the terms are times their loadings
    coefficients: str | None  # the name of a Regression, if its coefficients are asked for
    is_shared: bool  # all the groups share all those terms


def choose_component(spec: Spec, inputs: Inputs, component: Any, loaded: Any) -> Component:
    if not isinstance(loaded, bool | np.bool_):
        raise TypeError(f"loaded is {loaded!r}; pass True or False, and the values as loadings=")
    terms, is_whole = read_component(component, spec.process.names), component is None
    names = list(dict.fromkeys(spec.process.names[i] for i in np.flatnonzero(terms)))
    loaded, regressions = bool(loaded) or is_whole, [k for k in names if k in spec.coefficients]
    if not loaded and regressions and len(names) > 1:
        raise ValueError(
            f"component adds the coefficients of {regressions[0]!r} to other terms; ask for them "
            "alone, or pass loaded=True for what the terms add to f"
        )
    first, *rest = (inputs.loadings.get(name or "") for name in names)
    if not loaded and not all(_are_same(first, other) for other in rest):
        warn(
            f"component adds {names} without their loadings, which differ, so the sum is no part "
            "of f; pass loaded=True for what they add to it"
        )
    coefficients = regressions[0] if regressions and not loaded else None
    is_shared = not is_whole and spec.process.all_share(terms)
    return Component(terms, frozenset(names), is_whole, loaded, coefficients, is_shared)


def _are_same(one: TensorVariable, other: TensorVariable) -> bool:
    return one is other if one is None or other is None else equal_computations([one], [other])


def is_common(
    asked: Component,
    spec: Spec,
    panel: Panel | None,
    loadings: Mapping[str, Any],
    points: int,
    model: Any = None,
) -> bool:
    """Return whether the component, times these loadings, is the same for every group."""
    if panel is None or not asked.is_shared:
        return asked.is_shared
    for name, value in loadings.items() if asked.loaded else ():
        if name not in asked.names:
            continue
        value = value if name in spec.coefficients else as_labelled(value)
        found = find_group_axis(value, panel, points, loading_name(name), model)
        if found is not None and not (name in spec.coefficients and found.axis):
            return False
        if isinstance(value, xr.DataArray) and {panel.dim, "draw"} & set(value.dims):
            if panel.dim in value.dims:
                return False
        elif isinstance(value, xr.DataArray) or column_names(value) is None:
            shape = current_shape(value) if isinstance(value, Variable) else np.shape(value)
            shape = shape[:-1] if name in spec.coefficients else shape
            is_by_group = len(shape) == 2 or (name not in spec.coefficients and shape != (points,))
            if is_by_group and shape[:1] == (len(panel.labels),) != (1,):
                return False
    return True
