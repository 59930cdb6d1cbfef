"""The models and graphs that are being worked on. A variable keeps no link to either."""

from __future__ import annotations

import inspect
from collections.abc import Iterator
from typing import Any

from pymc_gaussmarkov._support.pymc_internals import ANY_MODEL, current_model


def at_hand(kind: type) -> Iterator[Any]:
    """Those that the functions now running have names for, from the innermost out."""
    frame = inspect.currentframe()
    while frame is not None:
        yield from (v for v in list(frame.f_locals.values()) if issubclass(type(v), kind))
        frame = frame.f_back


def models_at_hand() -> Iterator[Any]:
    """First that of the ``with`` block, which ``model=`` does not always open."""
    if (model := current_model()) is not None:
        yield model
    yield from at_hand(ANY_MODEL)
