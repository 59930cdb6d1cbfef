"""The Matérn processes of order 1/2, 3/2 and 5/2, exactly.

With z = √(2ν) Δx / ls, the state is f and its first derivatives in z. Each entry of Q is an
integral of a polynomial times exp(-2t) from 0 to z, so a short sum of incomplete gamma functions.
For small z its first term dominates, whereas P∞ − A P∞ Aᵀ would cancel.
"""

from __future__ import annotations

from math import factorial, sqrt
from typing import ClassVar

import numpy as np
import pytensor.tensor as pt
from numpy.polynomial import Polynomial
from pytensor.tensor import TensorVariable

from pymc_gaussmarkov._processes.base import (
    NON_NEGATIVE,
    POSITIVE,
    Default,
    Element,
    Parameter,
    Process,
    Square,
    polynomial,
)
from pymc_gaussmarkov._processes.units import Length, Scale

_PARAMETERS = """

    Parameters
    ----------
    eta : tensor_like
        Standard deviation of f(x).
    ls : tensor_like
        Length scale, in units of x.
    mu : tensor_like, default 0
        Mean of f(x).
    name : str, optional
        What ``component=`` calls this term of a sum.
    """


def _derivatives(p: Polynomial, count: int) -> list[Polynomial]:
    """Return the polynomial factors of p(t) exp(-t) and its derivatives."""
    result = [p]
    for _ in range(count - 1):
        result.append(result[-1].deriv() - result[-1])
    return result


def _gamma_weights(size: int) -> np.ndarray:
    """Return W with Q[i, j] = eta² Σ_k W[i, j, k] P(k + 1, 2z), for the regularised gamma P."""
    response = _derivatives(Polynomial.basis(size - 1), size)
    weights = np.zeros((size, size, 2 * size - 1))
    for i, j in np.ndindex(size, size):
        for k, coefficient in enumerate((response[i] * response[j]).coef.tolist()):
            weights[i, j, k] = coefficient * factorial(k) / 2 ** (k + 1)
    return weights / weights[0, 0].sum()


def _incomplete_gammas(z: Element, count: int) -> list[Element]:
    """Return P(1, 2z) to P(count, 2z).

    The last comes from its series and the others by adding to it.
    """
    lost = pt.expm1(-z)
    first = -lost * (lost + 2)
    if count == 1:
        return [first]
    u = 2 * z
    poisson = [pt.exp(-z) ** 2]
    for k in range(1, count + 1):
        poisson.append(poisson[-1] * (u * (1 / k)))
    tail = polynomial(
        pt.minimum(u, 1.0), [factorial(count) / factorial(count + k) for k in range(16)]
    )
    gammas = [pt.switch(u < 1, poisson[count] * tail, first - sum(poisson[2:count], poisson[1]))]
    for k in reversed(range(2, count)):
        gammas.append(gammas[-1] + poisson[k])
    return [first, *reversed(gammas)]


class _Matern(Process):
    eta: Parameter = Scale()
    ls: Parameter = Length()
    mu: Parameter = Default(0.0)

    _rules: ClassVar = {"eta": NON_NEGATIVE, "ls": POSITIVE}
    _size: ClassVar[int]

    def _mean(self, x: TensorVariable) -> Element:
        return self.mu

    def transition(self, x: TensorVariable, x_next: TensorVariable) -> tuple[Square, Square]:
        size = self._size
        z = (x_next - x) * (sqrt(2 * size - 1) / self.ls)
        if size > 1:
            z = pt.minimum(z, 1e3)  # exp(-z) is 0 by now, and the powers of z stay finite
        decay = pt.exp(-z)
        # Column j of A is the free motion from a state of 1 in entry j.
        free = [
            _derivatives(
                Polynomial([0] * j + [1 / factorial(j) / factorial(k) for k in range(size - j)]),
                size,
            )
            for j in range(size)
        ]
        a = [[decay * polynomial(z, free[j][i].coef) for j in range(size)] for i in range(size)]  # type: ignore[arg-type]
        gammas = _incomplete_gammas(z, 2 * size - 1)
        q = [
            [
                self.eta**2 * sum(float(w) * g for w, g in zip(entry, gammas, strict=True) if w)
                for entry in row
            ]
            for row in _gamma_weights(size)
        ]
        return a, q

    def state_cov(self, x: TensorVariable) -> Square:
        unit = _gamma_weights(self._size).sum(axis=-1)
        return [[self.eta**2 * float(v) if abs(v) > 1e-12 else 0.0 for v in row] for row in unit]


class Matern12(_Matern):
    __doc__ = (
        "The rough process with covariance ``eta**2 * pm.gp.cov.Matern12(1, ls)``." + _PARAMETERS
    )
    _size = 1


class Matern32(_Matern):
    __doc__ = (
        "The once differentiable process with covariance ``eta**2 * pm.gp.cov.Matern32(1, ls)``."
        + _PARAMETERS
    )
    _size = 2


class Matern52(_Matern):
    __doc__ = (
        "The twice differentiable process with covariance ``eta**2 * pm.gp.cov.Matern52(1, ls)``."
        + _PARAMETERS
    )
    _size = 3
