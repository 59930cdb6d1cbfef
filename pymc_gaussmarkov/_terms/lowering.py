"""From PyTensor expressions to symbolic scalars.

Arithmetic that the kernels know moves into them. The rest stays with PyTensor and becomes an
input: a parameter if it does not depend on x, and a feature, with one value per row, if it does.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import partial, reduce
from typing import Any

import numpy as np
import pytensor.scalar as ps
import pytensor.tensor as pt
from pytensor.graph import Constant, ancestors, graph_replace
from pytensor.tensor import TensorVariable
from pytensor.tensor.elemwise import DimShuffle, Elemwise

from pymc_gaussmarkov._processes.base import Rule
from pymc_gaussmarkov._support.graphs import (
    as_plain_tensor,
    has_varying_shapes,
    rewritten,
    stabilised,
    substitute,
    transcendental_ops,
)
from pymc_gaussmarkov._sweeps import expr
from pymc_gaussmarkov._sweeps.expr import Scalar, apply, at_most, less, where
from pymc_gaussmarkov._sweeps.sweep import UNIFORM
from pymc_gaussmarkov._terms.state_space import FEATURES, GROUPED
from pymc_gaussmarkov._terms.terms import WHOLE, Features, Slot

_SAME_NAME = ("sub", "neg", "abs", "sqrt", "exp", "expm1", "log", "sin", "cos", "lt", "le", "eq")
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
    **{getattr(ps, name): partial(apply, name) for name in _SAME_NAME},
}


class Lowering:
    """Turns the expressions of one term into symbolic scalars, and collects the inputs that this
    takes.
    """

    def __init__(self, first_position: int) -> None:
        self.x_from, self.x = pt.dscalar("x_from"), pt.dscalar("x")
        self.done: dict[Any, Scalar] = {
            self.x_from: expr.symbol("x_from"),
            self.x: expr.symbol("x"),
        }
        self.varying: dict[Any, bool] = {self.x_from: True, self.x: True}
        self.declared: set[Any] = set()
        self.first_position = first_position
        self.slots: list[Slot] = []
        self.values: list[TensorVariable] = []
        self.stand_ins: list[TensorVariable] = []
        self.per_row: list[TensorVariable] = []
        self.owner, self.user_defined = "", False

    @property
    def features(self) -> Features:
        return Features(self.x_from, self.x, tuple(self.stand_ins), tuple(self.per_row))

    def declare(
        self,
        name: str,
        value: TensorVariable,
        rule: Rule | None,
        copies: TensorVariable | None = None,
        *,
        of_season: bool = False,
    ) -> None:
        """Make ``value`` a parameter. With ``copies``, it stands for one entry of that tensor."""
        self.declared.add(value)
        self.done[value] = self._parameter(value if copies is None else copies[0])
        self.slots[-1] = self.slots[-1]._replace(
            name=name, rule=rule, per_copy=copies is not None, of_season=of_season
        )
        if copies is not None:
            self.values[-1] = copies

    def keep(self, *tensors: TensorVariable) -> None:
        """Make these the last inputs. Their first axis has the groups, unless its length is 1."""
        for tensor in (tensor for tensor in tensors if tensor.type.shape[0] != 1):
            self._add_slot(tensor[:, 0, 0], GROUPED)  # for its length alone
        for tensor in tensors:
            self._add_slot(tensor, WHOLE)
            by_group = tensor.type.shape[0] != 1
            self.slots[-1] = self.slots[-1]._replace(has_groups=by_group, group_axis=0)

    def __call__(self, value: TensorVariable | float) -> Scalar:
        if isinstance(value, int | float):
            return float(value)
        value = pt.as_tensor(as_plain_tensor(value) if hasattr(value, "owner") else value)
        return self._scalar(self._stable(value) if self.user_defined else value)

    def _stable(self, value: TensorVariable) -> TensorVariable:
        """Return PyTensor's own form of a formula such as ``1 / (1 + exp(-z))``.

        Plain sums stay as they were written, since their order may guard against rounding.
        """
        if not self._is_ours(value) or value in self.done:
            return value
        inside, waiting = set(), [value]
        while waiting:
            if (node := waiting.pop()) not in inside and self._is_formula(node):
                inside.add(node)
                waiting += node.owner.inputs
        edge = {i for node in inside for i in node.owner.inputs} - inside
        opaque = {
            node: node.type()
            for node in edge
            if node in self.declared or not all(_is_fixed(i) for i in ancestors([node]))
        }
        alone = graph_replace(value, opaque)
        if not transcendental_ops([alone]):
            return value
        (alone,) = rewritten([alone], "merge")
        sums = {node: node.type() for node in ancestors([alone]) if _is_plain_sum(node)}
        (stable,) = stabilised(substitute([alone], sums, ()))
        for swaps in (sums, opaque):
            (stable,) = substitute([stable], {new: old for old, new in swaps.items()}, ())
        return stable

    def _is_formula(self, node: TensorVariable) -> bool:
        """Return whether a node may be rewritten with the formula around it.

        A part without x may be half of a pattern, but one with a name may be replaced by ``pm.do``.
        """
        if node.owner is None or node in self.declared:
            return False
        return self._is_ours(node) or (isinstance(node.owner.op, Elemwise) and node.name is None)

    def _is_ours(self, value: TensorVariable) -> bool:
        return self._varies(value) or not self.declared.isdisjoint(ancestors([value]))

    def _scalar(self, value: TensorVariable) -> Scalar:
        if value not in self.done:
            self.done[value] = self._lower(value)
        return self.done[value]

    def _lower(self, value: TensorVariable) -> Scalar:
        if isinstance(value, Constant) and value.data.size == 1 and value.ndim <= 1:
            return float(value.data.item())
        op = value.owner.op if value.owner else None
        if isinstance(op, DimShuffle) and value.owner.inputs[0].ndim == 0:
            return self._scalar(value.owner.inputs[0])
        if (
            self._is_ours(value)
            and isinstance(op, Elemwise)
            and value.ndim <= 1
            and value.dtype in ("float64", "bool")
        ):
            inputs = value.owner.inputs
            if op.scalar_op == ps.switch and self.user_defined:
                return expr.switch(*map(self._scalar, inputs))
            if op.scalar_op in _OPERATIONS:
                result = _OPERATIONS[op.scalar_op](*map(self._scalar, inputs))
                # In PyTensor, as in NumPy, True + True is True.
                is_either = value.dtype == "bool" and op.scalar_op == ps.add
                return less(0.0, result) if is_either else result
            if op.scalar_op == ps.pow and (power := self._scalar(inputs[1])) in (2.0, 3.0, 4.0):
                return reduce(partial(apply, "mul"), [self._scalar(inputs[0])] * int(power))
        if not self._varies(value):
            return self._parameter(pt.cast(value, "float64"))
        self.per_row.append(pt.cast(self._for_one_row(value), "float64"))
        if has_varying_shapes(self.per_row[-1:], [self.x_from, self.x]):
            raise ValueError(
                f"a function of {self.owner} makes an array whose size depends on x, as "
                "v[v < x] does; keep its size, as in pt.switch(v < x, v, 0)"
            )
        return expr.symbol((FEATURES, len(self.per_row) - 1))

    def _varies(self, value: TensorVariable) -> bool:
        """Return whether the value depends on x."""
        if value not in self.varying:
            self.varying[value] = any(
                self.varying.get(node) for node in ancestors([value], self.varying)
            )
        return self.varying[value]

    def _parameter(self, value: TensorVariable) -> Scalar:
        if value.ndim > 1:
            raise self._not_elementwise(value)
        kind = GROUPED if value.ndim else UNIFORM
        column = sum(slot.kind == kind for slot in self.slots)
        self._add_slot(value, kind)
        return expr.symbol((kind, column))

    def _add_slot(self, value: TensorVariable, kind: str) -> TensorVariable:
        self.slots.append(Slot("", self.owner, kind, self.first_position + len(self.slots)))
        self.values.append(value)
        self.stand_ins.append(value.type() if kind == WHOLE else pt.dscalar())
        return self.stand_ins[-1]

    def _for_one_row(self, value: TensorVariable) -> TensorVariable:
        """Return the expression as a scalar function of x and of stand-ins for all else."""
        if value.ndim == 0:
            graph = [value, *(node for node in ancestors([value]) if self._varies(node))]
            edge = [
                i for node in graph if self._varies(node) and node.owner for i in node.owner.inputs
            ]
            stand_ins = {
                node: self._add_slot(node, WHOLE)
                for node in dict.fromkeys([value, *edge])
                if isinstance(node, TensorVariable)
                and (node in self.declared or not isinstance(node, Constant))
                and not self._varies(node)
            }
            return stand_ins[value] if value in stand_ins else graph_replace(value, stand_ins)
        op = value.owner.op if value.owner else None
        if isinstance(op, DimShuffle) and value.owner.inputs[0].ndim == 0:
            return self._for_one_row(value.owner.inputs[0])
        if isinstance(value, Constant) and value.type.shape == (1,) and value not in self.declared:
            return pt.constant(value.data[0])
        if value.ndim == 1 and not self._varies(value):
            return self._add_slot(pt.cast(value, "float64"), GROUPED)
        if value.ndim == 1 and isinstance(op, Elemwise):
            return op(*map(self._for_one_row, value.owner.inputs))
        raise self._not_elementwise(value)

    def _not_elementwise(self, value: TensorVariable) -> Exception:
        return ValueError(
            f"a function of {self.owner} gives shape {value.type.shape} for a single x; "
            "write it elementwise, and a matrix as a list of rows"
        )


def _is_fixed(node: TensorVariable) -> bool:
    return node.owner is not None or isinstance(node, Constant)


def _is_plain_sum(node: TensorVariable) -> bool:
    """Return whether a node is a sum of arithmetic alone, without the 1 that the stable form of
    log(1 + z) looks for.
    """
    if not node.owner or getattr(node.owner.op, "scalar_op", None) not in (ps.add, ps.sub):
        return False
    ones = (v for v in ancestors([node]) if isinstance(v, Constant) and np.all(abs(v.data) == 1))
    return not transcendental_ops([node]) and next(ones, None) is None
