"""Termination criteria: a point's residual, and what the way there says about its error."""

import numpy as np

from hvimodel.arrays import Floats
from hvimodel.solvers.first_order.metric import Metric
from hvimodel.solvers.first_order.system import Point, System

_ROUNDING = 4e-16
_SAFETY = 30.0


class Termination:
    """Natural residuals, each side's relative to the size of its own terms, in a metric that balances those sizes."""

    def __init__(self, system: System, metric: Metric, start: Point) -> None:
        self.system = system
        self._peaks = self._farthest = np.zeros(system.size)
        self.calibrate(metric, start.z)

    def calibrate(self, metric: Metric, z: Floats) -> None:
        system = self.system
        terms = np.nan_to_num(system.operator.term_sizes(z), posinf=0.0)
        # Terms may vanish at the solution, so their earlier sizes give a floor. An exponential's say little, though.
        self._peaks, self._farthest = np.maximum(self._peaks, terms), np.maximum(self._farthest, np.abs(z))
        self._has_faded = not system.operator.is_affine and terms.max() < 1e-12 * self._peaks.max()
        is_steady = system.operator.is_affine | (metric.cross > 0) & (metric.own == 0)
        terms = np.maximum(terms, np.where(is_steady, 1e-3, 1e-60) * self._peaks)
        self.metric = metric.balanced(terms, z)
        steps, rounded = self.metric.steps, system.prox.beyond_intervals
        terms += metric.own * np.maximum(np.abs(z), 1e-3 * self._farthest)
        terms[rounded] += 0.1 * np.abs(z[rounded]) / steps[rounded]
        self._terms = terms
        self._sizes = metric.by_side(steps * terms**2)
        self._sizes[self._sizes == 0] = self._sizes.max() or 1.0
        self._lengths = metric.by_side(z * z / steps)

    def is_stale(self, z: Floats) -> bool:
        lengths = self.metric.by_side(z * z / self.metric.steps)
        return bool((lengths > 2 * self._lengths).any() or (2 * lengths < self._lengths).any())

    def residual(self, point: Point) -> Floats:
        return self.system.prox.residual(point.z, point.value, self.metric.steps)

    def relative(self, residual: Floats) -> Floats:
        """For the primal and the dual side."""
        return self.metric.by_side(self.metric.steps * residual**2) / self._sizes

    def error(self, point: Point, earlier: list[Point], settled: bool, amplification: float) -> tuple[Floats, Floats]:
        """Estimates of the error in the point and in its operator value.

        Under linear convergence, distance is in proportion to residual. Earlier points, whose distance is now known,
        give the factor, which is at least `amplification`.
        Unless the residual has `settled` at its target, recent movement counts as error too.
        """
        metric = self.metric
        steps, unknown = metric.steps, np.full(len(point.z), np.inf)

        def length(of: Point) -> float:
            return float(np.sqrt(steps @ self.residual(of) ** 2))

        left = max(length(point), _ROUNDING * float(np.linalg.norm(self._sizes)))
        factors: list[Floats] = []
        recent = np.zeros(2)
        for other in reversed(earlier):
            moved, residual = np.abs(other.z - point.z) / np.sqrt(steps), length(other)
            distances = np.array([moved.max(where=side, initial=0.0) for side in (~metric.is_dual, metric.is_dual)])
            if residual < 16 * left or (self._has_faded and not recent.any()):
                recent = np.maximum(recent, distances)
            elif len(factors) < 3:
                factors.append(distances / residual)
        if not (factors or settled):
            return unknown, unknown
        if amplification:  # it is a worst case, and needs less margin
            factors.append(np.full(2, amplification / 10))
        sides = _SAFETY * left * np.maximum(np.max(factors, axis=0) if factors else np.full(2, _SAFETY), 1.0)
        if self._has_faded or not settled:
            sides = np.maximum(sides, _SAFETY * recent)
        extent = max((np.abs(z) / np.sqrt(steps)).max() for z in (point.z, point.z - earlier[0].z))
        if max(recent.max(), _SAFETY * left * np.max(factors, initial=0.0)) > 1e-3 * (extent or np.inf):
            return unknown, unknown  # the point moves on, however small the residual is
        error = np.where(metric.is_dual, sides[1], sides[0]) * np.sqrt(steps) + _ROUNDING * np.abs(point.z)
        is_unknown = ~self.system.is_multiplier
        size = max(np.abs(z[is_unknown]).max(initial=0.0) for z in (point.z, earlier[0].z))
        if not self.system.operator.is_affine and error[is_unknown].max(initial=0.0) > 1e-5 * (size or np.inf):
            return unknown, unknown  # curvature that fades makes convergence sublinear, and the factors too small
        return error, sides.max() / np.sqrt(steps) + _ROUNDING * self._terms


class InnerTermination(Termination):
    """Residuals relative to the one at the start, for a solve inside another."""

    def __init__(self, system: System, metric: Metric, start: Point) -> None:
        self.system, self.metric = system, metric.balanced(np.abs(start.value), start.z)
        self._sizes = np.full(2, np.sqrt(self.metric.steps @ self.residual(start) ** 2) or 1.0)

    def calibrate(self, metric: Metric, z: Floats) -> None:
        pass

    def is_stale(self, z: Floats) -> bool:
        return False
