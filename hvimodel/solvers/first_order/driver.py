"""The one loop around every iteration: restarts, the metric, progress and termination."""

from bisect import bisect_right
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from hvimodel.arrays import Floats
from hvimodel.solvers.first_order.metric import LARGE, metric_at
from hvimodel.solvers.first_order.structure import Structure
from hvimodel.solvers.first_order.system import Point, System
from hvimodel.solvers.first_order.termination import InnerTermination, Termination
from hvimodel.solvers.first_order.work import SECONDS_PER_NUMBER, Iteration, Work

# Restart once the residual is this share of the last restart's; or that share, and rising; or after that share of
# all the work. The rule is PDLP's (Applegate et al., 2021).
_SUFFICIENT, _NECESSARY, _OVERDUE = 0.2, 0.8, 0.36
_LONGEST_ROUND = 0.1  # seconds of effort
_PATIENCE = 1.5  # seconds of effort without progress, on a small problem
_RUNAWAY = 1e100
_NEARLY = 100.0  # a residual that stalls within this factor of the target is at rounding level


class Driver:
    def __init__(
        self,
        system: System,
        structure: Structure,
        start: Point,
        iteration: Iteration,
        work: Work,
        is_inner: bool = False,
    ) -> None:
        self.system, self.structure, self.iteration, self.work = system, structure, iteration, work
        self._began = work.effort
        metric, touched = metric_at(system, structure, start, iteration.needs_norms)
        work.add(touched)
        self._is_inner = is_inner
        self.termination = (InnerTermination if is_inner else Termination)(system, metric, start)
        self.metric = self.termination.metric
        self.best = self.current = self._previous = self._latest = self._restarted_at = self._scaled_at = start
        self.residual = self._measure(start)  # of the best point
        self.milestones = [start]  # the start, and some of the latest points, each much better than the one before
        self._milestone_residual = self.residual
        self._efforts, self._lows, self._norms = [0.0], [self.residual], [float(np.linalg.norm(start.z))]

    def run(self, accuracy: float, is_taken_over: Callable[[], bool] | None = None) -> None:
        work, iteration = self.work, self.iteration
        iteration.restart(self.best, self.metric)
        restart_length = self._length(self.termination.residual(self.best))
        began = restarted = work.touched
        pace = SECONDS_PER_NUMBER  # in the last round
        last_length = np.inf
        while not (self._is_done(accuracy) or work.is_over or self._has_stalled(accuracy)):
            effort, touched = work.effort, work.touched
            found = iteration.advance(min(pace * min(0.15 * (touched - restarted), work.left), _LONGEST_ROUND))
            pace = (work.effort - effort) / max(1.0, work.touched - touched)
            work.add(0, overhead=2e-4)
            found = [point for point in found if np.abs(point.z).max() < _RUNAWAY and np.isfinite(point.value).all()]
            if not found:
                break
            if self.termination.is_stale(found[-1].z):
                self._calibrate(found[-1])
            residuals = [self.termination.residual(point) for point in found]
            lengths = [self._length(residual) for residual in residuals]
            for point, residual in zip(found, residuals, strict=True):
                self._consider(point, float(self.termination.relative(residual).max()))
            self._efforts.append(work.effort - self._began)
            self._lows.append(min(self._lows[-1], self.residual))
            self._norms.append(float(np.linalg.norm(self.best.z)))
            self.current = found[int(np.argmin(lengths))]
            self._report()
            if is_taken_over and is_taken_over():
                return

            k = int(np.argmin(lengths))
            self._previous, self._latest = self._latest, found[k]
            if (
                lengths[k] <= _SUFFICIENT * restart_length
                or last_length < lengths[k] <= _NECESSARY * restart_length
                or work.touched - restarted >= _OVERDUE * (work.touched - began)
                or (
                    self.residual <= accuracy and not self.system.operator.is_affine
                )  # to judge it by its curvature here
            ) and not (self.system.operator.is_affine and self._is_done(accuracy)):
                self._reweigh(found[k], self.termination.relative(residuals[k]))
                if self._rescale(found[k]) or not iteration.keeps_momentum:
                    iteration.restart(found[k], self.metric)
                self._restarted_at = found[k]
                restarted, restart_length = work.touched, self._length(self.termination.residual(found[k]))
                last_length = np.inf
            else:
                last_length = lengths[k]
        if work.is_over and accuracy < self.residual and self._measure(self._latest) < 10 * self.residual:
            # Distance falls even where the residual does not, so this is the point to resume from.
            self.best, self.residual = self._latest, self._measure(self._latest)
        self.current = self.best
        self._report()

    def assess(self, accuracy: float) -> tuple[bool, Floats, Floats]:
        """Whether the best point has converged, its error, and the error of its operator value."""
        settled = self.residual <= (accuracy if self.work.is_over else _NEARLY * accuracy)
        error, value_error = self.termination.error(self.best, self.milestones, settled, self.work.amplification)
        if not self._is_done(accuracy) and self._is_sliding(accuracy):
            error = value_error = np.full(len(error), np.inf)
        return bool(settled and np.isfinite(error).all()), error, value_error

    def _report(self) -> None:
        if not self._is_inner:
            self.work.residual = self.residual
        self.work.report()

    def _is_done(self, accuracy: float) -> bool:
        if self.residual > accuracy:
            return False
        if self._is_inner or self.residual <= max(accuracy / _NEARLY, 1e-15):
            return True
        # Two more digits are worth having where they are cheap, or where bad conditioning leaves the error large.
        if self.system.stored <= LARGE:
            return False
        error = self.termination.error(self.best, self.milestones, True, self.work.amplification)[0]
        return not 1e5 * accuracy * np.abs(self.best.z).max() < error.max() < np.inf

    def _measure(self, point: Point) -> float:
        return float(self.termination.relative(self.termination.residual(point)).max())

    def _length(self, residual: Floats) -> float:
        return float(np.sqrt(self.metric.steps @ residual**2))

    def _consider(self, point: Point, residual: float) -> None:
        if residual < self.residual:
            self.best, self.residual = point, residual
            if residual < self._milestone_residual / 4:
                self.milestones = [self.milestones[0], *self.milestones[1:][-5:], point]
                self._milestone_residual = residual

    def _calibrate(self, at: Point) -> None:
        self.termination.calibrate(self.metric, at.z)
        self.work.add(self.system.stored / 2, overhead=5e-4)
        # Larger terms at another point do not make the best one better.
        self.residual = max(self.residual, self._measure(self.best))
        self._milestone_residual = max(self._milestone_residual, self._measure(self.milestones[-1]))

    def _reweigh(self, at: Point, residuals: Floats) -> None:
        """Move the weight toward the ratio of the distances that the two sides have just travelled."""
        metric = self.metric
        primal, dual = metric.by_side(metric.cross * (at.z - self._restarted_at.z) ** 2)
        if primal == dual == 0:
            return
        factor = float(np.clip(np.sqrt(dual / (primal * metric.weight)), 0.1, 10.0))
        # A side that is down to its rounding errors only drifts, and longer steps would make it drift more.
        favoured, other = residuals[::-1] if factor > 1 else residuals
        if favoured < 1e-15 and other > 10 * favoured:
            factor = 0.5 if factor > 1 else 2.0
        balance = self.termination.metric.weight
        self.metric = replace(metric, weight=float(np.clip(metric.weight * factor, 1e-9 * balance, 1e9 * balance)))

    def _rescale(self, at: Point) -> bool:
        """Follow a nonlinear operator's curvature. Returns whether the metric changed."""
        system, steps = self.system, self.metric.steps
        if system.operator.is_affine:
            return False
        if system.stored > LARGE and ((at.z - self._scaled_at.z) ** 2 / steps).sum() < 0.1 * (at.z**2 / steps).sum():
            return False
        metric, touched = metric_at(system, self.structure, at, self.iteration.needs_norms)
        self.work.add(touched, overhead=3e-3)
        metric, self._scaled_at = replace(metric, weight=self.metric.weight), at
        if metric.is_like(self.metric):
            return False
        self.metric = metric
        self._calibrate(at)
        return True

    def _is_sliding(self, accuracy: float) -> bool:
        """Whether a small residual is a steady pull that the point follows, rather than rounding errors."""
        is_primal = ~self.metric.is_dual
        steps = self.termination.metric.steps * is_primal
        then, now = self._previous, self._latest
        before, after = self.termination.residual(then), self.termination.residual(now)
        # Constraints that earlier levels gave are themselves only accurate to about the target.
        if self.termination.relative(after)[0] <= (
            accuracy if self.system.is_multiplier.any() else max(1e-14, accuracy / 10)
        ):
            return False
        change = np.sqrt(steps @ (after - before) ** 2 / (steps @ before**2))
        followed = (then.z - now.z) @ (after * is_primal) / (steps @ after**2)  # in steps: the steadier, the fewer tell
        return bool(change < 0.5 and abs(followed) > max(6 * change, 0.1))

    def _has_stalled(self, accuracy: float) -> bool:
        effort = self.work.effort - self._began

        def gain(since: float) -> float:
            then = bisect_right(self._efforts, since * effort) - 1
            # A point that runs away has a falling relative residual, which is no progress.
            growth = self._norms[-1] / self._norms[then] if self._norms[then] else 1.0
            return self._lows[then] / self._lows[-1] / max(growth, 1.0)

        is_nearly_done = (
            self.residual * self.work.residual <= 1e-11 if self._is_inner else self.residual <= _NEARLY * accuracy
        )
        if is_nearly_done and (self._is_inner or not self._is_sliding(accuracy)):
            return len(self._lows) > 8 and effort > 0.02 and gain(0.7) < 1.5
        epoch = self.system.stored * SECONDS_PER_NUMBER
        is_flat = effort > max(_PATIENCE, 500 * epoch, min(30.0, 10_000 * epoch)) and gain(0.25) < 1.2
        is_creeping = effort > max(20.0, 20_000 * epoch) and gain(0.25) < 5
        return is_flat or is_creeping
