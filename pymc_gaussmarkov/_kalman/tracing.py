"""From a process's PyTensor expressions to a :class:`StateSpace`.

Arithmetic that the kernels know moves into them. The rest stays with PyTensor and becomes an
input: a parameter if it does not depend on x, and a feature, with one value per row, if it does.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial, reduce
from typing import Any, NamedTuple

import numpy as np
import pytensor.scalar as ps
import pytensor.tensor as pt
from pytensor.graph import Constant, ancestors, graph_replace, vectorize_graph
from pytensor.tensor import TensorVariable
from pytensor.tensor.elemwise import DimShuffle, Elemwise

from pymc_gaussmarkov._kalman.linalg import array, choose, factorise, zeros
from pymc_gaussmarkov._kalman.state_space import FEATURES, GROUPED, StateSpace
from pymc_gaussmarkov._processes.base import END, START, Factored, Process, Rule, as_matrix
from pymc_gaussmarkov._processes.custom import CustomProcess
from pymc_gaussmarkov._sweeps import expr
from pymc_gaussmarkov._sweeps.expr import Program, Scalar, all_of, apply, at_most, less, where
from pymc_gaussmarkov._sweeps.sweep import SHARED

_OURS = "pymc_gaussmarkov."
WHOLE = "whole"  # a parameter of any shape that only features read

_OPERATIONS: dict[Any, Callable[..., Scalar]] = {
    ps.add: lambda *args: reduce(partial(apply, "add"), args),
    ps.mul: lambda *args: reduce(partial(apply, "mul"), args),
    ps.true_div: partial(apply, "div"),
    ps.reciprocal: partial(apply, "div", 1.0),
    ps.sqr: lambda a: a * a,
    ps.identity: lambda a: a,
    ps.second: lambda _, b: b,
    ps.convert_to_float64: lambda a: a,
    ps.switch: where,
    ps.gt: lambda a, b: less(b, a),
    ps.ge: lambda a, b: at_most(b, a),
    # Both keep a NaN in the first argument, and give all of a tie's gradient to it.
    ps.minimum: lambda a, b: where(less(b, a), b, a),
    ps.maximum: lambda a, b: where(less(a, b), b, a),
    **{
        getattr(ps, name): partial(apply, name)
        for name in (
            "sub",
            "neg",
            "abs",
            "sqrt",
            "exp",
            "expm1",
            "log",
            "sin",
            "cos",
            "lt",
            "le",
            "eq",
        )
    },
}


class Slot(NamedTuple):
    """One tensor that the process reads."""

    name: str  # the argument's, if it is one
    owner: str  # the class of the term that reads it
    kind: str  # SHARED, GROUPED or WHOLE
    rule: Rule | None = None


@dataclass(frozen=True, eq=False)
class Traced:
    """A process without its parameters' values, which are inputs of the random variable."""

    space: StateSpace
    slots: tuple[Slot, ...]
    term_names: tuple[str | None, ...]
    user_defined: bool  # then nobody has proved that it is Markov
    subtracted: tuple[int, ...]  # the state's entries that belong to a CustomProcess
    feature_inputs: tuple[TensorVariable, ...]  # x_from, x, and a stand-in for each slot
    feature_outputs: tuple[TensorVariable, ...]

    def of_kind(self, kind: str, values: Sequence[Any]) -> list[Any]:
        return [value for slot, value in zip(self.slots, values, strict=True) if slot.kind == kind]

    def features(
        self, values: Sequence[Any], x_previous: Any, x: Any, group: Any
    ) -> TensorVariable:
        """Shape ``(features, rows)``."""
        x_previous, x = pt.as_tensor(x_previous), pt.as_tensor(x)
        per_row = [
            value[group] if slot.kind == GROUPED else value
            for slot, value in zip(self.slots, values, strict=True)
        ]
        actual = [pt.switch(pt.isnan(x_previous), x, x_previous), x, *per_row]
        replacements = dict(zip(self.feature_inputs, actual, strict=True))
        return pt.stack(vectorize_graph(list(self.feature_outputs), replacements))


