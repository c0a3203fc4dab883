"""Delimited text and Excel sheets, as people save them."""

import datetime
import gzip
import os
import zipfile

import numpy as np
import openpyxl
import pytest

from hvimodel.data import incidence, limits, load_array, pivot, read_table, read_text, unique
from hvimodel.errors import DataError

MATRIX = [[1.5, -2, 1234.5], [0.25, 3, 4]]
PLAIN = "1.5,-2,1234.5\n0.25,3,4\n"


@pytest.fixture
def saved(tmp_path):
    def save(content, name="data.csv"):
        path = tmp_path / name
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return path

    return save


@pytest.mark.parametrize(
    "content",
    [
        PLAIN,
        PLAIN.replace(",", ";"),
        PLAIN.replace(",", "\t"),
        PLAIN.replace(",", "   "),
        PLAIN.replace(",", ", "),
        PLAIN.replace(",", ",\t"),
        PLAIN.replace("\n", "\r\n"),
        PLAIN.replace("\n", "\r"),
        PLAIN.replace("\n", ",\n\n") + ",,,\n",
        PLAIN.replace("-", "\u2212"),
        PLAIN.encode("utf-8-sig"),
        PLAIN.encode("utf-16"),
        PLAIN.encode("utf-16-be"),
        "Payoffs\n" + PLAIN,
        "Payoffs, in euros\n\n" + PLAIN,
        "Payoffs,,\n" + PLAIN,
        "# written by savetxt\n" + PLAIN,
        "Payoff matrix\n" + PLAIN.replace(",", " "),
        "The payoffs of round 2\n" + PLAIN.replace(",", " "),
        ",1.5,-2,1234.5\n,0.25,3,4\n",
        '"1.5","-2","1,234.5"\n"0.25","3","4"\n',
        '"1,5",-2,"1234,5"\n"0,25",3,4\n',
        "1,5;-2;1.234,5\n0,25;3;4\n",
        "1,5;-2;1\u00a0234,5\n0,25;3;4\n",
        "1,5 -2 1\u00a0234,5\n0,25 3 4\n",
        "1,5\t-2\t1234,5\n0,25\t3\t4\n",
        "sep=;\n1,5;-2;1234,5\n0,25;3;4\n",
        "15D-1 -2 1.2345e3\n.25 +3 4.\n",
    ],
)
def test_every_spelling_gives_the_same_matrix(saved, content):
    array = load_array(saved(content))
    assert (array.values.tolist(), array.labels) == (MATRIX, (None, None))


@pytest.mark.parametrize(
    ("content", "rows", "columns"),
    [
        ("a,b\n1,2\n3,4", None, "ab"),
        ("a,b\n1,2,\n3,4,", None, "ab"),
        (",a,b\nr,1,2\ns,3,4", "rs", "ab"),
        ("name,a,b\nr,1,2\ns,3,4", "rs", "ab"),
        ("r,1,2\ns,3,4", "rs", None),
        ("a,b\nr,1,2\ns,3,4", "rs", "ab"),
        ("a,b\n7,1,2\n9,3,4", "79", "ab"),
        ('"a" "b"\n"1" 1 2\n"2" 3 4', "12", "ab"),
        (",0,1\n0,1,2\n1,3,4", "01", "01"),
        ("land,2020,2021\nr,1,2\ns,3,4", "rs", ["2020", "2021"]),
        ("Costs,,\nYear,2024,\n,,\nname,a,b\nr,1,2\ns,3,4", "rs", "ab"),
        ("Costs, by plant, by day, in euros\nname,a,b\nr,1,2\ns,3,4", "rs", "ab"),
        ('name,a,b\n"x, y",1,2\n"say ""z""\nagain",3,4', ["x, y", 'say "z"\nagain'], "ab"),
        ("name,NA,EU\nplant 1,1,2\nplant 2,3,4", ["plant 1", "plant 2"], ["NA", "EU"]),
        ("name;a;b\nZürich;1;2\n€;3;4".encode("cp1252"), ["Zürich", "€"], "ab"),
        ("name;a;b\nZu\u0308rich;1;2\ns;3;4", ["Zürich", "s"], "ab"),
    ],
)
def test_a_header_and_a_first_column_become_labels(saved, content, rows, columns):
    array = load_array(saved(content))
    assert array.values.tolist() == [[1, 2], [3, 4]]
    assert array.labels == (rows and tuple(rows), columns and tuple(columns))


