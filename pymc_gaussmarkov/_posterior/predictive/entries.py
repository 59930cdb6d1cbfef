"""A free variable with an entry for each group or row, once the model has other groups or rows."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pymc.pytensorf import find_rng_nodes, reseed_rngs
from pytensor.graph import Apply, Op
from pytensor.tensor import TensorVariable

from pymc_gaussmarkov._posterior.predictive.labels import Coordinates
from pymc_gaussmarkov._support.compat import interpret
from pymc_gaussmarkov._support.pymc_internals import run_in_python_under_numba


class PresentEntries(Op):
    """Gives a variable's fitted draw where it has one, and a draw from its prior elsewhere.

    The inputs are floats whose bits are a seed, whether the rows are as they were fitted, the
    present shape, the fitted draw, and the values of ``parents``. The prior is drawn only when an
    entry is new, since many priors cannot be drawn, or are slow to compile.
    """

    def __init__(
        self,
        name: str,
        prior: TensorVariable,
        parents: Sequence[TensorVariable],
        dims: Sequence[str | None],
        of_rows: Sequence[bool],
        joint_axes: int,
        coordinates: Coordinates,
    ) -> None:
        self.name, self.prior, self.parents = name, prior, list(parents)
        self.dims, self.of_rows, self.joint_axes = dims, of_rows, joint_axes
        self.coordinates = coordinates
        self._function: Any = None

    def make_node(self, *inputs: TensorVariable) -> Apply:
        output = pt.tensor(dtype=self.prior.dtype, shape=self.prior.type.shape)
        return Apply(self, [pt.as_tensor(value) for value in inputs], [output])

    def infer_shape(self, *args: Any) -> list[Any]:
        shape = args[-2].inputs[2]
        return [tuple(shape[axis] for axis in range(len(self.dims)))]

    def perform(self, node: Apply, inputs: Sequence[np.ndarray], output_storage: list) -> None:
        seed, has_same_rows, shape, values, *parents = inputs
        is_new = np.zeros(shape, dtype=bool)
        for axis, (dim, length) in enumerate(zip(self.dims, shape, strict=True)):
            if self.of_rows[axis]:
                is_kept = has_same_rows and length == values.shape[axis]
                sources = np.arange(length) if is_kept else np.full(length, -1)
            else:
                sources = self.coordinates.sources(dim, values.shape[axis], length)
            if np.any(sources < 0) and axis >= len(shape) - self.joint_axes:
                raise ValueError(
                    f"{self.name!r} needs new entries along {dim or f'its axis {axis}'!r}, but its "
                    "prior ties those to the fitted ones; give it independent entries, or fit the "
                    "model with the new ones in it"
                )
            values = values.take(sources, axis)
            np.moveaxis(is_new, axis, 0)[sources < 0] = True
        if is_new.any():
            values = np.where(is_new, self._from_prior(seed, parents), values)
        output_storage[0][0] = np.ascontiguousarray(values, self.prior.dtype)

    def _from_prior(self, seed: np.ndarray, parents: Sequence[np.ndarray]) -> np.ndarray:
        if self._function is None:
            self._function = interpret(self.parents, [self.prior]), find_rng_nodes([self.prior])
        function, generators = self._function
        reseed_rngs(generators, np.array(seed).view(np.uint64).tolist())
        try:
            return np.asarray(function(*parents)[0])
        except NotImplementedError as error:
            raise ValueError(
                f"{self.name!r} needs new entries, and its prior cannot be drawn from; give it a "
                "proper prior"
            ) from error


run_in_python_under_numba(PresentEntries)
