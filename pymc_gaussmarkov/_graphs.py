"""Numbers out of PyTensor expressions, for the checks made while a model is built."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.compile import SharedVariable
from pytensor.graph import Constant, Variable, ancestors, graph_replace, rewrite_graph

from pymc_gaussmarkov._compat import interpret, is_random, support_point


def _is_known(variable: Variable) -> bool:
    return not any(
        is_random(node) or (node.owner is None and not isinstance(node, Constant | SharedVariable))
        for node in ancestors([variable])
    )


def current_value(variable: Variable) -> np.ndarray | None:
    """The value of an expression in constants and ``pm.Data``; None if it has other inputs."""
    if isinstance(variable, Constant):
        return np.asarray(variable.data)
    if not _is_known(variable):
        return None
    return np.asarray(interpret([], [variable])()[0])


def current_shape(variable: Any) -> tuple[int | None, ...]:
    """The shape as the model's data now stand, with None where it cannot be told."""
    static = variable.type.shape
    if None not in static:
        return tuple(static)
    shape = current_value(variable.shape)
    if shape is None:
        shape = current_value(
            rewrite_graph(variable.shape, ("ShapeOpt", "canonicalize"), clone=True)
        )
    if shape is None and (values := typical_values([variable])) is not None:
        shape = np.array(values[0].shape)
    return tuple(static) if shape is None else tuple(int(size) for size in shape)


def typical_values(variables: Sequence[Any], shift: float = 0.0) -> list[np.ndarray] | None:
    """Values with each random variable at its support point, or ``shift`` away from it.

    None if the expressions have free inputs, or a distribution has no support point.
    """
    outputs = [pt.as_tensor(variable) for variable in variables]
    while True:
        random = {node for node in ancestors(outputs) if is_random(node)}
        if not random:
            break
        nearest = random.intersection(ancestors(outputs, blockers=random))
        try:
            points = {node: support_point(node) for node in nearest}
        except NotImplementedError:
            return None
        for node, point in points.items():
            if shift and node.dtype.startswith("float"):
                points[node] = point = point * (1 + shift) + shift
            # A support point may take its shape from the variable itself.
            points[node] = rewrite_graph(point, ("ShapeOpt", "canonicalize"), clone=True)
            if node in ancestors([points[node]]):
                return None
        outputs = graph_replace(outputs, points, strict=False)
    if not all(_is_known(output) for output in outputs):
        return None
    with np.errstate(all="ignore"):
        return [np.asarray(value) for value in interpret([], outputs)()]


def data_behind(variables: Iterable[Variable], blockers: Iterable[Variable] = ()) -> list[Any]:
    """The named ``pm.Data`` that the expressions read."""
    return [
        node
        for node in ancestors(variables, blockers=list(blockers))
        if isinstance(node, SharedVariable) and isinstance(node, pt.TensorVariable) and node.name
    ]
