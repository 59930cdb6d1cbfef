"""The knots' prior, as a system that the kernels can run.

It goes through each block of each moving term from its last knot to its first. It takes in a knot
by M ← Aᵀ M + e₀ H, with the A of the next step. It then has a row for each shock of the step to
that knot, with G's column as h and the shock's variance as the weight. So the shocks' innovations
are a root of the knots' covariance, and no filter without noise has to find one.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pytensor.tensor as pt
from pytensor.graph import Constant
from pytensor.tensor import TensorVariable

from pymc_gaussmarkov._kernels.entries import GAINS, INNOVATION, OF_H, I
from pymc_gaussmarkov._kernels.loops import plan as p
from pymc_gaussmarkov._kernels.regression.layout import Structure
from pymc_gaussmarkov._kernels.regression.system import WEIGHT
from pymc_gaussmarkov._methods.looped.tables import Block, Tables
from pymc_gaussmarkov._methods.regression.split import Knots
from pymc_gaussmarkov._support.graphs import current_shape, folded
from pymc_gaussmarkov._terms.terms import TermSum
from pymc_gaussmarkov._terms.values import Inputs

_ZERO, _ONE = 0, 1  # the first of the numbers that the table is gathered from


class Shocks(NamedTuple):
    table: TensorVariable
    structure: Structure
    shocks: int
    check: TensorVariable  # 0, or NaN where the parameters are invalid at some place


def _block_rows(tables: Tables, block: Block, size: int, at: np.ndarray) -> np.ndarray:
    """Return one block's rows of the system, ``(lines, knots, 1 + shocks)``.

    Each entry is the position that ``at`` gives to a number of the table.
    """
    states = range(block.start, block.start + tables.process.terms[block.term].space.size)
    entries = [entry[1:] for entry in tables.entries[p.SHOCKS] if entry[I] in states]
    shocks = list(dict.fromkeys(shock for _, shock, _, _ in entries))
    rows = np.full((GAINS + size * (size + 2), at.shape[1], 1 + len(shocks)), _ZERO)
    h, A = rows[GAINS + size :], rows[GAINS + 2 * size :].reshape(size, size, *rows.shape[1:])
    rows[INNOVATION] = rows[GAINS, :, 0] = A[range(size), range(size), :, 1:] = _ONE
    for _, i, j, line in (entry for entry in tables.entries[p.A_ENTRIES] if entry[I] in states):
        A[j - block.start, i - block.start, :-1, 0] = at[line, 1:]
    for i, shock, g, w in entries:
        k = 1 + shocks.index(shock)
        h[i - block.start, :, k], rows[WEIGHT, :, k] = at[g], at[w]
    return rows


def _gathered(vectors: Sequence[TensorVariable], index: np.ndarray) -> TensorVariable:
    """Index the vectors as if they were joined. A join and its gradient take seconds to compile."""
    ends = np.cumsum([current_shape(vector)[0] for vector in vectors])
    owner, fixed = np.searchsorted(ends, index.ravel(), side="right"), np.zeros(index.size)
    places = [np.flatnonzero(owner == i) for i in range(len(vectors))]
    sources = [index.flat[place] - start for place, start in zip(places, [0, *ends], strict=False)]
    varying = []
    for vector, place, source in zip(vectors, places, sources, strict=True):
        if isinstance(vector, Constant):
            fixed[place] = vector.data[source]
        else:
            varying.append((place, vector[source]))
    result = pt.constant(fixed, dtype="float64")
    for place, values in varying:
        result = result[place].inc(values)
    return result.reshape(index.shape)


def shock_system(process: TermSum, every: Sequence[Knots], inputs: Inputs) -> Shocks:
    size = max((process.terms[i].space.size for s in every for i in s.members), default=0)
    zero = check = pt.constant(0.0, dtype="float64")
    numbers, taken, first_knot = [pt.constant(np.array([0.0, 1.0]))], 2, 0
    rows, index = [np.zeros((GAINS + size * (size + 2), 0), np.int64)], [np.zeros((2, 0))]
    segments, start = [], 0
    patterns: list[np.ndarray] = [np.zeros(0)]
    for knots in every:
        tables = Tables(process.part(knots.members, loaded=False), knots.x, knots.series)
        pieces = tables.pieces(inputs.but(noise=zero, offset=zero))
        at = taken + np.arange(tables.lines * len(knots.x)).reshape(tables.lines, -1)
        numbers += [folded(piece.ravel()) for piece in pieces]
        taken, check = taken + at.size, check + 0 * sum(piece.sum() for piece in pieces)
        for of_path in np.split(np.arange(len(knots.x)), np.flatnonzero(np.diff(knots.series)) + 1):
            span = first_knot, first_knot + len(of_path)
            patterns.append(np.arange(*span)[::-1])
            for block in tables.blocks:
                of_block = _block_rows(tables, block, size, at[:, of_path])[:, ::-1]
                local = np.full(of_block.shape[1:], -1)
                local[:, 0] = range(len(of_path))
                count = local.size - of_block.shape[2] + 1  # the first place's shocks are the start
                rows.append(of_block.reshape(len(of_block), -1)[:, :count])
                index.append(np.stack([local.ravel()[:count], np.arange(count) == 0]))
                segments.append([start, start + count, *span])
                start += count
            first_knot = span[1]
    gather, reads = np.hstack(rows), np.hstack(index)
    entries = [(0, i, OF_H, GAINS + size + i) for i in range(size)]
    entries += [(0, i, j, GAINS + size * (2 + i) + j) for i, j in np.ndindex(size, size)]
    structure = Structure(
        size,
        np.reshape(entries, (-1, 4)),
        reads,
        np.reshape(segments, (-1, 4)),
        np.concatenate(patterns),
    )
    count = int((reads[0] < 0).sum())
    table = _gathered(numbers, gather) if every else pt.constant(np.zeros(gather.shape))
    return Shocks(table, structure, count, check)
