"""Finds the active set near a point, by a proximal Josephy-Newton step.

The problem is linearized, centred on the point and magnified until what is in doubt has size one. A faint pull toward
the point gives it exactly one solution, even where the problem's own are many or its multipliers unbounded.
"""

from dataclasses import replace

import numpy as np

from hvimodel.arrays import Floats
from hvimodel.problem.inequality import Problem
from hvimodel.problem.linear import LinearMap, diagonal
from hvimodel.problem.operator import Operator
from hvimodel.problem.ridge import Ridge
from hvimodel.solvers.interior_point.path import CentralPath
from hvimodel.solvers.monitor import Monitor
from hvimodel.solvers.outcome import Outcome
from hvimodel.tolerances import EPSILON

_PULL = 1e-10
_FINEST = 1e-9  # of what was in doubt: a smaller gap or price is not worth telling from zero
_MOST_STEPS = 50


def proximal_step(problem: Problem, point: Floats, steps: Floats, monitor: Monitor, name: str) -> Outcome:
    """For a problem without cones. `steps` are lengths per unit of F that suit it."""
    units, value = np.sqrt(steps), problem.operator(point)
    left = np.abs((point - problem.project(point - steps * value)) / units).max()
    doubt = max(left, EPSILON * np.abs(point / units).max(), 1e-150)
    jacobian = problem.operator.jacobian(point).between(diagonal(units))
    squares = (
        Ridge("square", rows, np.zeros(len(curvatures)), curvatures / 2, np.zeros(1))
        for rows, curvatures in jacobian.grams
    )
    linear = jacobian.linear + LinearMap(diagonal(np.full(problem.size, _PULL)))
    lower, upper = ((bound - point) / (doubt * units) for bound in (problem.lower, problem.upper))
    operator = Operator(units * value / doubt, linear, tuple(squares))
    path = CentralPath(Problem(operator, lower, upper, problem.is_multiplier), np.zeros(problem.size), 1.0, True)
    best = Outcome(path.point, False)
    least, idle = np.inf, 0
    for _ in range(_MOST_STEPS):
        if monitor.stop_reason or least <= _FINEST or idle > 4 or not path.step():
            break
        distance = max(np.sqrt(path.gap), path.infeasibility)
        idle = 0 if distance < 0.8 * least else idle + 1
        if distance < least:
            best, least = Outcome(path.point, distance < 1e-2, active=path.tight_bounds()), distance
        monitor.record(name, 1, 2.0, distance * doubt)
    return replace(best, point=problem.project(point + doubt * units * best.point))
