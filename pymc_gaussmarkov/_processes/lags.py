"""An ARIMA's orders, and the Ops with which it takes one step a row.

``_kernels/lags.py`` describes its state, and the rows without y that fill its gaps.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import reduce
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pytensor.tensor as pt
from pytensor.gradient import DisconnectedType
from pytensor.graph import Apply, Variable
from pytensor.tensor import TensorVariable
from scipy.linalg import hankel
from scipy.signal import lfilter

from pymc_gaussmarkov._kernels import lags as kernels
from pymc_gaussmarkov._kernels.compiling import ROWS
from pymc_gaussmarkov._processes.discrete import NO_SEED, ONLY_TWO_DERIVATIVES, TableOp
from pymc_gaussmarkov._support.graphs import Values, library_of
from pymc_gaussmarkov._support.kernel_op import AdjointOp, KernelOp, Shape

if TYPE_CHECKING:
    from jax import Array

# Up to this many lags, a stationary ARMA may instead cross a gap in one row, by a dense A. A row
# then has 1.5 d² numbers of its own, and the time to compile grows with them.
MOST_LAGS_IN_A_JUMP = 64

_MOST_NUMBERS = 2**27  # in the fillers' part of the table


class LagTable(TableOp):
    __props__ = TableOp.__props__
    kernel, differentiable = kernels.lag_table, 3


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


class Lags(NamedTuple):
    """An ARIMA's orders, with its seasonal polynomials multiplied out."""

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
    def can_jump(self) -> bool:
        return not self.presample and self.columns <= MOST_LAGS_IN_A_JUMP

    @property
    def most_fillers(self) -> int:
        return _MOST_NUMBERS // (self.lines + 32)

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
        impulse = np.eye(1, degrees[0] * period)[0]
        table = lfilter([1.0], self._replace(d=d).differences, impulse).reshape(-1, period)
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
        self, ar: Values, ma: Values, sigma: Values, x_previous: Values, x: Values, series: Values
    ) -> Values:
        """Return the table, ``(draws or 1, lines, rows)``, from tensors or from arrays of draws."""
        xs = library_of(x_previous, x).stack([x_previous, x])
        rest = NO_SEED, xs, np.array(self.origins), np.array([self.step]), self.differences, series
        if isinstance(ar, Variable):
            return LagTable(self.lines)(ar, ma, pt.atleast_1d(sigma), *rest)[0][None]
        draws = range(max(len(ar), len(ma), len(sigma)))
        given = ((ar[i % len(ar)], ma[i % len(ma)], sigma[i % len(sigma)]) for i in draws)
        return np.stack([kernels.lag_table(*own, *rest)[0] for own in given])


def lag_paths(table: TensorVariable, normals: TensorVariable) -> TensorVariable:
    """Return paths without their mean, ``(batch, rows)``. They are NaN where a row is invalid."""
    return LagPaths()(table, normals, NO_SEED)[0] + table[kernels.FAULT]
