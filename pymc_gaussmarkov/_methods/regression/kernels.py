"""The regression as machine code."""

from __future__ import annotations

from functools import cache
from typing import Any

import numpy as np

from pymc_gaussmarkov._methods.regression.native import passes
from pymc_gaussmarkov._methods.regression.native.past import add_to_prior, regress_on_the_past
from pymc_gaussmarkov._methods.regression.native.responses import responses
from pymc_gaussmarkov._methods.regression.native.unpadded import linear_algebra
from pymc_gaussmarkov._support.native import (
    TINY_STEP,
    array_types,
    cache_key,
    compile_kernel,
    source_digest,
)

SOURCES = source_digest(__name__)
REALS = 5  # the first arguments of the log density, which gives an adjoint for each

# Each kernel, with the dims of its real arguments and then of its integer ones.
_KERNELS: dict[str, tuple[Any, tuple[int, ...], tuple[int, ...]]] = {
    "log_density": (passes.log_density, (2,) * REALS, (2, 2, 1)),
    "information": (passes.information, (2, 2, 2), (2, 1, 1)),
    "add_to_prior": (add_to_prior, (2,), ()),
    "responses": (responses, (2,) * 6, (2, 2, 2, 1)),
    "linear_algebra": (linear_algebra, (2, 2), (1,)),
    "past": (regress_on_the_past, (2, 1, 2), (1, 1)),
}


@cache
def compiled(name: str, dtype: type = float) -> Any:
    # Once glibc has seen so large a block freed, it keeps twice as much between calls. Otherwise a
    # gradient spends a tenth of its time having the system clear the pages that it gave back.
    np.empty(4_000_000)
    function, reals, integers = _KERNELS[name]
    signature = array_types(dtype, reals, integers)
    return compile_kernel(function, signature, cache_key(SOURCES, name, dtype))


def run(name: str, *arrays: Any, dtype: type = float) -> Any:
    """On arrays of any layout."""
    return compiled(name, dtype)(*map(np.ascontiguousarray, arrays))


def tangents(*arrays: Any) -> list[np.ndarray]:
    """How the adjoints change along directions, one for each real argument, which come first.

    The kernel runs on complex numbers whose imaginary parts are a tiny step in those directions.
    """
    ways, reals, integers = arrays[:REALS], arrays[REALS : 2 * REALS], arrays[2 * REALS :]
    # Columns that do not vary have an empty adjoint, and so an empty direction.
    moved = [a + 1j * TINY_STEP * w if w.size else a + 0j for a, w in zip(reals, ways, strict=True)]
    return [
        bar.imag / TINY_STEP for bar in run("log_density", *moved, *integers, dtype=complex)[1:]
    ]
