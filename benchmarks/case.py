"""What a benchmark is made of: data, a reference answer, contenders, and the rows that judge them."""

import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Literal, NamedTuple

import numpy as np

from hvimodel.arrays import Floats

ACCURACY = 1e-6

Data = dict[str, Any]
Library = Literal["hvimodel", "cvxpy", "ortools", "scipy", "sklearn"]
Role = Literal["ours", "peer", "method", "limit"]  # a method is one of ours, picked by hand; a limit is the machine's
Ending = Literal["correct", "missed", "cut", "failed", "absent"]
Measure = Callable[[Data, Floats, Floats], float]  # the error of a point, given the reference


class Ask(NamedTuple):
    """What one attempt is given, besides the data."""

    tolerance: float
    seconds: float
    threads: int
    clock: Callable[[], float] = time.perf_counter

    @property
    def wall_seconds(self) -> float | None:
        """The limit to tell a solver. On another clock it would end a run early, and only the harness keeps time."""
        return self.seconds if self.clock is time.perf_counter else None


@dataclass(frozen=True)
class Answer:
    point: Floats | None = None
    note: str = ""
    figures: dict[str, float] = field(default_factory=dict)


@dataclass(frozen=True)
class Contender:
    name: str
    library: Library
    run: Callable[[Data, Ask], Answer]
    role: Role = "peer"
    tolerances: Sequence[float] = (1e-8,)  # loosest first; only the first that is accurate enough is timed
    mapped: bool = False  # dense arrays arrive as memory maps
    judged: Callable[[Data, Floats], Floats] | None = None  # the part of a point that counts, if not all


@dataclass(frozen=True)
class Case:
    name: str
    data: Callable[[], Data]
    reference: Callable[[Data], Floats] | None
    contenders: Sequence[Contender]  # ours, then the peers with the most promising first
    enough: float = np.inf  # cut the peers at this multiple of our time
    seconds: float = np.inf  # a limit that belongs to the benchmark
    measure: Measure | None = None  # the distance by default


@dataclass(frozen=True)
class Run:
    contender: str
    role: Role
    ending: Ending
    seconds: float
    error: float | None = None
    peak_bytes: int = 0
    note: str = ""
    figures: dict[str, float] = field(default_factory=dict)


class Row(NamedTuple):
    """One line of the table of targets."""

    title: str
    ours: str
    against: str
    measured: str
    target: str
    met: bool | None  # None where the comparison was not made


Runs = dict[str, list[Run]]  # by case


class Setup(NamedTuple):
    scale: float
    folder: Path | None

    def size(self, full: int, least: int = 4) -> int:
        return max(least, round(full * self.scale))

    def file(self, name: str) -> Path:
        if self.folder is None or not (self.folder / name).is_file():
            raise Skipped(f"needs {name} in the folder given by --data")
        return self.folder / name

    def files(self, pattern: str) -> list[Path]:
        if self.folder is None or not (found := sorted(self.folder.glob(pattern))):
            raise Skipped(f"needs {pattern} in the folder given by --data")
        return found


@dataclass(frozen=True)
class Family:
    name: str
    cases: Callable[[Setup], list[Case]]
    judge: Callable[[Runs], list[Row]]
    share: float  # of a limited run's time, relative to the other families


class Skipped(Exception):
    """A family cannot run here."""


class GaveUp(Exception):
    """A peer's solver ran, and ended without a point."""


def distance(point: Floats, reference: Floats) -> float:
    """The largest error, relative to the reference's largest entry or 1."""
    error = float(np.abs(point - reference).max() / max(1.0, np.abs(reference).max()))
    return error if np.isfinite(error) else np.inf


def error_in_values(values: Sequence[float], reference: Floats) -> float:
    """The largest error, each relative to its own reference or 1. A reference that is NaN is not known."""
    errors = np.abs(values - reference) / np.maximum(1.0, np.abs(reference))
    return float(errors[~np.isnan(reference)].max()) if not np.isnan(reference).all() else np.inf
