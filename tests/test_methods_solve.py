"""`first_order.solve` on problems whose answers come from elsewhere."""

import subprocess
import sys
from dataclasses import replace

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.optimize import brentq, linprog, lsq_linear

from hvimodel.problem.cones import Cones
from hvimodel.problem.inequality import HullCorrection
from hvimodel.solvers import first_order
from hvimodel.solvers.first_order import driver, plan
from hvimodel.solvers.monitor import Monitor
from hvimodel.solvers.settings import Settings
from tests.methods_problems import constrained, duopoly, game, gap, nearest, on_simplex, ridge, run, unconstrained

every_method = pytest.mark.parametrize("method", ["auto", "eg", "vr-eg", "vr-mirror-prox"])
every_geometry = pytest.mark.parametrize("method", ["auto", "eg", "vr-eg", "vr-mirror-prox", "entropy"])


@pytest.fixture
def random():
    return np.random.default_rng(0)


def identity(size):
    return sp.eye_array(size, format="csr")


def check(outcome, expected, tolerance=1e-8):
    """The answer is right, and the error estimate covers the true error without being useless."""
    wrong, size = np.abs(outcome.point[: len(expected)] - expected), np.abs(expected).max()
    assert outcome.converged
    assert (wrong <= outcome.error[: len(expected)] + 1e-13 * size).all()
    assert outcome.error[: len(expected)].max() <= tolerance * size


@every_geometry
@pytest.mark.parametrize(("factor", "shift"), [(1, 0), (1e-8, 0), (1e8, 0), (1e6, 3e7)])
def test_a_matrix_game_in_any_units(method, factor, shift, random):
    payoff = random.standard_normal((12, 9))
    rows, ones = np.c_[payoff.T, -np.ones(9)], np.r_[np.ones(12), 0][None]
    answer = linprog(np.eye(13)[12], rows, np.zeros(9), ones, [1], bounds=[(0, None)] * 12 + [(None, None)])
    outcome, _ = run(game(factor * payoff + shift), method)
    check(outcome, np.r_[answer.x[:12], -answer.ineqlin.marginals])
    value = factor * answer.fun + shift
    assert outcome.point[-2:] == pytest.approx([-value, value], rel=1e-9)


@every_method
@pytest.mark.parametrize("sampling", ["importance", "uniform"])
@pytest.mark.parametrize("storage", [np.asarray, np.asfortranarray, sp.csr_array])
def test_least_squares_with_columns_of_very_different_sizes(method, sampling, storage, random):
    data, target, units = random.standard_normal((80, 6)), random.standard_normal(80), np.geomspace(1e-8, 1e8, 6)
    outcome, _ = run(
        unconstrained(6, ridges=[ridge("square", storage(data * units), -target)]), method, sampling=sampling
    )
    check(replace(outcome, point=outcome.point * units, error=outcome.error * units), np.linalg.lstsq(data, target)[0])


@every_method
def test_least_squares_in_a_box(method, random):
    data, target = random.standard_normal((40, 10)), 3 * random.standard_normal(40)
    problem = unconstrained(10, ridges=[ridge("square", data, -target)], lower=0.0, upper=0.4)
    check(run(problem, method)[0], lsq_linear(data, target, (0, 0.4), method="bvls", tol=1e-14).x)


@pytest.mark.parametrize("method", ["auto", "vr-eg", "vr-mirror-prox"])
def test_badly_conditioned_least_squares(method, random):
    mixing = np.geomspace(1, 1e-3, 20)[:, None] * np.linalg.qr(random.standard_normal((20, 20)))[0]
    data, expected = random.standard_normal((2000, 20)) @ mixing, random.standard_normal(20)
    check(run(unconstrained(20, ridges=[ridge("square", data, -data @ expected)]), method)[0], expected, 1e-6)


@every_method
@pytest.mark.parametrize("rows", [12, 600])
def test_projection_onto_redundant_equalities_with_its_multipliers(method, rows, random):
    data = random.standard_normal((rows, 4)) @ random.standard_normal((4, 9))
    target, feasible = random.standard_normal((2, 9))
    outcome, _ = run(constrained(nearest(target), data, data @ feasible), method)
    expected = target + np.linalg.pinv(data, 1e-10) @ data @ (feasible - target)
    check(outcome, expected)
    assert data.T @ outcome.point[9:] == pytest.approx(target - expected, abs=1e-9)


@every_method
@pytest.mark.parametrize("rows", [8, 400])
@pytest.mark.parametrize(("cost_unit", "unit"), [(1, 1), (1e-8, 1e6), (1e8, 1e-6)])
def test_a_linear_program_in_any_units(method, rows, cost_unit, unit, random):
    base, cost, feasible = random.random((8, 20)), random.random(20), random.random(20)
    matrix = base if rows == 8 else random.standard_normal((rows, 8)) @ base
    problem = constrained(unconstrained(20, offset=cost_unit * cost, lower=0.0), matrix, unit * matrix @ feasible)
    check(run(problem, method)[0], unit * linprog(cost, A_eq=base, b_eq=base @ feasible).x, 1e-6)


