"""Discrete time: from a single step's transition to that of any whole number of steps."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pytensor.scalar as ps
import pytensor.tensor as pt
from pytensor.graph import Constant, Variable, ancestors
from pytensor.tensor import TensorVariable

from pymc_gaussmarkov._kernels.compiling import ADJOINTS, ROWS, TOTAL
from pymc_gaussmarkov._kernels.gaps import transitions
from pymc_gaussmarkov._support.graphs import Values, as_plain_tensor, current_value, substitute
from pymc_gaussmarkov._support.kernel_op import AdjointOp, Shape

if TYPE_CHECKING:
    from jax import Array

    from pymc_gaussmarkov._processes.lags import Lags

NO_SEED = np.zeros((0, 0))
ONLY_TWO_DERIVATIVES = (
    "an ARMA, an ARIMA, a VAR, a LinearSDE or a subclass in discrete time has only a gradient and "
    "that one's derivatives; for a Hessian use jax.hessian"
)


class TableOp(AdjointOp):
    """An Op that gives a table of transitions with so many ``entries``, or else its adjoints.

    The differentiable inputs are followed by the seed, and then by the rows' two lines of x.
    """

    __props__ = ("entries", "asked")

    def __init__(self, entries: int) -> None:
        self.entries, self.asked = entries, ROWS

    def result_shape(self, shapes: Sequence[Shape]) -> Shape:
        return self.entries, shapes[self.differentiable + 1][1]

    def infer_shape(self, *args: Any) -> list[Shape]:
        shapes = args[-1]
        table = (0, 0) if self.asked & ADJOINTS else self.result_shape(shapes)
        return [table, *shapes[: self.differentiable]]

    def tangents(
        self, ways: Sequence[np.ndarray], arrays: Sequence[np.ndarray]
    ) -> list[np.ndarray]:
        """Run the kernel twice, since it gives either the table or the adjoints."""
        count = self.differentiable
        table, *_ = self.kernel.tangents(ways, [*arrays[:count], NO_SEED, *arrays[count + 1 :]])
        return [table, *self.kernel.tangents(ways, arrays)[1:]]

    def traced(self, *arrays: Array) -> Array:
        raise NotImplementedError(ONLY_TWO_DERIVATIVES)


class DensityOp(AdjointOp):
    """An Op that gives a whole log density in discrete time, with its adjoints."""

    __props__ = ("asked",)

    def __init__(self) -> None:
        self.asked = TOTAL | ADJOINTS

    @property
    def control(self) -> tuple[int, ...]:
        return (self.asked,)

    def result_shape(self, shapes: Sequence[Shape]) -> Shape:
        return (1,)

    def traced(self, *arrays: Array) -> Array:
        raise NotImplementedError(ONLY_TWO_DERIVATIVES)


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
        rest = np.array([self.step]), series, np.array([self.size, self.entries, self.is_arma])
        if isinstance(a, Variable):
            is_fixed = not any(isinstance(v, Variable) for v in (x_previous, x))
            xs = (np if is_fixed else pt).stack([x_previous, x])
            return Gaps(self.entries)(a, b, NO_SEED, xs, *rest)[0][None]
        xs, draws = np.stack([x_previous, x]), range(max(len(a), len(b)))
        return np.stack(
            [transitions(a[i % len(a)], b[i % len(b)], NO_SEED, xs, *rest)[0] for i in draws]
        )


class Discrete(NamedTuple):
    stepping: Stepping
    a: TensorVariable
    b: TensorVariable
    reads_x: bool = False  # then its transition may hold in continuous time too
    lags: Lags | None = None  # of an ARIMA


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


def from_single_step(transition: Callable[..., Any], step: float) -> Discrete | None:
    """Return the process in discrete time that has this transition.

    It is None if the transition changes with x, or nothing moves.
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
        return None
    a, q = current_value(A), current_value(Q)
    if a is not None and q is not None and not q.any() and np.all(a == np.eye(a.shape[1])):
        return None
    by_group = (A.type.shape[0], Q.type.shape[0]) != (1, 1)
    return Discrete(Stepping(step, A.type.shape[1], False, by_group), A, Q, bool(swaps))
