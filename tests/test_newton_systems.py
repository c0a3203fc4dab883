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


@pytest.mark.parametrize("stable", [False, True])
@pytest.mark.parametrize("make", [program, game_without_symmetry, long_rows, dense_constraints])
def test_each_new_shift_and_each_new_matrix_gets_its_own_solution(make, stable):
    random, system = np.random.default_rng(0), None
    first = make(random)
    for jacobian in (first, Jacobian(first.linear * 2.0, first.grams), make(random)):
        system, matrix = LinearSystem(jacobian, IS_MULTIPLIER, system), jacobian.to_dense()
        for _ in range(2 if jacobian is first else 1):
            shift, b = 10 ** random.uniform(-3, 3, SIZE), random.standard_normal(SIZE)
            expected = np.linalg.solve(matrix + np.diag(shift), b)
            np.testing.assert_allclose(system.factor(shift, stable)(b), expected, atol=1e-7 * np.abs(expected).max())


def test_only_a_matrix_that_signs_make_symmetric_is_factored_as_one():
    random = np.random.default_rng(0)
    assert SparseSystem(program(random).linear.sparse).is_mirrored(stable=False)
    assert not SparseSystem(game_without_symmetry(random).linear.sparse).is_mirrored(stable=False)
    cycle = sp.csr_array(np.array([[0.0, 1, -1], [-1, 0, 1], [1, -1, 0]]))
    assert not SparseSystem(cycle).is_mirrored(stable=False)
