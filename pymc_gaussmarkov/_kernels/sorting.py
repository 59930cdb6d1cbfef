"""Sorting rows inside a compiled function."""

from __future__ import annotations

import numpy as np

from pymc_gaussmarkov._kernels.compiling import kernel


@kernel(reals=(1,), integers=(1, 1))
def sort_rows(x: np.ndarray, group: np.ndarray, hint: np.ndarray) -> np.ndarray:
    """Return the stable order by group and then x. It first tries ``hint``, and no sorting."""
    if len(group) != len(x):
        raise ValueError("group and x differ in length; pass one group per row")
    for order in (hint.copy(), np.arange(len(x))):
        is_sorted = len(order) == len(x)
        if is_sorted:
            for k in range(1, len(x)):
                i, j = order[k - 1], order[k]
                is_sorted &= (group[i], x[i], i) < (group[j], x[j], j)
        if is_sorted:
            return order
    order = np.argsort(x, kind="mergesort")
    return order[np.argsort(group[order], kind="mergesort")]
