"""The first-order test: multipliers that balance a level's operator against the constraints that touch the point."""

from dataclasses import dataclass

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from hvimodel.arrays import Floats, Sparse
from hvimodel.verify.columns import TOLERANCE
from hvimodel.verify.expansion import diagonal
from hvimodel.verify.operator import LocalOperator
from hvimodel.verify.programs import minimize
from hvimodel.verify.region import MoveRegion
from hvimodel.verify.verdict import CannotCheck

ROUNDING = 1e-10  # an imbalance this small, beside the terms that make it, is none
ZOOM = 1e3  # puts ROUNDING well above the linear solver's own tolerance
_LARGEST = 1e8  # larger multipliers may be leaning on rounding errors in dependent rows


@dataclass(frozen=True)
class Reported:
    """Multipliers given with the point. They should be `link @` the rows' multipliers. Both are in their units."""

    link: Sparse
    values: Floats


@dataclass(frozen=True)
class Balance:
    rows: Floats  # a multiplier for each row of the region
    cones: list[Floats]
    imbalance: Floats  # by column, then by reported multiplier; relative
    holds: bool


def term_sizes(operator: LocalOperator) -> Floats:
    """For each column, how large the operator can be within one unit of the point."""
    sizes = operator.gross + abs(operator.jacobian()).sum(axis=1)
    return np.maximum(sizes, 0.01 * sizes.max()) if sizes.any() else np.ones(len(sizes))


def sharp_sizes(operator: LocalOperator, pushes: Floats) -> Floats:
    """For each column, how large its terms are at the point itself, so that a steep term hides no gentle one."""
    sizes = operator.gross + pushes + 1e-8 * abs(operator.jacobian()).sum(axis=1)
    return np.maximum(sizes, 1e-6 * sizes.max()) if sizes.any() else np.ones(len(sizes))


def balance(
    operator: LocalOperator,
    region: MoveRegion,
    reported: Reported | None,
    moving: bool = False,
    touch: float = TOLERANCE,
    sizes: Floats | None = None,
) -> Balance:
    """The best balance at the point or, if `moving`, anywhere within the tolerance of it.

    Only rows whose slack is at most `touch` may have a price.
    """
    sizes = term_sizes(operator) if sizes is None else sizes
    top = sizes.max()
    touching = np.flatnonzero(region.slack <= touch)
    pushes = sp.vstack([region.matrix[touching], *(-cone for cone in region.cones)]).T
    matrix, target = diagonal(top / sizes) @ pushes, -operator.value / sizes
    drift = diagonal(1 / sizes) @ operator.jacobian() if moving else sp.csr_array((len(sizes), 0))
    if reported is not None:
        link = sp.csr_array(top * reported.link[:, touching])
        link.resize((link.shape[0], matrix.shape[1]))
        # Scaled down where the units are small beside the operator's, so that rounding stays rounding.
        weight = diagonal(1 / np.maximum(1, abs(link).sum(axis=1)))
        matrix, target = sp.vstack([matrix, weight @ link]), np.append(target, weight @ reported.values)
        drift = sp.block_diag([drift, weight if moving else sp.csr_array((link.shape[0], 0))])
    matrix = sp.hstack([matrix, drift], format="csr")
    lower, upper = np.full(matrix.shape[1], -np.inf), np.full(matrix.shape[1], np.inf)
    lower[: len(touching)][~region.equal[touching]] = 0.0
    lower[pushes.shape[1] :], upper[pushes.shape[1] :] = -TOLERANCE, TOLERANCE
    starts = np.cumsum([len(touching), *(cone.shape[0] for cone in region.cones)])
    cones = [slice(start, end) for start, end in zip(starts[:-1], starts[1:], strict=True)]
    solution = _closest(matrix, target, lower, upper, cones)
    imbalance = np.abs(matrix @ solution - target)
    allowed = (100 if cones else 1) * ROUNDING + (1e-14 + region.blur) * (abs(matrix) @ np.abs(solution)).max(initial=0)
    holds = bool(imbalance.max(initial=0) <= allowed)
    if holds and np.abs(solution).max(initial=0) > _LARGEST:
        raise CannotCheck("its constraints are too nearly dependent")
    rows = np.zeros(len(region.slack))
    rows[touching] = top * solution[: len(touching)]
    return Balance(rows, [top * solution[cone] for cone in cones], imbalance, holds)


def _closest(matrix: Sparse, target: Floats, lower: Floats, upper: Floats, cones: list[slice]) -> Floats:
    """The x within the bounds and cones that brings `matrix @ x` closest to `target`."""
    if not matrix.nnz or not target.any():
        return np.zeros(matrix.shape[1])
    zoom = 1.0 if cones else ZOOM
    x = cp.Variable(matrix.shape[1], bounds=[zoom * lower, zoom * upper])
    over, under = cp.Variable(len(target), nonneg=True), cp.Variable(len(target), nonneg=True)
    constraints = [matrix @ x - zoom * target == over - under, *(cp.SOC(x[cone][0], x[cone][1:]) for cone in cones)]
    minimize(cp.sum(over + under), constraints, ["CLARABEL"] if cones else ["HIGHS"])
    return np.clip(np.asarray(x.value) / zoom, lower, upper)
