"""The filter as loops over a table of transitions."""

from __future__ import annotations

import math
from collections.abc import Mapping
from functools import lru_cache
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable

from pymc_gaussmarkov._methods.filter import (
    Coloured,
    Guide,
    Innovations,
    Sequential,
    Whitened,
    standard_log_density,
    totals_like,
)
from pymc_gaussmarkov._methods.looped import plan as p
from pymc_gaussmarkov._methods.looped import steering
from pymc_gaussmarkov._methods.looped.kernels import FILTER, STEERING
from pymc_gaussmarkov._methods.looped.op import apply_loop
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
    log_root = where(informs, 0.5 * expr.apply("log", S), 0.0)
    log_scale = -log_root - where(informs, 0.5 * math.log(2 * math.pi), 0.0)
    valid = all_of([expr.is_finite(S), expr.is_finite(v)])
    possible = all_of([valid, where(informs, 1.0, expr.apply("eq", v, 0.0))])
    outputs = {
        Port("logp", 1, SHARED): [expr.log_density(possible, log_scale - 0.5 * v * v * precision)],
        Port("log_scale", 1, SHARED): [expr.log_density(possible, log_scale)],
        Port("white"): [v * expr.sqrt(precision)],
        Port("gain"): [v * expr.sqrt(S)],
        Port("log_jacobian", 1, SHARED): [log_root],
        Port("check", 1, SHARED): [where(valid, 0.0, -math.inf)],
    }
    return Sweep.record(outputs)


def _density(v: Any, S: Any, *names: str) -> list[TensorVariable]:
    return apply_sweep(density_sweep(), {"v": v, "S": S}, *names)


class LoopedFilter(Sequential):
    def __init__(self, process: Traced, inputs: Inputs) -> None:
        self.tables, self.x = Tables(process, inputs.x, inputs.group), inputs.x
        self.order, self.table = self.tables.order, self.tables.table(inputs)

    def _loop(self, routine: str, lines: Any, data: Any, header: Mapping[int, int]) -> Any:
        plan = self.tables.plan(header)
        return apply_loop(routine, lines, self.table, data, plan, self.tables.places)

    def _filter(self, y: TensorVariable, *, colouring: bool = False) -> tuple[Any, Any]:
        result = self._loop(FILTER, 2, self.port(y), {p.CENTRED: 1, p.COLOURING: colouring})
        return result[:, :1], result[:, 1:]

    def logp(self, y: TensorVariable) -> TensorVariable:
        return totals_like(_density(*self._filter(y), "logp")[0], y)

    def whiten(self, y: TensorVariable) -> Whitened:
        white, log_scale = _density(*self._filter(y), "white", "log_scale")
        return Whitened(self.rows_like(white, y), totals_like(log_scale, y))

    def whiten_columns(self, columns: TensorVariable, y: TensorVariable) -> TensorVariable:
        """They share one pass over the covariances."""
        count, data = (
            columns.type.shape[0],
            self.order.sort(pt.switch(pt.isnan(y), np.nan, columns)),
        )
        result = self._loop(FILTER, count and count + 1, data[None], {})
        (white,) = _density(result[0, :-1, None], result[:, -1, None], "white")
        return self.rows_like(white, columns)

    def colour(self, white: TensorVariable) -> Coloured:
        y, S = self._filter(white, colouring=True)
        log_jacobian, check = (
            totals_like(t, white) for t in _density(y, S, "log_jacobian", "check")
        )
        return Coloured(self.rows_like(y, white), log_jacobian, standard_log_density(white) + check)

    def innovations(self, y: TensorVariable) -> Innovations:
        size = self.tables.size
        result = self._loop(FILTER, 2 + size, self.port(y), {p.CENTRED: 1, p.GAINS: True})
        used, entries = self.tables.motion(2 + size)
        # Added, so that a NaN stays.
        lines = result.squeeze(0)[1].inc(pt.switch(pt.isnan(self.order.sort(y)), np.inf, 0.0))
        lines = pt.concatenate([lines, self.table[0, np.array(used)]])
        return Innovations(lines, entries, self.tables.places, size)

    def _steer(self, given: Any, guide: Guide, *, colouring: bool) -> tuple[Any, ...]:
        """The result of the loops, the mean, and the prior's log Jacobian and check."""
        header = {p.CENTRED: 1, p.COLOURING: True, p.GAINS: True}
        prior = self._loop(FILTER, 2 + self.tables.size, self.port(pt.zeros_like(self.x)), header)
        level, S = prior[:, :1], prior[:, 1:2]
        (gains,) = _density(prior[0, 2:, None], S, "gain")
        given, stiffness, pull = (self.port(values) for values in (given, *guide))
        gains = pt.broadcast_to(gains[:, 0], (given.shape[0], self.tables.size, given.shape[2]))
        data = pt.concatenate([given, stiffness, pull - stiffness * level, gains], axis=1)
        data = pt.specify_shape(data, (given.type.shape[0], None, None))
        result = self._loop(STEERING, 3, data, {p.COLOURING: colouring})
        return result, level, *(t.sum() for t in _density(level, S, "log_jacobian", "check"))

    def steer(self, normals: TensorVariable, guide: Guide) -> Coloured:
        result, level, prior, check = self._steer(normals, guide, colouring=True)
        own = totals_like(-0.5 * pt.log(result[:, steering.PRECISIONS]).sum(axis=-1), normals)
        logp = totals_like(standard_log_density(result[:, steering.INNOVATIONS]), normals)
        path = self.rows_like(level + result[:, steering.PATH, None], normals)
        return Coloured(path, own + prior, logp + own + check)

    def unsteer(self, path: TensorVariable, guide: Guide) -> TensorVariable:
        result = self._steer(self.whiten(path).white, guide, colouring=False)[0]
        return self.rows_like(result[:, steering.INNOVATIONS, None], path)
