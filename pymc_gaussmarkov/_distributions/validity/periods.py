"""Warnings for the parts of a season that regular x cannot show."""

from __future__ import annotations

from collections.abc import Collection, Iterator
from typing import Any

import numpy as np

from pymc_gaussmarkov._inputs.grid import UNEVEN, grid_of
from pymc_gaussmarkov._processes.base import Process
from pymc_gaussmarkov._processes.oscillator import DampedOscillator
from pymc_gaussmarkov._processes.seasonal import Repeating
from pymc_gaussmarkov._support.graphs import typical_values
from pymc_gaussmarkov._support.notices import warn
from pymc_gaussmarkov._terms.spec import Spec


def periods_of(process: Process) -> Iterator[tuple[Any, float]]:
    """Yield each part of the process that has a period, with a typical value of that."""
    for leaf in process._leaves:
        if isinstance(leaf, Repeating | DampedOscillator):
            periods = typical_values([leaf.period])
            if periods is not None and np.all(periods[0] > 0):
                yield leaf, float(periods[0].min())


def warn_of_aliasing(process: Process, x: np.ndarray) -> None:
    for leaf, period in periods_of(process):
        if isinstance(leaf, Repeating) and (grid := grid_of(x)):
            _warn_of_aliasing(leaf, period / grid.step, grid.slack)


def _warn_of_aliasing(leaf: Repeating, steps: float, slack: float) -> None:
    orders, found = leaf._notable_orders(), f"x is regular, with {steps:.4g} steps to a period"
    if steps < 2 * (1 - slack):
        warn(
            f"period of {leaf._label} is too short to be seen, for {found}. It is in the units of "
            "x (for dates, those of time_unit), and is not a number of steps"
        )
    elif len(aliased := orders[orders > (1 + slack) * steps / 2]):
        warn(
            f"harmonics of {leaf._label} includes {aliased.min():.0f}, but {found}. At the rows, a "
            "harmonic beyond half that number is the same wave as a slower one; keep harmonics to "
            f"at most {int((1 + slack) * steps / 2)}"
        )


def half_seen_harmonics(process: Process, x: np.ndarray | None) -> dict[str | None, int]:
    """Return, by the season's name, any harmonic at half the rate of a regular x.

    No row shows such a harmonic's sine.
    """
    seasons = [(t.name, *found) for t in process._terms for found in periods_of(t)]
    if not seasons or x is None or (grid := grid_of(x)) is None:
        return {}
    return {
        name: int(order)
        for name, leaf, period in seasons
        for order in (leaf._notable_orders() if isinstance(leaf, Repeating) else ())
        if abs(2 * order * grid.step / period - 1) <= grid.slack
    }


def warn_between_steps(spec: Spec, names: Collection[Any], x: np.ndarray, new: np.ndarray) -> None:
    """Warn of new points at which one of the named seasons has a sine that no row shows."""
    orders = [order for name, order in spec.half_seen.items() if name in names]
    if not orders or (grid := grid_of(x)) is None:
        return
    x = np.unique(x)
    counts = (new - x[np.maximum(np.searchsorted(x, new, side="right") - 1, 0)]) / grid.step
    if len(between := new[abs(counts - np.round(counts)) > UNEVEN]):
        warn(
            f"x has {spec.axis.show(between[0])}, which lies between the steps of the data. They "
            f"show only half of the season's harmonic {orders[0]}, so the band there is as wide as "
            "its prior; ask for whole steps, or leave that harmonic out"
        )
