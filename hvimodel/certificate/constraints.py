"""Whether a point satisfies the constraints as the user wrote them."""

from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from hvimodel.arrays import Floats
from hvimodel.certificate.enclosure import enclose
from hvimodel.expr.evaluate import evaluate
from hvimodel.model.declaration import Constraint, Declaration, Level
from hvimodel.model.domains import as_constraint
from hvimodel.tolerances import LARGEST_UNIT


class Violation(NamedTuple):
    residual: float  # at most `tol` if a move of `tol` units, and rounding, could explain it
    amount: float  # in the constraint's own units
    title: str


def declared_sets(declaration: Declaration) -> Iterator[Constraint]:
    """Simplices and balls, as constraints. Bounds need none: a point is always within them."""
    for unknown in declaration.unknowns:
        yield from (as_constraint(unknown.node, domain) for domain in unknown.sets if unknown.node.size)


def natural_units(point: Floats, lower: Floats, upper: Floats) -> Floats:
    """One, or an entry's distance from its bound if it is really that large. No origin inflates that distance."""
    room = np.minimum(point - lower, upper - point)
    return np.clip(np.minimum(np.where(np.isfinite(room), room, 0.0), np.abs(point)), 1.0, LARGEST_UNIT)


def worst_violation(
    constraints: Sequence[Constraint], point: Floats, radius: Floats, duals: Mapping[str, Floats], tol: float
) -> Violation:
    """`radius` is the move of each unknown that `tol` stands for."""
    owners = np.repeat(np.arange(len(constraints)), [constraint.expr.size for constraint in constraints])
    if not len(owners):
        return Violation(0.0, 0.0, "")
    found = enclose([constraint.expr for constraint in constraints], point, radius, duals)
    value, down, up = (np.concatenate([np.ravel(part) for part in parts]) for parts in zip(*found, strict=True))
    is_equality = np.array([constraint.is_equality for constraint in constraints])[owners]
    amounts = np.where(is_equality, np.abs(value), np.maximum(value, 0.0))
    residuals = np.where(amounts > 0, tol * amounts / np.where(value > 0, down, up), 0.0)
    residuals[~np.isfinite(value)] = np.inf
    worst = int(np.argmax(residuals))
    amount = amounts[worst] if np.isfinite(value[worst]) else np.inf
    return Violation(float(residuals[worst]), float(amount), constraints[owners[worst]].title)


def has_values(level: Level, point: Floats, duals: Mapping[str, Floats]) -> bool:
    """Whether every objective and operator is finite."""
    roots = [owner.cost for owner in level.owners] + [block.expr for block in level.operators]
    return all(np.isfinite(value).all() for value in evaluate(roots, point, duals))
