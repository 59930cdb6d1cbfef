"""A small state's root: the standardised innovations, one for each row."""

from __future__ import annotations

import pytensor.tensor as pt
from pytensor.tensor import TensorVariable

from pymc_gaussmarkov._methods.filter import as_port, rows_like, totals_like
from pymc_gaussmarkov._methods.root import (
    Coloured,
    PseudoObservations,
    Root,
    standard_log_density,
)
from pymc_gaussmarkov._methods.unrolled.filter import colour_sweep
from pymc_gaussmarkov._methods.unrolled.logp import UnrolledFilter
from pymc_gaussmarkov._methods.unrolled.steering import informing_sweep, steering_sweep
from pymc_gaussmarkov._sweeps.op import apply_sweep
from pymc_gaussmarkov._terms.terms import TermSum
from pymc_gaussmarkov._terms.values import Inputs


class InnovationRoot(UnrolledFilter, Root):
    """A root whose normals are the innovations.

    Some term must move, so that a row is determined only where x repeats.
    """

    def __init__(self, process: TermSum, inputs: Inputs) -> None:
        super().__init__(process, inputs)
        self.x, self.count = inputs.x, inputs.rows

    def _colour(self, white: TensorVariable, *names: str) -> list[TensorVariable]:
        arrays = {**self.ports, "white": as_port(self.order, white)}
        return apply_sweep(colour_sweep(self.space, self.layout), arrays, *names)

    def colour(self, normals: TensorVariable) -> Coloured:
        """Map normals to the prior.

        It always takes the same outputs, so that one sweep serves all who ask.
        """
        y, log_jacobian, check = self._colour(normals, "y", "log_jacobian", "check")
        density = standard_log_density(normals) + totals_like(check, normals)
        path = rows_like(self.order, y, normals)
        return Coloured(path, totals_like(log_jacobian, normals), density)

    def _steer(
        self, given: TensorVariable, pseudo: PseudoObservations, *names: str
    ) -> list[TensorVariable]:
        """Return the named outputs of the steering sweep, and then the prior's log Jacobian and
        check.
        """
        prior = ("level", "motion", "log_jacobian", "check")
        level, motion, *totals = self._colour(pt.zeros_like(self.x), *prior)
        ports = {name: as_port(self.order, value) for name, value in pseudo._asdict().items()}
        ports |= {"level": level, "motion": motion, "normals": as_port(self.order, given)}
        (ports["advice"],) = apply_sweep(informing_sweep(self.space.size), ports, "advice")
        sweep = steering_sweep(self.space.size, inverse=names == ("result",))
        return [*apply_sweep(sweep, ports, *names), *(total.sum() for total in totals)]

    def steer(self, normals: TensorVariable, pseudo: PseudoObservations) -> Coloured:
        path, logp, steered, prior, check = self._steer(
            normals, pseudo, "path", "logp", "log_jacobian"
        )
        steered, logp = totals_like(steered, normals), totals_like(logp, normals)
        return Coloured(
            rows_like(self.order, path, normals), steered + prior, logp + steered + check
        )

    def unsteer(self, white: TensorVariable, pseudo: PseudoObservations) -> TensorVariable:
        return rows_like(self.order, self._steer(white, pseudo, "result")[0], white)

    def whiten_path(self, path: TensorVariable) -> TensorVariable:
        return self.whiten(path).white
