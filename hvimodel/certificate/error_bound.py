"""How far a proposed point may be from a true solution of its level."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from hvimodel.arrays import Floats, Mask
from hvimodel.certificate.residuals import Conditions
from hvimodel.certificate.weak_directions import unseen_error
from hvimodel.linalg.face import Face
from hvimodel.linalg.rounding import Noise, cancellation, descent, drift, inexactness, noise_on
from hvimodel.problem.linear import LinearMap
from hvimodel.problem.shakes import shakes
from hvimodel.solvers.monitor import Monitor
from hvimodel.solvers.outcome import Outcome
from hvimodel.tolerances import (
    CANCELLING,
    DELICATE,
    EPSILON,
    ERROR_SAFETY,
    FURTHEST_DRIFT,
    NEGLIGIBLE,
    NOISE_MARGIN,
    NULL_FORCE,
    NULL_STRENGTH,
    ROUGHEST_ERROR,
    ROUGHEST_RANK,
)

_POLE = "is beside a pole or on an endless slope, where a small step shows nothing"
_TOO_FLAT = "is still pulled along a direction too flat to resolve"
_UNRESOLVED = "is too flat or badly conditioned for any residual to bound the error"
_PLAINLY = 1e-9  # of its scale: a force so small needs no excuse
_LIKELY, _CLEARLY = 5.0, 20.0  # times the sampled noise
_WORTH_A_SECOND_LOOK, _REPEATS = 1e-9, 5
_FAINT = 1e5  # times the noise of another coordinate, in equilibrated units
_BARELY = (1e-9, 1e-5)  # an argument's move: above rounding, yet its square is lost. A larger one cancels.
_BLURRED = 1e-3
_MOST_CANCELLED = 1e8
_REFINEMENTS = 4
_OVERSHOOTS = (2.0, 32.0, 1e3, 1e5)


@dataclass(frozen=True, eq=False)
class Evidence:
    conditions: Conditions  # at the point
    error: Floats  # for each coordinate; infinite without evidence
    point_slack: Floats  # a coordinate this near a bound cannot be told from it
    value_slack: Floats  # nor such an entry of F from zero
    samples: Floats  # of the error, one per row, for the next level to inherit
    doubt: str | None = None  # why the error is infinite
    face: Face | None = None  # the factorization behind the error


def examine(here: Conditions, outcome: Outcome, tilt: float, epochs: float, monitor: Monitor) -> Evidence:
    """`tilt` is the relative error of the problem's rows, and `epochs` is what finding the point took."""
    if not outcome.converged or not np.isfinite(here.value + here.terms).all():
        return without_evidence(here)
    if here.is_beside_a_pole:
        return without_evidence(here, _POLE)
    if outcome.is_polished:
        return _by_newton_step(here)
    # Iterates know nothing of inherited errors, which a pole can magnify without limit.
    if outcome.error is None or np.any(np.abs(here.problem.noise) > _BLURRED * np.maximum(here.terms, here.scale)):
        return without_evidence(here)
    unseen = unseen_error(
        here.problem, here.point, float(np.clip(tilt, 2 * NULL_STRENGTH, ROUGHEST_RANK)), epochs, monitor
    )
    tilted = NOISE_MARGIN * tilt * np.maximum(np.abs(here.point), 1.0)
    return _evidence(here, outcome.error + unseen + tilted)


def without_evidence(here: Conditions, doubt: str | None = None) -> Evidence:
    return replace(_evidence(here, np.full(here.problem.size, np.inf)), doubt=doubt)


def _evidence(here: Conditions, error: Floats, forces: Floats | None = None) -> Evidence:
    """`forces` bounds the error of F. If that is not known, the coordinates' errors are taken to be independent."""
    is_multiplier, sizes = here.problem.is_multiplier, np.abs(here.point)
    largest = np.where(is_multiplier, sizes[is_multiplier].max(initial=0.0), sizes[~is_multiplier].max(initial=0.0))
    slack = NOISE_MARGIN * np.fmin(error, ROUGHEST_ERROR * np.where(largest > 0, largest, 1.0))
    value_slack = here.negligible + (here.rounding + here.jacobian.spread(slack) if forces is None else forces)
    samples = slack / NOISE_MARGIN * shakes(*here.problem.noise.shape)
    slack = np.where(is_multiplier & np.isfinite(error), np.maximum(slack, error), slack)  # all prices may be noise
    return Evidence(here, error, slack + here.point_rounding, here.problem.cones.evened(value_slack), samples)


