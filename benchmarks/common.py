"""The cohort that the benchmarks share, and their clock."""

import statistics
import sys
import time
from collections.abc import Callable
from typing import Any

import pandas as pd

import multiproc as mp

WOMEN = 5142


def cohort(times: int = 1) -> pd.DataFrame:
    return mp.expand(mp.simulate(WOMEN * times, seed=1))


def peak_gb(usage: Any) -> float:
    return usage.ru_maxrss * (1 if sys.platform == "darwin" else 1024) / 1e9


def seconds(work: Callable[[], object], repeats: int = 1) -> float:
    """The median wall time."""
    times = []
    for _ in range(repeats):
        started = time.perf_counter()
        work()
        times.append(time.perf_counter() - started)
    return statistics.median(times)
