"""Allowances and rankings, from text or Python to the declaration."""

import pickle

import numpy as np
import pytest

import hvimodel as hvi
from hvimodel.expr.evaluate import evaluate
from hvimodel.lang import read_text


def model_of(text):
    model = hvi.Model()
    read_text(text, model)
    model.declaration()
    return model


def copies(model):
    return model, pickle.loads(pickle.dumps(model)), model_of(model.to_hvi())


def allowances(model):
    return [each and (each.amount, each.is_percent) for each in (lv.allowance for lv in model.declaration().levels)]


def test_an_allowance_follows_its_parameter():
    model = model_of(
        "param within = 7 var x var y lower within within % 4 % # percent\n { minimize x^2 }"
        "upper within within / 2 { saddle min x max y: x * y } upper { minimize y }"
    )
    for each in copies(model):
        assert allowances(each) == [(3, True), (3.5, False), None]
    model.update(within=1)
    assert allowances(model) == [(1, True), (0.5, False), None]
    model.lower.within(2)
    assert allowances(model)[0] == (2, False)


def test_an_allowance_in_python():
    model = hvi.Model()
    model.lower.within(percent=model.param("slack", 1) + 1).minimize(model.var("x") ** 2)
    model.update(slack=4)
    with pytest.raises(hvi.ModelError, match="negative"):
        model.update(slack=-2)
    for each in copies(model):
        assert allowances(each) == [(5, True)]


@pytest.mark.parametrize(("statement", "sign"), [("maximize leximin", -1), ("minimize leximax", 1)])
def test_a_ranking_is_its_first_stage_and_a_vector(statement, sign):
    point = np.array([3.0, 1, 4, 2])
    for model in copies(model_of(f"var x[2, 2] lower {{ {statement}(2 * x) }}")):
        level = model.declaration().levels[0]
        vector, cost, objective = evaluate([level.leximax, level.owners[0].cost, level.objective], point)
        assert vector.tolist() == (2 * sign * point).tolist()
        assert (cost, objective, level.owners[0].maximizes) == ((8, 8, False) if sign > 0 else (-2, 2, True))


@pytest.mark.parametrize(
    ("level", "cause"),
    [
        ("within -1% { minimize x[0] }", "cannot be negative"),
        ("within inf { minimize x[0] }", "finite"),
        ("within x[0] { minimize x[0] }", "constant"),
        ("within [1, 2] { minimize x[0] }", "one number"),
        ("{ minimize x[0] within 1% }", "before the braces"),
        ("within { minimize x[0] }", "needs an allowance"),
        ("inside 1 { minimize x[0] }", "expected `{`"),
        ("within 1 { operator x: x }", "an operator"),
        ("within 1 { player a controls x { minimize x[0] } }", "players"),
        ("within 1 { subject to x >= 0 }", "no objective"),
        ("within 1 { maximize leximin(x) }", "ranks many"),
        ("{ minimize leximin(x) }", "cannot be minimized"),
        ("{ maximize 2 * leximin(x) }", "whole objective"),
        ("{ subject to leximin(x) >= 0 }", "whole objective"),
        ("{ maximize leximin(x) operator x: x }", "only objective"),
        ("{ player a controls x { maximize leximin(x) } }", "not of a player"),
        ("{ maximize leximin(x[:0]) }", "empty"),
    ],
)
def test_a_misuse_is_refused_with_its_line(level, cause):
    with pytest.raises(hvi.ModelError, match=cause) as caught:
        model_of(f"var x[2]\nlower {level}")
    assert caught.value.where.line == 2


def test_a_ranking_takes_no_arithmetic_in_python():
    with pytest.raises(hvi.ModelError, match="whole objective"):
        1 + hvi.leximax(hvi.Model().var("x", 2))
