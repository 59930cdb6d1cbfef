"""A process as the filters see it: a list of terms, each a program and the tensors that fill it."""

from __future__ import annotations

from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pytensor.tensor as pt
from pytensor.graph import Variable, vectorize_graph
from pytensor.tensor import TensorVariable

from pymc_gaussmarkov._inputs.terms import ALL_GROUPS
from pymc_gaussmarkov._processes.base import Rule
from pymc_gaussmarkov._processes.discrete import Stepping
from pymc_gaussmarkov._processes.tabled import Clock, Tabled
from pymc_gaussmarkov._support.graphs import Values
from pymc_gaussmarkov._sweeps.expr import Program
from pymc_gaussmarkov._terms.state_space import GROUPED, StateSpace

WHOLE = "whole"  # a parameter of any shape that only features read

# Up to this many states, the filter is unrolled. Beyond it, loops are faster to compile and to run.
UNROLLED_STATES = 4


class Slot(NamedTuple):
    """One tensor that a term reads."""

    name: str  # the argument's, if it is one
    owner: str  # the class of the process that reads it
    kind: str  # UNIFORM, GROUPED or WHOLE
    position: int  # among the parameters of the whole process
    rule: Rule | None = None
    per_copy: bool = False  # it has a leading axis of copies
    of_season: bool = False
    has_groups: bool = False  # it is WHOLE, with an axis of groups
    group_axis: int = -1

    @property
    def by_group(self) -> bool:
        return self.kind == GROUPED or self.has_groups


class Features(NamedTuple):
    """What PyTensor computes for each row, because the kernels lack an operation."""

    x_from: TensorVariable
    x: TensorVariable
    stand_ins: tuple[TensorVariable, ...]  # one for each slot
    outputs: tuple[TensorVariable, ...]


