"""`--schedule paper`: both levels at once, as beta * upper + lower."""

from dataclasses import replace

import numpy as np

from hvimodel.analysis.monotonicity import with_hull_correction
from hvimodel.arrays import Floats
from hvimodel.certificate.judge import rule_on_published
from hvimodel.certificate.residuals import Conditions
from hvimodel.errors import OptionError
from hvimodel.model.declaration import Declaration
from hvimodel.problem.inequality import Problem
from hvimodel.problem.linear import selector
from hvimodel.problem.operator import Operator
from hvimodel.problem.posing import pose
from hvimodel.selection.answer import Answer
from hvimodel.selection.hierarchy import answer_at, solve_exactly, wanted_multipliers
from hvimodel.selection.preview import unsolved_stages
from hvimodel.selection.stage import Stage
from hvimodel.solvers import paper
from hvimodel.solvers.monitor import Monitor
from hvimodel.solvers.outcome import Outcome


def joint_problem(stages: list[Stage]) -> tuple[Problem, Operator]:
    """The lower level under both levels' constraints, and the upper operator on the same coordinates."""
    first, last = stages[0], stages[-1]
    region = last.compiled.region
    widened = first.compiled.operator.substituted(selector(np.arange(first.compiled.region.size), region.size))
    posed = pose(widened, region, last.compiled.is_steep)
    if region.size == first.compiled.region.size and len(posed.free) == len(first.posed.free):
        posed = with_hull_correction(posed, first.monotonicity)
    if first is last:
        return posed.problem, Operator.zero(posed.problem.size)
    return posed.problem, last.posed.own.substituted(selector(np.arange(len(posed.free)), posed.problem.size))


def solve_as_published(declaration: Declaration, monitor: Monitor, start: Floats | None) -> Answer:
    is_plain = not any(level.allowance or level.leximax for level in declaration.levels)
    if len(declaration.levels) > 2 or wanted_multipliers(declaration) or not is_plain:
        cause = "the paper's schedule takes one upper level, without `dual`, `within` or `leximin`"
        raise OptionError(cause, hint="use the exact schedule, which runs the paper's methods too")
    stages, settings = unsolved_stages(declaration, start), monitor.settings
    first, last = stages[0], stages[-1]
    if len(last.crossed_bounds):
        return solve_exactly(declaration, monitor, start)
    problem, upper = joint_problem(stages)
    run = paper.solve(problem, upper, last.outcome.point, monitor)
    point = run.average if settings.paper.iterate == "average" else run.last
    point = np.where(np.isfinite(point), point, last.outcome.point)
    unknowns, count = last.posed.unknowns(point), len(last.posed.free)

    # The lower level's multipliers come first among the rows', and first among the curved ones.
    own_rows, all_rows = len(first.compiled.region.rows), len(last.compiled.region.rows)
    own_curved = first.posed.problem.size - len(first.posed.free) - own_rows
    own = np.concatenate([unknowns[first.posed.free], point[count:][:own_rows], point[count + all_rows :][:own_curved]])
    first.outcome = Outcome(own, False)
    residuals = [first.evidence.conditions.residual(settings.tol)]
    if last is not first:  # lower / beta serves as the multiplier for the lower level's solution set
        last.outcome = Outcome(np.where(problem.is_multiplier, point / run.beta, point), False)
        here, value = Conditions(last.posed.problem, last.outcome.point), problem.operator(point)
        here.value = np.where(problem.is_multiplier, value, value / run.beta + upper(point))
        residuals.append(here.residual(settings.tol))

    def certified() -> Floats | None:
        exact = Monitor(replace(settings, schedule="exact", max_epochs=None))
        answer = solve_exactly(declaration, exact, unknowns[: declaration.size])
        return answer.point if answer.status == "optimal" else None

    ruling = rule_on_published(declaration, unknowns, residuals, run.beta, certified, monitor)
    return answer_at(declaration, stages, unknowns, ruling, {})
