"""The log density of a model whose filter has only some of its terms."""

from __future__ import annotations

import numpy as np
import pytensor.tensor as pt
from pytensor.graph import Constant
from pytensor.tensor import TensorVariable

from pymc_gaussmarkov._methods.filter import Filter
from pymc_gaussmarkov._methods.regression.design import Design
from pymc_gaussmarkov._methods.regression.op import Regress
from pymc_gaussmarkov._methods.regression.shocks import shock_system
from pymc_gaussmarkov._methods.regression.split import Split
from pymc_gaussmarkov._methods.sequential import sequential_filter
from pymc_gaussmarkov._methods.unrolled.logp import LoadedFilter, unrolls_with_loadings
from pymc_gaussmarkov._support.graphs import SHIFT, folded, typical_values
from pymc_gaussmarkov._terms.terms import TermSum
from pymc_gaussmarkov._terms.values import Inputs, Rows, axes_of, rows_of


class RegressedFilter(Filter):
    """The filter that regresses some terms, for one vector y.

    x and group must be constants, unless each regressed term is one static path.
    """

    def __init__(self, process: TermSum, split: Split, inputs: Inputs, *, noisy: bool) -> None:
        self.process, self.split, self.inputs, self.noisy = process, split, inputs, noisy

    def logp(self, y: TensorVariable) -> TensorVariable:
        inputs, process = self.inputs, self.process
        design = Design(process, self.split, Rows(*rows_of(inputs), axes_of(inputs)), starts=True)
        dense, values, mean = design.columns(inputs, inputs.loadings)
        rest = process.without(self.split.regressed)
        make = LoadedFilter if self.noisy and unrolls_with_loadings(rest) else sequential_filter
        sequential = make(rest, inputs.but(offset=inputs.offset + mean))
        table, entries, places, size = sequential.innovations(y)
        dense = folded(sequential.order.sort(dense.T).T)
        values = (
            folded(sequential.order.sort(values))
            if design.sparse_count
            else pt.constant(np.zeros((0, 0)))
        )
        vary = not isinstance(dense, Constant), not isinstance(values, Constant)

        root_index, roots = design.roots(inputs)
        roots = merge_intercepts(pt.as_tensor(dense), root_index - [design.sparse_count, 0], roots)
        prior = shock_system(self.process, design.knots, inputs)
        reads = design.unknowns(design.group, inputs.loadings)
        layout = design.layout(size, entries, sequential.order, reads)._replace(
            prior=prior.structure,
            root_index=root_index.T,
            knots=design.knot_count,
            shocks=prior.shocks,
            starts=root_index[:, 1].max() + 1,
            columns_vary=vary[0],
            values_vary=vary[1],
        )
        prior_places = np.zeros((1, prior.structure.reads.shape[1]), dtype=np.int64)
        arguments = table, dense, values, roots, prior.table, places, prior_places, layout.packed()
        # Added, since a switch around the Op would cost a pass over all its adjoints.
        return Regress(*vary)(*arguments)[0][0] + pt.switch(pt.isnan(prior.check), -np.inf, 0.0)


def merge_intercepts(
    dense: TensorVariable, index: np.ndarray, roots: TensorVariable
) -> TensorVariable:
    """Return the entries of the prior's root, with the intercepts' variance given to one of them.

    The data see only the sum of several intercepts, such as a constant and the start of a level, so
    their difference keeps its prior variance. Where that is wide, the normal equations lose their
    digits, and every row would have to be rotated in at a hundred times the cost. Giving one of
    them the variance of all leaves the log density as it is.

    ``index`` has each entry's dense column, which is negative for a sparse one, and its normal.
    """
    column, normal = index.T
    if column.max(initial=0) < 1:
        return roots
    typical = [dense.data] if isinstance(dense, Constant) else typical_values([dense], SHIFT)
    if typical is None:
        return roots
    levels = np.where(np.ptp(typical[0], axis=0) == 0, typical[0][0], 0.0)
    is_private = np.bincount(normal)[normal] == 1  # no other unknown reads the entry's normal
    is_candidate = is_private & (column >= 0) & (levels[np.maximum(column, 0)] != 0)
    is_free = is_candidate & ~np.isin(column, column[~is_private])
    if len(np.unique(column[is_candidate])) < 2 or not is_free.any():
        return roots
    kept = np.argmax(is_candidate * (2 - is_free))  # one that could not give up its own, if any
    is_merged = is_free | (np.arange(len(column)) == kept)
    weights = is_merged * (levels[np.maximum(column, 0)] / levels[column[kept]]) ** 2
    total = pt.sqrt((roots**2 * weights).sum(axis=-1, keepdims=True) + np.finfo(float).tiny)
    merged = roots * ~is_merged + total * (np.arange(len(column)) == kept)
    used = np.unique(column[is_merged])
    return folded(pt.switch(folded(pt.all(pt.eq(dense[:, used], levels[used]))), merged, roots))
