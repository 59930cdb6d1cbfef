"""Several intercepts, such as a constant beside the start of a level, as one.

The data see only their sum, so their difference keeps its prior variance. Where that is wide, the
normal equations lose their digits, and every row would have to be rotated in at a hundred times the
cost. Giving one of them the variance of all leaves the log density as it is.
"""

from __future__ import annotations

import numpy as np
import pytensor.tensor as pt
from pytensor.graph import Constant
from pytensor.tensor import TensorVariable

from pymc_gaussmarkov._support.graphs import SHIFT, folded, typical_values


def merge_intercepts(
    dense: TensorVariable, index: np.ndarray, roots: TensorVariable
) -> TensorVariable:
    """Return the entries of the prior's root, with the intercepts' variance given to one of them.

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
