"""The set that a level chooses from: the domains, the constraints so far, and the earlier levels' solutions."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from enum import IntEnum

import numpy as np

from hvimodel.arrays import Floats, Ints, Mask
from hvimodel.problem.linear import LinearMap
from hvimodel.problem.operator import Operator

SETTLED = -1  # the source of a row that was drawn through an earlier level's solution, and shares its error
IMPLICIT = -2  # ... a domain, or the meaning of a stand-in variable
EARLIER = -3  # ... a row that an earlier level's data gives exactly


class Sense(IntEnum):
    """Where `bound - matrix @ z` must lie."""

    NONNEGATIVE = 0
    ZERO = 1
    CONE_HEAD = 2
    CONE_TAIL = 3  # follows its head


@dataclass(frozen=True, eq=False)
class Rows:
    matrix: LinearMap
    bound: Floats
    sense: Ints
    source: Ints  # which entry of which constraint, in the numbering of the level that added it

    @staticmethod
    def of(matrix: LinearMap, bound: Floats, sense: Sense | Ints, source: int | Ints = SETTLED) -> "Rows":
        return Rows(matrix, bound, np.full(len(bound), sense, np.int64), np.full(len(bound), source, np.int64))

    @staticmethod
    def stack(parts: Sequence["Rows"], width: int) -> "Rows":
        parts = [part for part in parts if len(part)]
        if not parts:
            return Rows.of(LinearMap.zero(0, width), np.zeros(0), Sense.ZERO)
        if len(parts) == 1 and parts[0].matrix.shape[1] == width:
            return parts[0]
        return Rows(
            LinearMap.stack([part.matrix.widened(width) for part in parts]),
            np.concatenate([part.bound for part in parts]),
            np.concatenate([part.sense for part in parts]),
            np.concatenate([part.source for part in parts]),
        )

    def __len__(self) -> int:
        return len(self.bound)

    def where(self, chosen: Mask) -> "Rows":
        index = np.flatnonzero(chosen)
        if len(index) == len(self):
            return self
        return Rows(self.matrix.rows(index), self.bound[index], self.sense[index], self.source[index])


@dataclass(frozen=True, eq=False)
class Curved:
    """Smooth convex constraints g(z) <= 0 with multipliers y.

    `operator` maps (z, y) to (sum of y * gradient of g, -g(z)), where z is the first `width` unknowns.
    """

    operator: Operator
    width: int
    source: Ints
    in_force: Mask


@dataclass(frozen=True, eq=False)
class Region:
    lower: Floats
    upper: Floats
    rows: Rows
    curved: tuple[Curved, ...] = ()

    @property
    def size(self) -> int:
        return len(self.lower)

    @property
    def is_free(self) -> Mask:
        return self.lower != self.upper

    def with_unknowns(self, lower: Floats, upper: Floats) -> "Region":
        """With new unknowns appended."""
        rows = replace(self.rows, matrix=self.rows.matrix.widened(self.size + len(lower)))
        return Region(np.concatenate([self.lower, lower]), np.concatenate([self.upper, upper]), rows, self.curved)

    def with_rows(self, *parts: Rows) -> "Region":
        return replace(self, rows=Rows.stack([self.rows, *parts], self.size))

    def implied_bounds(self) -> tuple[Floats, Floats]:
        """The bounds, tightened by the rows that hold a single unknown."""
        matrix, rows = self.rows.matrix, self.rows
        lower, upper = self.lower.copy(), self.upper.copy()
        is_single = (np.diff(matrix.sparse.indptr) == 1) & (rows.sense <= Sense.ZERO)
        for block in matrix.blocks:
            is_single &= np.diff(block.left.indptr) == 0
        entries = matrix.sparse.indptr[:-1][is_single]
        columns, weights = matrix.sparse.indices[entries], matrix.sparse.data[entries]
        limits, is_equality = rows.bound[is_single] / weights, (rows.sense[is_single] == Sense.ZERO) & (weights != 0)
        np.minimum.at(upper, columns[(weights > 0) | is_equality], limits[(weights > 0) | is_equality])
        np.maximum.at(lower, columns[(weights < 0) | is_equality], limits[(weights < 0) | is_equality])
        return lower, upper
