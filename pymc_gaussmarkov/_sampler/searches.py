"""Searches of a density that take their steps together, so that its points come in batches.

A search is a generator. It yields points, is sent the log density at each, and returns its result.
"""

from __future__ import annotations

from collections.abc import Callable, Generator, Iterable
from typing import Any, TypeAlias, TypeVar

import numpy as np

Result = TypeVar("Result")
LogDensity: TypeAlias = Callable[[np.ndarray], np.ndarray]  # of points, (count, unknowns)
Search: TypeAlias = Generator[np.ndarray, np.ndarray, Result]


def height(point: np.ndarray) -> Search[float]:
    (value,) = yield point[None]
    return float(value)


def run_together(f: LogDensity, searches: Iterable[Search[Result]]) -> list[Result]:
    """Run the searches to their ends, and return their results in order."""
    running, results = dict(enumerate(searches)), {}
    answers: dict[int, Any] = dict.fromkeys(running)
    while answers:
        asked = {}
        for i, answer in answers.items():
            try:
                asked[i] = running[i].send(answer)
            except StopIteration as end:
                results[i] = end.value
        ends = np.cumsum([*map(len, asked.values())])
        values = np.split(f(np.vstack([*asked.values()])), ends[:-1]) if asked else []
        answers = dict(zip(asked, values, strict=True))
    return [results[i] for i in running]
