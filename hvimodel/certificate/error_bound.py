"""How far a proposed point may be from a true solution of its level."""

from dataclasses import dataclass, replace

import numpy as np

from hvimodel.arrays import Floats
from hvimodel.certificate.residuals import Conditions
from hvimodel.certificate.weak_directions import unseen_error
from hvimodel.linalg.face import Face
from hvimodel.linalg.rounding import Noise, cancellation, drift, noise_on
from hvimodel.problem.shakes import shakes
from hvimodel.solvers.monitor import Monitor
from hvimodel.solvers.outcome import Outcome
from hvimodel.tolerances import (
    DELICATE,
    EPSILON,
    FURTHEST_DRIFT,
    NOISE_MARGIN,
    NULL_FORCE,
    NULL_STRENGTH,
    ROUGHEST_ERROR,
)

_INEXACT = 1e-6  # a linear solve, beside its largest entry
_POLE = "is beside a pole or on an endless slope, where a small step shows nothing"
_TOO_FLAT = "is still pulled along a direction too flat to resolve"
_PLAINLY = 1e-9  # of its scale: a force so small needs no excuse
_LIKELY, _CLEARLY = 5.0, 20.0  # times the sampled noise
_WORTH_A_SECOND_LOOK, _REPEATS = 1e-9, 5
_FAINT = 1e5  # times the noise of another coordinate, in equilibrated units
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


def examine(here: Conditions, outcome: Outcome, rank_limit: float, epochs: float, monitor: Monitor) -> Evidence:
    """`rank_limit` is the relative error of the problem's rows, and `epochs` is what finding the point took."""
    if not outcome.converged or not np.isfinite(here.value + here.terms).all():
        return without_evidence(here)
    if here.is_beside_a_pole:
        return without_evidence(here, _POLE)
    if outcome.is_polished:
        return _by_newton_step(here)
    # Iterates know nothing of inherited errors, which a pole can magnify without limit.
    if outcome.error is None or np.any(np.abs(here.problem.noise) > _BLURRED * np.maximum(here.terms, here.scale)):
        return without_evidence(here)
    unseen = unseen_error(here.problem, here.point, max(2 * NULL_STRENGTH, rank_limit), epochs, monitor)
    return _evidence(here, outcome.error + unseen)


def without_evidence(here: Conditions, doubt: str | None = None) -> Evidence:
    return replace(_evidence(here, np.full(here.problem.size, np.inf)), doubt=doubt)


def _evidence(here: Conditions, error: Floats) -> Evidence:
    is_multiplier, sizes = here.problem.is_multiplier, np.abs(here.point)
    largest = np.where(is_multiplier, sizes[is_multiplier].max(initial=0.0), sizes[~is_multiplier].max(initial=0.0))
    slack = NOISE_MARGIN * np.fmin(error, ROUGHEST_ERROR * np.where(largest > 0, largest, 1.0))
    value_slack = here.rounding + here.negligible + here.jacobian.spread(slack)
    samples = slack / NOISE_MARGIN * shakes(*here.problem.noise.shape)
    slack = np.where(is_multiplier & np.isfinite(error), np.maximum(slack, error), slack)  # all prices may be noise
    return Evidence(here, error, slack + here.point_rounding, here.problem.cones.evened(value_slack), samples)


