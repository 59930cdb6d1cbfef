"""A few weighted draws that stand for a whole trace.

A band is a smooth function of the unknowns. So it is much the same for any weighted draws that
have the trace's means of the low powers of those. Such a set of draws is a *design*.

Each is random and without bias, so the spread among several says how near their pool is.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from itertools import combinations_with_replacement
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri
from scipy.stats import rankdata

# A design has about a draw for each feature. Beyond so many unknowns, three designs would have most
# of a usual trace's draws, for monomials of degree 2 and of degree 3.
_MOST_UNKNOWNS, _MOST_CUBED = 20, 7
_FEWEST_DRAWS = 6  # for each feature, below which three designs have half of the draws
# The most unusual draws are in every design. A long forecast's variance may rest on them.
_OUTLIERS = 16
_DEPENDENT = 1e-8  # a direction with less than this share of the largest is rounding


class Design(NamedTuple):
    draws: np.ndarray  # their positions in the trace
    weights: np.ndarray

    @classmethod
    def equal(cls, draws: np.ndarray) -> Design:
        return cls(draws, np.full(len(draws), 1 / len(draws)))

    @classmethod
    def pooled(cls, designs: Sequence[Design]) -> Design:
        draws, weights = map(np.concatenate, zip(*designs, strict=True))
        draws, of_entry = np.unique(draws, return_inverse=True)
        return cls(draws, np.bincount(of_entry, weights) / len(designs))


def _orthonormal(columns: np.ndarray) -> np.ndarray:
    """Return columns with the same span, less their means, whose mean squares are 1."""
    scaled = columns / abs(columns).max(axis=0)
    basis, sizes, _ = np.linalg.svd(scaled - scaled.mean(axis=0), full_matrices=False)
    return np.sqrt(len(columns)) * basis[:, sizes > _DEPENDENT * sizes[0]]


def _features(unknowns: np.ndarray) -> np.ndarray:
    """Return monomials of the unknowns' normal scores, and the unknowns' own first two powers."""
    scores = _orthonormal(ndtri((rankdata(unknowns, axis=0) - 0.5) / len(unknowns)))
    factors = np.vstack([np.ones(len(scores)), scores.T])
    degree = 3 if scores.shape[1] <= _MOST_CUBED else 2
    monomials = np.prod(list(combinations_with_replacement(factors, degree))[1:], axis=1)
    centred = unknowns - np.median(unknowns, axis=0)
    return _orthonormal(np.hstack([monomials.T, centred, (centred / np.ptp(centred, axis=0)) ** 2]))


def _halved(features: np.ndarray, weights: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Return weights with the same sums of the features, of which no more than those are not zero.

    They move along one direction after another that changes no sum, until a weight reaches zero.
    Each way is taken with the chance that leaves their expectation as it was.
    """
    ways = np.linalg.qr(features, "complete").Q[:, features.shape[1] :].T
    while len(ways):
        way, ways = ways[0], ways[1:]
        rates = way / np.where(weights > 0, weights, np.inf)
        most, least = rates.max(), rates.min()
        emptied = rates.argmax() if rng.random() * (most - least) < most else rates.argmin()
        weights = np.maximum(weights - way / rates[emptied], 0.0)
        ways = ways - np.outer(ways[:, emptied] / way[emptied], way)
        weights[emptied] = ways[:, emptied] = 0.0
    return weights


def _thinned(features: np.ndarray, draws: np.ndarray, rng: np.random.Generator) -> Design:
    """Return a draw for each feature, with weights that keep its sum, and whose expectation is 1.

    The draws are dealt into twice as many lots, of which half are dropped, until few are left.
    """
    weights, size = np.ones(len(draws)), features.shape[1]
    while len(draws) > size:
        lots, totals = (
            np.arange(len(draws)) % (2 * size),
            np.zeros((min(2 * size, len(draws)), size)),
        )
        np.add.at(totals, lots, weights[:, None] * features[draws])
        weights = weights * _halved(totals, np.ones(len(totals)), rng)[lots]
        draws, weights = draws[weights > 0], weights[weights > 0]
    return Design(draws, weights)


def designs_for(arrays: Sequence[np.ndarray]) -> Iterator[Design]:
    """Yield independent designs without end, or none if the unknowns are too many for the draws.

    Each array has the draws of some unknowns along its first axis. The designs depend on no seed.
    """
    count, varying = len(arrays[0]), dict[bytes, np.ndarray]()
    for flat in (array.reshape(len(array), -1) for array in arrays):
        columns = np.flatnonzero((flat != flat[0]).any(axis=0))[: _MOST_UNKNOWNS + 1]
        varying |= {flat[:, i].tobytes(): flat[:, i].astype(float) for i in columns}
    if not 0 < len(varying) <= _MOST_UNKNOWNS:
        return
    if not np.isfinite(unknowns := np.column_stack(list(varying.values()))).all():
        return
    features, rng = _features(unknowns), np.random.default_rng(0)
    leverage = 1 + (features**2).sum(axis=1)
    outliers = np.unique(
        [*leverage.argsort()[-_OUTLIERS:], *unknowns.argmin(axis=0), *unknowns.argmax(axis=0)]
    )
    rest = np.setdiff1d(np.arange(count), outliers)
    features = np.column_stack([np.ones(count), features])
    while len(rest) > _FEWEST_DRAWS * features.shape[1]:
        draws, weights = _thinned(features, rng.permutation(rest), rng)
        yield Design(np.append(outliers, draws), np.append(np.ones(len(outliers)), weights) / count)
