"""The status of a point, from the witnesses of its levels."""

from collections.abc import Callable, Iterator, Sequence
from typing import Literal, NamedTuple

import numpy as np

from hvimodel.arrays import Floats
from hvimodel.certificate import messages
from hvimodel.certificate.constraints import declared_sets, has_values, natural_units, worst_violation
from hvimodel.certificate.enclosure import enclose
from hvimodel.certificate.error_bound import Evidence, may_be_tied
from hvimodel.certificate.no_solution import proves_infeasible, proves_unbounded
from hvimodel.certificate.objectives import Leeway, has_risen
from hvimodel.certificate.residuals import Conditions
from hvimodel.certificate.witness import Witness
from hvimodel.model.declaration import Declaration, Level, constraints_of
from hvimodel.solvers.monitor import Monitor
from hvimodel.tolerances import (
    AMPLIFIED,
    BLURRED,
    DISTANCE_PER_TOL,
    EPSILON,
    ERROR_SAFETY,
    LEAST_DISTANCE,
    NEGLIGIBLE,
    NOISE_MARGIN,
    TIES_BELOW,
    VALUE_RESIDUAL,
)

Status = Literal["optimal", "inaccurate", "local", "infeasible", "unbounded"]
Doubts = Iterator[tuple[str, str]]  # each check that fails, with its figure, and what the user can try

_RESCALE = "Try units that bring the data nearer 1, an origin nearer the solution, or another --method."
_ILL_POSED = "Drop or merge nearly equal columns or constraints, or accept near ties with `within`."
_WITHIN = "Give the earlier level a small allowance with `within`."
_INCOMPLETE = "the solution set of an earlier level could not be described in full"
_DOMAIN = "Keep the arguments off their poles with a bound, or give an earlier level an allowance with `within`."


class Ruling(NamedTuple):
    status: Status
    message: str
    residuals: list[float]  # of each level, at the last one's point


def rule_on(levels: Sequence[Witness], is_whole: bool, monitor: Monitor, selects: bool = True) -> Ruling:
    """The status of the last level's point. `is_whole` says that no level that was asked for is left.

    A last level that `selects` is asked for its point, and not only for its value.
    """
    if not levels:
        return Ruling("inaccurate", f"Stopped because {monitor.stop_reason}, before anything was solved.", [])
    return _Trial(levels, is_whole, monitor, selects).rule()


def rule_on_published(
    declaration: Declaration,
    unknowns: Floats,
    residuals: list[float],
    beta: float,
    certified: Callable[[], Floats | None],
    monitor: Monitor,
) -> Ruling:
    """The published schedule brings no witnesses, so its point stands only if it is near one that is `certified`."""
    if max(residuals) <= monitor.settings.tol and not monitor.interrupted and (exact := certified()) is not None:
        error = relative_error(declaration, exact, np.abs(exact - unknowns[: len(exact)]))[0]
        if error <= promised_distance(monitor.settings.tol):
            return Ruling("optimal", "The exact schedule confirms the paper's point.", residuals)
    message = f"The paper's schedule ended at beta = {beta:.2g}; even its limit there is off by a term of that order."
    message += f" It stopped because {monitor.stop_reason}." if monitor.stop_reason else ""
    return Ruling("inaccurate", f"{message} The exact schedule has no such error.", residuals)


def relative_error(declaration: Declaration, unknowns: Floats, error: Floats) -> tuple[float, str]:
    """The largest error of a variable beside its own largest entry or 1, and that variable's name.

    Where its bounds show that only a far origin makes a variable large, the error must be small beside them too.
    """
    nodes = [unknown.node for unknown in declaration.unknowns if unknown.node.size]
    if not nodes:
        return 0.0, ""
    starts, size = [node.offset for node in nodes], declaration.size
    point, lower = unknowns[:size], np.concatenate([unknown.lower.ravel() for unknown in declaration.unknowns])
    upper = np.concatenate([unknown.upper.ravel() for unknown in declaration.unknowns])
    sizes = np.maximum(np.maximum.reduceat(np.abs(point), starts), 1.0)
    rooms = np.maximum(np.maximum.reduceat(np.minimum(point - lower, upper - point), starts), 1.0)
    sizes = np.clip(rooms * BLURRED / LEAST_DISTANCE, sizes * NEGLIGIBLE / LEAST_DISTANCE, sizes)
    errors = np.nan_to_num(ERROR_SAFETY * np.maximum.reduceat(error[:size], starts) / sizes, nan=np.inf, posinf=np.inf)
    return float(errors.max()), nodes[int(np.argmax(errors))].name


def promised_distance(tol: float) -> float:
    return max(LEAST_DISTANCE, DISTANCE_PER_TOL * tol)


