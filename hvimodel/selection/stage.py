"""One level, from compiling it on the earlier levels' solutions to the set of its own."""

import logging
from dataclasses import dataclass, field, replace
from functools import cached_property
from math import prod

import numpy as np

from hvimodel.analysis.implied import always_tight
from hvimodel.analysis.monotonicity import Inspector, Monotonicity, with_hull_correction
from hvimodel.analysis.spectrum import ROUNDING
from hvimodel.arrays import Floats, Ints
from hvimodel.compiler.domains import bounding_box
from hvimodel.compiler.forms import Forms
from hvimodel.compiler.level import compile_level
from hvimodel.model.declaration import Declaration, Level, Owner
from hvimodel.problem.inequality import Problem
from hvimodel.problem.operator import Operator
from hvimodel.problem.posing import pose
from hvimodel.problem.region import Region
from hvimodel.selection.blind_spots import unseen_error
from hvimodel.selection.conflict import Feasibility, feasibility
from hvimodel.selection.poles import is_on_a_pole
from hvimodel.selection.presolve import simplify
from hvimodel.selection.restriction import restrict
from hvimodel.selection.runaway import endless_descent, runaway_direction
from hvimodel.selection.start import default_start, start_for
from hvimodel.selection.straight import least_curved
from hvimodel.solvers.monitor import Monitor
from hvimodel.solvers.outcome import Outcome
from hvimodel.solvers.scaling import equilibrate
from hvimodel.solvers.settings import Settings
from hvimodel.solvers.strategy import attempts
from hvimodel.solvers.yardstick import Yardstick, spread

_SMALLEST_UNIT = 1e-9
_ASIDE = 1e-6  # of the way back to the start
_INHERITED = 1e-11  # the residual that an earlier level's error alone is allowed to show as
_UNSEEN = 5e-10  # rows this inexact come from directions so weak that a first-order method may have missed them
_SOUND = 1e-4  # an error beyond this, relative to the point, calls for a diagnosis and another attempt
_SHARP = 10.0  # times the tolerance: beyond this, a factorization may do better than the iterations did
_log = logging.getLogger(__name__)


@dataclass(frozen=True, eq=False)
class Ground:
    """What a level stands on: the solutions of the levels before it."""

    region: Region
    unknowns: Floats  # one of them
    error: Floats  # of that one
    duals: dict[str, Forms] = field(default_factory=dict)
    fuzz: float = 0.0  # the relative error of the region's rows
    is_first: bool = False
    is_complete: bool = True  # no solution was left out
    is_doubtful: bool = False  # the set hangs on a singular value that may be rounding

    @staticmethod
    def first(declaration: Declaration) -> "Ground":
        return Ground(bounding_box(declaration), default_start(declaration), np.zeros(declaration.size), is_first=True)


