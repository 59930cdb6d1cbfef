"""The backward passes, in the coordinates u of the filter.

There every step is a contraction, and no variance is a difference. The rows must end with a
spare one that starts a new series: its link gives the last real row the filter's own moments.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from pymc_gaussmarkov._methods.unrolled.filter import Link, State
from pymc_gaussmarkov._sweeps.expr import Scalar, positive_part, ratio, sqrt, where
from pymc_gaussmarkov._sweeps.sweep import UNIFORM, Port, Sweep, carried
from pymc_gaussmarkov._terms import linalg
from pymc_gaussmarkov._terms.state_space import StateSpace


class StateMoments(NamedTuple):
    """The mean and covariance of a row's u, given all the data."""

    mean: np.ndarray
    V: np.ndarray

    @classmethod
    def unpack(cls, values: Sequence[Scalar], size: int) -> StateMoments:
        rest = iter(values)
        return cls(linalg.take(rest, size), linalg.take_symmetric(rest, size))

    def pack(self) -> list[Scalar]:
        return [*self.mean, *linalg.pack_symmetric(self.V)]


def chosen_terms(space: StateSpace) -> list[Scalar]:
    """Return 1 for each term of the sum that is asked for, and 0 for the others."""
    count = len(space.shapes)
    return Port("terms", count, UNIFORM).read() if count > 1 else [1.0]


def _readout(space: StateSpace, terms: Sequence[Scalar]) -> tuple[Scalar, np.ndarray]:
    """Return the level and the vector c for which the chosen terms add up to ``level + c · u`` at a
    row.
    """
    (x_previous,), (x,) = Port("x_previous").read(), Port("x").read()
    steps, _ = space.steps(x_previous, x)
    state = State.unpack(Port("state", State.width(space.size)).read(), space.size)
    # The filter's first entry is the whole sum, so the other terms count by their difference.
    pick = linalg.zeros(space.size)
    pick[space.heads] = [terms[0], *(term - terms[0] for term in terms[1:])]
    prior = sum(term * step.mean for term, step in zip(terms, steps, strict=True))
    return prior + pick @ state.mean, pick @ state.L


@lru_cache(maxsize=32)
def smoother_sweep(size: int) -> Sweep:
    """Return the sweep from ``link`` to ``smoothed``, the moments at the data that Theorem 1 starts
    from.
    """
    link = Link.unpack(Port("link", Link.width(size)).read(), size)
    here = StateMoments.unpack(carried(State.width(size)), size)
    carried_back = (link.G * link.G * here.V) if size == 1 else link.G @ here.V @ link.G.T
    previous = StateMoments(link.back(here.mean), carried_back + (link.L * link.D) @ link.L.T)
    outputs = {Port("smoothed", State.width(size)): here.pack()}
    return Sweep.record(outputs, previous.pack(), reverse=True)


@lru_cache(maxsize=128)
def sampler_sweep(space: StateSpace) -> Sweep:
    """Return the sweep from standard ``normals`` to a joint draw of the chosen terms' ``path``."""
    size = space.size
    link = Link.unpack(Port("link", Link.width(size)).read(), size)
    u = linalg.array(carried(size))
    normals = Port("normals", size).read()
    fresh = linalg.array([sqrt(d) * z for d, z in zip(link.D, normals, strict=True)])
    level, c = _readout(space, chosen_terms(space))
    outputs = {Port("path"): [level + c @ u]}
    return Sweep.record(outputs, list(link.back(u) + link.L @ fresh), reverse=True)


@lru_cache(maxsize=128)
def held_out_sweep(space: StateSpace, given: str) -> Sweep:
    """Return the sweep that conditions each row on the ``"others"``, the ``"past"``, or all
    ``"so_far"``.

    The outputs are the ``mean`` and ``variance`` of the chosen terms, the ``error`` of y's
    prediction and the ``error_variance`` (both 0 for a missing row).

    The carry is de Jong's: the later rows move u by D ρ and take D N D from its covariance.
    Leaving a row out then undoes its weight β in the smoothed mean, which only adds variance.
    """
    size = space.size
    rest = iter(Port("innovation", 5 + size * size).read())
    v, precision, K, kept, P = linalg.take(rest, 5)
    M = linalg.take(rest, size, size)
    state = State.unpack(Port("state", State.width(size)).read(), size)
    smoothed = StateMoments.unpack(Port("smoothed", State.width(size)).read(), size)
    rho, N = StateMoments.unpack(carried(State.width(size)), size)
    level, c = _readout(space, chosen_terms(space))

    S_others = ratio(1.0, precision + K * K * N[0, 0])
    v_others = (v * precision - K * rho[0]) * S_others
    beta = K * (c[0] - (c * state.D) @ N[:, 0])
    others = [
        level + c @ smoothed.mean - beta * v_others,
        positive_part(c @ smoothed.V @ c) + beta * beta * S_others,
    ]
    before = linalg.array([P, *state.D[1:]])
    past = [level - c[0] * K * v, linalg.variance(c, before)]
    if given == "so_far":
        past = [level, linalg.variance(c, state.D)]

    shrink = linalg.array([kept, *[1.0] * (size - 1)])
    rho, N = shrink * rho, np.outer(shrink, shrink) * N
    rho[0] += v * precision
    N[0, 0] += precision
    values = (
        [*others, v_others, S_others]
        if given == "others"
        else [*past, where(precision, v, 0.0), ratio(1.0, precision)]
    )
    names = ("mean", "variance", "error", "error_variance")
    outputs = {Port(name): [value] for name, value in zip(names, values, strict=True)}
    return Sweep.record(outputs, StateMoments(M.T @ rho, M.T @ N @ M).pack(), reverse=True)
