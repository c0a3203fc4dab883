"""Which methods run on a problem, and in what order."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from hvimodel.arrays import Floats
from hvimodel.problem.inequality import Problem
from hvimodel.solvers import first_order
from hvimodel.solvers.first_order.epigraphs import Epigraphs
from hvimodel.solvers.monitor import Monitor
from hvimodel.solvers.newton.cost import TYPICAL_STEPS, step_seconds
from hvimodel.solvers.outcome import Outcome
from hvimodel.solvers.settings import Settings
from hvimodel.solvers.working_set import Takeover

_NEGLIGIBLE = 0.1  # seconds; below this a first-order start could save nothing that matters
_SPARSE_EPOCHS = 2000
_UNAFFORDABLE = 120.0  # seconds for one Newton step


def attempts(problem: Problem, start: Floats, monitor: Monitor, noise: Floats, is_warm: bool) -> Iterator[Outcome]:
    """Ever more stubborn attempts. The caller stops at the first that converges, and may diagnose in between."""
    settings = monitor.settings
    accuracy = float(np.clip(1e-5 * settings.tol, 1e-14, 1e-7))
    if not problem.size:
        yield Outcome(start, True, start, is_factored=True)
        return

    def iterate(point: Floats, target: float, epochs: float | None = None) -> Outcome:
        return _by_first_order(problem, point, monitor, noise, target, epochs)

    if not settings.polish:
        yield iterate(start, accuracy)
        return
    from hvimodel.solvers.newton.finish import finish

    seconds, point = step_seconds(problem, start), start
    if seconds > _UNAFFORDABLE:
        yield iterate(start, accuracy)
        return
    if settings.method != "auto":
        for target in (1e-5, 1e-8, accuracy):
            outcome = iterate(point, target)
            point, finished = outcome.point, finish(problem, outcome.point, monitor, noise)
            if finished.converged or monitor.stop_reason:
                yield finished
            if not outcome.converged:
                break
    elif _is_worth_iterating(Epigraphs(problem).problem, seconds):
        budget = _epoch_budget(problem, seconds)
        outcome = iterate(start, accuracy, budget)
        if not outcome.converged and not monitor.stop_reason and monitor.history[-1].residual < 1e-7:
            outcome = iterate(outcome.point, accuracy, budget)
        if (outcome.converged and np.all(np.isfinite(outcome.error))) or monitor.stop_reason:
            yield outcome
        if monitor.history[-1].residual < 1e-5:
            finished = finish(problem, outcome.point, monitor, noise, pivots=2)
            if finished.converged:
                yield finished
    elif is_warm:
        finished = finish(problem, start, monitor, noise, pivots=3)
        if finished.converged:
            yield finished
    for outcome in by_interior_point(problem, start, monitor, noise):
        # The central path begins afresh, so one that is cut short has lost what a warm start knew.
        is_cut = is_warm and monitor.stop_reason and not outcome.converged
        yield replace(outcome, point=start) if is_cut else outcome


def solve_plainly(problem: Problem, start: Floats, monitor: Monitor, central: bool = False) -> Outcome:
    """For a side problem, whose answer nobody judges. A `central` solution is inside the set of solutions."""
    noise = np.zeros((1, problem.size))
    if central:
        return next(by_interior_point(problem, start, monitor, noise))
    return next(attempts(problem, start, monitor, noise, is_warm=False))


def _by_first_order(
    problem: Problem, start: Floats, monitor: Monitor, noise: Floats, accuracy: float, epochs: float | None
) -> Outcome:
    def takeover(changed: Problem, basis: sp.csr_array) -> Takeover:
        return Takeover(changed, monitor, noise @ basis, accuracy)

    method = monitor.settings.method
    successor = takeover if method == "auto" and monitor.settings.polish else None
    return first_order.solve(
        problem, start, monitor, method=method, accuracy=accuracy, max_epochs=epochs, takeover=successor
    )


def by_interior_point(problem: Problem, start: Floats, monitor: Monitor, noise: Floats) -> Iterator[Outcome]:
    from hvimodel.solvers.newton import driver

    outcome = driver.solve(problem, start, monitor, noise)
    yield outcome
    yield driver.solve(problem, outcome.point, monitor, noise, trust_start=True)
    yield driver.solve(problem, start, monitor, noise, margin=1e3)
    yield driver.solve(problem, start, monitor, noise, margin=1e-2)
    if problem.operator.tapes:  # near a pole or a plateau, the start's Jacobian tells nothing of the solution's size
        edge = np.where(np.isfinite(problem.lower), problem.lower, 0.0)
        for factor in (1e-7, 1e4):
            yield driver.solve(
                problem, problem.project(edge + factor * (start - edge)), monitor, noise, trust_start=True
            )


def describe(problem: Problem, start: Floats, settings: Settings) -> str:
    """What `attempts` will do, in a sentence."""
    iteration = "the first-order method above" if settings.method == "auto" else settings.method
    if not settings.polish:
        return f"{iteration} alone, restarted until rounding"
    seconds = step_seconds(problem, start)
    if seconds > _UNAFFORDABLE:
        return f"{iteration} alone, as a Newton step would take about {seconds:.0f} s"
    if settings.method != "auto":
        return f"{iteration} until the active set settles, then Newton steps on it"
    if _is_worth_iterating(Epigraphs(problem).problem, seconds):
        return f"{iteration} for up to {_epoch_budget(problem, seconds):.0f} epochs, then Newton's method if need be"
    return "Newton's method (interior point, then active set), as factorizing costs less than iterating would"


def _is_worth_iterating(problem: Problem, step_seconds: float) -> bool:
    """Sparse constraints seldom yield in a few hundred epochs, as fits and dense games do."""
    is_sparse = problem.is_multiplier.any() and all(sp.issparse(block.core) for block in problem.operator.linear.blocks)
    if is_sparse and _epoch_budget(problem, step_seconds) < _SPARSE_EPOCHS:
        return False
    return TYPICAL_STEPS * step_seconds > _NEGLIGIBLE


def _epoch_budget(problem: Problem, step_seconds: float) -> float:
    """Half of what Newton's method would cost, so that trying never costs much."""
    epoch_seconds = 5e-10 * problem.operator.stored + 2e-8 * problem.size + 5e-5
    return TYPICAL_STEPS * step_seconds / epoch_seconds / 2
