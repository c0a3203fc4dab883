"""Mistakes in a model file get a position, a cause and a hint; nothing gives a traceback."""

import random
import re
import tracemalloc

import pytest

from hvimodel import limits
from hvimodel.errors import HviError, ModelError
from hvimodel.expr.evaluate import evaluate
from hvimodel.lang import evaluate_constant, read_model, read_text, write_model
from hvimodel.model.builder import ModelBuilder

PRELUDE = """set F = ["a", "b", "c"]; set YEARS = [2020, 2021]; param A = [[1, 2, 3], [4, 5, 6]]; param c[F] = 1
var x[3]; var y; var q[F]; var X[F, 3]; var z[YEARS]
"""

# Each text follows the prelude. A § marks where the error must point.
MISTAKES = [
    ("lower { minimize y^2 §s.t. y >= 1 }", "subject to"),
    ("lower { minimize sum(x)\n §s.t. y >= 1 }", "subject to"),
    ("lower { subject to y §= 1 }", "write =="),
    ("lower { subject to y §=< 1 }", "write <="),
    ("lower { minimize x§' * x }", r"\.T"),
    ("lower { minimize x§' * A' * A * x }", r"\.T"),
    ("lower { minimize sum(x §.* x) }", "elementwise"),
    ("lower { minimize §x[3] }", "count from 0"),
    ("lower { minimize §x(1) }", "square brackets"),
    ("lower { minimize 2§y }", r"write \*"),
    ("lower { minimize y§² }", r"x\^2"),
    ("lower { minimize §|y| }", "abs"),
    ("lower { minimize §pnorm(x) }", "write norm"),
    ("lower { minimize §sum_square(x) }", "sum_squares"),
    ("lower { minimize cost§: y }", "no name"),
    ("lower { minimize sum§{i in F} q[i] }", r"for i in S"),
    ("lower { §minimise y }", "did you mean `minimize`"),
    ("lower { §min y }", "write `minimize`"),
    ("lower { for i in 1§:3 { subject to x[i] >= 0 } }", "range"),
    ("lower { for i in 1.§.3 { subject to x[i] >= 0 } }", "range"),
    ("lower { for i in §3 { subject to x[i] >= 0 } }", "range"),
    ("lower { subject to x[i] >= 0 for i in range(3) §}", "loop outside"),
    ("lower { subject to y >= 0§, y <= 1 }", "before each"),
    ("lower { subject to y >= 0\n §x <= 1 }", "before each"),
    ("lower { subject to y §< 1 }", "write <="),
    ("lower { subject to 0 §<= y >= 1 }", "chain"),
    ("lower { subject to x §in simplex }", "declaration"),
    ("lower { §subject to y + 1 }", "needs a comparison"),
    ("lower { §subject to y <= -inf }", "never hold"),
    ("lower { minimize (y + 1 §}", r"\( at line 3, column 18"),
    ("lower { minimize y§", r"\{ at line 3, column 7"),
    ("lower§: minimize y", "braces"),
    ("§% a comment", "starts with #"),
    ("§n = 3", "param n"),
    ("param n §:= 3", "write ="),
    ("param §lower = 3", "reserved"),
    ("param M = [1 §2; 3 4]", "commas"),
    ("set S = §{1, 2}", "square brackets"),
    ("var w[1§:3]", "size alone"),
    ("var §0 <= w <= 1", "after the name"),
    ("var w §> 0", "write >="),
    ("param n = 1§,000", "decimal point"),
    ("let a = x.sum§()", r"sum\(x\)"),
    ("lower { for i in F { §if i == 0 { } } }", "no if statement"),
    ("var w§{F}", "square brackets"),
    ("var u, §v; lower { }", "its own var"),
    ("var u §integer; lower { }", "continuous"),
    ('param p = §"oops', "never closed"),
    ("§minimize y", "inside a level"),
    ("lower { §var w }", "top level"),
    ("§upper { minimize y }", "lower level before"),
    ("lower { } §lower { }", "only one"),
    ("param n = 1§", "no lower level"),
    ("§var x", "already declared"),
    ("§var w[0]", "no entries"),
    ("§var w[2.5]", "whole number"),
    ("§var w[3] >= y", "must be a constant"),
    ("§var w[3] >= [1, 2]", "does not fit"),
    ("§var w[3] in ball(-1)", "negative"),
    ("var w[3] in §simplx", "did you mean `simplex`"),
    ("§param p = y", "write let"),
    ("§param p[F] = [1, 2]", "length 3"),
    ('§set S = ["a", "a"]', "more than once"),
    ("let a = §b; let b = 1", "declared on line 3"),
    ("let a = 0 §/ 0", "NaN"),
    ("let a = §log(-1)", "negative"),
    ("let a = (-8)§^(1 / 3)", "NaN"),
    ("let a = y §/ 0", "zero"),
    ("let a = y §* inf", "infinite"),
    ("let a = [[1, 2], [3]] §@ x", "differ in shape"),
    ("let a = x §+ [[1], [2], [3]]", "column"),
    ("let a = X §* c", "axis 0"),
    ('set G = ["c", "b", "a"]; let a = q[G] §@ c', "different order"),
    ("let a = §z[2020]", '"2020"'),
    ("let a = §z[[2020, 2021]]", r"label\("),
    ("let a = §z[0]", "look like numbers"),
    ('let a = §q["A"]', 'did you mean "a"'),
    ('let a = §x["a"]', "has none"),
    ("let a = §x[y]", "must be a constant"),
    ("let a = [x[§t - 1] for t in range(3)]", "-1 at t = 0"),
    ("let a = x[§range(3) - 1]", "wrap"),
    ("let a = [sum(x[§t - 2:t]) for t in range(3)]", "wrap"),
    ("let a = §max(x, 0)", "maximum"),
    ("let a = §sum(X, 1)", "axis=0"),
    ("let a = §diff(X)", "axis"),
    ("let a = §cumsum(X)", "axis"),
    ("let a = §max(x[3:])", "empty"),
    ("let a = §rand(3)", "seed"),
    ("let a = §sqrt(1, 2)", "cannot take 2"),
    ("let a = 1 if §y > 0 else 0", "constant"),
    ("let a = 1 if §c > 0 else 0", "one truth value"),
    ("let a = y §% 2", "constants only"),
    ("let a = x§.shape", "rows"),
    ("lower { minimize y §minimize y }", "at most one"),
    ("lower { §player p controls y { } }", "no objective"),
    ("lower { §player p controls x[3:] { minimize y } }", "no entries"),
    ("lower { §player p controls exp(y) { minimize y } }", "only entries"),
    ("lower { for i in range(2) { §player p controls x[i] { minimize y } } }", "index the name"),
    ('lower { player p controls q { minimize y } §player r controls q["b"] { minimize y } }', r'q\["b"\]'),
    ("lower { for i in range(2) { §subject to k: x[i] >= 0 } }", "index the name"),
    ("lower { §saddle min x max x[1]: y }", r"x\[1\] is on both"),
    ("lower { §operator x: [y, y] }", "length 2"),
    ("lower { subject to k: y >= 0 §minimize dual(k) }", "level after"),
    ("lower { minimize §dual(k) } upper { subject to k: y >= 0 }", "no constraint named k"),
    ("lower { let a = y } upper { minimize §a }", "unknown name"),
]


