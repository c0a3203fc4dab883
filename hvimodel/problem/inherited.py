"""How the errors of the values that earlier levels fixed reach F through its terms and curved constraints.

That depends on the point. `pose` has already counted what passes through the linear maps.
"""

from dataclasses import replace

import numpy as np

from hvimodel.arrays import Floats
from hvimodel.problem.inequality import Problem
from hvimodel.problem.linear import LinearMap
from hvimodel.problem.operator import Operator
from hvimodel.problem.posing import Posed


def with_inherited_errors(posed: Posed, operator: Operator, errors: Floats, point: Floats) -> Problem:
    """`operator` and each sample in `errors` are on all the region's unknowns."""
    problem, region, free = posed.problem, posed.region, posed.free
    moves = errors * ~region.is_free
    if not (len(free) and moves.any() and (operator.terms or operator.tapes or region.curved)):
        return problem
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
    return replace(problem, noise=problem.noise + noise)


def _changes(operator: Operator, at: Floats, moves: Floats) -> Floats:
    """An infinite slope belongs to a value that does not move."""
    jacobian = operator.jacobian(at)
    return np.nan_to_num([jacobian @ move for move in moves], posinf=0.0, neginf=0.0)
