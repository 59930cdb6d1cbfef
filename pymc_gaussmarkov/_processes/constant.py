"""A level that does not move."""

from __future__ import annotations

from typing import ClassVar

from pytensor.tensor import TensorVariable

from pymc_gaussmarkov._processes.base import (
    NON_NEGATIVE,
    Default,
    Element,
    Parameter,
    Process,
    Square,
)
from pymc_gaussmarkov._processes.units import Scale


class Constant(Process):
    """One normal level for all x: a random intercept or, with a loading, a coefficient.

    Parameters
    ----------
    sigma : tensor_like, optional
        Standard deviation of the level.
    mu : tensor_like, default 0
        Its mean.
    name : str, optional
        What ``component=``, ``loadings=`` and ``shared=`` call this term of a sum.
    """

    sigma: Parameter = Scale()
    mu: Parameter = Default(0.0)

    _rules: ClassVar = {"sigma": NON_NEGATIVE}

    def _mean(self, x: TensorVariable) -> Element:
        return self.mu

    def transition(self, x: TensorVariable, x_next: TensorVariable) -> tuple[Square, Square]:
        return 1.0, 0.0

    def state_cov(self, x: TensorVariable) -> Square:
        return self.sigma**2
