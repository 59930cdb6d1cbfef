"""Box and Jenkins's processes. ``lags.py`` and ``discrete.py`` have the two ways that they move."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import field, replace
from numbers import Integral, Real
from typing import Any, ClassVar

import numpy as np
import pytensor
import pytensor.tensor as pt
from pytensor.graph import Constant, Variable
from pytensor.tensor import TensorVariable

from pymc_gaussmarkov._inputs.arrays import refuse_rows
from pymc_gaussmarkov._inputs.labels import (
    are_groups,
    in_label_order,
    labels_of,
    to_labelled_tensor,
)
from pymc_gaussmarkov._kernels.steps import SLACK, lies_on_step
from pymc_gaussmarkov._processes.base import (
    MOST_STATES,
    NON_NEGATIVE,
    START,
    Default,
    Element,
    Factored,
    Parameter,
    Process,
    Square,
    is_default,
)
from pymc_gaussmarkov._processes.discrete import Discrete, Stepping, fixed_step
from pymc_gaussmarkov._processes.lags import MOST_LAGS_IN_A_JUMP, Lags
from pymc_gaussmarkov._processes.units import Coefficients, Lasting, Level, Shock, Width
from pymc_gaussmarkov._support.compat import arange
from pymc_gaussmarkov._support.graphs import current_shape, current_value, is_zero

_POLYNOMIALS = ("ar", "ma", "seasonal_ar", "seasonal_ma")
_ORDERS = ("d", "seasonal_d")
_MOST_DIFFERENCES = 4

# A partial autocorrelation this near to ±1 is a unit root that rounding has moved.
_UNIT_ROOT = 1e-12

_FEW_LAGS = 6  # beyond which a loop compiles sooner than its steps written out


class ARIMA(Process):
    """The seasonal ARIMA process, on the scale of the data, with the signs of statsmodels and R.

    f differenced ``d`` times, and ``seasonal_d`` times at the period, is a stationary ARMA with the
    mean ``mu``, whose polynomials are the products of the plain and the seasonal ones. Rows and new
    points lie whole steps apart, with any gaps. AR coefficients that are not stationary are refused
    if they are fixed, and give a logp of −inf if they are drawn.

    Parameters
    ----------
    order, seasonal_order : tuple, optional
        (p, d, q) and (P, D, Q, s), where s is a number of steps or a duration. The coefficients
        that are not stated get priors that are uniform in their partial autocorrelations, and so
        are stationary and invertible.
    ar, ma, seasonal_ar, seasonal_ma : tensor_like, default ()
        An entry for each lag, or a matrix of groups × lags. In a list of expressions, each is one
        lag's, and may have an entry for each group. For priors, see :func:`stationary_ar`.
    d, seasonal_d : int, default 0
        The orders of differencing, which may add up to 4.
    sigma : tensor_like
        Standard deviation of the innovations.
    period : float, optional
        The length of the season in units of x, which must be whole steps.
    mu : tensor_like, default 0
        Mean of the differenced series.
    mu0, sigma0 : tensor_like
        The values before ``x0`` that differencing needs are independent N(mu0, sigma0²). By
        default they are wide, which gives R's results. Beside a ``sigma0``, ``mu0`` is 0 by
        default.
    step : float, default 1
        The length of a step, in units of x.
    x0 : float or date, optional
        The first x of the series, which must be fixed. By default it is 0, or the first date.
    name : str, optional
        What ``component=``, ``loadings=`` and ``shared=`` call this term of a sum.
    """

    order: Any = None
    seasonal_order: Any = None
    ar: Parameter = ()
    d: Parameter = 0
    ma: Parameter = ()
    sigma: Parameter = Shock()
    seasonal_ar: Parameter = ()
    seasonal_d: Parameter = 0
    seasonal_ma: Parameter = ()
    period: Parameter = None
    mu0: Parameter = Default(0.0)
    sigma0: Parameter = None
    step: Parameter = Default(1.0)
    mu: Parameter = Default(0.0)
    x0: Parameter = None

    _rules: ClassVar = {"sigma": NON_NEGATIVE, "sigma0": NON_NEGATIVE}
    _has_innovations: ClassVar = True

    def _read(self, name: str, value: Any) -> Any:
        argument = f"{name} of {type(self).__name__}"
        if name in _ORDERS:
            if not (isinstance(value, Real) and value in range(_MOST_DIFFERENCES + 1)):
                raise ValueError(f"{argument} is {value!r}; pass a whole number, such as 0, 1 or 2")
            return int(value)  # type: ignore[call-overload]
        if name in _POLYNOMIALS:
            _refuse_orders(value, argument)
            tensor = _read_lags(value, argument)
            if name.endswith("ar") and (known := current_value(tensor)) is not None:
                _require_stationary(known, argument)
            return tensor
        tensor = super()._read(name, value)
        if (
            name in ("step", "period")
            and not isinstance(tensor, Lasting)
            and fixed_step(tensor) is None
        ):
            raise ValueError(f"{argument} is {value}; pass one fixed number above zero")
        if name == START and isinstance(tensor, Variable) and not isinstance(tensor, Constant):
            raise ValueError(f"{argument} is an expression; pass a fixed number or date")
        return tensor

    def _take_orders(self, argument: str, prefix: str) -> None:
        """Replace ``order`` or ``seasonal_order`` by the parameters that it stands for."""
        orders, form = getattr(self, argument), "(P, D, Q, s)" if prefix else "(p, d, q)"
        given = list(orders) if isinstance(orders, tuple | list | np.ndarray) else []
        if isinstance(self, ARMA) and len(given) == 2:
            given.insert(1, 0)
        is_whole = all(
            isinstance(count, Integral) and count in range(MOST_STATES) for count in given[:3]
        )
        if len(given) != 3 + bool(prefix) or not is_whole or (isinstance(self, ARMA) and given[1]):
            form = "(p, q)" if isinstance(self, ARMA) else form
            raise ValueError(
                f"{argument} of {self._label} is {orders!r}; pass whole numbers {form}"
            )
        p, d, q, *season = given
        values: dict[str, Any] = {f"{prefix}d": d}
        if season and any(given[:3]):
            is_steps = isinstance(season[0], Real)
            values["period"] = season[0] * (
                fixed_step(self._read("step", self.step)) if is_steps else 1
            )
        for name in (name for name in values if getattr(self, name) not in (0, None)):
            raise ValueError(f"{self._label} has both {argument} and {name}; leave one out")
        for name, count, sign in ((f"{prefix}ar", p, 1), (f"{prefix}ma", q, -1)):
            stated = _count(self._read(name, getattr(self, name)))
            if stated not in (0, count):
                raise ValueError(
                    f"{name} of {self._label} has {stated} lags, but {argument} says {count}; "
                    "make them agree"
                )
            if count > stated:
                values[name] = Coefficients(int(count), sign)
        vars(self).update(values, **{argument: None})

    def __post_init__(self) -> None:
        for argument, prefix in (("order", ""), ("seasonal_order", "seasonal_")):
            if getattr(self, argument) is not None:
                self._take_orders(argument, prefix)
        super().__post_init__()
        if self._starts_at_origin and self.sigma0 is None:
            # The values before x0 are independent, and must be wide beside their differences too.
            vars(self)["sigma0"] = Width(times=10)
            if is_default(self.mu0):
                vars(self)["mu0"] = Level("sigma0")
        if isinstance(self.period, Lasting):
            return  # the rest is checked once that is a number
        seasonal = self.seasonal_d + _count(self.seasonal_ar) + _count(self.seasonal_ma)
        if seasonal and self.period is None:
            raise ValueError("ARIMA has seasonal orders but no period; pass period=, in units of x")
        if self.period is not None:
            steps = float(self.period.data / self.step.data)
            if round(steps) < 1 or abs(steps - round(steps)) > SLACK:
                raise ValueError(
                    f"period of ARIMA is {float(self.period.data):g}, which is {steps:g} steps; "
                    "pass a whole number of steps, or add a gm.Seasonal, which takes any period"
                )
        if self.d + self.seasonal_d > _MOST_DIFFERENCES:
            raise ValueError(
                f"d and seasonal_d of ARIMA add up to {self.d + self.seasonal_d}, and the limit is "
                f"{_MOST_DIFFERENCES}; difference less"
            )
        if (size := self._orders.size) > MOST_STATES:
            raise ValueError(
                f"{type(self).__name__} has {size - 1} lags in all, and the limit is "
                f"{MOST_STATES - 1}; for a long season, add a gm.Seasonal"
            )

    @property
    def _starts_at_origin(self) -> bool:
        return bool(self.d or self.seasonal_d)

    @property
    def _has_level(self) -> bool:
        return self._starts_at_origin or super()._has_level

    @property
    def _orders(self) -> Lags:
        period = 1 if self.period is None else round(float(self.period.data / self.step.data))
        p = _count(self.ar) + period * _count(self.seasonal_ar)
        q = _count(self.ma) + period * _count(self.seasonal_ma)
        return Lags(float(self.step.data), p, q, self.d, self.seasonal_d, period)

    def _mean(self, x: TensorVariable) -> Element:
        if not self._starts_at_origin:
            return self.mu
        if is_zero(self.mu):
            return self.mu0
        time = pt.floor((x - self.x0) / self.step + 0.5)
        return self.mu0 + self.mu * self._orders.summed(time, more=1)

    @property
    def _parameters(self) -> dict[str, Any]:
        """Return the parameters, without those that the orders leave unused."""
        unused = {name for name in _POLYNOMIALS[2:] if not _count(getattr(self, name))}
        unused |= {name for name in _ORDERS if not getattr(self, name)}
        unused |= set() if self._starts_at_origin else {"mu0", "sigma0"}
        return {k: v for k, v in super()._parameters.items() if k not in unused}

    @property
    def _per_group(self) -> dict[str, Any]:
        given, others = self._parameters, (*_POLYNOMIALS, *_ORDERS, "period")
        lags = {k: v[:, 0] for k, v in given.items() if k in _POLYNOMIALS and v.ndim > 1}
        return {k: v for k, v in given.items() if k not in others} | lags

    def _for_groups(self, dim: str | None, groups: Sequence[Any]) -> Process:
        for name in _POLYNOMIALS:
            if are_groups((labels_of(getattr(self, name)) or [None])[-1], dim, groups):
                raise ValueError(
                    f"{name} of {self._label} has the groups of {dim!r} where it takes the lags; "
                    "pass groups × lags"
                )
        return self

    def _discrete(self) -> Discrete:
        lags = self._orders
        if lags.presample:
            origins = self._on_numbers()._parameters[START].data
            lags = replace(lags, origins=tuple(origins.ravel().tolist()))
        ar = _product(self.ar, self.seasonal_ar, lags.period, -1.0)
        ma = _product(self.ma, self.seasonal_ma, lags.period, 1.0)
        stepping = Stepping(lags.step, max(lags.p, lags.q + 1), True, ar.ndim + ma.ndim > 2)
        a, b = (pt.atleast_2d(polynomial)[:, None] for polynomial in (ar, ma))
        return Discrete(stepping, a, b, lags)

    def _cov(self, low: TensorVariable, high: TensorVariable) -> Element:
        if self._orders.can_jump:
            return super()._cov(low, high)
        _, ar, ma, lags = self._discrete()
        assert isinstance(lags, Lags)
        origin = self.x0 if lags.presample else low.min()
        i, j = (pt.floor((x - origin) / self.step + 0.5).astype("int64") for x in (low, high))
        time = pt.maximum(arange(j.max() + lags.columns + 1) - lags.columns, 0)
        x = origin + self.step * time
        table = lags.table([ar, ma, self.sigma], pt.concatenate([[np.nan], x[:-1]]), x, 0 * time)
        root = lags.paths(table[0], pt.eye(x.shape[0])[:, None])
        if lags.presample:
            root = pt.concatenate([root, self.sigma0 * lags.responses(time).T])
        is_whole = lies_on_step(low, origin, self.step, i) & lies_on_step(
            high, origin, self.step, j
        )
        return pt.switch(is_whole, (root.T @ root)[i + lags.columns, j + lags.columns], np.nan)

    def _move(self, gap: float) -> tuple[Square, Square]:
        """Return A and Q over a gap, as lists of rows. A gap of NaN gives the start."""
        if not self._orders.can_jump:
            raise NotImplementedError(
                f"an ARIMA with differencing, or with over {MOST_LAGS_IN_A_JUMP} lags, does not "
                "write out its matrices; use its mean and cov"
            )
        stepping, ar, ma, *_ = self._discrete()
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


class ARMA(ARIMA):
    """The stationary ARMA process, which is an :class:`ARIMA` without differencing or a season.

    With g = f − mu, g(t) = Σ ar[i] g(t − 1 − i) + e(t) + Σ ma[j] e(t − 1 − j). Rows and new points
    lie whole steps apart, with any gaps. Coefficients that are not stationary are refused if they
    are fixed, and give a logp of −inf if they are drawn.

    Parameters
    ----------
    order : tuple, optional
        (p, q), for default priors on so many coefficients.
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

    d: Parameter = field(default=0, init=False)
    seasonal_ar: Parameter = field(default=(), init=False)
    seasonal_d: Parameter = field(default=0, init=False)
    seasonal_ma: Parameter = field(default=(), init=False)
    period: Parameter = field(default=None, init=False)
    seasonal_order: Any = field(default=None, init=False)
    mu0: Parameter = field(default=0.0, init=False)
    sigma0: Parameter = field(default=None, init=False)
    x0: Parameter = field(default=None, init=False)


