"""Sampled operators are unbiased, and the kernels do what the NumPy statement says."""

import os
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import numba
import numpy as np
import pytest
import scipy.sparse as sp

from hvimodel.expr.functions import SMOOTH
from hvimodel.kernels.dense import both_products
from hvimodel.problem.envelope import Envelope
from hvimodel.problem.linear import LinearMap, selector
from hvimodel.problem.operator import Operator
from hvimodel.problem.prox import Ellipsoid, Prox
from hvimodel.problem.row_sum import LOG_SUM_EXP, RowSum
from hvimodel.problem.sampling import Sampler
from hvimodel.problem.sums import FiniteSum, SampledRows
from hvimodel.problem.tape import Op
from hvimodel.solvers.first_order import design, products, published
from hvimodel.solvers.first_order.compiled import Compiled
from hvimodel.solvers.first_order.metric import metric_at
from hvimodel.solvers.first_order.statement import Backtracking, Schedule, State, Statement
from hvimodel.solvers.first_order.structure import Structure
from hvimodel.solvers.first_order.system import Point, Reduction
from tests.methods_problems import duopoly, game, nearest, ridge, run, skew, tape, unconstrained


def mixed_system(entropic=False):
    """A game with a term of every other kind added."""
    random = np.random.default_rng(0)
    problem = game(random.standard_normal((7, 6)))
    strategies = sp.eye_array(13, 15, format="csr")
    sparse = sp.random_array((9, 13), density=0.5, rng=random, format="csc")
    extra = Operator(
        random.standard_normal(13),
        skew(sp.random_array((7, 6), density=0.9, rng=random), np.arange(7), np.arange(7, 13), 13),
        (
            ridge("logistic", np.asfortranarray(random.standard_normal((40, 13))), 0.3, 0.1),
            ridge("square", random.standard_normal((30, 26))[::-1, ::2], 0.2, 0.05),
            ridge("huber", sparse, 0.1, 1.0, 0.3),
            ridge("exp", sp.eye_array(13, format="csr")),
        ),
        (duopoly([1, 2]).operator.tapes[0].substituted(sp.eye_array(2, 13, format="csr"), np.ones(2)),),
    )
    problem = replace(problem, operator=problem.operator + extra.substituted(strategies))
    reduction = Reduction(problem, np.ones(15), entropic=entropic)
    return reduction.system, reduction.inward(random.random(15) / 3, inset=0.1)


def sampled_sum(system, z, **options):
    structure = Structure.of(system, z)
    metric = metric_at(system, structure, Point(z, system.operator(z)))[0]
    return design.sampled(system, structure, metric, z, **options).sum


def evaluate(operator, z):
    free = Prox(np.full(len(z), -np.inf), np.full(len(z), np.inf))
    return Compiled(free, FiniteSum.unsampled(operator)).evaluate(z)


@pytest.mark.parametrize("seed", range(20))
def test_an_alias_table_gives_each_component_its_probability(seed):
    random = np.random.default_rng(seed)
    mass = [random.random(50) ** 9, np.ones(7) / 3, random.integers(0, 3, 30) + np.eye(30)[4], np.ones(1)][seed % 4]
    keep, other = Sampler(mass).alias
    assert (keep + np.bincount(other, 1 - keep, len(mass))) / len(mass) == pytest.approx(mass / mass.sum(), abs=1e-14)


def finite_sums():
    system, z = mixed_system()
    for uniform, by_difference in [(True, False), (False, False), (False, True)]:
        yield sampled_sum(system, z, uniform=uniform, by_difference=by_difference)
    for method, entropic in [("vr-eg", False), ("vr-mirror-prox", False), ("vr-mirror-prox", True)]:
        both = published.oracles(mixed_system(entropic)[0], nearest(z).operator, z, method, False)
        yield from (both.lower, both.upper)


@pytest.mark.parametrize("which", range(9))
def test_sampled_differences_are_unbiased(which):
    whole = list(finite_sums())[which]
    system, w = mixed_system()
    y = system.prox(np.random.default_rng(1).random(13), np.ones(13))
    # Every draw runs through an even grid, so the mean is a quadrature of the expectation.
    grid = (np.arange(1500) + 0.5) / 1500
    estimates = np.array([whole.difference(y, w, np.full(whole.uniforms, u)) for u in grid])
    expected, spread = whole.operator(y) - whole.operator(w), estimates.std(axis=0).max()
    assert spread > 0.05 * np.abs(expected).max()
    assert estimates.mean(axis=0) == pytest.approx(expected, abs=0.015 * spread)


