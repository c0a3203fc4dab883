"""How far a proposed point may be from a true solution of its level."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from hvimodel.arrays import Floats, Mask
from hvimodel.certificate import hazards
from hvimodel.certificate.residuals import Conditions
from hvimodel.certificate.weak_directions import unseen_error
from hvimodel.linalg.face import Face
from hvimodel.linalg.rounding import Noise, inexactness, noise_on
from hvimodel.problem.shakes import shakes
from hvimodel.solvers.monitor import Monitor
from hvimodel.solvers.outcome import Outcome
from hvimodel.tolerances import (
    BLURRED,
    DELICATE,
    EPSILON,
    ERROR_SAFETY,
    FAINT,
    NOISE_MARGIN,
    NULL_STRENGTH,
    PLAINLY,
    ROUGHEST_ERROR,
    ROUGHEST_RANK,
    WORTH_A_SECOND_LOOK,
)

_REPEATS = 5
_REFINEMENTS = 4


@dataclass(frozen=True, eq=False)
class Evidence:
    conditions: Conditions  # at the point
    error: Floats  # for each coordinate; infinite without evidence
    point_slack: Floats  # a coordinate this near a bound cannot be told from it
    value_slack: Floats  # nor such an entry of F from zero
    samples: Floats  # of the error, one per row, for the next level to inherit
    doubt: str | None = None  # why the error is infinite
    face: Face | None = None  # the factorization behind the error

    @property
    def is_pressed(self) -> Mask:
        """The coordinates that F clearly holds at a bound."""
        return (self.conditions.gaps <= self.point_slack) & (np.abs(self.conditions.value) > self.value_slack)

    @property
    def is_degenerate(self) -> Mask:
        """Those at a bound whose price cannot be told from zero."""
        return (self.conditions.gaps <= self.point_slack) & (np.abs(self.conditions.value) <= self.value_slack)


def examine(here: Conditions, outcome: Outcome, tilt: float, epochs: float, monitor: Monitor) -> Evidence:
    """`tilt` is the relative error of the problem's rows, and `epochs` is what finding the point took."""
    if not outcome.converged or not np.isfinite(here.value + here.terms).all():
        return without_evidence(here)
    if here.is_beside_a_pole:
        return without_evidence(here, hazards.POLE)
    if outcome.is_polished:
        return _by_newton_step(here)
    # Iterates know nothing of inherited errors, which a pole can magnify without limit.
    if outcome.error is None or np.any(np.abs(here.problem.noise) > BLURRED * np.maximum(here.terms, here.scale)):
        return without_evidence(here)
    rank_limit = float(np.clip(tilt, 2 * NULL_STRENGTH, ROUGHEST_RANK))
    unseen = unseen_error(here.problem, here.point, rank_limit, epochs, monitor)
    tilted = NOISE_MARGIN * tilt * np.maximum(np.abs(here.point), 1.0)
    return _evidence(here, outcome.error + unseen + tilted)


def without_evidence(here: Conditions, doubt: str | None = None) -> Evidence:
    return replace(_evidence(here, np.full(here.problem.size, np.inf)), doubt=doubt)


def may_be_tied(evidence: Evidence) -> bool:
    """Whether the unknowns could move if every price that cannot be told from zero were zero."""
    here = evidence.conditions
    face = _face(here, evidence.is_pressed | ((here.gaps <= evidence.point_slack) & here.problem.is_multiplier))
    return not face.resolve() or hazards.is_tied(here, face)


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
        return without_evidence(here, hazards.UNRESOLVED)
    rounding, noise, forces = _sampled(here, face)
    if doubt := hazards.doubt_of_face(here, face, rounding):
        return without_evidence(here, doubt)
    step = face.newton_step(value)
    inexact = inexactness(face, step)
    noise, moves = (noise + EPSILON * np.abs(point) + inexact) * ~face.is_held, rounding.moves
    for is_held, is_asked in _other_faces(here, face, noise):
        if not (other := _face(here, is_held)).resolve():
            return without_evidence(here, hazards.UNRESOLVED)
        _, its_noise, its_forces = _sampled(here, other)
        dropped = np.where(is_held & ~face.is_held & problem.is_multiplier, here.gaps, 0.0)
        its_step = other.newton_step(value - jacobian @ dropped)
        noise, forces = np.maximum(noise, (its_noise + np.abs(its_step)) * is_asked), np.maximum(forces, its_forces)
    forces = NOISE_MARGIN * (forces + jacobian.spread(inexact))
    noisy = _evidence(here, noise, forces)
    value_slack = noisy.value_slack
    for _ in range(_REFINEMENTS):
        after = value + jacobian @ step
        if (left := here.excess(noisy.point_slack, value_slack, point + step, after)) <= 1 or len(problem.cones):
            break
        step = step + face.newton_step(after)
    if left <= 1 and here.excess(noisy.point_slack, PLAINLY * here.scale, point + step, after) > 1:
        value_slack = np.maximum(value_slack * hazards.share_of_data(here, face), PLAINLY * here.scale)
        left = here.excess(noisy.point_slack, value_slack, point + step, after)
    if not left <= 1:
        return without_evidence(here, f"is left with a force {left:.1e} times what rounding explains")
    if doubt := hazards.doubt_of_leftover(here, face, after, rounding):
        return without_evidence(here, doubt)
    missing = hazards.move_by_a_missing_price(here, face, after, rounding)
    if problem.operator.tapes and np.any(np.abs(missing) > WORTH_A_SECOND_LOOK):  # its curvature hides weak directions
        return without_evidence(here, hazards.TOO_FLAT)
    overshoot = 1.0 if problem.operator.is_affine else hazards.overshoot(here, step, face)
    if not np.isfinite(overshoot):
        return without_evidence(here, hazards.POLE)
    forces = forces + ERROR_SAFETY * (overshoot * np.abs(jacobian @ step) + np.abs(jacobian @ missing))
    found = _evidence(here, noise + overshoot * np.abs(step) + np.abs(missing), forces)
    if hazards.leans_on_noise(here, found.point_slack):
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
    is_large = (spread > WORTH_A_SECOND_LOOK) & ~here.problem.is_multiplier
    if not np.any(is_large | (forces > NOISE_MARGIN * first.own + here.negligible)):
        return first, spread, forces
    more = noise_on(face, here.problem, here.point, here.value, here.jacobian, _REPEATS)
    return first, np.sqrt(np.mean(more.moves**2, axis=0)), more.lasting


def _other_faces(here: Conditions, face: Face, noise: Floats) -> Iterator[tuple[Mask, Mask]]:
    """Where the solution may lie instead: what each face holds, and the coordinates whose error it can enlarge."""
    problem, units, gaps = here.problem, face.units, here.gaps
    is_idle = ~face.is_held & (gaps <= NOISE_MARGIN * noise)
    # Of two redundant constraints, the one without a price may take all the noise, and leave the other a false one.
    is_faint = ~face.is_held & ~is_idle & (gaps < FAINT * units * (noise[is_idle] / units[is_idle]).max(initial=0.0))
    if is_faint.any():
        yield face.is_held | is_idle, is_faint
    # A tight constraint without a price may be slack at the solution, and then steadies no weak curvature.
    is_released = is_idle & problem.is_multiplier
    if is_released.any() and (here.jacobian.grams or here.jacobian.linear.sparse.diagonal().any()):
        yield face.is_held | is_released, ~problem.is_multiplier
