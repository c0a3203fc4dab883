"""The cost model, work done and the limits on it, and what the driver asks of an iteration."""

from collections.abc import Callable
from typing import Protocol

import numpy as np
import scipy.sparse as sp

from hvimodel.arrays import Floats
from hvimodel.problem.inequality import Problem
from hvimodel.solvers.first_order.metric import Metric
from hvimodel.solvers.first_order.system import TALL, Point
from hvimodel.solvers.monitor import Monitor
from hvimodel.solvers.settings import Settings

SECONDS_PER_NUMBER = 5e-10
SECONDS_PER_FLOP = 2.5e-11
NUMPY_STEP = 1e-4  # seconds of overhead in one step written in NumPy
ROUND_GAIN = 1e-4  # of the squared residual: a Krylov method's round ends there, before it runs into rounding errors


def epoch_seconds(problem: Problem) -> float:
    """About how long one pass over the data takes, with a step's work on vectors."""
    return SECONDS_PER_NUMBER * (problem.operator.stored + 40 * problem.size) + NUMPY_STEP / 2


def expected_seconds(problem: Problem, settings: Settings) -> float:
    """About how long `auto` takes on a problem of this shape, without reading its data."""
    operator = problem.operator
    height = sum(term.height for term in operator.terms if not term.maps[0].has_single_entries)
    if height >= TALL * problem.size:
        epochs = 40.0
    elif any(term.weights and term.height >= TALL * term.scores[0].rank_bound for term in operator.sums):
        epochs = 100.0  # the rows' weights are eliminated
    elif operator.tapes:
        epochs = np.inf
    elif (problem.is_multiplier & np.isinf(problem.lower)).sum() >= 0.75 * problem.size and not len(problem.cones):
        epochs = 100.0  # tall equalities, as a fit's solutions have
    elif not problem.is_multiplier.any() or not all(sp.issparse(block.core) for block in operator.linear.blocks):
        epochs = 400.0
    else:  # sparse constraints seldom yield soon
        epochs = 20_000.0
    return epochs * epoch_seconds(problem)


class Work:
    """`effort` is time in seconds by a fixed model of the machine, so that decisions do not depend on a clock."""

    def __init__(self, monitor: Monitor, method: str, epoch: int, max_epochs: float | None) -> None:
        self.monitor, self.method = monitor, method
        self.point: Callable[[], Floats] | None = None  # gives the current one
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


class Iteration(Protocol):
    needs_norms: bool  # its steps are the metric's own, not just in proportion to them
    keeps_momentum: bool  # it restarts by itself, so the driver restarts it only with a new metric

    def restart(self, at: Point, metric: Metric) -> None:
        """Begin afresh from this point."""

    def advance(self, effort: float) -> list[Point]:
        """Work for about this long, or for one shortest round, and give the candidates for a solution."""
