"""The peer solvers, and linear or diagonal quadratic programs handed to them in matrix form."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from scipy import sparse

from benchmarks.case import Answer, Ask, Contender, Data, GaveUp
from hvimodel.arrays import Floats, Sparse

Formulation = Callable[[Data, str, Ask], Floats]

_FOREVER = 10**9
# An interior-point method pays little for more digits, so it starts tighter than a first-order one.
_TOLERANCES = {"Clarabel": (1e-10, 1e-13), "HiGHS": (1e-7, 1e-10)}
_FIRST_ORDER = (1e-5, 1e-7, 1e-9, 1e-11)


@dataclass(frozen=True)
class Program:
    """Minimize `curvature @ x**2 / 2 + cost @ x`, with bounds on `matrix @ x` and on `x`."""

    curvature: Floats
    cost: Floats
    matrix: Sparse
    row_lower: Floats
    row_upper: Floats
    lower: Floats
    upper: Floats

    def violation(self, point: Floats) -> float:
        """The most by which a bound or a row fails, relative to the size of its terms or 1."""
        values, sizes = self.matrix @ point, np.maximum(abs(self.matrix) @ np.abs(point), 1.0)
        rows = np.maximum(self.row_lower - values, values - self.row_upper) / sizes
        bounds = np.maximum(self.lower - point, point - self.upper) / np.maximum(np.abs(point), 1.0)
        return float(np.r_[rows, bounds, 0.0].max())


def peers(formulation: Formulation, solvers: Sequence[str], suffix: str = "") -> list[Contender]:
    return [
        Contender(
            solver + suffix,
            "ortools" if solver == "PDLP" else "cvxpy",
            partial(_answer, formulation, solver),
            tolerances=_TOLERANCES.get(solver, _FIRST_ORDER),
        )
        for solver in solvers
    ]


def _answer(formulation: Formulation, solver: str, data: Data, ask: Ask) -> Answer:
    return Answer(formulation(data, solver, ask))


def minimize(objective: Any, constraints: list[Any], solver: str, ask: Ask) -> None:
    import cvxpy as cp

    solve_problem(cp.Problem(cp.Minimize(objective), constraints), solver, ask)


def solve_problem(problem: Any, solver: str, ask: Ask) -> None:
    """Solve through CVXPY. Whatever point the solver ends on is kept, since the reference judges it."""
    import cvxpy as cp
    from cvxpy.reductions.solvers.conic_solvers.clarabel_conif import CLARABEL
    from cvxpy.reductions.solvers.defines import INSTALLED_SOLVERS

    tolerance = ask.tolerance
    splitting = {"eps_abs": tolerance, "eps_rel": tolerance}
    options: dict[str, dict[str, Any]] = {
        "Clarabel": dict.fromkeys(("tol_gap_abs", "tol_gap_rel", "tol_feas"), tolerance)
        | {"max_threads": ask.threads, "max_iter": 500}
        | ({"accept_unknown": True} if hasattr(CLARABEL, "ACCEPT_UNKNOWN") else {}),  # older CVXPY lacks it
        "SCS": splitting | {"max_iters": _FOREVER},
        "OSQP": splitting | {"max_iter": _FOREVER, "polishing": True},
        "HiGHS": dict.fromkeys(("primal_feasibility_tolerance", "dual_feasibility_tolerance"), tolerance)
        | {"threads": ask.threads},
    }
    if solver.upper() not in INSTALLED_SOLVERS:
        raise ImportError(f"{solver} is not installed")
    try:
        problem.solve(solver=solver.upper(), **options[solver])
    except cp.SolverError as error:
        raise GaveUp(str(error)) from error
    if problem.variables()[0].value is None:
        raise GaveUp(f"ended as {problem.status}")


def solve(program: Program, solver: str, ask: Ask) -> tuple[Floats, Floats]:
    """A solution and the rows' multipliers, positive at an upper bound. Fixed entries are taken out first."""
    return without_fixed(program, partial(_by_pdlp, ask=ask) if solver == "PDLP" else partial(_by_cvxpy, solver, ask))


