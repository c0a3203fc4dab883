"""Diagonal preconditioning: a step size for every coordinate."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from hvimodel.arrays import Floats, Mask
from hvimodel.problem.linear import LinearMap
from hvimodel.problem.operator import Jacobian
from hvimodel.solvers.first_order.structure import Structure, is_diagonal, noise, split
from hvimodel.solvers.first_order.system import Point, System

LARGE = 500_000  # stored numbers, past which a pass over the data costs more than Python's overhead
_PROBES = 24
_SPREAD = 1e-6  # the least ratio of two steps in one simplex


@dataclass(frozen=True, eq=False)
class Metric:
    """Scaled by `1 / sqrt(own)`, the Jacobian within the sides has norm about 1, and likewise across them by `cross`.

    `weight` lengthens the dual side's steps and shortens the primal side's.
    """

    own: Floats
    cross: Floats
    is_dual: Mask
    jacobian: Jacobian  # what it was made from
    weight: float = 1.0

    @cached_property
    def coupling(self) -> Floats:
        return self.cross * np.where(self.is_dual, 1 / self.weight, self.weight)

    @cached_property
    def steps(self) -> Floats:
        return 1 / (self.own + self.coupling)

    def by_side(self, squares: Floats) -> Floats:
        """The roots of the primal and the dual sum."""
        return np.sqrt([squares.sum(where=~self.is_dual), squares.sum(where=self.is_dual)])

    def balanced(self, sizes: Floats, z: Floats) -> "Metric":
        """With the weight at which operator values of these sizes are equally large on both sides."""
        coupled = self.cross > 0
        primal, dual = self.by_side(np.where(coupled, sizes**2 / np.where(coupled, self.cross, 1.0), 0.0))
        lengths = self.by_side(self.cross * np.maximum(np.abs(z), 1.0) ** 2)
        primal, dual = primal or lengths[1], dual or lengths[0]
        return replace(self, weight=float(primal / dual) if 0 < primal < np.inf and 0 < dual < np.inf else 1.0)

    def is_like(self, other: "Metric") -> bool:
        ratio = self.steps / other.steps
        return bool(ratio.max() < 2 and ratio.min() > 0.5)


def metric_at(system: System, structure: Structure, at: Point, with_norms: bool = True) -> tuple[Metric, float]:
    """The metric, and how many numbers were read to find it."""
    scaler = _Scaler(system, structure, with_norms or system.stored <= LARGE)
    scaler.touched += sum(term.stored for term in system.operator.terms)
    operator, own, cross = system.operator, structure.own, structure.cross
    jacobian = sum(
        (term.jacobian(at.z, for_steps=True) for term in operator.terms), Jacobian(LinearMap.zero(*own.shape))
    )
    grams, varying = jacobian.grams, sum((tape.jacobian(at.z) for tape in operator.tapes), jacobian.linear)
    if varying.stored:
        within, across = split(varying, structure.is_dual)
        own, cross = own + within, cross + across
    own_sizes = scaler.sizes(Jacobian(own, grams), np.ones(system.size))
    cross_sizes = scaler.sizes(Jacobian(cross), scaler.spread(cross, own_sizes))

    # Where nothing else bounds a step, or curvature may be missing just here, it should not leave the region.
    simplices = system.prox.simplices
    reach = np.minimum(system.prox.upper - system.prox.lower, 100 * max(1.0, np.abs(at.z).max()))
    pull = at.value.copy()
    if len(simplices):
        reach[simplices.index] = simplices.spread(simplices.totals)
        pull[simplices.index] -= simplices.spread(simplices.sums((at.z * pull)[simplices.index]) / simplices.totals)
    pull = np.abs(pull) + 1e-6 * (np.abs(at.value) + np.abs(system.operator.offset))
    unbounded = (cross_sizes == 0) & ((own_sizes == 0) | (not system.operator.is_affine))
    own_sizes = evened(system, np.where(unbounded, np.fmax(own_sizes, pull / reach), own_sizes))
    idle = own_sizes + cross_sizes == 0
    own_sizes[idle] = 1.0 if idle.all() else (own_sizes + cross_sizes)[~idle].min()
    return Metric(own_sizes, cross_sizes, structure.is_dual, Jacobian(own + cross, grams)), scaler.touched


def evened(system: System, sizes: Floats) -> Floats:
    """Raised to be equal within a cone, and not too unequal within a simplex."""
    prox, sizes = system.prox, sizes.copy()
    for groups, ratio in ((prox.cones, 1.0), (prox.simplices, 1.0 if prox.entropic else _SPREAD)):
        if len(groups):
            largest = np.maximum.reduceat(sizes[groups.index], groups.starts[:-1])
            sizes[groups.index] = np.maximum(sizes[groups.index], ratio * np.repeat(largest, np.diff(groups.starts)))
    return sizes


def row_squares(system: System, matrix: LinearMap, weights: Floats) -> Floats:
    """`(matrix ** 2) @ weights`, for the matrix as it acts along the simplices."""
    if not len(system.prox.simplices):
        return matrix.squares_times(weights)
    size = system.size
    probes = np.eye(size) if size <= 4 * _PROBES else noise(size, _PROBES) / np.sqrt(_PROBES)
    root = np.sqrt(weights)
    images = system.centred(matrix @ system.centred(root[:, None] * probes))
    squares = np.einsum("ij,ij->i", images, images)
    # Of a row that is constant on the simplices, only rounding errors are left.
    return np.where(squares > 1e-24 * (matrix @ (root * np.abs(noise(size)))) ** 2, squares, 0.0)


class _Scaler:
    def __init__(self, system: System, structure: Structure, with_norms: bool) -> None:
        self.with_norms = with_norms
        self.system = system
        self.structure = structure
        self.touched = 0.0

    def spread(self, cross: LinearMap, own: Floats) -> Floats:
        """Sizes that follow each coordinate's units: the primal curvatures, and what they imply next door."""
        sizes = np.where(self.structure.is_dual, 0.0, own)
        for _ in range(3 if sizes.any() and 0 < cross.stored <= LARGE else 0):
            sizes = np.where(sizes > 0, sizes, row_squares(self.system, cross, reciprocal(sizes)))
        return np.where(sizes > 0, sizes, 1.0) if cross.stored <= LARGE else np.ones(len(own))

    def sizes(self, jacobian: Jacobian, guess: Floats) -> Floats:
        """Ruiz's equilibration in the 2-norm, times the spectral norm that is left."""
        system, linear = self.system, jacobian.linear
        diagonal = np.zeros(system.size)
        for matrix, curvatures in jacobian.grams:
            diagonal += matrix.T.squares_times(curvatures)
        if is_diagonal(linear):
            sizes = diagonal + np.abs(linear.sparse.diagonal())
            if all(matrix.has_single_entries for matrix, _ in jacobian.grams):
                return evened(system, sizes)
        else:
            sizes = guess
            for _ in range(2 if linear.stored > LARGE else 6):
                weights = reciprocal(sizes)
                squares = row_squares(system, linear, weights)
                if not self.structure.is_saddle:
                    squares = (squares + row_squares(system, linear.T, weights)) / 2
                sizes = evened(system, diagonal + np.sqrt(np.where(sizes > 0, sizes, 1.0) * squares))
                self.touched += linear.stored
        sizes = evened(system, np.nan_to_num(sizes, posinf=1e150))
        if not self.with_norms:
            return sizes
        if (
            self.structure.is_gradient or not system.operator.is_affine
        ):  # those methods backtrack, so a rough norm will do
            jacobian = jacobian.sampled(max(2.0, 5000 / system.size))
        return sizes * max(self._norm(jacobian, sizes), 1e-3)

    def _norm(self, jacobian: Jacobian, sizes: Floats) -> float:
        simplices, root = self.system.prox.simplices, np.sqrt(reciprocal(sizes))
        cost = jacobian.linear.stored + sum(2 * matrix.stored for matrix, _ in jacobian.grams)

        def along(v: Floats) -> Floats:
            if len(simplices):
                normal = root[simplices.index]
                overlap = simplices.sums(normal * v[simplices.index]) * reciprocal(simplices.sums(normal * normal))
                v = v.copy()
                v[simplices.index] -= normal * simplices.spread(overlap)
            return v

        def scaled(matrix: Jacobian, v: Floats) -> Floats:
            self.touched += cost
            return along(root * (matrix @ (root * along(v))))

        if not self.structure.is_saddle:
            transposed = Jacobian(jacobian.linear.T, jacobian.grams)
            return float(np.sqrt(radius(lambda v: scaled(transposed, scaled(jacobian, v)), len(sizes), 0.05)))
        sign = np.where(self.structure.is_dual, -1.0, 1.0)
        return radius(lambda v: sign * scaled(jacobian, v), len(sizes), 0.1 if jacobian.grams else 0.003)


def reciprocal(sizes: Floats) -> Floats:
    return np.divide(1.0, sizes, out=np.zeros(len(sizes)), where=sizes > 0)


def radius(symmetric: Callable[[Floats], Floats], size: int, tolerance: float) -> float:
    """The spectral radius by Lanczos's iteration, until two steps raise it by less than the tolerance."""
    v, before, length = noise(size), np.zeros(size), 0.0
    v /= np.linalg.norm(v)
    tridiagonal, radii = np.zeros((41, 40)), [0.0, 0.0]
    for k in range(40):
        image = symmetric(v) - length * before
        tridiagonal[k, k] = image @ v
        image -= tridiagonal[k, k] * v
        tridiagonal[k + 1, k] = length = float(np.linalg.norm(image))
        if not np.isfinite(length):
            return 1.0
        radii.append(float(np.linalg.norm(tridiagonal[: k + 2, : k + 1], 2)))
        if length <= 1e-10 * radii[-1] or radii[-1] <= (1 + tolerance) * radii[-3] or k == 39:
            break
        tridiagonal[k, k + 1] = length
        before, v = v, image / length
    return radii[-1]
