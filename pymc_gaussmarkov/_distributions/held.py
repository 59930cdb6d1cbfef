"""How ``conditional`` reads another variable: as its data if the model observes it, else as drawn.

PyMC draws every observed variable afresh in a forward sample, and ``pm.observe`` leaves no trace in
the graph. So each variable is read through a marker, whose source is set from the model that holds
the conditional each time that PyMC prepares to draw it.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any
from weakref import WeakSet

from pytensor.graph import Apply, Op, ancestors, node_rewriter

from pymc_gaussmarkov._support import compat
from pymc_gaussmarkov._support.at_hand import models_at_hand
from pymc_gaussmarkov._support.graphs import substitute
from pymc_gaussmarkov._support.pymc_internals import is_random

# The markers whose source was set from their own model. A copy of one is not among them.
_CURRENT: WeakSet[Any] = WeakSet()


class Held(Op):
    """Takes a variable of the model and a source for its value, and gives the source."""

    __props__ = ()
    view_map = {0: [1]}  # noqa: RUF012

    def make_node(self, variable: Any, source: Any) -> Apply:
        return Apply(self, [variable, source], [variable.type()])

    def perform(self, node: Apply, inputs: Sequence[Any], output_storage: Any) -> None:
        output_storage[0][0] = inputs[1]


@node_rewriter([Held])
def _read_the_source(fgraph: Any, node: Apply) -> list[Any]:
    return [node.inputs[1]]


compat.rewrite_first(_read_the_source)


def _markers(values: Sequence[Any]) -> list[Any]:
    return [node for node in ancestors(values) if node.owner and isinstance(node.owner.op, Held)]


def _source(variable: Any, model: Any) -> Any:
    if not any(variable is observed for observed in model.observed_RVs):
        return variable
    return variable.type.filter_variable(model.rvs_to_values[variable].astype(variable.dtype))


def hold(values: Sequence[Any], model: Any) -> list[Any]:
    """The expressions, with a marker on each variable of the model that they read."""
    stops = set(model.basic_RVs)
    read = stops.intersection(ancestors(values, stops))
    marked = {variable: Held()(variable, _source(variable, model)) for variable in read}
    _CURRENT.update(marked.values())
    return substitute(values, marked, stops)


def release(values: Sequence[Any]) -> list[Any]:
    """The inverse, for a trace, which gives each variable its value itself."""
    plain = {marker: marker.owner.inputs[0] for marker in _markers(values)}
    return substitute(values, plain, set(plain))


def for_density(values: Sequence[Any]) -> list[Any]:
    """Likewise, where the variable has been given a value. ``pm.logp`` alone gives it none."""
    inputs = {marker: marker.owner.inputs for marker in _markers(values)}
    plain = {m: source if is_random(own) else own for m, (own, source) in inputs.items()}
    return substitute(values, plain, set(plain))


def _refuse_if_redrawn(variable: Any, model: Any) -> None:
    """PyMC 5 draws a free variable afresh, from its prior, if that reads an observed one."""
    if compat.PYMC_6 or variable not in model.free_RVs or _markers([variable]):
        return
    if behind := set(model.observed_RVs).intersection(ancestors([variable])):
        raise ValueError(
            f"gm.conditional depends on {variable.name!r}, whose prior reads the observed variable "
            f"{behind.pop().name!r}, so PyMC 5 would draw it from that prior and not from the "
            "trace; use gm.sample_conditional, or give the prior the data itself"
        )


def refresh(conditional: Any) -> None:
    """Set the sources from the model that now holds ``conditional``, if that is at hand."""
    holders = (m for m in models_at_hand() if any(rv is conditional for rv in m.free_RVs))
    if (model := next(holders, None)) is None:
        return
    for marker in _markers(conditional.owner.inputs):
        variable = marker.owner.inputs[0]
        _refuse_if_redrawn(variable, model.root)
        marker.owner.inputs[1] = _source(variable, model.root)
        _CURRENT.add(marker)


def require_current(conditional: Any) -> None:
    if not all(marker in _CURRENT for marker in _markers(conditional.owner.inputs)):
        raise ValueError(
            f"the conditional {conditional.name!r} is in a copy of its model, as pm.observe and "
            "pm.do make, and cannot tell what that copy observes; draw it inside `with model:`, "
            "where model is the copy"
        )
