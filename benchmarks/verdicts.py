"""Turn runs into rows of the table of targets."""

import math
from collections.abc import Callable
from functools import partial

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
        finished = sorted((run for run in peers if run.ending == "missed"), key=lambda run: run.error or 0.0)[:1]
    return min([*finished, *(run for run in peers if run.ending == "cut")], key=lambda run: run.seconds, default=None)


def speedup(title: str, runs: list[Run], target: float | None) -> Row:
    """`target` is the least ratio of the peer's time to ours."""
    ours, peer = runs[0], counted_peer(runs)
    wanted = "correct" if target is None else f"{target:g}×" if target >= 1 else f"within {1 / target:g}×"
    if peer is None:
        return Row(title, our_timing(ours), "no peer gave an answer", "", wanted, False)
    ratio = peer.seconds / ours.seconds
    measured = f"{'≥ ' * (peer.ending == 'cut')}{figure(ratio)}×" if ours.ending == "correct" else ""
    met = is_solved(ours) and ratio >= (target or 0.0)
    return Row(title, our_timing(ours), f"{peer.contender}: {timing(peer)}", measured, wanted, met)


def speedups(*targets: float | None) -> Callable[[Runs], list[Row]]:
    """A judge with one target for each case."""
    return partial(_speedups, targets)


def _speedups(targets: tuple[float | None, ...], runs: Runs) -> list[Row]:
    return [speedup(title, each, target) for (title, each), target in zip(runs.items(), targets, strict=True)]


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


def auto_against_methods(title: str, runs: list[Run]) -> Row:
    auto, methods = runs[0], [run for run in runs if run.role == "method"]
    best = min(filter(is_solved, methods), key=lambda run: run.seconds, default=None)
    target = f"≤ {AUTO_SLACK:g}×"
    if best is None:
        return Row(title, our_timing(auto), "none finished within its cut", "", target, is_solved(auto))
    ratio = auto.seconds / best.seconds
    against = f"{best.contender}: {timing(best)}"
    return Row(title, our_timing(auto), against, f"{figure(ratio)}×", target, is_solved(auto) and ratio <= AUTO_SLACK)
