"""The sizes of the data, to which default priors are scaled."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

# How many times the data's spread a start or a coefficient may be. At 10 a prior has a hundredth
# of one row's weight. On a log or a logit, wider ones would overflow before they fitted anything.
_WIDE, _WIDE_LATENT_START, _WIDE_LATENT_COEFFICIENT = 10.0, 5.0, 2.5


@dataclass(frozen=True)
class Scales:
    """Sizes along x and y, from the rows that have a y. A latent path is on a log or a logit."""

    x: np.ndarray
    group: np.ndarray
    y: np.ndarray | None  # None for a latent path
    latent_level: float = 0.0

    @cached_property
    def _cells(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return each row's cell, which is its group and x, the gaps between cells, and which of
        those lie within a group.
        """
        cells, of_row = np.unique(self.group + 1j * self.x, return_inverse=True)
        return of_row, np.diff(cells.imag), np.diff(cells.real) == 0

    @cached_property
    def span(self) -> float:
        return float(np.ptp(self.x)) or 1.0

    @cached_property
    def gap(self) -> float:
        """Return the usual distance between a group's neighbouring x."""
        _, gaps, is_within = self._cells
        gaps = gaps[is_within] if is_within.any() else np.diff(np.unique(self.x))
        return float(np.median(gaps)) if len(gaps) else 1.0

    @property
    def length(self) -> float:
        """Return the length that is midway, on a log scale, between the gap and the span."""
        return float(np.sqrt(self.gap * self.span))

    @property
    def log_length_spread(self) -> float:
        """Return the spread of a log length, 95% of which lies between the gap and the span."""
        return max(float(np.log(self.span / self.gap)) / 4, 0.5)

    @cached_property
    def level(self) -> float:
        return self.latent_level if self.y is None else float(self._varying_y.mean())

    @cached_property
    def spread(self) -> float:
        return 1.0 if self.y is None else float(self._varying_y.std())

    @cached_property
    def change(self) -> float:
        """Return the root mean square difference between a group's neighbouring rows."""
        if self.y is None:  # a walk with such steps moves by 1 over the middling length
            return float(np.sqrt(self.gap / self.length))
        (of_row, _, is_within), y = self._cells, self._varying_y - self.level
        means = np.bincount(of_row, y) / np.bincount(of_row)
        between = np.sum(np.diff(means)[is_within] ** 2) / max(is_within.sum(), 1)
        tied = np.sum((y - means[of_row]) ** 2) / max(len(y) - len(means), 1)
        found = float(np.sqrt(between + 2 * tied))
        return found if found > 1e-12 * self.spread else self.spread

    @property
    def wide_start(self) -> float:
        return _WIDE_LATENT_START if self.y is None else _WIDE * self.spread

    @property
    def wide_coefficient(self) -> float:
        return _WIDE_LATENT_COEFFICIENT if self.y is None else _WIDE * self.spread

    @property
    def _varying_y(self) -> np.ndarray:
        if self.y is None or not len(self.y) or not np.ptp(self.y):
            raise ValueError(
                "a prior that is left out is scaled to the observed values, but there are not two "
                "that differ; pass such data as observed=, or state every scale, start and noise"
            )
        return self.y


def column_spreads(columns: np.ndarray) -> np.ndarray:
    """Return how much each column of a loading varies.

    That is the step of a dummy, the size of a constant, and otherwise the standard deviation.
    """
    low, high = columns.min(axis=0), columns.max(axis=0)
    is_dummy = np.all((columns == low) | (columns == high), axis=0)
    spreads = np.where(is_dummy, high - low, columns.std(axis=0))
    return np.where(spreads > 0, spreads, np.where(low == 0, 1.0, abs(low)))
