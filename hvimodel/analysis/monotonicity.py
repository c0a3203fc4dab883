"""Decides whether a level is monotone on its feasible set: by proof where the terms allow, else by sampling."""

from dataclasses import dataclass, replace
from itertools import chain
from typing import Literal

import numpy as np

from hvimodel.analysis.edges import is_held_from_inside, is_on_an_edge, leaves_an_edge
from hvimodel.analysis.implied import always_tight
from hvimodel.analysis.sampling import box_samples, feasible_samples, focused_samples
from hvimodel.analysis.separate import bending_rows, own_blocks, own_rows
from hvimodel.analysis.spectrum import Spectrum, inspect, is_symmetric
from hvimodel.analysis.tape_arguments import degrees
from hvimodel.arrays import Floats, Ints
from hvimodel.compiler.level import CompiledLevel
from hvimodel.compiler.refusals import objective_of, wanted_shape
from hvimodel.errors import ModelError, Position
from hvimodel.model.declaration import Declaration, Owner
from hvimodel.problem.inequality import HullCorrection
from hvimodel.problem.linear import Block, LinearMap, diagonal, selector
from hvimodel.problem.operator import Jacobian, Operator, gram
from hvimodel.problem.posing import Posed
from hvimodel.problem.region import Sense
from hvimodel.solvers.monitor import Monitor

Monotone = Literal["proved", "sampled", "violated"]

NONLINEAR_ROUNDING = 1e-9  # a Jacobian is only as exact as the point at which it is taken
_OWNERS_TRIED = 40
_WORK_ON_ROWS = 2e7  # looks at single rows, times the numbers that one look reads
_SECONDS_TO_LOOK = 5.0  # for hidden equalities, along which a level might yet be monotone


@dataclass(frozen=True, eq=False)
class Monotonicity:
    verdict: Monotone
    merged: tuple[bool, ...]  # for each ridge: the rest of the operator is not monotone without it
    spectrum: Spectrum | None  # of the linear part with its merged ridges, if that is monotone by itself
    equalities: LinearMap  # that hold on the feasible set, over the free unknowns
    has_potential: bool = False  # the operator is the gradient of a convex function


def flattened(jacobian: Jacobian) -> LinearMap:
    total = jacobian.linear
    for matrix, bends in jacobian.grams:
        widths = np.diff(matrix.sparse.indptr)
        if matrix.blocks or widths @ widths <= 10 * widths.sum() + 10_000:
            total = total + LinearMap.of(gram(matrix, bends))
        else:
            block = Block((diagonal(bends) @ matrix.sparse).T.tocsr(), matrix.sparse, diagonal(np.ones(total.shape[0])))
            total = LinearMap(total.sparse, (*total.blocks, block))
    return total


def _falls_along(operator: Operator, point: Floats, direction: Floats, as_clamped: bool = False) -> bool:
    """Confirms a Jacobian by F itself, since where its terms cancel, the Jacobian's sign is rounding."""
    direction = direction / np.abs(direction).max()
    here, sizes = operator(point), operator.term_sizes(point)
    size = np.abs(point * direction).max() or 1.0
    for step in (side * size * length for length in (1e-1, 1e-3, 1e-6) for side in (1.0, -1.0)):
        there = point + step * direction
        fall = np.sign(step) * (here - operator(there)) @ direction
        if fall > 0 and (as_clamped or not leaves_an_edge(operator, point, there)):
            rounding = 1e-13 * (np.maximum(sizes, operator.term_sizes(there)) @ np.abs(direction))
            if fall > rounding:
                return True
    return False


def _falls_between(operator: Operator, points: list[Floats]) -> Floats | None:
    """A step between two of the points along which F falls, as it does across a pole that no Jacobian shows."""
    inside = np.array([point for point in points if not is_on_an_edge(operator, point)])
    values, sizes = (np.array([of(point) for point in inside]) for of in (operator, operator.term_sizes))
    for k in range(1, len(inside)):
        steps = inside[:k] - inside[k]
        rises = np.sum((values[:k] - values[k]) * steps, axis=1)
        rounding = 1e-6 * np.sum((sizes[:k] + sizes[k]) * (np.abs(inside[:k]) + np.abs(inside[k])), axis=1)
        if np.any(rises < -rounding):
            return steps[np.argmax(rises < -rounding)]
    return None


