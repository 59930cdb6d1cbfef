"""The proposal, which is fitted to all the points that have been evaluated so far."""

from __future__ import annotations

from collections.abc import Callable, Iterator

import numpy as np
from scipy.special import logsumexp, softmax

from pymc_gaussmarkov._sampler.margins import Warped
from pymc_gaussmarkov._sampler.mixture import Mixture, StudentT, fit
from pymc_gaussmarkov._sampler.searches import LogDensity, run_together
from pymc_gaussmarkov._sampler.sieve import Sieve
from pymc_gaussmarkov._sampler.survey import DEPTH, Peak, climb, find_modes, survey

# The rest of the proposal is its defence: parts at the survey's stops, and one wide part. They keep
# its tails heavier than the posterior's wherever the fit has had few points.
_FITTED_SHARE, _DEFENCE_SHARES = 0.85, (0.8, 0.2)
_FREEDOM = 10.0, 5.0, 3.0  # of the fitted parts, those at the stops, and the wide one
_HELD_OUT = 150  # points, which judge the sieve
_AT_ONCE = 1024  # points, between steps of the progress bar
_MOST_PARTS = 6  # that are fitted, beside one for each mode


class Proposal:
    """A mixture that covers the posterior, and the pool of points that it is fitted to.

    Both are in warped coordinates.
    """

    def __init__(
        self,
        f: LogDensity,
        starts: Iterator[np.ndarray],
        basis: np.ndarray,
        rng: np.random.Generator,
        fewest: int,
    ) -> None:
        modes = find_modes(f, starts, basis, fewest, rng)
        self.f, self.rng = Warped(f, max(modes, key=lambda mode: mode.log_mass)), rng
        self.modes = self.f.modes(modes)
        self.stops = survey(self.f, self.modes)
        self._use(self._at_stops(1.0))
        self.points, self.heights = np.empty((0, len(basis))), np.empty(0)
        self._drawn: list[tuple[float, Mixture | Sieve]] = []
        self._log_counts = np.empty(0)  # of the density with which all the proposals drew a point

    def _at_stops(self, power: float) -> Mixture:
        """Return a part at each stop, with a share in proportion to a power of its mass."""
        masses = np.array([stop.log_mass for stop in self.stops])
        kept = np.flatnonzero(masses > masses.max() - 2 * DEPTH)
        parts = [StudentT.around(*self.stops[i][:2], _FREEDOM[1]) for i in kept]
        return Mixture(parts, softmax(power * masses[kept]))

    def _use(self, fitted: Mixture) -> None:
        """Propose from this mixture from now on, with a defence."""
        spread = self._at_stops(0.4)
        centre = spread.shares @ [part.centre for part in spread.parts]
        roots = [
            np.sqrt(share) * np.column_stack([part.centre - centre, part.root])
            for part, share in zip(*spread, strict=True)
        ]
        wide = Mixture([StudentT.around(centre, 1.5 * np.hstack(roots), _FREEDOM[2])], np.ones(1))
        defence = Mixture.of(*zip(_DEFENCE_SHARES, (spread, wide), strict=True))
        self._parts = fitted, defence
        self.mixture: Mixture | Sieve = Mixture.of(
            (_FITTED_SHARE, fitted), (1 - _FITTED_SHARE, defence)
        )

    def sift(self) -> None:
        """Sift the proposal, if that evens out the weights of points that the sieve never saw."""
        weights, d = self.weights, self.points.shape[1]
        useful = np.flatnonzero(weights > 1e-4 / len(weights))
        rest, held = useful[:-_HELD_OUT], useful[-_HELD_OUT:]
        if len(rest) < 2 * (d + 1) * (d + 2):  # four times the terms of a quadratic
            return
        sieve = Sieve(*self._parts, _FITTED_SHARE, self.points[rest], self.heights[rest], self.rng)

        def unevenness(candidate: Mixture | Sieve) -> float:
            logs = self.heights[held] - candidate.log_density(self.points[held])
            return float(np.cov(logs, aweights=weights[held], ddof=0))

        self.mixture = min((self.mixture, sieve), key=unevenness)

    def draw(self, count: int, advance: Callable[[int], None]) -> tuple[np.ndarray, ...]:
        """Return new points, the log density at each, and its excess over the proposal's."""
        points, heights = self.mixture.draw(count, self.rng), np.empty(count)
        for first in range(0, count, _AT_ONCE):
            heights[first : first + _AT_ONCE] = found = self.f(points[first : first + _AT_ONCE])
            advance(len(found))
        newest = self.mixture.log_density(points)
        earlier = [np.log(n) + mixture.log_density(points) for n, mixture in self._drawn]
        old = np.logaddexp(self._log_counts, np.log(count) + self.mixture.log_density(self.points))
        self._log_counts = np.append(old, logsumexp([*earlier, np.log(count) + newest], axis=0))
        self.points, self.heights = (
            np.vstack([self.points, points]),
            np.append(self.heights, heights),
        )
        self._drawn.append((count, self.mixture))
        return points, heights, heights - newest

    @property
    def weights(self) -> np.ndarray:
        """Return the pool's importance weights, against the mixture of all the proposals so far."""
        return softmax(self.heights - self._log_counts)

    def refit(self) -> None:
        """Fit the mixture to the pool, after a search from its heaviest point for a missed mode."""
        weights = self.weights
        top = self.points[weights.argmax()]
        nearest = self._nearest(top[None])[0]
        (found,) = run_together(self.f, [climb(top, nearest.root, 0.01, self.modes)])
        if found and found.is_smooth and not any(mode.is_same(found) for mode in self.modes):
            self.modes.append(found)
            self.stops = survey(self.f, [found], self.stops)

        weights = np.minimum(weights, len(weights) ** -0.5)  # so that no one point decides the fit
        effective, d = weights.sum() ** 2 / (weights @ weights), len(top)
        weights, heaviest = weights / weights.sum(), max(stop.log_mass for stop in self.stops)
        count = int(np.clip(effective // (2 * d * (d + 3)), 1, _MOST_PARTS))
        seeds = self.points[self.rng.choice(len(weights), count, p=weights)]
        modes = [mode.centre for mode in self.heavy_modes(heaviest)]
        seeds = np.array([*modes, *seeds[bool(modes) :]])
        parts = [
            StudentT(*pair, _FREEDOM[0])
            for pair in zip(seeds, (p.root for p in self._nearest(seeds)), strict=True)
        ]
        kept = weights > 1e-3 / len(weights)
        self._use(fit(parts, self.points[kept], effective * weights[kept]))

    def heavy_modes(self, heaviest: float) -> list[Peak]:
        return [mode for mode in self.modes if mode.is_smooth and mode.log_mass > heaviest - DEPTH]

    def _nearest(self, points: np.ndarray) -> list[StudentT]:
        """Return the part at a stop that best explains each point."""
        at_stops = self._at_stops(1.0)
        return [at_stops.parts[i] for i in at_stops.by_part(points).argmax(axis=0)]
