"""Recipes for allowances, rankings and the further functions."""

import numpy as np

from benchmarks.planted import terms
from benchmarks.planted.draws import Draws, Redraw, exact_product, exact_sum
from benchmarks.planted.families import finish, select, start
from benchmarks.planted.plan import LevelPlan, ModelPlan


def further_functions(draws: Draws) -> ModelPlan:
    level, recipe, place = start(draws, rows=0.3), draws.one_of(terms.FURTHER), draws.pick("cost", "bound", "above")
    if place == "above":
        level.close()
        return select(level.plan, (recipe,))
    if place == "cost":
        level.add_term(recipe)
    else:
        level.add_convex_constraint(recipe, priced_later=draws.chance(0.5))
    return finish(level)


def within(draws: Draws) -> ModelPlan:
    """The lower level is built around one point, and the upper level around another, which uses up the allowance."""
    n = draws.size(1)
    best, step = draws.integers(12, n) / 4, draws.integers(4, n) / 4
    rows = draws.matrix(draws.count(1, n + 1), n)[0]
    rows *= np.where(rows @ step > 0, -1, 1)[:, None]  # so that the step stays feasible
    prices, slacks = draws.prices_and_slacks(len(rows))
    side, costs = exact_sum(exact_product(rows, best), slacks), -exact_product(rows.T, prices)
    plan = ModelPlan(draws, best + step)
    text, slope, excess = f"{plan.param('c', costs)} @ u", costs, float(exact_product(costs[None], step)[0])
    if draws.chance(0.6):
        matrix = draws.matrix(draws.count(1, n), n)[0]
        r, gap = exact_product(matrix, step), f"{plan.param('A', matrix)} @ u - {plan.param('b', matrix @ best)}"
        term, value, pull = draws.one_of([("sum_squares", r @ r, 2 * r), ("norm1", abs(r).sum(), np.sign(r))])
        text, slope, excess = f"{text} + {term}({gap})", slope + matrix.T @ pull, excess + float(value)
    if excess <= 0:
        raise Redraw
    # An error in the optimum moves the edge of the wider set by that error over this slope.
    draws.note("allowance", float((1 + abs(costs) @ abs(best) + abs(costs).sum()) / np.abs(slope).max()))
    binds, factor, optimum = draws.chance(0.85), draws.spelling.factor(), float(costs @ best)
    allowance = f"{factor * excess * (2 - binds)!r}"
    if draws.chance(0.4):  # a constant makes the optimum what the percentage needs
        percent = draws.one_of([1, 2, 5, 50])
        allowance, size = f"{percent}%", 100 / percent * excess * (2 - binds)
        text += f" + {draws.one_of([-1, 1]) * size - optimum!r}"
    goal = draws.pick("minimize {:.0e} * ({})", "maximize -{:.0e} * ({})").format(factor, text)
    plan.write([goal, *plan.constraint(f"{plan.param('G', rows)} @ u", "<=", plan.param("h", side))], allowance)
    upper, tight = LevelPlan(plan), (slacks == 0) & (rows @ step == 0)
    upper.push(rows, draws.positive(len(rows)) * tight * draws.among([0, 1], len(rows)), tight)
    upper.force = upper.force + binds * draws.positive(1) * slope
    upper.close_with_distance()
    return plan


def within_a_gap(draws: Draws) -> ModelPlan:
    """A matrix game. The gap at the answer is what each side's best reply gains, and those replies give its slope."""
    rows = draws.count(1, (n := min(draws.size(3), 60)) - 1)
    x, y, payoff = draws.shares(rows), draws.shares(n - rows), draws.integers(4, rows, n - rows)
    gains, losses = x @ payoff, payoff @ y
    if (gap := float(gains.max() - losses.min())) <= 0:
        raise Redraw
    plan, mine, factor = ModelPlan(draws, np.append(x, y)), np.arange(n) < rows, draws.spelling.factor()
    plan.domain.lower = np.zeros(n)
    value = f"{factor:.0e} * u[:{rows}] @ {plan.param('M', payoff)} @ u[{rows}:]"
    sums = [line for part in (f":{rows}", f"{rows}:") for line in plan.constraint(f"sum(u[{part}])", "==", "1")]
    plan.write([f"saddle min x[:{rows}] max x[{rows}:]: {value}", *sums], repr(factor * gap))
    slope = np.append(payoff[:, gains.argmax()], -payoff[losses.argmin()])
    plan.learn(np.vstack([mine, ~mine]), np.vstack([slope, -np.eye(n)[plan.u == 0]]))
    LevelPlan(plan).close_with_distance()
    return plan


def leximin(draws: Draws) -> ModelPlan:
    """In each tier of equal entries, positive weights on the slopes cancel a normal to what the earlier tiers left."""
    level = start(draws, rows=0.5)
    plan, rows, values = level.plan, [], []
    if draws.chance(0.4):
        level.close()
        level = LevelPlan(plan)
    height = float(draws.count(-4, 4))
    for depth in range(draws.count(1, min(level.n, 4))):
        force = plan.lean() if depth else level.force
        tier = draws.integers(2, draws.count(1, 3), level.n)
        tier[0] = exact_sum(force, -exact_product(tier[1:].T, draws.positive(len(tier) - 1)))
        plan.learn(tier, tier[:0])
        rows.append(tier)
        values += [height] * len(tier)
        height += draws.gaps(1)[0]
    matrix = np.vstack(rows)
    draws.measure(matrix)
    offsets, order = exact_sum(np.array(values), -exact_product(matrix, plan.u)), draws.rng.permutation(len(values))
    vector = f"{level.factor:.0e} * ({plan.param('V', matrix[order])} @ u + {plan.param('v', offsets[order])})"
    plan.write([draws.pick("maximize leximin({})", "minimize leximax(-{})").format(vector), *level.shared])
    return select(plan)
