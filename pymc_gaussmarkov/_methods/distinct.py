"""The root of a path whose x repeat, which needs normals only at the distinct ones."""

from __future__ import annotations

import pytensor.tensor as pt
from pytensor.tensor import TensorVariable

from pymc_gaussmarkov._methods.root import Coloured, PseudoObservations, Root
from pymc_gaussmarkov._terms.order import Ties, take


class DistinctRoot(Root):
    """A root that calls another at the distinct rows. The process must have no loadings."""

    def __init__(self, inner: Root, ties: Ties) -> None:
        self.inner, self.ties, self.count = inner, ties, inner.count

    def _at_rows(self, coloured: Coloured) -> Coloured:
        return coloured._replace(y=take(coloured.y, self.ties.of_row))

    def _gathered(self, pseudo: PseudoObservations) -> PseudoObservations:
        def total(values: TensorVariable) -> TensorVariable:
            batch = (values.type.shape[i] or values.shape[i] for i in range(values.ndim - 1))
            return take(pt.zeros((*batch, len(self.ties.firsts))), self.ties.of_row).inc(values)

        return PseudoObservations(*(total(pt.as_tensor(values)) for values in pseudo))

    def colour(self, normals: TensorVariable) -> Coloured:
        return self._at_rows(self.inner.colour(normals))

    def steer(self, normals: TensorVariable, pseudo: PseudoObservations) -> Coloured:
        return self._at_rows(self.inner.steer(normals, self._gathered(pseudo)))

    def unsteer(self, white: TensorVariable, pseudo: PseudoObservations) -> TensorVariable:
        return self.inner.unsteer(white, self._gathered(pseudo))

    def whiten_path(self, path: TensorVariable) -> TensorVariable | None:
        return self.inner.whiten_path(take(path, self.ties.firsts))
