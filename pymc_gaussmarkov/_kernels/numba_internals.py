"""Every use of the parts of Numba that its manual does not promise."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numba
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.base import BaseContext as Context
from numba.core.caching import FunctionCache
from numba.core.compiler import Compiler
from numba.core.typing import Signature
from numba.np.arrayobj import _empty_nd_impl
from pytensor.link.numba.cache import CACHED_SRC_FUNCTIONS, compile_numba_function_src

__all__ = ["Context", "Signature", "cgutils"]


def keep_loops_as_written(module: Any) -> None:
    """Stop LLVM from unrolling or vectorising loops, or calling memset.

    Short loops would start too slowly.
    """
    flags = [("llvm.loop.unroll.runtime.disable",), ("llvm.loop.isvectorized", ir.IntType(32)(1))]
    for function in module.functions:
        if not function.is_declaration:
            set.add(function.attributes, '"no-builtins"')  # which llvmlite does not list
            hints = [module.add_metadata([ir.MetaDataString(module, k), *v]) for k, *v in flags]
            for block in function.blocks:
                loop = module.add_metadata(
                    [*hints, ir.MetaDataString(module, f"{function.name}{block.name}")]
                )
                loop.operands = (loop, *hints)
                block.terminator.set_metadata("llvm.loop", loop)


class _TranslateOnly(Compiler):
    """A compiler that translates a function to LLVM without optimising it.

    Should Numba rename the methods that this replaces, the result is the same, and only comes
    slower.
    """

    def __init__(self, typing_context: Any, target: Any, library: Any, *rest: Any) -> None:
        library = target.codegen().create_library("inner")
        add_module = library.add_ir_module

        def add_as_written(module: Any) -> None:
            keep_loops_as_written(module)
            add_module(module)

        library._optimize_final_module = lambda: None
        library._finalize_final_module = lambda: setattr(library, "_finalized", True)
        library.add_ir_module = add_as_written
        super().__init__(typing_context, target, library, *rest)
        # Nothing calls it from Python, but Numba wants a distinct built-in to stand for it.
        self.state.targetctx.get_executable = lambda *_: [].append


# How the functions that a kernel calls are compiled. Numba optimises each function together with
# all that it calls, so the innermost loops would be compiled once for every level above them, which
# takes a minute. These are only translated, and are optimised once, as part of the kernel.
_translated = partial(
    numba.njit,
    fastmath={"contract"},
    error_model="numpy",
    no_cpython_wrapper=True,
    no_cfunc_wrapper=True,
    pipeline_class=_TranslateOnly,
)
inner = _translated(_nrt=False)  # it allocates nothing, and so need not count references
inlined = _translated(_nrt=False, forceinline=True)  # so that constants reach its loops
allocating = _translated(_nrt=True)


def address_and_signature(kernel: Any) -> tuple[int, Any]:
    """Return the machine address and the signature of a function that has only one signature."""
    (compiled,) = kernel.overloads.values()
    address = compiled.library.get_pointer_to_function(compiled.fndesc.llvm_func_name)
    return address, compiled.signature


def emit_call(
    context: Context,
    builder: ir.IRBuilder,
    where: str | ir.Value,
    signature: Signature,
    args: Sequence[ir.Value],
) -> ir.Value:
    """Call a Numba function by its symbol or its address, and pass on any exception."""
    convention, result_type = context.call_conv, signature.return_type
    kind = convention.get_function_type(result_type, signature.args)
    if isinstance(where, str):
        callee = cgutils.get_or_insert_function(builder.module, kind, where)
    else:
        callee = builder.inttoptr(where, kind.as_pointer())
    status, result = convention.call_function(builder, callee, result_type, signature.args, args)
    with cgutils.if_unlikely(builder, status.is_error):
        convention.return_status_propagate(builder, status)
    return result


def array_fields(context: Context, builder: ir.IRBuilder, kind: types.Type, value: ir.Value) -> Any:
    """Return an array's ``data``, ``shape`` and ``nitems``, as LLVM values."""
    return context.make_array(kind)(context, builder, value)


def new_array(
    context: Context, builder: ir.IRBuilder, kind: types.Type, shape: Sequence[ir.Value]
) -> tuple[ir.Value, Any]:
    """Emit ``np.empty``, and return the array with its :func:`array_fields`."""
    fields = _empty_nd_impl(context, builder, kind, shape)
    return fields._getvalue(), fields


def raise_if(
    context: Context,
    builder: ir.IRBuilder,
    condition: ir.Value,
    message: str,
    kind: type[BaseException] = ValueError,
) -> None:
    """Emit code that raises if the condition holds."""
    with cgutils.if_unlikely(builder, condition):
        context.call_conv.return_user_exc(builder, kind, (message,))


def check_bounds(
    context: Context, builder: ir.IRBuilder, position: ir.Value, size: ir.Value
) -> None:
    """Emit a check that the position is below the size, if ``NUMBA_BOUNDSCHECK`` is set."""
    if context.enable_boundscheck:
        cgutils.do_boundscheck(context, builder, position, size)


def function_from_source(source: str, name: str, scope: dict[str, Any]) -> Callable[..., Any]:
    return compile_numba_function_src(source, name, scope)


def cache_under(function: Callable[..., Any], key: str) -> None:
    """Have Numba keep the function in PyTensor's compile directory, under ``key``."""
    CACHED_SRC_FUNCTIONS[function] = key


def is_cached(function: Callable[..., Any], key: str) -> bool:
    cache_under(function, key)
    return Path(FunctionCache(function)._cache_file._index_path).exists()


def forget_cached(function: Callable[..., Any]) -> None:
    """Empty Numba's index of a function's cached code, and restore its folder if that is gone."""
    cache = FunctionCache(function)
    Path(cache.cache_path).mkdir(parents=True, exist_ok=True)
    cache.flush()
