"""Theorem 1: the moments at any x, from those at its two neighbours among the data.

All three cases are one formula. Before the data, case (i), the step to x starts a series.
After the data, case (iii), the right neighbour gets no weight. For a vector state the weights
are matrices, and for a sum each term has its own.
"""

from __future__ import annotations

from functools import lru_cache

import numpy as np

from pymc_gaussmarkov._methods.unrolled.filter import Link, State
from pymc_gaussmarkov._methods.unrolled.smoother import StateMoments, chosen_terms
from pymc_gaussmarkov._sweeps.expr import Scalar, is_number, positive_part, where
from pymc_gaussmarkov._sweeps.sweep import UNIFORM, Port, Sweep
from pymc_gaussmarkov._terms import linalg
from pymc_gaussmarkov._terms.state_space import StateSpace, Step


def neighbour_weights(
    to_x: Step, from_x: Step, has_right: Scalar
) -> tuple[np.ndarray, np.ndarray, Scalar]:
    """Return the weights of f(x) on its neighbours' states, and its variance given them, by Lemma
    2.

    For a scalar state these are a₁q₂/S, a₂q₁/S and q₁q₂/S, with S = a₂²q₁ + q₂.
    """
    size = len(to_x.A)
    forward = linalg.scale(from_x.A, has_right)
    right = np.hstack([forward @ to_x.G, linalg.scale(from_x.G, has_right)])
    f = np.concatenate([to_x.G[0], linalg.zeros(len(from_x.w))])
    weights = np.concatenate([to_x.w, from_x.w])
    # A pivot of rounding error alone would give a weight of 1e16.
    lower, variances, _ = linalg.orthogonalise(np.vstack([right, f]), weights, tolerance=1e-28)
    on_right = lower[size, :size].copy()
    for j in reversed(range(size - 1)):
        on_right[j] -= on_right[j + 1 :] @ lower[j + 1 : size, j]
    on_left = (linalg.identity(size)[0] - on_right @ forward) @ to_x.A
    return on_left, on_right, variances[size]


@lru_cache(maxsize=128)
def theorem_sweep(space: StateSpace) -> Sweep:
    """Return the sweep for the ``mean`` and ``variance`` at each ``x``, from its neighbours
    ``left`` and ``right``.

    ``x_left`` or ``x_right`` is NaN where that row is not in x's series.
    """
    size = space.size
    (x_left,), (x,), (x_right,) = (Port(name).read() for name in ("x_left", "x", "x_right"))
    has_right = is_number(x_right)
    to_x, valid = space.steps(x_left, x, "features_left")
    from_x, _ = space.steps(x, where(has_right, x_right, x), "features_right")
    (with_mean,) = Port("with_mean", 1, UNIFORM).read()

    mean: Scalar = 0.0
    variance: Scalar = 0.0
    sides: tuple[list[Scalar], list[Scalar]] = ([], [])
    for chosen, first, second in zip(chosen_terms(space), to_x, from_x, strict=True):
        *weights, between = neighbour_weights(first, second, has_right)
        for side, weight in zip(sides, weights, strict=True):
            side.extend(linalg.scale(weight, chosen))
        mean += with_mean * chosen * first.mean
        variance += chosen * between

    on_u = []
    for name, side in zip(("left", "right"), sides, strict=True):
        state = State.unpack(Port(f"state_{name}", State.width(size), name).read(), size)
        weighted = linalg.array(side) @ space.to_terms(np.column_stack([state.mean, state.L]))
        mean += weighted[0]
        on_u.append(weighted[1:])

    # The left u is G times the right one plus independent noise, so the neighbours' covariance
    # enters as two squares and not as a cross term that could cancel.
    link = Link.unpack(Port("link", Link.width(size), "right").read(), size)
    smoothed = StateMoments.unpack(Port("smoothed", State.width(size), "right").read(), size)
    mean += on_u[0] @ link.back(smoothed.mean) + on_u[1] @ smoothed.mean
    total = on_u[1] + on_u[0] @ link.G
    variance += positive_part(total @ smoothed.V @ total) + linalg.variance(
        on_u[0] @ link.L, link.D
    )
    outputs = {
        Port("mean"): [mean],
        Port("variance"): [variance],
        Port("invalid", 1, UNIFORM): [1.0 - valid],
    }
    return Sweep.record(outputs)
