"""Checks of a constant's entries, also where they are not at hand."""

from collections.abc import Iterable
from math import isfinite, prod
from typing import Any

import numpy as np

from hvimodel.arrays import Matrix, is_dask, is_operator, times, transposed_times
from hvimodel.errors import ModelError
from hvimodel.limits import check_text

# An operator's transpose may miss by this fraction, as one that works in float32 does.
_ADJOINT_ERROR = 1e-5


def is_sparse(value: Any) -> bool:
    return hasattr(value, "nnz")


def describe_kind(matrix: Matrix) -> str:
    return "a Dask array" if is_dask(matrix) else "a LinearOperator"


def check_finite(array: Matrix) -> None:
    values = array.data if is_sparse(array) else np.asarray(array)
    if values.size <= 1024 and np.count_nonzero(np.isfinite(values)) == values.size:
        return
    with np.errstate(all="ignore"):  # none of these needs a temporary array
        if isfinite(values.sum()) or (isfinite(values.min()) and isfinite(values.max())):
            return
    if np.isnan(values.min()):
        raise ModelError("a constant in this expression is NaN (not a number)", hint="fill or drop the missing values")
    raise ModelError(
        "a constant in this expression is infinite",
        hint="look for a division by zero or an overflow; inf can only be a bound or a whole side of a constraint",
    )


def check_matrix(matrix: Matrix) -> None:
    if is_operator(matrix):
        _check_operator(matrix)
    elif is_dask(matrix):
        with np.errstate(all="ignore"):
            check_finite(times(matrix, np.ones(matrix.shape[1])))
    else:
        check_finite(matrix)


def _check_operator(operator: Matrix) -> None:
    """With a wrong transpose, a wrong point would pass for optimal."""
    draws = np.random.default_rng(0)
    x, noise = draws.standard_normal(operator.shape[1]), draws.standard_normal(operator.shape[0])
    try:
        check_finite(image := times(operator, x.copy()).copy())
        y = image + noise * (np.linalg.norm(image) / np.linalg.norm(noise) or 1.0)
        check_finite(back := transposed_times(operator, y.copy()))
    except NotImplementedError:
        raise ModelError("this LinearOperator has no transpose", hint="give it rmatvec as well as matvec") from None
    except ValueError as error:
        raise ModelError(f"this LinearOperator cannot be applied to a vector: {error}") from error
    size = np.linalg.norm(image) * np.linalg.norm(y) + np.linalg.norm(x) * np.linalg.norm(back)
    if abs(image @ y - x @ back) > _ADJOINT_ERROR * size:
        raise ModelError(
            "the rmatvec of this LinearOperator is not the transpose of its matvec",
            hint=f"y @ matvec(x) must equal x @ rmatvec(y), but they were {image @ y:.6g} and {x @ back:.6g}",
        )


def check_room(shape: Iterable[int], *sources: Any) -> None:
    """Refuses an array of this shape, filled from these, if it would hold too much text."""
    widths = [each.itemsize // 4 for each in sources if isinstance(each, np.ndarray) and each.dtype.kind == "U"]
    check_text(prod(shape), max(widths, default=0))
