"""The log density of a process whose only moving term has a kernel for just that.

It is far quicker than the loops, and needs no other kernel to be compiled. The other terms must be
static, and become columns beside it.
"""

from __future__ import annotations

import numpy as np
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable

from pymc_gaussmarkov._methods.filter import Filter
from pymc_gaussmarkov._methods.looped.writers import lines_of
from pymc_gaussmarkov._methods.regression.design import Design
from pymc_gaussmarkov._methods.regression.split import Split
from pymc_gaussmarkov._processes.tabled import Forecasts, SortedRows
from pymc_gaussmarkov._support.graphs import Values, folded, is_finite, is_zero
from pymc_gaussmarkov._sweeps.op import apply_sweep
from pymc_gaussmarkov._terms.order import Order
from pymc_gaussmarkov._terms.ports import copy_ports
from pymc_gaussmarkov._terms.terms import TermSum
from pymc_gaussmarkov._terms.values import Inputs, Rows, axes_of, rows_of


def has_direct_density(process: TermSum, rows: Rows | None) -> bool:
    term, *others = sorted(process.terms, key=lambda term: term.space.is_static)
    if not term.tabled or process.is_shared or (term.width and not process.measures_series):
        return False
    if any(process.is_panel or other.is_packed or not other.space.is_static for other in others):
        return False
    order = rows and Order(*rows)
    steps = np.stack([order.x_previous, order.x]) if order else None
    return term.tabled.has_density(process.size - term.size, steps)


class DirectFilter(Filter):
    """The filter for one vector y."""

    def __init__(self, process: TermSum, inputs: Inputs) -> None:
        self.process, self.inputs, self.order = process, inputs, Order(inputs.x, inputs.group)
        ((self.term, self.tabled),) = ((term, term.tabled) for term in process.terms if term.tabled)
        self.values = self.term.kernel_values(inputs.parameters)

    def _static(self) -> tuple[list[TensorVariable], Values | float]:
        """Return the static terms' columns for standard normals, if any, and their mean."""
        process, inputs = self.process, self.inputs
        if not (static := tuple(i for i, term in enumerate(process.terms) if not term.tabled)):
            return [], pt.constant(0.0)
        design = Design(
            process, Split(static), Rows(*rows_of(inputs), axes_of(inputs)), starts=True
        )
        dense, _, mean = design.columns(inputs, inputs.loadings)
        index, entries = design.roots(inputs)
        root = pt.zeros((design.size, index[:, 1].max() + 1))[tuple(index.T)].set(entries[0])
        return [self.order.sort((dense @ root).T).T], mean

    def _program_mean(self) -> TensorVariable:
        """Return the moving term's mean at the sorted rows, which is NaN if it is invalid."""
        lines, order = lines_of(self.term.space), self.order
        ports = copy_ports([self.term], self.inputs, order.x_previous, order.x, order.series)
        return apply_sweep(lines.sweep, ports, "lines")[0][0, lines.mean]

    def logp(self, y: TensorVariable) -> TensorVariable:
        return self.tabled.log_density(self.values, self._rows(y)[0])

    def forecasts(self, y: TensorVariable) -> Forecasts:
        """Return the moments of f + offset at the rows without y, each given the rows before it."""
        rows, prior_mean = self._rows(y)
        logp, mean, variance = self.tabled.forecasts(self.values, rows)
        return Forecasts(logp, self.order.unsort(prior_mean + mean), self.order.unsort(variance))

    def _rows(self, y: TensorVariable) -> tuple[SortedRows, TensorVariable]:
        """Return the kernel's rows, and the mean that was taken from their y."""
        inputs, term, order, zeros = self.inputs, self.term, self.order, pt.zeros(self.inputs.rows)
        loading = inputs.loadings.get(term.name or "", 1.0)
        loading = folded(order.sort(loading.T if term.width else (zeros + loading)[None]).T)
        columns, static_mean = self._static()
        y, noise = order.sort(y), order.sort(inputs.noise) if inputs.noise.ndim else inputs.noise
        means = [order.sort(zeros + v) for v in (inputs.offset, static_mean) if not is_zero(v)]
        if not term.has_series:  # whose means are among the kernel's values
            means.append(loading[:, 0] * self._program_mean())
        if means:
            # A kernel takes a NaN in y for a missing row, and one in the noise for an invalid one.
            y, noise = y - sum(means), pt.switch(is_finite(sum(means)), noise, np.nan)
        rows = SortedRows(order.x_previous, order.x, order.series, y, noise, loading, columns)
        return rows, sum(means)
