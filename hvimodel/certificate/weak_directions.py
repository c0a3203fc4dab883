"""The error that a first-order method cannot see.

Along a direction of curvature 1e-10, a point can be far off while its residual is at rounding level, so the iterates
never move there and say nothing of it. Such directions are looked for in the data, and each is then measured alone.
"""

import heapq

import numpy as np

from hvimodel.arrays import Floats, Ints, Mask
from hvimodel.linalg.row_space import singular_directions, singular_seconds
from hvimodel.problem.inequality import Problem
from hvimodel.problem.jacobian import spanning_sample
from hvimodel.problem.linear import LinearMap, diagonal, selector
from hvimodel.problem.operator import Jacobian
from hvimodel.solvers.monitor import Monitor

_WEAK = 1e-2  # a singular value, among columns of length one
_WEAK_BESIDE_CONES = 1e-4  # which are not searched, and whose rims may take the square root of an error
_MANY = 10  # times the other coordinates: so many with a curvature of their own are eliminated
_UNDONE = 0.1
_MOST_DIRECTIONS = 16
_SAFETY = 3.0
_EPSILON = 1e-16
_HELD = 1e-9  # a push against a bound, relative to the point
_LEAST_STEPS = 30  # of the search, below which singular values are as cheap
_PATIENCE = 2.0  # seconds, by the cost model, that singular values may take


@np.errstate(all="ignore")
def unseen_error(problem: Problem, point: Floats, null: float, epochs: float, monitor: Monitor) -> Floats:
    """For each unknown. Singular values up to `null` count as zero, and `epochs` is what finding the point took."""
    jacobian, value = problem.operator.jacobian(point), problem.operator(point)
    units, is_firm = _units(jacobian)
    free = _free(problem, point, value, units)
    if np.all((is_firm | problem.is_multiplier)[free]):
        return np.zeros(problem.size)
    basis = selector(free, problem.size, units[free]).T.tocsr()
    face, pushes = jacobian.between(basis), value @ basis
    is_row = is_firm[free]
    if is_row.sum() > _MANY * (~is_row).sum() and (reduced := _without_rows(face, is_row)):
        face, lift, pull = reduced
    else:
        lift = pull = LinearMap(diagonal(np.ones(len(free))))
    roots = [_root(matrix, np.abs(curvatures)) for matrix, curvatures in face.grams]
    # A monotone Jacobian kills just what each part kills, and a root resolves twice the digits that its square does.
    parts = LinearMap.stack([*roots, face.linear] if face.linear.stored or not roots else roots)
    directions = _weak_directions(parts, null, max(epochs, 300.0), monitor).T
    if monitor.stop_reason:
        return np.full(problem.size, np.inf)
    if not directions.size:
        return np.zeros(problem.size)
    if len(problem.cones) and np.linalg.norm(parts @ directions, axis=0).min() < _WEAK_BESIDE_CONES:
        return np.full(problem.size, np.inf)
    images = face.linear @ directions
    slopes = np.linalg.norm(images, axis=0)
    curvatures = sum((np.abs(own) @ (matrix @ directions) ** 2 for matrix, own in face.grams), np.zeros(len(slopes)))
    sizes = problem.operator.addend_sizes(point) @ basis

    def distance(along: Floats, strengths: Floats) -> Floats:
        felt = pull @ along
        rounding = _EPSILON * np.sqrt(sizes**2 @ felt**2)  # it may cancel the push
        return np.nan_to_num((_SAFETY * np.abs(pushes @ felt) + rounding) / strengths)

    # A slope no larger than the roots' can be undone by a small move along strong directions, which leaves curvature.
    by_curvature = np.where(curvatures >= (_UNDONE * slopes) ** 2, distance(directions, curvatures), 0.0)
    distances = np.maximum(by_curvature, np.where(curvatures >= slopes, 0.0, distance(images / slopes, slopes)))
    return basis @ (np.abs(lift @ directions) @ distances) * ~problem.is_multiplier


