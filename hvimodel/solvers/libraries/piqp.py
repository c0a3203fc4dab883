"""PIQP: a proximal interior-point method for quadratic programs, which bears redundant and degenerate constraints."""

from collections.abc import Iterator

import numpy as np
import scipy.sparse as sp

from hvimodel.arrays import Floats, Sparse
from hvimodel.problem.csr import part, transposed
from hvimodel.problem.inequality import Problem
from hvimodel.solvers.libraries.highs import refusal
from hvimodel.solvers.libraries.program import program_of
from hvimodel.solvers.monitor import Monitor
from hvimodel.solvers.outcome import Outcome

__all__ = ["refusal", "solve"]

_TOLERANCE = 1e-11
_MOST_STEPS = 120


def solve(problem: Problem, start: Floats, monitor: Monitor) -> Iterator[Outcome]:
    import piqp

    if (posed := program_of(problem)) is None:
        return
    solver = piqp.SparseSolver()
    settings, is_equal = solver.settings, posed.row_lower == posed.row_upper
    settings.eps_abs = settings.eps_rel = settings.eps_duality_gap_abs = settings.eps_duality_gap_rel = _TOLERANCE
    settings.max_iter = _MOST_STEPS
    settings.delta_init, settings.rho_init = 1e-7, 1e-8  # with its own, a solution set's thin rows pass for infeasible
    equal, others = np.flatnonzero(is_equal), np.flatnonzero(~is_equal)
    solver.setup(
        _by_columns(posed.hessian),
        posed.cost,
        *(_by_columns(part(posed.matrix, is_equal)), posed.row_upper[equal]),
        *(_by_columns(part(posed.matrix, ~is_equal)), posed.row_lower[others], posed.row_upper[others]),
        *(posed.lower, posed.upper),
    )
    status, found, multipliers = solver.solve(), solver.result, np.empty(len(is_equal))
    multipliers[equal], multipliers[others] = found.y, found.z_u - found.z_l
    left = max(found.info.primal_res, found.info.dual_res)
    outcome = posed.outcome(found.x, multipliers, status == piqp.PIQP_SOLVED or max(left, found.info.mu) < 1e-6)
    monitor.record("piqp", found.info.iter, 2.0 * found.info.iter, left, lambda: outcome.point)
    yield outcome


def _by_columns(matrix: Sparse) -> Sparse:
    columns = transposed(matrix)
    return sp.csc_matrix((columns.data, columns.indices, columns.indptr), shape=matrix.shape)
