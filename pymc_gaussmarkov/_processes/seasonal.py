"""Patterns that repeat, as sums of harmonics. Each is a point that turns about the origin."""

from __future__ import annotations

from math import pi
from typing import Any, ClassVar

import numpy as np
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable

from pymc_gaussmarkov._processes.base import (
    MOST_STATES,
    NON_NEGATIVE,
    POSITIVE,
    Element,
    Factor,
    Factors,
    Parameter,
    Process,
    Square,
)
from pymc_gaussmarkov._processes.units import Harmonics, Scale, Shape
from pymc_gaussmarkov._support.graphs import is_zero, typical_values
from pymc_gaussmarkov._support.notices import warn

SMALL_SHARE = 0.01  # of a Periodic's variance


class _Harmonic(Process):
    """One harmonic of ``Seasonal``. Its copies differ in ``order``."""

    period: Parameter
    order: Parameter = 1.0
    eta: Parameter
    sigma: Parameter = None
    x0: Parameter = None

    _rules: ClassVar = {"period": POSITIVE, "eta": NON_NEGATIVE, "sigma": NON_NEGATIVE}
    _is_season: ClassVar = True
    _label = "Seasonal"

    def transition(self, x: TensorVariable, x_next: TensorVariable) -> tuple[Square, Square]:
        h = x_next - x
        angle = h * (2 * pi * self.order / self.period)
        c, s = pt.cos(angle), pt.sin(angle)
        q = 0.0 if self.sigma is None else self.sigma**2 * h
        return [[c, s], [-s, c]], [[q, 0.0], [0.0, q]]

    def _variance(self, x: TensorVariable) -> Element:
        return self.eta**2 if self.sigma is None else self.eta**2 + self.sigma**2 * (x - self.x0)

    def state_cov(self, x: TensorVariable) -> Square:
        variance = self._variance(x)
        return [[variance, 0.0], [0.0, variance]]


class _PeriodicHarmonic(_Harmonic):
    share: Parameter = 1.0

    _label = "Periodic"

    def _variance(self, x: TensorVariable) -> Element:
        return self.eta**2 * self.share


class _PeriodicLevel(Process):
    eta: Parameter
    ls: Parameter  # for its rule alone
    share: Parameter

    _rules: ClassVar = {"eta": NON_NEGATIVE, "ls": POSITIVE}
    _is_season: ClassVar = True
    _label = "Periodic"

    def transition(self, x: TensorVariable, x_next: TensorVariable) -> tuple[Square, Square]:
        return 1.0, 0.0

    def state_cov(self, x: TensorVariable) -> Square:
        return self.eta**2 * self.share


class Repeating(Process):
    """The base of ``Seasonal`` and ``Periodic``, which reads their harmonics."""

    period: Parameter
    harmonics: Any = Harmonics()
    eta: Parameter = Scale(at_start=True)

    def _read(self, name: str, value: Any) -> Any:
        if name != "harmonics":
            return super()._read(name, value)
        argument, is_count = f"harmonics of {self._label}", np.ndim(value) == 0
        orders = [value] if is_count else list(np.asarray(value).ravel())
        whole = all(
            isinstance(j, int | np.integer) and not isinstance(j, bool) and j > 0 for j in orders
        )
        if not (orders and whole and len(set(orders)) == len(orders)):
            raise ValueError(
                f"{argument} is {value!r}; pass how many to take, such as 3, or a list of "
                "different whole numbers from 1, such as [1, 2, 4]"
            )
        if (count := value if is_count else len(orders)) > MOST_STATES // 2:
            raise ValueError(
                f"{argument} makes {2 * count} states, and the limit is {MOST_STATES}; take fewer"
            )
        return int(value) if is_count else tuple(map(int, orders))

    @property
    def _orders(self) -> np.ndarray:
        listed = isinstance(self.harmonics, tuple)
        return np.array(self.harmonics if listed else range(1, self.harmonics + 1), dtype=float)

    def _notable_orders(self) -> np.ndarray:
        """Return the harmonics that matter at typical values."""
        return self._orders

    def _waves(self, low: TensorVariable, high: TensorVariable) -> TensorVariable:
        return pt.cos((high - low)[..., None] * (2 * pi * self._orders / self.period))