def stationary_ar(partial: Any) -> TensorVariable:
    """The AR coefficients that have these partial autocorrelations.

    They are stationary whenever each of those lies between −1 and 1, and every stationary AR arises
    so. Their negatives are the coefficients of an invertible MA.

    Parameters
    ----------
    partial : tensor_like
        An entry for each lag, or a matrix of groups × lags.

    Returns
    -------
    TensorVariable
        The coefficients, of the same shape, for ``ar`` or ``seasonal_ar`` of an :class:`ARIMA`.
    """
    given = _read_lags(partial, "partial")
    if (known := current_value(given)) is not None:
        refuse_rows(abs(known) >= 1, known, "partial", "not between −1 and 1", "pass correlations")
    lags = np.arange(count := _count(given))

    def add_lag(order: Any, correlation: TensorVariable, ar: TensorVariable) -> TensorVariable:
        """Take one step of Durbin and Levinson's recursion."""
        backwards = ar[..., (order - 1 - lags) % count] * (lags < order)
        return ar + correlation[..., None] * (pt.eq(lags, order) - backwards)

    ar, by_lag = pt.zeros_like(given), pt.moveaxis(given, -1, 0)
    if count > _FEW_LAGS:
        ar = pytensor.scan(add_lag, [pt.constant(lags), by_lag], [ar], return_updates=False)[-1]
    else:
        for order in range(count):
            ar = add_lag(order, by_lag[order], ar)
    ar = pt.specify_shape(ar, given.type.shape)
    ar.tag.labels = labels_of(given)
    return ar


