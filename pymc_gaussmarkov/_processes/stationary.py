"""Maps from free numbers to the matrices of a stationary VAR or LinearSDE."""

from __future__ import annotations

from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable

from pymc_gaussmarkov._inputs.arrays import refuse_rows
from pymc_gaussmarkov._inputs.labels import Labels, in_label_order, labels_of, to_labelled_tensor
from pymc_gaussmarkov._processes.regression import read_prior
from pymc_gaussmarkov._processes.series import require_few_states
from pymc_gaussmarkov._support.graphs import current_shape, current_value


def _times(first: Any, *rest: Any) -> TensorVariable:
    """Multiply small matrices elementwise, which has no overhead for each one of a stack."""
    for matrix in rest:
        first = (first[..., None] * matrix[..., None, :, :]).sum(axis=-2)
    return first


def _inverse(lower: TensorVariable, k: int) -> TensorVariable:
    return pt.linalg.solve_triangular(lower, np.eye(k), lower=True, b_ndim=2, check_finite=False)


def _root_of_one_plus(A: TensorVariable, k: int) -> TensorVariable:
    """Return the lower Cholesky factor of I + A Aᵀ."""
    return pt.linalg.cholesky(np.eye(k) + _times(A, A.mT))


def stationary_var(free: Any, chol: Any) -> TensorVariable:
    """The coefficients of a stationary :class:`VAR`, from any numbers at all.

    This is the map of Ansley and Kohn (1986), through partial autocorrelation matrices. Every
    stationary VAR arises so, and zeros give zeros. ``free`` has no unit: normal priors with a
    standard deviation of 1 at the first lag and 0.5 at the second sample well.

    Parameters
    ----------
    free : tensor_like
        lags × k × k, or groups × lags × k × k. One matrix is a single lag.
    chol : tensor_like
        The lower Cholesky factor of the innovations' covariance, which the VAR must get too. It is
        k × k, or groups × k × k.

    Returns
    -------
    TensorVariable
        For ``ar``, with the groups' axis if either argument has one.
    """
    free, chol = to_labelled_tensor(free, "free"), read_prior("chol", chol, "chol", by_group=True)
    shape, (*groups, _, k) = current_shape(free), current_shape(chol)
    if not 2 <= len(shape) <= 4 or k is None or shape[-2:] != (k, k) or not all(shape):
        raise ValueError(
            f"free has the shape {shape}, and chol is for {k} series; pass lags × {k} × {k}, or "
            "one of those for each group"
        )
    if free.ndim == 4 and groups and groups[0] not in (None, shape[0]):
        raise ValueError(f"free has {shape[0]} groups, but chol has {groups[0]}; pass the same")
    require_few_states(k * (lags := (1, *shape)[-3] or 1), "free")
    if (known := current_value(chol)) is not None:
        diagonal = known.diagonal(axis1=-2, axis2=-1)
        refuse_rows(diagonal == 0, diagonal, "chol's diagonal", "zero", "give each series a shock")
    free, labels = _in_order_of(free, chol)
    by_lag = [free[..., lag, :, :] for lag in range(lags)] if free.ndim > 2 else [free]
    forward, whitening = _whittle(by_lag, k)
    scaling = _times(chol, whitening)[..., None, :, :]
    ar = _times(scaling, forward, _inverse(scaling, k))
    ar = ar[0] if ar.ndim == 3 and free.ndim == 2 else ar
    # A VAR looks among its ancestors for ``lags``, and refuses any that turn out to be its groups.
    ar.tag.labels, ar.tag.lags = labels[-ar.ndim :], labels[1]
    return ar


def _in_order_of(free: TensorVariable, chol: TensorVariable) -> tuple[TensorVariable, Labels]:
    """Return ``free`` in the order of ``chol``, and the labels of each of its four axes."""
    labels = [*[None] * 4, *labels_of(free)][-4:]
    *_, groups, series, _ = (None, None, None, *labels_of(chol))
    for wanted, axes in ((groups, [-4]), (series, [-2, -1])):
        if wanted is None:
            continue
        if free.ndim >= -axes[0]:
            (ordered,) = in_label_order({"free": (free, axes)}, wanted, "stationary_var").values()
            ordered.tag.labels, free = labels_of(free), ordered
        for axis in axes:
            labels[axis] = wanted
    return free, tuple(labels)


def _whittle(free: list[TensorVariable], k: int) -> tuple[TensorVariable, TensorVariable]:
    """Return the coefficients of a VAR whose stationary covariance is I, by Whittle's recursion.

    The second result is the inverse of the lower factor of its innovations' covariance. A free
    matrix A stands for the partial autocorrelation P = B⁻¹ A, where B Bᵀ = I + A Aᵀ. Since
    I − P Pᵀ = B⁻¹ B⁻ᵀ and I − Pᵀ P = (I + Aᵀ A)⁻¹, no variance is found by subtracting.
    """
    forward = backward = None
    whitening = back_whitening = pt.constant(np.eye(k))
    for A in free:
        B = _root_of_one_plus(A, k)
        earlier, whitening = whitening, _times(B, whitening)
        ahead = _times(_inverse(whitening, k), A, back_whitening)[..., None, :, :]
        behind = _times(_inverse(back_whitening, k), A.mT, _inverse(B, k).mT, earlier)
        behind = behind[..., None, :, :]
        if forward is None or backward is None:
            forward, backward = ahead, behind
        else:
            forward, backward = (
                pt.concatenate([same - _times(new, other[..., ::-1, :, :]), new], axis=-3)
                for same, other, new in ((forward, backward, ahead), (backward, forward, behind))
            )
        upper = _root_of_one_plus(A.mT[..., ::-1, :], k)[..., ::-1, ::-1]
        back_whitening = _times(upper.mT, back_whitening)
    return forward, whitening


def stable_drift(
    free: TensorVariable, rates: TensorVariable, chol: TensorVariable
) -> TensorVariable:
    """Return a drift with a stationary law, from k × k free numbers and k positive rates.

    With a noise of I, every such drift is −(I + S) R Rᵀ, where S is skew and the stationary
    precision is 2 R Rᵀ. ``free`` fills S from above its diagonal, and R from below.
    """
    k: Any = current_shape(free)[-1]
    skew = free * np.triu(np.ones((k, k)), 1)
    root = pt.sqrt(rates)[:, None] * (np.eye(k) + free * np.tril(np.ones((k, k)), -1))
    drift = -_times(chol, np.eye(k) + skew - skew.mT, root, root.mT, _inverse(chol, k))
    drift.tag.labels = labels_of(chol)
    return drift
