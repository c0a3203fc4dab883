"""Warm starts: a level's KKT point and active sets, kept for the next solve to try first."""

from dataclasses import dataclass

import numpy as np

from hvimodel.arrays import Floats, Ints, Mask
from hvimodel.certificate.error_bound import Evidence
from hvimodel.linalg.face import Face
from hvimodel.presolve.scaling import equilibrate
from hvimodel.problem.inequality import Problem
from hvimodel.problem.posing import Posed
from hvimodel.solvers.monitor import Monitor
from hvimodel.solvers.outcome import Outcome
from hvimodel.solvers.polish import polish
from hvimodel.tolerances import NULL_ARGUMENT

_MOST_FACES = 8  # beyond these a library is quicker
_ROUNDING = 1e-14  # of the point or the forces, in equilibrated units
_STUCK = 1e-3  # of the force before a step: so much is left only where the face has no solution


@dataclass(frozen=True, eq=False)
class Trace:
    """Its arrays cover all the unknowns and then the multipliers, as the next solve may fix other unknowns."""

    size: int  # the number of unknowns
    point: Floats
    at_lower: Mask
    at_upper: Mask

    @staticmethod
    def of(posed: Posed, evidence: Evidence) -> "Trace | None":
        """None unless a factorization certified the point: then another is affordable."""
        if evidence.face is None:
            return None
        here, count = evidence.conditions, len(posed.free)
        point = np.concatenate([posed.unknowns(here.point), here.point[count:]])
        push = np.zeros(len(point))
        push[_places(posed)] = here.value * here.held()
        return Trace(posed.region.size, point, push > 0, push < 0)

    def polished(self, posed: Posed, monitor: Monitor) -> Outcome | None:
        """Newton steps from the old point, on its face. None where the shapes differ, or the steps do not settle."""
        problem, places, settings = posed.problem, _places(posed), monitor.settings
        fits = self.size == posed.region.size and len(self.point) - self.size == problem.size - len(posed.free)
        if not (fits and problem.size and settings.polish and settings.method == "auto"):
            return None
        point = problem.project(self.point[places])
        active = self.at_lower[places] & np.isfinite(problem.lower), self.at_upper[places] & np.isfinite(problem.upper)
        if problem.operator.is_affine and not len(problem.cones):
            return _by_pivoting(problem, point, *active, monitor)
        if not np.isfinite(problem.operator(point)).all():
            return None
        found = polish(problem, Outcome(point, True, active=active), equilibrate(problem, point).steps, monitor)
        return found if found.is_polished else None


Traces = tuple[Trace | None, ...]  # one for each stage


def _by_pivoting(problem: Problem, point: Floats, at_lower: Mask, at_upper: Mask, monitor: Monitor) -> Outcome | None:
    """Solves the old face, and exchanges the bounds with a wrong sign. Unlike the polish, it costs little to fail."""
    operator, lower, upper, wrong = problem.operator, problem.lower, problem.upper, problem.size
    jacobian = operator.jacobian(point)
    for count in range(1, _MOST_FACES + 1):
        point = np.where(at_lower, lower, np.where(at_upper, upper, point))
        value = operator(point)
        face = Face(problem, point, value, jacobian, at_lower | at_upper, np.ones(problem.size))
        units, before = face.units, np.abs(face.units * value).max()
        for _ in range(2):
            value = operator(point := point + face.newton_step(value))
        near = _ROUNDING * max(np.abs(point / np.where(face.is_held, np.inf, units)).max(), before)
        if not (left := np.abs(units * value).max()) <= _STUCK * before + near:
            return None
        slack = _ROUNDING * operator.term_sizes(point) + jacobian.spread(near * units)
        now_lower = np.where(at_lower, value >= -slack, point < lower - near * units)
        now_upper = np.where(at_upper, value <= slack, point > upper + near * units)
        changes = int(np.sum((now_lower != at_lower) | (now_upper != at_upper)))
        if not changes:
            for mark in (0.0, lower, upper):
                point = np.where(np.abs(point - mark) <= near * units, mark, point)
            monitor.record("newton", count, 2.0 * count, float(left * _ROUNDING / (near or 1.0)), point.copy)
            return Outcome(problem.project(point), True, is_polished=True)
        if changes > wrong:
            return None
        at_lower, at_upper, wrong = now_lower, now_upper, changes
    return None


def is_isolated(evidence: Evidence) -> bool:
    """Whether no other KKT point is near. A monotone level then has no other, so every start leads here."""
    face = evidence.face
    if face is None or len(evidence.conditions.problem.cones) or evidence.is_degenerate.any():
        return False
    moves = face.null_move()
    return bool(np.all(np.abs(moves) <= NULL_ARGUMENT * face.units))


def _places(posed: Posed) -> Ints:
    return np.concatenate([posed.free, posed.region.size + np.arange(posed.problem.size - len(posed.free))])
