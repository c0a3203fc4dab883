"""The functions that CVXPY also has take its values, and NumPy's functions take NumPy's."""

import pickle

import cvxpy as cp
import numpy as np
import pytest

import hvimodel as hvi
from hvimodel.expr.evaluate import evaluate
from hvimodel.expr.nodes import Reduce, postorder
from hvimodel.lang import read_text

X = np.random.default_rng(0).random((4, 4)) + 0.1
W = np.array([1.0, 0, 2, 5])
CASES = {
    "norm(X - 0.5, 3)": np.linalg.norm((X - 0.5).ravel(), 3),
    "norm(X - 0.5, 1.5, axis=0)": np.linalg.norm(X - 0.5, 1.5, axis=0),
    "norm(X, 1) + norm(X) + norm(-X, inf) + norm(-X[0, 0], 7)": X.sum() + np.linalg.norm(X) + X.max() + X[0, 0],
    "norm(1e200 * X[0], 40) / 1e200": np.linalg.norm(X[0], 40),
    "sum_largest(X, 3)": cp.sum_largest(X, 3).value,
    "sum_largest(X, 2.5, axis=0)": np.array([0, 0.5, 1, 1]) @ np.sort(X, axis=0),
    "sum_largest(X, 0.5) + sum_largest(X, 16)": X.max() / 2 + X.sum(),
    "sum_smallest(X, 5)": cp.sum_smallest(X, 5).value,
    "cvar(X, 0.75)": np.sort(X.ravel())[-4:].mean(),
    "cvar(X[0], 0.4) + cvar(X, 0)": np.array([0, 0.4, 1, 1]) @ np.sort(X[0]) / 2.4 + X.mean(),
    "tv(X[0])": cp.tv(X[0]).value,
    "tv(X)": cp.tv(X).value,
    "tv(X, X.T^2)": cp.tv(X, X.T**2).value,
    "kl_div(X, X.T)": cp.kl_div(X, X.T).value,
    "quad_over_lin(X, X[1, 1])": cp.quad_over_lin(X, X[1, 1]).value,
    "quad_over_lin(X, X[0], axis=0)": (X**2).sum(0) / X[0],
    "quad_over_lin(X, 2) + quad_over_lin([1, 2], X[0, 0])": (X**2).sum() / 2 + 5 / X[0, 0],
    "geo_mean(X)": X.prod() ** (1 / 16),
    "geo_mean(X[0], [1, 0, 2, 5])": cp.geo_mean(X[0], [1, 0, 2, 5]).value,
    "geo_mean(X, [1, 0, 2, 5], axis=0)": (X ** (W[:, None] / 8)).prod(0),
    "inv_pos(X)": 1 / X,
    "trace(X) * true + false": np.trace(X),
}


def model_of(text):
    model = hvi.Model()
    read_text(text, model)
    return model


def value(model):
    return evaluate([model.declaration().expressions["e"].expr], X.ravel())[0]


@pytest.mark.parametrize("formula", CASES)
@pytest.mark.parametrize("declared", ["var X[4, 4]", f"param X = {X.tolist()} var y"])
def test_a_function_has_its_value_also_when_written_or_pickled(formula, declared):
    model = model_of(f"{declared} let e = {formula} lower {{ }}")
    for each in (model, model_of(model.to_hvi()), pickle.loads(pickle.dumps(model))):
        np.testing.assert_allclose(value(each), CASES[formula], rtol=1e-12, atol=1e-15)


def test_a_loop_merges_only_reductions_with_one_parameter():
    terms = "norm(X[0] - i, 3 + i % 2) + geo_mean(X[1] + i, [1, 1, 1, 1 + i % 2])"
    model = model_of(f"var X[4, 4] let e = sum({terms} for i in range(40)) lower {{ }}")
    expected = sum(
        np.linalg.norm(X[0] - i, 3 + i % 2) + np.exp(np.average(np.log(X[1] + i), weights=[1, 1, 1, 1 + i % 2]))
        for i in range(40)
    )
    assert value(model) == pytest.approx(expected, rel=1e-12)
    assert sum(isinstance(node, Reduce) for node in postorder([model.declaration().expressions["e"].expr])) < 20


@pytest.mark.parametrize("formula", ["inv_pos(-X[0, 0])", "geo_mean(-X[0, :1])", "quad_over_lin(X, -X[0, 0])"])
def test_a_function_has_no_value_outside_its_domain(formula):
    assert np.isnan(value(model_of(f"var X[4, 4] let e = {formula} lower {{ }}")))


@pytest.mark.parametrize(
    ("formula", "cause"),
    [
        ("norm(X, 0.5)", "p >= 1"),
        ("norm(X, X[0, 0])", "must be a constant"),
        ("sum_smallest(X, 0)", "must be positive"),
        ("cvar(X, 95)", "below 1"),
        ("geo_mean(X[0], [1, 2])", "4 weights"),
        ("geo_mean(X[0], [1, 2, 3, -1])", "nonnegative"),
        ("quad_over_lin(X[0], X[1])", "must be a scalar"),
        ("trace(X[1:])", "square"),
        ("tv(X[0, 0])", "one vector"),
        ("nearest_psd(X)", "constants only"),
    ],
)
def test_a_bad_argument_is_refused(formula, cause):
    with pytest.raises(hvi.ModelError, match=cause) as caught:
        model_of(f"var X[4, 4]\nlet e = {formula} lower {{ }}")
    assert caught.value.where.line == 2


def test_nearest_psd_clips_the_negative_eigenvalue():
    np.testing.assert_allclose(hvi.nearest_psd([[1, 3], [1, 1]]).value, np.full((2, 2), 1.5))


@pytest.mark.parametrize(
    "formula",
    [
        "np.log1p(X) + np.log2(X) + np.log10(X) + np.expm1(X) + np.exp2(X) + np.cosh(X) + np.reciprocal(X)",
        "np.hypot(X, 2) + np.logaddexp(X, X[0]) + np.logaddexp(X, 800) + np.clip(X, 0.3, None)",
        "X.mean(axis=0) + X.max(1) + np.min(X) + np.mean(X, 1) + X.ravel()[3] + np.trace(X)",
        "np.cumsum(X) + np.reshape(X, 16) + np.concatenate([X[0], np.ones(12)])",
        "np.diff(X) + np.dot(W, X)[1:] + np.linalg.norm(X) + np.linalg.norm(X, 1, axis=0)[1:]",
        "np.vstack([X, W]) + np.stack([X[0]] * 5)",
    ],
)
def test_numpy_functions_keep_their_meaning(formula):
    model = hvi.Model()
    model.let("e", eval(formula, {"np": np, "W": W, "X": model.var("X", (4, 4))}))
    np.testing.assert_allclose(value(model), eval(formula), rtol=1e-12)


def test_an_operator_norm_is_not_taken_for_a_vector_norm():
    with pytest.raises(hvi.ModelError, match="operator norm"):
        np.linalg.norm(hvi.Model().var("X", (2, 2)), 2)


def test_a_cvxpy_object_points_to_the_bridge():
    model, theirs = hvi.Model(), cp.Variable(2)
    x = model.var("x", 2)
    for slip in (
        lambda: x + theirs,
        lambda: theirs + x,
        lambda: hvi.sum([theirs[0], x[0]]),
        lambda: model.lower.minimize(cp.Minimize(cp.sum(theirs))),
        lambda: model.lower.subject_to([theirs >= 0]),
        lambda: model.param("p", cp.Parameter(value=1.0)),
    ):
        with pytest.raises(hvi.ModelError, match="from_cvxpy"):
            slip()
