"""A latent path as a function of standard normals, which are what a sampler moves.

Normals and paths may have batch dims in front. A path is in the user's order.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from typing import Any, NamedTuple

import numpy as np
from pytensor.tensor import TensorVariable


class Coloured(NamedTuple):
    """A path from standard normals. Its log density is ``log_density − log_jacobian``.

    With more normals than rows, that is the density of the starts and shocks behind the path.
    """

    y: TensorVariable
    log_jacobian: TensorVariable
    log_density: TensorVariable  # of the normals; −inf where the parameters are invalid


class Guide(NamedTuple):
    """Pseudo-observations, which add ``pull f − stiffness f² / 2`` to a path's log density."""

    stiffness: Any
    pull: Any


class Root(ABC):
    """Of the covariance of a path without noise or offset."""

    count: Any  # of the normals: a number, or a tensor if the rows can change

    @abstractmethod
    def colour(self, normals: TensorVariable) -> Coloured:
        """To the prior. A normal that the path does not need is ignored."""

    @abstractmethod
    def steer(self, normals: TensorVariable, guide: Guide) -> Coloured:
        """To the path's law given the guide. Its density is exact whatever the guide is."""

    @abstractmethod
    def unsteer(self, white: TensorVariable, guide: Guide) -> TensorVariable:
        """The normals that :meth:`steer` takes to where :meth:`colour` takes these."""


def standard_log_density(normals: TensorVariable) -> TensorVariable:
    return -0.5 * (normals**2 + np.log(2 * np.pi)).sum(axis=-1)
