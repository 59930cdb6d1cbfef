"""The density of a group given all others, from the regression on all of them.

Let z be standard normal given all the data, and let a family's whitened rows be e = Q z + noise.
Without one group they are e′ = Q′ z + noise. Then z has the precision G = I − Qᵀ Q + Q′ᵀ Q′ and the
weighted mean b = Q′ᵀ e′ − Qᵀ e. The group has the log density of e at z = 0, less that of e′, plus
½ log |G| − ½ bᵀ G⁻¹ b.
"""

from __future__ import annotations

import numpy as np

# Where leaving something out keeps less than this share of a precision, the difference has lost its
# digits, and the model is fitted again. A larger share would do that for ordinary data.
SMALLEST_SHARE = 1e-4

Whitened = tuple[np.ndarray, np.ndarray]  # e and Q side by side, and each row's log scale


def _factors(matrices: np.ndarray) -> np.ndarray:
    """Return the Cholesky factors, with NaN for a matrix that rounding has left without one."""
    try:
        return np.linalg.cholesky(matrices)
    except np.linalg.LinAlgError:
        halves = np.array_split(matrices, 2)
        return np.nan * matrices if len(matrices) == 1 else np.vstack([*map(_factors, halves)])


def left_out(
    family: np.ndarray, whole: Whitened, rest: Whitened | None
) -> tuple[np.ndarray, np.ndarray]:
    """Return the families, and the log density of each one's left-out group.

    It is NaN where rounding has lost it.
    """
    order = np.argsort(family, kind="stable")
    families, firsts, sizes = np.unique(family[order], return_index=True, return_counts=True)
    result, parts = np.empty(len(families)), [whole] if rest is None else [whole, rest]
    for size in np.unique(sizes):
        rows = order[firsts[sizes == size, None] + np.arange(size)]
        both, scales = (np.concatenate([part[i][rows] for part in parts], axis=1) for i in (0, 1))
        e, Q, signs = both[..., 0], both[..., 1:], np.repeat([-1.0, 1.0][: len(parts)], size)
        if 2 * Q.shape[1] < Q.shape[2]:  # only the directions that these rows see
            Q = np.asarray(np.linalg.qr(Q.mT, mode="r")).mT
        identity = np.eye(Q.shape[2])
        G, b = identity + (Q.mT * signs) @ Q, (e * signs)[:, None] @ Q
        # With b as a last row, the factor holds its solve too. The corner only has to be large.
        corner = 1e100 * np.ones((len(G), 1, 1))
        L = _factors(np.block([[G, b.mT], [b, corner]]))
        pivots = L.diagonal(0, 1, 2)[:, :-1] ** 2
        density = (0.5 * e**2 - scales) @ signs + 0.5 * (np.log(pivots) - L[:, -1, :-1] ** 2).sum(1)
        result[sizes == size] = np.where(pivots.min(axis=1) > SMALLEST_SHARE, density, np.nan)
    return families, result