@pytest.mark.parametrize(
    ("content", "values", "labels"),
    [
        ("1\n2\n3", [1, 2, 3], None),
        ("1,2,3", [1, 2, 3], None),
        ("7", [7], None),
        ("a,b\n1,2", [1, 2], ("a", "b")),
        ("price\n1\ninf", [1, np.inf], None),
        ("Prices today\nprice\n1\n2", [1, 2], None),
        ("name,price\nr,1\ns,2", [1, 2], ("r", "s")),
        ("name price\nr 1,5\ns 2,5", [1.5, 2.5], ("r", "s")),
        ("0,204\n0,091\n0", [0.204, 0.091, 0], None),
        ("sep=;\nprice\n1,5\n2,5", [1.5, 2.5], None),
    ],
)
def test_one_row_or_column_is_a_vector(saved, content, values, labels):
    array = load_array(saved(content))
    assert (array.values.tolist(), array.labels) == (values, (labels,))


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("1,2,3\n4,,6", "data.csv:2:3: row 2, column 2 is empty"),
        (",2,3\n4,5,6\n7,8,9", "row 1, column 1 is empty"),
        ("1,2,3\n\n4,5,NaN", 'row 3, column 3 holds "NaN"'),
        ("NaN,NaN\n1,2", 'row 1, column 1 holds "NaN"'),
        ("1,abc,3\n4,5,6", 'row 1, column 2 holds "abc"'),
        ("1,2,3\n4,5\n7,8,9", "row 2, column 3 is missing"),
        ("1,2\n4,5,6\n7,8,9", "row 1, column 3 is missing"),
        ("r,1\ns,5,6\nt,8,9", "row 1, column 3 is missing"),
        ("1,2,3\n4,5,6,0\n7,8,9", "row 2, column 4 lies outside"),
        ("a,b,c\n1,2\n3,4", "row 2, column 3 is missing"),
        ("1 2 3\n4 5\n7 8 9", "row 2, column 3 is missing"),
        ('x\n1\n""\n3', "row 3, column 1 is empty"),
        ("x\nabout 1.5\n2\n3", "row 2, column 1"),
        ("5%,2\n6%,3", 'holds "5%"'),
        ("1e999,2", 'holds "1e999"'),
        ("1_000,2", 'holds "1_000"'),
        ("1,5;2.5", "decimal comma"),
        ("1,234\t5\n2\t3", "decimal or may group thousands"),
        ("1.234;5\n2;3", "decimal or may group thousands"),
        ("price\n1,5\n2,5", "decimal comma, or be two columns"),
        ("0,25\n0,75", "decimal comma, or be two columns"),
        ("0,1,2\n0.5,0.1,0.2", "may be a header"),
        ("Title\n1,5.5\n2,6.5", "may be a title"),
        ("n,a\nr,1\nr,2", 'row 3, column 1 repeats the label "r"'),
        ("n,a\nr,1\ns,2\nTotal,3", "adds up the rows above"),
        ('n,a\n"r,1\ns,2', "never closed"),
        ("a,b\n", "no data"),
        ("\n\n", "is empty"),
    ],
)
def test_faults_and_doubts_are_named(saved, content, message):
    with pytest.raises(DataError, match=message):
        load_array(saved(content))


def test_a_long_file_is_read_exactly_and_a_late_gap_is_found(saved):
    values = np.random.default_rng(0).standard_normal((3000, 40))
    rows = [";".join(map(repr, row)).replace(".", ",") for row in values.tolist()]
    assert np.array_equal(load_array(saved("\n".join(rows))).values, values)
    rows[2900] = ";" + rows[2900].partition(";")[2]
    with pytest.raises(DataError, match="row 2901, column 1 is empty"):
        load_array(saved("\n".join(rows)))


def test_table_columns_are_numbers_or_text(saved):
    table = read_table(saved("Plants\n\nName ;Unit Cost;node;zip;note\nash;1,5;depot;01234;\nelm;2;7;99999;old\n"))
    assert (len(table), table.names) == (2, ("Name", "Unit Cost", "node", "zip", "note"))
    assert table.column("name").tolist() == ["ash", "elm"]
    assert table.column("unit_cost").tolist() == [1.5, 2]
    assert table.column("node").tolist() == ["depot", "7"]
    assert table.column("zip").tolist() == ["01234", "99999"]
    with pytest.raises(DataError, match="row 4, column 5 is empty"):
        table.column("note")
    with pytest.raises(DataError, match='did you mean "node"'):
        table.column("nodes")


