"""Takes over from a first-order method once it has shown which coordinates rest on their bounds."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from hvimodel.arrays import Floats, Mask
from hvimodel.presolve.scaling import Scaling, equilibrate
from hvimodel.problem.inequality import Problem
from hvimodel.solvers import interior_point
from hvimodel.solvers.cost import solve_seconds
from hvimodel.solvers.monitor import Monitor
from hvimodel.solvers.outcome import Outcome
from hvimodel.solvers.polish import polish

_NEAR = 5e-3  # a residual from which on bounds are told apart
_DEVIATIONS = 3.0  # a push must exceed F's recent changes this many times
_WORTHWHILE = 0.8  # the largest share of the coordinates in a working set
_FEW = 100  # coordinates that cost next to nothing to add
_MARGIN = 1e-2  # how far inside its bounds the interior-point method starts
_ROUNDS = 4
_CLEARLY = 1e-9  # of its terms: a push that is not rounding


class _Look(NamedTuple):
    point: Floats
    value: Floats
    residual: float
    effort: float


class Takeover:
    """Solves for the other coordinates by Newton's method, when that costs less than iterating on would."""

    def __init__(self, problem: Problem, monitor: Monitor, accuracy: float) -> None:
        self._problem, self._monitor, self._accuracy = problem, monitor, accuracy
        self._last: _Look | None = None
        self._next_effort, self._next_residual = 0.0, 2 * _NEAR
        self.outcome: Outcome | None = None
        if not (np.isfinite(problem.lower) | np.isfinite(problem.upper)).mean() > 1 - _WORTHWHILE:
            self._next_effort = np.inf

    def __call__(self, best: Callable[[], Floats], residual: float, effort: float) -> bool:
        """Whether it has found a solution. `effort` is the first-order method's, in seconds."""
        if effort < self._next_effort or residual > self._next_residual:
            return False
        point = best()
        then, now = self._last, _Look(point, self._problem.operator(point), residual, effort)
        self._last, self._next_effort, self._next_residual = now, 1.25 * effort, residual / 1.5
        if then is None or not self._accuracy < residual <= _NEAR:
            return False
        remaining = (effort - then.effort) * np.log(residual / self._accuracy) / np.log(then.residual / residual)
        is_kept = self._in_doubt(then, now)
        if is_kept.mean() > _WORTHWHILE:
            return False
        seconds = solve_seconds(self._problem.within(is_kept, point), point[is_kept])
        if seconds > min(remaining, 3 * effort):
            return False
        self.outcome = self._solve(is_kept, point)
        self._next_effort, self._next_residual = effort + 2 * seconds, residual / 5
        return self.outcome is not None

    def _in_doubt(self, then: _Look, now: _Look) -> Mask:
        """The coordinates off their bounds, those whose push is within F's recent changes, and a few more."""
        sizes = self._problem.operator.jacobian(now.point).spread(np.abs(now.point - then.point))
        changes = np.divide(now.value - then.value, sizes, out=np.zeros(len(sizes)), where=sizes > 0)
        scores = self._pushes(now.point, now.value) / np.maximum(sizes, 1e-300)
        return _with_least(scores <= _DEVIATIONS * np.sqrt(np.mean(changes**2)), scores)

    def _pushes(self, point: Floats, value: Floats) -> Floats:
        """How hard F holds each coordinate on a bound."""
        return np.where(point == self._problem.lower, value, np.where(point == self._problem.upper, -value, 0.0))

    def _solve(self, is_kept: Mask, start: Floats) -> Outcome | None:
        """Coordinates that were left out, but are not clearly held, join the others for another round."""
        for _ in range(_ROUNDS):
            part = self._problem.within(is_kept, start)
            part = replace(part, operator=part.operator.tidied())
            scaling = equilibrate(part, start[is_kept])
            found = self._by_interior_point(part, scaling, start[is_kept])
            whole, spare = self._checked(found, is_kept, start)
            if whole.is_polished and not np.all(spare > 0):
                # Of the part's many solutions, the one nearest the start is likeliest to suit the rest.
                guess = Outcome(start[is_kept], True, active=(found.point == part.lower, found.point == part.upper))
                nearest = polish(part, guess, scaling.steps, self._monitor)
                if nearest.is_polished:
                    whole, spare = self._checked(nearest, is_kept, start)
            if np.all(spare > 0) or self._monitor.stop_reason:
                return whole if whole.is_polished and np.all(spare > 0) else None
            is_kept = _with_least(is_kept, spare)
        return None

    def _by_interior_point(self, part: Problem, scaling: Scaling, start: Floats) -> Outcome:
        for raw in interior_point.solve(scaling.apply(part), scaling.inward(start), self._monitor, _MARGIN, True):
            found = replace(raw, point=part.project(scaling.outward(raw.point)))
            if found.converged and (found := polish(part, found, scaling.steps, self._monitor)).is_polished:
                break
        return found

    def _checked(self, found: Outcome, is_kept: Mask, start: Floats) -> tuple[Outcome, Floats]:
        """A part's outcome as the whole problem's, and by how much the push on each other coordinate exceeds doubt."""
        operator, point = self._problem.operator, start.copy()
        point[is_kept] = found.point
        spare = self._pushes(point, operator(point)) / np.maximum(operator.term_sizes(point), 1e-300) - _CLEARLY
        return Outcome(point, found.is_polished, is_polished=found.is_polished), np.where(is_kept, np.inf, spare)


def _with_least(is_kept: Mask, scores: Floats) -> Mask:
    others = np.flatnonzero(~is_kept)
    more = is_kept.copy()
    more[others[np.argsort(scores[others], kind="stable")[: max(_FEW, int(is_kept.sum()) // 10)]]] = True
    return more
