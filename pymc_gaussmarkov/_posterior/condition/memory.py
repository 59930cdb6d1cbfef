"""How much memory is free, within any limit that a container sets."""

from __future__ import annotations

import contextlib
from collections.abc import Iterator
from pathlib import Path

import psutil

_MEMBERSHIPS, _CONTROL_GROUPS = Path("/proc/self/cgroup"), Path("/sys/fs/cgroup")

# In both versions of Linux's control groups: the limit, the usage, and its part that is cache.
_FILES = (
    ("memory.max", "memory.current", "inactive_file"),
    ("memory.limit_in_bytes", "memory.usage_in_bytes", "total_inactive_file"),
)


def _folders() -> Iterator[Path]:
    """Those of this process's control groups, and of all above them."""
    with contextlib.suppress(OSError):
        for line in _MEMBERSHIPS.read_text().splitlines():
            _, controllers, name = line.split(":", 2)
            if not controllers or "memory" in controllers.split(","):
                own = Path(name.lstrip("/"))
                yield from (_CONTROL_GROUPS / controllers / part for part in (own, *own.parents))


def free_memory() -> int:
    """In bytes."""
    free = psutil.virtual_memory().available
    for folder in _folders():
        for limit, usage, cache in _FILES:
            with contextlib.suppress(OSError, ValueError):  # no such file, or a limit of "max"
                room = int((folder / limit).read_text()) - int((folder / usage).read_text())
                words = (folder / "memory.stat").read_text().split()
                counts = dict(zip(words[::2], words[1::2], strict=True))
                free = min(free, room + int(counts.get(cache, 0)))
    return free


def require_memory(numbers: int, way_out: str) -> None:
    needed, available = 8 * numbers, free_memory()
    if needed > available:
        raise MemoryError(
            f"the result would take {needed / 1e9:,.1f} GB, and {available / 1e9:,.1f} GB of "
            f"memory is free; {way_out}"
        )
