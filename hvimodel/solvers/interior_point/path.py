"""An infeasible primal-dual interior-point method for a scaled monotone problem, with Mehrotra's corrector."""

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from hvimodel.arrays import Floats, Mask
from hvimodel.linalg.linear_system import LinearSystem
from hvimodel.problem.inequality import Problem
from hvimodel.problem.linear import LinearMap
from hvimodel.problem.operator import Jacobian
from hvimodel.solvers.interior_point import cone_algebra

_TO_THE_BOUNDARY = 0.995
_ABSORBED = 0.5  # the largest share of a price
_HUGE = 1e6
_STEEP = 10.0  # times the largest force at the start: Newton steps bring a high power down only by a factor e each
_LARGE = 5000
_FAINT = 0.3  # of the barrier's curvature: leaving out less than this hardly changes a step
_CONE_SHIFT = 1e3  # times smaller: what a shift leaves unmet at a tip can move the solution by its square root
_RESUMED = 1e-11  # the least gap at which floating point still tells a point from its rim
_GIVE = 1e-9  # of a cone, per unit of price: a stiffer rim would drown its own curvature in rounding
_LONGEST_MOVE = 1e4  # times the point's size; flat regions would otherwise give absurd steps


@dataclass(frozen=True, eq=False)
class _Direction:
    point: Floats
    gaps: Floats
    prices: Floats


