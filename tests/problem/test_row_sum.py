"""Sums over rows, against their saddle functions written out in NumPy."""

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.special import huber, logsumexp

from hvimodel.problem.jacobian import spanning_sample
from hvimodel.problem.linear import LinearMap, selector
from hvimodel.problem.operator import Operator
from hvimodel.problem.region import Rows, Sense
from hvimodel.problem.row_sum import LOG_SUM_EXP, RowSum

ROWS, FEATURES, SIZE = 60, 4, 15  # three classes, then three weights
RANDOM = np.random.default_rng(0)
DATA, GROUPS = RANDOM.standard_normal((ROWS, FEATURES)), np.arange(ROWS) % 3
POINT = np.r_[RANDOM.standard_normal(12), 0.2, 0.5, 0.3]
LOSSES = {
    LOG_SUM_EXP: lambda u: logsumexp(u, axis=1),
    "logistic": lambda u: np.log1p(np.exp(u[:, 0])),
    "huber": lambda u: 2 * huber(0.8, u[:, 0]),
}
every_kind = pytest.mark.parametrize(("function", "weighted"), [(f, w) for f in LOSSES for w in (False, True)])


def term(function, weighted, data=DATA):
    classes = range(3 if function == LOG_SUM_EXP else 1)
    scores = tuple(LinearMap.of(data).after(selector(np.arange(k, 12, 3), SIZE)) for k in classes)
    weights = LinearMap(selector(12 + np.arange(len(data)) % 3, SIZE)) if weighted else None
    shifts, weight = tuple(np.full(len(data), 0.1 * k) for k in classes), np.full(len(data), 0.0 if weighted else 2.0)
    return RowSum(function, scores, shifts, weights, weight, np.array([0.8]))


def operator(*arguments):
    return Operator(np.zeros(SIZE), LinearMap.zero(SIZE, SIZE), sums=(term(*arguments),))


def differences(function, z):
    return np.array([function(z + step) - function(z - step) for step in 1e-6 * np.eye(len(z))]).T / 2e-6


@every_kind
def test_it_is_the_saddle_functions_operator(function, weighted):
    def saddle(z):
        losses = LOSSES[function](DATA @ z[:12].reshape(4, 3) + [0, 0.1, 0.2])
        return (z[12 + GROUPS] if weighted else 2.0) @ losses if weighted else 2 * losses.sum()

    whole = operator(function, weighted)
    assert whole(POINT) == pytest.approx(differences(saddle, POINT) * np.r_[np.ones(12), -np.ones(3)], abs=1e-6)
    assert whole.jacobian(POINT).to_dense() == pytest.approx(differences(whole, POINT), abs=1e-6)
    assert np.all(whole.term_sizes(POINT) >= whole.addend_sizes(POINT))
    assert np.all(np.sqrt(ROWS) * whole.addend_sizes(POINT) >= np.abs(whole(POINT)) * (1 - 1e-12))


@every_kind
def test_scaling_and_substituting(function, weighted):
    whole, basis = operator(function, weighted), sp.csr_array(np.random.default_rng(1).random((SIZE, 2)))
    u = np.array([0.1, 0.2])
    assert (whole * 3.0).substituted(basis, POINT)(u) == pytest.approx(3 * basis.T @ whole(POINT + basis @ u))


@every_kind
def test_only_the_coupling_is_left_on_the_solution_rows(function, weighted):
    from scipy.linalg import null_space

    one = term(function, weighted, DATA[:, :3] @ np.eye(3, 4, 1))
    rows = Rows.stack(one.solution_rows(POINT, np.zeros(SIZE)), SIZE)
    equalities = rows.where(rows.sense == Sense.ZERO).matrix.to_dense()
    free = null_space(equalities)
    assert free.shape[1] == (9 if function == LOG_SUM_EXP else 12)
    assert one.jacobian(POINT).to_dense() @ free == pytest.approx(one.coupling(POINT) @ free, abs=1e-12)


def test_a_row_without_weight_is_left_free():
    point = np.r_[POINT[:12], 0.0, 0.5, 0.5]
    assert sum(map(len, term("logistic", True).solution_rows(point, np.zeros(SIZE)))) == 40


def test_a_sampled_jacobian_is_near_the_whole():
    jacobian = term(LOG_SUM_EXP, True, np.random.default_rng(1).standard_normal((9000, 4))).jacobian(POINT)
    sample = jacobian.sampled(200)
    assert max(matrix.stored for matrix, _ in sample.grams) < 4000
    assert np.linalg.norm(sample.to_dense() - jacobian.to_dense(), 2) < 0.15 * np.linalg.norm(jacobian.to_dense(), 2)


@pytest.mark.parametrize(("rows", "size"), [(1, 1.0), (3, 1e-8), (500, 1e-5)])
def test_a_spanning_sample_keeps_a_rare_direction(rows, size):
    random = np.random.default_rng(rows)
    data = random.standard_normal((30_000, 6)) @ random.standard_normal((6, 10))
    data[-rows:, 0] += size
    index, weights = spanning_sample(LinearMap.of(data))
    found, expected = (
        np.linalg.svd(each, compute_uv=False) for each in (np.sqrt(weights)[:, None] * data[index], data)
    )
    assert len(index) < 300 and found[7] < 1e-11
    assert np.all(np.abs(np.log(found / expected)[:7]) < 1)
