"""Compiled operators against finite differences of costs that are written out again in NumPy."""

import tracemalloc

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.special import logsumexp, rel_entr

import hvimodel as hvi
from hvimodel.compiler.domains import bounding_box
from hvimodel.compiler.level import compile_level
from hvimodel.expr.functions import SMOOTH
from tests.selection_models import model_of

RANDOM = np.random.default_rng(0)
A, M, B = RANDOM.random((4, 6)), RANDOM.standard_normal((6, 6)), RANDOM.standard_normal(4)


def compiled(model):
    declaration = model.declaration()
    with np.errstate(all="ignore"):
        return compile_level(declaration, declaration.levels[0], bounding_box(declaration), {}, True)


def slope(function, z, direction, step=1e-5):
    return (function(z + step * direction) - function(z - step * direction)) / (2 * step)


def gradient(function, z):
    return np.array([slope(function, z, unit) for unit in np.eye(len(z))]).T


def assert_compiles_to(model, expected):
    level = compiled(model)
    operator = level.operator
    for z in np.random.default_rng(1).uniform(0.5, 1.5, (2, operator.size)):
        np.testing.assert_allclose(operator(z) / level.weights, expected(z), rtol=1e-6, atol=1e-6)
        jacobian, differences = operator.jacobian(z), gradient(operator, z)
        np.testing.assert_allclose(jacobian.to_dense(), differences, rtol=1e-6, atol=1e-6)
        np.testing.assert_allclose(jacobian @ z, differences @ z, rtol=1e-6, atol=1e-5)


COSTS = {
    "sum_squares(A @ x - b)": lambda x: np.sum((A @ x - B) ** 2),
    "x @ M @ x + 3 * x[2]": lambda x: x @ M @ x + 3 * x[2],
    "quad_form(x - 1, M @ M.T)": lambda x: (x - 1) @ M @ M.T @ (x - 1),
    "sum(logistic(A @ x - 2)) / 4": lambda x: np.mean(np.log1p(np.exp(A @ x - 2))),
    "log_sum_exp(M @ x)": lambda x: logsumexp(M @ x),
    "sum(log_sum_exp(reshape(x, 2, 3), axis=0))": lambda x: logsumexp(x.reshape(2, 3), axis=0).sum(),
    "sum(rel_entr(x[:3], x[3:]))": lambda x: rel_entr(x[:3], x[3:]).sum(),
    "sum(rel_entr(x[:2], [2, 5])) + sum(rel_entr([2, 5], x[4:]))": lambda x: (
        rel_entr(x[:2], [2, 5]).sum() + rel_entr([2, 5], x[4:]).sum()
    ),
    "-sum(entr(A @ x)) - sum(sqrt(x))": lambda x: (A @ x) @ np.log(A @ x) - np.sqrt(x).sum(),
    "sum(x[:3]^2 / x[3:])": lambda x: np.sum(x[:3] ** 2 / x[3:]),
    "exp(sum_squares(x) / 9) + sum(x)^(-1 / 1.1)": lambda x: np.exp(x @ x / 9) + x.sum() ** (-1 / 1.1),
    "sum(x^[1, 2, 3, 1.5, -1, 0])": lambda x: np.sum(x ** np.array([1, 2, 3, 1.5, -1, 0])),
    "sum_squares(diff(x)) + sum(cumsum(x)^4) / 99": lambda x: np.sum(np.diff(x) ** 2) + np.sum(x.cumsum() ** 4) / 99,
    "sum_squares(outer(x[:2], x[[2, 2, 0]]) - 1)": lambda x: np.sum((np.outer(x[:2], x[[2, 2, 0]]) - 1) ** 2),
    "sum_squares(reshape(x, 2, 3) @ reshape(x, 3, 2))": lambda x: np.sum((x.reshape(2, 3) @ x.reshape(3, 2)) ** 2),
    "sum(huber(3 * (x - 1), 0.5))": lambda x: np.sum(np.where(abs(x - 1) < 1 / 6, 9 * (x - 1) ** 2, 3 * abs(x - 1))),
}
HEAD = "param A param M param b var x[6] >= 0.1 "


@pytest.mark.parametrize(("verb", "sign"), [("minimize", 1), ("maximize", -1)])
@pytest.mark.parametrize("cost", COSTS)
def test_an_objective_gives_its_gradient(cost, verb, sign):
    model = model_of(f"{HEAD} lower {{ {verb} {cost} }}", A=A, M=M, b=B)
    assert_compiles_to(model, lambda z: sign * gradient(COSTS[cost], z))


