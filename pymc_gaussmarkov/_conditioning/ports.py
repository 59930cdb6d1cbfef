"""Rows, new points and parameter draws, arranged as the sweeps read them.

Every array of values has a leading axis of draws, of length 1 if it is the same in all of them.
"""

from __future__ import annotations

import threading
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

import numpy as np
import pytensor.tensor as pt
from pytensor.graph import vectorize_graph

from pymc_gaussmarkov._compat import interpret
from pymc_gaussmarkov._kalman.rows import previous_x, sort_order
from pymc_gaussmarkov._kalman.state_space import GROUPED
from pymc_gaussmarkov._kalman.tracing import Traced
from pymc_gaussmarkov._sweeps.sweep import SHARED

_FEATURE_FUNCTIONS: WeakKeyDictionary[Traced, Callable[..., Any]] = WeakKeyDictionary()
_FEATURE_LOCK = threading.Lock()  # a PyTensor function serves one caller at a time


class Draws(NamedTuple):
    """Per-row values are in the user's order."""

    parameters: Sequence[np.ndarray]
    y: np.ndarray
    noise: np.ndarray  # variances, or covariance matrices
    offset: np.ndarray

    @property
    def size(self) -> int:
        return max(len(values) for values in (*self.parameters, self.y, self.noise, self.offset))

    def one(self, i: int) -> Draws:
        def pick(values: np.ndarray) -> np.ndarray:
            return values[i : i + 1] if len(values) > 1 else values

        return Draws(
            [pick(p) for p in self.parameters], pick(self.y), pick(self.noise), pick(self.offset)
        )


class Rows:
    """Points in the filter's order, and after them the spare row that the smoothers start from."""

    def __init__(self, x: np.ndarray, group: np.ndarray) -> None:
        self.given_x, self.given_group = x, group
        order = sort_order(x, group)
        self.rank = np.empty_like(order)
        self.rank[order] = np.arange(len(order))
        self.source = np.append(order, order[-1])
        self.x, self.group = x[self.source], group[self.source]
        self.x_previous = previous_x(self.x, self.group)
        self.x_previous[-1] = np.nan

    def __len__(self) -> int:
        return len(self.rank)

    def extended(self, x: np.ndarray, group: np.ndarray) -> Rows:
        """These rows, and then new points."""
        return Rows(np.concatenate([self.given_x, x]), np.concatenate([self.given_group, group]))

    def port(self, values: np.ndarray) -> np.ndarray:
        """From ``(draws,)`` or ``(draws, rows)``."""
        return (
            values[:, None, None] if values.ndim == 1 else values.take(self.source, axis=1)[:, None]
        )

    def unsort(self, port: np.ndarray) -> np.ndarray:
        return port.take(self.rank, axis=-1)


class Neighbours:
    """New points, each with the last row at or before it and the first row after it."""

    def __init__(self, rows: Rows, x: np.ndarray, group: np.ndarray) -> None:
        self.x, self.group = x, group
        # Complex numbers sort by their real part first.
        keys = rows.group[:-1] + 1j * rows.x[:-1]
        self.right = np.searchsorted(keys, group + 1j * x, side="right").astype(np.int64)
        self.left = np.maximum(self.right - 1, 0)
        has_left = (self.right > 0) & (rows.group[self.left] == group)
        has_right = (self.right < len(rows)) & (rows.group[self.right] == group)
        self.x_left = np.where(has_left, rows.x[self.left], np.nan)
        self.x_right = np.where(has_right, rows.x[self.right], np.nan)

    def __len__(self) -> int:
        return len(self.x)


def parameter_ports(process: Traced, parameters: Sequence[np.ndarray]) -> dict[str, np.ndarray]:
    ports = {}
    if shared := process.of_kind(SHARED, parameters):
        ports[SHARED] = np.stack(np.broadcast_arrays(*shared), axis=1)[..., None]
    if grouped := process.of_kind(GROUPED, parameters):
        ports[GROUPED] = np.stack(np.broadcast_arrays(*grouped), axis=1)
    return ports


def features(
    process: Traced,
    parameters: Sequence[np.ndarray],
    x_previous: np.ndarray,
    x: np.ndarray,
    group: np.ndarray,
) -> np.ndarray | None:
    """The port of what PyTensor computes for each step, if the process has any such thing."""
    if not process.space.features:
        return None
    count = max((len(values) for values in parameters), default=1)
    full = [np.broadcast_to(values, (count, *values.shape[1:])) for values in parameters]
    with _FEATURE_LOCK, np.errstate(all="ignore"):
        if process not in _FEATURE_FUNCTIONS:
            one = [
                pt.dvector() if slot.kind == GROUPED else stand_in.type()
                for slot, stand_in in zip(process.slots, process.feature_inputs[2:], strict=True)
            ]
            many = [pt.tensor(dtype=value.dtype, shape=(None, *value.type.shape)) for value in one]
            rows = [pt.dvector(), pt.dvector(), pt.lvector()]
            table = process.features(one, *rows)
            table = vectorize_graph(table, dict(zip(one, many, strict=True))) if one else table
            _FEATURE_FUNCTIONS[process] = interpret([*many, *rows], [pt.atleast_3d(table)])
        return _FEATURE_FUNCTIONS[process](*full, x_previous, x, group)[0]
