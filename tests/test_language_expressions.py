"""Expressions mean what NumPy means, whether their operands are unknowns, dense constants or sparse ones."""

import numpy as np
import pytest
from scipy import sparse, special

from hvimodel.errors import ModelError
from hvimodel.expr import nodes
from hvimodel.expr.evaluate import evaluate
from hvimodel.lang import read_text, write_model
from hvimodel.model import vocabulary as h
from hvimodel.model.builder import ModelBuilder

rng = np.random.default_rng(0)
A = rng.random((3, 4)) * (rng.random((3, 4)) < 0.6)
S = rng.random((4, 4)) * (rng.random((4, 4)) < 0.6)
u, v, w = rng.random(3) + 0.5, rng.random(4) + 0.5, rng.random(4) + 0.5
C = rng.random((2, 3, 4))
t = 0.7
VALUES = {"A": A, "S": S, "u": u, "v": v, "w": w, "C": C, "t": t}

CASES = {
    "A + v - t": A + v - t,
    "u[:, None] * A / v": u[:, None] * A / v,
    "-v^2 + 2^-t + 2 ** v": -(v**2) + 2**-t + 2**v,
    "2^3^t": 2**3**t,
    "v^w + v^[1, 2, 0, -0.5] + v^0 + v^1": v**w + v ** np.array([1, 2, 0, -0.5]) + 1 + v,
    "1 / v - t / sum(w)": 1 / v - t / w.sum(),
    "A @ v": A @ v,
    "u @ A": u @ A,
    "u @ A @ v": u @ A @ v,
    "A @ S.T": A @ S.T,
    "-A @ v + 2 * A @ w": -A @ v + 2 * A @ w,
    "C @ v": C @ v,
    "C @ S": C @ S,
    "v @ w + v @ v": v @ w + v @ v,
    "A - A * A + 3 * A": A - A * A + 3 * A,
    "C.T": C.T,
    "A[1]": A[1],
    "A[-1, 2]": A[-1, 2],
    "A[:, 1]": A[:, 1],
    "A[::-1, 1:3]": A[::-1, 1:3],
    "A[[2, 0], :]": A[[2, 0], :],
    "A[[2, 0], [1, 3]]": A[[2, 0], [1, 3]],
    "A[1, [1, -1]]": A[1, [1, -1]],
    "A[None, :, 0]": A[None, :, 0],
    "A[[1, 0, 1] == 1]": A[[0, 2]],
    "A[eye(4)[:3] > 0]": np.diag(A),
    "C[0, :, [1, 2]]": C[0, :, [1, 2]],
    "C[..., 1]": C[..., 1],
    "C[:, [0, 2], [1, 1]]": C[:, [0, 2], [1, 1]],
    "sum(v[2:2]) + sum(A[:0, :] @ v)": 0.0,
    "sum(A, axis=0)": A.sum(0),
    "sum(C, axis=-2)": C.sum(1),
    "mean(A, axis=1)": A.mean(1),
    "max(A, axis=0) - min(A)": A.max(0) - A.min(),
    "norm2(A, axis=1)": np.linalg.norm(A, axis=1),
    "norm2(A) + norm1(A - 0.3) + norm_inf(-A)": np.linalg.norm(A) + abs(A - 0.3).sum() + A.max(),
    "norm2(A)^2 + sqrt(sum_squares(A)) + norm2(-t)": (A**2).sum() + np.linalg.norm(A) + t,
    "log_sum_exp(A, axis=1) + log_sum_exp(1000 * v)": special.logsumexp(A, 1) + special.logsumexp(1000 * v),
    "cumsum(v)": v.cumsum(),
    "cumsum(C, axis=1)": C.cumsum(1),
    "diff(A, axis=1)": np.diff(A, axis=1),
    "diag(v) + S": np.diag(v) + S,
    "diag(S)": np.diag(S),
    "outer(u, v)": np.outer(u, v),
    "kron(A, S)": np.kron(A, S),
    "kron(u, v)": np.kron(u, v),
    "kron(eye(2), A)": np.kron(np.eye(2), A),
    "concat(t, u, 2, v)": np.r_[t, u, 2, v],
    "concat(C, C^2, axis=2)": np.concatenate([C, C**2], 2),
    "hstack(A, ones(3, 2), u[:, None])": np.hstack([A, np.ones((3, 2)), u[:, None]]),
    "vstack([A, v, S])": np.vstack([A, v, S]),
    "reshape(A, 2, -1)": A.reshape(2, -1),
    "reshape(A.T, 12)": A.T.reshape(12),
    "[[t, 1], [v[0], 2 * t]]": [[t, 1], [v[0], 2 * t]],
    "quad_form(v, S)": v @ S @ v,
    "exp(A) + sqrt(A) + square(A) + logistic(A)": np.exp(A) + np.sqrt(A) + A**2 + np.log1p(np.exp(A)),
    "entr(A) + rel_entr(A, v) + log(v)": special.entr(A) + special.rel_entr(A, v) + np.log(v),
    "huber(A - 0.4, 0.2) + huber(3 * t)": 2 * special.huber(0.2, A - 0.4) + 2 * special.huber(1, 3 * t),
    "abs(A - 0.4) + pos(A - 0.4)": abs(A - 0.4) + np.maximum(A - 0.4, 0),
    "maximum(A, v - 1, 0.1) + minimum(t, v)": np.maximum(np.maximum(A, v - 1), 0.1) + np.minimum(t, v),
    "sum(A[i] * u[i] for i in range(3) if i != 1)": A[0] * u[0] + A[2] * u[2],
    "max(A[i] for i in range(3)) + mean(a for a in v)": A.max(0) + v.mean(),
    "[a * b for a, b in zip(v, w)]": v * w,
    "[k * a for k, a in enumerate(u)]": np.arange(3) * u,
    "v[0] if 3 in [1, 2] else v[7 % 4] + v[7 // 4]": v[3] + v[1],
    "number(label([2.5, 7]))[0] * v + linspace(0, 3, count=4)": 2.5 * v + np.arange(4),
    "sum(S[i, j] for i in range(4) for j in range(4) if (i, j) in [(0, 1), (3, 0)])": S[0, 1] + S[3, 0],
    "v[(eye(70) > 0)[2, :4]] + v[(range(4) > 0) * (range(4) < 2)]": v[[2]] + v[1],
    "sum((eye(70) > 0) + (eye(70) == 1)) + sum(-(eye(70) > 0) @ (eye(70) > 0), axis=0)[0]": 139.0,
    "v[:-len(u) + 1]": v[:2],
    "sum(t for i in range(0))": 0.0,
    "sum((k * v[k % 4] - 1)^2 + A[k % 3] @ w * t for k in range(40))": sum(
        (k * v[k % 4] - 1) ** 2 + A[k % 3] @ w * t for k in range(40)
    ),
    "sum(norm2(A[k % 3] - k * v) + rel_entr(t, v[k % 4] + k) for k in range(40))": sum(
        np.linalg.norm(A[k % 3] - k * v) + special.rel_entr(t, v[k % 4] + k) for k in range(40)
    ),
    "sum(exp(C[k % 2] / (k + 1)) for k in range(40))": sum(np.exp(C[k % 2] / (k + 1)) for k in range(40)),
    "[[k, 1, -k, 2] @ v + [1, k] @ w[[k % 4, 0]] + t^k for k in range(40)]": [
        np.dot([k, 1, -k, 2], v) + w[k % 4] + k * w[0] + t**k for k in range(40)
    ],
}
MIXES = {
    "constants": ("", False),
    "sparse": ("", True),
    "unknowns": ("ASuvwCt", False),
    "vectors unknown, sparse data": ("uvwt", True),
    "matrices unknown": ("ASC", False),
}


