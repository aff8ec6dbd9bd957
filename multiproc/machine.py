"""What this machine can give: memory and cores."""

import os
from pathlib import Path

import psutil

from multiproc.errors import FitError


def memory_limit() -> int:
    """The bytes of memory in the machine, or in the container if that has fewer."""
    limit = int(psutil.virtual_memory().total)
    for path in ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes"):
        try:
            limit = min(limit, int(Path(path).read_text()))
        except (OSError, ValueError):
            continue
    return limit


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


def available_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
