"""What `from_cvxpy` returns is a model like any other; and what it refuses, it names."""

import pickle
import subprocess
import sys

import cvxpy as cp
import numpy as np
import pytest
from scipy import sparse

import hvimodel as hvi
from hvimodel.expr.nodes import MatMul, postorder


class Dispatch:
    """The first two plants tie in cost, the second is cleaner, and the third is dear but clean."""

    def __init__(self):
        self.g = g = cp.Variable(3, name="g", bounds=[0, 80])
        self.demand = cp.Parameter(name="demand", value=100.0, nonneg=True)
        self.cost, self.co2 = np.array([10, 10, 20]) @ g, np.array([3, 2, 0]) @ g
        self.balance = cp.sum(g) == self.demand
        self.problem = cp.Problem(cp.Minimize(self.cost), [self.balance])
        self.model = hvi.from_cvxpy(self.problem, cp.Minimize(self.co2))


def test_an_upper_level_selects_and_cvxpy_is_left_as_it_was():
    d = Dispatch()
    result = d.model.solve(start={d.g: [30, 30, 40]})
    assert isinstance(d.model, hvi.Model) and isinstance(result, hvi.Result)
    assert np.allclose(result[d.g], [20, 80, 0]) and np.allclose(result["g"], [20, 80, 0])
    assert (result[d.cost], result[d.co2], result[d.balance]) == pytest.approx((1000, 220, -10))
    assert result[cp.norm(cp.diag(d.g), 2)] == pytest.approx(80)  # an atom that could not be optimized
    assert d.g in result and cp.Variable() not in result
    assert d.g.value is None and d.balance.dual_value is None
    assert d.model.verify(result).ok


def test_an_upper_problem_may_repeat_constraints_and_add_its_own():
    d = Dispatch()
    cap = d.g[1] <= 60
    result = hvi.from_cvxpy(d.problem, cp.Problem(cp.Maximize(-d.co2), [d.balance, cap])).solve()
    assert np.allclose(result[d.g], [40, 60, 0])
    assert (result[d.balance], result[cap]) == pytest.approx((-10, 1))


def test_within_and_further_levels():
    d = Dispatch()
    d.model.lower.within(percent=1)
    assert np.allclose(d.model.solve()[d.g], [19, 80, 1])
    model = hvi.from_cvxpy(d.problem)
    model.upper.maximize(hvi.leximin(model[d.g[:2]]))
    assert np.allclose(model.solve()[d.g], [50, 50, 0])


def test_ranges_of_variables_expressions_and_dual_values():
    d = Dispatch()
    ranges = d.model.ranges(d.g, [d.co2, d.balance])
    assert np.allclose(ranges[d.g], [[20, 20, 0], [80, 80, 0]])
    assert np.allclose([ranges[d.co2], ranges[d.balance]], [[220, 280], [-10, -10]])


def test_a_result_keeps_the_parameters_that_it_was_solved_with():
    d = Dispatch()
    first = d.model.solve()
    d.model.update(demand=170)
    second = d.model.solve()
    d.model.update({d.demand: 50})
    share = d.g[1] / d.demand
    assert [each[share] for each in (first, second, d.model.solve())] == pytest.approx([0.8, 80 / 170, 1])
    assert second[d.balance] == pytest.approx(-20) and d.demand.value == 100
    with pytest.raises(hvi.ModelError, match="demand was declared nonneg"):
        d.model.update(demand=-1)


def test_a_parameter_may_be_an_exponent_or_a_threshold():
    x, M = cp.Variable(), cp.Parameter(name="M", nonneg=True, value=1.0)
    model = hvi.from_cvxpy(cp.Minimize(cp.huber(x - 10, M) + x**2))
    model.update(M=2)
    result = model.solve()
    assert (result[x], result[cp.huber(x - 10, M)], result[cp.power(x + 1, M)]) == pytest.approx((2, 28, 9))


def test_an_update_keeps_the_attributes_of_a_matrix():
    x = cp.Variable(2)
    A = cp.Parameter((2, 2), name="A", nonneg=True, value=np.eye(2))
    P = cp.Parameter((2, 2), name="P", PSD=True, value=np.eye(2))
    model = hvi.from_cvxpy(cp.Minimize(cp.quad_form(x, P) - cp.sum(A @ x)))
    model.update(A=6 * sparse.eye_array(2), P=np.diag([1, 3]))
    assert np.allclose(model.solve()[x], [3, 1])
    for wrong in ({"A": -sparse.eye_array(2)}, {"P": np.diag([1, -1])}):
        with pytest.raises(hvi.ModelError, match="was declared"):
            model.update(**wrong)


def test_a_sweep():
    d = Dispatch()
    rows = d.model.sweep({d.demand: [50, 170]}, report=[d.g, d.balance], workers=1).rows
    assert np.allclose([[row["g[1]"], row["dual(c0)"]] for row in rows], [[50, -10], [80, -20]])


def test_pickles_and_text(tmp_path):
    d = Dispatch()
    result = pickle.loads(pickle.dumps(pickle.loads(pickle.dumps(d.model)).solve()))
    assert (result[d.cost / d.demand], result[d.balance]) == pytest.approx((10, -10))
    (path := tmp_path / "dispatch.hvi").write_text(d.model.to_hvi())
    assert np.allclose(hvi.load(path, demand=90).solve()["g"], [10, 80, 0])


