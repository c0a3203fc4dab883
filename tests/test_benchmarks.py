"""The benchmark harness at a tiny size. Times are never asserted."""

import subprocess
import sys

import highspy
import loky
import numpy as np
import pytest

from benchmarks.case import ACCURACY, Answer, Ask, Contender, GaveUp, Run, Setup, Skipped, distance
from benchmarks.families import FAMILIES
from benchmarks.report import END, START, Entry, Report
from benchmarks.verdicts import auto_against_methods, speedup, suite
from benchmarks.worker import Job, store, supervise

WITH_PEERS = [
    "policeman",
    "low-rank",
    "gaussian",
    "repeated",
    "logistic",
    "logistic-expert",
    "basis-pursuit",
    "cournot",
]
WITH_PEERS += ["sparse-logistic", "sparse-least-norm", "leduc", "sioux-falls", "battery", "battery-game"]


@pytest.fixture(autouse=True)
def _fresh_highs():
    """HiGHS keeps the first number of threads that a process gives it, and the peers ask for their own."""
    highspy.Highs.resetGlobalScheduler(True)


@pytest.mark.filterwarnings("ignore:Solution may be inaccurate")
@pytest.mark.parametrize("family", WITH_PEERS)
def test_a_peer_and_the_reference_agree(family, root):
    try:
        cases = FAMILIES[family].cases(Setup(0.02, root.parent / "shared" / "data"))
    except Skipped as reason:
        pytest.skip(str(reason))
    for case in cases:
        data = case.data()
        peer = next(each for each in case.contenders if each.name.startswith(("Clarabel", "SciPy", "CVXPY")))
        points = (peer.run(data, Ask(tolerance, 60.0, 1)).point for tolerance in peer.tolerances)
        assert any(distance(point, case.reference(data)) <= ACCURACY for point in points), case.name


@pytest.mark.parametrize("family", ["netlib", "maros-meszaros", "recourse", "e-coli", "inpainting", "chargers"])
def test_a_measure_takes_a_peers_answer_and_not_a_moved_one(family, root):
    try:
        case = FAMILIES[family].cases(Setup(0.02, root.parent / "shared" / "data"))[0]
    except Skipped as reason:
        pytest.skip(str(reason))
    data = case.data()
    point, reference = case.contenders[1].run(data, Ask(1e-10, 60.0, 1)).point, case.reference(data)
    assert case.measure(data, point, reference) <= ACCURACY < case.measure(data, point + 1e-3, reference)


def test_the_suites_reference_has_the_published_optimum(root):
    try:
        cases = FAMILIES["netlib"].cases(Setup(1.0, root.parent / "shared" / "data"))
    except Skipped as reason:
        pytest.skip(str(reason))
    (afiro,) = (case for case in cases if case.name == "afiro")
    assert afiro.reference(afiro.data())[0] == pytest.approx(-464.75314286, rel=1e-9)


def test_the_command_runs_saves_and_writes_its_table(root, tmp_path):
    page, saved = tmp_path / "page.md", tmp_path / "results.json"
    page.write_text(f"before\n{START}\nstale\n{END}\nafter\n")
    options = ["--scale", "0.01", "--threads", "1", "--json", saved, "--write", page, "--cache", tmp_path]
    subprocess.run([sys.executable, "-m", "benchmarks", "logistic-expert", "netlib", *options], cwd=root, check=True)
    report = Report.load(saved)
    (runs,) = report.families["logistic-expert"].runs.values()
    assert [run.ending for run in runs] == ["correct"] * 3
    assert "| `netlib` | needs mps/" in report.markdown()
    assert "--data" in report.families["netlib"].skipped
    assert page.read_text(encoding="utf-8") == f"before\n{START}\n{report.markdown()}\n{END}\nafter\n"


