"""The linear system of one semismooth Newton step: F = 0 on a face of the set."""

import numpy as np

from hvimodel.arrays import Floats, Mask
from hvimodel.linalg.linear_system import LinearSystem
from hvimodel.problem.inequality import Problem
from hvimodel.problem.linear import LinearMap, diagonal, selector
from hvimodel.problem.operator import Jacobian
from hvimodel.solvers.newton.cone_algebra import mirrored, one_row_per_cone
from hvimodel.solvers.yardstick import spread


class Face:
    """Its unknowns are the coordinates that are not held, then one multiplier per cone on whose rim the point lies."""

    def __init__(
        self, problem: Problem, point: Floats, value: Floats, is_held: Mask, shift: float, last: "Face | None" = None
    ) -> None:
        """`is_held` marks coordinates at a bound; cones decide for themselves."""
        self.size, cones = problem.size, problem.cones
        self.is_held = is_held.copy()
        self.jacobian = jacobian = problem.operator.jacobian(point)
        self._correction, self._rim_residuals = np.zeros(self.size), np.zeros(0)
        normals = None
        if len(cones):
            each, packed = cones.cone_of, point[cones.index]
            target = packed - value[cones.index]
            head, tail = target[cones.heads], cones.tail_norms(target)
            at_apex = head + tail <= 1e-12 * tail
            on_rim = ~at_apex & (tail > head)
            self.is_held[cones.index] = at_apex[each]
            if on_rim.any():
                on_tail = on_rim[each] & cones.is_tail
                outward = np.where(on_tail, target / tail[each], 0.0)
                stiffness = np.where(on_rim, (tail - head) / (tail + head), 0.0)
                miss = packed - cones.project(target)
                across = np.where(on_tail, miss, 0.0) - outward * cones.sums(outward * miss)[each]
                pulled = miss + stiffness[each] * across - value[cones.index]
                self._correction[cones.index] = np.where(on_rim[each], pulled, 0.0)
                normal = (mirrored(cones, outward) + ~cones.is_tail) / np.sqrt(2)
                normals = one_row_per_cone(cones, normal, self.size)[np.flatnonzero(on_rim)]
                self._rim_residuals = -cones.sums(normal * miss)[on_rim]
                bend = LinearMap(diagonal(np.bincount(cones.index, stiffness[each] * on_tail, self.size)))
                radial = LinearMap(one_row_per_cone(cones, outward, self.size))
                jacobian = Jacobian(jacobian.linear + bend, (*jacobian.grams, (radial, -stiffness)))
        self.free = np.flatnonzero(~self.is_held)
        count = len(self.free) + len(self._rim_residuals)
        basis = selector(self.free, self.size).T @ selector(np.arange(len(self.free)), count)
        self.matrix = jacobian.between(basis)
        if normals is not None:
            rim = selector(np.arange(len(self.free), count), count).T @ normals @ basis
            self.matrix = Jacobian(self.matrix.linear + LinearMap((rim.T - rim).tocsr()), self.matrix.grams)
        is_multiplier = np.append(problem.is_multiplier[self.free], np.ones(len(self._rim_residuals), dtype=bool))
        self._system: LinearSystem = LinearSystem(self.matrix, is_multiplier, last._system if last else None)
        self.smallest_shift = self._system.smallest_shift(stable=True)
        # A row that has shrunk, as near the flat minimum of x^4, must not drown in the shift.
        sizes = np.ones(count) if problem.operator.is_affine else spread(self.matrix, np.ones(count))
        self._weights = np.where(sizes > 0, np.minimum(sizes, 1.0), 1.0)
        self.refactor(shift)

    def refactor(self, shift: float) -> None:
        self.shift = max(shift, self.smallest_shift)
        self._solve = self._system.factor(self.shift * self._weights, stable=True)

    def residual(self, value: Floats) -> Floats:
        return np.concatenate([(value + self._correction)[self.free], self._rim_residuals])

    def restricted(self, full: Floats) -> Floats:
        return np.concatenate([full[self.free], np.zeros(len(self._rim_residuals))])

    def expanded(self, x: Floats) -> Floats:
        full = np.zeros(self.size)
        full[self.free] = x[: len(self.free)]
        return full

    def unresolved(self, x: Floats) -> Floats:
        """The part of `x` along directions in which the matrix is weaker than the shift."""
        return self._solve(self.shift * self._weights * x)

    def split(self, residual: Floats) -> tuple[Floats, Floats]:
        """The step that removes what can be removed of the residual, and the drift that the rest of it causes."""
        step = -self._solve(residual)
        drift = self.unresolved(step)
        step -= drift
        leftover = self.unresolved(step)
        step, drift = step - leftover, drift + leftover
        if self._system.boost:  # inexact solves leave a share of the drift behind, and that share is not null
            step -= self._solve(residual + self.matrix @ step + self.shift * self._weights * drift)
        return step, drift

    def push(self, drift: Floats) -> Floats:
        """The residual behind a drift."""
        return self.expanded(self.shift * self._weights * drift)
