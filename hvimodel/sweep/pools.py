"""Where points are solved: what a pool of workers offers, and the pool of local processes."""

import os
import signal
import threading
import time
from collections.abc import Iterator
from concurrent.futures import BrokenExecutor, Future
from contextlib import contextmanager
from typing import Any, Protocol

import loky

from hvimodel.sweep.plan import Job
from hvimodel.sweep.point import Reply, solve_point

_THREAD_LIMITS = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "NUMBA_NUM_THREADS")

_job: Job  # in a local worker, which receives it once


class Pool(Protocol):
    """Runs one point at a time in each of its lanes. A future fails only if its worker was lost."""

    lanes: int

    def is_gone(self) -> bool: ...

    def submit(self, lane: int, *arguments: Any) -> "Future[Reply]": ...

    def close(self) -> None: ...


class LocalPool:
    """An executor for each lane, because a process that dies breaks its whole executor."""

    def __init__(self, job: Job, lanes: int | None) -> None:
        self.lanes = lanes or loky.cpu_count()
        self._job = job
        self._executors: dict[int, Any] = {}

    def is_gone(self) -> bool:
        return False

    def submit(self, lane: int, *arguments: Any) -> "Future[Reply]":
        if lane in self._executors:
            try:
                return self._executors[lane].submit(_solve_here, *arguments)
            except BrokenExecutor:
                self._executors[lane].shutdown(kill_workers=True)
        threads = str(max(1, loky.cpu_count() // self.lanes))
        limits = {name: os.environ.get(name, threads) for name in _THREAD_LIMITS}
        # Unlike multiprocessing, loky neither forks a threaded process nor runs the user's script again.
        self._executors[lane] = loky.ProcessPoolExecutor(
            1, initializer=_adopt, initargs=(self._job, os.getpid()), env=limits
        )
        with _ctrl_c_held():
            return self._executors[lane].submit(_solve_here, *arguments)

    def close(self) -> None:
        for executor in self._executors.values():
            executor.shutdown(kill_workers=True)


@contextmanager
def _ctrl_c_held() -> Iterator[None]:
    """A process started meanwhile inherits the hold, and so prints no traceback if Ctrl-C comes while it loads."""
    before = signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGINT}) if os.name == "posix" else None
    try:
        yield
    finally:
        if before is not None:
            signal.pthread_sigmask(signal.SIG_SETMASK, before)


def _adopt(job: Job, parent: int) -> None:
    global _job
    _job = job
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # Ctrl-C is the parent's to handle; it must not cut a row short
    if os.name == "posix":
        threading.Thread(target=_end_with_parent, args=(parent,), daemon=True).start()


def _end_with_parent(parent: int) -> None:
    """A parent that is killed cannot stop its workers, which would otherwise wait for it forever."""
    while os.getppid() == parent:
        time.sleep(1)
    os._exit(1)


def _solve_here(*arguments: Any) -> Reply:
    return solve_point(_job, *arguments)
