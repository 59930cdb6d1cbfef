"""The Kalman filter, in factored form.

The state is ``mean + L u``, where L is unit lower triangular and u has independent entries with
variances D. Its first entry is f − m, so an observation changes only ``D[0]`` and the mean.
For a scalar process this folds to P = a² D + q, S = P + r, D = P r / S.

Letters: r is the noise variance, P the variance of f given the past, S that of y, v the
innovation, and K the gain.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from pymc_gaussmarkov._kernels.entries import OF_H
from pymc_gaussmarkov._kernels.tolerances import FADED, ROUNDING
from pymc_gaussmarkov._sweeps import expr
from pymc_gaussmarkov._sweeps.expr import Scalar, absolute, all_of, at_most, less, ratio, where
from pymc_gaussmarkov._sweeps.sweep import ROW, UNIFORM, Port, Sweep, carried
from pymc_gaussmarkov._terms import linalg
from pymc_gaussmarkov._terms.order import Order
from pymc_gaussmarkov._terms.ports import sum_ports
from pymc_gaussmarkov._terms.state_space import StateSpace, Step
from pymc_gaussmarkov._terms.terms import TermSum
from pymc_gaussmarkov._terms.values import Inputs


class Layout(NamedTuple):
    """What a filter is specialised for, besides its process."""

    noise: str  # UNIFORM or ROW
    offset: str
    complete: bool = False  # no y is missing
    loaded: int = 0  # how many of the last terms have a line in the port "loadings"


def filter_ports(
    process: TermSum, inputs: Inputs, order: Order, *, with_mean: bool = True
) -> tuple[Layout, dict[str, Any]]:
    """Return the filter's layout, and all its ports but y, from tensors or from arrays of draws.

    The noise must be a variance.
    """
    ports = sum_ports(process.terms, inputs, order.x_previous, order.x, order.series)
    ports["with_mean"] = np.full((1, 1, 1), float(with_mean))
    layouts = {}
    for name, values in (("noise", inputs.noise), ("offset", inputs.offset)):
        values = values[None] if inputs.is_symbolic else values
        layouts[name] = ROW if values.ndim > 1 else UNIFORM
        ports[name] = order.sort(values)[:, None] if values.ndim > 1 else values[:, None, None]
    return Layout(layouts["noise"], layouts["offset"]), ports


class State(NamedTuple):
    mean: np.ndarray
    L: np.ndarray
    D: np.ndarray

    @staticmethod
    def width(size: int) -> int:
        return size * (size + 3) // 2

    @classmethod
    def unpack(cls, values: Sequence[Scalar], size: int) -> State:
        rest = iter(values)
        variances, lower = linalg.take(rest, size), linalg.take_unit_lower(rest, size)
        return cls(linalg.take(rest, size), lower, variances)

    def pack(self) -> list[Scalar]:
        # Kernels compute in this order, and the next row waits for D longest.
        return [*self.D, *linalg.pack_unit_lower(self.L), *self.mean]


class Link(NamedTuple):
    """The backward link between two rows.

    The previous row's u is ``G (u + shift e₀) + L e``, where e is independent, with variances D.
    """

    shift: Scalar
    G: np.ndarray
    L: np.ndarray
    D: np.ndarray

    @staticmethod
    def width(size: int) -> int:
        return 1 + size * size + size * (size + 1) // 2

    @classmethod
    def unpack(cls, values: Sequence[Scalar], size: int) -> Link:
        rest = iter(values)
        shift, gain = next(rest), linalg.take(rest, size, size)
        return cls(shift, gain, linalg.take_unit_lower(rest, size), linalg.take(rest, size))

    def pack(self) -> list[Scalar]:
        return [self.shift, *self.G.flat, *linalg.pack_unit_lower(self.L), *self.D]

    def back(self, u: np.ndarray) -> np.ndarray:
        return self.G @ linalg.array([u[0] + self.shift, *u[1:]])


def read_row(space: StateSpace, layout: Layout) -> tuple[list[Step], Scalar, Scalar, Scalar]:
    """Return the terms' steps to this row, its noise, y's prior mean, and their validity."""
    (x_previous,), (x,) = Port("x_previous").read(), Port("x").read()
    steps, valid = space.steps(x_previous, x)
    (r,), (offset,) = Port("noise", 1, layout.noise).read(), Port("offset", 1, layout.offset).read()
    # 0 makes the filter linear in y, as a noise covariance needs.
    (with_mean,) = Port("with_mean", 1, UNIFORM).read()
    weights = [*[1.0] * (len(steps) - layout.loaded), *Port("loadings", layout.loaded).read()]
    level = with_mean * (
        sum(h * step.mean for h, step in zip(weights, steps, strict=True)) + offset
    )
    return steps, r, level, all_of([valid, at_most(0.0, r), expr.is_finite(level + r)])


class _Prediction:
    """What the rows before say about this one."""

    def __init__(self, space: StateSpace, layout: Layout) -> None:
        size = space.size
        carry, self.loadings = (
            carried(State.width(size) + layout.loaded),
            Port("loadings", layout.loaded).read(),
        )
        previous, before = State.unpack(carry, size), carry[State.width(size) :]
        steps, self.r, self.level, self.valid = read_row(space, layout)

        forward = linalg.block_diagonal([step.A for step in steps])
        self.A = space.from_terms(
            forward @ space.to_terms(linalg.identity(size), before), self.loadings
        )
        moved = forward @ space.to_terms(np.column_stack([previous.mean, previous.L]), before)
        self.magnitude = sum(absolute(moved[head, 0]) for head in space.heads) + absolute(
            self.level
        )
        rows = space.from_terms(
            np.hstack([moved, linalg.block_diagonal([s.G for s in steps])]), self.loadings
        )
        weights = np.concatenate([previous.D, *(step.w for step in steps)])
        # Below the state go the entries of the previous u, for the smoother's sake.
        below = np.hstack([linalg.identity(size), linalg.zeros(size, len(weights) - size)])
        both = np.vstack([rows[:, 1:], below])
        floors = [FADED * space.discrete] * size + [FADED] * size
        lower, variances, residuals = linalg.orthogonalise(both, weights, floors=floors)
        self.state = State(rows[:, 0], lower[:size, :size], variances[:size])
        self.link = Link(0.0, lower[size:, :size], lower[size:, size:], variances[size:])
        self.M = residuals[:size, :size]  # how u, before the update, depends on the previous u
        self.P = variances[0]

    def update(self, shift: Scalar, variance: Scalar) -> State:
        mean, lower, variances = self.state
        moved = mean + linalg.scale(lower[:, 0], shift)
        return State(moved, lower, linalg.array([variance, *variances[1:]]))


@lru_cache(maxsize=128)
def filter_sweep(space: StateSpace, layout: Layout) -> Sweep:
    """Return the filter as a sweep over ``y``, where NaN is missing.

    Choose among its outputs with ``select``.

    ``logp`` is the log density and ``log_scale`` is that without its quadratic form. ``white``
    has the standardised innovations. ``state``, ``link`` and ``innovation`` feed the smoothers,
    and ``system`` has the lines of ``Innovations``.
    A row with S = 0 is determined: it adds 0 to the log density if it agrees, and −inf if not.
    """
    now = _Prediction(space, layout)
    (y,) = Port("y").read()
    seen = 1.0 if layout.complete else expr.is_number(y)
    # For a missing row these give K = 0 and D = P, with no choice to make inside the recurrence.
    r = where(seen, now.r, 1.0)
    target = where(seen, y, now.level) - now.level
    S = seen * now.P + r
    K = ratio(seen * now.P, S)
    v = target - seen * now.state.mean[0]
    state = now.update(K * v, ratio(now.P * r, S))
    state.mean[0] = (1.0 - K) * now.state.mean[0] + K * target  # exactly y when there is no noise

    informs = all_of([seen, less(0.0, S)])
    agrees = where(informs, 1.0, at_most(absolute(v), ROUNDING * now.magnitude))
    log_scale = where(informs, -0.5 * (expr.apply("log", S) + math.log(2 * math.pi)), 0.0)
    precision = ratio(seen, S)
    logp = log_scale - 0.5 * (v * v * precision)
    possible = all_of([now.valid, agrees])
    innovation = [v, precision, K, where(informs, r * precision, 1.0), now.P, *now.M.flat]
    gain, surprise = linalg.scale(now.state.L[:, 0], K), where(informs, v, where(agrees, 0.0, v))
    system = [
        surprise,
        where(now.valid, where(seen, S, math.inf), math.nan),
        *gain,
        *now.A.flat,
        1.0,
    ]
    outputs = {
        Port("system", len(system)): system,
        Port("logp", 1, UNIFORM): [expr.log_density(possible, logp)],
        Port("log_scale", 1, UNIFORM): [expr.log_density(possible, log_scale)],
        Port("invalid", 1, UNIFORM): [1.0 - now.valid],
        Port("impossible", 1, UNIFORM): [1.0 - agrees],
        Port("precision"): [precision],
        Port("white"): [v * expr.sqrt(precision)],
        Port("state", State.width(space.size)): state.pack(),
        Port("link", Link.width(space.size)): now.link._replace(shift=K * v).pack(),
        Port("innovation", len(innovation)): innovation,
    }
    return Sweep.record(outputs, [*state.pack(), *now.loadings])


def system_entries(size: int) -> np.ndarray:
    """Return the entries of A and h among the lines of the filter's output ``system``."""
    moves = [(0, i, j, 2 + size + i * size + j) for i, j in np.ndindex(size, size)]
    return np.array([*moves, (0, 0, OF_H, 2 + size + size * size)])


@lru_cache(maxsize=128)
def colour_sweep(space: StateSpace, layout: Layout) -> Sweep:
    """Return the filter run the other way: from standard normal ``white`` to ``y``, with its log
    Jacobian.

    ``check`` is 0, or −inf where the parameters are invalid. ``level`` and ``motion`` do not
    depend on ``white``: they have the mean of y, and the A and k of ``steering.py``.
    """
    now = _Prediction(space, layout)
    (white,) = Port("white").read()
    S = now.P + now.r
    v = expr.sqrt(S) * white
    state = now.update(ratio(now.P, S) * v, ratio(now.P * now.r, S))
    gain = linalg.scale(now.state.L[:, 0], expr.sqrt(now.P))
    y = now.level + (now.state.mean[0] + v)
    outputs = {
        Port("y"): [y],
        Port("level"): [now.level],
        Port("motion", space.size * (space.size + 1)): [*now.A.flat, *gain],
        Port("log_jacobian", 1, UNIFORM): [where(less(0.0, S), 0.5 * expr.apply("log", S), 0.0)],
        Port("check", 1, UNIFORM): [where(all_of([now.valid, expr.is_finite(y)]), 0.0, -math.inf)],
    }
    return Sweep.record(outputs, state.pack())