@dataclass(frozen=True, eq=False)
class Term:
    """One block of the state, or several copies of it, such as the harmonics of a season."""

    space: StateSpace  # of one copy
    copies: int
    slots: tuple[Slot, ...]
    features: Features
    name: str | None
    label: str
    user_defined: bool  # then nobody has proved that it is Markov
    subtracts: bool  # it has a CustomProcess, whose Q is a difference of covariances
    # A vector term's loading has ``width`` columns. The first state of each copy reads one of them,
    # or each of a VAR's series does, and ``columns`` says which.
    width: int = 0
    columns: tuple[int, ...] = ()
    is_packed: bool = False  # its loading is, as ``_inputs/vectors.py`` describes
    root: int | None = None  # the position of the parameter that scales a Regression's normals
    centre: int | None = None  # that of the vector's mean, if the program leaves that out
    levels: tuple[int, ...] | None = None  # if groups share it: each one's level, or ALL_GROUPS
    axis: str | None = None  # its name, if it has an x of its own; no filter then takes it
    is_wide_start: bool = False  # it holds another term's values before x0
    jumps: bool = False  # it has no values between its steps, or none that its neighbours bear on
    clock: Clock | None = None  # if it is in discrete time
    stepping: Stepping | None = None  # which then gives its program's transition over any gap
    # If a kernel writes its transitions, its program gives only its mean and checks its domain.
    tabled: Tabled | None = None
    kernel_inputs: tuple[int, ...] = ()  # the parameters that either of those two reads

    @property
    def heads(self) -> int:
        """Return how many states of each copy f reads. They are its first."""
        return max(self.tabled.series if self.tabled else 0, 1)

    @property
    def shocks(self) -> int:
        """Return the number of shocks of one copy."""
        return self.tabled.shocks if self.tabled else self.space.shapes[0][1]

    @property
    def has_series(self) -> bool:
        """Return whether it is several series that move together, which its loading mixes."""
        return bool(self.tabled and self.tabled.series)

    @property
    def needs_fillers(self) -> bool:
        return bool(self.tabled and self.tabled.needs_fillers)

    @property
    def renews(self) -> bool:
        """Return whether each step gives f a new innovation, which serves as noise does."""
        return bool(self.tabled and self.tabled.entries.renewals)

    @property
    def dense_products(self) -> int:
        """Return the work of a row's transition, in products of two dense ones."""
        return self.tabled.dense_products if self.tabled else int(self.stepping is not None)

    @property
    def periods(self) -> list[int]:
        """Return the positions of the parameters that are periods of seasons."""
        return [slot.position for slot in self.slots if slot.of_season and slot.name == "period"]

    @property
    def is_season(self) -> bool:
        return any(slot.of_season for slot in self.slots)

    @property
    def block_size(self) -> int:
        """Return the number of states of one copy."""
        return self.tabled.size if self.tabled else self.space.size

    @property
    def size(self) -> int:
        return self.block_size * self.copies

    def columns_of(self, copy: int) -> tuple[int, ...]:
        """Return the column of the loading that each of a copy's heads reads."""
        return self.columns[copy * self.heads : (copy + 1) * self.heads] or (0,)

    def kernel_values(self, parameters: Sequence[Values]) -> list[Values]:
        return [parameters[position] for position in self.kernel_inputs]

    def table(
        self, parameters: Sequence[Values], x_previous: Values, x: Values, series: Values
    ) -> Values:
        """Return the lines that its kernel writes, ``(draws or 1, lines, rows)``."""
        assert self.tabled is not None
        return self.tabled.table(self.kernel_values(parameters), x_previous, x, series)

    def position_of(self, argument: str) -> int:
        """Return where an argument's value is among the parameters of the whole process."""
        return next(slot.position for slot in self.slots if slot.name == argument)

    def series(self, group: Values) -> Values:
        """Return which of this term's paths each group follows."""
        if self.levels is None:
            return group
        if self.levels == ALL_GROUPS:
            return 0 * group
        levels = np.array(self.levels)
        if not isinstance(group, Variable) and np.max(group, initial=0) >= len(levels):
            raise ValueError(
                f"group reaches {np.max(group)}, but shared[{self.name!r}] gave levels for "
                f"{len(levels)} groups; build the variable with every group and its level"
            )
        return (pt.as_tensor(levels) if isinstance(group, Variable) else levels)[group]

    def feature_table(
        self,
        values: Sequence[Values],
        x_previous: Values,
        x: Values,
        series: Values,
        *,
        slopes: bool = False,
    ) -> TensorVariable:
        """Return the features, ``(features, rows)``, or their derivatives in x.

        ``values`` fill the slots.
        """
        graph, x_previous, x = self.features, pt.as_tensor(x_previous), pt.as_tensor(x)
        swaps = {graph.x_from: pt.switch(pt.isnan(x_previous), x, x_previous), graph.x: x}
        for slot, stand_in, value in zip(self.slots, graph.stand_ins, values, strict=True):
            if not slot.per_copy:
                swaps[stand_in] = value[series] if slot.kind == GROUPED else value
        outputs = list(graph.outputs)
        if slopes:
            outputs = [pt.grad(output, graph.x, disconnected_inputs="ignore") for output in outputs]
        return pt.stack([pt.broadcast_to(v, x.shape) for v in vectorize_graph(outputs, swaps)])


_ZERO = Term(
    StateSpace(Program.record([1.0, 0.0, 0.0, 1.0, 0.0]), ((1, 1),), 0, 0, 0),
    copies=1,
    slots=(),
    features=Features(pt.dscalar(), pt.dscalar(), (), ()),
    name=None,
    label="zero",
    user_defined=False,
    subtracts=False,
)


