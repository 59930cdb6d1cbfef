"""Whether the rows suit the process, as far as can be told while a variable is built."""

from __future__ import annotations

import numpy as np

from pymc_gaussmarkov._inputs.axes import known_axis
from pymc_gaussmarkov._methods import (
    Draws,
    GraphSystem,
    determined_rows,
)
from pymc_gaussmarkov._support.graphs import SHIFT, current_value, typical_values
from pymc_gaussmarkov._terms.order import repeats, sort_order
from pymc_gaussmarkov._terms.spec import Spec
from pymc_gaussmarkov._terms.values import Inputs, Rows


def known_rows(inputs: Inputs) -> Rows | None:
    """Return x and each row's group as they now stand, or None if they are random."""
    x, group = current_value(inputs.x), current_value(inputs.group)
    if x is None or group is None:
        return None
    axes = {name: known_axis(values, name) for name, values in inputs.axes.items()}
    return Rows(x, np.broadcast_to(group, x.shape).copy(), axes)


def first_rows(draws: Inputs) -> Rows:
    """Return the rows of the first of some draws."""
    x, axes = draws.x[0], {name: values[0] for name, values in draws.axes.items()}
    return Rows(x, np.broadcast_to(draws.group[0], x.shape), axes)


def typical_draw(spec: Spec, inputs: Inputs, shift: float = SHIFT) -> Inputs | None:
    """Return the inputs at typical values, as one draw whose noise is variances, or None."""
    if (values := typical_values(inputs.flat(), shift)) is None:
        return None
    return spec.with_own_variance(inputs.filled(value[None] for value in values))


def is_separable(spec: Spec, inputs: Inputs, y: np.ndarray | None) -> bool | None:
    """Return whether the group-specific terms and the noise give every row variance of its own.

    Plain repeats do not count. The result is None if that cannot be told.
    """
    members = [i for i in spec.process.group_specific if i not in spec.process.on_other_axes]
    rows = known_rows(inputs)
    if rows is None or (draw := typical_draw(spec, inputs)) is None:
        return None
    if np.all(draw.noise > 0):
        return True
    if not members:
        return False
    blank = Draws.blank(draw, y, rows.size)
    return not determined_rows(spec.process.part(members), rows, blank, repeats=False).any()


def refuse_degenerate(spec: Spec, inputs: Inputs) -> None:
    """Raise if a centred path's density is a spike in some direction, which stops any sampler."""
    if (rows := known_rows(inputs)) is None:
        return
    if spec.axes:
        raise ValueError(
            "axes was given, and then some rows of a latent path may follow from others; pass "
            "centered=False"
        )
    if not spec.process.loaded and len(ties := rows.x[repeats(*rows)]):
        raise ValueError(
            f"x repeats {spec.axis.show(ties.min())}, where a latent path has only one value; pass "
            "centered=False"
        )
    free = spec.process.is_shared and spec.separable and spec.process.group_specific
    if free or (draw := typical_draw(spec, inputs)) is None:
        return
    if spec.process.is_shared:
        GraphSystem(spec, inputs).refuse_one_large_state()
    blank = Draws.blank(draw, None, rows.size)
    if len(fixed := np.flatnonzero(determined_rows(spec.process, rows, blank, repeats=True))):
        raise ValueError(
            f"the process fixes the path at x = {spec.axis.show(rows.x[fixed[0]])} "
            f"(row {fixed[0]}), as a scale of zero does, so there is nothing to sample there; "
            "pass centered=False"
        )


def refuse_contradictions(spec: Spec, inputs: Inputs, y: np.ndarray | None, rows: Rows) -> None:
    noise, offset = current_value(inputs.noise), current_value(inputs.offset)
    if inputs.offset.ndim == 0:
        offset = np.zeros(())
    if y is None or noise is None or offset is None or inputs.columns:
        return
    (x, group), order = rows, sort_order(*rows)
    exact = np.broadcast_to((np.diagonal(noise) if spec.correlated else noise) == 0, x.shape)
    for series in y.reshape(-1, len(x)):
        kept = order[(exact & ~np.isnan(series))[order]]
        f, size = (series - offset)[kept], (np.abs(series) + np.abs(offset))[kept]
        tied = (np.diff(x[kept]) == 0) & (np.diff(group[kept]) == 0)
        clashes = np.flatnonzero(tied & (np.abs(np.diff(f)) > 1e-12 * size[1:]))
        if len(clashes):
            i, j = kept[clashes[0] : clashes[0] + 2]
            raise ValueError(
                f"observed has two different noise-free values at x = {spec.axis.show(x[i])}: "
                f"{series[i]} in row {i} and {series[j]} in row {j}; allow some noise, or drop one"
            )
