"""Nesterov's acceleration with adaptive restarts, around any step that descends a convex function."""

from typing import Protocol

import numpy as np

from hvimodel.arrays import Floats
from hvimodel.solvers.first_order.metric import Metric
from hvimodel.solvers.first_order.system import Point, System
from hvimodel.solvers.first_order.work import NUMPY_STEP, Work

_QUICK = 0.45  # while each step is shorter than this share of the last, momentum would only overshoot


class Descent(Protocol):
    needs_norms: bool

    def restart(self, at: Point, metric: Metric) -> None: ...

    def descend(self, at: Point) -> Floats: ...

    def pull(self, move: Floats) -> Floats:
        """The gradient of half the squared length of a move, in the steps' distance."""

    def shorten(self) -> None:
        """The last step led to a value that is not finite."""

    def evaluate(self, z: Floats) -> Floats: ...


class Accelerated:
    keeps_momentum = True

    def __init__(self, descent: Descent, system: System, work: Work) -> None:
        self.descent, self.system, self.work = descent, system, work
        self.needs_norms = descent.needs_norms

    def restart(self, at: Point, metric: Metric) -> None:
        self.descent.restart(at, metric)
        self._at, self._landed, self._steps, self._streak = at, at.z, metric.steps, 0
        self._gain = np.inf

    def advance(self, effort: float) -> list[Point]:
        until = self.work.effort + effort
        self._step()
        while self.work.effort < until and self.work.left > 0:
            self._step()
        return [self._at]

    def _step(self) -> None:
        landed = self.descent.descend(self._at)
        stride, pull = landed - self._landed, self.descent.pull(self._at.z - landed)
        is_uphill = pull @ stride > 0
        before, self._gain = self._gain, float(pull @ (self._at.z - landed))
        is_quick = not self._streak and self._gain < _QUICK**2 * before
        self._streak = 0 if is_uphill or is_quick else self._streak + 1
        ahead = self.system.project(landed + self._streak / (self._streak + 3) * stride, self._steps)
        value = self.descent.evaluate(ahead)
        # Near a pole or on a steep wall, the momentum is dropped.
        is_wild = not self._steps @ value**2 <= 1e4 * (self._steps @ self._at.value**2)
        if is_wild and self._streak:
            ahead, value, self._streak = landed, self.descent.evaluate(landed), 0
        if np.isfinite(value).all():
            self._at, self._landed = Point(ahead, value), landed
        else:
            self.descent.shorten()
            self._landed = self._at.z


class ProximalGradient:
    name = "accelerated-gradient"
    needs_norms = True

    def __init__(self, system: System, work: Work) -> None:
        self.system, self.work = system, work

    def restart(self, at: Point, metric: Metric) -> None:
        self._steps, self._scale = metric.steps, 0.9

    def descend(self, at: Point) -> Floats:
        self._from, self._scale = at, min(0.9, 1.02 * self._scale)
        steps = self._scale * self._steps
        return self.system.prox(at.z - steps * at.value, steps, at.z)

    def pull(self, move: Floats) -> Floats:
        return move / self._steps

    def shorten(self) -> None:
        self._scale /= 2

    def evaluate(self, z: Floats) -> Floats:
        """NaN where the function has bent too much since the last step for that step's length to be safe."""
        self.work.add(self.system.stored, 1, NUMPY_STEP)
        value, moved = self.system.evaluate(z), z - self._from.z
        allowed = moved @ (moved / self._steps) + 1e-28 * (z @ (z / self._steps))
        return value if self._scale * (moved @ (value - self._from.value)) <= allowed else np.full(len(z), np.nan)
