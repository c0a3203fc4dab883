"""Models with no answer, each a small change from one that has."""

import numpy as np

from benchmarks.planted import domains, terms
from benchmarks.planted.draws import Draws, Redraw, exact_product
from benchmarks.planted.families import pinned_at_zero, start
from benchmarks.planted.plan import LevelPlan, ModelPlan
from hvimodel.arrays import Floats


def infeasible(draws: Draws) -> ModelPlan:
    """A constraint asks to go beyond a row that the lower level's constraints, or its solutions, are known to obey."""
    level = start(draws, "players" if draws.chance(0.25) else "objective", rows=0.5)
    plan, in_lower = level.plan, draws.chance(0.5)
    level.add_rows(draws.count(1, level.n), all_priced=True)
    if in_lower:
        normal = exact_product(level.priced[-1:].T, draws.positive(1)) + exact_product(
            level.priced[:-1].T, draws.among([0, 1], len(level.priced) - 1)
        )
        level.force = level.force + draws.integers(1, level.n)  # often unbounded too, but for the conflict
    if draws.chance(0.5):
        level.add_term(draws.one_of((terms.square, terms.logistic, terms.absolute)))
    if level.style == "players":
        level.add_skew()
    if not in_lower:
        level.close()
        normal, level = plan.lean(), LevelPlan(plan)
    return _go_beyond(level, normal)


def infeasible_curved(draws: Draws) -> ModelPlan:
    """A constraint asks to go beyond a curved one's tangent."""
    level = start(draws, rows=0.25)
    normal = level.add_convex_constraint(draws.one_of((*terms.CURVED, *terms.POLES)), priced_later=True)
    if draws.chance(0.5):
        level.close()
        level = LevelPlan(level.plan)
    return _go_beyond(level, normal)


def forced_onto_a_pole(draws: Draws) -> ModelPlan:
    """The lower level holds an entry at zero or below, where an upper constraint is not finite."""
    plan, zeros = pinned_at_zero(draws)
    upper, pair = LevelPlan(plan), [int(zeros[0]), int(plan.u.argmax())]
    text = draws.pick("-sum(log({}))", "sum(({})^-0.5)").format(f"u[{pair}]")
    upper.shared += plan.constraint(text, "<=", str(draws.count(2, 9)))
    upper.close_with_distance()
    plan.status = "infeasible"
    return plan


def _go_beyond(level: LevelPlan, normal: Floats) -> ModelPlan:
    plan, gap = level.plan, level.draws.gaps(1)[0]
    if gap < 1e-5 * np.abs(normal).sum():  # within the tolerance of feasible
        raise Redraw
    level.shared += plan.constraint(f"{plan.param('g', normal)} @ u", ">=", repr(float(normal @ plan.u + gap)))
    plan.status = "infeasible"
    level.draws.note("at the upper level" if plan.levels else "at the lower level")
    if not plan.levels:
        level.close()
        level = LevelPlan(plan)
    level.close_with_distance()
    return plan


def along_a_ray(draws: Draws, curved: bool = False, capped: bool = False) -> ModelPlan:
    """All else depends on `x - ray * y` alone, and one level is paid for `y`: unbounded, unless `y` has a far cap."""
    level = start(draws, shapes=(domains.free,), rows=0.8)
    plan, in_lower = level.plan, draws.chance(0.5)
    plan.ray, cap = draws.integers(2, level.n), 10.0 ** draws.count(2, 7)
    plan.others["y"] = (">= 0" * draws.chance(0.5), cap)
    if curved:
        level.add_convex_constraint(draws.one_of((*terms.CURVED, terms.logarithms, terms.roots)))
    if draws.chance(0.7):
        level.add_term(draws.one_of((terms.square, terms.logistic, terms.huber, terms.absolute, terms.length)))
    reward = f"-{float(draws.gaps(1)[0])!r} * {draws.pick('y', 'log(y)', 'sqrt(y)') if curved else 'y'}"
    if capped:
        level.shared += plan.constraint("y", "<=", repr(cap))
    if in_lower:
        level.costs[0].append(reward)
    level.close()
    upper = LevelPlan(plan)
    upper.costs[0].append("y^2" if in_lower else reward)
    upper.close_with_distance()
    plan.status = "optimal" if capped else "unbounded"
    draws.note("at the lower level" if in_lower else "at the upper level")
    return plan
