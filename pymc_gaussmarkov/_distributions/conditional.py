"""``conditional``: the path at new points, as a variable of the model."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import pymc as pm
import pytensor.tensor as pt
from pymc import Model
from pytensor.graph import Variable, ancestors
from pytensor.raise_op import CheckAndRaise
from pytensor.tensor import TensorVariable

from pymc_gaussmarkov._distributions import held
from pymc_gaussmarkov._distributions.build import check_process
from pymc_gaussmarkov._distributions.component import (
    choose_component,
    is_common,
    new_axes,
    refuse_mixed_slopes,
)
from pymc_gaussmarkov._distributions.conditional_op import (
    ConditionalInputs,
    ConditionalRV,
    ConditionalSpec,
)
from pymc_gaussmarkov._distributions.distributions import Prebuilt, check_registration
from pymc_gaussmarkov._distributions.panel import Panel, read_panel
from pymc_gaussmarkov._distributions.random_variable import find_variable, spec_and_inputs
from pymc_gaussmarkov._distributions.validity.periods import warn_between_steps
from pymc_gaussmarkov._inputs.arrays import as_column, refuse_beyond_32_bits, to_tensor
from pymc_gaussmarkov._inputs.at_points import (
    AtPoints,
    missing_at_points,
)
from pymc_gaussmarkov._inputs.axes import axis_name
from pymc_gaussmarkov._inputs.axis import Axis
from pymc_gaussmarkov._inputs.groups import read_group
from pymc_gaussmarkov._inputs.noise import require_length
from pymc_gaussmarkov._inputs.points import NUMBERS, read_points
from pymc_gaussmarkov._inputs.terms import read_derivative, read_loadings
from pymc_gaussmarkov._support.graphs import current_shape, current_value, data_behind, equals
from pymc_gaussmarkov._terms.values import loading_name


class _Conditional(Prebuilt):
    rv_type = ConditionalRV
    rv_op = ConditionalRV.rv_op


def _while_data_stands(
    y: TensorVariable, fitted: Sequence[TensorVariable], model: Model
) -> TensorVariable:
    """Return y with a check that raises once the ``pm.Data`` behind the fitted rows is replaced."""
    read = set(ancestors([y, *fitted], model.basic_RVs))
    observed = [model.rvs_to_values[rv] for rv in model.observed_RVs if rv in read]
    for shared in data_behind([*observed, *fitted], blockers=model.basic_RVs):
        value = shared.get_value()
        guard = CheckAndRaise(
            ValueError,
            f"pm.Data {shared.name!r} was replaced after gm.conditional, which conditions on it; "
            "restore it, and give the new points a pm.Data of their own, or set the data in "
            "gm.predictive_model(model)",
        )
        y = guard(y, equals(shared, value))
    return y


def _read_x(x: Any, axis: Axis, fitted: TensorVariable, argument: str = "x") -> TensorVariable:
    if x is None:
        raise TypeError("x is missing; pass the new points")
    if isinstance(x, Variable):
        axis.require(NUMBERS, argument)
    else:
        x = axis.to_numbers(read_points(x, argument), argument)
    x = as_column(to_tensor(x, argument), argument)
    if (known := current_value(x)) is not None:
        refuse_beyond_32_bits(known, fitted)
    return x


def _points(
    x: Any, group: Any, panel: Panel | None, crossed: bool
) -> tuple[Any, Any, dict[str, int | None]]:
    """Return x and group in the conditional's shape, and the length of each of its axes."""
    core = {"x": current_shape(x)[0]}
    if panel is not None and group is not None:
        group = read_group(group, panel.labels, at_fit=panel.has_ids)
        if current_shape(group) == (1,):
            group = pt.broadcast_to(group[0], x.shape)
        require_length(group, "group", core["x"])
    elif panel is not None and crossed:
        count = len(panel.labels)
        x, group = pt.broadcast_arrays(x[None], pt.arange(count, dtype="int64")[:, None])
        core = {"group": count, **core}
    else:
        group = pt.zeros_like(x, dtype="int64")
    return x, group, core


