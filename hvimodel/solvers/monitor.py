"""Limits, work done and progress, shared by every method in one solve."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import asdict, dataclass, replace
from functools import cached_property, reduce
from math import inf
from time import perf_counter
from typing import Any

from hvimodel import kernels
from hvimodel.arrays import Floats
from hvimodel.solvers.settings import Settings


@dataclass(frozen=True)
class Progress:
    """One step of a solve, as a callback sees it and as `Result.history` keeps it.

    Attributes
    ----------
    level : int
        0 for the lower level.
    method : str
        The method that is running.
    iterations, epochs, seconds : number
        The steps, passes over the data and time so far.
    residual : float
        The method's own measure of its error.
    """

    level: int
    method: str
    iterations: int
    epochs: float
    seconds: float
    residual: float

    @cached_property
    def values(self) -> dict[str, Floats]:
        """The current point by variable name, built when first asked for. Only a callback can ask."""
        if "_read" not in vars(self):
            raise AttributeError("a step's values are not kept: read them inside the callback")
        return vars(self)["_read"]()

    def __getstate__(self) -> dict[str, Any]:
        return asdict(self)


class Stopped(Exception):
    """A limit was reached in a stage that has no point to return."""


class Monitor:
    """Methods call `record` as they go, and return their best point once `stop_reason` is set."""

    def __init__(self, settings: Settings, callback: Callable[[Progress], object] | None = None) -> None:
        self.settings = settings
        self.callback = callback
        self.level = 0
        self.iterations = 0
        self.epochs = 0.0
        self.methods: list[str] = []  # those that ran, in order of first use
        self.history: list[Progress] = []
        self.interrupted = False  # set by a signal handler or another thread
        self._started, self._loaded = perf_counter(), kernels.loading_seconds
        self._parent: Monitor | None = None
        self._views: list[Callable[[Any], Any]] = []
        self._current: Callable[[], Any] = dict

    def aside(self, seconds: float | None = None) -> "Monitor":
        """For a check that is no part of the solve: it may use any method and is not counted, but stops with it."""
        monitor = Monitor(Settings(time_limit=seconds))
        monitor._parent = self
        return monitor

    @property
    def seconds(self) -> float:
        return perf_counter() - self._started

    @property
    def _counted_seconds(self) -> float:
        return self.seconds - (kernels.loading_seconds - self._loaded)

    @property
    def seconds_left(self) -> float:
        own = inf if self.settings.time_limit is None else max(0.0, self.settings.time_limit - self._counted_seconds)
        return min(own, self._parent.seconds_left) if self._parent else own

    @property
    def stop_reason(self) -> str | None:
        if self.interrupted:
            return "it was interrupted"
        if self.settings.max_epochs is not None and self.epochs >= self.settings.max_epochs:
            return "the epoch limit was reached"
        if self.settings.time_limit is not None and self._counted_seconds >= self.settings.time_limit:
            return "the time limit was reached"
        return self._parent.stop_reason if self._parent else None

    def check(self) -> None:
        if self.stop_reason:
            raise Stopped

    @contextmanager
    def viewing(self, outward: Callable[[Floats], Any]) -> Iterator[None]:
        """Inside, recorded points are in new coordinates, which `outward` takes to the enclosing ones."""
        self._views.append(outward)
        try:
            yield
        finally:
            self._views.pop()

    def record(
        self, method: str, iterations: int, epochs: float, residual: float, point: Callable[[], Floats] | None = None
    ) -> None:
        """Add work done since the last call. `point` gives the current one, should the callback ask."""
        if method not in self.methods:
            self.methods.append(method)
        self.iterations += iterations
        self.epochs += epochs
        progress = Progress(self.level, method, self.iterations, self.epochs, self.seconds, residual)
        self.history.append(progress)
        if point and self._views:
            views = self._views[::-1]
            self._current = lambda: reduce(lambda inner, outward: outward(inner), views, point())
        if self.callback:
            shown = replace(progress)
            vars(shown)["_read"] = self._current
            self.callback(shown)
            del vars(shown)["_read"]