def _by_newton_step(here: Conditions) -> Evidence:
    """The step that would solve the point's face, and how the solution moves with rounding and inherited errors.

    That bounds the error if the step leaves no force over, breaks no bound or sign, and is not cut short by a pole.
    """
    problem, point, value, jacobian = here.problem, here.point, here.value, here.jacobian
    face = _face(here, here.held())
    if not face.resolve():
        return without_evidence(here, _UNRESOLVED)
    has_drifted = drift(problem, point, jacobian, face) is not None
    if has_drifted and here.excess(here.point_rounding, _PLAINLY * here.scale) > 1:
        return without_evidence(here, "has drifted so far along a direction that it ignores that rounding hides all")
    cancelled = cancellation(problem, point, face)
    if _MOST_CANCELLED < cancelled < np.inf or (CANCELLING < cancelled < np.inf and _is_tied(here, face)):
        return without_evidence(here, "has huge multipliers that cancel, and whose rounding hides the real prices")
    step = face.newton_step(value)
    inexact = inexactness(face, step)
    rounding, noise, forces = _sampled(here, face)
    if _is_unsound(here, face, rounding):
        return without_evidence(here, _UNRESOLVED)
    noise, moves = (noise + EPSILON * np.abs(point) + inexact) * ~face.is_held, rounding.moves
    for is_held, is_asked in _other_faces(here, face, noise):
        if not (other := _face(here, is_held)).resolve():
            return without_evidence(here, _UNRESOLVED)
        _, its_noise, its_forces = _sampled(here, other)
        its_step = other.newton_step(
            value - jacobian @ np.where(is_held & ~face.is_held, here.gaps * problem.is_multiplier, 0.0)
        )
        noise, forces = np.maximum(noise, (its_noise + np.abs(its_step)) * is_asked), np.maximum(forces, its_forces)
    forces = NOISE_MARGIN * (forces + jacobian.spread(inexact))
    noisy = _evidence(here, noise, forces)
    value_slack = noisy.value_slack
    for _ in range(_REFINEMENTS):
        after = value + jacobian @ step
        if (left := here.excess(noisy.point_slack, value_slack, point + step, after)) <= 1 or len(problem.cones):
            break
        step = step + face.newton_step(after)
    if left <= 1 and here.excess(noisy.point_slack, _PLAINLY * here.scale, point + step, after) > 1:
        value_slack = np.maximum(value_slack * _share_of_data(here, face), _PLAINLY * here.scale)
        left = here.excess(noisy.point_slack, value_slack, point + step, after)
    if not left <= 1:
        return without_evidence(here, f"is left with a force {left:.1e} times what rounding explains")
    # A drift inflates the rounding of unknowns and multipliers.
    pulling, margin = after * ~problem.is_multiplier, NULL_FORCE * _share_of_data(here, face) ** 2
    if descent(face, pulling, rounding, margin, NEGLIGIBLE * np.minimum(here.addends, here.scale)) is not None:
        return without_evidence(here, _TOO_FLAT)
    if _is_overdetermined(here, face, after, rounding) or _gains_by_a_miss(here, after):
        return without_evidence(here, "has constraints that nearly coincide, and that the point does not quite meet")
    missing = _move_by_a_missing_price(here, face, after, rounding)
    if problem.operator.tapes and np.any(np.abs(missing) > _WORTH_A_SECOND_LOOK):  # its curvature hides weak directions
        return without_evidence(here, _TOO_FLAT)
    overshoot = 1.0 if problem.operator.is_affine else _overshoot(here, step, face)
    if not np.isfinite(overshoot):
        return without_evidence(here, _POLE)
    forces = forces + ERROR_SAFETY * (overshoot * np.abs(jacobian @ step) + np.abs(jacobian @ missing))
    found = _evidence(here, noise + overshoot * np.abs(step) + np.abs(missing), forces)
    if _leans_on_noise(here, found.point_slack):
        return without_evidence(here, "balances a force with a number that cannot be told from its bound")
    # These errors keep the face's equations. Independent ones would not, and would blur the next level.
    samples = moves + overshoot * step + EPSILON * point * shakes(*moves.shape) * ~face.is_held
    samples = np.clip(samples, -found.point_slack, found.point_slack)
    return replace(found, error=found.error * (DELICATE if face.is_delicate else 1.0), samples=samples, face=face)


def _face(here: Conditions, is_held: Mask) -> Face:
    cones, steps = here.problem.cones, np.ones(here.problem.size)
    if len(cones):  # a polished point is on its cones' faces, which any sensible length shows
        steps = cones.evened(np.abs(here.point)) / cones.evened(here.terms + 1e-6 * here.scale)
        steps = np.where((steps > 1e-150) & (steps < 1e150), steps, 1.0)
    return Face(here.problem, here.point, here.value, here.jacobian, is_held, steps)


def _sampled(here: Conditions, face: Face) -> tuple[Noise, Floats, Floats]:
    """Samples, and the errors that they show in the point and in F. Two samples may both be small by chance."""
    first = noise_on(face, here.problem, here.point, here.value, here.jacobian)
    spread, forces = np.abs(first.moves).max(axis=0), first.lasting
    is_large = (spread > _WORTH_A_SECOND_LOOK) & ~here.problem.is_multiplier
    if not np.any(is_large | (forces > NOISE_MARGIN * first.own + here.negligible)):
        return first, spread, forces
    more = noise_on(face, here.problem, here.point, here.value, here.jacobian, _REPEATS)
    return first, np.sqrt(np.mean(more.moves**2, axis=0)), more.lasting


