"""What is small as text but huge in memory is refused before the memory is taken, and labels stay text."""

import tracemalloc

import numpy as np
import pytest

import hvimodel as hvi
from hvimodel.expr.evaluate import evaluate
from hvimodel.lang import read_text

LONG = "a" * 1_000_000


def declared(text):
    model = hvi.Model()
    read_text(text, model)
    return model.declaration()


def chain(step, count):
    return "var x let a0 = x " + " ".join(f"let a{i + 1} = {step.format(f'a{i}')}" for i in range(count))


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("param a = label(range(1e8))", "labels is too large"),
        ("param a = unique(range(1e8))", "labels is too large"),
        (f"param {LONG} = 1", "name is too long"),
        (f"param b = [1].{LONG}", "name is too long"),
        (f'param a = ["{LONG}", {", ".join([repr("b")] * 999)}]', "text is too large"),
        (f'param a[1000] = "{LONG}"', "text is too large"),
        (f'param a = concat("{LONG}", range(1000))', "text is too large"),
        (f'param a = ["{LONG}"][zeros(1000)]', "text is too large"),
        (f'param a = 1 + "{LONG}"', "is text"),
        ("var x[9000, 50] lower { minimize sum_squares(cumsum(x, axis=0)) }", "too large for a level"),
        (chain("logistic({})", 501) + " lower { minimize a501 }", "too deeply"),
    ],
    ids=lambda text: text[:24],
)
def test_a_refusal_takes_little_memory(text, cause):
    declared("var x[2] let t = sum(x, by=[0, 1]) lower { }")  # imports what the measure should not count
    tracemalloc.start()
    with pytest.raises(hvi.ModelError, match=cause) as caught:
        declared("\n" + text)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 50e6 and len(str(caught.value)) < 1000 and caught.value.where.line == 2


def test_a_long_cumsum_can_be_reported_or_added_up():
    declaration = declared("var x[20000, 2] let s = cumsum(x, axis=0) lower { minimize sum(s) }")
    point = np.arange(40000.0)
    totals, cost = evaluate([declaration.expressions["s"].expr, declaration.levels[0].objective], point)
    assert (totals == point.reshape(-1, 2).cumsum(0)).all() and cost == totals.sum()


def test_a_long_piecewise_linear_recurrence_is_allowed():
    declaration = declared(chain("pos({} - 1) + x", 600) + " lower { minimize a600 }")
    assert evaluate([declaration.levels[0].objective], np.array([2.0]))[0] == 602


def test_whole_numbers_become_their_labels():
    assert hvi.label([-120, 0, 7, 1e14]).value.tolist() == ["-120", "0", "7", "100000000000000"]


@pytest.mark.parametrize(
    "slip", ['x["b"]', "x + y", "1 + S", "dual(S0)", "sum(x, by=S, over=T)", "[x[-1 * 1] for s in S]"]
)
def test_a_label_cannot_steer_a_terminal_or_forge_a_line(slip):
    label = '"\\u001b[2J\\u000ahint: b"'
    with pytest.raises(hvi.ModelError) as caught:
        declared(f'set S = [{label}] set T = ["t"] var x[S] var y[T] let e = {slip.replace("S0", label)}')
    words = f"{caught.value.cause} {caught.value.hint}"
    assert words.isprintable() and "\\u001b[2J" in words
