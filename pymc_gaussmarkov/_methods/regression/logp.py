"""The log density of a model whose filter has only some of its terms."""

from __future__ import annotations

from functools import cached_property
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.graph import Constant
from pytensor.tensor import TensorVariable

from pymc_gaussmarkov._methods.filter import (
    Coloured,
    Filter,
    Sequential,
    Whitened,
    standard_log_density,
)
from pymc_gaussmarkov._methods.regression.basis import folded
from pymc_gaussmarkov._methods.regression.design import Design
from pymc_gaussmarkov._methods.regression.latent import SharedPaths
from pymc_gaussmarkov._methods.regression.native.layout import pack
from pymc_gaussmarkov._methods.regression.op import Regress
from pymc_gaussmarkov._methods.regression.shocks import shock_system
from pymc_gaussmarkov._methods.regression.split import Split
from pymc_gaussmarkov._methods.sequential import sequential_filter
from pymc_gaussmarkov._terms.terms import Traced
from pymc_gaussmarkov._terms.values import Inputs


class RegressedFilter(Filter):
    """Of one vector y. x and group are constants, unless each regressed term is one still path."""

    def __init__(self, process: Traced, split: Split, inputs: Inputs) -> None:
        self.process, self.split, self.inputs = process, split, inputs
        x, group = (v.data if isinstance(v, Constant) else v for v in (inputs.x, inputs.group))
        if not group.ndim:
            is_known = isinstance(x, np.ndarray)
            group = np.zeros(len(x), np.int64) if is_known else pt.zeros_like(x, "int64")
        self.x, self.group = x, group

    def _own(self, shift: Any) -> Sequential:
        inputs = self.inputs.but(offset=self.inputs.offset + shift)
        return sequential_filter(self.process.without(self.split.regressed), inputs)

    def logp(self, y: TensorVariable) -> TensorVariable:
        inputs, design = (
            self.inputs,
            Design(self.process, self.split, self.x, self.group, starts=True),
        )
        dense, values, mean = design.columns(inputs, inputs.loadings)
        own = self._own(mean)
        table, entries, places, size = own.innovations(y)
        dense = folded(own.order.sort(dense.T).T)
        values = (
            folded(own.order.sort(values)) if design.sparse_count else pt.constant(np.zeros((0, 0)))
        )
        vary = not isinstance(dense, Constant), not isinstance(values, Constant)

        root_index, roots = design.roots(inputs)
        prior = shock_system(self.process, design.sites, inputs)
        families, *segments = design.segments(own.order)
        sizes = [size, prior.size, design.sparse_count, design.site_count, prior.shocks]
        sizes += [root_index[:, 1].max() + 1, *vary]
        layout = pack([sizes, families, root_index.T, entries, *segments, *prior.matrices])
        prior_places = np.zeros((1, prior.matrices[1].shape[1]), dtype=np.int64)
        arguments = table, dense, values, roots, prior.table, places, prior_places, layout
        logp = Regress(*vary)(*arguments)[0][0] + prior.check
        return pt.switch(pt.isnan(logp), -np.inf, logp)

    @cached_property
    def _shared(self) -> SharedPaths:
        design = Design(self.process, self.split, self.x, self.group, starts=False)
        return SharedPaths(design, self.inputs)

    def colour(self, white: TensorVariable) -> Coloured:
        """There are more normals than rows: first those of the regressed terms."""
        count = self._shared.normals
        y, log_jacobian, own = self._own(self._shared(white[:count])).colour(white[count:])
        return Coloured(y, log_jacobian, own + standard_log_density(white[:count]))

    def whiten(self, y: TensorVariable) -> Whitened:
        """The normals that leave the regressed terms at their means."""
        zeros = pt.constant(np.zeros(self._shared.normals))
        white, log_scale = self._own(self._shared(zeros)).whiten(y)
        return Whitened(pt.concatenate([zeros, white]), log_scale)
