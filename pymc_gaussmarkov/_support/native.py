"""Machine code that is compiled once, kept on disk, and called by its address.

Numba would copy a kernel into every function that calls it and compile it again there, with that
function's fast-math flags. PyTensor and nutpie wrap each Op in several such functions.
"""

from __future__ import annotations

import hashlib
import logging
import re
import threading
from collections.abc import Callable, Sequence
from functools import cache
from importlib.resources import files
from typing import Any

import llvmlite.binding
import numba
import numpy as np
from numba import types
from numba.extending import intrinsic
from pytensor import config

from pymc_gaussmarkov._support.numba_internals import address_and_signature, cgutils, emit_call
from pymc_gaussmarkov._support.pymc_internals import cache_under, function_from_source

_COMPILING = threading.RLock()
_QUIET_SECONDS = 3.0
_IMPORT = r"from (pymc_gaussmarkov[\w.]*) import (\([^)]*|.*)"
_log = logging.getLogger("pymc.gaussmarkov")  # shown or silenced with PyMC's own messages


def source_digest(module: str) -> str:
    """Of a module of this package, and of all those that it imports, however indirectly.

    Call it at import: by the first use, an upgrade may have replaced the files of the running code.
    """
    sources, waiting = {}, [module]
    while waiting:
        name = waiting.pop()
        file = files("pymc_gaussmarkov").joinpath(*f"{name}.py".split(".", name.count("."))[1:])
        if name not in sources and file.is_file():
            sources[name] = file.read_bytes()
            for parent, line in re.findall(_IMPORT, sources[name].decode()):
                waiting += [parent, *(f"{parent}.{word}" for word in re.findall(r"\w+", line))]
    return hashlib.sha256(repr(sorted(sources.items())).encode()).hexdigest()


def cache_key(sources: str, *parts: object) -> str:
    """Changes with everything that the machine code depends on and Numba does not track."""
    return hashlib.sha256(repr((sources, parts, numba.config.BOUNDSCHECK)).encode()).hexdigest()


def array_type(dtype: Any, ndim: int) -> types.Array:
    return types.Array(numba.from_dtype(np.dtype(dtype)), ndim, "C", readonly=True)


def compile_kernel(function: Callable[..., Any], signature: Sequence[Any], key: str) -> Any:
    """Compiled now, or loaded from PyTensor's compile directory. It runs without the GIL."""
    message = "pymc-gaussmarkov is compiling a kernel, which it keeps for later runs ..."
    notice = threading.Timer(_QUIET_SECONDS, _log.info, [message])
    with _COMPILING:
        cache_under(function, key)
        notice.start()
        try:
            return numba.njit(
                tuple(signature),
                nogil=True,
                cache=bool(config.numba__cache),
                fastmath=False,
                error_model="numpy",
                no_cfunc_wrapper=True,
            )(function)
        finally:
            notice.cancel()
            notice.join()  # no thread may be left when a sampler forks


@cache
def _publish(kernel: Any, symbol: str) -> Any:
    address, signature = address_and_signature(kernel)
    llvmlite.binding.add_symbol(symbol, address)
    return signature


def by_address(load: Callable[[], Any], key: str) -> Any:
    """A Numba function that calls the kernel which ``load`` gives, on arrays of any layout.

    It refers to the kernel by a name made from ``key``, so callers can be cached too.
    """
    symbol = f"pymc_gaussmarkov_{key[:32]}"
    count = len(_publish(load(), symbol).args)

    @intrinsic
    def call(typing_context: Any, arrays: Any) -> Any:
        wanted = _publish(load(), symbol)  # again, in case this function was pickled

        def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            members = cgutils.unpack_tuple(builder, args[0])
            return emit_call(context, builder, symbol, wanted, members)

        return wanted.return_type(arrays), emit

    names = [f"a{i}" for i in range(count)]
    contiguous = "".join(f"np.ascontiguousarray({name}), " for name in names)
    source = f"def call_{symbol}({', '.join(names)}): return call(({contiguous}))"
    scope = {"np": np, "call": call, "__name__": __name__}
    function = function_from_source(source, f"call_{symbol}", scope)
    return numba.njit(function, no_cpython_wrapper=True, no_cfunc_wrapper=True)
