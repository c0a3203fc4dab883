"""A Dask cluster on loopback that loses its workers."""

import os

import distributed
import pytest

import hvimodel as hvi

QUIET = {"dashboard_address": None, "scheduler_kwargs": {"dashboard": False, "dashboard_address": "127.0.0.1:0"}}


@pytest.fixture
def path(tmp_path):
    (tmp_path / "m.hvi").write_text("param a = 1\nvar x\nlower { minimize (x - a)^2 }")
    return tmp_path / "m.hvi"


def test_a_point_that_kills_its_worker_has_two_tries_and_harms_no_other(path, monkeypatch):
    deaths = path.with_name("deaths")

    def solve_or_die(job, point, *rest):
        from hvimodel.sweep.point import solve_point

        if point.params["a"] == 13:
            with deaths.open("a") as file:
                file.write("+")
            os._exit(1)
        return solve_point(job, point, *rest)

    monkeypatch.setattr("hvimodel.sweep.cluster.solve_point", solve_or_die)
    with distributed.LocalCluster(n_workers=1, threads_per_worker=2, host="127.0.0.1", **QUIET) as cluster:
        table = hvi.load(path).sweep({"a": [13, 2, 3]}, scheduler=cluster.scheduler_address)
    assert [row["solve.status"] for row in table.rows] == ["failed", "optimal", "optimal"]
    assert deaths.read_text() == "++"


@pytest.mark.parametrize("workers", [0, 1])
def test_with_no_worker_the_sweep_says_so_and_stops(path, monkeypatch, caplog, run_hvi, workers):
    monkeypatch.setattr("hvimodel.sweep.cluster._WORKERLESS_SECONDS", 0.5)
    (output := path.with_name("out.csv")).write_text("earlier")
    with distributed.LocalCluster(n_workers=workers, threads_per_worker=1, host="127.0.0.1", **QUIET) as cluster:
        if workers:

            def leave(row):
                cluster.scale(0)
                cluster.sync(cluster._correct_state)

            keywords = {"scheduler": cluster.scheduler_address, "journal": f"{output}.journal", "callback": leave}
            assert hvi.load(path).sweep({"a": [2, 3]}, **keywords).missing == 1
        else:
            done = run_hvi("sweep", path, "--over", "a=2,3", "-o", output, "--scheduler", cluster.scheduler_address)
            assert (done.status, output.read_text()) == (1, "earlier")
    assert "has no workers. Waiting up to 0.5 s" in caplog.text and "the sweep stops" in caplog.text
    assert len(path.with_name("out.csv.journal").read_text().splitlines()) == 1 + workers


def test_ctrl_c_before_any_row_leaves_the_table(path, monkeypatch, run_hvi):
    def press_ctrl_c(*arguments):
        raise KeyboardInterrupt

    monkeypatch.setattr("hvimodel.sweep.pools.LocalPool.submit", press_ctrl_c)
    (output := path.with_name("out.csv")).write_text("earlier")
    assert run_hvi("sweep", path, "--over", "a=2,3", "-o", output).status == 130
    assert output.read_text() == "earlier"
