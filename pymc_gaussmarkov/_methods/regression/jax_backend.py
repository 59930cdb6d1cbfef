"""The regression under JAX: the same kernel, as a foreign function.

Its quick and careful ways are chosen as it runs, and have arrays of other sizes, so they cannot be
traced.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from pymc_gaussmarkov._methods.regression import kernels
from pymc_gaussmarkov._methods.regression.kernels import REALS
from pymc_gaussmarkov._support.jax_derivatives import like, linear
from pymc_gaussmarkov._support.native import cache_key
from pymc_gaussmarkov._support.xla import call_kernel, on_host


def tangents(layout: np.ndarray, *arrays: Any) -> Any:
    """Second derivatives are rare, and their kernel is compiled only when it is first called."""
    function = partial(on_host, kernels.tangents, [way.shape for way in arrays[:REALS]])
    return like(function, partial(_traced_tangents, layout))(*arrays)


def _traced_tangents(layout: np.ndarray, *arrays: Any) -> Any:
    import jax
    import jax.numpy as jnp

    from pymc_gaussmarkov._methods.regression import traceable

    ways, point, places = arrays[:REALS], arrays[REALS : 2 * REALS], arrays[2 * REALS : -1]
    gradient = jax.grad(lambda reals: traceable.log_density(layout, *reals, *places))
    whole = tuple(w if w.size else jnp.zeros_like(a) for w, a in zip(ways, point, strict=True))
    changes = jax.jvp(gradient, (point,), (whole,))[1]
    return tuple(c if w.size else w for c, w in zip(changes, ways, strict=True))


def log_density(layout: np.ndarray, varies: Callable[[int], bool]) -> Callable[..., Any]:
    import jax
    import jax.numpy as jnp

    def used(i: int, values: Any) -> Any:
        return values if varies(i) else values[:0]

    def call(*arrays: Any) -> Any:
        shapes = [(1,), *(used(i, array).shape for i, array in enumerate(arrays[:REALS]))]
        key = cache_key(kernels.SOURCES, "log_density")
        return call_kernel(partial(kernels.compiled, "log_density"), key, shapes, *arrays)

    def hessian(arrays: Any, ways: Any) -> Any:
        return tangents(layout, *ways, *arrays)

    both = jax.custom_jvp(call)

    @both.defjvp
    def along(arrays: Any, directions: Any) -> Any:
        results, ways = both(*arrays), [used(i, way) for i, way in enumerate(directions[:REALS])]
        slope = sum(jnp.vdot(bar, way) for bar, way in zip(results[1:], ways, strict=True))
        return results, (jnp.reshape(slope, 1), *linear(hessian, hessian, arrays, ways))

    return lambda *arrays: both(*map(jnp.asarray, arrays))
