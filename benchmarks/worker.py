"""Run one contender in a process of its own, under a limit of time and memory.

Each library has a host process that has imported it, and nothing of the other libraries: OR-Tools and highspy cannot
share one. A run is a fork of its host, so it starts warm and leaves nothing behind.
"""

import importlib
import multiprocessing
import os
import pickle
import pkgutil
import resource
import signal
import time
import warnings
from concurrent.futures import ProcessPoolExecutor
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cache
from importlib.util import find_spec
from pathlib import Path

import numpy as np
import psutil

from benchmarks.case import ACCURACY, Ask, Contender, Data, Ending, GaveUp, Library, Measure, Run, distance
from hvimodel.arrays import Floats

QUICK = 1.0  # a run shorter than this is repeated, and its best time kept
REPEATS = 3
_SCIPY = ("scipy.linalg", "scipy.optimize", "scipy.sparse.csgraph", "scipy.sparse.linalg", "scipy.special")
# Each clock, the timer that runs on it, and that timer's signal, whose default action ends native code too.
CLOCKS = {
    "wall": (time.perf_counter, signal.ITIMER_REAL, signal.SIGALRM),
    "processor": (time.process_time, signal.ITIMER_PROF, signal.SIGPROF),
}
_MODULES = {
    "cvxpy": ("cvxpy", "clarabel", "scs", "osqp", "highspy", "piqp"),
    "hvimodel": ("clarabel", "highspy", "piqp"),
    "ortools": ("ortools.pdlp.python.pdlp",),
    "sklearn": ("sklearn.linear_model",),
}


@dataclass(frozen=True)
class Job:
    contender: Contender
    folder: Path  # written by `store`
    reference: Floats | None
    seconds: float
    threads: int
    memory_bytes: int
    latest: float = np.inf  # on the monotonic clock; no further attempt is made that might end after it
    clock: str = "wall"
    measure: Measure | None = None


class Hosts:
    def __init__(self) -> None:
        self._pools: dict[Library, ProcessPoolExecutor] = {}

    def run(self, job: Job) -> Run:
        library = job.contender.library
        if find_spec(library) is None:
            return _ended(job, "absent", 0.0, f"{library} is not installed")
        if library not in self._pools:
            self._pools[library] = ProcessPoolExecutor(1, multiprocessing.get_context("spawn"))
        return self._pools[library].submit(supervise, job).result()

    def close(self) -> None:
        for pool in self._pools.values():
            pool.shutdown()


def store(data: Data, folder: Path) -> None:
    dense = {name for name, value in data.items() if isinstance(value, np.ndarray)}
    for name in dense:
        np.save(folder / f"{name}.npy", data[name])
    (folder / "rest.pickle").write_bytes(pickle.dumps({name: data[name] for name in data.keys() - dense}))


def _load(folder: Path, mapped: bool) -> Data:
    dense = {path.stem: np.load(path, mmap_mode="r" if mapped else None) for path in folder.glob("*.npy")}
    with (folder / "rest.pickle").open("rb") as file:
        return dense | pickle.load(file)


@cache
def _warm(library: Library) -> None:
    for name in (*_SCIPY, *_MODULES.get(library, ())):
        importlib.import_module(name)
    if library == "hvimodel":
        for part in ("api", "compiler", "kernels", "selection", "solvers"):
            package = importlib.import_module(f"hvimodel.{part}")
            for module in pkgutil.walk_packages(package.__path__, f"{package.__name__}."):
                importlib.import_module(module.name)


