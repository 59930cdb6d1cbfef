"""A segment's table, from the parameters and the given lines; and the adjoint of that.

The table has a column for each of the segment's rows. Where few of their steps are distinct, it
also has one for each of those, after the rows'. A and Q are then worked out for the steps alone.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from pymc_gaussmarkov._kernels.compiling import call_back
from pymc_gaussmarkov._kernels.entries import LAYER, I, J
from pymc_gaussmarkov._kernels.loops import plan as p
from pymc_gaussmarkov._kernels.loops.plan import A, B, section
from pymc_gaussmarkov._kernels.numba_internals import inner
from pymc_gaussmarkov._kernels.vectors import LANES, item, lanes, load, store, zeros_for

# The arrays of a writer's sweep, and then their adjoints, in the order that ``_run`` describes.
_PORTS = ("lines", "uniform", "grouped", "x_previous", "x", "features")
ARRAYS = (*_PORTS, *(f"d_{name}" for name in _PORTS), "group")
_COUNT = len(_PORTS)

# A segment with more distinct steps than this share of its rows is not worth the search.
_SHARE = 4

# Rows of ``Table.steps``: each row's step; each step's first row; and then how many steps there
# are, and the column of the first.
OF_ROW, ROW_OF, SPAN = range(3)


class Source(NamedTuple):
    """The kernel's arguments, for one member of the batch, with their adjoints."""

    parameters: (
        np.ndarray
    )  # the writers' uniform ones, then their grouped ones, then the given ones
    varying: np.ndarray
    xs: np.ndarray
    fixed: np.ndarray
    places: np.ndarray
    series: np.ndarray  # each layer's path at each row; the last line has the family
    lengths: np.ndarray  # of each writer's grouped parameters
    control: np.ndarray  # what is asked for; then each writer's sweep, and its adjoint or 0
    parameters_bar: np.ndarray
    varying_bar: np.ndarray
    xs_bar: np.ndarray


class Table(NamedTuple):
    lines: np.ndarray
    bar: np.ndarray
    places: np.ndarray
    series: np.ndarray
    steps: np.ndarray
    arrays: np.ndarray  # as a sweep is told of them


