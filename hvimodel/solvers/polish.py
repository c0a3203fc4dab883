"""The polish: from near a solution, active-set Newton steps down to rounding."""

import numpy as np

from hvimodel.arrays import Floats, Mask
from hvimodel.linalg.face import Face
from hvimodel.linalg.rounding import cancellation, drift, inexactness, is_pulled, noise_on
from hvimodel.problem.inequality import Problem
from hvimodel.solvers.interior_point.proximal import proximal_step
from hvimodel.solvers.monitor import Monitor
from hvimodel.solvers.outcome import Outcome
from hvimodel.tolerances import CANCELLING, EPSILON, FURTHEST_DRIFT, NOISE_MARGIN, NULL_STRENGTH

_NOISE = 8.0  # a move or a force within this many times rounding's effect is no reason to go on
_CANCELLED = 1e-6  # of a step: what is left of a coordinate that the step took to zero
_NEAREST = 1e-55  # to a bound at which F is infinite
_ROUGH = 1e3  # times the noise: steps that stop shrinking here have gone as far as rounding lets them
_PATIENCE = 3  # steps on one face without a new shortest one
_FURTHEST = 1e4  # times the start's size: a point that goes further follows an endless slope
_ON_A_POLE = 1e35  # only a function that was kept off its pole gives so much
_MOST_CHANGES = 12
_MOST_SLIDES = 4
_MOST_STEPS = 250


def polish(
    problem: Problem, start: Outcome, steps: Floats, monitor: Monitor, rounds: int = 0, name: str = "newton"
) -> Outcome:
    """`steps` are lengths per unit of F that suit the start. Where it fails, the start comes back unpolished.

    Without cones, up to `rounds` proximal steps seek a better face if the start's is not nearly the solution's.
    """
    guess = start
    for left in reversed(range(1 if len(problem.cones) else 1 + rounds)):
        if newton := _solved(problem, guess, steps, monitor, name):
            if (null := newton.needless_part()) is not None:
                nearer = Outcome(problem.project(newton.point - null), True)
                newton = _solved(problem, nearer, steps, monitor, name) or newton
            return Outcome(problem.project(newton.point), True, is_polished=True)
        if not left or not (guess := proximal_step(problem, guess.point, steps, monitor, name)).converged:
            break
    return Outcome(start.point, False)


def _solved(problem: Problem, start: Outcome, steps: Floats, monitor: Monitor, name: str) -> "_ActiveSet | None":
    """A few slopes that a face leaves are followed to their end. Many are a wrong face or, if slight, rounded data."""
    found = None
    for _ in range(1 + _MOST_SLIDES):
        if not (newton := _ActiveSet(problem, start, steps)).settle(monitor, name):
            break
        found = found if newton.is_stuck() else newton
        if (further := newton.slid()) is None:
            break
        start = further
    return found


