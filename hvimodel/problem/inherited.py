"""The errors that a level inherits, and that depend on its point. `pose` has counted those that do not."""

from dataclasses import replace

import numpy as np

from hvimodel.arrays import Floats
from hvimodel.problem.linear import LinearMap
from hvimodel.problem.operator import Operator
from hvimodel.problem.posing import Posed
from hvimodel.problem.region import SETTLED
from hvimodel.problem.shakes import shakes

_TYPICAL = 0.1  # of a tilt, which is a worst case


def by_tilted_rows(posed: Posed, tilt: float, drawn_through: Floats, point: Floats) -> Floats | float:
    """Rows that were drawn through an earlier solution are the less true, the further the point is from that.

    Their multipliers also push a little sideways.
    """
    rows, count = posed.region.rows, len(posed.free)
    if not (tilt and np.any(rows.source == SETTLED)):
        return 0.0
    moves, sizes = np.zeros(posed.region.size), np.zeros(posed.problem.size)
    moves[: len(drawn_through)] = posed.unknowns(point)[: len(drawn_through)] - drawn_through
    sizes[count : count + len(rows)] = np.sqrt(rows.matrix.squares_times(moves**2)) * (rows.source == SETTLED)
    prices = point[count : count + len(rows)] * (rows.source == SETTLED)
    sizes[:count] = np.sqrt(rows.matrix.T.squares_times(prices**2))[posed.free]
    return _TYPICAL * tilt * sizes * shakes(*posed.problem.noise.shape)


def by_fixed_values(posed: Posed, operator: Operator, errors: Floats, point: Floats) -> Floats | float:
    """Through terms and curved constraints. `operator` and each sample in `errors` are on all the region's unknowns."""
    problem, region, free = posed.problem, posed.region, posed.free
    moves = errors * ~region.is_free
    if not (len(free) and moves.any() and (operator.terms or operator.tapes or region.curved)):
        return 0.0
    noise, unknowns, first = np.zeros_like(problem.noise), posed.unknowns(point), len(free) + len(region.rows)
    terms = replace(operator, linear=LinearMap.zero(region.size, region.size))
    noise[:, : len(free)] = _changes(terms, unknowns, moves)[:, free]
    for group in region.curved:
        own, read = slice(first, first := first + int(group.in_force.sum())), free[free < group.width]
        multipliers = np.zeros(len(group.in_force))
        multipliers[group.in_force] = point[own]
        at = np.concatenate([unknowns[: group.width], multipliers])
        changes = _changes(group.operator, at, np.pad(moves[:, : group.width], ((0, 0), (0, len(multipliers)))))
        noise[:, : len(read)] += changes[:, read]
        noise[:, own] = changes[:, group.width :][:, group.in_force]
    return noise


def _changes(operator: Operator, at: Floats, moves: Floats) -> Floats:
    """An infinite slope belongs to a value that does not move."""
    jacobian = operator.jacobian(at)
    return np.nan_to_num([jacobian @ move for move in moves], posinf=0.0, neginf=0.0)
