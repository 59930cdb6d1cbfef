"""Series that drive each other: a VAR in discrete time, and a linear SDE in continuous time."""

from __future__ import annotations

import copy
from collections.abc import Callable, Sequence
from dataclasses import replace
from numbers import Integral
from typing import Any, ClassVar

import numpy as np
import pytensor.tensor as pt
from pytensor.graph import Constant, ancestors
from pytensor.tensor import TensorVariable

from pymc_gaussmarkov._inputs.labels import (
    are_groups,
    in_label_order,
    labels_of,
    to_labelled_tensor,
)
from pymc_gaussmarkov._processes.base import (
    NON_NEGATIVE,
    START,
    Default,
    Element,
    Parameter,
    Process,
    is_default,
)
from pymc_gaussmarkov._processes.coupled import MOST_COUPLED_STATES, Coupled
from pymc_gaussmarkov._processes.discrete import fixed_step
from pymc_gaussmarkov._processes.regression import read_prior
from pymc_gaussmarkov._processes.tabled import Tabled
from pymc_gaussmarkov._processes.units import Coupling, LeftOut, Scale, Shock
from pymc_gaussmarkov._support.graphs import current_shape, current_value, folded

# A stack of matrices without labels is read as lags. One for each of more groups than this is
# likelier meant for those, and is refused.
_USUAL_LAGS = 4


def _read_matrices(value: Any, argument: str) -> TensorVariable:
    """Return a matrix or a stack of them. A list of tables keeps the labels that they share."""
    tensor = to_labelled_tensor(value, argument)
    each = [labels_of(matrix) for matrix in value] if isinstance(value, list | tuple) else []
    if tensor.ndim == 3 and any(each):
        if len({tuple(None if i is None else tuple(i) for i in axes) for axes in each}) > 1:
            raise ValueError(f"{argument} lists tables whose labels differ; give all one order")
        tensor.tag.labels = (None, *each[0])
    return tensor


