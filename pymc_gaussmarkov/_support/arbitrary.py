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
    is_known,
    substitute,
    with_dims_of,
)
from pymc_gaussmarkov._support.pymc_internals import is_random, is_valued

# Untransformed, so small a number is a valid scale, and 64 of them are a stationary AR.
_SMALL = 0.005

_SELECTING = DimShuffle, SpecifyShape, Subtensor, AdvancedSubtensor
_FLAT_IN_PLACES = ps.Maximum, ps.Minimum, ps.Clip, ps.Floor, ps.Ceil, ps.RoundHalfToEven, ps.Sign


def _is_unknown(node: Any) -> bool:
    is_free = node.owner is None and not isinstance(node, Constant | SharedVariable)
    return (is_free or is_random(node) or is_valued(node)) and hasattr(node.type, "shape")


def _is_continuous(node: Any) -> bool:
    """Whether an unknown is a random variable that almost never has any given value."""
    return node.owner is not None and node.dtype.startswith("float")


def _op(node: Any) -> Any:
    return node.owner and getattr(node.owner.op, "scalar_op", node.owner.op)


def is_never_zero(node: Any) -> bool:
    """Whether that is plain from its form, whatever the ``pm.Data``."""
    if isinstance(node, Constant):
        return bool(np.all(node.data))
    if _is_unknown(node) or node.owner is None:
        return _is_unknown(node) and _is_continuous(node)
    op, inputs = _op(node), node.owner.inputs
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


def is_smooth(variable: Any) -> bool:
    """Whether its zeros and ties at arbitrary values are almost surely those that it will have."""

    nodes = list(_leaves(variable))
    validities = {node.owner.inputs[0] for node in nodes if _marks_invalid(node)}

    def has_steps(node: Any) -> bool:
        is_whole = isinstance(_op(node), ps.ScalarOp) and not node.dtype.startswith("float")
        is_flat = is_whole or isinstance(_op(node), _FLAT_IN_PLACES)
        return is_flat and node not in validities and not is_known(node)

    return all(_is_continuous(node) if _is_unknown(node) else not has_steps(node) for node in nodes)


def _marks_invalid(node: Any) -> bool:
    """Whether it is a switch to NaN, which leaves every valid value as it was."""
    if not isinstance(_op(node), ps.Switch):
        return False
    value = current_value(node.owner.inputs[1])
    return value is not None and bool(np.isnan(value).all())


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
    """A value variable with dims has no length of its own, so these are tried, and then those of
    the arrays that it meets. None if all fail."""
    arrays = (node for node in _leaves(variable) if is_data(node) or isinstance(node, Constant))
    values = (node.get_value(borrow=True) if is_data(node) else node.data for node in arrays)
    for length in dict.fromkeys([*lengths, *(n for v in values for n in getattr(v, "shape", ()))]):
        with suppress(AssertionError, IndexError, NotImplementedError, ValueError):
            return current_value(at_arbitrary_values(variable, length))
    return None
