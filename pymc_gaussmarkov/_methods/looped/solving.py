"""Rows without noise that other rows fix, by their loadings or as points of a season.

The filter then solves for those terms, and each solution magnifies the rounding of the last.
So y's rounding counts as noise there, and the rows that are left over correct it. Those are the
rows whose variance is all noise. They add nothing to a density, as a repeat adds nothing.
"""

from __future__ import annotations

from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.gradient import disconnected_grad
from pytensor.graph import Variable

from pymc_gaussmarkov._terms.terms import Traced

# As shares of y's spread and of its size. Less would be magnified along a chain of such rows, and
# more would show in the promised 1e-8.
_OF_SPREAD, _OF_SIZE = 1e-11, 1e-15

# A row that misses by so many standard deviations even then contradicts the others.
_CONTRADICTION = 1e3

# The noise's share of a row's variance is 0 or 1, to within this. Otherwise, as when ties slowly
# pin down a long season, it is not clear which rows are the free ones.
_CLEAR = 1e-6

WIDER = 4.0  # a second filter has so many times that variance


def rounding(y: Any) -> Any:
    """A variance for each series along the last axis. This and the next take arrays too."""
    xp: Any = pt if isinstance(y, Variable) else np
    seen = ~xp.isnan(y)
    count, y = xp.maximum(seen.sum(axis=-1, keepdims=True), 1), xp.where(seen, y, 0.0)
    apart = seen * (y - y.sum(axis=-1, keepdims=True) / count)
    return ((_OF_SPREAD * apart) ** 2 + (_OF_SIZE * y) ** 2).sum(axis=-1, keepdims=True) / count


def without_solved(error: Any, variance: Any, wider: Any) -> tuple[Any, Any]:
    """Those rows get no variance; and no error, unless they contradict the others."""
    xp: Any = pt if isinstance(error, Variable) else np
    is_solved = wider > WIDER**0.5 * variance
    agrees = is_solved & (error**2 <= _CONTRADICTION**2 * variance)
    return xp.where(agrees, 0.0, error), xp.where(is_solved, 0.0, variance)


def is_possible(logp: Any, rows: Any) -> Any:
    """Of a log density with y's rounding as noise."""
    return logp > -0.5 * _CONTRADICTION**2 * rows


def on_the_support(every: Any, free: Any, variance: Any, wider: Any, floor: Any) -> Any:
    """The log density of the ``free`` rows, or else that of ``every`` row, less the noise's spikes.

    The second is the density of a singular normal. They differ by a constant.
    """
    growth = pt.switch(variance > 0, wider, 1.0) / pt.switch(variance > 0, variance, 1.0)
    share = disconnected_grad(pt.log(growth) / np.log(WIDER))
    is_unclear = (abs(share - pt.round(share)) > _CLEAR).any(axis=-1, keepdims=True)
    count = pt.round(share.sum(axis=-1, keepdims=True))
    spikes = -0.5 * count * pt.log(2 * np.pi * pt.switch(floor > 0, floor, 1.0))
    return pt.switch(is_unclear & (free > -np.inf), every - spikes, free)


def can_solve(process: Traced) -> bool:
    """Whether it has terms that a long chain of rows might solve for: loaded ones, or harmonics."""
    if process.unrolls:
        return process.size > 1 and all(term.space.is_still for term in process.terms)
    waves = (term.copies > 1 or (term.space.is_still and term.size > 1) for term in process.terms)
    return bool(process.loaded) or any(waves)