def conditional(
    name: str,
    variable: TensorVariable | str,
    x: Any = None,
    *,
    group: Any = None,
    loadings: Mapping[str, Any] | None = None,
    axes: Mapping[str, Any] | None = None,
    demean: bool | None = None,
    component: str | Sequence[str] | None = None,
    loaded: bool = False,
    derivative: int = 0,
    dims: Any = None,
) -> TensorVariable:
    """Add f at new points, given ``variable``, to the model, as ``gp.conditional`` does.

    Add it after sampling, and draw it with ``pm.sample_posterior_predictive(var_names=[name])``.
    Other variables of the model can be derived from it. Two conditionals are drawn independently,
    so put points that belong together in one.

    Parameters
    ----------
    name : str
        The new variable's name.
    variable : tensor or str
        A ``NoisyGaussMarkov`` or ``GaussMarkov`` variable of the model, or its name.
    x : array_like or tensor
        The new points. In a panel they are crossed with every group, giving the shape
        ``(groups, points)``. The coefficients of a Regression take the points' place, and need no
        x. The series of a vector term get an axis before the points'.
    group : array_like or tensor, optional
        Pairs a group with each point instead.
    loadings, axes, demean, component, loaded, derivative
        As for :func:`conditional_moments`.
    dims : str or tuple of str, optional
        The new variable's dims.
    """
    model = pm.modelcontext(None)
    rv = find_variable(model, variable, "variable")
    (spec, fitted), model = spec_and_inputs(rv), model.root
    asked = choose_component(spec, fitted, component, loaded, demean)
    if slope := read_derivative(derivative):
        asked = asked._replace(means={}, level=None)
        refuse_mixed_slopes(asked, spec)
    axes, x_axis = new_axes(axes, spec, has_x=x is not None), spec.axis
    if asked.axis is not None and asked.axis not in axes and x is not None:  # x is on their axis
        axes |= dict.fromkeys(asked.names, x)
        x = pt.full(_read_x(x, spec.axes[asked.axis].axis, fitted.x).shape, fitted.x.max())
        x_axis = Axis()
    if (panel := read_panel(model, spec, fitted)) is not None:
        fitted = fitted.but(group=panel.group)
    elif group is not None:
        raise ValueError(f"group was given, but {rv.name!r} is a single series; leave it out")
    given = read_loadings(loadings, spec.process.names, None if asked.loaded else component)
    if asked.coefficients is None:
        x = _read_x(x, x_axis, fitted.x)
        if (old := current_value(fitted.x)) is not None and (now := current_value(x)) is not None:
            warn_between_steps(spec, asked.names, old, now)
    else:  # one point for each, with a loading that picks it out
        x = pt.full(len(spec.vectors[asked.coefficients]), fitted.x.max())
    crossed = not is_common(asked, spec, panel, given, current_shape(x)[0] or 0)
    is_paired = group is not None
    x, group, core = _points(x, group, panel, crossed)

    asked = asked.at_new_points(spec, given)
    groups = (
        panel.crossing(group if is_paired else None) if panel and (crossed or is_paired) else None
    )
    points = AtPoints(tuple(core.values()), groups, group, asked.series(spec))
    if points.series:  # they get an axis before that of the points
        count, axis, (*outer, last) = len(points.series.labels), x.ndim - 1, core.items()
        core = dict([*outer, (points.series.dim, count), last])
        x, group = (pt.expand_dims(values, axis).repeat(count, axis) for values in (x, group))
    new = {key: pt.as_tensor(unit) for key, unit in asked.unit_loadings(spec).items()}
    for key, value in ({**fitted.loadings, **given} if asked.loaded else {}).items():
        if key not in asked.names or key in new:
            continue
        if key not in given and value.ndim:
            raise missing_at_points(
                rv.name, f"per-row loading of {key!r}", f"loadings={{{key!r}: ...}}"
            )
        new[key] = points.read(value, loading_name(key), spec.vectors.get(key))
    for key, tensor in new.items():
        columns = spec.vectors.get(key)
        width = (
            () if columns is None else (tensor.shape[-1] if columns.is_packed else len(columns),)
        )
        new[key] = pt.broadcast_to(tensor, (*x.shape, *width))
    along = {}
    for key, values in fitted.axes.items():
        if key in axes:
            along[key] = _read_x(axes[key], spec.axes[key].axis, values, axis_name(key))
            if current_shape(along[key]) != (1,):
                require_length(along[key], axis_name(key), core["x"])
        elif key in asked.names:
            raise missing_at_points(rv.name, f"axis of {key!r}", f"axes={{{key!r}: ...}}")
        along[key] = pt.broadcast_to(along.get(key, values.max()), x.shape)
    inputs = ConditionalInputs(rv, x, group, new, along, fitted)
    check_process(spec, inputs.with_points(spec))
    check_registration(name, dims, core)

    inputs = inputs._replace(y=_while_data_stands(rv, fitted.flat(), model))
    conditional_spec = ConditionalSpec(
        spec,
        asked.terms,
        slope,
        tuple(new),
        asked.coefficients is not None,
        asked.means,
        asked.level,
    )
    return _Conditional(
        name, conditional_spec, held.hold(inputs.flat(), model), dims=dims, shape=tuple(x.shape)
    )
