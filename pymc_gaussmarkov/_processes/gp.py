"""From ``pm.gp`` covariance and mean functions to a process."""

from __future__ import annotations

import dataclasses
import operator
from collections.abc import Iterator
from functools import reduce
from typing import Any, ClassVar

import pytensor.tensor as pt
from pymc.gp import cov, mean
from pytensor.tensor import TensorVariable

from pymc_gaussmarkov._inputs.arrays import refuse_rows, to_tensor
from pymc_gaussmarkov._processes.base import (
    NON_NEGATIVE,
    Element,
    Factored,
    Parameter,
    Process,
    Square,
)
from pymc_gaussmarkov._processes.matern import Matern12, Matern32, Matern52
from pymc_gaussmarkov._processes.seasonal import Periodic, Seasonal
from pymc_gaussmarkov._support.graphs import current_shape, current_value
from pymc_gaussmarkov._support.pymc_internals import operands

# The process, and its length scale in units of the covariance function's.
_STATIONARY: dict[type, tuple[Any, float]] = {
    cov.Matern12: (Matern12, 1.0),
    cov.Matern32: (Matern32, 1.0),
    cov.Matern52: (Matern52, 1.0),
    cov.Exponential: (Matern12, 2.0),
}


class Line(Process):
    """The line mu + slope x, plus one normal level that is the same for all x."""

    variance: Parameter = 0.0
    mu: Parameter = 0.0
    slope: Parameter = 0.0

    _rules: ClassVar = {"variance": NON_NEGATIVE}

    def _mean(self, x: TensorVariable) -> Element:
        return self.mu + self.slope * x

    def transition(self, x: TensorVariable, x_next: TensorVariable) -> tuple[Square, Square]:
        return 1.0, 0.0

    def state_cov(self, x: TensorVariable) -> Square:
        return self.variance


class Ray(Process):
    """A line through (c, 0) with a normal slope: ``variance * pm.gp.cov.Linear(1, c)``."""

    variance: Parameter
    c: Parameter

    _rules: ClassVar = {"variance": NON_NEGATIVE}

    def transition(self, x: TensorVariable, x_next: TensorVariable) -> tuple[Square, Square]:
        return [[1.0, x_next - x], [0.0, 1.0]], Factored([[1.0], [0.0]], [0.0])

    def state_cov(self, x: TensorVariable) -> Square:
        return Factored([[x - self.c], [1.0]], [self.variance])


def from_gp(cov_func: Any, mean_func: Any = None, *, harmonics: int | None = None) -> Process:
    """The process with the same law as a one-dimensional ``pm.gp`` prior.

    Parameters
    ----------
    cov_func : pm.gp.cov.Covariance
        ``Matern12``, ``Matern32``, ``Matern52``, ``Exponential``, ``Cosine``, ``Periodic``,
        ``Linear`` and ``Constant``, scaled, summed and multiplied in any way. Scales, length
        scales and periods may be model variables.
    mean_func : pm.gp.mean.Mean, optional
        ``Zero``, ``Constant``, ``Linear``, or a sum of them.
    harmonics : int, optional
        How many harmonics of each ``Periodic`` to keep, as in :class:`Periodic`.

    Raises
    ------
    ValueError
        For any other function, by name.
    """
    if not isinstance(cov_func, cov.BaseCovariance):
        raise TypeError(f"cov_func is a {type(cov_func).__name__}; pass a pm.gp.cov function")
    terms, levels = [], []
    for scale, kernels in _scaled_kernels(cov_func):
        if (known := current_value(scale)) is not None:
            refuse_rows(known < 0, known, "a scale in cov_func", "negative", "pass zero or more")
        if kernels:
            factors = (_translate(k, 1.0 if i else scale, harmonics) for i, k in enumerate(kernels))
            terms.append(reduce(operator.mul, factors))
        else:
            levels.append(scale)
    intercepts, slopes = _mean_parts(mean_func)
    if levels or slopes or (intercepts and not hasattr(terms[-1], "mu")):
        terms.append(Line(variance=sum(levels), slope=sum(slopes)))
    if intercepts:
        terms[-1] = dataclasses.replace(terms[-1], mu=sum(intercepts))
    return reduce(operator.add, terms)


