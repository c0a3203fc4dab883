"""One recipe for each class of solvable model."""

import numpy as np

from benchmarks.planted import domains, terms
from benchmarks.planted.draws import Draws, Redraw, exact_product, exact_sum
from benchmarks.planted.plan import LevelPlan, ModelPlan, Style

POLYHEDRA = (domains.free, domains.box, domains.orthant, domains.simplex)


def start(draws: Draws, style: Style = "objective", shapes: tuple = POLYHEDRA, rows: float = 0.5) -> LevelPlan:
    level = draws.one_of(shapes)(draws, draws.size(1 if style == "objective" else 2), style)
    if draws.chance(rows):
        level.add_rows(draws.count(1, level.n))
    if draws.chance(rows / 2) and level.n > 2:
        level.add_rows(draws.count(1, level.n // 3), equal=True)
    return level


def select(plan: ModelPlan, extra: tuple = (), style: Style = "objective") -> ModelPlan:
    """The last level: usually the nearest solution to a target, sometimes a linear choice."""
    draws = plan.draws
    if not plan.freedom():
        draws.note("one-point solution set")
    level = LevelPlan(plan, style)
    if draws.chance(0.2):
        level.add_rows(draws.count(1, min(level.n, 4)))
    if extra:
        level.add_term(draws.one_of(extra))
    if style != "objective":
        level.add_skew()
    if draws.chance(0.25):
        level.close(last=True)
    else:
        level.close_with_distance()
    return plan


def finish(level: LevelPlan) -> ModelPlan:
    level.close()
    return select(level.plan)


def linear_program(draws: Draws) -> ModelPlan:
    return finish(start(draws, rows=1.0))


def quadratic_program(draws: Draws) -> ModelPlan:
    level = start(draws, rows=0.8)
    if draws.chance(0.5):
        level.add_term(terms.square)
    else:
        rows, basis = draws.matrix(rank := draws.count(1, level.n), level.n, rank)
        form = exact_product(rows.T, rows)
        if draws.measure(form) < draws.measure(rows):  # it is within rounding of a lower rank
            raise Redraw
        level.force = exact_sum(level.force, 2 * exact_product(form, level.plan.u))
        level.plan.learn(basis, basis[:0])
        level.costs[0].append(f"quad_form(u, {level.plan.param('P', form)})")
    return finish(level)


def fit(recipes: tuple, draws: Draws) -> ModelPlan:
    plain = draws.chance(0.6)
    level = start(draws, shapes=(domains.free,), rows=0) if plain else start(draws, rows=0.3)
    recipe = draws.one_of(recipes)
    level.add_term(recipe, balanced=plain and recipe is not terms.log_sum_exp)
    return finish(level)


def rounded_fit(draws: Draws) -> ModelPlan:
    """Least squares on ordinary floating-point data, whose rank is deficient only up to rounding.

    Rounding moves the answer by about 1e-16 times the condition number, or times its square if there is a residual.
    """
    n, rng = draws.size(1), draws.rng
    rank, plan = draws.count(1, 3 * n // 4), ModelPlan(draws, rng.standard_normal(n))
    left = np.linalg.qr(rng.standard_normal((rank + draws.count(1, n), rank + 1)))[0]
    right = np.linalg.qr(rng.standard_normal((n, rank)))[0]
    matrix = draws.scale("rows", 10.0) * (left[:, 1:] * 2.0 ** -np.linspace(0, draws.spread, rank)) @ right.T
    draws.measure(matrix)
    residual = left[:, 0] * np.abs(matrix).max() * (draws.condition <= 1e3 and draws.chance(0.7))
    gap = f"{plan.param('A', matrix)} @ u - {plan.param('b', matrix @ plan.u + residual)}"
    plan.write([f"minimize sum_squares({gap})"])
    plan.write([f"minimize sum_squares(u - {plan.param('t', plan.u + right @ rng.standard_normal(rank))})"])
    return plan


def matrix_game(draws: Draws) -> ModelPlan:
    rows = draws.count(1, (n := draws.size(2)) - 1)
    (x, loss), (y, waste) = (_strategy(draws, size) for size in (rows, n - rows))
    core = draws.matrix(rows, n - rows, draws.count(1, n))[0]
    # Centred so that both strategies make the rival indifferent; then unplayed actions are made worse.
    core = exact_sum(core.ravel(), -np.repeat(exact_product(core, y), n - rows)).reshape(core.shape)
    shift = draws.integers(3, 1)[0] - exact_product(core.T, x) - waste
    payoff = exact_sum(core.ravel(), np.tile(shift, rows), np.repeat(loss, n - rows)).reshape(core.shape)
    draws.measure(payoff)
    plan = ModelPlan(draws, np.append(x, y))
    plan.domain.lower = np.zeros(n)
    each, mine = np.eye(n), np.arange(n) < rows
    rival = np.block([[np.zeros((rows, rows)), -payoff], [payoff.T, np.zeros((n - rows, n - rows))]])
    prices = np.append(loss, waste)
    tied = (plan.u == 0) & (prices == 0)
    plan.learn(np.vstack([mine, ~mine, each[prices > 0], rival[plan.u > 0]]), np.vstack([-each[tied], rival[tied]]))
    value = f"{draws.scale('levels', 10.0):.0e} * u[:{rows}] @ {plan.param('M', payoff)} @ u[{rows}:]"
    if rows == n - rows and plan.unit == 1 and not draws.spelling.changes:  # the usual way to write it
        plan.header = [f"var x[2, {rows}] in simplex", f"let u = reshape(x, {n})"]
        plan.write([f"saddle min x[0, :] max x[1, :]: {value}"])
        return select(plan)
    sums = [line for part in (f":{rows}", f"{rows}:") for line in plan.constraint(f"sum(u[{part}])", "==", "1")]
    plan.write([f"saddle min x[:{rows}] max x[{rows}:]: {value}", *sums])
    return select(plan)


def _strategy(draws: Draws, size: int) -> tuple[np.ndarray, np.ndarray]:
    """A mixed strategy, and how much worse each action is."""
    shares = draws.shares(size)
    return shares, (shares == 0) * draws.gaps(size) * (draws.among([0, 1], size) if draws.degenerate else 1)


def complementarity(draws: Draws) -> ModelPlan:
    level = start(draws, "operator", (domains.orthant, domains.orthant, domains.box), rows=0.1)
    level.add_skew()
    if draws.chance(0.7):
        level.add_term(terms.square)
    return finish(level)


def _game(draws: Draws, recipes: tuple, style: Style = "players") -> LevelPlan:
    level = start(draws, style, (domains.free, domains.box, domains.orthant), rows=0.7)
    level.add_skew()
    for _ in range(draws.count(1, 2)):
        level.add_term(draws.one_of(recipes), rank=draws.count(1, level.n // 4))
    return level


def nash_game(draws: Draws) -> ModelPlan:
    return finish(_game(draws, (terms.square,), "saddle" if draws.chance(0.2) else "players"))


def nonlinear_game(draws: Draws) -> ModelPlan:
    if draws.chance(0.3):
        return finish(_game(draws, (terms.exponential, terms.quartic), "operator"))
    return finish(_game(draws, terms.SMOOTH))


def game_with_kinks(draws: Draws) -> ModelPlan:
    return finish(_game(draws, (terms.square, terms.absolute, terms.hinge, terms.largest)))


def oligopoly(draws: Draws) -> ModelPlan:
    """Cournot firms with several plants. Demand is linear or has a constant elasticity above one, and costs are
    convex, so the firms' totals are unique."""
    firms, plants = draws.count(1, 6), draws.count(1, 3)
    extra, output = (pair.reshape(firms, plants) for pair in draws.prices_and_slacks(firms * plants))
    extra[:, 0], output[:, 0] = 0.0, 1 + draws.positive(firms)
    totals, supply = output.sum(axis=1), float(output.sum())
    if draws.chance(0.3):
        price, slope = f"(20 - 0.5 * (sum(u) - {supply!r}))", -0.5
    else:
        exponent = float(draws.among([0.25, 0.5, 0.75], 1)[0])
        price, slope = f"20 * ({supply!r} / sum(u))^{exponent}", -20 * exponent / supply
    plan = ModelPlan(draws, output.ravel())
    plan.domain.lower, plan.domain.needs_bounds = np.zeros(firms * plants), True
    each = np.eye(firms * plants)
    plan.learn(np.repeat(np.eye(firms), plants, axis=1), -each[(extra + output).ravel() == 0])
    plan.learn(each[extra.ravel() > 0], each[:0])
    steepness = 2.0 ** -int(np.log2(totals.max()) - 1)
    cost = plan.param("c", (20 + (slope - steepness) * totals)[:, None] + extra)
    mine = f"{plants} * i:{plants} * i + {plants}"
    profit = f"({price} - {cost}[i, :]) @ u[{mine}] - {steepness / 2} * sum(u[{mine}])^2"
    goal = f"maximize {draws.scale('levels', 10.0):.0e} * ({profit})"
    plan.write([f"for i in range({firms}) {{ player firm[i] controls x[{mine}] {{ {goal} }} }}"])
    return select(plan)


def game_above(draws: Draws) -> ModelPlan:
    level = _game(draws, (terms.square,)) if draws.chance(0.7) else start(draws, "saddle", rows=0.8)
    level.close()
    return select(level.plan, style=draws.one_of(("players", "players", "saddle", "operator")))


def most_entropy(draws: Draws) -> ModelPlan:
    draws.degenerate = False  # an entry that could leave zero would
    level = start(draws, "saddle" if draws.chance(0.3) else "objective", (domains.orthant, domains.simplex), rows=0.4)
    if level.style == "saddle":
        level.add_skew()
    elif draws.chance(0.7):
        level.add_term(draws.one_of((terms.square, terms.quartic)))
    level.close()
    upper = LevelPlan(level.plan)
    upper.add_entropy()
    upper.close(last=True)
    return level.plan


def nonsmooth_lower(draws: Draws) -> ModelPlan:
    level = start(draws, rows=0.3)
    level.add_term(draws.one_of(terms.KINKED))
    if draws.chance(0.4):
        level.add_term(draws.one_of((terms.square, *terms.KINKED)))
    return finish(level)


def nonsmooth_upper(draws: Draws) -> ModelPlan:
    level = start(draws, rows=0.3)
    level.add_term(terms.square)
    level.close()
    return select(level.plan, terms.KINKED)


def convex_sets(draws: Draws) -> ModelPlan:
    recipes, place = (terms.square, terms.length, terms.absolute, terms.largest), draws.pick("domain", "lower", "upper")
    level = start(draws, shapes=(domains.ball, domains.l1_ball) if place == "domain" else POLYHEDRA, rows=0.2)
    if place == "lower":
        level.add_convex_constraint(draws.one_of(recipes))
    if draws.chance(0.5):
        level.add_term(terms.square)
    if place != "upper":
        return finish(level)
    level.close()
    upper = LevelPlan(level.plan)
    upper.add_convex_constraint(draws.one_of(recipes))
    upper.close_with_distance()
    return level.plan


def many_levels(draws: Draws) -> ModelPlan:
    level = start(draws, rows=0.4)
    for depth in range(2 + draws.chance(0.3)):
        if depth:
            level = LevelPlan(level.plan, "players" if level.n > 1 and draws.chance(0.2) else "objective")
        if level.style != "objective":
            level.add_skew()
        if draws.chance(0.8):
            recipe = draws.one_of((terms.square, terms.square, terms.absolute, terms.logistic, terms.huber))
            level.add_term(recipe, rank=draws.count(1, level.n // 4))
        level.close()
    return select(level.plan)


def price_selection(draws: Draws) -> ModelPlan:
    """More constraints are tight than the prices need, so the prices are not unique."""
    level = domains.free(draws, min(draws.size(1), 100), "objective")
    plan, level.factor = level.plan, 1.0
    rank = draws.count(1, level.n)
    rows = draws.matrix(rank + draws.count(1, rank + 2), level.n, rank)[0]
    prices = draws.gaps(len(rows)) * (draws.rng.random(len(rows)) < 0.6)
    slacks = draws.gaps(len(rows)) * (prices == 0) * (draws.rng.random(len(rows)) < 0.4)
    level.push(rows, prices, slacks == 0)
    side = exact_sum(exact_product(rows, plan.u), slacks)
    level.shared.append(f"subject to cap: {plan.param('G', rows)} @ u <= {plan.param('h', side)}")
    if draws.chance(0.4):
        level.add_term(terms.square)
    level.close()
    target = prices + rows @ draws.integers(2, level.n) / 4 - (prices == 0) * draws.among([0, 1, 2], len(rows))
    upper = LevelPlan(plan)
    upper.costs[0].append(f"sum_squares(dual(cap) - {plan.param('t', target)})")
    upper.close_with_distance()
    plan.duals["cap"] = prices
    return plan


def curved_below(recipes: tuple, draws: Draws) -> ModelPlan:
    """The lower level leaves a curved constraint slack for some of its solutions, and the upper level presses on it."""
    level = start(draws, shapes=(domains.free, *POLYHEDRA), rows=0.25)
    level.add_convex_constraint(draws.one_of(recipes), priced_later=draws.chance(0.8))
    if draws.chance(0.4):
        level.costs[0].append(f"pos(sum(u) - {float(level.plan.u.sum() + draws.count(1, 9))!r})")
    if draws.chance(0.3):
        level.add_term(draws.one_of((terms.square, terms.absolute)), rank=1)
    level.close()
    upper = LevelPlan(level.plan)
    if draws.chance(0.6):
        upper.close(last=True)
    else:
        upper.close_with_distance()
    return level.plan


def pole_in_a_cost(draws: Draws) -> ModelPlan:
    level = start(draws, rows=0.3)
    if in_lower := draws.chance(0.6):
        level.add_term(draws.one_of(terms.POLES))
    level.close()
    return select(level.plan, () if in_lower else terms.POLES)


def pinned_at_zero(draws: Draws) -> tuple[ModelPlan, np.ndarray]:
    """A lower level that keeps some entries of a nonnegative answer from being positive, and their positions."""
    n = draws.size(3)
    zeros = np.sort(draws.rng.permutation(n)[: draws.count(1, n - 2)])
    level = LevelPlan(plan := ModelPlan(draws, draws.positive(n)))
    plan.u[zeros], way = 0.0, draws.pick("norm1", "norm_inf", "norm2", "sum_squares", "pos", "rows", "bounds", "mixed")
    rows, entries, crowded = np.eye(n)[zeros], f"u[{zeros.tolist()}]", draws.chance(0.3)
    if way in ("rows", "bounds"):
        level.push(-rows, draws.positive(len(zeros)), np.ones(len(zeros), bool))
        if way == "rows":
            level.shared += plan.constraint(entries, ">=", "0")
        else:
            plan.domain.lower = np.zeros(n)
    elif way == "mixed":
        mixer = np.triu(draws.integers(2, len(zeros), len(zeros)), 1) + np.eye(len(zeros))
        draws.measure(mixer)
        level.costs[0].append(f"sum_squares({plan.param('A', mixer)} @ {entries})")
    else:
        gap = f"{entries} - abs({plan.param('b', np.zeros(len(zeros)), not crowded)})"
        level.costs[0].append(f"sum(pos({gap}))" if way == "pos" else f"{way}({gap})")
    if draws.chance(0.8):
        level.push(np.ones((1, n)), np.zeros(1), np.ones(1, bool), equal=True)
        level.shared += plan.constraint("sum(u)", "==", repr(float(plan.u.sum())))
    if crowded:
        level.add_rows(draws.count(1, n // 2))
    level.close()
    return plan, zeros


def edge_of_a_domain(draws: Draws) -> ModelPlan:
    """The upper level's function ends where the lower level holds its argument."""
    plan = pinned_at_zero(draws)[0]
    upper, positive = LevelPlan(plan), np.where(plan.u > 0, plan.u, 1.0)
    if draws.chance(0.6):
        upper.add_entropy()
    else:
        text, slope = draws.one_of([("-sum(sqrt(u))", -0.5 / positive**0.5), ("sum(u^1.5)", 1.5 * plan.u**0.5)])
        upper.costs[0].append(text)
        upper.force, upper.strict = upper.force + slope, True
    upper.close(last=True)
    return plan


def unplanted(draws: Draws) -> ModelPlan:
    """The nearest solution to a random target. It is unique but unknown, so two spellings are compared."""
    level = start(draws, shapes=(*POLYHEDRA, domains.ball, domains.l1_ball), rows=0.4)
    if draws.chance(0.5):
        level.add_convex_constraint(draws.one_of((*terms.CURVED, *terms.POLES)), priced_later=True)
    if draws.chance(0.6):
        level.add_term(draws.one_of((*terms.SMOOTH, *terms.KINKED)), rank=draws.count(1, level.n // 3))
    level.close()
    plan = level.plan
    target = plan.param("t", plan.u + 3 * draws.rng.standard_normal(level.n))
    plan.write([f"minimize {draws.spelling.factor():.0e} * sum_squares(u - {target})"])
    plan.known = False
    return plan
