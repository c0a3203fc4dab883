"""Checks the two certificates that a level has no solution: Farkas multipliers, and a recession direction."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from hvimodel.arrays import Floats, Ints
from hvimodel.certificate.constraints import worst_violation
from hvimodel.certificate.enclosure import enclose
from hvimodel.certificate.residuals import Conditions
from hvimodel.expr.evaluate import evaluate
from hvimodel.model.declaration import Constraint, Level
from hvimodel.problem.posing import Posed
from hvimodel.problem.region import EARLIER, SETTLED
from hvimodel.tolerances import DUST, NEGLIGIBLE, NOISE_MARGIN, RAY_ACCURACY

_DISTANCES = (1.0, 1e3, 1e6, 1e10, 1e20, 1e40)  # along a ray, times the size of the point that it leaves from


@dataclass(frozen=True, eq=False)
class Conflict:
    """Multipliers whose sum of the constraints is positive everywhere within the bounds, and its least point."""

    posed: Posed  # the constraints alone, with no operator
    point: Floats
    known: Floats  # unknowns that the earlier levels took for a solution

    @property
    def sources(self) -> Ints:
        return np.unique(self.posed.sources[self.point[len(self.posed.free) :] != 0])

    @property
    def bounded(self) -> Ints:
        """The unknowns whose bounds take part."""
        here = Conditions(self.posed.problem, self.point)
        return self.posed.free[(np.abs(here.value) > here.rounding + here.negligible)[: len(self.posed.free)]]


@dataclass(frozen=True, eq=False)
class Ray:
    posed: Posed
    start: Floats  # a feasible point, in the problem's coordinates
    direction: Floats

    def at(self, distance: float) -> Floats:
        """A distance of one about doubles the start."""
        is_primal = ~self.posed.problem.is_multiplier
        unit = (1 + np.abs(self.start[is_primal]).max()) / np.abs(self.direction[is_primal]).max()
        return self.start + distance * unit * self.direction


def proves_infeasible(conflict: Conflict, constraints: Sequence[Constraint], duals: Mapping[str, Floats]) -> bool:
    """The weighted sum is convex, so its tangent at the point bounds it from below over all that the bounds allow."""
    posed, count = conflict.posed, len(conflict.posed.free)
    problem, point = posed.problem, posed.problem.project(conflict.point)
    here = Conditions(problem, point)
    weights, shares = point[count:], -point[count:] * here.value[count:]
    is_written = (posed.sources >= 0) & (weights != 0)
    if is_written.any():  # no constraint counts for more than its own expression gives; outside a domain it has none
        values = evaluate([constraint.expr for constraint in constraints], posed.unknowns(point), duals)
        written = np.concatenate([value.ravel() for value in values])[posed.sources[is_written]]
        shares[is_written] = np.fmin(shares[is_written], weights[is_written] * written)
    slope, x = here.value[:count], point[:count]
    room = np.where(slope > 0, x - problem.lower[:count], problem.upper[:count] - x)
    is_level = np.abs(slope) <= (here.rounding + here.negligible)[:count]
    fall = np.abs(slope) @ np.where(is_level, np.minimum(room, 1.0), room)
    rounding = (here.rounding + NEGLIGIBLE * here.scale)[count:]
    norms = problem.operator.linear.row_norms()[count:]
    rounding[norms < DUST] += DUST * np.abs(x).max(initial=1.0)  # such a row may be dust, or was swept as that
    is_earlier = (posed.sources == SETTLED) | (posed.sources == EARLIER)
    if is_earlier.any():  # these rows are no truer than they were at the solution that they came from
        slack = problem.operator(posed.point(conflict.known))
        rounding += NOISE_MARGIN * np.where(is_earlier, np.abs(problem.project(-slack))[count:], 0.0)
    return bool(shares[weights != 0].sum() - fall > np.abs(weights) @ np.where(weights != 0, rounding, 0.0))


def proves_unbounded(
    ray: Ray, levels: Sequence[Level], constraints: Sequence[Constraint], duals: Mapping[str, Floats], tol: float
) -> bool:
    """Along the ray the constraints hold, no objective rises, and the last level keeps pulling onward."""
    costs = [level.owners[0].cost for level in levels if len(level.owners) == 1 and not level.operators]
    start = ray.posed.unknowns(ray.start)
    radius = np.full(len(start), tol)
    if not worst_violation(constraints, start, radius, duals, tol).residual <= tol:
        return False
    ceilings = [each.value + each.up for each in enclose(costs, start, radius, duals)]
    for distance in _DISTANCES:
        there = ray.posed.unknowns(ray.at(distance))
        wider = radius + RAY_ACCURACY * np.abs(there - start)
        found = worst_violation(constraints, there, wider, duals, tol)
        if np.isfinite(found.amount) and found.residual > tol:  # a slack may overflow, and a violation is seen nearer
            return False
        for k, each in enumerate(enclose(costs, there, wider, duals)):
            if each.value - each.down > ceilings[k] or (np.isposinf(each.value) and distance < 1e4):
                return False
            ceilings[k] = np.fmin(ceilings[k], each.value + each.up)
    return _pulls_onward(ray)


def _pulls_onward(ray: Ray) -> bool:
    """F . direction is negative at the start, is not positive further on, and grows in no direction of the set."""
    problem, direction = ray.posed.problem, ray.direction
    if np.any(((direction < 0) & np.isfinite(problem.lower)) | ((direction > 0) & np.isfinite(problem.upper))):
        return False
    forces = problem.operator.addend_sizes(ray.start) @ np.abs(direction)
    if not problem.operator(ray.start) @ direction < -NOISE_MARGIN * RAY_ACCURACY * forces:  # or it is merely level
        return False
    for distance in _DISTANCES[:4]:
        point = ray.at(distance)
        pull, terms = problem.operator(point) @ direction, problem.operator.term_sizes(point) @ np.abs(direction)
        if pull > RAY_ACCURACY * terms:
            return False
    linear = problem.operator.linear.T
    slope, limit = linear @ direction, NOISE_MARGIN * RAY_ACCURACY * np.sqrt(linear.squares_times(direction**2))
    grows = ((slope > limit) & np.isinf(problem.upper)) | ((slope < -limit) & np.isinf(problem.lower))
    grows[problem.cones.index] = False
    return bool(problem.operator.tapes) or not grows.any()
