"""A first row or column of numbers is read as the keywords or the axes say, and otherwise never in silence."""

import bz2
import gzip
import tracemalloc

import openpyxl
import pytest

from hvimodel.data import collected_warnings, load_array, read_table
from hvimodel.errors import DataError, DataWarning

PERIODS = "plant,1,2,3\nnorth,20,30,40\nsouth,50,60,70"
ZONES = "zone,1,2,3\n1,0,5,7\n2,5,0,3\n3,7,3,0"
PLANTS = ("north", "south")


@pytest.fixture(params=[".csv", ".xlsx"])
def read(request, tmp_path):
    def values_labels_and_warnings(text, **keywords):
        path = tmp_path / f"data{request.param}"
        if request.param == ".csv":
            path.write_text(text)
        else:
            book = openpyxl.Workbook()
            for line in text.split("\n"):
                book.active.append([float(cell) if cell[:1].isdigit() else cell for cell in line.split(",")])
            book.save(path)
        with collected_warnings() as found:
            array = load_array(path, **keywords)
        return array.values.tolist(), array.labels, found

    return values_labels_and_warnings


@pytest.mark.parametrize(
    ("text", "values", "reading"),
    [
        (PERIODS, [[20, 30, 40], [50, 60, 70]], "a header"),
        (ZONES, [[0, 5, 7], [5, 0, 3], [7, 3, 0]], "a header"),
        ("zone,101,205\n101,0,5\n205,6,0", [[0, 5], [6, 0]], "a header"),
        ("plant,2030\nnorth,20\nsouth,30", [20, 30], "a header"),
        ("plant,2030,2031\nnorth,1,5\nsouth,3,7", [[1, 5], [3, 7]], "a header"),
        ("plant,0\nnorth,2.5\nsouth,3.5", [2.5, 3.5], "a header"),
        ("west,0\nnorth,2\nsouth,3", [0, 2, 3], "data"),
        ("coal,2000\ngas,500\nwind,30", [2000, 500, 30], "data"),
        ("p1,1,2,3\np2,9,4,6", [[1, 2, 3], [9, 4, 6]], "data"),
        ("plant,10,20,30\nnorth,9,4,6", [[10, 20, 30], [9, 4, 6]], "data"),
        ("0\n7\n5", [0, 7, 5], "data"),
        ("0,1\n7,5", [[0, 1], [7, 5]], "data"),
        ("2020,2030\n7,5", [[2020, 2030], [7, 5]], "data"),
    ],
)
def test_a_doubtful_row_gets_its_likelier_reading_and_a_warning(read, text, values, reading):
    found, _, (warning,) = read(text)
    assert found == values
    assert "row 1" in warning and f"is read as {reading}," in warning and "header=true" in warning


@pytest.mark.parametrize(
    "text", ["3,1\n0,2", "a,1990\nb,2005", "north,1\nsouth,2", "hour,load\n1,5\n2,7", ",1,2\nnorth,5,6\nsouth,7,8"]
)
def test_a_plain_file_gets_no_warning(read, text):
    assert read(text)[2] == []