def _by_newton_step(here: Conditions) -> Evidence:
    """The step that would solve the point's face, and how the solution moves with rounding and inherited errors.

    That bounds the error if the step leaves no force over, breaks no bound or sign, and is not cut short by a pole.
    """
    problem, point, value, jacobian = here.problem, here.point, here.value, here.jacobian
    steps = np.ones(problem.size)
    if len(problem.cones):  # a polished point is on its cones' faces, which any sensible length shows
        steps = problem.cones.evened(np.abs(point)) / problem.cones.evened(here.terms + 1e-6 * here.scale)
        steps = np.where((steps > 1e-150) & (steps < 1e150), steps, 1.0)
    face = Face(problem, point, value, jacobian, here.held(), steps)
    if not face.resolve():
        return without_evidence(here, "is too flat or badly conditioned for any residual to bound the error")
    has_drifted = drift(problem, point, jacobian, face) is not None
    if has_drifted and here.excess(here.point_rounding, _PLAINLY * here.scale) > 1:
        return without_evidence(here, "has drifted so far along a direction that it ignores that rounding hides all")
    if _MOST_CANCELLED < cancellation(problem, point, face) < np.inf:
        return without_evidence(here, "has huge multipliers that cancel, and whose rounding hides the real prices")
    step, units = face.newton_step(value), face.units
    rounding = noise_on(face, problem, point, value, jacobian)
    moves, forces = rounding.moves, rounding.forces
    inexact = _INEXACT * units * np.abs(step / np.where(units > 0, units, np.inf)).max(initial=0.0)
    spread = np.abs(moves).max(axis=0)
    if np.any((spread > _WORTH_A_SECOND_LOOK) & ~problem.is_multiplier):  # two samples may both be small by chance
        spread = np.sqrt(np.mean(noise_on(face, problem, point, value, jacobian, _REPEATS).moves ** 2, axis=0))
    noise = (spread + EPSILON * np.abs(point) + inexact) * ~face.is_held
    noise = np.maximum(noise, _noise_of_twins(here, face, steps, noise))
    noisy = _evidence(here, noise)
    value_slack = noisy.value_slack + NOISE_MARGIN * forces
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
    if (problem.operator.terms or problem.operator.tapes) and _is_pulled_along_a_null_direction(here, face, rounding):
        return without_evidence(here, _TOO_FLAT)
    if _is_overdetermined(here, face, after, rounding):
        return without_evidence(here, "has constraints that nearly coincide, and that the point does not quite meet")
    missing = _move_by_a_missing_price(here, face, after, rounding)
    if problem.operator.tapes and np.any(missing > _WORTH_A_SECOND_LOOK):  # its curvature hides its weak directions
        return without_evidence(here, _TOO_FLAT)
    overshoot = 1.0 if problem.operator.is_affine else _overshoot(here, step, face)
    if not np.isfinite(overshoot):
        return without_evidence(here, _POLE)
    found = _evidence(here, noise + overshoot * np.abs(step) + missing)
    if _leans_on_noise(here, found.point_slack):
        return without_evidence(here, "balances a force with a number that cannot be told from its bound")
    # These errors keep the face's equations. Independent ones would not, and would blur the next level.
    samples = moves + overshoot * step + EPSILON * point * shakes(*moves.shape) * ~face.is_held
    samples = np.clip(samples, -found.point_slack, found.point_slack)
    error, value_slack = (
        found.error * (DELICATE if face.is_delicate else 1.0),
        found.value_slack + NOISE_MARGIN * forces,
    )
    return replace(found, error=error, value_slack=value_slack, samples=samples, face=face)


def _noise_of_twins(here: Conditions, face: Face, steps: Floats, noise: Floats) -> Floats | float:
    """Of two redundant constraints, the one without a price may take all the noise, and leave the other a false one."""
    problem, units, gaps = here.problem, face.units, here.gaps
    is_idle = ~face.is_held & (gaps <= NOISE_MARGIN * noise)
    is_faint = ~face.is_held & ~is_idle & (gaps < _FAINT * units * (noise[is_idle] / units[is_idle]).max(initial=0.0))
    if not is_faint.any():
        return 0.0
    alone = Face(problem, here.point, here.value, here.jacobian, face.is_held | is_idle, steps)
    return np.abs(noise_on(alone, problem, here.point, here.value, here.jacobian).moves).max(axis=0) * is_faint


def _is_pulled_along_a_null_direction(here: Conditions, face: Face, rounding: Noise) -> bool:
    """A stiff term's rounding is large in each entry of F. Along a direction that it ignores, that excuses nothing."""
    direction, pull = face.endless_slope(here.value)
    if not pull:
        return False
    forces = here.addends + np.abs(here.problem.operator.linear @ here.point)  # twin multipliers may cancel
    inherited = np.abs(here.problem.noise).max(axis=0)
    explained = np.abs(direction) @ (NULL_FORCE * np.minimum(forces, here.scale) + NOISE_MARGIN * inherited)
    explained += NOISE_MARGIN * np.abs(rounding.samples @ direction).max()
    explained *= _share_of_data(here, face) ** 2  # a drift inflates unknowns and multipliers
    return bool(abs(pull) > explained + NOISE_MARGIN * EPSILON * np.abs(direction) @ np.abs(here.value))


def _move_by_a_missing_price(here: Conditions, face: Face, left: Floats, rounding: Noise) -> Floats | float:
    """A force that is left over as negligible, but is no rounding, stands for a price that would move the solution."""
    units = face.units.copy()
    units[here.problem.cones.index] = 0.0
    if np.abs(units * left).max(initial=0.0) <= _CLEARLY * np.abs(units * rounding.left).max(initial=0.0):
        return 0.0
    return np.abs(face.response(_CLEARLY * left * (units > 0) * shakes(1, len(left))[0]))


def _is_overdetermined(here: Conditions, face: Face, left: Floats, rounding: Noise) -> bool:
    """Tight constraints that miss each other may meet only far along a thin wedge, or let go of one with a slack."""
    units = face.units * here.problem.is_multiplier
    units[here.problem.cones.index] = 0.0
    has_slack = (here.point > here.problem.lower) & (here.problem.lower == 0) & (left > here.rounding)
    misses = np.abs(units * left) * ((np.abs(left) > _PLAINLY * here.scale) | has_slack)
    return bool(misses.max(initial=0.0) > _LIKELY * np.abs(units * rounding.forces).max(initial=0.0))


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
    needed = np.abs((here.point - face.null_part(here.point)) / units).max()
    return float(np.fmin(1.0, FURTHEST_DRIFT * needed / np.abs(here.point / units).max()))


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
