"""Which methods run on a problem, and in what order."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from types import ModuleType

import numpy as np
import scipy.sparse as sp

from hvimodel.arrays import Floats
from hvimodel.errors import OptionError
from hvimodel.presolve.scaling import equilibrate
from hvimodel.problem.inequality import Problem
from hvimodel.solvers import first_order, interior_point
from hvimodel.solvers.cost import solve_seconds
from hvimodel.solvers.libraries import clarabel, highs, piqp
from hvimodel.solvers.libraries.program import expanded_entries
from hvimodel.solvers.monitor import Monitor
from hvimodel.solvers.outcome import Outcome
from hvimodel.solvers.polish import polish
from hvimodel.solvers.settings import Settings
from hvimodel.solvers.working_set import Takeover

# Each has `refusal(problem)`, and `solve(scaled problem, start, monitor)`, which yields outcomes.
FACTORIZING: dict[str, ModuleType] = {"highs": highs, "piqp": piqp, "clarabel": clarabel, "newton": interior_point}
METHODS = (*first_order.METHODS, *FACTORIZING)
ITERATING = "first-order"  # whichever of those methods suits the problem

_NEGLIGIBLE = 0.1  # seconds; below this, a first-order method could save nothing that matters
_UNAFFORDABLE = 2000.0  # seconds
_UNINTERRUPTED = 10.0  # seconds that PIQP may be expected to take, as nothing can stop it
_SMALL = 20_000  # stored numbers, below which nothing is worth estimating
_DENSE = 40_000  # entries of dense matrices, beyond which our block elimination beats the libraries' sparse ones
_FEW_ROWS = 50
_ROUNDS = 3
_PROXIMAL_STEPS = 3


def proposals(problem: Problem, start: Floats, monitor: Monitor, is_warm: bool = False) -> Iterator[Outcome]:
    """One method's outcomes after another's, until the caller is content."""
    if not problem.size:
        yield Outcome(start, True, is_polished=True)
        return
    seconds = _factorizing_seconds(problem, start, monitor.settings)
    for method in _plan(problem, monitor.settings, seconds, monitor.seconds_left):
        if method in FACTORIZING:
            if is_warm and (found := _polished(problem, Outcome(start, True), monitor)).is_polished:
                yield found
            is_warm = is_exhausted = False
            for found in _factorized(method, problem, start, monitor):
                yield found
                is_exhausted |= found.error is not None
            if is_exhausted and problem.size > _SMALL:  # no other method would get further
                return
        else:
            yield from _iterated(method, problem, start, monitor, seconds)
        if monitor.stop_reason:
            return


def solve_plainly(problem: Problem, start: Floats, monitor: Monitor, central: bool = False) -> Outcome:
    """For a side problem, whose answer nobody judges. A `central` solution is inside the set of solutions."""
    found = Outcome(start, False)
    is_central = central and problem.size > 0 and not interior_point.refusal(problem)
    for found in _factorized("newton", problem, start, monitor) if is_central else proposals(problem, start, monitor):
        if found.is_polished or not found.converged or found.error is not None:
            break
    return found if found.is_polished or found.error is not None else replace(found, converged=False)


def _plan(problem: Problem, settings: Settings, seconds: float, seconds_left: float = np.inf) -> Iterator[str]:
    """The methods that fit, the likely fastest first. Raises `OptionError` if none that was asked for does."""
    if settings.method != "auto":
        asked = settings.method.split("+")
        reasons = {name: _refusal(name, problem, settings) for name in asked}
        if all(reasons.values()):
            raise OptionError(f"the method {asked[0]} does not fit this model: {reasons[asked[0]]}", hint="use auto")
        yield from (name for name in asked if not reasons[name])
        if asked[-1] not in FACTORIZING and seconds <= _UNAFFORDABLE:
            yield "newton"
        return
    if seconds > _UNAFFORDABLE:
        yield ITERATING
        return
    operator = problem.operator
    maps = (operator.linear, *(ridge.matrix for ridge in operator.ridges))
    dense = sum(block.stored for matrix in maps for block in matrix.blocks if not sp.issparse(block.core))
    is_shared = dense <= _DENSE and expanded_entries(operator.linear) > _DENSE + 10 * operator.stored
    if is_shared and seconds <= _NEGLIGIBLE and not operator.sums:
        yield "newton"  # even to ask a library would multiply out a market's total, say, which all share
        yield from () if clarabel.refusal(problem) else ("clarabel",)
        return
    is_for_libraries = dense <= _DENSE and not clarabel.refusal(problem)
    # The estimate of a factorization is high for the libraries' orderings, and an iteration's may be far too low.
    odds = 0.02 if is_for_libraries and problem.is_multiplier.any() else 4.0
    if is_first := seconds > _NEGLIGIBLE and first_order.expected_seconds(problem, settings) < odds * seconds:
        yield ITERATING
    if not is_for_libraries:
        yield from ("newton", ITERATING) if operator.sums and not is_first else ("newton",)
        return
    if is_shared:
        yield from ("newton", "clarabel")
        return
    if not operator.is_affine:
        # Newton's method needs no cone for each row of a sum, and thousands of power or exponential cones stall.
        heights = sum(len(ridge.shift) for ridge in operator.ridges if ridge.function != "square")
        is_conic = problem.is_multiplier.any() and (heights <= _FEW_ROWS or bool(operator.tapes or len(problem.cones)))
        is_conic &= heights <= 2 * problem.size + 100
        yield from ("clarabel", "newton") if is_conic else ("newton", "clarabel")
        return
    if not len(problem.cones):
        if not operator.ridges and not operator.linear.sparse.diagonal().any():
            yield "highs"
        if seconds < min(_UNINTERRUPTED, seconds_left):
            yield "piqp"
    yield from ("clarabel", "newton")


def describe(problem: Problem, start: Floats, settings: Settings) -> str:
    """What `proposals` will do, in a sentence."""
    methods = _plan(problem, settings, _factorizing_seconds(problem, start, settings))
    names = ["the first-order method above" if name == ITERATING else name for name in methods]
    if not set(names) & set(FACTORIZING):
        return f"{names[0]} alone, restarted until rounding"
    return f"{names[0]}, then a polish" + f"; if that is not certified, {', '.join(names[1:])}" * (len(names) > 1)


def _refusal(method: str, problem: Problem, settings: Settings) -> str | None:
    if method in FACTORIZING:
        return FACTORIZING[method].refusal(problem)
    return first_order.refusal(problem, method, settings)


def _factorizing_seconds(problem: Problem, start: Floats, settings: Settings) -> float:
    """Infinite where nothing may be factorized."""
    if not (settings.polish and problem.operator.is_explicit):
        return np.inf
    return solve_seconds(problem, start) if problem.operator.stored > _SMALL else 0.0


def _factorized(method: str, problem: Problem, start: Floats, monitor: Monitor) -> Iterator[Outcome]:
    """A method is only so exact beside its origin. So each further round takes the last point for that."""
    is_affine = problem.operator.is_affine
    point = np.zeros(problem.size) if is_affine else start  # an earlier level's solution may lie anywhere
    for _ in range(_ROUNDS):
        scaling = equilibrate(problem, point)
        found = Outcome(point, False)
        run = FACTORIZING[method].solve(scaling.apply(problem), scaling.inward(point), monitor)
        while (raw := _next_in_view(run, scaling.outward, monitor)) is not None:
            found = replace(raw, point=problem.project(scaling.outward(raw.point)))
            found = replace(found, point=np.where(scaling.is_idle, problem.project(start), found.point))
            if raw.error is not None:
                found = replace(found, error=scaling.units * raw.error)
            elif found.converged and not monitor.stop_reason:
                polished = polish(problem, found, scaling.steps, monitor, _PROXIMAL_STEPS, method)
                found = polished if polished.converged else found
            if found.is_polished or raw.is_final:
                yield found
        is_lost = method != "newton" and not found.converged  # a library's last point is then no point at all
        if monitor.stop_reason or is_lost or (is_affine and not scaling.is_far(problem, found.point)):
            return
        point = found.point * ~problem.is_multiplier if is_affine else found.point


def _next_in_view(run: Iterator[Outcome], outward: Callable[[Floats], Floats], monitor: Monitor) -> Outcome | None:
    with monitor.viewing(outward):
        return next(run, None)


def _iterated(method: str, problem: Problem, start: Floats, monitor: Monitor, seconds: float) -> Iterator[Outcome]:
    settings = monitor.settings
    accuracy, name = float(np.clip(1e-5 * settings.tol, 1e-14, 1e-7)), "auto" if method == ITERATING else method
    if seconds > _UNAFFORDABLE:
        yield first_order.solve(problem, start, monitor, method=name, accuracy=accuracy)
    elif method == ITERATING:
        yield from _raced(problem, start, monitor, accuracy, seconds)
    elif first_order.expected_seconds(problem, settings) < seconds / 2:  # a polish would save nothing
        yield (found := first_order.solve(problem, start, monitor, method=name, accuracy=accuracy))
        yield _polished(problem, found, monitor)
    else:
        for target in (1e-5, 1e-8, accuracy):
            found = first_order.solve(problem, start, monitor, method=name, accuracy=target)
            start, polished = found.point, _polished(problem, found, monitor)
            if polished.is_polished or monitor.stop_reason:
                yield polished
            if not found.converged:
                return


def _raced(problem: Problem, start: Floats, monitor: Monitor, accuracy: float, seconds: float) -> Iterator[Outcome]:
    """For half the `seconds` of a factorizing method, so that trying never costs much; twice that if it is close."""
    expected = first_order.expected_seconds(problem, monitor.settings)
    budget = max(seconds / 2, 3 * expected * (expected < seconds)) / first_order.epoch_seconds(problem)
    for _ in range(2):
        found = first_order.solve(
            problem,
            start,
            monitor,
            method="auto",
            accuracy=accuracy,
            max_epochs=budget,
            takeover=lambda changed, _: Takeover(changed, monitor, accuracy),
        )
        start, residual = found.point, monitor.history[-1].residual if monitor.history else np.inf
        if found.converged or monitor.stop_reason or residual > 1e-7:
            break
    if found.converged or monitor.stop_reason:
        yield found
    if residual < 1e-5 and (polished := _polished(problem, found, monitor)).is_polished:
        yield polished


def _polished(problem: Problem, found: Outcome, monitor: Monitor) -> Outcome:
    return polish(problem, found, equilibrate(problem, found.point).steps, monitor)
