"""Numbers out of PyTensor expressions, for the checks made while a model is built."""

from __future__ import annotations

from collections.abc import Collection, Iterable, Mapping, Sequence
from typing import Any, TypeAlias

import numpy as np
import pytensor.scalar as ps
import pytensor.tensor as pt
from pytensor.compile import SharedVariable
from pytensor.graph import (
    Constant,
    FunctionGraph,
    Variable,
    ancestors,
    graph_replace,
    rewrite_graph,
)
from pytensor.graph.traversal import toposort
from pytensor.graph.utils import MissingInputError
from pytensor.tensor import TensorVariable
from pytensor.tensor.elemwise import CAReduce, DimShuffle, Elemwise
from pytensor.tensor.shape import Shape, Shape_i

from pymc_gaussmarkov._support.compat import interpret
from pymc_gaussmarkov._support.pymc_internals import is_random, support_point

# Much code serves both a graph and a block of draws, and so takes a tensor or an array.
Values: TypeAlias = TensorVariable | np.ndarray

# How far a typical value is moved from a support point, where a term may be zero by chance.
SHIFT = 0.0625


def as_plain_tensor(variable: Variable) -> TensorVariable:
    """Return a ``pymc.dims`` variable without the names of its dims, and any other as it is."""
    return variable.values if hasattr(variable.type, "dims") else variable


def with_dims_of(variable: Variable, tensor: TensorVariable) -> TensorVariable:
    """Return a plain tensor in a form that can take the variable's place."""
    if not hasattr(variable.type, "dims"):
        return tensor
    from pytensor.xtensor import as_xtensor  # whose import warns, in PyTensor 2

    return as_xtensor(tensor, dims=variable.type.dims)


def rewritten(outputs: Sequence[TensorVariable], *stages: str) -> list[TensorVariable]:
    """Return a copy of the graph, on the same inputs, after these stages of PyTensor's rewrites."""
    graph = FunctionGraph(outputs=list(outputs), copy_inputs=False, copy_orphans=False)
    return list(rewrite_graph(graph, stages, exclude=("cxx_only",)).outputs)


def without_named_dims(outputs: Sequence[TensorVariable]) -> list[TensorVariable]:
    """Rewrite ``pymc.dims`` operations as plain ones, which can run and be vectorised."""
    outputs = [as_plain_tensor(output) for output in outputs]
    if not any(hasattr(node.type, "dims") for node in ancestors(outputs)):
        return outputs
    return rewritten(outputs, "lower_xtensor", "canonicalize")


def transcendental_ops(outputs: Sequence[TensorVariable]) -> set[Any]:
    """Return the kinds of exponential, logarithm and the like that the expressions use."""
    kinds = {type(getattr(v.owner.op, "scalar_op", None)) for v in ancestors(outputs) if v.owner}
    return {kind for kind in kinds if issubclass(kind, ps.UnaryScalarOp)} - _ARITHMETIC


_ARITHMETIC = {ps.Cast, ps.Identity, ps.Neg, ps.Abs, ps.Sqr, ps.Sqrt, ps.Reciprocal, ps.Invert}


def stabilised(outputs: Sequence[TensorVariable]) -> list[TensorVariable]:
    """Rewrite expressions as PyMC would, so that ``log(1 + exp(z))`` is a softplus and does not
    overflow.
    """
    if not transcendental_ops(outputs):
        return list(outputs)
    return rewritten(outputs, "ShapeOpt", "canonicalize", "stabilize", "specialize")


def library_of(*values: Any) -> Any:
    """Return ``pytensor.tensor`` if any of the values is a tensor, and otherwise NumPy."""
    return pt if any(isinstance(value, Variable) for value in values) else np


def unwrapped(*values: Values) -> list[Values]:
    """Return each constant as its array, and anything else as it is."""
    return [value.data if isinstance(value, Constant) else value for value in values]


def is_known(variable: Variable) -> bool:
    """Return whether an expression is made of constants and ``pm.Data`` alone."""
    return not any(
        is_random(node) or (node.owner is None and not isinstance(node, Constant | SharedVariable))
        for node in ancestors([variable])
    )


def _evaluate(outputs: Sequence[TensorVariable]) -> list[np.ndarray]:
    outputs = without_named_dims(outputs)
    with np.errstate(all="ignore"):
        values = interpret([], outputs)()
        if not all(np.isfinite(value).all() for value in values):
            values = interpret([], stabilised(outputs))()
    return [np.asarray(value) for value in values]


def current_value(variable: Variable) -> np.ndarray | None:
    """Return the value of an expression in constants and ``pm.Data`` alone, or else None."""
    if isinstance(variable, Constant):
        return np.asarray(variable.data)
    return _evaluate([variable])[0] if is_known(variable) else None


def current_shape(variable: TensorVariable) -> tuple[int | None, ...]:
    """Return the shape as the model's data now stand, with None where it cannot be told."""
    static = variable.type.shape
    if None not in static:
        return tuple(static)
    (variable,) = without_named_dims([variable])
    shape = current_value(variable.shape)
    if shape is None:
        shape = current_value(*rewritten([variable.shape], "ShapeOpt", "canonicalize"))
    if shape is None and (values := typical_values([variable])) is not None:
        shape = np.array(values[0].shape)
    return tuple(static) if shape is None else tuple(int(size) for size in shape)


