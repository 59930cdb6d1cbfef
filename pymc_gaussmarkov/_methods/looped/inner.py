"""``inner``: how the functions that the passes call are compiled.

Numba optimises each function together with all that it calls, and makes machine code of it, so the
innermost loops would be compiled once for every level above them. That took a minute. These
functions are only translated, and are optimised once, as part of the pass that calls them.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any

import numba
from llvmlite import ir
from numba.core.compiler import Compiler

INT32 = ir.IntType(32)


def _add_as_written(add: Callable[[Any], None], module: Any) -> None:
    """Loops here are short. Unrolled, vectorised or handed to memset, they start too slowly."""
    for function in module.functions:
        if not function.is_declaration:
            set.add(function.attributes, '"no-builtins"')  # which llvmlite does not list
            flags = [("llvm.loop.unroll.runtime.disable",), ("llvm.loop.isvectorized", INT32(1))]
            hints = [module.add_metadata([ir.MetaDataString(module, k), *v]) for k, *v in flags]
            for block in function.blocks:
                loop = module.add_metadata(
                    [*hints, ir.MetaDataString(module, f"{function.name}{block.name}")]
                )
                loop.operands = (loop, *hints)
                block.terminator.set_metadata("llvm.loop", loop)
    add(module)


class _TranslateOnly(Compiler):
    """Should Numba rename what this replaces, the result is the same, and only comes slower."""

    def __init__(self, typing_context: Any, target: Any, library: Any, *rest: Any) -> None:
        library = target.codegen().create_library("inner")
        library._optimize_final_module = lambda: None
        library._finalize_final_module = lambda: setattr(library, "_finalized", True)
        library.add_ir_module = partial(_add_as_written, library.add_ir_module)
        super().__init__(typing_context, target, library, *rest)
        # Nothing calls it from Python, but Numba wants a distinct built-in to stand for it.
        self.state.targetctx.get_executable = lambda *_: [].append


# They allocate nothing, and so need not count references to their arrays.
inner = numba.njit(
    _nrt=False,
    fastmath={"contract"},
    error_model="numpy",
    no_cpython_wrapper=True,
    no_cfunc_wrapper=True,
    pipeline_class=_TranslateOnly,
)