@dataclass(frozen=True, eq=False)
class TermSum:
    """A process as a sum of terms, without its parameters' values, which are inputs of the random
    variable.
    """

    terms: tuple[Term, ...]
    loaded: frozenset[str] = frozenset()  # the names that have a loading
    groups: int = 1  # as the variable was built
    is_panel: bool = True  # it was built with group=
    measures_series: bool = False  # each row reads just one of a group-specific term's series

    @property
    def size(self) -> int:
        """Return the number of states of one series."""
        return sum(term.size for term in self.terms)

    @property
    def names(self) -> list[str | None]:
        return [term.name for term in self.terms]

    @property
    def is_shared(self) -> bool:
        return any(term.levels is not None for term in self.terms)

    @property
    def on_other_axes(self) -> list[int]:
        """Return the positions of the terms that have an x of their own."""
        return [i for i, term in enumerate(self.terms) if term.axis is not None]

    def along(self, axis: str | None) -> TermSum:
        """Return the terms on one axis, as a process whose x is that axis."""
        return replace(
            self, terms=tuple(replace(t, axis=None) for t in self.terms if t.axis == axis)
        )

    @property
    def group_specific(self) -> list[int]:
        """Return the positions of the terms that groups do not share."""
        return [i for i, term in enumerate(self.terms) if term.levels is None]

    @property
    def varies_by_group(self) -> bool:
        """Return whether anything but the rows is tied to the groups' positions."""
        by_level = any(term.levels for term in self.terms)
        return by_level or any(slot.by_group for _, slot in self.slots())

    @property
    def user_defined(self) -> bool:
        return any(term.user_defined for term in self.terms)

    @property
    def unrolls(self) -> bool:
        """Return whether the unrolled filter serves the process."""
        plain = not (self.loaded or self.is_shared or self.on_other_axes) and all(
            t.copies == 1 for t in self.terms
        )
        return plain and self.size <= UNROLLED_STATES and not any(t.tabled for t in self.terms)

    @property
    def needs_fillers(self) -> bool:
        return any(term.needs_fillers for term in self.terms)

    @property
    def kept_size(self) -> int:
        """Return the number of states, without the coefficients that are never in a filter's."""
        return sum(1 if term.is_packed else term.size for term in self.terms)

    def without_tables(self, *, keep_series: bool = False) -> TermSum:
        """Return the process with each tabled term as the white noise of its program.

        That has the same mean. Unless the term has several series, it also leaves the same rows
        without variance of their own.
        """
        plain = {"tabled": None, "stepping": None, "clock": None}
        terms = (
            term if not term.tabled or (keep_series and term.has_series) else replace(term, **plain)  # type: ignore[arg-type]
            for term in self.terms
        )
        return replace(self, terms=tuple(terms))

    @cached_property
    def space(self) -> StateSpace:
        """Return all the terms in one program, for the unrolled filter."""
        return StateSpace.join([term.space for term in self.terms])

    def all_share(self, chosen: np.ndarray) -> bool:
        """Return whether the chosen terms are the same for every group."""
        return all(self.terms[i].levels == ALL_GROUPS for i in np.flatnonzero(chosen))

    def slots(self) -> Iterator[tuple[Term, Slot]]:
        return ((term, slot) for term in self.terms for slot in term.slots)

    def with_rows(
        self,
        loaded: Iterable[str],
        shared: Mapping[Any, tuple[int, ...]],
        groups: int | None,
        axes: Collection[str] = (),
    ) -> TermSum:
        """Return the process with its loaded and shared terms marked, and those with own ``axes``.

        ``groups`` is None for a single series.
        """
        terms = (
            replace(
                term, levels=shared.get(term.name), axis=term.name if term.name in axes else None
            )
            for term in self.terms
        )
        return TermSum(tuple(terms), frozenset(loaded), groups or 1, groups is not None)

    def part(self, chosen: Iterable[int], *, loaded: bool = True) -> TermSum:
        """Return the chosen terms as a panel of independent series, on one axis.

        They read the same parameters.
        """
        terms = tuple(replace(self.terms[i], levels=None, axis=None) for i in chosen)
        names = {term.name for term in terms} if loaded else set()
        return TermSum(terms, self.loaded & names)  # type: ignore[arg-type]

    def without(self, chosen: Collection[int]) -> TermSum:
        """Return the other terms, shared as they are, or a term that is zero if there are no
        others.
        """
        terms = tuple(term for i, term in enumerate(self.terms) if i not in chosen)
        return TermSum(terms or (_ZERO,), self.loaded & {t.name for t in terms}, self.groups)  # type: ignore[arg-type]

    def kinds(self, chosen: Iterable[int]) -> list[list[int]]:
        """Gather the chosen terms into kinds, each of which one sweep can write as a batch."""
        alike: dict[Any, list[int]] = {}
        for i in chosen:
            # Without parameters of its own, or with features, a term makes no batch.
            term = self.terms[i]
            is_alone = term.space.features or not term.slots or term.root is not None or term.tabled
            alike.setdefault(i if is_alone else (term.space, term.levels, term.axis), []).append(i)
        return list(alike.values())

    @cached_property
    def layers(self) -> list[list[int]]:
        """Return the positions of the terms, gathered by which groups share them.

        A row without noise fixes the last of its states given the others. That is well conditioned
        only for one that has just gained variance, so the groups' own and the roughest come last.
        """

        def rank(i: int) -> tuple[int, bool, int]:
            term = self.terms[i]
            sharing = 2 if term.levels is None else bool(term.levels)
            return sharing, not term.space.is_static, -term.size

        layers: dict[Any, list[int]] = {}
        for i in sorted(range(len(self.terms)), key=rank):
            layers.setdefault(self.terms[i].levels, []).append(i)
        return list(layers.values())
