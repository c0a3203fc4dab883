"""Labels that are tuples, and the figures of an allowance, in every form of a result."""

import csv
import json
import pickle
from dataclasses import replace

import numpy as np
import openpyxl
import pytest

import hvimodel as hvi
from hvimodel.result.record import LevelSummary, SolverSummary, as_frame, quantities

ARCS = (("well", "hub"), ("hub", "town"))


@pytest.fixture
def result():
    return hvi.Result(
        "optimal",
        "Found.",
        variables={"f": np.array([1.0, 2]), "g": np.array([[3.0, 4], [5, 6]])},
        expressions={"h": np.array([[7.0, 8]])},
        duals={},
        labels={"f": (ARCS,), "g": (ARCS, ("day", "night")), "h": (None, ARCS)},
        players={},
        warnings=(),
        levels=(LevelSummary(101.0, 0.0, "proved", best=100.0, price=2.5), LevelSummary(9.0, 0.0, "proved")),
        solver=SolverSummary("newton", 1, 1.0, 0.0, 0),
    )


def test_json_has_lists_and_reads_back(result, tmp_path):
    result.save(path := tmp_path / "r.json")
    document = json.loads(path.read_text())
    assert document["labels"]["f"] == [[["well", "hub"], ["hub", "town"]]]
    assert (document["levels"][0]["best"], document["levels"][0]["price"]) == (100, 2.5)
    loaded = hvi.Result.load(path)
    assert (loaded.labels, loaded.levels) == (result.labels, result.levels)


@pytest.mark.parametrize(
    "axis", [[["a", "b"], ["c"]], [["a", "b"], "cd"], ["a", ["b"]], [["a", 1], ["b", 2]], [[], []]]
)
def test_ragged_tuples_are_refused(result, tmp_path, axis):
    (tmp_path / "r.json").write_text(json.dumps(result.to_dict() | {"labels": {"f": [axis]}}))
    with pytest.raises(hvi.DataError, match='labels of "f"'):
        hvi.Result.load(tmp_path / "r.json")


def test_each_part_has_a_column_in_files(result, tmp_path):
    for suffix in ("csv", "xlsx", "npz", "svg"):
        (result.plot if suffix == "svg" else result.save)(tmp_path / f"r.{suffix}")
    rows = list(csv.reader((tmp_path / "r.csv").read_text(encoding="utf-8-sig").splitlines()))
    assert rows[0][2:6] == ["axis0", "axis1", "axis2", "value"]
    assert [rows[2][1:6], rows[4][1:6]] == [["f", "hub", "town", "", "2.0"], ["g", "well", "hub", "night", "4.0"]]
    assert list(openpyxl.load_workbook(tmp_path / "r.xlsx").active.values)[4][1:6] == ("g", "well", "hub", "night", 4)
    assert np.load(tmp_path / "r.npz")["labels/variables/f/0"].tolist() == list(map(list, ARCS))
    assert "well, hub, night" in (tmp_path / "r.svg").read_text()


def test_the_summary(result):
    lines = str(result).splitlines()
    assert "hub   town  2" in lines and "well  hub     3      4" in lines and "h  well, hub  hub, town" in lines
    assert "level  objective  best  price  residual  monotone" in lines
    assert "lower        101   100    2.5         0    proved" in lines
    assert "best" not in str(replace(result, levels=result.levels[1:]))


def test_frames_have_a_multi_index(result):
    f, g, h = map(as_frame, quantities(result))
    assert (f.index.nlevels, g.index.nlevels, h.columns.nlevels) == (2, 2, 2)
    assert (f.loc[("hub", "town"), "f"], g.loc[("well", "hub"), "night"], h.loc[0, ("hub", "town")]) == (2, 4, 8)


def test_to_frame_gives_those(result):
    assert result.to_frame("f").index.nlevels == 2


def test_a_level_pickled_without_these_figures_opens():
    level = LevelSummary(1.0, 0.0, "proved")
    del vars(level)["best"], vars(level)["price"]
    assert pickle.loads(pickle.dumps(level)) == LevelSummary(1.0, 0.0, "proved", None, None)
