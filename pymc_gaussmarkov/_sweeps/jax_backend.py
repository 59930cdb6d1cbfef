"""A sweep in JAX: array code for the two SIMD stages and ``lax.scan`` for the chain.

A GPU takes each row of a scan in some 60 µs, so there the host runs the machine code instead.
"""

from __future__ import annotations

import operator
from collections.abc import Callable, Iterable, Sequence
from functools import partial
from typing import TYPE_CHECKING, Any

from pymc_gaussmarkov._kernels.xla import on_host
from pymc_gaussmarkov._support.jax_derivatives import linear
from pymc_gaussmarkov._sweeps.kernel import argument_names, run
from pymc_gaussmarkov._sweeps.sweep import ROW, TAPE, UNIFORM, Sweep, adjoint, with_tape

if TYPE_CHECKING:
    from jax import Array


def _guarded(name: str, at_zero: float, *args: Array) -> Array:
    """Apply a function, with ``at_zero`` where its last argument is 0.

    JAX differentiates both branches, so neither may see the zero.
    """
    import jax.numpy as jnp

    function, zero = getattr(jnp, name), args[-1] == 0
    return jnp.where(zero, at_zero, function(*args[:-1], jnp.where(zero, 1.0, args[-1])))


ratio, root = partial(_guarded, "divide", 0.0), partial(_guarded, "sqrt", 0.0)


def _operations() -> dict[str, Callable[..., Any]]:
    import jax.numpy as jnp

    def comparison(relation: Callable[..., Any]) -> Callable[..., Any]:
        return lambda a, b: jnp.where(relation(a, b), 1.0, 0.0)

    return {
        **{name: getattr(operator, name) for name in ("add", "sub", "mul", "neg")},
        **{name: getattr(jnp, name) for name in ("abs", "exp", "expm1", "sin", "cos")},
        **{name: comparison(getattr(operator, name)) for name in ("lt", "le", "eq")},
        "div": jnp.divide,
        "ratio": ratio,
        "sqrt": root,
        "log": partial(_guarded, "log", -jnp.inf),
        "veto": lambda possible, a: jnp.where((possible != 0) & (a > -jnp.inf), a, -jnp.inf),
        **dict.fromkeys(("where", "switch"), lambda test, yes, no: jnp.where(test != 0, yes, no)),
    }


def sweep_in_jax(sweep: Sweep) -> Callable[..., Any]:
    """Return a function with the arguments and results of the Numba kernel."""
    outputs = _on_this_device(sweep)
    return outputs if len(sweep.outputs) > 1 else lambda *args: outputs(*args)[0]


def _on_this_device(sweep: Sweep) -> Callable[..., tuple[Array, ...]]:
    import jax

    is_slow = sweep.carry and jax.default_backend() != "cpu"
    return _through_the_host(sweep) if is_slow else _traced(sweep)


def _through_the_host(sweep: Sweep) -> Callable[..., tuple[Array, ...]]:
    """Return a function whose values and gradients come from the host. JAX traces the others."""
    import jax
    import jax.numpy as jnp

    traced, ports = _traced(sweep), len(sweep.inputs)

    def on_arrays(*args: Any) -> list[Any]:
        return list(run(sweep, dict(zip(argument_names(sweep), args, strict=True))).values())

    @jax.custom_jvp
    def function(*args: Array) -> tuple[Array, ...]:
        return on_host(on_arrays, [v.shape for v in jax.eval_shape(traced, *args)], *args)

    def change(args: Sequence[Array], ways: Sequence[Array]) -> Sequence[Array]:
        return jax.jvp(lambda *given: traced(*given, *args[ports:]), args[:ports], ways)[1]

    def pull(args: Sequence[Array], seeds: Sequence[Array]) -> Sequence[Array]:
        seeded = {p.name: seed for p, seed in zip(sweep.outputs, seeds, strict=True)}
        taped = sweep if sweep.outputs[-1].name == TAPE else with_tape(sweep)
        tape, backward = _on_this_device(taped)(*args)[-1], adjoint(taped, tuple(seeded))
        bars = _on_this_device(backward)(*args[:ports], tape, *seeded.values(), *args[ports:])
        pairs = zip(bars, args, strict=False)
        return [bar if len(arg) > 1 else bar.sum(axis=0, keepdims=True) for bar, arg in pairs]

    function.defjvp(
        lambda args, ways: (function(*args), tuple(linear(change, pull, args, ways[:ports])))
    )
    return lambda *args: function(*map(jnp.asarray, args))


def _traced(sweep: Sweep) -> Callable[..., tuple[Array, ...]]:
    import jax
    import jax.numpy as jnp

    program, stages, operations = sweep.program, sweep.stages, _operations()
    next_carry, results = sweep.split(program.outputs)
    into_chain = [i for i in stages.before if i in stages.chain_needs]
    out_of_chain = [i for i in stages.chain if i in stages.after_needs]

    def evaluate(stage: Iterable[int], values: dict[int, Any], read: Callable[..., Any]) -> None:
        for i in stage:
            op, *args = program.instructions[i]
            if op == "input":
                values[i] = read(*args[0])
            elif op == "constant":
                values[i] = float.fromhex(args[0])
            else:
                values[i] = operations[op](*(values[arg] for arg in args))

    def one_member(arrays: dict[str, Any]) -> list[Array]:
        n = next(arrays[port.name].shape[1] for port in sweep.inputs if port.layout == ROW)

        def read(port: Any, column: int) -> Array:
            line = arrays[port.name][column]
            if port.layout in (UNIFORM, ROW):
                return line[0] if port.layout == UNIFORM else line
            # Where the kernel raises, NaN. JAX would count a negative index from the end.
            index = arrays[port.layout]
            inside = (index >= 0) & (index < len(line))
            return jnp.where(inside, line.at[index].get(mode="clip"), jnp.nan)

        values: dict[int, Any] = {}
        evaluate(stages.once + stages.before, values, read)

        def step(carry: Array, row: Array) -> tuple[Array, Array]:
            local = {i: values[i] for i in stages.once} | dict(zip(into_chain, row, strict=True))
            evaluate(stages.chain, local, lambda _, i: carry[i])
            return (
                jnp.array([local[i] for i in next_carry], dtype=float),
                jnp.array([local[i] for i in out_of_chain], dtype=float),
            )

        rows = jnp.array([values[i] for i in into_chain], dtype=float).reshape(len(into_chain), n).T
        _, chained = jax.lax.scan(step, jnp.zeros(sweep.carry), rows, reverse=sweep.reverse)
        values.update(zip(out_of_chain, chained.T, strict=True))
        evaluate(stages.after, values, read)

        outputs = []
        for port, columns in results.items():
            table = jnp.array([jnp.broadcast_to(values[i], (n,)) for i in columns]).reshape(-1, n)
            if port.layout == UNIFORM:
                table = table.sum(axis=1, keepdims=True)
            elif port.layout != ROW:
                table = jnp.zeros_like(arrays[port.like]).at[:, arrays[port.layout]].add(table)
            outputs.append(table)
        return outputs

    def function(*args: Array) -> Any:
        arrays = dict(zip(argument_names(sweep), map(jnp.asarray, args), strict=True))
        batched = {name: a for name, a in arrays.items() if a.ndim == 3 and a.shape[0] != 1}
        fixed = {
            name: a[0] if a.ndim == 3 else a for name, a in arrays.items() if name not in batched
        }
        if batched:
            outputs = jax.vmap(lambda member: one_member(fixed | member))(batched)
        else:
            outputs = [output[None] for output in one_member(fixed)]
        return tuple(outputs)

    return function
