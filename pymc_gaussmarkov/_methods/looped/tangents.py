"""Second derivatives: how the loops' adjoints and result change along a direction.

The loops run on a whole table of complex numbers, whose imaginary parts are a tiny step in that
direction. Nothing is subtracted, so these derivatives are exact to rounding. The writers' sweeps,
before and after the loops, are differentiated as any sweep is.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from pymc_gaussmarkov._kernels.compiling import ADJOINTS, ROWS, TINY_STEP, TOTAL, Kernel
from pymc_gaussmarkov._kernels.entries import LAYER, I
from pymc_gaussmarkov._kernels.loops import plan as p
from pymc_gaussmarkov._methods.looped.entry_points import (
    DIFFERENTIABLE,
    LoopArguments,
    run_gradient,
)
from pymc_gaussmarkov._methods.looped.writers import Writer
from pymc_gaussmarkov._sweeps.kernel import run
from pymc_gaussmarkov._sweeps.sweep import adjoint, with_tape


def _ports(
    given: LoopArguments, parameters: np.ndarray, table: np.ndarray
) -> Iterator[dict[str, Any]]:
    """Yield, for each writer, views of the arrays that it reads and writes."""
    entries, x = p.entries_of(given.plan, p.WRITERS), len(table) - 1 - len(given.places)
    sizes = entries[:, p.COUNT] * [entries[:, p.UNIFORM], entries[:, p.GROUPED] * given.lengths]
    pieces = np.split(parameters, np.cumsum(sizes))
    for writer, uniform, grouped, length in zip(
        entries, pieces, pieces[len(entries) :], given.lengths, strict=False
    ):
        copies, first, features = writer[[p.COUNT, p.FIRST_LINE, p.FEATURE_LINE]]
        yield {
            "lines": table[first : first + copies * writer[p.WIDTH]].reshape(
                copies, writer[p.WIDTH], -1
            ),
            "uniform": uniform.reshape(copies, writer[p.UNIFORM], 1),
            "grouped": grouped.reshape(copies, writer[p.GROUPED], length),
            "x_previous": table[None, None, x + 1 + writer[LAYER]],
            "x": table[None, None, x],
            "features": table[None, features : features + writer[p.FEATURES]],
            "group": given.series[writer[LAYER]],
        }


def _given_lines(plan: np.ndarray, sources: Sequence[np.ndarray], n: int) -> np.ndarray:
    table = np.zeros((plan[0, p.LINES], n))
    for source, j, line in p.entries_of(plan, p.GIVEN)[:, I : p.B]:
        table[line] = sources[source][j]
    return table


def _bent(
    writer: Writer, ports: dict[str, Any], ways: dict[str, Any], seed: np.ndarray
) -> dict[str, Any]:
    """Differentiate a writer's adjoint along ``ways``.

    ``d_d_lines`` is how the lines change, and the rest how the adjoints do for a fixed seed.
    """
    pulling: Any = writer.pulling(with_x=True)
    sweep = adjoint(with_tape(pulling), tuple(port.name for port in pulling.outputs))
    tape, *seeds = sweep.inputs[len(pulling.inputs) :]
    arrays = {
        seed_port.name: ways[port.like]
        for seed_port, port in zip(seeds, pulling.outputs, strict=True)
    }
    return run(sweep, ports | arrays | {"d_lines": seed, tape.name: seed[:, :0]})


def tangents(
    kernel: Kernel, asked: int, writers: Sequence[Writer], way: LoopArguments, given: LoopArguments
) -> list[np.ndarray]:
    """Return how the result and the adjoints change along ``way``, whose empty parts are zero."""
    pairs = zip(way[:DIFFERENTIABLE], given, strict=False)
    way = LoopArguments(*(part if part.size else np.zeros(like.shape) for part, like in pairs))
    plan, n = given.plan, given.data.shape[2]
    table, table_way = (
        _given_lines(plan, (arguments.parameters, arguments.varying[0], arguments.xs, fixed), n)
        for arguments, fixed in ((given, given.fixed), (way, np.zeros(given.fixed.shape)))
    )
    views = _ports(given, given.parameters, table), _ports(given, way.parameters, table_way)
    every = list(zip(writers, *views, strict=True))
    for writer, ports, ways in every:
        ports["lines"][:] = run(writer.sweep, ports)["lines"]
        ways["lines"][:] = _bent(writer, ports, ways, ports["lines"])["d_d_lines"]

    whole = LoopArguments(
        varying=(table + 1j * TINY_STEP * table_way)[None],
        data=given.data + 1j * TINY_STEP * way.data,
        seed=given.seed,
        plan=p.for_whole_table(plan, len(table)),
        places=given.places,
        series=given.series,
    )
    wanted = (asked & TOTAL or ROWS) | (asked & ADJOINTS)
    result, bar, data_bar = run_gradient(whole, wanted, kernel, complex)
    changes = [np.zeros(array.shape) for array in given[: DIFFERENTIABLE - 1]]
    if asked & ADJOINTS:
        change = bar[0].imag / TINY_STEP
        views = _ports(given, changes[0], bar[0].real.copy()), _ports(given, changes[0], change)
        for (writer, ports, ways), seeds, totals in zip(every, *views, strict=True):
            pulling: Any = writer.pulling(with_x=True)
            pulled = run(pulling, ports | {"d_lines": totals["lines"]})
            bent = _bent(writer, ports, ways, seeds["lines"])
            for port in pulling.outputs:
                both = pulled[port.name] + bent[port.name]
                totals[port.like] += both if len(totals[port.like]) > 1 else both.sum(axis=0)
        for source, j, line in p.entries_of(plan, p.GIVEN)[:, I : p.B]:
            if source != p.FIXED:
                total_change = changes[source][0] if source == p.VARYING else changes[source]
                total_change[j] += change[line].sum() if source == p.PARAMETER else change[line]
    else:
        data_bar = np.zeros((0, 0, 0))
    return [result.imag / TINY_STEP, *changes, data_bar.imag / TINY_STEP]
