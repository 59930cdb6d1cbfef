"""A survey of a density: its modes, and Laplace approximations along walks out from each.

Derivatives come from differences, which for few unknowns is quicker than compiling a gradient.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from itertools import chain, combinations, pairwise, product
from typing import NamedTuple

import numpy as np
from scipy.linalg import null_space

from pymc_gaussmarkov._sampler.target import LogDensity, UnsuitableError

DEPTH = 9.0  # a place with less mass than the heaviest by this logarithm is negligible
_STEP = 0.05  # of a difference, in standard deviations
_FLATTEST = 1e-2  # a lower curvature counts as this, so a scale grows at most tenfold in a step
_BEYOND = 25.0  # standard deviations from the mode, where only an arm or another mode has mass
_OVERLAP = 0.6  # a stop's spread along its walk, as a share of the step
_LOG_ROOT_TAU = 0.5 * np.log(2 * np.pi)
_MOST_STOPS = 40  # on one walk
_FEWEST_STARTS, MOST_STARTS = 12, 48
_PROBES, _PROBES_CLIMBED = 100, 6  # of each kind: further starts, and points far around a mode


class Peak(NamedTuple):
    """The highest point in a subspace, with a root of the covariance there."""

    centre: np.ndarray
    root: np.ndarray
    height: float
    is_smooth: bool = True  # the gradient is zero there, as it is not at a wall of −inf

    @property
    def log_mass(self) -> float:
        """Return the logarithm of Laplace's approximation to the mass in the subspace."""
        scales = np.ones(1)
        if self.root.size:
            scales = abs(np.asarray(np.linalg.qr(self.root, mode="r")).diagonal())
        return float(self.height + np.sum(np.log(scales)) + _LOG_ROOT_TAU * self.root.shape[1])

    def is_near(self, point: np.ndarray) -> bool:
        return bool(np.linalg.norm(np.linalg.solve(self.root, point - self.centre)) < 1.5)

    def is_same(self, other: Peak) -> bool:
        return self.is_near(other.centre) and other.is_near(self.centre)

    def across(self, axis: int) -> tuple[np.ndarray, Peak]:
        """Return the move for a standard deviation of one coordinate, and the peak in the rest."""
        direction = self.root[axis] / np.linalg.norm(self.root[axis])
        others = self.root @ null_space(direction[None])
        others[axis] = 0.0
        return self.root @ direction, self._replace(root=others)


def _derivatives(
    f: LogDensity, x: np.ndarray, value: float, basis: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray] | None:
    """Return the gradient and the negative Hessian along a basis, and that basis.

    Beside a wall of −inf they are taken a little away from it, or along a shorter basis.
    """
    for _ in range(8):
        steps = _STEP * basis.T
        up, down = (np.array([f(x + sign * step) for step in steps]) for sign in (1, -1))
        both = np.zeros((len(steps), len(steps)))
        is_inside = np.isfinite(value + up.sum() + down.sum())
        for i, j in combinations(range(len(steps) * int(is_inside)), 2):
            both[i, j] = both[j, i] = up[i] + up[j] - value - f(x + steps[i] + steps[j])
        if is_inside and np.isfinite(both).all():
            return (
                (up - down) / (2 * _STEP),
                (both + np.diag(2 * value - up - down)) / _STEP**2,
                basis,
            )
        away = np.isinf(down) * 1.0 - np.isinf(up) - np.isinf(both).any(axis=0)
        if np.isfinite(moved := f(x + 2 * away @ steps)) and away.any():
            x, value = x + 2 * away @ steps, moved
        else:
            basis = basis / 10
    return None


def climb(
    f: LogDensity,
    x: np.ndarray,
    basis: np.ndarray,
    tolerance: float,
    known: Sequence[Peak] = (),
    steps: int = 100,
) -> Peak | None:
    """Climb along a basis by Newton's method to a peak, or to a ``known`` one on the way."""
    if not np.isfinite(value := f(x)):
        return None
    for _ in range(steps * bool(basis.size)):
        for peak in (peak for peak in known if peak.is_near(x) and value < peak.height + 1):
            return peak
        if (found := _derivatives(f, x, value, basis)) is None:
            return None
        gradient, hessian, basis = found
        curvatures, axes = np.linalg.eigh(hessian)
        axes = axes / np.sqrt(np.maximum(abs(curvatures), _FLATTEST))
        basis, white = basis @ axes, gradient @ axes
        step, before = basis @ white, value
        # A first try that is short keeps to the basin, and doubling then makes up for it.
        spreads = np.linalg.norm(basis, axis=1) * (curvatures.min() > _FLATTEST)
        step /= max(1.0, np.max(abs(step) / np.maximum(2, 4 * spreads)))
        for _ in range(6):
            if (tried := f(x + step)) > value:
                break
            step = step / 4
        while tried > value:
            x, value, step = x + step, tried, step * (1 if value == before else 2)
            tried = f(x + step) if white @ white > 1 else -np.inf
        is_top = white @ white < 2 * tolerance
        is_in_scale = abs(curvatures).min() > _FLATTEST and abs(curvatures).max() < 1e4
        if is_in_scale and (is_top or value < before + 1e-3):
            return Peak(x, basis, value, bool(is_top and curvatures.min() > 0))
        if not np.all(abs(basis) < 1e30):
            break
    return Peak(x, basis, value, False)