def _count(lags: TensorVariable | Coefficients) -> int:
    return lags.count if isinstance(lags, Coefficients) else lags.type.shape[-1]


def _product(
    plain: TensorVariable, seasonal: TensorVariable, period: int, sign: float
) -> TensorVariable:
    """Return the c for which 1 + sign Σ c[j] Bʲ⁺¹ is the product of two such polynomials.

    The second is in powers of B to the period.
    """
    if not _count(seasonal):
        return plain
    plain_places, theirs = np.arange(_count(plain)), period * np.arange(1, _count(seasonal) + 1) - 1
    place = np.eye(len(plain_places) + theirs[-1] + 1)
    total = (seasonal[..., None] * place[theirs]).sum(axis=-2)
    if len(plain_places):
        total += (plain[..., None] * place[plain_places]).sum(axis=-2)
        delayed = (plain[..., None, :, None] * place[theirs[:, None] + plain_places + 1]).sum(
            axis=-2
        )
        total += sign * (seasonal[..., None] * delayed).sum(axis=-2)
    return total


def _refuse_orders(value: Any, argument: str) -> None:
    """Raise for whole numbers, which other tools take as an order or a list of lags."""
    entries = value.ravel() if isinstance(value, np.ndarray) else value
    entries = entries if isinstance(entries, list | tuple | range | np.ndarray) else [entries]
    if all(isinstance(entry, Integral) for entry in entries) and any(entries):
        raise ValueError(
            f"{argument} is {value!r}, which looks like an order or a list of lags, but it takes "
            "the coefficients themselves; pass one for each lag, such as [0.5, -0.2] or a prior"
        )