def supervise(job: Job) -> Run:
    _warm(job.contender.library)
    report = job.folder / "run.pickle"
    report.unlink(missing_ok=True)
    start = time.perf_counter()
    if not (child := os.fork()):
        try:
            _attempts(job, report)
        finally:
            os._exit(0)
    process, private = psutil.Process(child), 0
    while not (ended := os.wait4(child, os.WNOHANG))[0]:
        with suppress(psutil.Error):
            memory = process.memory_info()
            private = max(private, memory.rss - getattr(memory, "shared", 0))
        time.sleep(0.02)
    code, peak = os.waitstatus_to_exitcode(ended[1]), ended[2].ru_maxrss * 1024
    run: Run | None = pickle.loads(report.read_bytes()) if report.exists() else None
    if code == -CLOCKS[job.clock][2] and (run is None or run.ending != "correct"):
        run = replace(_ended(job, "cut", job.seconds), error=run.error if run else None)
    elif run is None:
        run = _ended(job, "failed", time.perf_counter() - start, f"exit status {code}")
    sizes = {"private_bytes": private, "data_bytes": sum(path.stat().st_size for path in job.folder.glob("*.npy"))}
    return replace(run, peak_bytes=run.peak_bytes or peak, figures=run.figures | sizes)


def _attempts(job: Job, report: Path) -> None:
    """Tighten the tolerance until the answer is accurate. `report` always holds the best run so far."""
    ceiling = resource.getrlimit(resource.RLIMIT_AS)[1]  # a limit from the shell cannot be raised
    memory = job.memory_bytes if ceiling == resource.RLIM_INFINITY else min(job.memory_bytes, ceiling)
    resource.setrlimit(resource.RLIMIT_AS, (memory, memory))
    warnings.simplefilter("ignore")
    os.dup2(os.open(os.devnull, os.O_WRONLY), 1)  # some solvers print whatever they are told
    data = _load(job.folder, job.contender.mapped)
    runs: list[Run] = []
    for tolerance in job.contender.tolerances:
        run = _attempt(job, data, tolerance)
        is_last = run.ending == "missed" and tolerance == job.contender.tolerances[-1]
        if (run.ending == "correct" or is_last) and run.seconds < QUICK:
            report.write_bytes(pickle.dumps(run))
            again = [_attempt(job, data, tolerance) for _ in range(REPEATS - 1)]
            alike = [each for each in (run, *again) if each.ending == run.ending]
            run = replace(min(alike, key=lambda each: each.seconds), peak_bytes=run.peak_bytes)
        runs.append(run)
        report.write_bytes(pickle.dumps(min(runs, key=lambda each: np.inf if each.error is None else each.error)))
        if run.ending in ("correct", "cut") or time.monotonic() + job.seconds > job.latest:
            return


def _attempt(job: Job, data: Data, tolerance: float) -> Run:
    contender, (clock, timer, _) = job.contender, CLOCKS[job.clock]
    # hvimodel is told its limit, and has a moment more to say how far it got.
    grace = 0.3 * job.seconds + 0.5 if contender.role == "ours" and job.clock == "wall" else 0.0
    signal.setitimer(timer, job.seconds + grace)
    start = clock()
    try:
        answer = contender.run(data, Ask(tolerance, job.seconds, job.threads, clock))
        seconds = clock() - start
    except GaveUp as reason:
        return replace(_ended(job, "missed", clock() - start, str(reason)[:120]), error=np.inf)
    except Exception as problem:
        return _ended(job, "failed", clock() - start, f"{type(problem).__name__}: {problem}"[:120])
    finally:
        signal.setitimer(timer, 0)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024
    error = None if job.reference is None else _error(job, data, answer.point, job.reference)
    accurate = error is None or error <= ACCURACY
    ending: Ending = "cut" if seconds >= job.seconds else "correct" if accurate else "missed"
    note = answer.note or (f"tolerance {tolerance:g}" if len(contender.tolerances) > 1 else "")
    return Run(contender.name, contender.role, ending, seconds, error, peak, note, answer.figures)


def _error(job: Job, data: Data, point: Floats | None, reference: Floats) -> float:
    contender = job.contender
    if point is None:
        return np.inf
    if job.measure:
        return float(np.nan_to_num(job.measure(data, point, reference), nan=np.inf, posinf=np.inf))
    if contender.judged:
        return distance(contender.judged(data, point), contender.judged(data, reference))
    return distance(point, reference)


def _ended(job: Job, ending: Ending, seconds: float, note: str = "") -> Run:
    return Run(job.contender.name, job.contender.role, ending, seconds, note=note)
