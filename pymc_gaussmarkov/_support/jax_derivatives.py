"""A kernel under JAX: the same machine code, as a foreign function with its own derivatives."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import cache, partial
from typing import TYPE_CHECKING, Any, NamedTuple, Protocol

import numpy as np

from pymc_gaussmarkov._kernels.compiling import ADJOINTS, ROWS, TOTAL, Kernel
from pymc_gaussmarkov._kernels.xla import call_kernel, on_host

if TYPE_CHECKING:
    from jax import Array

Map = Callable[[Sequence[Any], Sequence[Any]], Sequence[Any]]  # of a point, and of directions there


class WithAdjoints(Protocol):
    """What JAX needs of an ``AdjointOp``, which describes each of these."""

    kernel: Kernel
    asked: int
    differentiable: int
    tapes: int

    def backwards(self) -> WithAdjoints: ...
    def has_adjoint(self, position: int) -> bool: ...
    def last_arguments(self) -> Sequence[np.ndarray]: ...
    def result_shape(self, shapes: Sequence[Any]) -> Any: ...
    def tangents(self, ways: Sequence[Any], arrays: Sequence[Any]) -> list[np.ndarray]: ...
    def traced(self, *arrays: Array) -> Array: ...


class JaxForm(NamedTuple):
    """An :class:`AdjointOp` in JAX. An output that has not been asked for is an empty array.

    ``constants`` has the node's fixed integer inputs, by position, for code that JAX traces.
    """

    op: WithAdjoints
    constants: dict[int, np.ndarray]

    def function(self) -> Callable[..., tuple[Array, ...]]:
        """Return the Op as a function that JAX can differentiate both forwards and backwards."""
        import jax
        import jax.numpy as jnp

        function = jax.custom_jvp(self._call)

        @function.defjvp
        def along(arrays: Sequence[Array], directions: Sequence[Array]) -> tuple[tuple, tuple]:
            results, changes = self._along(arrays, directions)
            return results, (*changes, *map(jnp.zeros_like, results[len(changes) :]))

        return lambda *arrays: function(*map(jnp.asarray, arrays, self.op.kernel.dtypes()))

    def tangents(self, *arrays: Array) -> tuple[Array, ...]:
        """Return the Op's tangents. The arrays are the ways, and then the Op's own inputs.

        They are computed in Python, so their kernel is compiled only if they are ever needed.
        """
        import jax

        count, op = self.op.differentiable, self.op
        shapes = [
            op.result_shape([a.shape for a in arrays[count:]]),
            *self._adjoint_shapes(arrays[count:]),
        ]
        function = jax.custom_jvp(
            partial(on_host, lambda *a: op.tangents(a[:count], a[count:]), shapes)
        )
        function.defjvp(
            lambda at, ways: (function(*at), jax.jvp(self._traced_tangents, at, ways)[1])
        )
        return function(*arrays)

    def _backwards(self) -> JaxForm:
        return self._replace(op=self.op.backwards())

    def _adjoint_shapes(self, arrays: Sequence[Array]) -> list[tuple[int, ...]]:
        shapes = enumerate(array.shape for array in arrays[: self.op.differentiable])
        return [shape if self.op.has_adjoint(i) else (0, *shape[1:]) for i, shape in shapes]

    def _used(self, arrays: Sequence[Array]) -> list[Array]:
        """Return the arrays for the differentiable inputs, emptied where one has no adjoint."""
        pairs = enumerate(arrays[: self.op.differentiable])
        return [array if self.op.has_adjoint(i) else array[:0] for i, array in pairs]

    def _shapes(self, arrays: Sequence[Array]) -> list[tuple[int, ...]]:
        """Return the outputs' shapes. A tape has no fixed size, so it stays empty."""
        result = self.op.result_shape([array.shape for array in arrays])
        result = result if self.op.asked & (ROWS | TOTAL) else (0,) * len(result)
        return [result, *self._adjoint_shapes(arrays), *[(0, 0, 0)] * self.op.tapes]

    def _call(self, *arrays: Array) -> tuple[Array, ...]:
        return call_kernel(self.op.kernel, self._shapes(arrays), *arrays, *self.op.last_arguments())

    def _along(self, arrays: Sequence[Array], directions: Sequence[Array]) -> tuple[tuple, list]:
        """Return the outputs, and the derivatives of the first of them along the directions."""
        import jax
        import jax.numpy as jnp

        asked, backwards, count = self.op.asked, self._backwards(), self.op.differentiable
        if asked & TOTAL and not asked & ADJOINTS:
            (total, *_), (change, *_) = jax.jvp(backwards.function(), arrays, directions)
            return (total, *map(jnp.zeros, self._shapes(arrays)[1:])), [change]
        results, ways = self.function()(*arrays), backwards._used(directions)
        if asked & ROWS:
            return results, linear(self._change, backwards._pull, arrays, ways)
        if asked & TOTAL:
            slope = sum(map(jnp.vdot, results[1:], ways))
            change = jnp.reshape(slope, results[0].shape)
        else:
            change, ways = jnp.zeros_like(results[0]), [*ways, directions[count]]
        return results, [change, *linear(self._hessian, self._hessian, arrays, ways)[:count]]

    def _change(self, arrays: Sequence[Array], ways: Sequence[Array]) -> list[Array]:
        return [self.tangents(*ways, *arrays)[0]]

    def _pull(self, arrays: Sequence[Array], seeds: Sequence[Array]) -> list[Array]:
        """Return the adjoints for this seed, which is the transpose of :meth:`_change`."""
        count = self.op.differentiable
        return list(self.function()(*arrays[:count], *seeds, *arrays[count + 1 :])[1 : 1 + count])

    def _hessian(self, arrays: Sequence[Array], ways: Sequence[Array]) -> list[Array]:
        """Multiply ``ways`` by the Hessian of the total, or of seed · result in the seed too."""
        count = self.op.differentiable
        of_result, *changes = self.tangents(*ways[:count], *arrays)
        if self.op.asked & TOTAL:
            return changes
        return [
            *(a + b for a, b in zip(changes, self._pull(arrays, ways[count:]), strict=True)),
            of_result,
        ]

    def _traced_tangents(self, *arrays: Array) -> tuple[Array, ...]:
        """Return :meth:`tangents` from code that JAX can trace, and so differentiate further."""
        import jax
        import jax.numpy as jnp

        count = self.op.differentiable
        given = [self.constants.get(i, array) for i, array in enumerate(arrays[count:])]

        def result(*point: Array) -> Array:
            return self.op.traced(*point, *given[count:])

        def outputs(*point: Array) -> tuple[Array, ...]:
            if not self.op.asked & ADJOINTS:
                return result(*point), *self._used(point)
            value, pullback = jax.vjp(result, *point)
            return value, *self._used(
                pullback(jnp.ones_like(value) if self.op.asked & TOTAL else given[count])
            )

        pairs = zip(arrays, point := tuple(given[:count]), strict=False)
        return jax.jvp(outputs, point, tuple(a if a.size else jnp.zeros_like(b) for a, b in pairs))[
            1
        ]


