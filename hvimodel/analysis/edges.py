"""Points on the edge of a function's domain, as zero is for `sqrt(k * l)`. There F is the clamp's, not the model's."""

import numpy as np

from hvimodel.analysis.tape_arguments import clamped, degrees
from hvimodel.analysis.tolerances import FALL_ON_A_STEP, HELD, JUST_INSIDE
from hvimodel.arrays import Floats
from hvimodel.problem.operator import Operator


def is_on_an_edge(operator: Operator, point: Floats) -> bool:
    """Whether an argument that can move is clamped."""
    found = ((tape, clamped(tape, tape.run(point)[1])) for tape in operator.tapes)
    return any(is_clamped.any() and degrees(tape)[1][is_clamped].any() for tape, is_clamped in found)


def falls_along(operator: Operator, point: Floats, direction: Floats, as_clamped: bool = False) -> bool:
    """Confirms a Jacobian by F itself, since where its terms cancel, the Jacobian's sign is rounding."""
    direction = direction / np.abs(direction).max()
    here, sizes = operator(point), operator.term_sizes(point)
    size = np.abs(point * direction).max() or 1.0
    for step in (side * size * length for length in (1e-1, 1e-3, 1e-6) for side in (1.0, -1.0)):
        there = point + step * direction
        fall = np.sign(step) * (here - operator(there)) @ direction
        if fall > 0 and (as_clamped or not _leaves_an_edge(operator, point, there)):
            rounding = FALL_ON_A_STEP * (np.maximum(sizes, operator.term_sizes(there)) @ np.abs(direction))
            if fall > rounding:
                return True
    return False


def _leaves_an_edge(operator: Operator, one: Floats, other: Floats) -> bool:
    """Whether an argument that differs between the points is clamped at either."""
    runs = ((tape, tape.run(one)[1], tape.run(other)[1]) for tape in operator.tapes)
    return any(np.any((clamped(tape, a) | clamped(tape, b)) & (a != b)) for tape, a, b in runs)


def is_held_from_inside(operator: Operator, point: Floats, lower: Floats, upper: Floats) -> bool:
    """Whether the true F, somewhere just inside, pushes only against the bounds that `point` is on.

    That F is a subgradient at the edge, and shows `point` to be a solution.
    """
    inward = 1.0 * (point - lower <= 1e-3 * JUST_INSIDE) - 1.0 * (upper - point <= 1e-3 * JUST_INSIDE)
    shares = np.ones(len(point))
    for step in 4 * 0.9 ** np.arange(150):
        near = point + JUST_INSIDE * inward * shares
        pull, allowed = operator(near), HELD * operator.term_sizes(near)
        is_held = np.where(inward == 0, np.abs(pull), -inward * pull) <= allowed
        if is_held.all():
            return not is_on_an_edge(operator, near)
        if is_held[inward != 0].all():
            break
        shares[~is_held & (inward != 0)] *= np.exp(step)  # more of whatever is wanted, until nothing is
        shares /= shares.max()
    return False
