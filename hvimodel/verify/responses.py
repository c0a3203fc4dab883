"""The test by values: CVXPY solves the level afresh, each owner against its rivals' given entries.

The owners' problems are summed into one program over the whole region, so a shared constraint carries one price.
"""

from dataclasses import dataclass
from typing import Any

import cvxpy as cp
import numpy as np

from hvimodel.arrays import Floats
from hvimodel.verify.columns import TOLERANCE
from hvimodel.verify.lifting import SmoothLevel
from hvimodel.verify.multipliers import term_sizes
from hvimodel.verify.operator import LocalOperator
from hvimodel.verify.programs import minimize, solvers_for
from hvimodel.verify.region import MoveRegion
from hvimodel.verify.translation import translate
from hvimodel.verify.verdict import CannotCheck

RADIUS = 10.0  # in units. Any gain shows nearby, the problem being convex, and this keeps the program bounded.


@dataclass(frozen=True)
class Response:
    gain: float  # the fall in the owners' summed costs
    allowed: float  # what the point's permitted error and the solver's own can explain
    move: Floats
    linearized: bool
    solver: str


def best_response(
    level: SmoothLevel, operator: LocalOperator, region: MoveRegion, prices: Floats, method: str
) -> Response:
    try:
        return _respond(level, operator, region, prices, method, as_written=True)
    except CannotCheck:  # interior-point solvers can fail where a solution set has no interior
        return _respond(level, operator, region, prices, method, as_written=False)


def _respond(
    level: SmoothLevel, operator: LocalOperator, region: MoveRegion, prices: Floats, method: str, as_written: bool
) -> Response:
    at, top = operator.at, term_sizes(operator).max()
    move = cp.Variable(at.width)
    slope, written, linearized = operator.value.copy(), [], False
    for cost in level.costs:
        own = cost.mask(at.width)
        expression = translate(cost.node, at, move, own) if as_written else None
        if expression is None or not expression.is_convex():
            linearized = True
        elif not expression.is_affine():
            written.append(cp.sum(expression - at.value[cost.node]))
            slope -= own * at.jacobian[cost.node].toarray()[0]
    objective = cp.sum([slope @ move, *written]) / top
    rows, curved = _rows(region, move), curved_constraints(region, operator, move) if as_written else []
    cones = [cp.SOC((cone @ move)[0], (cone @ move)[1:]) for cone in region.cones]
    given = move[: at.columns.given]
    constraints = [*rows, *curved, *cones, given <= RADIUS, given >= -RADIUS]
    move.value = np.zeros(at.width)
    before = float(objective.value)
    problem = minimize(objective, constraints, solvers_for(not (written or curved or cones), method))
    step = np.asarray(move.value)
    after = float(np.asarray(problem.value))
    after = after if np.isfinite(after) else problem.solution.opt_val
    if not np.isfinite(before - after):
        raise CannotCheck("CVXPY cannot evaluate it at the point")
    # What the solver gained by breaking constraints, and the gap that it may have left.
    cheated = sum(np.nansum(np.abs(np.ravel(c.dual_value) * np.ravel(c.violation()))) for c in (*rows, *curved))
    accuracy = 2 * cheated + (1e-9 if problem.status == cp.OPTIMAL else 1e-6)
    rounding = 1e-14 * sum(float(np.abs(at.value[cost.node][0])) for cost in level.costs)
    # An error in the point costs its slope, moves the solution sets below, and turns the slopes held fixed here.
    holds_slopes = linearized or bool(level.operators) or any(cost.own is not None for cost in level.costs)
    turned = holds_slopes * abs(operator.jacobian()).sum(axis=1)
    permitted = TOLERANCE * (np.abs(operator.value).sum() + np.abs(prices).sum() + turned @ np.abs(step))
    return Response(
        top * (before - after),
        float(top * accuracy + rounding + permitted),
        step,
        linearized,
        problem.solver_stats.solver_name,
    )


def _rows(region: MoveRegion, move: cp.Variable) -> list[Any]:
    equal, rows = region.equal, []
    if equal.any():
        rows.append(region.matrix[equal] @ move == 0)
    # Far rows cannot bind within the radius, and their slacks would spoil the solver's scaling.
    near = ~equal & (region.slack <= 100 * RADIUS * abs(region.matrix).sum(axis=1))
    if near.any():
        rows.append(region.matrix[near] @ move <= region.slack[near])
    return rows


def curved_constraints(region: MoveRegion, operator: LocalOperator, move: cp.Variable) -> list[Any]:
    """The curved constraints that no price has flattened. One that is not DCP is left to its tangent."""
    at, constraints = operator.at, []
    for block in region.curved:
        node, loose = block.constraint.expr, np.flatnonzero(~region.equal[block.rows])
        expression = translate(node, at, move, np.ones(at.width)) if loose.size else None
        if expression is not None and expression.is_convex():
            scale = np.maximum(block.lengths, np.abs(at.value[node]))
            constraints.append(((expression - np.maximum(at.value[node], 0)) / scale)[loose] <= 0)
    return constraints
