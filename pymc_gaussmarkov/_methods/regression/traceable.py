"""The regression's log density in plain JAX, for the derivatives that no kernel has.

It forms every column at every row, and takes no care of its digits.
"""

from __future__ import annotations

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from pymc_gaussmarkov._kernels.entries import GAINS, INNOVATION, locate_all
from pymc_gaussmarkov._kernels.regression.layout import Structure, unpack
from pymc_gaussmarkov._kernels.regression.system import FROM, START, STOP, WEIGHT
from pymc_gaussmarkov._kernels.tolerances import CONSTRAINT_ROUNDING
from pymc_gaussmarkov._sweeps.jax_backend import ratio


def _sparse(width: int, values: Array, structure: Structure) -> Array:
    _, _, reads, segments, patterns = structure
    H = jnp.zeros((values.shape[1], width))
    first = np.repeat(segments[:, FROM], segments[:, STOP] - segments[:, START])
    for line, read in zip(values, reads, strict=False):
        H = H.at[np.arange(len(H)), patterns[first + read]].add(line * (read >= 0))
    return H


def _whitened(size: int, entries: np.ndarray, table: Array, places: Array, H: Array) -> Array:
    def step(M: Array, row: Any) -> Any:
        column, place, columns = row
        (in_A, of_A), (in_h, of_h) = locate_all(entries, place, column)
        M = jnp.eye(size).at[in_A].set(of_A) @ M
        V = columns - of_h @ M[in_h]
        return M + column[GAINS : GAINS + size, None] * V, V

    return jax.lax.scan(step, jnp.zeros((size, H.shape[1])), (table.T, places.T, H))[1]


def log_density(packed_layout: np.ndarray, *arrays: Array) -> Array:
    """Return the log density for the kernel's other arguments.

    It is NaN if a row without variance is a constraint.
    """
    table, H, values, roots, prior, places, prior_places = arrays
    layout = unpack(packed_layout)
    if layout.sparse:
        H = jnp.hstack([_sparse(layout.sparse, values, layout.rows), H])
    v, S = table[INNOVATION], table[WEIGHT]
    V = _whitened(layout.rows.size, layout.rows.entries, table, places, H)
    w, width = ratio(1.0, jnp.where(np.inf > S, S, 0.0)), H.shape[1]

    T = jnp.zeros((len(roots), width, layout.starts)).at[:, *layout.root_index].set(roots)
    K = T @ T.mT
    if layout.knots:
        shocks = _sparse(width, prior[:1], layout.prior)
        shocks = _whitened(layout.prior.size, layout.prior.entries, prior, prior_places, shocks)
        K += shocks.T @ (prior[WEIGHT, :, None] * shocks)

    firsts = layout.rows.segments[layout.families[1:-1], START]
    member = np.searchsorted(firsts, np.arange(len(V)), "right") == np.c_[: len(firsts) + 1]
    weighted = (V.T * w) * member[:, None]
    precision, b = jnp.eye(width) + K @ weighted @ V, weighted @ v[:, None]
    total = jnp.linalg.slogdet(precision)[1].sum() - jnp.vdot(b, jnp.linalg.solve(precision, K @ b))
    total += (w * v * v + jnp.log(jnp.where(w > 0, 2 * np.pi * S, 1.0))).sum()
    constrains = (S[:, None] == 0) & (abs(V) > CONSTRAINT_ROUNDING * abs(H).max(axis=0))
    return -0.5 * total * jnp.where(constrains.any(), np.nan, 1.0)
