"""What must keep its fitted value in a predictive model, or the draws would be wrong."""

from __future__ import annotations

import numpy as np
import pytensor.tensor as pt
from pymc import Model
from pytensor.graph import Variable, ancestors
from pytensor.raise_op import CheckAndRaise
from pytensor.tensor import TensorVariable
from pytensor.tensor.elemwise import CAReduce

from pymc_gaussmarkov._distributions.random_variable import MarkovRV, spec_and_inputs
from pymc_gaussmarkov._posterior.predictive.path import slots_by_group
from pymc_gaussmarkov._support.graphs import current_value, data_behind, equals, is_data, is_known
from pymc_gaussmarkov._terms.spec import Spec
from pymc_gaussmarkov._terms.values import Inputs


def read_only_by_parameters(spec: Spec, inputs: Inputs, model: Model) -> list[TensorVariable]:
    """Return the ``pm.Data`` that a process's parameters read, but for those that are its rows.

    A vector that a parameter by group reads may gain the entries of new groups.
    """
    by_group = [inputs.parameters[slot.position] for slot in slots_by_group(spec)]
    observed = [model.rvs_to_values[rv] for rv in model.observed_RVs]
    others = [inputs.x, *inputs.per_row().values(), *observed, *by_group]
    may_change = {data for data in data_behind(others, model.basic_RVs) if data.ndim}
    return [d for d in data_behind(inputs.parameters, model.basic_RVs) if d not in may_change]


def summaries_of_rows(model: Model) -> set[Variable]:
    """Return the sums and extremes over the rows of ``pm.Data`` that predictions are made from.

    Such a mean centres a covariate, and would centre the future on the future's own mean.
    """
    roots: list[Variable] = []
    for rv in model.basic_RVs:
        if isinstance(rv.owner.op, MarkovRV):
            inputs = spec_and_inputs(rv)[1]
            roots += [inputs.x, *inputs.per_row().values()]
        elif rv in model.observed_RVs:
            roots += rv.owner.inputs

    def is_summary(value: Variable) -> bool:
        if not (value.owner and isinstance(value.owner.op, CAReduce)) or value.dtype == "bool":
            return False
        (rows,) = value.owner.inputs
        is_along_rows = 0 in (value.owner.op.axis or (0,)) and rows.type.shape[:1] == (None,)
        return is_along_rows and is_known(rows) and bool(data_behind([rows]))

    return set(filter(is_summary, ancestors(roots, model.basic_RVs)))


def while_as_fitted(value: TensorVariable, present: TensorVariable, fitted: Variable) -> Variable:
    """Return the value, with a check that raises unless data or their summary are as fitted."""
    name = data_behind([fitted])[0].name
    if is_data(fitted):
        message = (
            f"pm.Data {name!r} has changed, but a parameter of a process reads it, and those stay "
            "as they were fitted; to predict at other values, let offset= or a loading read it"
        )
    else:
        message = (
            f"the model takes a mean, sum or extreme over the rows of pm.Data {name!r}, which "
            "would now be that of the new rows; take it in NumPy, as in z - values.mean()"
        )
    known = np.asarray(current_value(fitted))
    # Compiled code may add up in another order.
    is_same = (
        equals(present, known)
        if is_data(fitted)
        else pt.all(pt.isclose(present, known, 1e-9, 1e-9))
    )
    return CheckAndRaise(ValueError, message)(value, is_same)
