"""Clarabel: a homogeneous interior-point method for quadratic objectives over cones."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import scipy.sparse as sp

from hvimodel.arrays import Floats, Sparse
from hvimodel.problem.inequality import Problem
from hvimodel.problem.linear import selector, widened
from hvimodel.solvers import interior_point
from hvimodel.solvers.libraries import conic, program
from hvimodel.solvers.monitor import Monitor
from hvimodel.solvers.outcome import Outcome

_TOLERANCE = 1e-11
_NEAR = 1e-4  # residuals from which the polish is worth a try


def refusal(problem: Problem) -> str | None:
    if problem.operator.is_affine:
        return program.refusal(problem)
    if not (problem.operator.is_explicit and conic.fits(problem)):
        return "it needs a convex program whose objective applies its functions to affine arguments"
    return program.refusal(conic.affine_part(problem), may_be_a_saddle=False)


def solve(problem: Problem, start: Floats, monitor: Monitor) -> Iterator[Outcome]:
    import clarabel

    if (posed := program.program_of(conic.affine_part(problem), problem.operator.is_affine)) is None:
        return
    count, own = posed.matrix.shape
    lifting = conic.Lifting(own)
    if not problem.operator.is_affine:
        posed = _with_smooth_terms(posed, *conic.lift(problem, start, lifting), lifting.width)
    width = lifting.width
    lower, upper = np.concatenate([posed.row_lower, posed.lower]), np.concatenate([posed.row_upper, posed.upper])
    is_flat = lower != upper
    is_flat[posed.cones.index] = False
    equal = np.flatnonzero(lower == upper)
    above, below = np.flatnonzero(is_flat & np.isfinite(lower)), np.flatnonzero(is_flat & np.isfinite(upper))
    index = np.concatenate([equal, above, below, posed.cones.index])
    signs = np.ones(len(index))
    signs[len(equal) : len(equal) + len(above)] = -1.0
    everything = sp.vstack([posed.matrix, selector(np.arange(own), width)], format="csr")
    rows, bounds = (
        [selector(index, count + own, signs) @ everything],
        [np.where(signs > 0, upper[index], -lower[index])],
    )
    cones = [clarabel.ZeroConeT(len(equal)), clarabel.NonnegativeConeT(len(above) + len(below))]
    cones += map(clarabel.SecondOrderConeT, np.diff(posed.cones.starts).tolist())
    for kind, parameter, coordinates in lifting.cones:
        matrix, constant = _interleaved(coordinates, width)
        rows.append(-matrix)
        bounds.append(constant)
        cones += _cones(clarabel, kind, parameter, len(coordinates[0].constant))

    settings = clarabel.DefaultSettings()
    settings.verbose = False
    settings.tol_gap_abs = settings.tol_gap_rel = settings.tol_feas = _TOLERANCE
    hessian, matrix = sp.csc_matrix(sp.triu(posed.hessian)), sp.csc_matrix(sp.vstack(rows, format="csr"))
    solver = clarabel.DefaultSolver(hessian, posed.cost, matrix, np.concatenate(bounds), cones, settings)
    solver.set_termination_callback(lambda info: monitor.stop_reason is not None)
    found = solver.solve()
    multipliers = np.bincount(index, signs * np.array(found.z)[: len(index)], count + own)
    left, status = max(found.r_prim, found.r_dual), str(found.status)
    converged = status.endswith("Solved") or ("Infeasible" not in status and left < _NEAR)
    outcome = posed.outcome(np.array(found.x), multipliers, converged)
    monitor.record("clarabel", found.iterations, 2.0 * found.iterations, left, lambda: outcome.point)
    if converged and len(problem.cones) and problem.operator.is_affine:
        yield from interior_point.resume(problem, outcome, monitor)
    else:
        yield outcome


def _with_smooth_terms(posed: program.Program, cost: conic.Affine, slack: conic.Affine, width: int) -> program.Program:
    hessian, spare = posed.hessian.copy(), len(posed.row_upper) - len(slack.constant)
    hessian.resize((width, width))
    added = sp.vstack([widened(slack.matrix, width), sp.csr_array((spare, width))], format="csr")
    return replace(
        posed,
        hessian=hessian,
        cost=np.pad(posed.cost, (0, width - len(posed.cost))) + widened(cost.matrix, width).toarray()[0],
        matrix=widened(posed.matrix, width) - added,
        row_upper=posed.row_upper + np.pad(slack.constant, (0, spare)),
    )


def _interleaved(coordinates: tuple[conic.Affine, ...], width: int) -> tuple[Sparse, Floats]:
    """One cone's rows after another's."""
    matrix = sp.vstack([widened(part.matrix, width) for part in coordinates], format="csr")
    order = np.arange(matrix.shape[0]).reshape(len(coordinates), -1).T.ravel()
    return matrix[order], np.concatenate([part.constant for part in coordinates])[order]


def _cones(clarabel: Any, kind: str, parameter: Floats | None, count: int) -> list[Any]:
    if parameter is not None:
        return list(map(clarabel.PowerConeT, parameter.tolist()))
    if kind == "nonnegative":
        return [clarabel.NonnegativeConeT(count)]
    return [clarabel.ExponentialConeT() if kind == "exponential" else clarabel.SecondOrderConeT(3)] * count