def _read_lags(value: Any, argument: str) -> TensorVariable:
    """Return coefficients as a vector or a groups × lags matrix, with a fixed number of lags."""
    if isinstance(value, list | tuple) and any(isinstance(entry, Variable) for entry in value):
        lags = [to_labelled_tensor(entry, argument) for entry in value]
        groups = next((axes[0] for axes in map(labels_of, lags) if axes), None)
        if groups is not None:
            each = {f"lag {i}": (lag, [0]) for i, lag in enumerate(lags, start=1)}
            lags = list(in_label_order(each, groups, argument).values())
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
    if count >= MOST_STATES:
        raise ValueError(
            f"{argument} has {count} lags, and the limit is {MOST_STATES - 1}; for a long season, "
            "add a gm.Seasonal"
        )
    if count == 0 or tensor.type.shape[-1] == count:
        return tensor if count else pt.constant(np.zeros(0))
    return pt.specify_shape(tensor, (*tensor.type.shape[:-1], count))


def _require_stationary(ar: np.ndarray, argument: str) -> None:
    """Raise unless every partial autocorrelation lies between −1 and 1, by Levinson's recursion."""
    for lags in np.atleast_2d(ar):
        r = np.r_[1.0, -lags]
        while len(r) > 1:
            if not abs(r[-1]) < (1 - _UNIT_ROOT) * r[0]:
                raise ValueError(
                    f"{argument} is {np.array2string(lags, threshold=6)}, which is not stationary; "
                    "for a unit root, use gm.ARIMA with d= or seasonal_d="
                )
            q = np.sqrt((r[0] - r[-1]) / (r[0] + r[-1]))
            r = ((r + r[::-1]) * q + (r - r[::-1]) / q)[:-1] / 2
