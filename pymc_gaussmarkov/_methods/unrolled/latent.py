"""A small state's root: the standardised innovations, one for each row."""

from __future__ import annotations

from typing import Any

import pytensor.tensor as pt
from pytensor.tensor import TensorVariable

from pymc_gaussmarkov._methods.filter import as_port, rows_like, totals_like
from pymc_gaussmarkov._methods.root import Coloured, Guide, Root, standard_log_density
from pymc_gaussmarkov._methods.unrolled.filter import colour_sweep
from pymc_gaussmarkov._methods.unrolled.logp import UnrolledFilter
from pymc_gaussmarkov._methods.unrolled.steering import informing_sweep, steering_sweep
from pymc_gaussmarkov._sweeps.op import apply_sweep
from pymc_gaussmarkov._terms.terms import Traced
from pymc_gaussmarkov._terms.values import Inputs


class InnovationRoot(UnrolledFilter, Root):
    """Some term must move, so that a row is determined only where x repeats."""

    def __init__(self, process: Traced, inputs: Inputs) -> None:
        super().__init__(process, inputs)
        self.x, self.count = inputs.x, inputs.x.type.shape[0] or inputs.x.shape[0]

    def _colour(self, white: Any, *names: str) -> list[TensorVariable]:
        arrays = {**self.ports, "white": as_port(self.order, white)}
        return apply_sweep(colour_sweep(self.space, self.layout), arrays, *names)

    def colour(self, normals: TensorVariable) -> Coloured:
        """Always the same outputs, so that one sweep serves all who ask."""
        y, log_jacobian, check = self._colour(normals, "y", "log_jacobian", "check")
        density = standard_log_density(normals) + totals_like(check, normals)
        path = rows_like(self.order, y, normals)
        return Coloured(path, totals_like(log_jacobian, normals), density)

    def _steer(self, given: Any, guide: Guide, *names: str) -> list[TensorVariable]:
        """The outputs, and then the prior's log Jacobian and check."""
        prior = ("level", "motion", "log_jacobian", "check")
        level, motion, *totals = self._colour(pt.zeros_like(self.x), *prior)
        ports = {name: as_port(self.order, value) for name, value in guide._asdict().items()}
        ports |= {"level": level, "motion": motion, "normals": as_port(self.order, given)}
        (ports["advice"],) = apply_sweep(informing_sweep(self.space.size), ports, "advice")
        sweep = steering_sweep(self.space.size, inverse=names == ("result",))
        return [*apply_sweep(sweep, ports, *names), *(total.sum() for total in totals)]

    def steer(self, normals: TensorVariable, guide: Guide) -> Coloured:
        path, logp, own, prior, check = self._steer(normals, guide, "path", "logp", "log_jacobian")
        own, logp = totals_like(own, normals), totals_like(logp, normals)
        return Coloured(rows_like(self.order, path, normals), own + prior, logp + own + check)

    def unsteer(self, white: TensorVariable, guide: Guide) -> TensorVariable:
        return rows_like(self.order, self._steer(white, guide, "result")[0], white)
