"""Decides whether a level is monotone on its feasible set.

The compiler's rules come first. Then the linear part is tested, which is a proof too. Only what is left is sampled.
"""

from dataclasses import dataclass, replace
from itertools import chain
from typing import Literal

import numpy as np

from hvimodel.analysis.edges import falls_along, is_held_from_inside, is_on_an_edge
from hvimodel.analysis.implied import always_tight
from hvimodel.analysis.refusals import Refusals
from hvimodel.analysis.sampling import box_samples, feasible_samples, focused_samples
from hvimodel.analysis.separate import bending_rows, own_blocks, own_rows
from hvimodel.analysis.tape_arguments import degrees
from hvimodel.analysis.tolerances import FALL_BETWEEN_SAMPLES
from hvimodel.arrays import Floats
from hvimodel.compiler.level import CompiledLevel
from hvimodel.errors import ModelError
from hvimodel.linalg.spectrum import NONLINEAR_ROUNDING, Spectrum, flattened, inspect, is_symmetric
from hvimodel.model.declaration import Declaration
from hvimodel.problem.inequality import HullCorrection
from hvimodel.problem.linear import LinearMap, selector
from hvimodel.problem.operator import Operator
from hvimodel.problem.posing import Posed
from hvimodel.problem.region import Sense
from hvimodel.solvers.monitor import Monitor

Monotone = Literal["proved", "sampled", "violated"]

_WORK_ON_ROWS = 2e7  # looks at single rows, times the numbers that one look reads
_SECONDS_TO_LOOK = 5.0  # for hidden equalities, along which a level might yet be monotone


@dataclass(frozen=True, eq=False)
class Monotonicity:
    verdict: Monotone
    merged: tuple[bool, ...]  # for each ridge: the rest of the operator is not monotone without it
    spectrum: Spectrum | None  # of the linear part with its merged ridges, if that is monotone by itself
    equalities: LinearMap  # that hold on the feasible set, over the free unknowns
    has_potential: bool = False  # the operator is the gradient of a convex function


