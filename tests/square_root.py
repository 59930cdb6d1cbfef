"""A hierarchy's answers by QR on a root of its covariance, for where dense matrices lose digits.

y is its mean, plus B z, plus noise, where z is standard normal. B has a block of columns for the
part of each term that grows with its scale, and a block for the rest of it. The condition number
that matters is then B's, which is the square root of the covariance's.
"""

import numpy as np
from scipy.linalg import solve_triangular

from tests.generator import scale_of
from tests.hierarchy import At


def _pivoted_root(cov):
    """A Cholesky factor with as many columns as the rank, worked out in extended precision."""
    root, left, least = np.zeros_like(cov), cov.diagonal().copy(), 1e-17 * cov.diagonal().max()
    for k in range(len(cov)):
        if left[pivot := left.argmax()] <= least:
            return root[:, :k]
        root[:, k] = (cov[pivot] - root[:, :k] @ root[pivot, :k]) / np.sqrt(left[pivot])
        left -= root[:, k] ** 2
    return root


def _roots(case, x):
    """The roots of one path at distinct x: of the part that grows with its scale, and the rest."""
    if "harmonics" in (p := case.parameters):  # its columns are known, and nearly collinear
        angles = 2 * np.pi * np.outer(x, np.arange(1, p["harmonics"] + 1)) / p["period"]
        return p["eta"] * np.hstack([np.cos(angles), np.sin(angles)]), np.zeros((len(x), 0))
    x, zeros = x.astype(np.longdouble), np.zeros((len(x),) * 2, np.longdouble)
    others = [
        k for k in p if k in ("sigma", "eta", "sigma0", "slope_sigma0") and k != scale_of(case)
    ]
    parts = dict.fromkeys(others, 0.0), {scale_of(case): 0.0}
    return [_pivoted_root(zeros + case.C(x, x, **part)).astype(float) for part in parts]


def _blocks(h, at):
    """For each term, in the order of their names, both of its blocks of B at these places."""
    for name, case in sorted(h.terms.items()):
        levels = h.shared.get(name, np.arange(h.groups))
        path = 0 * at.group if levels is None else np.array(levels)[at.group]
        pieces = [], []
        for rows in (np.flatnonzero(path == own) for own in np.unique(path)):
            x, of_row = np.unique(at.x[rows], return_inverse=True)
            for blocks, root in zip(pieces, _roots(case, x), strict=True):
                blocks.append(np.zeros((len(path), root.shape[1])))
                blocks[-1][rows] = root[of_row]
        yield from (h.weight(name, at)[:, None] * np.hstack(blocks) for blocks in pieces)


def _solve(h, B):
    """The log density, z's posterior mean, and Q, where Q Qᵀ is the share of z that y explains."""
    Q, R = np.linalg.qr(np.vstack([B.T, np.diag(h.noise)]))
    white, Q = solve_triangular(R, h.y - h.mean(h.rows), trans="T"), Q[: B.shape[1]]
    logp = -0.5 * (white @ white + len(white) * np.log(2 * np.pi)) - np.log(abs(R.diagonal())).sum()
    return logp, Q @ white, Q


def logp_and_gradient(h):
    """The gradient is in the log of each term's scale, in the order of their names."""
    blocks = list(_blocks(h, h.rows))
    logp, z, Q = _solve(h, np.hstack(blocks))
    shares = np.split(z**2 - (Q**2).sum(axis=1), np.cumsum([block.shape[1] for block in blocks]))
    return logp, np.array([own.sum() for own in shares[:-1:2]])


def moments(h, at):
    loadings = {name: np.append(z, at.loadings[name]) for name, z in h.rows.loadings.items()}
    both = At(np.append(h.rows.x, at.x), np.append(h.rows.group, at.group), loadings)
    B, asked = np.split(np.hstack(list(_blocks(h, both))), [len(h.y)])
    _, z, Q = _solve(h, B)
    return h.mean(at) + asked @ z, (asked**2).sum(axis=1) - ((asked @ Q) ** 2).sum(axis=1)
