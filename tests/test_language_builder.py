"""The builder in Python: declarations, other libraries' arrays, updates, pickling and writing."""

import copy
import pickle

import numpy as np
import pandas as pd
import pytest
from scipy import sparse

from hvimodel.errors import HviError, ModelError
from hvimodel.expr.evaluate import evaluate
from hvimodel.lang import parse_override, parse_overrides, read_model, read_text, write_model
from hvimodel.model import vocabulary as h
from hvimodel.model.builder import ModelBuilder


def read(text, **overrides):
    model = ModelBuilder()
    read_text(text, model, overrides)
    return model


def at(node, *point):
    return evaluate([node], np.array(point, dtype=float))[0].tolist()


def summary(model):
    """Everything in a declaration, with each formula as its value at one point."""
    declared = model.declaration()
    point = np.random.default_rng(0).random(declared.size) + 0.1
    duals = {name: np.ones(m.shape) for level in declared.levels for name, m in level.multipliers.items()}

    def value(node):
        return None if node is None else [float(f"{x:.10g}") for x in evaluate([node], point, duals)[0].flat]

    def rows(constraints):
        return [(c.name, c.is_equality, c.sign, np.asarray(c.slots).tolist(), value(c.expr)) for c in constraints]

    return {
        "unknowns": [
            (u.node.name, u.labels, u.lower.tolist(), u.upper.tolist(), repr(u.sets), repr(u.start))
            for u in declared.unknowns
        ],
        "expressions": {name: (e.labels, value(e.expr)) for name, e in declared.expressions.items()},
        "levels": [
            (
                [(o.name, np.asarray(o.entries).tolist(), value(o.cost), rows(o.constraints)) for o in level.owners],
                [(block.entries.tolist(), value(block.expr)) for block in level.operators],
                rows(level.constraints),
                {name: (m.shape, m.labels) for name, m in level.multipliers.items()},
                value(level.objective),
            )
            for level in declared.levels
        ],
    }


@pytest.mark.parametrize(
    ("constraint", "expected"),
    [("x == 90", -83), ("90 == x", -83), ("x == 2 * y", 1), ("2 * y == x", -1), ("x >= y", -4), ("1 <= x", -6)],
)
def test_an_equality_is_left_minus_right_with_a_constant_on_the_right(constraint, expected):
    (row,) = read(f"var x; var y; lower {{ subject to {constraint} }}").declaration().levels[0].constraints
    assert at(row.expr, 7, 3) == expected


@pytest.mark.parametrize("chain", ["[0, -inf, 1] <= x <= [inf, 5, 6]", "[inf, 5, 6] >= x >= [0, -inf, 1]"])
def test_a_chain_shares_its_slots_and_drops_infinite_sides(chain):
    low, high = read(f"var x[3]; lower {{ subject to band: {chain} }}").declaration().levels[0].constraints
    assert (low.sign, low.slots.tolist(), at(low.expr, 1, 2, 3)) == (-1, [0, 2], [-1, -2])
    assert (high.sign, high.slots.tolist(), at(high.expr, 1, 2, 3)) == (1, [1, 2], [-3, -3])


def test_multipliers_are_shaped_and_labelled_by_their_indices():
    level = (
        read("""set B = ["a", "b", "c"]; var x[B, 3, 2]
        lower { for b in B for t in range(1, 3) if b != "a" or t == 2 { subject to k[t, b]: x[b, t] <= 1 } }""")
        .declaration()
        .levels[0]
    )
    assert (level.multipliers["k"].shape, level.multipliers["k"].labels) == ((3, 3, 2), (None, ("a", "b", "c"), None))
    assert {row.title: row.slots.tolist() for row in level.constraints}["k[2, b]"] == [14, 15]


def test_constraints_without_unknowns_become_constants():
    rows = read("var x[2]; lower { subject to 0.1 + 0.2 == 0.3; subject to sum(x[2:]) >= 1; subject to x[2:] >= 1 }")
    assert [at(row.expr, 0, 0) for row in rows.declaration().levels[0].constraints] == [0, 1]


