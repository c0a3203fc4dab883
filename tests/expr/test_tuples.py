"""Sets of tuples, and sums by key."""

import pickle

import numpy as np
import pytest

import hvimodel as hvi
from hvimodel.expr.evaluate import evaluate
from hvimodel.lang import read_text

ARCS = (("w", "h"), ("w", "t"), ("h", "t"), ("h", "f"))
HEAD = """set ARCS = [("w", "h"), ("w", "t"), ("h", "t"), ("h", "f")] set T = ["am", "pm"] set N = ["f", "h", "t", "w"]
set ROADS = zip([1, 1, 2], [2, 3, 3]) set SOME = [a for a in ARCS if a[1] == "t"]
var f[ARCS] var g[ARCS, T] var r[ROADS] var h[T, ARCS]
"""  # the entries are numbered from 0: f to 3, g to 11, r to 14, h to 22


def model_of(text):
    model = hvi.Model()
    read_text(text, model)
    return model


def reported(model):
    declaration = model.declaration()
    named = declaration.expressions["e"]
    return evaluate([named.expr], np.arange(float(declaration.size)))[0].tolist(), named.labels


@pytest.mark.parametrize(
    ("formula", "value", "labels"),
    [
        ('f["h", "t"] + f[("h", "f")] + f[1]', 6, ()),
        ('g["w", "t", "pm"] + g[("w", "t"), 0] + h["pm", "h", "t"]', 7 + 6 + 21, ()),
        ('g["w", "t"] + h[..., "w", "h"]', [6 + 15, 7 + 19], (("am", "pm"),)),
        ('sum(f[a] for a in ARCS if a != ("h", "f"))', 3, ()),
        ('sum(g[i, j, t] for i, j in ARCS for t in T if j == "t")', 6 + 7 + 8 + 9, ()),
        ("sum(f[i, j] for i in N for j in N if (i, j) in SOME)", 3, ()),
        ('r["1", "3"] + r[2, 3] + r[(1, 2)] + sum(r[a] for a in zip([1], [3]))', 13 + 14 + 12 + 13, ()),
        ("f[SOME]", [1, 2], (ARCS[1:3],)),
        ('f[ARCS in SOME] + f[ARCS[:, 0] == "h"]', [3, 5], (None,)),
        ('f[["h", "w"], ["f", "t"]] + f[[("w", "h"), ("h", "t")]]', [3, 3], (None,)),
        ("sum(f, by=0)", [1, 5], (("w", "h"),)),
        ("sum(f, by=1, over=N) - sum(f, by=0, over=N)", [3, -5, 3, -1], (("f", "h", "t", "w"),)),
        ("sum(f, by=[2030, 2040, 2040, 2030]) + mean([1, 2, 4, 8], by=[2030, 2030, 2030, 2040]) * 0", [3, 3], None),
        ("sum(f[ARCS[:0]], by=0, over=T)", [0, 0], (("am", "pm"),)),
        ("mean(g, by=0)", [[5, 6], [9, 10]], (("w", "h"), ("am", "pm"))),
        ("sum(h, by=0)", [[31, 35], [39, 43]], (("am", "pm"), ("w", "h"))),
        ("sum(f, by=[1, 0])[:2]", [0, 1], (None,)),
        ('sum(f, by=zip([1, 1, 1, 2], ["a", "b", "a", "a"]))', [2, 1, 3], ((("1", "a"), ("1", "b"), ("2", "a")),)),
        ("sum([1, 2, 4, 8], by=ARCS[:, 1])", [1, 6, 8], (("h", "t", "f"),)),
    ],
)
def test_a_formula_has_its_value_also_when_written_or_pickled(formula, value, labels):
    model = model_of(f"{HEAD} let e = {formula} lower {{ }}")
    for each in (model, model_of(model.to_hvi()), pickle.loads(pickle.dumps(model))):
        assert reported(each) == (value, (("2030", "2040"),) if labels is None else labels)


@pytest.mark.parametrize(
    ("statement", "words"),
    [
        ('let e = f["t", "w"]', r'no label \("t", "w"\)'),
        ('let e = f["w"]', "all 2 parts"),
        ('let e = f["w", :]', "all 2 parts"),
        ("let e = r[1]", "look like numbers"),
        ("let e = sum(f, by=2)", "they have 2"),
        ("let e = sum([1, 2], by=0)", "not a set of tuples"),
        ('let e = sum(f, by=["a"])', "each of 4 entries"),
        ("let e = sum(f, by=0, over=T)", 'key "w" is not in the set'),
        ("let e = sum(f, over=N)", "needs by="),
        ("let e = mean(f, by=0, over=N)", 'no entry has the key "f"'),
        ("let e = sum(ones(2, 2), by=T)", "needs an axis"),
        ('let e = "w" in ARCS', "cannot be in this set"),
        ('set S = [("a", "b"), ("a", "b")]', "more than once"),
        ('set S = [("a", "b"), "c"]', "same number of parts"),
        ("set S = [(f[0], 1)]", "one label or number"),
        ("let e = f + sum(f, by=[1, 0])", "different labels"),
    ],
)
def test_a_slip_is_refused_with_its_line(statement, words):
    with pytest.raises(hvi.ModelError, match=words) as caught:
        model_of(f"{HEAD}{statement} lower {{ }}")
    assert caught.value.where.line == 4


def test_a_constraint_named_by_tuples_has_multipliers_over_them():
    text = "set P = [(a, t) for a in SOME for t in T] lower { for a in ARCS { subject to c[a]: f[a] <= 1 } }"
    for model in (model := model_of(HEAD + text), model_of(model.to_hvi())):  # noqa: B020
        declaration = model.declaration()
        assert declaration.levels[0].multipliers["c"].labels == (ARCS,)
        assert (declaration.levels[0].constraints[1].title, declaration.entry_name(5)) == (
            "c[w, t]",
            'g["w", "h", "pm"]',
        )
        assert model["P"][1] == ("w", "t", "pm")


def test_tuples_in_python_and_pandas():
    pandas = pytest.importorskip("pandas")
    frame = pandas.DataFrame({"tail": [1, 1, 2], "head": ["a", "b", "a"], "cost": [10.0, 20, 30]})
    costs = frame.set_index(["tail", "head"]).cost
    model = hvi.Model()
    arcs = model.set("ARCS", zip(frame["tail"], frame["head"], strict=True))
    assert arcs == model.set("B", costs.index) == model.set("C", frame[["tail", "head"]])
    f, cost = model.var("f", arcs), model.param("cost", costs[::-1], arcs)
    model.let("e", hvi.sum(cost * f, by=frame["head"]) + sum(f[a] for a in arcs) + f[1, "b"])
    for each in (model, model_of(model.to_hvi())):
        assert reported(each) == ([64, 24], (("a", "b"),))


def test_a_file_can_replace_a_set_of_tuples(tmp_path):
    (tmp_path / "arcs.csv").write_text("a,b\nb,c\n")
    (tmp_path / "m.hvi").write_text('set ARCS = [("x", "y")] var f[ARCS] lower { }')
    assert hvi.load(tmp_path / "m.hvi", ARCS=tmp_path / "arcs.csv")["ARCS"] == (("a", "b"), ("b", "c"))
