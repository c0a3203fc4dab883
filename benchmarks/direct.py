"""Programs handed straight to a library, with no modelling language in between."""

from functools import partial
from typing import Any

import numpy as np
from scipy import sparse

from benchmarks.case import Ask, GaveUp
from benchmarks.peers import Program, without_fixed
from hvimodel.arrays import Floats, Sparse


def solve(program: Program, solver: str, ask: Ask) -> tuple[Floats, Floats]:
    """A solution and the rows' multipliers, positive at an upper bound."""
    calls = {"HiGHS": _by_highs, "HiGHS IPM": partial(_by_highs, method="ipm"), "Clarabel": by_clarabel}
    return without_fixed(program, partial((calls | {"PIQP": _by_piqp})[solver], ask=ask))


def conic(hessian: Sparse, cost: Floats, matrix: Sparse, right: Floats, cones: list[Any], ask: Ask) -> Any:
    """Clarabel's solution, with `right - matrix @ x` in the cones."""
    import clarabel

    settings = clarabel.DefaultSettings()
    settings.verbose, settings.max_threads = False, ask.threads
    for name in ("gap_abs", "gap_rel", "feas"):
        setattr(settings, f"tol_{name}", ask.tolerance)
        setattr(settings, f"reduced_tol_{name}", 1e-8)  # so "almost solved" is as good as the default
    upper = sparse.triu(hessian, format="csc")
    return clarabel.DefaultSolver(upper, cost, sparse.csc_array(matrix), right, cones, settings).solve()


def by_clarabel(
    program: Program, ask: Ask, hessian: Sparse | None = None, must_converge: bool = False
) -> tuple[Floats, Floats]:
    """`hessian` replaces the program's diagonal one."""
    import clarabel

    rows = sparse.vstack([program.matrix, sparse.eye_array(len(program.cost))], format="csr")
    lower, upper = np.r_[program.row_lower, program.lower], np.r_[program.row_upper, program.upper]
    equal = lower == upper
    kinds = [np.flatnonzero(kind) for kind in (equal, ~equal & np.isfinite(upper), ~equal & np.isfinite(lower))]
    chosen, signs = np.concatenate(kinds), np.repeat([1.0, 1.0, -1.0], [len(kind) for kind in kinds])
    right = np.where(signs > 0, upper[chosen], -lower[chosen])
    cones = [clarabel.ZeroConeT(len(kinds[0])), clarabel.NonnegativeConeT(len(chosen) - len(kinds[0]))]
    hessian = sparse.diags_array(program.curvature) if hessian is None else hessian
    found = conic(hessian, program.cost, sparse.diags_array(signs) @ rows[chosen], right, cones, ask)
    if "Infeasible" in str(found.status) or (must_converge and "Solved" not in str(found.status)):
        raise GaveUp(f"ended as {found.status}")
    return np.array(found.x), np.bincount(chosen, signs * found.z, len(lower))[: len(program.row_lower)]


def _by_highs(program: Program, ask: Ask, method: str = "simplex") -> tuple[Floats, Floats]:
    import highspy

    highs, posed, matrix = highspy.Highs(), highspy.HighsLp(), sparse.csc_array(program.matrix)
    options = dict.fromkeys(("primal_feasibility_tolerance", "dual_feasibility_tolerance"), max(ask.tolerance, 1e-10))
    options |= {"output_flag": False, "solver": method, "threads": ask.threads}
    for name, value in options.items():
        highs.setOptionValue(name, value)
    posed.num_row_, posed.num_col_ = matrix.shape
    posed.col_cost_, posed.col_lower_, posed.col_upper_ = program.cost, program.lower, program.upper
    posed.row_lower_, posed.row_upper_ = program.row_lower, program.row_upper
    posed.a_matrix_.start_, posed.a_matrix_.index_, posed.a_matrix_.value_ = matrix.indptr, matrix.indices, matrix.data
    highs.passModel(posed)
    highs.run()
    if highs.getModelStatus() != highspy.HighsModelStatus.kOptimal:
        raise GaveUp(f"ended as {highs.getModelStatus().name}")
    found = highs.getSolution()
    return np.array(found.col_value), -np.array(found.row_dual)


def _by_piqp(program: Program, ask: Ask) -> tuple[Floats, Floats]:
    import piqp

    solver, equal = piqp.SparseSolver(), program.row_lower == program.row_upper
    for name in ("eps_abs", "eps_rel", "eps_duality_gap_abs", "eps_duality_gap_rel"):
        setattr(solver.settings, name, ask.tolerance)
    equations, others = (sparse.csc_matrix(program.matrix[rows]) for rows in (equal, ~equal))
    ranges = program.row_lower[~equal], program.row_upper[~equal], program.lower, program.upper
    hessian = sparse.csc_matrix(sparse.diags_array(program.curvature))
    solver.setup(hessian, program.cost, equations, program.row_upper[equal], others, *ranges)
    solver.solve()
    duals = np.zeros(len(equal))
    duals[equal], duals[~equal] = solver.result.y, solver.result.z_u - solver.result.z_l
    return np.array(solver.result.x), duals