@pytest.mark.parametrize("mix", MIXES)
def test_formulas_agree_with_numpy_and_survive_being_written(mix):
    unknown, is_sparse = MIXES[mix]
    model, point = ModelBuilder(), [[0.0]]
    model.var("unused")
    for name, value in VALUES.items():
        if name in unknown:
            model.var(name, np.shape(value))
            point.append(np.ravel(value))
        else:
            model.param(name, sparse.csr_array(value) if is_sparse and name in "AS" else value)
    read_text("\n".join(f"let e{k} = {text}" for k, text in enumerate(CASES)) + "\nlower { }", model)
    copy = ModelBuilder()
    read_text(write_model(model), copy)
    for built in (model, copy):
        reported = built.declaration().expressions
        for k, (text, expected) in enumerate(CASES.items()):
            node = reported[f"e{k}"].expr
            (found,) = evaluate([node], np.concatenate(point))
            assert found.shape == node.shape == np.shape(expected), text
            np.testing.assert_allclose(found, expected, rtol=1e-12, atol=1e-14, err_msg=text)


def test_random_indices_agree_with_numpy():
    draw = np.random.default_rng(1)
    options = [0, -1, slice(None), slice(1, None), slice(None, None, -1), None, [0, 1], [[1], [0]], [1, 1], Ellipsis]
    model = ModelBuilder()
    x = model.var("x", C.shape)
    compared = 0
    for _ in range(1500):
        key = tuple(options[k] for k in draw.integers(len(options), size=draw.integers(1, 5)))
        for ours, theirs in ((x, C), (h.reshape(sparse.csr_array(A), 3, 4), A)):
            try:
                expected = theirs[key]
            except IndexError:
                with pytest.raises(ModelError):
                    ours[key]
                continue
            picked = ours[key]
            assert len(picked.labels) == expected.ndim, key
            np.testing.assert_array_equal(evaluate([picked.node], C.ravel())[0], expected, str(key), strict=True)
            compared += 1
    assert compared > 1000


