"""Selection among the solutions of sums over rows, and the evidence for it."""

import numpy as np
import pytest

import hvimodel as hvi
from benchmarks.case import ACCURACY, Ask, Setup, distance
from benchmarks.families import FAMILIES
from hvimodel.certificate.weak_directions import unseen_error
from hvimodel.solvers.monitor import Monitor
from hvimodel.solvers.settings import Settings
from tests.solvers.test_sums import first_level


@pytest.mark.parametrize("family", ["softmax", "row-weights", "matrix-free"])
def test_the_benchmarks_models_reach_their_references(family):
    for case in FAMILIES[family].cases(Setup(0.02, None)):
        data = case.data()
        expected, answer = case.reference(data), case.contenders[0].run(data, Ask(1e-8, 600.0, 1))
        assert answer.figures["optimal"], case.name
        assert distance(answer.point[: len(expected)], expected) <= ACCURACY


@pytest.mark.parametrize(("rows", "gap"), [(slice(None), 1e-5), (slice(3), 1e-3)])
def test_a_weak_direction_is_seen_through_the_rows_own_variables(rows, gap):
    """Two columns differ a little, in all rows or in three. The adversary's reply to a residual r is r / 2."""
    random = np.random.default_rng(0)
    data, target = random.standard_normal((5000, 4)), random.standard_normal(5000)
    data[:, 1] = data[:, 0]
    data[rows, 1] += gap * random.standard_normal(5000)[rows]
    model = hvi.Model()
    w, y = model.var("w", 4), model.var("y", 5000)
    model.lower.saddle(hvi.sum_squares(data @ w - y) - 3 * hvi.sum_squares(y - target), min=w, max=y)
    off = np.linalg.lstsq(data, target)[0] + [5, -5, 0, 0]
    point = np.r_[off, target - (data @ off - target) / 2]
    error = unseen_error(first_level(model), point, 1e-12, 0, Monitor(Settings()))
    assert np.all((error[:2] >= 5) & (error[:2] < 500))
