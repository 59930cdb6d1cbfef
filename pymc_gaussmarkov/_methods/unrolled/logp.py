"""The filter as one unrolled sweep."""

from __future__ import annotations

from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.graph import Constant
from pytensor.tensor import TensorVariable

from pymc_gaussmarkov._methods.filter import (
    SENSOR,
    Coloured,
    Guide,
    Innovations,
    Sequential,
    Whitened,
    standard_log_density,
    totals_like,
)
from pymc_gaussmarkov._methods.unrolled.filter import colour_sweep, filter_ports, filter_sweep
from pymc_gaussmarkov._methods.unrolled.steering import informing_sweep, steering_sweep
from pymc_gaussmarkov._sweeps.op import apply_sweep
from pymc_gaussmarkov._terms.order import Order
from pymc_gaussmarkov._terms.terms import Traced
from pymc_gaussmarkov._terms.values import Inputs

_LINEAR = {"with_mean": np.zeros((1, 1, 1))}


class UnrolledFilter(Sequential):
    def __init__(self, process: Traced, inputs: Inputs) -> None:
        self.space, self.x, self.order = process.space, inputs.x, Order(inputs.x, inputs.group)
        self.layout, self.ports = filter_ports(process, inputs, self.order)

    def _filter(self, y: Any, *names: str, complete: bool, **ports: Any) -> list[TensorVariable]:
        sweep = filter_sweep(self.space, self.layout._replace(complete=complete))
        return apply_sweep(sweep, {**self.ports, "y": self.port(y), **ports}, *names)

    def _colour(self, white: Any, *names: str) -> list[TensorVariable]:
        arrays = {**self.ports, "white": self.port(white)}
        return apply_sweep(colour_sweep(self.space, self.layout), arrays, *names)

    def logp(self, y: TensorVariable) -> TensorVariable:
        return totals_like(self._filter(y, "logp", complete=_is_complete(y))[0], y)

    def whiten(self, y: TensorVariable) -> Whitened:
        white, log_scale = self._filter(y, "white", "log_scale", complete=_is_complete(y))
        return Whitened(self.rows_like(white, y), totals_like(log_scale, y))

    def whiten_columns(self, columns: TensorVariable, y: TensorVariable) -> TensorVariable:
        complete = _is_complete(y)
        masked = columns if complete else pt.switch(pt.isnan(y), np.nan, columns)
        (white,) = self._filter(masked, "white", complete=complete, **_LINEAR)
        return self.rows_like(white, columns)

    def colour(self, white: TensorVariable) -> Coloured:
        """Always the same outputs, so that one sweep serves all who ask."""
        y, log_jacobian, check = self._colour(white, "y", "log_jacobian", "check")
        density = standard_log_density(white) + totals_like(check, white)
        return Coloured(self.rows_like(y, white), totals_like(log_jacobian, white), density)

    def innovations(self, y: TensorVariable) -> Innovations:
        size, (lines,) = self.space.size, self._filter(y, "system", complete=_is_complete(y))
        moves = [(0, i, j, 2 + size + i * size + j) for i, j in np.ndindex(size, size)]
        entries = np.array([*moves, (0, 0, SENSOR, 2 + size + size * size)])
        return Innovations(lines.squeeze(0), entries, (0 * self.order.series)[None], size)

    def _steer(self, given: Any, guide: Guide, *names: str) -> list[TensorVariable]:
        """The outputs, and then the prior's log Jacobian and check."""
        prior = ("level", "motion", "log_jacobian", "check")
        level, motion, *totals = self._colour(pt.zeros_like(self.x), *prior)
        ports = {name: self.port(value) for name, value in guide._asdict().items()}
        ports |= {"level": level, "motion": motion, "normals": self.port(given)}
        (ports["advice"],) = apply_sweep(informing_sweep(self.space.size), ports, "advice")
        sweep = steering_sweep(self.space.size, inverse=names == ("result",))
        return [*apply_sweep(sweep, ports, *names), *(total.sum() for total in totals)]

    def steer(self, normals: TensorVariable, guide: Guide) -> Coloured:
        path, logp, own, prior, check = self._steer(normals, guide, "path", "logp", "log_jacobian")
        own, logp = totals_like(own, normals), totals_like(logp, normals)
        return Coloured(self.rows_like(path, normals), own + prior, logp + own + check)

    def unsteer(self, path: TensorVariable, guide: Guide) -> TensorVariable:
        return self.rows_like(self._steer(self.whiten(path).white, guide, "result")[0], path)


def _is_complete(y: TensorVariable) -> bool:
    return isinstance(y, Constant) and not np.isnan(y.data).any()
