"""The groups of a fitted variable, whatever has happened to the model's coordinate since."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
import pytensor.tensor as pt
from pymc import Model
from pytensor.graph import Constant
from pytensor.tensor import TensorVariable

from pymc_gaussmarkov._distributions.validity.parameters import count_groups
from pymc_gaussmarkov._inputs.at_points import Crossing
from pymc_gaussmarkov._inputs.groups import as_index, group_labels, read_positions
from pymc_gaussmarkov._support.graphs import current_value, data_behind
from pymc_gaussmarkov._terms.spec import Spec, fingerprint
from pymc_gaussmarkov._terms.values import Inputs


class Panel(NamedTuple):
    dim: str
    labels: tuple[Any, ...]
    group: TensorVariable  # each row's position among them, as a tensor
    has_labels: bool  # and not only positions
    has_ids: bool  # the fit read its groups as labels, so integers are labels from then on

    def positions(self, group: Any, argument: str = "group") -> np.ndarray:
        return read_positions(group, self.labels, argument, self.has_ids)

    def crossing(self, group: Any = None) -> Crossing:
        """Return the groups, for values at points that have these."""
        group = group.data if isinstance(group, Constant) else group
        labels = self.labels if self.has_labels else range(len(self.labels))
        return Crossing(
            self.dim, labels, np.unique(group) if isinstance(group, np.ndarray) else None
        )


def read_panel(model: Model, spec: Spec, inputs: Inputs) -> Panel | None:
    """Return the variable's groups, or None for a single series.

    Labels that were added later are groups without rows.
    """
    if not inputs.group.ndim:
        return None
    labels, group = group_labels(model, spec.group_dim) or spec.labels, inputs.group
    if labels is not None and spec.labels is not None and not _was_replaced(spec, group):
        labels, group = _as_fitted(spec, labels, group)
    count = count_groups(spec.process, inputs.parameters, labels, current_value(group))
    labels = labels or tuple(range(count or spec.process.groups))
    for term in spec.process.terms:
        if term.levels and len(term.levels) < len(labels):
            raise ValueError(
                f"there are {len(labels)} groups, but shared[{term.name!r}] gave levels for "
                f"{len(term.levels)}; build the variable with every group and its level"
            )
    return Panel(spec.group_dim or "group", labels, group, spec.labels is not None, spec.has_ids)


def _was_replaced(spec: Spec, group: TensorVariable) -> bool:
    """Return whether ``pm.set_data`` has replaced the groups, so that the new labels count."""
    return any(spec.data.get(d.name) != fingerprint(d.get_value()) for d in data_behind([group]))


def _as_fitted(
    spec: Spec, labels: tuple[Any, ...], group: TensorVariable
) -> tuple[tuple[Any, ...], Any]:
    fitted: Any = spec.labels
    positions = as_index(labels).get_indexer(as_index(fitted))
    if np.array_equal(positions, np.arange(len(fitted))):
        return labels, group
    changed = f"the coordinate {spec.group_dim!r} has changed since the variable was built"
    if spec.process.varies_by_group:
        raise ValueError(
            f"{changed}, so values per group no longer line up with their labels; restore it with "
            "set_dim, or build the model again with every group"
        )
    if positions.min() < 0:  # results keep the labels that were fitted
        return fitted, group
    return labels, pt.as_tensor(positions.astype(np.int64))[group]
