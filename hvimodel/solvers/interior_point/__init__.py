"""Our own interior-point method, for what no library solves: monotone levels with no potential, and smooth terms."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from hvimodel.arrays import Floats
from hvimodel.problem.inequality import Problem
from hvimodel.solvers.interior_point.path import CentralPath
from hvimodel.solvers.monitor import Monitor
from hvimodel.solvers.outcome import Outcome

_FIRST_OFFER = 1e-8
_LARGE = 20_000
_DIVERGED = 1e11
_PATIENCE = 20  # steps without real progress
_TRIAL_PATIENCE, _FEASIBLE = 3, 1e-6
_MOST_STEPS = 300
_FEW_CONES = 8  # that a polish may find undecided
_LAST_GAP, _LAST_CONIC_GAP = 1e-20, 1e-18
_STRETCH = 100.0  # the fall in the gap over which the path's moves are taken for its error


def refusal(problem: Problem) -> str | None:
    return None if problem.operator.is_explicit else "it needs the entries of a matrix that can only be applied"


def solve(
    problem: Problem, start: Floats, monitor: Monitor, margin: float = 1.0, is_trial: bool = False
) -> Iterator[Outcome]:
    """Follows the central path of a scaled problem, and offers a point whenever the path has come much closer.

    A trial gives up early, with the last point: where there is no solution, its multipliers show what is missing.
    """
    return _followed(CentralPath(problem, start, margin), monitor, is_trial)


def resume(problem: Problem, found: Outcome, monitor: Monitor) -> Iterator[Outcome]:
    """Goes on from a library's answer to an affine problem with cones. Those may need a gap far below rounding."""
    path = CentralPath(problem, found.point, 1.0)
    path.resume(found.point)
    if path.undecided_cones <= _FEW_CONES:
        yield replace(found, is_final=False)
    yield from _followed(path, monitor, first_offer=path.gap / _STRETCH)


def _followed(
    path: CentralPath, monitor: Monitor, is_trial: bool = False, first_offer: float = _FIRST_OFFER
) -> Iterator[Outcome]:
    problem = path.problem
    best, least, next_offer, idle, failures = path.point, np.inf, first_offer, 0, 0
    if problem.size > _LARGE:  # a wrong guess of the face is likelier, and costs more
        next_offer /= 1e4
    last_gap, trail = _LAST_CONIC_GAP if len(problem.cones) else _LAST_GAP, []
    for _ in range(_MOST_STEPS):
        size = max(1.0, float(np.abs(path.point).max(initial=0.0)))
        distance = max(path.gap, path.infeasibility) / min(size, 1e3)
        if monitor.stop_reason or not size < _DIVERGED or not np.isfinite(distance):
            break
        idle = 0 if distance < 0.8 * least else idle + 1
        if distance < least:
            best, least = path.point, distance
        if len(problem.cones) and problem.operator.is_affine and not is_trial:
            trail.append((path.gap, path.point, path.residual))
            while len(trail) > 1 and trail[1][0] >= _STRETCH * path.gap:
                del trail[0]
        if distance <= next_offer and path.undecided_cones <= _FEW_CONES:
            yield Outcome(path.point, True, active=path.tight_bounds(), is_final=False)
            next_offer = distance / 100
        is_in_doubt = is_trial and path.infeasibility > _FEASIBLE
        patience = (_TRIAL_PATIENCE if is_in_doubt else _PATIENCE) * (1 if problem.operator.is_affine else 2)
        if idle > patience or failures > 3 or (0 < path.gap < last_gap and idle > 2) or distance < _LAST_GAP:
            break
        failures += not path.step()
        monitor.record("newton", 1, 2.0, distance, lambda: path.point)
    if trail and trail[0][0] >= _STRETCH * path.gap and max(path.gap, path.infeasibility) < _FIRST_OFFER:
        yield Outcome(path.point, True, _error(path, trail))
        if path.undecided_cones > _FEW_CONES:
            return
    yield Outcome(path.point, False) if is_trial else Outcome(best, least < 1e-3)


def _error(path: CentralPath, trail: list[tuple[float, Floats, Floats]]) -> Floats:
    """Without strict complementarity, no face may be regular enough to polish on, and the path's end is the answer.

    Its last moves show what the gap and rounding do. A residual that outlasts them moves nothing that shows, but it
    changes the cost, and the cones' curvature turns that into a distance by a square root.
    """
    problem, sizes, (_, points, residuals) = path.problem, np.abs(path.point), zip(*trail, strict=True)
    length, price = sizes[~problem.is_multiplier].max(initial=1.0), sizes[problem.cones.index].max()
    cost = path.gap + np.max(np.abs(residuals).min(axis=0) * np.where(problem.is_multiplier, price, length))
    return np.abs(points - path.point).max(axis=0) + np.sqrt(cost * length / price)
