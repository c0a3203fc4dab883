"""No far origin, pole or choice of units gets a wrong point past the verifier, or a right one rejected."""

import numpy as np
import pytest

import hvimodel as hvi
from hvimodel.verify import verify
from tests.test_verify import judge

# What an earlier engine returned for these models.
WRONG_POINTS = {
    "entropy_after_rows": [1.1999999989770598, 1.0, -1.1249998946872972e-29],
    "far_disc": [-3.5355338985936804, 999996.4644660867],
    "far_disc_cut": [-0.7071070956769001, 299999.2928935333],
    "far_disc_magnified": [-0.7071067642138498, 999999.2928932018, 0.0],
    "forced_onto_pole": [100.0, 9.999999999999962e59, 0.0],
    "log_pole": [100.0, 0.0, 0.0],
    "map_coordinates": [499964.6446952873, 4999964.644626594],
    "queue_pole": [100.0, 100.0, 0.0],
    "small_disc_cut": [0.0, 100.001, 0.0],
}


@pytest.mark.parametrize("name", WRONG_POINTS)
def test_a_false_claim_is_rejected(name, root):
    declaration = hvi.load(root / "tests/models/claims" / f"{name}.hvi").declaration()
    verdict = verify(declaration, np.array(WRONG_POINTS[name]), {})
    assert verdict.status == "rejected", str(verdict)


@pytest.mark.parametrize("radius", [1e-3, 50])
@pytest.mark.parametrize("origin", [0, 1e7])
@pytest.mark.parametrize("disc", ["sum_squares(p - c) <= r^2", "1e-8 * norm2(p - c) <= 1e-8 * r"])
def test_a_disc_is_judged_on_its_own_scale(disc, origin, radius):
    text = f"""param c = [0, {origin}] param r = {radius} var p[2] >= -100
        lower {{ minimize 0 subject to {disc} }} upper {{ maximize [3, -4] @ p }}"""

    def at(angle, share=1.0):
        return judge(text, [0, origin] + share * radius * np.array([np.cos(angle), np.sin(angle)]))

    best = np.arctan2(-4, 3)
    assert at(best).ok, at(best)
    assert [v.status for v in (at(best + 0.01), at(best, 0.99), at(best, 1.01), at(best + 3))] == ["rejected"] * 4


def test_an_error_along_a_curve_is_allowed_where_its_slope_vanishes():
    assert judge("var x var y lower { maximize y subject to x^2 + y^2 <= 1 }", [9e-7, 1]).ok


@pytest.mark.parametrize("angle", [1e-4, 1e-2, 0.5])
def test_a_steep_term_hides_no_gentle_one(angle, root):
    text, best = (root / "tests/models/claims/far_disc_magnified.hvi").read_text(), np.arctan2(-4, 3)
    x, y = np.cos(best + angle), np.sin(best + angle)
    assert judge(text, [x, 1e6 + y, 1e6 * x]).status == "rejected"


@pytest.mark.parametrize(
    "text",
    [
        "lower { minimize x subject to y == 1 subject to x >= 1e6 * (y - 1) }",
        "lower { minimize (y - 1)^2 } upper { minimize x^2 + (x - 1e6 * (y - 1))^2 }",
        "lower { minimize y subject to y >= 1 } upper { maximize x subject to x <= 1e6 * (y - 1) }",
    ],
)
def test_one_variable_does_not_lend_its_tolerance_to_another(text):
    assert judge(f"var x var y {text}", [0, 1]).ok
    for wrong in ([0.1, 1], [-0.1, 1], [0.1, 1 + 1e-7], [0.1, 1 + 2e-7]):
        assert judge(f"var x var y {text}", wrong).status == "rejected", wrong


@pytest.mark.parametrize("gap", [0, -1e-9, 1e-13, 1e-6])
@pytest.mark.parametrize("capacity", [100, 1e7])
def test_a_pole_excuses_no_violation(capacity, gap):
    for delay in (f"1 / ({capacity} - f)", f"1 - log({capacity} - f)", f"quad_over_lin(1, {capacity} - f)"):
        text = f"var f in box(0, {capacity}) lower {{ minimize 0 subject to {delay} <= 1 }} upper {{ maximize f }}"
        assert judge(text, [capacity - 1]).ok
        assert judge(text, [capacity - gap]).status == "rejected"


@pytest.mark.parametrize("units", [(1e-8, 1), (1e8, 1), (1e-8, 1e4), (1e-8, 1e-8)])
def test_each_variable_may_have_its_own_unit(units):
    text = f"""var a var b var c let u = [a / {units[0]}, b / {units[1]}, c]
        lower {{ minimize (sum(u) - 6)^2 }} upper {{ minimize sum_squares(u - [0, 1, 2]) }}"""
    assert judge(text, np.multiply([1, 2, 3], [*units, 1])).ok
    assert judge(text, np.multiply([1.001, 2, 2.999], [*units, 1])).status == "rejected"


@pytest.mark.parametrize(
    ("cost", "method", "solver"),
    [("x", "", "HIGHS"), ("x", "highs", "CLARABEL"), ("x^2", "piqp", "CLARABEL"), ("x^2", "clarabel", "SCS")],
)
def test_another_solver_is_preferred(cost, method, solver):
    model = hvi.Model()
    x = model.var("x", lower=1)
    model.lower.minimize(x if cost == "x" else x**2)
    verdict = verify(model.declaration(), np.ones(1), {}, method=method)
    assert verdict.ok and f"best response: {solver} gains" in str(verdict)