def _without_rows(face: Jacobian, is_row: Mask) -> tuple[Jacobian, LinearMap, LinearMap] | None:
    """The Schur complement of coordinates that each have a curvature to themselves, and only a skew coupling.

    With it come the maps that extend a move of the others, and a direction in which their force is measured, to all.
    """
    probe = np.random.default_rng(0).standard_normal(len(is_row)) * is_row
    own = Jacobian(face.linear, tuple(gram for gram in face.grams if gram[0].has_single_entries))
    own_curvatures = (
        Jacobian(LinearMap.zero(*own.linear.shape), own.grams) @ np.ones(len(probe)) + own.linear.sparse.diagonal()
    )
    image = own @ probe
    misfit = np.where(is_row, image - own_curvatures * probe, image + face.linear.T @ probe)
    is_shared = any(is_row[matrix.columns_read].any() for matrix, _ in face.grams if not matrix.has_single_entries)
    if is_shared or not (own_curvatures[is_row].min() > 0 and np.abs(misfit).max() <= 1e-12 * np.abs(image).max()):
        return None
    others, inverse = (
        selector(np.flatnonzero(~is_row), len(is_row)).T.tocsr(),
        is_row / np.where(is_row, own_curvatures, 1.0),
    )
    rest, coupling = face.between(others), face.linear.after(others).then(diagonal(1.0 * is_row))
    grams = tuple(gram for gram in (*rest.grams, (coupling, inverse)) if gram[0].stored)
    replies = coupling.then(diagonal(inverse))
    return Jacobian(rest.linear.tidied(), grams), LinearMap(others) + replies * -1.0, LinearMap(others) + replies


def _root(matrix: LinearMap, weights: Floats) -> LinearMap:
    index, weights = spanning_sample(matrix, weights)
    return matrix.rows(index, np.sqrt(weights)).tidied()


def _units(jacobian: Jacobian) -> tuple[Floats, Mask]:
    """Those in which the Jacobian's columns have about length one, and which unknowns have curvature of their own."""
    linear = jacobian.linear
    total, own = np.zeros((2, linear.shape[0]))
    for matrix, curvatures in jacobian.grams:
        squares = matrix.T.squares_times(np.abs(curvatures))
        total, own = total + squares, own + squares * matrix.has_single_entries
    units = np.ones(len(total))
    for _ in range(4 if linear.stored else 1):
        sizes = units**2 * total + units * np.sqrt(linear.T.squares_times(units**2))
        units = units / np.sqrt(np.where((sizes > 0) & (sizes < np.inf), sizes, 1.0))
    return units, own > _WEAK**2 * total


def _free(problem: Problem, point: Floats, value: Floats, units: Floats) -> Ints:
    target, margin = point - units**2 * value, _HELD * units * np.abs(point / units).max()
    is_free = (target >= problem.lower - margin) & (target <= problem.upper + margin)
    is_free[problem.cones.index] = False
    return np.flatnonzero(is_free)


def _weak_directions(matrix: LinearMap, null: float, epochs: float, monitor: Monitor) -> Floats:
    """Unit rows that the matrix nearly kills, but not quite."""
    if not matrix.stored:
        return np.zeros((0, matrix.shape[1]))
    seconds = singular_seconds(matrix)
    steps = min(seconds / (1e-9 * matrix.stored + 3e-5), epochs) if matrix.is_explicit else epochs
    if steps > _LEAST_STEPS or not matrix.is_explicit:
        found, is_complete = _searched(matrix, null, int(steps), monitor)
        if is_complete or seconds > _PATIENCE or not matrix.is_explicit or monitor.stop_reason:
            return found
    sizes, directions = singular_directions(matrix)
    return directions[(sizes > null * max(1.0, sizes[0])) & (sizes < _WEAK)][-_MOST_DIRECTIONS:]


def _searched(matrix: LinearMap, null: float, steps: int, monitor: Monitor) -> tuple[Floats, bool]:
    """Conjugate gradients remove a random vector's image. The weak part goes last, along a direction of its own."""
    image = matrix @ np.random.default_rng(0).standard_normal(matrix.shape[1])
    goal = max(null, 1e-13 * float(np.linalg.norm(image)))
    weakest: list[tuple[float, int, Floats]] = []
    direction, energy = np.zeros(matrix.shape[1]), np.inf
    for step in range(steps):
        if np.linalg.norm(image) <= goal or monitor.stop_reason:
            break
        gradient = matrix.T @ image
        before, energy = energy, float(gradient @ gradient)
        direction = gradient + energy / before * direction
        change, length = matrix @ direction, np.linalg.norm(direction)
        size = float(np.linalg.norm(change) / length)
        if not size > null:
            break
        if size < _WEAK:
            weakest = heapq.nsmallest(_MOST_DIRECTIONS, [*weakest, (size, step, direction / length)])
        image -= energy / (change @ change) * change
    found = np.array([direction for _, _, direction in weakest]).reshape(-1, matrix.shape[1])
    return found, bool(np.linalg.norm(image) <= goal)
