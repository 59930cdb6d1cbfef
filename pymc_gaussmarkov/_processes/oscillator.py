"""The damped harmonic oscillator driven by white noise.

With z = 2π Δx / period and the damping ratio ζ = 1 / (2 quality), the state is (f, df/dz).
s(z) is the response to an impulse and c = s' + ζ s: damped sine and cosine if ζ < 1.

Every branch of a ``switch`` gets an argument at which it is finite, or the gradient would be NaN.
"""

from __future__ import annotations

from math import factorial, pi
from typing import ClassVar

import numpy as np
import pytensor.tensor as pt
from pytensor.graph import Constant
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
from pymc_gaussmarkov._processes.units import Scale, Shape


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

    eta: Parameter = Scale()
    period: Parameter
    quality: Parameter = Shape(3.0, 1.0)
    mu: Parameter = Default(0.0)

    _rules: ClassVar = {"eta": NON_NEGATIVE, "period": POSITIVE, "quality": POSITIVE}

    def _mean(self, x: TensorVariable) -> Element:
        return self.mu

    def transition(self, x: TensorVariable, x_next: TensorVariable) -> tuple[Square, Square]:
        z, zeta = (x_next - x) * (2 * pi / self.period), 0.5 / self.quality
        rings = isinstance(self.quality, Constant) and np.all(self.quality.data >= 1)
        c, s, closed = (_ringing if rings else _responses)(z, zeta)
        q00 = _with_series(z, zeta, closed)
        variance = self.eta**2
        q01 = variance * (2 * zeta * s**2)
        q = [[variance * q00, q01], [q01, variance * (q00 + 4 * zeta * c * s)]]
        return [[c + zeta * s, s], [-s, c - zeta * s]], q

    def state_cov(self, x: TensorVariable) -> Square:
        return [[self.eta**2, 0.0], [0.0, self.eta**2]]


def _ringing(z: Element, zeta: Element) -> tuple[Element, Element, Element]:
    """Return c, s and Q[0, 0] / eta² = 4ζ ∫ s², for ζ well below 1. That takes one exponential."""
    root, down = pt.sqrt((1 - zeta) * (1 + zeta)), z * -zeta
    decay = pt.exp(down)
    c, s = decay * pt.cos(root * z), decay * pt.sin(root * z) * (1 / root)
    return c, s, -pt.expm1(down) * (1 + decay) - 2 * zeta * s * (c + zeta * s)


def _responses(z: Element, zeta: Element) -> tuple[Element, Element, Element]:
    """Return what :func:`_ringing` does, for any ζ. The slow and the fast decay are equal unless ζ
    > 1.
    """
    gap = (1 - zeta) * (1 + zeta)
    root = pt.sqrt(pt.switch(pt.eq(gap, 0), 1.0, abs(gap)))
    rate = pt.switch(gap < 0, zeta + root, zeta)
    down = z * pt.switch(gap < 0, -1 / pt.switch(gap < 0, rate, 1.0), -zeta), z * -rate
    (slow, fast), (slow_lost, fast_lost) = map(pt.exp, down), map(pt.expm1, down)
    c = pt.switch(gap > 0, slow * pt.cos(root * z), 0.5 * (slow + fast))
    s = pt.switch(gap > 0, slow * pt.sin(root * z), 0.5 * (slow - fast)) * (1 / root)

    # One series in (1 - ζ²) z² covers both sides of critical damping.
    near = abs(gap * z**2) < 0.25
    w, decay = pt.switch(near, -gap * z**2, 0.0), pt.exp(-zeta * z)
    c = pt.switch(near, decay * polynomial(w, [1 / factorial(2 * k) for k in range(8)]), c)
    s = pt.switch(near, decay * z * polynomial(w, [1 / factorial(2 * k + 1) for k in range(8)]), s)

    lost = -(slow_lost + fast_lost * slow)
    closed = lost - 2 * zeta * s * (c + zeta * s)

    stiff = zeta > 2
    safe = pt.switch(stiff, rate, 1.0)
    two_rates = slow_lost * (1 + slow) * safe + fast_lost * (1 + fast) * (1 / safe)
    overdamped = (0.5 * zeta * two_rates + lost) * (1 / pt.switch(stiff, gap, 1.0))
    return c, s, pt.switch(stiff, overdamped, closed)


def _with_series(z: Element, zeta: Element, closed: Element) -> Element:
    """Return Q[0, 0] / eta², by a series at the small steps where its closed forms cancel."""
    # Taylor terms of y = s² in u, from y''' + 6ζ y'' + (8ζ² + 4) y' + 8ζ y = 0.
    unit = 1 / (1 + 2 * zeta)
    small = z * (1 + 2 * zeta) < 0.25
    u = pt.switch(small, z * (1 + 2 * zeta), 0.0)
    k1, k2, k3 = -6 * zeta * unit, -(8 * zeta**2 + 4) * unit**2, -8 * zeta * unit**3
    terms = [0.0, 0.0, 8 * zeta * unit**3]
    for _ in range(12):
        terms.append(k1 * terms[-1] + k2 * terms[-2] + k3 * terms[-3])
    series = (u * u * u) * polynomial(
        u, [terms[k] / factorial(k + 1) for k in range(2, len(terms))]
    )
    return pt.switch(small, series, closed)
