"""Ways of writing a model that must not change its answer.

Each recipe states one seeded problem, however the `Wording` asks. The plain spelling's answer is confirmed by CVXPY.
"""

from dataclasses import dataclass
from functools import cache

import numpy as np
import pytest
import scipy.sparse

import hvimodel as hvi

N = 8


@dataclass(frozen=True)
class Wording:
    permuted: bool = False
    lower_factor: float = 1.0
    upper_factor: float = 1.0
    maximizes: bool = False
    looped: bool = False
    sparse: bool = False
    through_text: bool = False

    def variable(self, model, **attributes):
        order = np.random.default_rng(5).permutation(N) if self.permuted else np.arange(N)
        return model.let("answer", model.var("x", N, **attributes)[order]), lambda part: model["x"][order[part]]

    def times(self, matrix, x):
        if self.looped:
            return hvi.concat(*(sum(a * x[j] for j, a in enumerate(row)) for row in matrix))
        return (scipy.sparse.csr_array(matrix) if self.sparse else matrix) @ x

    def total(self, function, vector):
        return sum(function(vector[i]) for i in range(vector.size)) if self.looped else hvi.sum(function(vector))

    def at_most(self, level, left, right):
        for part in range(len(right)) if self.looped else [slice(None)]:
            level.subject_to(left[part] <= right[part])

    def minimize(self, owner, cost):
        return owner.maximize(-cost) if self.maximizes else owner.minimize(cost)


def low_rank(rng, rows, columns, rank):
    return (rng.integers(-2, 3, (rows, rank)) @ rng.integers(-1, 2, (rank, columns))).astype(float)


def linear_program(model, way, rng):
    x, _ = way.variable(model, lower=0, upper=3)
    rows = low_rank(rng, 4, N, 3)
    way.minimize(model.lower, way.lower_factor * (-rows[0] - rows[1]) @ x)
    way.at_most(model.lower, way.times(rows, x), rows.sum(axis=1) + 1)
    return x


def fit(loss):
    def recipe(model, way, rng):
        x, _ = way.variable(model, lower=-2, upper=2)
        residual = way.times(low_rank(rng, 12, N, 3), x) - rng.standard_normal(12)
        way.minimize(model.lower, way.lower_factor * way.total(loss, residual))
        return x

    return recipe


def zero_sum_game(model, way, rng):
    x, own = way.variable(model, lower=0)
    first, second = own(slice(4)), own(slice(4, N))
    value = way.lower_factor * (first @ way.times(low_rank(rng, 4, 4, 1), second))
    if way.maximizes:
        model.lower.saddle(-value, min=second, max=first)
    else:
        model.lower.saddle(value, min=first, max=second)
    model.lower.subject_to(hvi.sum(first) == 1)
    model.lower.subject_to(hvi.sum(second) == 1)
    return x


def cournot(model, way, rng):
    x, own = way.variable(model, lower=0)
    for firm in range(N // 2):
        mine = own(slice(2 * firm, 2 * firm + 2))
        margin = 20 - hvi.sum(x) - float(rng.integers(1, 4))
        player = model.lower.player("firm", controls=mine, index=firm)
        way.minimize(player, -way.lower_factor * margin * hvi.sum(mine))
    way.at_most(model.lower, way.times(np.ones((1, N)), x), np.array([11.0]))
    return x


def complementarity(model, way, rng):
    x, own = way.variable(model, lower=0, upper=4)
    rows = low_rank(rng, 2, N, 2)
    matrix = rows.T @ np.array([[1.0, 2.0], [-2.0, 0.0]]) @ rows
    model.lower.operator(own(slice(N)), way.lower_factor * (way.times(matrix, x) - matrix.sum(axis=1)))
    return x


RECIPES = {
    "linear program": linear_program,
    "least squares": fit(hvi.square),
    "logistic": fit(lambda r: hvi.logistic(r) + hvi.logistic(-r)),
    "least deviations": fit(hvi.abs),
    "zero-sum game": zero_sum_game,
    "cournot": cournot,
    "complementarity": complementarity,
}

SPELLINGS = {
    "permuted": Wording(permuted=True),
    "lower times 1e6": Wording(lower_factor=1e6),
    "lower times 1e-6": Wording(lower_factor=1e-6),
    "upper times 1e6": Wording(upper_factor=1e6),
    "upper times 1e-6": Wording(upper_factor=1e-6),
    "maximized": Wording(maximizes=True),
    "looped": Wording(looped=True),
    "sparse": Wording(sparse=True),
    "through text": Wording(through_text=True),
}


def build(name, seed, way):
    model, rng = hvi.Model(), np.random.default_rng(seed)
    x = RECIPES[name](model, way, rng)
    way.minimize(model.upper, way.upper_factor * way.total(hvi.square, x - rng.standard_normal(N)))
    return model


@cache
def confirmed_answer(name, seed):
    model = build(name, seed, Wording())
    result = model.solve()
    assert result.status == "optimal", result.message
    verdict = model.verify(result)
    assert verdict.ok, verdict
    return result["answer"]


@pytest.mark.parametrize("way", SPELLINGS.values(), ids=SPELLINGS)
@pytest.mark.parametrize("name", RECIPES)
def test_the_answer_does_not_depend_on_the_spelling(name, way, tmp_path):
    for seed in range(2):
        model, expected = build(name, seed, way), confirmed_answer(name, seed)
        if way.through_text:
            (tmp_path / "model.hvi").write_text(model.to_hvi(), encoding="utf-8")
            model = hvi.load(tmp_path / "model.hvi")
        result = model.solve()
        assert result.status == "optimal", result.message
        np.testing.assert_allclose(result["answer"], expected, rtol=0, atol=2e-6 * max(1, np.abs(expected).max()))
