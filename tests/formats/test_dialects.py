"""MPS and TNTP files as other programs and public collections write them."""

import pytest

import hvimodel as hvi
from hvimodel.data import collected_warnings
from hvimodel.formats import import_files
from hvimodel.formats.mps import read_mps

LINEAR = "NAME q\nROWS\n N c\n L $r\nCOLUMNS\n x c 1 $r 2 $why\n $y c 3 $not 4\n $y $r 5\nRHS\n b $r 6 $ end\n"


@pytest.fixture
def program(tmp_path):
    def read(rest):
        (tmp_path / "q.mps").write_text(LINEAR + rest)
        return read_mps(tmp_path / "q.mps")

    return read


def test_a_dollar_starts_a_comment_unless_it_starts_a_name(program):
    found = program("BOUNDS\n UP $b $y 7 $most\nENDATA\nSome notes.\n")
    assert (found.cost.tolist(), found.matrix.toarray().tolist(), found.upper[1]) == ([1, 3], [[2, 5]], 7)


@pytest.mark.parametrize(
    "rest",
    [
        "QUADOBJ\n x x 2 $y 1\n $y $y 4\nENDATA",
        "QMATRIX\n x x 2 $y 1\n $y x 1 $y 4\nENDATA",
        "ENDATA\nNAME q\nQUADOBJ\n x x 2\n $y x 1\n $y $y 4\nENDATA",
    ],
)
def test_spellings_of_a_quadratic_objective(program, rest):
    assert program(rest).hessian.toarray().tolist() == [[2, 1], [1, 4]]


@pytest.mark.parametrize(
    ("rest", "message"),
    [
        ("QMATRIX\n x x 2\n x $y 1\nENDATA", "q.mps:13:1: QMATRIX lists the whole matrix"),
        ("QUADOBJ\n x $y 1\n $y x 1\nENDATA", "q.mps:13:5: QUADOBJ lists one triangle, but line 12"),
        ("ENDATA\nBOUNDS\n UP b x 1\nENDATA", "q.mps:12:1: BOUNDS comes after ENDATA"),
        ("ENDATA\nQUADOBJ\n x x 2\n", "ends without ENDATA"),
    ],
)
def test_doubtful_sections_are_refused(program, rest, message):
    with pytest.raises(hvi.DataError, match=message):
        program(rest)


@pytest.fixture
def roads(tmp_path):
    """Ten trips over two roads of time 1 + flow. The first has a toll of 4, and the second a length of 2."""
    links = "1 2 1 0 1 1 1 0 4;\n1 2 1 2 1 1 1 0 0;\n"

    def load(declarations="", more="", **params):
        (tmp_path / "net.tntp").write_text("<TOLL FACTOR> 0.5\n" + links + more)
        (tmp_path / "trips.tntp").write_text("Origin 1\n2 : 10;\n")
        (tmp_path / "roads.hvi").write_text(f'{declarations}\nimport "net.tntp", "trips.tntp"')
        return hvi.load(tmp_path / "roads.hvi", **params)

    return load


def test_a_models_factors_replace_those_of_the_files(roads):
    assert roads().solve()["flow"] == pytest.approx([4, 6])
    assert roads("param distance_factor = 3").solve()["flow"] == pytest.approx([7, 3])
    model = roads("param toll_factor = 9", toll_factor=0)
    assert model.solve()["flow"] == pytest.approx([5, 5])
    model.update(toll_factor=1)
    assert model.solve()["flow"] == pytest.approx([3, 7])
    for bad in ("-1", "[1, 2]", '"high"', "inf"):
        with pytest.raises(hvi.ModelError, match="toll_factor must be one number"):
            roads(f"param toll_factor = {bad}")


def test_a_road_of_infinite_time_is_closed(roads, tmp_path):
    assert roads(more="1 2 0 inf inf 1 1 0 0;\n").solve()["flow"] == pytest.approx([4, 6, 0])
    with collected_warnings() as found:
        import_files(hvi.Model(), [tmp_path / "net.tntp", tmp_path / "trips.tntp"])
    assert found[0].endswith("reported as 0: 1->2#3.")
