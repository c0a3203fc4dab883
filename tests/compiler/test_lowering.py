"""Loops against array formulas, matrices that may only be applied, and what is taken for rounding."""

import numpy as np
import pytest
from scipy.sparse.linalg import LinearOperator

import hvimodel as hvi
from hvimodel.compiler.domains import bounding_box
from hvimodel.compiler.level import compile_level
from tests.selection_models import assert_optimal, model_of
from tests.test_compiler import assert_compiles_to, compiled

RANDOM = np.random.default_rng(0)


def test_players_with_variables_and_matrices_of_their_own():
    count, model = 40, hvi.Model()
    matrices, prices = RANDOM.standard_normal((count, 2, 3)), RANDOM.random((count, 3))
    plans = [model.var(f"x{i}", 3) for i in range(count)]
    total = sum(plans)
    for i, x in enumerate(plans):
        cost = hvi.sum(hvi.exp(matrices[i] @ x)) + (prices[i] + total) @ x + x[i % 3] ** (2 + i % 2)
        model.lower.player(f"p{i}", x).minimize(cost)

    def expected(z):
        x, own = z.reshape(count, 3), np.arange(3) == np.arange(count)[:, None] % 3
        powers = 2 + np.arange(count)[:, None] % 2
        smooth = np.einsum("ijk,ij->ik", matrices, np.exp(np.einsum("ijk,ik->ij", matrices, x)))
        return (smooth + prices + x.sum(axis=0) + x + own * powers * x ** (powers - 1)).ravel()

    assert_compiles_to(model, expected)


def test_constraints_of_several_kinds_keep_their_order():
    level = compiled(
        model_of("""var x[50] lower { minimize 0 for i in range(48) {
            subject to i * x[i] + x[i + 1] <= i  subject to x[i:i + 2] == [1, 2 * i] } }""")
    )
    z, i = RANDOM.random(50), np.arange(48)
    expected = np.column_stack([i * z[i] + z[i + 1] - i, z[i] - 1, z[i + 1] - 2 * i]).ravel()
    np.testing.assert_allclose(level.region.rows.matrix @ z - level.region.rows.bound, expected)
    np.testing.assert_array_equal(np.diff(level.statements.starts), [1, 2] * 48)


def test_compiling_can_be_stopped():
    def stop():
        raise TimeoutError

    declaration = model_of("var x lower { minimize x^2 }").declaration()
    with pytest.raises(TimeoutError):
        compile_level(declaration, declaration.levels[0], bounding_box(declaration), {}, True, stop)


USES = {
    "a fit": lambda level, A, x: level.minimize(hvi.sum_squares(A @ x - 1) + hvi.norm1(x)),
    "a norm": lambda level, A, x: level.minimize(hvi.norm(A @ x - 1, 3) + hvi.sum(hvi.abs(A @ x))),
    "an equality": lambda level, A, x: (level.minimize(hvi.norm1(x)), level.subject_to(A @ x == 1)),
    "a ball": lambda level, A, x: (level.minimize(hvi.norm1(x)), level.subject_to(hvi.sum_squares(A @ x - 1) <= 2)),
    "counts": lambda level, A, x: level.minimize(hvi.sum(hvi.kl_div(2.0, A @ x))),
    "a nested term": lambda level, A, x: level.minimize(hvi.exp(hvi.mean(hvi.logistic(A @ x)))),
    "an operator": lambda level, A, x: level.operator(x, A.T @ (A @ x - 1) + hvi.exp(A @ x)),
    "a quadratic form": lambda level, A, x: level.minimize(x @ (A @ x)),
    "a game": lambda level, A, x: level.saddle(
        x[::-1][:2000] @ (A @ hvi.hstack([x[:2000], np.zeros(2000)]))[:2000], min=x[:2000], max=x[2000:]
    ),
}


@pytest.mark.parametrize("use", USES)
def test_an_operator_is_only_applied(use):
    """Forming it would take a product for each of its 4,000 columns."""
    calls = []

    def blur(x):
        calls.append(1)
        return 3 * x + np.roll(x, 1) + np.roll(x, -1)

    model = hvi.Model()
    USES[use](model.lower, LinearOperator((4000, 4000), blur, blur, dtype=float), model.var("x", 4000))
    level = compiled(model)
    assert len(calls) < 400
    maps = [level.operator.linear, level.region.rows.matrix]
    assert not all(part.is_explicit for part in (*maps, level.operator, *(c.operator for c in level.region.curved)))


@pytest.mark.parametrize(("weight", "is_convex"), [(0.5, True), (2, False)])
def test_an_operator_is_judged_by_its_products(weight, is_convex):
    """The least singular value of this blur is 1."""
    model = hvi.Model()
    blur = LinearOperator((400, 400), *[lambda x: 3 * x + np.roll(x, 1) + np.roll(x, -1)] * 2, dtype=float)
    x = model.var("x", 400)
    model.lower.minimize(hvi.sum_squares(blur @ x - 1) - weight * hvi.sum_squares(x))
    if is_convex:
        assert model.check().monotone == ("sampled",)
    else:
        with pytest.raises(hvi.ModelError, match="not convex"):
            model.check()


def test_an_operator_cannot_hide_the_signs_that_convexity_needs():
    model = hvi.Model()
    identity = LinearOperator((3, 3), lambda x: x, lambda x: x, dtype=float)
    model.lower.minimize(hvi.max(identity @ hvi.abs(model.var("x", 3))))
    with pytest.raises(hvi.ModelError, match="only an affine expression"):
        model.check()


@pytest.mark.parametrize(
    ("fit", "words"),
    [("[x + 1e-17 * y - 1, x - 1]", "coefficients of y"), ("[x + y - 2, 1e-17 * (x - y - 8)]", "A term in x")],
)
def test_rounding_in_a_fit_is_dropped_aloud(fit, words):
    result = model_of(f"var x var y lower {{ minimize sum_squares({fit}) }} upper {{ minimize (y - 1)^2 }}").solve()
    assert_optimal(result, x=1, y=1)
    assert any(words in warning for warning in result.warnings)


@pytest.mark.parametrize("known", ["var y in box(1e14, 1e14) lower {", "var y lower { subject to y + x == 1e14"])
def test_a_small_coefficient_of_a_large_variable_is_data(known):
    level = compiled(model_of(f"var x {known} minimize sum_squares([x + 1e-13 * y - 1, x - 1]) }}"))
    assert level.operator(np.array([0, 1e14]))[0] == pytest.approx(16) and not level.warnings