def test_attributes_combine():
    x, t = (
        read(
            "var x[2, 2] >= -1, <= [3, inf], in simplex([1, 2]), in ball(4, [1, 0]), start = 0.5\n"
            "var t in ball(2, 1); lower { }"
        )
        .declaration()
        .unknowns
    )
    assert (x.lower.tolist(), x.upper.tolist()) == ([[0, 0], [0, 0]], [[3, np.inf], [3, np.inf]])
    assert [(s.kind, s.size.tolist()) for s in x.sets] == [("simplex", [1, 2]), ("ball", [4, 4])]
    assert (x.sets[1].center.tolist(), x.start.tolist()) == ([[1, 0], [1, 0]], [[0.5, 0.5], [0.5, 0.5]])
    assert (t.lower, t.upper, t.sets) == (-1, 3, ())


M = np.array([[1.0, 2], [3, 4]])


@pytest.mark.parametrize("kind", [np.array, sparse.csr_array, sparse.coo_array, sparse.csc_array, pd.DataFrame])
def test_matrices_work_on_either_side(kind):
    model = ModelBuilder()
    x, X, other = model.var("x", 2), model.var("X", (2, 2)), kind(M)
    point = (1, 10, 1, 1, 1, 2)
    for built, expected in [
        (other @ x, [21, 43]),
        (x @ other, [31, 42]),
        (other * X, [[1, 2], [3, 8]]),
        (other + X, [[2, 3], [4, 6]]),
        (other - X, [[0, 1], [2, 2]]),
        (X - other, [[0, -1], [-2, -2]]),
        (other / X, [[1, 2], [3, 2]]),
    ]:
        assert at(built.node, *point) == expected
    model.lower.subject_to(other <= X)
    assert at(model.declaration().levels[0].constraints[0].expr, *point) == [[0, 1], [2, 2]]


def test_numpy_functions_and_old_matrix_classes():
    x = ModelBuilder().var("x", 2)
    assert at(np.sum(np.square(x)).node, 3, 4) == 25
    assert at((np.float64(2) * sum(x)).node, 3, 4) == 14
    assert at((sparse.csr_matrix(M) @ x).node, 1, 10) == [21, 43]
    with pytest.raises(ModelError, match="elementwise"):
        sparse.csr_matrix(M) * x


def test_pandas_is_aligned_by_label():
    model = ModelBuilder()
    firms, days = model.set("F", ["a", "b"]), model.set("D", [1, 2])
    q, backwards = model.var("q", firms), pd.Series({"b": 2.0, "a": 1.0})
    assert model.param("c", backwards, firms).value.tolist() == [1, 2]
    assert model.param("d", pd.DataFrame(M, ["b", "a"], [2, 1]), (firms, days)).value.tolist() == [[4, 3], [2, 1]]
    assert at((backwards.sort_index() @ q).node, 1, 10) == 21
    for mistake in (
        lambda: backwards @ q,
        lambda: backwards * q,
        lambda: model.param("e", pd.Series({"a": 1.0}), firms),
        lambda: model.param("e", pd.Series({"a": 1.0, "b": 1.0, "c": 1.0}), firms),
    ):
        with pytest.raises(ModelError, match="label"):
            mistake()


def test_a_reused_buffer_does_not_change_the_model():
    model, row = ModelBuilder(), np.zeros(2)
    x = model.var("x", 2)
    for k in (1, 2):
        row[:] = k, -k
        model.lower.subject_to(row @ x <= 0)
    assert [at(c.expr, 1, 0) for c in model.declaration().levels[0].constraints] == [1, 2]


