"""The transitions and the log density of a VAR or a LinearSDE, as the filters take them."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import count
from typing import ClassVar

import numpy as np
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable

from pymc_gaussmarkov._kernels.autoregression import var_density
from pymc_gaussmarkov._kernels.coupled import FAULT, MATRICES, MOVES, STARTS, coupled_table
from pymc_gaussmarkov._kernels.steps import lies_on_step
from pymc_gaussmarkov._processes.tabled import (
    NO_SEED,
    Clock,
    DensityOp,
    Entries,
    SortedRows,
    Tabled,
    TableOp,
)
from pymc_gaussmarkov._support.graphs import Values, folded, library_of

# A row has several times d² numbers of its own in the table, and costs d³.
MOST_COUPLED_STATES = 64

# The limits of a VAR's own kernel, which takes every step in turn. Beyond them the loops serve.
_SPARE_STEPS = 1_000  # beyond two for each row
_MOST_KEPT = 100_000_000  # numbers, for the gradient


class CoupledTable(TableOp):
    __props__ = TableOp.__props__
    kernel, differentiable = coupled_table, 3


class VarDensity(DensityOp):
    __props__ = DensityOp.__props__
    kernel, differentiable = var_density, 6


def _starts(motion: np.ndarray, cov: np.ndarray, step: float) -> np.ndarray:
    """Return the table of a stationary start for each of a stack of matrices."""
    n = max(len(motion), len(cov))
    rows = np.stack([np.full(n, np.nan), np.zeros(n)]), np.zeros(0), np.array([step]), np.arange(n)
    return coupled_table(motion, cov, np.zeros((1, 0)), NO_SEED, *rows)[0]


@dataclass(frozen=True)
class Coupled(Tabled):
    """The sizes of a VAR or a LinearSDE. Its state is the series, and then their earlier values.

    Its values are the coefficients with their lags side by side or the drift, the covariance,
    sigma0, and the series' means.
    """

    dense_products: ClassVar = 3

    count: int  # of the series
    lags: int
    step: float  # or 0 in continuous time
    origins: tuple[float, ...]  # x0, unless the start is stationary
    by_group: tuple[str, ...] = ("",) * 4

    @property
    def series(self) -> int:
        return self.count

    @property
    def size(self) -> int:
        return self.count * self.lags

    @property
    def lines(self) -> int:
        d = self.size
        return MATRICES + d * d * (1 + len(self.origins)) + d * (d + 1) // 2

    @property
    def clock(self) -> Clock | None:
        return Clock(self.step, self.origins) if self.step else None

    @cached_property
    def entries(self) -> Entries:
        lines, d = count(MATRICES), self.size
        square = [(i, j) for i in range(d) for j in range(d)]
        A = {at: next(lines) for at in square}
        G = {(i, k): next(lines) for i, k in square if k <= i}
        if not self.origins:
            return Entries(A, G, [MOVES] * d, faults=[FAULT])
        G |= {(i, d + k): next(lines) for i, k in square}
        return Entries(A, G, [MOVES] * d + [STARTS] * d, faults=[FAULT])

    def table(
        self, values: Sequence[Values], x_previous: Values, x: Values, series: Values
    ) -> Values:
        groups = series if any(self.by_group[:3]) else np.zeros(0, np.int64)
        rest = np.array(self.origins), np.array([self.step]), groups
        return CoupledTable(self.lines).table(self._groups_first(values)[:3], x_previous, x, *rest)

    def _groups_first(self, values: Sequence[Values]) -> list[Values]:
        """Return the values as the kernels take them, with an axis of groups, or else of one."""
        xp, ranks = library_of(*values), (2, 2, 1, 1)
        return [
            xp.moveaxis(value if name else value[..., None], -1, -1 - rank)
            for value, name, rank in zip(values, self.by_group, ranks, strict=False)
        ]

    def is_stationary(self, motion: np.ndarray) -> bool:
        """Return whether a drift or an ``ar``, as a user gives it, is stationary in every group."""
        k = self.count
        motion = motion.reshape(-1, self.lags, k, k).swapaxes(1, 2).reshape(-1, k, self.size)
        return not np.isnan(_starts(motion, np.eye(k)[None], self.step)[FAULT]).any()

    def impulse_responses(
        self, draw: Sequence[np.ndarray], x: np.ndarray, *, orthogonal: bool
    ) -> np.ndarray:
        motion, cov, *_ = self._groups_first(draw)
        k, paths = self.count, np.arange(len(motion)).repeat(len(x))
        xs, steps = np.tile([0.0 * x, x], len(motion)), np.array([self.step])
        given = motion, np.zeros((1, k, k)), np.zeros((1, 0))
        table = coupled_table(*given, NO_SEED, xs, np.zeros(0), steps, paths)[0]
        lines = [self.entries.A[at] for at in np.ndindex(k, k)]
        responses = (table[lines] + table[FAULT]).T.reshape(len(motion), len(x), k, k)
        if not orthogonal:
            return responses
        # The covariance may be singular. Its factor is that of a white noise's start.
        white, factor = _starts(np.zeros((1, k, k)), cov, 1.0), np.zeros(cov.shape)
        factor[:, *np.tril_indices(k)] = (white[MATRICES + k * k :] + white[FAULT]).T
        return responses @ factor[:, None]

    def _times(self, x_previous: Values, x: Values) -> Values:
        """Return each row's step, with the paths end to end.

        It is −1 throughout if an x lies between the steps, or if too many steps are empty.
        """
        xp = library_of(x_previous, x)
        starts = xp.isnan(x_previous)
        before = xp.where(starts, self.origins[0] if self.origins else x, x_previous)
        gaps = xp.floor((x - before) / self.step + 0.5)
        fits = xp.all(lies_on_step(x, before, self.step, gaps) & (gaps >= 0))
        gaps = gaps + starts
        fits &= gaps.sum() <= 2 * x.shape[0] + _SPARE_STEPS
        return xp.where(fits, gaps.cumsum() - 1, -1).astype("int64")

    def has_density(self, coefficients: int, steps: np.ndarray | None) -> bool:
        """Return whether it is a VAR alone, whose rows leave few steps empty."""
        if coefficients or not self.step or steps is None:
            return False
        return bool(0 <= self._times(*steps)[-1] <= _MOST_KEPT / self.size**2)

    def log_density(self, values: Sequence[TensorVariable], rows: SortedRows) -> TensorVariable:
        """Return the log density a step at a time. Complete rows without noise need no filter."""
        loading = rows.loading
        # pm.set_data may give a row a mix of the series, which the kernel refuses.
        is_one = pt.eq(loading.max(axis=1), 1) & pt.eq(abs(loading).sum(axis=1), 1)
        measured = folded(pt.switch(is_one, loading.argmax(axis=1), -1))
        data = rows.y, pt.atleast_1d(rows.noise)
        places = self._times(rows.x_previous, rows.x), measured, rows.series
        return VarDensity()(*self._groups_first(values), *data, *places)[0][0]