def test_a_large_matrix_is_held_by_reference(tmp_path):
    np.save(tmp_path / "M.npy", np.ones((500, 400)))
    mapped = np.load(tmp_path / "M.npy", mmap_mode="r")
    model = ModelBuilder()
    text = """param M; var x[500]; var y[400]
    lower { saddle min x max y: x @ M @ y + norm1(-M @ y + 2 * M @ y) + norm1(M.T @ x) }"""
    read_text(text, model, {"M": mapped})
    products = [n for n in nodes.postorder([model.declaration().levels[0].objective]) if isinstance(n, nodes.MatMul)]
    assert len(products) == 2
    assert all(np.shares_memory(product.matrix, mapped) for product in products)


@pytest.mark.parametrize(
    "text",
    [
        "2 * eye(n) - eye(n).T / 3",
        "kron(eye(n / 2), [[1, -1], [-1, 1]])",
        "vstack(eye(n)[1:, :], ones(n))",
        "abs(diag(linspace(-1, 1, n)))^2 * rand(n, seed=0)",
        "eye(n) / linspace(1, 2, n)[:, None] @ eye(n)[::-1, :]",
        "hstack(eye(n), eye(n))[:, ::2] > 0",
    ],
)
def test_sparse_data_stays_sparse(text):
    model = ModelBuilder()
    read_text(f"param n = 100000; var x[n]; let e = ({text}) @ x; lower {{ }}", model)
    assert model.declaration().expressions["e"].expr.matrix.nnz <= 200000


def test_powers_take_their_simplest_form():
    x = ModelBuilder().var("x", 3)
    assert (x * x).node is (x**2).node is h.square(abs(x)).node
    assert (x**2).node.function == "square"
    assert (x**1).node is x.node
    assert (x**0).is_constant
    assert (h.norm2(x) ** 2).node is h.sum_squares(x).node is (x @ x).node
    assert h.sqrt(h.sum_squares(x)).node is h.norm2(x).node
    assert [(e.node.function, e.node.parameter) for e in (1 / x, h.sqrt(x))] == [("power", -1), ("power", 0.5)]
    assert (2**x).node.function == "exp"


