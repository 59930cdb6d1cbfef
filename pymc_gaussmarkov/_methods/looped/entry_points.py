"""The loops' filter, gradient and smoother, as functions of arrays.

All three are one kernel, since they share the forward pass, which is slow to compile. In a graph,
the ``Loop`` Op calls that kernel for the first two.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from pymc_gaussmarkov._kernels.compiling import ADJOINTS, ROWS, Kernel
from pymc_gaussmarkov._kernels.loops.passes import filter_rows
from pymc_gaussmarkov._support.graphs import Values

DIFFERENTIABLE = 4  # the first of the loops' arguments, which get an adjoint each


class LoopArguments(NamedTuple):
    """The arguments of the loops' kernels but the last, as arrays or tensors.

    By default they are empty.
    """

    parameters: Values = np.zeros(0)
    varying: Values = np.zeros((1, 0, 0))  # (batch or 1, lines, rows)
    xs: Values = np.zeros((0, 0))
    # (batch, columns, rows). The columns share one covariance, and are missing where the first is.
    data: Any = None
    seed: Values = np.zeros((1, 0, 0))  # the adjoint of the result
    tape: Values = np.zeros((0, 0, 0))  # for a filter, how many leading rows to take factored
    fixed: Values = np.zeros((0, 0))
    plan: Any = None
    places: Any = None
    series: Any = None
    lengths: Values = np.zeros(0, dtype=np.int64)


class Gradient(NamedTuple):
    result: np.ndarray
    varying: np.ndarray  # this and the next are adjoints
    data: np.ndarray


class Smoothing(NamedTuple):
    innovations: np.ndarray  # as :func:`run_filter` gives them
    lines: np.ndarray  # of smoothed moments, which ``_kernels/loops/segment.py`` names
    factored_rows: np.ndarray  # how many must be run again in factored form to keep digits, or 0


def run_filter(given: LoopArguments) -> np.ndarray:
    """Return each column's innovations v, and their variance S, which is NaN for invalid input.

    The gain K and the lines of A and h follow, if the plan asks for them.
    """
    return filter_rows(*given, [ROWS])[0]


def run_gradient(
    given: LoopArguments,
    asked: int = ROWS | ADJOINTS,
    kernel: Kernel = filter_rows,
    real: type = float,
) -> Gradient:
    """Return the result for a whole table, and the adjoints that its seed gives."""
    result, _, varying_bar, _, data_bar, _ = kernel(*given, [asked], real=real)
    return Gradient(result, varying_bar, data_bar)


def run_smoother(given: LoopArguments, factored_rows: np.ndarray) -> Smoothing:
    """Smooth each member of the batch, whose plan must ask for that.

    So many leading rows of each stretch take the factored form in any case.
    """
    given = given._replace(tape=factored_rows[:, None, None])
    innovations, *_, lines, needed = filter_rows(*given, [ROWS | ADJOINTS])
    return Smoothing(innovations, lines, needed[:, 0, 0])
