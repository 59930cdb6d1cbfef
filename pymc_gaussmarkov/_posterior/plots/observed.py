"""The data that go with a latent path."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pytensor.tensor as pt
from pytensor.graph import ancestors
from pytensor.graph.traversal import toposort
from pytensor.tensor import TensorVariable

from pymc_gaussmarkov._posterior.read.expressions import posterior_mean
from pymc_gaussmarkov._posterior.read.fitted import Fitted
from pymc_gaussmarkov._support.graphs import current_value, substitute
from pymc_gaussmarkov._support.pymc_internals import expected_value, is_random
from pymc_gaussmarkov._terms.values import Rows

_MOVES = ("Subtensor", "AdvancedSubtensor", "AdvancedSubtensor1", "DimShuffle", "Reshape")


class Data(NamedTuple):
    rows: Rows
    values: np.ndarray
    label: str

    def pick(self, index: np.ndarray) -> Data:
        return Data(self.rows.pick(index), self.values[index], self.label)


def observed_through(fitted: Fitted, name: str | None, rate: Callable[..., Any] | None) -> Data:
    """Return the observed variable that reads the path, with each value at the row that it reads.

    Counts whose mean is an exposure times ``rate(path)`` are divided by that exposure.
    """
    model, path = fitted.model, fitted.rv
    readers = [
        rv for rv in model.observed_RVs if path in ancestors(rv.owner.inputs, model.basic_RVs)
    ]
    names = [rv.name for rv in readers]
    chosen = [rv for rv in readers if name in (None, rv.name, rv.name.rpartition("::")[2])]
    if len(chosen) != 1:
        fix = f"pass one of {names}" if names else "no observed variable reads it, so leave it out"
        raise ValueError(f"show_data is {name or True!r}, and {fitted.name!r} is latent; {fix}")
    values = np.asarray(current_value(model.rvs_to_values[chosen[0]]), dtype=float)
    index = _rows_read(fitted, chosen[0], values.shape)
    label = chosen[0].name
    if rate is not None and (exposure := _exposure(fitted, chosen[0], rate)) is not None:
        values, label = values / np.where(exposure > 0, exposure, np.nan), f"{label} / exposure"
    return Data(fitted.rows.pick(index.ravel()), values.ravel(), label)


def _exposure(
    fitted: Fitted, reader: TensorVariable, rate: Callable[..., Any]
) -> np.ndarray | None:
    """Return the exposure of counts, or its posterior mean.

    It is None if there is none, or it cannot be told.
    """
    if np.dtype(reader.dtype).kind != "i":
        return None
    ratios, stops = [], fitted.model.basic_RVs
    for level in (0.25, 0.75):
        path = np.full(fitted.rows.size, level)
        try:
            (mean,) = substitute([expected_value(reader)], {fitted.rv: pt.constant(path)}, stops)
            if (found := current_value(mean)) is None:
                found = posterior_mean(fitted.model, fitted.trace, mean)
        except (NotImplementedError, ValueError):  # PyMC has no mean, or the trace lacks a variable
            return None
        with np.errstate(all="ignore"):
            ratios.append(found / rate(path)[0])
    is_factor = np.allclose(ratios[0], ratios[1], rtol=1e-6, atol=0)
    return ratios[0] if is_factor and not np.allclose(ratios[0], 1) else None


def _rows_read(fitted: Fitted, reader: TensorVariable, shape: tuple[int, ...]) -> np.ndarray:
    """Return the path's row behind each of the reader's values, through any indexing on the way."""
    stops, n = fitted.model.basic_RVs, fitted.rows.size
    found: dict[Any, np.ndarray | None] = {fitted.rv: np.arange(n)}

    def merge(inputs: list[TensorVariable]) -> np.ndarray | None:
        parts: list[Any] = [found[i] for i in inputs if i in found]
        if any(part is None for part in parts):
            return None
        first, *rest = np.broadcast_arrays(*parts)
        return first if all(np.array_equal(first, other) for other in rest) else None

    for node in toposort(reader.owner.inputs, blockers=stops):
        if not any(i in found for i in node.inputs):
            continue
        kind, rows = type(node.op).__name__, None
        if kind in ("Elemwise", "ViewOp", "SpecifyShape") or is_random(node.outputs[-1]):
            rows = merge(node.inputs)
        elif kind in _MOVES and (source := found.get(node.inputs[0])) is not None:
            numbers = {node.inputs[0]: pt.constant(source.astype(float))}
            rows = current_value(substitute(node.outputs, numbers, stops)[0])
        elif kind in ("Shape", "Shape_i"):
            continue
        found |= dict.fromkeys(node.outputs, rows)
    rows = merge(reader.owner.inputs)
    if rows is None or any(
        a not in (1, b) for a, b in zip(rows.shape[::-1], shape[::-1], strict=False)
    ):
        raise ValueError(
            f"show_data cannot tell which row of {fitted.name!r} each value of {reader.name!r} "
            "belongs to; leave it out, and draw the data on the Axes that plot_path returns"
        )
    return np.broadcast_to(rows, shape).astype(np.int64)
