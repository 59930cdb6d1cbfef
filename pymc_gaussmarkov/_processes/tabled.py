"""Terms whose transitions are too many for scalar code, so that a kernel writes them.

Such a process returns a :class:`Tabled` from ``_tabled``. The kernel gives a table with a column
for each row, and :class:`Entries` says where its lines go in the term's A and Q. The filters need
no more. The rest of the interface is for terms that have a quicker way of their own.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple

import numpy as np
import pytensor.tensor as pt
from pytensor.graph import Variable
from pytensor.tensor import TensorVariable

from pymc_gaussmarkov._kernels.compiling import ADJOINTS, ROWS, TOTAL
from pymc_gaussmarkov._support.graphs import Values, library_of
from pymc_gaussmarkov._support.kernel_op import AdjointOp, Shape

if TYPE_CHECKING:
    from jax import Array

ZERO, ONE = -2, -1  # in place of a line, for a number that needs none
NO_SEED = np.zeros((0, 0))
ONLY_TWO_DERIVATIVES = (
    "an ARMA, an ARIMA, a VAR, a LinearSDE or a subclass in discrete time has only a gradient and "
    "that one's derivatives; for a Hessian use jax.hessian"
)


class Clock(NamedTuple):
    """The steps of a term in discrete time."""

    step: float
    origins: tuple[float, ...] = ()  # an x that they go through, for all paths or for each
    season: int = 1  # in steps


class Entries(NamedTuple):
    """Which line of a table holds each entry of a term's A, and of its Q = G diag(w) Gᵀ.

    A's diagonal needs all its entries, and any other that is left out is zero. At a path's first
    row A is zero, and Q is the covariance of the start.
    """

    A: Mapping[tuple[int, int], int]
    G: Mapping[tuple[int, int], int]
    w: Sequence[int]
    faults: Sequence[int] = ()  # lines that are 0, or NaN at a row that is invalid
    dense: Sequence[int] = ()  # the columns of A that reach far from its diagonal
    # Each has a state that gains a new innovation at every step, which serves as noise does; the
    # line of its standard deviation at the row; and that of its variance at any step.
    renewals: Sequence[tuple[int, int, int]] = ()


class SortedRows(NamedTuple):
    """The rows for a term's own log density, by path and then by x."""

    x_previous: Values  # NaN where a path starts
    x: Values
    series: Values
    y: TensorVariable  # less its mean
    noise: TensorVariable  # variances, or one for all rows
    loading: TensorVariable  # (rows, the term's series or 1)
    columns: Sequence[TensorVariable]  # of other terms' coefficients, as standard normals


class Forecasts(NamedTuple):
    """The moments of f less its mean at the rows without y, each given the rows before it."""

    log_density: TensorVariable  # of the other rows
    mean: TensorVariable
    variance: TensorVariable


class Tabled(ABC):
    """A term's transitions, as a kernel writes them.

    ``values`` are the tensors that the process gave with it, or arrays of their draws.
    """

    # Whether every step needs a row. Those that lack one get a filler, which is a row without y.
    needs_fillers: ClassVar[bool] = False
    has_forecasts: ClassVar[bool] = False  # wherever it has a density
    # The work of a row, in products of two dense transitions.
    dense_products: ClassVar[int] = 1
    # For each value, the name of its argument if it has a last axis of groups, and otherwise "".
    by_group: tuple[str, ...] = ()

    @property
    @abstractmethod
    def lines(self) -> int:
        """Return the number of lines in the table."""

    @property
    @abstractmethod
    def entries(self) -> Entries: ...

    @abstractmethod
    def table(
        self, values: Sequence[Values], x_previous: Values, x: Values, series: Values
    ) -> Values:
        """Return the table for sorted rows, ``(draws or 1, lines, rows)``."""

    @property
    def size(self) -> int:
        """Return the number of states. f reads the first, or one for each of the term's series."""
        return 1 + max(i for i, _ in self.entries.A)

    @property
    def series(self) -> int:
        """Return how many series the term's loading chooses among, or 0 if it is one path."""
        return 0

    @property
    def shocks(self) -> int:
        return len(self.entries.w)

    @property
    def clock(self) -> Clock | None:
        return None

    def paths(self, table: TensorVariable, normals: TensorVariable) -> TensorVariable | None:
        """Return paths from normals ``(batch, shocks, rows)``, or None to leave it to the loops."""
        return None

    def has_density(self, coefficients: int, steps: np.ndarray | None) -> bool:
        """Return whether :meth:`log_density` serves beside so many other terms' coefficients.

        ``steps`` has the sorted rows' previous x and their own, unless those are random.
        """
        return False

    def log_density(self, values: Sequence[TensorVariable], rows: SortedRows) -> TensorVariable:
        raise NotImplementedError

    def impulse_responses(
        self, draw: Sequence[np.ndarray], x: np.ndarray, *, orthogonal: bool
    ) -> np.ndarray:
        """Return what a shock to each series adds to each after x, ``(paths or 1, x, k, k)``.

        ``draw`` has one draw of the values, of a term that has several series.
        """
        raise NotImplementedError

    def forecasts(self, values: Sequence[TensorVariable], rows: SortedRows) -> Forecasts:
        raise NotImplementedError


class TableOp(AdjointOp):
    """An Op that gives a table with so many ``lines``, or else its adjoints.

    Its kernel takes the differentiable inputs, the seed, the rows' previous x and their own as two
    lines, and then any more.
    """

    __props__ = ("lines", "asked")

    def __init__(self, lines: int) -> None:
        self.lines, self.asked = lines, ROWS

    def table(self, values: Sequence[Values], x_previous: Values, x: Values, *more: Any) -> Values:
        """Return the table, ``(draws or 1, lines, rows)``, from tensors or from arrays of draws."""
        rest = NO_SEED, library_of(x_previous, x).stack([x_previous, x]), *more
        if isinstance(values[0], Variable):
            return self(*map(pt.atleast_1d, values), *rest)[0][None]
        draws = ([v[i % len(v)] for v in values] for i in range(max(map(len, values))))
        return np.stack([self.kernel(*draw, *rest)[0] for draw in draws])

    def result_shape(self, shapes: Sequence[Shape]) -> Shape:
        return self.lines, shapes[self.differentiable + 1][1]

    def infer_shape(self, *args: Any) -> list[Shape]:
        shapes = args[-1]
        table = (0, 0) if self.asked & ADJOINTS else self.result_shape(shapes)
        return [table, *shapes[: self.differentiable]]

    def tangents(
        self, ways: Sequence[np.ndarray], arrays: Sequence[np.ndarray]
    ) -> list[np.ndarray]:
        """Run the kernel twice, since it gives either the table or the adjoints."""
        count = self.differentiable
        table, *_ = self.kernel.tangents(ways, [*arrays[:count], NO_SEED, *arrays[count + 1 :]])
        return [table, *self.kernel.tangents(ways, arrays)[1:]]

    def traced(self, *arrays: Array) -> Array:
        raise NotImplementedError(ONLY_TWO_DERIVATIVES)


class DensityOp(AdjointOp):
    """An Op that gives a whole log density, with its adjoints."""

    __props__ = ("asked",)

    def __init__(self) -> None:
        self.asked = TOTAL | ADJOINTS

    @property
    def control(self) -> tuple[int, ...]:
        return (self.asked,)

    def result_shape(self, shapes: Sequence[Shape]) -> Shape:
        return (1,)

    def traced(self, *arrays: Array) -> Array:
        raise NotImplementedError(ONLY_TWO_DERIVATIVES)
