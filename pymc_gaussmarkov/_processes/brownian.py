"""Brownian motion, its bridge and its integral."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any, ClassVar

import numpy as np
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable

from pymc_gaussmarkov._inputs.axis import Axis
from pymc_gaussmarkov._inputs.labels import labels_of
from pymc_gaussmarkov._processes.base import (
    NON_NEGATIVE,
    Default,
    Element,
    Factored,
    Parameter,
    Process,
    Rule,
    Square,
)
from pymc_gaussmarkov._processes.units import Bound, Level, Scale, Width
from pymc_gaussmarkov._support.graphs import Values, current_value, is_zero


def _is_correlation(rho: Values) -> Values:
    return abs(rho) <= 1


class BrownianMotion(Process):
    """df = mu dx + sigma dW, from f(x0) ~ N(mu0, sigma0²).

    Parameters
    ----------
    mu : tensor_like, default 0
        Drift per unit of x.
    sigma : tensor_like
        Standard deviation of the change over one unit of x.
    mu0, sigma0 : tensor_like
        Mean and standard deviation of f(x0). ``sigma0=0`` is a known start.
    x0 : tensor_like or date, optional
        Where the process starts: by default 0 for numbers, and the first date fitted for dates.
    name : str, optional
        What ``component=`` calls this term of a sum.
    """

    mu: Parameter = 0.0
    sigma: Parameter = Scale(per_x=0.5)
    mu0: Parameter = Level("sigma0")
    sigma0: Parameter = Width()
    x0: Parameter = None

    _rules: ClassVar = {"sigma": NON_NEGATIVE, "sigma0": NON_NEGATIVE}
    _starts_at_origin = True

    def _mean(self, x: TensorVariable) -> Element:
        return self.mu0 + self.mu * (x - self.x0)

    def transition(self, x: TensorVariable, x_next: TensorVariable) -> tuple[Square, Square]:
        return 1.0, self.sigma**2 * (x_next - x)

    def state_cov(self, x: TensorVariable) -> Square:
        return self.sigma0**2 + self.sigma**2 * (x - self._on_numbers().x0)  # type: ignore[attr-defined]


class IntegratedBrownianMotion(Process):
    """A path whose slope is a Brownian motion: the prior behind the cubic smoothing spline.

    Parameters
    ----------
    sigma : tensor_like
        Standard deviation of the slope's change over one unit of x.
    mu0, sigma0 : tensor_like
        Mean and standard deviation of f(x0).
    slope0 : tensor_like, default 0
        Mean of the slope at x0.
    slope_sigma0 : tensor_like
        Standard deviation of the slope at x0.
    x0 : tensor_like or date, optional
        Where the process starts: by default 0 for numbers, and the first date fitted for dates.
    name : str, optional
        What ``component=`` calls this term of a sum.
    """

    sigma: Parameter = Scale(per_x=1.5)
    mu0: Parameter = Level("sigma0")
    sigma0: Parameter = Width()
    slope0: Parameter = 0.0
    slope_sigma0: Parameter = Width(per_x=1)
    x0: Parameter = None

    _rules: ClassVar = dict.fromkeys(("sigma", "sigma0", "slope_sigma0"), NON_NEGATIVE)
    _starts_at_origin = True

    def _mean(self, x: TensorVariable) -> Element:
        return self.mu0 + self.slope0 * (x - self.x0)

    def transition(self, x: TensorVariable, x_next: TensorVariable) -> tuple[Square, Square]:
        h = x_next - x
        q = self.sigma**2 * h
        return [[1.0, h], [0.0, 1.0]], [[q * h**2 / 3, q * h / 2], [q * h / 2, q]]

    def state_cov(self, x: TensorVariable) -> Square:
        h = x - self._on_numbers().x0  # type: ignore[attr-defined]
        q = self.sigma**2 * h
        return Factored(
            columns=[[1.0, h, h / 2], [0.0, 1.0, 1.0]],
            weights=[self.sigma0**2 + q * h**2 / 12, self.slope_sigma0**2, q],
        )


class BrownianBridge(Process):
    """A Brownian bridge on [x0, x1] whose two ends are jointly normal.

    Parameters
    ----------
    sigma : tensor_like
        Scale of the Brownian motion between the ends.
    x0, x1 : tensor_like or date
        The ends of the domain. By default, the first and the last x.
    mu0, mu1 : tensor_like
        Means of f(x0) and f(x1).
    sigma0, sigma1 : tensor_like, default 0
        Standard deviations of f(x0) and f(x1). An end whose mean is left out is wide.
    rho : tensor_like, default 0
        Correlation of f(x0) and f(x1).
    name : str, optional
        What ``component=`` calls this term of a sum.
    """

    sigma: Parameter = Scale(per_x=0.5)
    x0: Parameter = Bound()
    x1: Parameter = Bound(is_last=True)
    mu0: Parameter = Level("sigma0")
    mu1: Parameter = Level("sigma1")
    sigma0: Parameter = Default(0.0)
    sigma1: Parameter = Default(0.0)
    rho: Parameter = 0.0

    _rules: ClassVar = {
        **dict.fromkeys(("sigma", "sigma0", "sigma1"), NON_NEGATIVE),
        "rho": Rule(_is_correlation, "not a correlation", "pass a value from -1 to 1"),
    }

    def _on_axis(self, axis: Axis) -> Process:
        placed: Any = super()._on_axis(axis)
        # Ends with labels may not line up until they are in the order of the groups.
        is_labelled = labels_of(placed.x0) or labels_of(placed.x1)
        return placed if is_labelled else placed._with_ordered_ends()

    def _in_order(self, paths: Callable[[str | None], Sequence[Any]]) -> Process:
        ordered: Any = super()._in_order(paths)
        return ordered._with_ordered_ends()

    def _with_ordered_ends(self) -> Process:
        start, end = current_value(self.x0), current_value(self.x1)
        comparable = start is not None and end is not None and len({start.size, end.size} - {1}) < 2
        if comparable and np.any(np.less_equal(end, start)):  # type: ignore[arg-type]
            raise ValueError("x1 of BrownianBridge is not after x0; pass an interval with x0 < x1")
        return self

    @property
    def _known_end(self) -> bool:
        """Return whether f(x1) is known.

        If so f is Markov by itself, and otherwise the state is (f(x), f(x1)).
        """
        return is_zero(self.sigma1)

    def _shares(self, x: TensorVariable) -> tuple[Element, Element]:
        length = self.x1 - self.x0
        return (self.x1 - x) / length, (x - self.x0) / length

    def _mean(self, x: TensorVariable) -> Element:
        of_start, of_end = self._shares(x)
        return of_start * self.mu0 + of_end * self.mu1

    def transition(self, x: TensorVariable, x_next: TensorVariable) -> tuple[Square, Square]:
        h, moves = x_next - x, x_next > x
        remaining = pt.switch(moves, self.x1 - x, 1.0)
        kept = pt.switch(moves, (self.x1 - x_next) / remaining, 1.0)
        q = self.sigma**2 * h * kept
        if self._known_end:
            return kept, q
        return [[kept, h / remaining], [0.0, 1.0]], Factored([[1.0], [0.0]], [q])

    def state_cov(self, x: TensorVariable) -> Square:
        of_start, of_end = self._shares(x)
        between = self.sigma**2 * (self.x1 - x) * of_end
        start = of_start * self.sigma0
        if self._known_end:
            return start**2 + between
        return Factored(
            columns=[[self.rho * start + of_end * self.sigma1, 1.0], [self.sigma1, 0.0]],
            weights=[1.0, (1 - self.rho) * (1 + self.rho) * start**2 + between],
        )
