"""Turn runs into rows of the table of targets."""

import math
from collections.abc import Callable
from functools import partial
from statistics import geometric_mean

from benchmarks.case import Row, Run, Runs

AUTO_SLACK = 2.0


def figure(value: float) -> str:
    return f"{value:,.0f}" if value >= 100 else f"{value:#.3g}" if value >= 1 else f"{value:#.2g}"


def megabytes(size: float) -> str:
    return f"{size / 1e6:,.0f} MB"


def timing(run: Run) -> str:
    error = "" if run.error is None else f", error {run.error:.0e}"
    return {
        "correct": f"{figure(run.seconds)} s",
        "missed": f"{figure(run.seconds)} s (missed{error})",
        "cut": f"cut at {figure(run.seconds)} s",
        "failed": "failed",
        "absent": "not installed",
    }[run.ending]


def is_solved(run: Run) -> bool:
    """An answer of ours counts only if it is accurate and hvimodel also stands by it."""
    return run.ending == "correct" and run.figures.get("optimal", 1.0) == 1.0


def our_timing(run: Run) -> str:
    return timing(run) + (" (not certified)" if run.ending == "correct" and not is_solved(run) else "")


def counted_peer(runs: list[Run]) -> Run | None:
    """The peer to compare with, chosen so that doubt goes against hvimodel.

    One that was cut counts at its limit. If none is accurate, the closest miss competes with its time all the same.
    """
    peers = [run for run in runs if run.role == "peer"]
    finished = [run for run in peers if run.ending == "correct"]
    if not finished:
        finished = sorted(filter(has_point, peers), key=lambda run: run.error or 0.0)[:1]
    return min([*finished, *(run for run in peers if run.ending == "cut")], key=lambda run: run.seconds, default=None)


def has_point(run: Run) -> bool:
    return run.ending in ("correct", "missed") and run.error != math.inf


def speedup(title: str, runs: list[Run], target: float) -> Row:
    """`target` is the least ratio of the peer's time to ours."""
    return _compared(title, runs[0], counted_peer(runs), [run for run in runs if run.role == "peer"], target)


def auto_against_methods(title: str, runs: list[Run]) -> Row:
    methods = [run for run in runs if run.role == "method"]
    timed = [run for run in methods if is_solved(run) or run.ending == "cut"]
    return _compared(title, runs[0], min(timed, key=lambda run: run.seconds, default=None), methods, 1 / AUTO_SLACK)


def _compared(title: str, ours: Run, best: Run | None, rivals: list[Run], target: float) -> Row:
    """A target is met only against every rival: one that crashed or never ran might have been the fastest."""
    lost = [f"{run.contender}: {timing(run)}" for run in rivals if run.ending in ("failed", "absent")]
    against = "; ".join([f"{best.contender}: {timing(best)}" if best else "no rival gave an answer", *lost])
    row = Row(title, our_timing(ours), against, "", f"{target:.2g}×" if target < 1 else f"{target:g}×", False)
    if not is_solved(ours):
        return row
    if best is None:
        return row._replace(met=None)
    ratio, is_bound = best.seconds / ours.seconds, best.ending == "cut"
    row = row._replace(measured=f"{'≥ ' * is_bound}{figure(ratio)}×")
    if ratio >= target:
        return row._replace(met=None if lost else True)
    return row._replace(met=None if is_bound else False)


def speedups(*targets: float) -> Callable[[Runs], list[Row]]:
    """A judge with one target for each case."""
    return partial(_speedups, targets)


def _speedups(targets: tuple[float, ...], runs: Runs) -> list[Row]:
    return [speedup(title, each, target) for (title, each), target in zip(runs.items(), targets, strict=True)]


def within_seconds(title: str, run: Run, most: float) -> Row:
    return Row(title, our_timing(run), "", "", f"≤ {most:g} s", is_solved(run) and run.seconds <= most)


def suite(title: str, share: float, target: float, runs: Runs) -> list[Row]:
    """The share solved, and the geometric mean over the problems that we solve and on which the peer has a point."""
    ours, peers = zip(*runs.values(), strict=True)
    solved, claimed = sum(map(is_solved, ours)), sum(run.figures.get("optimal") == 1.0 for run in ours)
    counts = f"{solved} of {len(ours)}" + (f" ({claimed} `optimal`)" if claimed > solved else "")
    theirs = f"{peers[0].contender}: {sum(run.ending == 'correct' for run in peers)}"
    part = solved / len(ours)
    is_enough = part >= share or (
        None if claimed >= share * len(ours) else False
    )  # a reference may be the one in error
    first = Row(f"{title}: solved", counts, theirs, f"{part:.0%}", f"{share:.0%}", is_enough)
    pairs = [(run, peer) for run, peer in zip(ours, peers, strict=True) if is_solved(run) and has_point(peer)]
    if not pairs:
        return [first, Row(f"{title}: time", "", "no problem was finished by both", "", f"{target:g}×", None)]
    own, other = (geometric_mean(run.seconds for run in side) for side in zip(*pairs, strict=True))
    is_whole = not any(peer.ending in ("failed", "absent") for peer in peers)
    met = other >= target * own and (is_whole or None)
    cells = f"{figure(own)} s", f"{figure(other)} s", f"{figure(other / own)}×", f"{target:g}×"
    return [first, Row(f"{title}: mean of {len(pairs)}", *cells, met)]


def peak_memory(title: str, run: Run) -> Row:
    data = run.figures["data_bytes"]
    met = is_solved(run) and run.peak_bytes <= 1.5 * data + 400e6
    return Row(
        f"{title}: peak memory", megabytes(run.peak_bytes), f"data: {megabytes(data)}", "", "≤ 1.5× + 400 MB", met
    )


def epoch_growth(title: str, large: Run, small: Run, most: float) -> Row:
    slow, quick = (run.figures.get("epoch_seconds", math.nan) for run in (large, small))
    times = f"{figure(1e3 * slow)} ms", f"{figure(1e3 * quick)} ms"
    return Row(title, *times, f"{figure(slow / quick)}×", f"≤ {most:g}×", slow / quick <= most)
