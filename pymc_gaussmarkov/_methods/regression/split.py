"""Which terms leave the filter, and the unknowns that they become."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from pymc_gaussmarkov._inputs.terms import ALL_GROUPS
from pymc_gaussmarkov._terms.terms import Term, TermSum
from pymc_gaussmarkov._terms.values import Rows


class Split(NamedTuple):
    """Which terms are regressed.

    Those of them that move are shared or have an axis of their own, and the filter keeps all the
    others.
    """

    regressed: tuple[int, ...] = ()
    apart: bool = False  # they are each group's own, and each group has a regression to itself


class Knots(NamedTuple):
    """Moving terms with the same levels, loading and axis, and the distinct x of their sum."""

    members: list[int]  # their positions in the process
    loading: str | None
    axis: str | None
    x: np.ndarray
    series: np.ndarray
    of_row: np.ndarray


def distinct_knots(x: np.ndarray, series: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the x and the series of each distinct pair, in order; and each row's position among
    them.
    """
    pairs, of_row = np.unique(series + 1j * x, return_inverse=True)
    return pairs.imag + 0.0, pairs.real.astype(np.int64), of_row


def find_knots(process: TermSum, split: Split, rows: Rows) -> Iterator[Knots]:
    alike: dict[Any, list[int]] = {}
    for i in split.regressed:
        if not (term := process.terms[i]).space.is_static:
            loading = term.name if term.name in process.loaded else None
            alike.setdefault((term.levels, loading, term.axis), []).append(i)
    for (_, loading, axis), members in alike.items():
        series = process.terms[members[0]].series(rows.group)
        yield Knots(members, loading, axis, *distinct_knots(rows.along(axis), series))


def has_one_path(process: TermSum, term: Term) -> bool:
    """Return whether the term has a single path, whatever the rows are."""
    return term.levels == ALL_GROUPS or not process.is_panel


def needs_fixed_rows(process: TermSum, split: Split) -> bool:
    terms = (process.terms[i] for i in split.regressed)
    return not all(
        t.space.is_static and has_one_path(process, t) and not (t.is_packed or t.axis)
        for t in terms
    )
