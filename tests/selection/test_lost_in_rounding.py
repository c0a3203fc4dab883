"""Large numbers whose rounding could hide a wrong answer."""

import numpy as np
import pytest

import hvimodel as hvi

MATRICES = {
    "integers": ([[4, 2, 2, -2], [-2, 3, -2, 0]], [29999960.0, 5000013.0]),
    "mixed units": (np.array([[80, 2, -1, -2], [16, 4, 1, 1]]) / 2048, [11.75, 6250004.0]),
}


@pytest.mark.parametrize("name", MATRICES)
def test_a_point_does_not_drift_along_what_the_model_ignores(name):
    model, (matrix, offset) = hvi.Model(), MATRICES[name]
    r = np.array(matrix) @ model.var("x", 4) - np.array(offset)
    model.lower.minimize(-3 * r[0] - 4 * r[1])
    model.lower.subject_to((r[0] + 3) ** 2 + (r[1] + 4) ** 2 <= 25)  # whose outward normal at zero is (3, 4)
    result = model.solve()
    assert result.status == "optimal"
    np.testing.assert_allclose(result[r], 0, atol=1e-4)


def near_tie(constant):
    model = hvi.Model()
    g = model.var("g", 3, lower=0, upper=80)
    model.lower.minimize(np.array([20, 21, 30]) @ g + constant)
    model.lower.subject_to(hvi.sum(g) == 100)
    model.lower.within(0.01)
    model.upper.minimize(np.array([1, 0.4, 0]) @ g)
    return model.solve()


def test_an_allowance_beside_a_moderate_constant_is_spent():
    result = near_tie(1e6)
    assert result.status == "optimal"
    np.testing.assert_allclose(result["g"], [79.99, 20.01, 0], atol=1e-6)


def test_an_allowance_that_rounding_swallows_is_not_dropped_in_silence():
    result = near_tie(5e12)
    assert result.status == "inaccurate" and "allowance of the lower level is too small" in result.message


def test_a_faint_slope_is_no_rounding_to_a_first_order_method():
    columns = np.random.default_rng(0).integers(-9, 9, (100, 3)) * 1.0
    matrix, model = np.c_[columns, columns[:, 0]], hvi.Model()
    x = model.var("x", 4, lower=-10, upper=10)
    model.lower.minimize(hvi.mean((matrix @ x - matrix @ [1, 2, 3, 4]) ** 2) + 1e-9 * abs(x[0] - x[3] + 3))
    model.upper.minimize(hvi.sum_squares(x))
    np.testing.assert_allclose(model.solve()["x"], [1, 2, 3, 4], atol=1e-5)
    assert model.solve(method="vr-eg", polish=False, max_epochs=100_000).status == "inaccurate"


def test_long_steps_at_a_far_origin_give_no_wrong_derivative():
    model, origin = hvi.Model(), 1.7e9
    p, x = model.param("p", origin + 10), model.var("x", 2)
    model.lower.minimize((x[0] - p) ** 2 + (x[1] - (origin + 10)) ** 2)
    with pytest.warns(UserWarning, match="so large a parameter"):  # it is 0.707, and long steps say 1
        assert np.isnan(model.derivative(hvi.norm2(x - origin), "p", side="right"))
