"""The evidence of jumps and a backtest's forecasts, from the gains of either filter."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pandas as pd

from pymc_gaussmarkov._kernels.compiling import (
    Kernel,
)
from pymc_gaussmarkov._kernels.gains import forecast_errors, jump_scores
from pymc_gaussmarkov._methods.filter import Innovations
from pymc_gaussmarkov._terms.order import Order


class Windows(NamedTuple):
    """The rows to forecast, by cutoff. Each window has all the rows of a span of x after it."""

    passed: np.ndarray  # for each of the variable's rows, how many cutoffs lie before it
    rows: np.ndarray
    cutoff: np.ndarray  # of each of those
    cutoffs: int  # how many

    def later(self, by_row: np.ndarray) -> np.ndarray:
        """Return the sum over the rows after each cutoff, ``(draws, cutoffs)``."""
        totals = [np.bincount(self.passed, densities, self.cutoffs + 1) for densities in by_row]
        return np.cumsum(np.array(totals)[:, :0:-1], axis=1)[:, ::-1]


def _run(
    kernel: Kernel, system: Innovations, V: np.ndarray, rows: np.ndarray, *more: int
) -> np.ndarray:
    return kernel(system.lines, V, system.entries, system.places, rows, [system.size, *more])


class Gains:
    """Runs the kernels that read a filter's gains.

    Its series are the families, and results are in the user's order.

    Each method takes one draw's system, and innovations ``(rows, columns)`` in the filter's order.
    """

    def __init__(self, order: Order, group: np.ndarray) -> None:
        n = len(group)
        self.rank, family = order.rank, order.series[:n]
        ranks = pd.Series(group[order.index[:n]]).groupby(family).rank(method="dense")
        self.rows = np.stack([family, ranks.to_numpy(np.int64) - 1])
        self.groups = int(ranks.max())

    def jumps(self, system: Innovations, V: np.ndarray) -> np.ndarray:
        return _run(jump_scores, system, V, self.rows, self.groups)[:, self.rank]

    def ahead(self, windows: Windows) -> Callable[[Innovations, np.ndarray], np.ndarray]:
        positions = self.rank[windows.rows]
        order = np.lexsort((positions, windows.cutoff))
        runs = self.rows[0, positions] * windows.cutoffs + windows.cutoff
        rows, back = np.stack([positions, runs])[:, order], np.argsort(order)
        return lambda system, V: _run(forecast_errors, system, V, rows)[back]

    def one_window(self, system: Innovations, V: np.ndarray, positions: np.ndarray) -> np.ndarray:
        """Forecast one window, given its sorted positions and the innovations at only those."""
        of_window = system._replace(
            lines=system.lines[:, positions], places=system.places[:, positions]
        )
        return _run(
            forecast_errors, of_window, V, np.stack([np.arange(len(V)), self.rows[0, positions]])
        )
