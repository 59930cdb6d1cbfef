"""Whether parameters suit the rows: run as a variable is built, and again on posterior draws."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from pymc_gaussmarkov._graphs import current_shape
from pymc_gaussmarkov._inputs.axis import Axis
from pymc_gaussmarkov._kalman.state_space import GROUPED
from pymc_gaussmarkov._kalman.tracing import Traced
from pymc_gaussmarkov._processes.base import END, START


def check_parameters(
    process: Traced,
    axis: Axis,
    parameters: Sequence[np.ndarray | None],
    x: np.ndarray,
    group: np.ndarray,
) -> None:
    """The parameters' own rules, and that x is in the domain. None is a value not yet known."""
    for slot, values in zip(process.slots, parameters, strict=True):
        if values is None:
            continue
        if slot.rule is not None and not np.all(holds := slot.rule.holds(values)):
            raise ValueError(
                f"{slot.name} of {slot.owner} is {slot.rule.fault} ({values[~holds][0]}) in one of "
                "the draws; check that the draws come from this model"
            )
        if slot.name not in (START, END):
            continue
        sign = 1 if slot.name == START else -1
        bounds = sign * (sign * values).max(axis=0)
        bounds = bounds[group] if slot.kind == GROUPED else np.broadcast_to(bounds, x.shape)
        excess = sign * (bounds - x)
        if count := int(np.count_nonzero(excess > 0)):
            worst = np.argmax(excess)
            side, most, way = (
                ("before", "smallest", "lower") if sign > 0 else ("after", "largest", "higher")
            )
            found = axis.show(x[worst])
            raise ValueError(
                f"x has {count} value{'s' * (count > 1)} {side} "
                f"{slot.name}={axis.show(bounds[worst])} (the {most} is {found}); "
                f"pass {slot.name}={found} or {way} to {slot.owner}"
            )


def count_groups(
    process: Traced,
    parameters: Sequence[Any],
    labels: Sequence[object] | None,
    group: np.ndarray | None,
) -> int | None:
    """The number of groups, which the length of each per-group tensor must match."""
    slots = process.of_kind(GROUPED, process.slots)
    lengths = [current_shape(value)[0] for value in process.of_kind(GROUPED, parameters)]
    known = [
        (slot, length) for slot, length in zip(slots, lengths, strict=True) if length is not None
    ]
    single = group is not None and group.ndim == 0
    used = None if group is None else int(group.max()) + 1
    if labels is not None:
        count, reason = len(labels), "group_dim has"
    else:
        # Only group_dim can declare groups beyond the last with rows. Otherwise a parameter
        # that was indexed by row would pass for one with many empty groups.
        count, reason = used, "group has"  # type: ignore[assignment]
    for slot, length in known:
        if count is not None and length != count:
            found = f"{slot.name or 'a vector in a function'} of {slot.owner} has {length} values"
            if single:
                raise ValueError(
                    f"{found}, but there is one series; pass a scalar, or group= for a panel "
                    "(a mean for each row goes in offset=)"
                )
            raise ValueError(
                f"{found}, but {reason} {count} groups; pass a scalar or one value per group, "
                "not indexed by row (group_dim= can declare groups that have no rows)"
            )
    return count
