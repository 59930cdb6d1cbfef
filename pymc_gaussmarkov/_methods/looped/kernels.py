"""The loops as machine code."""

from __future__ import annotations

from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np

from pymc_gaussmarkov._methods.looped import passes, steering
from pymc_gaussmarkov._support.native import array_type, cache_key, compile_kernel, source_digest

LOOPS = source_digest(__name__)
FILTER, STEERING = "filter", "steering"
FORWARD, BACKWARD, SIMULATE = "forward", "backward", "simulate"
NOT_WARY = np.zeros(1, dtype=np.int64)

# The dims of the real arguments, and then of the integer ones.
_DIMS = {FORWARD: ((3, 3), (2, 2, 1)), BACKWARD: ((3, 3, 4, 3), (2, 2)), SIMULATE: ((3, 3), (2, 2))}
_STEP = 1e-100


@cache
def compiled(routine: str, direction: str, dtype: type = float) -> Any:
    reals, integers = _DIMS[direction]
    signature = [array_type(dtype, ndim) for ndim in reals]
    signature += [array_type(np.int64, ndim) for ndim in integers]
    function = getattr(passes if routine == FILTER else steering, direction)
    return compile_kernel(function, signature, cache_key(LOOPS, routine, direction, dtype))


def kernel(routine: str, direction: str, dtype: type = float) -> Callable[..., Any]:
    """It takes arrays of any layout."""
    return lambda *arrays: compiled(routine, direction, dtype)(*map(np.ascontiguousarray, arrays))


def tangents(routine: str, *arrays: np.ndarray) -> list[np.ndarray]:
    """How the two adjoints and the result change as the table and the data move along directions.

    The loops run on complex numbers whose imaginary parts are a tiny step in those directions.
    Nothing is subtracted, so these derivatives are exact to rounding.
    """
    table, data, seed, table_way, data_way, plan, places = arrays
    table, data = table + 1j * _STEP * table_way, data + 1j * _STEP * data_way
    result, tape = kernel(routine, FORWARD, complex)(table, data, plan, places, NOT_WARY)
    adjoints = kernel(routine, BACKWARD, complex)(table, data, tape, seed + 0j, plan, places)
    return [value.imag / _STEP for value in (*adjoints, result)]
