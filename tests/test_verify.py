"""The verifier on small models with closed-form answers."""

import json
import subprocess
import sys

import cvxpy as cp
import numpy as np
import pytest

from hvimodel.errors import DataError
from hvimodel.expr.functions import SMOOTH
from hvimodel.expr.nodes import Apply, Variable
from hvimodel.lang import read_text
from hvimodel.model.builder import ModelBuilder
from hvimodel.verify import verify
from hvimodel.verify.differences import differentiate
from hvimodel.verify.translation import ATOMS


def judge(text, point, **duals):
    model = ModelBuilder()
    read_text(text, model, {})
    return verify(model.declaration(), np.array(point, float), {k: np.array(v, float) for k, v in duals.items()})


def failing(verdict):
    return [(check.level, check.name) for check in verdict.checks if check.outcome == "fail"]


# A model, its answer, and another solution of every level but the last.
SELECTIONS = {
    "least squares": (
        "var x[2] lower { minimize (sum(x) - 1)^2 + (sum(x) - 3)^2 } upper { minimize sum_squares(x - [3, 0]) }",
        [2.5, -0.5],
        [1, 1],
    ),
    "weak priority": (
        "var x[2] in box(0, 1) lower { minimize 1e-6 * x[0] } upper { maximize 1000 * x[0] + x[1] }",
        [0, 1],
        [0, 0.5],
    ),
    "saddle with a tie": (
        """var x[2] in simplex var y[2] in simplex
        lower { saddle min x max y: x @ [[1, -1], [0, 0]] @ y }
        upper { minimize sum_squares(x) + sum_squares(y - [0, 1]) }""",
        [0, 1, 0.5, 0.5],
        [0, 1, 0.8, 0.2],
    ),
    "flat minimum": (
        "var x[2] lower { minimize x[0]^4 } upper { minimize sum_squares(x - 1) }",
        [0, 1],
        [0, 0],
    ),
    "huber plateau": (
        "var x lower { minimize huber(x - 3, 1) + huber(x + 3, 1) } upper { maximize x }",
        [2],
        [0],
    ),
    "median": ("var x lower { minimize norm1(x - [1, 2, 5, 9]) } upper { minimize (x - 7)^2 }", [5], [3]),
    "ray of a norm": (
        "var x[2] lower { minimize 5 * norm2(x) - [3, 4] @ x } upper { minimize sum_squares(x - [25, 0]) }",
        [9, 12],
        [0, 0],
    ),
    "apex of a norm": (
        "var x[3] lower { minimize norm2(x[:2]) - 0.5 * x[0] } upper { minimize sum_squares(x - 1) }",
        [0, 0, 1],
        [0, 0, 0],
    ),
    "priced disc": (
        "var u[2] in ball(5) var v lower { maximize [3, 4] @ u } upper { minimize u[0] + (v - 1)^2 }",
        [3, 4, 1],
        [3, 4, 0],
    ),
    "soft maximum": (
        "var x[2] lower { minimize log_sum_exp(x) - mean(x) } upper { minimize sum_squares(x - [0, 4]) }",
        [2, 2],
        [1, 1],
    ),
    "relative entropy": (
        "var a var b lower { minimize rel_entr(a, b) - a + b } upper { minimize (a - 1)^2 + (b - 3)^2 }",
        [2, 2],
        [1, 1],
    ),
    "entropy with a forced zero": (
        "var x[3] in simplex lower { minimize x[2] } upper { maximize sum(entr(x)) }",
        [0.5, 0.5, 0],
        [1, 0, 0],
    ),
    "a road with no flow": (
        """var r[3] in simplex(1) let flow = [[1, 1, 0], [0, 0, 1]] @ r
        lower { operator r: [[1, 0], [1, 0], [0, 1]] @ ([0, 1] + flow^4) }
        upper { minimize sum_squares(r - [0.2, 0, 1]) }""",
        [0.6, 0.4, 0],
        [1, 0, 0],
    ),
    "cournot, not DCP": (
        """var q[2, 2] >= 0
        lower { for i in range(2) { player f[i] controls q[i, :] { maximize (12 - sum(q)) * sum(q[i, :]) } } }
        upper { minimize sum_squares(q - [[1, 0], [9, 0]]) }""",
        [2.5, 1.5, 4, 0],
        [2, 2, 2, 2],
    ),
    "game above a game": (
        """var x[4]
        lower { operator x: [1, 1, 0, 0] * (x[2] + x[3] - 2) - [0, 0, 1, 1] * (x[0] + x[1] - 4) }
        upper {
          player a controls x[:2] { minimize sum_squares(x[:2]) + x[0] * x[2] }
          player b controls x[2:] { minimize sum_squares(x[2:]) - x[0] * x[2] }
        }""",
        [28 / 17, 40 / 17, 24 / 17, 10 / 17],
        [2, 2, 1, 1],
    ),
    "three levels": (
        """var x[3] in simplex lower { minimize 0 * x[0] } upper { minimize abs(x[0] - 0.5) }
        upper { minimize sum_squares(x - [0, 0.1, 0]) }""",
        [0.5, 0.3, 0.2],
        [0.5, 0.5, 0],
    ),
}


