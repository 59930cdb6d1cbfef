"""From what the rows say of the unknowns u to their posterior, and to the prior's adjoints.

A priori u = T z, with z standard normal. The first unknowns are the knots: the values that moving
terms have gained since their start. Their covariance K is Σ w Vᵀ V for a system that runs their
transitions backwards and has a row for each shock. The rest are static, and T lists their entries.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from pymc_gaussmarkov._kernels.numba_internals import allocating, inner
from pymc_gaussmarkov._kernels.regression.blocks import new_pairs
from pymc_gaussmarkov._kernels.regression.dense import (
    GENERAL,
    SINGULAR,
    SYMMETRIC,
    cholesky,
    matrix,
    product,
    solve_transposed,
    times,
    times_transposed,
    transposed,
)
from pymc_gaussmarkov._kernels.regression.pairs import add_pairs, pull_pairs
from pymc_gaussmarkov._kernels.regression.rotations import fold, read_sparse, unfold
from pymc_gaussmarkov._kernels.regression.system import (
    START,
    STOP,
    WEIGHT,
    System,
    new_columns,
    new_steps,
    pull_columns,
    read_steps,
    whiten,
    write_steps,
)
from pymc_gaussmarkov._kernels.regression.vectors import add, assign, clear, copy_rows, dot

# Normal equations lose the digits by which a variance is inflated. Above this they would break the
# promised 1e-8, and far below it ordinary models would take the slow way.
MOST_INFLATION = 1e6


class Prior(NamedTuple):
    moving: System
    knots: int
    shocks: int  # of the moving terms
    starts: int  # the normals of the static ones
    where: np.ndarray  # (2, entries): the unknown and the normal of each static entry of T
    entries: np.ndarray
    entries_bar: np.ndarray
    pulls: Any  # whether the adjoints are wanted


class Posterior(NamedTuple):
    is_accurate: Any  # otherwise the rest means nothing, and no adjoint has been written
    log_density: float  # without the rows' squared residuals
    mean: np.ndarray
    covariance: np.ndarray


@inner
def keeps_digits(covariance: np.ndarray, gross: np.ndarray) -> bool:
    for i in range(len(gross)):  # noqa: SIM110
        if not (covariance[i, i] * gross[i]).real <= MOST_INFLATION:
            return False
    return True


@allocating
def by_covariance(information: np.ndarray, gross: np.ndarray, prior: Prior) -> Posterior:
    """Return the posterior by the normal equations: through K, and the Cholesky factor C of I + Tᵀ
    Λ T.
    """
    size, m, like, moving = len(gross), prior.knots, information, prior.moving
    failed = Posterior(np.False_, like[0, 0], like[0], like)
    steps, pairs, variances = new_steps(moving), new_pairs(moving), np.zeros(m, like.dtype)
    K = matrix(m, m, like)
    for which, segment in enumerate(moving.segments):
        read_steps(moving, steps, segment[START], segment[STOP] - segment[START], moving.size)
        add_pairs(K, variances, moving, steps, pairs, which, moving.size)
    # Factored from the last knot back, so that all the triangles below keep their zeros.
    reverse = matrix(m, m, like)
    for i in range(m):
        for j in range(m):
            reverse[i, j] = K[m - 1 - i, m - 1 - j]
        reverse[i, i] *= 1 + SINGULAR
    if not cholesky(reverse):
        return failed
    S = matrix(m + prior.starts, size + 1, like)  # Tᵀ
    for i in range(m):
        for j in range(i + 1):
            S[i, j] = reverse[m - 1 - i, m - 1 - j]
    for e in range(len(prior.entries)):
        S[m + prior.where[1, e], prior.where[0, e]] = prior.entries[e]

    T = transposed(S)
    C = product(T, product(information, T, GENERAL), SYMMETRIC)
    diagonal = np.zeros(len(C), like.dtype)
    for i in range(len(C)):
        diagonal[i] = C[i, i] = C[i, i] + 1
    if not cholesky(C):
        return failed
    inverse = matrix(len(C), prior.starts, like)  # the static columns of C⁻ᵀ
    for i in range(prior.starts):
        inverse[m + i, i] = 1.0
    solve_transposed(C, inverse)
    solve_transposed(C, S)
    covariance = product(S, S, SYMMETRIC)
    if not keeps_digits(covariance, gross):
        return failed
    if not keeps_digits(product(inverse, inverse, SYMMETRIC), diagonal[m : m + prior.starts]):
        return failed

    # The score is K⁻¹ u, from a difference. A second round mends what that has lost.
    z, score = np.zeros(len(C), like.dtype), information[size].copy()
    for _ in range(2):
        change = times_transposed(T, score)
        add(change, -1.0, z, len(z))
        _solve_normal(C, change)
        add(z, 1.0, change, len(z))
        add(score, -1.0, times(information, times(T, change)), len(score))

    log_density = -0.5 * dot(z, z, len(z))
    for i in range(len(C)):
        log_density -= np.log(C[i, i])
    found = Posterior(np.True_, log_density, times(T, z), covariance)
    if not prior.pulls:
        return found

    # The adjoint of K is ½ (score scoreᵀ − W), where W = Λ − Λ V Λ, and V is the covariance.
    if m:
        explained = _explained(information, covariance, S, variances)
        for i in range(m):
            kept = information[i, i] - explained[i, i] + gross[i] / 100
            if not (variances[i] * kept).real <= MOST_INFLATION:
                return failed
            for j in range(m):
                K[i, j] = score[i] * score[j] - (information[i, j] - explained[i, j])
    for which in range(len(moving.segments) - 1, -1, -1):
        start = moving.segments[which, START]
        count = moving.segments[which, STOP] - start
        read_steps(moving, steps, start, count, moving.size)
        pull_pairs(K, 0.5, moving, steps, pairs, which, moving.size)
        write_steps(moving, steps, start, count, moving.size)
    with_u = product(inverse, S, GENERAL)  # the covariance of z and u
    for e in range(len(prior.entries)):
        i, j = prior.where[0, e], prior.where[1, e]
        prior.entries_bar[e] += score[i] * z[m + j] - dot(with_u[j], information[i], len(score))
    return found


@allocating
def _explained(
    information: np.ndarray, covariance: np.ndarray, root: np.ndarray, variances: np.ndarray
) -> np.ndarray:
    """Return Λ V Λ, where V is the covariance.

    Going through V gains from Λ's zeros, but a wide direction of V cancels twice there, so then it
    takes V's root.
    """
    spreads, is_safe = np.zeros(len(covariance)), True
    for j in range(len(spreads)):
        spreads[j] = np.sqrt(covariance[j, j].real)
    for i in range(len(variances)):
        gross = 0.0
        for j in range(len(spreads)):
            gross += abs(information[i, j].real) * spreads[j]
        is_safe &= variances[i].real * gross * gross <= MOST_INFLATION
    half = transposed(product(information, covariance if is_safe else transposed(root), GENERAL))
    return product(information if is_safe else half, half, SYMMETRIC)


@inner
def _solve_normal(C: np.ndarray, vector: np.ndarray) -> None:
    """Multiply the vector by (Cᵀ C)⁻¹ in place."""
    for i in range(len(C)):
        entry = vector[i] / C[i, i]
        add(vector, -entry, C[i], len(C))
        vector[i] = entry
    _solve(C, vector, len(C))


@inner
def _solve(C: np.ndarray, vector: np.ndarray, size: int) -> None:
    """Multiply the first ``size`` entries of the vector by C⁻¹ in place."""
    for i in range(size - 1, -1, -1):
        entry, vector[i] = vector[i], 0.0
        vector[i] = (entry - dot(C[i], vector, len(vector))) / C[i, i]


@allocating
def _shocks(moving: System, S: np.ndarray, pulling: bool) -> None:
    """Write the rows of S = Tᵀ that belong to shocks, or if ``pulling``, take their adjoints from
    S.
    """
    steps, columns, d = new_steps(moving), new_columns(moving, S.shape[1]), moving.size
    V, bar, shock, width = columns.V, columns.bar, 0, S.shape[1]
    for segment in moving.segments:
        start, count = segment[START], segment[STOP] - segment[START]
        read_steps(moving, steps, start, count, d)
        read_sparse(moving, V, segment)
        whiten(steps, columns, columns.M[0], count, d)
        for t in range(count):
            clear(bar[t], width)
            if moving.reads[0, start + t] >= 0:
                continue
            root = np.sqrt(moving.weights[start + t])
            if not pulling:
                assign(S[shock], root, V[t], width)
            elif root != 0:
                moving.table_bar[WEIGHT, start + t] += dot(S[shock], V[t], width) / (2 * root)
                assign(bar[t], root, S[shock], width)
            shock += 1
        if pulling:
            pull_columns(moving, steps, columns, start, count, pulling, d)
            write_steps(moving, steps, start, count, d)


@allocating
def by_qr(
    R: np.ndarray, exact: np.ndarray, size: int, gross: np.ndarray, prior: Prior
) -> tuple[Posterior, Any, np.ndarray]:
    """Return the posterior by QR from a root R of Λ, the rows' squared residuals, and R's adjoint.

    ``gross`` is empty unless R has come from normal equations.
    """
    n, like = prior.shocks + prior.starts, R
    S = matrix(n + 1, size + 1, like)  # Tᵀ, and the response as it is
    _shocks(prior.moving, S, np.False_)
    for e in range(len(prior.entries)):
        S[prior.shocks + prior.where[1, e], prior.where[0, e]] = prior.entries[e]
    S[n, size] = 1.0
    rows = product(transposed(R), transposed(S), GENERAL)
    folded, turns = matrix(len(S) + 1, len(S), like), np.zeros((size + 1, n + 1, 4), like.dtype)
    C = folded[: len(S)]
    for i in range(n):
        C[i, i] = 1.0
    for i in range(size + 1):
        fold(folded, rows[i], exact[i] != 0, turns[i])

    residual, z, log_density = C[n, n], np.zeros(len(C), like.dtype), 0.0 * C[n, n]
    C[n, n], S[n, size] = 0.0, 0.0
    for i in range(n):
        z[i], C[i, n] = C[i, n], 0.0
        log_density -= np.log(C[i, i] if C[i, i].real > 0 else -C[i, i])
        log_density -= 0.5 * np.log(2 * np.pi) * folded[-1, i]
    _solve(C, z, n)
    log_density -= 0.5 * dot(z, z, len(z)) if folded[-1, n] == 0 else np.inf
    root = matrix(n + 1, size + 1, like)
    copy_rows(root, S, len(S))
    solve_transposed(C, root)
    covariance = product(root, root, SYMMETRIC)
    found = Posterior(
        keeps_digits(covariance, gross), log_density, times_transposed(S, z), covariance
    )
    if not found.is_accurate:
        return found, residual, R

    C_bar = matrix(n + 1, n + 1, like)
    for i in range(n):
        C_bar[i, i] = -1.0
    solve_transposed(C, C_bar)
    assign(C_bar[n], residual, z, len(z))
    C_bar[n, n], S[n, size] = -residual, 1.0
    for i in range(size, -1, -1):
        unfold(C_bar, rows[i], turns[i])
    S_bar = product(rows, R, GENERAL)
    _shocks(prior.moving, S_bar, np.True_)
    for e in range(len(prior.entries)):
        prior.entries_bar[e] += S_bar[prior.shocks + prior.where[1, e], prior.where[0, e]]
    squares = residual * residual - dot(z, z, len(z))
    return found, squares, product(transposed(rows), S, GENERAL)
