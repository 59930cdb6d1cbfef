"""A draw from the prior, for a table that is given whole."""

from __future__ import annotations

import math

import numpy as np

from pymc_gaussmarkov._methods.looped import plan as p
from pymc_gaussmarkov._methods.looped.plan import LAYER, A, B, I, J, section


def simulate(
    table: np.ndarray, normals: np.ndarray, plan: np.ndarray, places: np.ndarray
) -> np.ndarray:
    """c · state along a draw from the prior. ``normals`` is ``(batch, shocks, rows)``."""
    result = np.zeros((len(normals), table.shape[2]))
    for b in range(len(normals)):
        own = table[b % len(table)]
        state = np.zeros(plan[0, p.SIZE])
        moved = np.zeros(plan[0, p.SIZE])
        for row in range(table.shape[2]):
            for e in section(plan, p.MOVES):
                place = places[plan[e, LAYER], row]
                moved[place + plan[e, I]] += own[plan[e, A], row] * state[place + plan[e, J]]
            for e in section(plan, p.MOVES):
                i = places[plan[e, LAYER], row] + plan[e, I]
                state[i] = moved[i]
            for e in section(plan, p.MOVES):
                moved[places[plan[e, LAYER], row] + plan[e, I]] = 0.0
            for e in section(plan, p.SHOCKS):
                shock = math.sqrt(own[plan[e, B], row]) * normals[b, plan[e, J], row]
                state[places[plan[e, LAYER], row] + plan[e, I]] += own[plan[e, A], row] * shock
            for e in section(plan, p.READOUTS):
                entry = state[places[plan[e, LAYER], row] + plan[e, I]]
                result[b, row] += own[plan[e, A], row] * own[plan[e, B], row] * entry
    return result
