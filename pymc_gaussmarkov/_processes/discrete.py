"""Discrete time: from a single step's transition to that of any whole number of steps."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import pytensor.scalar as ps
import pytensor.tensor as pt
from pytensor.graph import Constant, Variable, ancestors
from pytensor.tensor import TensorVariable

from pymc_gaussmarkov._kernels.gaps import transitions
from pymc_gaussmarkov._processes.tabled import Clock, Tabled, TableOp
from pymc_gaussmarkov._support.graphs import Values, as_plain_tensor, current_value, substitute


class Gaps(TableOp):
    """The Op that gives each row's transition over its whole gap."""

    __props__ = TableOp.__props__
    kernel, differentiable = transitions, 2


class Stepping(NamedTuple):
    """How a term in discrete time moves.

    The tensors a and b that go with it are those of ``gaps.transitions``.
    """

    step: float
    size: int
    is_arma: bool
    by_group: bool

    @property
    def entries(self) -> int:
        d = self.size
        return d * d + (d * (d + 3) // 2 if self.is_arma else d * d)

    def table(self, a: Values, b: Values, x_previous: Values, x: Values, series: Values) -> Values:
        """Return the transitions, ``(draws or 1, entries, rows)``, from tensors or arrays.

        They are NaN between the steps.
        """
        series = series if self.by_group else np.zeros(0, np.int64)
        sizes = np.array([self.size, self.entries, self.is_arma])
        return Gaps(self.entries).table([a, b], x_previous, x, np.array([self.step]), series, sizes)


class Discrete(NamedTuple):
    stepping: Stepping
    a: TensorVariable
    b: TensorVariable
    tabled: Tabled | None = None  # if it takes one step a row, where that is quicker

    @property
    def clock(self) -> Clock | None:
        return self.tabled.clock if self.tabled else Clock(self.stepping.step)


def fixed_step(value: Any) -> float | None:
    is_fixed = isinstance(value, Constant) and value.ndim == 0 and value.data > 0
    return float(value.data) if is_fixed else None


def _stacked(rows: Sequence[Sequence[Any]]) -> TensorVariable:
    plain = (
        as_plain_tensor(v) if isinstance(v, Variable) else np.asarray(v, float)
        for r in rows
        for v in r
    )
    entries = pt.broadcast_arrays(*(pt.cast(v, "float64") for v in plain))
    stack, shape = pt.atleast_2d(pt.stack(entries, axis=-1)), (len(rows), len(rows))
    groups = stack.type.shape[0]
    return pt.specify_shape(stack.reshape((groups or stack.shape[0], *shape)), (groups, *shape))


def from_single_step(transition: Callable[..., Any], step: float, label: str) -> Discrete | None:
    """Return the process in discrete time that has this transition.

    It is None if nothing moves.
    """
    x, x_next = pt.dscalars("x", "x_next")
    matrices, swaps = [_stacked(rows) for rows in transition(x, x_next)], {}
    for node in ancestors(matrices):
        if node.owner and getattr(node.owner.op, "scalar_op", None) == ps.sub:
            for ends, value in (([x_next, x], step), ([x, x_next], -step)):
                if node.owner.inputs == ends:
                    swaps[node] = pt.constant(value, dtype="float64")
    A, Q = substitute(matrices, swaps, ())
    if {x, x_next} & set(ancestors([A, Q])):
        raise ValueError(
            f"{label} has a fixed number as its parameter step, and so is in discrete time, but "
            "its transition changes with x; make it the same at every x, or rename the parameter"
        )
    a, q = current_value(A), current_value(Q)
    if a is not None and q is not None and not q.any() and np.all(a == np.eye(a.shape[1])):
        return None
    by_group = (A.type.shape[0], Q.type.shape[0]) != (1, 1)
    return Discrete(Stepping(step, A.type.shape[1], False, by_group), A, Q)
