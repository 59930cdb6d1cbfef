"""Compiling a kernel on an idle core, while this process compiles the graph around it."""

from __future__ import annotations

import atexit
import ctypes
import os
import subprocess
import sys
import threading
from collections.abc import Callable

import llvmlite.binding
from llvmlite import ir
from pytensor import config

from pymc_gaussmarkov._kernels.numba_internals import Context, cgutils, raise_if

# The package's own __init__ is not run, since it would import PyMC for nothing.
_PROGRAM = """
import importlib, importlib.util, os, sys
if hasattr(os, "nice"):
    os.nice(3)  # so that two of these share a core, and leave the other to PyMC
package = importlib.util.module_from_spec(importlib.util.find_spec("pymc_gaussmarkov"))
sys.modules["pymc_gaussmarkov"] = package
getattr(importlib.import_module(sys.argv[1]), sys.argv[2]).compiled()
os._exit(0)
"""


def start_compiling(module: str, name: str) -> Callable[[], object]:
    """Start a process that puts a kernel in the cache, and return a function that waits for it.

    If that process fails, the cache is left as it was. A forked child can wait too.
    """
    flags = f"{os.environ.get('PYTENSOR_FLAGS', '')},base_compiledir={config.base_compiledir}"
    process = subprocess.Popen(
        [sys.executable, "-c", _PROGRAM, module, name],
        env=os.environ | {"PYTENSOR_FLAGS": flags, "PYTHONPATH": os.pathsep.join(sys.path)},
        stdin=subprocess.DEVNULL,
        stdout=subprocess.PIPE,
        stderr=subprocess.DEVNULL,
    )
    atexit.register(process.__exit__, None, None, None)
    atexit.register(process.kill)
    return process.stdout.read  # type: ignore[union-attr]


class LateAddress:
    """Two words of memory under a symbol: a kernel's address or 0, and a function that sets it.

    Code that calls a kernel through them can be compiled before the kernel is.
    """

    def __init__(self, symbol: str, find: Callable[[], int]) -> None:
        self.find, self._callback = find, ctypes.CFUNCTYPE(None)(self._set_on_a_thread)
        self.words = (ctypes.c_int64 * 2)(
            0, ctypes.cast(self._callback, ctypes.c_void_p).value or 0
        )
        llvmlite.binding.add_symbol(symbol, ctypes.addressof(self.words))

    def set(self) -> None:
        self.words[0] = self.find()

    def _set_on_a_thread(self) -> None:
        """Set the address on a thread of Python's, since a sampler's may have too small a stack."""
        thread = threading.Thread(target=self.set, daemon=True)
        thread.start()
        thread.join()


def emit_late_address(context: Context, builder: ir.IRBuilder, symbol: str) -> ir.Value:
    """Emit code that gives the address under a :class:`LateAddress`, waiting for it if need be."""
    word = ir.IntType(64)
    words = builder.module.globals.get(symbol)
    words = words or ir.GlobalVariable(builder.module, ir.ArrayType(word, 2), symbol)
    address, setter = (cgutils.gep_inbounds(builder, words, 0, i) for i in range(2))
    with cgutils.if_unlikely(builder, cgutils.is_null(builder, builder.load(address))):
        kind = ir.FunctionType(ir.VoidType(), []).as_pointer()
        builder.call(builder.inttoptr(builder.load(setter), kind), [])
    found = builder.load(address)
    raise_if(context, builder, cgutils.is_null(builder, found), "a kernel was not compiled")
    return found
