"""Running CVXPY's solvers at their tightest."""

import warnings
from typing import Any

import cvxpy as cp

from hvimodel.verify.verdict import CannotCheck

SECONDS = 60.0  # for each program

_ATTEMPTS: dict[str, list[dict[str, Any]]] = {
    "HIGHS": [
        {"primal_feasibility_tolerance": 1e-9, "dual_feasibility_tolerance": 1e-9, "small_matrix_value": 1e-12},
        {"presolve": "off"},
    ],
    "CLARABEL": [{"tol_gap_abs": 1e-11, "tol_gap_rel": 1e-11, "tol_feas": 1e-11}, {}],
    "SCS": [{"eps_abs": 1e-10, "eps_rel": 1e-10, "max_iters": 5000}],
}


def solvers_for(is_linear: bool, method: str) -> list[str]:
    """In order of preference, with the one that found the point last."""
    return sorted(["HIGHS", "CLARABEL"] if is_linear else ["CLARABEL", "SCS"], key=lambda name: name.lower() in method)


def minimize(
    objective: cp.Expression, constraints: list[cp.Constraint], solvers: list[str], accurately: bool = False
) -> cp.Problem:
    """The solved problem, from the first solver and settings that succeed. Every program here has a solution."""
    problem = cp.Problem(cp.Minimize(objective), constraints)
    for solver in solvers:
        limit = {"time_limit_secs" if solver == "SCS" else "time_limit": SECONDS}
        for options in _ATTEMPTS[solver]:
            try:
                with warnings.catch_warnings():
                    warnings.simplefilter("ignore")  # of inaccuracy, which the callers measure
                    problem.solve(solver=solver, warm_start=False, **limit, **options)
            except (cp.SolverError, ValueError):  # the latter for a status that CVXPY does not know
                continue
            # SCS calls whatever it has at its last iteration inaccurate, however far off.
            is_close = problem.status == cp.OPTIMAL_INACCURATE and solver != "SCS"
            if problem.status == cp.OPTIMAL or (is_close and not accurately):
                return problem
            if problem.status == cp.USER_LIMIT and (problem.solver_stats.solve_time or 0) >= SECONDS:
                break
    raise CannotCheck("CVXPY's solvers failed on it")
