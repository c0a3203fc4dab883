"""Weighted projection onto linear equalities, by conjugate residuals on its dual: in exact arithmetic, LSQR."""

import itertools

import numpy as np

from hvimodel.arrays import Floats
from hvimodel.problem.linear import LinearMap
from hvimodel.solvers.first_order.metric import Metric, reciprocal
from hvimodel.solvers.first_order.structure import Structure, own_diagonal
from hvimodel.solvers.first_order.system import Point, System
from hvimodel.solvers.first_order.work import NUMPY_STEP, ROUND_GAIN, Work

_FEASIBLE = 1e-20  # a start's squared residual, over that of its best reply
_FITTED = 1e-28  # of the squared residual
_OUT_OF_REACH = 1e-3  # the squared singular value of what is left to fit


def fits_least_norm(system: System, structure: Structure) -> bool:
    if not (structure.is_saddle and system.operator.is_affine and system.prox.is_identity):
        return False
    diagonal = own_diagonal(system, structure)
    return diagonal is not None and np.array_equal(diagonal[0] > 0, ~structure.is_dual)


class _Recurrence:
    """Drives `residual + rows @ x` to zero with the least `x @ (x / inverse)`. `y` has the multipliers."""

    def __init__(self, rows: LinearMap, inverse: Floats) -> None:
        self.rows, self.inverse = rows, inverse
        self.row_steps = reciprocal(rows.squares_times(inverse))

    def begin(self, x: Floats, y: Floats, residual: Floats) -> None:
        """Takes the arrays over, and changes them in place."""
        self.x, self.y, self.residual = x, y, residual
        self._x_direction, self._y_direction, self.energy = np.zeros(len(x)), np.zeros(len(y)), np.inf

    def size(self, residual: Floats) -> float:
        return float(residual @ (self.row_steps * residual))

    def step(self) -> bool:
        """Whether there was a direction to go in."""
        scaled = self.row_steps * self.residual
        pull = self.rows.T @ scaled
        reply = self.inverse * pull
        before, self.energy = self.energy, float(pull @ reply)
        for direction, descent in ((self._x_direction, reply), (self._y_direction, scaled)):
            direction *= self.energy / before
            direction -= descent
        image = self.rows @ self._x_direction
        if not (curvature := self.size(image)) > 0:
            self.energy = np.inf
            return False
        length = self.energy / curvature
        self.x += length * self._x_direction
        self.y += length * self._y_direction
        self.residual += length * image
        return True


class LeastNorm:
    name = "conjugate-residuals"
    keeps_momentum = True
    needs_norms = False

    def __init__(self, system: System, structure: Structure, work: Work) -> None:
        self.system, self.work = system, work
        self._primal, self._dual = np.flatnonzero(~structure.is_dual), np.flatnonzero(structure.is_dual)
        diagonal = own_diagonal(system, structure)
        assert diagonal is not None
        rows = structure.cross.rows(self._dual).columns(self._primal)
        self._run = _Recurrence(rows, 1 / diagonal[0][self._primal])

    def restart(self, at: Point, metric: Metric) -> None:
        run, slopes, gaps = self._run, at.value[self._primal], at.value[self._dual]
        self._begin(at, np.zeros(len(gaps)), slopes)
        unfitted = run.size(run.residual)
        if run.size(gaps) < _FEASIBLE * unfitted:
            prices = self._fitted_prices(slopes)
            self._begin(at, prices, slopes - run.rows.T @ prices)
            if not run.size(run.residual) < unfitted:
                self._begin(at, np.zeros(len(gaps)), slopes)

    def _begin(self, at: Point, prices: Floats, slopes: Floats) -> None:
        """x is kept the best reply to y, so that only the equalities have a residual."""
        move = -self._run.inverse * slopes
        residual = at.value[self._dual] + self._run.rows @ move
        self._run.begin(at.z[self._primal] + move, at.z[self._dual] + prices, residual)
        self.work.add(self.system.stored / 2)

    def _fitted_prices(self, slopes: Floats) -> Floats:
        """The change of multipliers that best explains a feasible point.

        An earlier level's answer is often this level's already. Showing so is quicker than projecting afresh, because
        this fit may scale the unknowns, which would change a projection's answer.
        """
        fit, work = _Recurrence(self._run.rows.T, self._run.row_steps), self.work
        fit.begin(np.zeros(len(self._dual)), np.zeros(len(slopes)), -slopes)
        left = first = fit.size(slopes)
        while left > _FITTED * first and not work.is_over and fit.step():
            work.add(self.system.stored, 1, NUMPY_STEP / 2)
            if not fit.energy > _OUT_OF_REACH * left:
                break
            left = fit.size(fit.residual)
        return fit.x

    def advance(self, effort: float) -> list[Point]:
        work, run = self.work, self._run
        until, enough = work.effort + max(effort, 10 * NUMPY_STEP), ROUND_GAIN * run.size(run.residual)
        for count in itertools.count(1):
            work.add(self.system.stored, 1, NUMPY_STEP / 2)
            is_due = work.left <= 0 or (count >= 8 and work.effort >= until)
            if not run.step() or is_due or run.size(run.residual) < enough:
                break
        z = np.empty(self.system.size)
        z[self._primal], z[self._dual] = run.x, run.y
        point = Point(z, self.system.evaluate(z))
        work.add(self.system.stored)
        if run.size(point.value[self._dual] - run.residual) > run.size(run.residual):  # the recurrence has drifted
            self._begin(point, np.zeros(len(run.y)), point.value[self._primal])
        return [point]
