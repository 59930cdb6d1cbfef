"""The filter for many groups that share paths with few distinct x.

At those sites the shared paths are their mean plus a root times standard normals z. The groups'
own filter whitens y to w, and its slopes in z to the rows of U. Then w has the covariance
I + Uᵀ U, and one factor of the small matrix I + U Uᵀ = L Lᵀ gives all the rest.
"""

from __future__ import annotations

from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.gradient import disconnected_grad
from pytensor.graph import Constant
from pytensor.raise_op import CheckAndRaise
from pytensor.tensor import TensorVariable

from pymc_gaussmarkov._filters.interface import (
    Coloured,
    Filter,
    Sequential,
    Whitened,
    standard_log_density,
)
from pymc_gaussmarkov._filters.looped import LoopedFilter
from pymc_gaussmarkov._filters.unrolled import UnrolledFilter
from pymc_gaussmarkov._graphs import equals
from pymc_gaussmarkov._kalman.terms import Traced
from pymc_gaussmarkov._routes import find_sites, own_terms
from pymc_gaussmarkov._spec import Inputs

_unchanged = CheckAndRaise(
    ValueError,
    "x or group of a variable with shared terms was replaced after this function was compiled; "
    "compile it again, as pm.sample does by itself",
)


def sequential_filter(process: Traced, inputs: Inputs) -> Sequential:
    return (UnrolledFilter if process.unrolls else LoopedFilter)(process, inputs)


def _solve(factor: Any, values: Any) -> Any:
    return pt.linalg.solve_triangular(factor, values, lower=True, check_finite=False)


def _solve_transposed(factor: Any, values: Any) -> Any:
    return pt.linalg.solve_triangular(factor.T, values, lower=False, check_finite=False)


class PooledFilter(Filter):
    """Of one vector y. ``x`` and ``group`` are the present values of the inputs."""

    def __init__(self, process: Traced, inputs: Inputs, x: np.ndarray, group: np.ndarray) -> None:
        zero, offset, slopes = pt.constant(0.0, dtype="float64"), inputs.offset, []
        self.check: Any = 0.0
        for sites in find_sites(process, x, group):
            places = {"x": pt.constant(sites.x), "group": pt.constant(sites.series)}
            prior = sequential_filter(sites.process, inputs.but(**places, noise=zero, offset=zero))
            mean, _, density = prior.colour(pt.constant(np.zeros(len(sites.x))))
            root = prior.colour_columns(pt.constant(np.eye(len(sites.x))))
            loading = inputs.loadings.get(sites.loading or "", 1.0)
            offset = offset + mean[sites.of_row] * loading
            slopes.append(root[:, sites.of_row] * loading)
            self.check += pt.switch(pt.isfinite(density), 0.0, -np.inf)
        for tensor, value in ((inputs.x, x), (inputs.group, group)):
            if not isinstance(tensor, Constant):
                offset = _unchanged(offset, equals(tensor, value))
        self.slopes, self.may_cancel = pt.concatenate(slopes), len(slopes) > 1
        own = inputs.but(x=pt.constant(x), group=pt.constant(group), offset=offset)
        self.own = sequential_filter(process.part(own_terms(process)), own)

    def _factor(self, y: TensorVariable) -> tuple[Any, Any]:
        """U and L."""
        U = self.own.whiten_columns(self.slopes, y)
        identity = np.eye(U.type.shape[0])
        gram = identity + U @ U.T
        if not self.may_cancel:
            return U, pt.linalg.cholesky(gram)
        # Two wide starts that the data see only as a sum make that matrix nearly singular. A rough
        # factor takes them apart first. The product is L whatever that is, so it has no gradient.
        rough = disconnected_grad(pt.linalg.cholesky(gram * (1 + 1e-12 * identity)))
        inverse = _solve(rough, identity)
        scaled = inverse @ U
        return U, rough @ pt.linalg.cholesky(inverse @ inverse.T + scaled @ scaled.T)

    def logp(self, y: TensorVariable) -> TensorVariable:
        (w, log_scale), (U, L) = self.own.whiten(y), self._factor(y)
        z = _solve_transposed(L, _solve(L, U @ w))
        # As a sum of squares. The form |w|² − z · U w would cancel under a wide start.
        squares = ((w - z @ U) ** 2).sum() + (z**2).sum()
        logp = log_scale + self.check - pt.log(pt.diagonal(L)).sum() - 0.5 * squares
        return pt.switch(pt.isnan(logp), -np.inf, logp)

    def colour(self, white: TensorVariable) -> Coloured:
        """I + Uᵀ (I + L)⁻¹ U is a root of I + Uᵀ U, and has the determinant of L."""
        U, L = self._factor(pt.constant(np.zeros(self.slopes.type.shape[1])))
        y, log_jacobian, own = self.own.colour(
            white + _solve(L + pt.eye(L.shape[0]), U @ white) @ U
        )
        density = pt.switch(pt.isfinite(own), standard_log_density(white) + self.check, -np.inf)
        return Coloured(y, log_jacobian + pt.log(pt.diagonal(L)).sum(), density)

    def whiten(self, y: TensorVariable) -> Whitened:
        (w, log_scale), (U, L) = self.own.whiten(y), self._factor(y)
        white = w - _solve_transposed(L + pt.eye(L.shape[0]), _solve(L, U @ w)) @ U
        return Whitened(white, log_scale + self.check - pt.log(pt.diagonal(L)).sum())
