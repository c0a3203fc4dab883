"""Looks for a recession direction: a d of the set with F(z) . d < 0 at every z in it, so that no z is a solution."""

from dataclasses import replace

import numpy as np

from hvimodel.arrays import Floats, Ints, Mask
from hvimodel.expr.functions import SMOOTH
from hvimodel.presolve.scaling import equilibrate
from hvimodel.problem.inequality import Problem
from hvimodel.problem.linear import LinearMap, diagonal, selector
from hvimodel.problem.operator import Operator
from hvimodel.problem.posing import Posed, pose
from hvimodel.problem.region import Region, Rows, Sense
from hvimodel.solvers.monitor import Monitor
from hvimodel.solvers.strategy import solve_plainly

_FAR = 1e200


def recession_direction(
    posed: Posed, inside: Floats, feasible: Floats, diverged: Floats, is_monotone: bool, monitor: Monitor
) -> Floats | None:
    """`inside` is any point of the operator's domain, and `diverged` is where a solver got to."""
    direction, operator = _by_search(posed.problem, inside, diverged, monitor), posed.problem.operator
    if direction is None and (operator.tapes or operator.sums) and is_monotone:
        return _by_extrapolation(posed, feasible, diverged)
    return direction


def _by_search(problem: Problem, inside: Floats, diverged: Floats, monitor: Monitor) -> Floats | None:
    if np.all(problem.is_multiplier | (np.isfinite(problem.lower) & np.isfinite(problem.upper))):
        return None
    scaling = equilibrate(problem, inside)
    search = _Search(scaling.apply(problem), scaling.inward(inside))
    distances = np.abs((diverged - inside) / scaling.units) * ~problem.is_multiplier
    # The coordinates that went furthest make a far easier search, and usually hold the direction.
    stays = np.pad(distances < 1e-4 * distances.max(), (0, search.region.size - problem.size))
    narrow = replace(
        search.region, lower=np.where(stays, 0.0, search.region.lower), upper=np.where(stays, 0.0, search.region.upper)
    )
    for region in (narrow, search.region):
        direction = _steepest(search, region, problem.is_multiplier, monitor)
        if direction is not None:
            return np.where(np.abs(direction) > 1e-12, direction, 0.0) * scaling.units
    return None


def _by_extrapolation(posed: Posed, feasible: Floats, diverged: Floats) -> Floats | None:
    """For general terms with bounded slopes: a ray of feasible points along which F still pulls at any distance.

    By monotonicity no solution lies behind such a point, so none lies within the range of any real model.
    """
    count, problem = len(posed.free), posed.problem
    direction = np.where(problem.is_multiplier, 0.0, diverged - feasible)
    direction[np.abs(direction) < 1e-6 * np.abs(direction).max()] = 0.0
    size = np.linalg.norm(direction)
    if not size:
        return None
    direction /= size
    moved = -(problem.operator.linear @ direction) * problem.is_multiplier
    violations = np.abs(problem.project(moved))[count : count + len(posed.region.rows)]
    if np.any(violations > 1e-14 * posed.constraints.row_norms()):
        return None
    limit = 1e3 * np.linalg.norm(posed.own(feasible[:count] + size * direction[:count]))
    for distance in (1e15, 1e25, 1e40):
        point = feasible + max(distance, 10 * size) * direction
        pull = posed.own(point[:count])
        is_inside = np.all((point >= problem.lower) & (point <= problem.upper))
        is_inside &= np.all(problem.operator(point)[count + len(posed.region.rows) :] >= 0)
        if not (is_inside and np.linalg.norm(pull) <= limit and pull @ direction[:count] < -1e-9 * limit):
            return None
    return direction


def _steepest(search: "_Search", region: Region, is_multiplier: Mask, monitor: Monitor) -> Floats | None:
    """The least of |d|^2 / 2 + cost - reward over a cone is zero, unless the cone holds such a direction."""
    is_squared = np.arange(region.size) < region.size - search.spare
    posed = pose(Operator(search.cost - search.reward, LinearMap(diagonal(1.0 * is_squared))), region)
    outcome = solve_plainly(posed.problem, np.zeros(posed.problem.size), monitor)
    direction = posed.unknowns(outcome.point)[: len(is_multiplier)]
    size = np.abs(direction[~is_multiplier]).max()
    return direction / size if outcome.converged and size > 1e-10 else None


