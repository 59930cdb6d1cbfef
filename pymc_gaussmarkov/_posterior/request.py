"""What a helper was asked: which variable, at which points, given which rows."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr

from pymc_gaussmarkov._conditioning.checks import count_groups
from pymc_gaussmarkov._conditioning.ports import Rows
from pymc_gaussmarkov._distributions.random_variable import find_variable
from pymc_gaussmarkov._graphs import current_shape, current_value
from pymc_gaussmarkov._inputs.arrays import refuse_rows, require_float64
from pymc_gaussmarkov._inputs.groups import group_labels, read_positions
from pymc_gaussmarkov._posterior.labels import attributes
from pymc_gaussmarkov._posterior.targets import Panel, new_points, own_rows
from pymc_gaussmarkov._posterior.trace import Trace
from pymc_gaussmarkov._spec import Spec, Tensors

GIVEN = ("all", "others", "past")


class Request:
    """The arguments that all helpers share, checked against the model and the trace."""

    def __init__(
        self,
        idata: Any,
        x: Any,
        *,
        var_name: str | None,
        model: Any,
        group: Any = None,
        component: str | None = None,
        given: str = "all",
    ) -> None:
        require_float64()
        if model is None:
            model = pm.Model.get_context(error_if_none=False)
        self.model = model
        if model is None:
            raise TypeError("there is no model; pass model=, or call this inside `with model:`")
        if given not in GIVEN:
            raise ValueError(f"given is {given!r}; pass one of {GIVEN}")
        if given != "all" and x is not None:
            raise ValueError(f"given={given!r} is about the variable's own rows; leave out x")
        self.given, self.trace = given, Trace(idata)
        self.rv = rv = find_variable(model, var_name, "var_name")
        self.name: str = str(rv.name)
        self.spec: Spec = rv.owner.op.spec
        self.tensors = Tensors.unpack(rv.owner.inputs[2:])
        self.trace.require_same_data(model, rv, self.tensors.pack(), self.spec.data)
        self.terms = self.choose_terms(component)
        self._read_rows()
        panel = Panel(self.group_dim, self.labels) if self.is_panel else None
        if group is not None and (x is None or panel is None):
            cause = (
                "there is no x to pair it with" if panel else f"{self.name!r} is a single series"
            )
            raise ValueError(f"group was given, but {cause}; leave it out")
        self.own = own_rows(model, self.name, self.rows, self.spec.dates, panel)
        self.targets = (
            self.own if x is None else new_points(x, group, self.spec.axis, panel, self.trace.dims)
        )

    @property
    def is_panel(self) -> bool:
        return self.tensors.group.ndim > 0

    @property
    def observed(self) -> np.ndarray | None:
        is_observed = self.rv in self.model.observed_RVs
        return current_value(self.model.rvs_to_values[self.rv]) if is_observed else None

    def choose_terms(self, component: str | None) -> np.ndarray:
        names = self.spec.process.term_names
        if component is not None and component not in names:
            known = [name for name in dict.fromkeys(names) if name is not None]
            fix = f"pass one of {known}" if known else "give the term a name=, when building it"
            raise ValueError(
                f"component is {component!r}, which names no term of the process; {fix}"
            )
        return np.array([component in (None, name) for name in names], dtype=float)

    def _read_rows(self) -> None:
        tensors, process = self.tensors, self.spec.process
        x, group = current_value(tensors.x), current_value(tensors.group)
        if x is None or group is None:
            raise ValueError(
                f"x or group of {self.name!r} depends on random variables, so the rows differ "
                "between draws; use gm.conditional with pm.sample_posterior_predictive"
            )
        per_row = {"group": tensors.group, "noise": tensors.noise, "offset": tensors.offset}
        if self.rv in self.model.observed_RVs:
            per_row["observed"] = self.model.rvs_to_values[self.rv]
        for name, tensor in per_row.items():
            shape = current_shape(tensor)
            if shape and shape[0] not in (None, len(x)):
                raise ValueError(
                    f"x of {self.name!r} has {len(x)} rows, but its {name} has {shape[0]}; restore "
                    "the fitted data with pm.set_data, and pass new points to this function as x"
                )
        refuse_rows(~np.isfinite(x), x, f"x of {self.name!r}", "not finite", "drop that row")
        labels = group_labels(self.model, self.spec.group_dim)
        self.labels = labels or tuple(
            range(count_groups(process, tensors.parameters, labels, group) or 1)
        )
        self.group_dim = self.spec.group_dim or "group"
        self.rows = Rows(x, read_positions(np.broadcast_to(group, x.shape), self.labels))

    def dataset(self, variables: Mapping[str, Any], *, per_draw: bool = True) -> xr.Dataset:
        """Label arrays whose last axis is the flattened targets."""
        sizes = dict(zip(self.trace.dims, self.trace.shape, strict=True)) if per_draw else {}
        sizes |= self.targets.sizes
        data = {
            name: (tuple(sizes), v.reshape(tuple(sizes.values()))) for name, v in variables.items()
        }
        coords = {name: c for name, c in self.targets.coords.items() if name not in variables}
        result = xr.Dataset(data, coords, attributes())
        return result.assign_coords(self.trace.coords) if per_draw else result
