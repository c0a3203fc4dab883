"""Levels whose solution lies just where a slope, a curvature or the whole point vanishes."""

import numpy as np
import pytest

from tests.selection_models import KNOWN_FAULT, assert_optimal, model_of

TWO_LOSSES = "sum(huber([3, 10] - x, 1))"  # least on 4 <= x <= 9

# Each case: the variables, the lower level, the upper level, and the answer for x.
CASES = {
    "a flat piece of a maximum": ("x", "minimize maximum(x - 1, pos(x - 4)^2)", "minimize (x - 6)^2", 1),
    "a flat piece under huber": ("x", "minimize maximum(x - 1, huber(pos(x - 4), 1))", "minimize (x - 6)^2", 1),
    "an infinitely curved piece": (
        "x[2] var t",
        "minimize t subject to sum_squares(x) - 2 <= t subject to pos(sum(x) - 8)^1.5 <= t",
        "minimize sum_squares(x - 6)",
        [1, 1],
    ),
    "straight pieces in a constraint": ("x var t", f"minimize t subject to {TWO_LOSSES} <= t", "maximize x", 9),
    "their other end": ("x var t", f"minimize t subject to {TWO_LOSSES} <= t", "minimize x", 4),
    "straight pieces in an exponential": ("x", f"minimize exp(0.1 * {TWO_LOSSES})", "maximize x", 9),
    "straight pieces in a constraint without a price": (
        "x var t",
        f"minimize t^2 subject to {TWO_LOSSES} <= 20 + t",
        "maximize x",
        12,
    ),
    "a cubed hinge": ("x[2]", "minimize pos(sum(x) - 2)^3", "minimize sum_squares(x - [3, 1])", [2, 0]),
    "a curved constraint on fixed entries": (
        "x[2] in l1_ball(3)",
        "minimize maximum(pos([1, 2] @ x)^3, (x[1] + 3)^2) - log(3 - x[1])",
        "minimize sum_squares(x - [2, 1])",
        [0, -3],
    ),
    "a cone of solutions": ("x[3]", "minimize norm_inf(diff(x))", "minimize sum_squares(x - [0, 1, 2])", [1, 1, 1]),
    "a plane through the middle of a ball": (
        "x[3] in ball(3)",
        "minimize abs([1, 2, 2] @ x)",
        "minimize sum_squares(x - [2, 3, 4])",
        np.array([2, -5, 4]) / 9,
    ),
    "an idle entry in a huge box": (
        "x[3] in box(0, 1e12)",
        "minimize x[0] + x[1] subject to x[0] + x[1] >= 1",
        "minimize sum_squares(x - [1, 0.5, 2])",
        [0.75, 0.25, 2],
    ),
    "a root of zero at the start": (
        "x[2]",
        "minimize sum(x^4)^(1/4) subject to x[0] + 8 * x[1] == 17",
        "minimize x[0]",
        [1, 2],
    ),
    "a cold softmax": (
        "x[4] in simplex",
        "minimize [0, 0, 1, 2] @ x - 0.03 * sum(entr(x))",
        "maximize x[3]",
        [0.5, 0.5, 0, 0],
    ),
    "a prior with a zero": (
        "x[3] in simplex",
        "minimize sum(rel_entr(x, [0.5, 0.5, 0]))",
        "maximize x[2]",
        [0.5, 0.5, 0],
    ),
    "rows of unlike sizes in one sum": (
        "x[2]",
        "minimize sum_squares([1e8, 1e-8] * x - [1e8, 2e-8])",
        "minimize sum_squares(x)",
        [1, 2],
    ),
}


@pytest.mark.parametrize("name", CASES)
def test_the_selected_solution(name):
    variables, lower, upper, expected = CASES[name]
    assert_optimal(model_of(f"var {variables}\nlower {{ {lower} }}\nupper {{ {upper} }}").solve(), x=expected)


def test_an_edge_beside_a_term_that_is_only_sampled_gives_the_right_end():
    text = f"var x\nvar y\nvar k >= 1\nlower {{ minimize {TWO_LOSSES} + y^2 / k + k }}\nupper {{ maximize x }}"
    assert_optimal(model_of(text).solve(), x=9, y=0, k=1)


def test_a_column_that_is_taken_for_rounding_is_named():
    text = "var x[2]\nlower { minimize sum_squares([[1, 1e-17], [2, -1e-17]] @ x - 1) }\nupper { minimize x @ x }"
    result = model_of(text).solve()
    assert_optimal(result, x=[0.6, 0])
    assert any("x[1]" in warning and "count as zero" in warning for warning in result.warnings)