def read(text):
    model = ModelBuilder()
    read_text(text, model)
    model.declaration()
    return model


@pytest.mark.parametrize(("text", "words"), MISTAKES)
def test_a_mistake_is_placed_and_explained(text, words):
    before = (PRELUDE + text).partition("§")[0].split("\n")
    with pytest.raises(ModelError) as caught:
        read(PRELUDE + text.replace("§", ""))
    error = caught.value
    assert re.search(words, f"{error.cause} {error.hint}"), str(error)
    assert (error.where.line, error.where.column) == (len(before), len(before[-1]) + 1), str(error)


def test_zeros_and_ones_from_a_file_are_not_an_index(tmp_path):
    (tmp_path / "seen.csv").write_text("1,5\n0,6\n1,7\n")
    text = 'param seen = load("seen.csv")[:, 0]; var x[3]; lower { minimize sum(x[%s]) }'
    with pytest.raises(ModelError, match="== 1"):
        read_text(text % "seen", ModelBuilder(), folder=tmp_path)
    read_text(text % "seen == 1", ModelBuilder(), folder=tmp_path)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
@pytest.mark.parametrize("ending", ["\n", "\r\n", "\r"])
def test_text_pasted_from_print_reads_like_plain_text(tmp_path, encoding, ending):
    text = "set S = [“a”, ‘e\u0301’,]  # it's pasted\nvar be\u0301ta[S] ≥ −1, ≤ ∞\nvar max\n"
    text += "lower {\u00a0saddle min béta, max max: 2·béta['a'] × max − 1e−1 }"
    (tmp_path / "m.hvi").write_bytes(text.replace("\n", ending).encode(encoding))
    model = ModelBuilder()
    read_model(tmp_path / "m.hvi", model)
    declared = model.declaration()
    assert (declared.unknowns[0].labels, declared.unknowns[0].lower.tolist()) == ((("a", "é"),), [-1, -1])
    assert evaluate([declared.levels[0].objective], evaluate_constant("[3, 0, 5]"))[0] == 29.9


