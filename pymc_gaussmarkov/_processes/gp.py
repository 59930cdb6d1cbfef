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

from pymc_gaussmarkov._graphs import current_shape, current_value
from pymc_gaussmarkov._inputs.arrays import refuse_rows, to_tensor
from pymc_gaussmarkov._processes.base import NON_NEGATIVE, Parameter, Process
from pymc_gaussmarkov._processes.matern import Matern12, Matern32, Matern52

# The process, and its length scale in units of the covariance function's.
_STATIONARY: dict[type, tuple[Any, float]] = {
    cov.Matern12: (Matern12, 1.0),
    cov.Matern32: (Matern32, 1.0),
    cov.Matern52: (Matern52, 1.0),
    cov.Exponential: (Matern12, 2.0),
}


class Line(Process):
    """mu + slope x, plus one normal level that is the same for all x."""

    variance: Parameter = 0.0
    mu: Parameter = 0.0
    slope: Parameter = 0.0

    _rules: ClassVar = {"variance": NON_NEGATIVE}

    def _mean(self, x: TensorVariable) -> Any:
        return self.mu + self.slope * x

    def transition(self, x: TensorVariable, x_next: TensorVariable) -> tuple[Any, Any]:
        return 1.0, 0.0

    def state_cov(self, x: TensorVariable) -> Any:
        return self.variance


def from_gp(cov_func: Any, mean_func: Any = None) -> Process:
    """The process with the same law as a one-dimensional ``pm.gp`` prior.

    Parameters
    ----------
    cov_func : pm.gp.cov.Covariance
        ``Matern12``, ``Matern32``, ``Matern52``, ``Exponential`` and ``Constant``, scaled and
        summed in any way. Scales and length scales may be model variables.
    mean_func : pm.gp.mean.Mean, optional
        ``Zero``, ``Constant``, ``Linear``, or a sum of them.

    Raises
    ------
    ValueError
        For any other function, by name.
    """
    if not isinstance(cov_func, cov.BaseCovariance):
        raise TypeError(f"cov_func is a {type(cov_func).__name__}; pass a pm.gp.cov function")
    terms, levels = [], []
    for scale, kernel in _scaled_kernels(cov_func):
        if (known := current_value(scale)) is not None:
            refuse_rows(known < 0, known, "a scale in cov_func", "negative", "pass zero or more")
        if kernel is None:
            levels.append(scale)
        else:
            process, stretch = _STATIONARY[type(kernel)]
            terms.append(process(eta=pt.sqrt(scale), ls=stretch * _scalar(kernel.ls, "ls")))
    intercepts, slopes = _mean_parts(mean_func)
    if levels or slopes:
        terms.append(Line(variance=sum(levels), slope=sum(slopes)))
    terms[-1] = dataclasses.replace(terms[-1], mu=sum(intercepts))
    return reduce(operator.add, terms)


def _scalar(value: Any, what: str) -> TensorVariable:
    tensor = to_tensor(value, f"{what} in from_gp")
    shape = current_shape(tensor)
    if any(size != 1 for size in shape):
        raise ValueError(f"{what} in from_gp has shape {shape}; only scalars can be translated")
    return tensor[(0,) * tensor.ndim] if tensor.ndim else tensor


def _scaled_kernels(function: Any) -> Iterator[tuple[TensorVariable, Any]]:
    """The function as a sum of scale × kernel, where None is the kernel that is 1 everywhere."""
    one = to_tensor(1.0, "scale")
    if not isinstance(function, cov.BaseCovariance):
        yield _scalar(function, "a factor of cov_func"), None
    elif type(function) is cov.Constant:
        yield _scalar(function.c, "c"), None
    elif type(function) is cov.Add:
        for addend in function._factor_list:
            yield from _scaled_kernels(addend)
    elif type(function) is cov.Prod:
        product = [(one, None)]
        for factor in function._factor_list:
            product = [_times(a, b) for a in product for b in _scaled_kernels(factor)]
        yield from product
    elif type(function) not in _STATIONARY:
        raise ValueError(
            f"cov_func has a {type(function).__name__}, which from_gp cannot translate exactly; "
            "use Matern12, Matern32, Matern52, Exponential and Constant, or gm.DampedOscillator "
            "for a cycle"
        )
    elif function.input_dim != 1:
        raise ValueError(
            f"cov_func has a {type(function).__name__} of several inputs; a path has input_dim=1"
        )
    else:
        yield one, function


def _times(a: tuple[Any, Any], b: tuple[Any, Any]) -> tuple[Any, Any]:
    if a[1] is not None and b[1] is not None:
        raise ValueError(
            f"cov_func has the product of {type(a[1]).__name__} and {type(b[1]).__name__}, which "
            "from_gp cannot translate; multiply a kernel by scalars only"
        )
    return a[0] * b[0], b[1] if a[1] is None else a[1]


def _mean_parts(function: Any) -> tuple[list[Any], list[Any]]:
    """The intercepts and the slopes that add up to the mean."""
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
