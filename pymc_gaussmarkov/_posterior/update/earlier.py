"""The model that a trace was fitted to, and whether another has the same free variables."""

from __future__ import annotations

from typing import Any

from pymc import Model

from pymc_gaussmarkov._posterior.read.trace import Trace, same_values
from pymc_gaussmarkov._support.graphs import current_shape, current_value, data_behind, is_data
from pymc_gaussmarkov._support.pymc_internals import clone_without_initial_values


def as_fitted(model: Model, trace: Trace) -> Model:
    """Return a copy of the model, with its ``pm.Data`` as the trace recorded them."""
    model = clone_without_initial_values(model)
    recorded: dict[Any, Any] = {
        data: trace.recorded("constant_data", data.name)
        for data in filter(is_data, model.data_vars)
    }
    for rv in model.observed_RVs:
        sources = data_behind([model.rvs_to_values[rv]])
        if len(sources) == 1 and recorded.get(sources[0]) is None:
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

    for rv in model.observed_RVs:
        old = trace.recorded("observed_data", rv.name)
        if old is not None and not same_values(old.values, current_value(model.rvs_to_values[rv])):
            raise ValueError(
                f"idata was fitted to other observed values of {rv.name!r}, and those are not in a "
                "pm.Data; pass the model that idata was fitted to as fitted="
            )
    return model


def require_same_variables(fitted: Model, model: Model, trace: Trace) -> None:
    """Raise unless the trace has a draw of each of the model's free variables, and of no others."""
    old, new = ({rv.name for rv in own.free_RVs} for own in (fitted, model))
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
