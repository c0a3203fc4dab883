"""A later level that magnifies an earlier one's error must know of it."""

import numpy as np
import pytest

import hvimodel as hvi

X = np.array([349525.0, 149797.0]) / 2**20
WAYS = {  # each makes y equal to t
    "square": lambda y, t: ((y - t) ** 2, y <= 9),
    "ridge": lambda y, t: (hvi.logistic(y - t) + hvi.logistic(t - y), y <= 9),
    "kink": lambda y, t: (abs(y - t), y <= 9),
    "row": lambda y, t: (y, y >= t),
    "curved": lambda y, t: (y, hvi.exp(t - y) <= 1),
}


def magnified(way, gap, gain):
    """The fit's columns differ by `gap`, and its one solution is X exactly. So y = 1."""
    model, matrix = hvi.Model(), np.array([[3, 1], [3, 1 + gap], [6, 2 - gap]])
    x, y = model.var("x", 2), model.var("y")
    model.lower.minimize(hvi.sum_squares(matrix @ x - matrix @ X))
    cost, constraint = WAYS[way](y, gain * (x[0] - X[0]) + 1)
    model.upper.minimize(cost)
    model.upper.subject_to(constraint)
    return model.solve()


@pytest.mark.parametrize("way", WAYS)
def test_a_magnified_error_is_not_certified(way):
    result = magnified(way, 2.0**-22, 2.0**22)
    assert result.status == "inaccurate" and "y may be off" in result.message


@pytest.mark.parametrize("way", WAYS)
def test_a_small_one_is(way):
    result = magnified(way, 2.0**-4, 2.0**10)
    assert result.status == "optimal" and result["y"] == pytest.approx(1, abs=1e-6)
