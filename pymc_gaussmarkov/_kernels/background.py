"""Compiling a kernel on an idle core, while this process compiles the graph around it."""

from __future__ import annotations

import atexit
import ctypes
import os
import shlex
import subprocess
import sys
import threading
from collections.abc import Callable
from pathlib import Path

import llvmlite.binding
from llvmlite import ir
from pytensor import config

from pymc_gaussmarkov._kernels.numba_internals import Context, cgutils, raise_if
from pymc_gaussmarkov._support.notices import waiting_for

# It ends when its parent does. The package's own __init__ is not run, since it would import PyMC
# for nothing.
_PROGRAM = """
import importlib, importlib.util, os, sys, threading, time, psutil
parent, source, module, name = sys.argv[1:]

def watch(parent=psutil.Process(int(parent))):
    try:
        while parent.is_running() and parent.status() != psutil.STATUS_ZOMBIE:
            time.sleep(0.2)
    finally:
        os._exit(1)

threading.Thread(target=watch, daemon=True).start()
if hasattr(os, "nice"):
    os.nice(3)  # so that two of these share a core, and leave the other to PyMC
spec = importlib.util.spec_from_file_location("pymc_gaussmarkov", source)
sys.modules["pymc_gaussmarkov"] = importlib.util.module_from_spec(spec)
getattr(importlib.import_module(module), name).compiled()
os._exit(0)
"""
_PACKAGE = Path(__file__).parents[1] / "__init__.py"
NOTICE = "pymc-gaussmarkov is compiling a kernel, which it keeps for later runs ..."
_RUNNING: list[subprocess.Popen] = []


def start_compiling(module: str, name: str) -> Callable[[], object]:
    """Start a process that puts a kernel in the cache, and return a function that waits for it.

    If that process fails, the cache is left as it was. A forked child can wait too.
    """
    cache = shlex.quote(str(config.base_compiledir))  # PyTensor reads its flags as a shell would
    folders = (path for path in sys.path if isinstance(path, str))  # as importing does
    environment = {
        "PYTENSOR_FLAGS": f"{os.environ.get('PYTENSOR_FLAGS', '')},base_compiledir={cache}",
        "PYTHONPATH": os.pathsep.join(p for p in folders if Path(p).resolve() != Path.cwd()),
    }
    process = subprocess.Popen(
        [sys.executable, "-P", "-c", _PROGRAM, str(os.getpid()), _PACKAGE, module, name],
        env=os.environ | environment,
        stdin=subprocess.DEVNULL,
        stdout=subprocess.PIPE,
        stderr=subprocess.DEVNULL,
    )
    _RUNNING.append(process)
    atexit.register(process.__exit__, None, None, None)
    atexit.register(process.kill)

    def wait() -> None:
        try:
            with waiting_for(NOTICE):
                process.stdout.read()  # type: ignore[union-attr]
        except KeyboardInterrupt:
            while _RUNNING:  # their kernels are then compiled here, if they are called again
                _RUNNING.pop().kill()
            raise

    return wait


class LateAddress:
    """Two words of memory under a symbol: a kernel's address or 0, and a function that sets it.

    Code that calls a kernel through them can be compiled before the kernel is.
    """

    def __init__(self, symbol: str, wait: Callable[[], object], find: Callable[[], int]) -> None:
        self.wait, self.find = wait, find
        self._callback = ctypes.CFUNCTYPE(ctypes.c_int64)(self._set_on_a_thread)
        self.words = (ctypes.c_int64 * 2)(
            0, ctypes.cast(self._callback, ctypes.c_void_p).value or 0
        )
        llvmlite.binding.add_symbol(symbol, ctypes.addressof(self.words))

    def set(self) -> None:
        self.words[0] = self.find()

    def _set_on_a_thread(self) -> bool:
        """Set the address on a thread of Python's, since a sampler's may have too small a stack.

        Return whether Ctrl-C came first, since no exception can pass through machine code.
        """
        try:
            self.wait()
            thread = threading.Thread(target=self.set, daemon=True)
            thread.start()
            thread.join()
        except KeyboardInterrupt:
            return True
        return False


def emit_late_address(context: Context, builder: ir.IRBuilder, symbol: str) -> ir.Value:
    """Emit code that gives the address under a :class:`LateAddress`, waiting for it if need be."""
    word = ir.IntType(64)
    words = builder.module.globals.get(symbol)
    words = words or ir.GlobalVariable(builder.module, ir.ArrayType(word, 2), symbol)
    address, setter = (cgutils.gep_inbounds(builder, words, 0, i) for i in range(2))
    with cgutils.if_unlikely(builder, cgutils.is_null(builder, builder.load(address))):
        kind = ir.FunctionType(word, []).as_pointer()
        answer = builder.call(builder.inttoptr(builder.load(setter), kind), [])
        is_interrupted = cgutils.is_not_null(builder, answer)
        raise_if(context, builder, is_interrupted, "a kernel was compiling", KeyboardInterrupt)
    found = builder.load(address)
    raise_if(context, builder, cgutils.is_null(builder, found), "a kernel was not compiled")
    return found
