"""Terms that are curved in one piece and straight beyond it, as `huber` and `pos(x)^2` are.

Solutions agree on an argument in the curved piece. On a straight piece, its edge included, the argument may only stay.
"""

from dataclasses import dataclass

import numpy as np

from hvimodel.arrays import Floats, Mask
from hvimodel.expr.functions import SMOOTH
from hvimodel.problem.linear import LinearMap
from hvimodel.problem.operator import Jacobian, Operator
from hvimodel.problem.ridge import Ridge
from hvimodel.problem.tape import Tape

_CLEARLY = 1e-12
_NESTED = 1e-8  # an argument that other steps feed has no error estimate
_SAFETY = 30.0


@dataclass(frozen=True, eq=False)
class Pieces:
    """Where some arguments `matrix @ z + shift` lie, at a point that is off by up to `error`."""

    matrix: LinearMap
    argument: Floats
    side: Floats  # 1 where the nearer edge is the curved piece's upper one, and -1 where it is the lower
    room: Floats  # to the curved piece
    slack: Floats

    @staticmethod
    def of_ridge(ridge: Ridge, point: Floats, error: Floats) -> "Pieces":
        edges = SMOOTH[ridge.function].curved_between(ridge.parameter)
        return _pieces(ridge.matrix, ridge.argument(point), ridge.shift, edges[0], edges[1], error, _CLEARLY)

    @staticmethod
    def of_tape(tape: Tape, point: Floats, error: Floats) -> "Pieces":
        """One for each step."""
        rounding = np.where(np.diff(tape.links.indptr)[::2] > 0, _NESTED, _CLEARLY)
        return _pieces(
            LinearMap(tape.inputs[::2]),
            tape.run(point)[1][::2],
            tape.shift[::2],
            tape.edges[0],
            tape.edges[1],
            error,
            rounding,
        )

    @property
    def is_straight(self) -> Mask:
        return self.room >= -self.slack

    @property
    def is_at_edge(self) -> Mask:
        return np.abs(self.room) <= self.slack

    def inward(self, chosen: Mask) -> tuple[LinearMap, Floats]:
        """How far a move takes each chosen argument toward the curved piece, and how far it may."""
        index = np.flatnonzero(chosen)
        return self.matrix.rows(index, -self.side[index]), self.room[index]


def _pieces(
    matrix: LinearMap,
    argument: Floats,
    shift: Floats,
    low: Floats,
    high: Floats,
    error: Floats,
    rounding: Floats | float,
) -> Pieces:
    is_upper = argument - high > low - argument
    edge, side = np.where(is_upper, high, low), np.where(is_upper, 1.0, -1.0)
    sizes = np.where(np.isfinite(edge), np.abs(edge), 0.0) + np.abs(shift)
    slack = rounding * sizes + _SAFETY * np.sqrt(matrix.squares_times(error**2))
    return Pieces(matrix, argument, side, side * (argument - edge), slack)


def least_curved(operator: Operator, point: Floats, error: Floats) -> Jacobian:
    """The Jacobian, with every argument at an edge taken on its straight side."""
    linear, grams = operator.linear, []
    for tape in operator.tapes:
        is_straight = Pieces.of_tape(tape, point, error).is_straight if tape.has_edges else None
        linear = linear + tape.jacobian(point, is_constant=is_straight)
    for ridge in operator.ridges:
        pieces = Pieces.of_ridge(ridge, point, error)
        grams.append((ridge.matrix, np.where(pieces.is_straight, 0.0, ridge.curvatures(pieces.argument))))
    return Jacobian(linear, tuple(grams))
