"""The verifier on allowances, rankings, the further functions, and kinked or rescaled operators. All closed forms."""

import numpy as np
import pytest

from tests.test_verify import failing, judge

DISPATCH = """var g[3] >= 0, <= 80
    lower within {} {{ minimize [20, 21, 30] @ g  subject to demand: sum(g) == 100 }}
    upper {{ minimize [1, 0.4, 0] @ g }}"""
PENNIES = """var x[2] in simplex var y[2] in simplex
    lower within {} {{ saddle min x max y: x @ [[1, -1], [-1, 1]] @ y + 2 }} upper {{ maximize x[0] }}"""

# A model, its answer, and other points.
CASES = {
    "within a percentage": (DISPATCH.format("2%"), [39.6, 60.4, 0], [[80, 20, 0], [39, 61, 0], [40, 60, 0]]),
    "within an amount": (DISPATCH.format(10), [70, 30, 0], [[80, 20, 0], [69.99, 30.01, 0]]),
    "within nothing": (DISPATCH.format(0), [80, 20, 0], [[79.99, 20.01, 0]]),
    "within a share of zero": (
        "var x[2] lower within 5% { minimize (x[0] - 1)^2 } upper { minimize sum_squares(x) }",
        [1, 0],
        [[0.99, 0]],
    ),
    "within a share of a maximum": (
        "var x lower within 10% { maximize 10 - (x - 3)^2 } upper { minimize x }",
        [2],
        [[3], [1.999], [2.001]],
    ),
    "within, of a quadratic form": (
        "var x[2] lower within 6 { minimize quad_form(x, [[2, 1], [1, 2]]) } upper { maximize sum(x) }",
        [1, 1],
        [[0, 0], [3**0.5, 0], [1.001, 1.001]],
    ),
    "within, of a kink, at an upper level": (
        """var x[2] lower { minimize (sum(x) - 2)^2 } upper within 1 { minimize norm1(x) }
        upper { maximize x[0] }""",
        [2.5, -0.5],
        [[2, 0], [2.6, -0.6], [3, 0]],
    ),
    "within, of a norm": (
        "var x[2] lower within 2 { minimize norm2(x - [3, 4]) } upper { minimize sum_squares(x) }",
        [1.8, 2.4],
        [[3, 4], [1, 4]],
    ),
    "within, and not binding": ("var x lower within 9 { minimize x^2 } upper { minimize (x - 1)^2 }", [1], [[0], [3]]),
    # The gap is |2 x[0] - 1| + |2 y[0] - 1|, and the value is 2.
    "within a gap": (
        PENNIES.format(0.1),
        [0.55, 0.45, 0.5, 0.5],
        [[0.5, 0.5, 0.5, 0.5], [0.551, 0.449, 0.5, 0.5], [0.54, 0.46, 0.51, 0.49]],
    ),
    "within a share of a value": (PENNIES.format("10%"), [0.6, 0.4, 0.5, 0.5], [[0.55, 0.45, 0.5, 0.5]]),
    # The gap is x^2 + y^2.
    "within a quadratic gap": (
        """var x var y lower within 25 { saddle min x max y: x^2 / 2 + x * y - y^2 / 2 }
        upper { maximize 3 * x + 4 * y }""",
        [3, 4],
        [[4, 3], [0, 0], [3.01, 4]],
    ),
    "fair rates": (
        """var r[4] >= 0 lower { maximize leximin(r)
        subject to r[0] + r[1] <= 2 subject to r[1] + r[2] + r[3] <= 10 subject to r[3] <= 3 }""",
        [1, 1, 6, 3],
        [[1, 1, 1, 1], [1, 1, 3, 3], [1, 1, 6.5, 2.5], [1, 1, 5.99, 3], [1.1, 0.9, 6.1, 3]],
    ),
    "fair concave shares, then a choice": (
        """var x[3] >= 0 var t lower { maximize leximin(sqrt(x) * [1, 1, 2])
        subject to x[0] <= 1 subject to sum(x) <= 6 } upper { minimize (t - x[1])^2 }""",
        [1, 4, 1, 4],
        [[1, 2.5, 2.5, 2.5], [1, 4, 1, 3], [1, 1, 0.25, 1]],
    ),
    "least deviations in order": (
        "var x[2] lower { minimize leximax(abs([x[0] - 5, x[0] + 5, x[1] - 1, x[1] - 2])) }",
        [0, 1.5],
        [[0, 1], [0, 5], [0.01, 1.5]],
    ),
    "a 3-norm": ("var x[2] lower { minimize (x[0] + 4 * x[1] - 9)^2 } upper { minimize norm(x, 3) }", [1, 2], [[5, 1]]),
    "a 1.5-norm with a zero": (
        "var x[3] lower { minimize norm(x, 1.5) subject to x[0] + 2 * x[1] == 9 }",
        [1, 4, 0],
        [[1, 4, 0.01], [3, 3, 0]],
    ),
    "the ray of a 3-norm": (
        "var x[2] lower { minimize 2^(2 / 3) * norm(x, 3) - sum(x) } upper { minimize sum_squares(x - [4, 0]) }",
        [2, 2],
        [[1, 1], [4, 0]],
    ),
    "the worst half": (
        """var w in box(0, 1) lower { minimize cvar([4, 0, 1, 1] * w + [0, 4, 1, 1] * (1 - w), 0.5) }
        upper { maximize w }""",
        [0.75],
        [[0.5], [0.76]],
    ),
    "a fraction of an entry": (
        "var x[3] in simplex lower { minimize sum_largest(x * [1, 1, 2], 1.5) }",
        [0.4, 0.4, 0.2],
        [[0.5, 0.5, 0]],
    ),
    "a geometric mean": (
        "var x[2] lower { maximize geo_mean(x) subject to x[0] + 4 * x[1] <= 8 }",
        [4, 1],
        [[2, 1.5], [4.004, 0.999]],
    ),
    "the ray of a geometric mean": (
        "var x[2] lower { maximize 4 * geo_mean(x) - [1, 4] @ x } upper { minimize sum_squares(x - [4.25, 0]) }",
        [4, 1],
        [[8, 2], [4.25, 0.1]],
    ),
    "the ray of a quotient": (
        "var x var y lower { minimize quad_over_lin(x, y) - 2 * x + y } upper { minimize (x - 3)^2 + (y - 1)^2 }",
        [2, 2],
        [[1, 1], [3, 1]],
    ),
    "a reciprocal": ("var x lower { minimize inv_pos(x) + x / 4 }", [2], [[1], [-2]]),
    "a queue beyond capacity": (
        """var f[3] in simplex(3000) lower { operator f: [10, 15, 15] + 0.01 * pos(f - [1000, 2000, 2000]) }
        upper { minimize sum_squares(f) }""",
        [1500, 750, 750],
        [[1500, 1500, 0], [1000, 1000, 1000]],
    ),
    "a queue at capacity": (
        "var f[2] in simplex(3) lower { operator f: 10 + pos(f - 2) } upper { maximize f[0] }",
        [2, 1],
        [[1, 2], [1.5, 1.5], [2.1, 0.9]],
    ),
    "a larger of two delays": (
        "var f[2] in simplex(3) lower { operator f: maximum(f, 2) } upper { minimize sum_squares(f - [1.2, 1.8]) }",
        [1.2, 1.8],
        [[1.5, 1.5], [0.5, 2.5]],
    ),
    "losses in pipes": (
        """var q[2] var t lower { operator q: [1, 4] * q * abs(q) subject to sum(q) == -3 }
        upper { minimize (t - q[0])^2 }""",
        [-2, -1, -2],
        [[-1.5, -1.5, -1.5], [-2, -1, 0]],
    ),
    "rows in thousands": (
        """var x[2] >= 0 var p >= 0 lower { operator x: 3 - p * [1, 1]  operator p: (sum(x) - 4) / 1000 }
        upper { minimize sum_squares(x - [1, 0]) }""",
        [2.5, 1.5, 3],
        [[2, 2, 3], [1, 0, 3]],
    ),
    "a player in other units": (
        """var x[2] var y lower { player a controls x { minimize sum(x)^2 + sum(x) * (y - 5) }
        player b controls y { minimize 1000 * (y^2 + y * (sum(x) - 4)) } } upper { minimize sum_squares(x) }""",
        [1, 1, 1],
        [[2, 0, 1]],
    ),
}


