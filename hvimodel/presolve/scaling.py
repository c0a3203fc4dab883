"""An origin and units in which a problem's data, unknowns and multipliers are all near one."""

from dataclasses import dataclass, replace

import numpy as np

from hvimodel.arrays import Floats, Mask
from hvimodel.expr.functions import SMOOTH
from hvimodel.linalg.equilibration import gram_diagonal, swept, typical
from hvimodel.presolve.geometric import geometric_units
from hvimodel.problem.inequality import Problem
from hvimodel.problem.jacobian import Jacobian
from hvimodel.problem.linear import diagonal
from hvimodel.problem.operator import Operator

_FOR_INFINITY = 1e9  # a slack this much larger than the rest is no real limit
_CANCELLED = 1e-10  # of its terms at the origin: a constant that is only what the last round missed


@dataclass(frozen=True, eq=False)
class Scaling:
    """z = origin + units * scaled z, and scaled F = gain * units * F. The product of the two keeps monotonicity."""

    origin: Floats
    units: Floats
    gain: float  # this and the units are powers of two, so stretching rounds nothing
    is_isolated: Mask  # coordinates that touch no other, for which only the sign of F matters
    is_idle: Mask  # those of them on which no force acts either

    @property
    def steps(self) -> Floats:
        """The length, per unit of F, of what is a unit step when scaled."""
        return self.gain * self.units**2

    def apply(self, problem: Problem) -> Problem:
        operator = problem.operator.substituted(diagonal(self.units), self.origin) * self.gain
        signs = np.sign(operator.offset) * ~self.is_idle
        operator = replace(operator, offset=np.where(self.is_isolated, signs, operator.offset))
        lower, upper = self.inward(problem.lower), self.inward(problem.upper)
        return Problem(operator, lower, upper, problem.is_multiplier, problem.cones, steep=problem.steep)

    def inward(self, point: Floats) -> Floats:
        return (point - self.origin) / self.units

    def outward(self, scaled: Floats) -> Floats:
        return self.origin + self.units * scaled

    def is_far(self, problem: Problem, point: Floats) -> bool:
        """Whether an origin at this point would be another one."""
        return bool(np.abs(self.inward(_origin_near(problem, point))).max() > 1e-3)


def equilibrate(problem: Problem, point: Floats) -> Scaling:
    """With the origin at `point`, or at bounds near it, and units from the Jacobian there."""
    point = problem.project(point)
    origin = _origin_near(problem, point)
    data = _Data(problem, point, origin)
    units, size = data.units, 1.0
    for is_first in (True, False):
        units = units if is_first else data.swept(units)
        primal, dual = _side_sizes(problem, data, units)
        balance, size = np.sqrt(primal / dual), np.sqrt(primal * dual)
        units = units * np.where(problem.is_multiplier, 1 / balance, balance)
    widths = np.nan_to_num(problem.upper - problem.lower, posinf=0.0)
    alone = np.where(widths > 0, widths, np.maximum(1.0, np.abs(point - origin)))
    units = np.where(data.is_linked, units * size, alone)
    units = problem.cones.evened(np.where(np.isfinite(units) & (units > 0), units, 1.0))
    gain, is_idle = float(2 ** np.round(-2 * np.log2(size))), data.is_isolated & (data.pull == 0)
    return Scaling(origin, 2 ** np.round(np.log2(units)), gain, data.is_isolated, is_idle)


def _origin_near(problem: Problem, point: Floats) -> Floats:
    """A bound that is nearer than zero serves better than the point: distances from it keep all their digits."""
    below, above = point - problem.lower, problem.upper - point
    bound = np.where(below <= above, problem.lower, problem.upper)
    return np.where(problem.is_multiplier, 0.0, np.where(np.minimum(below, above) <= np.abs(point), bound, point))


