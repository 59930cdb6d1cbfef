"""Parameters and rows, arranged as the sweeps read them.

Each function takes either tensors, or NumPy arrays with a leading axis of draws, which has length
1 for a value that is the same in all of them.
"""

from __future__ import annotations

import threading
from collections.abc import Callable, Sequence
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np
import pytensor.tensor as pt
from pytensor.graph import Variable

from pymc_gaussmarkov._support.blockwise import Blockwise
from pymc_gaussmarkov._sweeps.sweep import SHARED
from pymc_gaussmarkov._terms.state_space import FEATURES, GROUP, GROUPED
from pymc_gaussmarkov._terms.terms import Slot, Term
from pymc_gaussmarkov._terms.values import Inputs

_FEATURE_FUNCTIONS: WeakKeyDictionary[Any, dict[bool, Callable[..., Any]]] = WeakKeyDictionary()
_FEATURE_LOCK = threading.Lock()


def join(pieces: Sequence[Any], axis: int) -> Any:
    """Concatenate along an axis counted from the end. Arrays get the same number of draws."""
    if len(pieces) == 1:
        return pieces[0]
    if any(isinstance(piece, Variable) for piece in pieces):
        return pt.concatenate(pieces, axis=axis)
    draws = max(len(piece) for piece in pieces)
    return np.concatenate([np.broadcast_to(p, (draws, *p.shape[1:])) for p in pieces], axis=axis)


def _entries(slots: Sequence[Slot], kind: str, inputs: Inputs, by_copy: bool) -> Any:
    """The slots' values side by side: ``(..., entries, groups)``, where scalars have one group."""
    pieces = []
    for slot in slots:
        value = inputs.parameters[slot.position]
        if not slot.per_copy:
            value = value[..., None, :] if kind == GROUPED else value[..., None]
        elif not by_copy:  # the only copy
            value = value[..., :1, :] if kind == GROUPED else value[..., :1]
        pieces.append(value)
    return join(pieces, -2) if kind == GROUPED else join(pieces, -1)[..., None]


def _batch(values: Any) -> Any:
    return values[None] if isinstance(values, Variable) else values


def row_ports(x_previous: Any, x: Any, series: Any) -> dict[str, Any]:
    return {GROUP: series, "x": x[None, None], "x_previous": x_previous[None, None]}


def sum_ports(
    terms: Sequence[Term], inputs: Inputs, x_previous: Any, x: Any, series: Any
) -> dict[str, Any]:
    """For the one program of a whole sum, whose batch is the draws."""
    ports = row_ports(x_previous, x, series)
    for kind in (SHARED, GROUPED):
        if slots := [slot for term in terms for slot in term.slots if slot.kind == kind]:
            ports[kind] = _batch(_entries(slots, kind, inputs, by_copy=False))
    ports[FEATURES] = features(terms, inputs, x_previous, x, series)
    return ports


def copy_ports(
    terms: Sequence[Term], inputs: Inputs, x_previous: Any, x: Any, series: Any
) -> dict[str, Any]:
    """For terms with one program. The batch is all their copies, for each draw in turn."""
    ports, copies = row_ports(x_previous, x, series), sum(term.copies for term in terms)
    for kind in (SHARED, GROUPED):
        slots: list[Slot] = []
        index, start = [], 0
        for term in terms:
            own = [slot for slot in term.slots if slot.kind == kind]
            steps = np.array([slot.per_copy for slot in own], dtype=int)
            lengths = 1 + steps * (term.copies - 1)
            index.append(start + np.cumsum(lengths) - lengths + np.outer(range(term.copies), steps))
            slots, start = [*slots, *own], start + lengths.sum()
        if not slots:
            continue
        entries, table = _entries(slots, kind, inputs, by_copy=True), np.vstack(index)
        if not np.array_equal(table.ravel(), np.arange(start)):
            entries = entries[..., table.ravel(), :]
        length = 1 if kind == SHARED else entries.shape[-1]
        if isinstance(entries, Variable):
            ports[kind] = entries.reshape((copies, table.shape[1], length))
        else:
            entries = np.broadcast_to(entries, (inputs.process_draws, *entries.shape[1:]))
            ports[kind] = entries.reshape(-1, table.shape[1], length)
    ports[FEATURES] = for_each_copy(features(terms, inputs, x_previous, x, series), inputs, copies)
    return ports


def for_each_copy(table: Any, inputs: Inputs, copies: int) -> Any:
    if not isinstance(table, np.ndarray):
        return table
    return np.broadcast_to(table, (inputs.process_draws, *table.shape[1:])).repeat(copies, axis=0)


def features(
    terms: Sequence[Term],
    inputs: Inputs,
    x_previous: Any,
    x: Any,
    series: Any,
    *,
    slopes: bool = False,
) -> Any:
    """The port of what PyTensor computes for each step, or None if there is no such thing."""
    tables = []
    for term in (term for term in terms if term.space.features):
        values = [inputs.parameters[slot.position] for slot in term.slots]
        if inputs.is_symbolic:
            tables.append(term.feature_table(values, x_previous, x, series, slopes=slopes)[None])
        else:
            tables.append(_feature_function(term, slopes)(values, [x_previous, x, series])[0])
    return join(tables, -2) if tables else None


def _feature_function(term: Term, slopes: bool) -> Callable[..., Any]:
    with _FEATURE_LOCK:
        functions = _FEATURE_FUNCTIONS.setdefault(term.features.x, {})
        if slopes not in functions:
            values = [
                pt.tensor(shape=(None,) * (slot.per_copy + (slot.kind == GROUPED)))
                if slot.kind in (SHARED, GROUPED)
                else stand_in.type()
                for slot, stand_in in zip(term.slots, term.features.stand_ins, strict=True)
            ]
            rows = [pt.dvector(), pt.dvector(), pt.lvector()]
            table = term.feature_table(values, *rows, slopes=slopes)
            functions[slopes] = Blockwise(values, [table], fixed=rows)
        return functions[slopes]
