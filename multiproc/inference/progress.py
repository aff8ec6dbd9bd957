"""Showing how far a fit has come: bars in a terminal or notebook, plain lines in a log."""

import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager

from rich.console import Console
from rich.progress import BarColumn, MofNCompleteColumn, Progress, TaskID, TextColumn, TimeElapsedColumn

_LOG_SECONDS = 15


class Reporter:
    def __init__(self, shown: bool) -> None:
        self.console = Console(stderr=True, quiet=not shown, highlight=False, markup=False)
        self._bars: Progress | None = None
        self._tasks: list[TaskID] = []
        self._logged = 0.0

    def say(self, message: str) -> None:
        self.console.print(message, soft_wrap=True)

    @contextmanager
    def chains(self, count: int) -> Iterator[None]:
        self._logged = time.monotonic()
        if self.console.quiet or not (self.console.is_terminal or self.console.is_jupyter):
            yield
            return
        columns = TextColumn("{task.description}"), BarColumn(), MofNCompleteColumn(), TimeElapsedColumn()
        with Progress(*columns, console=self.console, auto_refresh=False, transient=True) as self._bars:
            self._tasks = [self._bars.add_task(f"chain {chain + 1}") for chain in range(count)]
            yield

    def advance(self, done: Sequence[int], total: int) -> None:
        if self._bars is not None:
            for task, steps in zip(self._tasks, done, strict=False):
                self._bars.update(task, completed=steps, total=total)
            self._bars.refresh()
        elif time.monotonic() - self._logged > _LOG_SECONDS:
            self._logged = time.monotonic()
            self.say(f"  {sum(done):,} of {total * len(done):,} iterations")
