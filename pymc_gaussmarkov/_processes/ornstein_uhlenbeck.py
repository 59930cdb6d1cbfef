"""The Ornstein–Uhlenbeck process, and its integral."""

from __future__ import annotations

from math import factorial
from typing import Any, ClassVar

import pytensor.tensor as pt
from pytensor.tensor import TensorVariable

from pymc_gaussmarkov._processes.base import (
    NON_NEGATIVE,
    POSITIVE,
    Default,
    Element,
    Factored,
    Parameter,
    Process,
    Rule,
    Square,
    polynomial,
)
from pymc_gaussmarkov._processes.units import Length, Level, Scale, Width


class OrnsteinUhlenbeck(Process):
    """df = theta (mu − f) dx + sigma dW.

    Stationary on the whole line, unless ``mu0`` and ``sigma0`` give it a start.

    Parameters
    ----------
    mu : tensor_like, default 0
        The level that the path returns to.
    theta : tensor_like
        Rate of return, per unit of x. With a start it may be 0.
    sigma : tensor_like
        Scale of the shocks. The stationary variance is sigma² / (2 theta).
    mu0, sigma0 : tensor_like, optional
        Mean and standard deviation of f(x0). Give both or neither.
    x0 : tensor_like or date, optional
        Where the start is: by default 0 for numbers, and the first date fitted for dates.
    name : str, optional
        What ``component=`` calls this term of a sum.
    """

    mu: Parameter = Default(0.0)
    theta: Parameter = Length(-1)
    sigma: Parameter = Scale(per_x=0.5)
    mu0: Parameter = None
    sigma0: Parameter = None
    x0: Parameter = None

    def __post_init__(self) -> None:
        given = [name for name in ("mu0", "sigma0", "x0") if getattr(self, name) is not None]
        if given and given[:2] != ["mu0", "sigma0"]:
            raise ValueError(
                f"OrnsteinUhlenbeck got only {' and '.join(given)}, but a start needs both mu0 and "
                "sigma0; pass them, or none of mu0, sigma0 and x0 for the stationary process"
            )
        super().__post_init__()

    @property
    def _starts_at_origin(self) -> bool:
        return self.mu0 is not None

    @property
    def _rules(self) -> dict[str, Rule]:  # type: ignore[override]
        theta = NON_NEGATIVE if self._starts_at_origin else POSITIVE
        return {"theta": theta, "sigma": NON_NEGATIVE, "sigma0": NON_NEGATIVE}

    def _mean(self, x: TensorVariable) -> Element:
        if self.mu0 is None:
            return self.mu
        exponent = -self.theta * (x - self.x0)
        return self.mu0 * pt.exp(exponent) - self.mu * pt.expm1(exponent)

    def transition(self, x: TensorVariable, x_next: TensorVariable) -> tuple[Square, Square]:
        h = x_next - x
        exponent = -self.theta * h
        lost = pt.expm1(exponent)
        # (1 - exp(-2 theta h)) / (2 theta), whose derivative in theta cancels for small steps.
        small = exponent > -1e-3
        series = h * polynomial(
            pt.switch(small, exponent, 0.0), [2**k / factorial(k + 1) for k in range(6)]
        )
        closed = lost * (lost + 2) * (-0.5 / pt.switch(self.theta > 0, self.theta, 1.0))
        return pt.exp(exponent), self.sigma**2 * pt.switch(small, series, closed)

    def state_cov(self, x: TensorVariable) -> Square:
        if self.mu0 is None:
            return self.sigma**2 / (2 * self.theta)
        a, q = self.transition(self._on_numbers().x0, x)  # type: ignore[attr-defined]
        return (a * self.sigma0) ** 2 + q


class IntegratedOrnsteinUhlenbeck(Process):
    """A path whose slope is the stationary ``OrnsteinUhlenbeck(mu, theta, sigma)``.

    It is smooth over spans below 1 / theta, and wanders like a Brownian motion over longer ones:
    the usual model for an animal's track, or for a biomarker.

    Parameters
    ----------
    theta : tensor_like
        Rate at which the slope returns to ``mu``, per unit of x.
    sigma : tensor_like
        Scale of the slope's shocks. The slope's variance is sigma² / (2 theta).
    mu0, sigma0 : tensor_like
        Mean and standard deviation of f(x0).
    mu : tensor_like, default 0
        Mean of the slope.
    x0 : tensor_like or date, optional
        Where the process starts: by default 0 for numbers, and the first date fitted for dates.
    name : str, optional
        What ``component=`` calls this term of a sum.
    """

    theta: Parameter = Length(-1)
    sigma: Parameter = Scale(per_x=1.5)
    mu0: Parameter = Level("sigma0")
    sigma0: Parameter = Width()
    mu: Parameter = 0.0
    x0: Parameter = None

    _rules: ClassVar = {"theta": POSITIVE, "sigma": NON_NEGATIVE, "sigma0": NON_NEGATIVE}
    _starts_at_origin = True

    def _mean(self, x: TensorVariable) -> Element:
        return self.mu0 + self.mu * (x - self.x0)

    def transition(self, x: TensorVariable, x_next: TensorVariable) -> tuple[Any, Factored]:
        """Return A and Q. Q is factored into the slope's shock, and f's own given that."""
        h = x_next - x
        z = self.theta * h
        decay, small = pt.exp(-z), z < 1
        near, far = pt.switch(small, -z, 0.0), pt.switch(small, 1.0, z)
        # (1 - exp(-z)) / z and (z (1 + exp(-z)) - 2 (1 - exp(-z))) / z³, which cancel for small z.
        first = polynomial(near, [1 / factorial(k + 1) for k in range(19)])
        third = polynomial(near, [(k + 1) / factorial(k + 3) for k in range(19)])
        reach = h * pt.switch(small, first, (1 - decay) / far)
        third = pt.switch(small, third, (far * (1 + decay) - 2 * (1 - decay)) / far**3)
        variance = self.sigma**2
        return [[1.0, reach], [0.0, decay]], Factored(
            columns=[[1.0, reach / (1 + decay)], [0.0, 1.0]],
            weights=[variance * h**3 * third / (1 + decay), variance * reach * (1 + decay) / 2],
        )

    def state_cov(self, x: TensorVariable) -> Square:
        a, (g, w) = self.transition(self._on_numbers().x0, x)  # type: ignore[attr-defined]
        return Factored(
            columns=[[*g[0], a[0][1]], [*g[1], a[1][1]]],
            weights=[self.sigma0**2 + w[0], w[1], self.sigma**2 / (2 * self.theta)],
        )
