"""Whether a trace was fitted to the data that a model now holds."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
from pymc import Model
from pytensor.graph import ancestors
from pytensor.tensor import TensorVariable

from pymc_gaussmarkov._distributions.random_variable import spec_and_inputs
from pymc_gaussmarkov._posterior.read.density import compare_with_record
from pymc_gaussmarkov._posterior.read.trace import Trace, require_same_labels, same_values
from pymc_gaussmarkov._support.graphs import current_value, data_behind, is_data
from pymc_gaussmarkov._terms.spec import fingerprint

RESTORE = (
    "restore the fitted data with pm.set_data. To forecast, set the data in "
    "gm.predictive_model(model), or give a helper the new points as x. To take in new "
    "observations, use gm.update"
)


def _sources(model: Model, rv: TensorVariable) -> tuple[list[TensorVariable], list[TensorVariable]]:
    """Return the observed variables and the data that a variable is, or is made of."""
    read = {rv, *ancestors(spec_and_inputs(rv)[1].flat(), model.basic_RVs)}
    observed = [variable for variable in model.observed_RVs if variable in read]
    read.update(ancestors([model.rvs_to_values[variable] for variable in observed]))
    data = (node for node in read if node.name and (is_data(node) or node in model.data_vars))
    return observed, sorted(data, key=lambda node: node.name)


def changed_data(model: Model, rv: TensorVariable) -> list[TensorVariable]:
    """Return the ``pm.Data`` that have been given other values since the variable was built."""
    built_with = rv.owner.op.spec.data
    now = {data: fingerprint(np.asarray(current_value(data))) for data in _sources(model, rv)[1]}
    return [data for data, found in now.items() if built_with.get(data.name, found) != found]


def _contradictions(trace: Trace, model: Model, rv: TensorVariable) -> Iterator[tuple[str, str]]:
    """Yield each group of the trace that records other data than the model's, and what differs."""
    observed, data = _sources(model, rv)
    for variable in observed:
        if (recorded := trace.recorded("observed_data", variable.name)) is None:
            continue
        if same_values(recorded.values, current_value(model.rvs_to_values[variable])):
            require_same_labels(model, recorded)
        else:
            fault = (
                f"idata was fitted to other observed values of {variable.name!r} than the model has"
            )
            yield "observed_data", fault
    for variable in data:
        recorded = trace.recorded("constant_data", variable.name)
        if recorded is not None and not same_values(recorded.values, current_value(variable)):
            yield "constant_data", f"pm.Data {variable.name!r} is not what idata was fitted to"


def require_same_observations(trace: Trace, model: Model, rv: TensorVariable) -> None:
    """Raise if the trace records other values of an observed variable than the model has."""
    recorded = trace.recorded("observed_data", rv.name)
    if recorded is not None and not same_values(
        recorded.values, current_value(model.rvs_to_values[rv])
    ):
        raise ValueError(
            f"idata was fitted to other observed values of {rv.name!r} than the model has; pass "
            f"this model's trace, or {RESTORE}"
        )


def _is_recorded(trace: Trace, model: Model, data: TensorVariable) -> bool:
    """Return whether the trace still shows the values that a ``pm.Data`` had at the fit."""
    behind = (rv for rv in model.observed_RVs if data in data_behind([model.rvs_to_values[rv]]))
    places = [("constant_data", data.name), *(("observed_data", rv.name) for rv in behind)]
    return any(
        trace.recorded(*place) is not None and trace.is_as_fitted(place[0]) for place in places
    )


def require_fitted_data(
    trace: Trace, model: Model, rv: TensorVariable, *, is_vouched: bool = False
) -> None:
    """Raise unless the variable's data are those that the trace was fitted to.

    Where the trace's record of them is missing or has been written over, its ``lp`` decides.
    Data that have changed since the variable was built need such proof, unless it ``is_vouched``.
    """
    doubts = []
    for group, fault in _contradictions(trace, model, rv):
        if trace.is_as_fitted(group):
            raise ValueError(f"{fault}; pass this model's trace, or {RESTORE}")
        doubts.append(f"{fault}; pass this model's trace, or")
    for data in changed_data(model, rv) if model.free_RVs and not is_vouched else ():
        if not _is_recorded(trace, model, data):
            doubts.append(
                f"pm.Data {data.name!r} has changed since {rv.name!r} was built, and idata does "
                "not show what it was fitted to; pass the whole trace, build the model on these "
                "data, or"
            )
    if doubts and not compare_with_record(model, trace).agrees:
        raise ValueError(f"{doubts[0]} {RESTORE}")


def require_fitted_model(trace: Trace, model: Model, rv: TensorVariable) -> None:
    """Raise if ``pm.do`` has fixed a fitted variable, or the ``lp`` shows another model."""
    for data in _sources(model, rv)[1]:
        if data.name in trace.draws:
            raise ValueError(
                f"idata has draws of {data.name!r}, which pm.do has fixed, so the path of "
                f"{rv.name!r} would be conditioned on a value that was not fitted; apply pm.do to "
                "the result of gm.predictive_model(model) instead"
            )
    if compare_with_record(model, trace).agrees is False:
        raise ValueError(
            "the log density that idata records is not this model's, so idata was fitted to other "
            "rows, values or priors; build the model as it was fitted. To forecast, hold the rows "
            "in pm.Data, and set them in gm.predictive_model(model)"
        )
