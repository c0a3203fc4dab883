"""Hands points to workers, and keeps each row as soon as it is finished."""

from collections import deque
from collections.abc import Callable, Iterator
from concurrent.futures import FIRST_COMPLETED, Future, wait
from contextlib import closing
from dataclasses import dataclass
from numbers import Integral
from pathlib import Path

from hvimodel.errors import OptionError
from hvimodel.sweep.cluster import DaskPool
from hvimodel.sweep.journal import Journal
from hvimodel.sweep.plan import Plan, Point
from hvimodel.sweep.point import Neighbour, Reply, failure
from hvimodel.sweep.pools import LocalPool, Pool
from hvimodel.sweep.table import Row, Sweep

MAX_WORKERS = 1024


@dataclass(eq=False)
class _Lane:
    """A run of neighbouring points, each started from the solution before it."""

    number: int
    points: deque[Point]
    start: Neighbour | None = None
    retried: bool = False  # the first point has already lost a worker


def run(
    plan: Plan, workers: int | None, scheduler: str | None, path: Path | None, callback: Callable[[Row], object] | None
) -> Sweep:
    if workers is not None and not (isinstance(workers, Integral) and 1 <= workers <= MAX_WORKERS):
        raise OptionError(f"workers must be a whole number from 1 to {MAX_WORKERS}, not {workers!r}")
    journal = Journal(path)
    pool: Pool = LocalPool(plan.job, workers) if scheduler is None else DaskPool(plan.job, workers, scheduler)
    rows: dict[int, Row] = {}
    reused = 0
    try:
        with closing(pool):
            for point, reply in _replies(plan, pool, journal):
                if reply.cells is not None and reply.digest is not None:
                    journal.add(point.heading, reply.digest, reply.cells)
                reused += reply.cells is None
                rows[point.index] = point.heading | (reply.cells or journal.rows_of(point.heading)[reply.digest or ""])
                if callback:
                    callback(rows[point.index])
    except KeyboardInterrupt:
        if not rows:  # an empty table could be saved over a full one
            raise
    return Sweep([rows[index] for index in sorted(rows)], reused, len(plan.points) - len(rows))


def _replies(plan: Plan, pool: Pool, journal: Journal) -> Iterator[tuple[Point, Reply]]:
    running: dict[Future[Reply], _Lane] = {}

    def advance(lane: _Lane) -> None:
        if lane.points and not pool.is_gone():
            point = lane.points[0]
            running[pool.submit(lane.number, point, lane.start, frozenset(journal.rows_of(point.heading)))] = lane

    # Journalled points are shared out apart, or after an interrupted sweep one lane might get all the real work.
    fresh = [point for point in plan.points if not journal.rows_of(point.heading)]
    stored = [point for point in plan.points if journal.rows_of(point.heading)]
    for number in range(pool.lanes):
        advance(_Lane(number, deque(_share(stored, number, pool.lanes) + _share(fresh, number, pool.lanes))))
    while running and not pool.is_gone():
        for future in wait(running, timeout=1, return_when=FIRST_COMPLETED).done:
            lane = running.pop(future)
            try:
                reply = future.result()
            except Exception as error:
                if not lane.retried:
                    lane.retried = True
                    advance(lane)
                    continue
                reply = failure(f"its worker was lost twice, perhaps for lack of memory ({type(error).__name__})")
            point = lane.points.popleft()
            yield point, reply
            # Seeds are compared with each other, so none may profit from another's answer.
            same_seed = bool(lane.points) and lane.points[0].seed == point.seed
            lane.start = (reply.solution or lane.start) if plan.warm and same_seed else None
            lane.retried = False
            advance(lane)


def _share(points: list[Point], number: int, lanes: int) -> list[Point]:
    return points[-(-number * len(points) // lanes) : -(-(number + 1) * len(points) // lanes)]