@pytest.mark.parametrize("backtracking", [None, Backtracking(cap=8.0, growth=1.1, memory=0.5, margin=0.7)])
@pytest.mark.parametrize("method", ["eg", "vr-eg", "vr-eg uniform", "vr-mirror-prox", "entropy", "two levels"])
def test_kernels_follow_the_statement_step_for_step(method, backtracking):
    system, z = mixed_system(entropic=method == "entropy")
    averaged, upper = method in ("vr-mirror-prox", "entropy"), None
    lower = sampled_sum(system, z, uniform=method == "vr-eg uniform", by_difference=averaged)
    if method == "eg":
        lower = FiniteSum.unsampled(system.operator)
    if method == "two levels":
        both = published.oracles(system, nearest(z).operator, z, "vr-eg", False)
        lower, upper = both.lower, both.upper
    engines = Statement(system.prox, lower, upper), Compiled(system.prox, lower, upper)
    states = [State(system.prox, z, lower(z), upper(z) if upper else None) for _ in engines]
    random, theta, scales = np.random.default_rng(2), 1.0 if method == "eg" else 0.25, []
    for k in range(40):
        refresh = np.array([k % 4 == 3 if averaged else random.random() < theta])
        rates, betas, uniforms = np.array([1 + 1 / (k + 1)]), np.array([(k + 1) ** -0.3]), random.random((1, 99))
        schedule = Schedule(np.full(13, 0.02), rates, betas, refresh, uniforms, 1 - theta, averaged, backtracking)
        anchors = [engine.advance(state, schedule) for engine, state in zip(engines, states, strict=True)]
        assert anchors[0] == anchors[1]
        assert states[1].vectors == pytest.approx(states[0].vectors, abs=1e-10)
        assert states[1].scale == pytest.approx(states[0].scale)
        scales.append(states[0].scale)
    assert np.abs(states[0].x - z).max() > 0.05
    assert backtracking is None or method == "entropy" or (np.diff(scales) < 0).any()


@pytest.mark.parametrize("precision", [np.float64, np.float32])
@pytest.mark.parametrize("kind", ["softmax", "weighted softmax", "weighted", "envelope", "hinge"])
def test_kernels_follow_the_statement_on_sums_in_a_hessians_distance(kind, precision):
    random, ones = np.random.default_rng(0), np.ones(50)
    data, z = LinearMap.of(random.standard_normal((50, 3)).astype(precision)), random.random(8)
    scores = tuple(data.after(selector(np.arange(3) + 3 * k, 8)) for k in range(1 + ("softmax" in kind)))
    weights = None if kind == "softmax" else LinearMap(selector(6 + np.arange(50) % 2, 8))
    fields = (
        LOG_SUM_EXP if "softmax" in kind else "logistic",
        scores,
        (0.1 * ones,) * len(scores),
        weights,
        ones,
        ones,
    )
    if kind == "hinge":
        fields = ("square", (), (), scores[0], ones, ones)
    bounds = (-random.random(50), 0.5 * ones, 2 * ones, -0.3 * ones, ones)
    term = Envelope(*fields, *bounds) if kind in ("envelope", "hinge") else RowSum(*fields)
    operator = replace(Operator.zero(8), sums=(term,))
    whole = FiniteSum(operator, operator.linear, (), (SampledRows(term, Sampler(random.random(50) + 0.5, 11)),))
    hessian = np.eye(6) + 0.3
    ellipsoid = Ellipsoid(np.arange(6), hessian / 1.3, np.linalg.inv(hessian / 1.3), z[:6] + 1)
    prox = Prox(np.r_[np.full(6, -np.inf), 0, 0], np.full(8, np.inf), ellipsoid=ellipsoid)
    steps = np.arange(12)
    schedule = Schedule(np.full(8, 0.005), 1.0 + 0 * steps, 0.0 * steps, steps % 4 == 3, random.random((12, 11)), 0.75)
    states = [State(prox, z, operator(z)) for _ in range(2)]
    for engine, state in zip((Statement(prox, whole), Compiled(prox, whole)), states, strict=True):
        engine.advance(state, replace(schedule, averaged=True))
    assert np.abs(states[0].x - z).max() > 0.05
    assert states[1].vectors == pytest.approx(states[0].vectors, abs=1e-10)


