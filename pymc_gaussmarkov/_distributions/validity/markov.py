"""Whether a process that a user defined is Markov, and has kept its digits."""

from __future__ import annotations

from functools import lru_cache

import numpy as np

from pymc_gaussmarkov._sweeps.kernel import run
from pymc_gaussmarkov._sweeps.sweep import Port, Sweep
from pymc_gaussmarkov._terms.order import previous_x, sort_order
from pymc_gaussmarkov._terms.ports import copy_ports
from pymc_gaussmarkov._terms.state_space import StateSpace
from pymc_gaussmarkov._terms.terms import Term, TermSum
from pymc_gaussmarkov._terms.values import Inputs, Rows

_EPSILON = np.finfo(float).eps
_MOST_ERROR = 1e-6  # in a step's variance, as a share of that and the noise
_MOST_TRIPLES = 200  # at each spacing


@lru_cache(maxsize=32)
def _transition_sweep(space: StateSpace) -> Sweep:
    (x_previous,), (x,) = Port("x_previous").read(), Port("x").read()
    (step,), _ = space.steps(x_previous, x)
    entries = [*step.A.flat, *((step.G * step.w) @ step.G.T).flat]
    return Sweep.record({Port("step", len(entries)): entries})


def transitions(
    term: Term, inputs: Inputs, x_previous: np.ndarray, x: np.ndarray, series: np.ndarray
) -> np.ndarray:
    """Return A and Q as the kernels compute them: ``(2, draws × copies, steps, size, size)``."""
    ports, size = copy_ports([term], inputs, x_previous, x, series), term.space.size
    table = run(_transition_sweep(term.space), ports)["step"]
    return table.reshape(len(table), 2, size, size, -1).transpose(1, 0, 4, 2, 3)


def _triples(x: np.ndarray, group: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return sorted triples of x within a series, and each one's series.

    They are taken at every spacing, because close ones would pass for any smooth kernel.
    """
    chosen, spacing = [np.empty((3, 0), dtype=int)], 1
    while 2 * spacing < len(x):
        room = len(x) - 2 * spacing
        first = np.unique(np.linspace(0, room - 1, min(room, _MOST_TRIPLES)).astype(int))
        chosen.append(first + spacing * np.arange(3)[:, None])
        spacing *= 2
    index = np.hstack(chosen)
    index = index[:, group[index[0]] == group[index[2]]]
    # Each series' ends with their midpoint, which also serves a series of two rows.
    starts = np.flatnonzero(np.diff(group, prepend=-1))
    low, high = x[starts], x[np.append(starts[1:], len(x)) - 1]
    ends = np.stack([low, low + (high - low) / 2, high])
    return np.hstack([x[index], ends]), np.concatenate([group[index[0]], group[starts]])


def check_markov(process: TermSum, inputs: Inputs, x: np.ndarray, group: np.ndarray) -> None:
    """Raise if a term that a user defined is not Markov. The noise must be given as variances."""
    for term in process.terms:
        if term.user_defined:
            order = sort_order(x, series := term.series(group))
            _check_steps(term, inputs, x[order], series[order])
            if term.subtracts:
                _check_differences(term, inputs, x[order], series[order])


def _check_steps(term: Term, inputs: Inputs, x: np.ndarray, group: np.ndarray) -> None:
    """Raise unless two steps compose into one.

    For a scalar state, that is C(a,b) C(b,c) = C(a,c) V(b).
    """
    (a, b, c), within = _triples(x, group)
    if term.clock is not None:
        b = a + term.clock.step * np.round((b - a) / term.clock.step)
    start = np.full_like(a, np.nan)
    (A1, Q1), (A2, Q2), (A, Q), (_, Va), (_, Vc) = (
        transitions(term, inputs, low, high, within)
        for low, high in ((a, b), (b, c), (a, c), (start, a), (start, c))
    )

    def sds(matrix: np.ndarray) -> np.ndarray:
        return np.sqrt(np.abs(np.diagonal(matrix, axis1=-2, axis2=-1)))

    def differs(found: np.ndarray, expected: np.ndarray) -> np.ndarray:
        of_step, whole = sds(expected), sds(Vc)
        room = 1e-7 * of_step[..., :, None] * of_step[..., None, :]
        room += 256 * _EPSILON * whole[..., :, None] * whole[..., None, :]
        return (np.abs(found - expected) > room).any(axis=(-2, -1))

    with np.errstate(all="ignore"):
        drift = np.abs(A2 @ A1 - A) * sds(Va)[..., None, :]
        bad = (drift > 1e-7 * sds(Vc)[..., :, None]).any(axis=(-2, -1))
        bad |= differs(A2 @ Q1 @ A2.swapaxes(-1, -2) + Q2, Q)
        bad |= differs(A @ Va @ A.swapaxes(-1, -2) + Q, Vc)
    if bad.any():
        i = np.argwhere(bad)[-1, 1]
        raise ValueError(
            f"the process is not Markov: for x = {a[i]:.10g}, {b[i]:.10g} and {c[i]:.10g}, two "
            "steps do not compose into one. A cov must have C(a,b) C(b,c) = C(a,c) C(b,b), and a "
            "transition must agree with itself and with state_cov. For a sum of kernels, add "
            "processes (a + b); for a smooth one, use gm.Matern32, gm.Matern52 or pm.gp. In "
            "discrete time, pass a fixed number as a parameter called step"
        )


def _check_differences(term: Term, inputs: Inputs, x: np.ndarray, group: np.ndarray) -> None:
    """Raise if a CustomProcess has a negative variance, or has lost digits.

    It gets a step's variance q as V(x') − a C(x, x'), which is wrong by about ε V(x').
    """
    before, noise = previous_x(x, group), inputs.noise.min()
    q, variance = (
        transitions(term, inputs, low, x, group)[1][..., 0, :1]
        for low in (before, np.full_like(x, np.nan))
    )
    if np.any(negative := (q < 0) | (variance < 0)):
        raise ValueError(
            f"cov of CustomProcess is not a covariance: it gives a negative variance at "
            f"x = {x[np.argwhere(negative)[0, 1]]:.10g}; check the function and its domain"
        )
    lost = (_EPSILON * variance > _MOST_ERROR * (q + noise)) & (x > before)[:, None]
    if lost.any():
        raise ValueError(
            "CustomProcess has lost digits: it subtracts covariances, and at "
            f"x = {x[np.argwhere(lost)[0, 1]]:.10g} the variance of a step is too small beside "
            "that of the process to keep six. Use a named process, or subclass gm.Process"
        )


def check_markov_on_each_axis(process: TermSum, inputs: Inputs, rows: Rows) -> None:
    for axis in dict.fromkeys(term.axis for term in process.terms if term.user_defined):
        check_markov(process.along(axis), inputs, rows.along(axis), rows.group)