class Series(Process):
    """What :class:`VAR` and :class:`LinearSDE` have in common.

    A parameter with one more axis than its rank has the groups along the first.
    """

    chol: Parameter = None
    cov: Parameter = None  # type: ignore[assignment]
    mu: Parameter = Default(0.0)
    sigma0: Parameter = None
    x0: Parameter = None

    _has_series: ClassVar = True
    _rules: ClassVar = {"sigma0": NON_NEGATIVE}
    _ranks: ClassVar = {"ar": 3, "drift": 2, "chol": 2, "cov": 2, "mu": 1, "sigma0": 1}
    _matrix: ClassVar[str]  # the parameter that says how the series drive each other
    _noise_unit: ClassVar[LeftOut]

    def _read(self, name: str, value: Any) -> Any:
        argument = f"{name} of {self._named}"
        if name in ("chol", "cov"):
            return read_prior(name, value, argument, by_group=True)
        if name == self._matrix:
            tensor = _read_matrices(value, argument)
            shape = current_shape(tensor)
            is_square = 2 <= len(shape) <= self._ranks[name] + 1 and shape[-1] == shape[-2]
            if None in shape or 0 in shape or not is_square:
                fix = "a k × k matrix" + ", or lags × k × k" * (name == "ar")
                raise ValueError(
                    f"{argument} has shape {shape}; for k series, pass {fix}, or one of those for "
                    "each group"
                )
            return tensor
        if name in ("mu", "sigma0") and np.ndim(value) > 1:
            tensor = to_labelled_tensor(value, argument)
            if tensor.ndim > 2:
                raise ValueError(f"{argument} has {tensor.ndim} dims; pass at most groups × series")
            super()._read(name, tensor.ravel())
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
        if self.chol is not None and self.cov is not None:
            raise ValueError(f"pass only one of chol and cov to {self._named}")
        super().__post_init__()
        for name, value in self._arrays.items() if self._series_count else ():
            shape = current_shape(value)
            if set(shape[-min(self._ranks[name], 2) :]) - {None, self._series_count}:
                raise ValueError(
                    f"{name} of {self._named} has shape {shape}, but there are "
                    f"{self._series_count} series; give it an entry for each series, after any "
                    "axis of groups"
                )
        if self._matrix in self._arrays and self._lag_count:
            self._require_series(self._series_count)
            known = current_value(getattr(self, self._matrix)) if self.sigma0 is None else None
            if known is not None and not self._sizes.is_stationary(known):
                raise ValueError(
                    f"{self._matrix} of {self._named} is not stationary, so the series have no law "
                    "to start in; pass sigma0= for a start at x0"
                )

    @property
    def _named(self) -> str:
        return self._label + (f" {self.name!r}" if self.name else "")

    @property
    def _arrays(self) -> dict[str, TensorVariable]:
        """Return the parameters that have an entry for each series, unless they are scalars."""
        given = self._parameters.items()
        return {k: v for k, v in given if k in self._ranks and not isinstance(v, LeftOut)}

    @property
    def _by_group(self) -> list[str]:
        return [name for name, value in self._arrays.items() if value.ndim > self._ranks[name]]

    @property
    def _series_count(self) -> int:
        matrices = (self._arrays.get(name) for name in (self._matrix, "chol", "cov"))
        return next((current_shape(m)[-1] or 0 for m in matrices if m is not None), 0)

    @property
    def _left_out(self) -> dict[str, LeftOut]:
        lacks_noise = self.chol is None and self.cov is None
        return super()._left_out | ({"chol": self._noise_unit} if lacks_noise else {})

    @property
    def _has_level(self) -> bool:
        return bool(self._left_out) or not is_default(self.mu)

    @property
    def _starts_at_origin(self) -> bool:
        return self.sigma0 is not None

    @property
    def _per_group(self) -> dict[str, Any]:
        return {name: value for name, value in self._parameters.items() if name == START}

    def _in_order(self, paths: Callable[[str | None], Sequence[Any]]) -> Process:
        ordered = copy.copy(self)
        given = {name: (getattr(self, name), [0]) for name in self._by_group}
        for name, value in in_label_order(given, paths(self.name), self._named).items():
            if value is not given[name][0]:
                value.tag.labels = (None, *labels_of(given[name][0])[1:])
            object.__setattr__(ordered, name, value)
        return ordered

    @property
    def _lag_count(self) -> int:
        return 1

    @property
    def _sizes(self) -> Coupled:
        origins = (float(self.x0.data),) if self._starts_at_origin else ()
        step = fixed_step(getattr(self, "step", None)) or 0.0
        return Coupled(self._series_count, self._lag_count, step, origins)

    def _require_series(self, count: int) -> None:
        if count != (self._series_count or count):
            raise ValueError(
                f"{self._named} has {self._series_count} series, but its loading has {count} "
                "columns or labels; pass one for each, or list them all in a coordinate called "
                f"{self.name!r}"
            )
        require_few_states(count * self._lag_count, self._named)

    def _tabled(self, labels: Sequence[Any]) -> tuple[Tabled, list[TensorVariable]]:
        self._require_series(k := len(labels))
        axes = {self._matrix: [-2, -1], "cov": [-2, -1], "chol": [-2], "mu": [-1], "sigma0": [-1]}
        given = {name: (value, axes[name]) for name, value in self._arrays.items()}
        found = in_label_order(given, labels, self._named)
        noise = "cov" if self.chol is None else "chol"
        motion, cov, sigma0 = found[self._matrix], found[noise], pt.constant(np.zeros(0))
        if self._matrix == "ar" and motion.ndim > 2:  # the lags go side by side
            groups = [-1] * (motion.ndim - 3)
            motion = motion.swapaxes(-3, -2).reshape((*groups, k, k * self._lag_count))
        if noise == "chol":
            cov = (cov[..., None, :] * cov[..., None, :, :]).sum(-1)
        if self._starts_at_origin:
            sigma0 = pt.switch(found["sigma0"] < 0, np.nan, found["sigma0"] + np.zeros(k))
        mu = folded(found["mu"] + np.zeros(k))
        values = {self._matrix: motion, noise: cov, "sigma0": sigma0, "mu": mu}
        by_group = tuple(name if name in self._by_group else "" for name in values)
        tensors = [pt.moveaxis(v, 0, -1) if name in by_group else v for name, v in values.items()]
        return replace(self._sizes, by_group=by_group), tensors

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


def require_few_states(size: int, owner: str) -> None:
    if size > MOST_COUPLED_STATES:
        raise ValueError(
            f"{owner} has {size} states, which is its series times its lags, and the limit is "
            f"{MOST_COUPLED_STATES}; take fewer of either. Matrices for each group have the shape "
            "groups × lags × k × k"
        )


