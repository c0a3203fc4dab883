"""A formula that spells out a function becomes that function, and keeps its value and its domain."""

import numpy as np
import pytest

import hvimodel as hvi
from hvimodel.expr.evaluate import evaluate
from hvimodel.expr.nodes import MatMul, Product, postorder

rng = np.random.default_rng(0)
POINT, D, w = rng.standard_normal((3, 4)), rng.standard_normal((2, 4)), np.array([2.0, 0, 1, 3])
DATA = {"np": np, "D": D, "S": D.T @ D, "w": w, "G": np.array([[1.0, 2, 0, 0], [0, 0, 0, 3], [0, 0, 0, 0]])}


def built(formula, point=POINT):
    """The nodes of the formula, after a check of its value against NumPy's."""
    model = hvi.Model()
    model.let("e", eval(formula, DATA | {"X": (X := model.var("X", point.shape)), "x": X[0]}))
    root = model.declaration().expressions["e"].expr
    with np.errstate(all="ignore"):
        expected = eval(formula, DATA | {"X": point, "x": point[0]})
    np.testing.assert_allclose(evaluate([root], point.ravel())[0], expected, rtol=1e-11, atol=1e-14)
    return list(postorder([root]))


@pytest.mark.parametrize(
    "formula",
    [
        "np.sqrt(np.mean((D @ x - 1)**2))",
        "np.sqrt(np.sum(w * X**2, axis=1) + [1, 0, 2])",
        "np.sqrt(np.mean(X**2 + 1, axis=0) + 2 * x * x)[1:]",
        "np.sqrt(x[0]**2 + 3 * (x[1]**2 + w @ X[1]**2) + 1e-3)",
        "np.sqrt(np.sum((X**2)[1:].T * [1, 2]))",
        "np.sqrt(sum(X[i % 3, i % 4]**2 * i for i in range(50)))",
        "np.sqrt(G @ x**2)",
        "np.sqrt(np.sum(np.hstack([x**2, 0, 4])))",
        "np.sqrt(x @ S @ x)",
        "np.sqrt(2 * (x - 1) @ (S @ (x - 1)) + x @ x)",
        "np.sum(abs(X - 1)**3)**(1 / 3)",
        "np.mean(w * abs(X)**1.7, axis=1)**(1 / 1.7)",
        "np.sum(X**4)**0.25",
    ],
)
def test_a_root_of_powers_is_a_norm(formula):
    nodes = built(formula)
    assert any(getattr(node, "reduction", "") in ("norm", "norm2") for node in nodes)
    assert not any(getattr(node, "function", "") == "power" for node in nodes)


@pytest.mark.parametrize(
    "formula",
    ["np.sqrt(99 - x @ x)", "np.sqrt(x @ x - 0.1)", "np.sqrt(x @ (S - 1e-6 * np.eye(4)) @ x)", "np.sum(X**3)**(1 / 3)"],
)
def test_other_roots_stay_roots(formula):
    assert built(formula)[-1].function == "power"


@pytest.mark.parametrize(
    "formula",
    ["X**2 * abs(X)", "w * X * X**2", "X * np.sqrt(X)", "2 * X * abs(X) * X", "abs(X)**0.5 * abs(X)", "X**-1 * X**-2"],
)
def test_powers_of_one_argument_fold(formula):
    assert not any(isinstance(node, Product) for node in built(formula))


@pytest.mark.parametrize("formula", ["np.sqrt(X) * X**1.5", "X**2 * X**-1", "X**3 * abs(X)**1.5", "X**-1 * abs(X)**-1"])
def test_a_product_keeps_its_sign_and_domain(formula):
    built(formula, np.array([[-2.0, 0.5, 3]]))
    built("X**2 * X**-1", np.zeros((1, 1)))


@pytest.mark.parametrize(
    "formula", ["np.sum(D @ x)", "[1, 2] @ (D @ x - 3)", "np.mean(w[:3] * (D @ X.T.reshape(4, 3)))"]
)
def test_a_sum_of_a_matrix_product_is_one_inner_product(formula):
    assert not any(isinstance(node, MatMul) for node in built(formula))


@pytest.mark.parametrize("n", [3, 400])
def test_a_zero_weight_silences_a_pole_and_keeps_the_domain(n):
    x, weights, point = hvi.Model().var("x", n), np.eye(n)[0], np.r_[np.e, np.zeros(n - 1)]
    nodes = [(weights @ hvi.log(x)).node, (np.eye(n)[:2] @ hvi.log(x)).node]
    scalar, vector = evaluate(nodes, point)
    assert (scalar, *vector) == (pytest.approx(1), pytest.approx(1), -np.inf)
    point[-1] = -1
    assert all(np.isnan(value).all() for value in evaluate(nodes, point))
