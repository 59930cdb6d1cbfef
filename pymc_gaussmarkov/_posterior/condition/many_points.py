"""A log density at many points at once, on every core.

The points are cut into blocks by their number alone, so the results do not depend on the cores.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np
import pymc as pm
from pytensor.graph import ancestors
from pytensor.tensor import TensorConstant, TensorVariable

from pymc_gaussmarkov._posterior.condition.resources import thread_count
from pymc_gaussmarkov._support.blockwise import Blockwise
from pymc_gaussmarkov._support.compat import has_python_loops, rewritten_as_by_pymc
from pymc_gaussmarkov._support.graphs import is_data
from pymc_gaussmarkov._support.kernel_op import with_large_constants_shared

# A block costs about a millisecond of Python, and its arrays of points × rows should stay cached.
_MOST_POINTS, _MOST_NUMBERS = 128, 2**17
_UNEVEN = 8  # fewer points than a block's over this are not worth a second thread
_FAULTS = (ArithmeticError, ValueError)  # as a factorisation may raise, far from the mode


class ManyPoints:
    """Evaluates a log density for inputs with a leading axis of points, and gives −inf for NaN.

    NumPy takes the graph around the kernels a block at a time, so nothing is compiled for it. A
    graph that would loop in Python, or that has ``options`` for ``pm.compile``, is compiled.
    """

    def __init__(
        self,
        inputs: Sequence[TensorVariable],
        logp: TensorVariable,
        options: Mapping[str, Any] | None = None,
    ) -> None:
        self._block: Callable[[Sequence[np.ndarray]], np.ndarray]
        same_inputs, outputs = rewritten_as_by_pymc(inputs, [logp])
        given = list(ancestors(outputs))
        arrays = [v.get_value(borrow=True) for v in given if is_data(v)]
        arrays += [v.data for v in given if isinstance(v, TensorConstant)]
        rows = max([1, *(length for array in arrays for length in array.shape[:2])])
        self._step = int(np.clip(_MOST_NUMBERS // rows, 1, _MOST_POINTS))
        if options or has_python_loops(outputs):
            shared = with_large_constants_shared(logp)
            function = pm.compile(list(inputs), shared, on_unused_input="ignore", **options or {})
            function.trust_input = True
            self._threads, self._block = 1, lambda block: _in_turn(function, block)
        else:
            blockwise = Blockwise(same_inputs, outputs)
            self._threads, self._block = thread_count(), lambda block: blockwise(block)[0]

    def check(self, arrays: Sequence[np.ndarray]) -> None:
        """Evaluate the first point, so that a fault of the model's own is raised."""
        self._block([values[:1] for values in arrays])

    def _or_impossible(self, block: Sequence[np.ndarray]) -> np.ndarray:
        count = len(block[0])
        try:
            return np.broadcast_to(self._block(block), count)
        except _FAULTS:
            if count == 1:
                return np.full(1, -np.inf)
        return np.concatenate([self._or_impossible([v[[i]] for v in block]) for i in range(count)])

    def __call__(
        self, arrays: Sequence[np.ndarray], advance: Callable[[int], None] = lambda _: None
    ) -> np.ndarray:
        """Return the log density at each point. ``advance`` is told of each block's number."""
        count, found = len(arrays[0]), [np.empty(0)]
        # An even number of equal blocks keeps two cores busy to the end.
        parts = 2 * -(-count // (2 * self._step)) if count > 1 + self._step // _UNEVEN else 1
        pieces = zip(*(np.array_split(values, parts) for values in arrays), strict=True)
        blocks = [block for block in pieces if len(block[0])]
        pool = ThreadPoolExecutor(self._threads)
        try:
            each = pool.map if min(self._threads, len(blocks)) > 1 else map
            for values in each(self._or_impossible, blocks):
                found.append(values)
                advance(len(values))
        finally:
            pool.shutdown(cancel_futures=True)
        return np.where(np.isfinite(result := np.concatenate(found)), result, -np.inf)


def _in_turn(function: Callable[..., Any], block: Sequence[np.ndarray]) -> np.ndarray:
    points = zip(*block, strict=True)
    return np.array([float(function(*map(np.array, point))) for point in points])