class Seasonal(Repeating):
    """A repeating pattern whose Fourier coefficients wander as Brownian motions.

    It is statsmodels' ``freq_seasonal``, in continuous x. Each harmonic takes two states.

    Parameters
    ----------
    period : tensor_like or duration
        In units of x, or such as ``"7D"`` or ``"1Y"``.
    harmonics : int or sequence of int, optional
        A count J, for the harmonics 1 to J, or a list of them. By default, as many as the rows can
        show, up to 10.
    eta : tensor_like
        Standard deviation of each coefficient at ``x0``.
    sigma : tensor_like, default 0
        Standard deviation of each coefficient's change over one unit of x. At 0 the pattern is
        fixed, and needs no start.
    decay : tensor_like, optional
        Harmonic j has 1 / j**decay of those variances, so that the pattern is smoother.
    x0 : tensor_like or date, optional
        Where the process starts: by default 0 for numbers, and the first date fitted for dates.
    name : str, optional
        What ``component=``, ``loadings=`` and ``shared=`` call this term of a sum.
    """

    sigma: Parameter = 0.0
    decay: Parameter = None
    x0: Parameter = None

    _rules: ClassVar = _Harmonic._rules

    @property
    def _starts_at_origin(self) -> bool:
        return not is_zero(self.sigma)

    def _harmonic(self) -> _Harmonic:
        sigma = self.sigma if self._starts_at_origin else None
        return _Harmonic(period=self.period, eta=self.eta, sigma=sigma, x0=self.x0)

    def _blocks(self) -> list[Factors]:
        harmonic, copies = self._harmonic(), {"order": pt.constant(self._orders, dtype="float64")}
        if self.decay is not None:
            for name in sorted({"eta", "sigma"} & set(harmonic._parameters)):
                scale = getattr(self, name)
                orders = self._orders[:, None] if scale.ndim or self.decay.ndim else self._orders
                copies[name] = scale * orders ** (-0.5 * self.decay)
        return [(Factor(harmonic, copies),)]

    def _cov(self, low: TensorVariable, high: TensorVariable) -> Element:
        waves = self._waves(low, high) * self._orders ** (0 if self.decay is None else -self.decay)
        return self._harmonic()._variance(low) * waves.sum(axis=-1)


class Periodic(Repeating):
    """The constant and the first harmonics of ``eta**2 * pm.gp.cov.Periodic(1, period, ls)``.

    It warns if the harmonics left out have more than 1% of the variance at a typical ``ls``.
    Multiply it by a Matérn process for a pattern that changes.

    Parameters
    ----------
    eta : tensor_like
        Standard deviation of f(x).
    period : tensor_like
        In units of x.
    ls : tensor_like
        Smoothness within a period, without a unit. It takes about 1.5 / ls harmonics.
    harmonics : int
        How many to keep. Each takes two states, and the constant takes one.
    name : str, optional
        What ``component=``, ``loadings=`` and ``shared=`` call this term of a sum.
    """

    ls: Parameter = Shape(0.7, 0.5)

    _rules: ClassVar = {"eta": NON_NEGATIVE, "period": POSITIVE, "ls": POSITIVE}

    def __post_init__(self) -> None:
        super().__post_init__()
        if self._left_out or (shares := typical_values([self._shares()])) is None:
            return
        if (lost := np.max(1 - shares[0].sum(axis=0))) > SMALL_SHARE:
            warn(
                f"harmonics={self.harmonics} leaves out {lost:.0%} of the variance of Periodic at "
                "a typical ls; take more (about 1.5 / ls), or keep the prior of ls higher"
            )

    def _shares(self) -> TensorVariable:
        """Return the variance of the constant and of each harmonic, over eta²: ``(1 + J,
        [groups])``.

        With a = 1 / (4 ls²) they are ive(0, a) and 2 ive(j, a), the Fourier coefficients of
        exp(−2a sin²(θ/2)). The midpoint rule gives those to rounding, on every back end, if it
        stops where that function has died away.
        """
        orders = np.append(0.0, self._orders)
        count = 48 + int(orders.max())
        ls = self.ls[..., None]
        span = pt.minimum(pi, 28 * ls)
        angles = span * ((np.arange(count) + 0.5) / count)
        heights = pt.exp(-0.5 * (pt.sin(angles / 2) / ls) ** 2) * (span / (pi * count))
        orders = orders.reshape(-1, *(1,) * angles.ndim)
        waves = pt.cos(orders * angles) * np.where(orders > 0, 2.0, 1.0)
        return pt.maximum((waves * heights).sum(axis=-1), 0.0)

    def _notable_orders(self) -> np.ndarray:
        if (shares := typical_values([self._shares()])) is None:
            return self._orders
        return self._orders[shares[0][1:].reshape(len(self._orders), -1).max(axis=1) > SMALL_SHARE]

    def _blocks(self) -> list[Factors]:
        shares, orders = self._shares(), pt.constant(self._orders, dtype="float64")
        level = _PeriodicLevel(eta=self.eta, ls=self.ls, share=shares[0])
        harmonic = _PeriodicHarmonic(period=self.period, eta=self.eta)
        return [(Factor(level),), (Factor(harmonic, {"order": orders, "share": shares[1:]}),)]

    def _cov(self, low: TensorVariable, high: TensorVariable) -> Element:
        shares = self._shares()
        return self.eta**2 * (shares[0] + (self._waves(low, high) * shares[1:]).sum(axis=-1))