@pytest.mark.parametrize(
    ("mistake", "words"),
    [
        (lambda m, x: m.lower.minimize(x), "scalar"),
        (lambda m, x: x + np.ones(4), "shapes do not match"),
        (lambda m, x: x * [1, np.nan, 1], "NaN"),
        (lambda m, x: 0 <= x[0] <= 1, "between"),
        (lambda m, x: x ^ 2, r"\*\*"),
        (lambda m, x: h.max(x, 0), "maximum"),
        (lambda m, x: x + ModelBuilder().var("y"), "different models"),
        (lambda m, x: m.lower.minimize(ModelBuilder().var("y")), "another model"),
        (lambda m, x: m.var("x"), "already declared"),
        (lambda m, x: m.var("unit cost"), "cannot be a name"),
        (lambda m, x: m.var("y", domain="simplex"), "not a domain"),
        (lambda m, x: m.set("S", {"a", "b"}), "no order"),
        (lambda m, x: bool(m.param("p", 1) > 0), r"\.value"),
        (lambda m, x: m.var("y", m.param("n", 2)), "cannot depend"),
        (lambda m, x: m.update(p=1), "no parameter"),
        (lambda m, x: x + {"a": 1}, "dict"),
        (lambda m, x: np.eye(3).dot(x), "NumPy cannot"),
        (lambda m, x: np.linalg.det(x), "NumPy cannot"),
        (lambda m, x: np.sum(x, keepdims=True), "NumPy cannot"),
        (lambda m, x: x * 1j, "complex"),
    ],
)
def test_python_mistakes_point_to_the_callers_line(mistake, words):
    model = ModelBuilder()
    with pytest.raises(ModelError, match=words) as caught:
        mistake(model, model.var("x", 3))
    assert (caught.value.where.file, caught.value.where.line) == (__file__, mistake.__code__.co_firstlineno)


def market(cost, cap):
    model = ModelBuilder()
    firms = model.set("FIRMS", ['say "hi"\\', "=1+1\n# }", "βe\u0301"])
    cost, cap = model.param("cost", cost, firms), model.param("cap", cap)
    half = model.param("half", cap / 2)
    q = model.var("q", firms, lower=0, upper=cap, start=half)
    share = model.var("share", (["u", "v"], 3), domain=h.simplex(half))
    price = model.let("price", 100 - h.sum(q))
    for f in firms:
        player = model.lower.player("the firm", q[f], index=f)
        player.maximize((price - cost[f]) * q[f] - (-2) * q[f] ** 2)
        player.subject_to(q[f] <= half + 1, "own", f)
    model.lower.subject_to(h.between(-h.inf, sparse.csr_array([[1, 0, 2]]) @ q, cap), "row 1")
    model.lower.operator(share, share - cost * (cost > 1.5))
    years = model.var("years", ["2030", "2040"])
    model.let("picked", h.sum(years[np.array([False, True])]) + h.sum(share[np.eye(2, 3) > 0]) + sum(years))
    model.let("rent", model.dual("row 1") * cap)
    model.upper.saddle(share["u"] @ share["v"] + h.sum(model.dual("own")), min=share["u"], max=[share["v"]])
    model.add_upper().minimize(h.norm1(q[[-1, 0]]) - (q[0] - (q[1] - q[2])) / (2 * cap))
    return model, price - cost


def test_update_equals_building_afresh():
    model, margin = market([1, 2, 3], 10)
    before = summary(model)
    model.update(cost=pd.Series([1, 5, 6], model["FIRMS"][::-1]), cap=4)
    assert summary(model) == summary(market([6, 5, 1], 4)[0]) != before
    assert at(model.node_of(margin + 1), 0, 0, 0) == [95, 96, 100]


@pytest.mark.parametrize("change", [{"cap": -1}, {"cost": [1, 2]}, {"cap": np.nan}, {"cap": [1, 2]}])
def test_a_refused_update_changes_nothing(change):
    model, _ = market([1, 2, 3], 10)
    before = summary(model)
    with pytest.raises(ModelError):
        model.update(**change)
    assert summary(model) == before


def test_written_text_reads_back_the_same_and_keeps_its_parameters():
    model, _ = market([1, 2, 3], 10)
    text = write_model(model)
    assert summary(read(text)) == summary(model)
    assert summary(read(text, cap=6)) == summary(market([1, 2, 3], 6)[0])
    assert "let price = 100 - sum(q)" in text


def test_deep_and_shared_formulas_can_be_written_updated_and_pickled():
    model = ModelBuilder()
    rate, x = model.param("rate", 0.5), model.var("x", 3)
    state = x[0]
    for k in range(1500):
        state = rate * state + state / 2 + x[k % 3] - 1
    model.lower.minimize(state)
    model.update(rate=0.25)
    expected = 2.0
    for k in range(1500):
        expected = 0.75 * expected + (2, 3, 5)[k % 3] - 1
    for each in (model, read(write_model(model)), pickle.loads(pickle.dumps(model))):
        assert at(each.declaration().levels[0].objective, 2, 3, 5) == pytest.approx(expected)


