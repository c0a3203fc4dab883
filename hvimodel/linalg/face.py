"""The linear system of one semismooth Newton step: F = 0 on a face of the set."""

import numpy as np

from hvimodel.arrays import Floats, Mask
from hvimodel.linalg.singular import SingularSystem
from hvimodel.problem.inequality import Problem
from hvimodel.problem.jacobian import Jacobian
from hvimodel.problem.linear import Block, LinearMap, diagonal, selector
from hvimodel.problem.memory import remembered
from hvimodel.problem.shakes import shakes

_system_of = remembered(SingularSystem)  # resolving one only refines it, and always alike
_NARROW = 8  # the entries of a cone whose rim's curvature is written out


class Face:
    """Its unknowns are the coordinates that are not held, then one multiplier per cone on whose rim the point lies."""

    def __init__(
        self, problem: Problem, point: Floats, value: Floats, jacobian: Jacobian, is_held: Mask, steps: Floats
    ) -> None:
        """`is_held` marks coordinates at a bound. A cone's face is that onto which `point - steps * value` projects."""
        self.size, self.is_held, is_multiplier = problem.size, is_held.copy(), problem.is_multiplier
        self._correction, self._rim_residuals = np.zeros(self.size), np.zeros(0)
        if len(problem.cones):
            jacobian = self._with_cones(problem, point, value, jacobian, steps)
            is_multiplier = np.append(is_multiplier, np.zeros(len(self._rim_residuals), dtype=bool))
        self._free = np.flatnonzero(~self.is_held)
        unknowns = np.concatenate([self._free, self.size + np.arange(len(self._rim_residuals))])
        self._system = _system_of(jacobian, unknowns, is_multiplier)
        self.resolve = self._system.resolve

    @property
    def units(self) -> Floats:
        """Those in which the system is equilibrated; zero where a coordinate is held."""
        return self._expanded(self._system.units)

    @property
    def is_delicate(self) -> bool:
        return self._system.is_delicate

    def newton_step(self, value: Floats) -> Floats:
        """The least step that removes what it can of F."""
        residual = np.concatenate([(value + self._correction)[self._free], self._rim_residuals])
        return self._expanded(self._system.least_step(residual))

    def response(self, perturbation: Floats) -> Floats:
        """How the solution moves if this is added to F."""
        return self._expanded(self._system.least_step(self._restricted(perturbation)))

    def null_part(self, x: Floats, exactly: bool = False) -> Floats:
        return self._expanded(self._system.null_part(self._restricted(x), exactly))

    def null_move(self) -> Floats:
        """A random one, with entries about as large as their units."""
        return self.null_part(self.units * shakes(1, self.size)[0], exactly=True)

    def _restricted(self, full: Floats) -> Floats:
        return np.concatenate([full[self._free], np.zeros(len(self._rim_residuals))])

    def _expanded(self, x: Floats) -> Floats:
        full = np.zeros(self.size)
        full[self._free] = x[: len(self._free)]
        return full

    def _with_cones(
        self, problem: Problem, point: Floats, value: Floats, jacobian: Jacobian, steps: Floats
    ) -> Jacobian:
        cones, each = problem.cones, problem.cones.cone_of
        packed, steps = point[cones.index], steps[cones.index]
        target = packed - steps * value[cones.index]
        head, tail = target[cones.heads], cones.tail_norms(target)
        at_apex = head + tail <= 1e-12 * tail
        on_rim = ~at_apex & (tail > head)
        self.is_held[cones.index] = at_apex[each]
        if not on_rim.any():
            return jacobian
        on_tail = on_rim[each] & cones.is_tail
        outward = np.where(on_tail, target / tail[each], 0.0)
        stiffness = np.where(on_rim, (tail - head) / (tail + head), 0.0)
        miss = packed - cones.project(target)
        across = np.where(on_tail, miss, 0.0) - outward * cones.sums(outward * miss)[each]
        pulled = (miss + stiffness[each] * across) / steps - value[cones.index]
        self._correction[cones.index] = np.where(on_rim[each], pulled, 0.0)
        normal = 1.0 * ~cones.is_tail - outward
        self._rim_residuals = -cones.sums(normal * miss)[on_rim]

        rim = np.flatnonzero(on_rim)
        total, stiffness = self.size + len(rim), stiffness / steps[cones.heads]
        normals = selector(np.arange(self.size, total), total).T @ cones.as_rows(normal, total)[rim]
        radial = cones.as_rows(outward, total)[rim]
        pushed = (diagonal(-stiffness[rim]) @ radial).T.tocsr()
        added = normals.T - normals + diagonal(np.bincount(cones.index, stiffness[each] * on_tail, total))
        if np.diff(cones.starts)[rim].max() <= _NARROW:
            curved = LinearMap((added + pushed @ radial).tocsr())
        else:
            curved = LinearMap(added.tocsr(), (Block(pushed, radial, diagonal(np.ones(total))),))
        widened = jacobian.between(selector(np.arange(self.size), total))
        return Jacobian(widened.linear + curved, widened.grams)