class Inspector:
    """Raises `ModelError` for what the language refuses."""

    def __init__(self, declaration: Declaration, level: CompiledLevel, posed: Posed, title: str) -> None:
        self.level, self.posed, self.title = level, posed, title
        self.equalities = posed.region.rows.where(posed.region.rows.sense == Sense.ZERO).matrix
        if len(posed.free) < posed.region.size:
            self.equalities = self.equalities.columns(posed.free)
        self._refusals = Refusals(declaration, level, posed.free)
        self._inside: Floats | None = None  # a feasible sample

    def judge(self, start: Floats, monitor: Monitor) -> Monotonicity:
        """`start` holds the region's unknowns. Once the monitor has a reason to stop, nothing more is sampled."""
        try:
            return self._judge(start, monitor)
        except ModelError:
            posed = self.posed
            rows, unknowns, _ = always_tight(posed.region, start, None, monitor.aside(_SECONDS_TO_LOOK))
            if not len(rows) + len(unknowns):
                raise
        bounds = LinearMap(selector(np.searchsorted(posed.free, unknowns), len(posed.free)))
        self.equalities = LinearMap.stack([self.equalities, posed.constraints.rows(rows), bounds])
        return self._judge(start, monitor)

    def _judge(self, start: Floats, monitor: Monitor) -> Monotonicity:
        own, curves_are_proved = self.posed.own, self._check_curved(start, monitor)
        has_potential = self.level.terms_are_gradients and is_symmetric(own.linear)
        merged, linear = tuple(False for _ in own.ridges), own.linear
        spectrum = inspect(linear, self.equalities)
        if spectrum.failing is not None and any(ridge.function == "square" for ridge in own.ridges):
            merged = tuple(ridge.function == "square" for ridge in own.ridges)
            spectrum = inspect(linear := _with_merged_ridges(own, merged), self.equalities)
        if spectrum.failing is None and self.level.tapes_are_monotone:
            verdict: Monotone = "proved" if spectrum.is_proved and curves_are_proved else "sampled"
            return Monotonicity(verdict, merged, spectrum, self.equalities, has_potential)
        if own.is_affine and spectrum.failing is not None:
            self._refuse_nonconvex(linear, spectrum.failing, None)
            raise self._refusals.not_monotone(self.title, spectrum.failing)
        verdict, merged = self._sampled(start, monitor), tuple(True for _ in own.ridges)
        return Monotonicity(verdict, merged, None, self.equalities, has_potential and verdict == "sampled")

    def _sampled(self, start: Floats, monitor: Monitor) -> Monotone:
        is_violated, seen = False, []
        # A violation does not end the search, since some player may yet turn out not to be convex.
        for point in feasible_samples(self.level, self.posed, start, monitor):
            if monitor.stop_reason:
                break
            self._inside = point if self._inside is None else self._inside
            is_violated |= self.is_violated_at(point)
            seen.append(point)
        if not is_violated and (across := _falls_between(self.posed.own, seen)) is not None:
            if not self.level.statements.controllers:
                raise self._refusals.objective(self.level.statements.level.owners[0], across, None, None)
            is_violated = True
        return "violated" if is_violated else "sampled"

    def is_violated_at(self, point: Floats) -> bool:
        """`point` holds the free unknowns. An objective that is not convex there is refused."""
        if self._inside is not None and is_on_an_edge(self.posed.own, point):
            point = point + 1e-6 * (self._inside - point)  # on a domain's edge there is no Jacobian
        own = self.posed.own
        has_data = any(matrix.blocks for term in own.terms for matrix in term.maps)  # monotone, and costly to form
        if has_data and self._tested(replace(own, ridges=(), sums=()).jacobian(point).linear).failing is None:
            return False
        linear = flattened(own.jacobian(point))
        failing = self._tested(linear).failing
        if failing is None or not falls_along(own, point, failing):
            return False
        self._refuse_nonconvex(linear, failing, point)
        return True

    def is_faked_by_a_clamp(self, solution: Floats) -> bool:
        """Whether the clamp at a domain's edge has bent F here, so that a solver's small residual shows nothing."""
        own, region, free = self.posed.own, self.posed.region, self.posed.free
        if not is_on_an_edge(own, solution):
            return False
        failing = self._tested(flattened(own.jacobian(solution))).failing
        if failing is None or not falls_along(own, solution, failing, as_clamped=True):
            return False
        return not is_held_from_inside(own, solution, region.lower[free], region.upper[free])

    def _tested(self, jacobian: LinearMap) -> Spectrum:
        if not np.all(np.isfinite(jacobian.row_norms())):
            return Spectrum(None, is_proved=False)
        return inspect(jacobian, self.equalities, NONLINEAR_ROUNDING)

    def _refuse_nonconvex(self, linear: LinearMap, failing: Floats, point: Floats | None) -> None:
        """Where the game's worst direction is, the player at fault need not be. So all are tested side by side."""
        statements, owner_of = self.level.statements, self.level.owner_of[self.posed.free]
        if not statements.controllers:
            raise self._refusals.objective(statements.level.owners[0], failing, linear, point)
        owned = np.flatnonzero(owner_of < len(statements.controllers) - len(statements.level.operators))
        if not len(owned):
            return
        blocks = own_blocks(linear.rows(owned).columns(owned), owner_of[owned])
        worst = inspect(blocks, own_rows(self.equalities.columns(owned), owner_of[owned]), NONLINEAR_ROUNDING).failing
        if worst is not None:
            k = np.argmin(np.bincount(owner_of[owned], worst * (blocks @ worst)))
            direction = selector(owned, len(failing)).T @ (worst * (owner_of[owned] == k))
            if point is None or falls_along(self.posed.own, point, direction):
                players = [owner for owner in statements.level.owners if owner.entries is not None]
                raise self._refusals.objective(players[k], direction, linear, point)

    def _check_curved(self, start: Floats, monitor: Monitor) -> bool:
        """Refuses a curved constraint that is seen not to be convex, and says whether all are proved."""
        rows, posed = np.flatnonzero(self.level.unproved), self.posed
        if not len(rows) or not len(posed.free):
            return True
        curved = self.level.region.curved[-1]
        (whole,), basis = curved.operator.tapes, selector(posed.free, curved.operator.size).T.tocsr()
        origin = np.concatenate([posed.unknowns(np.zeros(len(posed.free))), np.zeros(len(curved.source))])
        tape, outputs = whole.substituted(basis, origin), -whole.outputs[curved.width + rows]
        is_quadratic = abs(outputs) @ (1.0 * (degrees(tape)[0] > 2)) == 0
        origin[curved.width + rows[~is_quadratic]] = 1.0
        summed = curved.operator.substituted(basis, origin)  # only to find where to look
        focused = focused_samples(self.level, posed, start, summed, 8 if len(posed.free) <= 200 else 1)
        is_open = np.ones(len(rows), dtype=bool)  # one look proves a quadratic row, and none proves another
        looks = [max(400, int(_WORK_ON_ROWS // (whole.stored + 10_000)))] * 2  # for bending rows, and for wide ones
        for point in chain(box_samples(self.level, posed, start, 8), focused):
            index = np.flatnonzero(is_open)
            doubts = bending_rows(replace(tape, outputs=outputs[index]), point, NONLINEAR_ROUNDING)
            is_open[index] = doubts[0] | doubts[1] | ~is_quadratic[index]
            for kind, is_doubtful in enumerate(doubts):
                for k in index[is_doubtful][: looks[kind]]:
                    if monitor.stop_reason:
                        return False
                    is_open[k] = not (self._check_row(rows[k], point, is_quadratic[k]) and is_quadratic[k])
                    looks[kind] -= 1
            if not is_open.any() or monitor.stop_reason:
                break
        return not is_open.any()

    def _check_row(self, row: int, point: Floats, is_quadratic: bool) -> bool:
        """Refuses a curved row that bends the wrong way at `point`, and says whether it certainly does not."""
        curved = self.level.region.curved[-1]
        basis = selector(self.posed.free, curved.operator.size).T
        at = np.concatenate([self.posed.unknowns(point), np.arange(len(curved.source)) == row])
        spectrum = self._tested(hessian := flattened(curved.operator.jacobian(at).between(basis)))
        if spectrum.failing is None or not falls_along(curved.operator, at, basis @ spectrum.failing):
            return spectrum.failing is None and spectrum.is_proved
        raise self._refusals.constraint(curved.source[row], spectrum.failing, hessian, is_quadratic)


def _falls_between(operator: Operator, points: list[Floats]) -> Floats | None:
    """A step between two of the points along which F falls, as it does across a pole that no Jacobian shows."""
    inside = np.array([point for point in points if not is_on_an_edge(operator, point)])
    values, sizes = (np.array([of(point) for point in inside]) for of in (operator, operator.term_sizes))
    for k in range(1, len(inside)):
        steps = inside[:k] - inside[k]
        rises = np.sum((values[:k] - values[k]) * steps, axis=1)
        rounding = np.sum((sizes[:k] + sizes[k]) * (np.abs(inside[:k]) + np.abs(inside[k])), axis=1)
        if np.any(falls := rises < -FALL_BETWEEN_SAMPLES * rounding):
            return steps[np.argmax(falls)]
    return None


def _with_merged_ridges(operator: Operator, merged: tuple[bool, ...]) -> LinearMap:
    squares = tuple(ridge for ridge, is_merged in zip(operator.ridges, merged, strict=True) if is_merged)
    return flattened(Operator(operator.offset, operator.linear, squares).jacobian(np.zeros(operator.size)))


def with_hull_correction(posed: Posed, monotonicity: Monotonicity) -> Posed:
    """Tells first-order methods how to keep the operator monotone off the equalities."""
    hull = monotonicity.spectrum.hull if monotonicity.spectrum else None
    if hull is None:
        return posed
    correction = hull.correction(_with_merged_ridges(posed.own, monotonicity.merged))
    multipliers = posed.own.size + np.flatnonzero(posed.region.rows.sense == Sense.ZERO)
    if correction is None or len(correction) != len(multipliers):
        return posed
    padded = np.pad(correction, ((0, 0), (0, posed.problem.size - posed.own.size)))
    return replace(posed, problem=replace(posed.problem, hull=HullCorrection(multipliers, padded)))
