"""Functions with kinks and edges, in costs, constraints and operators. Each expected value is a closed form."""

import numpy as np
import pytest

import hvimodel as hvi
from hvimodel.compiler.epigraphs import whole_numbers
from tests.selection_models import assert_optimal, model_of
from tests.test_compiler import A, M, assert_compiles_to, compiled


@pytest.mark.parametrize("p", [1.25, 1.5, 1.852, 3, np.pi, 4, 7, 12])
def test_the_least_p_norm_on_a_plane(p):
    """By Hölder's inequality, x is proportional to |a|^(1 / (p - 1)), and the price is 1 over the dual norm."""
    a = np.array([1.0, -2.0, 1.5])
    x = np.sign(a) * np.abs(a) ** (1 / (p - 1))
    result = model_of(f"param a var x[3] lower {{ minimize norm(x, {p}) subject to c: a @ x >= 9 }}", a=a).solve()
    assert_optimal(result, x=9 * x / (a @ x))
    assert result.duals["c"] == pytest.approx(1 / np.linalg.norm(a, p / (p - 1)), rel=1e-5)


CASES = {
    "a zero vector under a norm": ("var x[3] lower { minimize norm(x - [1, 2, 3], 3) + 0.1 * sum(x) }", [1, 2, 3]),
    "norms of rows": (
        "var x[2, 2] lower { maximize sum(x) subject to norm(x, 3, axis=1) <= [1, 2] }",
        np.outer([1, 2], [1, 1]) / 2 ** (1 / 3),
    ),
    "a norm of convex entries": (
        "var x[2] lower { minimize norm(exp(x), 3) subject to sum(x) == 2 }",
        [1, 1],
    ),
    "a mean": ("var x[3] lower { maximize geo_mean(x) subject to [1, 2, 4] @ x <= 12 }", [4, 2, 1]),
    "a weighted mean": ("var x[3] lower { maximize geo_mean(x, [2, 3, 5]) subject to sum(x) <= 10 }", [2, 3, 5]),
    "weights that are no fractions": (
        "var x[3] lower { maximize geo_mean(x, sqrt([2, 3, 5])) subject to sum(x) <= sum(sqrt([2, 3, 5])) }",
        np.sqrt([2, 3, 5]),
    ),
    "a sign that the bounds settle": ("var x in box(-2, 0) lower { maximize abs(x) + pos(x + 3) / 2 }", -2),
    "a hinge times its argument": ("var x lower { minimize 3 * x * pos(x) - 6 * x }", 1),
    "a mean of concave entries": (
        "var x[2] lower { maximize geo_mean([sqrt(x[0]), minimum(x[1], 5)]) subject to sum(x) <= 3 }",
        [1, 2],
    ),
    "a mean at its apex": ("var x[2] lower { maximize geo_mean(x) - sum(x) }", [0, 0]),
    "a mean with a zero in it": (
        "var x[2] lower { maximize geo_mean([0, 1] * x) } upper { minimize sum_squares(x - [3, -2]) }",
        [3, 0],
    ),
    "an area": ("var x[2] lower { minimize x[0] + 4 * x[1] subject to geo_mean(x) >= 2 }", [4, 1]),
    "the largest entries": (
        "var x[4] lower { minimize sum_largest(x * [1, 2, 2, 4], 1.5) subject to sum(x) == 9 }",
        [4, 2, 2, 1],
    ),
    "a fraction of an entry": (
        "var x[3] in box(0, 1) lower { minimize sum_largest(x + [9, 5, 0], 1.5) - [0.9, 0.6, 0.1] @ x }",
        [0, 1, 1],
    ),
    "a square over a line": (
        "var x[3] lower { minimize quad_over_lin(x[:2], x[2]) + x[2] subject to x[:2] == [3, 4] }",
        [3, 4, 5],
    ),
    "a square over a line at zero": ("var x[2] lower { minimize quad_over_lin(x[0], x[1]) + x[1] - x[0] }", [0, 0]),
    "a reciprocal keeps its domain": ("var x lower { minimize inv_pos(x - 1) + 4 * x }", 1.5),
    "a term without weight": ("var x[2] lower { minimize sum(x) - [3, 0] @ log(x) }", [3, 0]),
    "a cube of abs": ("var x[2] lower { minimize [1, 4] @ abs(x)^3 subject to sum(x) == -3 }", [-2, -1]),
    "a smooth norm outside the rules": ("var x lower { minimize x^2 - sqrt(1 + x^2) + 0.9 * x }", -0.75),
    "a mean that players share": (
        """var x[2] >= 0.1 lower { for i in range(2) {
            player p[i] controls x[i] { maximize 4 * geo_mean(x) - x[i]^2 } } }""",
        [1, 1],
    ),
    "a soft cap that players share": (
        """var x[2] lower { for i in range(2) {
            player p[i] controls x[i] { minimize (x[i] - 4 - i)^2 + pos(sum(x) - 3)^2 } } }""",
        [2, 3],
    ),
}


@pytest.mark.parametrize("case", CASES)
def test_a_closed_form(case):
    text, expected = CASES[case]
    assert_optimal(model_of(text).solve(), x=expected)