def test_a_cone_adds_nothing_to_select_or_to_range_over():
    x = cp.Variable(2, name="x")
    model = hvi.from_cvxpy(cp.Problem(cp.Minimize(0), [cp.sum(x) == 2, cp.SOC(cp.Constant(9), x - [5, 0])]))
    assert set(model.ranges().bounds) == {"x", "dual(c0)", "dual(c1)"}
    assert np.allclose(model.select("min-norm").solve()[x], [1, 1])


def test_any_name_will_do():
    xs = [cp.Variable(name=name) for name in ("x", "x", "for", "flow [a, b]", "2nd", "", "sum", "α")]
    model = hvi.from_cvxpy(cp.Minimize(sum((x - k) ** 2 for k, x in enumerate(xs))))
    result = model.solve()
    assert np.allclose([result[x] for x in xs], range(8))
    assert {"x", "for_", "flow_a_b", "α"} < set(result.variables)


def test_what_the_model_lacks_is_named():
    d = Dispatch()
    result = d.model.solve()
    with pytest.raises(hvi.ModelError, match="Variable other is not part"):
        result[d.cost + cp.Variable(name="other")]
    with pytest.raises(hvi.ModelError, match="the very object"):
        result[cp.sum(d.g) == d.demand]


@pytest.mark.parametrize("is_sparse", [False, True])
def test_a_large_matrix_is_held_by_reference(is_sparse):
    A = cp.Constant(sparse.eye_array(200_000, format="csc") if is_sparse else np.ones((500, 500)))
    x = cp.Variable(A.shape[0])
    cost = hvi.from_cvxpy(cp.Minimize(0))[cp.sum_squares(A @ x - 1) + cp.sum_squares(A.T @ x)].node
    held = [node.matrix for node in postorder([cost]) if isinstance(node, MatMul)]
    assert len(held) == 2 and all(sparse.issparse(matrix) == is_sparse for matrix in held)
    assert all(np.shares_memory(*(m.data if is_sparse else m for m in (matrix, A.value))) for matrix in held)


@pytest.mark.filterwarnings("ignore:.*too many subexpressions")
def test_a_deep_expression():
    x = cp.Variable(2)
    state = x
    for _ in range(1100):
        state = (state + 1)[::-1]
    result = hvi.from_cvxpy(cp.Minimize(cp.sum_squares(state))).solve()
    assert np.allclose(result[x], -1100) and np.allclose(result[state], 0, atol=1e-6)


def test_a_quadratic_form_that_cvxpy_takes_for_convex():
    x, turn = cp.Variable(2), np.array([[0.6, 0.8], [-0.8, 0.6]])
    slightly, rounded, far = (turn.T @ np.diag([1e-3, -each]) @ turn for each in (5e-11, 1e-7, 1e-3))
    P = cp.Parameter((2, 2), PSD=True, value=slightly)

    def nearest(form):
        return hvi.from_cvxpy(cp.Minimize(form), cp.Minimize(cp.sum_squares(x - 1))).solve()[x]

    assert cp.quad_form(x, slightly).is_convex()
    for form in (cp.quad_form(x, slightly), -cp.quad_form(x, -slightly), cp.quad_form(x, P)):
        assert np.allclose(nearest(form), -0.2 * turn[1])
    asserted = cp.quad_form(x, rounded, assume_PSD=True)
    assert np.allclose(nearest(asserted), -0.2 * turn[1])
    assert "eigenvalue -1e-07" in hvi.from_cvxpy(cp.Minimize(asserted)).check().warnings[0]
    for form in (cp.quad_form(x, rounded), cp.quad_form(x, cp.psd_wrap(far))):
        with pytest.raises(hvi.ModelError, match="convex|monotone"):
            nearest(form)


@pytest.mark.parametrize(
    ("part", "words"),
    [
        (lambda X: cp.Variable(name="n", integer=True) >= 0, "n is integer"),
        (lambda X: cp.Variable(2, name="n", boolean=[(0,)]) >= 0, "n is boolean"),
        (lambda X: cp.abs(cp.Variable(name="z", complex=True)) <= 1, "z is complex"),
        (lambda X: cp.abs(X - 1j) <= 2, "complex"),
        (lambda X: cp.Variable((2, 2), name="S", PSD=True) >= 0, "S is positive semidefinite"),
        (lambda X: X >> 0, "PSD, a semidefinite"),
        (lambda X: cp.norm(X) <= 1, "sigma_max, the spectral norm"),
        (lambda X: cp.norm(X, "nuc") <= 1, "nuclear norm"),
        (lambda X: cp.lambda_min(X) >= 1, "lambda_min"),
        (lambda X: cp.log_det(X) >= 1, "log_det"),
        (lambda X: cp.matrix_frac(np.ones(2), X) <= 1, "matrix_frac"),
        (lambda X: cp.ceil(X) <= 1, "ceil"),
        (lambda X: cp.FiniteSet(X[0], [1, 2]), "FiniteSet, an integer"),
        (lambda X: cp.Parameter(name="cap") >= X, "cap has no value"),
    ],
)
def test_a_refusal_names_the_part_and_the_line(part, words):
    with pytest.raises(hvi.ModelError, match=words) as caught:
        hvi.from_cvxpy(cp.Problem(cp.Minimize(0), [part(cp.Variable((2, 2)))]))
    assert caught.value.where.file == __file__


def test_a_level_is_a_problem_or_an_objective():
    d = Dispatch()
    with pytest.raises(hvi.ModelError, match="argument 2 is of type"):
        hvi.from_cvxpy(d.problem, d.co2)


def test_cvxpy_is_not_imported_before_it_is_needed():
    code = "import sys; from hvimodel import from_cvxpy; sys.exit('cvxpy' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code], timeout=120).returncode == 0
