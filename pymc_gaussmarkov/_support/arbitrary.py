"""What holds of an expression for almost all values of its random variables and free inputs.

In a logp graph those are value variables, which have no support point to stand at.
"""

from __future__ import annotations

from collections.abc import Iterable
from contextlib import suppress
from typing import Any

import numpy as np
import pytensor.scalar as ps
import pytensor.tensor as pt
from pytensor.compile import SharedVariable
from pytensor.graph import Constant, ancestors
from pytensor.tensor.elemwise import DimShuffle
from pytensor.tensor.shape import SpecifyShape
from pytensor.tensor.subtensor import AdvancedSubtensor, Subtensor

from pymc_gaussmarkov._support.graphs import (
    as_plain_tensor,
    current_value,
    is_data,
    substitute,
    with_dims_of,
)
from pymc_gaussmarkov._support.pymc_internals import is_random, is_valued

# Untransformed, so small a number is a valid scale, and 64 of them are a stationary AR.
_SMALL = 0.005

_SELECTING = DimShuffle, SpecifyShape, Subtensor, AdvancedSubtensor


def _is_unknown(node: Any) -> bool:
    is_free = node.owner is None and not isinstance(node, Constant | SharedVariable)
    return (is_free or is_random(node) or is_valued(node)) and hasattr(node.type, "shape")


def is_never_zero(node: Any) -> bool:
    """Whether that is plain from its form, whatever the ``pm.Data``."""
    if isinstance(node, Constant):
        return bool(np.all(node.data))
    if _is_unknown(node) or node.owner is None:
        return _is_unknown(node) and node.dtype.startswith("float")
    op, inputs = getattr(node.owner.op, "scalar_op", node.owner.op), node.owner.inputs
    if isinstance(op, (*_SELECTING, ps.Sqr, ps.Sqrt, ps.Abs)):
        return is_never_zero(inputs[0])
    if isinstance(op, ps.Mul):
        return all(map(is_never_zero, inputs))
    return isinstance(op, ps.Exp | ps.Softplus | ps.Sigmoid)


def _leaves(*variables: Any) -> Iterable[Any]:
    """And the nodes on the way to them. What is behind an unknown is only its prior."""
    return ancestors(variables, blockers=[*filter(_is_unknown, ancestors(variables))])


def data_in(*variables: Any) -> list[Any]:
    """The shared arrays that they read, apart from those of priors."""
    return [*filter(is_data, _leaves(*variables))]


def at_arbitrary_values(variable: Any, length: int | None = None) -> Any:
    """With distinct numbers for its unknowns. A dim that is not static gets ``length``, if any."""
    rng, swaps = np.random.default_rng(0), {}
    for node in filter(_is_unknown, _leaves(variable)):
        plain = as_plain_tensor(node)
        shape: Any = [length if size is None else size for size in plain.type.shape]
        drawn = _SMALL * rng.uniform(1, 3, () if None in shape else shape)
        values = np.asarray(drawn if node.dtype.startswith("float") else np.ceil(drawn), node.dtype)
        tensor = pt.full_like(plain, values) if None in shape else pt.constant(values)
        swaps[node] = with_dims_of(node, tensor)
    return substitute([variable], swaps, ())[0]


def arbitrary_value(variable: Any, lengths: Iterable[int]) -> np.ndarray | None:
    """A value variable with dims has no length of its own, so these are tried. None if all fail."""
    for length in lengths:
        with suppress(AssertionError, IndexError, NotImplementedError, ValueError):
            return current_value(at_arbitrary_values(variable, length))
    return None
