"""An updated model is what a fresh one would be, redoes only what it must, and leaves earlier results alone."""

import gc
import pickle

import numpy as np
import pytest

import hvimodel as hvi
from hvimodel.expr.evaluate import evaluate
from hvimodel.expr.nodes import Node, postorder
from hvimodel.lang import parse_override, read_text

TEXT = """
param n = 3 param a = 1 param b = 2 param cut = 1 set S = ["u", "v"]
param c[S] = a + 1 param d = 7
var y[S] <= b var x[n] >= -a var z in ball(d)
let total = sum(x) + z let __hidden = b * z let picks = range(n) < cut
lower {
  let shifted = x - b
  let plain = z^2
  player p controls x[picks] { minimize sum_squares(shifted) subject to own: x[picks] <= d }
  player q controls y, z { minimize plain + c @ y^2 + __hidden }
  for i in range(n) { subject to cap[i]: x[i] <= total + i }
  subject to z <= 4
}
let price = sum(dual(cap))
upper within a% { minimize sum((x[i % n] - d * i)^2 for i in range(20)) + sum(dual(own)) }
upper { maximize leximin(y + a) }
"""
CHOICES = {"n": [3, 4, 5], "a": [0, 1, 2.5], "b": [0, 2, -1], "cut": [1, 2], "S": [["u", "v"], ["v", "u", "w"]]}


def from_text(**values):
    model = hvi.Model()
    read_text(TEXT, model, dict([parse_override("d=a + b^2")]) | values)
    extra = model.var("extra", 2, lower=0)
    model.add_upper().minimize(hvi.sum_squares(extra - model["a"]) + model["total"])
    return model


def from_python(a=1, b=2, cut=1):
    model = hvi.Model()
    a, b, cut = model.param("a", a), model.param("b", b), model.param("cut", cut)
    c = model.param("c", a * np.ones(3) + 1)
    x, z = model.var("x", 3, lower=-a), model.var("z", upper=b)
    shifted, picks = model.let("shifted", x - b), np.arange(3) < cut
    model.lower.player("p", x[picks]).minimize(hvi.sum((x - b) * (x - b)) + c @ shifted)
    model.lower.operator(z, a * z + hvi.sum(x, by=[0, 0, 1])["1"])
    model.lower.subject_to(x[picks] <= z, "cap")
    model.lower.subject_to(hvi.sum(x) <= 4)
    model.upper.within(a).minimize(sum((x[i % 3] - b * i) ** 2 for i in range(20)) + hvi.sum(model.dual("cap")))
    model.add_upper().saddle(z * x[0] * a + sum(x[i % 3] * i for i in range(20)), min=x, max=z)
    return model


def described(model):
    """All that a declaration says, with each node as its value at a fixed point."""
    declaration = model.declaration()
    layouts = {name: each for level in declaration.levels for name, each in level.multipliers.items()}
    duals = {name: np.ones(each.shape) for name, each in layouts.items()}
    point = np.random.default_rng(0).random(declaration.size)

    def plain(value):
        if isinstance(value, Node):
            return sorted(type(node).__name__ for node in postorder([value])), plain(evaluate([value], point, duals)[0])
        if isinstance(value, np.ndarray):
            return value.tolist()
        if isinstance(value, tuple | dict):
            return list(map(plain, value.items() if isinstance(value, dict) else value))
        return plain({k: v for k, v in vars(value).items() if k != "where"}) if hasattr(value, "__dict__") else value

    return plain(declaration)


@pytest.mark.parametrize(("build", "names"), [(from_text, list(CHOICES)), (from_python, ["a", "b", "cut"])])
@pytest.mark.parametrize("seed", range(4))
def test_an_updated_model_is_a_fresh_one(build, names, seed):
    draws, model, values = np.random.default_rng(seed), build(), {}
    for _ in range(8):
        change = {name: CHOICES[name][draws.integers(len(CHOICES[name]))] for name in map(str, draws.choice(names, 1))}
        model.update(**change)
        values |= change
        assert described(model) == described(build(**values))
        match draws.integers(12):
            case 0:
                model = pickle.loads(pickle.dumps(model))
            case 1:
                with pytest.raises(hvi.ModelError):
                    model.update(a=-1)
            case 2:
                read_text(model.to_hvi(), hvi.Model())


