"""Points at which to test what cannot be proved. They hold the free unknowns only, and are the same on every run."""

from collections.abc import Iterator
from itertools import islice

import numpy as np

from hvimodel.analysis.focus import focused_points
from hvimodel.arrays import Floats
from hvimodel.compiler.level import CompiledLevel
from hvimodel.problem.linear import LinearMap, diagonal
from hvimodel.problem.operator import Operator
from hvimodel.problem.posing import Posed, pose
from hvimodel.solvers.monitor import Monitor
from hvimodel.solvers.strategy import solve_plainly

_REACHES = (1.0, 0.1, 10.0, 3.0, 0.01, 100.0, 0.3, 1e-3, 1e4)  # times the start's size


def _bounds(level: CompiledLevel, posed: Posed) -> tuple[Floats, Floats]:
    """Where rows and bounds contradict each other, the bounds alone: beyond them a function may bend another way."""
    region, (lower, upper) = level.region, level.region.implied_bounds()
    is_crossed = lower > upper
    return np.where(is_crossed, region.lower, lower)[posed.free], np.where(is_crossed, region.upper, upper)[posed.free]


def box_samples(level: CompiledLevel, posed: Posed, start: Floats, count: int) -> Iterator[Floats]:
    """Strictly within the bounds, near and far from `start`, a point of the region's unknowns."""
    random, middle = np.random.default_rng(0), start[posed.free]
    lower, upper = _bounds(level, posed)
    for k in range(count):
        reach = _REACHES[k % len(_REACHES)] * np.maximum(1.0, np.abs(middle))
        centre = np.clip(middle, lower, upper)
        low, high = np.maximum(lower, centre - reach), np.minimum(upper, centre + reach)
        if k % 4 == 3:  # finite bounds are visited however far away they are
            low, high = np.where(lower > -1e15, lower, low), np.where(upper < 1e15, upper, high)
        point = low + (high - low) * np.clip(random.beta(0.5, 0.5, len(middle)), 1e-4, 1 - 1e-4)
        for _ in range(20):
            if _is_defined(level, posed, point):
                yield point
                break
            point = (point + middle) / 2


def focused_samples(
    level: CompiledLevel, posed: Posed, start: Floats, operator: Operator, plain: int
) -> Iterator[Floats]:
    """Strictly within the bounds, where the nonlinear terms of `operator` bend."""
    lower, upper = _bounds(level, posed)
    margin = 1e-4 * np.minimum(1.0, upper - lower)
    for point in focused_points(operator, start[posed.free], lower + margin, upper - margin, plain):
        if _is_defined(level, posed, point):
            yield point


def feasible_samples(level: CompiledLevel, posed: Posed, start: Floats, monitor: Monitor) -> Iterator[Floats]:
    """Box and focused samples or, under constraints, mixtures of their projections onto the feasible set."""
    size = len(posed.free)
    count = 45 if size <= 20 else 18 if size <= 200 else 4
    focused = islice(focused_samples(level, posed, start, posed.own, count // 18), count // 2)
    if posed.problem.size == size:
        yield from box_samples(level, posed, start, count)
        yield from focused
        return
    targets, random = box_samples(level, posed, start, min(count, len(_REACHES))), np.random.default_rng(0)
    corners = [corner for target in targets for corner in _projection(posed, target, np.ones(size), monitor)]
    if not corners:
        return
    for k in range(count):
        # Mostly one corner and a little of the others, so that far corners do not crowd out the near ones.
        weights = random.dirichlet(np.ones(len(corners))) / (1 + np.abs(np.array(corners) - corners[0]).max(axis=1))
        weights *= (1.0, 1e-3, 0.1)[k // len(corners) % 3]
        weights[k % len(corners)] += 1 - weights.sum()
        yield weights @ np.array(corners)
    is_read = sum((abs(tape.inputs).sum(axis=0) for tape in posed.own.tapes), np.zeros(size)) > 0
    for target in focused:
        # The unknowns that no nonlinear term reads give way first.
        for corner in _projection(posed, target, np.where(is_read, 1.0, 1e-4), monitor):
            yield from _just_inside(level, posed, corner, np.mean(corners, axis=0))


def _projection(posed: Posed, target: Floats, weights: Floats, monitor: Monitor) -> Iterator[Floats]:
    """The nearest feasible point, if it is found."""
    unknowns, pull = posed.unknowns(target), np.ones(posed.region.size)
    pull[posed.free] = weights
    nearest = pose(Operator(-pull * unknowns, LinearMap(diagonal(pull))), posed.region)
    outcome = solve_plainly(nearest.problem, nearest.point(unknowns), monitor.aside())
    if outcome.converged:
        yield outcome.point[: len(target)]


def _just_inside(level: CompiledLevel, posed: Posed, point: Floats, inside: Floats) -> Iterator[Floats]:
    """A projection may be outside by rounding, where a cost has no need to be convex."""
    size, problem = len(point), posed.problem
    for share in (1e-9, 1e-6, 1e-3):
        moved = point + share * (inside - point)
        slacks = problem.operator(np.pad(moved, (0, problem.size - size)))[size:]
        if np.all(slacks[problem.lower[size:] == 0] >= 0) and _is_defined(level, posed, moved):
            yield moved
            return


def _is_defined(level: CompiledLevel, posed: Posed, point: Floats) -> bool:
    return level.unguarded is None or bool(np.all(level.unguarded(posed.unknowns(point)) > 0))
