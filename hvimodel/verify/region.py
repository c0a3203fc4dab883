"""The set that a level chooses from, as the moves it allows from the point."""

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from hvimodel.arrays import Floats, Ints, Mask, Sparse
from hvimodel.expr.nodes import Node
from hvimodel.model.declaration import Constraint
from hvimodel.verify.expansion import Expansion, diagonal


@dataclass(frozen=True)
class ConstraintRows:
    """The rows that stand for a declared constraint. Those of a curved one are its tangents."""

    constraint: Constraint
    rows: Ints
    lengths: Floats  # what each row was divided by


class MoveRegion:
    """`matrix @ move <= slack`, with equality in the rows marked `equal`. Rows have length one, or zero.

    Slacks are never negative, so the point itself is always inside: its own violations are judged separately.
    """

    def __init__(self) -> None:
        self.matrix: Sparse = sp.csr_array((0, 0))
        self.slack: Floats = np.zeros(0)
        self.signed_slack: Floats = np.zeros(0)  # as each row was added: negative where broken
        self.equal: Mask = np.zeros(0, bool)
        self.curved: list[ConstraintRows] = []
        self.cones: list[Sparse] = []  # of each product with a move, the first entry bounds the length of the rest
        self.blur = 0.0  # how far rounding may have turned a row
        self.exact = True  # whether it was built on exact solutions, so that no price was mistaken for noise
        self.is_local = False  # whether it is the true set only near the point, which is enough to judge optimality
        self.doubt = ""  # why this may be only a part of the true set

    def nodes(self) -> list[Node]:
        return [block.constraint.expr for block in self.curved]

    def widen(self, width: int) -> None:
        for matrix in (self.matrix, *self.cones):
            matrix.resize((matrix.shape[0], width))

    def add(self, matrix: Sparse, slack: Floats | float = 0.0, equal: Mask | bool = True) -> Floats:
        """Append rows, and return their lengths."""
        matrix = sp.csr_array(matrix, copy=True)
        self.widen(max(self.matrix.shape[1], matrix.shape[1]))
        matrix.resize((matrix.shape[0], self.matrix.shape[1]))
        lengths = row_lengths(matrix)
        lengths[lengths == 0] = 1.0
        self.matrix = sp.vstack([self.matrix, diagonal(1 / lengths) @ matrix], format="csr")
        self.slack = np.append(self.slack, np.where(equal, 0.0, np.maximum(slack, 0) / lengths))
        self.signed_slack = np.append(self.signed_slack, slack / lengths)
        self.equal = np.append(self.equal, np.broadcast_to(equal, lengths.shape))
        return lengths

    def impose(self, constraints: list[Constraint], at: Expansion) -> list[ConstraintRows]:
        self.widen(at.width)
        if not constraints:
            return []
        start, sizes = len(self.slack), [c.expr.size for c in constraints]
        lengths = self.add(
            sp.vstack([at.jacobian[c.expr] for c in constraints]),
            -np.concatenate([at.value[c.expr] for c in constraints]),
            np.repeat([c.is_equality for c in constraints], sizes),
        )
        places = np.split(np.arange(len(lengths)), np.cumsum(sizes)[:-1])
        blocks = [ConstraintRows(c, start + rows, lengths[rows]) for c, rows in zip(constraints, places, strict=True)]
        self.curved += [block for block in blocks if not at.affine[block.constraint.expr]]
        return blocks


def row_lengths(matrix: Sparse) -> Floats:
    return np.sqrt(matrix.power(2).sum(axis=1))
