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
from pymc_gaussmarkov._inputs.at_points import Crossing, axes_of_rows, find_axis
from pymc_gaussmarkov._inputs.axes import axes_by_name
from pymc_gaussmarkov._inputs.labels import as_labelled
from pymc_gaussmarkov._inputs.matrices import column_names
from pymc_gaussmarkov._inputs.terms import read_component
from pymc_gaussmarkov._inputs.vectors import at_points, identity
from pymc_gaussmarkov._support.graphs import current_shape, current_value
from pymc_gaussmarkov._terms.spec import Spec
from pymc_gaussmarkov._terms.values import Inputs, Level, loading_name


class Component(NamedTuple):
    terms: np.ndarray  # whether each counts
    names: frozenset[Any]  # of those
    is_whole: bool
    loaded: bool  # the terms are times their loadings
    coefficients: str | None  # the name of a Regression, if its coefficients are asked for
    is_shared: bool  # all the groups share all those terms
    # The vector terms whose entries the points are crossed with. The first names that dim.
    crossed: tuple[str, ...] = ()
    axis: str | None = None  # a term's own, if all of them lie along it
    means: Mapping[str, float] = {}  # this and the next are as for a Readout
    level: Level | None = None

    def at_new_points(self, spec: Spec, given: Mapping[str, Any]) -> Component:
        """Return it crossed with the series, if each row measured one and no loading picks them."""
        names = tuple(name for name in spec.series if name in self.names)
        names = tuple(name for name in names if name not in given)
        is_open = self.loaded and names and spec.series[:1] == names[:1]
        return self._replace(crossed=names) if is_open else self

    def series(self, spec: Spec) -> Crossing | None:
        return Crossing(self.crossed[0], spec.vectors[self.crossed[0]]) if self.crossed else None

    def unit_loadings(self, spec: Spec) -> dict[str, np.ndarray]:
        """Return the loadings that pick out each coefficient, or each series at every point."""
        if self.coefficients is not None:
            return {self.coefficients: identity(spec.vectors[self.coefficients])}
        order = [spec.vectors[name] for name in self.crossed]
        return {columns.name: identity(columns, order[0])[:, None] for columns in order}


def choose_component(
    spec: Spec, inputs: Inputs, component: Any, loaded: Any, demean: Any = False
) -> Component:
    if not isinstance(loaded, bool | np.bool_):
        raise TypeError(f"loaded is {loaded!r}; pass True or False, and the values as loadings=")
    terms, is_whole = read_component(component, spec.process.names), component is None
    names = list(dict.fromkeys(spec.process.names[i] for i in np.flatnonzero(terms)))
    loaded = bool(loaded) or is_whole
    vectors = () if loaded else tuple(str(name) for name in names if name in spec.vectors)
    is_static = all(spec.process.terms[i].root is not None for i in np.flatnonzero(terms))
    if vectors and len(names) > 1:
        term = spec.process.terms[spec.process.names.index(vectors[0])]
        kind = "series" if term.root is None else "coefficients"
        raise ValueError(
            f"component adds the {kind} of {vectors[0]!r} to other terms; ask for them "
            "alone, or pass loaded=True for what the terms add to f"
        )
    first, *rest = (inputs.loadings.get(name or "") for name in names)
    if not loaded and not all(_are_same(first, other) for other in rest):
        raise ValueError(
            f"component adds {names} without their loadings, which differ, so the sum is no part "
            "of f; pass loaded=True for what they add to it, with loadings of 1 for the plain sum"
        )
    coefficients = vectors[0] if vectors and is_static else None
    is_shared = not is_whole and spec.process.all_share(terms)
    crossed = () if coefficients else vectors
    along = [current_value(values) for name, values in inputs.axes.items() if name in names]
    is_alike = len(along) == len(names) and all(np.array_equal(along[0], v) for v in along)  # type: ignore[arg-type]
    axis = names[0] if is_alike and not is_whole else None
    means = _means(spec, [] if is_whole else names, demean)
    return Component(
        terms, frozenset(names), is_whole, loaded, coefficients, is_shared, crossed, axis, *means
    )


def can_demean(spec: Spec, name: Any) -> bool:
    return not any(term.width or term.tabled for term in spec.process.terms if term.name == name)


def _means(spec: Spec, names: list[Any], demean: Any) -> tuple[dict[str, float], Any]:
    """Return the multiples of terms' means that a component has, and any level that gets them.

    By default a formula's smooths hand their means to its level, so the parts still add up.
    """
    if not isinstance(demean, bool | np.bool_ | None):
        raise TypeError(f"demean is {demean!r}; pass True or False")
    if demean is None and (design := spec.design):
        if design.level and design.level.name in names:
            others = {name: 1.0 for name in design.smooths if name not in names}
            return others, design.level if others else None
        return {name: -1.0 for name in design.smooths if name in names}, None
    if demean and not names:
        raise ValueError("demean is about a term of the sum; pass component= too, or leave it out")
    for name in (name for name in names if demean and not can_demean(spec, name)):
        raise ValueError(
            f"demean cannot take {name!r}, which has long lags, or several series or coefficients; "
            "leave it out, and subtract the mean from sample_conditional's draws"
        )
    return dict.fromkeys(names if demean else (), -1.0), None


def new_axes(axes: Any, spec: Spec, *, has_x: bool) -> dict[str, Any]:
    """Return the axes at new points by their terms' names, without reading their values yet."""
    by_name = axes_by_name(axes, spec.process.names)
    for name in (name for name in by_name if name not in spec.axes):
        raise ValueError(f"axes has {name!r}, but that term was fitted on x; leave it out")
    if by_name and not has_x:
        raise ValueError("axes describes new points; pass their x too")
    return by_name


def refuse_mixed_slopes(asked: Component, spec: Spec) -> None:
    if asked.axis is None and (others := sorted(asked.names & spec.axes.keys())):
        raise ValueError(
            f"derivative would add slopes along different axes, since {others[0]!r} has its own; "
            "pass a component whose terms lie on one"
        )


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
        if name in spec.vectors and at_points(value, spec.vectors[name], loading_name(name))[1]:
            continue  # labels or a sparse matrix, which have a row for each point
        value = value if name in spec.vectors else as_labelled(value)
        axes = axes_of_rows(value, name in spec.vectors, model)
        if find_axis(axes, panel.crossing(), points, loading_name(name)):
            return False
        if isinstance(value, xr.DataArray) and {panel.dim, "draw"} & set(value.dims):
            if panel.dim in value.dims:
                return False
        elif isinstance(value, xr.DataArray) or column_names(value) is None:
            shape = current_shape(value) if isinstance(value, Variable) else np.shape(value)
            shape = shape[:-1] if name in spec.vectors else shape
            is_by_group = len(shape) == 2 or (name not in spec.vectors and shape != (points,))
            if is_by_group and shape[:1] == (len(panel.labels),) != (1,):
                return False
    return True