class _ActiveSet:
    face: Face
    _at_upper: Mask

    def __init__(self, problem: Problem, start: Outcome, steps: Floats) -> None:
        self.problem, self._steps = problem, steps
        self._is_affine = problem.operator.is_affine
        self._may_rest = np.ones(problem.size, dtype=bool)  # on its lower bound
        self._may_rest[problem.steep] = False
        nearest = np.maximum(_NEAREST, 2 * EPSILON * np.abs(problem.lower))
        self._lowest = np.where(self._may_rest, problem.lower, problem.lower + nearest)
        self._go_to(start.point)
        self.jacobian = problem.operator.jacobian(self.point)
        target = self.point - steps * self.value
        at_lower, self._at_upper = start.active or (target <= problem.lower, target >= problem.upper)
        self._at_lower = at_lower & self._may_rest
        self._largest, self._last_move = np.abs(self.point), np.zeros(problem.size)

    def settle(self, monitor: Monitor, name: str) -> bool:
        """Gives up as soon as the face stops settling."""
        is_linear = self._is_affine and not len(self.problem.cones)
        shortest, idle, changes = np.inf, 0, [self.problem.size]
        furthest = _FURTHEST * np.abs(self.point / np.sqrt(self._steps)).max() or np.inf
        self._factor()
        for _ in range(_MOST_STEPS):
            length = self._step()
            monitor.record(name, 1, 2.0, self._residual(), lambda: self.point)
            is_settled = length <= 1 or (length > 0.5 * shortest and (is_linear or length < _ROUGH))
            idle, shortest = (0, length) if length < 0.95 * shortest else (idle + 1, shortest)
            if monitor.stop_reason or not np.abs(self.value).max() < _ON_A_POLE or idle > _PATIENCE:
                return False
            if not is_linear and np.abs(self.point / np.sqrt(self._steps)).max() > furthest:
                return False
            if is_linear and not is_settled:  # another step on the same factorization costs little
                continue
            if count := self._change_face():
                if len(changes) > _MOST_CHANGES or count > max(changes[-1], 3, self.problem.size / 1000):
                    return False
                shortest, idle, changes = np.inf, 0, [*changes, count]
            elif is_settled:
                return True
            elif not len(self.problem.cones) and np.all(np.abs(self.value - self._predicted) <= self._value_noise):
                continue  # the linear model held, so it will serve again
            self._factor()
        return False

    def needless_part(self) -> Floats | None:
        """Of the point: what lies along null directions, if it is large enough for its rounding to matter."""
        problem, point, face = self.problem, self.point, self.face
        if not CANCELLING < cancellation(problem, point, face) < np.inf:
            return drift(problem, point, self.jacobian, face)
        return face.null_part(point * problem.is_multiplier, exactly=True) * problem.is_multiplier

    def slid(self) -> Outcome | None:
        """Where a slope along a null direction, however slight, meets a bound or constraint, unless that is far."""
        problem, face, point = self.problem, self.face, self.point
        left = self._predicted.copy()
        left[problem.cones.index] = 0.0
        if not is_pulled(face, left * ~problem.is_multiplier, self._noise, 1.0):
            return None
        pull = -(face.units**2) * left  # in a game, the multipliers move too
        move, units = face.null_part(pull, exactly=True), np.where(face.is_held, np.inf, face.units)
        if not np.linalg.norm((move - pull) / units) < 0.5 * np.linalg.norm(pull / units):
            return None
        move = move / np.abs(move / units).max()
        move[np.abs(move) <= NULL_STRENGTH * units] = 0.0
        change = self.jacobian @ move
        is_closing = self._at_lower & problem.is_multiplier & (change < -NULL_STRENGTH * self.jacobian.spread(move))
        room = np.where(move > 0, problem.upper, self._lowest) - point
        lengths = np.where(is_closing, -self.value / change, np.where(move != 0, room / move, np.inf))
        first, furthest = int(np.argmin(lengths)), FURTHEST_DRIFT * np.abs(point / units)[~problem.is_multiplier].max()
        if not lengths[first] < furthest:
            return None
        is_first = np.arange(problem.size) == first
        active = np.where(is_first, move < 0, self._at_lower), np.where(is_first, move > 0, self._at_upper)
        return Outcome(problem.project(point + max(lengths[first], 0.0) * move), True, active=active)

    def _factor(self) -> None:
        problem = self.problem
        if not self._is_affine:
            self.jacobian = problem.operator.jacobian(self.point)
        self.face = Face(problem, self.point, self.value, self.jacobian, self._at_lower | self._at_upper, self._steps)
        self.face.resolve()
        self._noise = noise = noise_on(self.face, problem, self.point, self.value, self.jacobian)
        moves, forces = noise.moves, noise.forces
        self._point_noise = _NOISE * (np.abs(moves).max(axis=0) + EPSILON * np.abs(self.point))
        self._value_noise = problem.cones.evened(_NOISE * forces + self.jacobian.spread(self._point_noise))
        self._rounding = _NOISE * EPSILON * problem.operator.term_sizes(self.point)
        self._price_noise = np.minimum(self._value_noise, NOISE_MARGIN / 2 * forces + 2 * self._rounding)

    def _step(self) -> float:
        """Returns the step's length, in multiples of noise."""
        problem, face, point = self.problem, self.face, self.point
        held = np.where(self._at_lower, self._lowest, np.where(self._at_upper, problem.upper, 0.0))
        jump = np.where(face.is_held, held - point, 0.0)
        step = face.newton_step(self.value + self.jacobian @ jump if jump.any() else self.value)
        move = jump + step
        self._predicted = self.value + self.jacobian @ move
        self._inexact = inexactness(face, step)
        noise = self._point_noise + 4 * EPSILON * self._largest
        target = self._snapped(np.where(face.is_held, held, self._moved(point, move)), move)
        length = float(np.max(np.abs(target - point) / np.maximum(noise, 1e-300), initial=0.0))
        self._go_to(target)
        if not (self._is_affine or (length <= _ROUGH and np.isfinite(self.value).all())):
            self._backtrack(point, held, move)
            self._follow(self.point - point)
        self._largest = np.maximum(self._largest, np.abs(self.point))
        return length

    def is_stuck(self) -> bool:
        """Whether a force is left that nothing on the face can take up."""
        is_flat = ~self.face.is_held
        is_flat[self.problem.cones.index] = False
        slack = 4 * self._value_noise + self.jacobian.spread(self._inexact)
        return bool(np.any((np.abs(self._predicted) > slack)[is_flat]))

    def _backtrack(self, start: Floats, held: Floats, move: Floats) -> None:
        """A nonlinear step is halved until what its linear model missed would call for no longer one."""
        face, before = self.face, self._predicted - self.jacobian @ move
        units = np.where(face.is_held, np.inf, face.units)
        for _ in range(30):
            miss = self.value - before - self.jacobian @ move
            if np.linalg.norm(face.response(miss) / units) <= 2 * np.linalg.norm(move / units):
                break
            if not move[~face.is_held].any():
                break
            move = np.where(face.is_held, move, move / 2)
            self._go_to(np.where(face.is_held, held, self._moved(start, move)))
        self._predicted = before + self.jacobian @ move

    def _follow(self, move: Floats) -> None:
        """Steps that repeat are on an exponential tail. If F still pulls at the first bound ahead, go there."""
        last, self._last_move = self._last_move, move
        if not np.all(np.abs(move - last) <= 1e-3 * np.abs(move)):
            return
        room = np.where(move > 0, self.problem.upper, self.problem.lower) - self.point
        length = np.min(room[move != 0] / move[move != 0], initial=np.inf)
        if np.isfinite(length) and move @ self.problem.operator(self.point + length * move) < 0:
            self._go_to(self.point + (length + 1) * move)

    def _go_to(self, target: Floats) -> None:
        """A function may have no value beyond the bounds."""
        self._target = target
        self.point = target if self._is_affine else np.clip(target, self._lowest, self.problem.upper)
        self.value = self.problem.operator(self.point)

    def _moved(self, point: Floats, move: Floats) -> Floats:
        """Near a steep bound the step is taken in the logarithm, which is exact for an entropy."""
        moved, steep = point + move, self.problem.steep
        if len(steep):
            edge, least = self.problem.lower[steep], self._lowest[steep]
            gaps = np.maximum(point[steep], least) - edge
            ratios = move[steep] / gaps
            grown = np.maximum(move[steep] + gaps, np.minimum(gaps * np.exp(ratios), _CANCELLED * gaps.max()))
            logarithmic = np.maximum(edge + np.where(ratios > 0, grown, gaps * np.exp(ratios)), least)
            moved[steep] = np.where((ratios < -1e-3) | (ratios > 3), logarithmic, moved[steep])
        return moved

    def _snapped(self, point: Floats, move: Floats) -> Floats:
        """What cannot be told from a bound, or from zero, is put there: users count zeros, and so do later levels."""
        near = (self._point_noise + _CANCELLED * np.abs(move) + self._inexact) * self._may_rest
        snapped = point
        for mark in (0.0, self.problem.lower, self.problem.upper):
            snapped = np.where(np.abs(point - mark) <= near, mark, snapped)
        allowed = np.abs(self._predicted) + self._rounding + _CANCELLED * self.jacobian.spread(move)
        while (change := snapped - point).any():  # a number may be unsure and yet be needed to balance another
            is_upset = (np.abs(self._predicted + self.jacobian @ change) > allowed) & ~self.face.is_held
            is_needed = (self.jacobian.spread(1.0 * is_upset) > 0) & (change != 0)
            if not is_needed.any():
                break
            snapped = np.where(is_needed, point, snapped)
        return snapped

    def _change_face(self) -> int:
        """Holds the coordinates that crossed a bound and frees those pushed inward, unless that is only noise."""
        problem = self.problem
        slack = self._price_noise + self.jacobian.spread(self._inexact)
        at_lower = np.where(self._at_lower, self.value >= -slack, self._target < problem.lower)
        at_lower[problem.steep] = ((self.point <= self._lowest) & (self.value > 0))[problem.steep]
        at_upper = np.where(self._at_upper, self.value <= slack, self._target > problem.upper)
        changed = int(np.sum((at_lower != self._at_lower) | (at_upper != self._at_upper)))
        self._at_lower, self._at_upper = at_lower, at_upper
        return changed

    def _residual(self) -> float:
        """For the record only."""
        left = self.point - self.problem.project(self.point - self._steps * self.value)
        roots = np.sqrt(self._steps)
        return float(np.abs(left / roots).max(initial=0.0) / np.abs(self.point / roots).max(initial=1e-300))
