"""The regular grid that x may lie on."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

UNEVEN = 0.12  # as a share of a step


class Grid(NamedTuple):
    step: float
    usual: float  # the mean gap, which skips weekends if x does
    slack: float  # as a share of a period, how well a number of steps can be told


def grid_of(x: np.ndarray) -> Grid | None:
    """Return the regular grid that x lies on, perhaps with gaps, or None if there is none."""
    steps = np.diff(np.unique(x))
    steps = steps[steps > 1e-9 * steps.sum() / max(len(steps), 1)]
    if len(steps) < 2:
        return None
    # Months count as a grid, though their lengths differ by a tenth.
    counts = np.round(steps / np.median(steps[steps < 1.5 * steps.min()]))
    step = steps.sum() / counts.sum()
    unevenness = np.abs(steps / step - counts).max()
    return (
        None
        if unevenness > UNEVEN
        else Grid(step, steps.mean(), 1e-9 if unevenness < 1e-6 else 0.005)
    )
