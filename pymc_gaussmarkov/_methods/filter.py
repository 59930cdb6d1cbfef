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


class Coloured(NamedTuple):
    """y from standard normals. Its log density is ``log_density − log_jacobian``."""

    y: TensorVariable
    log_jacobian: TensorVariable
    log_density: TensorVariable  # of the normals; −inf where the parameters are invalid


class Guide(NamedTuple):
    """Pseudo-observations, which add ``pull f − stiffness f² / 2`` to a path's log density."""

    stiffness: Any
    pull: Any


SENSOR = -1


class Innovations(NamedTuple):
    """A filter's work on one y, in its own order, with all that it takes to whiten other columns.

    The lines are y's innovation v, its variance S, the gain K, and then whatever the entries name.
    An entry (layer, i, j, line) fills A[i, j] of the layer's block, or h[i] if j is ``SENSOR``. The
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

    @abstractmethod
    def whiten(self, y: TensorVariable) -> Whitened: ...

    @abstractmethod
    def colour(self, white: TensorVariable) -> Coloured:
        """The inverse of :meth:`whiten`. A row that is determined ignores its normal."""


class Sequential(Filter):
    """One that takes the rows in the order of x, each given those before."""

    order: Order

    @abstractmethod
    def whiten_columns(self, columns: TensorVariable, y: TensorVariable) -> TensorVariable:
        """The linear part of :meth:`whiten`, for vectors that are missing where y is."""

    @abstractmethod
    def innovations(self, y: TensorVariable) -> Innovations: ...

    @abstractmethod
    def steer(self, normals: TensorVariable, guide: Guide) -> Coloured:
        """For a path without noise: from standard normals to its law given the guide."""

    @abstractmethod
    def unsteer(self, path: TensorVariable, guide: Guide) -> TensorVariable: ...

    def port(self, values: Any) -> TensorVariable:
        """Sorted, with the shape ``(batch, 1, rows)``."""
        values = self.order.sort(values)
        if values.ndim > 2:
            values = values.reshape((pt.prod(values.shape[:-1]), values.shape[-1]))
        return values[None, None] if values.ndim == 1 else values[:, None]

    def rows_like(self, port: TensorVariable, like: TensorVariable) -> TensorVariable:
        """The inverse of :meth:`port`."""
        rows = port[0, 0] if like.ndim == 1 else port[:, 0]
        rows = self.order.unsort(rows)
        if like.ndim > 2 or None in like.type.shape:
            rows = rows.reshape(tuple(like.shape))
        return pt.specify_shape(rows, like.type.shape)


def totals_like(port: TensorVariable, like: TensorVariable) -> TensorVariable:
    """One number for each member of ``like``'s batch."""
    if like.ndim == 1:
        return port.sum()
    return pt.specify_shape(port.reshape(tuple(like.shape)[:-1]), like.type.shape[:-1])


def standard_log_density(normals: TensorVariable) -> TensorVariable:
    return -0.5 * (normals**2 + np.log(2 * np.pi)).sum(axis=-1)