@pytest.mark.parametrize(
    ("content", "column"),
    [
        ("city\nNew York\nBoston", ["New York", "Boston"]),
        ("city\nplant 1\nplant 2", ["plant 1", "plant 2"]),
        ("city,land\nOslo,NO\nRome,IT", ["Oslo", "Rome"]),
        ("city,2020,2030\nOslo,1,2\nRome,3,4", ["Oslo", "Rome"]),
        ("city,tags\nOslo,a;b\nRome,c;d", ["Oslo", "Rome"]),
        ("city,cost,note\nOslo,1,\nRome,2,", ["Oslo", "Rome"]),
        ("Cities\ncity,land\nOslo,NO\nRome,IT", ["Oslo", "Rome"]),
    ],
)
def test_tables_of_text(saved, content, column):
    assert read_table(saved(content)).column("city").tolist() == column


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("n,cost\na,1\nb,n/a\nc,3", "row 3, column 2"),
        ("n,cost\na,1\nb,12 kg\nc,3", "row 3, column 2"),
        ("n,cost\na,1.5\nb,free\nc,3", "row 3, column 2"),
        ("n,cost,cap\n,EUR,MW\na,1,2\nb,3,4", "second header"),
        ("n,cost,cost\na,1,2", "repeats the name"),
        ("1,2\n3,4", "needs a header"),
    ],
)
def test_faulty_tables(saved, content, message):
    with pytest.raises(DataError, match=message):
        read_table(saved(content)).column("cost")


def test_excel_sheets(tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["about", "this"])
    book.active.append(["file", "here"])
    sheet = book.create_sheet("Plants")
    day = datetime.datetime(2024, 3, 1)
    for row in [[None, "Fleet"], [], [None, "name", "cost", "built", "cap"], [None, "a, b", 1.234, day, 1]]:
        sheet.append(row)
    sheet.append([None, "elm", 2, day])
    book.save(path := tmp_path / "fleet.xlsx")
    table = read_table(path, "plants")
    assert table.column("name").tolist() == ["a, b", "elm"]
    assert table.column("cost").tolist() == [1.234, 2]
    assert table.column("built").tolist() == ["2024-03-01"] * 2
    with pytest.raises(DataError, match="row 5, column 5 is empty"):
        table.column("cap")
    with pytest.raises(DataError, match='another sheet: "Plants"'):
        read_table(path).column("cost")


def test_files_that_cannot_be_read(saved, tmp_path, monkeypatch):
    saved(PLAIN, "payoff.csv")
    with pytest.raises(DataError, match='did you mean "payoff.csv"'):
        load_array(tmp_path / "payof.csv")
    with pytest.raises(DataError, match="is a folder"):
        read_text(tmp_path)
    with pytest.raises(DataError, match="cut short"):
        load_array(saved(gzip.compress(PLAIN.encode())[:-6], "cut.csv.gz"))
    os.truncate(saved("", "huge.csv"), limits.TEXT_BYTES + 1)
    with pytest.raises(DataError, match="larger than the limit"):
        load_array(tmp_path / "huge.csv")
    packed = saved(gzip.compress(PLAIN.encode()), "m.csv.gz")
    assert load_array(packed).values.tolist() == MATRIX
    monkeypatch.setattr(limits, "UNPACKED_TEXT_BYTES", 10)
    with pytest.raises(DataError, match="unpacked, is larger"):
        load_array(packed)


def test_pivot_unique_and_incidence():
    array = pivot([1, 2, 3], ["b", "a", "b"], [2030.0, 2020.0, 2020.0], fill=9)
    assert (array.values.tolist(), array.labels, array.fill) == ([[1, 3], [9, 2]], (("b", "a"), ("2030", "2020")), 9)
    assert unique(np.array(["b", "a", "b"])).tolist() == ["b", "a"]
    assert incidence(("1", "2", "t"), [1, 2], ["2", "t"]).values.toarray().tolist() == [[-1, 0], [1, -1], [0, 1]]
    with pytest.raises(DataError, match='no value for "a", "2030"'):
        pivot([1, 2, 3], ["b", "a", "b"], [2030, 2020, 2020])
    with pytest.raises(DataError, match='more than one value for "a"'):
        pivot([1, 2], ["a", "a"])
    with pytest.raises(DataError, match="past the limit"):
        pivot(*[np.arange(1000)] * 5, fill=0)
    with pytest.raises(DataError, match='did you mean "sink"'):
        incidence(["source", "sink"], ["source"], ["sinc"])


