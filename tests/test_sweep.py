"""Sweeps in real processes, and on a real Dask cluster on loopback."""

import csv
import json
from collections import deque
from concurrent.futures import Future

import distributed
import psutil
import pytest

import hvimodel as hvi
from hvimodel.sweep.point import solve_point

MODEL = """
param total = 8
param parts = 2
param share = load("share.csv")
var x[parts] >= 0
let first = share[0] * x[0]
lower { minimize (sum(x) - total)^2 }
upper { minimize sum_squares(x) }
"""


@pytest.fixture
def path(tmp_path):
    (tmp_path / "share.csv").write_text("1\n5\n")
    (tmp_path / "split.hvi").write_text(MODEL)
    return tmp_path / "split.hvi"


@pytest.fixture
def submitted(monkeypatch):
    """Solves in this process, and records each point with its start. A total of 13 loses its worker."""
    seen = []

    class Inline:
        lanes = 1

        def __init__(self, job, workers):
            self.job = job

        def submit(self, lane, point, start, known):
            seen.append((point, start))
            future = Future()
            if point.params.get("total") == 13:
                future.set_exception(RuntimeError("killed"))
            else:
                future.set_result(solve_point(self.job, point, start, known))
            return future

        def is_gone(self):
            return False

        def close(self):
            pass

    monkeypatch.setattr("hvimodel.sweep.run.LocalPool", Inline)
    return seen


def column(table, name):
    return [row.get(name) for row in table.rows]


def test_a_grid_is_tidy_and_each_start_is_a_neighbours(path, submitted):
    table = hvi.load(path).sweep({"parts": [2, 4], "total": [4, 8]}, seeds=[0, 1], report=["first"])
    assert table.columns[:5] == ["parts", "total", "solve.seed", "solve.status", "first"]
    assert column(table, "first") == pytest.approx([2, 2, 4, 4, 1, 1, 2, 2])
    assert [tuple(point.params.values()) for point, _ in submitted[:4]] == [(2, 4), (2, 8), (4, 8), (4, 4)]
    assert submitted[1][1]["x"] == pytest.approx([2, 2])
    assert [start is None for _, start in submitted] == [True, False, False, False] * 2


def test_failed_points_cost_no_other_row(path, submitted):
    table = hvi.load(path).sweep({"total": [13, 6], "parts": [-1, 3]})
    assert column(table, "solve.status") == ["failed", "failed", "failed", "optimal"]
    assert "lost twice" in table.rows[0]["solve.message"] and "split.hvi:5" in table.rows[2]["solve.message"]
    assert table.rows[3]["x[2]"] == pytest.approx(2)


def test_a_rerun_resumes_unless_the_problem_has_changed(path, submitted):
    journal = path.with_name("journal")

    def sweep(**keywords):
        return hvi.load(path).sweep({"total": [2, 4, 6]}, journal=journal, **keywords)

    def press_ctrl_c(row):
        if row["total"] == 4:
            raise KeyboardInterrupt

    assert sweep(callback=press_ctrl_c).missing == 1
    journal.write_bytes(journal.read_bytes()[:-20])  # the second row was cut short by a crash
    resumed = sweep()
    assert (resumed.reused, column(resumed, "first")) == (1, pytest.approx([1, 2, 3]))
    path.write_text("# Only a comment.\n" + MODEL)
    assert sweep().reused == 3
    assert sweep(tol=1e-9).reused == 0
    path.with_name("share.csv").write_text("10\n5\n")
    assert column(sweep(), "first") == pytest.approx([10, 20, 30])


@pytest.mark.parametrize(
    ("keywords", "cause"),
    [
        ({"over": {"totl": [1]}}, "did you mean total"),
        ({"over": {"total": 3}}, "list of values"),
        ({"over": {"total": range(2000), "parts": range(2000)}}, "limit"),
        ({"report": ["frist"]}, "did you mean first"),
        ({"seeds": [-1]}, "whole number"),
        ({"workers": 0}, "workers"),
        ({"scheduler": "nonsense://"}, "Dask scheduler"),
    ],
)
def test_a_bad_sweep_is_refused_at_once(path, keywords, cause):
    with pytest.raises(hvi.OptionError, match=cause):
        hvi.load(path).sweep(**keywords)


def test_another_file_is_never_taken_for_a_journal(path):
    with pytest.raises(hvi.DataError, match="not a sweep journal"):
        hvi.load(path).sweep(journal=path)
    assert path.read_text() == MODEL


def test_the_command_writes_a_table_and_resumes_in_new_processes(path, run_hvi):
    path.write_text(MODEL.replace("total = 8", "total"))
    command = ["sweep", path, "--workers", 2, "-o", path.with_name("out.csv"), "--json", "--over"]
    assert run_hvi(*command, "total=2,4").status == 0
    assert json.loads(run_hvi(*command, "total=linspace(2, 6, 3)").out)["reused"] == 2
    rows = csv.DictReader(path.with_name("out.csv").read_text(encoding="utf-8-sig").splitlines())
    assert [float(row["x[1]"]) for row in rows] == pytest.approx([1, 2, 3])


def sweep_with_a_kill(path, find_worker, **keywords):
    kills = deque([find_worker])
    table = hvi.load(path).sweep(
        {"total": [2, 4, 6, 8]}, callback=lambda row: kills and kills.pop()().kill(), **keywords
    )
    assert not kills and column(table, "first") == pytest.approx([1, 2, 3, 4])


def test_a_killed_process_loses_nothing(path):
    before = psutil.Process().children()

    def worker():
        (child,) = (c for c in psutil.Process().children() if c not in before and "Loky" in " ".join(c.cmdline()))
        return child

    sweep_with_a_kill(path, worker, workers=1)


def test_dask_loses_no_row_with_a_worker_or_even_the_scheduler(path, monkeypatch):
    quiet = {"dashboard_address": None, "scheduler_kwargs": {"dashboard": False, "dashboard_address": "127.0.0.1:0"}}
    with distributed.LocalCluster(n_workers=1, threads_per_worker=2, host="127.0.0.1", **quiet) as cluster:
        sweep_with_a_kill(path, lambda: psutil.Process(cluster.workers[0].pid), scheduler=cluster.scheduler_address)
        monkeypatch.setattr("hvimodel.sweep.cluster._CONNECT_SECONDS", 2)
        table = hvi.load(path).sweep(
            {"total": [2, 4, 6]}, workers=1, scheduler=cluster.scheduler_address, callback=lambda row: cluster.close()
        )
    assert table.rows[0]["first"] == pytest.approx(1)
    assert table.missing + column(table, "solve.status").count("failed") == 2