class Stage:
    def __init__(self, declaration: Declaration, level: Level, title: str, ground: Ground, warm: Floats | None) -> None:
        self.declaration, self.level, self.title, self.ground = declaration, level, title, ground
        self.compiled = compile_level(declaration, level, ground.region, ground.duals, ground.is_first)
        region = self.compiled.region
        known = ground.unknowns if warm is None else np.concatenate([warm, ground.unknowns[len(warm) :]])
        self._is_warm = warm is not None
        self._error = np.concatenate([ground.error, np.zeros(region.size - len(ground.error))])
        self.conflict: Feasibility | None = None
        self.runaway: Floats | None = None  # over the problem's coordinates
        self._monitor = Monitor(Settings())  # until `solve` brings the real one
        self._pose(known)

    def _pose(self, known: Floats) -> None:
        self.start = start_for(self.compiled, known)
        self.posed = pose(self.compiled.operator, self.compiled.region, self.compiled.is_steep, self._error)
        point = self.posed.point(self.start)
        self.outcome = Outcome(point, False, np.full(len(point), np.inf))
        self._place: Ints = self.posed.free

    def _fix_what_vanishes(self, monitor: Monitor) -> None:
        """An entropy has no finite multipliers while it may move an entry that is zero on the whole set."""
        region, known = self.compiled.region, self.ground.unknowns
        gaps = (known - region.lower[: len(known)])[(self.compiled.is_steep & region.is_free)[: len(known)]]
        if self.ground.is_first or not monitor.settings.polish or not np.any(gaps <= 1e-9 * gaps.max(initial=0.0)):
            return
        _, tight, inside = always_tight(region, self.start, self._error, monitor)
        lower, upper = region.lower.copy(), region.upper.copy()
        lower[tight] = upper[tight] = inside[tight]
        self.compiled = replace(self.compiled, region=replace(region, lower=lower, upper=upper))
        self._pose(inside)

    @cached_property
    def monotonicity(self) -> Monotonicity:
        """Raises `ModelError` for a level that must be refused."""
        return self._inspector.judge(self.start, self._monitor)

    @cached_property
    def _inspector(self) -> Inspector:
        return Inspector(self.declaration, self.compiled, self.posed, self.title)

    @property
    def crossed_bounds(self) -> Ints:
        region = self.compiled.region
        return np.flatnonzero((region.lower > region.upper) | (region.lower == np.inf) | (region.upper == -np.inf))

    @cached_property
    def units(self) -> Floats:
        """Fixed once the level is solved."""
        problem, point = self.posed.problem, self.outcome.point
        aside = self._beside(point) if problem.operator.tapes else None
        return equilibrate(problem, point, trust_point=True, aside=aside).units

    def _beside(self, point: Floats) -> Floats:
        """A slope or curvature may vanish or blow up just at a solution, and would give absurd units there."""
        problem, first = self.posed.problem, self.posed.point(self.start)
        toward = point + _ASIDE * (first - point)
        steps = _ASIDE * equilibrate(problem, first).units * (1.5 + np.cos(np.arange(problem.size))) / 10
        moved = problem.project(toward + steps)
        return moved if np.all(np.isfinite(problem.operator(moved))) else toward

    @property
    def unknowns(self) -> Floats:
        return self.posed.unknowns(self.outcome.point)

    @property
    def error(self) -> Floats:
        """Of `unknowns`, earlier levels' included."""
        error = self._error.copy()
        error[self.posed.free] += self.outcome.error[: len(self.posed.free)]
        return error

    def solve(self, monitor: Monitor) -> None:
        """Ends with a converged outcome, a conflict, a runaway direction, or just the best point found."""
        self._monitor = monitor
        self._fix_what_vanishes(monitor)
        problem, first = with_hull_correction(self.posed, self.monotonicity).problem, self.outcome.point
        _log.info("%s: %d unknowns and multipliers, monotone (%s)", self.title, problem.size, self.monotonicity.verdict)
        scaling, least, is_diagnosed, began = equilibrate(problem, first), np.inf, False, monitor.epochs
        is_idle = scaling.is_isolated & (problem.operator.offset == 0)
        for found in attempts(problem, first, monitor, self.posed.noise, self._is_warm):
            found = replace(found, point=np.where(is_idle, first, found.point))
            outcome = self._examined(problem, found, scaling.units, monitor.epochs - began)
            reach = np.maximum(np.abs(outcome.point).max(initial=0.0), scaling.units)
            error = (outcome.error / reach)[~problem.is_multiplier].max(initial=0.0) if outcome.converged else np.inf
            is_sound = error <= _SOUND
            residual = 0.0 if is_sound else self._residual(outcome.point, scaling.units)
            if residual < least or is_sound:
                self.outcome, least = outcome, residual
            if error <= (_SOUND if outcome.is_factored else _SHARP * monitor.settings.tol) or monitor.stop_reason:
                break
            if not (is_sound or is_diagnosed):
                if self._diagnose(monitor, first):
                    break
                is_diagnosed = True
        is_sampled = self.outcome.converged and self.monotonicity.spectrum is None
        if is_sampled and self._inspector.is_violated_at(self.outcome.point[: len(self.posed.free)]):
            self.monotonicity = replace(self.monotonicity, verdict="violated")

    def _examined(self, problem: Problem, outcome: Outcome, units: Floats, epochs: float) -> Outcome:
        """With what the method that found it cannot know."""
        if outcome.converged and self._is_false(outcome.point, units):
            return Outcome(outcome.point, False, np.full(problem.size, np.inf))
        if outcome.is_factored or not outcome.converged:
            return outcome
        unseen = unseen_error(problem, outcome.point, max(ROUNDING, self.ground.fuzz), epochs, self._monitor)
        return replace(outcome, error=outcome.error + unseen)

    def _is_false(self, point: Floats, units: Floats) -> bool:
        """At a pole or the edge of a domain, a residual can be small where there is no solution."""
        if is_on_a_pole(self.posed.problem, point, units):
            return True
        return self.monotonicity.spectrum is None and self._inspector.is_faked_by_a_clamp(point[: len(self.posed.free)])

    def _diagnose(self, monitor: Monitor, inside: Floats) -> bool:
        """Feasibility comes first: an infeasible level is not unbounded."""
        _log.info("%s: testing whether it has a solution at all", self.title)
        found = feasibility(self.compiled.region, self.start, self._error, monitor)
        if len(found.sources):
            self.conflict = found
        elif found.is_feasible:
            self.runaway = runaway_direction(self.posed.problem, inside, self.outcome.point, monitor)
            if self.runaway is None and self.posed.problem.operator.tapes and self.monotonicity.verdict != "violated":
                self.runaway = endless_descent(self.posed, self.posed.point(found.unknowns), self.outcome.point)
        if self.conflict is None and self.runaway is None:
            return False
        self.outcome = Outcome(self.posed.point(found.unknowns), False, np.full(len(inside), np.inf))
        return True

    def solutions(self, wanted: set[str], monitor: Monitor) -> Ground:
        """The ground for a next level, which may also choose among the `wanted` multipliers."""
        keep_multipliers = not wanted.isdisjoint(self.level.multipliers)
        raw = restrict(self.posed, self.outcome, self.monotonicity, self.units, keep_multipliers)
        simple, is_doubtful = simplify(raw, self.ground.fuzz, monitor.settings.polish)
        if simple.fuzz > _UNSEEN and self.outcome.converged and not self.outcome.is_factored:
            from hvimodel.solvers.newton.finish import finish

            self.outcome = finish(self.posed.problem, self.outcome.point, monitor, self.posed.noise)
            return self.solutions(wanted, monitor)
        self._place = simple.place
        count, size = len(self.posed.free), self.posed.problem.size
        if len(self._place) == size:
            multipliers = Forms.of_symbols(self._place[count:])
        else:
            multipliers = Forms.of_constant(self.outcome.point[count:])
        arranged, places = self._arranged(multipliers)
        error = simple.error + np.pad(np.minimum(self._error, 1e-7), (0, simple.region.size - len(self._error)))
        error[simple.region.is_free & (simple.region.rows.matrix.T.row_norms() == 0)] = 0.0  # nothing hangs on these
        return Ground(
            simple.region,
            simple.unknowns,
            error,
            self.ground.duals | {name: arranged.take(place) for name, place in places.items() if name in wanted},
            simple.fuzz,
            is_complete=self.ground.is_complete and simple.is_complete,
            is_doubtful=self.ground.is_doubtful or is_doubtful,
        )

    def point_at(self, unknowns: Floats) -> Floats:
        """This level's unknowns and multipliers at a point chosen by a later level."""
        point, place = self.outcome.point.copy(), self._place[self._place < len(unknowns)]
        point[: len(place)] = unknowns[place]
        return point

    def residual_at(self, unknowns: Floats, floor: float = 0.0) -> float:
        """Its terms count as at least `floor` times those at this level's own solution."""
        units = self.units
        if not self.posed.problem.operator.is_affine:  # at the flat minimum of x^4, all sizes shrink with x
            units = np.where(self.posed.problem.is_multiplier, units, np.maximum(units, _SMALLEST_UNIT))
        least: Floats | float = 0.0
        if floor:
            own = self.outcome.point
            least = floor * spread(self.posed.problem.operator.jacobian(own), np.minimum(np.abs(own), units))
        return self._residual(self.point_at(unknowns), units, least)

    def _residual(self, point: Floats, units: Floats, least: Floats | float = 0.0) -> float:
        problem = self.posed.problem
        yardstick = Yardstick.at(problem, point, units, extra=self.posed.noise_size / _INHERITED + least)
        return float(yardstick.residuals(problem, point, problem.operator(point)).max(initial=0.0))

    def bend_to(self, unknowns: Floats) -> float:
        """How far the general terms are from linear between this level's solution and a later level's choice."""
        problem, here, there = self.posed.problem, self.outcome.point, self.point_at(unknowns)
        if not problem.operator.tapes:
            return 0.0
        general = replace(Operator.zero(problem.size), tapes=problem.operator.tapes)
        slopes = least_curved(general, here, np.minimum(self.outcome.error, 1e-7 * self.units))
        miss = general(there) - general(here) - slopes @ (there - here)
        is_inside = (there > problem.lower) & (there < problem.upper)
        return float((np.abs(miss) / Yardstick.at(problem, there, self.units).value)[is_inside].max(initial=0.0))

    def duals_at(self, unknowns: Floats) -> dict[str, Floats]:
        arranged, places = self._arranged(Forms.of_constant(self.point_at(unknowns)[len(self.posed.free) :]))
        layouts = self.level.multipliers
        return {name: arranged.constant[place].reshape(layouts[name].shape) for name, place in places.items()}

    def _arranged(self, multipliers: Forms) -> tuple[Forms, dict[str, Ints]]:
        """The problem's multipliers in the order of the named constraints', and where each name's are."""
        statements, sources, layouts = self.compiled.statements, self.posed.sources, self.level.multipliers
        sizes = [prod(layout.shape) for layout in layouts.values()]
        firsts = dict(zip(layouts, np.cumsum([0, *sizes]).tolist(), strict=False))
        slots, signs = np.full(len(statements.entries), -1), np.zeros(len(statements.entries))
        for constraint, start, end in zip(
            statements.constraints, statements.starts, statements.starts[1:], strict=False
        ):
            if constraint.name is not None and constraint.slots is not None:
                slots[start:end], signs[start:end] = firsts[constraint.name] + constraint.slots, constraint.sign
        own = np.flatnonzero(sources >= 0)
        own = own[slots[sources[own]] >= 0]
        arranged = multipliers.take(own).scaled(signs[sources[own]]).summed_into(slots[sources[own]], sum(sizes))
        return arranged, {
            name: np.arange(firsts[name], firsts[name] + n) for name, n in zip(layouts, sizes, strict=True)
        }

    def regrets_at(self, unknowns: Floats) -> dict[str, float]:
        """What each player could gain at the given prices, to first order, by a move as large as the point."""
        if not any(owner.kind == "player" for owner in self.level.owners):
            return {}
        problem, point, count = self.posed.problem, self.point_at(unknowns), len(self.posed.free)
        value = problem.operator(point)
        room = np.minimum(
            np.where(value > 0, point - problem.lower, problem.upper - point), np.abs(point[:count]).max(initial=1.0)
        )
        controllers = self.compiled.statements.controllers
        gains = np.bincount(self.compiled.owner_of[self.posed.free], (np.abs(value) * room)[:count], len(controllers))
        return {
            owner.name: float(gain)
            for owner, gain in zip(controllers, gains, strict=False)
            if isinstance(owner, Owner) and owner.kind == "player"
        }