@pytest.mark.parametrize("words", [("TRUE", "FALSE"), ("True", "False"), ("true", "false")])
def test_truth_values_are_ones_and_zeros_as_in_a_workbook(saved, words):
    table = read_table(saved("plant;open;cost\na;{0};1,5\nb;{1};2\nc;{0};3\n".format(*words)))
    assert table["open"].tolist() == [1, 0, 1]


def test_a_gap_among_truth_values_is_named(saved):
    with pytest.raises(DataError, match='row 3, column 2 holds "NA"'):
        read_table(saved("plant,open,cost\na,TRUE,1\nb,NA,2\n"))["open"]


def test_a_no_break_space_in_a_label_is_a_space(saved):
    table = read_table(saved("owner;cap\nAcme\u00a0Ltd;1\u00a0200,5\nAcme Ltd;3\n"))
    assert table["owner"].tolist() == ["Acme Ltd"] * 2 and table["cap"].tolist() == [1200.5, 3]
    array = load_array(saved(",New\u00a0York,Rome\nLe\u202fHavre,1,2\nOslo,3,4\n"))
    assert array.labels == (("Le Havre", "Oslo"), ("New York", "Rome"))


@pytest.mark.parametrize(
    ("content", "hint"),
    [
        ("a,b\n1,2\n3,1/2\n", "fraction"),
        ("name;cost\na;1 234,5\nb;2\n", "space"),
        ("name,cost\na,1\nb,2\n\nSource: a survey\n", "note"),
    ],
)
def test_a_refused_cell_gets_the_hint_that_fits(saved, content, hint):
    with pytest.raises(DataError) as caught:
        load_array(saved(content))
    assert hint in caught.value.hint


def test_a_cover_sheet_points_to_the_others(tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["Exported on Monday"])
    book.create_sheet("costs").append([1, 2])
    book.save(tmp_path / "book.xlsx")
    with pytest.raises(DataError, match='another sheet: "costs"'):
        load_array(tmp_path / "book.xlsx")


def sheet_of(path, rows):
    book = openpyxl.Workbook()
    for row in rows:
        book.active.append(row)
    book.save(path)
    return path


@pytest.mark.parametrize(
    ("rows", "place"),
    [
        ([[1, 2, "=A1*2"], [2, 3, "=A2*2"]], "row 1, column 3"),
        ([["a", "b"], [1, 2], ["=A2*2", "=B2*2"], [5, 6]], "row 3, column 1"),
        ([[None, "a"], ["north", 1], ["=A2", 2], ["south", 3]], "row 3, column 1"),
    ],
)
def test_formulas_that_were_never_worked_out_are_not_skipped(tmp_path, rows, place):
    with pytest.raises(DataError, match=f"{place} holds a formula with no saved value"):
        load_array(sheet_of(tmp_path / "book.xlsx", rows))


def test_such_a_formula_harms_only_its_own_column(tmp_path):
    table = read_table(sheet_of(tmp_path / "book.xlsx", [["name", "cost"], ["a", 1], ["=A2", 2]]))
    assert table["cost"].tolist() == [1, 2]
    with pytest.raises(DataError, match="row 3, column 1 holds a formula"):
        table["name"]


def test_a_formula_that_gave_empty_text_is_an_empty_cell(tmp_path):
    draft = sheet_of(tmp_path / "draft.xlsx", [[1], [2], ['=""']])
    with zipfile.ZipFile(draft) as source, zipfile.ZipFile(tmp_path / "book.xlsx", "w") as target:
        for name in source.namelist():  # as Excel saves it
            target.writestr(name, source.read(name).replace(b'<c r="A3"', b'<c r="A3" t="str"'))
    assert load_array(tmp_path / "book.xlsx").values.tolist() == [1, 2]
