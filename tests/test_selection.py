"""Selected solutions, multipliers and regrets against closed forms."""

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.optimize import linprog

from tests.selection_models import assert_optimal, marked, model_of

LOGS = np.log([0.2, 0.3, 0.5])

# Each case: variables, the lower level, the upper levels, and the answer for x.
CASES = {
    "quartic valley": ("x[3]", "minimize x[0]^4 + (x[1] - x[2])^4", ["minimize sum_squares(x - [1, 2, 4])"], [0, 3, 3]),
    "softmax up to a shift": (
        "x[3]",
        "minimize log_sum_exp(x) - [0.2, 0.3, 0.5] @ x",
        ["minimize sum_squares(x)"],
        LOGS - LOGS.mean(),
    ),
    "ray of a perspective": (
        "x[2] in box([-inf, 0.1], [inf, 5])",
        "minimize x[0]^2 / x[1] - 2 * x[0] + x[1]",
        ["minimize sum_squares(x - [3, 1])"],
        [2, 2],
    ),
    "barrier far from the origin": ("x[2]", "maximize log(1 - sum_squares(x - 3)) + x[0]", [], [2 + 2**0.5, 3]),
    "convex only on the solutions": (
        "x[2]",
        "minimize (x[1] - 2)^2",
        ["minimize x[0] * x[1] + x[0]^2 - x[1]^2"],
        [-1, 2],
    ),
    "segment between two points": (
        "x[3]",
        "minimize norm2(x - [1, 2, 3]) + norm2(x - [3, 2, 1])",
        ["minimize sum_squares(x)"],
        [2, 2, 2],
    ),
    "squared hinges": (
        "x[2]",
        "minimize sum(pos(x - 1)^2) + sum(pos(-x)^2)",
        ["minimize sum_squares(x - [3, 0.5])"],
        [1, 0.5],
    ),
    "tip of an ellipse": (
        "x[2]",
        "minimize x[0] subject to quad_form(x, [[2, 1], [1, 2]]) <= 1",
        ["minimize x[1]"],
        np.array([-2, 1]) / 6**0.5,
    ),
    "tip of a ball": ("x[2] in ball(1)", "maximize x[0]", ["maximize x[1]"], [1, 0]),
    "edge of an l1 ball": (
        "x[3] in l1_ball(1)",
        "maximize x[0] + x[1]",
        ["minimize sum_squares(x - [0.5, 0, 1])"],
        [0.75, 0.25, 0],
    ),
    "relative entropy": (
        "x[3] >= 0",
        "minimize sum(rel_entr(x, [1, 2, 3])) subject to sum(x) == 1",
        [],
        np.array([1, 2, 3]) / 6,
    ),
    "diagonal of a divergence": (
        "x[2] var y[2] >= 0",
        "minimize sum(rel_entr(x, y)) - sum(x) + sum(y) subject to sum(y) == 2",
        ["minimize sum_squares(x - [3, 0.5])"],
        [2, 0],
    ),
    "pole behind a constraint": ("x", "minimize 1 / x + x subject to x >= 0", [], 1),
    "left of a pole": ("x <= -0.1", "minimize -4 / x - x", [], -2),
    "larger of two parabolas": (
        "x[2]",
        "minimize maximum(x[0]^2, (x[0] - 2)^2)",
        ["minimize abs(x[1] - x[0])"],
        [1, 1],
    ),
    "geometric mean": ("x[2] >= 0", "maximize sqrt(x[0] * x[1]) subject to sum(x) <= 2", [], [1, 1]),
    "norms along an axis": (
        "x[2]",
        "minimize norm2(x) subject to sum(norm2(reshape(x, 2, 1) - [[1], [2]], axis=1)) <= 1",
        [],
        [1, 1],
    ),
    "nothing left to choose": (
        "x[2]",
        "saddle min x[0] max x[1]: x[0] * x[1]",
        ["minimize (x[0] - 1)^2", "minimize x[1]"],
        [0, 0],
    ),
    "faint slope beside a steep wall": (
        "x[3] in box(0, 1)",
        "minimize 1e-9 * x[0] + 1e6 * (x[1] - 0.5)^2",
        ["maximize sum(x)"],
        [0, 0.5, 1],
    ),
    "implicit domain": ("x", "minimize x^1.5 + x", [], 0),
    "convex on its bounds": ("x >= 0", "minimize x^3 - 3 * x", [], 1),
    "huber of a norm": ("x[2]", "minimize huber(norm2(x - [3, 4]), 1) + 0.1 * norm2(x)", [], [2.97, 3.96]),
    "straight piece of huber": ("x", "minimize huber(x, 1) - 2 * x", ["minimize (x + 3)^2"], 1),
    "nearly saturated": ("x", "minimize logistic(x) - 0.999999 * x", [], np.log(999999)),
    "far away": ("x >= 0", "maximize log(x) - 1e-14 * x", [], 1e14),
    "faint pull to a bound": ("x in box(0, 100)", "minimize logistic(-x)", ["minimize x"], 100),
    "curved constraint left to the upper level": (
        "x[2]",
        "minimize x[0]^2 subject to x[1] >= exp(x[0])",
        ["minimize x[1]"],
        [0, 1],
    ),
    "three levels of kinks": (
        "x[2]",
        "minimize max(x) - min(x)",
        ["minimize norm1(x - [1, 3])", "maximize x[0]"],
        [3, 3],
    ),
    "term that all players share": (
        "x[2]",
        "for i in range(2) { player p[i] controls x[i] { minimize (sum(x) - 1)^2 + x[1 - i] } }",
        ["minimize sum_squares(x - [2, 0])"],
        [1.5, -0.5],
    ),
    "price fixed by an equality": (
        "p var x[2] >= 0",
        "for i in range(2) { player f[i] controls x[i] { maximize p * x[i] - x[i]^2 } } subject to p == 10 - sum(x)",
        [],
        [2.5, 2.5],
    ),
    "contest that one player leaves": (
        "x[3] >= 0",
        "for i in range(3) { player p[i] controls x[i] { maximize [10, 8, 1][i] * x[i] / sum(x) - x[i] } }",
        [],
        [200 / 81, 160 / 81, 0],
    ),
    "singular value that is rounding": (
        "x[2]",
        "minimize sum_squares([[1, 1], [1, 1 + 1e-14]] @ x - 2)",
        ["minimize sum_squares(x - [3, 0])"],
        [2.5, -0.5],
    ),
    "singular value that is not": (
        "x[2]",
        "minimize sum_squares([[1, 1], [1, 1.0001]] @ x - 2)",
        ["minimize sum_squares(x - [3, 5])"],
        [2, 0],
    ),
    "large cost on an unused entry": ("x[3] in simplex", "minimize [1e12, 1, 2] @ x", ["maximize x[2]"], [0, 1, 0]),
    "flat to fourth order": ("x[2]", "minimize sum_squares(x)^2", ["minimize sum_squares(x - [1, 0])"], [0, 0]),
    "flat at a bound": ("x[3] in simplex", "operator x: [1, 1 + x[1]^4, 2]", ["maximize x[1]"], [1, 0, 0]),
    "cubed hinge": ("x[2]", "minimize sum(pos(x - 1)^3)", ["maximize sum(x)"], [1, 1]),
    "singular value just above the convention": (
        "x[2]",
        "minimize sum_squares([[1, 1], [1, 1 + 1e-7]] @ x - 2)",
        ["minimize sum_squares(x - [3, 5])"],
        [2, 0],
    ),
    "one feasible point": ("x[2]", "minimize x[1] subject to sum_squares(x) <= 1 subject to x[0] >= 1", [], [1, 0]),
    "huge slope beside a parabola": (
        "x[2] in box(0, 1)",
        "minimize 1e19 * x[0] + (x[1] - 0.3)^2",
        ["maximize x[1]"],
        [0, 0.3],
    ),
    "huge payoff that is never played": (
        "x[2] in simplex var y[3] in simplex",
        "saddle min x max y: x @ [[2, -1, -1e19], [-1, 1, -1e19]] @ y",
        ["maximize x[0]"],
        [0.4, 0.6],
    ),
    "huge payoffs that cancel": (
        "x[2] in simplex var y[3] in simplex",
        "saddle min x max y: x @ [[2, -1, -1e19], [-1, 1, 1e19]] @ y",
        ["minimize sum_squares(y)"],
        [0.5, 0.5],
    ),
    "huge cost on an unused entry": ("x[3] in simplex", "minimize [1e19, 1, 2] @ x", [], [0, 1, 0]),
    "huge cost, then a choice": ("x[3] in simplex", "minimize [1e19, 1, 2] @ x", ["maximize x[2]"], [0, 1, 0]),
}
EXPECTED_FAILURES = {"flat to fourth order", "flat at a bound"}


