"""Variables that a path's coordinates follow, such as a coefficient that competes with it.

They must not be inputs of the path, or PyMC would draw it from its prior whenever one of them is
replaced. A transform is told nothing else, so it finds them by name, where it is being applied.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pytensor.tensor as pt
from pymc import Model
from pytensor.graph import Constant, Variable, graph_inputs
from pytensor.tensor import TensorVariable

from pymc_gaussmarkov._support.graphs import Values
from pymc_gaussmarkov._support.pymc_internals import (
    graph_in_rewrite,
    initial_values_in,
    models_in_use,
)

_LEAST_SHARE = 1e-3  # of the pilot's value, below which a logarithm is not followed


class Followed(NamedTuple):
    """A variable that a path's pseudo-observations follow.

    Their weighted mean changes by ``slopes`` times the change in the variable, or in its logarithm.
    """

    name: str
    centre: np.ndarray  # flat
    is_log: bool
    slopes: np.ndarray  # (*the path's shape, the variable's size)

    def change(self, value: Values) -> Values:
        """Return how far a value, as an array or a tensor, lies from the centre."""
        if isinstance(value, np.ndarray):
            xp, flat = np, value.ravel()
        else:
            xp, flat, size = pt, value.ravel(), self.centre.size
            if flat.type.shape != (size,):  # pm.set_data may change it, and any values are exact
                flat = pt.concatenate([flat, self.centre])[:size]
        if self.is_log:
            return xp.log(xp.maximum(flat / self.centre, _LEAST_SHARE))
        return flat - self.centre


def _holds(model: Model, rng: Variable) -> bool:
    return any(rv.owner.inputs and rv.owner.inputs[0] is rng for rv in model.free_RVs)


def _in_scope(names: Sequence[str], value: TensorVariable, rng: Variable) -> dict[str, Any] | None:
    """Find the named variables that are still free, in the same kind of graph as ``value``."""
    models = [model.root for model in models_in_use()]
    for model in models:
        if value in model.values_to_rvs:
            free = {rv.name: rv for rv in model.free_RVs if rv.name in names}
            return dict(zip(free, model.replace_rvs_by_values([*free.values()]), strict=True))
    graph = graph_in_rewrite()
    if graph is not None and rng in graph.variables and (found := initial_values_in(graph)):
        return found
    holders = (model for model in models if _holds(model, rng))
    return next(({rv.name: rv for rv in model.free_RVs} for model in holders), None)


def change_in_weighted_mean(
    followed: Sequence[Followed], value: TensorVariable, rng: Variable
) -> TensorVariable | float:
    """Return the change in the pseudo-observations' weighted mean that the followed variables make.

    ``value`` is what the transform was given, and ``rng`` is the path's random generator.
    """
    scope = _in_scope([leader.name for leader in followed], value, rng) if followed else {}
    if scope is None and value.owner is None and not isinstance(value, Constant):
        raise ValueError(
            f"the coordinates of a reparametrized path follow {followed[0].name!r}, and its model "
            "is not at hand; do this inside `with model:`"
        )
    values = scope or {}
    present = (leader for leader in followed if leader.name in values)
    return sum((leader.slopes * leader.change(values[leader.name])).sum(-1) for leader in present)


def admit(tensors: Sequence[TensorVariable], rng: Variable) -> None:
    """Add the tensors' inputs to the graph that is being rewritten.

    PyMC applies a transform as a rewrite of a graph, which must know all of its inputs.
    """
    if (graph := graph_in_rewrite()) is not None and rng in graph.variables:
        for variable in graph_inputs(tensors):
            if not isinstance(variable, Constant) and variable not in graph.variables:
                graph.add_input(variable)