def without_fixed(program: Program, call: Callable[[Program], tuple[Floats, Floats]]) -> tuple[Floats, Floats]:
    point, duals = np.where(program.lower == program.upper, program.lower, 0.0), np.zeros(len(program.row_lower))
    free = np.flatnonzero(program.lower < program.upper)
    if not free.size:
        return point, duals
    shift = program.matrix @ point
    matrix = program.matrix if free.size == point.size else program.matrix[:, free]
    rows = np.flatnonzero(np.diff(matrix.indptr))
    smaller = Program(
        program.curvature[free],
        program.cost[free],
        matrix[rows],
        (program.row_lower - shift)[rows],
        (program.row_upper - shift)[rows],
        program.lower[free],
        program.upper[free],
    )
    point[free], duals[rows] = call(smaller)
    return point, duals


def optimal_face(program: Program, point: Floats, duals: Floats, tolerance: float) -> Program:
    """All solutions, from one: curved entries keep their values, and a bound with a multiplier is met."""

    def tightened(values: Floats, multipliers: Floats, lower: Floats, upper: Floats) -> tuple[Floats, Floats]:
        at_lower = -multipliers > np.maximum(values - lower, tolerance)
        at_upper = multipliers > np.maximum(upper - values, tolerance)
        return np.where(at_upper, upper, lower), np.where(at_lower, lower, upper)

    gradient = program.curvature * point + program.cost + program.matrix.T @ duals
    lower, upper = (
        np.where(program.curvature > 0, point, bound)
        for bound in tightened(point, -gradient, program.lower, program.upper)
    )
    row_lower, row_upper = tightened(program.matrix @ point, duals, program.row_lower, program.row_upper)
    return replace(program, row_lower=row_lower, row_upper=row_upper, lower=lower, upper=upper)


def nearest(program: Program, target: Floats) -> Program:
    """The same constraints, under the distance of the leading entries from `target`."""
    rest = (0, len(program.cost) - len(target))
    return replace(program, curvature=np.pad(np.ones(len(target)), rest), cost=np.pad(-target, rest))


def totals(rows: int, columns: int) -> tuple[Sparse, Sparse]:
    """The matrices that add up each row, and each column, of a flattened table."""
    by_row = sparse.kron(sparse.eye_array(rows), np.ones((1, columns)), format="csr")
    return by_row, sparse.kron(np.ones((1, rows)), sparse.eye_array(columns), format="csr")


def _by_cvxpy(solver: str, ask: Ask, program: Program) -> tuple[Floats, Floats]:
    import cvxpy as cp

    x = cp.Variable(len(program.cost), bounds=[program.lower, program.upper])
    equal = program.row_lower == program.row_upper
    below, above = ~equal & np.isfinite(program.row_upper), ~equal & np.isfinite(program.row_lower)
    kinds = [(equal, 1, program.row_upper), (below, 1, program.row_upper), (above, -1, program.row_lower)]
    kinds = [kind for kind in kinds if kind[0].any()]
    constraints = []
    for rows, sign, bound in kinds:
        left, right = (sign * program.matrix[rows]) @ x, sign * bound[rows]
        constraints.append(left == right if rows is equal else left <= right)
    objective = program.cost @ x
    if program.curvature.any():
        objective += cp.quad_form(x, sparse.diags_array(program.curvature / 2).tocsc(), assume_PSD=True)
    minimize(objective, constraints, solver, ask)
    duals = np.zeros(len(equal))
    for (rows, sign, _), constraint in zip(kinds, constraints, strict=True):
        duals[rows] += sign * constraint.dual_value
    return np.asarray(x.value), duals


def _by_pdlp(program: Program, ask: Ask) -> tuple[Floats, Floats]:
    from ortools.pdlp import solvers_pb2
    from ortools.pdlp.python import pdlp

    posed = pdlp.QuadraticProgram()
    posed.objective_vector, posed.constraint_matrix = program.cost, sparse.csc_matrix(program.matrix)
    posed.constraint_lower_bounds, posed.constraint_upper_bounds = program.row_lower, program.row_upper
    posed.variable_lower_bounds, posed.variable_upper_bounds = program.lower, program.upper
    if program.curvature.any():
        posed.set_objective_matrix_diagonal(program.curvature)
    parameters = solvers_pb2.PrimalDualHybridGradientParams(num_threads=ask.threads)
    criteria = parameters.termination_criteria.simple_optimality_criteria
    criteria.eps_optimal_absolute = criteria.eps_optimal_relative = ask.tolerance
    result = pdlp.primal_dual_hybrid_gradient(posed, parameters)
    return result.primal_solution, -result.dual_solution
