"""What this machine can give: memory and cores."""

import ctypes
import math
import os
import sys
import threading
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import FIRST_EXCEPTION, ThreadPoolExecutor, wait
from contextlib import suppress
from pathlib import Path, PurePosixPath
from typing import TypeVar

import psutil

from multiproc.errors import FitError

_T = TypeVar("_T")
_R = TypeVar("_R")
_ROOT = Path("/")
_MOST_THREADS = 8  # each has its own working space
_MOST_WINDOWS_WORKERS = 61
_worker = threading.local()


def _control_groups(controller: str) -> Iterator[Path]:
    """The folders of this process's cgroup and of all above it, in versions 2 and 1. Any may set a limit."""
    lines = ["0::/", f"1:{controller}:/"]
    with suppress(OSError):
        lines += (_ROOT / "proc/self/cgroup").read_text().splitlines()
    for line in lines:
        _, controllers, path = line.split(":", 2)
        if not controllers or controller in controllers.split(","):
            own = PurePosixPath(path.lstrip("/"))
            yield from (_ROOT / "sys/fs/cgroup" / controllers / each for each in (own, *own.parents))


def _limits(controller: str, *alternatives: tuple[str, ...]) -> Iterator[list[int]]:
    """The numbers in each set of files that exists. "max" and -1 mean no limit."""
    for folder in _control_groups(controller):
        for names in alternatives:
            with suppress(OSError, ValueError):
                numbers = [int(word) for name in names for word in (folder / name).read_text().split()]
                if min(numbers) > 0:
                    yield numbers


def memory_limit() -> int:
    """The bytes of memory in the machine, or in the container or batch job if that has fewer."""
    limits = _limits("memory", ("memory.max",), ("memory.limit_in_bytes",))
    return min([int(psutil.virtual_memory().total), *(limit for (limit,) in limits)])


def require_memory(
    needed: float, what: str, remedy: str = "Use fewer terms, a larger width or fewer subjects."
) -> None:
    """Refuse work that would exhaust the memory."""
    limit = 0.8 * memory_limit()
    if needed > limit:
        raise FitError(
            f"{what} needs about {needed / 2**30:,.1f} GB of memory; the limit on this machine is "
            f"{limit / 2**30:,.1f} GB. {remedy}"
        )


def release_memory() -> None:
    """Hand freed memory back. glibc keeps it by thread, so each stage of a fit would add to the last's."""
    if sys.platform == "linux":
        with suppress(AttributeError):  # other C libraries
            ctypes.CDLL(None).malloc_trim(0)


def available_cores() -> int:
    """The cores that this process may run on, or its CPU quota if that is smaller."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    quotas = _limits("cpu", ("cpu.max",), ("cpu.cfs_quota_us", "cpu.cfs_period_us"))
    return min([cores, *(math.ceil(quota / period) for quota, period in quotas)])


def allowed_processes(wanted: int) -> int:
    return min(wanted, _MOST_WINDOWS_WORKERS) if sys.platform == "win32" else wanted


class _Abandoned(Exception):
    pass


def check_wanted() -> None:
    """Call this often in long work under `in_parallel`, to end it after Ctrl-C or another item's error."""
    if hasattr(_worker, "stopped") and _worker.stopped.is_set():
        raise _Abandoned


def in_parallel(
    work: Callable[[_T], _R], items: Iterable[_T], advance: Callable[[], None] | None = None
) -> list[_R]:
    """Map over the cores, in order. The kernel releases the interpreter, so threads are enough."""
    stopped = threading.Event()
    pool = ThreadPoolExecutor(
        min(available_cores(), _MOST_THREADS), initializer=lambda: setattr(_worker, "stopped", stopped)
    )
    try:
        futures = [pool.submit(work, item) for item in items]
        for future in futures if advance else ():
            future.add_done_callback(lambda _: advance and advance())
        while (
            state := wait(futures, 0.5, FIRST_EXCEPTION)
        ).not_done:  # Windows sees Ctrl-C only between waits
            check_wanted()
            for future in state.done:
                future.result()
        return [future.result() for future in futures]
    finally:
        stopped.set()
        pool.shutdown(cancel_futures=True)
