"""The posterior over all draws at each point, a stretch of points at a time."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial
from itertools import chain, islice
from numbers import Integral, Real
from typing import Any, NamedTuple

import numpy as np
from scipy.special import ndtri, stdtrit

from pymc_gaussmarkov._kernels.mixture import summarise_mixtures
from pymc_gaussmarkov._posterior.choose.query import Query
from pymc_gaussmarkov._posterior.condition.blocks import fill, run_tasks
from pymc_gaussmarkov._posterior.condition.designs import Design, designs_for
from pymc_gaussmarkov._posterior.condition.draws import DrawReader, draw_reader
from pymc_gaussmarkov._posterior.condition.predictors import SideBySide
from pymc_gaussmarkov._posterior.condition.progress import Progress
from pymc_gaussmarkov._posterior.condition.resources import free_memory, one_blas_thread

_SUMMARY_NUMBERS = 2**24  # draws × points held at once, for two moments: 268 MB
_QUICKER = 4  # the progress bar takes the quantiles to be so many times quicker than conditioning

_SMALL_JOB = 2**21  # draws × rows × states, for which all the draws take a tenth of a second
# Few draws serve once every result is within so many standard deviations of that of all the draws,
# with this one-sided confidence, which keeps the promised 0.05. Two designs might agree by chance.
_TOLERANCE, _CONFIDENCE = 0.04, 0.99
_FEWEST_DESIGNS, _MOST_DESIGNS = 3, 64
# A row without noise is known, and its standard deviation is only rounding. These shares of its
# mean and of the path's range then stand in for that.
_OF_MEAN, _OF_RANGE = 1e-10, 1e-7


class Bands(NamedTuple):
    mean: np.ndarray
    within: np.ndarray  # the variance within draws
    between: np.ndarray  # and that of their means
    lower: np.ndarray  # (probabilities, points), as is upper
    upper: np.ndarray
    draws: int  # how many they are from

    @property
    def sd(self) -> np.ndarray:
        return np.sqrt(self.within + self.between)


def check_probability(prob: Any) -> None:
    if not (isinstance(prob, Real) and 0 < float(prob) < 1):
        raise ValueError(f"prob is {prob!r}; pass a probability between 0 and 1, such as 0.9")


def check_most_draws(most: Any, *words: str) -> None:
    is_count = isinstance(most, Integral) and not isinstance(most, bool) and int(most) > 0
    if not (most is None or is_count or (isinstance(most, str) and most in words)):
        choices = ", ".join([*map(repr, words), "a number of draws"])
        raise ValueError(f"max_draws is {most!r}; pass {choices}, or None for all of them")


def summarise(
    queries: Sequence[Query],
    probs: Sequence[float],
    progressbar: bool,
    most: int | str | None = "auto",
) -> list[Bands]:
    """Summarise each query, with an equal-tailed band for each probability.

    It takes at ``most`` so many evenly spaced draws, or all, or by default as few as will serve.
    """
    fitted, (readers, arrays) = queries[0].fitted, zip(*map(draw_reader, queries), strict=True)
    trace, summary = fitted.trace, partial(_summarise, queries, readers, probs, progressbar)
    if not isinstance(most, str) and most is not None and most < trace.size:
        thinned = [trace.thinned(of_query, most) for of_query in arrays]
        return summary(thinned, [Design.equal(np.arange(most))])[0]
    flat = [trace.flatten(of_query) for of_query in arrays]
    rows = fitted.rows.size + max(query.size for query in queries)
    if most == "auto" and any(flat) and trace.size * rows * fitted.spec.process.size > _SMALL_JOB:
        with one_blas_thread():
            found = _from_few_draws(partial(summary, flat), [*chain(*flat)])
        if found is not None:
            return found
    return summary(flat, [Design.equal(np.arange(trace.size))])[0]


def _from_few_draws(
    summary: Callable[[Sequence[Design]], list[list[Bands]]], unknowns: Sequence[np.ndarray]
) -> list[Bands] | None:
    """Pool designs until their spread shows that the pool is near enough to all the draws.

    Return None where that would take over half of the draws.
    """
    source, designs, count = designs_for(unknowns), list[Design](), _FEWEST_DESIGNS
    while designs := [*designs, *islice(source, count - len(designs))]:
        if len((pool := Design.pooled(designs)).draws) > len(unknowns[0]) / 2:
            break
        pooled, *each = summary([pool, *designs])
        spread = max(map(_spread, pooled, zip(*each, strict=True)))
        counts = np.arange(count, _MOST_DESIGNS + 1)
        enough = counts[spread * stdtrit(counts - 1, _CONFIDENCE) <= _TOLERANCE * np.sqrt(counts)]
        if count in enough:
            return pooled
        if not len(enough):
            break
        count = min(max(enough[0], 2 * count), _MOST_DESIGNS)
    return None


def _spread(pooled: Bands, each: Sequence[Bands]) -> float:
    """Return the largest standard deviation among designs of any result, in its point's own."""
    results = np.array([np.vstack([one.mean, one.sd, one.lower, one.upper]) for one in each])
    rounding = _OF_MEAN * abs(pooled.mean) + _OF_RANGE * np.ptp(np.nan_to_num(pooled.mean))
    scale = pooled.sd + rounding + np.finfo(float).tiny
    return float(np.nanmax(results.std(axis=0, ddof=1) / scale, initial=0.0))


def _summarise(
    queries: Sequence[Query],
    readers: Sequence[DrawReader],
    probs: Sequence[float],
    progressbar: bool,
    flat: Sequence[Sequence[np.ndarray]],
    designs: Sequence[Design],
) -> list[list[Bands]]:
    """Return each query's bands for each design. The first design has the draws of them all."""
    chosen, longest = designs[0].draws, max(query.size for query in queries)
    flat = [[v if len(v) == len(chosen) else v[chosen] for v in of_query] for of_query in flat]
    picks: list[Any] = [
        slice(None),
        *(np.searchsorted(chosen, design.draws) for design in designs[1:]),
    ]
    draws, levels = len(chosen), (1 - np.array(probs, dtype=float)) / 2
    results = [np.empty((len(designs), 3 + 2 * len(probs), query.size)) for query in queries]
    # Each stretch of the variable's own rows costs as much as all of them, so they get more room.
    room = _SUMMARY_NUMBERS * (4 if all(query.targets.are_rows for query in queries) else 1)
    room = min(room, max(_SUMMARY_NUMBERS, free_memory() // 64))
    stretch = max(1, min(longest, room // draws // len(queries)))
    storage = np.empty(2 * draws * stretch * len(queries))

    def reduce(moments: np.ndarray, part: np.ndarray, start: int, stop: int) -> int:
        for of_design, pick, design in zip(part, picks, designs, strict=True):
            of_design[:, start:stop] = summarise_mixtures(
                moments[:, pick, start:stop], design.weights, levels, ndtri(levels)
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
            part, step = np.empty((*results[0].shape[:2], size)), max(8, 2**16 // draws)
            starts = range(0, size, step)
            run_tasks((partial(reduce, moments, part, i, min(i + step, size)) for i in starts), bar)
            for i, span in spans.items():
                results[i][..., span], part = np.split(part, [len(span)], axis=-1)
    return [
        [Bands(r[0], r[1], r[2], lower=r[3::2], upper=r[4::2], draws=draws) for r in of_design]
        for of_design in zip(*results, strict=True)
    ]
