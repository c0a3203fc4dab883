"""Prices just above rounding, and data that was rounded on its way in."""

import numpy as np
import pytest
from scipy.optimize import linprog

import hvimodel as hvi


def saved(values, digits):
    return np.vectorize(lambda value: float(f"{value:.{digits}g}"))(values)


def transport(costs, supply, demand):
    model = hvi.Model()
    x = model.var("x", costs.shape, lower=0)
    model.lower.minimize(hvi.sum(costs * x))
    model.lower.subject_to(hvi.sum(x, axis=1) == supply)
    model.lower.subject_to(hvi.sum(x, axis=0) == demand)
    return model, x


def tied_costs(seed):
    """Every plan costs the same."""
    rng = np.random.default_rng(seed)
    return (rng.integers(7, 30, 9)[:, None] + rng.integers(0, 30, 12)) / 7


@pytest.mark.parametrize("digits", [11, 12, 13, 15])
def test_costs_saved_with_fewer_digits_are_solved(digits):
    costs = tied_costs(0) + np.random.default_rng(1).integers(0, 2, (9, 12))
    result = transport(saved(costs, digits), np.full(9, 4.0), np.full(12, 3.0))[0].solve()
    rows = np.vstack([np.kron(np.eye(9), np.ones(12)), np.kron(np.ones(9), np.eye(12))])
    best = linprog(costs.ravel(), A_eq=rows, b_eq=[4] * 9 + [3] * 12).fun
    assert result.status == "optimal"
    assert np.sum(costs * result["x"]) == pytest.approx(best, rel=1e-9)


@pytest.mark.parametrize("digits", [14, 15, 17])
def test_ties_survive_the_digits_that_a_spreadsheet_keeps(digits):
    model, x = transport(saved(tied_costs(0), digits), np.full(9, 4.0), np.full(12, 3.0))
    model.upper.minimize(hvi.sum_squares(x))
    result = model.solve()
    assert result.status == "optimal"
    np.testing.assert_allclose(result["x"], 1 / 3, atol=1e-6)


def test_near_ties_are_not_broken_by_halves():
    model = hvi.Model()
    x = model.var("x", 3, lower=0)
    model.lower.minimize(np.array([1, 1 + 3e-13, 1 + 1e-11]) @ x)
    model.lower.subject_to(hvi.sum(x) == 1)
    model.upper.minimize(hvi.sum_squares(x))
    result = model.solve()
    assert result.status == "inaccurate"
    assert "both sides of what counts as a tie" in result.message


@pytest.mark.parametrize("dust", [2e-15, 3e-14])
def test_dust_from_a_linear_solve_breaks_no_tie(dust):
    """A congested line, whose distribution factors for two like generators should be zero."""
    model = hvi.Model()
    x = model.var("x", 3, lower=0, upper=[60, 60, 40])
    model.lower.minimize(np.array([20, 20, 10]) @ x)
    model.lower.subject_to(np.array([[1, 1, 1], [0, dust, 1]]) @ x == [90, 40])
    model.upper.minimize(hvi.sum_squares(x))
    result = model.solve()
    assert result.status == "optimal"
    np.testing.assert_allclose(result["x"], [25, 25, 40], atol=1e-5)


@pytest.mark.parametrize("weak", [2.0**-16, 2.0**-20, 2.0**-22])
def test_a_badly_conditioned_fit_hides_no_price(weak):
    model = hvi.Model()
    x = model.var("x", 4, lower=0)
    fit = np.array([[1 + weak, 1 - weak, 1, 1], [1 - weak, 1 + weak, 1, 1]])
    model.lower.minimize(hvi.sum_squares(fit @ x - 3) + 2.0**-28 * x[3])
    model.upper.minimize(hvi.sum_squares(x[2:] - 1))
    result = model.solve()
    assert result.status == "optimal"
    np.testing.assert_allclose(result["x"], [1, 1, 1, 0], atol=1e-6)


@pytest.mark.parametrize("sign", [1, -1])
def test_a_slight_slope_under_a_stiff_square_is_followed_to_its_bound(sign):
    steps = np.random.default_rng(0).normal(size=32)
    model = hvi.Model()
    x = model.var("x", 33, lower=-30, upper=30)
    model.lower.minimize(100 * hvi.sum_squares(hvi.diff(x) - steps) + sign * 1e-7 * x[0])
    model.upper.minimize(hvi.sum_squares(x))
    result, path = model.solve(), np.append(0, np.cumsum(steps))
    assert result.status == "optimal"
    np.testing.assert_allclose(result["x"], path - path.min() - 30 if sign > 0 else path - path.max() + 30, atol=1e-5)


@pytest.mark.parametrize("tiny", [1e-13, 1e-14])
def test_an_unknown_that_a_cost_barely_reads_is_not_taken_for_fixed(tiny):
    model = hvi.Model()
    x = model.var("x", 4, lower=0)
    model.lower.minimize(hvi.sum(hvi.exp(np.array([[1, -1, tiny, 0], [-1, 1, -tiny, 0]]) @ x)) + x[2])
    model.lower.subject_to(hvi.sum(x) == 3)
    model.upper.minimize(hvi.sum_squares(x - np.array([0, 0, 0, 3])))
    result = model.solve()
    assert result.status == "optimal"
    np.testing.assert_allclose(result["x"], [0, 0, 0, 3], atol=1e-6)


def test_a_curvature_in_large_units_is_no_dust():
    """In plain units the operator is [[1, 1], [-1, 1e-4]] @ u - [2, -0.9999], whose zero is (1, 1)."""
    units = np.array([2.0**-20, 2.0**20])
    model = hvi.Model()
    x = model.var("x", 2)
    model.lower.operator(x, (np.array([[1, 1], [-1, 1e-4]]) @ (x / units) - np.array([2, -0.9999])) / units)
    result = model.solve()
    assert result.status == "optimal"
    np.testing.assert_allclose(result["x"] / units, 1, rtol=1e-6)


def test_a_row_in_small_units_is_no_dust():
    model = hvi.Model()
    x = model.var("x", 2)
    model.lower.subject_to(hvi.max(np.array([[1, 1], [-1e-13, 0]]) @ x - np.array([5e6, -2e-7])) <= 0)
    model.lower.minimize(hvi.sum_squares(x))
    result = model.solve()
    assert result.status == "optimal"
    np.testing.assert_allclose(result["x"], [2e6, 0], atol=2)
