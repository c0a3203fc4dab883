"""Sums of norms in which many cones have no strict complementarity, so that no face is regular enough to polish on."""

import cvxpy as cp
import numpy as np
import pytest

import hvimodel as hvi


def _picture(size):
    i, j = np.indices((size, size)) / size
    return ((i - 0.5) ** 2 / 0.16 + (j - 0.5) ** 2 / 0.1 < 1) - 0.5 * ((i - 0.4) ** 2 + (j - 0.45) ** 2 < 0.02)


@pytest.mark.filterwarnings("ignore:Solution may be inaccurate")
@pytest.mark.parametrize("method", ["auto", "newton"])
@pytest.mark.parametrize(("size", "white", "is_bounded"), [(24, 1, False), (32, 255, False), (24, 1, True)])
def test_inpainting(size, white, is_bounded, method):
    picture, seen = white * _picture(size), 1.0 * (np.random.default_rng(size).random((size, size)) < 0.3)
    model = hvi.Model()
    x = model.var("x", (size, size), **({"lower": 0, "upper": white} if is_bounded else {}))
    model.lower.minimize(hvi.sum_squares(seen * (x - picture)))
    model.upper.minimize(hvi.tv(x))
    result = model.solve(method=method)

    y = cp.Variable((size, size))
    least = cp.Problem(cp.Minimize(cp.tv(y)), [cp.multiply(seen, y - picture) == 0]).solve(
        "CLARABEL", tol_gap_abs=1e-12, tol_gap_rel=1e-12, tol_feas=1e-12
    )
    assert result.status == "optimal"
    assert result.levels[1].objective == pytest.approx(least, rel=1e-9)
    # Clarabel's point is good only to the square root of its tolerance, and no gradient reads the last pixel.
    assert np.abs(result["x"] - y.value).ravel()[:-1].max() < 2e-5 * white


def test_groups_on_the_verge_of_vanishing_below_a_selection():
    """Shrinking by one takes a group of length one to zero exactly. A chain of norms is least anywhere on its chord."""
    random = np.random.default_rng(0)
    directions = random.standard_normal((3, 120))
    directions /= np.linalg.norm(directions, axis=0)
    lengths, end = np.resize([1.0, 1.0, 0.5, 3.0], 120), np.array([3.0, 4.0])
    model = hvi.Model()
    x, y = model.var("x", (3, 120)), model.var("y", 2)
    shrinking = hvi.sum_squares(x - lengths * directions) / 2 + hvi.sum(hvi.norm2(x, axis=0))
    model.lower.minimize(shrinking + hvi.norm2(y) + hvi.norm2(y - end))
    model.upper.minimize(hvi.sum_squares(y - np.array([5.0, 0.0])))
    result = model.solve()
    assert result.status == "optimal"
    assert result["x"] == pytest.approx(np.maximum(lengths - 1, 0) * directions, abs=1e-7)
    assert result["y"] == pytest.approx(0.6 * end, abs=1e-7)
