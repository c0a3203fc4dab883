"""A label cannot steer the terminal, or spoil a picture or a workbook."""

from xml.etree import ElementTree

import openpyxl
import pytest

import hvimodel as hvi

LABELS = ["a\x1b[31mb", "c\x07\x9bd", "e\ufffef", r"$\nosuch$"]


@pytest.fixture
def model(tmp_path):
    def write(rest):
        (tmp_path / "t.csv").write_text("name,cost\n" + "".join(f"{name},5\n" for name in LABELS), encoding="utf-8")
        head = 'param t = table("t.csv")\nset S = t.name\nparam top = 1\nvar x[S] >= 0\n'
        (tmp_path / "m.hvi").write_text(head + rest)
        return tmp_path / "m.hvi"

    return write


SOUND = "lower { minimize sum_squares(x - top) }"


@pytest.mark.parametrize(
    ("command", "rest"),
    [("solve", 'lower { minimize x["a[31mb"] }'), ("solve", "lower { minimize -x[S[0]] }"), ("ranges", SOUND)],
)
def test_the_terminal_gets_only_text(run_hvi, model, command, rest):
    done = run_hvi(command, model(rest))
    assert "[31mb" in done.out + done.err and (done.out + done.err).replace("\n", "").isprintable()


def test_so_it_does_from_a_verdict(run_hvi, model, tmp_path):
    path, saved = model("lower { for s in S { player p[s] controls x[s] { minimize x[s] } } }"), tmp_path / "r.json"
    result = hvi.load(path).solve()
    result.variables["x"][0] = 9
    result.save(saved)
    done = run_hvi("verify", path, saved)
    assert done.status == 1 and "[31mb" in done.out and "\x1b" not in done.out


@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.parametrize("command", [["solve"], ["sweep", "--over", "top=1,2", "--workers", 1]])
def test_pictures_and_workbooks_stay_readable(run_hvi, model, tmp_path, command):
    picture, book = tmp_path / "p.svg", tmp_path / "b.xlsx"
    assert run_hvi(*command, model(SOUND), "--plot", picture, "-o", book).status == 0
    assert ElementTree.parse(picture).getroot().tag.endswith("svg")
    assert "[31mb" in str(list(openpyxl.load_workbook(book).active.values))
