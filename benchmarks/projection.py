"""A reference answer to a small quadratic program, exact to rounding."""

from dataclasses import replace

import numpy as np
from scipy import linalg

from benchmarks import direct, exact
from benchmarks.case import Ask
from benchmarks.peers import Program, optimal_face
from hvimodel.arrays import Floats

SIMPLEX, _TIGHTEST = Ask(1e-9, np.inf, 1), Ask(1e-13, np.inf, 1)


def projection(program: Program) -> Floats:
    """An interior-point answer names the active constraints, and their linear system gives the last digits."""
    rough, duals = direct.solve(program, "Clarabel", _TIGHTEST)
    size = max(1.0, np.abs(rough).max())
    linearized = replace(program, curvature=0 * rough, cost=program.curvature * rough + program.cost)
    active = optimal_face(linearized, rough, duals, 0.0)
    free, rows = active.lower < active.upper, active.row_lower == active.row_upper
    point, matrix = np.where(free, rough, active.lower), program.matrix[rows].toarray()
    point[free] += linalg.lstsq(matrix[:, free], active.row_lower[rows] - matrix @ point, cond=1e-12)[0]
    along = linalg.null_space(matrix[:, free], rcond=1e-12)
    if along.size:
        gradient = (program.curvature * point + program.cost)[free] @ along
        point[free] -= along @ linalg.lstsq(along.T * program.curvature[free] @ along, gradient, cond=1e-12)[0]
    values, lengths = program.matrix @ point, np.maximum(abs(program.matrix).sum(axis=1), 1.0)
    excess = np.maximum(program.row_lower - values, values - program.row_upper) / lengths
    exact.require(np.r_[excess, program.lower - point, point - program.upper].max() < 1e-9 * size, "it is infeasible")
    exact.require(np.abs(program.curvature * (point - rough)).max() < 1e-5 * size, "the active set is in doubt")
    return point
