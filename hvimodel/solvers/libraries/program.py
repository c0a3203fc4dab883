"""The convex program whose KKT conditions a problem is, if there is one.

Some coordinates are minimized and the others, the dual side, are maximized. Those are the multipliers or, in a
zero-sum game, one player's strategy and the other's multipliers. Each becomes a row.
"""

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from hvimodel.arrays import Floats, Ints, Mask, Sparse
from hvimodel.linalg.sparse_system import is_symmetric_under, row_signs
from hvimodel.problem.cones import Cones
from hvimodel.problem.csr import added, part
from hvimodel.problem.inequality import Problem
from hvimodel.problem.jacobian import gram
from hvimodel.problem.linear import LinearMap, diagonal, selector
from hvimodel.solvers.outcome import Outcome

_MOST_ENTRIES = 2e7  # that a matrix held by reference may expand to


@dataclass(frozen=True, eq=False)
class Program:
    """Minimize `x @ hessian @ x / 2 + cost @ x`, with bounds on `x` and on `matrix @ x`.

    On a cone's rows it is `row_upper - matrix @ x` that lies in the cone. A multiplier is positive at `row_upper`.
    """

    hessian: Sparse
    cost: Floats
    lower: Floats
    upper: Floats
    matrix: Sparse
    row_lower: Floats
    row_upper: Floats
    cones: Cones
    problem: Problem
    is_dual: Mask

    def outcome(self, x: Floats, multipliers: Floats, converged: bool) -> Outcome:
        point = _anchors(self.problem) * self.is_dual
        point[~self.is_dual] = x[: np.sum(~self.is_dual)]
        point[self.is_dual] += multipliers[: np.sum(self.is_dual)]
        return Outcome(self.problem.project(np.nan_to_num(point, posinf=0.0, neginf=0.0)), converged)


def refusal(problem: Problem, may_be_a_saddle: bool = True) -> str | None:
    """Why the problem is no such program, if it is not."""
    operator = problem.operator
    if not operator.is_affine:
        return "it needs a level whose objective is quadratic and whose constraints are linear or norms"
    maps = (operator.linear, *(ridge.matrix for ridge in operator.ridges))
    if not operator.is_explicit or sum(map(expanded_entries, maps)) > _MOST_ENTRIES:
        return "it needs the level's matrices written out, and they are too large or only applied"
    if problem.hull is not None or _dual_side(problem, operator.linear.to_sparse(), may_be_a_saddle) is None:
        return "it needs a convex objective, a game with a potential, or a bilinear saddle"
    return None


def program_of(problem: Problem, may_be_a_saddle: bool = True) -> Program | None:
    """None if scaling has shown that what passed for symmetric is not."""
    operator, jacobian = problem.operator, problem.operator.linear.to_sparse()
    is_dual = _dual_side(problem, jacobian, may_be_a_saddle)
    if is_dual is None:
        return None
    primal, dual, anchors = np.flatnonzero(~is_dual), np.flatnonzero(is_dual), _anchors(problem) * is_dual
    offset = operator.offset + jacobian @ anchors
    hessian, matrix, cost = part(jacobian, ~is_dual, ~is_dual), part(jacobian, is_dual, ~is_dual), offset[primal]
    matrix.data *= -1
    lower, upper = problem.lower[dual], problem.upper[dual]
    in_cone = np.zeros(problem.size, dtype=bool)
    in_cone[problem.cones.index] = True
    row_lower = np.where(np.isfinite(lower) | in_cone[dual], -np.inf, offset[dual])
    row_upper = np.where(np.isfinite(upper) & np.isinf(lower), np.inf, offset[dual])

    # A row may be missed at a price: a linear one where its multiplier is capped, a quadratic one where it is damped.
    damping = jacobian.diagonal()[dual]
    capped, damped = np.flatnonzero(np.isfinite(upper - lower)), np.flatnonzero(damping)
    residuals, targets = [], []
    for ridge in operator.ridges:
        roots = np.sqrt(2 * ridge.weight)
        rows, shift = ridge.matrix.columns(primal).then(diagonal(roots)), roots * ridge.shift
        if _is_worth_squaring(rows):
            hessian, cost = added(hessian, sp.csr_array(gram(rows, np.ones(len(roots))))), cost + rows.T @ shift
        else:
            residuals.append(rows.to_sparse())
            targets.append(-shift)
    target = np.concatenate([np.zeros(0), *targets])
    extra = len(capped) + len(damped) + len(target)
    if extra:
        slacks = np.concatenate([capped, damped, len(dual) + np.arange(len(target))])
        weights = np.concatenate([np.ones(len(capped)), np.sqrt(damping[damped]), np.ones(len(target))])
        matrix = sp.hstack([sp.vstack([matrix, *residuals]), -selector(slacks, len(dual) + len(target), weights).T])
        hessian = sp.block_diag([hessian, diagonal(1.0 * (np.arange(extra) >= len(capped)))], format="csr")
        hessian.eliminate_zeros()
    return Program(
        hessian,
        np.concatenate([cost, (upper - lower)[capped], np.zeros(extra - len(capped))]),
        np.concatenate([problem.lower[primal], np.zeros(len(capped)), np.full(extra - len(capped), -np.inf)]),
        np.concatenate([problem.upper[primal], np.full(extra, np.inf)]),
        matrix.tocsr(),
        np.concatenate([row_lower, target]),
        np.concatenate([row_upper, target]),
        Cones((np.cumsum(is_dual) - 1)[problem.cones.index], problem.cones.starts),
        problem,
        is_dual,
    )


def _anchors(problem: Problem) -> Floats:
    """A bound of each coordinate that has one."""
    return np.where(np.isfinite(problem.lower), problem.lower, np.where(np.isfinite(problem.upper), problem.upper, 0.0))


def _dual_side(problem: Problem, jacobian: Sparse, may_be_a_saddle: bool) -> Mask | None:
    is_dual = problem.is_multiplier
    if not is_symmetric_under(jacobian, 1.0 - 2 * is_dual):
        if problem.operator.ridges or len(problem.cones) or not may_be_a_saddle:
            return None
        if not is_symmetric_under(jacobian, signs := row_signs(jacobian)):
            return None
        is_dual = signs < 0
    rows: Ints = np.repeat(np.arange(problem.size), np.diff(jacobian.indptr))
    is_coupled = is_dual[rows] & is_dual[jacobian.indices] & (rows != jacobian.indices) & (jacobian.data != 0)
    return None if is_coupled.any() or is_dual.all() else is_dual


def _is_worth_squaring(rows: LinearMap) -> bool:
    if rows.blocks:
        return rows.shape[0] > rows.shape[1] and not any(sp.issparse(block.core) for block in rows.blocks)
    widths = np.diff(rows.sparse.indptr)
    return min(int(widths @ widths), rows.shape[1] ** 2) <= 3 * (rows.sparse.nnz + rows.shape[0])


def expanded_entries(matrix: LinearMap) -> float:
    """At most how many entries `to_sparse` gives."""
    total = float(matrix.sparse.nnz)
    for block in matrix.blocks:
        copies, widths = np.bincount(block.left.indices, minlength=block.core.shape[0]), np.diff(block.right.indptr)
        pattern = (block.core != 0) @ widths if sp.issparse(block.core) else np.full(len(copies), widths.sum())
        total += float(copies @ pattern.astype(float))
    return total
