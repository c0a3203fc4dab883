"""Solving points on a Dask cluster."""

import logging
import threading
from collections import Counter, deque
from concurrent.futures import Future
from time import monotonic
from typing import Any, NamedTuple

from hvimodel.errors import OptionError
from hvimodel.extras import require
from hvimodel.sweep.plan import Job
from hvimodel.sweep.point import Reply, solve_point

_CONNECT_SECONDS = 10
_WORKERLESS_SECONDS = 30
_POLL_SECONDS = 0.2

_log = logging.getLogger(__name__)


class WorkerLost(Exception):
    """The worker left the cluster with a point unfinished."""


class _Task(NamedTuple):
    lane: int
    arguments: tuple[Any, ...]
    reply: "Future[Reply]"
    is_alone: bool  # a second try has a worker to itself, so that no point fails for another's fault


class DaskPool:
    """Ties each point to one worker. Left to itself, the scheduler lets a point kill four before it reports a loss."""

    def __init__(self, job: Job, lanes: int | None, address: str) -> None:
        distributed = require("distributed", "a sweep on a cluster")
        try:
            self._client = distributed.Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
        except (OSError, ValueError, TypeError) as error:
            hint = "give the address that `dask scheduler` prints, such as tcp://127.0.0.1:8786"
            raise OptionError(f"cannot reach a Dask scheduler at {address}: {error}", hint=hint) from None
        self._address = address
        self._waiting: deque[_Task] = deque()
        self._running: dict[Future[Reply], tuple[_Task, str]] = {}  # and its worker
        self._retrying: set[int] = set()  # lanes
        self._stirred, self._ended = threading.Event(), threading.Event()
        try:
            # A task, and not scattered data, so that the scheduler can make it again when a worker dies.
            self._job = self._client.submit(Job, job.model, job.options, job.report, pure=False)
            threads = sum(self._workers().values())
        except BaseException:
            self.close()
            raise
        self.lanes = lanes or max(1, threads)
        threading.Thread(target=self._tend, daemon=True).start()

    def is_gone(self) -> bool:
        return self._ended.is_set()

    def submit(self, lane: int, *arguments: Any) -> "Future[Reply]":
        self._waiting.append(task := _Task(lane, arguments, Future(), lane in self._retrying))
        self._retrying.discard(lane)
        self._stirred.set()
        return task.reply

    def close(self) -> None:
        self._ended.set()
        self._client.close()  # which also withdraws its tasks

    def _workers(self) -> dict[str, int]:
        """Each worker's threads. Waits a while for one, and ends the sweep if none comes."""
        deadline = None
        while not self._ended.is_set():
            if workers := self._client.nthreads():
                return workers
            if deadline is None:
                deadline = monotonic() + _WORKERLESS_SECONDS
                _log.warning("The Dask cluster has no workers. Waiting up to %g s for one.", _WORKERLESS_SECONDS)
            elif monotonic() > deadline:
                self._end("No worker joined the Dask scheduler at %s, so the sweep stops.")
            self._ended.wait(_POLL_SECONDS)
        return {}

    def _end(self, reason: str) -> None:
        if not self._ended.is_set():
            _log.warning(reason, self._address)
        self._ended.set()

    def _tend(self) -> None:
        try:
            while not self._ended.is_set():
                self._stirred.clear()
                self._collect(self._client.nthreads())
                if self._waiting:
                    self._hand_out(self._workers())
                self._stirred.wait(_POLL_SECONDS)
        except Exception:  # which one depends on how far the client has got in giving up
            self._end("The connection to the Dask scheduler at %s was lost.")

    def _collect(self, workers: dict[str, int]) -> None:
        for future, (task, worker) in list(self._running.items()):
            if not future.done() and worker in workers:
                continue
            del self._running[future]
            if not future.cancel() and future.exception() is None:
                task.reply.set_result(future.result())
                continue
            if not task.is_alone:
                self._retrying.add(task.lane)
            task.reply.set_exception(WorkerLost(worker) if future.cancelled() else future.exception())

    def _hand_out(self, workers: dict[str, int]) -> None:
        load = Counter[str]()
        for task, worker in self._running.values():
            load[worker] += workers.get(worker, 0) if task.is_alone else 1
        while self._waiting and workers:
            task, worker = self._waiting[0], min(workers, key=lambda each: load[each] / workers[each])
            needed = workers[worker] if task.is_alone else 1
            if load[worker] + needed > workers[worker]:
                return
            load[worker] += needed
            executor = self._client.get_executor(pure=False, workers=[worker], allow_other_workers=False)
            future = executor.submit(solve_point, self._job, *task.arguments)
            future.add_done_callback(lambda _: self._stirred.set())
            self._running[future] = (self._waiting.popleft(), worker)
