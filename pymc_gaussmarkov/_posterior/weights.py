"""Importance weights on posterior draws, and whether they can be trusted."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy.special import logsumexp

from pymc_gaussmarkov._support.compat import smoothed_weights

LARGEST_K = 0.7
FEWEST_DRAWS = 30  # PSIS fits its tail to a fifth of them
_FLAT = 1e-6  # log ratios that are closer than this differ only by rounding


def limit_on_k(draws: int) -> float:
    """Return ArviZ's limit on Pareto's k, which is lower for few draws."""
    return min(1 - 1 / np.log10(max(draws, FEWEST_DRAWS)), LARGEST_K)


class Weights(NamedTuple):
    """Normalised log weights. Draws that are tied, as in a stuck chain, count as one."""

    logs: np.ndarray
    pareto_k: float  # infinite if the tail is too short or too heavy to fit
    distinct: int  # draws
    effective: float  # the effective number of those

    @property
    def are_poor(self) -> bool:
        return self.pareto_k > limit_on_k(self.distinct) or self.effective < FEWEST_DRAWS


def weigh(log_ratios: np.ndarray, labels: np.ndarray | None = None) -> Weights:
    """Smooth log importance ratios by PSIS.

    Equal ``labels`` mark copies of one draw. Without them, equal ratios are taken to.
    """
    same = log_ratios if labels is None else labels
    _, firsts, of_draw, counts = np.unique(same, True, True, True)
    raw = log_ratios[firsts] - logsumexp(log_ratios[firsts], b=counts)
    shares, smoothed, k = counts * np.exp(raw), raw, np.inf
    if labels is not None and np.sum(raw > raw.max() - _FLAT) >= min(
        FEWEST_DRAWS, 0.2 * len(raw) + 1
    ):
        k = 0.0  # they have no tail, as when nothing has changed, or only a discrete prior has
    elif (is_possible := raw > -np.inf).sum() >= FEWEST_DRAWS and shares.max() < 0.5:
        smoothed = raw.copy()  # smoothing would have hidden a draw that has most of the weight
        with np.errstate(all="ignore"):
            smoothed[is_possible], k = smoothed_weights(raw[is_possible])
        if not (np.isfinite(k) and np.isfinite(smoothed[is_possible]).all()):
            smoothed, k = raw, np.inf
    smoothed = smoothed - logsumexp(smoothed, b=counts)
    effective = 1 / max(shares @ shares, np.sum((counts * np.exp(smoothed)) ** 2))
    return Weights(smoothed[of_draw], k, len(raw), float(effective))
