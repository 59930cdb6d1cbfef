"""What every filter takes and gives. Values are in the user's order, with rows on the last axis."""

from __future__ import annotations

from abc import ABC, abstractmethod
from typing import Any, NamedTuple

import numpy as np
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable

from pymc_gaussmarkov._terms.order import Order


class Whitened(NamedTuple):
    white: TensorVariable
    log_scale: TensorVariable  # the log density without its quadratic form


class Innovations(NamedTuple):
    """A filter's work on one y, in its own order, with all that it takes to whiten other columns.

    The lines are y's innovation v, its variance S, the gain K, and then whatever the entries name.
    An entry (layer, i, j, line) fills A[i, j] of the layer's block, or h[i] if j is ``OF_H``. The
    rest of A is the identity. S is infinite where y is missing, and NaN for invalid input.
    """

    lines: Any
    entries: np.ndarray
    places: Any  # (layers, rows): where each layer's block starts
    size: int


class Filter(ABC):
    """y is Gaussian, and NaN where it is missing. Totals have the shape ``y.shape[:-1]``."""

    @abstractmethod
    def logp(self, y: TensorVariable) -> TensorVariable: ...


class Sequential(Filter):
    """One that takes the rows in the order of x, each given those before."""

    order: Order

    @abstractmethod
    def whiten(self, y: TensorVariable) -> Whitened: ...

    @abstractmethod
    def whiten_columns(self, columns: TensorVariable, y: TensorVariable) -> TensorVariable:
        """The linear part of :meth:`whiten`, for vectors that are missing where y is."""

    @abstractmethod
    def innovations(self, y: TensorVariable) -> Innovations: ...


def as_port(order: Order, values: Any) -> TensorVariable:
    """Sorted, with the shape ``(batch, 1, rows)``."""
    return as_batch(order.sort(values))[:, None]


def as_batch(values: Any) -> TensorVariable:
    """With exactly one batch dim."""
    if values.ndim > 2:
        return values.reshape((pt.prod(values.shape[:-1]), values.shape[-1]))
    return values[None] if values.ndim == 1 else values


def batch_like(values: TensorVariable, like: TensorVariable) -> TensorVariable:
    """The inverse of :func:`as_batch`. The last axis keeps its length."""
    if like.ndim == 1:
        return values[0]
    if like.ndim > 2:
        values = values.reshape((*tuple(like.shape)[:-1], values.shape[-1]))
    return pt.specify_shape(values, (*like.type.shape[:-1], None))


def rows_like(order: Order, port: TensorVariable, like: TensorVariable) -> TensorVariable:
    """The inverse of :func:`as_port`."""
    return batch_like(order.unsort(port[:, 0]), like)


def totals_like(port: TensorVariable, like: TensorVariable) -> TensorVariable:
    """One number for each member of ``like``'s batch."""
    if like.ndim == 1:
        return port.sum()
    return pt.specify_shape(port.reshape(tuple(like.shape)[:-1]), like.type.shape[:-1])
