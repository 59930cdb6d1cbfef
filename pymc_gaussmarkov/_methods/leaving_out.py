"""A row given the others, where a smoother cannot get that by undoing the row's weight."""

from __future__ import annotations

import numpy as np

from pymc_gaussmarkov._methods.conditioner import (
    Conditioner,
    Draws,
    HeldOut,
    Readout,
    sum_by_group,
    turns,
)
from pymc_gaussmarkov._terms.order import row_classes
from pymc_gaussmarkov._terms.values import per_point

_ROUNDING = 1e-26  # a variance below this share of y squared is none


def mend(
    method: Conditioner, draws: Draws, readout: Readout, held: HeldOut, lost: np.ndarray
) -> HeldOut:
    """Return ``held`` corrected at the ``lost`` rows, and at noise-free rows that have a plain
    repeat.
    """
    is_twin = draws.exact()
    if is_twin.any():
        classes = row_classes(method.rows.x, method.rows.group, draws.inputs.columns)
        is_twin &= sum_by_group(is_twin, classes, classes) > 1
    if is_twin.any():  # its twin says all that it does
        pairs = zip([*method.moments(draws, readout), *np.zeros((2, 1))], held, strict=True)
        held = HeldOut(*(np.where(is_twin, known, found) for known, found in pairs))
    rows = np.flatnonzero(lost & ~is_twin.all(axis=0))
    return _by_refitting(method, draws, readout, held, rows) if len(rows) else held


def _by_refitting(
    method: Conditioner, draws: Draws, readout: Readout, held: HeldOut, rows: np.ndarray
) -> HeldOut:
    """Condition these rows on the others by hiding them. Each pass hides one from every family."""
    every, fitted = np.arange(method.rows.size), Readout.fitted(method.process, draws)
    found = np.array([np.broadcast_to(values, (draws.size, len(every))) for values in held])
    target = draws.y - per_point(draws.inputs.offset)
    readouts = [fitted] if readout.is_same(fitted) else [readout, fitted]
    for turn, _, _ in turns(draws, every, method.family, rows):
        is_out = np.isin(every, rows[turn])
        moments = method.several(draws._replace(y=np.where(is_out, np.nan, draws.y)), readouts)
        asked, f = moments[0], moments[-1]
        variance = f.variance + per_point(draws.inputs.noise)
        errors = target - f.mean, variance * (variance > _ROUNDING * target**2)
        for values, new in zip(found, [*asked, *errors], strict=True):
            values[:, is_out] = new[:, is_out]
    return HeldOut(*found)