class _Lowering:
    """Turns tensors into symbolic scalars, and collects the inputs that this takes."""

    def __init__(self) -> None:
        self.x_from, self.x = pt.dscalar("x_from"), pt.dscalar("x")
        self.done: dict[Any, Scalar] = {
            self.x_from: expr.symbol("x_from"),
            self.x: expr.symbol("x"),
        }
        self.varying: dict[Any, bool] = {self.x_from: True, self.x: True}
        self.declared: set[Any] = set()
        self.slots: list[Slot] = []
        self.values: list[TensorVariable] = []
        self.stand_ins: list[TensorVariable] = []
        self.features: list[TensorVariable] = []
        self.owner = ""

    def declare(self, name: str, value: TensorVariable, rule: Rule | None) -> None:
        self.declared.add(value)
        self.done[value] = self._parameter(value)
        self.slots[-1] = self.slots[-1]._replace(name=name, rule=rule)

    def __call__(self, value: Any) -> Scalar:
        if isinstance(value, int | float):
            return float(value)
        value = pt.as_tensor(value)
        if value not in self.done:
            self.done[value] = self._lower(value)
        return self.done[value]

    def matrix(self, value: Any, size: int | None = None) -> np.ndarray:
        rows = as_matrix(value)
        size = size or len(rows)
        if len(rows) != size or any(
            not isinstance(r, list | tuple) or len(r) != size for r in rows
        ):
            raise ValueError(
                f"the A, Q and state_cov of {self.owner} must be square and of one size; "
                "return each as a list of rows"
            )
        return array([[self(entry) for entry in row] for row in rows])

    def noise(self, value: Any, size: int) -> tuple[np.ndarray, np.ndarray, Scalar]:
        if not isinstance(value, Factored):
            return factorise(self.matrix(value, size))
        columns = array([[self(entry) for entry in row] for row in value.columns])
        return columns, array([self(weight) for weight in value.weights]), 1.0

    def _lower(self, value: Any) -> Scalar:
        if isinstance(value, Constant) and value.data.ndim == 0:
            return float(value.data)
        op = value.owner.op if value.owner else None
        if isinstance(op, DimShuffle) and value.owner.inputs[0].ndim == 0:
            return self(value.owner.inputs[0])
        ours = self._varies(value) or not self.declared.isdisjoint(ancestors([value]))
        if (
            ours
            and isinstance(op, Elemwise)
            and value.ndim <= 1
            and value.dtype in ("float64", "bool")
        ):
            inputs = value.owner.inputs
            if op.scalar_op in _OPERATIONS:
                return _OPERATIONS[op.scalar_op](*map(self, inputs))
            if op.scalar_op == ps.pow and (power := self(inputs[1])) in (2.0, 3.0, 4.0):
                return reduce(partial(apply, "mul"), [self(inputs[0])] * int(power))
        if not self._varies(value):
            return self._parameter(pt.cast(value, "float64"))
        self.features.append(pt.cast(self._for_one_row(value), "float64"))
        return expr.symbol((FEATURES, len(self.features) - 1))

    def _varies(self, value: Any) -> bool:
        """Whether it depends on x."""
        if value not in self.varying:
            self.varying[value] = any(
                self.varying.get(node) for node in ancestors([value], self.varying)
            )
        return self.varying[value]

    def _parameter(self, value: TensorVariable) -> Scalar:
        if value.ndim > 1:
            raise self._not_elementwise(value)
        kind = GROUPED if value.ndim else SHARED
        column = sum(slot.kind == kind for slot in self.slots)
        self._add_slot(value, kind)
        return expr.symbol((kind, column))

    def _add_slot(self, value: TensorVariable, kind: str) -> TensorVariable:
        self.slots.append(Slot("", self.owner, kind))
        self.values.append(value)
        self.stand_ins.append(value.type() if kind == WHOLE else pt.dscalar())
        return self.stand_ins[-1]

    def _for_one_row(self, value: Any) -> TensorVariable:
        """The expression as a scalar function of x and of stand-ins for all else."""
        if value.ndim == 0:
            graph = [value, *(node for node in ancestors([value]) if self._varies(node))]
            edge = [
                i for node in graph if self._varies(node) and node.owner for i in node.owner.inputs
            ]
            stand_ins = {
                node: self._add_slot(node, WHOLE)
                for node in dict.fromkeys([value, *edge])
                if isinstance(node, TensorVariable)
                and not isinstance(node, Constant)
                and not self._varies(node)
            }
            return stand_ins[value] if value in stand_ins else graph_replace(value, stand_ins)
        op = value.owner.op if value.owner else None
        if isinstance(op, DimShuffle) and value.owner.inputs[0].ndim == 0:
            return self._for_one_row(value.owner.inputs[0])
        if value.ndim == 1 and not self._varies(value):
            return self._add_slot(pt.cast(value, "float64"), GROUPED)
        if value.ndim == 1 and isinstance(op, Elemwise):
            return op(*map(self._for_one_row, value.owner.inputs))
        raise self._not_elementwise(value)

    def _not_elementwise(self, value: Any) -> Exception:
        return ValueError(
            f"a function of {self.owner} gives shape {value.type.shape} for a single x; "
            "write it elementwise, and a matrix as a list of rows"
        )

    def term(self, term: Process) -> tuple[list[Scalar], tuple[int, int], Scalar]:
        """The term's flattened step, the shape of its G, and its validity."""
        self.owner = type(term).__name__
        parameters = term._parameters
        for name, value in parameters.items():
            self.declare(name, value, term._rules.get(name))
        checks = [self(term._rules[k].holds(v)) for k, v in parameters.items() if k in term._rules]
        if START in parameters:
            checks.append(at_most(self(parameters[START]), self(self.x)))
        if END in parameters:
            checks.append(at_most(self(self.x), self(parameters[END])))

        a, q = term.transition(self.x_from, self.x)
        forward = self.matrix(a)
        noises = [self.noise(value, len(forward)) for value in (q, term.state_cov(self.x))]
        width = max(len(weights) for _, weights, _ in noises)
        continues = expr.symbol("continues")
        padded = [
            np.hstack(
                [np.vstack([columns, weights]), zeros(len(forward) + 1, width - len(weights))]
            )
            for columns, weights, _ in noises
        ]
        checks.append(where(continues, noises[0][2], noises[1][2]))
        step = [self(term.mean(self.x)), *choose(continues, forward, 0.0).flat]
        return [*step, *choose(continues, *padded).flat], (len(forward), width), all_of(checks)


def trace_process(process: Process) -> tuple[Traced, list[TensorVariable]]:
    """The process's structure, and the tensor that fills each of its slots."""
    lowering, terms = _Lowering(), process._terms
    steps, shapes, checks = zip(*(lowering.term(term) for term in terms), strict=True)
    kinds = [slot.kind for slot in lowering.slots]
    space = StateSpace(
        Program.record([all_of(checks), *(value for step in steps for value in step)]),
        shapes,
        shared=kinds.count(SHARED),
        grouped=kinds.count(GROUPED),
        features=len(lowering.features),
    )
    traced = Traced(
        space,
        tuple(lowering.slots),
        tuple(term.name for term in terms),
        any(
            isinstance(t, CustomProcess) or not type(t).__module__.startswith(_OURS) for t in terms
        ),
        tuple(
            h for h, term in zip(space.heads, terms, strict=True) if isinstance(term, CustomProcess)
        ),
        (lowering.x_from, lowering.x, *lowering.stand_ins),
        tuple(lowering.features),
    )
    return traced, lowering.values