@pytest.mark.parametrize(
    ("text", "keywords", "values", "labels"),
    [
        (PERIODS, {"header": False}, [[1, 2, 3], [20, 30, 40], [50, 60, 70]], (("plant", *PLANTS), None)),
        (PERIODS, {"header": True}, [[20, 30, 40], [50, 60, 70]], (PLANTS, tuple("123"))),
        (PERIODS, {"axes": [PLANTS, 3]}, [[20, 30, 40], [50, 60, 70]], (PLANTS, tuple("123"))),
        (PERIODS, {"axes": [3, 3]}, [[1, 2, 3], [20, 30, 40], [50, 60, 70]], (("plant", *PLANTS), None)),
        (ZONES, {"axes": [3, 3]}, [[0, 5, 7], [5, 0, 3], [7, 3, 0]], (tuple("123"),) * 2),
        ("plant,0\nnorth,2\nsouth,3", {"axes": [PLANTS[::-1]]}, [2, 3], (PLANTS,)),
        ("land,2020,2030\nnorth,1,5\nsouth,3,7", {"axes": [2, 2]}, [[1, 5], [3, 7]], (PLANTS, ("2020", "2030"))),
        ("7,4\n1,5\n3,7", {"axes": [2, ["4", "7"]]}, [[1, 5], [3, 7]], (None, ("7", "4"))),
        ("0\n7\n5", {"axes": [3]}, [0, 7, 5], (None,)),
        ("hour,load\n1,5\n2,7", {"labels": True}, [5, 7], (("1", "2"),)),
        ("bus,load\n14,5\n9,7", {"axes": [["9", "14"]]}, [5, 7], (("14", "9"),)),
        ("0,8,9\n4,5,6\n7,2,3", {"header": True, "labels": True}, [[5, 6], [2, 3]], (("4", "7"), ("8", "9"))),
    ],
)
def test_keywords_or_axes_settle_it(read, text, keywords, values, labels):
    assert read(text, **keywords) == (values, labels, [])


def test_a_first_column_of_numbers_under_a_name(read):
    assert read("base,2030\n2.5,7\n3.5,9", header=True) == ([[2.5, 7], [3.5, 9]], (None, ("base", "2030")), [])
    values, labels, (warning,) = read("bus,2030\n14,7\n9,8", header=True)
    assert (values, labels) == ([7, 8], (("14", "9"),)) and '"bus" is read as labels' in warning


def test_axes_never_drop_a_row_that_looks_like_data(read):
    assert read("7,4\n1,5\n3,7", axes=[2, 2])[0] == [[7, 4], [1, 5], [3, 7]]


@pytest.mark.parametrize(
    ("text", "keywords", "message"),
    [
        ("land,2020,2030\nnorth,1,5", {}, "header=true"),
        ("plant,2030,all\nnorth,1,5", {}, "say header=true"),
        ("a,b\n1,2", {"header": False}, '"a", not a number'),
        ("north,1\nsouth,5", {"labels": False}, '"north", not a number'),
        ("4\n5", {"labels": True}, "only one column"),
        ("4,5", {"header": True}, "no data"),
        ("4,5", {"header": "yes"}, "true or false"),
    ],
)
def test_what_cannot_be_read_as_asked(read, text, keywords, message):
    with pytest.raises(DataError, match=message):
        read(text, **keywords)


def test_rows_that_start_like_comments(tmp_path):
    (path := tmp_path / "units.csv").write_text("# plant,cost\nplant,cost\n# 1,2.5\n# 2,4.5\nspare,3\n# old, unused\n")
    with pytest.warns(DataWarning, match="row 3, .* not as a comment, with 1 more"):
        assert read_table(path)["plant"].tolist() == ["# 1", "# 2", "spare"]
    path.write_text("plant,cost\nnorth,2\n# west,9\nsouth,3\n")
    with pytest.warns(DataWarning, match="row 3, .* skipped as a comment"):
        assert load_array(path).values.tolist() == [2, 3]
    path.write_text('plant,cost\n"# 1",2\nsouth,3\n')
    with collected_warnings() as found:
        assert load_array(path).labels == (("# 1", "south"),) and not found


@pytest.mark.parametrize(("suffix", "pack"), [(".gz", gzip.compress), (".bz2", bz2.compress)])
@pytest.mark.parametrize("piece", [b"1,2\n", b"1111"])
def test_a_tiny_file_of_countless_fields_is_refused_before_it_is_held(tmp_path, suffix, pack, piece):
    (path := tmp_path / f"t.csv{suffix}").write_bytes(pack(b"a,b\n") + pack(piece * 2**16) * 1000)
    tracemalloc.start()
    try:
        with pytest.raises(DataError, match="fields, the limit for a file of its size"):
            read_table(path)
        assert tracemalloc.get_traced_memory()[1] < 2**24
    finally:
        tracemalloc.stop()