class VAR(Series):
    """A vector autoregression: k series in discrete time, with the signs of statsmodels.

    With g = f − mu, g(t) = Σ ar[l] @ g(t − 1 − l) + e(t). Each row measures one series or a mix of
    them, which the term's loading says: a column of labels or positions, or a matrix of rows × k.
    The series may be measured at different steps. Vectors have an entry for each series.

    ``VAR(lags=2, name=...)`` is enough: it gets stationary coefficients, correlated innovations and
    means, all scaled to each series. Any of ``ar``, ``chol``, ``cov``, ``mu`` and ``sigma0`` may
    have a first axis of groups.

    Parameters
    ----------
    ar : tensor_like, optional
        k × k, lags × k × k, or groups × lags × k × k. ``ar[l, i, j]`` is the effect of series j on
        series i. It may also be groups × k × k, if it has the groups' dim or ``lags=1`` is given.
    lags : int, optional
        Without ``ar``, it is 1 by default.
    chol, cov : tensor_like, optional
        The covariance of the innovations e, or its lower Cholesky factor. Give at most one.
    mu : tensor_like, optional
        The series' means. They get a prior if ``ar`` or the covariance does, and are otherwise 0.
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

    ar: Parameter = Coupling()
    lags: int | None = None
    step: Parameter = Default(1.0)

    _matrix: ClassVar = "ar"
    _noise_unit: ClassVar = Shock()
    _has_innovations: ClassVar = True

    def _read(self, name: str, value: Any) -> Any:
        if name != "lags":
            return super()._read(name, value)
        if isinstance(value, bool) or not isinstance(value, Integral) or value < 1:
            raise ValueError(f"lags of {self._named} is {value!r}; pass a whole number from 1")
        return int(value)

    @property
    def _lag_count(self) -> int:
        """Return the number of lags, or 0 for a stack that may turn out to be one of groups."""
        if isinstance(self.ar, LeftOut):
            return self.lags or 1
        count, may_be_groups = (1, *current_shape(self.ar))[-3] or 1, self.ar.ndim == 3
        if self.lags in (count, 1 if may_be_groups else count):
            return self.lags or 1
        if self.lags is not None:
            raise ValueError(f"ar of {self._named} has {count} lags; leave out lags={self.lags}")
        is_labelled = (labels_of(self.ar) or [None])[0] is not None
        return 0 if may_be_groups and (is_labelled or count > _USUAL_LAGS) else count

    @property
    def _left_out(self) -> dict[str, LeftOut]:
        lacks_ar = isinstance(self.ar, LeftOut)
        return super()._left_out | ({"ar": Coupling(self._lag_count)} if lacks_ar else {})

    def _for_groups(self, dim: str | None, groups: Sequence[Any]) -> Process:
        """Return the process with an axis of lags in any ``ar`` that has one of groups."""
        if isinstance(self.ar, LeftOut):
            return self
        ar, shape, owner = self.ar, current_shape(self.ar), f"ar of {self._named}"
        labels = labels_of(ar) or (None,) * ar.ndim
        made_from = (getattr(value.tag, "lags", None) for value in ancestors([ar]))
        if any(are_groups(found, dim, groups) for found in [*made_from, *labels[1:-2]]):
            raise ValueError(
                f"{owner} has the groups where it or stationary_var takes the lags; pass groups × "
                "lags × k × k, even for one lag"
            )
        if ar.ndim == 3 and (are_groups(labels[0], dim, groups) or self.lags == 1 != shape[0]):
            ar = pt.as_tensor(folded(ar[:, None]))
            ar.tag.labels = (labels[0], None, *labels[1:])
        elif ar.ndim == 3 and self.lags is None and shape[0] == len(groups) > _USUAL_LAGS:
            raise ValueError(
                f"{owner} has {shape[0]} matrices, which could be its lags or the groups' own; "
                f"pass lags={shape[0]}, or lags=1"
            )
        return self._with(ar=ar, lags=current_shape(ar)[-3] if ar.ndim > 2 else 1)


class LinearSDE(Series):
    """k series at any x, with df = drift @ (f − mu) dx + chol @ dW.

    It is the VAR of continuous time, or an Ornstein–Uhlenbeck process of several series. A drift of
    zero gives correlated Brownian motions. Its loading, its default priors and its parameters for
    each group are as for a :class:`VAR`.

    Parameters
    ----------
    drift : tensor_like, optional
        k × k. ``drift[i, j]`` is the effect of series j on the rate of change of series i.
    chol, cov : tensor_like, optional
        The covariance that the noise adds in a unit of x, or its lower Cholesky factor. Give at
        most one.
    mu, sigma0, x0, name
        As for a :class:`VAR`. It is stationary if every eigenvalue of the drift has a negative real
        part.
    """

    drift: Parameter = Coupling()

    _matrix: ClassVar = "drift"
    _noise_unit: ClassVar = Scale(per_x=0.5)
