"""Semismooth Newton steps with a proximal term, which settle the faces of cones where plain ones would wander."""

from dataclasses import replace

import numpy as np

from hvimodel.arrays import Floats
from hvimodel.linalg.face import Face
from hvimodel.problem.inequality import Problem
from hvimodel.problem.jacobian import Jacobian
from hvimodel.problem.linear import LinearMap, diagonal
from hvimodel.solvers.monitor import Monitor
from hvimodel.solvers.outcome import Outcome

_FIRST_PULL = 1e-4
_MOST_STEPS, _PATIENCE = 25, 4


def regularized_newton(problem: Problem, start: Floats, steps: Floats, monitor: Monitor, name: str) -> Outcome:
    """`steps` are lengths per unit of F that suit the problem.

    Without strict complementarity a residual bounds the error only by its square root, so that is the error claimed.
    None is claimed beside a curved term, whose stiffness would set the units and hide the other forces.
    """
    units = np.sqrt(steps)

    def residual(point: Floats) -> Floats:
        return (point - problem.project(point - steps * problem.operator(point))) / units

    point = best = start
    first = least = float(np.linalg.norm(residual(start)))
    pull, idle = _FIRST_PULL, 0
    for _ in range(_MOST_STEPS):
        if monitor.stop_reason or idle > _PATIENCE or not least > 0:
            break
        value, jacobian = problem.operator(point), problem.operator.jacobian(point)
        jacobian, target = jacobian + Jacobian(LinearMap(diagonal(pull / steps))), point - steps * value
        face = Face(problem, point, value, jacobian, (target <= problem.lower) | (target >= problem.upper), steps)
        jump = np.where(face.is_held, problem.project(target) - point, 0.0)
        trial = point + jump + face.newton_step(value + jacobian @ jump)
        size = float(np.linalg.norm(residual(trial)))
        idle = 0 if size < least / 2 else idle + 1
        pull *= 0.2 if size < least else 3 if size < 3 * least else 30
        point = trial if size < 3 * least else point
        best, least = (trial, size) if size < least else (best, least)
        monitor.record(name, 1, 2.0, least)
    found = Outcome(problem.project(best), least < first / 10)
    size, is_linear = np.abs(best / units).max(), not (problem.operator.terms or problem.operator.tapes)
    error = np.abs(best - start) + units * np.sqrt(size * np.abs(residual(found.point)).max())
    return replace(found, error=error) if least < first / 100 and is_linear else found
