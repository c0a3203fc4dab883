"""What a model says about a data file reaches the reader, and the reader's doubts reach the declaration."""

import pytest

import hvimodel as hvi


def loaded(folder, statement, **params):
    (folder / "years.csv").write_text("2030,2031,2032\n5,6,7\n")
    (folder / "m.hvi").write_text(f"{statement}\nvar x lower {{ minimize x^2 }}")
    return hvi.load(folder / "m.hvi", **params)


@pytest.mark.parametrize(
    ("statement", "size"),
    [
        ('param p = load("years.csv", header=true)', 3),
        ('param p = load("years.csv", header=false, labels=false)', 6),
        ('param p[2, 3] = load("years.csv")', 6),
        ('set T = [2030, 2031, 2032] param p[T] = load("years.csv")', 3),
    ],
)
@pytest.mark.parametrize("replaced", [False, True])
def test_a_keyword_or_declared_axes_settle_a_header(tmp_path, statement, size, replaced):
    model = loaded(tmp_path, statement, **({"p": tmp_path / "years.csv"} if replaced else {}))
    assert (model["p"].size, model.declaration().warnings) == (size, ())


def test_an_unsettled_header_is_one_warning(tmp_path):
    (warning,) = loaded(tmp_path, 'param p = load("years.csv") param q = load("years.csv")').declaration().warnings
    assert "years.csv" in warning and "header=" in warning


def test_an_encoding_is_passed_on(tmp_path):
    (tmp_path / "t.csv").write_bytes("city,n\nŁódź,1\n".encode("cp1250"))
    assert loaded(tmp_path, 'set S = table("t.csv", encoding="cp1250").city')["S"] == ("Łódź",)


@pytest.mark.parametrize(("argument", "cause"), [('header="no"', "true or false"), ("_axes=[3]", "cannot take")])
def test_a_bad_keyword_is_refused(tmp_path, argument, cause):
    with pytest.raises(hvi.ModelError, match=cause):
        loaded(tmp_path, f'param p = load("years.csv", {argument})')
