"""A kernel as a target of XLA's foreign function interface, which JAX calls without Python.

The offsets count 8-byte words in the structs of ``xla/ffi/api/c_api.h``, as its version 0.1 has
them. The handler states that version, so an XLA that no longer reads it will refuse the handler.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial
from typing import TYPE_CHECKING, Any

import numba
import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from pymc_gaussmarkov._kernels.compiling import (
    Kernel,
    by_address,
    cache_key,
    compile_or_load,
    source_digest,
)
from pymc_gaussmarkov._kernels.numba_internals import (
    Context,
    Signature,
    function_from_source,
)

if TYPE_CHECKING:
    from jax import Array

_SOURCES = source_digest(__name__)
_EXTENSION, _ARGUMENTS, _RESULTS = 1, 9, 14  # in a call frame
_DATA, _RANK, _DIMS = 3, 4, 5  # in a buffer
_TYPE, _METADATA, _ASKS_FOR_METADATA = 1, 3, 1  # in an extension
_VERSION_IN_METADATA = 3
_VERSION = 0 | 1 << 32  # major and minor, as two 32-bit integers

_handlers: dict[str, Any] = {}  # XLA keeps only their addresses

# Numba takes minutes over a long ``try`` block on Python 3.11, so the work is a function apart.
_WORK = """
def {name}_work(frame):
    results = kernel({arguments})
{copies}
"""
_HANDLER = """
def {name}(frame):
    if answers_metadata(frame):
        return 0
    try:
        work(frame)
    except Exception:
        fail(frame, {outputs})
    return 0
"""


@intrinsic
def _pointer(typing_context: Any, address: types.Type) -> Any:
    def emit(
        context: Context, builder: ir.IRBuilder, signature: Signature, args: Sequence[ir.Value]
    ) -> ir.Value:
        return builder.inttoptr(args[0], context.get_value_type(types.voidptr))

    return types.voidptr(types.int64), emit


@numba.njit
def _words(address: int, count: int) -> np.ndarray:
    return numba.carray(_pointer(address), count, np.int64)


@numba.njit
def _answers_metadata(frame: int) -> bool:
    """Return whether XLA is only asking which version of its interface the handler speaks, and
    answer it.
    """
    extension = _words(frame, _EXTENSION + 1)[_EXTENSION]
    if extension == 0 or _words(extension, _TYPE + 1)[_TYPE] & 0xFFFFFFFF != _ASKS_FOR_METADATA:
        return False
    metadata = _words(_words(extension, _METADATA + 1)[_METADATA], _VERSION_IN_METADATA + 1)
    metadata[_VERSION_IN_METADATA] = _VERSION
    return True


@numba.njit
def _buffer(frame: int, where: int, i: int) -> tuple[Any, np.ndarray]:
    """Return the data and the shape of a call's argument or result i."""
    fields = _words(_words(_words(frame, where + 1)[where], i + 1)[i], _DIMS + 1)
    return _pointer(fields[_DATA]), _words(fields[_DIMS], fields[_RANK])


@numba.njit
def _result(frame: int, i: int) -> np.ndarray:
    data, shape = _buffer(frame, _RESULTS, i)
    return numba.carray(data, shape.prod(), np.float64)


@numba.njit
def _copy(target: np.ndarray, source: np.ndarray) -> None:
    for i in range(min(len(target), len(source))):
        target[i] = source[i]


@numba.njit
def _fail(frame: int, outputs: int) -> None:
    for i in range(outputs):
        _result(frame, i).fill(np.nan)


def _register(kernel: Kernel) -> str:
    """Register a kernel with XLA, and return its name there.

    Its results are arrays of floats, which are NaN if it raises.
    """
    import jax

    key = kernel.key()
    name = f"pymc_gaussmarkov_xla_{key[:32]}"
    if name in _handlers:
        return name
    (signature,) = kernel.compiled().nopython_signatures
    arguments = []
    for i, kind in enumerate(signature.args):
        buffer = f"buffer(frame, {_ARGUMENTS}, {i})"
        shape = "".join(f"{buffer}[1][{axis}], " for axis in range(kind.ndim))
        arguments.append(f"numba.carray({buffer}[0], ({shape}), np.{kind.dtype})")
    outputs = len(signature.return_type)
    copies = (f"    copy(result(frame, {i}), results[{i}].ravel())" for i in range(outputs))
    source = _WORK.format(name=name, arguments=", ".join(arguments), copies="\n".join(copies))
    scope = {
        "buffer": _buffer,
        "result": _result,
        "copy": _copy,
        "kernel": by_address(kernel, key),
    }
    scope |= {"np": np, "numba": numba, "__name__": __name__}
    work = function_from_source(source, f"{name}_work", scope)
    scope |= {"work": numba.njit(work, no_cpython_wrapper=True, no_cfunc_wrapper=True)}
    scope |= {"answers_metadata": _answers_metadata, "fail": _fail}
    function = function_from_source(_HANDLER.format(name=name, outputs=outputs), name, scope)
    compiler = partial(numba.cfunc, "int64(int64)")
    _handlers[name] = compile_or_load(function, cache_key(_SOURCES, key), compiler)
    jax.ffi.register_ffi_target(name, jax.ffi.pycapsule(_handlers[name].ctypes), platform="cpu")
    return name


def _floats(shapes: Sequence[Any]) -> tuple[Any, ...]:
    import jax

    return tuple(jax.ShapeDtypeStruct(shape, float) for shape in shapes)


def on_host(function: Callable[..., Any], shapes: Sequence[Any], *arrays: Array) -> Any:
    """Call a function of NumPy arrays from JAX. Its results have these shapes, or are not wanted if
    empty.
    """
    import jax

    def call(*arrays: Array) -> Any:
        pairs = zip(function(*(np.array(a, order="C") for a in arrays)), shapes, strict=True)
        return tuple(result if all(shape) else np.zeros(shape) for result, shape in pairs)

    return jax.pure_callback(call, _floats(shapes), *arrays, vmap_method="sequential")


def call_kernel(kernel: Kernel, shapes: Sequence[Any], *arrays: Array) -> Any:
    """Call a kernel from JAX. On a CPU, XLA calls the machine code itself, and on another device,
    through the host.
    """
    import jax

    # The handler reads raw memory, so every array must have the kernel's own dtype.
    if (found := [a.dtype for a in arrays]) != (wanted := list(map(np.dtype, kernel.dtypes()))):
        raise TypeError(
            f"{kernel.name} takes {wanted}, and JAX gave it {found}; pymc-gaussmarkov computes in "
            "float64 only, so call jax.config.update('jax_enable_x64', True)"
        )
    if jax.default_backend() != "cpu":
        return on_host(kernel.compiled(), shapes, *arrays)
    call = jax.ffi.ffi_call(_register(kernel), _floats(shapes), vmap_method="sequential")
    return tuple(call(*arrays))
