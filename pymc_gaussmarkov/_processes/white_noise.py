"""A path with no memory."""

from __future__ import annotations

from typing import ClassVar

import pytensor.tensor as pt
from pytensor.tensor import TensorVariable

from pymc_gaussmarkov._processes.base import NON_NEGATIVE, Parameter, Process, Square
from pymc_gaussmarkov._processes.units import Shock


class WhiteNoise(Process):
    """Independent at each distinct x, and equal at equal x. Shared, it is an effect of the day.

    It is part of f. For errors that differ between the rows at one x, use ``noise_sigma``.

    Parameters
    ----------
    sigma : tensor_like, optional
        Standard deviation of f(x).
    name : str, optional
        What ``component=``, ``loadings=`` and ``shared=`` call this term of a sum.
    """

    sigma: Parameter = Shock()

    _rules: ClassVar = {"sigma": NON_NEGATIVE}

    def transition(self, x: TensorVariable, x_next: TensorVariable) -> tuple[Square, Square]:
        one, zero = (pt.constant(value, dtype="float64") for value in (1, 0))
        return pt.switch(x < x_next, zero, one), pt.switch(x < x_next, self.sigma**2, zero)

    def state_cov(self, x: TensorVariable) -> Square:
        return self.sigma**2
