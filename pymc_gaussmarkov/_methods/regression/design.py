"""The regression's unknowns, and which of them each row reads.

They are the knots, then the starts of terms with several paths, and then those of terms with one.
A row reads all of the last, as dense columns, and one entry in each set of the others.
"""

from __future__ import annotations

from collections.abc import Collection, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pytensor.tensor as pt
from pytensor.graph import Variable

from pymc_gaussmarkov._kernels.regression.layout import Layout, Structure
from pymc_gaussmarkov._methods.regression.basis import Basis
from pymc_gaussmarkov._methods.regression.split import Split, find_knots
from pymc_gaussmarkov._support.graphs import Values, folded, typical_values
from pymc_gaussmarkov._terms.order import Order
from pymc_gaussmarkov._terms.ports import join
from pymc_gaussmarkov._terms.terms import TermSum
from pymc_gaussmarkov._terms.values import Inputs, Rows

SEGMENT_ROWS = 64  # short series are taken together, and a family's long one in pieces


class DesignMatrix(NamedTuple):
    dense: Values  # (rows, columns)
    values: Values  # (sets, rows)
    mean: Values | float  # of the terms that have a basis


class Design:
    """The regression's unknowns and its design matrix. The unknowns cover the ``points`` too.

    The rows may hold tensors if every regressed term is one static path.
    With ``starts``, a moving term's start has columns, and its knots hold what it gains later.
    Otherwise its knots hold all of it.
    """

    def __init__(
        self,
        process: TermSum,
        split: Split,
        rows: Rows,
        *,
        starts: bool,
        points: Rows | None = None,
    ) -> None:
        self.process, self.apart, self.rows, self.group = process, split.apart, rows, rows.group
        self.has_all_terms = len(split.regressed) == len(process.terms)
        self.knots = list(find_knots(process, split, rows))
        self.knot_count = sum(len(knots.x) for knots in self.knots)
        based = [i for i in split.regressed if starts or process.terms[i].space.is_static]
        bases = [Basis(process, members, rows.extended(points)) for members in process.kinds(based)]
        self.dense = [basis for basis in bases if basis.is_dense or split.apart]
        self.sparse = [basis for basis in bases if basis not in self.dense]
        self.sparse_count = self.knot_count + sum(b.width * len(b.paths) for b in self.sparse)
        self.size = self.sparse_count + sum(basis.width for basis in self.dense)

    def unknowns(
        self, group: Values, loadings: Mapping[str, Values], *, knots: bool = True
    ) -> list[np.ndarray]:
        """Return the unknown that each row reads, for each set of sparse columns.

        Only the rows themselves read ``knots``. Which columns a packed loading has is the same in
        all draws, and in a graph it is as it now stands.
        """
        names = {basis.terms[0].name for basis in self.sparse if basis.terms[0].is_packed}
        loadings = {
            name: typical_values([loading])[0] if isinstance(loading, Variable) else loading[0]  # type: ignore[index]
            for name, loading in loadings.items()
            if name in names
        }
        result, first = [], 0
        for part in self.knots:
            result += [first + part.of_row] * knots
            first += len(part.x)
        for basis in self.sparse:
            result += [first + read for read in basis.reads(group, loadings)]
            first += basis.width * len(basis.paths)
        return result

    def layout(
        self, size: int, entries: np.ndarray, order: Order, reads: Sequence[np.ndarray]
    ) -> Layout:
        """Return the layout, without a prior, beside a filter with this state and these entries.

        ``reads`` has the rows' :meth:`unknowns`.
        """
        rows, families = Structure(size, entries), np.zeros(2)
        if self.sparse_count:
            is_first = np.isnan(order.x_previous)
            if self.has_all_terms:  # then the filter ties no rows together, however long a series
                is_first[::SEGMENT_ROWS] = True
            rows = Structure(size, entries, *_localise([*map(order.sort, reads)], is_first))
        elif self.apart:
            segments, families = _cut_families(np.isnan(order.x_previous))
            rows = rows._replace(segments=segments)
        return Layout(rows, families=families, sparse=self.sparse_count)

    def columns(
        self,
        inputs: Inputs,
        loadings: Mapping[str, Any],
        points: Rows | None = None,
        counted: Collection[int] | None = None,
        *,
        derivative: bool = False,
    ) -> DesignMatrix:
        """Return the design matrix at the rows, or that of the ``counted`` terms at other points.

        At other points it leaves out the knots' sets of columns.
        """
        x, group = rows = points or self.rows
        zeros = pt.as_tensor(0 * x)[None] if inputs.is_symbolic else 0 * x[None, None]
        dense, values = [zeros[..., :0, :].swapaxes(-1, -2)], [zeros[..., :0, :]]
        mean: Values | float = 0.0
        for knots in self.knots if points is None else ():
            loading = loadings.get(knots.loading or "", 1.0)
            is_block = not inputs.is_symbolic and np.ndim(loading)
            values.append(zeros + (loading.reshape(len(loading), 1, -1) if is_block else loading))
        for basis in (*self.sparse, *self.dense):
            found, basis_mean = basis.columns(
                inputs,
                loadings,
                rows.along(basis.terms[0].axis),
                group,
                counted,
                derivative=derivative,
            )
            mean = mean + basis_mean
            if basis in self.dense:
                dense.append(found)
            else:
                values.append(found.swapaxes(-1, -2))
        every, sets = join(dense[1:] or dense, -1), join(values[1:] or values, -2)
        return DesignMatrix(folded(every), folded(sets), mean)

    def roots(self, inputs: Inputs) -> tuple[np.ndarray, Any]:
        """Return the (unknown, normal) of each static entry of T, and their values, ``(families or
        1, entries)``.
        """
        indices, values, first = [], [], np.array([self.knot_count, 0])
        for basis in (*self.sparse, *self.dense):
            index, entries = basis.root(inputs)
            size = np.array([basis.width, index[:, 1].max() + 1])
            count = 1 if basis in self.dense else len(basis.paths)
            indices += [first + path * size + index for path in range(count)]
            lead = () if inputs.is_symbolic else (len(entries),)
            values.append(entries if basis in self.dense else entries.reshape((*lead, 1, -1)))
            first = first + count * size
        if not indices:
            return np.zeros((0, 2), np.int64), np.zeros((1, 0) if inputs.is_symbolic else (1, 1, 0))
        return np.vstack(indices), join(values, -1)


