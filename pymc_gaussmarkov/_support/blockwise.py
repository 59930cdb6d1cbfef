"""PyTensor expressions, evaluated with NumPy for a block of draws at once."""

from __future__ import annotations

import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.graph import Apply, vectorize_graph
from pytensor.graph.traversal import toposort
from pytensor.tensor import TensorVariable
from pytensor.tensor.basic import MakeVector

from pymc_gaussmarkov._support.compat import interpret
from pymc_gaussmarkov._support.graphs import has_varying_shapes

_BUILDING = threading.RLock()  # PyTensor's graphs are not safe to build on several threads


class Blockwise:
    """Evaluates ``outputs`` for ``inputs`` that have a leading axis of draws, and ``fixed`` ones
    that do not.

    It compiles nothing and can be pickled. What PyTensor cannot vectorise, such as a sparse
    product or a shape that depends on the draw, it evaluates draw by draw.
    """

    def __init__(
        self,
        inputs: Sequence[TensorVariable],
        outputs: Sequence[TensorVariable],
        fixed: Sequence[TensorVariable] = (),
    ) -> None:
        self.inputs, self.outputs, self.fixed = list(inputs), list(outputs), list(fixed)
        self._is_together = True
        # By whether it is vectorised. A PyTensor function serves one thread at a time.
        self._idle: dict[bool, list[Any]] = {True: [], False: []}

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_idle": {True: [], False: []}}

    def __call__(
        self, blocks: Sequence[np.ndarray], fixed: Sequence[np.ndarray] = ()
    ) -> list[np.ndarray]:
        """Return the outputs, each with a leading axis of draws, which has length 1 if it depends
        on none.
        """
        count = max(map(len, blocks), default=1)
        blocks = [
            np.require(np.broadcast_to(block, (count, *block.shape[1:])), i.dtype, ["A", "E"])
            for block, i in zip(blocks, self.inputs, strict=True)
        ]
        if self._is_together:
            # If the fault is the expression's own, it comes again below.
            with suppress(Exception), self._function(together=True) as function:
                return function(*blocks, *fixed)
        with self._function(together=False) as function:
            draws = [function(*(block[i] for block in blocks), *fixed) for i in range(count)]
        self._is_together = False
        return [np.stack(values) for values in zip(*draws, strict=True)]

    @contextmanager
    def _function(self, *, together: bool) -> Iterator[Callable[..., list[np.ndarray]]]:
        with _BUILDING:
            if idle := self._idle[together]:
                function = idle.pop()
            elif together:
                function = self._vectorised()
            else:
                function = interpret([*self.inputs, *self.fixed], self.outputs)
        try:
            with np.errstate(all="ignore"):
                yield function
        finally:
            idle.append(function)

    def _vectorised(self) -> Any:
        if has_varying_shapes(self.outputs, self.inputs):
            raise NotImplementedError
        many = [pt.tensor(dtype=one.dtype, shape=(None, *one.type.shape)) for one in self.inputs]
        swaps = dict(zip(self.inputs, many, strict=True))
        outputs = _rebuilt(self.outputs, self.inputs, _stacked_alike)
        outputs = _rebuilt(
            vectorize_graph(outputs, swaps) if swaps else outputs, many, _by_whole_arrays
        )
        pairs = zip(self.outputs, outputs, strict=True)
        return interpret(
            [*many, *self.fixed], [b if b.ndim > a.ndim else b[None] for a, b in pairs]
        )


def _rebuilt(
    outputs: Sequence[TensorVariable],
    inputs: Sequence[TensorVariable],
    rule: Callable[[Apply, list[bool]], list[TensorVariable]],
) -> list[TensorVariable]:
    """Return the expressions with a rule applied to each node that reads the inputs.

    The rule is told which of the node's own inputs do.
    """
    reached = {value: value for value in inputs}
    for node in toposort(outputs, blockers=inputs):
        if any(varying := [value in reached for value in node.inputs]):
            copy = node.clone_with_new_inputs([reached.get(value, value) for value in node.inputs])
            reached.update(zip(node.outputs, rule(copy, varying), strict=True))
    return [reached.get(value, value) for value in outputs]


def _stacked_alike(node: Apply, varying: list[bool]) -> list[TensorVariable]:
    """Have all the scalars of a stack vary, or ``vectorize_graph`` would broadcast every pair."""
    if not isinstance(node.op, MakeVector) or all(varying):
        return node.outputs
    zero = pt.zeros_like(node.inputs[varying.index(True)])
    return [
        node.op(
            *(v if varies else v + zero for v, varies in zip(node.inputs, varying, strict=True))
        )
    ]


def _by_whole_arrays(node: Apply, _: list[bool]) -> list[TensorVariable]:
    """Spell out the common functions that NumPy lacks, and would take an element at a time."""
    first, last = node.inputs[0], node.inputs[-1]
    if node.op == pt.softplus:
        return [pt.maximum(first, 0) + pt.log1p(pt.exp(-abs(first)))]
    return [pt.switch(first < first, last, last)] if node.op == pt.second else node.outputs