class CentralPath:
    """Each finite bound and each cone has a gap, which the point leaves it, and a price. F balances the prices.

    A cone's gap and price are kept in Nesterov and Todd's scaled coordinates.
    """

    def __init__(self, problem: Problem, start: Floats, margin: float, is_warm: bool = False) -> None:
        """Starts about `margin` inside the set, or less where the operator's domain or growth demands it.

        A warm start is within `margin` of a solution, so whatever F pushes harder than that stays near its bound.
        """
        self.problem, self._cones = problem, problem.cones
        below, above = np.flatnonzero(np.isfinite(problem.lower)), np.flatnonzero(np.isfinite(problem.upper))
        self._index = np.concatenate([below, above, problem.cones.index])
        self._sign = np.concatenate([np.ones(len(below)), -np.ones(len(above)), np.ones(len(problem.cones.index))])
        self._flat, self._round = slice(0, len(below) + len(above)), slice(len(below) + len(above), None)
        self._degree = len(below) + len(above) + len(problem.cones)
        self._is_affine = problem.operator.is_affine
        self._system: LinearSystem | None = None
        self._damping = 0.0
        inset = margin = max(margin, 0.01 * float(np.abs(problem.project(start)).max(initial=0.0)))
        at_start = problem.operator(problem.project(start))
        limit = np.fmin(_STEEP * np.abs(at_start).max(initial=1.0), 1e30)
        for _ in range(30):
            self.point = self._inside(start, inset)
            self.value = problem.operator(self.point)
            if self._is_affine or np.all(np.abs(self.value) < limit):
                break
            inset /= 4
        self._edges = np.concatenate([problem.lower[below], problem.upper[above], np.zeros(len(problem.cones.index))])
        # A huge cost or slack needs no price to match it elsewhere: its own coordinate can start near its bound.
        pushes = at_start if is_warm else self.value
        bounds = np.where(pushes > 0, problem.lower, problem.upper)
        is_pushed = np.isfinite(bounds) & (np.abs(pushes) > (1.0 if is_warm else _HUGE) * margin) & self._is_affine
        product = margin * max(margin, np.abs(pushes[~is_pushed]).max(initial=0.0))
        if is_pushed.any():
            room = np.maximum(product / np.abs(pushes), 1e-14 * np.abs(bounds))
            self.point = np.where(is_pushed, np.clip(self.point, bounds - room, bounds + room), self.point)
            self.value = problem.operator(self.point)
        self.gaps = self._sign * (self.point[self._index] - self._edges)
        self.prices = product * self._inverse(self.gaps)
        self._scaling: cone_algebra.NesterovTodd | None = None
        self._rescale()
        self._trend = np.zeros(len(below) + len(above))
        self._first_ratio = self.gap / max(self.infeasibility, 1e-300)

    def resume(self, point: Floats) -> None:
        """Goes to the path's point beside another method's answer, as near the end as that answer's gap."""
        problem, cones = self.problem, self._cones
        value = problem.operator(point)
        x, s = point[cones.index], value[cones.index]
        product = float(max(abs(x @ s) / len(cones), _RESUMED * np.max((x * s)[cones.heads], initial=1.0)))
        is_low = point - problem.lower <= problem.upper - point
        edge, sign = np.where(is_low, problem.lower, problem.upper), np.where(is_low, 1.0, -1.0)
        room = cone_algebra.positive_part(sign * (point - value - edge), product)
        room = np.minimum(np.maximum(room, 1e-15 * np.abs(edge)), (problem.upper - problem.lower) / 2)
        self.point = np.where(np.isfinite(edge), edge + sign * room, point)
        self.point[cones.index] = cone_algebra.conic_part(cones, x - s, product)
        self.gaps = self._sign * (self.point[self._index] - self._edges)
        self.prices = np.append(product / self.gaps[self._flat], cone_algebra.conic_part(cones, s - x, product))
        self._scaling = None
        self._rescale()
        self.value = problem.operator(self.point)

    @property
    def gap(self) -> float:
        return float(self.gaps @ self.prices) / max(1, self._degree)

    @property
    def residual(self) -> Floats:
        return self.value - self._spread(self.prices)

    @property
    def infeasibility(self) -> float:
        return float((np.abs(self.residual) / np.maximum(1.0, np.abs(self.value) / _HUGE)).max(initial=0.0))

    @property
    def undecided_cones(self) -> int:
        """How many have a direction in which neither the gap nor the price is plainly the one that vanishes."""
        if not self._scaling:
            return 0
        return int(np.any(np.abs(np.log(self._scaling.values[:2])) < -np.log(self.gap) / 4, axis=0).sum())

    def tight_bounds(self) -> tuple[Mask, Mask]:
        """The lower and upper bounds whose gaps have lately shrunk faster than their prices. Units do not matter."""
        index, sign = self._index[self._flat], self._sign[self._flat]
        at_lower, at_upper = np.zeros((2, self.problem.size), dtype=bool)
        at_lower[index[(self._trend < 0) & (sign > 0)]] = True
        at_upper[index[(self._trend < 0) & (sign < 0)]] = True
        is_nearer_lower = self.point - self.problem.lower < self.problem.upper - self.point
        return at_lower & is_nearer_lower, at_upper & ~is_nearer_lower

    def step(self) -> float:
        """Takes one step and returns its length, which is zero on failure."""
        cones, curved = self._cones, self._round
        ratios = self.prices / np.where(self.gaps != 0, self.gaps, 1.0)
        scaling = self._scaling
        jacobian = matrix = self.problem.operator.jacobian(self.point)
        if not (self._is_affine or scaling) and self.problem.size > _LARGE:
            matrix = _without_faint_rows(jacobian, np.bincount(self._index, ratios, self.problem.size))
        if scaling:
            shares = 1 / (1 + _GIVE * scaling.values**2)
            *along, across = shares * scaling.values**2
            ratios[curved] = across[cones.cone_of]
            axes = (LinearMap(cones.as_rows(axis, self.problem.size)) for axis in scaling.axes())
            grams = ((axis, (own - across) / 2) for axis, own in zip(axes, along, strict=True))
            # Sparse sums drop zeros, and each entry that then came back would need a new ordering.
            pattern = LinearMap(cones.as_rows(np.ones(len(cones.index)), self.problem.size)), 1e-100 * across
            is_narrow = np.diff(cones.starts).max() <= 8
            matrix = Jacobian(jacobian.linear, (*jacobian.grams, *grams, *[pattern] * int(is_narrow)))
        if self._system is None or scaling or not self._is_affine:
            is_conic = 2 * len(cones.index) > self.problem.is_multiplier.sum()  # then the unknowns bear a boost better
            self._system = LinearSystem(matrix, self.problem.is_multiplier ^ is_conic, self._system)
        system = self._system
        shift = max(1e-11 if system.is_dense else 1e-9, self._damping)
        shifts = np.full(self.problem.size, shift)
        shifts[cones.index] /= _CONE_SHIFT
        accuracy = 1e-9 if self._is_affine else 1e-6  # a linear model of F misses by far more
        solve = system.factor(np.bincount(self._index, ratios, self.problem.size) + shifts, accuracy)

        def direction(aim: Floats) -> _Direction:
            """Newton's direction, if the prices would become `aim` were the point to stay."""
            change, felt = aim - self.prices, aim.copy()
            if scaling:
                felt[curved] = self.prices[curved] + scaling.times(shares, change[curved])
            move = solve(self._spread(felt) - self.value)
            gaps = self._sign * move[self._index]
            prices = felt - self.prices - ratios * gaps
            if scaling:
                prices[curved] = (felt - self.prices)[curved] - scaling.times(shares * scaling.values, gaps[curved])
                gaps[curved] = (change - prices)[curved]
                move[cones.index] = scaling.times(1 / scaling.values, gaps[curved])
            return _Direction(move, gaps, prices)

        best = direction(np.zeros(len(self.prices)))
        if self._degree:
            length = min(1.0, self._longest(best))
            reached = (self.gaps + length * best.gaps) @ (self.prices + length * best.prices) / self._degree
            target = self.gap * float(np.clip(reached / self.gap, 0.0, 1.0)) ** 3
            if not self._is_affine:  # nonlinear residuals lag, and a gap far ahead of them jams on the boundary
                target = max(target, min(self.gap / 2, 1e-3 * self._first_ratio * self.infeasibility), 1e-3 * self.gap)
            correction = best.gaps * best.prices / np.where(self.gaps != 0, self.gaps, 1.0)
            if scaling:
                correction[curved] = cone_algebra.jordan_quotient(
                    cones, best.gaps[curved], best.prices[curved], self.gaps[curved]
                )
            best = direction(target * self._inverse(self.gaps) - correction * (1.0 if length > 0.1 else length**2))
            if self._longest(best) < 0.1:
                centering = direction(max(target, 0.5 * self.gap) * self._inverse(self.gaps))
                best = max(best, centering, key=self._longest)
        if not np.all(np.isfinite(best.point)):
            self._damping = 100 * shift
            return 0.0
        return self._advance(best, jacobian, shift)

    def _advance(self, direction: _Direction, jacobian: Jacobian, shift: float) -> float:
        move = direction.point
        length = min(1.0, _TO_THE_BOUNDARY * self._longest(direction))
        for _ in range(12):  # stay near enough to the path for the next step to be long
            gaps, prices = self.gaps + length * direction.gaps, self.prices + length * direction.prices
            if not self._degree or self._least_product(gaps, prices) >= min(
                1e-3 * (gaps @ prices) / self._degree, 0.3 * self._least_product(self.gaps, self.prices)
            ):
                break
            length *= 0.85
        if not self._is_affine:
            length = min(length, _LONGEST_MOVE * (1 + np.abs(self.point).max()) / max(np.abs(move).max(), 1e-300))
            length = self._backtrack(direction, length, jacobian @ move, shift)
        self.point = self._moved(move, length)
        gaps, prices, flat = self.gaps + length * direction.gaps, self.prices + length * direction.prices, self._flat
        self._trend = 0.5 * self._trend + np.log(gaps[flat] / self.gaps[flat] * (self.prices[flat] / prices[flat]))
        self.gaps, self.prices = gaps, prices
        self._rescale()
        if self._is_affine:
            self.value = self.problem.operator(self.point)
        else:
            self._absorb()
        return length

    def _rescale(self) -> None:
        if len(cones := self._cones):
            scaling = cone_algebra.NesterovTodd(cones, self.gaps[self._round], self.prices[self._round], self._scaling)
            self.gaps[self._round] = self.prices[self._round] = scaling.middle
            self._scaling, self.point[cones.index] = scaling, scaling.times(1 / scaling.values, scaling.middle)

    def _absorb(self) -> None:
        """Lets prices take up what the linear model missed, as they must while an entropy's entry keeps shrinking."""
        flat, left = self._flat, self.residual
        index, prices = self._index[flat], self.prices[flat]
        shares = (left / np.maximum(np.bincount(self._index, self.prices, len(left)), 1e-300))[index]
        self.prices[flat] = np.where(np.abs(shares) <= _ABSORBED, prices * (1 + self._sign[flat] * shares), prices)

    def _backtrack(self, direction: _Direction, length: float, change: Floats, shift: float) -> float:
        """Shortens the step until the linear model of F holds well enough along it."""
        move, left = direction.point, self.residual
        barrier = np.abs(direction.gaps**2 * self.prices * self._inverse(self.gaps))[self._flat].sum()
        energy = abs(move @ change) + barrier + shift * (move @ move)
        merit = np.linalg.norm(left) + self.gap * np.sqrt(self._degree)
        reach = (1 + np.abs(self.point).max()) / max(np.abs(move).max(), 1e-300)
        for halvings in range(50):
            value = self.problem.operator(self._moved(move, length))
            error = value - self.value - length * change
            # What a price can take up is no error, however the two compare in these units.
            prices = (self.prices + length * direction.prices)[self._flat]
            room = _ABSORBED * np.bincount(self._index[self._flat], prices, len(error))
            error = np.where(np.abs(error) <= room, 0.0, error)
            size, overshoot = np.linalg.norm(error), abs(move @ error)
            # The first test is a line search on the potential, if there is one; the second is on the residual.
            is_downhill = overshoot <= (1 - 0.8 * length) * energy and size <= 10 * merit
            if is_downhill or (size <= 0.5 * length * merit and length <= reach and overshoot <= 3 * energy):
                self.value = value
                if halvings > 1:  # enough damping to have asked for this step, so that flat directions swamp no others
                    self._damping = min(1.0, max(self._damping, 0.25 * 2.0**halvings * energy / (move @ move)))
                elif not halvings:
                    self._damping /= 1 + 20 * length
                return length
            length /= 2
        self._damping = max(1e-6, 100 * self._damping)
        return 0.0

    def _moved(self, move: Floats, length: float) -> Floats:
        return np.clip(self.point + length * move, self.problem.lower, self.problem.upper)

    def _inside(self, start: Floats, inset: float) -> Floats:
        problem, cones = self.problem, self._cones
        room = np.minimum(inset, (problem.upper - problem.lower) * min(0.4, inset))
        point = np.clip(start, problem.lower + room, problem.upper - room)
        heads = cones.index[cones.heads]
        point[heads] = np.maximum(point[heads], 1.5 * cones.tail_norms(point[cones.index]) + inset)
        return point

    def _spread(self, prices: Floats) -> Floats:
        forces = self._sign * prices
        if self._scaling:
            forces[self._round] = self._scaling.times(self._scaling.values, prices[self._round])
        return np.bincount(self._index, forces, self.problem.size).astype(float)

    def _inverse(self, gaps: Floats) -> Floats:
        if not len(self._cones):
            return 1 / gaps
        cones, packed = self._cones, gaps[self._round]
        inverse = cone_algebra.mirrored(cones, packed) / cone_algebra.determinants(cones, packed)[cones.cone_of]
        return np.concatenate([1 / gaps[self._flat], inverse])

    def _least_product(self, gaps: Floats, prices: Floats) -> float:
        least = (gaps * prices)[self._flat].min(initial=np.inf)
        if len(self._cones):
            x, s = (cone_algebra.determinants(self._cones, packed[self._round]) for packed in (gaps, prices))
            least = min(least, (x * s / self._cones.sums((gaps * prices)[self._round])).min())
        return float(least)

    def _longest(self, direction: _Direction) -> float:
        longest = np.inf
        for current, change in ((self.gaps, direction.gaps), (self.prices, direction.prices)):
            longest = min(longest, 1 / max((-change[self._flat] / current[self._flat]).max(initial=0.0), 1e-300))
            if len(self._cones):
                longest = min(
                    longest, cone_algebra.longest_step(self._cones, current[self._round], change[self._round])
                )
        return float(longest)


def _without_faint_rows(jacobian: Jacobian, barrier: Floats) -> Jacobian:
    """A long row of a sparse term widens the dense part of the system, even while the barrier dwarfs its curvature."""
    grams = []
    for matrix, curvatures in jacobian.grams:
        if all(sp.issparse(block.core) for block in matrix.blocks) and not matrix.has_single_entries:
            rows = LinearMap(matrix.to_sparse())
            overlaps = np.bincount(rows.sparse.indices, minlength=len(barrier))
            curvatures = curvatures * (
                np.abs(curvatures) * rows.squares_times(overlaps / np.maximum(barrier, 1e-100)) > _FAINT
            )
        grams.append((matrix, curvatures))
    return Jacobian(jacobian.linear, tuple(grams))