def linear(
    apply: Map, transpose: Map, point: Sequence[Array], ways: Sequence[Array]
) -> list[Array]:
    """Return ``apply(point, ways)``, as an operation that JAX can transpose.

    JAX's own ways allow a forward derivative or a backward one, but not both, or have no batches.
    """
    return _primitive().bind(*point, *ways, apply=apply, transpose=transpose, fixed=len(point))


@cache
def _primitive() -> Any:
    import jax
    import jax.numpy as jnp
    from jax.extend.core import Primitive
    from jax.interpreters import ad, batching, mlir

    def run(*arrays: Array, apply: Map, transpose: Map, fixed: int) -> list[Array]:
        return list(apply(list(arrays[:fixed]), list(arrays[fixed:])))

    def shapes(*kinds: Any, **maps: Any) -> list[Any]:
        found = jax.eval_shape(lambda *arrays: run(*arrays, **maps), *kinds)
        return [jax.core.ShapedArray(result.shape, result.dtype) for result in found]

    def along(arrays: Sequence[Array], ways: Sequence[Array], **maps: Any) -> Any:
        """Differentiate the map itself, which only the derivative of a derivative needs."""
        results = primitive.bind(*arrays, **maps)
        return results, jax.jvp(
            partial(run, **maps), tuple(arrays), tuple(map(ad.instantiate_zeros, ways))
        )[1]

    def pullback(
        seeds: Sequence[Array], *arrays: Array, apply: Map, transpose: Map, fixed: int
    ) -> list[Any]:
        bars = transpose(list(arrays[:fixed]), [ad.instantiate_zeros(seed) for seed in seeds])
        pairs = zip(bars, arrays[fixed:], strict=True)
        return [None] * fixed + [bar if ad.is_undefined_primal(way) else None for bar, way in pairs]

    def in_batches(
        arrays: Sequence[Array], axes: Any, *, apply: Map, transpose: Map, fixed: int
    ) -> Any:
        size = next(a.shape[i] for a, i in zip(arrays, axes, strict=True) if i is not None)
        ways = [
            jnp.broadcast_to(way, (size, *way.shape)) if i is None else jnp.moveaxis(way, i, 0)
            for way, i in zip(arrays[fixed:], axes[fixed:], strict=True)
        ]
        maps = (jax.vmap(function, (list(axes[:fixed]), 0)) for function in (apply, transpose))
        results = linear(next(maps), next(maps), arrays[:fixed], ways)
        return results, [0] * len(results)

    primitive = Primitive("gaussmarkov_derivative")
    primitive.multiple_results = True
    primitive.def_impl(run)
    primitive.def_abstract_eval(shapes)
    mlir.register_lowering(primitive, mlir.lower_fun(run, multiple_results=True))
    ad.primitive_jvps[primitive] = along
    ad.primitive_transposes[primitive] = pullback
    batching.primitive_batchers[primitive] = in_batches
    return primitive