def _translate(kernel: Any, variance: Element, harmonics: int | None) -> Any:
    if type(kernel) is cov.Linear:
        return Ray(variance=variance, c=_scalar(kernel.c, "c"))
    eta = pt.sqrt(variance) if isinstance(variance, TensorVariable) else variance**0.5
    ls = _scalar(kernel.ls, "ls")
    if type(kernel) is cov.Cosine:
        return Seasonal(period=ls, harmonics=1, eta=eta)
    if type(kernel) is cov.Periodic:
        if harmonics is None:
            raise ValueError(
                "cov_func has a Periodic, which has endless harmonics; say how many to keep, as "
                "in from_gp(cov_func, harmonics=6)"
            )
        period = _scalar(kernel.period, "period")
        return Periodic(eta=eta, period=period, ls=ls, harmonics=harmonics)
    process, stretch = _STATIONARY[type(kernel)]
    return process(eta=eta, ls=stretch * ls)


def _scalar(value: Any, what: str) -> TensorVariable:
    tensor = to_tensor(value, f"{what} in from_gp")
    shape = current_shape(tensor)
    if any(size != 1 for size in shape):
        raise ValueError(f"{what} in from_gp has shape {shape}; only scalars can be translated")
    return tensor[(0,) * tensor.ndim] if tensor.ndim else tensor


def _scaled_kernels(function: Any) -> Iterator[tuple[TensorVariable, tuple[Any, ...]]]:
    """Yield the function's addends, each as a scale and a product of any number of kernels."""
    one = to_tensor(1.0, "scale")
    if not isinstance(function, cov.BaseCovariance):
        yield _scalar(function, "a factor of cov_func"), ()
    elif type(function) is cov.Constant:
        yield _scalar(function.c, "c"), ()
    elif type(function) is cov.Add:
        for addend in operands(function):
            yield from _scaled_kernels(addend)
    elif type(function) is cov.Prod:
        product: list[tuple[Any, tuple[Any, ...]]] = [(one, ())]
        for factor in operands(function):
            product = [(a * b, j + k) for a, j in product for b, k in _scaled_kernels(factor)]
        yield from product
    elif type(function) is cov.WhiteNoise:
        raise ValueError(
            "cov_func has a WhiteNoise, which is no part of a path; leave it out, and pass its "
            "sigma as the distribution's noise_sigma="
        )
    elif type(function) not in (*_STATIONARY, cov.Cosine, cov.Periodic, cov.Linear):
        raise ValueError(
            f"cov_func has a {type(function).__name__}, which from_gp cannot translate exactly; "
            "use Matern12, Matern32, Matern52, Exponential, Cosine, Periodic, Linear and Constant"
        )
    elif function.input_dim != 1:
        raise ValueError(
            f"cov_func has a {type(function).__name__} of several inputs; a path has input_dim=1"
        )
    else:
        yield one, (function,)


def _mean_parts(function: Any) -> tuple[list[Any], list[Any]]:
    """Return the intercepts and the slopes that add up to the mean."""
    if function is None or type(function) is mean.Zero:
        return [], []
    if type(function) is mean.Constant:
        return [_scalar(function.c, "c")], []
    if type(function) is mean.Linear:
        return [_scalar(function.b, "intercept")], [_scalar(function.A, "coeffs")]
    if type(function) is mean.Add:
        first, second = _mean_parts(function.m1), _mean_parts(function.m2)
        return first[0] + second[0], first[1] + second[1]
    raise ValueError(
        f"mean_func has a {type(function).__name__}, which from_gp cannot translate; use Zero, "
        "Constant and Linear, or pass its values as the distribution's offset="
    )
