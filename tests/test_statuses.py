"""Models without a certified answer: their statuses, their refusals, and what the messages name."""

import re

import numpy as np
import pytest

import hvimodel as hvi
from tests.selection_models import assert_optimal, model_of

INFEASIBLE = {
    "var x[2] in box([0, 2], 1) lower { minimize sum(x) }": r"lower level .* x\[1\] is within its bounds",
    "var x[2] lower { minimize 0 subject to near: sum_squares(x) <= 1 subject to far: x[0] >= 2 }": "near and far",
    "var x[2] >= 0 lower { minimize 0 subject to c: sum(x) <= -1 }": r"c cannot hold, given the bounds on x\[0\] and",
    "var x[2] in simplex lower { minimize 0 subject to c: sum(x) == 2 }": "c cannot hold, given the domains",
    "var x[2] lower { minimize x[1] subject to a: x[0] <= 0 subject to b: x[0] >= 1 }": "a and b cannot both hold",
    "var x[2] lower { minimize (sum(x) - 1)^2 } upper { minimize x[0] subject to c: norm2(x) <= 0.5 }": (
        "upper level .* c cannot hold at any solution"
    ),
    "var x lower { minimize (x + 1)^2 } upper { maximize sqrt(x) }": "upper level .* domains",
    "var x lower { minimize 3 subject to 1 <= 2 } upper { minimize x^2 subject to c: 2 <= 1 }": "upper level",
}
UNBOUNDED = {
    "var x >= 0 lower { maximize sqrt(x) }": "lower level .* x can run away",
    "var x lower { minimize exp(x) }": "x can run away",
    "var x lower { minimize 1e-12 * x }": "x can run away",
    "var x lower { minimize sqrt(x^2 + 1) - 2 * x }": "x can run away",
    "var x var t lower { maximize t subject to x^2 <= t }": "t can run away",
    "var x[3] lower { minimize x[0]^2 + x[1] + abs(x[2]) }": r"as x\[1\] can run away",
    "var x var y in box(0, 1) lower { saddle min x max y: x * (y - 2) }": "as x can run away",
    "var x >= 0 lower { maximize log(x) } upper { minimize x }": "lower level",
    "var x lower { minimize huber(x, 1) - 2 * x } upper { maximize x }": "upper level .* x can run away",
    "var g <= 5 lower { minimize g subject to d: g == 5 } upper { minimize dual(d) }": "a multiplier can run away",
    # Infima that are not attained.
    "var x >= 1 lower { minimize 1 / x }": "x can run away",
    "var x lower { minimize logistic(x) - x }": "x can run away",
    "var w lower { minimize sum(logistic([1, 2] * w) - [1, 2] * w) }": "w can run away",
}


@pytest.mark.parametrize(
    ("text", "status", "message"),
    [(text, "infeasible", message) for text, message in INFEASIBLE.items()]
    + [(text, "unbounded", message) for text, message in UNBOUNDED.items()],
)
def test_a_level_without_a_solution(text, status, message):
    result = model_of(text).solve()
    assert result.status == status, result.message
    assert re.search(message, result.message), result.message


def test_a_conflict_names_only_the_entries_that_take_part():
    text = """set T = ["day", "night"] var x[T]
        lower {
            minimize sum_squares(x)
            subject to harmless: sum(x) <= 100
            for t in T { subject to floor[t]: x[t] >= 2 }
            subject to ceiling: x["night"] <= 1
        }"""
    message = model_of(text).solve().message
    assert 'floor["night"] and ceiling cannot both hold' in message
    assert "day" not in message and "harmless" not in message


def test_an_objective_that_is_infinite_on_every_solution_is_named():
    """No margin separates the pole from points beside it, so `infeasible` would have no certificate."""
    result = model_of("var x[2] in simplex lower { minimize x[0] } upper { maximize sum(log(x)) }").solve()
    assert result.status == "inaccurate" and "finite" in result.message, result.message


