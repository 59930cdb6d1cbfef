"""Derivatives of foreign functions, for JAX."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import cache, partial
from typing import Any

Map = Callable[[Sequence[Any], Sequence[Any]], Sequence[Any]]  # of a point, and of directions there


def linear(apply: Map, transpose: Map, point: Sequence[Any], ways: Sequence[Any]) -> list[Any]:
    """``apply(point, ways)``, which JAX can transpose.

    JAX's own ways allow a forward derivative or a backward one, but not both, or have no batches.
    """
    return _primitive().bind(*point, *ways, apply=apply, transpose=transpose, fixed=len(point))


def like(function: Callable[..., Any], twin: Callable[..., Any]) -> Callable[..., Any]:
    """The function, with the derivatives of a twin that JAX can trace."""
    import jax

    both = jax.custom_jvp(function)
    both.defjvp(lambda arrays, ways: (both(*arrays), jax.jvp(twin, arrays, ways)[1]))
    return both


@cache
def _primitive() -> Any:
    import jax
    import jax.numpy as jnp
    from jax.extend.core import Primitive
    from jax.interpreters import ad, batching, mlir

    def run(*arrays: Any, apply: Map, transpose: Map, fixed: int) -> list[Any]:
        return list(apply(list(arrays[:fixed]), list(arrays[fixed:])))

    def shapes(*kinds: Any, **maps: Any) -> list[Any]:
        found = jax.eval_shape(lambda *arrays: run(*arrays, **maps), *kinds)
        return [jax.core.ShapedArray(own.shape, own.dtype) for own in found]

    def along(arrays: Any, ways: Any, **maps: Any) -> Any:
        """Only the derivative of a derivative comes here."""
        results = primitive.bind(*arrays, **maps)
        return results, jax.jvp(
            partial(run, **maps), tuple(arrays), tuple(map(ad.instantiate_zeros, ways))
        )[1]

    def pull(seeds: Any, *arrays: Any, apply: Map, transpose: Map, fixed: int) -> list[Any]:
        bars = transpose(list(arrays[:fixed]), [ad.instantiate_zeros(seed) for seed in seeds])
        pairs = zip(bars, arrays[fixed:], strict=True)
        return [None] * fixed + [bar if ad.is_undefined_primal(way) else None for bar, way in pairs]

    def in_batches(arrays: Any, axes: Any, *, apply: Map, transpose: Map, fixed: int) -> Any:
        size = next(a.shape[i] for a, i in zip(arrays, axes, strict=True) if i is not None)
        ways = [
            jnp.broadcast_to(way, (size, *way.shape)) if i is None else jnp.moveaxis(way, i, 0)
            for way, i in zip(arrays[fixed:], axes[fixed:], strict=True)
        ]
        maps = (jax.vmap(own, (list(axes[:fixed]), 0)) for own in (apply, transpose))
        results = linear(next(maps), next(maps), arrays[:fixed], ways)
        return results, [0] * len(results)

    primitive = Primitive("gaussmarkov_derivative")
    primitive.multiple_results = True
    primitive.def_impl(run)
    primitive.def_abstract_eval(shapes)
    mlir.register_lowering(primitive, mlir.lower_fun(run, multiple_results=True))
    ad.primitive_jvps[primitive] = along
    ad.primitive_transposes[primitive] = pull
    batching.primitive_batchers[primitive] = in_batches
    return primitive
