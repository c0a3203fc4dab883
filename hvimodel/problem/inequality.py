"""One monotone variational inequality, as every solver receives it."""

from dataclasses import dataclass, field

import numpy as np

from hvimodel.arrays import Floats, Ints, Mask
from hvimodel.problem.cones import Cones
from hvimodel.problem.linear import selector
from hvimodel.problem.operator import Operator

NOISE_SAMPLES = 2


@dataclass(frozen=True, eq=False)
class SimplexRow:
    """A hint: `multiplier` prices `sum(z[members]) == total`, and the members' only bounds are `>= 0`.

    F[multiplier] = total - sum(z[members]), and each F[member] holds `+ z[multiplier]`. A first-order method may
    project onto the simplex instead, and recover the multiplier afterwards. No two rows share a member.
    """

    multiplier: int
    members: Ints
    total: float


@dataclass(frozen=True, eq=False)
class HullCorrection:
    """For an operator that is monotone only where some equalities hold.

    With F[multipliers] = e - E z, the operator F(z) - E.T @ G @ z - G.T @ (E z - e) is monotone everywhere and has the
    same solutions, except that its multipliers are larger by `G @ z`.
    """

    multipliers: Ints
    G: Floats  # one row per multiplier, one column per coordinate of the problem


@dataclass(frozen=True, eq=False)
class Problem:
    """Find z in K with F(z) . (u - z) >= 0 for all u in K, a product of intervals and cones.

    A constraint `C z <= d` or `C z == d` is a coordinate y, nonnegative or free, with F[y] = d - C z and `C.T @ y`
    added to F[z]. Coordinates in a cone have infinite bounds.
    """

    operator: Operator
    lower: Floats
    upper: Floats
    is_multiplier: Mask
    cones: Cones = field(default_factory=Cones)
    simplices: tuple[SimplexRow, ...] = ()
    hull: HullCorrection | None = None
    steep: Ints = field(default_factory=lambda: np.zeros(0, dtype=np.int64))  # F is -inf at their lower bounds
    noise: Floats = field(default=None)  # type: ignore[arg-type]  # samples, one per row, of how F may be off

    def __post_init__(self) -> None:
        if self.noise is None or self.noise.shape[1] != self.size:
            object.__setattr__(self, "noise", np.zeros((NOISE_SAMPLES, self.size)))

    @property
    def size(self) -> int:
        return len(self.lower)

    def within(self, is_kept: Mask, point: Floats) -> "Problem":
        """With the other coordinates fixed where the point has them. Cones must be kept whole."""
        kept, place = np.flatnonzero(is_kept), np.cumsum(is_kept) - 1
        whole = [row for row in self.simplices if is_kept[row.multiplier] and is_kept[row.members].all()]
        return Problem(
            self.operator.substituted(selector(kept, self.size).T, np.where(is_kept, 0.0, point)),
            self.lower[kept],
            self.upper[kept],
            self.is_multiplier[kept],
            Cones(place[self.cones.index], self.cones.starts),
            tuple(SimplexRow(int(place[row.multiplier]), place[row.members], row.total) for row in whole),
            steep=place[self.steep[is_kept[self.steep]]],
            noise=self.noise[:, kept],
        )

    def project(self, z: Floats) -> Floats:
        projected = np.clip(z, self.lower, self.upper)
        if len(self.cones):
            projected[self.cones.index] = self.cones.project(z[self.cones.index])
        return projected
