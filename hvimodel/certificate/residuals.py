"""How far a point is from the KKT conditions, on a scale that does not grow when the origin moves."""

from dataclasses import replace
from functools import cached_property

import numpy as np

from hvimodel.arrays import Floats, Mask
from hvimodel.certificate.constraints import natural_units
from hvimodel.problem.inequality import Problem
from hvimodel.problem.shakes import shakes
from hvimodel.tolerances import EPSILON, NEGLIGIBLE, NOISE_MARGIN

_LEAST_FORCE = 1e-3  # of the largest: where no force acts, an entry's scale would be that of its own rounding
_OWN_COST = 1e4  # but never so many times an entry's own cost, or a stiff term elsewhere would hide that
_ON_THE_BOUND = 1e-50  # a solver stops this side of a bound at which F is infinite


class Conditions:
    """A level's KKT conditions at one point."""

    def __init__(self, problem: Problem, point: Floats) -> None:
        self.problem, self.point = problem, point
        self.value, self.jacobian = problem.operator(point), problem.operator.jacobian(point)
        self.terms = problem.operator.term_sizes(point)

    @cached_property
    def _units(self) -> Floats:
        problem = self.problem
        units = natural_units(self.point, problem.lower, problem.upper)
        units[problem.steep] = np.minimum(units, self.point - problem.lower)[problem.steep]
        return np.where(problem.is_multiplier, np.abs(self.point), units)

    @cached_property
    def scale(self) -> Floats:
        """For each entry of F: the forces that meet in it, and what a move by one unit would change."""
        operator = self.problem.operator
        forces = replace(operator, offset=np.zeros(operator.size)).addend_sizes(self.point)
        return self.problem.cones.evened(forces + self.jacobian.spread(self._units))

    @cached_property
    def rounding(self) -> Floats:
        """What rounding the point, and the errors of the levels before, can explain in each entry of F."""
        inherited = np.abs(self.problem.noise).max(axis=0)
        return self.problem.cones.evened(NOISE_MARGIN * (EPSILON * self.terms + inherited))

    @property
    def negligible(self) -> Floats:
        return self.problem.cones.evened(NEGLIGIBLE * np.minimum(self.scale, self.terms))

    @property
    def point_rounding(self) -> Floats:
        return 8 * EPSILON * np.abs(self.point) + _ON_THE_BOUND

    def residual(self, tol: float) -> float:
        """The largest entry of the natural residual. It is within `tol` wherever rounding explains it."""
        problem, is_primal = self.problem, ~self.problem.is_multiplier
        largest = np.maximum(self.scale, np.abs(self.value))[is_primal].max(initial=0.0)
        is_idle = not (problem.operator.offset[is_primal].any() or self.jacobian.grams or problem.operator.tapes)
        least = _LEAST_FORCE * (max(largest, 1.0) if is_idle else largest) / np.maximum(self._units, 1.0)
        costs = np.abs(problem.operator.offset)
        least = np.where(costs > 0, np.minimum(least, _OWN_COST * costs), least)
        scale = self.scale + np.where(is_primal, least, 0.0) + self.rounding / tol
        felt = np.sqrt(self.jacobian.linear.T.squares_times(np.where(is_primal & (scale > 1e-150), scale**-2.0, 0.0)))
        units = np.where(is_primal, np.maximum(self._units, 1.0), np.minimum(1 / felt, 1e100))
        return self.excess(units + self.point_rounding / tol, scale)

    def excess(
        self, point_slack: Floats, value_slack: Floats, point: Floats | None = None, value: Floats | None = None
    ) -> float:
        """The natural residual, in multiples of the slacks: here, or at another point and value."""
        point, value = self.point if point is None else point, self.value if value is None else value
        problem = self.problem
        point_slack = problem.cones.evened(np.maximum(point_slack, 1e-150))
        force = value / problem.cones.evened(np.maximum(value_slack, 1e-150))
        left = np.abs(np.clip(force, (point - problem.upper) / point_slack, (point - problem.lower) / point_slack))
        if len(problem.cones):
            left[problem.cones.index] = _cone_excess(problem, point / point_slack, force)
        return float(np.where(np.isfinite(left + value), left, np.inf).max(initial=0.0))

    @cached_property
    def is_beside_a_pole(self) -> bool:
        """Whether only a slope that fades within a few ulps makes a force look like rounding."""
        problem, operator = self.problem, self.problem.operator
        if operator.is_affine:
            return False
        is_open = (self.rounding > 1e-3 * np.abs(self.value)) & (np.abs(self.value) > 1e-3 * self.addends)
        is_open &= ~((self.point - problem.lower <= self.point_rounding) & (self.value > 0))
        is_open &= ~((problem.upper - self.point <= self.point_rounding) & (self.value < 0))
        nudge = 1e4 * EPSILON * np.abs(self.point) * shakes(1, problem.size)[0]
        nudge[problem.steep] *= self.value[problem.steep] < 0
        for side in (1.0, -1.0) if is_open.any() else ():
            there = np.clip(self.point + side * nudge, problem.lower, problem.upper)
            expected, found = np.abs(self.jacobian @ (there - self.point)), np.abs(operator(there) - self.value)
            # At a flat spot the slope fades too, but there a move changes F by more than all that it was.
            if np.any(
                is_open & (expected > self.rounding) & (found < 0.1 * expected) & (found <= 2 * np.abs(self.value))
            ):
                return True
        return False

    @cached_property
    def gaps(self) -> Floats:
        """How far each coordinate is from its nearer bound."""
        return np.minimum(self.point - self.problem.lower, self.problem.upper - self.point)

    @cached_property
    def addends(self) -> Floats:
        return self.problem.operator.addend_sizes(self.point)

    def held(self) -> Mask:
        """The coordinates that F clearly pushes against a bound. One that only rounding holds might as well be free."""
        problem, near = self.problem, self.point_rounding
        at_lower, at_upper = self.point - problem.lower <= near, problem.upper - self.point <= near
        rounding = self.rounding.copy()
        rounding[problem.steep] = 0.0  # so near an infinite slope, rounding the point would explain any force
        return (at_lower & (self.value > rounding)) | (at_upper & (self.value < -rounding))


def _cone_excess(problem: Problem, point: Floats, value: Floats) -> Floats:
    """Each is to lie in the cone and face the other. Projecting their difference would lose the smaller in rounding."""
    cones = problem.cones
    y, s = point[cones.index], value[cones.index]
    y_head, s_head, y_tail, s_tail = y[cones.heads], s[cones.heads], cones.tail_norms(y), cones.tail_norms(s)
    outside = np.maximum(np.maximum(y_tail - y_head, s_tail - s_head), 0.0)
    product = y_head[cones.cone_of] * s + s_head[cones.cone_of] * y
    product[cones.heads] = cones.sums(y * s)
    size = np.maximum(np.abs(y_head) + y_tail + np.abs(s_head) + s_tail, 1e-300)
    return np.maximum(outside[cones.cone_of], np.abs(product) / size[cones.cone_of])
