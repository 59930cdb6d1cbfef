"""A variable of a model, with a trace that was fitted to it."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from pymc import Model
from pytensor.tensor import TensorVariable

from pymc_gaussmarkov._distributions.panel import Panel, read_panel
from pymc_gaussmarkov._distributions.random_variable import find_variable, spec_and_inputs
from pymc_gaussmarkov._inputs.arrays import refuse_rows, require_float64
from pymc_gaussmarkov._inputs.axes import axis_name, known_axis
from pymc_gaussmarkov._inputs.groups import check_positions
from pymc_gaussmarkov._inputs.vectors import indicated
from pymc_gaussmarkov._methods import FilteredForecasts, MomentsByGradient, Shortcut
from pymc_gaussmarkov._posterior.read.belonging import RESTORE, require_fitted_data
from pymc_gaussmarkov._posterior.read.expressions import posterior_mean
from pymc_gaussmarkov._posterior.read.trace import Trace
from pymc_gaussmarkov._support.graphs import current_shape, current_value, picked_entries
from pymc_gaussmarkov._support.pymc_internals import require_model
from pymc_gaussmarkov._terms.spec import Spec
from pymc_gaussmarkov._terms.values import Inputs, Rows


@dataclass(frozen=True, eq=False)
class Fitted:
    model: Model  # the whole of it, if the user's is nested
    trace: Trace
    rv: TensorVariable
    spec: Spec
    inputs: Inputs
    observed: np.ndarray | None
    panel: Panel | None
    rows: Rows
    moving: bool  # x depends on random variables, and `rows` has its posterior mean
    is_prior: bool = False  # the draws are from the prior, and the paths ignore the data

    @property
    def name(self) -> str:
        return str(self.rv.name)

    @property
    def known_rows(self) -> np.ndarray:
        """Return whether each row has an x and a group of its own, and none that were filled in."""
        lacking = self.spec.rows_lacking("x", "group")
        return np.ones(self.rows.size, dtype=bool) if lacking is None else ~lacking

    @cached_property
    def measured(self) -> np.ndarray | None:
        """Return which of a vector term's series each row measures, if each measures one."""
        name, *_ = self.spec.series or (None,)
        return (
            None if name is None else indicated(self.inputs.loadings[name], self.spec.vectors[name])
        )

    @cached_property
    def noise_by_series(self) -> TensorVariable | None:
        """Return the vector that ``noise_sigma`` indexes by each row's series, if it does."""
        if self.spec.noise != "noise_sigma" or self.measured is None:
            return None
        if not (picks := picked_entries(self.inputs.noise)):
            return None
        fits = current_shape(picks[0]) == (len(self.spec.vectors[self.spec.series[0]]),)
        return picks[0] if fits and np.array_equal(current_value(picks[1]), self.measured) else None  # type: ignore[arg-type]

    def along(self, name: str | None) -> Fitted:
        """Return the terms on one axis as if it were x, to choose points on it and to plot them."""
        if name is None:
            return self
        (axis, points, column, _), spec = self.spec.axes[name], self.spec
        keys = {"group": "group", axis_name(name): "x"}
        lacking = {keys[key]: rows for key, rows in spec.lacking.items() if key in keys}
        changes: dict[str, Any] = {"axis": axis, "points": points, "x_name": column or name}
        spec = replace(spec, process=spec.process.along(name), lacking=lacking, **changes)
        rows, inputs = Rows(self.rows.axes[name], self.rows.group), self.inputs
        return replace(self, spec=spec, inputs=inputs.but(x=inputs.axes[name]), rows=rows)

    def shortcut(self, new: Rows | None) -> Shortcut | None:
        """Return a quick way to the moments of f at the rows or at new points, if there is one."""
        if self.observed is None or self.moving or self.is_prior:
            return None
        if new is None:
            return self._by_gradient
        return FilteredForecasts.if_apt(self.spec, self.inputs, self.rows, self.observed, new)

    @cached_property
    def _by_gradient(self) -> MomentsByGradient | None:
        return MomentsByGradient.if_apt(self.spec, self.inputs, np.asarray(self.observed))

    def require_observed(self, asked: str) -> np.ndarray:
        if self.observed is None:
            raise ValueError(
                f"{asked} needs an observed variable, and {self.name!r} is a latent path: each of "
                "its draws has already seen all the data. Check the variable that is observed "
                "through it with pm.sample_posterior_predictive, or refit on the earlier rows"
            )
        return self.observed

    def require_noise(self, noise_sigma: Any) -> None:
        """Raise if the band of new data is asked of a path that has no noise to add."""
        if self.spec.noise is None and self.observed is None and noise_sigma is None:
            raise ValueError(
                f"noisy=True adds nothing to {self.name!r}, a latent path: the band would be of "
                "the path, and not of the data that its likelihood gives. Draw those in "
                "gm.predictive_model(model), or pass noise_sigma= for a Gaussian likelihood"
            )


def read_fitted(idata: Any, model: Model, var_name: str | None, *, prior: bool = False) -> Fitted:
    model = require_model(model)
    trace, rv = Trace(idata, prior=prior), find_variable(model, var_name, "var_name")
    if not prior:
        require_fitted_data(trace, model.root, rv)
    return paired(trace, model.root, rv, prior=prior)


def paired(trace: Trace, model: Model, rv: TensorVariable, *, prior: bool = False) -> Fitted:
    """Return a variable with a trace, whatever data that was fitted to."""
    require_float64()
    spec, inputs = spec_and_inputs(rv)
    if (panel := read_panel(model, spec, inputs)) is not None:
        inputs = inputs.but(group=panel.group)
    if (group := current_value(inputs.group)) is None:
        raise ValueError(
            f"group of {rv.name!r} depends on random variables, so the series differ between "
            "draws; use gm.conditional with pm.sample_posterior_predictive"
        )
    known = current_value(inputs.x)
    x = posterior_mean(model, trace, inputs.x) if known is None else known
    y = model.rvs_to_values[rv] if rv in model.observed_RVs else None
    for name, tensor in {**inputs.per_row(), "observed": y}.items():
        shape = () if tensor is None else current_shape(tensor)
        if shape and shape[0] not in (None, len(x)):
            raise ValueError(
                f"x of {rv.name!r} has {len(x)} rows, but its {name} has {shape[0]}; {RESTORE}"
            )
    refuse_rows(~np.isfinite(x), x, f"x of {rv.name!r}", "not finite", "drop that row")
    group = check_positions(np.broadcast_to(group, x.shape), len(panel.labels) if panel else 1)
    observed = None if y is None else np.asarray(current_value(y), dtype=float)
    rows = Rows(x, group, {name: known_axis(v, name) for name, v in inputs.axes.items()})
    return Fitted(model, trace, rv, spec, inputs, observed, panel, rows, known is None, prior)
