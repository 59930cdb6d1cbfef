"""Parameters and rows, arranged as the sweeps read them.

Each function takes either tensors, or NumPy arrays with a leading axis of draws, which has length
1 for a value that is the same in all of them.
"""

from __future__ import annotations

import threading
from collections.abc import Callable, Sequence
from itertools import product
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np
import pytensor.tensor as pt
from pytensor.graph import Constant, Variable
from pytensor.tensor import TensorVariable
from pytensor.tensor.subtensor import Subtensor

from pymc_gaussmarkov._support.blockwise import Blockwise
from pymc_gaussmarkov._support.graphs import Values
from pymc_gaussmarkov._sweeps.sweep import UNIFORM
from pymc_gaussmarkov._terms.state_space import FEATURES, GROUP, GROUPED
from pymc_gaussmarkov._terms.terms import Slot, Term
from pymc_gaussmarkov._terms.values import Inputs

_FEATURE_FUNCTIONS: WeakKeyDictionary[Any, dict[bool, Callable[..., Any]]] = WeakKeyDictionary()
_FEATURE_LOCK = threading.Lock()

# Up to this many tensors, a node for each one's gradient compiles sooner than indexing does.
_FEW = 8


def join(pieces: Sequence[Values], axis: int) -> Values:
    """Concatenate along an axis counted from the end. Arrays get the same number of draws."""
    if len(pieces) == 1:
        return pieces[0]
    if any(isinstance(piece, Variable) for piece in pieces):
        return pt.concatenate(pieces, axis=axis)
    draws = max(len(piece) for piece in pieces)
    return np.concatenate([np.broadcast_to(p, (draws, *p.shape[1:])) for p in pieces], axis=axis)


def uniform_entries(terms: Sequence[Term], inputs: Inputs) -> list[Any]:
    """Return each copy's uniform parameters in turn, as a float, a scalar tensor, or (vector,
    position).
    """
    entries: list[Any] = []
    for term in terms:
        slots = [slot for slot in term.slots if slot.kind == UNIFORM]
        for copy, slot in product(range(term.copies), slots):
            value = inputs.parameters[slot.position]
            if isinstance(value, Constant):
                entries.append(float(value.data[copy] if slot.per_copy else value.data))
            else:
                entries.append((value, copy) if slot.per_copy else value)
    return entries


def _as_entry(value: Any) -> Any:
    """Return a value such as ``scales[3]`` as (vector, position), since other terms may read that
    vector too.
    """
    if isinstance(value, Constant):
        return float(value.data)
    if isinstance(value, Variable) and value.owner and isinstance(value.owner.op, Subtensor):
        whole, *index = value.owner.inputs
        if whole.ndim == len(index) == 1 and isinstance(index[0], Constant):
            return whole, int(index[0].data)
    return value


def gathered(entries: Sequence[Any]) -> TensorVariable:
    """Return the entries as one vector.

    Its graph, and so its time to compile, grows only with the distinct tensors.
    """
    entries = [_as_entry(entry) for entry in entries]
    distinct = list(dict.fromkeys(entries))
    scalars = [entry for entry in distinct if isinstance(entry, Variable)]
    picks: dict[Any, list[int]] = {}
    for vector, position in (entry for entry in distinct if isinstance(entry, tuple)):
        picks.setdefault(vector, []).append(position)
    if not (scalars or picks):
        return pt.constant(np.array(entries, dtype=float))
    if sum(not isinstance(entry, float) for entry in entries) <= _FEW and len(entries) <= 8 * _FEW:
        return pt.stack(
            [
                e[0][e[1]] if isinstance(e, tuple) else pt.as_tensor(e, dtype="float64")
                for e in entries
            ]
        )
    numbers = [entry for entry in distinct if isinstance(entry, float)]
    order = [
        *scalars,
        *numbers,
        *((vector, i) for vector, positions in picks.items() for i in positions),
    ]
    pieces = (
        [pt.stack([*scalars, *(pt.constant(v, dtype="float64") for v in numbers)])]
        if scalars or numbers
        else []
    )
    pieces += [vector[np.array(positions)] for vector, positions in picks.items()]
    positions = {entry: i for i, entry in enumerate(order)}
    return join(pieces, -1)[np.array([positions[entry] for entry in entries])]


def _entries(slots: Sequence[Slot], kind: str, inputs: Inputs, by_copy: bool) -> Values:
    """Return the slots' values side by side: ``(..., entries, groups)``, where scalars have one
    group.
    """
    values = [inputs.parameters[slot.position] for slot in slots]
    if inputs.is_symbolic and not any(value.ndim for value in values):
        return pt.stack(values)[:, None]  # PyTensor cannot vectorise a join's gradient for JAX
    pieces = []
    for slot, value in zip(slots, values, strict=True):
        if not slot.per_copy:
            value = value[..., None, :] if kind == GROUPED else value[..., None]
        elif not by_copy:  # the only copy
            value = value[..., :1, :] if kind == GROUPED else value[..., :1]
        pieces.append(value)
    return join(pieces, -2) if kind == GROUPED else join(pieces, -1)[..., None]


