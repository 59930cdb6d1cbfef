"""Where each path's block stands in one joint state.

Groups that share nothing, directly or through others, are independent. They take turns in the same
places, as the series of a plain panel do, so the state is as large as its largest family needs.
"""

from __future__ import annotations

import numpy as np
import pandas as pd
import pytensor.tensor as pt
from pytensor.graph import Variable
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from pymc_gaussmarkov._support.graphs import Values, current_value
from pymc_gaussmarkov._terms.terms import TermSum

_SPARE_GROUPS = 8


class Arrangement:
    """The layout of one joint state, for the groups that ``group`` has, or may get if it is a
    tensor.
    """

    def __init__(self, process: TermSum, group: Values) -> None:
        present = np.unique(group) if isinstance(group, np.ndarray) else _possible(process, group)
        firsts = [process.terms[layer[0]] for layer in process.layers]
        series = [term.series(present) for term in firsts]
        self.count = int(present.max()) + 1
        self.has_room = np.isin(np.arange(self.count), present)

        # Each group is linked to the first group that follows the same path.
        leaders = [present[pd.Series(s).groupby(s).transform("idxmin")] for s in series]
        ends = np.tile(present, len(series)), np.concatenate(leaders)
        links = coo_array((np.ones(len(ends[0])), ends), shape=(self.count, self.count))
        self.family = connected_components(links, directed=False)[1].astype(np.int64)

        self.places, self.size = np.zeros((len(series), self.count), dtype=np.int64), 0
        for places, layer, paths in zip(self.places, process.layers, series, strict=True):
            width = sum(process.terms[i].size for i in layer)
            rank = pd.Series(paths).groupby(self.family[present]).rank(method="dense")
            places[present] = self.size + width * (rank.to_numpy(dtype=np.int64) - 1)
            self.size += width * int(rank.max())


def _possible(process: TermSum, group: Variable) -> np.ndarray:
    """Return the groups to make room for.

    Labels without rows keep theirs for ``pm.set_data``, unless they would be most of it.
    """
    if (known := current_value(group)) is None:
        return np.arange(process.groups)
    present = np.unique(known[known >= 0])
    count = max(process.groups, int(known.max()) + 1)
    return np.arange(count) if count <= len(present) + max(len(present), _SPARE_GROUPS) else present


def look_up(table: np.ndarray, index: Values) -> Values:
    """Index the last axis of a table by an array or a tensor."""
    return (pt.as_tensor(table) if isinstance(index, Variable) else table)[..., index]