def gives_the_value(level: Level, evidence: Evidence, tol: float) -> bool:
    """An allowance needs only the optimal value, which rounding settles even where it does not settle the point."""
    has_allowance, here = level.allowance and level.allowance.amount > 0, evidence.conditions
    is_moot = not np.isfinite(evidence.error).all() or evidence.error.max(initial=0.0) > LEAST_DISTANCE
    return bool(has_allowance and is_moot and here.problem.operator.is_affine and here.residual(tol) <= VALUE_RESIDUAL)


def conditions_at(level: Witness, unknowns: Floats) -> Conditions:
    own, point = level.evidence.conditions, level.point_at(unknowns)
    return own if np.array_equal(own.point, point) else Conditions(own.problem, point)


def _has_blurred_ties(evidence: Evidence) -> bool:
    """To break only some of the near ties selects neither for the data as it is nor for the data as it was meant."""
    here = evidence.conditions
    is_clear = (here.gaps <= evidence.point_slack) & (np.abs(here.value) > here.rounding)
    prices = (np.abs(here.value) / evidence.value_slack)[is_clear]
    return bool(np.any(prices <= 1) and np.any((prices > 1) & (prices < NOISE_MARGIN)))


class _Trial:
    def __init__(self, levels: Sequence[Witness], is_whole: bool, monitor: Monitor, selects: bool = False) -> None:
        self.is_whole, self.selects = is_whole, selects
        self.levels, self.last, self.monitor, self.tol = levels, levels[-1], monitor, monitor.settings.tol
        self.declaration, self.unknowns = self.last.declaration, self.last.unknowns
        self.duals = {name: value for level in levels for name, value in level.duals_at(self.unknowns).items()}
        self.constraints = [constraints_of(level.level) for level in levels]
        self.constraints[0] += declared_sets(self.declaration)
        self.conditions = [conditions_at(level, self.unknowns) for level in levels]
        # The point is judged as it is returned: rounded at its origin, and within the declared bounds.
        self._origin = origin = np.zeros(len(self.unknowns))
        origin[: self.declaration.size] = self.declaration.origin
        self.point, radius = (self.unknowns + origin) - origin, np.full(len(self.unknowns), self.tol)
        for unknown in self.declaration.unknowns:
            own = slice(unknown.node.offset, unknown.node.offset + unknown.node.size)
            self.point[own] = np.clip(self.point[own], unknown.lower.ravel(), unknown.upper.ravel())
            radius[own] *= natural_units(self.point[own], unknown.lower.ravel(), unknown.upper.ravel())
        self._radius = radius = radius + NOISE_MARGIN * EPSILON * np.abs(origin)
        self.violations = [worst_violation(each, self.point, radius, self.duals, self.tol) for each in self.constraints]
        self.residuals = [
            max(conditions.residual(self.tol), violation.residual)
            for conditions, violation in zip(self.conditions, self.violations, strict=True)
        ]

    def rule(self) -> Ruling:
        last = self.last
        is_local = any(level.monotone == "violated" for level in self.levels[:-1])
        is_solved = not (len(last.crossed_bounds) or last.conflict or last.ray)
        for reason, advice in self._doubts() if is_solved else self._doubts_of_no_solution(is_local):
            if self.monitor.stop_reason:
                message = f"Stopped because {self.monitor.stop_reason}: {reason}. To go on, start from this result."
            else:
                message = f"Not certified: {reason}. {advice}"
            return Ruling("inaccurate", message, self.residuals)
        if last.ray:
            return Ruling("unbounded", messages.unbounded(last), self.residuals)
        if not is_solved:
            return Ruling("infeasible", messages.infeasible(last), self.residuals)
        if is_local:
            message = "This is a solution, but perhaps not the best: an earlier level is not monotone."
            return Ruling("local", message, self.residuals)
        found = "Found the selected solution" if len(self.levels) > 1 else "Found a solution"
        is_sampled = any(level.monotone != "proved" for level in self.levels)
        ending = "; convexity was sampled, not proved." if is_sampled else "."
        if len(self.levels) > 1 and last.had_no_choice:
            ending += " There was only one to choose from; `within` widens the choice to nearly optimal points."
        return Ruling("optimal", found + ending, self.residuals)

    def _doubts(self) -> Doubts:
        for violation in self.violations:
            if np.isinf(violation.amount):
                yield f"{violation.title} is infinite or undefined at the point", _DOMAIN
        yield from self._doubts_of_accuracy()
        if not self.is_whole:
            yield f"the levels after {self.last.title} were not reached", _RESCALE
        for level, violation in zip(self.levels, self.violations, strict=True):
            if not level.compiled.operator.is_affine and not has_values(level.level, self.point, self.duals):
                yield f"an objective of {level.title} is infinite or undefined at the point", _DOMAIN
            if level.level.allowance and level is not self.last:
                yield from self._doubts_of_allowance(level)
            if not violation.residual <= self.tol:
                yield f"{violation.title} is violated by {violation.amount:.1e}", _RESCALE
        for level, conditions, residual in zip(self.levels, self.conditions, self.residuals, strict=True):
            if conditions.is_beside_a_pole:
                yield f"the selected point is beside a pole of {level.title}", _DOMAIN
            if not residual <= self.tol:
                advice = _RESCALE if level is self.last else _WITHIN
                yield f"{level.title} has a residual of {residual:.1e} at the selected point", advice
            if conditions is level.evidence.conditions:
                continue
            if not (excess := self._departure(level, conditions)) <= 1:
                cause = f"it misses their conditions by {excess:.1e} times what the errors explain"
                yield f"the selected point may have left the solutions of {level.title}: {cause}", _WITHIN
            if (distance := self._way_back(level, conditions)) > promised_distance(self.tol):
                yield f"the selected point may be {distance:.1e} away from the solutions of {level.title}", _ILL_POSED
            if _has_blurred_ties(level.evidence):
                cause = "has tiny prices on both sides of what counts as a tie, as from data with about 12 digits"
                yield f"{level.title} {cause}", "Give the data all its digits, or accept near ties with `within`."
            if self._has_worsened(level, conditions):
                yield f"the objective of {level.title} is worse at the selected point than its optimum", _WITHIN

    def _doubts_of_accuracy(self) -> Doubts:
        for level in self.levels:
            if level.is_relaxed and gives_the_value(level.level, level.evidence, self.tol):
                continue
            error, name = relative_error(self.declaration, self.unknowns, level.error)
            for constraint, (values, errors) in level.chosen_duals().items():
                own = ERROR_SAFETY * errors.max(initial=0.0) / np.abs(values).max(initial=1.0)
                error, name = max((error, name), (own, f"dual({constraint})"))
            if error <= promised_distance(self.tol) and np.isfinite(level.evidence.error).all():
                continue
            if level.evidence.doubt:
                yield f"{level.title} {level.evidence.doubt}", _ILL_POSED
            elif np.isfinite(error) and np.isfinite(level.evidence.error).all():
                tol = 10.0 ** np.ceil(np.log10(error / DISTANCE_PER_TOL))
                advice = f"If that will do, set --tol {tol:.0e}. {_ILL_POSED}" if error < 1e-2 else _ILL_POSED
                yield f"{level.title} is too flat or badly conditioned: {name} may be off by {error:.1e}", advice
            elif (residual := level.evidence.conditions.residual(self.tol)) > self.tol:
                yield f"{level.title} was solved only to a residual of {residual:.1e}", _RESCALE
            else:
                bound = f"its error has no bound below {promised_distance(self.tol):.0e}"
                yield f"{level.title} is so flat or badly conditioned that {bound}", _ILL_POSED
        if not self.last.is_complete:
            yield _INCOMPLETE, _WITHIN
        if self.selects and self.last.tilt > TIES_BELOW and self.last.evidence.face and may_be_tied(self.last.evidence):
            cause = "seems to have a tie, which the badly conditioned levels before it leave too blurred to confirm"
            yield f"{self.last.title} {cause}", "Break ties with a further level, such as the least norm."

    def _doubts_of_allowance(self, level: Witness) -> Doubts:
        """A duality gap is written with multipliers, which follow the level's unknowns. The objective has none."""
        own, objective = level.unknowns[: len(self.point)], level.level.objective
        leeway, promised = Leeway.of(level.level, level.unknowns, self.duals), promised_distance(self.tol)
        if leeway.allowed > leeway.amount:
            cause = f"is too small beside the rounding of its objective, which is {leeway.best:.1e}"
            yield f"the allowance of {level.title} {cause}", "Take large constant terms out of the objective."
        if level.is_relaxed and level.level.owners[0].kind == "saddle":
            terms = level.evidence.conditions.terms[len(level.posed.free) :]
            if EPSILON * terms @ np.abs(self.unknowns[len(own) :][: len(terms)]) > promised * leeway.amount:
                yield (
                    f"the gap of {level.title} is measured with multipliers so large that rounding decides it",
                    _RESCALE,
                )
        if level.is_relaxed and objective:
            best, found = (enclose([objective], at, self._radius[: len(at)], self.duals)[0] for at in (own, self.point))
            slack = DISTANCE_PER_TOL * (best.up + best.down + found.up + found.down)
            if abs(found.value - best.value) > leeway.amount * (1 + promised) + slack:
                yield f"the objective of {level.title} has moved by more than its allowance", _RESCALE

    def _has_worsened(self, level: Witness, here: Conditions) -> bool:
        """A slope that was taken for no price, or for rounding, still shows in the objective."""
        if len(level.level.owners) != 1 or level.level.operators or level.level.owners[0].kind != "objective":
            return False
        error = level.error + np.pad(self.last.error, (0, len(level.error)))[: len(level.error)]
        selected = level.posed.unknowns(here.point)
        return has_risen(level.level.owners[0].cost, level.unknowns, selected, error, self.duals)

    def _departure(self, level: Witness, here: Conditions) -> float:
        """How far the selected point is from an earlier level's conditions, in multiples of what errors explain.

        A price too small to tell from zero, or a linearized term, leaves the solution set too large. It shows here.
        """
        error = NOISE_MARGIN * level.point_at(self.last.error, np.zeros(here.problem.size))
        moves = here.jacobian.spread(error)
        if not here.problem.operator.is_affine:  # beside a pole, any force would pass for a small error
            before = level.evidence.conditions.jacobian.spread(error)
            moves = np.where(here.problem.is_multiplier, moves, np.fmin(moves, before))
        moves += NEGLIGIBLE * here.scale * here.problem.is_multiplier
        own = level.evidence.conditions
        is_inside = own.gaps > level.evidence.point_slack
        is_inside[own.problem.cones.index] = False
        moves += 2 * np.abs(own.value) * is_inside  # what the level's own point left is no departure
        point_slack = level.evidence.point_slack + error + here.point_rounding
        return here.excess(point_slack, 2 * level.evidence.value_slack + here.rounding + here.negligible + moves)

    def _way_back(self, level: Witness, here: Conditions) -> float:
        """The Newton step from the selected point to an earlier level's solutions. It shows what small forces hide."""
        own, face = level.evidence.conditions, level.evidence.face
        if face is None:
            return 0.0
        change, free = here.value - own.value, level.posed.free
        change[own.problem.cones.index] = 0.0

        def length(removed: Floats) -> float:
            step = np.bincount(free, np.abs(face.response(removed)[: len(free)]), len(level.unknowns))
            return relative_error(self.declaration, self.unknowns, step)[0]

        # At a bound F may have grown and still hold. Either way back will do: with that growth undone, or left.
        return min(length(change * (here.gaps > level.evidence.point_slack)), length(change))

    def _doubts_of_no_solution(self, is_local: bool) -> Doubts:
        last = self.last
        if len(self.levels) > 1:  # the last level's set is only as true as the solution that it was drawn from
            yield from _Trial(self.levels[:-1], True, self.monitor)._doubts()
        if not last.is_complete:
            yield _INCOMPLETE, _WITHIN
        unsure = NOISE_MARGIN * EPSILON * np.abs(self._origin)  # how far rounding and earlier errors may move a point
        for level in self.levels[-2:-1]:
            unsure += np.pad(AMPLIFIED * level.error, (0, len(unsure)))[: len(unsure)]
        if len(last.crossed_bounds):
            region, crossed = last.compiled.region, last.crossed_bounds
            gaps, sizes = (region.lower - region.upper)[crossed], np.maximum(np.abs(region.lower[crossed]), 1.0)
            if np.all(np.isfinite(gaps) & (gaps <= NOISE_MARGIN * EPSILON * sizes + unsure[crossed])):
                yield f"a lower bound exceeds its upper bound by only {gaps.max():.1e}", "Make the two equal."
        if is_local:
            cause = "has no solution near the one found for an earlier level, which is not monotone"
            yield f"{last.title} {cause}", "Try another start."
        if last.conflict and not proves_infeasible(last.conflict, last.compiled.statements.constraints, self.duals):
            yield f"{last.title} seems infeasible, but by no more than rounding can explain", _RESCALE
        if last.conflict and (np.any(last.conflict.sources >= 0) if len(self.levels) > 1 else self._origin.any()):
            nearest = last.conflict.posed.unknowns(last.conflict.point)
            if not worst_violation(self.constraints[-1], nearest, unsure, self.duals, 1.0).residual > 1:
                cause, advice = ("earlier errors", _WITHIN) if len(self.levels) > 1 else ("rounding", _RESCALE)
                yield f"{last.title} seems infeasible, but by no more than {cause} can explain", advice
        if last.ray:
            constraints = [constraint for each in self.constraints for constraint in each]
            levels = [level.level for level in self.levels if not level.is_relaxed]
            if not proves_unbounded(last.ray, levels, constraints, self.duals, self.tol):
                yield f"{last.title} seems unbounded, but the direction fails its check", "Try bounds on the variables."
            for level in self.levels[:-1]:
                there = conditions_at(level, last.posed.unknowns(last.ray.at(10.0)))
                slack = level.evidence.value_slack + NOISE_MARGIN * (there.rounding + there.negligible)
                if not there.excess(level.evidence.point_slack + there.point_rounding, slack) <= 1:
                    yield f"{last.title} runs away along what may not be solutions of {level.title}", _WITHIN