@pytest.mark.parametrize("parameter", [-1.5, 0.5, 1.7, 3.0])
@pytest.mark.parametrize("name", SMOOTH)
@np.errstate(all="ignore")
def test_kernels_know_every_smooth_function(name, parameter):
    parameter = {"huber": abs(parameter), "pos_power": 1 + abs(parameter)}.get(name, parameter)  # their own ranges
    for x in [-800.0, -2.0, -0.3, 0.0, 0.4, 5.0]:
        z, unknown, nothing = np.array([x]), [1, 0, 0], [0, 0, 0]
        operators = [unconstrained(1, ridges=[ridge(name, np.eye(1), 0.0, 1.0, parameter)]).operator]
        for op in (Op.VALUE, Op.DERIVATIVE):
            operators.append(unconstrained(1, tapes=[tape([(op, name, parameter, unknown, nothing)], [[1]])]).operator)
        for operator in operators:
            assert evaluate(operator, z) == pytest.approx(operator(z), rel=1e-13, nan_ok=True)


@pytest.mark.parametrize("op", Op)
def test_kernels_know_every_step_of_a_tape(op):
    operator = unconstrained(2, tapes=[tape([(op, "exp", 0.0, [1, 0, 0, 0], [0, 2, 0, 0])], [[1], [3]])]).operator
    for z in np.array([[0.7, 1.1], [0.0, 0.4], [30.0, 0.0]]):
        assert evaluate(operator, z) == pytest.approx(operator(z), rel=1e-13)


def test_a_read_only_memory_map_is_read_where_it_lies(tmp_path):
    data = np.random.default_rng(0).standard_normal((50, 4))
    np.save(tmp_path / "data.npy", data)
    mapped, z = np.load(tmp_path / "data.npy", mmap_mode="r"), np.arange(4.0)
    operator = unconstrained(4, ridges=[ridge("square", mapped)]).operator
    engine = Compiled(Prox(np.full(4, -np.inf), np.full(4, np.inf)), FiniteSum.unsampled(operator))
    assert engine.evaluate(z) == pytest.approx(2 * data.T @ data @ z)
    np.load(tmp_path / "data.npy", mmap_mode="r+")[:] *= 2
    assert engine.evaluate(z) == pytest.approx(8 * data.T @ data @ z)


@pytest.mark.parametrize("shape", [(1, 1), (3, 9), (515, 37), (1030, 64)])
def test_both_products_in_one_pass(shape, monkeypatch):
    monkeypatch.setenv("OPENBLAS_NUM_THREADS", "2")
    random = np.random.default_rng(0)
    matrix, right, left = random.random((shape[0], 70))[:, : shape[1]], random.random(shape[1]), random.random(shape[0])
    forward, backward = both_products(matrix, right, left)
    assert forward == pytest.approx(matrix @ right)
    assert backward == pytest.approx(left @ matrix)


def test_a_large_game_is_evaluated_in_one_pass(monkeypatch):
    from hvimodel.kernels import dense

    calls = []
    monkeypatch.setattr(products, "_LEAST_FUSED", 1)
    monkeypatch.setattr(dense, "both_products", lambda *given: calls.append(1) or both_products(*given))
    random = np.random.default_rng(0)
    operator, z = game(random.random((9, 8))).operator, random.random(19)
    assert products.Evaluator(operator)(z) == pytest.approx(operator(z))
    assert len(calls) == 1


def test_blocks_that_share_a_product_are_joined():
    random = np.random.default_rng(0)
    whole, z = LinearMap.of(random.random((9, 8))), random.random(8)
    stacked = LinearMap.stack([whole.rows(np.arange(5)), whole.rows(np.arange(3, 9)) * -1.0])
    assert stacked.tidied().stored == 72
    assert stacked.tidied() @ z == pytest.approx(stacked @ z)


def test_threads_do_not_disturb_each_other():
    problem = game(np.random.default_rng(0).standard_normal((40, 40)))
    alone = run(problem, "vr-eg")[0].point
    with ThreadPoolExecutor(4) as pool:
        assert all(np.array_equal(outcome.point, alone) for outcome, _ in pool.map(run, [problem] * 4, ["vr-eg"] * 4))


@pytest.mark.skipif(not hasattr(numba.config, "CACHE_LOCATOR_CLASSES"), reason="this numba falls back on other folders")
def test_a_kernel_compiles_where_no_cache_can_be_written(tmp_path):
    (tmp_path / "file").touch()
    script = (
        "import numpy as n, hvimodel.kernels.dense as d; print(d.both_products(n.ones((4, 2)), [1, 2], n.ones(4))[0])"
    )
    settings = {
        "NUMBA_CACHE_DIR": str(tmp_path / "file" / "x"),
        "NUMBA_CACHE_LOCATOR_CLASSES": "UserProvidedCacheLocator",
    }
    done = subprocess.run([sys.executable, "-c", script], env=os.environ | settings, capture_output=True, text=True)
    assert done.stdout == "[3. 3. 3. 3.]\n"
    assert done.stderr.count("compiling") == len(done.stderr.splitlines()) == 1
