"""Prox maps: ours as plain functions, and users' as the methods call them."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from numbers import Integral
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from hvimodel.arrays import Floats
from hvimodel.errors import ModelError, OptionError
from hvimodel.lowlevel.checks import require_call, value_of, vector
from hvimodel.problem.prox import Prox, Simplices


@dataclass(frozen=True, eq=False)
class Projection:
    """Onto a product of simple sets. It knows its simplices, so it can serve the entropic geometry too."""

    sets: Prox

    def __call__(self, v: ArrayLike, step: float = 1.0) -> Floats:
        size = len(self.sets.lower)
        return self.sets(vector(v, "the point to project", size), np.ones(size))


def simplices(*sizes: int) -> Projection:
    """The prox map of probability simplices of these sizes, side by side.

    Parameters
    ----------
    *sizes : int
        The number of entries of each.
    """
    if not sizes or not all(isinstance(size, Integral) and size > 0 for size in sizes):
        raise ModelError(f"the sizes of simplices must be positive whole numbers, not {sizes}")
    count = sum(sizes)
    blocks = Simplices(np.arange(count), np.cumsum([0, *sizes]), np.ones(len(sizes)))
    return Projection(Prox(np.zeros(count), np.full(count, np.inf), blocks))


class GivenGeometry:
    """The prox map of `step * (g2 + beta * g1)`, Euclidean or entropic. The loop sets `beta` before each step."""

    def __init__(self, prox: Callable[..., Any] | None, joint_prox: Callable[..., Any] | None, entropic: bool) -> None:
        if prox is not None and joint_prox is not None:
            raise OptionError("give prox or joint_prox, not both")
        self._given, self._is_joint = joint_prox if prox is None else prox, joint_prox is not None
        if prox is not None:
            require_call(prox, "prox", 2, "a function prox(v, step)")
        if joint_prox is not None:
            require_call(joint_prox, "joint_prox", 3, "a function joint_prox(v, step, beta)")
        self.beta = 0.0
        self._entropic: Prox | None = None
        if entropic:
            if not (isinstance(prox, Projection) and len(prox.sets.simplices)):
                raise OptionError("the entropic geometry needs simplices", hint="pass prox=simplices(...)")
            self._entropic = replace(prox.sets, entropic=True)

    def euclidean(self, v: Floats, step: float, beta: float) -> Floats:
        if self._given is None:
            return v
        if self._is_joint:
            return value_of(self._given, "joint_prox", v, step, beta)
        return value_of(self._given, "prox", v, step)

    def inside(self, z: Floats) -> Floats:
        """A point of the domain near `z`; under entropy, off the faces, which multiplicative steps cannot leave."""
        z = self.euclidean(z, 1e-20, 0.0)
        if self._entropic is not None and not z[(blocks := self._entropic.simplices).index].all():
            z[blocks.index] += 1e-6 * (blocks.spread(blocks.totals / blocks.counts) - z[blocks.index])
        return z

    def mirror(self, z: Floats) -> Floats:
        return z.copy() if self._entropic is None else self._entropic.mirror(z)

    def from_mirror(self, target: Floats, steps: Floats, near: Floats | None = None) -> tuple[Floats, Floats]:
        if self._entropic is not None:
            return self._entropic.from_mirror(target, steps, near)
        z = self.euclidean(target, float(steps[0]), self.beta)
        return z, z
