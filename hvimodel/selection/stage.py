"""One level, from compiling it on the earlier levels' solutions to the set of its own."""

import logging
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import chain

import numpy as np

from hvimodel.analysis.implied import always_tight
from hvimodel.analysis.monotonicity import Inspector, Monotone, Monotonicity, with_hull_correction
from hvimodel.arrays import Floats, Ints, Mask
from hvimodel.certificate.constraints import has_values
from hvimodel.certificate.error_bound import Evidence, examine, without_evidence
from hvimodel.certificate.judge import gives_the_value, promised_distance, relative_error
from hvimodel.certificate.no_solution import Conflict, Ray, proves_infeasible, proves_unbounded
from hvimodel.certificate.residuals import Conditions
from hvimodel.compiler.domains import bounding_box
from hvimodel.compiler.forms import Forms
from hvimodel.compiler.level import compile_level
from hvimodel.expr.evaluate import evaluate
from hvimodel.linalg.equilibration import units_on_face
from hvimodel.model.declaration import Constraint, Declaration, Level, Multipliers
from hvimodel.presolve.dust import pose_without_dust
from hvimodel.problem.inequality import NOISE_SAMPLES, Problem
from hvimodel.problem.inherited import by_fixed_values, by_tilted_rows
from hvimodel.problem.region import Region
from hvimodel.selection.infeasible_subset import least_violation, thinned
from hvimodel.selection.multipliers import NamedMultipliers
from hvimodel.selection.recession import recession_direction
from hvimodel.selection.restriction import restrict
from hvimodel.selection.simplification import simplify
from hvimodel.selection.start import default_start, start_for
from hvimodel.selection.warm import Trace, is_isolated
from hvimodel.solvers.monitor import Monitor
from hvimodel.solvers.outcome import Outcome
from hvimodel.solvers.settings import Settings
from hvimodel.solvers.strategy import proposals
from hvimodel.tolerances import DUST, EPSILON, NOISE_MARGIN, WORTH_BUILDING_ON

_HOPELESS = 100.0  # times the promised distance: short of this, another method would polish to the same point
_log = logging.getLogger(__name__)


@dataclass(frozen=True, eq=False)
class SolutionSet:
    """What a level chooses from: the solutions of the levels before it."""

    region: Region
    unknowns: Floats  # one of them
    errors: Floats  # samples of that one's error, one per row
    duals: dict[str, Forms] = field(default_factory=dict)
    pending: tuple[Constraint, ...] = ()  # what else holds, which the next level compiles as its own
    pending_error: float = 0.0  # of the limit in the last of those
    tilt: float = 0.0  # the relative error of the region's rows
    is_first: bool = False
    is_complete: bool = True  # no solution was left out
    is_doubtful: bool = False  # the set hangs on a singular value that may be rounding

    def duals_at(self, unknowns: Floats) -> dict[str, Floats]:
        return {name: forms.matrix(0, len(unknowns)) @ unknowns + forms.constant for name, forms in self.duals.items()}

    @staticmethod
    def first(declaration: Declaration) -> "SolutionSet":
        start = default_start(declaration)
        return SolutionSet(bounding_box(declaration), start, np.zeros((NOISE_SAMPLES, declaration.size)), is_first=True)