@pytest.mark.parametrize("cost", COSTS)
def test_a_saddle_flips_the_maximizers_entries(cost):
    model = model_of(f"{HEAD} lower {{ saddle min x[::2] max x[1::2]: {cost} }}", A=A, M=M, b=B)
    assert_compiles_to(model, lambda z: gradient(COSTS[cost], z) * [1, -1, 1, -1, 1, -1])


@pytest.mark.parametrize("cost", COSTS)
def test_a_player_sees_a_common_term_only_in_its_own_entries(cost):
    players = f"for i in range(3) {{ player p[i] controls x[i], x[i + 3] {{ minimize (i + 1) * ({cost}) }} }}"
    model = model_of(f"{HEAD} lower {{ {players} }}", A=A, M=M, b=B)
    assert_compiles_to(model, lambda z: gradient(COSTS[cost], z) * [1, 2, 3, 1, 2, 3])


@pytest.mark.parametrize(
    ("text", "formula"),
    [
        ("M @ x - 1", lambda x: M @ x - 1),
        (
            "A.T @ (1 + (A @ x)^4) + exp(x) + log(x) + x^2",
            lambda x: A.T @ (1 + (A @ x) ** 4) + np.exp(x) + np.log(x) + x * x,
        ),
        ("x[::-1]^3 - 1 / x + x / sum(x)", lambda x: x[::-1] ** 3 - 1 / x + x / x.sum()),
    ],
)
def test_an_operator_is_taken_as_written(text, formula):
    assert_compiles_to(model_of(f"{HEAD} lower {{ operator x: {text} }}", A=A, M=M, b=B), formula)


PAYOFFS = {
    "q[i] * (9 - sum(q)) - i * q[i]": lambda q, i: q[i] * (9 - q.sum()) - i * q[i],
    "50 * q[i] * sum(q)^(-1 / 1.1) - q[i]^1.5": lambda q, i: 50 * q[i] * q.sum() ** (-1 / 1.1) - q[i] ** 1.5,
    "(i + 1) * q[i] / sum(q) - q[i]": lambda q, i: (i + 1) * q[i] / q.sum() - q[i],
    "log(sum(q)) - (q[i] - mean(q))^2": lambda q, i: np.log(q.sum()) - (q[i] - q.mean()) ** 2,
    "q[i] * (sum(q) - q[i]) - q[i] * sum_squares(q)": lambda q, i: q[i] * (q.sum() - q[i]) - q[i] * (q @ q),
}


def market(payoff, firms):
    players = f"for i in range({firms}) {{ player firm[i] controls q[i] {{ maximize {payoff} }} }}"
    return model_of(f"var q[{firms}] >= 0.1 lower {{ {players} }}")


@pytest.mark.parametrize("firms", [3, 70])
@pytest.mark.parametrize("payoff", PAYOFFS)
def test_players_who_share_a_total(payoff, firms):
    def expected(z):
        return [-slope(lambda q, i=i: PAYOFFS[payoff](q, i), z, unit) for i, unit in enumerate(np.eye(firms))]

    assert_compiles_to(market(payoff, firms), expected)


@pytest.mark.parametrize("payoff", list(PAYOFFS)[1:])
def test_a_large_tape_has_the_jacobian_of_its_values(payoff):
    operator = compiled(market(payoff, 400)).operator
    z, direction = np.random.default_rng(3).uniform(0.5, 1.5, (2, 400))
    np.testing.assert_allclose(operator.jacobian(z) @ direction, slope(operator, z, direction), rtol=1e-5, atol=1e-6)


@pytest.mark.parametrize("payoff", list(PAYOFFS)[:3])
def test_a_shared_total_is_stored_once(payoff):
    few, many = (compiled(market(payoff, firms)).operator.stored for firms in (100, 400))
    assert many < 5 * few


USES = {
    "least squares": (
        lambda level, data, x, y: level.minimize(hvi.sum_squares(data @ x - 1)),
        lambda data, x, y: (2 * data.T @ (data @ x - 1), 0 * y),
    ),
    "logistic": (
        lambda level, data, x, y: level.minimize(hvi.sum(hvi.logistic(-(y @ data)))),
        lambda data, x, y: (0 * x, -(data @ (1 / (1 + np.exp(data.T @ y))))),
    ),
    "game": (
        lambda level, data, x, y: level.saddle(y @ data @ x, min=x, max=y),
        lambda data, x, y: (data.T @ y, -(data @ x)),
    ),
}


