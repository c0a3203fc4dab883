"""Operators, Dask arrays and float32 matrices reach the nodes by reference, and give float64 products."""

import subprocess
import sys
import tracemalloc

import numpy as np
import pytest
from scipy.sparse.linalg import LinearOperator

import hvimodel as hvi
from hvimodel.arrays import times, transposed_times
from hvimodel.expr.evaluate import evaluate
from hvimodel.expr.nodes import MatMul, postorder
from hvimodel.lang import read_text

rng = np.random.default_rng(0)
SINGLE = rng.standard_normal((5000, 40)).astype(np.float32)
M, w, y = SINGLE.astype(float), rng.standard_normal(40), rng.standard_normal(5000)


@pytest.fixture(params=["operator", "dask", "float32", "mapped"])
def A(request, tmp_path):
    if request.param == "operator":
        return LinearOperator(M.shape, lambda x: M @ x, lambda r: M.T @ r, dtype=float)
    if request.param == "dask":
        return pytest.importorskip("dask.array").from_array(SINGLE, chunks=(1500, 40))
    np.save(tmp_path / "A.npy", SINGLE)
    return SINGLE if request.param == "float32" else np.load(tmp_path / "A.npy", mmap_mode="r")


def test_products_are_accumulated_in_float64(A):
    for x, r in ((w, y), (np.c_[w, 1 - w], np.c_[y, y**2])):
        np.testing.assert_allclose(times(A, x), M @ x, atol=1e-12)
        np.testing.assert_allclose(transposed_times(A, r), M.T @ r, atol=1e-10)
        np.testing.assert_allclose(times(A.T, r), M.T @ r, atol=1e-10)


@pytest.mark.parametrize(
    "formula",
    [
        "y * (A @ x)",
        "x @ A.T",
        "A.T @ (A @ x)",
        "-A @ x + 3 * A @ x",
        "y @ A @ x + sum(A @ x)",
        "A @ w + sum(A, axis=0) @ x",
        "A @ outer(x, [1, 2])",
    ],
)
def test_a_formula_has_its_value_in_a_file(A, formula):
    model = hvi.Model()
    text = f"param A param y param w var x[cols(A)] let e = {formula} lower {{ }}"
    read_text(text, model, {"A": A, "y": y, "w": w})
    expected = eval(formula, {"A": M, "x": w, "y": y, "w": w, "sum": np.sum, "outer": np.outer})
    np.testing.assert_allclose(evaluate([model.declaration().expressions["e"].expr], w)[0], expected, atol=1e-9)


@pytest.mark.parametrize("as_param", [False, True])
def test_the_matrix_is_held_by_reference(A, as_param):
    model = hvi.Model()
    x, matrix = model.var("x", 40), model.param("A", A) if as_param else A
    tracemalloc.start()
    model.lower.minimize(hvi.mean(hvi.logistic(y * (matrix @ x))))
    cost = model.declaration().levels[0].objective
    value, peak = evaluate([cost], w)[0], tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    (held,) = (node.matrix for node in postorder([cost]) if isinstance(node, MatMul))
    assert held is A or (held.dtype == np.float32 and np.shares_memory(held, A) and peak < M.nbytes)
    assert value == pytest.approx(np.logaddexp(0, y * (M @ w)).mean(), rel=1e-13)


@pytest.mark.parametrize("formula", ["A[0] @ x", "A + 1", "y[:, None] * A", "vstack(A, A)", "A.T @ A", "kron(A, 2)"])
def test_what_needs_an_operators_entries_is_refused(formula):
    A = LinearOperator(M.shape, lambda x: M @ x, lambda r: M.T @ r)
    with pytest.raises(hvi.ModelError, match="can only be applied"):
        read_text(f"param A param y var x[40] let e = {formula} lower {{ }}", hvi.Model(), {"A": A, "y": y})


@pytest.mark.parametrize(
    ("rmatvec", "cause"),
    [(None, "no transpose"), (lambda r: 1.01 * M.T @ r, "not the transpose"), (lambda r: r, "cannot be applied")],
)
def test_a_faulty_operator_is_refused(rmatvec, cause):
    with pytest.raises(hvi.ModelError, match=cause):
        LinearOperator(M.shape, lambda x: M @ x, rmatvec) @ hvi.Model().var("x", 40)


def test_an_operator_cannot_be_written_as_text():
    model = hvi.Model()
    model.lower.minimize(hvi.sum_squares(LinearOperator((2, 2), np.flip, np.flip) @ model.var("x", 2)))
    with pytest.raises(hvi.ModelError, match="cannot be written"):
        model.to_hvi()


def test_an_operator_defers_even_if_imported_after_the_variable():
    script = (
        "import hvimodel as h, numpy as n; x = h.Model().var('x', 2);"
        "from scipy.sparse.linalg import aslinearoperator as a; assert (a(n.ones((3, 2))) @ x).shape == (3,)"
    )
    subprocess.run([sys.executable, "-c", script], check=True, timeout=60)
