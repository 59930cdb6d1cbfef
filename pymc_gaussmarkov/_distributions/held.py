"""How ``conditional`` reads another variable: as its data if the model observes it, else as drawn.

PyMC draws every observed variable afresh in a forward sample, and ``pm.observe`` leaves no trace in
the graph. So each variable is read through a marker, whose source is set from the model that holds
the conditional each time that PyMC prepares to draw it.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from pymc import Model
from pytensor.graph import Apply, FunctionGraph, Op, ancestors, node_rewriter
from pytensor.tensor import TensorVariable

from pymc_gaussmarkov._support import compat
from pymc_gaussmarkov._support.graphs import substitute
from pymc_gaussmarkov._support.pymc_internals import (
    RefusalInRewrite,
    being_observed,
    is_random,
    models_in_use,
)

_STALE = (
    "gm.conditional reads a variable that pm.observe has since given other data, and cannot find "
    "the model that has them; draw it with pm.draw or pm.sample_posterior_predictive inside "
    "`with model:`, where model is what pm.observe returned"
)


class _Marker(Apply):
    """A node whose copy knows that its source is out of date, if ``pm.observe`` made that copy."""

    def clone(self, *args: Any, **kwargs: Any) -> Any:
        copy = super().clone(*args, **kwargs)
        copy.tag.is_stale = _is_stale(self) or self.inputs[0].name in being_observed()
        return copy


def _is_stale(node: Apply) -> bool:
    return getattr(node.tag, "is_stale", False)


class Held(Op):
    """An Op that takes a variable of the model and a source for its value, and gives the source.

    A variable that has been given a value, as by ``pm.do`` or a trace, is its own source.
    """

    __props__ = ()

    def make_node(self, variable: TensorVariable, source: TensorVariable) -> Apply:
        return _Marker(self, [variable, source], [variable.type()])

    def perform(
        self, node: Apply, inputs: Sequence[np.ndarray], output_storage: list[list]
    ) -> None:
        if _is_stale(node) and is_random(node.inputs[0]):
            raise ValueError(_STALE)
        output_storage[0][0] = inputs[is_random(node.inputs[0])].copy()


@node_rewriter([Held])
def _read_the_source(fgraph: FunctionGraph, node: Apply) -> list[TensorVariable]:
    if not is_random(node.inputs[0]):
        return [node.inputs[0]]
    if _is_stale(node):
        raise RefusalInRewrite(_STALE)
    return [node.inputs[1]]


compat.rewrite_first(_read_the_source)


def _markers(values: Sequence[TensorVariable]) -> list[TensorVariable]:
    return [node for node in ancestors(values) if node.owner and isinstance(node.owner.op, Held)]


def _source(variable: TensorVariable, model: Model) -> TensorVariable:
    if not any(variable is observed for observed in model.observed_RVs):
        return variable
    return variable.type.filter_variable(model.rvs_to_values[variable].astype(variable.dtype))


def hold(values: Sequence[TensorVariable], model: Model) -> list[TensorVariable]:
    """Return the expressions, with a marker on each variable of the model that they read."""
    stops = set(model.basic_RVs)
    read = stops.intersection(ancestors(values, stops))
    marked = {variable: Held()(variable, _source(variable, model)) for variable in read}
    return substitute(values, marked, stops)


def _unmarked(
    values: Sequence[TensorVariable], choose: Callable[[Any, Any], Any]
) -> list[TensorVariable]:
    plain = {marker: choose(*marker.owner.inputs) for marker in _markers(values)}
    return substitute(values, plain, set(plain))


def release(values: Sequence[TensorVariable]) -> list[TensorVariable]:
    """Undo :func:`hold` and read each variable itself, to which a trace gives a value."""
    return _unmarked(values, lambda variable, _: variable)


def as_last_set(values: Sequence[TensorVariable]) -> list[TensorVariable]:
    """Undo :func:`hold` by reading the sources.

    They may be out of date, which will do for an initial point.
    """
    return _unmarked(values, lambda _, source: source)


def for_density(values: Sequence[TensorVariable]) -> list[TensorVariable]:
    """Undo :func:`hold` by reading each variable that has been given a value, and else its source.

    ``pm.logp`` alone gives the variables no values.
    """
    return _unmarked(values, lambda variable, source: source if is_random(variable) else variable)


def _refuse_if_redrawn(variable: TensorVariable, model: Model) -> None:
    """Raise if PyMC 5 would draw this free variable anew, because its prior reads data."""
    if compat.PYMC_6 or variable not in model.free_RVs or _markers([variable]):
        return
    if behind := set(model.observed_RVs).intersection(ancestors([variable])):
        raise ValueError(
            f"gm.conditional depends on {variable.name!r}, whose prior reads the observed variable "
            f"{behind.pop().name!r}, so PyMC 5 would draw it from that prior and not from the "
            "trace; use gm.sample_conditional, or give the prior the data itself"
        )


def refresh(conditional: TensorVariable) -> None:
    """Set the sources from the model that now holds ``conditional``, if that is at hand."""
    holders = (m for m in models_in_use() if any(rv is conditional for rv in m.free_RVs))
    if (model := next(holders, None)) is None:
        return
    for marker in _markers(conditional.owner.inputs):
        variable = marker.owner.inputs[0]
        _refuse_if_redrawn(variable, model.root)
        marker.owner.inputs[1] = _source(variable, model.root)
        marker.owner.tag.is_stale = False


def require_current(conditional: TensorVariable) -> None:
    if any(_is_stale(marker.owner) for marker in _markers(conditional.owner.inputs)):
        raise ValueError(_STALE)
