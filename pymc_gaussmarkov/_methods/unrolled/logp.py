"""The filter as one unrolled sweep."""

from __future__ import annotations

from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.graph import Constant
from pytensor.tensor import TensorVariable

from pymc_gaussmarkov._methods.filter import (
    Innovations,
    Sequential,
    Whitened,
    as_port,
    rows_like,
    totals_like,
)
from pymc_gaussmarkov._methods.unrolled.covariance import is_worth_trying, logp_by_covariance
from pymc_gaussmarkov._methods.unrolled.filter import filter_ports, filter_sweep, system_entries
from pymc_gaussmarkov._sweeps.op import apply_sweep
from pymc_gaussmarkov._terms.order import Order
from pymc_gaussmarkov._terms.terms import TermSum
from pymc_gaussmarkov._terms.values import Inputs

_LINEAR = {"with_mean": np.zeros((1, 1, 1))}


class UnrolledFilter(Sequential):
    def __init__(self, process: TermSum, inputs: Inputs) -> None:
        self.space, self.order = process.space, Order(inputs.x, inputs.group)
        self.layout, self.ports = filter_ports(process, inputs, self.order)
        self.tries_covariance = is_worth_trying(process, inputs)

    def _filter(
        self, y: TensorVariable, *names: str, complete: bool, **ports: Any
    ) -> list[TensorVariable]:
        sweep = filter_sweep(self.space, self.layout._replace(complete=complete))
        return apply_sweep(sweep, {**self.ports, "y": as_port(self.order, y), **ports}, *names)

    def logp(self, y: TensorVariable) -> TensorVariable:
        if self.tries_covariance and y.ndim == 1:
            layout, data = self.layout._replace(complete=_is_complete(y)), as_port(self.order, y)
            return logp_by_covariance(self.space, layout, {**self.ports, "y": data})
        return totals_like(self._filter(y, "logp", complete=_is_complete(y))[0], y)

    def whiten(self, y: TensorVariable) -> Whitened:
        white, log_scale = self._filter(y, "white", "log_scale", complete=_is_complete(y))
        return Whitened(rows_like(self.order, white, y), totals_like(log_scale, y))

    def whiten_columns(self, columns: TensorVariable, y: TensorVariable) -> TensorVariable:
        complete = _is_complete(y)
        masked = columns if complete else pt.switch(pt.isnan(y), np.nan, columns)
        (white,) = self._filter(masked, "white", complete=complete, **_LINEAR)
        return rows_like(self.order, white, columns)

    def innovations(self, y: TensorVariable) -> Innovations:
        size, (lines,) = self.space.size, self._filter(y, "system", complete=_is_complete(y))
        return Innovations(
            lines.squeeze(0), system_entries(size), (0 * self.order.series)[None], size
        )


def _is_complete(y: TensorVariable) -> bool:
    return isinstance(y, Constant) and not np.isnan(y.data).any()
