"""Users' own operators and prox maps, and a model's."""

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp
from scipy.sparse.linalg import aslinearoperator

import hvimodel as hvi
from hvimodel import lowlevel
from hvimodel.lowlevel import Compiled, FiniteSum, gap, simplices, solve

RANDOM = np.random.default_rng(0)
PARTS = [m - m.T + 0.2 * m @ m.T for m in RANDOM.standard_normal((6, 4, 4))]
OFFSET = RANDOM.standard_normal(4)
ZERO = np.linalg.solve(sum(PARTS), -OFFSET)
CONSTANTS = [np.linalg.norm(part, 2) for part in PARTS]
PAYOFF = np.array([[0.0, 2, -1], [-2, 0, 3], [1, -3, 0]])
GAME = np.block([[np.zeros((3, 3)), PAYOFF], [-PAYOFF.T, np.zeros((3, 3))]])
METHODS = ["eg", "vr-eg", "vr-mirror-prox"]


def shrink(v, amount):
    return np.sign(v) * np.maximum(np.abs(v) - amount, 0)


def model_of(text, tmp_path, **params):
    (path := tmp_path / "model.hvi").write_text(text, encoding="utf-8")
    return hvi.load(path, **params)


def test_the_public_names_are_pinned_and_documented(root):
    assert lowlevel.__all__ == ["Compiled", "FiniteSum", "Run", "gap", "simplices", "solve"]
    manual = (root / "docs/operators.md").read_text(encoding="utf-8")
    assert [name for name in lowlevel.__all__ if f"`{name}" not in manual] == []


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("lipschitz", [None, CONSTANTS])
def test_a_sum_of_every_kind_of_component(method, lipschitz):
    parts = [PARTS[0], sp.csr_array(PARTS[1]), aslinearoperator(PARTS[2]), *(part.dot for part in PARTS[3:])]
    run = solve(FiniteSum(parts, offset=OFFSET, lipschitz=lipschitz), np.zeros(4), method=method)
    assert run.converged and run.point == pytest.approx(ZERO, abs=1e-7)


@pytest.mark.parametrize("scale", [1e-12, 1e5])
def test_the_operators_units_do_not_fool_the_verdict(scale):
    run = solve(FiniteSum([scale * part for part in PARTS], offset=scale * OFFSET), np.zeros(4))
    assert run.converged and run.point == pytest.approx(ZERO, abs=1e-7)


@pytest.mark.parametrize("options", [{}, {"method": "vr-mirror-prox", "geometry": "entropy"}])
def test_a_game_from_a_corner(options):
    columns = [lambda z, j=j: GAME[:, j] * z[j] for j in range(6)]
    run = solve(FiniteSum(columns, total=GAME), [1, 0, 0, 0, 1, 0], prox=simplices(3, 3), **options)
    assert run.converged and run.point == pytest.approx([3 / 6, 1 / 6, 2 / 6] * 2, abs=1e-6)


def test_a_lasso_against_cvxpy():
    A, b, x = RANDOM.standard_normal((30, 5)), RANDOM.standard_normal(30), cp.Variable(5)
    cp.Problem(cp.Minimize(cp.sum_squares(A @ x - b) / 2 + 3 * cp.norm1(x))).solve(cp.CLARABEL)
    rows = [lambda z, a=a, c=c: (a @ z - c) * a for a, c in zip(A, b, strict=True)]
    run = solve(rows, np.ones(5), prox=lambda v, step: shrink(v, 3 * step))
    assert run.converged and run.point == pytest.approx(x.value, abs=1e-5)


def test_steps_follow_an_operator_with_no_lipschitz_constant():
    run = solve(lambda z: np.exp(z) - 2, [20.0])
    assert run.converged and run.point == pytest.approx(np.log(2))


def test_eg_takes_the_printed_steps_and_counts_two_passes():
    x, total = np.ones(4), 0
    for k in range(5):
        beta = 2 / (k + 1) ** 0.3
        y = np.maximum(x - 0.1 * (PARTS[0] @ x + beta * PARTS[1] @ x), 0)
        x, total = np.maximum(x - 0.1 * (PARTS[0] @ y + beta * PARTS[1] @ y), 0), total + y
    options = {"method": "eg", "step": 0.1, "a": 2, "delta": 0.3, "max_epochs": 11}
    run = solve(PARTS[0], np.ones(4), upper=PARTS[1], prox=lambda v, step: np.maximum(v, 0, out=v), **options)
    assert (run.iterations, run.epochs, run.beta) == pytest.approx((5, 11, beta))
    assert run.last == pytest.approx(x) and run.average == pytest.approx(total / 5)


@pytest.mark.parametrize("method", METHODS)
def test_selection_from_a_sharp_face_is_confirmed(method):
    costs, upper = FiniteSum(np.zeros_like, offset=[0, 0, 1]), FiniteSum(np.eye(3), offset=[-0.3, -0.1, -0.6])
    run = solve(costs, [0, 0, 1], upper=upper, prox=simplices(3), method=method)
    assert run.converged and run.point == pytest.approx([0.6, 0.4, 0], abs=1e-7)


