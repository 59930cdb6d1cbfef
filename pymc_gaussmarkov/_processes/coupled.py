"""Series that drive each other: a VAR in discrete time, and a linear SDE in continuous time."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import count
from typing import Any, ClassVar

import numpy as np
import pytensor.tensor as pt
from pytensor.graph import Constant
from pytensor.tensor import TensorVariable

from pymc_gaussmarkov._inputs.labels import (
    in_label_order,
    labels_of,
    to_labelled_tensor,
)
from pymc_gaussmarkov._kernels.autoregression import var_density
from pymc_gaussmarkov._kernels.coupled import FAULT, MATRICES, MOVES, STARTS, coupled_table
from pymc_gaussmarkov._kernels.steps import lies_on_step
from pymc_gaussmarkov._processes.base import (
    NON_NEGATIVE,
    START,
    Default,
    Element,
    Parameter,
    Process,
)
from pymc_gaussmarkov._processes.discrete import fixed_step
from pymc_gaussmarkov._processes.regression import read_prior
from pymc_gaussmarkov._processes.tabled import (
    Clock,
    DensityOp,
    Entries,
    SortedRows,
    Tabled,
    TableOp,
)
from pymc_gaussmarkov._support.graphs import (
    Values,
    current_shape,
    current_value,
    folded,
    library_of,
)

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


@dataclass(frozen=True)
class Coupled(Tabled):
    """The sizes of a VAR or a LinearSDE. Its state is the series, and then their earlier values.

    Its values are the coefficients or the drift, the covariance, sigma0, and the series' means.
    """

    dense_products: ClassVar = 3

    count: int  # of the series
    lags: int
    step: float  # or 0 in continuous time
    origins: tuple[float, ...]  # x0, unless the start is stationary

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
        rest = np.array(self.origins), np.array([self.step])
        return CoupledTable(self.lines).table(values[:3], x_previous, x, *rest)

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
        places = self._times(rows.x_previous, rows.x), measured, rows.series
        return VarDensity()(*values, rows.y, pt.atleast_1d(rows.noise), *places)[0][0]


def _read_matrices(value: Any, argument: str) -> TensorVariable:
    """Return a matrix or a stack of them. A list of tables keeps the labels that they share."""
    tensor = to_labelled_tensor(value, argument)
    each = [labels_of(matrix) for matrix in value] if isinstance(value, list | tuple) else []
    if tensor.ndim == 3 and any(each):
        if len({tuple(None if i is None else tuple(i) for i in axes) for axes in each}) > 1:
            raise ValueError(f"{argument} lists tables whose labels differ; give all one order")
        tensor.tag.labels = (None, *each[0])
    return tensor


def _side_by_side(matrix: TensorVariable) -> TensorVariable:
    """Return a drift as it is, and coefficients with their lags side by side."""
    if matrix.ndim == 2:
        return matrix
    return matrix.transpose(1, 0, 2).reshape((current_shape(matrix)[-1], -1))


class Series(Process):
    """What :class:`VAR` and :class:`LinearSDE` have in common."""

    chol: Parameter = None
    cov: Parameter = None  # type: ignore[assignment]
    mu: Parameter = 0.0
    sigma0: Parameter = None
    x0: Parameter = None

    _rules: ClassVar = {"sigma0": NON_NEGATIVE}
    _matrix: ClassVar[str]  # the parameter that says how the series drive each other

    def _read(self, name: str, value: Any) -> Any:
        argument = f"{name} of {self._named}"
        if name in ("chol", "cov"):
            return read_prior(name, value, argument)
        if name == self._matrix:
            tensor = _read_matrices(value, argument)
            shape = current_shape(tensor)
            if None in shape or len(shape) not in (2, 2 + (name == "ar")) or shape[-1] != shape[-2]:
                fix = "a k × k matrix" + ", or lags × k × k" * (name == "ar")
                raise ValueError(f"{argument} has shape {shape}; for k series, pass {fix}")
            if not 0 < (size := int(np.prod(shape[:-1]))) <= MOST_COUPLED_STATES:  # type: ignore[arg-type]
                raise ValueError(
                    f"{self._named} has {size} states, which is its series times its lags, and the "
                    f"limit is {MOST_COUPLED_STATES}; take fewer of either"
                )
            return tensor
        tensor = super()._read(name, value)
        if name == "step" and fixed_step(tensor) is None:
            raise ValueError(f"{argument} is {value}; pass one fixed number above zero")
        is_fixed = getattr(tensor, "scalar", False) or (
            isinstance(tensor, Constant) and not tensor.ndim
        )
        if name == START and not is_fixed:
            raise ValueError(f"{argument} is {value}; pass one fixed number or date")
        return tensor

    def __post_init__(self) -> None:
        if (self.chol is None) == (self.cov is None):
            raise ValueError(f"pass exactly one of chol and cov to {self._named}")
        super().__post_init__()
        for name in ("chol", "cov", "mu", "sigma0"):
            shape = current_shape(value) if (value := getattr(self, name)) is not None else ()
            if set(shape) - {None, self._series_count}:
                raise ValueError(
                    f"{name} of {self._named} has shape {shape}, but there are "
                    f"{self._series_count} series; give it an entry for each series, not for each "
                    "group"
                )
        motion = _side_by_side(getattr(self, self._matrix))
        if self.sigma0 is None and (known := current_value(motion)) is not None:
            given, x = (
                (known[None], np.eye(self._series_count)[None], np.zeros((1, 0))),
                np.zeros(1),
            )
            if np.isnan(self._sizes.table(given, x + np.nan, x, x)[0, FAULT, 0]):
                raise ValueError(
                    f"{self._matrix} of {self._named} is not stationary, so the series have no law "
                    "to start in; pass sigma0= for a start at x0"
                )

    @property
    def _named(self) -> str:
        return self._label + (f" {self.name!r}" if self.name else "")

    @property
    def _series_count(self) -> int:
        return current_shape(getattr(self, self._matrix))[-1] or 0

    @property
    def _starts_at_origin(self) -> bool:
        return self.sigma0 is not None

    @property
    def _per_group(self) -> dict[str, Any]:
        return {name: value for name, value in self._parameters.items() if name == START}

    @property
    def _sizes(self) -> Coupled:
        shape = current_shape(getattr(self, self._matrix))
        origins = (float(self.x0.data),) if self._starts_at_origin else ()
        step = fixed_step(getattr(self, "step", None)) or 0.0
        return Coupled(self._series_count, math.prod(shape[:-2]), step, origins)  # type: ignore[arg-type]

    def _tabled(self, labels: Sequence[Any]) -> tuple[Tabled, list[TensorVariable]]:
        if len(labels) != self._series_count:
            raise ValueError(
                f"{self._named} has {self._series_count} series, but its loading has {len(labels)} "
                "columns or labels; pass one for each, or list them all in a coordinate called "
                f"{self.name!r}"
            )
        axes = {self._matrix: [-2, -1], "cov": [0, 1], "chol": [0], "mu": [0], "sigma0": [0]}
        given = {name: (v, axes[name]) for name, v in self._parameters.items() if name in axes}
        k, found = self._series_count, in_label_order(given, labels, self._named)
        cov = found["cov"] if "cov" in found else (found["chol"][:, None] * found["chol"]).sum(-1)
        mu, sigma0 = found["mu"], pt.constant(np.zeros(0))
        if self._starts_at_origin:
            sigma0 = found["sigma0"] + np.zeros(k)
            sigma0 = pt.switch(sigma0 < 0, np.nan, sigma0)
        mu = pt.constant(mu.data + np.zeros(k)) if isinstance(mu, Constant) else mu + np.zeros(k)
        return self._sizes, [_side_by_side(found[self._matrix]), cov, sigma0, mu]

    def _no_path(self) -> Exception:
        return TypeError(
            f"{self._named} is several series, and has a mean and a covariance only with its "
            "loading; add it to the process as a term"
        )

    def _mean(self, x: TensorVariable) -> Element:
        raise self._no_path()

    def _cov(self, low: TensorVariable, high: TensorVariable) -> Element:
        raise self._no_path()

    def _has_mean(self) -> bool:
        raise self._no_path()


class VAR(Series):
    """A vector autoregression: k series in discrete time, with the signs of statsmodels.

    With g = f − mu, g(t) = Σ ar[l] @ g(t − 1 − l) + e(t). Each row measures one series or a mix of
    them, which the term's loading says: a column of labels or positions, or a matrix of rows × k.
    The series may be measured at different steps. Vectors have an entry for each series.

    Parameters
    ----------
    ar : tensor_like
        k × k, or lags × k × k. ``ar[l, i, j]`` is the effect of series j on series i.
    chol, cov : tensor_like
        The covariance of the innovations e, or its lower Cholesky factor. Give exactly one.
    mu : tensor_like, default 0
        The series' means.
    sigma0 : tensor_like, optional
        Without it the series start in their stationary law. Coefficients that have none are refused
        if they are fixed, and give a logp of −inf if they are drawn. With it, the values at ``x0``
        and any earlier lags are independent N(mu, sigma0²), and any coefficients will do.
    step : float, default 1
        The length of a step, in units of x.
    x0 : float or date, optional
        Where ``sigma0`` holds, which must be fixed. By default it is 0, or the first date.
    name : str
        What ``loadings=``, ``shared=`` and ``component=`` call this term. It names the series' dim.
    """

    ar: Parameter
    step: Parameter = Default(1.0)

    _matrix: ClassVar = "ar"
    _has_innovations: ClassVar = True

    @property
    def _lag_axes(self) -> dict[str, int]:
        return {"ar": 0} if self.ar.ndim == 3 else {}


class LinearSDE(Series):
    """k series at any x, with df = drift @ (f − mu) dx + chol @ dW.

    It is the VAR of continuous time, or an Ornstein–Uhlenbeck process of several series. A drift of
    zero gives correlated Brownian motions. Its loading is as for a :class:`VAR`.

    Parameters
    ----------
    drift : tensor_like
        k × k. ``drift[i, j]`` is the effect of series j on the rate of change of series i.
    chol, cov : tensor_like
        The covariance that the noise adds in a unit of x, or its lower Cholesky factor. Give
        exactly one.
    mu, sigma0, x0, name
        As for a :class:`VAR`. It is stationary if every eigenvalue of the drift has a negative real
        part.
    """

    drift: Parameter

    _matrix: ClassVar = "drift"
