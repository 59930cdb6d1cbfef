"""An ARIMA's orders, and the Ops with which it takes one step a row.

``_kernels/lags.py`` describes its state, and the rows without y that fill its gaps.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, reduce
from itertools import product
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np
import pytensor.tensor as pt
from pytensor.gradient import DisconnectedType
from pytensor.graph import Apply
from pytensor.tensor import TensorVariable
from scipy.linalg import hankel, solve_triangular, toeplitz

from pymc_gaussmarkov._kernels import lags as kernels
from pymc_gaussmarkov._kernels.compiling import ROWS
from pymc_gaussmarkov._kernels.reflections import arima_density
from pymc_gaussmarkov._processes.tabled import (
    NO_SEED,
    ONE,
    ONLY_TWO_DERIVATIVES,
    Clock,
    DensityOp,
    Entries,
    Forecasts,
    SortedRows,
    Tabled,
    TableOp,
)
from pymc_gaussmarkov._support.graphs import Values, folded, library_of
from pymc_gaussmarkov._support.kernel_op import AdjointOp, KernelOp, Shape

if TYPE_CHECKING:
    from jax import Array

# Up to this many lags, a stationary ARMA may instead cross a gap in one row, by a dense A. A row
# then has 1.5 d² numbers of its own, and the time to compile grows with them.
MOST_LAGS_IN_A_JUMP = 64

_MOST_FILLED = 2**27  # in the fillers' part of the table
_FEW_COEFFICIENTS = 16  # beyond these and the lags, a regression of their own is quicker


class LagTable(TableOp):
    __props__ = TableOp.__props__
    kernel, differentiable = kernels.lag_table, 3


class ArimaDensity(DensityOp):
    __props__ = DensityOp.__props__
    kernel, differentiable = arima_density, 7


class ArimaForecasts(ArimaDensity):
    __props__ = DensityOp.__props__

    def __init__(self) -> None:
        self.asked = ROWS

    def result_shape(self, shapes: Sequence[Shape]) -> Shape:
        (rows,) = shapes[4]
        return (None if rows is None else 1 + 2 * rows,)


class LagPaths(AdjointOp):
    """The Op that gives paths from a table and standard normals."""

    __props__ = ("asked",)
    kernel, differentiable = kernels.lag_paths, 2

    def __init__(self) -> None:
        self.asked = ROWS

    def result_shape(self, shapes: Sequence[Shape]) -> Shape:
        return shapes[1]

    def traced(self, *arrays: Array) -> Array:
        raise NotImplementedError(ONLY_TWO_DERIVATIVES)


class Fillers(KernelOp):
    """The Op that finds the fillers, where x can change."""

    __props__ = ()
    kernel = kernels.fillers

    def output_types(self, inputs: Sequence[TensorVariable]) -> list[TensorVariable]:
        return [pt.dvector(), pt.lvector()]

    def in_jax(self, node: Apply) -> Callable[..., Any]:
        raise NotImplementedError(
            "under JAX, an ARIMA needs x and group that cannot change; pass arrays, or freeze the "
            "model's data with pymc.model.transform.optimization.freeze_dims_and_data"
        )

    def connection_pattern(self, node: Apply) -> list[list[bool]]:
        return [[False, False]] * len(node.inputs)

    def pullback(
        self,
        inputs: Sequence[TensorVariable],
        outputs: Sequence[TensorVariable],
        cotangents: Sequence[TensorVariable],
    ) -> list[TensorVariable]:
        return [DisconnectedType()() for _ in inputs]


@dataclass(frozen=True)
class Lags(Tabled):
    """An ARIMA's orders, with its seasonal polynomials multiplied out.

    Its values are the AR and the MA coefficients, sigma, and sigma0 if it has one.
    """

    needs_fillers: ClassVar = True
    has_forecasts: ClassVar = True
    dense_products: ClassVar = 0

    step: float
    p: int
    q: int
    d: int = 0
    seasonal_d: int = 0
    period: int = 1  # in steps
    origins: tuple[float, ...] = ()  # x0, for all paths or for each; empty without differencing

    @property
    def presample(self) -> int:
        """Return how many values before x0 the differencing needs."""
        return self.d + self.seasonal_d * self.period

    @property
    def size(self) -> int:
        return max(self.p + self.presample, self.q, 1) + 1

    @property
    def columns(self) -> int:
        """Return how many independent columns the stationary start has."""
        return max(self.p, self.q)

    @property
    def lines(self) -> int:
        return kernels.COLUMNS + 2 * (self.size - 1)

    @property
    def clock(self) -> Clock:
        return Clock(self.step, self.origins, self.period)

    @cached_property
    def entries(self) -> Entries:
        """Return the entries for a state that has f first, and the latest innovation e last."""
        f, e = 0, self.size - 1
        A = {(i, i + 1): kernels.SHIFTS for i in range(f, e - 1)}
        A |= {(i, i): kernels.STAYS for i in range(f + 1, e)} | {(e, e): kernels.E_STAYS}
        for line, (j, i) in enumerate(product((f, e), range(f, e)), start=kernels.COLUMNS):
            A[i, j] = line
        return Entries(
            A,
            G={(f, 0): kernels.INTO_F, (e, 0): kernels.INTO_E},
            w=[ONE],
            faults=[kernels.FAULT],
            dense=[f, e] if e > 1 else [],
            renewals=[(f, kernels.INTO_F, kernels.VARIANCE)],
        )

    @property
    def can_jump(self) -> bool:
        return not self.presample and self.columns <= MOST_LAGS_IN_A_JUMP

    @property
    def most_fillers(self) -> int:
        return _MOST_FILLED // (self.lines + 32)

    @property
    def differences(self) -> np.ndarray:
        """Return the coefficients of the differencing polynomial, from its 1 on."""
        seasonal = np.r_[1.0, np.zeros(self.period - 1), -1.0]
        factors = [np.array([1.0, -1.0])] * self.d + [seasonal] * self.seasonal_d
        return reduce(np.convolve, factors, np.ones(1))

    def times(self, x: Values, series: Values) -> Values:
        """Return how many steps each x lies after its path's x0."""
        xp, origins = library_of(x, series), np.array(self.origins)
        x0 = origins[0] if len(origins) == 1 else xp.take(origins, series)
        return xp.floor((x - x0) / self.step + 0.5)

    def summed(self, time: Values, more: int = 0) -> Values:
        """Return the effect on f of a unit in the differenced series, so many steps later.

        With ``more=1``, it is the effect of a unit at every step until then. Either is a polynomial
        in the number of whole periods and the steps left over, and is written in Newton's form.
        """
        xp, d, period = library_of(time), self.d + more, self.period if self.seasonal_d else 1
        degrees = d + self.seasonal_d, min(max(d, 1), period)
        length = degrees[0] * period
        differencing = np.tril(toeplitz(np.r_[replace(self, d=d).differences, np.zeros(length)]))
        impulse = np.eye(1, len(differencing))[0]
        table = solve_triangular(differencing, impulse, lower=True)[:length].reshape(-1, period)
        cycles = xp.floor(time / period + 0.5 / period)
        rest, total, of_cycles = time - period * cycles, 0.0, 1.0
        for i in range(degrees[0]):
            of_rest = 1.0
            for j in range(degrees[1]):
                total += np.diff(np.diff(table, i, axis=0)[0], j)[0] * of_cycles * of_rest
                of_rest = of_rest * (rest - j) / (j + 1)
            of_cycles = of_cycles * (cycles - i) / (i + 1)
        return total * (time >= 0) * (1.0 if d else rest < 0.5)

    def responses(self, time: Values) -> Values:
        """Return the effect on f of each value before x0, ``(rows, presample)``."""
        delayed = time[:, None] - np.arange(self.presample)
        return self.summed(delayed) @ hankel(-self.differences[1:])

    def fillers(
        self, x: Values, group: Values, series: Values, earlier: Any = 0, points: int = 0
    ) -> Sequence[Values]:
        """Return the x and the group of the fillers, where ``earlier`` rows are fillers already."""
        xp = library_of(x, group, earlier)
        sizes = xp.stack([self.columns, earlier, points, self.most_fillers])
        arguments = x, np.array(self.origins), np.array([self.step]), group, series, sizes
        return Fillers()(*arguments) if xp is pt else kernels.fillers(*arguments)

    def table(
        self, values: Sequence[Values], x_previous: Values, x: Values, series: Values
    ) -> Values:
        rest = np.array(self.origins), np.array([self.step]), self.differences, series
        return LagTable(self.lines).table(values[:3], x_previous, x, *rest)

    def paths(self, table: TensorVariable, normals: TensorVariable) -> TensorVariable:
        """Return paths without their mean. They are NaN where a row is invalid."""
        return LagPaths()(table, normals[:, 0], NO_SEED)[0] + table[kernels.FAULT]

    def has_density(self, coefficients: int, steps: np.ndarray | None) -> bool:
        return coefficients <= max(self.size, _FEW_COEFFICIENTS)

    def log_density(self, values: Sequence[TensorVariable], rows: SortedRows) -> TensorVariable:
        """Return the log density by reflections, which is over ten times quicker than fillers."""
        return self._reflected(ArimaDensity(), values, rows)[0]

    def forecasts(self, values: Sequence[TensorVariable], rows: SortedRows) -> Forecasts:
        found = self._reflected(ArimaForecasts(), values, rows)
        return Forecasts(found[0], found[1::2], found[2::2])

    def _reflected(
        self, op: DensityOp, values: Sequence[TensorVariable], rows: SortedRows
    ) -> TensorVariable:
        ar, ma, sigma, sigma0 = *values[:3], values[-1]
        X = folded(pt.concatenate([rows.loading, *rows.columns], axis=1))
        noise = rows.noise + pt.zeros_like(rows.y)
        given = ar, ma, pt.atleast_1d(sigma), pt.atleast_1d(sigma0), rows.y, noise, X, rows.x
        fixed = np.array(self.origins), [self.step], self.differences, rows.series
        return op(*given, *fixed, [self.most_fillers])[0]
