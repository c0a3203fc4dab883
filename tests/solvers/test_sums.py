"""Sums over the rows of data, however they are written, against CVXPY and SciPy."""

import cvxpy as cp
import numpy as np
import pytest
from scipy.optimize import lsq_linear, minimize
from scipy.special import expit, logsumexp, softmax

import hvimodel as hvi
from hvimodel.compiler.domains import bounding_box
from hvimodel.compiler.level import compile_level
from hvimodel.problem.posing import pose
from hvimodel.solvers.first_order.epigraphs import Epigraphs
from tests.methods_problems import ridge, run, unconstrained

ROWS, COLUMNS = 900, 5
RANDOM = np.random.default_rng(0)
HIDDEN = RANDOM.standard_normal((ROWS, COLUMNS))
X = HIDDEN @ (np.geomspace(1, 0.03, COLUMNS)[:, None] * np.linalg.qr(RANDOM.standard_normal((COLUMNS, COLUMNS)))[0])
LABELS = np.sign(HIDDEN.sum(axis=1) + 2 * RANDOM.logistic(size=ROWS))
GROUPS = np.arange(ROWS) % 3 == np.arange(3)[:, None]
SHARE = 0.9  # of the rows that a CVaR averages


def first_level(model):
    declaration = model.declaration()
    with np.errstate(all="ignore"):
        level = compile_level(declaration, declaration.levels[0], bounding_box(declaration), {}, True)
        return pose(level.operator, level.region).problem


def ours(kind, data=X):
    model = hvi.Model()
    w = model.var("w", COLUMNS)
    margins = LABELS * (data @ w)
    losses, lower = hvi.logistic(-margins), model.lower
    if kind in ("penalty", "capped", "ball"):
        p = model.var("p", ROWS, domain=hvi.simplex(), upper=1 / (SHARE * ROWS) if kind == "capped" else np.inf)
        distance = hvi.sum_squares(p - 1 / ROWS)
        lower.saddle(p @ losses - (kind == "penalty") * 2 * ROWS * distance, min=w, max=p)
        if kind == "ball":
            lower.subject_to(distance <= 0.01 / ROWS)
    elif kind == "weighted groups":
        p = model.var("p", 3, domain=hvi.simplex())
        lower.saddle(p @ (GROUPS / GROUPS.sum(axis=1)[:, None] @ losses), min=w, max=p)
    elif kind == "largest group":
        lower.minimize(hvi.max(hvi.hstack([hvi.mean(losses[k::3]) for k in range(3)])))
    elif kind == "entropy":
        p = model.var("p", ROWS, domain=hvi.simplex())
        lower.saddle(p @ losses + 2 * hvi.sum(hvi.entr(p)), min=w, max=p)
    elif kind == "cvar":
        lower.minimize(hvi.cvar(losses, 1 - SHARE))
    elif kind == "tail":
        t = model.var("t")
        lower.minimize(t + hvi.mean(hvi.pos(losses - t)) / SHARE)
    else:
        lower.minimize(hvi.mean(hvi.pos(1 - margins)) + 1e-3 * hvi.sum_squares(w))
    return model


def theirs(kind):
    """Each adversary is eliminated by hand, or by duality."""
    if kind in ("penalty", "ball"):  # no weight is zero, so that the worst case adds a variance or a deviation

        def worst(w):
            losses = np.logaddexp(0, -LABELS * (X @ w))
            spread = losses - losses.mean()
            p = (1 + spread * (0.25 if kind == "penalty" else 0.1 / spread.std())) / ROWS
            value = p @ losses - (kind == "penalty") * 2 * ROWS * np.sum((p - 1 / ROWS) ** 2)
            return value, (-p * LABELS * expit(-LABELS * (X @ w))) @ X

        return minimize(worst, np.ones(COLUMNS), jac=True, method="BFGS", tol=1e-12).x
    if kind == "entropy":

        def tilted(w):
            losses = np.logaddexp(0, -LABELS * (X @ w)) / 2
            return 2 * logsumexp(losses), (-softmax(losses) * LABELS * expit(-LABELS * (X @ w))) @ X

        return minimize(tilted, np.ones(COLUMNS), jac=True, method="BFGS", tol=1e-12).x
    w = cp.Variable(COLUMNS)
    margins = cp.multiply(LABELS, X @ w)
    cost = cp.mean(cp.pos(1 - margins)) + 1e-3 * cp.sum_squares(w)
    if "group" in kind:
        cost = cp.max(GROUPS @ cp.logistic(-margins)) / 300
    cp.Problem(cp.Minimize(ROWS * cost)).solve("CLARABEL", tol_gap_abs=1e-11, tol_gap_rel=1e-11, tol_feas=1e-11)
    return w.value


