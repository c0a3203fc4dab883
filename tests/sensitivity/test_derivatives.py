"""Derivatives against closed forms, and against one-sided differences of CVXPY's solutions."""

import json
import pickle
import warnings
from pathlib import Path

import cvxpy as cp
import numpy as np
import pytest

import hvimodel as hvi
from hvimodel.sensitivity import derivatives

EXAMPLES = Path(__file__).resolve().parents[2] / "examples"
NAN = np.nan


def close(found, expected, tolerance=1e-6):
    np.testing.assert_allclose(found, expected, rtol=tolerance, atol=tolerance)


def sides(model, of, wrt, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return [model.derivative(of, wrt, side=side, **options) for side in ("left", "right")]


@pytest.fixture
def without_solves(monkeypatch):
    """For points at which the active sets alone must give every column."""
    monkeypatch.delattr(derivatives, "one_sided")


def dispatch(demand=100.0, cost=(10.0, 20.0, 20.0, 40.0), select=True):
    """The two middle plants tie, and share their load 3 to 1."""
    model = hvi.Model()
    g = model.var("g", 4, lower=0, upper=model.param("cap", [50.0, 60.0, 60.0, 90.0]))
    model.lower.minimize(model.let("bill", model.param("cost", list(cost)) @ g))
    model.lower.subject_to(hvi.sum(g) >= model.param("demand", demand), name="serve")
    if select:
        model.upper.minimize(g[1] ** 2 + model.param("weight", 3.0) * g[2] ** 2)
    return model


def test_a_right_hand_side_a_bound_and_an_upper_cost(without_solves):
    model = dispatch()
    close(model.derivative("g", "demand"), [0, 0.75, 0.25, 0])
    close(model.derivative("bill", "cap"), [-10, 0, 0, 0])
    close(model.derivative(model["g"][1], model["weight"]), 50 / 16)
    close(model.derivative(model.dual("serve"), "demand"), 0)
    close(dispatch(demand=140).derivative("g", "cap")[1:3, :2], [[0, 1], [-1, -1]])


def test_a_kink_has_two_sides():
    model = dispatch(demand=130)  # the second plant has just filled up
    with pytest.warns(UserWarning, match=r"g\[1\] in demand is NaN: the two sides differ"):
        close(model.derivative("g", "demand"), [0, NAN, NAN, 0])
    close(sides(model, "g", "demand"), [[0, 0.75, 0.25, 0], [0, 0, 1, 0]])
    close(model.derivative("bill", "demand"), 20)


def test_a_cost_that_breaks_a_tie_makes_the_selection_jump():
    model = dispatch()
    with pytest.warns(UserWarning, match="jumps"):
        close(model.derivative("g", "cost", side="right"), [[0] * 4, [0, NAN, NAN, 0], [0, NAN, NAN, 0], [0] * 4])
    close(sides(model, "bill", "cost"), [[50, 50, 50, 0], [50, 0, 0, 0]])


@pytest.mark.parametrize(("money", "power"), [(1e-6, 1.0), (1e5, 1e-3), (1e-3, 1e6)])
def test_kinks_and_ties_in_other_units(money, power):
    model = dispatch(demand=130 * power, cost=money * np.array([10, 20, 20, 40]))
    model.update(cap=power * model["cap"].value)
    close(sides(model, "g", "demand"), [[0, 0.75, 0.25, 0], [0, 0, 1, 0]])
    close(model.derivative("bill", "cost", side="right") / power, [50, 20, 20, 0], 1e-4)
    with pytest.warns(UserWarning, match="jumps"):
        assert np.isnan(model.derivative("g", "cost", side="right")[1]).tolist() == [False, True, False, False]


def test_a_tie_may_jump_on_one_side_only():
    model = hvi.Model()
    x = model.var("x", lower=0, upper=1)
    model.lower.minimize(model.param("p", 0.0) * x)
    model.upper.minimize(x)
    close(sides(model, "x", "p"), [NAN, 0])


@pytest.mark.parametrize("gap", [1e-2, 1e-4, 1e-6])
def test_a_kink_nearby_is_not_a_kink_here(gap):
    close(dispatch(demand=130 - gap).derivative("g", "demand"), [0, 0.75, 0.25, 0])
    close(dispatch(cost=(10, 20, 20 + gap, 40)).derivative("g", "cost"), np.zeros((4, 4)))


def test_what_is_left_open_has_no_derivative():
    model = dispatch(select=False)
    with pytest.warns(UserWarning, match="leave its value open"):
        close(model.derivative("g", "demand"), [0, NAN, NAN, 0])
    close(model.derivative("bill", "demand"), 20)
    close(sides(dispatch(demand=50), "dual(serve)", "demand"), [NAN, NAN])  # any price from 10 to 20 clears


def test_a_selected_multiplier():
    model = dispatch(demand=50)
    model.add_upper().minimize(model.dual("serve"))
    close(sides(model, "dual(serve)", "demand"), [0, NAN])
    close(model.derivative("dual(serve)", "cost"), [1, 0, 0, 0])


def test_the_edge_of_feasibility():
    model = dispatch(demand=260)
    with pytest.warns(UserWarning, match="is infeasible on the right"):
        assert np.isnan(model.derivative("g", "demand")).all()
    close(model.derivative("g", "demand", side="left"), [0, 0, 0, 1])
    with pytest.warns(UserWarning, match="the solve is infeasible"):
        assert np.isnan(dispatch(demand=300).derivative("bill", "demand"))


def test_a_market_from_a_file(without_solves):
    """Each firm sells (demand - 2 own cost + rival's cost) / 3."""
    model = hvi.load(EXAMPLES / "cleanest_market.hvi")
    close(model.derivative("q", "demand"), [1 / 3, 0, 1 / 3, 0])
    close(model.derivative("price", "demand"), 1 / 3)


def test_a_matrix_and_a_nonlinear_function(without_solves):
    draws, model = np.random.default_rng(0), hvi.Model()
    a, b = draws.normal(size=(5, 3)), draws.normal(size=5)
    x, y = model.var("x", 3), model.var("y")
    fit = hvi.sum_squares(model.param("A", a) @ x - b)
    model.lower.minimize(fit + hvi.exp(y) - model.param("p", 2.0) ** 2 * y)
    best, inverse = np.linalg.lstsq(a, b)[0], np.linalg.inv(a.T @ a)
    expected = np.einsum("kj,i->kij", inverse, b - a @ best) - np.einsum("ki,j->kij", inverse @ a.T, best)
    close(model.derivative(x, "A"), expected)
    close(model.derivative(y**2, "p"), 2 * np.log(4))


def test_a_matrix_that_turns_the_solution_set():
    model, a = hvi.Model(), np.array([1.0, 2.0, 2.0])
    x = model.var("x", 3)
    model.lower.minimize((model.param("a", a) @ x - 1) ** 2)
    model.upper.minimize(hvi.sum_squares(x))
    close(model.derivative("x", "a"), np.eye(3) / 9 - 2 * np.outer(a, a) / 81)


@pytest.mark.parametrize(
    ("cost", "quantity", "expected"),
    [
        (lambda x, p: (x - hvi.abs(p)) ** 2, lambda x, p: x, [-1, 1]),
        (lambda x, p: (x - p) ** 2, lambda x, p: hvi.pos(x), [0, 1]),
        (lambda x, p: (x - p) ** 2, lambda x, p: hvi.abs(x - p) + x**2, [0, 0]),
        (lambda x, p: x**2 / 2 + hvi.pos(x) ** 2 / 2 - p * x, lambda x, p: x, [1, 0.5]),
        (lambda x, p: x**2 / 2 + hvi.abs(x) - (1 + p) * x, lambda x, p: x, [0, 1]),
        (lambda x, p: x**4 - p * x, lambda x, p: x, [NAN, NAN]),
    ],
)
def test_kinks_in_the_data_the_quantity_and_the_operator(cost, quantity, expected):
    model = hvi.Model()
    x, p = model.var("x"), model.param("p", 0.0)
    model.lower.minimize(cost(x, p))
    close(sides(model, quantity(x, p), p), expected)


def test_an_allowance():
    """The allowance, a share of the least cost, buys clean units at 2 more each."""
    model = hvi.Model()
    g, demand = model.var("g", 2, lower=0), model.param("demand", 100.0)
    model.lower.minimize(10 * g[0] + 12 * g[1])
    model.lower.subject_to(hvi.sum(g) == demand)
    model.lower.within(percent=model.param("share", 1.0))
    model.upper.minimize(g[0])
    close(model.derivative(g, "share"), [-5, 5])
    close(model.derivative(g, demand), [0.95, 0.05])


def test_leximin():
    model = hvi.Model()
    x = model.var("x", 3, lower=0, upper=model.param("claim", [1.0, 5.0, 9.0]))
    model.lower.subject_to(hvi.sum(x) <= model.param("estate", 7.0))
    model.lower.maximize(hvi.leximin(x))
    close(model.derivative(x, "estate"), [0, 0.5, 0.5])
    close(model.derivative(x, "claim"), [[1, 0, 0], [-0.5, 0, 0], [-0.5, 0, 0]])


def test_a_cone():
    model = hvi.Model()
    x = model.var("x", 2)
    model.lower.maximize(model.param("c", [3.0, 4.0]) @ x)
    model.lower.subject_to(hvi.norm2(x) <= 1, name="ball")
    close(model.derivative(x, "c"), np.array([[16, -12], [-12, 9]]) / 125)
    close(model.derivative("dual(ball)", "c"), [0.6, 0.8])


def test_a_result_keeps_its_parameters_and_the_model_its_own(tmp_path):
    model = hvi.Model()
    x, a = model.var("x"), model.param("a", 3.0)
    model.lower.minimize((x - a * model.param("b", 2 * a)) ** 2)
    result = model.solve()
    result.save(tmp_path / "result.json")
    close(model.derivative(x, "b", at=tmp_path / "result.json"), 3)
    model.update(a=5)
    close(
        [model.derivative(x, a, at=each) for each in (result, pickle.loads(pickle.dumps(result)), None)], [12, 12, 20]
    )
    close(model.solve()["x"], 50)
    with pytest.raises(hvi.OptionError, match="not the model's solution"):
        model.derivative(x, a, at=tmp_path / "result.json")


def test_cvxpy_objects():
    x, p = cp.Variable(2), cp.Parameter(value=3.0)
    total = cp.sum(x) >= p
    model = hvi.from_cvxpy(cp.Problem(cp.Minimize(cp.sum_squares(x)), [total]))
    close(model.derivative(x, p), [0.5, 0.5])
    close(model.derivative(total, p), 1)


@pytest.mark.parametrize(
    ("of", "wrt", "side", "cause"),
    [("g", "demnd", None, "did you mean demand"), ("h", "cap", None, "named h"), ("g", "cap", "up", "side must be")],
)
def test_bad_requests(of, wrt, side, cause):
    with pytest.raises(hvi.HviError, match=cause):
        dispatch().derivative(of, wrt, side=side)


def test_the_command(run_hvi):
    arguments = "derivative", str(EXAMPLES / "cleanest_market.hvi"), "q", "price", "--wrt", "demand"
    done = run_hvi(*arguments, "--json")
    document = json.loads(done.out)
    assert done.status == 0 and len(document["labels"]["q"][0]) == 4
    close(document["derivatives"]["q"], [1 / 3, 0, 1 / 3, 0])
    assert "price 0.3333333" in " ".join(run_hvi(*arguments, "--side", "left").out.split())


def reference(data):
    """The point of a linear program's solutions nearest a target, by HiGHS's prices and then OSQP."""
    x = cp.Variable(len(data["c"]))
    limits = [data["A"] @ x >= data["b"], x >= 0, x <= data["u"]]
    if not np.isfinite(cp.Problem(cp.Minimize(data["c"] @ x), limits).solve(solver="HIGHS")):
        return np.full(x.size, NAN)
    face = [each.expr[each.dual_value > 1e-9] == 0 for each in limits if np.any(each.dual_value > 1e-9)]
    nearest = cp.Problem(cp.Minimize(cp.sum_squares(x - data["t"])), limits + face)
    nearest.solve(solver="OSQP", eps_abs=1e-11, eps_rel=1e-11, max_iter=100_000, polishing=True)
    return x.value


@pytest.mark.parametrize("seed", range(6))
def test_generated_programs_with_kinks_and_ties(seed):
    """Small whole numbers make many of both. The solution is piecewise affine in all but the matrix."""
    draws, model = np.random.default_rng(seed), hvi.Model()
    ranges = {"A": (0, 3, (2, 4)), "b": (1, 4, 2), "c": (0, 3, 4), "u": (1, 3, 4), "t": (0, 3, 4)}
    data = {name: draws.integers(*given).astype(float) for name, given in ranges.items()}
    data["A"][:, 0] += 1
    a, b, c, u, t = (model.param(name, value) for name, value in data.items())
    x = model.var("x", 4, lower=0, upper=u)
    model.lower.minimize(c @ x)
    model.lower.subject_to(a @ x >= b)
    model.upper.minimize(hvi.sum_squares(x - t))
    result, here = model.solve(), reference(data)
    for name in ("but", "cb", "A")[seed % 3]:
        for step, found in zip((-1e-4, 1e-4), sides(model, x, name, at=result), strict=True):
            changes = step * np.eye(data[name].size).reshape(-1, *data[name].shape)
            expected = np.transpose([reference(data | {name: data[name] + each}) - here for each in changes]) / step
            close(found.reshape(expected.shape), np.where(np.abs(expected) < 100, expected, NAN), 5e-3)


@pytest.mark.parametrize("size", [1e6, 1e9, 1e13])
@pytest.mark.parametrize(("shares", "expected"), [([1, 0.5, 0], NAN), ([1, 1, 0], 0), ([0, 0, 1], 0)])
def test_a_small_tax_breaks_a_tie_among_large_costs(size, shares, expected):
    model = hvi.Model()
    x = model.var("x", 3, lower=0, upper=10)
    model.lower.minimize((size * np.array([1, 1, 2]) + model.param("tax", 0.0) * np.array(shares)) @ x)
    model.lower.subject_to(hvi.sum(x) == 12)
    model.upper.minimize(hvi.sum_squares(x))
    close(sides(model, "x", "tax"), [[expected, expected, 0]] * 2)
