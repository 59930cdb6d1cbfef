"""Warnings that point at the user's own line, and word of long waits."""

from __future__ import annotations

import inspect
import logging
import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager

_QUIET_SECONDS = 3.0
_log = logging.getLogger("pymc.gaussmarkov")  # shown or silenced with PyMC's own messages


def warn(message: str, category: type[Warning] = UserWarning) -> None:
    frame, level = inspect.currentframe(), 1
    while frame is not None and frame.f_globals.get("__name__", "").startswith("pymc_gaussmarkov"):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


@contextmanager
def waiting_for(message: str) -> Iterator[None]:
    """Log the message once the work has proved long."""
    notice = threading.Timer(_QUIET_SECONDS, _log.info, [message])
    notice.start()
    try:
        yield
    finally:
        notice.cancel()
        notice.join()  # no thread may be left when a sampler forks
