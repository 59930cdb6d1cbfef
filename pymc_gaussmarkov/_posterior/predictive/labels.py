"""How the labels that a predictive model has now line up with those that were fitted."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from pymc import Model

from pymc_gaussmarkov._inputs.groups import as_index, look_up


class Coordinates(NamedTuple):
    """A predictive model's coordinates, as they were at the fit and as they are now.

    ``present`` is the model's own dict, so it follows ``pm.set_data`` and ``set_dim``.
    """

    fitted: Mapping[str, Any]
    present: Mapping[str, Any]
    followed: set[str]  # the dims whose labels the predictions depend on

    def follow(self, *dims: str | None) -> None:
        self.followed.update(dim for dim in dims if dim and self.fitted.get(dim) is not None)

    def require_own(self, model: Model) -> None:
        """Raise for a copy of the predictive model, whose ``pm.set_data`` would ignore labels."""
        if self.followed and model.root.coords is not self.present:
            raise ValueError(
                f"this is a copy of a predictive model, and cannot follow the labels of "
                f"{min(self.followed)!r}; use what gm.predictive_model returned, and put what is "
                "to change in pm.Data"
            )

    def relabelled(self, dim: str | None) -> Sequence[Any] | None:
        """Return the dim's labels if it has been given others since the fit, and otherwise None."""
        if dim is None or (labels := self.present[dim]) is self.fitted[dim]:
            return None
        if not as_index(labels).is_unique:
            raise ValueError(f"the coordinate {dim!r} has repeated labels; list each one once")
        return labels

    def sources(self, dim: str | None, fitted: int, present: int) -> np.ndarray:
        """Return the fitted position of each present entry along an axis, or −1 for a new entry.

        ``fitted`` and ``present`` are the lengths of the axis. Without labels, positions match.
        """
        if dim is None or self.fitted[dim] is None:
            return np.where(np.arange(present) < fitted, np.arange(present), -1)
        labels = self.relabelled(dim)
        if len(labels or self.fitted[dim]) != present:
            raise ValueError(
                f"the dim {dim!r} has the length {present}, which is not that of its labels; set "
                "them with pm.set_data(..., coords=) on the model that gm.predictive_model returned"
            )
        return np.arange(present) if labels is None else look_up(labels, self.fitted[dim])
