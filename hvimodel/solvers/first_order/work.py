"""Work done, the limits on it, and what the driver asks of an iteration."""

from collections.abc import Callable
from typing import Protocol

from hvimodel.arrays import Floats
from hvimodel.solvers.first_order.metric import Metric
from hvimodel.solvers.first_order.system import Point
from hvimodel.solvers.monitor import Monitor


class Work:
    """`effort` is time in seconds by a fixed model of the machine, so that decisions do not depend on a clock."""

    def __init__(self, monitor: Monitor, method: str, epoch: int, max_epochs: float | None) -> None:
        self.monitor, self.method = monitor, method
        self.point: Callable[[], Floats] | None = None  # gives the best one so far
        self.effort = 0.0
        self.touched = 0.0  # numbers read
        self.residual = 1.0
        self.amplification = 0.0  # distance per residual, where an iteration knows of more than its path will show
        self._epoch = max(1, epoch)
        limits = [
            max_epochs,
            None if monitor.settings.max_epochs is None else monitor.settings.max_epochs - monitor.epochs,
        ]
        self._limit = self._epoch * min((limit for limit in limits if limit is not None), default=float("inf"))
        self._steps, self._reported = 0, 0.0

    @property
    def left(self) -> float:
        """Numbers that may still be read."""
        return self._limit - self.touched

    @property
    def is_over(self) -> bool:
        return self.left <= 0 or self.monitor.stop_reason is not None

    def add(self, touched: float, steps: int = 0, overhead: float = 0.0) -> None:
        self.touched += touched
        self._steps += steps
        self.effort += SECONDS_PER_NUMBER * touched + overhead

    def report(self) -> None:
        epochs = (self.touched - self._reported) / self._epoch
        self.monitor.record(self.method, self._steps, epochs, self.residual, point=self.point)
        self._steps, self._reported = 0, self.touched


SECONDS_PER_NUMBER = 5e-10
SECONDS_PER_FLOP = 2.5e-11
NUMPY_STEP = 1e-4  # seconds of overhead in one step written in NumPy
ROUND_GAIN = 1e-4  # of the squared residual: a Krylov method's round ends there, before it runs into rounding errors


class Iteration(Protocol):
    needs_norms: bool  # its steps are the metric's own, not just in proportion to them
    keeps_momentum: bool  # it restarts by itself, so the driver restarts it only with a new metric

    def restart(self, at: Point, metric: Metric) -> None:
        """Begin afresh from this point."""

    def advance(self, effort: float) -> list[Point]:
        """Work for about this long, or for one shortest round, and give the candidates for a solution."""
