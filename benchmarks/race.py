"""Run a case's contenders in turn, and decide how long each may take."""

import hashlib
import inspect
import pickle
import sys
import tempfile
import time
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from benchmarks import exact
from benchmarks.case import Case, Contender, Data, Run
from benchmarks.worker import Hosts, Job, store
from hvimodel.arrays import Floats

LEAST_CUT = 0.5
LEAST_SHARE = 2.0  # however late the run is
UNRIVALLED_CUT = 5.0  # for a method picked by hand, where `auto` gave no answer


@dataclass(frozen=True)
class Rules:
    seconds: float
    threads: int
    memory_bytes: int
    cache: Path
    only: Sequence[str] = ()  # starts of contenders' names, or roles
    clock: str = "wall"
    methods: bool = False  # whether the methods picked by hand run too

    def admits(self, contender: Contender) -> bool:
        if not self.only:
            return self.methods or contender.role != "method"
        names = (contender.name.lower(), contender.role, "hvimodel" if contender.role == "ours" else "")
        return any(name.startswith(each.lower()) for name in names for each in self.only)


class Slot(NamedTuple):
    """When a case should end, and when it must, on the monotonic clock."""

    aim: float  # shortens only the peers after the first
    latest: float  # shortens everyone


def race(case: Case, rules: Rules, hosts: Hosts, slot: Slot) -> Iterator[Run]:
    contenders = [each for each in case.contenders if rules.admits(each)]
    if not contenders:
        return
    with tempfile.TemporaryDirectory(prefix="hvimodel-benchmark-") as folder:
        data = case.data()
        store(data, Path(folder))
        known = reference(case, data, rules.cache)
        del data
        runs: list[Run] = []
        for done, contender in enumerate(contenders):
            limit = _limit(contender, runs, min(rules.seconds, case.seconds), case.enough)
            waiting = sum(each.role != "method" for each in contenders[done:])
            left = (slot.latest - time.monotonic()) / min(max(waiting, 1), 2)  # never all of it, if others wait
            if contender.role == "peer" and any(run.role == "peer" for run in runs):
                left = min(left, (slot.aim - time.monotonic()) / waiting)
            limit = min(limit, max(left, LEAST_SHARE))
            job = Job(contender, Path(folder), known, limit, rules.threads, rules.memory_bytes, slot.latest)
            runs.append(hosts.run(replace(job, clock=rules.clock, measure=case.measure)))
            yield runs[-1]


def reference(case: Case, data: Data, cache: Path) -> Floats | None:
    """The case's reference answer, kept for as long as the data and the family's code stay the same."""
    if case.reference is None:
        return None
    code = [inspect.getsource(each) for each in (exact, sys.modules[case.reference.__module__], case.reference)]
    digest = hashlib.sha256("".join(code).encode())
    for value in data.values():
        digest.update(np.ascontiguousarray(value).data if isinstance(value, np.ndarray) else pickle.dumps(value))
    path = cache / f"{digest.hexdigest()[:24]}.npy"
    if not path.exists():
        cache.mkdir(parents=True, exist_ok=True)
        np.save(unfinished := path.with_suffix(".part.npy"), case.reference(data))
        unfinished.replace(path)
    return np.load(path)


def _limit(contender: Contender, runs: list[Run], seconds: float, enough: float) -> float:
    """No longer than it takes to see that the contender would not change the verdict."""
    if contender.role == "peer":
        times = [run.seconds for run in runs if run.role == "peer" and run.ending == "correct"]
        times += [enough * run.seconds for run in runs if run.role == "ours"]
        return min(seconds, max(LEAST_CUT, min(times, default=seconds)))
    if contender.role == "method" and runs:
        return min(seconds, max(LEAST_CUT, runs[0].seconds / 2) if runs[0].ending == "correct" else UNRIVALLED_CUT)
    return seconds
