"""Running jobs in local processes or on a Dask cluster, and handing back each result as it ends."""

import multiprocessing
import os
import signal
import threading
from collections.abc import Callable, Iterator, Mapping
from concurrent.futures import ProcessPoolExecutor, as_completed
from concurrent.futures.process import BrokenProcessPool
from typing import Any

from multiproc.errors import FitError

Jobs = Mapping[Any, tuple[Any, ...]]  # each job's arguments
_RESUME = "The finished replications are saved: run the same command again to resume."


def _follow_parent() -> None:
    """Leave Ctrl-C to the parent, and do not outlive it if it is killed."""

    def watch(parent: Any) -> None:
        parent.join()
        os._exit(1)

    signal.signal(signal.SIGINT, signal.SIG_IGN)
    threading.Thread(target=watch, args=(multiprocessing.parent_process(),), daemon=True).start()


def locally(work: Callable[..., Any], jobs: Jobs, workers: int) -> Iterator[tuple[Any, Any]]:
    if workers == 1:
        yield from ((key, work(*arguments)) for key, arguments in jobs.items())
        return
    others = set(multiprocessing.active_children())
    with ProcessPoolExecutor(workers, multiprocessing.get_context("spawn"), _follow_parent) as pool:
        try:
            futures = {pool.submit(work, *arguments): key for key, arguments in jobs.items()}
            for future in as_completed(futures):
                yield futures[future], future.result()
        except BaseException as error:
            for process in set(multiprocessing.active_children()) - others:
                process.terminate()
            if isinstance(error, BrokenProcessPool):
                raise FitError(
                    "A worker process died. It may have run out of memory, so try fewer workers; in a "
                    f"script, call run_study under `if __name__ == '__main__':`. {_RESUME}"
                ) from None
            raise


def on_dask(work: Callable[..., Any], jobs: Jobs, address: str) -> Iterator[tuple[Any, Any]]:
    try:
        import distributed
    except ImportError:
        raise FitError('A scheduler needs Dask. Install the extra: pip install ".[dask]"') from None
    try:
        client = distributed.Client(address, timeout=10, set_as_default=False)
    except (OSError, ValueError) as error:
        raise FitError(f"No Dask scheduler answers at {address}: {error}. Check the address.") from None
    with client:
        futures = {client.submit(work, *arguments, pure=False): key for key, arguments in jobs.items()}
        for future in distributed.as_completed(futures, loop=client.loop):
            try:
                result = future.result()
            except Exception as error:
                raise FitError(
                    f"The cluster lost a job ({error}). Each worker needs multiproc installed. {_RESUME}"
                ) from None
            yield futures[future], result
