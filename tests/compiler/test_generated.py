"""Generated levels: the operator against differences of the costs as written, and proofs against eigenvalues."""

import random

import numpy as np
import pytest

from hvimodel.expr.evaluate import evaluate
from tests.selection_models import model_of
from tests.test_compiler import compiled, slope

COUNT = 5
ATOMS = ["x[i]", "x[i]", "sum(x)", "(1 + sum(x))", "x[4 - i]", "(x[i] - 1)", "c[i]", "(c @ x)", "mean(x^2)", "2"]
OUTER = [
    "exp({} / 9)", "logistic({})", "({})^2", "-({})", "huber({}, 0.5)", "abs({})^3", "pos({} - 1)^3", "sum({} * c)",
    "log(sum(x)) * {}", "{} * sum(x)^-0.7", "{} * sum(x)^3", "sqrt(x[i]) * {}", "({}) / x[i]",
    "log_sum_exp([{}, x[0]])",
    "norm([{}, x[1], 1], 12)", "geo_mean([x[i], 2 + ({})^2], sqrt([1, 2]))", "rel_entr(c[i], 1 + ({})^2)",
]  # fmt: skip
LEVELS = [
    "for i in range(5) {{ player p[i] controls x[i] {{ minimize {} }} }}",
    "saddle min x[:2] max x[2:]: sum([{} for i in range(5)])",
    "minimize sum([{} for i in range(5)])",
]


def formula(choose, depth):
    if not depth:
        return choose(ATOMS)
    if choose([True, False]):
        return choose(OUTER).format(formula(choose, depth - 1))
    return f"({formula(choose, depth - 1)} {choose('+-**')} {formula(choose, choose(range(depth)))})"


def check(seed):
    """Says whether there was a proof to check."""
    choose = random.Random(seed).choice
    level = choose(LEVELS).format(formula(choose, choose([1, 2, 2, 3])) + " + x[i]")
    model = model_of(f"param c = [0.5, 1, 2, 0, 1.5] var x[5] in box(0.05, 4) lower {{ {level} }}")
    found, owners = compiled(model), model.declaration().levels[0].owners
    if found.region.size > COUNT:
        return False
    for z in np.random.default_rng(seed).uniform(0.25, 1.9, (3, COUNT)) ** 2:
        expected = np.zeros(COUNT)
        for owner in owners:
            for k in range(COUNT) if owner.entries is None else owner.entries:
                expected[k] = slope(lambda z, cost=owner.cost: evaluate([cost], z)[0], z, np.eye(COUNT)[k], 1e-6)
        scale = 1 + np.abs(expected).max() + max(abs(value) for value in evaluate([o.cost for o in owners], z))
        np.testing.assert_allclose(found.operator(z) / found.weights, expected, atol=1e-5 * scale, err_msg=level)
        for tape in found.operator.tapes if found.tapes_are_monotone else ():
            jacobian = tape.jacobian(z).to_dense()
            assert np.linalg.eigvalsh(jacobian + jacobian.T)[0] >= -1e-9 * (1 + np.abs(jacobian).max()), level
    return found.tapes_are_monotone and bool(found.operator.tapes)


@pytest.mark.parametrize("first", [0, 40])
def test_operators_and_proofs(first):
    assert sum(map(check, range(first, first + 40))) > 0
