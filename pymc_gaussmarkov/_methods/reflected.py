"""The log density of a process whose only moving term is an ARIMA, by a filter of its own.

It is over ten times quicker than the padded rows, and needs no other kernel to be compiled.
"""

from __future__ import annotations

import numpy as np
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable

from pymc_gaussmarkov._kernels.reflections import arima_density
from pymc_gaussmarkov._methods.filter import Filter
from pymc_gaussmarkov._methods.looped.writers import lines_of
from pymc_gaussmarkov._methods.regression.basis import folded
from pymc_gaussmarkov._methods.regression.design import Design, rows_of
from pymc_gaussmarkov._methods.regression.split import Split
from pymc_gaussmarkov._processes.discrete import DensityOp
from pymc_gaussmarkov._support.graphs import is_finite
from pymc_gaussmarkov._sweeps.op import apply_sweep
from pymc_gaussmarkov._terms.order import Order
from pymc_gaussmarkov._terms.ports import copy_ports
from pymc_gaussmarkov._terms.terms import TermSum
from pymc_gaussmarkov._terms.values import Inputs

_FEW_COEFFICIENTS = 16  # beyond these and the lags, a regression of their own is quicker


class ArimaDensity(DensityOp):
    __props__ = DensityOp.__props__
    kernel, differentiable = arima_density, 7


def can_reflect(process: TermSum) -> bool:
    """Return whether the process is an ARIMA, with at most a single series' static terms."""
    moving = [term for term in process.terms if not term.space.is_static]
    if len(moving) != 1 or not moving[0].lags or process.is_shared:
        return False
    if moving[0].width or any(term.is_packed for term in process.terms):
        return False
    most = max(moving[0].size, _FEW_COEFFICIENTS) * (not process.is_panel)
    return process.size - moving[0].size <= most


class ReflectedFilter(Filter):
    """The filter for one vector y."""

    def __init__(self, process: TermSum, inputs: Inputs) -> None:
        self.process, self.inputs = process, inputs

    def _static(self) -> tuple[list[TensorVariable], TensorVariable | float]:
        """Return the static terms' columns for standard normals, if any, and their mean."""
        process, inputs = self.process, self.inputs
        if not (static := tuple(i for i, term in enumerate(process.terms) if not term.lags)):
            return [], 0.0
        design = Design(process, Split(static), *rows_of(inputs), starts=True)
        (dense, _, mean), (index, entries) = (
            design.columns(inputs, inputs.loadings),
            design.roots(inputs),
        )
        root = pt.zeros((design.size, index[:, 1].max() + 1))[tuple(index.T)].set(entries[0])
        return [dense @ root], mean

    def logp(self, y: TensorVariable) -> TensorVariable:
        inputs, (term,) = self.inputs, (term for term in self.process.terms if term.lags)
        lags, order, lines = term.lags, Order(inputs.x, inputs.group), lines_of(term.space)
        assert lags is not None
        ports = copy_ports([term], inputs, order.x_previous, order.x, order.series)
        own = apply_sweep(lines.sweep, ports, "lines")[0][0, lines.mean]  # NaN if it is invalid
        zeros, (columns, mean) = pt.zeros(inputs.rows), self._static()
        loading = zeros + inputs.loadings.get(term.name or "", 1.0)
        X = folded(order.sort(pt.concatenate([loading[:, None], *columns], axis=1).T).T)
        mean = order.sort(zeros + inputs.offset + mean) + X[:, 0] * own
        # The kernel takes a NaN in y for a missing row, and one in the noise for an invalid one.
        noise = pt.switch(is_finite(mean), order.sort(zeros + inputs.noise), np.nan)
        ar, ma = (inputs.parameters[slot.position] for slot in term.slots[-2:])
        names = "sigma", "sigma0" if lags.presample else "sigma"
        scales = (pt.atleast_1d(inputs.parameters[term.position_of(name)]) for name in names)
        fixed = (
            np.array(lags.origins),
            [lags.step],
            lags.differences,
            order.series,
            [lags.most_fillers],
        )
        return ArimaDensity()(ar, ma, *scales, order.sort(y) - mean, noise, X, order.x, *fixed)[0][
            0
        ]
