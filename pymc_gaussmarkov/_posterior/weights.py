"""Importance weights on posterior draws, and whether they can be trusted."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy.special import logsumexp

from pymc_gaussmarkov._support.compat import smoothed_weights

LARGEST_K = 0.7
FEWEST_DRAWS = 30  # PSIS fits its tail to a fifth of them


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


def weigh(log_ratios: np.ndarray) -> Weights:
    """Smooth log importance ratios by PSIS. Equal ratios are taken to be of the same draw."""
    raw, of_draw, counts = np.unique(log_ratios, return_inverse=True, return_counts=True)
    raw = raw - logsumexp(raw, b=counts)
    shares, smoothed, k = counts * np.exp(raw), raw, np.inf
    # Smoothing would hide a draw that has most of the weight.
    if len(raw) >= FEWEST_DRAWS and shares.max() < 0.5:
        with np.errstate(all="ignore"):
            smoothed, k = smoothed_weights(raw)
        if not (np.isfinite(k) and np.isfinite(smoothed).all()):
            smoothed, k = raw, np.inf
    smoothed = smoothed - logsumexp(smoothed, b=counts)
    effective = 1 / max(shares @ shares, np.sum((counts * np.exp(smoothed)) ** 2))
    return Weights(smoothed[of_draw], k, len(raw), float(effective))
