"""A survey of a density: its modes, and Laplace approximations along walks out from each.

Derivatives come from differences, which for few unknowns is quicker than compiling a gradient.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from itertools import chain, islice, product, starmap
from typing import NamedTuple

import numpy as np
from scipy.linalg import null_space

from pymc_gaussmarkov._sampler.searches import LogDensity, Search, height, run_together
from pymc_gaussmarkov._sampler.target import UnsuitableError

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
    x: np.ndarray, value: float, basis: np.ndarray
) -> Search[tuple[np.ndarray, np.ndarray, np.ndarray] | None]:
    """Return the gradient and the negative Hessian along a basis, and that basis.

    Beside a wall of −inf they are taken a little away from it, or along a shorter basis.
    """
    d = basis.shape[1]
    i, j = np.triu_indices(d, 1)
    for _ in range(8):
        steps, both = _STEP * basis.T, np.zeros((d, d))
        heights = yield x + np.vstack([steps, -steps, steps[i] + steps[j]])
        up, down, across = np.split(heights, [d, 2 * d])
        if np.isfinite(value + up.sum() + down.sum()):
            both[i, j] = both[j, i] = up[i] + up[j] - value - across
            if np.isfinite(both).all():
                hessian = (both + np.diag(2 * value - up - down)) / _STEP**2
                return (up - down) / (2 * _STEP), hessian, basis
        away = np.isinf(down) * 1.0 - np.isinf(up) - np.isinf(both).any(axis=0)
        if away.any() and np.isfinite(moved := (yield from height(x + 2 * away @ steps))):
            x, value = x + 2 * away @ steps, moved
        else:
            basis = basis / 10
    return None


def climb(
    x: np.ndarray, basis: np.ndarray, tolerance: float, known: Sequence[Peak] = (), steps: int = 100
) -> Search[Peak | None]:
    """Climb along a basis by Newton's method to a peak, or to a ``known`` one on the way."""
    if not np.isfinite(value := (yield from height(x))):
        return None
    for _ in range(steps * bool(basis.size)):
        for peak in (peak for peak in known if peak.is_near(x) and value < peak.height + 1):
            return peak
        if (found := (yield from _derivatives(x, value, basis))) is None:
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
            if (tried := (yield from height(x + step))) > value:
                break
            step = step / 4
        while tried > value:
            x, value, step = x + step, tried, step * (1 if value == before else 2)
            tried = (yield from height(x + step)) if white @ white > 1 else -np.inf
        is_top = white @ white < 2 * tolerance
        is_in_scale = abs(curvatures).min() > _FLATTEST and abs(curvatures).max() < 1e4
        if is_in_scale and (is_top or value < before + 1e-3):
            return Peak(x, basis, value, bool(is_top and curvatures.min() > 0))
        if not np.all(abs(basis) < 1e30):
            break
    return Peak(x, basis, value, False)


def _are_cut_off(f: LogDensity, points: np.ndarray, mode: Peak) -> np.ndarray:
    """Return whether the straight way from each point to a mode goes downhill anywhere."""
    first, *later = (f(points + share * (mode.centre - points)) for share in (0, 0.1, 0.5))
    return np.isfinite(first) & ((later[0] < first) | (later[1] < later[0]))


def find_modes(
    f: LogDensity,
    starts: Iterator[np.ndarray],
    basis: np.ndarray,
    fewest: int,
    rng: np.random.Generator,
) -> list[Peak]:
    """Climb from more and more starts, until few of them find a mode that no other has.

    The share of modes that were found only once estimates the chance that another start would find
    a new one. Many more points are then probed, and some that a valley cuts off are climbed from.
    So are points far along each axis that still have mass.
    """
    modes: list[Peak] = []
    finds: list[int] = []

    def climb_from(start: np.ndarray) -> Search[None]:
        if (peak := (yield from climb(start, basis, 0.01, modes))) is not None:
            same = (i for i, mode in enumerate(modes) if mode.is_same(peak))
            finds.append(next(same, len(modes)))
            if finds[-1] == len(modes):
                modes.append(peak)

    fewest = int(np.clip(fewest, _FEWEST_STARTS, MOST_STARTS))
    while batch := list(islice(starts, max(fewest - len(finds), 4) if modes else 1)):
        run_together(f, map(climb_from, batch))
        once = sum(mode.is_smooth and finds.count(i) == 1 for i, mode in enumerate(modes))
        if len(finds) >= fewest and once <= len(finds) / 20:
            break
        if len(finds) >= MOST_STARTS:
            raise UnsuitableError(
                f"{len(finds)} starts found {len(modes)} modes, and there may be more"
            )
    else:
        raise UnsuitableError("the log density is not finite around most of the starts")

    best, enough = max(modes, key=lambda mode: mode.log_mass), len(finds) + _PROBES_CLIMBED
    far = rng.uniform(4, 16, (_PROBES, 1)) * rng.standard_normal((_PROBES, len(basis)))
    around = best.centre + far @ best.root.T / np.sqrt(len(basis) / 2)
    probes, compared = np.reshape([*zip(starts, around, strict=False)], (-1, len(basis))), 0
    while len(probes) and len(finds) < enough:
        for mode in modes[compared:]:
            probes = probes[_are_cut_off(f, probes, mode)]
        compared, (first, probes) = len(modes), np.split(probes, [3])
        run_together(f, map(climb_from, first))

    def look_beyond(axis: int, sign: int) -> Search[None]:
        move, section = best.across(axis)
        beyond = yield from climb(best.centre + sign * _BEYOND * move, section.root, 4.0, steps=2)
        if beyond is not None and beyond.log_mass > section.log_mass - 2 * DEPTH:
            yield from climb_from(beyond.centre)

    run_together(f, starmap(look_beyond, product(range(len(basis)), (-1, 1))))
    return modes


def _walk(mode: Peak, axis: int, sign: int, heaviest: float) -> Search[list[Peak]]:
    """Walk along one coordinate, with the others at their best, until the mass is negligible."""
    move, here = mode.across(axis)
    way, step, stops, failures = sign * move / move[axis], move[axis], list[Peak](), 0
    while failures < 4:
        there = yield from climb(here.centre + step * way, here.root, 0.5)
        straight = here.centre + step * sign * np.eye(len(way))[axis]
        there = there or (yield from climb(straight, here.root, 0.5))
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
        ways = product(range(len(mode.centre)), (-1, 1))
        heaviest = max(stop.log_mass for stop in stops)
        stops += chain(*run_together(f, (_walk(mode, *way, heaviest) for way in ways)))
    return stops
