"""The filter as one unrolled sweep."""

from __future__ import annotations

from dataclasses import replace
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
from pymc_gaussmarkov._terms.ports import join
from pymc_gaussmarkov._terms.terms import TermSum
from pymc_gaussmarkov._terms.values import Inputs
from pymc_gaussmarkov._terms.vectors import state_loadings, vector_mean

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


def _single_terms(process: TermSum) -> TermSum:
    """Return the terms with the loaded ones last, and with a term for each coefficient."""
    terms = sorted(process.terms, key=lambda t: (t.name in process.loaded, t.space.is_static))
    split = ([replace(t, copies=1)] * t.copies if t.width else [t] for t in terms)
    return TermSum(tuple(term for addend in split for term in addend))


def unrolls_with_loadings(process: TermSum) -> bool:
    """Return whether the state is small, and has a moving term without a loading to stand for f."""
    if any(term.width and term.root is None for term in process.terms):
        return False
    first = (single := _single_terms(process)).terms[0]
    is_plain = first.name not in process.loaded and not first.space.is_static
    return bool(process.loaded) and is_plain and single.unrolls


class LoadedFilter(UnrolledFilter):
    """The filter for a few states with loadings, such as a walk beside a random slope.

    It serves a regression's log density, which then does not wait for the loops to be compiled.
    """

    def __init__(self, process: TermSum, inputs: Inputs) -> None:
        single, offset, lines = _single_terms(process), inputs.offset, []
        whole = {term.name: term for term in process.terms if term.width}
        for term in (term for term in single.terms if term.name in process.loaded):
            loading = inputs.loadings[term.name or ""]
            if not term.width:
                lines.append(pt.broadcast_to(loading, inputs.x.shape)[None])
            elif regression := whole.pop(term.name, None):
                lines.append(state_loadings(regression, inputs, loading))
                offset = offset + vector_mean(regression, inputs, loading)
        super().__init__(single, inputs.but(offset=offset))
        count = sum(term.name in process.loaded for term in single.terms)
        self.layout, self.tries_covariance = self.layout._replace(loaded=count), False
        self.ports["loadings"] = self.order.sort(join(lines, -2))[None]