@inner
def columns_for(rows: int) -> int:
    """Return how many columns a segment's table needs: whole vectors for its rows, and for its
    steps.
    """
    return rows + (rows // _SHARE + LANES - 1) // LANES * LANES


@inner
def copy_in(
    target: np.ndarray, line: int, source: np.ndarray, source_line: int, start: int, count: int
) -> None:
    whole = count // lanes(target) * lanes(target)
    for t in range(0, whole, lanes(target)):
        store(target, (line, t), load(source, (source_line, start + t)))
    for t in range(whole, count):
        store(target, (line, t), item(source, (source_line, start + t)))


@inner
def add_out(
    target: np.ndarray, target_line: int, start: int, source: np.ndarray, line: int, count: int
) -> None:
    whole = count // lanes(target) * lanes(target)
    for t in range(0, whole, lanes(target)):
        store(
            target,
            (target_line, start + t),
            load(target, (target_line, start + t)) + load(source, (line, t)),
        )
    for t in range(whole, count):
        store(
            target,
            (target_line, start + t),
            item(target, (target_line, start + t)) + item(source, (line, t)),
        )


@inner
def _x_line(table: Table) -> int:
    return len(table.lines) - 1 - len(table.places)


@inner
def _count_steps(table: Table, count: int) -> int:
    """Find a segment's distinct steps and return their number, or 0 if there are too many.

    The step to a start is NaN, and so is like no other.
    """
    lines, steps, x, found = table.lines, table.steps, _x_line(table), 0
    for t in range(count):
        for k in range(found + 1):
            row, same = item(steps, (ROW_OF, k)), k < found
            if same:
                for layer in range(len(table.places)):
                    one = item(lines, (x, t)) - item(lines, (x + 1 + layer, t))
                    same &= one == item(lines, (x, row)) - item(lines, (x + 1 + layer, row))
                    same &= item(table.series, (layer, t)) == item(table.series, (layer, row))
            store(steps, (OF_ROW, t), k)
            if same:
                break
        else:
            if found == count // _SHARE:
                return 0
            steps[ROW_OF, found], found = t, found + 1
    return found


@inner
def _run(
    table: Table, source: Source, plan: np.ndarray, count: int, by_step: bool, adjoint: int
) -> None:
    """Call the writers that go ``by_step``, or else the others.

    With ``adjoint``, call their adjoints.
    """
    writers, arrays, stride = section(plan, p.WRITERS), table.arrays, table.lines.shape[1]
    offset, uniform, grouped = table.steps[SPAN, 1], 0, 0
    column, count = (offset, table.steps[SPAN, 0]) if by_step else (0, count)
    for e in writers:
        grouped += plan[e, p.COUNT] * plan[e, p.UNIFORM]
    for e in writers:
        writer, k = plan[e], e - plan[1, p.WRITERS]
        copies, length, function = (
            writer[p.COUNT],
            source.lengths[k],
            source.control[1 + 2 * k + adjoint],
        )
        if function and by_step == (offset > 0 and writer[p.MEAN_LINE] >= 0):
            x = _x_line(table)
            for bar in range(1 + adjoint):
                lines = np.int64((table.bar if bar else table.lines).ctypes.data) + 8 * column
                values = np.int64((source.parameters_bar if bar else source.parameters).ctypes.data)
                described = (
                    (lines + 8 * stride * writer[p.FIRST_LINE], copies, writer[p.WIDTH], stride),
                    (values + 8 * uniform, copies, writer[p.UNIFORM], np.int64(1)),
                    (values + 8 * grouped, copies, writer[p.GROUPED], length),
                    (
                        lines + 8 * stride * (x + 1 + writer[LAYER]),
                        np.int64(1),
                        np.int64(1),
                        stride,
                    ),
                    (lines + 8 * stride * x, np.int64(1), np.int64(1), stride),
                    (
                        lines + 8 * stride * writer[p.FEATURE_LINE],
                        np.int64(1),
                        writer[p.FEATURES],
                        stride,
                    ),
                )
                for i in range(_COUNT):
                    for j in range(4):
                        store(arrays, (bar * _COUNT + i, j), described[i][j])
            arrays[-1, 0] = np.int64(table.series[writer[LAYER], column:].ctypes.data)
            arrays[-1, -1] = stride
            if not call_back(function, np.int64(arrays.ctypes.data), count):
                raise IndexError("a sweep went outside its arrays")
        uniform += copies * writer[p.UNIFORM]
        grouped += copies * writer[p.GROUPED] * length


@inner
def fill(
    table: Table, source: Source, plan: np.ndarray, start: int, count: int, is_kept: bool
) -> None:
    """Write the table for a segment's rows.

    One that ``is_kept`` has its lines from the forward pass.
    """
    lines, steps, layers = table.lines, table.steps, len(table.places)
    if plan[0, p.BY_GROUP]:
        for layer in range(layers):
            for t in range(count):
                store(table.places, (layer, t), item(source.places, (layer, start + t)))
                store(table.series, (layer, t), item(source.series, (layer, start + t)))
    if not is_kept:
        for e in section(plan, p.GIVEN):
            kind, line = plan[e, I], plan[e, A]
            if kind == p.PARAMETER:
                for t in range(0, count, lanes(lines)):
                    store(lines, (line, t), source.parameters[plan[e, J]] + zeros_for(lines))
            else:
                given = (
                    source.varying
                    if kind == p.VARYING
                    else source.xs
                    if kind == p.XS
                    else source.fixed
                )
                copy_in(lines, line, given, plan[e, J], start, count)

    is_alike = plan[0, p.ALIKE] != 0 and not source.control[0] & p.X_ADJOINTS
    found, offset = _count_steps(table, count) if is_alike else 0, steps.shape[1]
    steps[SPAN, 0], steps[SPAN, 1] = (found, offset) if found else (count, 0)
    if not found:
        for t in range(count):
            store(steps, (OF_ROW, t), t)
    for k in range(found):
        for layer in range(layers):
            table.places[layer, offset + k] = table.places[layer, steps[ROW_OF, k]]
            table.series[layer, offset + k] = table.series[layer, steps[ROW_OF, k]]
    if is_kept:
        return
    _run(table, source, plan, count, np.False_, np.int64(0))
    if found:
        for k in range(found):
            for line in range(len(lines)):
                store(lines, (line, offset + k), item(lines, (line, steps[ROW_OF, k])))
        for line in range(_x_line(table), len(lines)):  # idle lanes would be slow on leftovers
            for k in range(found, lines.shape[1] - offset):
                store(lines, (line, offset + k), 0.0)
        _run(table, source, plan, count, np.True_, np.int64(0))
        _means_to_rows(table, plan, count, np.False_)


@inner
def _means_to_rows(table: Table, plan: np.ndarray, count: int, adjoint: bool) -> None:
    """Copy the means from the steps to the rows, for the writers that went by steps.

    With ``adjoint``, add their adjoints back.
    """
    lines, offset = table.bar if adjoint else table.lines, table.steps[SPAN, 1]
    for e in section(plan, p.WRITERS):
        if plan[e, p.MEAN_LINE] >= 0:
            for copy in range(plan[e, p.COUNT]):
                line = plan[e, p.FIRST_LINE] + copy * plan[e, p.WIDTH] + plan[e, p.MEAN_LINE]
                for t in range(count):
                    at = line, offset + item(table.steps, (OF_ROW, t))
                    if adjoint:
                        store(lines, at, item(lines, at) + item(lines, (line, t)))
                    else:
                        store(lines, (line, t), item(lines, at))


@inner
def pullback(table: Table, source: Source, plan: np.ndarray, start: int, count: int) -> None:
    """Run the adjoint of :func:`fill`, and leave the table's own adjoint at zero."""
    bar, (found, offset) = table.bar, (table.steps[SPAN, 0], table.steps[SPAN, 1])
    if offset:
        _means_to_rows(table, plan, count, np.True_)
        _run(table, source, plan, count, np.True_, np.int64(1))
        for k in range(found):
            for line in range(len(bar)):
                at = line, table.steps[ROW_OF, k]
                store(bar, at, item(bar, at) + item(bar, (line, offset + k)))
    _run(table, source, plan, count, np.False_, np.int64(1))
    for e in section(plan, p.GIVEN):
        kind, line = plan[e, I], plan[e, A]
        if kind == p.PARAMETER and plan[e, B]:
            total = source.parameters_bar[plan[e, J]]
            for t in range(count):
                total += item(bar, (line, t))
            source.parameters_bar[plan[e, J]] = total
        elif kind == p.VARYING or (kind == p.XS and source.control[0] & p.X_ADJOINTS):
            bars = source.varying_bar if kind == p.VARYING else source.xs_bar
            add_out(bars, plan[e, J], start, bar, line, count)
    for t in range(0, bar.size, lanes(bar)):
        store(bar, (t,), zeros_for(bar))
