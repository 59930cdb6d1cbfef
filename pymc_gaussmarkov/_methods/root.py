"""A latent path as a function of standard normals, which are what a sampler moves.

Normals and paths may have batch dims in front. A path is in the user's order.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable

from pymc_gaussmarkov._support.graphs import Values
from pymc_gaussmarkov._support.kernel_op import Shape

# To find a path's normals, it is read with this share of its own variance as noise. They are wrong
# by about that share, and by rounding over it. Each further pass reads what is left.
_NUGGET, _PASSES = 1e-9, 3

NoisyLogp = Callable[[TensorVariable, TensorVariable], TensorVariable]  # of y and a noise variance
Compiler = Callable[[list[TensorVariable]], Callable[[], Any]]  # for the unknowns as they now stand


class Coloured(NamedTuple):
    """A path from standard normals. Its log density is ``log_density − log_jacobian``.

    With more normals than rows, that is the density of the starts and shocks behind the path.
    """

    y: TensorVariable
    log_jacobian: TensorVariable
    log_density: TensorVariable  # of the normals; −inf where the parameters are invalid


class PseudoObservations(NamedTuple):
    """Gaussian observations of a path, which add ``weighted_mean f − curvature f² / 2`` to its log
    density.
    """

    curvature: Values
    weighted_mean: Values


class Root(ABC):
    """A square root of the covariance of a path without noise or offset: a map from normals to the
    path.
    """

    count: TensorVariable | int  # of the normals: a number, or a tensor if the rows can change
    summary_size = 0  # how many unknowns the pilot has to summarise for it

    @abstractmethod
    def colour(self, normals: TensorVariable) -> Coloured:
        """Map normals to the path's prior. A normal that the path does not need is ignored."""

    @abstractmethod
    def steer(self, normals: TensorVariable, pseudo: PseudoObservations) -> Coloured:
        """Map normals to the path's law given the pseudo-observations.

        Its density is exact whatever those are.
        """

    @abstractmethod
    def unsteer(self, white: TensorVariable, pseudo: PseudoObservations) -> TensorVariable:
        """Return the normals that :meth:`steer` takes to where :meth:`colour` takes these."""

    def summariser(self, pseudo: PseudoObservations, compiled: Compiler) -> Callable[[], None]:
        """Return a function that sets the root's summary, if it has one, from shared variables."""
        return lambda: None

    def whiten_path(self, path: TensorVariable) -> TensorVariable | None:
        """Return the normals of a path, if the root has a direct way to them."""
        return None

    def invert(
        self, path: TensorVariable, shape: Shape, mean: TensorVariable, noisy_logp: NoisyLogp
    ) -> TensorVariable:
        """Return the smallest normals, of this shape, that :meth:`colour` maps to the path."""
        if (normals := self.whiten_path(path)) is not None:
            return normals
        normals, left, squares = pt.zeros(shape), path, ((path - mean) ** 2).mean()
        nugget = pt.switch(squares > 0, _NUGGET * squares, 1.0)
        for _ in range(_PASSES):
            y, zeros = left.copy(), pt.zeros(shape).copy()
            weights = -pt.grad(noisy_logp(y, nugget).sum(), y)
            normals += pt.grad(None, zeros, known_grads={self.colour(zeros).y: weights})
            left = mean + (path - self.colour(normals).y)
        return normals


def standard_log_density(normals: TensorVariable) -> TensorVariable:
    return -0.5 * (normals**2 + np.log(2 * np.pi)).sum(axis=-1)


class Summary(NamedTuple):
    """What the pseudo-observations say of the unknowns: their information Λ, and a u near their
    mean, at which b is found.
    """

    information: Values
    centre: Values