def _cut_families(is_first: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return segments that lie within one series each, and each series' first segment."""
    firsts = np.flatnonzero(is_first)
    within = np.arange(len(is_first)) - firsts[np.cumsum(is_first) - 1]
    starts = np.flatnonzero(within % SEGMENT_ROWS == 0)
    segments = np.column_stack(
        [starts, np.append(starts[1:], len(is_first)), 0 * starts, 0 * starts]
    )
    return segments, np.searchsorted(starts, np.append(firsts, len(is_first)))


def _localise(
    unknowns: Sequence[np.ndarray], is_first: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return a system's index, segments and patterns, for rows in the filter's order.

    A series works among the unknowns that it reads, or among those of the series before, if they
    will do and are not too many more: to change from one pattern to the next costs its square.
    """
    read, firsts = np.array(unknowns), np.flatnonzero(is_first).tolist()
    index, every = np.vstack([read, is_first]), np.unique(read)
    pattern, patterns, span = every[:0], [], (0, 0)
    segments: list[list[int]] = []
    for start, stop in zip(firsts, [*firsts[1:], len(is_first)], strict=True):
        wanted = np.unique(read[:, start:stop])
        room = max(2 * len(wanted), 16)
        is_new = len(pattern) > room or not np.isin(wanted, pattern, assume_unique=True).all()
        if is_new:
            pattern = every if len(every) <= room else wanted
            patterns.append(pattern)
            span = span[1], span[1] + len(pattern)
        index[:-1, start:stop] = np.searchsorted(pattern, read[:, start:stop])
        if is_new or stop - segments[-1][0] > SEGMENT_ROWS:
            segments.append([start, stop, *span])
        segments[-1][1] = stop
    return index, np.array(segments), np.concatenate(patterns)
