"""Independence Metropolis chains on a fixed proposal, and the checks that they must pass."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import xarray as xr

from pymc_gaussmarkov._posterior.weights import LARGEST_K, weigh
from pymc_gaussmarkov._sampler.proposal import Proposal
from pymc_gaussmarkov._sampler.target import UnsuitableError

_ROUNDS, _ROUND = 3, 300  # of fitting the proposal, and the points in one for up to five unknowns
_FEWEST_STEPS = 4000  # of all the chains together, or the checks could not tell
_EFFECTIVE_SHARE = 0.3  # of the draws, which thinning makes up
_MOST_THINNING = 6
_LARGEST_RHAT = 1.01
# A chain stays at a point for about its weight over the mean. One that holds over this share of all
# the weight may be the only sign of a region that the proposal neglects.
_LARGEST_SHARE = 0.01


class Chains(NamedTuple):
    points: np.ndarray  # (chain, draw, unknown)
    heights: np.ndarray
    has_moved: np.ndarray  # since the draw before


def _metropolis(excess: np.ndarray, uniforms: np.ndarray) -> np.ndarray:
    """Return which of the proposals a chain is at after each, if it starts at the first."""
    at, states = 0, np.empty(len(excess), dtype=int)
    for i, threshold in enumerate(excess - np.log(uniforms)):
        at = states[i] = i if threshold > excess[at] else at
    return states


def _diagnosed(points: np.ndarray) -> tuple[float, float]:
    """Return the largest R-hat, and the fewest effective draws in the bulk or the tails."""
    import arviz as az  # It imports Matplotlib, which importing this package must not.

    chains, draws, d = points.shape
    points = points if chains > 1 else points[0, : draws // 4 * 4].reshape(4, -1, d)
    draws_of = xr.Dataset({"x": (("chain", "draw", "unknown"), points)})
    sizes = [az.ess(draws_of, method=method).x.values for method in ("bulk", "tail")]
    return float(np.max(az.rhat(draws_of).x.values)), float(np.min(sizes))


def _run(
    proposal: Proposal, chains: int, draws: int, advance: Callable[[int], None]
) -> Chains | str:
    """Return chains that pass the checks, thinned as little as they can be, or else what failed."""
    rng, d = proposal.rng, proposal.points.shape[1]
    first = rng.choice(len(proposal.points), (chains, 1), p=proposal.weights)
    points, heights = proposal.points[first], proposal.heights[first]
    excess = heights - proposal.mixture.log_density(points[:, 0])[:, None]
    uniforms = np.ones((chains, 1))
    for thinning in range(1, _MOST_THINNING + 1):
        new = (*proposal.draw(chains * draws, advance), 1 - rng.random(chains * draws))
        points, heights, excess, uniforms = (
            np.concatenate([old, latest.reshape(chains, draws, *old.shape[2:])], axis=1)
            for old, latest in zip((points, heights, excess, uniforms), new, strict=True)
        )
        ratios = excess[:, 1:].ravel()
        if not np.isfinite(ratios).any():
            return "no proposal was possible"
        k, share = (
            weigh(ratios, np.arange(len(ratios))).pareto_k,
            1 / np.exp(ratios - ratios.max()).sum(),
        )
        if share > _LARGEST_SHARE or (k > LARGEST_K and share > _LARGEST_SHARE / 3):
            return f"its weights are poor (Pareto k is {k:.2f}, and one point has {share:.1%})"
        states = np.array([*map(_metropolis, excess, uniforms)])[:, ::thinning]
        index = np.arange(chains)[:, None], states[:, 1:]
        rhat, effective = _diagnosed(points[index].reshape(chains, draws, d))
        if rhat <= _LARGEST_RHAT and effective >= _EFFECTIVE_SHARE * chains * draws:
            return Chains(points[index], heights[index], np.diff(states) > 0)
        if effective * _MOST_THINNING < thinning * _EFFECTIVE_SHARE * chains * draws:
            break
    return f"its chains mix poorly (R-hat is {rhat:.3f}, with {effective:.0f} effective draws)"


def run_chains(
    proposal: Proposal, chains: int, draws: int, advance: Callable[[int], None]
) -> Chains:
    """Fit the proposal, and run the chains. If they fail a check, their points serve a refit."""
    size = int(_ROUND * max(1, proposal.points.shape[1] / 5) ** 1.5)
    for _ in range(_ROUNDS):
        proposal.draw(size, lambda _: None)
        if not np.isfinite(proposal.heights).any():
            raise UnsuitableError("no proposal was possible")
        proposal.refit()
    for _ in range(3):
        proposal.sift()
        found = _run(proposal, chains, max(draws, -(-_FEWEST_STEPS // chains)), advance)
        if isinstance(found, Chains):
            points, slopes = proposal.f.unwarped(found.points)
            found = found._replace(points=points, heights=found.heights - slopes.sum(axis=-1))
            return Chains(*(values[:, :draws] for values in found))
        proposal.refit()
    raise UnsuitableError(found)
