"""The model's expressions, as functions of a block of the trace."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pytensor
import pytensor.tensor as pt
import xarray as xr
from pymc import Model
from pytensor.graph import Constant, ancestors
from pytensor.tensor import TensorVariable

from pymc_gaussmarkov._distributions import held
from pymc_gaussmarkov._distributions.conditional_op import ConditionalRV
from pymc_gaussmarkov._posterior.read.trace import Trace
from pymc_gaussmarkov._support.blockwise import Blockwise
from pymc_gaussmarkov._support.graphs import (
    current_shape,
    current_value,
    is_data,
    stabilised,
    substitute,
    with_dims_of,
    without_named_dims,
)
from pymc_gaussmarkov._support.pymc_internals import is_random


def bind(
    model: Model,
    trace: Trace,
    expressions: Sequence[TensorVariable],
    given: Mapping[Any, xr.DataArray] | None = None,
    seed: np.random.SeedSequence | None = None,
) -> tuple[Blockwise, list[xr.DataArray]]:
    """Return a function for the expressions, and the arrays of draws that it takes a block of.

    The function holds no model, and ``pm.Data`` as it was, so it can run later or elsewhere.
    ``given`` has draws for tensors that are no variables of the model. A ``gm.conditional`` that
    the trace lacks is drawn here, from ``seed``.
    """
    given = dict(given or {})
    available = {v for v in model.free_RVs + model.deterministics if v.name in trace.draws}
    stops = set(model.basic_RVs)
    # A stored Deterministic stands in only for variables that the trace lacks.
    stops |= {
        value
        for value in available.intersection(model.deterministics)
        if set(model.free_RVs).intersection(ancestors([value], stops)) - available
    }
    swaps, inputs, arrays = {}, [], []
    for node in ancestors(expressions, stops):
        if node in model.observed_RVs or is_data(node):
            value = current_value(model.rvs_to_values.get(node, node))
            # A copy, and no constant, which would be folded before the formula is stabilised.
            value = np.array(value, dtype=node.dtype)
            swaps[node] = with_dims_of(node, pytensor.shared(value, shape=node.type.shape))
            continue
        if node in given:
            arrays.append(given[node])
        elif node in stops and node in available:
            arrays.append(trace.variable(model, node))
        elif node in stops and isinstance(node.owner.op, ConditionalRV):
            arrays.append(_draw_conditional(model, trace, node, seed or np.random.SeedSequence(0)))
        elif node in stops:
            raise ValueError(
                f"idata lacks the variable {node.name!r}; pass this model's trace, with every "
                "variable that the process, noise and offset depend on"
            )
        elif is_random(node) or (node.owner is None and not _has_value(node)):
            raise ValueError(
                f"an expression depends on {node.name or 'a random variable'!r}, which is "
                "not a variable of this model; build it from the model that was fitted"
            )
        else:
            continue
        inputs.append(pt.tensor(dtype=node.dtype, shape=node.type.shape))
        swaps[node] = with_dims_of(node, inputs[-1])
    outputs = stabilised(without_named_dims(substitute(expressions, swaps, stops)))
    return Blockwise(inputs, outputs), arrays


def _has_value(node: TensorVariable) -> bool:
    return isinstance(node, Constant) or hasattr(node, "get_value")


def _draw_conditional(
    model: Model, trace: Trace, rv: TensorVariable, seed: np.random.SeedSequence
) -> Any:
    function, arrays = bind(model, trace, held.release(rv.owner.inputs[2:]), seed=seed)
    key = (*seed.spawn_key, *rv.name.encode())
    rng = np.random.default_rng(np.random.SeedSequence(seed.entropy, spawn_key=key))
    paths = [
        rv.owner.op.spec.draw([value[i % len(value)] for value in values], rng, 1)
        for count, block in trace.blocks(arrays)
        for values in [function(block)]
        for i in range(count)
    ]
    shape = current_shape(rv.owner.op.spec.inputs(rv.owner.inputs[2:]).x)
    dims = (*trace.dims, *(f"axis_{axis}" for axis in range(rv.ndim)))
    return xr.DataArray(np.reshape(paths, (*trace.shape, *shape[:-1], -1)), dims=dims)


def posterior_mean(model: Model, trace: Trace, expression: TensorVariable) -> np.ndarray:
    function, arrays = bind(model, trace, [expression])
    totals = (function(block)[0].mean(axis=0) * count for count, block in trace.blocks(arrays))
    return np.asarray(sum(totals) / trace.size)
