"""The filter for many groups that share paths with few distinct x.

At those sites the shared paths are their mean plus a root times standard normals z. The groups'
own filter whitens y to w, and its slopes in z to the rows of U. Then w has the covariance
I + Uᵀ U, and one factor of the small matrix I + U Uᵀ = L Lᵀ gives all the rest.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
import pytensor.tensor as pt
from pytensor.gradient import disconnected_grad
from pytensor.graph import Constant
from pytensor.raise_op import CheckAndRaise
from pytensor.tensor import TensorVariable

from pymc_gaussmarkov._methods.filter import (
    Coloured,
    Filter,
    Whitened,
    standard_log_density,
)
from pymc_gaussmarkov._methods.routes import find_sites, own_terms
from pymc_gaussmarkov._methods.sequential import sequential_filter
from pymc_gaussmarkov._support.graphs import current_value, equals, is_finite
from pymc_gaussmarkov._terms.order import Order
from pymc_gaussmarkov._terms.terms import Traced
from pymc_gaussmarkov._terms.values import Inputs

_unchanged = CheckAndRaise(
    ValueError,
    "x, group or which rows are missing has changed since this function of a variable with shared "
    "terms was compiled; compile it again, as pm.sample does by itself",
)


def _solve(factor: Any, values: Any) -> Any:
    return pt.linalg.solve_triangular(factor, values, lower=True, check_finite=False)


def _solve_transposed(factor: Any, values: Any) -> Any:
    return pt.linalg.solve_triangular(factor.T, values, lower=False, check_finite=False)


class _Regression(NamedTuple):
    """U has one column for each row of the groups that stand for all that are like them."""

    U: TensorVariable
    L: TensorVariable
    column: np.ndarray  # of each row

    def gather(self, w: TensorVariable) -> TensorVariable:
        """U w, over all the rows."""
        return self.U @ pt.zeros(self.column.max() + 1)[self.column].inc(w)

    def spread(self, z: TensorVariable) -> TensorVariable:
        """Uᵀ z, at all the rows."""
        return (z @ self.U)[self.column]

    @property
    def log_det(self) -> TensorVariable:
        return pt.log(pt.diagonal(self.L)).sum()

    @property
    def shifted(self) -> TensorVariable:
        return self.L + np.eye(self.U.type.shape[0])


class PooledFilter(Filter):
    """Of one vector y. ``x`` and ``group`` are the present values of the inputs."""

    def __init__(self, process: Traced, inputs: Inputs, x: np.ndarray, group: np.ndarray) -> None:
        zero, offset = pt.constant(0.0, dtype="float64"), inputs.offset
        self.roots, self.inputs, self.x, self.group = [], inputs, x, group
        self.check: Any = 0.0
        for sites in find_sites(process, x, group):
            places = {"x": pt.constant(sites.x), "group": pt.constant(sites.series)}
            prior = sequential_filter(sites.process, inputs.but(**places, noise=zero, offset=zero))
            mean, _, density = prior.colour(pt.constant(np.zeros(len(sites.x))))
            root = prior.colour_columns(pt.constant(np.eye(len(sites.x))))
            loading = inputs.loadings.get(sites.loading or "", zero + 1)
            offset = offset + mean[sites.of_row] * loading
            self.roots.append((root, sites.of_row, loading))
            self.check += pt.switch(is_finite(density), 0.0, -np.inf)
        for tensor, value in ((inputs.x, x), (inputs.group, group)):
            if not isinstance(tensor, Constant):
                offset = _unchanged(offset, equals(tensor, value))
        self.process = process.part(own_terms(process))
        own = inputs.but(x=pt.constant(x), group=pt.constant(group), offset=offset)
        self.own = sequential_filter(self.process, own)

    def _patterns(self, missing: np.ndarray | None) -> tuple[np.ndarray, np.ndarray]:
        """The rows of the groups that stand for the rest, in order; and each row's among them.

        In a balanced panel with common parameters, one group stands for all.
        """
        order, inputs = Order(self.x, self.group), self.inputs
        per_row = [v for v in (inputs.noise, *inputs.loadings.values()) if v.ndim]
        fixed = all(isinstance(values, Constant) for values in per_row)
        if missing is None or not fixed or self.process.varies_by_group:
            return order.index, order.rank
        facts = [missing, *(sites for _, sites, _ in self.roots), *(v.data for v in per_row)]
        table, twin = np.column_stack(facts), np.empty_like(order.index)
        first: dict[bytes, np.ndarray] = {}
        for rows in np.split(order.index, np.flatnonzero(np.diff(order.series)) + 1):
            twin[rows] = first.setdefault(table[rows].tobytes(), rows)
        kept = np.concatenate(list(first.values()))
        place = np.empty_like(twin)
        place[kept] = np.arange(len(kept))
        return kept, place[twin]

    def _regression(self, y: TensorVariable) -> _Regression:
        known = current_value(y)
        kept, column = self._patterns(None if known is None else np.isnan(known))
        if known is not None and not isinstance(y, Constant):
            y = _unchanged(y, pt.all(pt.eq(pt.isnan(y), np.isnan(known))))

        def pick(values: Any) -> Any:
            if isinstance(values, Constant) and values.ndim:
                return pt.constant(values.data[kept])
            return values[kept] if values.ndim else values

        rows = self.inputs.but(
            x=pt.constant(self.x[kept]),
            group=pt.constant(self.group[kept]),
            noise=pick(self.inputs.noise),
            offset=pt.constant(0.0, dtype="float64"),
            loadings={name: pick(values) for name, values in self.inputs.loadings.items()},
        )
        slopes = [root[:, sites[kept]] * pick(loading) for root, sites, loading in self.roots]
        U = sequential_filter(self.process, rows).whiten_columns(pt.concatenate(slopes), pick(y))
        identity, weighted = np.eye(U.type.shape[0]), U * np.sqrt(np.bincount(column))
        gram = identity + weighted @ weighted.T
        if len(slopes) == 1:
            return _Regression(U, pt.linalg.cholesky(gram), column)
        # Two wide starts that the data see only as a sum make that matrix nearly singular. A rough
        # factor takes them apart first. The product is L whatever that is, so it has no gradient.
        rough = disconnected_grad(pt.linalg.cholesky(gram * (1 + 1e-12 * identity)))
        inverse = _solve(rough, identity)
        scaled = inverse @ weighted
        rest = pt.linalg.cholesky(inverse @ inverse.T + scaled @ scaled.T)
        return _Regression(U, rough @ rest, column)

    def logp(self, y: TensorVariable) -> TensorVariable:
        (w, log_scale), pool = self.own.whiten(y), self._regression(y)
        z = _solve_transposed(pool.L, _solve(pool.L, pool.gather(w)))
        # As a sum of squares. The form |w|² − z · U w would cancel under a wide start.
        squares = ((w - pool.spread(z)) ** 2).sum() + (z**2).sum()
        logp = log_scale + self.check - pool.log_det - 0.5 * squares
        return pt.switch(pt.isnan(logp), -np.inf, logp)

    def colour(self, white: TensorVariable) -> Coloured:
        """I + Uᵀ (I + L)⁻¹ U is a root of I + Uᵀ U, and has the determinant of L."""
        pool = self._regression(pt.constant(np.zeros(len(self.x))))
        mixed = white + pool.spread(_solve(pool.shifted, pool.gather(white)))
        y, log_jacobian, own = self.own.colour(mixed)
        density = pt.switch(is_finite(own), standard_log_density(white) + self.check, -np.inf)
        return Coloured(y, log_jacobian + pool.log_det, density)

    def whiten(self, y: TensorVariable) -> Whitened:
        (w, log_scale), pool = self.own.whiten(y), self._regression(y)
        white = w - pool.spread(_solve_transposed(pool.shifted, _solve(pool.L, pool.gather(w))))
        return Whitened(white, log_scale + self.check - pool.log_det)
