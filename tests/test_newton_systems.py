"""Every way of eliminating a Newton system, against NumPy's dense solve."""

import numpy as np
import pytest
import scipy.sparse as sp

from hvimodel.linalg.linear_system import LinearSystem
from hvimodel.linalg.sparse_system import SparseSystem
from hvimodel.problem.linear import Block, LinearMap, selector
from hvimodel.problem.operator import Jacobian

UNKNOWNS, ROWS = 1000, 250
SIZE = UNKNOWNS + ROWS
IS_MULTIPLIER = np.arange(SIZE) >= UNKNOWNS


def scattered(random, rows, columns, per_row=3):
    places = np.repeat(np.arange(rows), per_row), random.integers(columns, size=rows * per_row)
    return sp.csr_array((random.standard_normal(rows * per_row), places), shape=(rows, columns))


def constrained(random, own=None):
    rows = scattered(random, ROWS, UNKNOWNS)
    return sp.block_array([[own, rows.T], [-rows, None]], format="csr")


def program(random):
    return Jacobian(LinearMap(constrained(random)))


def game_without_symmetry(random):
    factor, twist = scattered(random, UNKNOWNS, UNKNOWNS, 2), scattered(random, UNKNOWNS, UNKNOWNS, 1)
    return Jacobian(LinearMap(constrained(random, factor.T @ factor + twist - twist.T)))


def long_rows(random, count=30):
    return Jacobian(program(random).linear, ((LinearMap(scattered(random, count, SIZE, 80)), random.random(count)),))


def dense_constraints(random):
    core = random.standard_normal((ROWS, UNKNOWNS)) / 30
    block = Block(selector(np.arange(UNKNOWNS, SIZE), SIZE).T.tocsr(), core, selector(np.arange(UNKNOWNS), SIZE))
    coupling, triples = LinearMap(sp.csr_array((SIZE, SIZE)), (block,)), selector(np.arange(SIZE) // 3, SIZE)
    pairs = LinearMap((triples.T * ~IS_MULTIPLIER).tocsr())
    return Jacobian(coupling.T + coupling * -1.0, ((pairs, 1.0 * (random.random(SIZE) < 0.5)),))


@pytest.mark.parametrize("make", [program, game_without_symmetry, long_rows, dense_constraints])
def test_each_new_shift_and_each_new_matrix_gets_its_own_solution(make):
    random, system = np.random.default_rng(0), None
    first = make(random)
    for jacobian in (first, Jacobian(first.linear * 2.0, first.grams), make(random)):
        system, matrix = LinearSystem(jacobian, IS_MULTIPLIER, system), jacobian.to_dense()
        for _ in range(2 if jacobian is first else 1):
            shift, b = 10 ** random.uniform(-3, 3, SIZE), random.standard_normal(SIZE)
            expected = np.linalg.solve(matrix + np.diag(shift), b)
            np.testing.assert_allclose(system.factor(shift)(b), expected, atol=1e-7 * np.abs(expected).max())


@pytest.mark.parametrize("twist", [0.0, 0.5])
def test_a_schur_complement_from_the_factors_of_many_parts(twist):
    random = np.random.default_rng(0)
    parts = [scattered(random, size, size, 2) for size in (1, 300, 40, 2, 200)]
    matrix = sp.block_diag([part @ part.T + twist * (part - part.T) for part in parts], format="csr")
    matrix = sp.block_array([[matrix, (rows := scattered(random, 30, 543, 1)).T], [-rows, None]], format="csr")
    left, right, shift = scattered(random, 70, 573, 9), scattered(random, 70, 573, 9).T, 1 + random.random(573)
    system, total = SparseSystem(matrix), np.ones((70, 70))
    system.factor(2 * shift)
    system.factor(shift)
    system.add_sandwich(total, left, right.tocsr())
    expected = 1 + left @ np.linalg.solve(matrix + np.diag(shift), right.toarray())
    assert system.is_mirrored == (not twist)
    np.testing.assert_allclose(total, expected, atol=1e-10)


def test_entries_may_cancel_and_come_back():
    random, system = np.random.default_rng(0), None
    rows, b = scattered(random, ROWS, UNKNOWNS), random.standard_normal(SIZE)
    for share in (0.5, 0.2, 1.0, 0.5):
        kept = sp.csr_array(rows.toarray() * (random.random(rows.shape) < share))
        matrix = sp.block_array([[None, kept.T], [-kept, None]], format="csr")
        system = SparseSystem(matrix, system)
        np.testing.assert_allclose(system.factor(np.ones(SIZE))(b), np.linalg.solve(matrix + np.eye(SIZE), b))


def test_only_a_matrix_that_signs_make_symmetric_is_factored_as_one():
    random = np.random.default_rng(0)
    assert SparseSystem(program(random).linear.sparse).is_mirrored
    assert not SparseSystem(game_without_symmetry(random).linear.sparse).is_mirrored
    cycle = sp.csr_array(np.array([[0.0, 1, -1], [-1, 0, 1], [1, -1, 0]]))
    assert not SparseSystem(cycle).is_mirrored
