"""PyTensor expressions, evaluated with NumPy for a block of draws at once."""

from __future__ import annotations

import threading
from collections.abc import Sequence
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.graph import vectorize_graph
from pytensor.tensor import TensorVariable

from pymc_gaussmarkov._support.compat import interpret
from pymc_gaussmarkov._support.graphs import has_varying_shapes

_EVALUATING = threading.RLock()  # a PyTensor function serves one caller at a time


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
        self._together: Any = None
        self._apart: Any = None

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_together": None, "_apart": None}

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
        with _EVALUATING, np.errstate(all="ignore"):
            if self._apart is None:
                try:
                    self._together = self._together or self._vectorised()
                    return self._together(*blocks, *fixed)
                except Exception:  # if the fault is the expression's own, it comes again below
                    self._apart = interpret([*self.inputs, *self.fixed], self.outputs)
            draws = [self._apart(*(block[i] for block in blocks), *fixed) for i in range(count)]
        return [np.stack(values) for values in zip(*draws, strict=True)]

    def _vectorised(self) -> Any:
        if has_varying_shapes(self.outputs, self.inputs):
            raise NotImplementedError
        many = [pt.tensor(dtype=one.dtype, shape=(None, *one.type.shape)) for one in self.inputs]
        swaps = dict(zip(self.inputs, many, strict=True))
        outputs = vectorize_graph(self.outputs, swaps) if swaps else self.outputs
        pairs = zip(self.outputs, outputs, strict=True)
        return interpret(
            [*many, *self.fixed], [b if b.ndim > a.ndim else b[None] for a, b in pairs]
        )