def test_a_choice_among_the_zeros_of_an_operator_that_is_not_monotone_is_local():
    result = model_of("var x in box(-1, 1) lower { operator x: x^3 - x } upper { minimize (x - 0.9)^2 }").solve()
    assert result.status == "local"
    assert np.abs(result["x"] - np.array([-1, 0, 1])).min() < 1e-6
    assert result.levels[0].monotone == "violated"
    assert "not monotone" in result.warnings[0]


def test_an_empty_level_leaves_everything_to_the_next():
    assert_optimal(model_of("var x lower { } upper { minimize (x - 2)^2 }").solve(), x=2)


def test_a_limit_is_named_and_the_residual_is_the_true_one():
    text = "param M = randn(30, 30, seed=0) var x[30] in simplex var y[30] in simplex"
    result = model_of(text + " lower { saddle min x max y: x @ M @ y }").solve(method="eg", polish=False, max_epochs=3)
    payoff = np.random.default_rng(0).standard_normal((30, 30))
    assert (result["x"] @ payoff).max() - (payoff @ result["y"]).min() > 1e-3
    assert result.status == "inaccurate" and "epoch" in result.message
    assert result.levels[0].residual > 1e-5


def two_players(first, second):
    return f"player a controls x {{ {first} }} player b controls y {{ {second} }}"


REFUSED = {
    "minimize x^4 - 0.01 * x^2": "objective is not convex",
    "minimize x^3 - 3 * x": "objective is not convex",
    "minimize x * y": "not convex",
    "minimize -abs(x)": "objective is not convex",
    "minimize abs(x^2 - 1)": "not convex",
    "maximize x^2": "not concave",
    "saddle min x max y: x^2 + y^2": "not concave",
    "minimize x + y subject to c: x * y >= 1": "c is not convex",
    "minimize x^2 subject to c: abs(x) >= 1": "c is not convex",
    "minimize x subject to c: x^2 == 1": "c is an equality that is not affine",
    "operator x: -x": "not monotone",
    two_players("minimize x^2 + 3 * x * y", "minimize y^2 + 3 * x * y"): "not monotone",
    two_players("minimize abs(x + y - 1)", "minimize abs(x + y - 1)"): "nonsmooth term on a rival's entries",
    two_players("minimize x^2 subject to x + y >= 1", "minimize y^2"): "holds y, a rival's entry",
    "player a controls x { minimize (x - y)^2 }": "nobody controls y .* moves a gradient",
    "player a controls x { minimize x^2 subject to x >= y }": "nobody controls y .* stands in a constraint",
}


@pytest.mark.parametrize("action", ["check", "solve"])
@pytest.mark.parametrize("level", REFUSED)
def test_a_refusal_gives_its_cause_and_place(level, action):
    model = model_of(f"var x\nvar y\nlower {{ {level} }}")
    with pytest.raises(hvi.ModelError) as refusal:
        getattr(model, action)()
    assert re.search(REFUSED[level], refusal.value.cause), refusal.value.cause
    assert refusal.value.where.line == (2 if "nobody" in REFUSED[level] else 3)
    assert refusal.value.hint


@pytest.mark.parametrize("stiffness", [1e3, 1e8])
@pytest.mark.parametrize("disc", ["x^2 + (y - 1e6)^2 <= 1", "norm2([x, y - 1e6]) <= 1"])
@pytest.mark.parametrize("tol", [1e-8, 1e-6])
def test_a_stiff_square_hides_no_pull(tmp_path, stiffness, disc, tol):
    path = tmp_path / "stiff.hvi"
    path.write_text(
        f"var x\nvar y\nvar z in box(0, {10 * stiffness})\n"
        f"lower {{ minimize pos(x + y - 1e6 - 9) subject to {disc} }}\n"
        f"upper {{ minimize 4 * y - 3 * x + (z - {stiffness} * x)^2 }}"
    )
    result = hvi.load(path).solve(tol=tol)
    if stiffness == 1e3 or result.status != "inaccurate":  # stiffer ones are at the edge of double precision
        assert result.status == "optimal"
        assert result["x"] == pytest.approx(0.6, abs=100 * tol)
