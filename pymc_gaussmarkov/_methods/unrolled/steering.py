"""From standard normals to a path's distribution given Gaussian pseudo-observations.

The noise-free filter writes the path as its mean plus h · t, with t = A t + k e at each row and
standard normal innovations e. A pseudo-observation adds η f − λ f² / 2 to the log density: λ is
its curvature, and η its mean weighted by λ. A backward pass gathers what the later ones say of t,
as ξ · t − tᵀ Ω t / 2. With q = Ω k, and s = A t the state before the row's own innovation, e is
normal with precision 1 + k · q and mean (k · ξ − q · s) over that. A forward pass draws each e.

The Jacobian is triangular, so its determinant is exact whatever η and λ are.
"""

from __future__ import annotations

import math
from functools import lru_cache

import numpy as np

from pymc_gaussmarkov._sweeps.expr import apply, sqrt
from pymc_gaussmarkov._sweeps.sweep import UNIFORM, Port, Sweep, carried
from pymc_gaussmarkov._terms import linalg


def _motion(size: int) -> tuple[np.ndarray, np.ndarray]:
    """Read a row's A and k, in the filter's state, whose first entry is f."""
    values = iter(Port("motion", size * (size + 1)).read())
    return linalg.take(values, size, size), linalg.take(values, size)


@lru_cache(maxsize=16)
def informing_sweep(size: int) -> Sweep:
    """Return the backward pass.

    Its ``advice`` has e's standard deviation, its mean at s = 0, and the mean's slopes in −s.
    """
    A, k = _motion(size)
    values = iter(carried(size * (size + 3) // 2))
    omega, xi = linalg.take_symmetric(values, size), linalg.take(values, size)
    (curvature,), (weighted_mean,), (level,) = (
        Port(n).read() for n in ("curvature", "weighted_mean", "level")
    )
    omega[0, 0] += curvature
    xi[0] += weighted_mean - curvature * level
    q = omega @ k
    variance = apply("div", 1.0, 1.0 + k @ q)
    slopes, mean = linalg.scale(q, variance), (k @ xi) * variance
    omega, xi = omega - np.outer(slopes, q), xi - linalg.scale(q, mean)
    carry = [*linalg.pack_symmetric(A.T @ omega @ A), *(xi @ A)]
    advice = {Port("advice", size + 2): [sqrt(variance), mean, *slopes]}
    return Sweep.record(advice, carry, reverse=True)


@lru_cache(maxsize=16)
def steering_sweep(size: int, inverse: bool) -> Sweep:
    """Return the forward pass, from ``normals`` to the ``path`` with log p(e) and log |de/dw|.

    The ``inverse`` goes from e to the normals.
    """
    A, k = _motion(size)
    sd, centre, *slopes = Port("advice", size + 2).read()
    (given,), (level,) = Port("normals").read(), Port("level").read()
    state = A @ linalg.array(carried(size))
    mean = centre - linalg.array(slopes) @ state
    e = given if inverse else mean + sd * given
    state = state + linalg.scale(k, e)
    if inverse:
        return Sweep.record({Port("result"): [apply("div", e - mean, sd)]}, list(state))
    outputs = {
        Port("path"): [level + state[0]],
        Port("logp", 1, UNIFORM): [-0.5 * (e * e + math.log(2 * math.pi))],
        Port("log_jacobian", 1, UNIFORM): [apply("log", sd)],
    }
    return Sweep.record(outputs, list(state))