def _null_move(here: Conditions, face: Face) -> Floats:
    """A random one of the unknowns, with entries about as large as their units."""
    return face.null_part(face.units * shakes(1, face.size)[0], exactly=True) * ~here.problem.is_multiplier


def _is_tied(here: Conditions, face: Face) -> bool:
    return bool(np.any(np.abs(_null_move(here, face)) > _BLURRED * face.units))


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
        if _BARELY[0] < np.nan_to_num(moves).max(initial=0.0) < _BARELY[1]:
            return True
    return False


def _other_faces(here: Conditions, face: Face, noise: Floats) -> Iterator[tuple[Mask, Mask]]:
    """Where the solution may lie instead: what each face holds, and the coordinates whose error it can enlarge."""
    problem, units, gaps = here.problem, face.units, here.gaps
    is_idle = ~face.is_held & (gaps <= NOISE_MARGIN * noise)
    # Of two redundant constraints, the one without a price may take all the noise, and leave the other a false one.
    is_faint = ~face.is_held & ~is_idle & (gaps < _FAINT * units * (noise[is_idle] / units[is_idle]).max(initial=0.0))
    if is_faint.any():
        yield face.is_held | is_idle, is_faint
    # A tight constraint without a price may be slack at the solution, and then steadies no weak curvature.
    is_released = is_idle & problem.is_multiplier
    if is_released.any() and (here.jacobian.grams or here.jacobian.linear.sparse.diagonal().any()):
        yield face.is_held | is_released, ~problem.is_multiplier


def _move_by_a_missing_price(here: Conditions, face: Face, left: Floats, rounding: Noise) -> Floats:
    """A force that is left over as negligible, but is no rounding, stands for a price that would move the solution."""
    units = face.units.copy()
    units[here.problem.cones.index] = 0.0
    if np.abs(units * left).max(initial=0.0) <= _CLEARLY * np.abs(units * rounding.left).max(initial=0.0):
        return np.zeros(len(left))
    return face.response(_CLEARLY * left * (units > 0) * shakes(1, len(left))[0])


def _is_overdetermined(here: Conditions, face: Face, left: Floats, rounding: Noise) -> bool:
    """Tight constraints that miss each other may meet only far along a thin wedge, or let go of one with a slack."""
    units = face.units * here.problem.is_multiplier
    units[here.problem.cones.index] = 0.0
    has_slack = (here.point > here.problem.lower) & (here.problem.lower == 0) & (left > here.rounding)
    misses = np.abs(units * left) * ((np.abs(left) > _PLAINLY * here.scale) | has_slack)
    return bool(misses.max(initial=0.0) > _LIKELY * np.abs(units * rounding.forces).max(initial=0.0))


def _gains_by_a_miss(here: Conditions, left: Floats) -> bool:
    """However little a constraint is missed by, a huge price can make that worth as much as the whole objective."""
    problem, sizes = here.problem, np.abs(here.point)
    misses = np.maximum(np.abs(left) - here.rounding, 0.0) * problem.is_multiplier
    misses[problem.cones.index] = 0.0
    moves = np.maximum(sizes, 1.0)
    moves[problem.steep] = here.gaps[problem.steep]
    return bool(sizes @ misses > _BLURRED * (moves * here.addends + sizes * here.scale)[~problem.is_multiplier].sum())


def _leans_on_noise(here: Conditions, slack: Floats) -> bool:
    """A huge coefficient can give weight to an unknown that later levels would take for zero."""
    gaps = here.gaps
    is_faint = (gaps <= slack) & (gaps > here.point_rounding) & ~here.problem.is_multiplier
    if not (faint := np.where(is_faint, gaps, 0.0)).any():
        return False
    linear = here.problem.operator.linear
    forces = np.sqrt(linear.squares_times(faint**2))
    clear = np.sqrt(here.addends**2 + linear.squares_times(np.where(np.abs(here.point) > slack, here.point, 0.0) ** 2))
    return bool(np.any((forces > 0.1 * clear) & (forces < 10 * clear)))


def _share_of_data(here: Conditions, face: Face) -> float:
    """Far enough along an endless slope, the slope is rounding beside the point. It is not beside the data."""
    units = np.where(face.is_held, np.inf, face.units)
    needed = np.abs((here.point - face.null_part(here.point)) / units).max(initial=0.0)
    return float(np.fmin(1.0, FURTHEST_DRIFT * needed / np.abs(here.point / units).max(initial=0.0)))


def _overshoot(here: Conditions, step: Floats, face: Face) -> float:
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
