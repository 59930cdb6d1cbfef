"""The loops as machine code."""

from __future__ import annotations

from functools import cache
from typing import Any, NamedTuple

import numpy as np

from pymc_gaussmarkov._methods.looped import passes, simulation, steering
from pymc_gaussmarkov._methods.looped.vectors import LANES
from pymc_gaussmarkov._support.native import array_types, cache_key, compile_kernel, source_digest

LOOPS = source_digest(__name__)
FILTER, STEERING, SIMULATE = "filter", "steering", "simulate"
DIFFERENTIABLE = 4  # the first arguments, which get an adjoint each

# Each kernel, with the dims of its real arguments and then of its integer ones.
_PASSES = (1, 3, 2, 3, 3, 3, 2), (2, 2, 2, 1, 1)
_KERNELS: dict[str, tuple[Any, tuple[int, ...], tuple[int, ...]]] = {
    FILTER: (passes.run, *_PASSES),
    STEERING: (steering.run, *_PASSES),
    SIMULATE: (simulation.simulate, (3, 3), (2, 2)),
}


class Arguments(NamedTuple):
    """Those of ``passes.run`` but the last, as arrays or tensors. By default they are empty."""

    parameters: Any = np.zeros(0)
    varying: Any = np.zeros((1, 0, 0))
    xs: Any = np.zeros((0, 0))
    data: Any = None
    seed: Any = np.zeros((1, 0, 0))
    tape: Any = np.zeros((0, 0, 0))
    fixed: Any = np.zeros((0, 0))
    plan: Any = None
    places: Any = None
    series: Any = None
    lengths: Any = np.zeros(0, dtype=np.int64)


def key(routine: str, dtype: type = float) -> str:
    return cache_key(LOOPS, LANES, routine, dtype)


@cache
def compiled(routine: str, dtype: type = float) -> Any:
    function, reals, integers = _KERNELS[routine]
    signature = array_types(dtype, reals, integers)
    return compile_kernel(function, signature, key(routine, dtype))


def run(routine: str, *arrays: Any, dtype: type = float) -> Any:
    """On arrays of any layout."""
    reals = len(_KERNELS[routine][1])
    kinds = (dtype if i < reals else np.int64 for i in range(len(arrays)))
    function = compiled(routine) if dtype is float else compiled(routine, dtype)
    return function(*map(np.ascontiguousarray, arrays, kinds))
