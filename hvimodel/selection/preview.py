"""Compiling and diagnosing every level without solving any: `check` and `explain`."""

import numpy as np

from hvimodel.compiler.forms import Forms
from hvimodel.errors import ModelError
from hvimodel.model.declaration import Declaration, level_name
from hvimodel.problem.inequality import NOISE_SAMPLES
from hvimodel.problem.region import Sense
from hvimodel.selection.allowance import as_earlier
from hvimodel.selection.answer import Monotone
from hvimodel.selection.hierarchy import Climb, wanted_multipliers
from hvimodel.selection.stage import SolutionSet, Stage
from hvimodel.solvers import first_order, strategy
from hvimodel.solvers.monitor import Monitor
from hvimodel.solvers.settings import Settings

_SECONDS_TO_DECIDE = 30.0


def unsolved_stages(declaration: Declaration, warm: np.ndarray | None = None) -> list[Stage]:
    """Each level on the feasible set of the one before it, which holds that level's solutions."""
    stages: list[Stage] = []
    among, wanted = SolutionSet.first(declaration), wanted_multipliers(declaration)
    for k, level in enumerate(declaration.levels):
        stages.append(stage := Stage(declaration, level, level_name(k, len(declaration.levels)), among, warm))
        if not len(stage.crossed_bounds):
            _ = stage.monotonicity
        stage.index, region, duals = k, as_earlier(stage.compiled.region), dict(among.duals)
        for name in wanted.intersection(level.multipliers):
            count = int(np.prod(level.multipliers[name].shape))
            duals[name] = Forms.of_symbols(region.size + np.arange(count))
            region = region.with_unknowns(np.full(count, -np.inf), np.full(count, np.inf))
        among = SolutionSet(
            region,
            np.pad(stage.start, (0, region.size - len(stage.start))),
            np.zeros((NOISE_SAMPLES, region.size)),
            duals,
        )
    return stages


def _diagnosed_stages(declaration: Declaration) -> tuple[list[Stage], list[str]]:
    try:
        return unsolved_stages(declaration), []
    except ModelError:
        # An upper level need only be monotone on the solutions before it, and only a solve can tell those.
        count, monitor = len(declaration.levels), Monitor(Settings(time_limit=_SECONDS_TO_DECIDE))
        climb = Climb(declaration, count, monitor, None, wanted_multipliers(declaration))
        if not climb.is_whole:
            raise
        stages = list({stage.index: stage for stage in reversed(climb.stages)}.values())[::-1]
    return stages, ["An upper level is monotone only on the solutions before it, which were computed to check that."]


def check(declaration: Declaration) -> tuple[list[Monotone], list[str]]:
    stages, warnings = _diagnosed_stages(declaration)
    verdicts: list[Monotone] = []
    for stage in stages:
        verdicts.append(stage.monotone)
        warnings += stage.compiled.warnings
        if len(stage.crossed_bounds):
            warnings.append(f"{stage.title.capitalize()} is infeasible: a lower bound exceeds its upper bound.")
        elif verdicts[-1] == "violated":
            warnings.append(f"{stage.title.capitalize()} is not monotone, so a selection among its solutions is local.")
    return verdicts, warnings


def explain(declaration: Declaration, settings: Settings) -> str:
    lines = []
    for k, stage in enumerate(_diagnosed_stages(declaration)[0]):
        region, problem = stage.compiled.region, stage.posed.problem
        lines.append(stage.title.capitalize())
        if len(stage.crossed_bounds):
            lines.append("  infeasible: a lower bound exceeds its upper bound")
            break
        declared = int(np.sum(stage.posed.free < declaration.size))
        senses = np.bincount(region.rows.sense, minlength=len(Sense))
        curved = sum(int(group.in_force.sum()) for group in region.curved)
        details = [
            f"unknowns: {declared} declared, {len(stage.posed.free) - declared} auxiliary",
            f"constraints: {senses[Sense.ZERO]} equalities, {senses[Sense.NONNEGATIVE]} inequalities, "
            f"{senses[Sense.CONE_HEAD]} cones, {curved} curved"
            + (", and the rows that describe the previous level's solutions" if k else ""),
            f"monotone: {stage.monotonicity.verdict}",
            *first_order.describe(problem, settings),
        ]
        if settings.schedule == "exact":
            details.append(f"plan: {strategy.describe(problem, stage.outcome.point, settings)}")
        lines += [f"  {line}" for line in details]
    if settings.schedule == "paper":
        lines.append("Plan: iterate on beta * upper + lower as published, with beta falling slowly.")
    elif len(declaration.levels) > 1:
        lines.append("Each level is solved to rounding, and the next is solved over the set of its solutions.")
    return "\n".join(lines)