class _Search:
    """The cone of directions, with unknowns that bound F(z) . d from above by `cost`.

    `reward` counts moves of an argument whose slope never reaches its limit, for which a zero cost is enough.
    """

    def __init__(self, problem: Problem, point: Floats) -> None:
        size, operator = problem.size, problem.operator
        has_lower, has_upper = np.isfinite(problem.lower), np.isfinite(problem.upper)
        bounds = np.where(has_lower, 0.0, -np.inf), np.where(has_upper, 0.0, np.inf)
        self.region = Region(*bounds, Rows.stack([], size))
        linear, self.cost, self.reward = operator.linear, operator.offset.copy(), np.zeros(size)
        random = np.random.default_rng(0)
        for tape in operator.tapes:  # d must not touch what is nonlinear in it
            inside = problem.project(point + (problem.is_multiplier & has_lower))
            jacobian = tape.jacobian(inside)
            linear, self.cost = linear + jacobian, self.cost + tape(inside) - jacobian @ inside
            self._require(LinearMap(tape.nonlinear_inputs()), Sense.ZERO)
            here = jacobian.to_sparse()
            for _ in range(3):
                moved = problem.project(inside + 0.01 * (np.abs(inside) + 0.01) * random.random(size))
                change = tape.jacobian(moved).to_sparse() - here
                self._require(LinearMap(change.multiply(abs(change) > 1e-12 * abs(here)).T.tocsr()), Sense.ZERO)
        for matrix in (matrix for term in operator.sums for matrix in term.maps):
            self._require(matrix, Sense.ZERO)
        slope, in_cone = linear.T, np.isin(np.arange(size), problem.cones.index)
        self._require(slope.rows(np.flatnonzero(~has_lower & ~has_upper & ~in_cone)), Sense.ZERO)
        self._require(slope.rows(np.flatnonzero(has_lower & ~has_upper)), Sense.NONNEGATIVE)
        self._require(slope.rows(np.flatnonzero(~has_lower & has_upper)) * -1.0, Sense.NONNEGATIVE)
        senses = np.where(problem.cones.is_tail, Sense.CONE_TAIL, Sense.CONE_HEAD)
        self._require(slope.rows(problem.cones.index), senses)
        self._require(LinearMap(-selector(problem.cones.index, size)), senses)
        self.cost += linear @ np.where(has_lower, problem.lower, np.where(has_upper, problem.upper, 0.0))
        for ridge in operator.ridges:
            function, count = SMOOTH[ridge.function], len(ridge.shift)
            is_strict = function.is_strictly_curved(ridge.parameter) * np.ones(count)
            lengths = ridge.matrix.row_norms()  # so that an argument's move is as large as the direction
            matrix = ridge.matrix.then(diagonal(1 / np.where(lengths > 0, lengths, 1.0)))
            for side in (1.0, -1.0):
                limit = side * ridge.slopes(np.full(count, side * _FAR))
                is_open = np.abs(limit) <= 10 * np.abs(ridge.weight) * np.maximum(1.0, ridge.parameter)
                is_open &= np.logical_not(function.has_pole(ridge.parameter)) | (side * ridge.argument(point) > 0)
                gain = is_strict * np.abs(ridge.weight)
                moves = self._append(
                    is_open, np.where(np.abs(limit) > 1e-9 * gain, limit * lengths, 0.0), gain * lengths
                )
                matrix = matrix.widened(self.region.size) + moves * -side
            self._require(matrix, Sense.ZERO)
        is_boxed = has_lower & has_upper
        self.spare = int(is_boxed.sum())
        excess = self._append(is_boxed, problem.upper - problem.lower, np.zeros(size))
        self._require(
            (slope.widened(self.region.size) + excess * -1.0).rows(np.flatnonzero(is_boxed)), Sense.NONNEGATIVE
        )
        if self.reward.any():
            self.cost, self.reward = (part / max(1.0, self.reward.max()) for part in (self.cost, self.reward))
            self._require(LinearMap.of(self.cost[None, :].copy()), Sense.NONNEGATIVE)

    def _require(self, matrix: LinearMap, sense: Sense | Ints) -> None:
        self.region = self.region.with_rows(Rows.of(matrix, np.zeros(matrix.shape[0]), sense))

    def _append(self, chosen: Mask, cost: Floats, reward: Floats) -> LinearMap:
        """A nonnegative unknown for each chosen row, and the map that puts it in its row."""
        index, start = np.flatnonzero(chosen), self.region.size
        self.region = self.region.with_unknowns(np.zeros(len(index)), np.full(len(index), np.inf))
        self.cost, self.reward = np.append(self.cost, cost[index]), np.append(self.reward, reward[index])
        new = selector(np.arange(start, self.region.size), self.region.size)
        return LinearMap((selector(index, len(chosen)).T @ new).tocsr())
