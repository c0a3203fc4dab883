"""The constraints that `within` puts in place of a level's solution set. CVXPY finds the optimum that they need."""

from dataclasses import dataclass

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from hvimodel.arrays import Floats, Sparse
from hvimodel.expr import nodes
from hvimodel.expr.evaluate import evaluate
from hvimodel.expr.nodes import Node, postorder
from hvimodel.model.declaration import Constraint
from hvimodel.verify.differences import is_square
from hvimodel.verify.expansion import Expansion, diagonal, is_linear, picker
from hvimodel.verify.multipliers import term_sizes
from hvimodel.verify.operator import LocalOperator
from hvimodel.verify.programs import minimize, solvers_for
from hvimodel.verify.responses import curved_constraints
from hvimodel.verify.translation import translate
from hvimodel.verify.trial import Trial
from hvimodel.verify.verdict import CannotCheck, check_size

_TITLE = "the allowance"
_NONE = 1e-10  # an allowance this small beside the objective's terms is the rounding of a zero
_FAR = 1e3  # a side's reply is sought within this many units


@dataclass(frozen=True)
class Widening:
    constraints: list[Constraint]  # none if the allowance comes to zero
    solution: Floats  # of the level, solved exactly


def widen(trial: Trial) -> Widening:
    """`trial` has imposed the level's own constraints."""
    region, at = trial.region, trial.at
    if region.doubt or region.is_local:
        raise CannotCheck("its allowance needs all the solutions of the level before it, and only some are known")
    if trial.selected:
        raise CannotCheck("a later level uses its multipliers, which belong to another point")
    operator = LocalOperator(at, np.zeros(at.width), np.zeros(at.width))
    operator.add_costs(trial.smooth.costs)
    # Earlier levels' solution sets pass through the point, errors and all, so the rows must too.
    slack = region.slack if trial.index else region.signed_slack
    return (_objective if trial.level.owners[0].kind == "objective" else _saddle)(trial, operator, slack)


def _objective(trial: Trial, operator: LocalOperator, slack: Floats) -> Widening:
    at, region, (cost,), top = trial.at, trial.region, trial.smooth.costs, term_sizes(operator).max()
    move = cp.Variable(at.width)
    written = translate(cost.node, at, move, np.ones(at.width))
    if written is not None and written.is_convex():
        change = cp.sum(written - at.value[cost.node])
    elif _is_quadratic(cost.node, at):
        change = operator.value @ move + cp.sum_squares(_root(operator.jacobian()) @ move) / 2
    else:
        raise CannotCheck("its allowance needs its optimum, and CVXPY cannot state its objective")
    curved = curved_constraints(region, operator, move)
    if len(curved) < sum(not region.equal[block.rows].all() for block in region.curved) or trial.smooth.understated:
        raise CannotCheck("its allowance needs its optimum, and CVXPY cannot state its constraints")
    cones = [cp.SOC((cone @ move)[0], (cone @ move)[1:]) for cone in region.cones]
    solvers = solvers_for(change.is_affine() and not curved and not cones, trial.method)
    problem = minimize(change / top, [*_rows(trial, slack, move), *curved, *cones], solvers, accurately=True)
    best = float(at.value[cost.node][0] + top * problem.solution.opt_val)
    allowed = _allowed(trial, best)
    bound = nodes.Constant(cost.node.shape, (), np.full(cost.node.shape, -best - allowed))
    constraints = [Constraint(nodes.Add(bound.shape, (cost.node, bound)), False, _TITLE)]
    return Widening(constraints if allowed > _NONE * top else [], _moved(trial, move))


