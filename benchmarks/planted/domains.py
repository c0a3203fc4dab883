"""The variable's domain, drawn together with the answer. Each function starts a plan and its lower level."""

import numpy as np

from benchmarks.planted.draws import Draws, exact_sum
from benchmarks.planted.plan import LevelPlan, ModelPlan, Style
from benchmarks.planted.terms import pythagorean


def free(draws: Draws, n: int, style: Style) -> LevelPlan:
    return LevelPlan(ModelPlan(draws, draws.integers(12, n) / 4), style)


def box(draws: Draws, n: int, style: Style) -> LevelPlan:
    level = LevelPlan(plan := ModelPlan(draws, draws.integers(12, n) / 4), style)
    prices, slacks = draws.prices_and_slacks(n)
    side = draws.among([-1, 1], n)  # which bound is the near one
    near, far = plan.u + side * slacks, plan.u - side * draws.among([0.5, 1, 3, np.inf], n)
    level.push(np.diag(side), prices, slacks == 0)
    plan.domain.lower, plan.domain.upper = np.minimum(near, far), np.maximum(near, far)
    plan.held = (prices > 0) & (plan.u == 0)
    return level


def orthant(draws: Draws, n: int, style: Style) -> LevelPlan:
    prices, slacks = draws.prices_and_slacks(n)
    level = LevelPlan(plan := ModelPlan(draws, slacks), style)
    level.push(-np.eye(n), prices, slacks == 0)
    plan.domain.lower, plan.held = np.zeros(n), prices > 0
    return level


def simplex(draws: Draws, n: int, style: Style) -> LevelPlan:
    prices, slacks = draws.prices_and_slacks(n)
    prices[0], slacks[0] = 0.0, 1.0
    level = LevelPlan(plan := ModelPlan(draws, slacks), style)
    level.push(-np.eye(n), prices, slacks == 0)
    level.push(np.ones((1, n)), draws.integers(3, 1), np.ones(1, bool), equal=True)
    plan.domain.lower, plan.held = np.zeros(n), prices > 0
    plan.domain.kind, plan.domain.size = "simplex", float(slacks.sum())
    return level


def ball(draws: Draws, n: int, style: Style) -> LevelPlan:
    level = LevelPlan(plan := ModelPlan(draws, draws.integers(12, n) / 4), style)
    (outward, radius), (price, slack) = pythagorean(draws, n), draws.prices_and_slacks(1)
    level.push(outward[None], price, slack == 0)
    if price[0]:
        plan.learn(np.eye(n), np.zeros((0, n)))
    plan.domain.kind, plan.domain.size = "ball", float(radius + slack[0])
    plan.domain.center = exact_sum(plan.u, -outward)
    return level


def l1_ball(draws: Draws, n: int, style: Style) -> LevelPlan:
    slope = draws.among([-1, -0.5, 0, 0.5, 1], n)
    slope[0] = 1.0
    level = LevelPlan(plan := ModelPlan(draws, np.trunc(slope) * draws.positive(n)), style)
    price, slack = draws.prices_and_slacks(1)
    level.push(slope[None], price, slack == 0)
    if price[0]:
        plan.learn(np.eye(n)[abs(slope) < 1], np.zeros((0, n)))
    plan.domain.kind, plan.domain.size = "l1_ball", float(abs(plan.u).sum() + slack[0])
    return level