@KNOWN_FAULT
def test_a_plateau_between_rising_slopes_has_its_minimum_in_the_middle():
    text = "var x\nlower { minimize logistic(x - 100) + logistic(100 - x) + logistic(x + 60) + logistic(-x - 60) }"
    assert_optimal(model_of(text).solve(), x=20)


def test_entropic_transport_with_entries_down_to_1e_50():
    places = np.linspace(0, 1, 30)
    cost, supply, demand = (places[:, None] - places) ** 2, np.full(30, 1 / 30), (1 + places) / (1 + places).sum()
    plan = np.exp(-cost / 0.01)
    for _ in range(5000):  # Sinkhorn's scaling
        plan *= (supply / plan.sum(axis=1))[:, None]
        plan *= demand / plan.sum(axis=0)
    text = """param C param a param b
        var P[30, 30] >= 0
        lower { minimize sum(C * P) - 0.01 * sum(entr(P))
                subject to sum(P, axis=1) == a
                subject to sum(P, axis=0) == b }"""
    assert_optimal(model_of(text, C=cost, a=supply, b=demand).solve(), P=plan)


def test_twin_actuators_over_a_horizon_in_which_the_state_dies_away():
    """The lower level fixes each step's total, which the upper level splits four to one."""
    text = """var x[601, 2]
        var u[600, 2]
        lower { minimize sum_squares(x) + 0.1 * sum_squares(sum(u, axis=1))
                subject to x[0] == [2, 0]
                subject to x[1:] == x[:-1] @ [[1, 0], [0.1, 1]] + u @ [[0.005, 0.1], [0.005, 0.1]] }
        upper { minimize sum_squares(u[:, 0]) + 4 * sum_squares(u[:, 1]) }"""
    dynamics, push, value = np.array([[1, 0.1], [0, 1]]), np.array([0.005, 0.1]), np.eye(2)
    gains, state, totals = [], np.array([2.0, 0.0]), []
    for _ in range(600):  # Riccati's recursion
        gains.append(push @ value @ dynamics / (0.1 + push @ value @ push))
        value = np.eye(2) + dynamics.T @ value @ (dynamics - np.outer(push, gains[-1]))
    for gain in reversed(gains):
        totals.append(-gain @ state)
        state = dynamics @ state + push * totals[-1]
    assert_optimal(model_of(text).solve(), u=np.outer(totals, [0.8, 0.2]))


def test_a_solve_that_is_stopped_at_once_keeps_its_start():
    result = model_of("var x[2]\nlower { minimize sum_squares(x - 9) }").solve(start={"x": [9, 8]}, time_limit=0)
    assert result.status == "inaccurate" and list(result["x"]) == [9, 8]


@pytest.mark.parametrize("seed", range(6))
def test_a_fair_game_with_a_strategy_that_never_pays(seed):
    left, right = np.random.default_rng(seed).integers(-1, 2, (2, 16, 4))
    right[0] = 0
    for factor in (left, right):  # so that even play is unbeatable, and no mixture has a smaller norm
        factor[-1] -= factor.sum(axis=0)
    text = f"""var x[16] in simplex
        var y[16] in simplex
        lower {{ saddle min x max y: x @ {(left @ right.T).tolist()} @ y }}
        upper {{ minimize sum_squares(x) + sum_squares(y) }}"""
    assert_optimal(model_of(text).solve(), x=np.full(16, 1 / 16), y=np.full(16, 1 / 16))


@pytest.mark.parametrize(
    ("root", "costs", "row", "upper"),
    [
        ([[1, -2, 1, 0]], [1, 0, 0, 2], [0, -2, 0, -1], "sum(x)"),
        ([[2, -2, -2], [0, 0, 1]], [0, 0, 0], [1, 1, -2], "sum(x)"),
        ([[2, -2, -1, -1, 0]], [0, 0, 0, 1, 0], [-2, 2, -1, -1, -2], "sum_squares(x)"),
    ],
)
def test_the_origin_is_selected_from_among_larger_solutions(root, costs, row, upper):
    text = f"""var x[{len(row)}] >= 0
        lower {{ minimize x @ ({(np.transpose(root) @ root).tolist()} @ x + {costs})
                 subject to {row} @ x >= -1 }}
        upper {{ minimize {upper} }}"""
    assert_optimal(model_of(text).solve(), x=np.zeros(len(row)))
