"""A draw from the prior, for a table that is given whole."""

from __future__ import annotations

import math

import numpy as np

from pymc_gaussmarkov._kernels.compiling import kernel
from pymc_gaussmarkov._kernels.entries import J, locate, read_entry, state_of
from pymc_gaussmarkov._kernels.loops import plan as p
from pymc_gaussmarkov._kernels.loops.plan import A, B, section


@kernel(reals=(3, 3), integers=(2, 2))
def simulate(
    table: np.ndarray, normals: np.ndarray, plan: np.ndarray, places: np.ndarray
) -> np.ndarray:
    """Return the readout c · state along a draw from the prior.

    ``normals`` is ``(batch, shocks, rows)``.
    """
    result = np.zeros((len(normals), table.shape[2]))
    for b in range(len(normals)):
        member_table = table[b % len(table)]
        state = np.zeros(plan[0, p.SIZE])
        moved = np.zeros(plan[0, p.SIZE])
        for row in range(table.shape[2]):
            for e in section(plan, p.A_ENTRIES):
                i, j = locate(read_entry(plan, e), places, row)
                moved[i] += member_table[plan[e, A], row] * state[j]
            for e in section(plan, p.A_ENTRIES):
                i = state_of(plan, e, places, row)
                state[i] = moved[i]
            for e in section(plan, p.A_ENTRIES):
                moved[state_of(plan, e, places, row)] = 0.0
            for e in section(plan, p.SHOCKS):
                shock = math.sqrt(member_table[plan[e, B], row]) * normals[b, plan[e, J], row]
                state[state_of(plan, e, places, row)] += member_table[plan[e, A], row] * shock
            for e in section(plan, p.READOUTS):
                entry = state[state_of(plan, e, places, row)]
                result[b, row] += (
                    member_table[plan[e, A], row] * member_table[plan[e, B], row] * entry
                )
    return result
