"""Showing how far a fit has come: a bar in a terminal or a notebook with ipywidgets, and else plain lines."""

import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from importlib.util import find_spec

from rich.console import Console
from rich.progress import BarColumn, Progress, TextColumn

_LOG_SECONDS, _BAR_SECONDS = 10, 0.25


def _duration(seconds: float) -> str:
    return f"{seconds:.0f} s" if seconds < 100 else f"{seconds / 60:.0f} min"


class Stage:
    """Counts work from any thread. `total` may be revised as it goes."""

    def __init__(self, total: int, unit: str, show: Callable[["Stage"], None], every: float) -> None:
        self.total, self.done, self._unit, self._show, self._every = total, 0, unit, show, every
        self._lock = threading.Lock()
        self._started = self._shown = time.monotonic()

    def advance(self) -> None:
        with self._lock:
            self.done += 1
            if time.monotonic() - self._shown > self._every:
                self._shown = time.monotonic()
                self._show(self)

    def __str__(self) -> str:
        left = (time.monotonic() - self._started) * max(self.total - self.done, 0) / max(self.done, 1)
        total = max(self.total, self.done)
        return f"{self.done:,} of about {total:,} {self._unit}, about {_duration(left)} left"


class Reporter:
    def __init__(self, shown: bool) -> None:
        self.console = Console(stderr=True, quiet=not shown, highlight=False, markup=False)

    def say(self, message: str) -> None:
        self.console.print(message, soft_wrap=True)

    @contextmanager
    def stage(self, name: str, total: int, unit: str = "iterations") -> Iterator[Stage]:
        """Name some work, and from time to time say how long it will take."""
        self.say(name)
        can_draw = find_spec("ipywidgets") if self.console.is_jupyter else self.console.is_terminal
        if self.console.quiet or not can_draw:
            yield Stage(total, unit, lambda stage: self.say(f"  {stage}"), _LOG_SECONDS)
            return
        columns = BarColumn(), TextColumn("{task.description}")
        with Progress(*columns, console=self.console, auto_refresh=False, transient=True) as bar:
            task = bar.add_task("", total=total)

            def show(stage: Stage) -> None:
                bar.update(
                    task, completed=stage.done, total=stage.total, description=str(stage), refresh=True
                )

            yield Stage(total, unit, show, _BAR_SECONDS)