@pytest.mark.parametrize(("batch", "tol"), [(None, 1e-8), (8, 1e-5)])
def test_stages_select_the_least_norm_solution(batch, tol):
    random, sizes = np.random.default_rng(1), []
    A, b, start = random.standard_normal((9, 30)), random.standard_normal(9), random.standard_normal(30)
    rows = FiniteSum.batched(lambda z, i, weights: sizes.append(len(i)) or (weights * (A[i] @ z - b[i])) @ A[i], 9)
    run = solve(rows, start, upper=lambda z: z, batch=batch, tol=tol)
    assert run.point == pytest.approx(np.linalg.pinv(A) @ b, abs=10 * tol)
    assert run.converged or (tol < 1e-7 and "rounding" in run.message)
    assert set(sizes) == {1, batch or 3, 9}


def test_the_printed_schedule_comes_by_name_or_with_its_options():
    runs = [solve(np.eye(2), [1, 2], upper=np.eye(2), max_epochs=9, **o) for o in ({"schedule": "paper"}, {"a": 1})]
    assert [run.beta for run in runs] == pytest.approx([runs[0].iterations ** -0.1] * 2)
    with pytest.raises(hvi.HviError, match="delta is a parameter of the paper's schedule"):
        solve(np.eye(2), [1, 2], schedule="stages", delta=0.2)


def test_a_nonsmooth_upper_level():
    """Below, z[0] = 1 by |z[0] - 1|. Above, the 1-norm and the distance to (3, 3) leave z[1] = 2."""

    def joint(v, step, beta):
        return [1 + shrink(v[0] - step * beta - 1, step), shrink(v[1], step * beta)]

    run = solve(np.zeros_like, [2, 0], upper=lambda z: z - 3, joint_prox=joint, a=0.5)
    assert run.converged and run.point == pytest.approx([1, 2], abs=1e-7)


@pytest.mark.parametrize(("weight", "a"), [(1, 1), (1e-12, 1), (1, 1e-12), (1, 1e-30)])
def test_an_unselected_or_biased_point_is_not_converged(weight, a):
    lower = FiniteSum(np.ones((2, 2)), offset=[-1, -1])
    run = solve(lower, [1, 0], upper=weight * np.eye(2), a=a, max_epochs=300)
    assert np.abs(run.point - 0.5).max() > 1e-3
    assert not run.converged and "epoch limit" in run.message


@pytest.mark.parametrize(
    "operator",
    [np.ones_like, np.negative, lambda z: np.exp(-np.abs(z.clip(max=0))) + z.clip(min=0), lambda z: 1e-20 * np.ones(2)],
)
@pytest.mark.parametrize("start", [1.0, 1e20])
def test_no_solution_is_never_converged(operator, start):
    assert not solve(operator, [start, start], max_epochs=1500).converged


def test_limits_callbacks_and_seeds():
    terms, seen = FiniteSum(PARTS, offset=OFFSET), []
    run = solve(terms, np.zeros(4), callback=lambda run: seen.append(run) or run.epochs > 20)
    assert "interrupted" in run.message and run.epochs == seen[-1].epochs < 25
    assert "time limit" in solve(terms, np.zeros(4), time_limit=0).message
    first, again, other = (solve(terms, np.zeros(4), max_epochs=20, seed=seed).last for seed in (1, 1, 2))
    assert (first == again).all() and (first != other).any()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"lower": lambda z: z[:, None]}, r"component 0 has shape \(2, 1\), where shape \(2,\)"),
        ({"lower": [np.eye(2), lambda z: 1.0]}, r"component 1 has shape \(\)"),
        ({"lower": lambda z: None}, "not None"),
        ({"lower": lambda z: 1j * z}, "real numbers"),
        ({"lower": lambda z: np.where(z > 0.5, z, np.nan)}, "component 0 is nan in entry"),
        ({"upper": lambda z: z[:1]}, r"upper.*shape \(1,\)"),
        ({"lower": np.eye(3)}, "the point has 2 entries"),
        ({"lower": [[1, 0], [0, 1]]}, "not list"),
        ({"lower": []}, "at least one"),
        ({"lower": FiniteSum([np.eye(2)] * 2, total=np.eye(2))}, "not the sum"),
        ({"lower": FiniteSum(np.eye(2), offset=[1, 2, 3])}, "offset"),
        ({"prox": lambda v, step: v * np.nan}, "prox is nan"),
        ({"prox": lambda v: v}, r"prox\(v, step\)"),
        ({"lower": lambda: 0}, "one vector"),
        ({"prox": simplices(3)}, r"shape \(2,\)"),
        ({"prox": 3}, "must be a function"),
        ({"start": [1, np.inf]}, "start is inf in entry 1"),
        ({"start": []}, "at least one entry"),
        ({"geometry": "entropy", "method": "vr-mirror-prox"}, "needs simplices"),
        ({"schedule": "exact"}, "for models only"),
        ({"metod": "eg"}, "did you mean method"),
    ],
)
def test_bad_input(arguments, message):
    with pytest.raises(hvi.HviError, match=message):
        solve(**{"lower": np.eye(2), "start": [1, 1], **arguments})