class Stage:
    """It gathers witnesses for the judge: see `certificate.witness`."""

    def __init__(
        self,
        declaration: Declaration,
        level: Level,
        title: str,
        among: SolutionSet,
        warm: Floats | None,
        monitor: Monitor | None = None,
    ) -> None:
        if among.pending:
            prices = {each.name: Multipliers((), ()) for each in among.pending if each.name}
            level = replace(
                level, constraints=level.constraints + among.pending, multipliers=level.multipliers | prices
            )
        self.declaration, self.level, self.title, self.among = declaration, level, title, among
        self.index = monitor.level if monitor else 0  # of its level, which `leximax` gives several stages
        self.is_relaxed = False  # later levels choose within its allowance, and not among its solutions
        self._monitor = monitor or Monitor(Settings())
        compiled = compile_level(declaration, level, among.region, among.duals, among.is_first, self._monitor.check)
        region = compiled.region
        self._errors = _widened(among.errors, region.size)
        self._error = np.abs(self._errors).max(axis=0)
        # A value that a level fixed, or a bound, may miss the edge of a function's domain by rounding alone.
        gaps = region.lower - region.upper
        is_touching = (gaps > 0) & (gaps <= NOISE_MARGIN * (EPSILON * np.abs(region.upper) + self._error) + DUST)
        is_touching &= np.isfinite(gaps)
        region = replace(region, upper=np.where(is_touching, region.lower, region.upper))
        self.crossed_bounds: Ints = np.flatnonzero(
            ~(region.lower <= region.upper) | (np.isinf(region.lower) & (region.lower == region.upper))
        )
        self.compiled = replace(compiled, region=region)
        self.conflict: Conflict | None = None
        self.ray: Ray | None = None
        self._is_warm = warm is not None
        self._pose(among.unknowns if warm is None else np.concatenate([warm, among.unknowns[len(warm) :]]))

    def _pose(self, known: Floats) -> None:
        is_guess = not self._is_warm and self.among.is_first and all(u.start is None for u in self.declaration.unknowns)
        self.start = start_for(self.compiled, known, is_guess)
        self.posed = pose_without_dust(
            self.compiled.operator, self.compiled.region, self.compiled.is_steep, self._errors
        )
        self.outcome = Outcome(self.posed.point(self.start), False)
        self._evidence: Evidence | None = None
        self._place: Ints = self.posed.free

    @cached_property
    def monotonicity(self) -> Monotonicity:
        """Raises `ModelError` for a level that must be refused."""
        return self._inspector.judge(self.start, self._monitor)

    @cached_property
    def _inspector(self) -> Inspector:
        return Inspector(self.declaration, self.compiled, self.posed, self.title)

    @cached_property
    def _named(self) -> NamedMultipliers:
        return NamedMultipliers(self.compiled, self.posed.sources)

    @property
    def monotone(self) -> Monotone:
        return "sampled" if len(self.crossed_bounds) else self.monotonicity.verdict

    @property
    def is_first(self) -> bool:
        return self.among.is_first

    @property
    def is_complete(self) -> bool:
        return self.among.is_complete

    @property
    def tilt(self) -> float:
        return self.among.tilt

    @property
    def had_no_choice(self) -> bool:
        before, region = self.declaration.levels[max(0, self.index - 1)], self.among.region
        takes_allowance = self.index > 0 and before.objective is not None and not before.leximax
        return takes_allowance and not self.level.leximax and not region.is_free[: self.declaration.size].any()

    @property
    def evidence(self) -> Evidence:
        if self._evidence is None or self._evidence.conditions.point is not self.outcome.point:
            self._evidence = without_evidence(Conditions(self.posed.problem, self.outcome.point))
        return self._evidence

    @property
    def unknowns(self) -> Floats:
        return self.posed.unknowns(self.outcome.point)

    @property
    def error(self) -> Floats:
        return self._with_inherited(self.evidence.error)

    def _with_inherited(self, own: Floats) -> Floats:
        error = self._error.copy()
        error[self.posed.free] += own[: len(self.posed.free)]
        return error

    def point_at(self, unknowns: Floats, elsewhere: Floats | None = None) -> Floats:
        point = (self.outcome.point if elsewhere is None else elsewhere).copy()
        place = self._place[self._place < (0 if self.is_relaxed else len(unknowns))]
        point[: len(place)] = unknowns[place]
        return point

    def duals_at(self, unknowns: Floats) -> dict[str, Floats]:
        return self._named.values(self.point_at(unknowns)[len(self.posed.free) :]) if self.level.multipliers else {}

    def chosen_duals(self) -> dict[str, tuple[Floats, Floats]]:
        values, error = self.among.duals_at(self.unknowns), self.error
        return {
            name: (values[name], abs(forms.matrix(0, len(error))) @ error) for name, forms in self.among.duals.items()
        }

    def is_priced(self, name: str) -> Mask:
        """The entries of a named inequality whose multipliers can be told from zero."""
        is_clear = self.outcome.point > self.evidence.point_slack
        return self._named.values(1.0 * is_clear[len(self.posed.free) :])[name] != 0

    def solve(self, trace: Trace | None = None) -> None:
        """Ends with evidence for a point, a conflict, a ray, or just the best point found."""
        monitor = self._monitor
        self._fix_what_vanishes()
        problem, first = with_hull_correction(self.posed, self.monotonicity).problem, self.outcome.point
        if self._is_forced_onto_a_pole():
            return
        _log.info("%s: %d unknowns and multipliers, monotone (%s)", self.title, problem.size, self.monotone)
        least, is_diagnosed, began = (np.inf, np.inf), False, monitor.epochs
        with monitor.viewing(self.posed.unknowns):
            recalled = trace.polished(self.posed, monitor) if trace else None
            others = proposals(problem, first, monitor, self._is_warm and not trace)
            for outcome in chain([recalled] if recalled else [], others):
                evidence = self._examined(outcome, monitor.epochs - began)
                error = self._relative_error(outcome, evidence)
                residual = evidence.conditions.residual(monitor.settings.tol)
                if outcome is recalled and not (
                    error <= 1 and residual <= monitor.settings.tol and self._keeps(evidence)
                ):
                    continue
                if (error, residual) <= least:
                    self.outcome, self._evidence, least = outcome, evidence, (error, residual)
                is_good = error <= (_HOPELESS if outcome.is_polished else 1.0) and residual <= monitor.settings.tol
                if is_good or gives_the_value(self.level, evidence, monitor.settings.tol) or monitor.stop_reason:
                    break
                is_near = outcome.converged and problem.operator.is_affine and residual <= WORTH_BUILDING_ON
                if not (is_diagnosed or (is_near and not outcome.is_polished)):
                    is_diagnosed = True
                    if self._diagnose(first, outcome.point):
                        return
            else:
                if not (is_diagnosed or np.isfinite(least[0])) and self._diagnose(first, self.outcome.point):
                    return
        is_sampled = self.outcome.converged and self.monotonicity.spectrum is None
        if is_sampled and self._inspector.is_violated_at(self.outcome.point[: len(self.posed.free)]):
            self.monotonicity = replace(self.monotonicity, verdict="violated")

    def _keeps(self, recalled: Evidence) -> bool:
        """Unless a start was given, the answer must not depend on what was solved before."""
        return self._is_warm or (self.monotone == "proved" and is_isolated(recalled))

    def _examined(self, outcome: Outcome, epochs: float) -> Evidence:
        here = Conditions(self._with_inherited_noise(outcome.point), outcome.point)
        is_clampable = outcome.converged and self.posed.own.tapes
        if is_clampable and self._inspector.is_faked_by_a_clamp(outcome.point[: len(self.posed.free)]):
            return without_evidence(here, "is on the edge of a function's domain, where no slope confirms the point")
        unknowns = self.posed.unknowns(outcome.point)
        if is_clampable and not has_values(self.level, unknowns, self.among.duals_at(unknowns)):
            return without_evidence(here, "has an objective that is infinite or undefined at the point")
        return examine(here, outcome, self.among.tilt, epochs, self._monitor)

    def _with_inherited_noise(self, point: Floats) -> Problem:
        posed, among, problem = self.posed, self.among, self.posed.problem
        errors = self._errors * ~self.compiled.is_steep  # a value fixed on the edge of a domain is there exactly
        noise = by_fixed_values(posed, self.compiled.operator, errors, point)
        noise = noise + by_tilted_rows(posed, among.tilt, among.unknowns, point)
        if among.pending_error:
            is_pending = posed.sources == len(self.compiled.statements.entries) - 1
            noise = noise + among.pending_error * np.pad(is_pending, (len(posed.free), 0))
        return replace(problem, noise=problem.noise + noise) if np.any(noise) else problem

    def _relative_error(self, outcome: Outcome, evidence: Evidence) -> float:
        """In multiples of the promised distance."""
        if not np.isfinite(evidence.error).all():
            return np.inf
        unknowns, error = self.posed.unknowns(outcome.point), self._with_inherited(evidence.error)
        return relative_error(self.declaration, unknowns, error)[0] / promised_distance(self._monitor.settings.tol)

    def _fix_what_vanishes(self) -> None:
        """An entropy has no finite multipliers while it may move an entry that is zero on the whole set."""
        region, known = self.compiled.region, self.among.unknowns
        is_steep = self.compiled.is_steep & region.is_free
        gaps = (known - region.lower[: len(known)])[is_steep[: len(known)]]
        is_inside = not is_steep[len(known) :].any() and not np.any(gaps <= 1e-9 * gaps.max(initial=0.0))
        if self.among.is_first or not self._monitor.settings.polish or is_inside:
            return
        _, tight, inside = always_tight(region, self.start, self._errors, self._monitor)
        lower, upper = region.lower.copy(), region.upper.copy()
        inside[tight] = np.where(inside - lower <= upper - inside, lower, upper)[tight]
        lower[tight] = upper[tight] = inside[tight]
        self.compiled = replace(self.compiled, region=replace(region, lower=lower, upper=upper))
        self._pose(inside)

    def _is_forced_onto_a_pole(self) -> bool:
        """Whether fixed values leave a constraint infinite, whatever the others are."""
        region, constraints = self.compiled.region, self.compiled.statements.constraints
        if not (region.curved and np.any(self.compiled.is_steep & ~region.is_free)):
            return False
        values = evaluate([each.expr for each in constraints], self.start, self.among.duals_at(self.start))
        return any(np.isposinf(value).any() for value in values)

    def _diagnose(self, inside: Floats, diverged: Floats) -> bool:
        """Looks for a certificate that the level has no solution. Feasibility comes first."""
        _log.info("%s: testing whether it has a solution at all", self.title)
        monitor, constraints = self._monitor.aside(), self.compiled.statements.constraints

        def is_proved(conflict: Conflict) -> bool:
            return proves_infeasible(conflict, constraints, {})

        known = np.concatenate([self.among.unknowns, self.start[len(self.among.unknowns) :]])
        found = least_violation(self.compiled.region, self.start, known, self._errors, monitor)
        nearest = self.posed.point(found.posed.unknowns(found.point))
        if is_proved(found):
            self.conflict = thinned(found, self._errors, is_proved, monitor)
        else:
            is_monotone = self.monotone != "violated"
            direction = recession_direction(self.posed, inside, nearest, diverged, is_monotone, monitor)
            ray = None if direction is None else Ray(self.posed, nearest, direction)
            if ray is None or not proves_unbounded(
                ray, [self.level], constraints, self.among.duals_at(self.posed.unknowns(nearest)), monitor.settings.tol
            ):
                return False
            self.ray = ray
        self.outcome = Outcome(nearest, False)
        return True

    def solutions(self, wanted: set[str]) -> SolutionSet:
        """What a next level chooses from, which may also choose among the `wanted` multipliers."""
        posed, keep_multipliers = self.posed, not wanted.isdisjoint(self.level.multipliers)
        raw = restrict(posed, self.outcome, self.evidence, self.monotonicity, keep_multipliers)

        def units() -> Floats:
            found, jacobian = np.ones(raw.region.size), self.evidence.conditions.jacobian
            found[raw.place] = units_on_face(jacobian, posed.problem.is_multiplier, self.evidence.is_pressed)[
                : len(raw.place)
            ]
            return found

        simple, is_doubtful = simplify(raw, units, self.among.tilt, self._monitor.settings.polish)
        self._place, duals, count = simple.place, self.among.duals, len(posed.free)
        if keep_multipliers:
            duals = duals | self._named.forms(Forms.of_symbols(self._place[count:]), wanted)
        errors = simple.errors + _widened(self._errors, simple.region.size)
        is_loose = simple.region.is_free & (simple.region.rows.matrix.T.row_norms() == 0)
        errors[:, is_loose] = 0.0  # nothing hangs on these
        return SolutionSet(
            simple.region,
            simple.unknowns,
            errors,
            duals,
            tilt=simple.tilt,
            is_complete=self.among.is_complete and simple.is_complete,
            is_doubtful=self.among.is_doubtful or is_doubtful,
        )


def _widened(errors: Floats, size: int) -> Floats:
    return np.concatenate([errors, np.zeros((len(errors), size - errors.shape[1]))], axis=1)
