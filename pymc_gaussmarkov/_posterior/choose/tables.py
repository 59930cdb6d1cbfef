"""A table as the points of a helper, for a variable that was made from a formula."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from pymc_gaussmarkov._inputs.matrices import is_table
from pymc_gaussmarkov._posterior.choose.points import Targets
from pymc_gaussmarkov._posterior.coordinates import coordinate, labelled
from pymc_gaussmarkov._posterior.read.fitted import Fitted
from pymc_gaussmarkov._terms.spec import Reading, TableRows
from pymc_gaussmarkov._terms.values import Rows


class AtTable(NamedTuple):
    fitted: Fitted  # with the table's new groups and labels
    targets: Targets
    loadings: Mapping[str, Any]
    offset: Any


def takes_table(fitted: Fitted, x: Any, **others: Any) -> bool:
    """Return whether x is a table that the variable can read, which then gives the ``others``."""
    if fitted.spec.design is None or not is_table(x):
        return False
    for name in (name for name, value in others.items() if value is not None):
        raise ValueError(f"{name} was given, but x is a table, which has that; leave it out")
    return True


def _read(fitted: Fitted, table: Any) -> tuple[Fitted, Reading]:
    assert fitted.spec.design is not None
    reading = fitted.spec.design.read(table, fitted.model)
    if reading.variable is None or fitted.panel is None:
        return fitted, reading
    spec, inputs = reading.variable
    panel = fitted.panel._replace(labels=tuple(spec.labels or ()))
    return replace(fitted, spec=spec, inputs=inputs, panel=panel), reading


def _at(fitted: Fitted, rows: TableRows, coords: dict[str, Any]) -> AtTable:
    if fitted.panel is not None:
        coords[fitted.panel.dim] = labelled("row", fitted.panel.labels)[rows.group]
    targets = Targets(
        Rows(rows.x, rows.group, rows.axes), {"row": len(rows.x)}, coords, are_rows=False
    )
    return AtTable(fitted, targets, rows.loadings, rows.offset)


def at_table(fitted: Fitted, table: Any) -> AtTable:
    """Return a table's rows, along the dim ``row``."""
    fitted, (rows, _, _) = _read(fitted, table)
    return _at(
        fitted, rows, {"row": labelled("row", rows.index), "x": coordinate("row", rows.points)}
    )


def along_curves(fitted: Fitted, table: Any) -> AtTable:
    """Return a table's rows after the fitted ones of the same groups, or those alone without it.

    A curve has one point at each x, so rows that share one are averaged.
    """
    assert fitted.spec.design is not None
    tables, kept = [fitted.spec.design.rows], np.arange(fitted.rows.size)
    if table is not None:
        fitted, (new, old, _) = _read(fitted, table)
        begins = np.full(max(old.group.max(), new.group.max()) + 1, -np.inf)
        begins[new.group] = np.inf
        np.minimum.at(begins, new.group, new.x)
        tables, kept = (
            [old, new],
            np.flatnonzero(np.r_[old.x < begins[old.group], np.ones(len(new.x))]),
        )
    every = np.concatenate([rows.group + 1j * rows.x for rows in tables])
    cells, of_row, counts = np.unique(every[kept], return_inverse=True, return_counts=True)
    mean = sparse.csr_array((1 / counts[of_row], (of_row, kept)), shape=(len(cells), len(every)))

    def averaged(values: list[Any]) -> Any:
        return mean @ (
            sparse.vstack(values) if sparse.issparse(values[0]) else np.concatenate(values)
        )

    rows = tables[0]._replace(
        x=cells.imag,
        group=cells.real.astype(np.int64),
        loadings={k: averaged([rows.loadings[k] for rows in tables]) for k in tables[0].loadings},
        axes={k: averaged([rows.axes[k] for rows in tables]) for k in tables[0].axes},
        offset=averaged([rows.offset for rows in tables]),
    )
    return _at(fitted, rows, {})
