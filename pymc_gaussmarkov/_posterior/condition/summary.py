"""The posterior over all draws at each point, a stretch of points at a time."""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
from scipy.special import ndtri

from pymc_gaussmarkov._posterior.choose.query import Query
from pymc_gaussmarkov._posterior.condition import mixture
from pymc_gaussmarkov._posterior.condition.blocks import fill, run_tasks
from pymc_gaussmarkov._posterior.condition.draws import draw_reader
from pymc_gaussmarkov._posterior.condition.predictors import PathMoments
from pymc_gaussmarkov._posterior.condition.progress import Progress

_SUMMARY_NUMBERS = 2**24  # draws × points held at once, for two moments: 268 MB


class Summary(NamedTuple):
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


def summarise(query: Query, probs: Sequence[float], progressbar: bool) -> Summary:
    """With an equal-tailed band for each probability."""
    (reader, arrays), trace = draw_reader(query), query.fitted.trace
    draws, points, flat = trace.size, query.size, trace.flatten(arrays)
    levels = (1 - np.array(probs, dtype=float)) / 2
    result = np.empty((3 + 2 * len(probs), points))
    stretch = max(1, min(points, _SUMMARY_NUMBERS // draws))
    storage = np.empty(2 * draws * stretch)

    def reduce(moments: np.ndarray, part: np.ndarray, start: int, stop: int) -> int:
        mixture.summarise(moments, levels, ndtri(levels), part, start, stop)
        return draws * (stop - start)

    with Progress("Summarising ...", 2 * draws * points, progressbar) as bar:
        for first in range(0, points, stretch):
            size = min(stretch, points - first)
            predictor = PathMoments(query.only(np.arange(first, first + size)), reader)
            moments = storage[: 2 * draws * size].reshape(2, draws, size)
            run_tasks(fill(predictor, moments, flat), bar, threaded=predictor.threaded)
            part, step = np.empty((len(result), size)), max(8, 2**18 // draws)
            starts = range(0, size, step)
            run_tasks((partial(reduce, moments, part, i, min(i + step, size)) for i in starts), bar)
            result[:, first : first + size] = part
    mean, within, between = result[:3]
    return Summary(mean, within, between, lower=result[3::2], upper=result[4::2])
