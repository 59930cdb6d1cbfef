"""Whether parameters suit the rows: run as a variable is built, and again on posterior draws."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from pytensor.tensor import TensorVariable

from pymc_gaussmarkov._inputs.axes import axis_name
from pymc_gaussmarkov._processes.base import END, START
from pymc_gaussmarkov._support.graphs import current_shape
from pymc_gaussmarkov._terms.spec import Spec
from pymc_gaussmarkov._terms.state_space import GROUPED
from pymc_gaussmarkov._terms.terms import TermSum
from pymc_gaussmarkov._terms.values import Rows


def check_parameters(spec: Spec, parameters: Sequence[np.ndarray | None], rows: Rows) -> None:
    """Raise if a parameter breaks its rule, or x is outside the domain.

    A value of None is not known yet.

    x may have a leading axis of draws.
    """
    for term, slot in spec.process.slots():
        x, group, axis = rows.along(term.axis), rows.group, spec.axis_of(term)
        if (values := parameters[slot.position]) is None:
            continue
        if slot.rule is not None and not np.all(holds := slot.rule.holds(values)):
            raise ValueError(
                f"{slot.name} of {slot.owner} is {slot.rule.fault} ({values[~holds][0]}) in one of "
                "the draws; check that the draws come from this model"
            )
        if slot.name not in (START, END):
            continue
        sign = 1 if slot.name == START else -1
        if slot.per_copy:
            values = sign * (sign * values).max(axis=1)
        bounds = values[:, term.series(group)] if slot.kind == GROUPED else values[:, None]
        bounds, points = np.broadcast_arrays(bounds, x)
        draw = np.argmax(sign * (bounds - points), axis=0), np.arange(len(group))
        bounds, points = bounds[draw], points[draw]
        excess = sign * (bounds - points)
        if count := int(np.count_nonzero(excess > 0)):
            worst = np.argmax(excess)
            side, most, way = (
                ("before", "smallest", "lower") if sign > 0 else ("after", "largest", "higher")
            )
            found = axis.show(points[worst])
            raise ValueError(
                f"{axis_name(term.axis) if term.axis else 'x'} has {count} "
                f"value{'s' * (count > 1)} {side} {slot.name}={axis.show(bounds[worst])} (the "
                f"{most} is {found}); pass {slot.name}={found} or {way} to {slot.owner}"
            )


def count_groups(
    process: TermSum,
    parameters: Sequence[TensorVariable],
    labels: Sequence[object] | None,
    group: np.ndarray | None,
) -> int | None:
    """Return the number of groups, raising if a parameter has another number of entries."""
    known = [
        (term, slot, length)
        for term, slot in process.slots()
        if slot.by_group
        and (length := current_shape(parameters[slot.position])[slot.group_axis]) is not None
    ]
    single = group is not None and group.ndim == 0
    used = None if group is None else int(group.max()) + 1
    if labels is not None:
        count, reason = len(labels), "group_dim has"
    else:
        # Only group_dim can declare groups beyond the last with rows. Otherwise a parameter
        # that was indexed by row would pass for one with many empty groups.
        count, reason = used, "group has"  # type: ignore[assignment]
    for term, slot, length in known:
        found = f"{slot.name or 'a vector in a function'} of {slot.owner} has {length} values"
        if term.levels is not None:
            used = max(term.levels, default=0) + 1
            if length not in (used, levels := len(getattr(term.levels, "labels", ())) or used):
                fix = (
                    "or one value per level, in sorted order" if term.levels else "since it is one"
                )
                raise ValueError(
                    f"{found}, but the shared term {term.name!r} has {levels} "
                    f"path{'s' * (levels > 1)}; pass a scalar, {fix}"
                )
        elif count is not None and length != count:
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
