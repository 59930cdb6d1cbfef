"""A sweep without a carry as a C function, which another kernel calls on its own working arrays.

The function takes the address of an integer matrix, and the number of rows. The matrix has a row
for each array: its address, batch, width and length. The first array has the sweep's own batch.
"""

from __future__ import annotations

from functools import lru_cache, partial
from typing import Any

from numba import types
from numba.extending import intrinsic

from pymc_gaussmarkov._kernels.compiling import Callback, cache_key, compile_callback, source_digest
from pymc_gaussmarkov._kernels.numba_internals import cgutils, function_from_source
from pymc_gaussmarkov._kernels.vectors import DOUBLE, INTEGER
from pymc_gaussmarkov._sweeps.loops import Loop
from pymc_gaussmarkov._sweeps.memory import Scratch
from pymc_gaussmarkov._sweeps.sweep import Sweep

_SOURCES = source_digest(__name__)
ADDRESS, BATCH, WIDTH, LENGTH = range(4)


def callback(sweep: Sweep, names: tuple[str, ...], *, adds: bool) -> Callback:
    """``names`` are those of the matrix's rows."""
    key = cache_key(_SOURCES, sweep.digest, names, adds)
    return Callback(partial(_compiled, sweep, names, adds, key), key)


@lru_cache(maxsize=None)  # noqa: UP033  # kernels keep its addresses, so nothing may be dropped
def _compiled(sweep: Sweep, names: tuple[str, ...], adds: bool, key: str) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        words, arrays = builder.inttoptr(args[0], INTEGER.as_pointer()), {}
        for i, name in enumerate(names):
            places = (INTEGER(i * (LENGTH + 1) + k) for k in range(LENGTH + 1))
            address, *shape = (builder.load(builder.gep(words, [place])) for place in places)
            kind, shape = (INTEGER, shape[-1:]) if name in sweep.indices else (DOUBLE, shape)
            arrays[name] = builder.inttoptr(address, kind.as_pointer()), shape
        with cgutils.for_range(builder, arrays[names[0]][1][0]) as loop:
            memory = Scratch(context, builder, arrays, args[1], loop.index)
            memory.adds = adds
            Loop(builder, sweep, memory).emit()
        return INTEGER(1)

    @intrinsic
    def loops(typing_context: Any, address: Any, n: Any) -> Any:
        return types.int64(types.int64, types.int64), emit

    name = f"callback_{key[:20]}"
    source = f"def {name}(address, n): return loops(address, n)"
    scope = {"loops": loops, "__name__": __name__}
    return compile_callback(function_from_source(source, name, scope), key)