@every_geometry
def test_the_distribution_of_greatest_entropy(method):
    faces = np.arange(1.0, 7.0)
    tilt = brentq(lambda t: np.exp(t * faces) @ (faces - 5.5), 0, 5, xtol=1e-15)
    problem = on_simplex(unconstrained(6, ridges=[ridge("entr", identity(6), 0.0, -1.0)]), np.arange(6))
    outcome, _ = run(constrained(problem, faces[None], 5.5), method, np.r_[np.ones(6) / 6, 0, 0])
    check(outcome, np.exp(tilt * faces) / np.exp(tilt * faces).sum())


@every_method
def test_logarithms_of_sums_keep_to_their_domain(method):
    sums = np.array([[1.0, 1.0], [1.0, -1.0]])
    problem = unconstrained(2, offset=np.array([11.0, 9.0]), ridges=[ridge("log", sums, 0.0, -1.0)])
    check(run(problem, method, np.array([50.0, 1.0]))[0], np.linalg.solve(sums, [0.1, 1.0]))


@every_method
def test_a_start_where_the_loss_is_straight(method):
    rows = ridge("logistic", np.array([[1.0, 0], [-1, 0], [1, 1], [-1, -1]]), 0.0, np.array([1.0, 3, 2, 1]))
    outcome, _ = run(unconstrained(2, ridges=[rows], lower=-1e9), method, np.array([60.0, -200.0]))
    check(outcome, np.log([3, 1 / 6]), 1e-6)


@every_method
def test_least_norm_through_a_cone(method, random):
    matrix, cone = random.standard_normal((3, 8)), Cones(np.r_[8, np.arange(8)], np.array([0, 9]))
    expected = np.linalg.pinv(matrix) @ np.ones(3)
    outcome, _ = run(constrained(unconstrained(9, offset=np.eye(9)[8], cones=cone), matrix, 1.0), method)
    check(outcome, np.r_[expected, np.linalg.norm(expected)])


@every_method
def test_a_contest_does_not_end_at_zero_over_zero(method):
    check(run(duopoly([1.0, 2.0]), method, np.ones(2))[0], np.array([2 / 9, 1 / 9]))


@every_method
def test_an_operator_that_is_monotone_only_on_the_hull(method):
    problem = unconstrained(2, offset=np.array([-1.0, 0.0]), linear=sp.csr_array(np.diag([1.0, -5.0])))
    problem = constrained(problem, sp.csr_array([[0.0, 1.0]]), 2.0)
    problem = replace(problem, hull=HullCorrection(np.array([2]), np.array([[0.0, -3.0, 0.0]])))
    check(run(problem, method)[0], np.array([1.0, 2.0, 10.0]))


@every_method
def test_a_flat_minimum_has_an_honest_error(method):
    outcome, _ = run(unconstrained(1, ridges=[ridge("power", identity(1), 0.0, 1.0, 4.0)]), method, np.ones(1))
    assert abs(outcome.point[0]) <= min(outcome.error[0], 1e-6)


@every_method
@pytest.mark.parametrize("kind", ["infeasible", "unbounded", "flat direction", "separable", "fading"])
def test_it_gives_up_by_itself_where_there_is_no_solution(method, kind, random, monkeypatch):
    monkeypatch.setattr(driver, "_PATIENCE", 0.2)
    matrix = random.random((3, 8))
    problem = {
        "infeasible": constrained(unconstrained(8, offset=1.0, lower=0.0), matrix, -1.0),
        "unbounded": constrained(unconstrained(8, offset=-1.0, lower=0.0), -matrix, -1.0, equal=False),
        "flat direction": unconstrained(8, offset=random.random(8), ridges=[ridge("square", matrix)]),
        "separable": unconstrained(3, ridges=[ridge("logistic", matrix.T)]),
        "fading": unconstrained(2, ridges=[ridge("exp", identity(2)[[0]]), ridge("square", identity(2)[[1]], -2.0)]),
    }[kind]
    outcome, _ = run(problem, method)
    assert not outcome.converged
    assert np.isfinite(outcome.point).all()
    assert np.isinf(outcome.error).all()


@every_method
def test_a_faint_slope_is_not_taken_for_rounding(method, monkeypatch):
    monkeypatch.setattr(driver, "_PATIENCE", 0.2)
    rows = ridge("square", np.array([[1.0, 1.0], [1.0, -1.0]]), np.array([-1.0, -2.0]), np.array([1e-12, 1.0]))
    outcome, _ = run(unconstrained(2, ridges=[rows]), method)
    assert (np.abs(outcome.point - [1.5, -0.5]) <= outcome.error).all()


