"""Machine code that is compiled once, kept on disk, and called by its address.

Numba would copy a kernel into every function that calls it and compile it again there, with that
function's fast-math flags. PyTensor and nutpie wrap each Op in several such functions.
"""

from __future__ import annotations

import gc
import hashlib
import os
import re
import threading
from collections.abc import Callable, Sequence
from functools import cache, cached_property, partial, update_wrapper
from importlib.resources import files
from typing import Any, ClassVar, NamedTuple

import llvmlite.binding
import numba
import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic
from pytensor import config

from pymc_gaussmarkov._kernels.background import (
    NOTICE,
    LateAddress,
    emit_late_address,
    start_compiling,
)
from pymc_gaussmarkov._kernels.numba_internals import (
    Context,
    Signature,
    address_and_signature,
    cache_under,
    cgutils,
    emit_call,
    forget_cached,
    function_from_source,
    is_cached,
)
from pymc_gaussmarkov._support.notices import waiting_for

# What a kernel with a gradient is asked for, as bits.
ROWS = 1  # its result for each row
TOTAL = 2  # a log density instead, which is then its own seed
ADJOINTS = 4  # the adjoints of its first arguments

# An imaginary step this long gives a kernel's derivative, exactly to rounding.
TINY_STEP = 1e-100

_COMPILING = threading.RLock()
_IMPORT = r"from (pymc_gaussmarkov\.(?:_kernels|_sweeps)[\w.]*) import (\([^)]*|.*)"


def source_digest(module: str) -> str:
    """Return a hash of a module's source, and of all the kernel code that it imports, however
    indirectly.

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
    """Return a key that changes with whatever shapes the machine code unknown to Numba."""
    machine = numba.config.BOUNDSCHECK, has_wide_vectors()
    return hashlib.sha256(repr((sources, parts, machine)).encode()).hexdigest()


@cache
def has_wide_vectors() -> bool:
    """Return whether Numba compiles for a processor whose registers hold 8 numbers."""
    if (features := numba.config.CPU_FEATURES) is not None:
        return "+avx512f" in features
    try:
        return bool(llvmlite.binding.get_host_cpu_features().get("avx512f"))
    except RuntimeError:  # LLVM cannot tell
        return False


def array_type(dtype: Any, ndim: int) -> types.Array:
    return types.Array(numba.from_dtype(np.dtype(dtype)), ndim, "C", readonly=True)


def compile_or_load(function: Callable[..., Any], key: str, compiler: Callable[..., Any]) -> Any:
    """Compile a function by a Numba decorator, or load it from PyTensor's compile directory."""
    with _COMPILING, waiting_for(NOTICE):
        cache_under(function, key)
        decorate = compiler(cache=bool(config.numba__cache), error_model="numpy")
        collects = gc.isenabled()
        gc.disable()  # Numba makes millions of small objects, and collecting takes a tenth longer
        try:
            return decorate(function)
        except Exception:  # a damaged file can raise almost anything; any other fault comes again
            forget_cached(function)
            return decorate(function)
        finally:
            if collects:
                gc.enable()


def compile_kernel(function: Callable[..., Any], signature: Any, key: str) -> Any:
    """Compile or load a function of arrays, which runs without the GIL."""
    options = {"nogil": True, "fastmath": False, "no_cfunc_wrapper": True}
    return compile_or_load(function, key, partial(numba.njit, signature, **options))


class Kernel:
    """A function of arrays that is compiled at its first call, once for all models.

    ``reals`` and ``integers`` give the dims of its arguments, and the real ones come first. A
    kernel that is slow to compile also gives the dims of what it ``returns``, so that its callers
    can be compiled while it is.
    """

    every: ClassVar[list[Kernel]] = []

    def __init__(
        self,
        function: Callable[..., Any],
        reals: Sequence[int],
        integers: Sequence[int],
        returns: Sequence[int],
    ) -> None:
        update_wrapper(self, function)
        self.function, self.dims, self.reals = function, (*reals, *integers), len(reals)
        self.name = f"{function.__module__}.{function.__name__}"
        self.returns = returns
        self.loaded: dict[type, Any] = {}
        self._wait: Callable[[], object] | None = None  # for another process that compiles it
        self._sources = source_digest(function.__module__)
        self.every.append(self)

    def __reduce__(self) -> str:
        """Pickle it by name, as a function is."""
        return self.function.__name__

    def dtypes(self, real: type = float) -> list[type]:
        return [real if i < self.reals else np.int64 for i in range(len(self.dims))]

    def key(self, real: type = float) -> str:
        return cache_key(self._sources, self.name, real)

    def signature(self, real: type = float) -> Any:
        arguments = tuple(map(array_type, self.dtypes(real), self.dims))
        results = [array_type(real, ndim).copy(readonly=False) for ndim in self.returns]
        return types.Tuple(results)(*arguments) if results else arguments

    def prepare(self) -> None:
        """Have another core start to compile the kernel, if it is slow and is not in the cache."""
        if not self.returns or self.loaded or self._wait or not config.numba__cache:
            return
        with _COMPILING:
            if (os.cpu_count() or 1) > 1 and not is_cached(self.function, self.key()):
                self._wait = start_compiling(self.function.__module__, self.function.__name__)

    @cached_property
    def _address(self) -> LateAddress:
        return LateAddress(
            _symbol(self.key()),
            wait=lambda: self._wait and self._wait(),
            find=lambda: address_and_signature(self.compiled())[0],
        )

    def publish(self) -> Any:
        """Make the kernel known to machine code by its symbol, and return its signature."""
        if not self.returns:
            return _publish(self.compiled(), _symbol(self.key()))
        address = self._address
        if self.loaded or not self._wait:
            address.set()
        return self.signature()

    def compiled(self, real: type = float) -> Any:
        """Return Numba's function, for real numbers or for complex ones."""
        with _COMPILING:
            if real not in self.loaded:
                # Once glibc has seen so large a block freed, it keeps twice as much between calls.
                # Otherwise a tenth of a gradient's time goes to clearing pages that it gave back.
                np.empty(4_000_000)
                if self._wait and real is float:
                    self._wait()
                self.loaded[real] = compile_kernel(
                    self.function, self.signature(real), self.key(real)
                )
        return self.loaded[real]

    def __call__(self, *arrays: Any, real: type = float) -> Any:
        """Run it on arrays of any layout and dtype."""
        return self.compiled(real)(*map(np.ascontiguousarray, arrays, self.dtypes(real)))

    def tangents(
        self, ways: Sequence[np.ndarray], arrays: Sequence[np.ndarray]
    ) -> list[np.ndarray]:
        """Return how each result changes as the first arguments move along ``ways``.

        The imaginary part of each takes a tiny step that way. An empty way is zero.
        """
        pairs = zip(arrays, ways, strict=False)
        moved = [array + 1j * TINY_STEP * way if way.size else array for array, way in pairs]
        return [part.imag / TINY_STEP for part in self(*moved, *arrays[len(ways) :], real=complex)]


