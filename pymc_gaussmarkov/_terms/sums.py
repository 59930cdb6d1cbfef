"""From a sum of processes to its terms. Those whose loading is a matrix become vectors."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from pytensor.tensor import TensorVariable

from pymc_gaussmarkov._processes.base import (
    MOST_STATES,
    Process,
)
from pymc_gaussmarkov._processes.regression import Regression
from pymc_gaussmarkov._support.graphs import current_shape
from pymc_gaussmarkov._sweeps import expr
from pymc_gaussmarkov._sweeps.expr import Program, Scalar
from pymc_gaussmarkov._sweeps.sweep import UNIFORM
from pymc_gaussmarkov._terms.state_space import GROUPED
from pymc_gaussmarkov._terms.terms import Term, TermSum
from pymc_gaussmarkov._terms.tracing import picked, trace_addend, trace_term, with_slots


def trace_regression(
    process: Regression, columns: Sequence[Any], first: int
) -> tuple[Term, list[Any]]:
    term, values = trace_term(process._copies(k := len(columns)), process.name, first)
    root, is_packed = first + len(values), getattr(columns, "is_packed", False)
    term = replace(
        term, width=k, columns=tuple(range(k)), root=root, centre=root + 1, is_packed=is_packed
    )
    return with_slots(term, first, ["", ""]), [*values, *process._prior(columns)]


def _as_copies(term: Term, values: Sequence[Any], count: int) -> tuple[Term, list[Any]] | None:
    """Return so many independent copies of a term, whose vectors have an entry for each copy.

    It is None if they cannot be one batch, because a kernel or PyTensor reads those vectors.
    """
    grouped = [slot.kind == GROUPED for slot in term.slots]
    is_read = any(grouped) and term.features.outputs
    if term.tabled or not term.slots or is_read or (term.stepping and term.stepping.by_group):
        return None
    places, renamed, slots, filled = {UNIFORM: 0, GROUPED: 0}, dict[Any, Scalar](), [], []
    inner, outer = np.tile(np.arange(term.copies), count), np.arange(count).repeat(term.copies)
    for slot, value in zip(term.slots, values, strict=True):
        if slot.kind in places:
            renamed[slot.kind, places[slot.kind]] = expr.symbol((UNIFORM, len(renamed)))
            places[slot.kind] += 1
        if slot.kind == GROUPED:
            value = value[inner, outer] if slot.per_copy else picked(value, outer)
            slot = slot._replace(kind=UNIFORM, per_copy=True)
        elif slot.per_copy:
            value = picked(value, inner)
        slots.append(slot)
        filled.append(value)
    program = Program.record(term.space.program(lambda key: renamed.get(key, expr.symbol(key))))
    space = replace(term.space, program=program, uniform=len(renamed), grouped=0)
    copies = replace(term, space=space, copies=count * term.copies, slots=tuple(slots))
    return replace(copies, width=count, columns=tuple(outer.tolist())), filled


def _trace_copies(process: Process, count: int, first: int) -> list[tuple[Term, list[Any]]]:
    """Return the terms of a process whose loading has ``count`` columns, each with its values."""
    whole = trace_addend(process, first)
    for term, values in whole:
        for slot, value in zip(term.slots, values, strict=True):
            if slot.kind == GROUPED and (length := current_shape(value)[-1]) not in (None, count):
                raise ValueError(
                    f"{slot.name or 'a vector in a function'} of {slot.owner} {process.name!r} has "
                    f"{length} values, but its loading has {count} columns or labels; pass a "
                    "scalar, or a value for each of those, and not for each group"
                )
    batches = [_as_copies(*traced, count) for traced in whole]
    if None not in batches:
        return batches  # type: ignore[return-value]
    found: list[tuple[Term, list[Any]]] = []
    for column in range(count):
        first_here = first + sum(len(values) for _, values in found)
        for term, values in trace_addend(process._for_copy(column), first_here):
            found.append((replace(term, width=count, columns=(column,) * term.copies), values))
    if any(slot.kind == GROUPED for term, _ in found for slot in term.slots):
        raise ValueError(
            f"a function of {process._label} {process.name!r} reads a vector in a way that its "
            "copies cannot follow; make that vector a parameter of a subclass of gm.Process"
        )
    return found


def trace_process(
    process: Process,
    columns: Mapping[Any, Sequence[Any]] | None = None,
) -> tuple[TermSum, list[TensorVariable]]:
    """Return the process's structure, and the tensor that fills each of its slots.

    ``columns`` labels the entries of each vector term, by its name.
    """
    terms: list[Term] = []
    values: list[TensorVariable] = []
    for addend in process._terms:
        labels = (columns or {}).get(addend.name, ())
        if isinstance(addend, Regression):
            found = [trace_regression(addend, labels, len(values))]
        elif labels and not addend._has_series:
            found = _trace_copies(addend, len(labels), len(values))
        else:
            found = trace_addend(addend, len(values), labels)
        for term, term_values in found:
            terms.append(term)
            values += term_values
        if (size := TermSum(tuple(terms)).kept_size) > MOST_STATES:
            raise ValueError(
                f"process has {size} states or more, and the limit is {MOST_STATES}; "
                + _how_to_shrink(terms)
            )
    return TermSum(tuple(terms)), values


def _how_to_shrink(terms: Sequence[Term]) -> str:
    """Return advice that suits the largest term."""
    largest = max((term for term in terms if not term.is_packed), key=lambda term: term.size)
    if largest.root is not None:
        return (
            f"the Regression {largest.name!r} has {largest.size} coefficients, so give it fewer "
            "columns, or sample the coefficients and pass their effect as offset=. For the dummies "
            "of one factor, pass its labels as the loading of a shared gm.Constant"
        )
    if largest.width:
        return f"the term {largest.name!r} has {largest.width} columns or labels, so give it fewer"
    if largest.copies > 1:
        return "take fewer harmonics or terms, or put a fixed pattern in offset="
    return "take fewer terms or lags, or sample some terms and pass their sum as offset="