@pytest.mark.parametrize(
    "statement",
    [
        "minimize geo_mean(x)",
        "maximize norm(x, 3)",
        "maximize norm(x, 12)",
        "minimize norm(abs(x) - 1, 12)",
        "maximize geo_mean(abs(x), sqrt([2, 3, 5]))",
        "maximize sum_largest(x, 1.5)",
        "maximize geo_mean(abs(x))",
        "maximize geo_mean(exp(x) + x)",
        "minimize quad_over_lin(x[0], abs(x[1]))",
        "minimize norm(min(x) * ones(2), 3)",
        "minimize sum(x) subject to geo_mean(x) <= 1",
    ],
)
def test_the_wrong_side_is_refused(statement):
    with pytest.raises(hvi.ModelError, match=r"not (convex|concave)"):
        model_of(f"var x[3] in box(-1, 2) lower {{ {statement} }}").check()


@pytest.mark.parametrize("cost", ["sum(abs(A @ x - 1)^3)", "sum((2 * abs(x))[:2]^2.5)", "sum(pos(x - 1)^4)"])
def test_a_power_of_a_kink_is_a_ridge(cost):
    level = compiled(model_of(f"param A var x[6] lower {{ minimize {cost} }}", A=A))
    assert level.region.size == 6 and len(level.operator.ridges) == 1 and not level.operator.tapes


def test_a_function_without_a_formula_is_refused_in_an_operator():
    with pytest.raises(hvi.ModelError, match="cannot stand in an operator") as refusal:
        model_of("var x[3] var y lower {\n operator y: y\n operator x: x + cvar(x, 0.5) }").check()
    assert refusal.value.where.line == 3


def test_only_exact_fractions_become_cones():
    assert whole_numbers(np.array([1, 2, 2, 5]) / 10).tolist() == [1, 2, 2, 5]
    assert whole_numbers(np.full(5000, 1 / 5000)).tolist() == [1] * 5000
    assert whole_numbers(np.array([1 / 3 + 1e-10, 2 / 3 - 1e-10])) is None


@pytest.mark.parametrize(
    ("text", "formula"),
    [
        ("A.T @ pos(A @ x - 3) + minimum(x, 1)", lambda x: A.T @ np.maximum(A @ x - 3, 0) + np.minimum(x, 1)),
        ("abs(M @ x) + max(x) - min(M @ x)", lambda x: np.abs(M @ x) + x.max() - (M @ x).min()),
        (
            "maximum(x^2, 1, x[::-1]) + pos(x - 1)^1.5",
            lambda x: np.maximum(np.maximum(x * x, 1), x[::-1]) + np.maximum(x - 1, 0) ** 1.5,
        ),
        ("3 * (M @ x) * abs(M @ x)^0.852", lambda x: 3 * (M @ x) * np.abs(M @ x) ** 0.852),
        ("2 * (x - 1) * abs(x - 1) + x / sqrt(1 + x^2)", lambda x: 2 * (x - 1) * abs(x - 1) + x / np.sqrt(1 + x * x)),
        ("x * norm(x - 1, 3) + geo_mean(x)", lambda x: x * np.linalg.norm(x - 1, 3) + x.prod() ** (1 / 6)),
        ("max([-1e20, x[0]]) + minimum(x, 1e20)", lambda x: x[0] + x),
        (
            "minimum(pos(M @ x), 1) + maximum(minimum(x, 1.2), 0.9)",
            lambda x: np.clip(M @ x, 0, 1) + np.clip(x, 0.9, 1.2),
        ),
        ("minimum(maximum(x[0], 2), 1) + maximum(maximum(x, 0), 1)", lambda x: 1 + np.maximum(x, 1)),
        ("x * quad_over_lin(x[:5], x[5])", lambda x: x * (x[:5] @ x[:5]) / x[5]),
    ],
)
def test_an_operator_may_have_kinks(text, formula):
    assert_compiles_to(model_of(f"param A param M var x[6] >= 0.1 lower {{ operator x: {text} }}", A=A, M=M), formula)


@pytest.mark.parametrize(
    ("lower", "target", "expected"),
    [
        ("operator x: pos(x - [1, 2])", [5, -3], [1, -3]),
        ("operator x: minimum(x - [1, 2], 0)", [5, -3], [5, 2]),
        ("operator x: maximum(3, 1 + 2 * x) - 3", [5, -3], [1, -3]),
        ("operator x: pos(x - 1) - pos(-x - 1)", [5, 0.3], [1, 0.3]),
        ("operator x: [1, 4] * x * abs(x) subject to sum(x) == -3", [0, 0], [-2, -1]),
        ("operator x: pos(x - [1, 2]) subject to sum(x) == 2", [5, -3], [1, 1]),
        ("operator x: minimum(maximum(x, 0), 1) - [1, 0]", [-7, -7], [1, -7]),
        ("minimize sum(pos(x - [1, 2])^3)", [5, -3], [1, -3]),
    ],
)
def test_a_flat_piece_is_left_to_the_upper_level(lower, target, expected):
    result = model_of(f"var x[2] lower {{ {lower} }} upper {{ minimize sum_squares(x - {target}) }}").solve()
    assert_optimal(result, x=expected)
    assert result.levels[0].monotone == "proved"
