"""The model's expressions, evaluated for a block of draws at once."""

from __future__ import annotations

import threading
from collections.abc import Sequence
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.compile import SharedVariable
from pytensor.graph import Constant, ancestors, graph_replace, vectorize_graph

from pymc_gaussmarkov._compat import interpret, is_random
from pymc_gaussmarkov._graphs import current_value
from pymc_gaussmarkov._posterior.trace import Trace

_EVALUATING = threading.Lock()  # a PyTensor function serves one caller at a time


class Evaluator:
    """Expressions in the model's variables, as a function of a block of draws of ``inputs``.

    It holds no model, and ``pm.Data`` as it was, so it can run later or in another process.
    """

    def __init__(self, model: Any, trace: Trace, expressions: Sequence[Any]) -> None:
        available = {v for v in model.free_RVs + model.deterministics if v.name in trace.draws}
        stops = set(model.basic_RVs)
        # A stored Deterministic stands in only for variables that the trace lacks.
        stops |= {
            value
            for value in available.intersection(model.deterministics)
            if set(model.free_RVs).intersection(ancestors([value], stops)) - available
        }
        stand_ins, self.names = {}, []
        for node in ancestors(expressions, stops):
            if node in model.observed_RVs:
                stand_ins[node] = pt.constant(current_value(model.rvs_to_values[node]))
            elif node in stops and node in available:
                stand_ins[node] = pt.tensor(dtype=node.dtype, shape=(None, *node.type.shape))
                self.names.append(node.name)
            elif isinstance(node, SharedVariable) and isinstance(node, pt.TensorVariable):
                stand_ins[node] = pt.constant(node.get_value(), dtype=node.dtype)
            elif node in stops:
                raise ValueError(
                    f"idata lacks the variable {node.name!r}; pass this model's trace, with every "
                    "variable that the process, noise and offset depend on"
                )
            elif is_random(node) or (node.owner is None and not isinstance(node, Constant)):
                raise ValueError(
                    f"an expression depends on {node.name or 'a random variable'!r}, which is "
                    "not a variable of this model; build it from the model that was fitted"
                )
        self._inputs = [stand_ins[model[name]] for name in self.names]
        fixed = {node: new for node, new in stand_ins.items() if isinstance(new, Constant)}
        one = {model[name]: model[name].type() for name in self.names}
        swaps = {**{k: k.type.filter_variable(v) for k, v in fixed.items()}, **one}
        outputs = [swaps.get(e, e) for e in expressions]
        outputs = graph_replace(outputs, swaps, strict=False) if swaps else outputs
        if one:
            outputs = vectorize_graph(outputs, dict(zip(one.values(), self._inputs, strict=True)))
        self._outputs = [
            new if new.ndim > old.ndim else new[None]
            for old, new in zip(expressions, outputs, strict=True)
        ]
        self._function: Any = None

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_function": None}

    def __call__(self, blocks: Sequence[np.ndarray]) -> list[np.ndarray]:
        """Each result has a leading axis of draws, of length 1 if it depends on none."""
        blocks = [
            np.require(block, i.dtype, ["A", "E"])
            for block, i in zip(blocks, self._inputs, strict=True)
        ]
        with _EVALUATING, np.errstate(all="ignore"):
            if self._function is None:
                self._function = interpret(self._inputs, self._outputs)
            return self._function(*blocks)