def hierarchy(variables, lower, uppers):
    return model_of(f"var {variables} lower {{ {lower} }}" + "".join(f" upper {{ {upper} }}" for upper in uppers))


@pytest.mark.parametrize("name", marked(CASES, EXPECTED_FAILURES))
def test_the_selected_solution(name):
    *parts, x = CASES[name]
    assert_optimal(hierarchy(*parts).solve(), x=x)


@pytest.mark.parametrize(
    ("objective", "constraint", "dual"),
    [
        ("minimize (x - 5)^2", "x <= 3", 4),
        ("minimize (x - 5)^2", "x >= 6", 2),
        ("minimize (x - 5)^2", "x <= 6", 0),
        ("minimize (x - 5)^2", "x == 3", 4),
        ("minimize (x - 5)^2", "3 == x", 4),
        ("minimize (x - 5)^2", "x == 6", -2),
        ("minimize (x - 5)^2", "6 - x == x", -2),
        ("maximize -(x - 5)^2", "x == 3", 4),
        ("minimize (x - 5)^2", "1 <= x <= 2", 6),
        ("minimize (x - 5)^2", "6 <= x <= 7", -2),
        ("minimize (x - 5)^2", "1000 * x <= 3000", 0.004),
        ("minimize (x - 5)^2", "x^2 <= 4", 1.5),
        ("minimize (x + 5)^2", "abs(x) <= 3", 4),
        ("maximize log(x)", "x <= 4", 0.25),
    ],
)
def test_a_multiplier_and_its_sign(objective, constraint, dual):
    assert_optimal(hierarchy("x", f"{objective} subject to c: {constraint}", []).solve(), **{"dual(c)": dual})


