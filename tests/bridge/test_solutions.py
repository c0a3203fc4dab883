"""Seeded CVXPY problems, against CVXPY's own answers and dual values."""

from itertools import cycle

import cvxpy as cp
import numpy as np
import pytest

import hvimodel as hvi

pytestmark = pytest.mark.filterwarnings("ignore:.*(approximated|may be inaccurate)")

N = 4
CONVEX = """
cp.norm1(e); cp.norm(e); cp.norm_inf(e); cp.pnorm(e, 3); cp.sum(cp.huber(e, 0.5)); cp.sum(cp.pos(e)); cp.max(e)
cp.log_sum_exp(e); cp.sum(cp.logistic(e)); cp.sum(cp.exp(e)); cp.sum_largest(e, 2); cp.dotsort(e, [3, 1, -1])
cp.sum(cp.cummax(e)); cp.tv(e); cp.sum(e**4); cp.sum(cp.abs(e) ** 3); cp.sum(cp.power(cp.abs(e) - 0.2, 3))
cp.matrix_frac(e, cp.Constant(np.eye(N) + 0.5)); cp.quad_form(e, np.ones((N, N))); cp.std(e); cp.square(cp.norm1(e))
cp.sum(u**3); cp.sum(u**1.5); cp.sum(cp.inv_pos(u)); cp.sum(u**-2); -cp.sum(cp.sqrt(u))
-cp.sum(cp.log1p(u)); -cp.sum(cp.entr(u)); -cp.geo_mean(u, [1, 2, 0, 1]); -cp.harmonic_mean(u); -cp.pnorm(u, 0.5)
cp.inv_prod(u); cp.quad_over_lin(e[1:], u[0]); cp.sum(cp.kl_div(u[:2], u[2:])); -cp.log(cp.min(u))
cp.sum(cp.xexp(cp.abs(e))); cp.sum(cp.huber(e[1:], 0.5, t=u[0])); cp.huber(cp.norm(e), 0.5, t=cp.min(u))
""".replace("\n", "; ").strip("; ").split("; ")  # fmt: skip

CONES = {
    "soc": lambda e, u: cp.SOC(u[0] - 1.9, e),
    "soc by columns": lambda e, u: cp.SOC(u[:2] - 1.9, cp.reshape(e, (2, 2), order="F")),
    "soc by rows": lambda e, u: cp.SOC(u[:2] - 1.9, cp.vstack([e[:3], e[1:]]), axis=1),
    "rotated": lambda e, u: cp.RSOC(u[0] / 9, u[1] / 9, e),
    "rotated by rows": lambda e, u: cp.RSOC(u[:2] / 9, u[2:] / 9, cp.vstack([e[:3], e[1:]]), axis=1),
    "exponential": lambda e, u: cp.ExpCone(e[:2], u[:2], u[2:] + 0.5),
    "exponential with a constant": lambda e, u: cp.ExpCone(e, np.ones(N), u[::-1] - 0.9),
    "power": lambda e, u: cp.PowCone3D(u[:2], u[2:], 9 * e[:2], [0.25, 0.6]),
    "power of scalars": lambda e, u: cp.PowCone3D(u[0], u[1], 20 * e[2], 1 / np.pi),
    "power of many": lambda e, u: cp.PowConeND(u[:3], 20 * e[3], np.array([0.2, 0.3, 0.5])),
}


def parts(seed):
    """A strictly convex cost that pulls away from 0; an affine `e` that is 0 there, and a `u` that is 2."""
    rng = np.random.default_rng(seed)
    x = cp.Variable(N, name="x")
    e, u = (0.5 * rng.standard_normal((N, N)) @ x + shift for shift in (0, 2))
    return rng, x, e, u, cp.sum_squares(x - 2 * rng.standard_normal(N))


def assert_as_in_cvxpy(problem):
    result = hvi.from_cvxpy(problem).solve()
    problem.solve(solver="CLARABEL", tol_gap_abs=1e-10, tol_gap_rel=1e-10, tol_feas=1e-10)
    assert result.status == "optimal", result.message
    assert result[problem] == pytest.approx(problem.value, rel=1e-6, abs=1e-6)
    assert result.levels[0].objective == pytest.approx(problem.value, rel=1e-6, abs=1e-6)
    pairs = [(result[x], x.value) for x in problem.variables()]
    for each in problem.constraints:
        ours, theirs = result[each], each.dual_value
        pairs += zip(ours, theirs, strict=True) if isinstance(theirs, list) else [(ours, theirs)]
    for ours, theirs in pairs:
        theirs = theirs.toarray() if hasattr(theirs, "toarray") else np.asarray(theirs)
        assert ours.shape == theirs.shape or ours.size == theirs.size == 1
        assert np.allclose(ours, theirs, rtol=1e-3, atol=5e-4)
    return result