@pytest.mark.parametrize(("text", "answer", "other"), SELECTIONS.values(), ids=SELECTIONS)
def test_confirms_the_selected_solution_and_no_other(text, answer, other):
    verdict, last = judge(text, answer), text.count("upper")
    assert verdict.ok, verdict
    assert {level for level, _ in failing(judge(text, other))} == {last}
    # A thousandth away, yet still a solution of the earlier levels.
    toward = np.subtract(other, answer)
    near = answer + 1e-3 * max(1, *np.abs(answer)) * toward / np.abs(toward).max()
    assert {level for level, _ in failing(judge(text, near))} == {last}


@pytest.mark.parametrize(("text", "answer", "other"), SELECTIONS.values(), ids=SELECTIONS)
def test_allows_the_promised_error_and_not_much_more(text, answer, other):
    move = np.random.default_rng(1).choice([-1.0, 1.0], len(answer)) * max(1, *np.abs(answer))
    assert judge(text, answer + 3e-7 * move).ok
    assert judge(text, answer + 1e-3 * move).status == "rejected"


def test_sees_an_error_that_barely_changes_the_objective():
    text = "var x[2] lower { minimize (x[0] + x[1] - 2)^2 + 1e-6 * (x[0] - x[1])^2 }"
    assert judge(text, [1, 1]).ok
    assert (0, "optimality") in failing(judge(text, [1.001, 0.999]))


def test_allows_an_error_across_a_junction_or_in_a_nonlinear_operator():
    assert judge("var x lower { minimize huber(x, 1) - 2 * x }", [1 - 1e-6]).ok
    assert judge("var x[2] lower { minimize huber(x[0], 1) + (sum(x) - 2)^2 + x[1]^2 }", [2 / 3 + 5e-7, 2 / 3]).ok
    assert judge("var x lower { operator x: exp(x) - 1 }", [1e-6]).ok


def test_a_small_price_is_believed_only_at_an_exact_solution():
    text = """var x[2] in box(0, 1) lower { minimize (x[0] - 0.5)^2 + 1e-7 * x[1] } upper { maximize x[1] }"""
    assert judge(text, [0.5, 0]).ok
    assert judge(text, [0.5 + 1e-7, 0]).status == "inconclusive"


def test_a_term_that_all_players_pay_has_the_rule_of_an_objective():
    text = """var x[2]
        lower { for i in range(2) { player p[i] controls x[i] { minimize huber(sum(x), 1) - 2 * x[i] } } }
        upper { minimize sum_squares(x - [3, 0]) }"""
    assert judge(text, [3, 0]).ok
    assert {level for level, _ in failing(judge(text, [2, 0]))} == {1}


def test_a_model_too_large_is_not_passed():
    verdict = judge("var x[6000] lower { minimize sum(x)^2 } upper { minimize sum_squares(x) }", np.zeros(6000))
    assert verdict.status == "inconclusive" and "too large" in str(verdict)


def test_a_shared_constraint_carries_one_price():
    text = """var a var b lower {
        player one controls a { minimize (a - 2)^2 }  player two controls b { minimize (b - 2)^2 }
        subject to room: a + b <= 2 }"""
    assert judge(text, [1, 1], room=2).ok
    # Neither can gain alone here, but they would pay different prices.
    assert failing(judge(text, [1.5, 0.5])) == [(0, "optimality"), (0, "best response")]
    assert failing(judge(text, [1, 1], room=2.002)) == [(0, "multipliers")]


@pytest.mark.parametrize(
    ("constraint", "price"), [("x == 3", -6), ("3 == x", -6), ("x >= 3", 6), ("3 <= x <= 9", -6), ("2 * x >= 6", 3)]
)
def test_multipliers_have_the_documented_signs(constraint, price):
    text = f"var x lower {{ minimize x^2 subject to c: {constraint} }}"
    assert judge(text, [3], c=price).ok
    assert failing(judge(text, [3], c=-price)) == [(0, "multipliers")]


def test_selection_among_prices():
    text = """var g[2] >= 0, <= [40, 60] lower { minimize [10, 20] @ g  subject to serve: sum(g) >= 40 }
        upper { maximize dual(serve) }"""
    assert judge(text, [40, 0], serve=20).ok
    assert {level for level, _ in failing(judge(text, [40, 0], serve=15))} == {1}
    assert failing(judge(text, [40, 0], serve=21)) == [(0, "multipliers")]
    assert judge(text, [40, 0]).status == "inconclusive"


