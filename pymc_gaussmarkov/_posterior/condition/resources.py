"""What the helpers take of the machine: its free memory, its cores, and BLAS's threads."""

from __future__ import annotations

import contextlib
import os
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache
from pathlib import Path

import psutil
from threadpoolctl import ThreadpoolController

_MOST_THREADS = 8
_MEMBERSHIPS, _CONTROL_GROUPS = Path("/proc/self/cgroup"), Path("/sys/fs/cgroup")

# In both versions of Linux's control groups: the limit, the usage, and its part that is cache.
_FILES = (
    ("memory.max", "memory.current", "inactive_file"),
    ("memory.limit_in_bytes", "memory.usage_in_bytes", "total_inactive_file"),
)


def _folders() -> Iterator[Path]:
    """Yield the folders of this process's control groups, and of all the groups above them."""
    with contextlib.suppress(OSError):
        for line in _MEMBERSHIPS.read_text().splitlines():
            _, controllers, name = line.split(":", 2)
            if not controllers or "memory" in controllers.split(","):
                relative = Path(name.lstrip("/"))
                yield from (
                    _CONTROL_GROUPS / controllers / part for part in (relative, *relative.parents)
                )


def free_memory() -> int:
    """Return the bytes of memory that are free, within any limit that a container sets."""
    memory = psutil.virtual_memory()
    # macOS compresses and swaps what other programs hold, and counts little of that as available.
    free = memory.total if sys.platform == "darwin" else memory.available
    for folder in _folders():
        for limit, usage, cached in _FILES:
            with contextlib.suppress(OSError, ValueError):  # no such file, or a limit of "max"
                room = int((folder / limit).read_text()) - int((folder / usage).read_text())
                words = (folder / "memory.stat").read_text().split()
                counts = dict(zip(words[::2], words[1::2], strict=True))
                free = min(free, room + int(counts.get(cached, 0)))
    return free


def require_memory(numbers: int, way_out: str, what: str = "the result") -> int:
    """Raise unless there is room for so many numbers, and return the bytes that are free."""
    needed, available = 8 * numbers, free_memory()
    if needed > available:
        raise MemoryError(
            f"{what} would take {needed / 1e9:,.1f} GB, and {available / 1e9:,.1f} GB of "
            f"memory is free; {way_out}"
        )
    return available


def thread_count() -> int:
    """Return how many threads to work on. Beyond a few, they would only wait for the GIL."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return min(cores or 1, _MOST_THREADS)


_libraries = cache(ThreadpoolController)
_limiting = threading.Lock()


def _limit_this_thread() -> None:
    """Limit the libraries whose setting may belong to each thread: those on OpenMP, and MKL."""
    _libraries().select(threading_layer=["openmp", "intel", "gnu", "tbb"]).limit(
        limits=1, user_api="blas"
    )


@contextmanager
def one_blas_thread() -> Iterator[Callable[[], None] | None]:
    """Keep BLAS to one thread while ours run, since on small matrices the two kinds only compete.

    It yields what each new thread should call first. Some libraries have one setting for the whole
    process, so a call that overlaps another leaves the limit to that one.
    """
    if not _limiting.acquire(blocking=False):
        yield None
        return
    try:
        with _libraries().limit(limits=1, user_api="blas"):
            yield _limit_this_thread
    finally:
        _limiting.release()