class _Data:
    """The sizes of a problem's Jacobian and forces, and units that make the Jacobian's rows alike."""

    def __init__(self, problem: Problem, point: Floats, origin: Floats) -> None:
        operator, is_dual, ones = problem.operator, problem.is_multiplier, np.ones(problem.size)
        jacobian = _nominal_jacobian(operator, point)
        self._linear, self._cones = jacobian.linear, problem.cones
        self._curvature = gram_diagonal(jacobian)
        self.is_linked = self.sizes(ones) > 0
        self.is_isolated = ~self.is_linked
        self.is_isolated[problem.cones.index] = False
        for term in operator.terms if self.is_isolated.any() else ():
            self.is_isolated &= sum(matrix.T.row_norms() for matrix in term.maps) == 0
        for tape in operator.tapes:
            self.is_isolated &= np.diff(tape.outputs.indptr) == 0

        at = origin if operator.is_affine else point
        self.pull = np.nan_to_num(operator(at) - operator.linear @ (at - origin), posinf=0.0, neginf=0.0)
        doubt = 1e4 * np.abs(problem.noise).max(axis=0)
        if origin.any() or not operator.is_affine:
            doubt += _CANCELLED * np.nan_to_num(
                (operator.term_sizes if operator.is_affine else operator.addend_sizes)(at)
            )
        self.pull[np.abs(self.pull) <= doubt] = 0.0  # or rounding would set the scale

        units, geometric = ones, geometric_units(problem, jacobian.linear, self._curvature, self.pull)
        if geometric is not None:
            units = problem.cones.evened(geometric)
            units /= np.sqrt(typical(self.sizes(units)) or 1.0)
        elif is_dual.any():  # so that the objective's units do not matter
            sizes = self.sizes(units, ~is_dual)
            own, coupling = typical(sizes[~is_dual]), typical(sizes[is_dual])
            if own and coupling:
                units[is_dual] = own / coupling
        self.units = self.swept(units)

    def sizes(self, units: Floats, among: Mask | bool = True) -> Floats:
        """Of the scaled Jacobian's rows, in some of its columns."""
        weights = units**2 * among
        squares = (self._linear.squares_times(weights) + self._linear.T.squares_times(weights)) / 2
        return units * np.sqrt(squares + self._curvature**2 * weights)

    def swept(self, units: Floats) -> Floats:
        return swept(lambda each: self._cones.evened(self.sizes(each)), units)


def _side_sizes(problem: Problem, data: _Data, units: Floats) -> tuple[float, float]:
    """About how large the data makes a solution's unknowns, from the origin, and its multipliers in these units."""
    is_dual, pull = problem.is_multiplier, units * data.pull
    is_primal, is_row = data.is_linked & ~is_dual, data.is_linked & is_dual
    curved, force = typical(data.sizes(units, ~is_dual) * is_primal), typical(pull[is_primal])
    is_slack = (problem.lower == 0) & (pull > 0)
    slacks, primal = pull[is_row & is_slack], typical(pull[is_row & ~is_slack])
    primal = max(primal, typical(slacks[slacks <= _FOR_INFINITY * (primal or force / (curved or 1.0) or 1.0)]))
    primal = primal or (0.0 if (force and curved) or not len(slacks) else float(slacks.min()))
    if not primal:
        primal = force / curved if force and curved else 0.0
        width = typical(np.nan_to_num((problem.upper - problem.lower) / units, posinf=0.0)[is_primal])
        primal = min(primal, width) if primal and width else primal or width or typical(1 / units[is_primal]) or 1
    dual = max(force, curved * primal) or primal
    is_quadratic = curved and problem.operator.is_affine
    return (max(primal, min(force / curved, 1e2 * primal)) if is_quadratic else primal), dual


def _nominal_jacobian(operator: Operator, point: Floats) -> Jacobian:
    """The Jacobian, but with each saturating function as curved as it is around zero, where the solution may be."""
    linear, grams = operator.linear, []
    for tape in operator.tapes:
        linear = linear + tape.jacobian(point, nominal=True)
    for ridge in operator.ridges:
        curvatures = np.nan_to_num(ridge.curvatures(ridge.argument(point)), posinf=0.0)
        if (
            not np.any(SMOOTH[ridge.function].needs_nonnegative(ridge.parameter))
            and not SMOOTH[ridge.function].is_power
        ):
            curvatures = np.maximum(curvatures, ridge.curvatures(np.zeros(len(curvatures))))
        grams.append((ridge.matrix, np.abs(curvatures)))
    return sum((term.jacobian(point) for term in operator.sums), Jacobian(linear, tuple(grams)))