def _batch(values: Values) -> Values:
    return values[None] if isinstance(values, Variable) else values


def row_ports(x_previous: Values, x: Values, series: Values) -> dict[str, Any]:
    return {GROUP: series, "x": x[None, None], "x_previous": x_previous[None, None]}


def sum_ports(
    terms: Sequence[Term], inputs: Inputs, x_previous: Values, x: Values, series: Values
) -> dict[str, Any]:
    """Return the ports for the one program of a whole sum, whose batch is the draws."""
    ports = row_ports(x_previous, x, series)
    for kind in (UNIFORM, GROUPED):
        if slots := [slot for term in terms for slot in term.slots if slot.kind == kind]:
            ports[kind] = _batch(_entries(slots, kind, inputs, by_copy=False))
    ports[FEATURES] = features(terms, inputs, x_previous, x, series)
    return ports


def copy_ports(
    terms: Sequence[Term], inputs: Inputs, x_previous: Values, x: Values, series: Values
) -> dict[str, Any]:
    """Return the ports for terms that have one program.

    The batch is all their copies, for each draw in turn.
    """
    ports, copies = row_ports(x_previous, x, series), sum(term.copies for term in terms)
    if inputs.is_symbolic and (uniform := uniform_entries(terms, inputs)):
        ports[UNIFORM] = gathered(uniform).reshape((copies, len(uniform) // copies, 1))
    for kind in (GROUPED,) if inputs.is_symbolic else (UNIFORM, GROUPED):
        slots: list[Slot] = []
        index, start = [], 0
        for term in terms:
            of_term = [slot for slot in term.slots if slot.kind == kind]
            steps = np.array([slot.per_copy for slot in of_term], dtype=int)
            lengths = 1 + steps * (term.copies - 1)
            index.append(start + np.cumsum(lengths) - lengths + np.outer(range(term.copies), steps))
            slots, start = [*slots, *of_term], start + lengths.sum()
        if not slots:
            continue
        entries, table = _entries(slots, kind, inputs, by_copy=True), np.vstack(index)
        if not np.array_equal(table.ravel(), np.arange(start)):
            entries = entries[..., table.ravel(), :]
        length = 1 if kind == UNIFORM else entries.shape[-1]
        if isinstance(entries, Variable):
            ports[kind] = entries.reshape((copies, table.shape[1], length))
        else:
            entries = np.broadcast_to(entries, (inputs.process_draws, *entries.shape[1:]))
            ports[kind] = entries.reshape(-1, table.shape[1], length)
    ports[FEATURES] = for_each_copy(features(terms, inputs, x_previous, x, series), inputs, copies)
    return ports


def for_each_copy(table: Values | None, inputs: Inputs, copies: int) -> Values | None:
    if not isinstance(table, np.ndarray):
        return table
    return np.broadcast_to(table, (inputs.process_draws, *table.shape[1:])).repeat(copies, axis=0)


def features(
    terms: Sequence[Term],
    inputs: Inputs,
    x_previous: Values,
    x: Values,
    series: Values,
    *,
    slopes: bool = False,
) -> Values | None:
    """Return the port of what PyTensor computes for each step, or None if there is none."""
    tables = []
    for term in (term for term in terms if term.space.features):
        values = [inputs.parameters[slot.position] for slot in term.slots]
        if term.features.outputs and inputs.is_symbolic:
            tables.append(term.feature_table(values, x_previous, x, series, slopes=slopes)[None])
        elif term.features.outputs:
            tables.append(_feature_function(term, slopes)(values, [x_previous, x, series])[0])
        if term.stepping is not None and not term.tabled:
            a, b, *_ = term.kernel_values(inputs.parameters)
            tables.append(term.stepping.table(a, b, x_previous, x, series))
    return join(tables, -2) if tables else None


def _feature_function(term: Term, slopes: bool) -> Callable[..., Any]:
    with _FEATURE_LOCK:
        functions = _FEATURE_FUNCTIONS.setdefault(term.features.x, {})
        if slopes not in functions:
            values = [
                pt.tensor(shape=(None,) * (slot.per_copy + (slot.kind == GROUPED)))
                if slot.kind in (UNIFORM, GROUPED)
                else stand_in.type()
                for slot, stand_in in zip(term.slots, term.features.stand_ins, strict=True)
            ]
            rows = [pt.dvector(), pt.dvector(), pt.lvector()]
            table = term.feature_table(values, *rows, slopes=slopes)
            functions[slopes] = Blockwise(values, [table], fixed=rows)
        return functions[slopes]
