"""Which variables a path's pseudo-observations follow, and how fast.

When a coefficient moves, the path that suits the data moves with it. Unless the coordinates do so
too, the sampler has to move all the normals in step with the coefficient.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pymc import Model
from pytensor.graph import ancestors

from pymc_gaussmarkov._distributions.following import Followed
from pymc_gaussmarkov._distributions.reparametrize.model_graph import read_by, readers_of
from pymc_gaussmarkov._distributions.reparametrize.pilot import STEP, Pilot

_MOST_FOLLOWED = 64  # numbers

# A bounded variable may be a scale, which a path should not follow far. So it must make up for
# all but this share of what the variable's change does to the likelihood's slope.
_MOST_LEFT = 0.1


def _slope(pilot: Pilot, i: int, value: np.ndarray, f: np.ndarray) -> np.ndarray:
    """Return the likelihood's gradient in f, with unknown i set to ``value``.

    It is NaN if that value is impossible.
    """
    values = [*pilot.values[:i], value.reshape(pilot.values[i].shape), *pilot.values[i + 1 :]]
    height, slope = pilot.likelihood(values, f)
    return slope if height > -np.inf else slope * np.nan


def _left(pilot: Pilot, i: int, leader: Followed, f: np.ndarray) -> float:
    """Return the share of a variable's effect on the likelihood's gradient that following it
    leaves.

    The effect is measured over a long step each way.
    """
    theta, curvature = pilot.theta, pilot.pseudo.curvature
    reach = np.divide(1.0, curvature, out=np.zeros_like(f), where=curvature > 0)
    step, (start, end) = np.zeros_like(theta), pilot.unknowns.ends[i : i + 2]
    step[start:end] = pilot.rng.choice([-0.5, 0.5], end - start)
    slope, squares = _slope(pilot, i, leader.centre, f), np.zeros(2)
    for value in (pilot.natural(theta + step)[i], pilot.natural(theta - step)[i]):
        for k, path in enumerate((f + reach * (leader.slopes @ leader.change(value)), f)):
            squares[k] += reach @ (_slope(pilot, i, value, path) - slope) ** 2
    return float(np.nan_to_num(np.sqrt(squares[0] / squares[1]), nan=np.inf))


def _candidates(pilot: Pilot, model: Model) -> Iterator[tuple[int, Any]]:
    """Yield the unknowns that the likelihood reads, with their positions.

    One that is computed from a path is left out, since each would then need the other.
    """
    read = read_by(model, readers_of(model, pilot.names))
    for i, rv in enumerate(pilot.moving):
        is_tensor = isinstance(rv, pt.TensorVariable)
        if (
            rv.name in read
            and is_tensor
            and not any(v.name in pilot.names for v in ancestors([rv]))
        ):
            yield i, rv


def find_followed(pilot: Pilot, model: Model) -> list[Followed]:
    """Return the variables to follow. Their slopes treat all the paths as one vector."""
    f, room, found = pilot.draw(), _MOST_FOLLOWED, []
    for i, rv in _candidates(pilot, model):
        centre, is_bounded = pilot.values[i].ravel(), model.rvs_to_transforms[rv] is not None
        if not 0 < centre.size <= room:
            continue
        slope, sizes = _slope(pilot, i, centre, f), STEP * np.maximum(np.abs(centre), 1e-3)
        changes = [_slope(pilot, i, centre + step, f) - slope for step in np.diag(sizes)]
        best = Followed(rv.name, centre, False, np.transpose(changes) / sizes)
        if not (np.isfinite(best.slopes).all() and best.slopes.any()):
            continue
        if is_bounded:
            in_log = [best._replace(is_log=True, slopes=best.slopes * centre)] * bool(
                centre.min() > 0
            )
            options = [(_left(pilot, i, leader, f), leader) for leader in (best, *in_log)]
            left, best = min(options, key=lambda option: option[0])
            if left > _MOST_LEFT:
                continue
        found.append(best)
        room -= centre.size
    return found
