"""What a variable's arguments leave out, chosen from its rows."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable

from pymc_gaussmarkov._inputs.axes import FittedAxis
from pymc_gaussmarkov._inputs.points import Points
from pymc_gaussmarkov._inputs.terms import ALL_GROUPS
from pymc_gaussmarkov._inputs.vectors import Columns, indicated
from pymc_gaussmarkov._priors.hyperpriors import Hyperpriors
from pymc_gaussmarkov._priors.parameters import Chooser, bounds_of
from pymc_gaussmarkov._priors.scales import Scales
from pymc_gaussmarkov._priors.series import scales_by_series
from pymc_gaussmarkov._priors.sums import Roles, complete_sum
from pymc_gaussmarkov._processes.base import Process
from pymc_gaussmarkov._processes.constant import Constant
from pymc_gaussmarkov._processes.regression import Regression
from pymc_gaussmarkov._processes.seasonal import Repeating
from pymc_gaussmarkov._support.graphs import SHIFT, current_value, folded, typical_values
from pymc_gaussmarkov._terms.values import Inputs


def _typical(value: TensorVariable) -> np.ndarray:
    if (found := typical_values([value], SHIFT)) is None:
        raise ValueError(
            "a prior that is left out is scaled to x and the loadings, and one of those has no "
            "typical value; state every scale, length, start and noise"
        )
    return found[0]


class SeenRows:
    """The rows that have a y, with typical values for what is random."""

    def __init__(
        self,
        inputs: Inputs,
        y: np.ndarray | None,
        is_latent: bool,
        along: Mapping[str | None, FittedAxis],
        vectors: Mapping[str, Columns],
        shared: Mapping[str, tuple[int, ...]],
    ) -> None:
        x, offset = _typical(inputs.x), current_value(inputs.offset)
        group = np.broadcast_to(_typical(inputs.group), x.shape)
        y = np.full(len(x), np.nan) if y is None else y - (0 if offset is None else offset)
        batch, rows = np.nonzero(~np.isnan(y := y.reshape(-1, len(x))))
        y = y[batch, rows]
        if not len(rows):
            batch, rows = np.zeros(len(x), dtype=int), np.arange(len(x))
        series, self.shared, self._along = batch * (group.max() + 1) + group[rows], dict(shared), {}
        for name, (axis, points, *_) in along.items():
            values = _typical(inputs.along(name))
            scales = Scales(values[rows], series, None if is_latent else y)
            self._along[name] = scales, axis, bounds_of(points or Points(values), values)
        loadings = {name: _typical(values) for name, values in inputs.loadings.items()}
        loadings = {
            k: (v if v.ndim else np.full(len(x), v)).reshape(len(x), -1)[rows]
            for k, v in loadings.items()
        }
        self._loadings = inputs.loadings
        self.roles = Roles(loadings, vectors, self.shared if inputs.group.ndim else None)
        # An uncertain offset may have the level, and a latent path's may be anywhere in the model.
        self.may_add_level = offset is not None and not is_latent

    def complete(self, process: Process, priors: Hyperpriors) -> tuple[Process, dict[str, Any]]:
        """Return the process with nothing left out, and the levels of its shared terms."""
        choosers = {name: Chooser(priors, *sizes) for name, sizes in self._along.items()}
        process, added = complete_sum(
            process, self.roles, choosers, may_add_level=self.may_add_level
        )
        is_shared = added is not None and self.roles.shared is not None
        return process, {**self.shared, str(added): ALL_GROUPS} if is_shared else self.shared

    def default_noise(self, process: Process, priors: Hyperpriors) -> TensorVariable:
        """Return no noise if each row has an innovation of its own, and otherwise a hyperprior.

        Coupled series get one each, since their units may differ.
        """
        roles = self.roles
        of_each_series = [
            term
            for term in process._terms
            if term.name not in self.shared
            and (
                term.name not in roles.loadings or roles.is_by_label(term.name) or term._has_series
            )
        ]
        if any(term._has_innovations for term in of_each_series):
            return pt.constant(0.0, dtype="float64")
        chooser = Chooser(priors, *self._along[None])
        for name in (str(term.name) for term in process._terms if term._has_series):
            loading, labels = self._loadings[name], self.roles.vectors[name]
            if indicated(loading, labels) is not None:
                each = scales_by_series(chooser.scales, self.roles.loadings[name])
                sizes = np.array([scales.change for scales in each])
                sigma = chooser.but(copies={name: labels}).scale("noise_sigma", sizes)
                return sigma[folded(loading.argmax(axis=1))]
        on_x = (t for t in of_each_series if t.name is None or t.name not in self._along)
        return chooser.noise(
            is_followed=not all(isinstance(t, Constant | Regression | Repeating) for t in on_x)
        )