def test_players_share_a_common_total():
    model = ModelBuilder()
    read_text(
        "var q[50, 3]; lower { for i in range(50) { player f[i] controls q[i] { minimize sum(q[i]) * sum(q) } } }",
        model,
    )
    costs = [owner.cost for owner in model.declaration().levels[0].owners]
    assert len({cost.args[1] for cost in costs}) == 1


def test_a_long_loop_becomes_a_few_nodes():
    model, target = ModelBuilder(), np.linspace(0, 1, 5000)
    x, total = model.var("x", 5000), 0
    for i in range(5000):
        total += (x[i] - target[i]) ** 2
    model.lower.minimize(total)
    objective = model.declaration().levels[0].objective
    assert len(list(nodes.postorder([objective]))) < 10
    assert evaluate([objective], np.ones(5000))[0] == pytest.approx(((1 - target) ** 2).sum())


def test_labels_follow_their_axes():
    model = ModelBuilder()
    firms, days = model.set("F", ["a", "b", "c"]), model.set("D", ["mon", "tue"])
    q = model.var("q", (firms, days))
    some = model.set("SOME", ["c", "a"])
    assert (2 * q.T + 1).labels == (days, firms)
    assert h.sum(q, axis=1).labels == q[:, "tue"].labels == (firms,)
    assert q[1:].labels == (None, days)
    assert q[some, days].labels == (some, days)
    point = np.arange(6.0)
    crossed, paired, row = evaluate([q[some, days].node, q[["c", "a"], ["mon", "tue"]].node, q[some, 1].node], point)
    assert (crossed.tolist(), paired.tolist(), row.tolist()) == ([[4, 5], [0, 1]], [4, 1], [5, 1])


def test_merging_like_terms_keeps_the_value():
    """The declared node is the merged one; the expression's own node is as it was written."""
    draw = np.random.default_rng(2)
    leaves = [
        lambda k, x, X: x[k % 5],
        lambda k, x, X: X[k % 3],
        lambda k, x, X: X[k % 3, k % 2],
        lambda k, x, X: h.sum(x),
        lambda k, x, X: np.cos(k % 7 + np.arange(5)) @ x,
        lambda k, x, X: h.sum(x[: k % 4 + 1]),
        lambda k, x, X: X.T[[k % 2, 0], 1] @ [k, 1] / 9,
        lambda k, x, X: h.concat(x[k % 5], 1),
    ]
    steps = [
        lambda k, a, b: a * b,
        lambda k, a, b: a - (k % 3) * b + k % 2,
        lambda k, a, b: h.sum(a * b),
        lambda k, a, b: h.norm2(a - b) + h.log_sum_exp(b),
        lambda k, a, b: h.huber(a, 1 + k % 2) / (1 + b**2) ** (1 + k % 3),
        lambda k, a, b: h.maximum(a, b, 0.3) + h.rel_entr(abs(a) + 1, 2),
    ]
    for _ in range(60):
        model = ModelBuilder()
        x, X = model.var("x", 5), model.var("X", (3, 2))
        first, second, third = draw.choice(leaves, 3)
        inner, outer = draw.choice(steps, 2)
        terms = [outer(k, inner(k, first(k, x, X), second(k, x, X)), third(k + 1, x, X)) for k in range(36)]
        written = [model.let("total", sum(terms)).node, model.let("listed", terms).node]
        merged = [named.expr for named in model.declaration().expressions.values()]
        point = draw.normal(size=11)
        for found, expected in zip(evaluate(merged, point), evaluate(written, point), strict=True):
            np.testing.assert_allclose(found, expected, rtol=1e-10, atol=1e-10, strict=True)
