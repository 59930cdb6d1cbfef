"""Observed variables of any distribution, made to follow the number of rows."""

from __future__ import annotations

import numpy as np
import pytensor.tensor as pt
from pymc import Model
from pymc.distributions.shape_utils import change_dist_size
from pytensor.tensor import TensorVariable
from pytensor.tensor.basic import Alloc

from pymc_gaussmarkov._support.graphs import current_shape, current_value
from pymc_gaussmarkov._support.pymc_internals import is_random, new_rng


def following_its_parameters(rv: TensorVariable, model: Model) -> TensorVariable:
    """Return the variable with the size of a parameter that can change its own, if it has one.

    PyMC fixes the size to that of the observed values, which new rows do not have.
    """
    if hasattr(rv.type, "dims"):  # a variable of pymc.dims follows them already
        return rv
    shape, waiting = current_shape(rv)[: rv.ndim - rv.owner.op.ndim_supp], list(rv.owner.inputs)
    while waiting and shape:
        value = waiting.pop(0)
        if is_random(value) and value not in model.basic_RVs:  # as are the parts of a mixture
            waiting += value.owner.inputs
        elif (
            isinstance(value, TensorVariable)
            and None in value.type.shape[: len(shape)]
            and current_shape(value)[: len(shape)] == shape
        ):
            return change_dist_size(rv, tuple(value.shape)[: len(shape)])
    return rv


def imputed(model: Model) -> dict[TensorVariable, TensorVariable]:
    """Return the observed part of each variable whose missing values PyMC imputes, by the whole."""
    return {
        whole: model[f"{whole.name}_observed"]
        for whole in model.deterministics
        if {f"{whole.name}_observed", f"{whole.name}_unobserved"} <= model.named_vars.keys()
    }


def undivided(whole: TensorVariable, part: TensorVariable) -> TensorVariable:
    """Return the variable as it was before PyMC split it into an observed and an imputed part."""
    if is_random(first := part.owner.inputs[0]) and len(part.owner.inputs) == 2:
        return first

    def unselected(value: TensorVariable) -> TensorVariable:
        if value.owner and type(value.owner.op).__name__.startswith("AdvancedSubtensor"):
            value = value.owner.inputs[0]
        return value.owner.inputs[0] if value.owner and isinstance(value.owner.op, Alloc) else value

    op = part.owner.op
    size = current_shape(whole)[: whole.ndim - op.ndim_supp]
    parameters = map(unselected, op.dist_params(part.owner))
    return op.make_node(new_rng(None), pt.as_tensor(size), *parameters).default_output()


def with_gaps(whole: TensorVariable, model: Model) -> TensorVariable:
    """Return the data of an imputed variable, with NaN where they are missing."""
    _, part, *index = whole.owner.inputs[0].owner.inputs  # under the Deterministic's own Op
    data = np.full([size or 0 for size in current_shape(whole)], np.nan)
    data[tuple(map(current_value, index))] = current_value(model.rvs_to_values[part])
    return pt.constant(data, name=whole.name)
