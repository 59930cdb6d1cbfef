"""The progress bar."""

from __future__ import annotations

import time
from collections.abc import Callable
from typing import Self

from rich import progress
from rich.console import Console

from pymc_gaussmarkov._support.pymc_internals import progress_theme

_QUIET_SECONDS = 2.0


class Progress:
    """A bar like PyMC's, which appears only once the work has proved long."""

    def __init__(self, description: str, total: int, enabled: bool) -> None:
        self.description, self.total, self.enabled = description, total, enabled
        self.done, self.since = 0, time.monotonic()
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
        self.advance(amount)

    def advance(self, amount: int) -> None:
        self.done += amount
        if self.bar is None and self.enabled and time.monotonic() - self.since > _QUIET_SECONDS:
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
