"""What the helpers take of the machine: its free memory, and BLAS's threads."""

from __future__ import annotations

import contextlib
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from pathlib import Path
from typing import Any

import psutil
from threadpoolctl import ThreadpoolController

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
                own = Path(name.lstrip("/"))
                yield from (_CONTROL_GROUPS / controllers / part for part in (own, *own.parents))


def free_memory() -> int:
    """Return the bytes of memory that are free, within any limit that a container sets."""
    free = psutil.virtual_memory().available
    for folder in _folders():
        for limit, usage, cached in _FILES:
            with contextlib.suppress(OSError, ValueError):  # no such file, or a limit of "max"
                room = int((folder / limit).read_text()) - int((folder / usage).read_text())
                words = (folder / "memory.stat").read_text().split()
                counts = dict(zip(words[::2], words[1::2], strict=True))
                free = min(free, room + int(counts.get(cached, 0)))
    return free


def require_memory(numbers: int, way_out: str) -> None:
    needed, available = 8 * numbers, free_memory()
    if needed > available:
        raise MemoryError(
            f"the result would take {needed / 1e9:,.1f} GB, and {available / 1e9:,.1f} GB of "
            f"memory is free; {way_out}"
        )


_libraries = cache(ThreadpoolController)
_lock = threading.Lock()
_limits: list[Any] = []


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """Keep BLAS to one thread while ours run, since on small matrices the two kinds only compete.

    The setting is the process's, so limits are undone newest first, whichever call ends.
    """
    with _lock:
        _limits.append(_libraries().limit(limits=1, user_api="blas"))
    try:
        yield
    finally:
        with _lock:
            _limits.pop().restore_original_limits()