def test_gap_of_a_game_is_its_duality_gap():
    x, y = np.random.default_rng(1).dirichlet(np.ones(3), 2)
    assert gap(GAME, np.r_[x, y], simplices(3, 3)) == pytest.approx((x @ PAYOFF).max() - (PAYOFF @ y).min())


def test_gap_with_a_nonsmooth_part_against_cvxpy():
    A, z, y = sum(PARTS), np.array([0.5, -1, 0.2, 0.9]), cp.Variable(4)
    gain = (A @ y + OFFSET) @ z - cp.quad_form(y, (A + A.T) / 2) - OFFSET @ y + np.abs(z).sum() - cp.norm1(y)
    expected = cp.Problem(cp.Maximize(gain), [cp.abs(y) <= 1]).solve(cp.CLARABEL)
    found = gap(FiniteSum(PARTS, offset=OFFSET), z, lambda v, t: shrink(v, t).clip(-1, 1), lambda v: np.abs(v).sum())
    assert found == pytest.approx(expected)


@pytest.mark.parametrize(("operator", "message"), [(np.tanh, "affine"), (-np.eye(2), "not monotone")])
def test_gap_refuses_what_it_cannot_maximize(operator, message):
    with pytest.raises(hvi.HviError, match=message):
        gap(operator, [0.5, 0.5], simplices(2))


def test_a_models_operators_prox_and_coordinates(tmp_path):
    text = """param A  param M  var fixed >= 2, <= 2  var x[3] in simplex  var y[3] in simplex
        lower { saddle min x max y: x @ M @ y }  upper { minimize sum(logistic(A @ x)) + fixed * y[0] }"""
    A = RANDOM.standard_normal((5, 3))
    compiled = Compiled(model_of(text, tmp_path, A=A, M=PAYOFF))
    z = compiled.point({"x": [0.2, 0.3, 0.5], "y": [2, 0, 0]})
    assert z == pytest.approx([0.2, 0.3, 0.5, 1, 0, 0])
    assert compiled.values(z)["fixed"] == 2 and compiled.values(z)["y"] == pytest.approx([1, 0, 0])
    assert compiled.lower(z) == pytest.approx(GAME @ z)
    gradient = A.T @ (1 / (1 + np.exp(-A @ z[:3])))
    assert compiled.upper(z) == pytest.approx([*gradient, 2, 0, 0])
    assert sum(compiled.upper.component(k, z) for k in range(5))[:3] == pytest.approx(gradient)
    run = solve(compiled.lower, compiled.start, prox=compiled.prox)
    assert run.converged and compiled.values(run.point)["x"] == pytest.approx([3 / 6, 1 / 6, 2 / 6], abs=1e-6)


def test_a_constraint_becomes_a_multiplier(tmp_path):
    compiled = Compiled(
        model_of("var x[2] lower { minimize sum_squares(x) subject to x[0] + 2 * x[1] >= 5 }", tmp_path)
    )
    assert compiled.upper is None
    assert solve(compiled.lower, compiled.start, prox=compiled.prox).point == pytest.approx([1, 2, 2], abs=1e-6)


def test_gaps_on_an_unbounded_set_need_a_radius(tmp_path):
    compiled = Compiled(model_of("var x[2] lower { minimize (x[0] - 1)^2 } upper { minimize x[1] }", tmp_path))
    assert compiled.feasibility_gap([3, 0.5]) == pytest.approx(2)  # 2 (y - 1) (3 - y) at y = 2
    assert compiled.optimality_gap([3, 0.5], radius=4) == pytest.approx(4.5)
    for radius in (np.inf, 0.5):
        with pytest.raises(hvi.HviError, match="radius"):
            compiled.optimality_gap([3, 0.5], radius)


@pytest.mark.parametrize(
    ("levels", "message"),
    [
        ("lower { minimize x[0] } upper { minimize x[1] subject to sum(x) >= 1 }", "constraints"),
        ("lower { minimize x[0] } upper { minimize x[1] } upper { minimize x[0] }", "one upper level"),
        ("lower { minimize sum(exp(x)) }", "affine"),
        ("lower { minimize norm1(x - 1) }", "nonsmooth"),
        ("lower { minimize x[0] subject to sum(x) <= -1 }", "not found"),
    ],
)
def test_models_beyond_the_papers_form_or_its_gaps(levels, message, tmp_path):
    with pytest.raises(hvi.HviError, match=message):
        compiled = Compiled(model_of(f"var x[2] >= 0 {levels}", tmp_path))
        compiled.feasibility_gap(compiled.start)
