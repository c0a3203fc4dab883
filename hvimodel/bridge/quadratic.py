"""Quadratic forms. CVXPY takes a matrix for semidefinite on looser evidence than the test of monotonicity does."""

from typing import Any

import numpy as np

from hvimodel.arrays import Floats
from hvimodel.data.text import warn
from hvimodel.errors import ModelError
from hvimodel.expr.expression import Expression, numbers
from hvimodel.expr.matrices import is_sparse
from hvimodel.limits import FACTORED_ROWS
from hvimodel.model import vocabulary as hvi

_EPS = np.finfo(float).eps
_CVXPY_SLACK = 1e-10  # how far below zero CVXPY lets an eigenvalue be
_LARGEST_REPAIR = 0.01  # of the largest eigenvalue; beyond it, a matrix is not a rounded semidefinite one
_SPARSE_ROWS = 1_000  # a larger sparse matrix is never made dense


def quad_form(atom: Any, x: Expression, matrix: Expression) -> Expression:
    given = atom.args[1]
    if not x.is_constant and len(matrix) <= (_SPARSE_ROWS if is_sparse(matrix.value) else FACTORED_ROWS):
        if matrix.graph is None:
            matrix = _repaired(matrix, any(kind.__name__ in ("psd_wrap", "nsd_wrap") for kind in given.atoms()))
        elif given.is_psd() or given.is_nsd():  # by the attributes of its parameters, which every update checks
            matrix = hvi.nearest_psd(matrix) if given.is_psd() else -hvi.nearest_psd(-matrix)
    return hvi.quad_form(x.ravel(), matrix)


def _repaired(matrix: Expression, is_asserted: bool) -> Expression:
    """Without the few eigenvalues of the wrong sign that CVXPY overlooks. Any other matrix is kept as it is."""
    sign = 1.0 if numbers(matrix).trace() >= 0 else -1.0
    symmetric = sign * (numbers(matrix) + numbers(matrix).T) / 2
    if not np.isfinite(symmetric).all() or _is_semidefinite(symmetric):
        return matrix
    least, largest = np.linalg.eigvalsh(symmetric)[[0, -1]]
    is_overlooked = -least <= _CVXPY_SLACK + len(symmetric) * _EPS * largest and largest > _CVXPY_SLACK
    is_slight = -least <= _LARGEST_REPAIR * largest
    if not (is_overlooked or (is_asserted and is_slight)):
        return matrix
    if not (is_overlooked and is_slight):
        warn(
            f"a matrix of quad_form that CVXPY takes for semidefinite has the eigenvalue {sign * least:.2g}, beside "
            f"{sign * largest:.2g}; the nearest semidefinite matrix stands in for it"
        )
    return sign * hvi.nearest_psd(symmetric)


def _is_semidefinite(symmetric: Floats) -> bool:
    """Up to the rounding of each row in its own units."""
    shift = np.where(symmetric.any(axis=1), len(symmetric) * _EPS * symmetric.diagonal(), 1.0)
    try:
        np.linalg.cholesky(symmetric + np.diag(shift))
    except np.linalg.LinAlgError:
        return False
    return True


def matrix_frac(atom: Any, x: Expression, matrix: Expression) -> Expression:
    if matrix.graph is not None:
        raise ModelError(
            "matrix_frac is read only with a fixed matrix: one of variables is semidefinite, and one of parameters "
            "cannot be inverted at each update",
            hint="for a parameter, make its inverse the parameter, and write quad_form",
        )
    try:
        factor = np.linalg.cholesky((numbers(matrix) + numbers(matrix).T) / 2)
    except np.linalg.LinAlgError:
        raise ModelError("the matrix of matrix_frac must be positive definite") from None
    return hvi.sum_squares(np.linalg.inv(factor) @ (x if x.ndim else x.ravel()))