@pytest.mark.filterwarnings("ignore:Solution may be inaccurate")
@pytest.mark.parametrize("kind", ["penalty", "entropy", "ball", "weighted groups", "largest group", "hinge"])
def test_an_adversary_is_sampled(kind):
    problem, expected = first_level(ours(kind)), theirs(kind)
    assert len(problem.operator.tapes) == (kind == "ball")
    assert all(block.core.shape == X.shape for term in problem.operator.sums for block in term.scores[0].blocks)
    for method in ("auto", "vr-mirror-prox"):
        outcome, _ = run(problem, method, np.full(problem.size, 1 / ROWS), geometry="hessian")
        assert outcome.converged
        assert outcome.point[:COLUMNS] == pytest.approx(expected, abs=1e-4 * np.abs(expected).max())


@pytest.mark.parametrize("method", ["auto", "vr-mirror-prox"])
@pytest.mark.parametrize("kind", ["capped", "tail", "cvar"])
def test_the_worst_rows_have_a_zero_subgradient(kind, method):
    outcome, _ = run(first_level(ours(kind)), method, geometry="hessian")
    margins, count = LABELS * (X @ outcome.point[:COLUMNS]), round(SHARE * ROWS)
    lines = np.c_[(-LABELS * expit(-margins))[:, None] * X, np.ones(ROWS)].T
    gaps = np.sort(margins)[count - 1] - margins
    wanted = np.r_[np.zeros(COLUMNS), count] - lines[:, gaps > 1e-7].sum(axis=1)
    assert outcome.converged and (np.abs(gaps) <= 1e-7).sum() <= COLUMNS + 1
    assert np.abs(lsq_linear(lines[:, np.abs(gaps) <= 1e-7], wanted, (0, 1), method="bvls").fun).max() < 1e-8


@pytest.mark.parametrize("method", ["auto", "eg", "vr-eg", "vr-mirror-prox"])
def test_softmax_with_intercepts(method):
    classes = np.eye(3)[np.argmax(HIDDEN[:, :3] + RANDOM.gumbel(size=(ROWS, 3)), axis=1)]
    model = hvi.Model()
    w, b = model.var("w", (COLUMNS, 3)), model.var("b", 3)
    scores = X @ w + b[None, :]
    model.lower.minimize(hvi.sum(hvi.log_sum_exp(scores, axis=1)) - hvi.sum(classes * scores))
    problem = first_level(model)
    assert [len(term.maps) for term in problem.operator.terms] == [3]
    assert not problem.operator.tapes

    ones = np.c_[X, np.ones(ROWS)]

    def loss(flat):
        found = ones @ flat.reshape(-1, 3)
        return logsumexp(found, axis=1).sum() - np.sum(classes * found), (
            ones.T @ (softmax(found, 1) - classes)
        ).ravel()

    expected = minimize(loss, np.zeros(18), jac=True, method="BFGS", tol=1e-10).x.reshape(-1, 3)
    found = run(problem, method, geometry="hessian")[0].point.reshape(-1, 3)
    assert found - found[:, :1] == pytest.approx(expected - expected[:, :1], abs=1e-4)


def test_the_largest_group_becomes_a_simplex_of_weights():
    assert len(Epigraphs(first_level(ours("largest group"))).problem.simplices) == 1


def test_a_weight_of_either_sign_is_not_taken_for_monotone():
    model = hvi.Model()
    w, p = model.var("w", COLUMNS), model.var("p", ROWS, lower=-1, upper=1)
    model.lower.saddle(p @ hvi.logistic(X @ w), min=w, max=p)
    assert not first_level(model).operator.sums


def test_a_sum_of_a_matrixs_rows_is_one_vector():
    model = hvi.Model()
    w, a = model.var("w", COLUMNS), model.var("a")
    model.lower.saddle(hvi.sum_squares(w) + (1 + a) * hvi.sum(X @ w), min=w, max=a)
    assert first_level(model).operator.linear.stored == 2 * COLUMNS


def test_the_hessians_distance_undoes_bad_conditioning_and_finds_a_rare_feature():
    random = np.random.default_rng(1)
    data = random.standard_normal((20_000, 10)) * np.geomspace(1, 1e-3, 10) @ np.linalg.qr(random.random((10, 10)))[0]
    data[:, 1] = data[:, 0]
    data[:2, 1] += 1.0
    target = random.standard_normal(20_000)
    problem = unconstrained(10, ridges=[ridge("square", data, -target)])
    outcome, monitor = run(problem, "vr-mirror-prox", geometry="hessian")
    assert outcome.point == pytest.approx(np.linalg.lstsq(data, target)[0], abs=1e-6)
    assert monitor.epochs < 80
