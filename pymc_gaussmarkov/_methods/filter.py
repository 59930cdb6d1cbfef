"""What every filter takes and gives. Values are in the user's order, with rows on the last axis."""

from __future__ import annotations

from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable

from pymc_gaussmarkov._support.graphs import Values
from pymc_gaussmarkov._terms.order import Order


class Whitened(NamedTuple):
    white: TensorVariable
    log_scale: TensorVariable  # the log density without its quadratic form


class Innovations(NamedTuple):
    """A filter's innovations of one y, in its own order, with all that it takes to whiten other
    columns.

    The lines are y's innovation v, its variance S, the gain K, and then those of A and h, which
    ``entries`` and ``places`` locate as ``_kernels/entries.py`` describes. S is infinite where y is
    missing, and NaN for invalid input.
    """

    lines: Values
    entries: np.ndarray
    places: Values  # (layers, rows): where each layer's block starts
    size: int


class Filter(ABC):
    """A method that gives the log density of y, which is NaN where it is missing.

    Totals have the shape ``y.shape[:-1]``.
    """

    @abstractmethod
    def logp(self, y: TensorVariable) -> TensorVariable: ...


class Sequential(Filter):
    """A filter that takes the rows in the order of x, each given those before."""

    order: Order

    @abstractmethod
    def whiten(self, y: TensorVariable) -> Whitened: ...

    @abstractmethod
    def whiten_columns(self, columns: TensorVariable, y: TensorVariable) -> TensorVariable:
        """Apply the linear part of :meth:`whiten` to vectors, which count as missing where y is."""

    @abstractmethod
    def innovations(self, y: TensorVariable) -> Innovations: ...


def as_port(order: Order, values: TensorVariable) -> TensorVariable:
    """Return the values sorted, with the shape ``(batch, 1, rows)`` that a sweep reads."""
    return as_batch(order.sort(values))[:, None]


def as_batch(values: TensorVariable) -> TensorVariable:
    """Return the values with exactly one batch dim."""
    if values.ndim > 2:
        return values.reshape((pt.prod(values.shape[:-1]), values.shape[-1]))
    return values[None] if values.ndim == 1 else values


def batch_like(values: TensorVariable, like: TensorVariable) -> TensorVariable:
    """Undo :func:`as_batch`, by giving the values the batch dims of ``like``."""
    if like.ndim == 1:
        return values[0]
    if like.ndim > 2:
        values = values.reshape((*tuple(like.shape)[:-1], values.shape[-1]))
    return pt.specify_shape(values, (*like.type.shape[:-1], None))


def rows_like(order: Order, port: TensorVariable, like: TensorVariable) -> TensorVariable:
    """Undo :func:`as_port`, giving values in the user's order with the batch dims of ``like``."""
    return batch_like(order.unsort(port[:, 0]), like)


def totals_like(port: TensorVariable, like: TensorVariable) -> TensorVariable:
    """Reshape a sweep's totals to one number for each member of ``like``'s batch."""
    if like.ndim == 1:
        return port.sum()
    return pt.specify_shape(port.reshape(tuple(like.shape)[:-1]), like.type.shape[:-1])
