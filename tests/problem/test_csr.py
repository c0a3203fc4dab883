"""The shortcuts through SciPy's kernels give what its operators give."""

import numpy as np
import pytest
import scipy.sparse as sp

from hvimodel.problem import csr


def _random(random, rows, columns):
    dense = random.integers(-2, 3, (rows, columns)) * (random.random((rows, columns)) < 0.4)
    matrix = sp.csr_array(dense.astype(random.choice([float, np.float32, int])))
    kind = random.choice([np.int32, np.int64])
    matrix.indices, matrix.indptr = matrix.indices.astype(kind), matrix.indptr.astype(kind)
    return (matrix.tocsc() if random.random() < 0.2 else matrix), dense


@pytest.mark.parametrize("seed", range(40))
def test_agrees_with_dense_arithmetic(seed):
    random = np.random.default_rng(seed)
    m, n, k = random.integers(0, 7, 3)
    (a, dense_a), (b, dense_b), (c, dense_c) = (_random(random, *shape) for shape in ((m, n), (m, n), (n, k)))
    rows, columns = random.random(m) < 0.6, random.random(n) < 0.6
    for found, expected in (
        (csr.part(a.tocsr(), rows), dense_a[rows]),
        (csr.part(a.tocsr(), rows, columns), dense_a[rows][:, columns]),
        (csr.transposed(a), dense_a.T),
        (csr.added(a, b), dense_a + dense_b),
        (csr.product(a, c), dense_a @ dense_c),
        (csr.stacked([a, csr.zeros(2, n), b]), np.vstack([dense_a, np.zeros((2, n)), dense_b])),
    ):
        found.check_format()
        assert found.nnz == len(found.data) == np.count_nonzero(expected)
        np.testing.assert_array_equal(found.toarray(), expected)
    for x in (np.arange(2.0 * n)[::2], np.arange(n) > 1, np.asfortranarray(dense_c)):
        np.testing.assert_array_equal(csr.applied(a, x), dense_a @ x)


def test_sorting_a_matrix_leaves_its_copy_alone():
    matrix = csr.csr(np.array([1.0, 2.0]), np.array([1, 0]), np.array([0, 2]), (1, 2))
    doubled = csr.with_entries(matrix, 2 * matrix.data)
    matrix.sort_indices()
    np.testing.assert_array_equal(doubled.toarray(), [[4, 2]])


@pytest.mark.parametrize(("operation", "other"), [(csr.applied, np.ones(2)), (csr.product, csr.zeros(2, 2))])
def test_shapes_are_checked(operation, other):
    with pytest.raises(ValueError, match=r"mismatch|shapes"):
        operation(sp.csr_array(np.ones((2, 3))), other)
