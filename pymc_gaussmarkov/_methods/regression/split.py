"""Which terms leave the filter, and the unknowns that they become."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from pymc_gaussmarkov._inputs.terms import ALL_GROUPS
from pymc_gaussmarkov._terms.terms import Term, Traced


class Split(NamedTuple):
    """The regressed terms. Those that move are shared. With none, the filter has them all."""

    regressed: tuple[int, ...] = ()
    apart: bool = False  # they are each group's own, and each group has a regression to itself


class Sites(NamedTuple):
    """Moving terms with the same levels and loading, and the distinct places of their sum."""

    members: list[int]  # their positions in the process
    loading: str | None
    x: np.ndarray
    series: np.ndarray
    of_row: np.ndarray


def distinct_places(x: np.ndarray, series: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The x and the series of each distinct pair, in order; and each row's position among them."""
    places, of_row = np.unique(series + 1j * x, return_inverse=True)
    return places.imag + 0.0, places.real.astype(np.int64), of_row


def find_sites(process: Traced, split: Split, x: np.ndarray, group: np.ndarray) -> Iterator[Sites]:
    alike: dict[Any, list[int]] = {}
    for i in split.regressed:
        if not (term := process.terms[i]).space.is_still:
            loading = term.name if term.name in process.loaded else None
            alike.setdefault((term.levels, loading), []).append(i)
    for (_, loading), members in alike.items():
        yield Sites(members, loading, *distinct_places(x, process.terms[members[0]].series(group)))


def has_one_path(process: Traced, term: Term) -> bool:
    """Whatever the rows are."""
    return term.levels == ALL_GROUPS or not process.is_panel
