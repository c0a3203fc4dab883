"""A model in `x - origin` keeps every digit of its data."""

import numpy as np
import pytest

import hvimodel as hvi

ORIGIN = np.array([9093942.5, -5375679.25])


def tie_break(price):
    """Along u[0] + u[1] = 1 only `price` pushes u[1] to zero, and the upper level would like it larger."""
    model = hvi.Model()
    x = model.var("x", 2, lower=ORIGIN)
    u = x - ORIGIN
    model.lower.minimize(hvi.sum_squares(3 * hvi.sum(u) - 3) + price * u[1])
    model.upper.minimize(hvi.sum_squares(u))
    return model


@pytest.mark.parametrize(("price", "expected"), [(2.0**-28, [1, 0]), (0.0, [0.5, 0.5])])
def test_a_price_below_the_origins_rounding_still_decides(price, expected):
    result = tie_break(price).solve()
    assert result.status == "optimal"
    np.testing.assert_allclose(result["x"] - ORIGIN, expected, atol=1e-8)


def test_callbacks_and_starts_are_in_the_users_coordinates():
    seen = []
    result = tie_break(0.0).solve(start={"x": ORIGIN + 1}, callback=lambda step: seen.append(step.values["x"]))
    np.testing.assert_allclose([seen[-1], result["x"]], [ORIGIN + 0.5] * 2, rtol=0, atol=1e-4)


def test_a_point_that_rounds_onto_a_pole_is_not_optimal():
    model = hvi.Model()
    u = model.var("x") - 1e7
    model.lower.minimize(u - 1e-12 * hvi.log(u))  # at u = 1e-12, which x cannot hold
    result = model.solve()
    assert result.status == "inaccurate" and "infinite or undefined" in result.message


@pytest.mark.parametrize(("limit", "status"), [(0.1, "inaccurate"), (0.099, "infeasible")])
def test_a_conflict_must_exceed_the_rounding_of_a_far_bound(limit, status):
    model = hvi.Model()
    u = model.var("x", lower=4e6 + 0.1) - 4e6  # stored as 0.1 + 9e-11
    model.lower.minimize(u)
    model.lower.subject_to(u <= limit)
    assert model.solve().status == status