@pytest.mark.parametrize(("formula", "place"), list(zip(CONVEX, cycle(["objective", "constraint"]))))
def test_a_convex_atom(formula, place, seed=0):
    rng, x, e, u, cost = parts([seed, CONVEX.index(formula)])
    term = eval(formula)
    x.value = np.zeros(N)
    constraints = [rng.standard_normal(N) @ x == 0, x <= 1.5]
    if place == "constraint":
        constraints.append(term <= term.value + 0.3)
    cost = cost + term if place == "objective" else cost
    assert_as_in_cvxpy(cp.Problem(cp.Minimize(cost) if rng.random() < 0.5 else cp.Maximize(-cost), constraints))


@pytest.mark.parametrize("name", CONES)
def test_a_cone_and_its_dual_value(name, seed=0):
    _, x, e, u, cost = parts([seed, list(CONES).index(name)])
    assert_as_in_cvxpy(cp.Problem(cp.Minimize(cost), [CONES[name](e, u), x[0] >= -1]))


def test_the_dual_value_at_the_tip_of_a_cone():
    x, t = cp.Variable(2), cp.Variable()
    cone = cp.SOC(t, x)
    result = assert_as_in_cvxpy(cp.Problem(cp.Minimize(cp.sum_squares(x - [1, -2]) + 10 * t), [cone]))
    assert np.allclose(result[cone][1], [-2, 4])


def test_a_vector_meets_a_column():
    x = cp.Variable((3, 1))
    assert_as_in_cvxpy(cp.Problem(cp.Minimize(cp.sum_squares(x - np.arange(3))), [x >= np.array([0, 3, 2])]))


@pytest.mark.parametrize("sense", [cp.Minimize, cp.Maximize])
def test_the_signs_and_shapes_of_dual_values(sense):
    X, y, b = cp.Variable((2, 3)), cp.Variable(7), cp.Parameter(value=2.0)
    target = np.arange(6.0).reshape(2, 3)
    cost = cp.sum_squares(X - target) + cp.sum_squares(y - np.arange(1, 8))
    constraints = [target / 2 + 1 >= X, X[:, :1] >= 0.5, y[0] == 3, b == y[1], cp.Constant(1) == y[2], y[3] == y[4]]
    constraints += [cp.Zero(y[5] - 1), cp.NonNeg(2 - y[6:])]
    assert_as_in_cvxpy(cp.Problem(sense(cost if sense is cp.Minimize else -cost), constraints))


@pytest.mark.parametrize(
    "attributes",
    [
        {"nonneg": True},
        {"nonpos": True},
        {"pos": True},
        {"bounds": [-0.5, np.arange(9).reshape(3, 3) / 9]},
        {"bounds": [None, 0.2], "nonneg": True},
        {"bounds": [-cp.Parameter(value=0.3), None]},
        {"symmetric": True},
        {"symmetric": True, "nonneg": True},
        {"diag": True},
        {"diag": True, "nonneg": True},
        {"sparsity": ([0, 2, 1], [1, 0, 1])},
    ],
    ids=lambda attributes: " ".join(attributes),
)
@pytest.mark.filterwarnings("ignore:.*sparse CVXPY expression")
def test_a_variable_keeps_its_attributes(attributes):
    X = cp.Variable((3, 3), **attributes)
    target = np.random.default_rng(1).standard_normal((3, 3))
    assert_as_in_cvxpy(cp.Problem(cp.Minimize(cp.sum_squares(X - target))))


@pytest.mark.parametrize(("atom", "best"), [(lambda x: x**3, 0), (lambda x: x**6, 0), (cp.square, -0.5)])
def test_an_atom_keeps_the_domain_that_it_has_in_cvxpy(atom, best):
    x = cp.Variable()
    assert assert_as_in_cvxpy(cp.Problem(cp.Minimize(atom(x) + x)))[x] == pytest.approx(best, abs=1e-7)