@pytest.mark.parametrize(("text", "answer", "others"), CASES.values(), ids=CASES)
def test_confirms_the_answer_and_no_other_point(text, answer, others):
    error = np.random.default_rng(0).uniform(-1e-8, 1e-8, len(answer))
    for point in (answer, answer + error):
        assert (verdict := judge(text, point)).ok, str(verdict)
    for point in others:
        assert (verdict := judge(text, point)).status == "rejected", f"{point}\n{verdict}"


def test_multipliers_under_an_allowance_are_those_of_the_exact_solve():
    assert judge(DISPATCH.format("2%"), [39.6, 60.4, 0], demand=-21).ok
    assert failing(judge(DISPATCH.format("2%"), [39.6, 60.4, 0], demand=-20)) == [(0, "multipliers")]


def test_the_apex_of_a_function_can_be_confirmed():
    assert judge("var x[2] lower { minimize norm(x[0] - [1, 1], 3) } upper { minimize x @ x }", [1, 0]).ok
    assert judge("var x var y lower { minimize quad_over_lin(x, y) + y }", [0, 0]).ok


@pytest.mark.parametrize(
    ("text", "point", "reason"),
    [
        ("var x[2] lower { minimize norm(x, 3) - 0.9 * x[0] }", [0, 0], "apex"),
        ("var x[2] in box(0, 1) lower { maximize 7 * geo_mean(x) - [1, 12] @ x }", [0, 0], "apex"),
        ("var x lower { operator x: x + abs(x) } upper { minimize (x + 1)^2 }", [1e-9], "no rule"),
        ("var x lower { operator x: maximum(x, 0 * x) } upper { minimize (x + 1)^2 }", [1e-9], "no rule"),
        ("var x var y lower within 1 { saddle min x max y: exp(x) + x * y - y^2 } upper { minimize x }", [0, 0], "gap"),
    ],
)
def test_what_cannot_be_checked_is_said(text, point, reason):
    verdict = judge(text, point)
    assert verdict.status == "inconclusive" and reason in str(verdict), str(verdict)