def _is_cut_off(f: LogDensity, point: np.ndarray, mode: Peak) -> bool:
    """Return whether the straight way from a point to a mode goes downhill anywhere."""
    heights = (f(point + share * (mode.centre - point)) for share in (0, 0.1, 0.5))
    return np.isfinite(first := next(heights)) and any(
        later < earlier for earlier, later in pairwise(chain([first], heights))
    )


def find_modes(
    f: LogDensity,
    starts: Iterator[np.ndarray],
    basis: np.ndarray,
    fewest: int,
    rng: np.random.Generator,
) -> list[Peak]:
    """Climb from one start after another, until few of them find a mode that no other has.

    The share of modes that were found only once estimates the chance that another start would find
    a new one. Many more points are then probed, and some that a valley cuts off are climbed from.
    So are points far along each axis that still have mass.
    """
    modes: list[Peak] = []
    finds: list[int] = []

    def climb_from(start: np.ndarray) -> None:
        if (peak := climb(f, start, basis, 0.01, modes)) is not None:
            finds.append(
                next((i for i, mode in enumerate(modes) if mode.is_same(peak)), len(modes))
            )
            modes.extend([peak] * (finds[-1] == len(modes)))

    for start in starts:
        climb_from(start)
        once = sum(mode.is_smooth and finds.count(i) == 1 for i, mode in enumerate(modes))
        if len(finds) >= np.clip(fewest, _FEWEST_STARTS, MOST_STARTS) and once <= len(finds) / 20:
            break
        if len(finds) == MOST_STARTS:
            raise UnsuitableError(
                f"{MOST_STARTS} starts found {len(modes)} modes, and there may be more"
            )
    else:
        raise UnsuitableError("the log density is not finite around most of the starts")

    best, enough = max(modes, key=lambda mode: mode.log_mass), len(finds) + _PROBES_CLIMBED
    far = rng.uniform(4, 16, (_PROBES, 1)) * rng.standard_normal((_PROBES, len(basis)))
    around = best.centre + far @ best.root.T / np.sqrt(len(basis) / 2)
    for point in chain(*zip(starts, around, strict=False)):
        if len(finds) < enough and all(_is_cut_off(f, point, mode) for mode in modes):
            climb_from(point)
    for axis, sign in product(range(len(basis)), (-1, 1)):
        move, section = best.across(axis)
        beyond = climb(f, best.centre + sign * _BEYOND * move, section.root, 4.0, steps=2)
        if beyond is not None and beyond.log_mass > section.log_mass - 2 * DEPTH:
            climb_from(beyond.centre)
    return modes


def _walk(f: LogDensity, mode: Peak, axis: int, sign: int, heaviest: float) -> list[Peak]:
    """Walk along one coordinate, with the others at their best, until the mass is negligible."""
    move, here = mode.across(axis)
    way, step, stops, failures = sign * move / move[axis], move[axis], list[Peak](), 0
    while failures < 4:
        there = climb(f, here.centre + step * way, here.root, 0.5)
        there = there or climb(
            f, here.centre + step * sign * np.eye(len(way))[axis], here.root, 0.5
        )
        fall = np.inf if there is None else here.log_mass - there.log_mass
        if there is None or (fall > DEPTH and failures < 2):
            step, failures = step / 3, failures + 1
            continue
        way, mass = (there.centre - here.centre) / step, there.log_mass + np.log(step)
        root = np.column_stack([_OVERLAP * step * way, there.root])
        stops.append(
            there._replace(root=root, height=there.height - np.log(_OVERLAP) - _LOG_ROOT_TAU)
        )
        if mass < (heaviest := max(heaviest, mass)) - DEPTH and fall > 0:
            break
        if len(stops) == _MOST_STOPS:
            raise UnsuitableError("the posterior has a tail that is too long to follow")
        here, step = there, step * (1.6 if abs(fall) < 1 else 1)
    return stops


def survey(f: LogDensity, modes: Sequence[Peak], stops: Sequence[Peak] = ()) -> list[Peak]:
    """Return the ``stops`` so far, with these modes and the stops of a walk each way on each axis.

    A walk follows the mass and not the height, so it finds thin arms and the mouth of a funnel.
    """
    stops = list(stops)
    for mode in sorted(modes, key=lambda other: -other.log_mass):
        if not mode.is_smooth and any(stop.is_near(mode.centre) for stop in stops):
            continue
        stops.append(mode)
        for axis, sign in product(range(len(mode.centre)), (-1, 1)):
            stops += _walk(f, mode, axis, sign, max(stop.log_mass for stop in stops))
    return stops
