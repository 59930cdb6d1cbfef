"""The damped harmonic oscillator driven by white noise.

With z = 2π Δx / period and the damping ratio ζ = 1 / (2 quality), the state is (f, df/dz).
s(z) is the response to an impulse and c = s' + ζ s: damped sine and cosine if ζ < 1.

Every branch of a ``switch`` gets an argument at which it is finite, or the gradient would be NaN.
"""

from __future__ import annotations

from math import factorial, pi
from typing import Any, ClassVar

import pytensor.tensor as pt
from pytensor.tensor import TensorVariable

from pymc_gaussmarkov._processes.base import NON_NEGATIVE, POSITIVE, Parameter, Process
from pymc_gaussmarkov._processes.series import polynomial


class DampedOscillator(Process):
    """A stationary cycle whose phase and amplitude wander: celerite2's ``SHOTerm``.

    Parameters
    ----------
    eta : tensor_like
        Standard deviation of f(x).
    period : tensor_like
        Period without damping, in units of x.
    quality : tensor_like
        Quality factor. The cycle keeps its phase for about quality / π periods. At 1/2 the
        process is a Matérn 3/2, and below that it does not oscillate.
    mu : tensor_like, default 0
        Mean of f(x).
    name : str, optional
        What ``component=`` calls this term of a sum.
    """

    eta: Parameter
    period: Parameter
    quality: Parameter
    mu: Parameter = 0.0

    _rules: ClassVar = {"eta": NON_NEGATIVE, "period": POSITIVE, "quality": POSITIVE}

    def _mean(self, x: TensorVariable) -> Any:
        return self.mu

    def transition(self, x: TensorVariable, x_next: TensorVariable) -> tuple[Any, Any]:
        z, zeta = (x_next - x) * (2 * pi / self.period), 0.5 / self.quality
        c, s = _responses(z, zeta)
        q00 = _position_variance(z, zeta, c, s)
        variance = self.eta**2
        q01 = variance * (2 * zeta * s**2)
        q = [[variance * q00, q01], [q01, variance * (q00 + 4 * zeta * c * s)]]
        return [[c + zeta * s, s], [-s, c - zeta * s]], q

    def state_cov(self, x: TensorVariable) -> Any:
        return [[self.eta**2, 0.0], [0.0, self.eta**2]]


def _responses(z: Any, zeta: Any) -> tuple[Any, Any]:
    """c and s. One series in (1 - ζ²) z² covers both sides of critical damping."""
    gap = (1 - zeta) * (1 + zeta)
    near = abs(gap * z**2) < 0.25
    w = pt.switch(near, -gap * z**2, 0.0)
    root = pt.sqrt(pt.switch(pt.eq(gap, 0), 1.0, abs(gap)))
    decay = pt.exp(-zeta * z)
    slow, fast = pt.exp(-z / (zeta + root)), pt.exp(-z * (zeta + root))
    c = pt.switch(gap > 0, decay * pt.cos(root * z), 0.5 * (slow + fast))
    s = pt.switch(gap > 0, decay * pt.sin(root * z), 0.5 * (slow - fast)) / root
    return (
        pt.switch(near, decay * polynomial(w, [1 / factorial(2 * k) for k in range(8)]), c),
        pt.switch(near, decay * z * polynomial(w, [1 / factorial(2 * k + 1) for k in range(8)]), s),
    )


def _position_variance(z: Any, zeta: Any, c: Any, s: Any) -> Any:
    """Q[0, 0] / eta² = 4ζ ∫ s², in whichever of three forms does not cancel."""
    small = z * (1 + 2 * zeta) < 0.25
    h = pt.switch(small, z, 0.0)
    # Taylor terms of y = s², from y''' + 6ζ y'' + (8ζ² + 4) y' + 8ζ y = 0.
    k1, k2, k3 = -6 * zeta * h, -(8 * zeta**2 + 4) * h**2, -8 * zeta * h**3
    terms = [0.0, 0.0, 2 * h**2]
    for _ in range(14):
        terms.append(k1 * terms[-1] + k2 * terms[-2] + k3 * terms[-3])
    series = 4 * zeta * h * sum(terms[k] * (1 / factorial(k + 1)) for k in range(2, len(terms)))

    lost = -pt.expm1(-2 * (zeta * z))
    closed = lost - 2 * zeta * s * (c + zeta * s)

    stiff = zeta > 2
    kappa2 = pt.switch(stiff, zeta**2 - 1, 1.0)
    rate = zeta + pt.sqrt(kappa2)
    two_rates = -pt.expm1(-2 * z / rate) * rate - pt.expm1(-2 * z * rate) / rate
    overdamped = (0.5 * zeta * two_rates - lost) / kappa2
    return pt.switch(small, series, pt.switch(stiff, overdamped, closed))