def _support_point(rv: TensorVariable) -> TensorVariable | None:
    """Return a random variable's support point as an expression that does not read the variable, or
    None.
    """
    try:
        point = support_point(rv)
    except NotImplementedError:
        return None
    if rv not in ancestors([point]):
        return point
    # It reads the shape. That follows from the variable's inputs, or else takes a draw.
    (shape,) = rewritten([rv.shape], "ShapeOpt", "canonicalize")
    if any(node.owner and node.owner.op == rv.owner.op for node in ancestors([shape])):
        try:
            shape = _evaluate([shape])[0]
        except (NotImplementedError, ValueError, MissingInputError):
            return None
    zeros = pt.zeros([shape[i] for i in range(rv.ndim)], dtype=rv.dtype)
    return substitute([point], {rv: zeros}, rv.owner.inputs)[0]


def typical_values(variables: Sequence[Values], shift: float = 0.0) -> list[np.ndarray] | None:
    """Evaluate expressions with each random variable at its support point, or ``shift`` away from
    it.

    None if the expressions have free inputs, or a distribution has no support point.
    """
    outputs = without_named_dims(
        [value if isinstance(value, Variable) else pt.as_tensor(value) for value in variables]
    )
    while True:
        random = {node for node in ancestors(outputs) if is_random(node)}
        if not random:
            break
        nearest = random.intersection(ancestors(outputs, blockers=random))
        points: dict[Variable, Any] = {node: _support_point(node) for node in nearest}
        if any(point is None for point in points.values()):
            return None
        for node, point in points.items():
            if shift and node.dtype.startswith("float"):
                points[node] = point * (1 + shift) + shift
        outputs = graph_replace(outputs, points, strict=False)
    return _evaluate(outputs) if all(is_known(output) for output in outputs) else None


def is_data(node: Variable) -> bool:
    """Return whether a node is a shared array, such as ``pm.Data``, and not a random generator."""
    return isinstance(node, SharedVariable) and isinstance(node.get_value(borrow=True), np.ndarray)


def data_behind(
    variables: Iterable[Variable], blockers: Iterable[Variable] = ()
) -> list[TensorVariable]:
    """Return the named ``pm.Data`` that the expressions read."""
    return [
        node
        for node in ancestors(variables, blockers=list(blockers))
        if is_data(node) and node.name
    ]


def is_zero(value: Any) -> bool:
    """Return whether the value is a constant of zeros."""
    return isinstance(value, Constant) and not np.any(value.data)


def substitute(
    values: Sequence[TensorVariable], swaps: Mapping[Any, Any], stops: Collection[TensorVariable]
) -> list[TensorVariable]:
    """Return the expressions with these swaps.

    Unlike ``graph_replace``, it never rebuilds ``stops``.
    """
    done = dict(swaps)
    for node in toposort(values, blockers=[*stops, *swaps]):
        if any(i in done for i in node.inputs):
            rebuilt = node.clone_with_new_inputs(
                [done.get(i, i) for i in node.inputs], strict=False
            )
            done = dict(zip(node.outputs, rebuilt.outputs, strict=True)) | done
    return [done.get(value, value) for value in values]


def is_finite(tensor: TensorVariable) -> TensorVariable:
    """Return whether each entry is finite. PyTensor 2 has no ``isfinite``."""
    return ~(pt.isnan(tensor) | pt.isinf(tensor))


def has_varying_shapes(
    outputs: Sequence[TensorVariable], inputs: Collection[TensorVariable]
) -> bool:
    """Return whether the shape of anything on the way depends on the values of these inputs.

    ``vectorize_graph`` takes all such shapes to be the first's, and may broadcast in silence.
    """
    reached, doubtful = set(inputs), []
    for node in toposort(outputs):
        if reached.intersection(node.inputs):
            reached.update(node.outputs)
            if not isinstance(node.op, Elemwise | DimShuffle | CAReduce):
                doubtful += [v for v in node.outputs if None in getattr(v.type, "shape", ())]
    if not doubtful:
        return False
    shapes = rewritten([variable.shape for variable in doubtful], "ShapeOpt", "canonicalize")
    return any(
        not isinstance(node.op, Shape | Shape_i) and set(inputs).intersection(node.inputs)
        for node in toposort(shapes)
    ) or bool(set(inputs).intersection(shapes))


def equals(tensor: TensorVariable, value: np.ndarray) -> TensorVariable:
    """Return a boolean tensor that says whether a tensor of any shape equals this array."""
    # The padding makes the shapes agree, so that a difference in size is no error.
    padded = pt.concatenate([as_plain_tensor(tensor).ravel(), value.ravel()])[: value.size]
    same = pt.eq(padded, value.ravel()) | (pt.isnan(padded) & np.isnan(value.ravel()))
    return pt.eq(as_plain_tensor(tensor).size, value.size) & pt.all(same)


def picked_entries(values: Any) -> tuple[TensorVariable, TensorVariable] | None:
    """Return ``whole`` and ``index`` if an expression is ``whole[index]``, for a vector index."""
    node = values.owner if isinstance(values, Variable) else None
    if not (
        node and type(node.op).__name__.startswith("AdvancedSubtensor") and len(node.inputs) == 2
    ):
        return None
    whole, index = node.inputs
    return (whole, index) if index.ndim == 1 and index.dtype != "bool" else None


def folded(tensor: Values) -> Values:
    """Return the tensor as a constant if it depends only on constants, and otherwise as it is."""
    if not isinstance(tensor, Variable) or tensor.owner is None:
        return tensor
    is_fixed = all(node.owner or isinstance(node, Constant) for node in ancestors([tensor]))
    return pt.constant(np.ascontiguousarray(current_value(tensor))) if is_fixed else tensor
