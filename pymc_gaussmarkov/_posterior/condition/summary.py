"""The posterior over all draws at each point, a stretch of points at a time."""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial
from numbers import Integral, Real
from typing import Any, NamedTuple

import numpy as np
from scipy.special import ndtri

from pymc_gaussmarkov._kernels.mixture import summarise_mixtures
from pymc_gaussmarkov._posterior.choose.query import Query
from pymc_gaussmarkov._posterior.condition.blocks import fill, run_tasks
from pymc_gaussmarkov._posterior.condition.draws import draw_reader
from pymc_gaussmarkov._posterior.condition.predictors import SideBySide
from pymc_gaussmarkov._posterior.condition.progress import Progress
from pymc_gaussmarkov._posterior.condition.resources import free_memory

_SUMMARY_NUMBERS = 2**24  # draws × points held at once, for two moments: 268 MB
_QUICKER = 4  # the progress bar takes the quantiles to be so many times quicker than conditioning


class Bands(NamedTuple):
    mean: np.ndarray
    within: np.ndarray  # the variance within draws
    between: np.ndarray  # and that of their means
    lower: np.ndarray  # (probabilities, points), as is upper
    upper: np.ndarray

    @property
    def sd(self) -> np.ndarray:
        return np.sqrt(self.within + self.between)


def check_probability(prob: Any) -> None:
    if not (isinstance(prob, Real) and 0 < float(prob) < 1):
        raise ValueError(f"prob is {prob!r}; pass a probability between 0 and 1, such as 0.9")


def check_most_draws(most: Any) -> None:
    if most is not None and (isinstance(most, bool) or not isinstance(most, Integral) or most < 1):
        raise ValueError(f"max_draws is {most!r}; pass a number of draws, or None for all of them")


def summarise(
    queries: Sequence[Query], probs: Sequence[float], progressbar: bool, most: int | None = None
) -> list[Bands]:
    """Summarise each query over at ``most`` so many draws, with an equal-tailed band for each
    probability.
    """
    trace, (readers, arrays) = queries[0].fitted.trace, zip(*map(draw_reader, queries), strict=True)
    draws, longest = min(trace.size, most or trace.size), max(query.size for query in queries)
    flat = [
        trace.flatten(of_query) if draws == trace.size else trace.thinned(of_query, draws)
        for of_query in arrays
    ]
    levels, weights = (1 - np.array(probs, dtype=float)) / 2, np.full(draws, 1 / draws)
    results = [np.empty((3 + 2 * len(probs), query.size)) for query in queries]
    # Each stretch of the variable's own rows costs as much as all of them, so they get more room.
    room = _SUMMARY_NUMBERS * (4 if all(query.targets.are_rows for query in queries) else 1)
    room = min(room, max(_SUMMARY_NUMBERS, free_memory() // 64))
    stretch = max(1, min(longest, room // draws // len(queries)))
    storage = np.empty(2 * draws * stretch * len(queries))

    def reduce(moments: np.ndarray, part: np.ndarray, start: int, stop: int) -> int:
        part[:, start:stop] = summarise_mixtures(
            moments[..., start:stop], weights, levels, ndtri(levels)
        )
        return draws * (stop - start) // _QUICKER

    work = draws * sum(query.size for query in queries)
    with Progress("Summarising ...", work + work // _QUICKER, progressbar) as bar:
        for first in range(0, longest, stretch):
            spans = {
                i: np.arange(first, min(first + stretch, q.size)) for i, q in enumerate(queries)
            }
            spans = {i: span for i, span in spans.items() if len(span)}
            asked = [queries[i].only(span) for i, span in spans.items()]
            predictor = SideBySide(
                asked, [readers[i] for i in spans], [len(flat[i]) for i in spans]
            )
            size, taken = predictor.points, [array for i in spans for array in flat[i]]
            moments = storage[: 2 * draws * size].reshape(2, draws, size)
            run_tasks(fill(predictor, moments, taken), bar, predictor)
            part, step = np.empty((len(results[0]), size)), max(8, 2**18 // draws)
            starts = range(0, size, step)
            run_tasks((partial(reduce, moments, part, i, min(i + step, size)) for i in starts), bar)
            for i, span in spans.items():
                results[i][:, span], part = np.hsplit(part, [len(span)])
    return [Bands(r[0], r[1], r[2], lower=r[3::2], upper=r[4::2]) for r in results]
