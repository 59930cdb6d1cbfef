"""A sweep as machine code: a Numba function of arrays, or a callback for another kernel."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from functools import lru_cache, partial
from typing import Any

import numba
import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from pymc_gaussmarkov._kernels.compiling import (
    Callback,
    array_type,
    cache_key,
    compile_callback,
    compile_kernel,
    source_digest,
)
from pymc_gaussmarkov._kernels.numba_internals import (
    Context,
    Signature,
    array_fields,
    cgutils,
    function_from_source,
)
from pymc_gaussmarkov._kernels.vectors import DOUBLE, INTEGER
from pymc_gaussmarkov._sweeps.loops import LoopEmitter
from pymc_gaussmarkov._sweeps.memory import Memory, Scratch, ask_for_huge_pages
from pymc_gaussmarkov._sweeps.sweep import ROW, UNIFORM, Sweep

SWEEPS = source_digest(__name__)

_WRONG_SHAPE = "x must not be empty, and observed, group, noise and offset need one entry per row"
_WRONG_INDEX = "group has an index out of range for a parameter that has one entry per group"


def argument_names(sweep: Sweep) -> list[str]:
    return [*(port.name for port in sweep.inputs), *sweep.indices]


def _source(sweep: Sweep, function_name: str) -> str:
    arguments = argument_names(sweep)
    local = {name: f"a{i}" for i, name in enumerate(arguments)}
    results = [f"r{i}" for i in range(len(sweep.outputs))]
    lengths = [f"{local[port.name]}.shape[2]" for port in sweep.inputs if port.layout == ROW]
    lengths += [f"{local[name]}.shape[0]" for name in sweep.indices]

    body = [f"n = {lengths[0]}", "batch = 1"]
    wrong = ["(n == 0)", *(f"({length} != n)" for length in lengths)]
    for port in sweep.inputs:
        shape = f"{local[port.name]}.shape"
        body.append(f"batch = batch if {shape}[0] == 1 else {shape}[0]")
        wrong.append(f"({shape}[1] != {port.width}) | (({shape}[0] != 1) & ({shape}[0] != batch))")
        if port.layout == UNIFORM:
            wrong.append(f"({shape}[2] != 1)")
    body.append(f"if {' | '.join(wrong)}: raise ValueError({_WRONG_SHAPE!r})")
    for name in sweep.indices:
        sizes = [f"{local[port.name]}.shape[2]" for port in sweep.inputs if port.layout == name]
        size = f"min(({', '.join(sizes)},))"
        body.append(f"if out_of_range({local[name]}, {size}): raise ValueError({_WRONG_INDEX!r})")
    for result, port in zip(results, sweep.outputs, strict=True):
        if port.layout in (UNIFORM, ROW):
            length = "n" if port.layout == ROW else "1"
            body.append(f"{result} = np.empty((batch, {port.width}, {length}))")
        else:
            body.append(f"{result} = np.zeros((batch, {port.width}, {local[port.like]}.shape[2]))")
    body.append(f"loops(n, batch, ({', '.join([*local.values(), *results])},))")
    body.append(f"return {', '.join(results)}")
    return "\n    ".join([f"def {function_name}({', '.join(local.values())}):", *body])


@numba.njit
def _out_of_range(index: np.ndarray, size: int) -> bool:
    outside = False
    for i in range(len(index)):
        outside |= (index[i] < 0) | (index[i] >= size)
    return outside


def _python_function(sweep: Sweep, name: str) -> Callable[..., Any]:
    """Return the function for Numba to compile. It takes the input ports, then the index arrays."""
    names = [*argument_names(sweep), *(port.name for port in sweep.outputs)]

    def emit(
        context: Context, builder: ir.IRBuilder, signature: Signature, args: Sequence[ir.Value]
    ) -> ir.Value:
        n, batch, packed = args
        members = zip(names, signature.args[2], cgutils.unpack_tuple(builder, packed), strict=True)
        arrays = {
            name: array_fields(context, builder, kind, value) for name, kind, value in members
        }
        for port in sweep.outputs:
            if port.layout == ROW:
                ask_for_huge_pages(builder, arrays[port.name])
        fields = {k: (a.data, cgutils.unpack_tuple(builder, a.shape)) for k, a in arrays.items()}
        with cgutils.for_range(builder, batch) as loop:
            LoopEmitter(builder, sweep, Memory(context, builder, fields, n, loop.index)).emit()
        return context.get_dummy_value()

    @intrinsic
    def loops(typing_context: Any, n: types.Type, batch: types.Type, arrays: types.Type) -> Any:
        return types.none(types.int64, types.int64, arrays), emit

    scope = {"np": np, "loops": loops, "out_of_range": _out_of_range, "__name__": __name__}
    return function_from_source(_source(sweep, name), name, scope)


@lru_cache(maxsize=512)
def compiled(sweep: Sweep) -> Any:
    key = cache_key(SWEEPS, sweep.digest)
    signature = [array_type(float, 3)] * len(sweep.inputs)
    signature += [array_type(np.int64, 1)] * len(sweep.indices)
    # Numba links cached functions by name, so different code must never share one.
    return compile_kernel(_python_function(sweep, f"sweep_{key[:20]}"), signature, key)


def run(sweep: Sweep, arrays: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
    """Run a sweep on NumPy arrays, without the GIL. Arrays that it does not read are ignored."""
    function = compiled(sweep)
    results = function(*(np.ascontiguousarray(arrays[name]) for name in argument_names(sweep)))
    if len(sweep.outputs) == 1:
        results = (results,)
    return {port.name: result for port, result in zip(sweep.outputs, results, strict=True)}


def callback(sweep: Sweep, names: tuple[str, ...], *, adds: bool) -> Callback:
    """Return a sweep without a carry as a C function, which a kernel calls on its own arrays.

    The function takes the address of an integer matrix, and the number of rows. The matrix has a
    row for each array in ``names``: its address, batch, width and length. The first array has the
    sweep's own batch. If the function ``adds``, each output is added to what its array holds.
    """
    key = cache_key(SWEEPS, sweep.digest, names, adds)
    return Callback(partial(_compiled_callback, sweep, names, adds, key), key)


@lru_cache(maxsize=None)  # noqa: UP033  # kernels keep its addresses, so nothing may be dropped
def _compiled_callback(sweep: Sweep, names: tuple[str, ...], adds: bool, key: str) -> Any:
    def emit(
        context: Context, builder: ir.IRBuilder, signature: Signature, args: Sequence[ir.Value]
    ) -> ir.Value:
        words, arrays = builder.inttoptr(args[0], INTEGER.as_pointer()), {}
        for i, name in enumerate(names):
            fields = (INTEGER(i * 4 + k) for k in range(4))
            address, *shape = (builder.load(builder.gep(words, [place])) for place in fields)
            kind, shape = (INTEGER, shape[-1:]) if name in sweep.indices else (DOUBLE, shape)
            arrays[name] = builder.inttoptr(address, kind.as_pointer()), shape
        with cgutils.for_range(builder, arrays[names[0]][1][0]) as loop:
            memory = Scratch(context, builder, arrays, args[1], loop.index)
            memory.adds = adds
            LoopEmitter(builder, sweep, memory).emit()
        return INTEGER(1)

    @intrinsic
    def loops(typing_context: Any, address: types.Type, n: types.Type) -> Any:
        return types.int64(types.int64, types.int64), emit

    name = f"callback_{key[:20]}"
    source = f"def {name}(address, n): return loops(address, n)"
    scope = {"loops": loops, "__name__": __name__}
    return compile_callback(function_from_source(source, name, scope), key)
