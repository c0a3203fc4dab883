"""Our own interior-point method, for what no library solves: monotone levels with no potential, and smooth terms."""

from collections.abc import Iterator

import numpy as np

from hvimodel.arrays import Floats
from hvimodel.problem.inequality import Problem
from hvimodel.solvers.interior_point.path import CentralPath
from hvimodel.solvers.monitor import Monitor
from hvimodel.solvers.outcome import Outcome

_FIRST_OFFER = 1e-8
_LARGE = 20_000
_DIVERGED = 1e11
_PATIENCE = 20  # steps without real progress
_TRIAL_PATIENCE = 3
_MOST_STEPS = 300


def refusal(problem: Problem) -> str | None:
    return None if problem.operator.is_explicit else "it needs the entries of a matrix that can only be applied"


def solve(
    problem: Problem, start: Floats, monitor: Monitor, margin: float = 1.0, is_trial: bool = False
) -> Iterator[Outcome]:
    """Follows the central path of a scaled problem, and offers a point whenever the path has come much closer.

    A trial gives up early, with the last point: where there is no solution, its multipliers show what is missing.
    """
    path = CentralPath(problem, start, margin)
    best, least, next_offer, idle, failures = path.point, np.inf, _FIRST_OFFER, 0, 0
    if problem.size > _LARGE:  # a wrong guess of the face is likelier, and costs more
        next_offer /= 1e4
    patience = (_TRIAL_PATIENCE if is_trial else _PATIENCE) * (1 if problem.operator.is_affine else 2)
    for _ in range(_MOST_STEPS):
        size = max(1.0, float(np.abs(path.point).max(initial=0.0)))
        distance = max(path.gap, path.infeasibility) / min(size, 1e3)
        if monitor.stop_reason or not size < _DIVERGED or not np.isfinite(distance):
            break
        idle = 0 if distance < 0.8 * least else idle + 1
        if distance < least:
            best, least = path.point, distance
        if distance <= next_offer:
            yield Outcome(path.point, True, active=path.tight_bounds(), is_final=False)
            next_offer = distance / 100
        if idle > patience or failures > 3 or (0 < path.gap < 1e-20 and idle > 2) or distance < 1e-20:
            break
        failures += not path.step()
        monitor.record("newton", 1, 2.0, distance, lambda: path.point)
    yield Outcome(path.point, False) if is_trial else Outcome(best, least < 1e-3)
