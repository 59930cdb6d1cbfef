"""Which exact method serves a model. They give the same answers, at different costs."""

from __future__ import annotations

from collections.abc import Iterator
from enum import Enum, auto
from typing import Any, NamedTuple

import numpy as np

from pymc_gaussmarkov._methods.looped.arrangement import Arrangement
from pymc_gaussmarkov._processes.seasonal import MOST_STATES
from pymc_gaussmarkov._terms.terms import Traced

# The pooled route factors a matrix of sites × sites, and holds several of sites × rows.
MOST_SITES, MOST_SITES_TIMES_ROWS = 2_000, 50_000_000


class Route(Enum):
    UNROLLED = auto()  # a small state, in one sweep
    LOOPED = auto()  # any state; with shared terms, one joint state for all the groups
    POOLED = auto()  # given the shared paths at their distinct x, groups are independent


class Sites(NamedTuple):
    """Shared terms with the same levels and loading, and the distinct places of their sum."""

    members: list[int]  # their positions in the process
    process: Traced  # as a panel of its levels, without the loading
    loading: str | None
    x: np.ndarray
    series: np.ndarray
    of_row: np.ndarray


def own_terms(process: Traced) -> list[int]:
    return [i for i, term in enumerate(process.terms) if term.levels is None]


def distinct_places(x: np.ndarray, series: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The x and the series of each distinct pair, in order; and each row's position among them."""
    places, of_row = np.unique(series + 1j * x, return_inverse=True)
    return places.imag + 0.0, places.real.astype(np.int64), of_row


def find_sites(process: Traced, x: np.ndarray, group: np.ndarray) -> Iterator[Sites]:
    alike: dict[Any, list[int]] = {}
    for i, term in enumerate(process.terms):
        if term.levels is not None:
            loading = term.name if term.name in process.loaded else None
            alike.setdefault((term.levels, loading), []).append(i)
    for (_, loading), members in alike.items():
        series = process.terms[members[0]].series(group)
        part = process.part(members, loaded=False)
        yield Sites(members, part, loading, *distinct_places(x, series))


def choose_route(
    process: Traced,
    x: np.ndarray | None,
    group: Any,
    obstacle: str | None,
    *,
    noisy: bool = True,
    joint_groups: np.ndarray | None = None,
) -> Route:
    """``obstacle`` says why the pooled route is closed, if it is. x is None if it is random.

    ``joint_groups`` has the groups of any new points too.
    """
    if not process.is_shared:
        return Route.UNROLLED if process.unrolls else Route.LOOPED
    size = Arrangement(process, group if joint_groups is None else joint_groups).size
    costs: dict[Route, float] = {}
    rows = 1 if x is None else len(x)
    # Nanoseconds for a gradient, roughly. Without noise the loops take the factored form.
    if size <= MOST_STATES:
        costs[Route.LOOPED] = rows * (300 + size**2 * (2 if noisy else 15 + size))
    own = sum(process.terms[i].size for i in own_terms(process))
    if x is None or not isinstance(group, np.ndarray):
        obstacle = "x and group are not fixed"
    elif own and obstacle is None:
        sites = list(find_sites(process, x, group))
        count = sum(len(part.x) for part in sites)
        if count <= MOST_SITES and count * rows <= MOST_SITES_TIMES_ROWS:
            roots = sum(40 * (len(part.x) * part.process.size) ** 2 for part in sites)
            whitening = rows * count * (20 * own + count / 6)
            costs[Route.POOLED] = 60_000 + roots + whitening + count**3 / 8
        obstacle = (
            f"the shared paths have {count:,} distinct places for {rows:,} rows (the limits are "
            f"{MOST_SITES:,} places, and {MOST_SITES_TIMES_ROWS:,} for places × rows)"
        )
    if not costs:
        raise ValueError(
            f"shared makes too large a model: one state for all the groups would have {size:,} "
            f"entries (the limit is {MOST_STATES}), and the groups cannot be taken one by one "
            f"either, because {obstacle or 'they have no term of their own'}. Round x to fewer "
            "distinct values, or sample the shared path with gm.GaussMarkov and pass it as offset="
        )
    return _cheapest(costs)


def _cheapest(costs: dict[Route, float]) -> Route:
    return min(costs, key=costs.__getitem__)
