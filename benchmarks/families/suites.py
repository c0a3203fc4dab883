"""The solution of least norm of every Netlib and Maros-Meszaros program in the data folder."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np
from scipy import io, sparse

import hvimodel as hvi
from benchmarks import direct
from benchmarks.case import Answer, Ask, Case, Contender, Data, Family, GaveUp, Setup, error_in_values
from benchmarks.ours import Build, hvimodel
from benchmarks.peers import Program, nearest, optimal_face, without_fixed
from benchmarks.verdicts import suite
from hvimodel.arrays import Floats, Sparse
from hvimodel.formats.mps import read_mps
from hvimodel.formats.program import build_program

LEFT_OUT = {"galenet", "woodinfe", "gas11", "VALUES"}  # two are infeasible, one unbounded, and the last not convex
NO_BOUND = 1e19
MARGIN = 1e-9  # on the peer's cap, relative to the optimum
_REFERENCE = Ask(1e-10, np.inf, 1)


def _linear(path: Path) -> Data:
    read = read_mps(path)
    cost, size = -read.cost if read.maximizes else read.cost, len(read.cost)
    program = Program(0 * cost, cost, read.matrix.tocsr(), read.row_lower, read.row_upper, read.lower, read.upper)
    return {"read": read, "program": program, "hessian": sparse.csr_array((size, size))}


def _quadratic(path: Path) -> Data:
    """The file's last rows are the identity, and hold the bounds."""
    read = io.loadmat(path)
    cost, lower, upper = (read[name].ravel().astype(float) for name in "qlu")
    hessian, matrix = (sparse.csr_array(read[name]).astype(float) for name in "PA")
    lower[lower <= -NO_BOUND], upper[upper >= NO_BOUND] = -np.inf, np.inf
    rows = len(lower) - len(cost)
    program = Program(0 * cost, cost, matrix[:rows], lower[:rows], upper[:rows], lower[rows:], upper[rows:])
    return {"program": program, "hessian": hessian}


def _imported_model(data: Data) -> "hvi.Model":
    model = hvi.Model()
    model.upper.minimize(hvi.sum_squares(build_program(model, data["read"]).names["x"]))
    return model


def _matrix_model(data: Data) -> "hvi.Model":
    model, program = hvi.Model(), data["program"]
    x = model.var("x", len(program.cost), lower=program.lower, upper=program.upper)
    model.lower.minimize(program.cost @ x + hvi.quad_form(x, data["hessian"]) / 2)
    matrix, lower, upper = program.matrix, program.row_lower, program.row_upper
    if (equal := lower == upper).any():
        model.lower.subject_to(matrix[equal] @ x == upper[equal])
    if (below := ~equal & np.isfinite(upper)).any():
        model.lower.subject_to(matrix[below] @ x <= upper[below])
    if (above := ~equal & np.isfinite(lower)).any():
        model.lower.subject_to(matrix[above] @ x >= lower[above])
    model.upper.minimize(hvi.sum_squares(x))
    return model


def _with_rows(program: Program, matrix: Sparse, lower: Floats, upper: Floats) -> Program:
    rows = sparse.vstack([program.matrix, matrix], format="csr")
    row_lower, row_upper = np.r_[program.row_lower, lower], np.r_[program.row_upper, upper]
    return replace(program, matrix=rows, row_lower=row_lower, row_upper=row_upper)


def _two_stages(data: Data, ask: Ask) -> Answer:
    """The usual script: solve, then hold `hessian @ x` and cap the linear cost."""
    program, hessian = data["program"], data["hessian"]
    ask = ask._replace(seconds=np.inf)  # the harness keeps the time
    point, _ = direct.by_clarabel(program, ask, hessian)
    curved, cost = hessian[np.diff(hessian.indptr) > 0], program.cost @ point
    held, cap = curved @ point, cost + MARGIN * max(1.0, abs(cost))
    rows = sparse.vstack([curved, sparse.csr_array(program.cost[None])])
    solutions = _with_rows(program, rows, np.r_[held, -np.inf], np.r_[held, cap])
    return Answer(direct.by_clarabel(nearest(solutions, 0 * point), ask)[0])


def _objectives(data: Data, point: Floats) -> list[float]:
    return [point @ data["hessian"] @ point / 2 + data["program"].cost @ point, float(np.linalg.norm(point))]


def _steps_within_solutions(program: Program, hessian: Sparse, point: Floats, duals: Floats) -> Program:
    """The steps from one solution to the others. A step of 0 is feasible, whatever the solution's rounding."""
    face = optimal_face(replace(program, cost=hessian @ point + program.cost), point, duals, 1e-9)

    def around(values: Floats, lower: Floats, upper: Floats) -> tuple[Floats, Floats]:
        return np.minimum(lower - values, 0) * (lower < upper), np.maximum(upper - values, 0) * (lower < upper)

    rows = around(program.matrix @ point, face.row_lower, face.row_upper)
    steps = Program(face.curvature, face.cost, face.matrix, *rows, *around(point, face.lower, face.upper))
    return _with_rows(steps, hessian, 0 * point, 0 * point)


def _reference(data: Data) -> Floats:
    """The optimum by HiGHS or Clarabel, then the least norm on the optimal face. NaN where they do not converge."""
    program, hessian, known = data["program"], data["hessian"], np.full(2, np.nan)
    converged = partial(direct.by_clarabel, ask=_REFERENCE, must_converge=True)
    with suppress(GaveUp):
        point, duals = (
            converged(program, hessian=hessian) if hessian.nnz else direct.solve(program, "HiGHS", _REFERENCE)
        )
        known[0] = _objectives(data, point)[0]
        step, _ = without_fixed(nearest(_steps_within_solutions(program, hessian, point, duals), -point), converged)
        known[1] = np.linalg.norm(point + step)
    return known


def _error(data: Data, point: Floats, reference: Floats) -> float:
    return max(data["program"].violation(point), error_in_values(_objectives(data, point), reference))


def _cases(pattern: str, read: Callable[[Path], Data], build: Build, seconds: float, setup: Setup) -> list[Case]:
    """A smaller scale keeps the smallest files."""
    paths = {path.name.split(".")[0]: path for path in setup.files(pattern)}
    names = sorted(paths.keys() - LEFT_OUT, key=lambda name: (paths[name].stat().st_size, name))
    contenders = [hvimodel(build), Contender("two Clarabel stages", "cvxpy", _two_stages)]
    return [
        Case(name, partial(read, paths[name]), _reference, contenders, seconds=seconds, measure=_error)
        for name in names[: setup.size(len(names), least=1)]
    ]


FAMILIES = [
    Family(
        "netlib",
        partial(_cases, "mps/*.mps*", _linear, _imported_model, 20.0),
        partial(suite, "Netlib", 0.98, 1.5),
        120,
    ),
    Family(
        "maros-meszaros",
        partial(_cases, "qp/*.mat", _quadratic, _matrix_model, 10.0),
        partial(suite, "Maros-Meszaros", 0.93, 1),
        160,
    ),
]
