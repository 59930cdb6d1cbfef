"""A sweep as machine code: a Numba function of arrays, or a callback for another kernel."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from functools import lru_cache, partial
from typing import Any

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
from pymc_gaussmarkov._sweeps.arguments import OUTPUT, allocate, check_indices, check_shapes
from pymc_gaussmarkov._sweeps.loops import LoopEmitter
from pymc_gaussmarkov._sweeps.memory import Memory, Scratch
from pymc_gaussmarkov._sweeps.sweep import Sweep

SWEEPS = source_digest(__name__)


def argument_names(sweep: Sweep) -> list[str]:
    return [*(port.name for port in sweep.inputs), *sweep.indices]


def _python_function(sweep: Sweep, name: str) -> Callable[..., Any]:
    """Return the function for Numba to compile. It takes the input ports, then the index arrays.

    All its work is emitted as LLVM, which compiles in half the time that Python would.
    """
    names = argument_names(sweep)

    def emit(
        context: Context, builder: ir.IRBuilder, signature: Signature, args: Sequence[ir.Value]
    ) -> ir.Value:
        members = zip(names, signature.args[0], cgutils.unpack_tuple(builder, args[0]), strict=True)
        arrays = {key: array_fields(context, builder, kind, value) for key, kind, value in members}
        fields = {k: (a.data, cgutils.unpack_tuple(builder, a.shape)) for k, a in arrays.items()}
        n, batch = check_shapes(context, builder, sweep, fields)
        check_indices(context, builder, sweep, fields, n)
        results = [allocate(context, builder, port, fields, n, batch) for port in sweep.outputs]
        with cgutils.for_range(builder, batch) as loop:
            LoopEmitter(builder, sweep, Memory(context, builder, fields, n, loop.index)).emit()
        if len(results) == 1:
            return results[0]
        return context.make_tuple(builder, signature.return_type, results)

    @intrinsic
    def loops(typing_context: Any, arrays: types.Type) -> Any:
        count = len(sweep.outputs)
        return (OUTPUT if count == 1 else types.UniTuple(OUTPUT, count))(arrays), emit

    arguments = "".join(f"a{i}, " for i in range(len(names)))
    source = f"def {name}({arguments}): return loops(({arguments}))"
    return function_from_source(source, name, {"loops": loops, "__name__": __name__})


@lru_cache(maxsize=512)
def compiled(sweep: Sweep) -> Any:
    key = cache_key(SWEEPS, sweep.digest)
    signature = [array_type(float, 3)] * len(sweep.inputs)
    signature += [array_type(np.int64, 1)] * len(sweep.indices)
    # Numba links cached functions by name, so different code must never share one.
    return compile_kernel(_python_function(sweep, f"sweep_{key[:20]}"), tuple(signature), key)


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
