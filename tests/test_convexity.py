"""What is refused as not convex, and what must not be. Each expected value is a closed form."""

import pytest

import hvimodel as hvi
from tests.selection_models import assert_optimal, model_of


@pytest.mark.parametrize("count", [60, 3000])
@pytest.mark.parametrize(
    "row", ["x * x >= 1", "x * y >= 1", "x * x + y * y - 2.001 * x * y <= 1", "log(1 + x * x) <= 1", "x * x * x <= 1"]
)
def test_one_bad_row_among_many_is_refused(row, count):
    model = model_of(f"""var x in box(-1.5, 3), start = 2 var y in box(-1, 3)
        lower {{ minimize x subject to (2 * x * x + 3 * y * y) * ones({count}) <= 100 + range({count})
                 subject to bad: {row} }}""")
    with pytest.raises(hvi.ModelError, match="bad is not convex"):
        model.check()


def test_one_bad_row_among_wide_ones_is_refused():
    model = model_of("""var x[400] lower { minimize sum(x)
        for i in range(60) { subject to 2 * x @ x <= 1 + i } subject to bad: x @ x - 2 * x[7] * x[7] <= 1 }""")
    with pytest.raises(hvi.ModelError, match="bad is not convex"):
        model.check()


def test_many_convex_quadratic_rows_are_proved():
    result = model_of("""var x var y
        lower { minimize x + y subject to (x * x + y * y + x * y) * ones(80) <= 3 + range(80) }""").solve()
    assert (result.status, result.levels[0].monotone) == ("optimal", "proved")
    assert [result["x"], result["y"]] == pytest.approx([-1, -1], abs=1e-6)


def test_a_row_may_be_convex_only_along_the_equalities():
    result = model_of("var x var y lower { minimize x subject to x == y subject to x * y <= 4 }").solve()
    assert (result.status, result.levels[0].monotone) == ("optimal", "proved")
    assert result["x"] == pytest.approx(-2, abs=1e-6)


def test_a_row_that_only_looks_quadratic_is_not_proved():
    model = model_of("var x lower { minimize x subject to x * x - huber(x, 1e7) / 2 <= 1 }")
    assert model.check().monotone == ("sampled",)


@pytest.mark.parametrize("cost", ["rel_entr(x, y) - 0.01 * x * x", "log_sum_exp([x, y]) - 0.01 * x * x"])
def test_a_convex_function_does_not_excuse_its_row(cost):
    with pytest.raises(hvi.ModelError, match="bad is not convex"):
        model_of(f"var x in box(1, 2) var y in box(1, 2) lower {{ minimize x subject to bad: {cost} <= 1 }}").check()


def test_one_bad_player_among_many_is_refused():
    model = model_of("""var x[60] in box(0, 1) var y in box(-1, 2)
        lower { for i in range(60) { player p[i] controls x[i] { minimize exp(x[i]) - 9 * x[i] * (sum(x) - x[i]) } }
                player bad controls y { minimize y * sum(x) - y^2 } }""")
    with pytest.raises(hvi.ModelError, match="bad.* is not convex"):
        model.check()


@pytest.mark.parametrize("output", ["sqrt(k * l)", "1.9 * (k * l)^0.5"])
def test_the_apex_of_a_concave_function_is_no_reason_to_refuse(output):
    """By the inequality of the means, the profit is negative except at zero."""
    result = model_of(f"var k >= 0 var l >= 0 lower {{ maximize {output} - k - l }}").solve()
    assert result.status == "optimal" and [result["k"], result["l"]] == pytest.approx([0, 0], abs=1e-6)


@pytest.mark.parametrize(
    "text",
    [
        "var x >= 0 lower { maximize 2000 / (1 + exp(600 - x)) - x }",
        "var x >= 0 lower { maximize 1e7 / (1 + exp(50 * (3e6 - x))) - x }",
        "var x >= 0 var y lower { maximize 2000 / (1 + exp(600 - x)) - y subject to y == x }",
        "var x[2] lower { minimize 0.001 * sum_squares(x) - 5 * exp(-sum_squares(x - 20)) }",
        "var x[500] lower { minimize 1e-6 * sum_squares(x) - 5 * exp(-sum_squares(x - 20)) }",
        "var x[2] lower { minimize 0.001 * sum_squares(x) - 5 * exp(-1e4 * sum_squares(x - 20)) }",
        "var x[2] lower { minimize 1e-5 * sum_squares(x) - 5 * exp(-sum_squares([[1, 2], [3, 1]] @ x - 70)) }",
        "var x[2000] lower { minimize sum_squares(x) - 1e6 * exp(-(x[77] - 600)^2) }",
        "var x in box(0, 1000) lower { maximize huber(x - 600, 1) }",
        "var x in box(0, 1000) lower { maximize huber(x - 600, 0.01) }",
        "var x in box(0, 1000) lower { minimize x subject to 1 <= 2 * exp(-(x - 600)^2) }",
    ],
)
def test_a_dip_far_from_the_start_is_refused(text):
    with pytest.raises(hvi.ModelError, match=r"not (convex|concave)"):
        model_of(text).check()


def test_a_dip_outside_the_feasible_set_is_allowed():
    """The cube is concave where x + y < 5."""
    model = model_of("var x var y lower { minimize (x + y - 5)^3 + (x - y)^2 subject to x + y >= 5 }")
    assert model.check().monotone == ("sampled",)


@pytest.mark.parametrize(
    ("profit", "best"),
    [("7 * sqrt(k * l) - k - 12 * l", [1, 49 / 576]), ("(k * l)^0.25 - 10 * (k + l)", [1 / 1600] * 2)],
)
def test_an_apex_that_is_no_solution_is_left(profit, best):
    model = model_of(f"var k in box(0, 1) var l in box(0, 1) lower {{ maximize {profit} }}")
    assert_optimal(model.solve(start={"k": 0, "l": 0}), k=best[0], l=best[1])


@pytest.mark.parametrize("cost", ["(x + 3)^2 - log(x^2)", "(x + 3)^2 + 1 / x^2"])
def test_a_cost_that_is_convex_only_on_each_side_of_a_pole_is_refused(cost):
    with pytest.raises(hvi.ModelError, match="not convex"):
        model_of(f"var x lower {{ minimize {cost} }}").solve(time_limit=5)
