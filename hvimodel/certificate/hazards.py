"""The ways in which a small Newton step misleads. Each doubt completes a sentence about the level."""

import numpy as np

from hvimodel.arrays import Floats
from hvimodel.certificate.residuals import Conditions
from hvimodel.linalg.face import Face
from hvimodel.linalg.rounding import Noise, cancellation, drift, is_pulled
from hvimodel.problem.linear import LinearMap
from hvimodel.problem.shakes import shakes
from hvimodel.tolerances import (
    BARELY_MOVED,
    BLURRED,
    CANCELLING,
    CLEARLY,
    FURTHEST_DRIFT,
    LIKELY,
    MOST_CANCELLED,
    NEGLIGIBLE,
    NOISE_MARGIN,
    NULL_FORCE,
    PLAINLY,
)

POLE = "is beside a pole or on an endless slope, where a small step shows nothing"
TOO_FLAT = "is still pulled along a direction too flat to resolve"
UNRESOLVED = "is too flat or badly conditioned for any residual to bound the error"
_OVERSHOOTS = (2.0, 32.0, 1e3, 1e5)


def doubt_of_face(here: Conditions, face: Face, rounding: Noise) -> str | None:
    """Why rounding at this point, or the factorization, could hide a real force."""
    has_drifted = drift(here.problem, here.point, here.jacobian, face) is not None
    if has_drifted and here.excess(here.point_rounding, PLAINLY * here.scale) > 1:
        return "has drifted so far along a direction that it ignores that rounding hides all"
    cancelled = cancellation(here.problem, here.point, face)
    if MOST_CANCELLED < cancelled < np.inf or (CANCELLING < cancelled < np.inf and is_tied(here, face)):
        return "has huge multipliers that cancel, and whose rounding hides the real prices"
    return UNRESOLVED if _is_unsound(here, face, rounding) else None


def doubt_of_leftover(here: Conditions, face: Face, left: Floats, rounding: Noise) -> str | None:
    """Why what the step has `left` of F matters, though it is small in each entry."""
    margin = NULL_FORCE * share_of_data(here, face) ** 2  # a drift inflates unknowns and multipliers
    excused = NEGLIGIBLE * np.minimum(here.addends, here.scale)
    if is_pulled(face, left * ~here.problem.is_multiplier, rounding, margin, excused):
        return TOO_FLAT
    if _is_overdetermined(here, face, left, rounding) or _is_off_a_pole_by_a_miss(here, left):
        return "has constraints that nearly coincide, and that the point does not quite meet"
    return None


def share_of_data(here: Conditions, face: Face) -> float:
    """Far enough along an endless slope, the slope is rounding beside the point. It is not beside the data."""
    units = np.where(face.is_held, np.inf, face.units)
    needed = np.abs((here.point - face.null_part(here.point)) / units).max(initial=0.0)
    return float(np.fmin(1.0, FURTHEST_DRIFT * needed / np.abs(here.point / units).max(initial=0.0)))


def move_by_a_missing_price(here: Conditions, face: Face, left: Floats, rounding: Noise) -> Floats:
    """A force that is left over as negligible, but is no rounding, stands for a price that would move the solution."""
    units = face.units.copy()
    units[here.problem.cones.index] = 0.0
    if np.abs(units * left).max(initial=0.0) <= CLEARLY * np.abs(units * rounding.left).max(initial=0.0):
        return np.zeros(len(left))
    return face.response(CLEARLY * left * (units > 0) * shakes(1, len(left))[0])


def overshoot(here: Conditions, step: Floats, face: Face) -> float:
    """How many times its length the step must be for each force that nothing balances to change its sign.

    Near a regular solution twice is enough, and near a flat one a few times more. Beside a pole it never does.
    """
    problem, value = here.problem, here.value
    is_open = ~face.is_held & (np.abs(value) > 1e-6 * here.addends)
    is_open[problem.cones.index] = False
    for factor in _OVERSHOOTS if is_open.any() else ():
        there = np.clip(here.point + factor * step, problem.lower, problem.upper)
        found, expected = problem.operator(there), value + here.jacobian @ (there - here.point)
        is_bent = np.abs(found - expected) > 0.1 * np.abs(expected - value) + here.rounding
        is_open &= (is_bent & (found * value > 0)) | np.isnan(found)
        if not is_open.any():
            return factor
    return np.inf if is_open.any() else 1.0


def leans_on_noise(here: Conditions, slack: Floats) -> bool:
    """A huge coefficient can give weight to an unknown that later levels would take for zero."""
    gaps = here.gaps
    is_faint = (gaps <= slack) & (gaps > here.point_rounding) & ~here.problem.is_multiplier
    if not (faint := np.where(is_faint, gaps, 0.0)).any():
        return False
    linear = here.problem.operator.linear
    forces = np.sqrt(linear.squares_times(faint**2))
    clear = np.sqrt(here.addends**2 + linear.squares_times(np.where(np.abs(here.point) > slack, here.point, 0.0) ** 2))
    return bool(np.any((forces > 0.1 * clear) & (forces < 10 * clear)))


def _null_move(here: Conditions, face: Face) -> Floats:
    """Of the unknowns alone."""
    return face.null_move() * ~here.problem.is_multiplier


def is_tied(here: Conditions, face: Face) -> bool:
    return bool(np.any(np.abs(_null_move(here, face)) > BLURRED * face.units))


def _is_unsound(here: Conditions, face: Face, rounding: Noise) -> bool:
    """Whether the face's solves make a residual larger, or take for null a direction that a curved function feels."""
    units = face.units.copy()
    units[here.problem.cones.index] = 0.0
    if np.linalg.norm(units * rounding.left) > NOISE_MARGIN * np.linalg.norm(face.units * rounding.samples):
        return True
    if not here.problem.operator.tapes:
        return False
    null = _null_move(here, face)
    for tape in here.problem.operator.tapes:
        rows = LinearMap(tape.curved_arguments(here.point))
        moves = np.abs(rows @ null) / np.sqrt(rows.squares_times(face.units**2))
        if BARELY_MOVED[0] < np.nan_to_num(moves).max(initial=0.0) < BARELY_MOVED[1]:
            return True
    return False


def _is_overdetermined(here: Conditions, face: Face, left: Floats, rounding: Noise) -> bool:
    """Tight constraints that miss each other may meet only far along a thin wedge, or let go of one with a slack."""
    units = face.units * here.problem.is_multiplier
    units[here.problem.cones.index] = 0.0
    has_slack = (here.point > here.problem.lower) & (here.problem.lower == 0) & (left > here.rounding)
    misses = np.abs(units * left) * ((np.abs(left) > NEGLIGIBLE * here.scale) | has_slack)
    return bool(misses.max(initial=0.0) > LIKELY * np.abs(units * rounding.forces).max(initial=0.0))


def _is_off_a_pole_by_a_miss(here: Conditions, left: Floats) -> bool:
    """A constraint that forces an unknown onto a pole is missed by next to nothing, but by all that it is made of."""
    problem = here.problem
    is_missed = problem.is_multiplier & (np.abs(left) > BLURRED * here.terms + here.rounding)
    is_missed[problem.cones.index] = False
    forces = np.sqrt(problem.operator.linear.squares_times((here.point * is_missed) ** 2))
    return bool(np.any((forces > 0.1 * here.addends)[problem.steep]))