def _saddle(trial: Trial, operator: LocalOperator, slack: Floats) -> Widening:
    """By duality, the gap at a move d is the least `value @ d + |root @ d|^2 / 2 + |w|^2 / 2 + slack @ prices`
    with `value + skew @ d + root.T @ w + matrix.T @ prices == 0`. So the prices and w become columns."""
    at, region, costs, top = trial.at, trial.region, trial.smooth.costs, term_sizes(operator).max()
    sides = np.sum([abs(region.matrix) @ cost.mask(at.width) > 0 for cost in costs], axis=0)
    skew = operator.sum_of(operator.rivals) / top
    is_plain = all(_is_quadratic(cost.node, at) for cost in costs) and abs(skew + skew.T).max() <= 1e-12
    if not is_plain or region.curved or region.cones or trial.smooth.entangled or np.any(sides > 1):
        raise CannotCheck("its duality gap is known only for quadratic or polyhedral terms on separate polyhedra")
    value, root = operator.value / top, _root(operator.sum_of(operator.convex, operator.mixed) / top)
    # A spare price, on a row of zeros, keeps the programs from being empty.
    pushes, signed = sp.vstack([region.matrix, sp.csr_array((1, at.width))]).T, np.append(~region.equal, True)
    weights, solvers = np.append(slack, 1.0), solvers_for(not root.nnz, trial.method)
    move, w = cp.Variable(at.width), cp.Variable(root.shape[0])
    prices = cp.Variable(len(signed), bounds=[np.where(signed, 0.0, -np.inf), np.full(len(signed), np.inf)])
    imbalance, curvature = value + root.T @ w + pushes @ prices, cp.sum_squares(w) / 2 if root.nnz else 0.0
    gap = value @ move + weights @ prices + curvature + (cp.sum_squares(root @ move) / 2 if root.nnz else 0.0)
    minimize(gap, [imbalance + skew @ move == 0, *_rows(trial, slack, move)], solvers, accurately=True)
    solution = _moved(trial, move)
    assert trial.level.objective is not None
    duals = {name: at.columns.values[at.columns.entries(node)] for name, node in at.columns.duals.items()}
    allowed = _allowed(trial, float(evaluate([trial.level.objective], solution, duals)[0]))
    if allowed <= _NONE * top:
        return Widening([], solution)
    minimize(np.append(region.slack, 1.0) @ prices + curvature + _FAR * cp.norm1(imbalance), [], solvers, True)
    columns, units = at.columns, at.columns.units[: at.width]
    everything = nodes.Variable((at.width,), (), "", 0)
    d = _times(diagonal(1 / units), _sum([everything], -columns.values[: at.width]))
    p = columns.add(np.asarray(prices.value), 1 / np.maximum(1, weights))
    v = columns.add(np.asarray(w.value) * bool(root.nnz), 1.0)
    terms = [_times(value[None], d), _times(weights[None], p)]
    for arg in (_times(root, d), v) if root.nnz else ():
        terms.append(_times(np.full((1, arg.size), 0.5), nodes.Apply(arg.shape, (arg,), "square")))
    constraints = [
        Constraint(_sum([_times(skew, d), _times(root.T, v), _times(pushes, p)], value), True, _TITLE),
        Constraint(_times(-picker(np.flatnonzero(signed), len(signed)), p), False, _TITLE),
        Constraint(nodes.Scale((1,), (_sum(terms, np.array([-allowed / top])),), float(top)), False, _TITLE),
    ]
    return Widening(constraints, solution)


def _allowed(trial: Trial, best: float) -> float:
    allowance = trial.level.allowance
    assert allowance is not None
    return allowance.amount * (abs(best) / 100 if allowance.is_percent else 1.0)


def _moved(trial: Trial, move: cp.Variable) -> Floats:
    columns, size = trial.columns, trial.declaration.size
    return columns.values[:size] + columns.units[:size] * np.asarray(move.value)[:size]


def _rows(trial: Trial, slack: Floats, move: cp.Variable) -> list[cp.Constraint]:
    scale, equal = 1 / np.maximum(1, slack), trial.region.equal
    matrix, side = diagonal(scale) @ trial.region.matrix, scale * slack
    rows: list[cp.Constraint] = [matrix[equal] @ move == side[equal]] if equal.any() else []
    return rows if equal.all() else [*rows, matrix[~equal] @ move <= side[~equal]]


def _is_quadratic(root: Node, at: Expansion) -> bool:
    return all(
        is_linear(node) or ((is_square(node) or isinstance(node, nodes.Product)) and all(map(at.affine.get, node.args)))
        for node in postorder([root])
    )


def _root(form: Sparse) -> Sparse:
    """R, of at least one row, with `R.T @ R == form`."""
    used = np.unique(form.indices)
    check_size(len(used) ** 2)
    values, vectors = np.linalg.eigh(form[used][:, used].toarray())
    largest = np.abs(values).max(initial=0)
    if values.min(initial=0) < -1e-9 * largest:
        raise CannotCheck("its allowance needs its optimum, and its objective is convex only on its feasible set")
    kept = values > 1e-14 * largest
    rows = (vectors[:, kept] * np.sqrt(values[kept])).T if kept.any() else np.zeros((1, len(used)))
    return sp.csr_array(rows) @ picker(used, form.shape[1])


def _times(matrix: Sparse, arg: Node) -> Node:
    return nodes.MatMul((matrix.shape[0],), (arg,), matrix)


def _sum(terms: list[Node], constant: Floats) -> Node:
    return nodes.Add(constant.shape, (*terms, nodes.Constant(constant.shape, (), constant)))