def test_every_example_survives_being_written(root):
    paths = sorted((root / "examples").glob("*.hvi"))
    assert paths
    for path in paths:
        model = ModelBuilder()
        read_model(path, model)
        assert summary(read(write_model(model))) == summary(model), path.name


def test_a_loaded_model_can_be_extended_updated_and_copied(tmp_path, monkeypatch):
    (tmp_path / "c.csv").write_text("1\n2\n")
    (tmp_path / "m.hvi").write_text('param c = load("c.csv"); param n = 2; var x[n]; lower { minimize sum(x) * c[1] }')
    model = ModelBuilder()
    monkeypatch.chdir(tmp_path)
    read_model("m.hvi", model)
    monkeypatch.chdir(tmp_path.parent)
    model.upper.minimize(h.sum_squares(model["x"]) * model["n"])
    for clone in (pickle.loads(pickle.dumps(model)), copy.copy(model)):
        clone.update(n=3)
        for each in (clone, read(write_model(clone))):
            assert [at(level.objective, 1, 2, 3) for level in each.declaration().levels] == [12, 42]
    assert model.declaration().size == 2


def test_sets_tables_and_params_can_be_replaced(tmp_path):
    text = """param plants; param scale = 1; set P = plants.name; set USED = P
    param cost[P] = scale * plants.cost; var q[USED]; lower { minimize cost[USED] @ q }"""
    (tmp_path / "p.csv").write_text("name,cost\na,1\nb,2\nc,3\n")
    (tmp_path / "used.txt").write_text("c\na\n")
    frame = pd.DataFrame({"name": list("abc"), "cost": [1, 2, 3]})
    from_shell = parse_overrides([f"plants=@{tmp_path}/p.csv", f"USED=@{tmp_path}/used.txt", "scale = len(plants) - 1"])
    for overrides in (
        from_shell,
        {"plants": frame, "USED": ["c", "a"], "scale": 2},
        {"plants": frame.set_index("name"), "USED": parse_override('USED=["c", "a"]')[1], "scale": np.int32(2)},
    ):
        assert at(read(text, **overrides).declaration().levels[0].objective, 1, 10) == 26


@pytest.mark.parametrize(
    ("texts", "words"),
    [
        (["budgt=1"], "^the model has no param .*\nhint: did you mean `budget`"),
        (["x=1"], "only a param or a set"),
        (["budget=1", "budget=2"], "twice"),
        (["budget"], "NAME=EXPR"),
        (["budget=1 +"], "<--set budget>:1:4: expected a value"),
        (["budget=@nowhere.csv"], "nowhere.csv"),
    ],
)
def test_bad_overrides_are_refused(texts, words):
    with pytest.raises(HviError, match=words):
        read("param budget = 1; var x; lower { }", **parse_overrides(texts))


def test_labelled_data_is_aligned_and_filled():
    model = read("""set A = ["z", "y", "x"]; set T = [2020, 2021]; var v
        param d[A, T] = pivot([1, 2], ["x", "y"], [2021, 2020], fill=9)
        param late = [t > 2020 for t in T]; param routes = [[0], [1, 2]]; param n = sum(len(r) for r in routes)
        lower { }""")
    assert model["d"].value.tolist() == [[9, 9], [2, 9], [9, 1]]
    assert (model["late"].value.tolist(), model["n"].value) == ([False, True], 3)


def test_model_files_import_each_other_but_not_in_a_circle(tmp_path):
    (tmp_path / "sub").mkdir()
    (tmp_path / "sub" / "c.csv").write_text("3\n4\n")
    (tmp_path / "sub" / "base.hvi").write_text('param k = 1; var x[2]; lower { minimize k * load("c.csv") @ x }')
    (tmp_path / "top.hvi").write_text('import "sub\\base.hvi"\nupper { minimize sum(x) }')
    model = ModelBuilder()
    read_model(tmp_path / "top.hvi", model, {"k": 2})
    assert [at(level.objective, 1, 1) for level in model.declaration().levels] == [14, 2]
    (tmp_path / "sub" / "base.hvi").write_text('import "../top.hvi"')
    with pytest.raises(ModelError, match=r"base.hvi:1:1: .* circle"):
        read_model(tmp_path / "top.hvi", ModelBuilder())
