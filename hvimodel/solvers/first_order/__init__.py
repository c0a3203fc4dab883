"""First-order methods for one problem: the paper's, and the deterministic ones that `auto` may prefer."""

from collections.abc import Callable
from typing import Protocol

import numpy as np

from hvimodel.arrays import Floats, Sparse
from hvimodel.problem.inequality import Problem
from hvimodel.solvers.first_order.description import describe
from hvimodel.solvers.first_order.driver import Driver
from hvimodel.solvers.first_order.epigraphs import Epigraphs
from hvimodel.solvers.first_order.plan import METHODS, choose, iteration_for, reduction_for, refusal
from hvimodel.solvers.first_order.structure import Structure
from hvimodel.solvers.first_order.system import Point
from hvimodel.solvers.first_order.work import Work, epoch_seconds, expected_seconds
from hvimodel.solvers.monitor import Monitor
from hvimodel.solvers.outcome import Outcome

__all__ = ["METHODS", "describe", "epoch_seconds", "expected_seconds", "refusal", "solve"]


class Successor(Protocol):
    """Another method, which may take a run over."""

    outcome: Outcome | None

    def __call__(self, best: Callable[[], Floats], residual: float, effort: float) -> bool:
        """Whether it has an `outcome`, given the best point, its residual, and the seconds of effort so far."""


@np.errstate(all="ignore")
def solve(
    problem: Problem,
    start: Floats,
    monitor: Monitor,
    *,
    method: str,
    accuracy: float = 1e-13,
    max_epochs: float | None = None,
    takeover: Callable[[Problem, Sparse], Successor] | None = None,
) -> Outcome:
    """Iterate until the natural residual, relative to the size of the operator's terms, is at most `accuracy`.

    It also stops when progress does, after `max_epochs` passes over the data, or when the monitor says so.
    `takeover` gets the problem that is iterated on, whose values of F are the given one's times the matrix.
    """
    if not problem.size:
        return Outcome(np.zeros(0), True, np.zeros(0))
    settings, epigraphs = monitor.settings, Epigraphs(problem)
    given, problem, start = problem.project(start), epigraphs.problem, epigraphs.inward(start)
    reduction = reduction_for(problem, start, method, settings)
    system, z = reduction.system, reduction.inward(start)
    first = Point(z, system.evaluate(z))
    if not np.isfinite(first.value).all():
        return Outcome(given, False, np.full(len(given), np.inf))

    structure = Structure.of(system, z)
    work = Work(monitor, choose(system, structure)[0] if method == "auto" else method, system.stored, max_epochs)
    work.add(system.stored)

    def best() -> Floats:
        return reduction.outward(driver.best.z)

    random = np.random.default_rng([settings.seed % 2**64, monitor.iterations])
    driver = Driver(system, structure, first, iteration_for(method, work, random, system, structure), work)
    work.point = lambda: (
        epigraphs.outward(Outcome(reduction.outward(driver.current.z), False, np.zeros(problem.size))).point
    )
    successor = takeover(problem, epigraphs.basis) if takeover else None
    driver.run(accuracy, lambda: successor is not None and successor(best, driver.residual, work.effort))
    if successor and successor.outcome:
        return epigraphs.outward(successor.outcome)
    converged, *errors = driver.assess(accuracy)
    return epigraphs.outward(Outcome(best(), converged, reduction.outward_error(driver.best.z, *errors)))
