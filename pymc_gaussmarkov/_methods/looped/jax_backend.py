"""The loops under JAX: the same kernels, as foreign functions with their own derivatives."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from pymc_gaussmarkov._methods.looped import kernels
from pymc_gaussmarkov._methods.looped import plan as p
from pymc_gaussmarkov._methods.looped.jobs import Job, addresses
from pymc_gaussmarkov._methods.looped.kernels import DIFFERENTIABLE, Arguments
from pymc_gaussmarkov._methods.looped.tangents import tangents
from pymc_gaussmarkov._support.jax_derivatives import like, linear
from pymc_gaussmarkov._support.xla import call_kernel, on_host

_NO_TAPE = Arguments().tape


class Calls(NamedTuple):
    """Its methods take and give what the Op does. A tape has no fixed size, so it stays empty."""

    routine: str
    lines: int | None
    jobs: tuple[Job, ...]
    plan: np.ndarray
    with_x: int

    def _result_shape(self, asked: int, given: Arguments) -> tuple[int, ...]:
        batch, columns, n = given.data.shape
        return (1, 1, 1) if asked & p.TOTAL else (batch, self.lines or columns + 1, n)

    def _tangent_shapes(self, asked: int, given: Arguments) -> list[Any]:
        shapes = [value.shape for value in given[:DIFFERENTIABLE]]
        shapes[-1] = shapes[-1] if asked & p.ADJOINTS else (0, 0, 0)
        return [*shapes, self._result_shape(asked, given)]

    def tangents(self, asked: int, *arrays: Any) -> Any:
        """They are rare, and their kernel is compiled only when it is first called."""
        shapes = self._tangent_shapes(asked, Arguments(*arrays[DIFFERENTIABLE:]))
        function = partial(on_host, partial(tangents, self.routine, asked, self.jobs), shapes)
        return like(function, partial(self._traced_tangents, asked))(*arrays)

    def _traced_tangents(self, asked: int, *arrays: Any) -> Any:
        import jax
        import jax.numpy as jnp

        from pymc_gaussmarkov._methods.looped.traceable import result

        given = Arguments(*arrays[DIFFERENTIABLE:])._replace(plan=self.plan)

        def of(*point: Any) -> Any:
            return result(self.routine, asked, self.jobs, Arguments(*point, *given[len(point) :]))

        def both(*point: Any) -> Any:
            if not asked & p.ADJOINTS:
                return *map(jnp.zeros, self._tangent_shapes(asked, given)[:-1]), of(*point)
            value, pull = jax.vjp(of, *point)
            return *pull(jnp.ones_like(value) if asked & p.TOTAL else given.seed), value

        point = given[:DIFFERENTIABLE]
        pairs = zip(arrays, point, strict=False)
        return jax.jvp(both, point, tuple(a if a.size else jnp.zeros_like(b) for a, b in pairs))[1]

    def _call(self, asked: int, *arrays: Any) -> Any:
        given, asked = Arguments(*arrays), asked | self.with_x
        shapes = [value.shape for value in given[:DIFFERENTIABLE]]
        shapes[2] = shapes[2] if asked & p.X_ADJOINTS else (0, 0)
        shapes = shapes if asked & p.ADJOINTS else [(0,) * len(shape) for shape in shapes]
        result = self._result_shape(asked, given) if asked & (p.ROWS | p.TOTAL) else (0, 0, 0)
        load, key = partial(kernels.compiled, self.routine), kernels.key(self.routine)
        arrays = (*arrays, addresses(asked, self.jobs))
        return call_kernel(load, key, [result, _NO_TAPE.shape, *shapes], *arrays)

    def _hessian(self, asked: int, arrays: Any, ways: Any) -> list[Any]:
        """Times ``ways``. It is that of the total; or of seed · result, in the seed too."""
        *changes, change = self.tangents(asked, *ways[:DIFFERENTIABLE], *arrays)
        if asked & p.TOTAL:
            return changes
        more = self._differentiable(asked)(*Arguments(*arrays)._replace(seed=ways[-1]))[2:]
        return [*(a + b if b.size else a for a, b in zip(changes, more, strict=True)), change]

    def _change(self, arrays: Any, ways: Any) -> list[Any]:
        return [self.tangents(p.ROWS, *ways, *arrays)[-1]]

    def _pull(self, arrays: Any, seeds: Any) -> list[Any]:
        """The transpose of :meth:`_change`."""
        bars = self._differentiable(p.ADJOINTS)(*Arguments(*arrays)._replace(seed=seeds[0]))[2:]
        pairs = zip(bars, arrays, strict=False)
        return [bar if bar.size else np.zeros(own.shape) for bar, own in pairs]

    def _differentiable(self, asked: int) -> Callable[..., Any]:
        import jax
        import jax.numpy as jnp

        function = jax.custom_jvp(partial(self._call, asked))
        hessian = partial(self._hessian, asked)

        @function.defjvp
        def along(arrays: Any, directions: Any) -> Any:
            results, ways = function(*arrays), directions[:DIFFERENTIABLE]
            changes = [jnp.zeros_like(own) for own in results]
            if asked & p.ROWS:
                (changes[0],) = linear(self._change, self._pull, arrays, ways)
                return results, tuple(changes)
            if asked & p.TOTAL:
                pairs = zip(results[2:], ways, strict=True)
                changes[0] = jnp.full((1, 1, 1), sum(jnp.vdot(a, b) for a, b in pairs if a.size))
            else:
                ways = (*ways, Arguments(*directions).seed)
            for i, change in enumerate(linear(hessian, hessian, arrays, ways)[:DIFFERENTIABLE], 2):
                changes[i] = change if results[i].size else changes[i]
            return results, tuple(changes)

        return function

    def _total(self) -> Callable[..., Any]:
        import jax

        alone = jax.custom_jvp(partial(self._call, p.TOTAL))
        both = self._differentiable(p.TOTAL | p.ADJOINTS)

        @alone.defjvp
        def along(arrays: Any, directions: Any) -> Any:
            (result, *_), (change, *_) = jax.jvp(both, arrays, directions)
            rest = [np.zeros((0,) * value.ndim) for value in (_NO_TAPE, *arrays[:DIFFERENTIABLE])]
            return (result, *rest), (change, *rest)

        return alone

    def function(self, asked: int) -> Callable[..., Any]:
        import jax.numpy as jnp

        is_total_alone = asked & (p.TOTAL | p.ADJOINTS) == p.TOTAL
        function = self._total() if is_total_alone else self._differentiable(asked)
        return lambda *arrays: function(*map(jnp.asarray, arrays))
