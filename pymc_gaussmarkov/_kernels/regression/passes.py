"""The kernels' entry points. Each uses the normal equations, or QR where they would lose digits."""

from __future__ import annotations

import numpy as np

from pymc_gaussmarkov._kernels.compiling import ADJOINTS, kernel
from pymc_gaussmarkov._kernels.numba_internals import allocating, inner
from pymc_gaussmarkov._kernels.regression.dense import pivoted_root, times
from pymc_gaussmarkov._kernels.regression.layout import make_system, row_system, unpack
from pymc_gaussmarkov._kernels.regression.posterior import Prior, by_covariance, by_qr
from pymc_gaussmarkov._kernels.regression.rotations import (
    new_rotations,
    pull_rotations,
    rotate,
)
from pymc_gaussmarkov._kernels.regression.sums import SumsWork, add_up, new_work, pull_sums
from pymc_gaussmarkov._kernels.regression.system import START, STOP, WEIGHT, System
from pymc_gaussmarkov._kernels.regression.vectors import dot

# Without a second pass over the rows, the squared residuals are a difference. Above this ratio its
# rounding would show in differences of logp, and far below it ordinary models would take that pass.
_MOST_CANCELLATION = 1e4


@inner
def _log_scale(system: System) -> float:
    """Return the filter's own share of the log density, and turn the weights' adjoint into that of
    S.
    """
    logs, product, bar = 0.0, 1.0, system.table_bar[WEIGHT]
    for t in range(len(bar)):
        w = system.weights[t]
        if w == 0 or w.real == np.inf:
            bar[t] = 0.0
            continue
        bar[t] = -w * (w * bar[t] + 0.5)
        if not (1e-100 < product.real < 1e100 and 1e-100 < w.real < 1e100):
            logs, product = logs + np.log(product), 1.0
        product *= w / (2 * np.pi)
    return 0.5 * (logs + np.log(product))


@inner
def _has_exact_rows(system: System, first: int, last: int) -> bool:
    found = False
    for row in range(system.segments[first, START], system.segments[last - 1, STOP]):
        found |= system.weights[row].real == np.inf
    return found


@inner
def _is_finite(values: np.ndarray) -> bool:
    total = 0.0
    for value in values:
        total += 0.0 * value.real
    return total == 0


@allocating
def _squares(information: np.ndarray, gross: np.ndarray, mean: np.ndarray) -> tuple[float, bool]:
    """Return the weighted squared residuals from Λ alone, and whether they are accurate."""
    size, u = len(gross), mean.copy()
    u[size], spread = -1.0, np.sqrt(information[size, size].real)
    for i in range(size):
        spread += abs(u[i].real) * np.sqrt(gross[i].real)
    squares = dot(u, times(information, u), size + 1)
    return squares, spread * spread <= _MOST_CANCELLATION * squares.real


@allocating
def _family(
    system: System,
    X: np.ndarray,
    X_bar: np.ndarray,
    work: SumsWork,
    prior: Prior,
    first: int,
    last: int,
    sparse: int,
) -> float:
    size, nothing = sparse + X.shape[1], np.zeros(0, X.dtype)
    if not _has_exact_rows(system, first, last):
        information, gross = add_up(system, X, work, first, last, sparse)
        if not (_is_finite(information[size]) and _is_finite(gross) and _is_finite(prior.entries)):
            return -np.inf
        found = by_covariance(information, gross, prior)
        if not found.is_accurate:
            root, exact = pivoted_root(information, size, gross), np.zeros(size + 1, X.dtype)
            found = by_qr(root, exact, size, gross, prior)[0]
        if found.is_accurate:
            mean, covariance = found.mean, found.covariance
            squares, is_accurate = _squares(information, gross, mean)
            if prior.pulls or not is_accurate:
                squares = pull_sums(mean, covariance, system, X, X_bar, work, first, last, sparse)
            return found.log_density - 0.5 * squares
    rotations = new_rotations(system, X, first, last, sparse)
    R = rotate(system, X, rotations)
    found, squares, R_bar = by_qr(R[:-1], R[-1], size, nothing, prior)
    if prior.pulls:
        pull_rotations(R_bar, system, X, X_bar, rotations)
    return found.log_density - 0.5 * squares


@kernel(reals=(2, 2, 2, 2, 2), integers=(2, 2, 1, 1), returns=(1, 2, 2, 2, 2, 2))
def log_density(
    table: np.ndarray,
    X: np.ndarray,
    values: np.ndarray,
    roots: np.ndarray,
    prior_table: np.ndarray,
    places: np.ndarray,
    prior_places: np.ndarray,
    packed_layout: np.ndarray,
    asked: np.ndarray,
) -> tuple[np.ndarray, ...]:
    """Return the log density, and the adjoint of each real argument.

    X has the dense columns, and ``roots`` the static entries of T: for each family, or for all.
    The first line of ``prior_table`` is 1.
    The adjoints are empty unless they are ``asked`` for, and those of X and the values unless they
    vary.
    """
    layout = unpack(packed_layout)
    system = row_system(table, X, values, places, layout)
    moving = make_system(layout.prior, prior_table, prior_table[:1], prior_places, np.False_)
    bounds = layout.families.copy()
    bounds[-1] = len(system.segments)
    X_bar = np.zeros((len(X) if layout.columns_vary else 0, X.shape[1]), X.dtype)
    roots_bar = np.zeros(roots.shape, X.dtype)
    result = np.zeros(1, X.dtype)
    work, pulls = new_work(system, X), asked[0] & ADJOINTS != 0
    for line in prior_table:
        result[0] -= 0.0 if _is_finite(line) else np.inf
    if result[0] == 0:
        for family in range(len(bounds) - 1):
            sizes, k = (layout.knots, layout.shocks, layout.starts), family % len(roots)
            prior = Prior(moving, *sizes, layout.root_index, roots[k], roots_bar[k], pulls)
            first, last = bounds[family], bounds[family + 1]
            result[0] += _family(system, X, X_bar, work, prior, first, last, layout.sparse)
    result[0] += _log_scale(system)
    if not result[0].real > -np.inf:
        result[0] = -np.inf
    if not pulls:
        return (
            result,
            system.table_bar[:0],
            X_bar[:0],
            system.values_bar[:0],
            roots_bar[:0],
            moving.table_bar[:0],
        )
    return result, system.table_bar, X_bar, system.values_bar, roots_bar, moving.table_bar


@kernel(reals=(2, 2, 2), integers=(2, 1, 1), returns=(2, 1))
def information_root(
    table: np.ndarray,
    X: np.ndarray,
    values: np.ndarray,
    places: np.ndarray,
    packed_layout: np.ndarray,
    use_qr: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """Return a root of the information Λ, for one family without exact rows.

    The second result is the size of what was added up for each diagonal entry, to judge its digits
    by.
    """
    layout = unpack(packed_layout)
    system, sparse = row_system(table, X, values, places, layout), layout.sparse
    first, last = np.int64(0), len(system.segments)
    if use_qr[0]:
        R = rotate(system, X, new_rotations(system, X, first, last, sparse))
        return R[:-1], np.zeros(sparse + X.shape[1])
    total, gross = add_up(system, X, new_work(system, X), first, last, sparse)
    return pivoted_root(total, len(gross), gross), gross