@every_method
def test_budgets_are_kept_and_a_solve_resumes(method, random):
    payoff = random.standard_normal((40, 40))
    outcome, monitor = run(game(payoff), method, max_epochs=150)
    assert not outcome.converged
    assert 150 <= monitor.epochs <= 165
    halfway, before = run(game(payoff), method, accuracy=1e-9)
    outcome, after = run(game(payoff), method, halfway.point)
    assert gap(payoff, outcome.point) < 1e-11
    assert after.epochs < before.epochs


@every_method
def test_it_stops_at_the_first_report_after_an_interrupt(method, random):
    problem = game(random.standard_normal((60, 60)))
    monitor = Monitor(Settings(), lambda _: setattr(monitor, "interrupted", True))
    assert not first_order.solve(problem, np.zeros(problem.size), monitor, method=method).converged
    assert monitor.history[-1].iterations == monitor.history[0].iterations > 0


@pytest.mark.parametrize("method", ["vr-eg", "vr-mirror-prox"])
def test_the_seed_decides_the_result(method, random):
    problem = game(random.standard_normal((20, 20)))
    first, again, other = (run(problem, method, max_epochs=200, seed=seed)[0].point for seed in (1, 1, 2))
    assert np.array_equal(first, again)
    assert not np.array_equal(first, other)


def test_sampling_needs_a_tenth_of_the_passes_on_tall_data(random):
    data = random.standard_normal((20_000, 10)) * np.geomspace(1, 0.1, 10) @ np.linalg.qr(random.random((10, 10)))[0]
    problem = unconstrained(10, ridges=[ridge("logistic", data)])
    (sampled, few), (whole, many) = run(problem, "vr-eg"), run(problem, "eg")
    assert sampled.point == pytest.approx(whole.point, abs=1e-10)
    assert 10 * few.epochs < many.epochs


def test_auto_runs_the_method_that_it_describes(random, monkeypatch):
    monkeypatch.setattr(plan, "_WORTH_KERNELS", 10_000)
    wide, tall = random.standard_normal((4, 6)), random.standard_normal((2000, 6))
    problems = {
        "pdhg": game(wide),
        "l-bfgs": unconstrained(6, ridges=[ridge("square", wide, 1.0)]),
        "accelerated-gradient": unconstrained(6, ridges=[ridge("square", wide, 1.0)], lower=0.0),
        "conjugate-residuals": constrained(nearest(np.ones(6)), wide, 0.0),
        "vr-mirror-prox": unconstrained(6, ridges=[ridge("logistic", tall)]),
        "vr-eg": unconstrained(6, ridges=[ridge("logistic", tall)], lower=-1.0),
        "augmented-lagrangian": constrained(nearest(np.ones(6)), tall, 1.0, equal=False),
        "eg": duopoly([1.0, 2.0]),
    }
    for name, problem in problems.items():
        assert run(problem, "auto", np.ones(problem.size))[1].methods == [name]
        assert any(f"under auto: {name}, because" in line for line in first_order.describe(problem, Settings()))


def test_describing_gives_the_sums_and_their_constants():
    problem = on_simplex(unconstrained(2, ridges=[ridge("square", np.array([[3.0, 4.0], [1.0, 0.0]]))]), np.arange(2))
    text = "\n".join(first_order.describe(problem, Settings(method="vr-eg")))
    assert "sum of square: 2 rows" in text
    assert "add up to 52, the largest is 50" in text
    assert "prox: 1 simplex block" in text


def test_small_solves_under_auto_do_not_load_numba(root):
    script = """
import sys
from tests.methods_problems import *
for problem in game(np.array([[2.0, -1], [-1, 1]])), duopoly([1.0, 2.0]):
    first_order.describe(problem, Settings(method="vr-eg"))
    assert run(problem, "auto", np.ones(problem.size))[0].converged
assert "numba" not in sys.modules
"""
    subprocess.run([sys.executable, "-c", script], cwd=root, check=True)


def with_copied_columns(random):
    """Sparse rows, columns whose sizes differ a hundredfold, and which of the first 200 each column repeats."""
    source = np.r_[:200, random.integers(200, size=20)]
    rows = sp.random_array((2000, 200), density=0.2, rng=random, data_sampler=random.standard_normal)
    return sp.csr_array(rows * np.geomspace(1, 100, 200))[:, source], source


@pytest.mark.parametrize("offset", [0.0, 1e-9, 1e-5, 1.0])
def test_a_projection_from_a_feasible_point(offset, random):
    rows, source = with_copied_columns(random)
    answer = random.standard_normal(200)[source]
    start = answer.copy()
    start[[source[-1], -1]] += offset, -offset
    outcome, _ = run(constrained(nearest(np.zeros(220)), rows, rows @ answer), "auto", np.r_[start, np.zeros(2000)])
    check(outcome, answer)


def test_confirming_a_projection_takes_less_than_finding_it(random):
    rows, source = with_copied_columns(random)
    answer = random.standard_normal(200)[source]
    problem = constrained(nearest(np.zeros(220)), rows, rows @ answer)
    assert 3 * run(problem, "auto", np.r_[answer, np.zeros(2000)])[1].epochs < run(problem, "auto")[1].epochs