@pytest.mark.parametrize("storage", [np.ascontiguousarray, np.asfortranarray, sp.csr_array, sp.csc_array])
@pytest.mark.parametrize("use", USES)
def test_a_large_matrix_is_read_in_place(use, storage):
    random, (state, formula) = np.random.default_rng(2), USES[use]
    data = storage(random.standard_normal((1500, 800)))
    numbers = data.data if sp.issparse(data) else data
    numbers.flags.writeable = False
    model = hvi.Model()
    tracemalloc.start()
    try:
        state(model.lower, data, model.var("x", 800), model.var("y", 1500))
        operator = compiled(model).operator
        kept = tracemalloc.get_traced_memory()[0]
    finally:
        tracemalloc.stop()
    assert kept < numbers.nbytes / 4
    maps = [operator.linear, *(ridge.matrix for ridge in operator.ridges)]
    cores = [block.core for each in maps for block in each.blocks]
    assert cores and all(np.shares_memory(core.data if sp.issparse(core) else core, numbers) for core in cores)
    z, direction = random.standard_normal((2, 2300)) / 30
    np.testing.assert_allclose(operator(z), np.concatenate(formula(data, z[:800], z[800:])), atol=1e-9)
    np.testing.assert_allclose(operator.jacobian(z) @ direction, slope(operator, z, direction), atol=1e-6)


def test_a_curved_constraint_is_kept_apart_from_the_affine_rows():
    text = "var x[2] lower { minimize 0 subject to 2 * x[0] - x[1] <= 3 subject to sum(exp(x)) <= 5 }"
    region = compiled(model_of(text)).region
    np.testing.assert_array_equal(region.rows.matrix.to_dense(), [[2, -1]])
    np.testing.assert_array_equal(region.rows.bound, [3])
    assert len(region.curved) == 1


def in_domain(function, p):
    x = np.array([-3.7, -1.2, -0.3, 0.05, 0.3, 0.45, 1.2, 3.7])
    return x[x > 0] if function.needs_nonnegative(p) else x


@pytest.mark.parametrize("p", [0.5, 1.5, 2.0, 3.0, 4.0, -1.0, -2.0, -0.7])
@pytest.mark.parametrize("name", SMOOTH)
def test_a_smooth_function_agrees_with_what_its_entry_claims(name, p):
    function = SMOOTH[name]
    if name == "huber" or function.is_internal:
        p = abs(p) + 1.01  # a threshold is positive, and these exponents are above 1
    x = in_domain(function, p)
    slopes, curvatures = function.derivative(x, p), function.second_derivative(x, p)
    np.testing.assert_allclose(slopes, slope(lambda t: function.value(t, p), x, 1.0, 1e-6), rtol=1e-6, atol=1e-8)
    np.testing.assert_allclose(
        curvatures, slope(lambda t: function.derivative(t, p), x, 1.0, 1e-6), rtol=1e-6, atol=1e-8
    )
    is_straight = function.is_straight(x, p)
    np.testing.assert_array_equal(np.sign(curvatures), np.where(x < 0, *function.curvature(p)) * ~is_straight)
    for side in (x < function.turning_point, x > function.turning_point):
        assert len(set(np.sign(slopes[side]))) <= 1
    with np.errstate(all="ignore"):
        assert np.isnan(function.value(np.array(-1.0), p)) == function.needs_nonnegative(p)
        assert np.isinf(function.value(np.array(0.0), p)) == function.has_pole(p)
        assert np.isfinite(function.derivative(np.array(0.0), p))


def test_squares_survive_scipy_sorting_a_matrix_in_place():
    import scipy.sparse as sp

    from hvimodel.problem.linear import LinearMap

    unsorted = sp.csr_array(([3.0, 2.0], [1, 0], [0, 2]), shape=(1, 2))
    matrix, weights = LinearMap(unsorted), np.array([1.0, 0.0])
    assert matrix.squares_times(weights) == [4.0]
    unsorted.sort_indices()
    assert matrix.squares_times(weights) == [4.0]