@pytest.mark.parametrize("clock", ["wall", "processor"])
def test_endings_are_told_apart(tmp_path, clock):
    def give_up(*_):
        raise GaveUp("infeasible")

    def off_by_tolerance(_, ask):
        return Answer(np.array([ask.tolerance]))

    contenders = {
        "correct": Contender("", "scipy", off_by_tolerance, tolerances=(1e-3, 1e-7, 1e-9)),
        "missed": Contender("", "scipy", off_by_tolerance, tolerances=(1e-3, 1e-5)),
        "cut": Contender("", "scipy", lambda *_: sum(range(10**12))),
        "failed": Contender("", "scipy", lambda *_: np.ones(2**33)),
    }
    # A fresh interpreter, as the harness's own hosts are: forking a test runner is not safe.
    store({}, tmp_path)
    everyone = [Contender("", "scipy", give_up), *contenders.values()]
    jobs = [Job(each, tmp_path, np.zeros(1), 0.5, 1, 2**33, clock=clock) for each in everyone]
    with loky.ProcessPoolExecutor(1) as host:
        runs = list(host.map(supervise, jobs))
    assert [run.ending for run in runs] == ["missed", *contenders]
    assert [run.error for run in runs] == [np.inf, 1e-7, 1e-5, None, None]
    assert "MemoryError" in runs[-1].note


def peer(ending, seconds, error=None):
    return Run(ending, "peer", ending, seconds, error)


@pytest.mark.parametrize(
    ("peers", "measured", "met"),
    [
        ([peer("correct", 30), peer("correct", 20), peer("missed", 1, 1e-3), peer("missed", 1, np.inf)], "20.0×", True),
        ([peer("cut", 60)], "≥ 60.0×", True),
        ([peer("correct", 0.2)], "0.20×", False),
        ([peer("correct", 5), peer("failed", 1)], "5.00×", False),
        ([peer("missed", 1, 1e-2), peer("missed", 4, 1e-5), peer("cut", 60)], "4.00×", False),
        ([peer("correct", 30), peer("cut", 5)], "≥ 5.00×", None),
        ([peer("correct", 30), peer("failed", 1)], "30.0×", None),
        ([peer("correct", 30), peer("absent", 0)], "30.0×", None),
        ([peer("missed", 30, np.inf)], "", None),
        ([peer("failed", 30)], "", None),
        ([], "", None),
    ],
)
def test_which_peer_counts(peers, measured, met):
    row = speedup("", [Run("hvimodel", "ours", "correct", 1.0), *peers], 10)
    assert (row.measured, row.met) == (measured, met)


@pytest.mark.parametrize(("ending", "optimal"), [("missed", 1.0), ("cut", 0.0), ("correct", 0.0)])
def test_only_a_correct_and_certified_answer_meets_a_target(ending, optimal):
    ours = Run("hvimodel", "ours", ending, 1.0, figures={"optimal": optimal})
    assert not speedup("", [ours, peer("correct", 60)], 10).met


def ours(seconds, ending="correct"):
    return Run("hvimodel", "ours", ending, seconds, figures={"optimal": 1.0})


@pytest.mark.parametrize(
    ("methods", "met"),
    [
        ([("correct", 3), ("cut", 2)], True),
        ([("correct", 1)], False),
        ([("cut", 1)], None),
        ([("failed", 9), ("absent", 0)], None),
        ([("failed", 9), ("correct", 9)], None),
        ([("missed", 9)], None),
        ([], None),
    ],
)
def test_auto_passes_only_against_methods_that_were_timed(methods, met):
    assert auto_against_methods("", [ours(4), *(Run("eg", "method", *each) for each in methods)]).met is met


def test_a_suite_counts_only_confirmed_answers_and_times_only_finished_pairs():
    runs = {
        "quick": [ours(1), peer("correct", 8)],
        "slow": [ours(4), peer("missed", 2, 1e-3)],
        "wrong": [ours(1e-3, "missed"), peer("correct", 9)],
        "alone": [ours(1e-3), peer("missed", 9, np.inf)],
    }
    solved, speed = suite("", 0.8, 1.5, runs)
    assert (solved.ours, solved.met, speed.measured, speed.met) == ("3 of 4 (4 `optimal`)", None, "2.00×", True)
    assert suite("", 0.9, 1.5, runs | {"cut": [Run("", "ours", "cut", 9), peer("correct", 1)]})[0].met is False
    assert suite("", 0.8, 1.5, runs | {"crash": [ours(1), peer("failed", 1)]})[1].met is None
    assert suite("", 0.8, 1.5, {"alone": runs["alone"]})[1].met is None


def test_the_table_never_says_yes_to_a_comparison_that_was_not_made():
    families = {"a": Entry(rows=[speedup("b", [ours(1), peer("failed", 9)], 1)]), "c": Entry(skipped="no data")}
    assert [line.split(" | ")[-1] for line in Report("", families).markdown().splitlines()[-2:]] == [
        "**not shown** |"
    ] * 2
