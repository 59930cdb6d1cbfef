"""logp by the textbook's filter, which has one division in a row where the factored form has d.

It subtracts variances, so it also counts the rows at which that would cost digits. If there is one,
the factored form runs after all. A sweep whose batch is empty does no work, which makes that choice
inside a compiled graph.
"""

from __future__ import annotations

import math
from collections.abc import Mapping
from functools import lru_cache
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable

from pymc_gaussmarkov._kernels.tolerances import FILTER_RATIO
from pymc_gaussmarkov._methods.unrolled.filter import Layout, State, filter_sweep, read_row
from pymc_gaussmarkov._processes.base import START
from pymc_gaussmarkov._support.compat import unless_jax
from pymc_gaussmarkov._support.graphs import current_value
from pymc_gaussmarkov._sweeps import expr
from pymc_gaussmarkov._sweeps.expr import less, ratio, where
from pymc_gaussmarkov._sweeps.op import apply_sweep
from pymc_gaussmarkov._sweeps.sweep import UNIFORM, Port, Sweep, carried
from pymc_gaussmarkov._terms import linalg
from pymc_gaussmarkov._terms.state_space import StateSpace
from pymc_gaussmarkov._terms.terms import TermSum
from pymc_gaussmarkov._terms.values import Inputs


@lru_cache(maxsize=128)
def _covariance_sweep(space: StateSpace, layout: Layout) -> Sweep:
    size, heads, previous = space.size, space.heads, iter(carried(State.width(space.size)))
    (steps, r, level, valid), (y,) = read_row(space, layout), Port("y").read()
    seen = 1.0 if layout.complete else expr.is_number(y)
    A = linalg.block_diagonal([step.A for step in steps])
    Q = linalg.block_diagonal([(step.G * step.w) @ step.G.T for step in steps])
    P = A @ linalg.take_symmetric(previous, size) @ A.T + Q
    P = linalg.take_symmetric(iter(linalg.pack_symmetric(P)), size)
    mean, k = A @ linalg.take(previous, size), P[:, heads].sum(axis=1)
    # A row that is unsafe gets more noise, so that the gradient, though unused, stays finite.
    least = P[heads, heads].sum() * (1 / FILTER_RATIO)
    is_safe = less(least, r)
    S = k[heads].sum() + where(is_safe, r, least)
    precision, v = ratio(seen, S), where(seen, y, level) - level - mean[heads].sum()
    logp = where(seen, -0.5 * (expr.apply("log", S) + math.log(2 * math.pi) + v * v * precision), 0)
    outputs = {
        Port("logp", 1, UNIFORM): [expr.log_density(valid, logp)],
        Port("unsafe", 1, UNIFORM): [seen * (1.0 - is_safe)],
    }
    P, mean = P - linalg.scale(np.outer(k, k), precision), mean + linalg.scale(k, v * precision)
    return Sweep.record(outputs, [*linalg.pack_symmetric(P), *mean])


def is_worth_trying(process: TermSum, inputs: Inputs) -> bool:
    """Return whether the covariance form is likely to save time.

    It gains nothing for under three states. A start may be wide, and then both forms would always
    run.
    """
    noise, has_start = current_value(inputs.noise), any(s.name == START for _, s in process.slots())
    return process.size > 2 and not has_start and (noise is None or bool(noise.all()))


def logp_by_covariance(
    space: StateSpace, layout: Layout, ports: Mapping[str, Any]
) -> TensorVariable:
    """Return the log density of one y.

    JAX's shapes cannot depend on values, so there only the factored form runs.
    """

    def only_if(condition: TensorVariable) -> dict[str, Any]:
        batch = condition[None].sum()  # a cast would let PyTensor fix it in the type, before JAX
        return {**ports, "with_mean": pt.ones((batch, 1, 1), "float64")}

    tried = only_if(unless_jax(pt.constant(True), False))
    plain, unsafe = apply_sweep(_covariance_sweep(space, layout), tried, "logp", "unsafe")
    failed = unless_jax(unsafe.sum() > 0, True)
    (factored,) = apply_sweep(filter_sweep(space, layout), only_if(failed), "logp")
    return pt.switch(failed, factored.sum(), plain.sum())
