"""A loop over scalars has the value that Python gives it, however its terms are shared, and ends as a few nodes."""

import pickle

import numpy as np
import pytest

import hvimodel as hvi
from hvimodel.expr.evaluate import evaluate
from hvimodel.expr.nodes import postorder
from hvimodel.lang import read_text

POINT = np.random.default_rng(0).random(6) + 0.5
STEPS = [
    lambda a, b, c: a + b,
    lambda a, b, c: a - b,
    lambda a, b, c: c - a,
    lambda a, b, c: a * c + 0,
    lambda a, b, c: -a / 3,
    lambda a, b, c: abs(a) + c,
    lambda a, b, c: np.exp(-(a**2)),
    lambda a, b, c: np.log(1 + abs(a)) * np.exp(-np.square(b)),
]


def tangle(x, p, seed):
    """Long sums of like terms, whose parts and partial sums are used again at random."""
    draws, pool = np.random.default_rng(seed), [x[0], x[1] + x[2]]
    for _ in range(6):
        first, second = (STEPS[k] for k in draws.integers(len(STEPS), size=2))
        total, shared = 0, pool[draws.integers(len(pool))]
        for i in range(draws.integers(2, 50)):
            number = p[i % 2] if seed % 2 else float(i % 3)
            other = shared if i % 5 else pool[draws.integers(len(pool))]
            term = second(first(x[draws.integers(6)], other, number), x[i % 6], 0.5)
            total = total - term if i % 7 == 6 else total + term
            if draws.random() < 0.05:
                pool += [total / 50, term]
        pool.append(total / 50)
    return pool[::-1]


def values(model):
    return evaluate([model.declaration().expressions["e"].expr], POINT)[0]


@pytest.mark.parametrize("seed", range(24))
def test_a_tangle_of_sums_has_its_values(seed):
    model = hvi.Model()
    model.let("e", tangle(model.var("x", 6), model.param("p", [1, 2]), seed))
    np.testing.assert_allclose(values(model), tangle(POINT, [1, 2], seed), rtol=1e-9, atol=1e-12)
    if seed % 8 == 1:
        read_text(model.to_hvi(), copy := hvi.Model())
        np.testing.assert_allclose(values(copy), values(model), rtol=1e-9, atol=1e-12)
        model = pickle.loads(pickle.dumps(model))
    model.update(p=[0, -3])
    np.testing.assert_allclose(values(model), tangle(POINT, [0, -3], seed), rtol=1e-9, atol=1e-12)


def test_like_terms_never_get_nodes_of_their_own():
    x = hvi.Model().var("x", 6)
    total = sum(hvi.square(i * x[i % 6] - 1) for i in range(500)) / 2
    assert len(list(postorder([total.node]))) < 10


def test_a_term_that_was_not_used_before_an_update_follows_it():
    model = hvi.Model()
    x, k = model.var("x", 6), model.param("k", 2)
    term = 1 + hvi.sum(x[np.arange(6) < k]) * k
    model.update(k=0)
    assert term.value == 1
    model.update(k=3)
    assert evaluate([(2 * term).node], POINT)[0] == pytest.approx(2 + 6 * POINT[:3].sum())


def test_a_log_of_a_long_sum_of_exponentials_is_still_recognized():
    x = hvi.Model().var("x", 6)
    node = hvi.log(1 + sum(2 * hvi.exp(x[i % 6] + 800) for i in range(30))).node
    assert evaluate([node], POINT)[0] == pytest.approx(800 + np.log(10 * np.exp(POINT).sum()))


def test_a_long_recurrence_of_sums_needs_no_recursion():
    def recurrence(x):
        state = x[0] + 1
        for _ in range(400):
            state = sum(abs(x[i % 6] - state) / 20 for i in range(16))
        return state

    assert evaluate([recurrence(hvi.Model().var("x", 6)).node], POINT)[0] == pytest.approx(recurrence(POINT))
