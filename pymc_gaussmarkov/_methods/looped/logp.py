"""The filter as loops over a table of transitions."""

from __future__ import annotations

import math
from functools import lru_cache
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable

from pymc_gaussmarkov._kernels.compiling import ADJOINTS, ROWS, TOTAL
from pymc_gaussmarkov._kernels.loops import plan as p
from pymc_gaussmarkov._methods.filter import (
    Innovations,
    Sequential,
    Whitened,
    as_port,
    rows_like,
    totals_like,
)
from pymc_gaussmarkov._methods.looped.recipe import Recipe
from pymc_gaussmarkov._methods.looped.tables import Tables
from pymc_gaussmarkov._sweeps import expr
from pymc_gaussmarkov._sweeps.expr import all_of, less, ratio, where
from pymc_gaussmarkov._sweeps.op import apply_sweep
from pymc_gaussmarkov._sweeps.sweep import SHARED, Port, Sweep
from pymc_gaussmarkov._terms.terms import Traced
from pymc_gaussmarkov._terms.values import Inputs


@lru_cache(maxsize=1)
def density_sweep() -> Sweep:
    """The outputs of the unrolled filter's sweeps, from the ``v`` and ``S`` that the loops give."""
    (v,), (S,) = Port("v").read(), Port("S").read()
    informs, precision = less(0.0, S), ratio(1.0, S)
    log_scale = where(informs, -0.5 * (expr.apply("log", S) + math.log(2 * math.pi)), 0.0)
    valid = all_of([expr.is_finite(S), expr.is_finite(v)])
    possible = all_of([valid, where(informs, 1.0, expr.apply("eq", v, 0.0))])
    outputs = {
        Port("logp", 1, SHARED): [expr.log_density(possible, log_scale - 0.5 * v * v * precision)],
        Port("log_scale", 1, SHARED): [expr.log_density(possible, log_scale)],
        Port("white"): [v * expr.sqrt(precision)],
    }
    return Sweep.record(outputs)


def _density(v: Any, S: Any, *names: str) -> list[TensorVariable]:
    return apply_sweep(density_sweep(), {"v": v, "S": S}, *names)


class LoopedFilter(Sequential):
    def __init__(self, process: Traced, inputs: Inputs) -> None:
        self.tables = Tables(process, inputs.x, inputs.group)
        self.order, self.recipe = self.tables.order, Recipe(self.tables, inputs)

    def _filter(self, y: TensorVariable) -> tuple[TensorVariable, TensorVariable]:
        result = self.recipe.filter(ROWS, 2, as_port(self.order, y), {p.CENTRED: 1})
        return result[:, :1], result[:, 1:]

    def logp(self, y: TensorVariable) -> TensorVariable:
        if y.ndim > 1:
            return totals_like(_density(*self._filter(y), "logp")[0], y)
        data = as_port(self.order, y)
        return self.recipe.filter(TOTAL | ADJOINTS, 1, data, {p.CENTRED: 1}).squeeze()

    def whiten(self, y: TensorVariable) -> Whitened:
        white, log_scale = _density(*self._filter(y), "white", "log_scale")
        return Whitened(rows_like(self.order, white, y), totals_like(log_scale, y))

    def whiten_columns(self, columns: TensorVariable, y: TensorVariable) -> TensorVariable:
        """They share one pass over the covariances."""
        count = columns.type.shape[0]
        data = self.order.sort(pt.switch(pt.isnan(y), np.nan, columns))
        result = self.recipe.filter(ROWS, count and count + 1, data[None], {})
        (white,) = _density(result[0, :-1, None], result[:, -1, None], "white")
        return rows_like(self.order, white, columns)

    def innovations(self, y: TensorVariable) -> Innovations:
        size, (copies, entries) = self.tables.size, self.tables.motion
        data, header = as_port(self.order, y), {p.CENTRED: 1, p.GAINS: True}
        result = self.recipe.filter(ROWS, 2 + size + len(copies), data, header)
        return Innovations(result.squeeze(0), entries, self.tables.places, size)
