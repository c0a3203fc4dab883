"""Samples of how far F is off at a point: by rounding, and because the problem was drawn from an inexact one."""

from typing import NamedTuple

import numpy as np

from hvimodel.arrays import Floats
from hvimodel.linalg.face import Face
from hvimodel.problem.inequality import Problem
from hvimodel.problem.jacobian import Jacobian
from hvimodel.problem.shakes import shakes
from hvimodel.tolerances import EPSILON, FURTHEST_DRIFT, INEXACT

_NUDGE = 30 * EPSILON
_FAR = 1e6  # nearer zero than this, rounding the unknowns harms nothing


class Noise(NamedTuple):
    """What rounding and inherited errors do on a face. Each array has one sample per row."""

    own: Floats  # the size of each entry's error, leaving out the rounding inside functions, which entries share
    samples: Floats  # of the error in F
    moves: Floats  # of the face's solution
    left: Floats  # of F after the move: where equations are redundant, an error in one is left over in all

    @property
    def forces(self) -> Floats:
        """How far each entry of F may be off."""
        return np.abs([*self.samples, *self.left]).max(axis=0)

    @property
    def lasting(self) -> Floats:
        """How far each may still be off after a Newton step."""
        return self.own + np.abs(self.left).max(axis=0)


def noise_on(face: Face, problem: Problem, point: Floats, value: Floats, jacobian: Jacobian, repeats: int = 1) -> Noise:
    operator = problem.operator
    own = EPSILON * np.sqrt(operator.addend_sizes(point) ** 2 + operator.linear.squares_times(point * point))
    samples = _perturbations(problem, point, value, jacobian, own, repeats)
    moves = np.array([face.response(sample) for sample in samples])
    left = np.array([sample + jacobian @ move for sample, move in zip(samples, moves, strict=True)])
    return Noise(own + np.abs(problem.noise).max(axis=0), samples, moves, left)


def inexactness(face: Face, step: Floats) -> Floats:
    """A linear solve is only so exact beside its largest entry."""
    units = face.units
    return INEXACT * units * np.abs(step[units > 0] / units[units > 0]).max(initial=0.0)


def is_pulled(face: Face, left: Floats, noise: Noise, margin: float, excused: Floats | float = 0.0) -> bool:
    """Whether the force that a Newton step has `left` is more than `margin` times its noise and `excused` explain.

    A stiff term's rounding is large in each entry of F. Along a direction that it ignores, that explains nothing.
    """
    direction = face.units**2 * left
    shared = min(np.abs(noise.samples @ direction).max(), np.abs(noise.left @ direction).max())
    own = noise.own + inexactness(face, face.units**2 * noise.forces) / np.where(face.is_held, 1.0, face.units**2)
    explained = np.abs(direction) @ (margin * own + excused) + margin * shared
    return bool(direction @ left > explained)


def drift(problem: Problem, point: Floats, jacobian: Jacobian, face: Face) -> Floats | None:
    """The unknowns' part along null directions, if it alone makes F's rounding large."""
    unknowns = point * ~problem.is_multiplier
    if not np.abs(unknowns).max(initial=0.0) > _FAR:
        return None
    null = face.null_part(unknowns, exactly=True) * ~problem.is_multiplier
    needed = np.maximum(np.abs(point - null), _FAR / FURTHEST_DRIFT * ~problem.is_multiplier)
    return null if np.any(jacobian.spread(unknowns) > FURTHEST_DRIFT * jacobian.spread(needed)) else None


def cancellation(problem: Problem, point: Floats, face: Face) -> float:
    """How many times the net forces those of the multipliers are. Redundant constraints let them grow without bound."""
    if not (prices := point * problem.is_multiplier).any():
        return 0.0
    linear, units = problem.operator.linear, face.units * ~problem.is_multiplier
    gross = (units * np.sqrt(linear.squares_times(prices**2))).max()
    costs = units * np.abs(problem.operator.offset)
    net = (units * np.abs(linear @ prices) + costs).max()
    return float(gross / net) if net > _NUDGE * gross or costs.any() else np.inf if gross else 0.0


def _perturbations(
    problem: Problem, point: Floats, value: Floats, jacobian: Jacobian, own: Floats, repeats: int
) -> Floats:
    """One sample in each row: `repeats` for each that the problem inherited.

    Rounding inside a function's argument moves F only along that argument. Bounds would lose this, and overstate the
    error of a badly conditioned fit. So each row of a ridge is shaken by itself, and for other terms F is evaluated
    again a few ulps away.
    """
    operator = problem.operator
    signs = shakes(2 * repeats * len(problem.noise), problem.size)
    samples = np.tile(problem.noise, (repeats, 1)) + own * signs[::2]
    for ridge in operator.ridges:
        ((matrix, curvatures),) = ridge.jacobian(point).grams
        errors = EPSILON / 2 * curvatures * np.sqrt(matrix.squares_times(point * point))
        errors[~np.isfinite(errors)] = 0.0
        samples += (matrix.T @ (errors * shakes(len(samples), len(errors))[:, ::-1]).T).T
    for sample, sign in zip(samples, signs[1::2], strict=True) if operator.tapes or operator.sums else ():
        nudged = np.clip(
            point * (1 + _NUDGE * sign), np.minimum(problem.lower, point), np.maximum(problem.upper, point)
        )
        measured = operator(nudged) - value - jacobian @ (nudged - point)
        sample += np.where(np.isfinite(measured), measured, 0.0)
    return samples