TOO_LARGE = [
    "param a = ones(10^6, 10^6)",
    "param a = zeros(10^10^10)",
    "param a = range(10^300)",
    "param a = eye(10^6) + 1",
    "param a = ones(10^5)[:, None] * ones(10^5)[None, :]",
    "param a = ones(10^5, 1) @ ones(1, 10^5)",
    "param a = kron(ones(300, 300), ones(300, 300))",
    "param a = ones(2, 10^5)[zeros(10^5), :]",
    "param a[10^6, 10^6] = 0",
    "param a = [ones(10^5) for i in range(10^5)]",
    "param a = [range(10^5) for i in range(10^5)]",
    "param a = pivot(ones(10^5), range(10^5), range(10^5), fill=0)",
    "set S = range(10^8)",
    "var x[10^9]",
    "var x[10^5]; let a = outer(x, x)",
    "param a = sum(1 for i in range(10^8))",
    "param a = sum(1 for i in range(10^5) for j in range(10^5))",
    "var x; lower { for i in range(10^4) { for j in range(10^4) { subject to x >= 0 } } }",
    "param a = " + "(" * 10**5,
    "param a = " + "[" * 150 + "1" + "]" * 150,
    "param a = " + "-" * 10**5 + "1",
    "param a = " + "2^" * 5000 + "1",
    "var x; lower { let a0 = [1, 1] "
    + " ".join(f"let a{k + 1} = [a{k}, a{k}]" for k in range(60))
    + " minimize x * sum(a60) }",
    'let a0 = [1, "a"] ' + " ".join(f"let a{k + 1} = [a{k}, a{k}]" for k in range(60)),
]


@pytest.mark.parametrize("text", TOO_LARGE, ids=lambda text: text[:60])
def test_what_is_too_large_is_refused_before_the_memory_is_taken(text):
    read("var x[100]; lower { minimize x @ eye(100) @ x }")  # the parser and SciPy load outside the measurement
    tracemalloc.start()
    try:
        with pytest.raises(ModelError, match="limit|not inf") as caught:
            read(text)
        assert tracemalloc.get_traced_memory()[1] < 100e6
    finally:
        tracemalloc.stop()
    assert caught.value.where.line == 1


