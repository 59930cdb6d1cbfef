"""The log density of a stationary VAR that is the whole process, by a kernel of its own.

The loops take a transition for every row. This takes one for every step, and none where the rows
are complete and have no noise.
"""

from __future__ import annotations

import numpy as np
import pytensor.tensor as pt
from pytensor.graph import Constant
from pytensor.tensor import TensorVariable

from pymc_gaussmarkov._kernels.autoregression import var_density
from pymc_gaussmarkov._kernels.gaps import ROUNDING_OF_X, SLACK
from pymc_gaussmarkov._methods.filter import Filter
from pymc_gaussmarkov._methods.routes import DataFacts
from pymc_gaussmarkov._processes.discrete import DensityOp
from pymc_gaussmarkov._support.graphs import Values, is_finite, is_zero, library_of
from pymc_gaussmarkov._terms.order import Order
from pymc_gaussmarkov._terms.terms import TermSum
from pymc_gaussmarkov._terms.values import Inputs

_SPARE_STEPS = 1_000  # beyond two for each row; with more, the loops jump the gaps
_MOST_NUMBERS = 100_000_000  # that the filter keeps for the gradient


class VarDensity(DensityOp):
    __props__ = DensityOp.__props__
    kernel, differentiable = var_density, 5


def _count_steps(order: Order, step: float) -> Values:
    """Return each row's step, with the paths end to end.

    It is −1 throughout if an x lies between the steps, or if too many steps are empty.
    """
    xp = library_of(order.x)
    gaps = xp.where(xp.isnan(order.x_previous), 1.0, (order.x - order.x_previous) / step)
    whole = xp.floor(gaps + 0.5)
    fits = xp.all(abs(gaps - whole) <= 2 * (SLACK + ROUNDING_OF_X * abs(order.x) / step))
    fits &= whole.sum() <= 2 * order.x.shape[0] + _SPARE_STEPS
    return xp.where(fits, whole.cumsum() - 1, -1).astype("int64")


def is_plain_var(process: TermSum, facts: DataFacts) -> bool:
    """Return whether the process is one stationary VAR, whose rows leave few steps empty."""
    if len(process.terms) > 1 or not process.measures_series or facts.obstacle is not None:
        return False
    sizes = process.terms[0].coupled
    if not sizes or not sizes.step or sizes.origins or facts.x is None or facts.known_group is None:
        return False
    last = _count_steps(Order(facts.x, facts.known_group), sizes.step)[-1]
    return bool(0 <= last <= _MOST_NUMBERS / sizes.size**2)


class VarFilter(Filter):
    """The filter for one vector y."""

    def __init__(self, process: TermSum, inputs: Inputs) -> None:
        (self.term,), self.inputs = process.terms, inputs

    def _series(self) -> TensorVariable:
        """Return the series that each row reads, or −1 if ``pm.set_data`` has given it a mix."""
        loading = self.inputs.loadings[self.term.name or ""]
        if isinstance(loading, Constant):
            return pt.constant(loading.data.argmax(axis=1))
        is_one = pt.eq(loading.max(axis=1), 1) & pt.eq(abs(loading).sum(axis=1), 1)
        return pt.switch(is_one, loading.argmax(axis=1), -1)

    def logp(self, y: TensorVariable) -> TensorVariable:
        inputs, sizes, order = (
            self.inputs,
            self.term.coupled,
            Order(self.inputs.x, self.inputs.group),
        )
        assert sizes is not None
        mu, ar, cov, _ = (inputs.parameters[slot.position] for slot in self.term.slots[-4:])
        noise = inputs.noise
        if not is_zero(inputs.offset):
            # To the kernel, a NaN in y is a missing row, and one in the noise is an invalid row.
            y, noise = y - inputs.offset, pt.switch(is_finite(inputs.offset), noise, np.nan)
        noise = order.sort(noise) if noise.ndim else noise[None]
        places = _count_steps(order, sizes.step), order.sort(self._series()), order.series
        return VarDensity()(ar, cov, mu, order.sort(y), noise, *places)[0][0]
