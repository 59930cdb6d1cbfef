"""The observed variables that read a latent path, and the row that each of their values reads."""

from __future__ import annotations

from typing import Any

import numpy as np
import pytensor.tensor as pt
from pymc import Model
from pytensor.graph import ancestors
from pytensor.graph.traversal import toposort
from pytensor.tensor import TensorVariable

from pymc_gaussmarkov._support.graphs import current_shape, current_value, substitute
from pymc_gaussmarkov._support.pymc_internals import is_random

_MOVES = ("Subtensor", "AdvancedSubtensor", "AdvancedSubtensor1", "DimShuffle", "Reshape", "Alloc")


def readers_of(model: Model, path: TensorVariable) -> list[TensorVariable]:
    return [rv for rv in model.observed_RVs if path in ancestors(rv.owner.inputs, model.basic_RVs)]


def find_reader(model: Model, path: TensorVariable, name: str | None, argument: str) -> Any:
    """Return the observed variable that reads a path: the one so named, or the only one."""
    readers = readers_of(model, path)
    names = [rv.name for rv in readers]
    chosen = [rv for rv in readers if name in (None, rv.name, rv.name.rpartition("::")[2])]
    if len(chosen) != 1:
        fix = f"pass one of {names}" if names else "no observed variable reads it, so leave it out"
        raise ValueError(f"{argument} is {name or True!r}, and {path.name!r} is latent; {fix}")
    return chosen[0]


def entries_read(model: Model, source: TensorVariable, reader: TensorVariable) -> np.ndarray | None:
    """Return the entry of a vector behind each of the reader's values, through any indexing.

    It is None if some value reads several, or if that cannot be told.
    """
    stops, (count,) = [*model.basic_RVs, source], current_shape(source)
    found: dict[Any, np.ndarray | None] = {source: np.arange(count or 0)}

    def merge(inputs: list[TensorVariable]) -> np.ndarray | None:
        parts: list[Any] = [found[i] for i in inputs if i in found]
        if not parts or any(part is None for part in parts):
            return None
        first, *rest = np.broadcast_arrays(*parts)
        return first if all(np.array_equal(first, other) for other in rest) else None

    for node in toposort(reader.owner.inputs, blockers=stops):
        if not any(i in found for i in node.inputs):
            continue
        kind, rows = type(node.op).__name__, None
        if kind in ("Elemwise", "ViewOp", "SpecifyShape") or is_random(node.outputs[-1]):
            rows = merge(node.inputs)
        elif kind in _MOVES and (moved := found.get(node.inputs[0])) is not None:
            numbers = {source: pt.zeros(count), node.inputs[0]: pt.constant(moved.astype(float))}
            rows = current_value(substitute(node.outputs, numbers, stops)[0])
        elif kind in ("Shape", "Shape_i"):
            continue
        found |= dict.fromkeys(node.outputs, rows)
    rows, shape = (
        merge(reader.owner.inputs),
        np.asarray(current_value(model.rvs_to_values[reader])).shape,
    )
    if rows is None or any(
        a not in (1, b) for a, b in zip(rows.shape[::-1], shape[::-1], strict=False)
    ):
        return None
    return np.broadcast_to(rows, shape).astype(np.int64)