def test_a_file_over_the_limit_is_refused(tmp_path, monkeypatch):
    monkeypatch.setattr(limits, "MODEL_FILE_BYTES", 1000)
    (tmp_path / "m.hvi").write_text("var x; lower { }" + " " * 1000)
    with pytest.raises(HviError, match="limit|large"):
        read_model(tmp_path / "m.hvi", ModelBuilder())


ATOMS = [
    *"x y q X z A c F YEARS 0 1 2 -1 0.5 inf None [] [0,1] [[1,0],[0]] eye(70) range(3) zeros(0,2)".split(),  # noqa: SIM905
    *['"a"', '"2020"', '["a","c"]', "(c > 0)", "sparse([1,2],[0,1],[2,0],2,3)", "(1 > 0)", "(y <= 1)", "[y, 1]"],
]
SHAPES = [
    *(f"(_ {sign} _)" for sign in ("+", "-", "*", "/", "@", "^", "%", "//", "==", "<", "and", "in", "not in")),
    *["-_", "(not _)", "_.T", "_[_]", "_[_, _]", "_[_:_]", "_[::_]", "_[..., _]", "[_, _]", "(_ if _ else _)"],
    *["[_ for y in _]", "[_ for x, y in _ if _]", "f(_ for x in _)", "f()", "f(_, axis=_)", "f(_, seed=_)"],
    *["f(_)", "f(_, _)", "f(_, _, _)"] * 4,
]
STATEMENTS = [
    *["let a = _; lower { }"] * 4,
    *["param a[_] = _; lower { }", "let a[_, _] = _; lower { }", "set a = _; lower { }", "lower { minimize _ }"],
    *["var a[_] >= _, start = _; lower { }", "var a[3] in ball(_, _), in simplex(_); lower { }"],
    *["lower { subject to k[_]: _ <= _ } let a = dual(k[_])", "lower { subject to _ <= _ <= _; subject to _ }"],
    *[
        "lower { operator (_): _ }",
        "lower { saddle min (_) max (_): _ }",
        "lower { for i in _ { subject to k[i]: i == _ } }",
    ],
    "lower { player p[_] controls (_) { maximize _ } }",
]


def random_model(draw):
    from hvimodel.lang.library import FUNCTIONS

    def filled(pattern, depth):
        def part(hole):
            if hole[0] == "f":
                return draw.choice(list(FUNCTIONS))
            return draw.choice(ATOMS) if draw.random() < depth / 2.5 else filled(draw.choice(SHAPES), depth + 1)

        return re.sub(r"\b[_f]\b", part, pattern)

    return PRELUDE + filled(draw.choice(STATEMENTS), 1.5)


def mutated(draw, text):
    words = re.findall(r"\w+|\s+|.", text)
    for _ in range(draw.randint(1, 3)):
        other = draw.choice([*words, *"'\"\\\0{}[]()=:,.≤²\ud800", "", "", "for", "1e999"])
        words[draw.randrange(len(words))] = other
    return "".join(words)


def survives(text):
    """Whether the text is a model. If it is, its nodes have the shapes they claim, and it can be written."""
    try:
        model = read(text)
    except HviError as error:
        assert error.where is not None and str(error), text
        return False
    declared = read(write_model(model)).declaration()
    nodes = [named.expr for named in declared.expressions.values()]
    values = evaluate(nodes, evaluate_constant(f"ones({declared.size})"))
    assert [value.shape for value in values] == [node.shape for node in nodes], text
    assert all(len(named.labels) == len(named.expr.shape) for named in declared.expressions.values()), text
    return True


def test_random_models_never_crash():
    draw = random.Random(0)
    assert 50 < sum(survives(random_model(draw)) for _ in range(800)) < 750


def test_damaged_models_never_crash():
    draw = random.Random(0)
    texts = [PRELUDE + text.replace("§", "") for text, _ in MISTAKES]
    assert sum(survives(mutated(draw, draw.choice(texts))) for _ in range(1000)) < 500