def test_each_level_has_its_own_multipliers():
    lower = "minimize -sum(x) subject to a: sum(x) <= 2"
    result = hierarchy("x[2]", lower, ["minimize sum_squares(x) subject to b: x[0] <= 0.5"]).solve()
    assert_optimal(result, x=[0.5, 1.5], **{"dual(a)": 1, "dual(b)": 2})
    assert [level.objective for level in result.levels] == pytest.approx([-2, 2.5])


@pytest.mark.parametrize(("verb", "dual"), [("minimize", -2), ("maximize", -1)])
def test_a_choice_among_prices(verb, dual):
    lower = "minimize [1, 2] @ g subject to d: sum(g) == 5"
    assert_optimal(hierarchy("g[2] in box(0, 5)", lower, [f"{verb} dual(d)"]).solve(), g=[5, 0], **{"dual(d)": dual})


def test_players_have_no_regret_at_an_equilibrium_with_a_shared_price():
    players = "for i in range(2) { player f[i] controls q[i] { maximize q[i] * (10 - i - sum(q)) } }"
    result = hierarchy("q[2] >= 0", f"{players} subject to cap: sum(q) <= 3", []).solve()
    assert_optimal(result, q=[2, 1], **{"dual(cap)": 5})
    assert [player.objective for player in result.players.values()] == pytest.approx([14, 6])
    assert all(0 <= player.regret < 1e-8 for player in result.players.values())


def test_regret_bounds_what_a_player_could_gain_in_an_unfinished_solve():
    players = "for i in range(3) { player f[i] controls q[i] { maximize q[i] * (2 - i / 4 - sum(q)) } }"
    result = hierarchy("q[3] in box(0, 1)", players, []).solve(method="eg", polish=False, max_epochs=2)
    q, margins = result["q"], 2 - np.arange(3) / 4 - (result["q"].sum() - result["q"])
    best = np.clip(margins / 2, 0, 1)
    gains = best * (margins - best) - q * (margins - q)
    assert result.status == "inaccurate" and gains.max() > 1e-6
    assert np.all([player.regret for player in result.players.values()] >= gains - 1e-12)


def test_least_norm_fit_of_a_dense_matrix_of_low_rank():
    random = np.random.default_rng(0)
    A, b = random.standard_normal((500, 60)) @ random.standard_normal((60, 300)), random.standard_normal(500)
    text = "param A param b var x[300] lower { minimize sum_squares(A @ x - b) } upper { minimize sum_squares(x) }"
    assert_optimal(model_of(text, A=A, b=b).solve(), x=np.linalg.pinv(A, 1e-10) @ b)


@pytest.mark.parametrize(("rows", "columns", "density"), [(60, 400, 1), (300, 1500, 0.01)])
def test_a_linear_program_with_a_planted_face(rows, columns, density):
    """Complementary slackness fixes which entries may be positive; the point of least norm among those is planted."""
    random = np.random.default_rng(1)
    A = sp.random_array((rows, columns), density=density, rng=random) + sp.eye_array(rows, columns)
    is_used = np.arange(columns) < columns // 2
    x = (A.T @ random.uniform(0.5, 1, rows)) * is_used
    c = A.T @ random.standard_normal(rows) + random.uniform(0.5, 1, columns) * ~is_used
    text = """param A param b param c var x[cols(A)] >= 0
        lower { minimize c @ x subject to A @ x == b } upper { minimize sum_squares(x) }"""
    assert_optimal(model_of(text, A=A.toarray() if density == 1 else A.tocsr(), b=A @ x, c=c).solve(), x=x)


def test_a_tie_in_a_transport_problem_against_two_linear_programs():
    random, n = np.random.default_rng(2), 20
    cost, second = random.integers(1, 4, (n, n)).astype(float), random.random((n, n))
    sums = np.vstack([np.kron(np.eye(n), np.ones(n)), np.kron(np.ones(n), np.eye(n))])
    least = linprog(cost.ravel(), A_eq=sums, b_eq=np.ones(2 * n)).fun
    x = linprog(second.ravel(), cost.reshape(1, -1), [least], sums, np.ones(2 * n)).x
    text = """param C param D var x[20, 20] in simplex
        lower { minimize sum(C * x) subject to sum(x, axis=0) == 1 } upper { minimize sum(D * x) }"""
    assert_optimal(model_of(text, C=cost, D=second).solve(), x=x.reshape(n, n))


def test_a_market_of_many_firms():
    costs = np.linspace(1, 1.1, 300)
    text = """param c var q[300] >= 0
        lower { for i in range(300) { player firm[i] controls q[i] { maximize q[i] * (50 - c[i] - sum(q)) } } }"""
    price = (50 + costs.sum()) / 301
    assert price > costs.max()
    assert_optimal(model_of(text, c=costs).solve(), q=price - costs)
