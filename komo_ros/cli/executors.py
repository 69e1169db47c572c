"""The executors of `komo plan`: a pool of processes, or a Dask cluster."""

import contextlib
import functools
import multiprocessing
import os
import signal
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import BrokenExecutor, Executor, Future, ProcessPoolExecutor
from typing import Any

from komo_ros.cli.tuning import TUNING
from komo_ros.common import checks
from komo_ros.common.errors import InvalidInput, optional

_MOST_JOBS = 1024


def _end_with_parent() -> None:
    """A parent that is killed cannot end its workers, so each watches for that."""

    def watch() -> None:
        if parent := multiprocessing.parent_process():
            parent.join()
            os._exit(1)

    threading.Thread(target=watch, daemon=True).start()


class _RestartingPool(Executor):
    """A process pool that starts anew when a worker dies, and whose workers leave Ctrl-C to their parent."""

    def __init__(self, count: int) -> None:
        context = multiprocessing.get_context("spawn")
        self._new_pool = functools.partial(ProcessPoolExecutor, count, context, _end_with_parent)
        self._pool = self._new_pool()

    def submit(self, fn: Callable[..., Any], /, *args: Any, **kwargs: Any) -> Future[Any]:
        mask = signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGINT])  # a worker that starts now inherits this
        try:
            return self._pool.submit(fn, *args, **kwargs)
        except BrokenExecutor:
            self._pool = self._new_pool()
            return self._pool.submit(fn, *args, **kwargs)
        finally:
            signal.pthread_sigmask(signal.SIG_SETMASK, mask)

    def shutdown(self, wait: bool = True, *, cancel_futures: bool = False) -> None:
        self._pool.shutdown(wait, cancel_futures=cancel_futures)


def end_workers() -> None:
    """End the processes that this one started."""
    for worker in multiprocessing.active_children():
        worker.kill()


@contextlib.contextmanager
def executor_for(jobs: int, scheduler: str | None) -> Iterator[tuple[Executor | None, int]]:
    """Give the executor that the flags ask for, if any, and how many requests keep it busy."""
    if scheduler:
        distributed = optional("distributed", "dask")
        try:
            client = distributed.Client(scheduler, timeout=10, set_as_default=False)
        except (OSError, ValueError) as error:
            raise InvalidInput(f"cannot reach a Dask scheduler at {scheduler}: {error}") from None
        with client:
            yield client.get_executor(pure=False), TUNING.requests_per_worker * max(sum(client.nthreads().values()), 16)
    elif checks.integer(jobs, "--jobs", 1, _MOST_JOBS) > 1:
        with _RestartingPool(jobs) as pool:
            yield pool, TUNING.requests_per_worker * jobs
    else:
        yield None, 1
