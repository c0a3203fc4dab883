"""`--schedule paper`: both levels at once, as beta * upper + lower."""

from dataclasses import replace

import numpy as np

from hvimodel.analysis.monotonicity import with_hull_correction
from hvimodel.arrays import Floats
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
from hvimodel.solvers.yardstick import Yardstick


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
    if len(declaration.levels) > 2 or wanted_multipliers(declaration):
        raise OptionError("the paper's schedule takes one upper level, without `dual`", hint="use the exact schedule")
    stages, settings = unsolved_stages(declaration, start), monitor.settings
    first, last = stages[0], stages[-1]
    if len(last.crossed_bounds):
        return solve_exactly(declaration, monitor, start)
    problem, upper = joint_problem(stages)
    run = paper.solve(problem, upper, last.outcome.point, monitor)
    point = run.average if settings.paper.iterate == "average" else run.last
    point = np.where(np.isfinite(point), point, last.outcome.point)
    unknowns, count, unknown_error = last.posed.unknowns(point), len(last.posed.free), np.full(len(point), np.inf)

    # The lower level's multipliers come first among the rows', and first among the curved ones.
    own_rows, all_rows = len(first.compiled.region.rows), len(last.compiled.region.rows)
    own_curved = first.posed.problem.size - len(first.posed.free) - own_rows
    own = np.concatenate([unknowns[first.posed.free], point[count:][:own_rows], point[count + all_rows :][:own_curved]])
    first.outcome = Outcome(own, False, unknown_error[: len(own)])
    residuals = [first.residual_at(unknowns)]
    if last is not first:  # lower / beta serves as the multiplier for the lower level's solution set
        last.outcome = Outcome(np.where(problem.is_multiplier, point / run.beta, point), False, unknown_error)
        value = np.where(
            problem.is_multiplier, problem.operator(point), problem.operator(point) / run.beta + upper(point)
        )
        stick = Yardstick.at(last.posed.problem, last.outcome.point, last.units)
        residuals.append(float(stick.residuals(problem, last.outcome.point, value).max(initial=0.0)))

    message = (
        f"The paper's schedule ended at beta = {run.beta:.2g}; even its limit there is off by a term of that order."
    )
    message += f" It stopped because {monitor.stop_reason}." if monitor.stop_reason else ""
    answer = answer_at(declaration, stages, unknowns, "inaccurate", message, residuals)
    if max(residuals) <= settings.tol and not monitor.interrupted:
        exact = solve_exactly(declaration, Monitor(replace(settings, schedule="exact", max_epochs=None)), answer.point)
        distance = np.abs(exact.point - answer.point).max(initial=0.0) / np.abs(exact.point).max(initial=1.0)
        if exact.status == "optimal" and distance <= 30 * settings.tol:
            return replace(answer, status="optimal", message="The exact schedule confirms the paper's point.")
    return answer
