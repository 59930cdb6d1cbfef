"""The progress bar."""

from __future__ import annotations

import time
from collections.abc import Callable
from typing import Self

from rich import progress
from rich.console import Console

from pymc_gaussmarkov._support.notices import warn
from pymc_gaussmarkov._support.pymc_internals import progress_theme

_QUIET_SECONDS = 2.0
_LONG_SECONDS = 60.0
_THIN = (
    "to shorten it, interrupt it and thin the trace, as by idata.sel(draw=slice(None, None, 10))"
)


class Progress:
    """A bar like PyMC's, which appears only once the work has proved long.

    With or without the bar, it warns as soon as the work looks like taking over a minute.
    """

    def __init__(
        self, description: str, total: int, enabled: bool, way_out: str | None = _THIN
    ) -> None:
        self.description, self.total, self.enabled = description, total, enabled
        self.done, self.since = 0, time.monotonic()
        self.way_out, self.untimed_work = way_out, 0
        self.bar: progress.Progress | None = None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        if self.bar is not None:
            self.bar.stop()

    def untimed(self, task: Callable[[], int]) -> None:
        """Run a task that may have to compile, which is no sign of long work ahead."""
        start = time.monotonic()
        amount = task()
        self.since += time.monotonic() - start
        self.untimed_work += amount
        self.advance(amount)

    def advance(self, amount: int) -> None:
        self.done += amount
        seconds, timed = time.monotonic() - self.since, self.done - self.untimed_work
        expected = seconds * self.total / timed if timed and seconds > _QUIET_SECONDS else 0.0
        if self.way_out and expected > _LONG_SECONDS:
            way_out, self.way_out = self.way_out, None
            warn(f"this will take about {expected / 60:,.0f} min; {way_out}")
        if self.bar is None and self.enabled and seconds > _QUIET_SECONDS:
            self.bar = progress.Progress(
                progress.TextColumn("{task.description}"),
                progress.BarColumn(),
                progress.TaskProgressColumn(),
                progress.TimeRemainingColumn(),
                progress.TextColumn("/"),
                progress.TimeElapsedColumn(),
                console=Console(theme=progress_theme),
            )
            self.task = self.bar.add_task(self.description, total=self.total, completed=self.done)
            self.bar.start()
        if self.bar is not None:
            self.bar.update(self.task, completed=self.done)