def kernel(
    *, reals: Sequence[int], integers: Sequence[int] = (), returns: Sequence[int] = ()
) -> Callable[..., Kernel]:
    """Return a decorator that makes a function a :class:`Kernel`."""
    return partial(Kernel, reals=reals, integers=integers, returns=returns)


class Callback(NamedTuple):
    """A C function that a kernel calls by :func:`call_back`, so that one kernel serves many."""

    load: Callable[[], Any]
    key: str

    @property
    def address(self) -> int:
        return int(self.load().address)


def compile_callback(function: Callable[..., Any], key: str) -> Any:
    """Compile a C function that takes an address and a count, and that returns 0 if it raises."""
    return compile_or_load(function, key, partial(numba.cfunc, "int64(int64, int64)"))


@intrinsic
def call_back(
    typing_context: Any, function: types.Type, address: types.Type, count: types.Type
) -> Any:
    def emit(
        context: Context, builder: ir.IRBuilder, signature: Signature, args: Sequence[ir.Value]
    ) -> ir.Value:
        kind = ir.FunctionType(args[0].type, [args[0].type] * 2)
        return builder.call(builder.inttoptr(args[0], kind.as_pointer()), args[1:])

    return types.int64(types.int64, types.int64, types.int64), emit


def _symbol(key: str) -> str:
    return f"pymc_gaussmarkov_{key[:32]}"


@cache
def _publish(kernel: Any, symbol: str) -> Any:
    address, signature = address_and_signature(kernel)
    llvmlite.binding.add_symbol(symbol, address)
    return signature


def _integers(values: Sequence[int | Callback]) -> Any:
    """Return an intrinsic that gives the values as a tuple, with callbacks as addresses."""

    def publish() -> None:
        for value in values:
            if isinstance(value, Callback):
                llvmlite.binding.add_symbol(_symbol(value.key), value.address)

    def emit(
        context: Context, builder: ir.IRBuilder, signature: Signature, args: Sequence[ir.Value]
    ) -> ir.Value:
        kind, members = ir.IntType(64), []
        for value in values:
            if isinstance(value, Callback):
                function = ir.FunctionType(kind, [kind] * 2)
                found = cgutils.get_or_insert_function(builder.module, function, _symbol(value.key))
                members.append(builder.ptrtoint(found, kind))
            else:
                members.append(kind(value))
        return context.make_tuple(builder, signature.return_type, members)

    @intrinsic
    def integers(typing_context: Any) -> Any:
        publish()  # again, in case this function was pickled
        return types.UniTuple(types.int64, len(values))(), emit

    publish()
    return integers


def by_address(
    target: Kernel | Callable[[], Any], key: str, last: Sequence[int | Callback] = ()
) -> Any:
    """Return a Numba function that calls a kernel, or what ``target`` loads, on any arrays.

    It refers to the kernel by a name made from ``key``, so callers can be cached too. It makes the
    kernel's ``last`` argument itself, if that is given.
    """
    symbol, is_late = _symbol(key), isinstance(target, Kernel) and bool(target.returns)

    def publish() -> Any:
        return target.publish() if isinstance(target, Kernel) else _publish(target(), symbol)

    count = len(publish().args) - bool(last)

    @intrinsic
    def call(typing_context: Any, arrays: types.Type) -> Any:
        wanted = publish()  # again, in case this function was pickled

        def emit(
            context: Context, builder: ir.IRBuilder, signature: Signature, args: Sequence[ir.Value]
        ) -> ir.Value:
            members = cgutils.unpack_tuple(builder, args[0])
            where = emit_late_address(context, builder, symbol) if is_late else symbol
            return emit_call(context, builder, where, wanted, members)

        return wanted.return_type(arrays), emit

    names = [f"a{i}" for i in range(count)]
    arrays = "".join(f"np.ascontiguousarray({name}), " for name in names)
    arrays += "np.array(integers())" * bool(last)
    name = "call_" + _symbol(cache_key(key, *(getattr(value, "key", value) for value in last)))
    source = f"def {name}({', '.join(names)}): return call(({arrays}))"
    scope = {"np": np, "call": call, "integers": _integers(last), "__name__": __name__}
    function = function_from_source(source, name, scope)
    return numba.njit(function, no_cpython_wrapper=True, no_cfunc_wrapper=True)
