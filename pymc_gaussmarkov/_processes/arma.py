"""The ARMA process. ``_kernels/gaps.py`` describes its state."""

from __future__ import annotations

from typing import Any, ClassVar

import numpy as np
import pytensor.tensor as pt
from pytensor.graph import Constant, Variable
from pytensor.tensor import TensorVariable

from pymc_gaussmarkov._inputs.labels import in_label_order, labels_of, to_labelled_tensor
from pymc_gaussmarkov._processes.base import (
    NON_NEGATIVE,
    Element,
    Factored,
    Parameter,
    Process,
    Square,
)
from pymc_gaussmarkov._processes.discrete import Discrete, Stepping, fixed_step
from pymc_gaussmarkov._support.compat import arange
from pymc_gaussmarkov._support.graphs import current_shape, current_value

# A gap fills A, so a row has 1.5 d² numbers of its own, and the time to compile grows with them.
MOST_LAGS = 64

# A partial autocorrelation this near to ±1 is a unit root that rounding has moved.
_UNIT_ROOT = 1e-12


class ARMA(Process):
    """The stationary ARMA process, in discrete time, with the signs of statsmodels and R.

    With g = f − mu, g(t) = Σ ar[i] g(t − 1 − i) + e(t) + Σ ma[j] e(t − 1 − j). Rows and new points
    lie whole steps apart, with any gaps. Coefficients that are not stationary are refused if they
    are fixed, and give a logp of −inf if they are drawn.

    Parameters
    ----------
    ar, ma : tensor_like, default ()
        An entry for each lag, or a matrix of groups × lags. In a list of expressions, each is one
        lag's, and may have an entry for each group.
    sigma : tensor_like
        Standard deviation of the innovation e.
    step : float, default 1
        The length of a step, in units of x.
    mu : tensor_like, default 0
        Mean of f(x).
    name : str, optional
        What ``component=``, ``loadings=`` and ``shared=`` call this term of a sum.
    """

    ar: Parameter = ()
    ma: Parameter = ()
    sigma: Parameter
    step: Parameter = 1.0
    mu: Parameter = 0.0

    _rules: ClassVar = {"sigma": NON_NEGATIVE}

    def _read(self, name: str, value: Any) -> Any:
        if name in ("ar", "ma"):
            tensor = _read_lags(value, f"{name} of ARMA")
            if name == "ar" and (known := current_value(tensor)) is not None:
                _require_stationary(known)
            return tensor
        tensor = super()._read(name, value)
        if name == "step" and fixed_step(tensor) is None:
            raise ValueError(f"step of ARMA is {value}; pass one fixed number above zero")
        return tensor

    def _mean(self, x: TensorVariable) -> Element:
        return self.mu

    @property
    def _per_group(self) -> dict[str, Any]:
        lags = {k: v[:, 0] for k, v in (("ar", self.ar), ("ma", self.ma)) if v.ndim > 1}
        return {k: v for k, v in self._parameters.items() if k not in ("ar", "ma")} | lags

    def _discrete(self) -> Discrete:
        size = max(self.ar.type.shape[-1], self.ma.type.shape[-1] + 1)
        stepping = Stepping(float(self.step.data), size, True, self.ar.ndim + self.ma.ndim > 2)
        return Discrete(stepping, *(pt.atleast_2d(lags)[:, None] for lags in (self.ar, self.ma)))

    def _move(self, gap: float) -> tuple[Square, Square]:
        """Return A and Q over a gap, as lists of rows. A gap of NaN gives the start."""
        stepping, ar, ma, _ = self._discrete()
        zeros, d = pt.zeros(pt.maximum(ar.shape[0], ma.shape[0]), "float64"), stepping.size
        table = stepping.table(ar, ma, zeros - gap, zeros, arange(zeros.size))[0]
        table = table if stepping.by_group else table[:, 0]
        entries = (table[e] for e in range(stepping.entries))
        A = [[next(entries) for _ in range(d)] for _ in range(d)]
        G = [[next(entries) if j >= i else 0.0 for j in range(d)] for i in range(d)]
        return A, Factored(G, [self.sigma**2 * weight for weight in entries])

    def transition(self, x: TensorVariable, x_next: TensorVariable) -> tuple[Square, Square]:
        return self._move(self.step)

    def state_cov(self, x: TensorVariable) -> Square:
        return self._move(np.nan)[1]


def _read_lags(value: Any, argument: str) -> TensorVariable:
    """Return coefficients as a vector or a groups × lags matrix, with a fixed number of lags."""
    if isinstance(value, list | tuple) and any(isinstance(entry, Variable) for entry in value):
        lags = [to_labelled_tensor(entry, argument) for entry in value]
        groups = next((own[0] for own in map(labels_of, lags) if own), None)
        lags = [lag if groups is None else in_label_order(lag, groups, argument) for lag in lags]
        tensor = pt.stack(pt.broadcast_arrays(*lags), axis=-1)
        tensor.tag.labels = (groups, None) if tensor.ndim == 2 else ()
    else:
        tensor = to_labelled_tensor(value, argument)
    if tensor.ndim == 0:
        tensor = pt.constant(tensor.data[None]) if isinstance(tensor, Constant) else tensor[None]
    *batch, count = shape = current_shape(tensor)
    if len(batch) > 1 or count is None:
        raise ValueError(
            f"{argument} has shape {shape}; pass an entry for each of a fixed number of lags, or a "
            "matrix of groups × lags"
        )
    if count > MOST_LAGS:
        raise ValueError(
            f"{argument} has {count} lags, and the limit is {MOST_LAGS}; for a long season, add a "
            "gm.Seasonal"
        )
    if count == 0 or tensor.type.shape[-1] == count:
        return tensor if count else pt.constant(np.zeros(0))
    return pt.specify_shape(tensor, (*tensor.type.shape[:-1], count))


def _require_stationary(ar: np.ndarray) -> None:
    """Raise unless every partial autocorrelation lies between −1 and 1, by Levinson's recursion."""
    for lags in np.atleast_2d(ar):
        r = np.r_[1.0, -lags]
        while len(r) > 1:
            if not abs(r[-1]) < (1 - _UNIT_ROOT) * r[0]:
                raise ValueError(
                    f"ar of ARMA is {np.array2string(lags, threshold=6)}, which is not stationary; "
                    "for a unit root, difference the data or use a gm.BrownianMotion"
                )
            q = np.sqrt((r[0] - r[-1]) / (r[0] + r[-1]))
            r = ((r + r[::-1]) * q + (r - r[::-1]) / q)[:-1] / 2
