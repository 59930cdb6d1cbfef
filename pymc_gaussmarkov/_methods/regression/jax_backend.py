"""The regression under JAX: the same kernel, as a foreign function.

Its quick and careful ways are chosen as it runs, and have arrays of other sizes, so they cannot be
traced. On a CPU, XLA calls the machine code itself. Another device calls it through the host.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import cache, partial
from typing import Any

import numpy as np

from pymc_gaussmarkov._methods.regression import kernels
from pymc_gaussmarkov._methods.regression.kernels import REALS
from pymc_gaussmarkov._support.native import cache_key
from pymc_gaussmarkov._support.xla import register_kernel


@cache
def _target() -> str:
    return register_kernel(
        partial(kernels.compiled, "log_density"), cache_key(kernels.SOURCES, "log_density")
    )


def _on_host(function: Callable[..., Any], shapes: Any, *arrays: Any) -> Any:
    import jax

    def call(*arrays: Any) -> Any:
        return tuple(function(*map(np.asarray, arrays)))

    return jax.pure_callback(call, shapes, *arrays, vmap_method="sequential")


def tangents(*arrays: Any) -> Any:
    """Second derivatives are rare, and their kernel is compiled only when it is first called."""
    import jax

    shapes = tuple(jax.ShapeDtypeStruct(way.shape, float) for way in arrays[:REALS])
    return _on_host(kernels.tangents, shapes, *arrays)


def log_density(varies: Callable[[int], bool]) -> Callable[..., Any]:
    import jax
    import jax.numpy as jnp

    def used(i: int, values: Any) -> Any:
        return values if varies(i) else values[:0]

    def call(*arrays: Any) -> Any:
        sizes = [(1,), *(used(i, array).shape for i, array in enumerate(arrays[:REALS]))]
        shapes = tuple(jax.ShapeDtypeStruct(size, float) for size in sizes)
        if jax.default_backend() != "cpu":
            return _on_host(partial(kernels.run, "log_density"), shapes, *arrays)
        return tuple(jax.ffi.ffi_call(_target(), shapes, vmap_method="sequential")(*arrays))

    both = jax.custom_jvp(call)

    @both.defjvp
    def along(arrays: Any, directions: Any) -> Any:
        results, ways = both(*arrays), [used(i, way) for i, way in enumerate(directions[:REALS])]
        slope = sum(jnp.vdot(bar, way) for bar, way in zip(results[1:], ways, strict=True))
        return results, (jnp.reshape(slope, 1), *tangents(*ways, *arrays))

    return lambda *arrays: both(*map(jnp.asarray, arrays))
