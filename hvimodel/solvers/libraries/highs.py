"""HiGHS: the simplex method for linear programs, and an active-set method for quadratic ones."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import scipy.sparse as sp

from hvimodel.arrays import Floats
from hvimodel.problem.inequality import Problem
from hvimodel.solvers.libraries import program
from hvimodel.solvers.monitor import Monitor
from hvimodel.solvers.outcome import Outcome

_TOLERANCE = 1e-9
_FINER = 2.0**17  # times the costs, with which it goes on until its tolerance is their rounding
_MOST_PIVOTS = 50  # for each row and column: it needs a few, but on badly scaled data it can cycle for ever
_INTERRUPTIBLE = 20_000  # entries, from which on a call into Python at each pivot costs little


def refusal(problem: Problem) -> str | None:
    return "it takes no Euclidean norms or balls" if len(problem.cones) else program.refusal(problem)


def solve(problem: Problem, start: Floats, monitor: Monitor) -> Iterator[Outcome]:
    import highspy

    if (posed := program.program_of(problem)) is None:
        return
    highs = highspy.Highs()
    matrix, hessian = posed.matrix, sp.tril(posed.hessian, format="csc") if posed.hessian.nnz else None
    highs.silent()
    for name in ("primal_feasibility_tolerance", "dual_feasibility_tolerance"):
        highs.setOptionValue(name, _TOLERANCE)
    highs.setOptionValue("small_matrix_value", 1e-12)
    highs.setOptionValue("time_limit", monitor.seconds_left)
    (height, width), form, sense = matrix.shape, int(highspy.MatrixFormat.kRowwise), int(highspy.ObjSense.kMinimize)
    for name in ("simplex_iteration_limit", "qp_iteration_limit"):
        highs.setOptionValue(name, _MOST_PIVOTS * (height + width))
    limits: tuple[Any, ...] = (posed.lower, posed.upper, posed.row_lower, posed.row_upper)
    entries: tuple[Any, ...] = (matrix.indptr, matrix.indices, matrix.data, np.zeros(width, dtype=np.int32))
    highs.passModel(width, height, matrix.nnz, form, sense, 0.0, posed.cost, *limits, *entries)
    if hessian is not None:
        triangular = int(highspy.HessianFormat.kTriangular)
        highs.passHessian(matrix.shape[1], hessian.nnz, triangular, hessian.indptr, hessian.indices, hessian.data)
    if matrix.nnz > _INTERRUPTIBLE:
        highs.cbSimplexInterrupt.subscribe(lambda event: event.interrupt(monitor.stop_reason is not None))
    for weight in (1.0, _FINER) if hessian is None else (1.0,):
        highs.changeColsCost(width, np.arange(width, dtype=np.int32), weight * posed.cost)
        highs.run()
        found, info = highs.getSolution(), highs.getInfo()
        if not (found.value_valid and found.dual_valid):
            outcome = Outcome(start, False)
        else:
            converged = highs.getModelStatus() == highspy.HighsModelStatus.kOptimal
            outcome = posed.outcome(np.array(found.col_value), -np.array(found.row_dual) / weight, converged)
        pivots = max(0, info.simplex_iteration_count) + max(0, info.qp_iteration_count)
        left = max(info.max_primal_infeasibility, info.max_dual_infeasibility / weight)
        monitor.record("highs", pivots, 1 + pivots / max(1, height), left, outcome.point.view)
        yield replace(outcome, active=(outcome.point == problem.lower, outcome.point == problem.upper))
        if not outcome.converged:
            return