@pytest.mark.parametrize("build", [from_text, from_python])
def test_what_does_not_depend_on_a_parameter_keeps_its_nodes(build):
    model = build()
    before = model.declaration().levels[0]
    model.update(b=5)
    after = model.declaration().levels[0]
    assert after.constraints[-1].expr is before.constraints[-1].expr
    assert after.owners[0].cost is not before.owners[0].cost


def test_an_update_reads_no_other_file_again(tmp_path):
    (tmp_path / "c.csv").write_text("3\n4.5\n")
    (tmp_path / "base.hvi").write_text('param c = load("c.csv") param k = 1 var x[2] let e = k * c')
    (tmp_path / "m.hvi").write_text('import "base.hvi" lower { minimize sum_squares(x - e) }')
    model = hvi.load(tmp_path / "m.hvi")
    for file in tmp_path.iterdir():
        file.unlink()
    model.update(k=2)
    assert model["e"].value.tolist() == [6, 9]


@pytest.mark.parametrize("build", [from_text, from_python])
def test_memory_stays_flat(build):
    model, counts = build(), []
    for k in range(25):
        model.update(a=k + 0.5, b=k + 0.25)
        model.declaration()
        if k in (4, 24):
            gc.collect()
            counts.append(sum(issubclass(type(each), Node) for each in gc.get_objects()))
    assert counts[1] <= counts[0]


def test_a_large_array_that_was_changed_in_place_is_checked_again():
    model, matrix = hvi.Model(), np.ones((400, 400))
    model.lower.minimize(hvi.sum_squares(model.param("A", matrix) @ model.var("x", 400)))
    matrix[0, 0] = np.inf
    with pytest.raises(hvi.ModelError, match="infinite"):
        model.update(A=matrix)


@pytest.mark.parametrize("pickled", [False, True])
def test_a_result_keeps_its_parameters(pickled):
    model = hvi.Model()
    p, x = model.param("p", 3), model.var("x")
    twice, hidden = model.param("twice", 2 * p), model.let("__hidden", x * p)
    gap, size = model.let("gap", x - 2 * p), model.let("size", p + 1)
    model.lower.minimize((x - p) ** 2)
    model.lower.subject_to(x <= p - 1, "cap")
    result, before = model.solve(), x - p
    result = pickle.loads(pickle.dumps(result)) if pickled else result
    model.update(p=9)
    later = model.let("later", gap + twice)
    asked = [before, x - p, p, twice, hidden, gap * p, x**size, later, model.dual("cap") * p]
    assert [result[each] for each in asked] == pytest.approx([-1, -1, 3, 6, 6, -12, 16, 2, 6], abs=1e-5)
    assert model.solve()[x - p] == pytest.approx(-1, abs=1e-6)


def test_a_result_of_a_file_keeps_its_parameters_and_sizes():
    model = hvi.Model()
    read_text("param n = 2 var x[n] let e = n * x let __h = n * x lower { minimize sum_squares(x - n) }", model)
    result = model.solve()
    assert result[model["__h"]] == pytest.approx([4, 4])
    model.update(n=3)
    assert result[model["x"] + model["e"] + model["n"]] == pytest.approx([8, 8])
    with pytest.raises(hvi.ModelError, match="does not report"):
        result[model["__h"]]


def test_a_pickled_result_leaves_large_data_behind_but_knows_it():
    model, data = hvi.Model(), np.ones((100_000, 2))
    A, p, x = model.param("A", data), model.param("p", 1), model.var("x", 2)
    model.lower.minimize(hvi.sum_squares(x - p))
    result = pickle.loads(stored := pickle.dumps(model.solve()))
    model.update(p=2, A=data.copy())
    assert len(stored) < 50_000 and result[(A @ x)[0] + p] == pytest.approx(3)
    model.update(A=2 * data)
    with pytest.raises(hvi.ModelError, match="`A` has changed"):
        result[A @ x]
