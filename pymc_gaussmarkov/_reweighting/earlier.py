"""The model that a trace was fitted to, and whether another has the same free variables."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pytensor.tensor as pt
import xarray as xr
from pymc import Model

from pymc_gaussmarkov._distributions.random_variable import MarkovRV
from pymc_gaussmarkov._posterior.read.density import evaluated, log_densities, log_jacobians
from pymc_gaussmarkov._posterior.read.trace import Trace, same_values
from pymc_gaussmarkov._support.graphs import current_shape, current_value, data_behind, is_data
from pymc_gaussmarkov._support.pymc_internals import clone_without_initial_values

# Values of a variable, on the scale that it is sampled on. A logit of 16 is 1e-7 from its bound.
_PROBES = np.array([0.0, *(sign * size for sign in (-1, 1) for size in (0.3, 1, 2, 4, 8, 16))])
_NEGLIGIBLE = 500  # a log density so far below the highest, at which the old one may underflow


def as_fitted(model: Model, trace: Trace) -> Model:
    """Return a copy of the model, with its ``pm.Data`` as the trace recorded them."""
    model = clone_without_initial_values(model)
    recorded: dict[Any, Any] = {
        data: trace.recorded("constant_data", data.name)
        for data in filter(is_data, model.data_vars)
    }
    for rv in model.observed_RVs:
        y = model.rvs_to_values[rv]
        sources = data_behind([y])
        if len(sources) == 1 and same_values(sources[0].get_value(), current_value(y)):
            recorded[sources[0]] = trace.recorded("observed_data", rv.name)
    for data, old in recorded.items():
        if old is None:
            continue
        values = old.values if data.ndim else old.values.reshape(())
        data.set_value(values.astype(data.dtype))
        for dim, length in zip(
            model.named_vars_to_dims.get(data.name, ()), values.shape, strict=False
        ):
            if dim is not None and hasattr(model.dim_lengths[dim], "set_value"):
                model.dim_lengths[dim].set_value(length)

    return model


def other_observations(model: Model, trace: Trace) -> list[str]:
    """Return the observed variables for which the trace records other values than the model's."""
    pairs = ((rv, trace.recorded("observed_data", rv.name)) for rv in model.observed_RVs)
    return [
        rv.name
        for rv, old in pairs
        if old is not None and not same_values(old.values, current_value(model.rvs_to_values[rv]))
    ]


def has_wider_support(model: Model, fitted: Model, draw: Mapping[str, np.ndarray]) -> bool:
    """Return whether the model's priors allow a value that the fitted ones rule out.

    No weight can put mass there. Each variable in turn is moved across its range from one draw.
    """
    probes: list[dict[str, np.ndarray]] = []
    point = Trace(dict(draw))
    for rv in (rv for rv in model.free_RVs if not isinstance(rv.owner.op, MarkovRV)):
        transform, inputs = model.rvs_to_transforms[rv], rv.owner.inputs
        if transform is None:
            values = [np.full_like(draw[rv.name], v) for v in (*_PROBES, *np.sinh(_PROBES))]
            values += [draw[rv.name] + v for v in _PROBES]
        else:
            like = transform.forward(rv, *inputs)
            ends = [transform.backward(pt.zeros_like(like) + v, *inputs) for v in _PROBES]
            values = [end[0] for end in evaluated(model, point, ends)]
        probes += [{**draw, rv.name: value} for value in values]
    if not probes:
        return False
    draws = {name: np.array([probe[name] for probe in probes]) for name in draw}
    new, old = (log_densities(version, draws, False, of_prior=True) for version in (model, fitted))
    # A transform may confine a variable too.
    stacked = Trace(xr.Dataset({k: (["draw", *point.draws[k].dims], v) for k, v in draws.items()}))
    jacobians = log_jacobians(fitted, stacked)
    old = old if jacobians is None else np.where(np.isnan(jacobians), -np.inf, old)
    return bool(np.any((new > np.nanmax(new) - _NEGLIGIBLE) & ~(old > -np.inf)))


def require_same_variables(fitted: Model, model: Model, trace: Trace) -> None:
    """Raise unless the trace has a draw of each of the model's free variables, and of no others."""
    old, new = ({rv.name for rv in version.free_RVs} for version in (fitted, model))
    for name in sorted(old ^ new):
        has, lacks = ("fitted", "model") if name in old else ("model", "fitted")
        raise ValueError(
            f"{has} has the free variable {name!r}, and {lacks} does not; update needs the same "
            "ones in both, so fit the model afresh"
        )
    if not new:
        raise ValueError("model has no free variables, so its helpers need no update; pass {}")
    for rv in model.free_RVs:
        if rv.name not in trace.draws:
            raise ValueError(
                f"idata lacks the free variable {rv.name!r}; pass a trace that has them all"
            )
        was, now = trace.draws[rv.name].shape[len(trace.dims) :], current_shape(rv)
        if sorted(was) != sorted(size or 0 for size in now):
            raise ValueError(
                f"the free variable {rv.name!r} had the shape {was}, and now has {now}, so its "
                "draws cannot be reweighted; fit the model afresh. A variable for each row or "
                "group does that, unless NoisyGaussMarkov integrates it out as a term"
            )
