"""The log density and the latent path of a process that has an ARIMA, on padded rows."""

from __future__ import annotations

import numpy as np
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable

from pymc_gaussmarkov._methods.filter import Filter, Whitened
from pymc_gaussmarkov._methods.looped.latent import ShockRoot
from pymc_gaussmarkov._methods.root import Coloured, PseudoObservations, Root
from pymc_gaussmarkov._terms.padding import Padding
from pymc_gaussmarkov._terms.terms import TermSum
from pymc_gaussmarkov._terms.values import Inputs


class PaddedFilter(Filter):
    """A filter that calls another on the padded rows. It whitens too, if that one is sequential."""

    def __init__(self, padding: Padding, inner: Filter) -> None:
        self.padding, self.inner = padding, inner

    def logp(self, y: TensorVariable) -> TensorVariable:
        return self.inner.logp(self.padding.pad(y, np.nan))

    def whiten(self, y: TensorVariable) -> Whitened:
        white, log_scale = self.inner.whiten(self.padding.pad(y, np.nan))  # type: ignore[attr-defined]
        return Whitened(white[..., self.padding.count :], log_scale)

    def whiten_columns(self, columns: TensorVariable, y: TensorVariable) -> TensorVariable:
        both = self.padding.pad(columns), self.padding.pad(y, np.nan)
        return self.inner.whiten_columns(*both)[..., self.padding.count :]  # type: ignore[attr-defined]


class PaddedRoot(Root):
    """A root whose normals are the starts and shocks of the padded rows."""

    def __init__(self, process: TermSum, inputs: Inputs) -> None:
        self.padding = Padding.of(process, inputs)
        self.inner = ShockRoot(self.padding.process, self.padding.inputs(inputs))
        self.count = self.inner.count

    def _at_rows(self, coloured: Coloured) -> Coloured:
        return coloured._replace(y=coloured.y[..., self.padding.count :])

    def _padded(self, pseudo: PseudoObservations) -> PseudoObservations:
        return PseudoObservations(*(self.padding.pad(pt.as_tensor(values)) for values in pseudo))

    def colour(self, normals: TensorVariable) -> Coloured:
        return self._at_rows(self.inner.colour(normals))

    def steer(self, normals: TensorVariable, pseudo: PseudoObservations) -> Coloured:
        return self._at_rows(self.inner.steer(normals, self._padded(pseudo)))

    def unsteer(self, white: TensorVariable, pseudo: PseudoObservations) -> TensorVariable:
        return self.inner.unsteer(white, self._padded(pseudo))