def test_an_upper_constraint_does_not_move_the_lower_level():
    text = "var x lower { minimize x^2 } upper { minimize x  subject to wish: x >= 1 }"
    assert (0, "optimality") in failing(judge(text, [1]))
    verdict = judge(text, [0])
    assert failing(verdict) == [(1, "feasibility")]
    assert "wish is broken by 1.0e+00" in str(verdict)


KINK = """var x var y lower {
    player a controls x { minimize abs(x - y) + (x - 3)^2 }  player b controls y { minimize y^2 } }"""


def test_a_kink_on_a_rival_is_not_shared():
    assert judge(KINK, [2.5, 0]).ok
    assert judge(KINK, [2.5, 0.5]).status == "rejected"


@pytest.mark.parametrize(
    ("text", "point", "reason"),
    [
        (KINK + " upper { minimize x^2 }", [2.5, 0], "rival"),
        ("var x in box(-1, 1) lower { operator x: -x } upper { maximize x }", [0], "not monotone"),
        (
            "var x[2] lower { operator x: [1, 0] * pos(x[0])^2 } upper { minimize sum_squares(x - 1) }",
            [0, 1],
            "no rule",
        ),
    ],
)
def test_what_cannot_be_checked_is_not_passed(text, point, reason):
    verdict = judge(text, point)
    assert verdict.status == "inconclusive" and not verdict.ok
    assert any(c.level == 1 and c.outcome == "unchecked" and reason in c.detail for c in verdict.checks)
    assert json.loads(json.dumps(verdict.to_dict()))["ok"] is False


def test_a_stationary_point_of_a_concave_cost_is_rejected():
    assert (0, "optimality") in failing(judge("var x in box(-1, 1) lower { minimize -x * x }", [0]))


def test_bad_points():
    text = "var x lower { minimize x - log(x)  subject to c: x <= 5 }"
    for value in (np.nan, np.inf, -1):
        assert failing(judge(text, [value])) == [(0, "feasibility")]
    with pytest.raises(DataError, match="2 entries"):
        judge(text, [1, 1])
    with pytest.raises(DataError, match="no constraint `c` of shape"):
        judge(text, [1], c=[0, 0])


@pytest.mark.parametrize("name", [name for name in SMOOTH if not SMOOTH[name].is_internal])
def test_every_smooth_function_agrees_with_its_atom(name):
    function, x, p = SMOOTH[name], np.array([0.01, 0.4, 1.49, 1.51, 7.0]), 1.5
    assert name in ATOMS, "add one line to hvimodel.verify.translation.ATOMS"
    atom = ATOMS[name](cp.Variable(x.size), p)
    assert (atom.is_convex(), atom.is_concave()) == (function.curvature(p)[1] > 0, function.curvature(p)[1] < 0)
    value, slope, bend = differentiate(Apply(x.shape, (Variable(x.shape, (), "x", 0),), name, p), x, 0 * x + 1e-6)
    np.testing.assert_allclose(value, ATOMS[name](cp.Constant(x), p).value, rtol=1e-12)
    np.testing.assert_allclose(slope, function.derivative(x, p), rtol=1e-9)
    np.testing.assert_allclose(bend, function.second_derivative(x, p), rtol=1e-6, atol=1e-8)


def test_it_loads_nothing_that_it_is_meant_to_catch():
    code = """import sys, hvimodel.verify
assert "cvxpy" not in sys.modules
import hvimodel.verify.judge
print(*[name for name in sys.modules if name.startswith("hvimodel.")])"""
    loaded = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stdout.split()
    allowed = {"arrays", "errors", "extras", "limits", "data", "expr", "model", "verify"}
    assert {name.split(".")[1] for name in loaded} <= allowed


@pytest.mark.parametrize(
    ("text", "wrong"),
    [
        # The sum is constant for m from 4 to 9.
        ("var m lower { minimize exp(0.1 * sum(huber([3, 10] - m, 1))) } upper { maximize m }", [4, 4 - 1e-9, 6]),
        # The lower objectives are zero everywhere.
        (
            "var x in box(0, 50) lower { minimize logistic(x) - logistic(-x) - x } upper { maximize x }",
            [0, 1, 2, 3, 40],
        ),
        ("var x in box(1, 5) lower { minimize exp(x) * exp(-x) - 1 } upper { maximize x }", [1, 2, 3, 4]),
        (
            "var x in box(0, 5) lower { minimize huber(x, 1) - huber(-x, 1) } upper { maximize x }",
            [0, 1e-300, 1e-12, 1, 2],
        ),
        # Whichever sign the rounding of the slope takes, one of these would give the bound a price.
        ("var x in box(-5, 0) lower { minimize huber(x, 1) - huber(-x, 1) } upper { minimize x }", [0, -1e-12]),
        ("var x in box(0, 5) lower { minimize huber(-x, 0.3) - huber(x, 0.3) } upper { maximize x }", [0, 1e-12]),
    ],
)
def test_curvature_that_is_one_sided_or_cancels_pins_nothing(text, wrong):
    assert [point for point in wrong if judge(text, [point]).ok] == []
