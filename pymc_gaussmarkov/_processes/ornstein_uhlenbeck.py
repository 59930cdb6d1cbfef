"""The Ornstein–Uhlenbeck process."""

from __future__ import annotations

from math import factorial
from typing import Any

import pytensor.tensor as pt
from pytensor.tensor import TensorVariable

from pymc_gaussmarkov._processes.base import NON_NEGATIVE, POSITIVE, Parameter, Process, Rule
from pymc_gaussmarkov._processes.series import polynomial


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

    mu: Parameter = 0.0
    theta: Parameter
    sigma: Parameter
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

    def _mean(self, x: TensorVariable) -> Any:
        if self.mu0 is None:
            return self.mu
        exponent = -self.theta * (x - self.x0)
        return self.mu0 * pt.exp(exponent) - self.mu * pt.expm1(exponent)

    def transition(self, x: TensorVariable, x_next: TensorVariable) -> tuple[Any, Any]:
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

    def state_cov(self, x: TensorVariable) -> Any:
        if self.mu0 is None:
            return self.sigma**2 / (2 * self.theta)
        a, q = self.transition(self._on_numbers().x0, x)  # type: ignore[attr-defined]
        return (a * self.sigma0) ** 2 + q