class Inspector:
    """Raises `ModelError` for what the language refuses."""

    def __init__(self, declaration: Declaration, level: CompiledLevel, posed: Posed, title: str) -> None:
        self.declaration, self.level, self.posed, self.title = declaration, level, posed, title
        self.equalities = posed.constraints.rows(np.flatnonzero(posed.region.rows.sense == Sense.ZERO))
        self._inside: Floats | None = None  # a feasible sample

    def judge(self, start: Floats, monitor: Monitor) -> Monotonicity:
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
        own = self.posed.own
        curves_are_proved = self._check_curved(start)
        merged = tuple(False for _ in own.ridges)
        spectrum = inspect(own.linear, self.equalities)
        linear = own.linear
        if spectrum.failing is not None and any(ridge.function == "square" for ridge in own.ridges):
            merged = tuple(ridge.function == "square" for ridge in own.ridges)
            squares = tuple(ridge for ridge in own.ridges if ridge.function == "square")
            linear = flattened(Operator(own.offset, own.linear, squares).jacobian(np.zeros(own.size)))
            spectrum = inspect(linear, self.equalities)
        if spectrum.failing is None and self.level.tapes_are_monotone:
            is_proved = spectrum.is_proved and curves_are_proved
            return Monotonicity(
                "proved" if is_proved else "sampled",
                merged,
                spectrum,
                self.equalities,
                not own.tapes and is_symmetric(own.linear),
            )
        if own.is_affine:
            assert spectrum.failing is not None
            self._refuse_nonconvex(linear, spectrum.failing, "")
            raise ModelError(
                f"{self.title} is not monotone: F(z) . d falls as z moves along d = ({self._spell(spectrum.failing)})",
                self._first_mover(spectrum.failing),
                "the solutions of such a game need not be connected, so none can be certified as the best; "
                "zero-sum, constant-sum and most potential and aggregative games are monotone",
            )
        violations, seen = 0, []
        # A violation does not end the search, since some player may yet turn out not to be convex.
        for point in feasible_samples(self.level, self.posed, start, monitor):
            self._inside = point if self._inside is None else self._inside
            violations += self.is_violated_at(point)
            seen.append(point)
            if monitor.stop_reason:
                break
        if not violations and (across := _falls_between(own, seen)) is not None:
            if not self.level.statements.controllers:
                raise self._not_convex(self.level.statements.level.owners[0], across, "")
            violations = 1
        return Monotonicity(
            "violated" if violations else "sampled", tuple(True for _ in own.ridges), None, self.equalities
        )

    def is_faked_by_a_clamp(self, solution: Floats) -> bool:
        """Whether the clamp at a domain's edge has bent F here, so that a solver's small residual shows nothing."""
        own, region, free = self.posed.own, self.posed.region, self.posed.free
        if not is_on_an_edge(own, solution):
            return False
        linear = flattened(own.jacobian(solution))
        is_finite = np.all(np.isfinite(linear.row_norms()))
        failing = inspect(linear, self.equalities, NONLINEAR_ROUNDING).failing if is_finite else None
        if failing is None or not _falls_along(own, solution, failing, as_clamped=True):
            return False
        return not is_held_from_inside(own, solution, region.lower[free], region.upper[free])

    def is_violated_at(self, point: Floats) -> bool:
        """`point` holds the free unknowns. An objective that is not convex there is refused."""
        if self._inside is not None and is_on_an_edge(self.posed.own, point):
            point = point + 1e-6 * (self._inside - point)  # on a domain's edge there is no Jacobian
        linear = flattened(self.posed.own.jacobian(point))
        if not np.all(np.isfinite(linear.row_norms())):
            return False
        failing = inspect(linear, self.equalities, NONLINEAR_ROUNDING).failing
        if failing is not None and not _falls_along(self.posed.own, point, failing):
            return False
        if failing is not None:
            moved = np.argsort(-np.abs(failing))[:3]
            self._refuse_nonconvex(linear, failing, f" near {self._spell(point, moved)}", point)
        return failing is not None

    def _refuse_nonconvex(self, linear: LinearMap, failing: Floats, place: str, point: Floats | None = None) -> None:
        statements, owner_of = self.level.statements, self.level.owner_of[self.posed.free]
        if not statements.controllers:
            raise self._not_convex(statements.level.owners[0], failing, place)
        owners = [k for k, owner in enumerate(statements.controllers) if isinstance(owner, Owner)]
        if len(owners) > 1:  # the game's worst direction need not involve the player at fault
            owned = np.flatnonzero(np.isin(owner_of, owners))
            blocks = own_blocks(linear.rows(owned).columns(owned), owner_of[owned])
            equalities = own_rows(self.equalities.columns(owned), owner_of[owned])
            worst = inspect(blocks, equalities, NONLINEAR_ROUNDING).failing
            if worst is None:
                return
            failing = selector(owned, len(failing)).T @ worst
        weights = np.bincount(owner_of, failing**2, len(statements.controllers))[: len(statements.controllers)]
        for k in np.argsort(-weights, kind="stable")[:_OWNERS_TRIED]:
            owner, own = statements.controllers[k], np.flatnonzero(owner_of == k)
            if isinstance(owner, Owner) and len(own):
                block = linear.rows(own).columns(own)
                direction = inspect(block, self.equalities.columns(own), NONLINEAR_ROUNDING).failing
                if direction is not None:
                    direction = selector(own, len(failing)).T @ direction
                    if point is None or _falls_along(self.posed.own, point, direction):
                        raise self._not_convex(owner, direction, place)

    def _not_convex(self, owner: Owner, direction: Floats, place: str) -> ModelError:
        entries = " in its own entries" if owner.entries is not None else ""
        return ModelError(
            f"{objective_of(owner)} is not {wanted_shape(owner)}{entries}{place}: "
            f"it bends the wrong way along ({self._spell(direction)})",
            owner.where,
            "check the signs, and minimize against maximize; bounds such as `>= 0` can confine it to where it is fine",
        )

    def _check_curved(self, start: Floats) -> bool:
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
                    is_open[k] = not (self._check_row(rows[k], point) and is_quadratic[k])
                    looks[kind] -= 1
            if not is_open.any():
                return True
        return False

    def _check_row(self, row: int, point: Floats) -> bool:
        """Refuses a curved row that bends the wrong way at `point`, and says whether it certainly does not."""
        curved = self.level.region.curved[-1]
        basis = selector(self.posed.free, curved.operator.size).T
        at = np.concatenate([self.posed.unknowns(point), np.arange(len(curved.source)) == row])
        hessian = flattened(curved.operator.jacobian(at).between(basis))
        if not np.all(np.isfinite(hessian.row_norms())):
            return False
        spectrum = inspect(hessian, self.equalities, NONLINEAR_ROUNDING)
        if spectrum.failing is None or not _falls_along(curved.operator, at, basis @ spectrum.failing):
            return spectrum.failing is None and spectrum.is_proved
        statements, source = self.level.statements, curved.source[row]
        constraint = statements.constraint_at(source) if source >= 0 else None
        raise ModelError(
            f"{constraint.title if constraint else 'the argument of a nonsmooth function'} is not convex: "
            f"it bends the wrong way along ({self._spell(spectrum.failing)})",
            constraint.where if constraint else statements.level.where,
            "write convex <= concave; for example x * y >= 1 as log(x) + log(y) >= 0"
            if constraint
            else "abs and the norms take affine arguments, and pos and max convex ones",
        )

    def _spell(self, values: Floats, index: Ints | None = None) -> str:
        is_declared = self.posed.free < self.declaration.size
        if index is None:
            sizes = np.abs(values) * is_declared
            index = np.argsort(-sizes, kind="stable")[: int(np.sum(sizes > 1e-3 * sizes.max()))]
            values = values / values[index[0]] if len(index) else values
        shown = sorted(i for i in index[:6] if is_declared[i])
        parts = [f"{self.declaration.entry_name(self.posed.free[i])} = {values[i]:.3g}" for i in shown]
        return ", ".join(parts + ["..."] * (len(index) > 6)) or "the multipliers or a nonsmooth term"

    def _first_mover(self, direction: Floats) -> Position | None:
        statements = self.level.statements
        owner = self.level.owner_of[self.posed.free[np.argmax(np.abs(direction))]]
        return statements.controllers[owner].where if owner < len(statements.controllers) else statements.level.where


def with_hull_correction(posed: Posed, monotonicity: Monotonicity) -> Posed:
    """Tells first-order methods how to keep the operator monotone off the equalities."""
    hull = monotonicity.spectrum.hull if monotonicity.spectrum else None
    if hull is None:
        return posed
    own = posed.own
    squares = tuple(ridge for ridge, merged in zip(own.ridges, monotonicity.merged, strict=True) if merged)
    correction = hull.correction(flattened(Operator(own.offset, own.linear, squares).jacobian(np.zeros(own.size))))
    multipliers = own.size + np.flatnonzero(posed.region.rows.sense == Sense.ZERO)
    if correction is None or len(correction) != len(multipliers):
        return posed
    padded = np.pad(correction, ((0, 0), (0, posed.problem.size - own.size)))
    return replace(posed, problem=replace(posed.problem, hull=HullCorrection(multipliers, padded)))
